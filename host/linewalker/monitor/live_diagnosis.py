"""Runs a site's diagnosis on live rows, and after a restart brings it back to where it was.

A diagnosis cannot be saved, so stored rows are fed to it again: its baseline, the onset of each
event that is still open, and the latest rows.
"""

import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from linewalker.base.diagnosis import Cover, Diagnosis
from linewalker.base.errors import InputError
from linewalker.base.events import Event
from linewalker.base.history import History, TakesHistory
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block, Floats, Quality
from linewalker.kinds.table import kind_of
from linewalker.monitor.records import Records
from linewalker.site.file import Site

_REPLAYED_ROWS = 10000  # of each stretch
_SLICE_ROWS = 50
_MOST_WAITING = 100000  # blocks

Spans = list[tuple[float, float]]
_GAP_PERIODS = 1.5  # between rows, which means that one is missing


@dataclass(frozen=True)
class Baseline:
    """The diagnosis began with the row at `start_s`, and was told that `span_s` is healthy."""

    start_s: float | None = None
    span_s: float | None = None


def needed_spans(
    baseline: Baseline, onsets_s: Iterable[float], diagnosed_s: float, period_s: float
) -> Spans:
    """The rows that a restart feeds again, in order. They are exempt from retention."""
    if baseline.start_s is None:
        return []
    stretch_s, first_s = _REPLAYED_ROWS * period_s, baseline.start_s
    spans = [(first_s, first_s + (baseline.span_s or 0.0) + stretch_s)]
    later = [(onset_s - stretch_s / 2, onset_s + stretch_s / 2) for onset_s in onsets_s]
    for start_s, end_s in sorted([*later, (diagnosed_s - stretch_s, np.inf)]):
        if start_s <= spans[-1][1] + period_s:
            spans[-1] = (spans[-1][0], max(spans[-1][1], end_s))
        else:
            spans.append((start_s, end_s))
    return spans


def diagnosis_starter(site: Site, baseline_s: float | None) -> Callable[[float], Diagnosis]:
    """Makes the diagnosis whose first row is at a site time, and gives it again if asked again."""
    kind = kind_of(site)
    made: list[tuple[Site, Diagnosis]] = []

    def start(start_s: float) -> Diagnosis:
        later = kind.starting_later(site, start_s)
        if not made or made[0][0].system != later.system:
            made[:] = [(later, kind.diagnosis(later, baseline_s))]
        return made[0][1]

    return start


class LiveDiagnosis:
    """The diagnosis counts time from its own first row, as it would in a log of the same rows.

    `start` makes it, given that row's site time.
    """

    def __init__(
        self,
        start: Callable[[float], Diagnosis],
        channels: Iterable[str],
        baseline: Baseline,
        period_s: float,
        diagnosed_s: float | None = None,
        stored: Iterable[Block] = (),
    ) -> None:
        self.baseline = baseline
        self.diagnosed_s = diagnosed_s  # the last row whose events are recorded
        self.failure = ""
        self.cover = Cover.blinded("no samples yet")
        self._start = start
        self.diagnosis: Diagnosis | None = None
        self._period_s = period_s
        self._waiting = deque(stored)
        self._histories: deque[History] = deque(maxlen=_MOST_WAITING)
        self._replay_until_s = diagnosed_s if self._waiting else None
        self._fed_s = self._added_s = -np.inf
        self._has_cover = False
        self._absent_s: dict[int, float] = {}  # when each column was last not delivered
        self._reported: dict[Event, bool] = {}  # whether it is about the plant or its sensors
        self._columns = {name: column for column, name in enumerate(channels)}

    @property
    def busy(self) -> bool:
        return bool(self._waiting) or self._is_history_due()

    def _is_history_due(self) -> bool:
        """History is not stored, so it waits for the first row, and for a replay's end."""
        return bool(self._histories and self.diagnosis) and not self.catching_up

    @property
    def catching_up(self) -> bool:
        return self._replay_until_s is not None

    @property
    def starting(self) -> bool:
        return self.catching_up or not (self._has_cover or self.failure)

    @property
    def behind_s(self) -> float:
        """How much of the samples' time waits to be diagnosed."""
        return 0.0 if self.starting or self.failure else self._added_s - self._fed_s

    def add(self, block: Block) -> None:
        if self.baseline.start_s is None:
            self.baseline = replace(self.baseline, start_s=float(block.t_s[0]))
        if len(self._waiting) >= _MOST_WAITING:
            self._fail("it cannot keep up with the samples")
        if not self.failure:
            self._added_s = float(block.t_s[-1])
            self._waiting.append(block)

    def add_history(self, history: History) -> None:
        if not self.failure:
            self._histories.append(history)

    def work(self, budget_s: float) -> None:
        """Feed what is waiting for about so long. Another thread may `add` meanwhile."""
        deadline = time.monotonic() + budget_s
        try:
            while self._waiting and not self._has_caught_up():
                self._feed(self._next_slice())
                if time.monotonic() > deadline:
                    break
            while not self._waiting and self._is_history_due():
                self._feed_history(self._histories.popleft())
            if self.diagnosis:
                self.cover, self._has_cover = self.diagnosis.cover(), True
        except InputError as error:
            self._fail(str(error))
        except Exception as error:  # noqa: BLE001 - nodes' events and the samples must still be kept
            self._fail(f"{type(error).__name__}: {error}")

    def report(self, records: Records) -> None:
        """Record what `work` has found."""
        if self.baseline.start_s is None or self._fed_s == -np.inf or self.failure:
            return
        events = [event for event, real in self._reported.items() if real]
        if self._replay_until_s is None:
            for event in events:
                records.take(event, None, self.baseline.start_s)
            self.diagnosed_s = self._fed_s
        elif self._has_caught_up():
            for event in events:
                records.take_replayed(event, self.baseline.start_s, self._replay_until_s)
            self._replay_until_s = None

    def _has_caught_up(self) -> bool:
        if self._replay_until_s is None or self._fed_s == -np.inf:
            return False
        return not self._waiting or self._waiting[0].t_s[0] > self._replay_until_s

    def _next_slice(self) -> Block:
        block, rows = self._waiting.popleft(), _SLICE_ROWS
        if self._replay_until_s is not None:
            rows = min(rows, max(int((block.t_s <= self._replay_until_s).sum()), 1))
        if len(block) > rows:
            self._waiting.appendleft(block[rows:])
        return block[:rows]

    def _feed(self, block: Block) -> None:
        assert self.baseline.start_s is not None
        t_s = np.round(block.t_s - self.baseline.start_s, 6)
        self.diagnosis = self.diagnosis or self._start(self.baseline.start_s)
        self.diagnosis.feed(Block(t_s, block.values, block.quality))
        after_gap = np.diff(block.t_s, prepend=self._fed_s) > _GAP_PERIODS * self._period_s
        after_gap[0] &= self._fed_s > -np.inf
        absent = (block.quality == Quality.STALE) | after_gap[:, None]
        events = self.diagnosis.events
        for event in events:
            if event not in self._reported or event.fault != "dropout":
                self._reported[event] = not self._is_silence(event, t_s, absent)
        for event in self._reported.keys() - events:
            EventLog.end(event, float(t_s[-1]))  # its diagnosis no longer lists it
        for column in np.flatnonzero(absent.any(axis=0)).tolist():
            self._absent_s[column] = float(t_s[absent[:, column]][-1])
        self._fed_s = float(block.t_s[-1])

    def _feed_history(self, history: History) -> None:
        assert self.diagnosis and self.baseline.start_s is not None
        if isinstance(self.diagnosis, TakesHistory):
            known = set(self.diagnosis.events)
            self.diagnosis.take_history(history.later_by(-self.baseline.start_s))
            self._reported |= {e: True for e in self.diagnosis.events if e not in known}

    def _is_silence(self, event: Event, t_s: Floats, absent: NDArray[np.bool_]) -> bool:
        """A silent node has its own alarm, and says nothing against its sensors."""
        if event.fault != "dropout" or event.channel not in self._columns:
            return False
        column, slack_s = self._columns[event.channel], _GAP_PERIODS * self._period_s
        if self._absent_s.get(column, -np.inf) >= event.start_s - slack_s:
            return True
        return bool(absent[np.abs(t_s - event.start_s) <= slack_s, column].any())

    def _fail(self, cause: str) -> None:
        self.failure = cause
        self.cover = Cover.blinded(f"the diagnosis has stopped: {cause}")
        self._replay_until_s = None
        self._waiting.clear()
        self._histories.clear()
