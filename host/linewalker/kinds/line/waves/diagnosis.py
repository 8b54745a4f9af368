"""Finds and locates a leak from its pressure wave, in a fast log or in the nodes' history."""

import math

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.history import History
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block, Quality
from linewalker.kinds.line.site import AnyLineSite
from linewalker.kinds.line.waves.cover import Triggers, wave_cover
from linewalker.kinds.line.waves.design import FEWEST_TRANSIT_ROWS, Listeners
from linewalker.kinds.line.waves.layout import Layout
from linewalker.kinds.line.waves.leaks import WaveLeaks
from linewalker.kinds.line.waves.locator import SEARCH_S, Locator
from linewalker.kinds.line.waves.log_node import JITTER, LogNode, RateCheck
from linewalker.nodes.design import period_us

_USABLE = 0.9  # of a transducer's latest rows of history
_SILENT_S, _SILENT_ROWS = 10.0, 3  # without a good block, a node's transducer is out of use


def _cut_at(block: Block, period_s: float) -> list[tuple[int, Block]]:
    """In pieces, each with the number of the period that its rows lie in."""
    periods = np.floor(block.t_s / period_s).astype(np.int64)
    starts = [0, *(np.flatnonzero(np.diff(periods)) + 1).tolist()]
    ends = [*starts[1:], len(block)]
    return [(int(periods[a]), block[a:b]) for a, b in zip(starts, ends, strict=True) if b > a]


class WaveDiagnosis:
    """It is idle until rows come fast enough, or a node's history does. Its leaks go in `log`."""

    def __init__(self, site: AnyLineSite, baseline_s: float | None, log: EventLog) -> None:
        self._site, self._healthy_s, self._leaks = site, baseline_s or 0.0, WaveLeaks(log)
        self._rate = RateCheck(layout) if (layout := Layout(site)).routes else None
        self._locator: Locator | None = None
        self._log_node: LogNode | None = None
        self._waiting: list[Block] = []
        self._period = 0
        self._now_s = self._interval_s = 0.0
        self._good_s = np.full(len(site.channels), -math.inf)
        self._triggers: Triggers = []

    @property
    def in_use(self) -> bool:
        return self._locator is not None

    def feed(self, block: Block) -> None:
        if not self._rate:
            return
        self._interval_s = float(np.diff(block.t_s[-2:], prepend=self._now_s)[-1])
        self._now_s = float(block.t_s[-1])
        if not self._locator and (fast := self._rate.first_fast(block)):
            layout = Layout(self._site, least_s=FEWEST_TRANSIT_ROWS * fast[1] / JITTER)
            self._locator = Locator(layout, self._healthy_s, self._leaks)
            self._log_node = LogNode(layout, fast[1])
            block = block[fast[0] :]
        if not self._log_node:
            good_s = np.where(block.quality == Quality.GOOD, block.t_s[:, None], -math.inf)
            self._good_s = np.maximum(self._good_s, good_s.max(axis=0))
            if self._locator:
                self._locator.use(self._delivered())
            return
        for period, piece in _cut_at(block, SEARCH_S):
            if period > self._period:
                self._work((self._period + 1) * SEARCH_S)
            self._period = period
            self._waiting.append(piece)

    def finish(self) -> None:
        if self._log_node:
            self._work(self._now_s, last=True)
        elif self._locator:
            self._locator.search(self._now_s, last=True)

    def _work(self, until_s: float, *, last: bool = False) -> None:
        assert self._log_node and self._locator
        if not self._waiting:
            return
        history, wanted = self._log_node.take(Block.join(self._waiting), until_s)
        self._waiting.clear()
        recording = self._locator.recording
        recording.add(history)
        latest = {c: recording.rows(c, until_s - SEARCH_S, until_s) for c in history.columns}
        self._locator.use(
            {c for c, rows in latest.items() if np.isfinite(rows).sum() > _USABLE * len(rows)}
        )
        self._triggers = [(t, self._log_node.period_s) for t in self._log_node.tests.values()]
        if wanted or not self._locator.is_ready:
            self._locator.search(until_s, last=last)

    def take_history(self, history: History) -> None:
        if self._log_node:
            return
        if not self._locator:
            listeners = Listeners(self._site)
            self._locator = Locator(listeners.layout, self._healthy_s, self._leaks)
            for node in listeners.nodes:
                tests, oversample = listeners.tests(node)
                self._triggers += [(test, oversample * period_us(node) / 1e6) for test in tests]
        self._locator.recording.add(history)
        self._locator.use(self._delivered())
        if len(history.values):
            self._locator.search(self._now_s)

    def _delivered(self) -> set[int]:
        silent_s = max(_SILENT_S, _SILENT_ROWS * min(self._interval_s, _SILENT_S))
        return set(np.flatnonzero(self._good_s >= self._now_s - silent_s).tolist())

    def cover(self) -> Cover:
        assert self._locator
        return wave_cover(self._locator, self._triggers, self._now_s, self._healthy_s)
