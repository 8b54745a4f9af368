"""Diagnoses a feed site's samples by their waves, with a node's own plan and engine."""

from collections import Counter
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.errors import InputError
from linewalker.base.events import Event, span
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block
from linewalker.base.section import Section
from linewalker.kinds.feed.arming import WINDOW_ROWS, Arming
from linewalker.kinds.feed.design import FeedDesign
from linewalker.kinds.feed.flows.circuits import find_circuits
from linewalker.kinds.feed.log_node import BLIND, ReplayedNode
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.models import (
    MAX_BASELINE_ROWS,
    MIN_BASELINE_ROWS,
    design_at,
    oversample,
    too_slow,
)
from linewalker.kinds.feed.operating_point import LEARNING_ROWS
from linewalker.kinds.feed.site import AnyFeedSite, FeedSite
from linewalker.kinds.feed.verdicts import COVERS, Verdicts, listed
from linewalker.report.trace import Trace
from linewalker.signals.despike import ZeroRuns
from linewalker_core import registers

_MOST_PIPES, _MOST_SENSORS = 12, 8  # past these, a capture takes too long to fit
_OTHER_PERIOD, _OTHER_WINDOWS = 0.2, 3  # a log's period is off by this share for so long


class FeedDiagnosis:
    """The first `baseline_s` are healthy, and so was the steady running in `healthy`."""

    def __init__(
        self, site: AnyFeedSite, baseline_s: float | None = None, healthy: Block | None = None
    ) -> None:
        self._site, self._baseline_s, self._healthy = site, baseline_s, healthy
        self._arming, self._log = Arming(site), EventLog()
        zeros = [
            scale.offset if channel.measures in ("pressure", "temperature") else np.nan
            for scale, channel in zip(site.scales, site.channels, strict=True)
        ]
        self._zero_runs, self._measured = ZeroRuns(np.array(zeros)), Trace(len(zeros))
        self._window, self._held = list[Block](), list[Block]()
        self._period_s, self._oversample, self._other_windows = 0.0, 1, 0
        self._node: ReplayedNode | None = None  # the latest, which may have stopped listening
        self._is_listening = self._is_over = self._learned_itself = False
        self._hindrance = ""
        self._seconds = Counter[int]()  # that the earlier nodes spent in each state

    @property
    def events(self) -> list[Event]:
        return self._log.events

    @property
    def design(self) -> FeedDesign | None:
        return self._node.design if self._node else None

    def feed(self, block: Block) -> None:
        if not len(block):
            return
        if (zeros := self._zero_runs.take(block.trusted())).any():
            block = Block.of(block.t_s, np.where(zeros, np.nan, block.trusted()))
        self._measured.add(block.t_s, block.trusted())
        start = heard = 0
        for stop in range(WINDOW_ROWS - sum(map(len, self._window)), len(block) + 1, WINDOW_ROWS):
            window = Block.join([*self._window, block[start:stop]])
            self._window, start = [], stop
            self._arming.take(window)
            is_going_on = self._arming.is_armed and self._keeps_period(window)
            if self._is_listening and not is_going_on:
                self._listen(block[heard:stop])
            if not is_going_on:
                self._is_listening, self._held, self._period_s = False, [], 0.0
            elif not self._is_listening:
                self._learn(window)
                heard = stop
        self._window += [block[start:]] * (start < len(block))
        if self._is_listening:
            self._listen(block[heard:])

    def finish(self) -> None:
        if sum(map(len, self._window)) > 1:
            self._arming.take(window := Block.join(self._window))
            if self._arming.is_armed and not self._is_listening:
                self._learn(window)
        self._is_over = True
        if self._arming.is_armed and self._held:
            self._start()
        if self._arming.is_armed and self._is_listening and self._node:
            self._node.finish()

    def _listen(self, rows: Block) -> None:
        if self._node and len(rows):
            self._node.feed(rows)

    def _keeps_period(self, window: Block) -> bool:
        is_other = self._period_s and not _is_at(window, self._period_s)
        self._other_windows = self._other_windows + 1 if is_other else 0
        return self._other_windows < _OTHER_WINDOWS

    def _learn(self, window: Block) -> None:
        """Holds the rows until they have shown the noise. At too slow a rate, none are held."""
        if not self._period_s:
            self._period_s = _period_s(window)
            self._oversample = oversample(self._site, self._period_s)
            self._hindrance = too_slow(self._arming.point(), self._period_s)
        if self._hindrance:
            return
        self._held.append(window)
        rows = len(self._held) * WINDOW_ROWS // self._oversample
        if window.t_s[-1] < (self._baseline_s or 0.0) and rows < MAX_BASELINE_ROWS:
            return
        if rows >= LEARNING_ROWS or self._baseline() or self._is_noise_stated():
            self._start()

    def _is_noise_stated(self) -> bool:
        """A manifold's data sheet serves; plumbing has too much that it does not tell."""
        pairs = zip(self._site.scales, self._site.channels, strict=True)
        stated = all(scale.noise is not None or c.measures == "demand" for scale, c in pairs)
        return stated and isinstance(self._arming.point(), Manifold)

    def _baseline(self) -> Block | None:
        """What ran of the declared span, or else earlier; if that is enough to learn from."""
        own = Block.join(self._held).split(self._baseline_s or 0.0)[0]
        if own and isinstance(self._site, FeedSite) and not self._arming.has_stopped:
            return own  # a span that is simply too short is the user's to correct
        enough = (rows for rows in (own, self._healthy) if rows and _is_at(rows, self._period_s))
        return next((r for r in enough if len(r) >= self._oversample * MIN_BASELINE_ROWS), None)

    def _start(self) -> None:
        held, point = Block.join(self._held), self._arming.point()
        self._period_s = dt_s = _period_s(held)
        healthy, self._held = self._baseline(), []
        if not (healthy or self._is_noise_stated()):
            healthy = held[: oversample(self._site, dt_s) * LEARNING_ROWS]
            self._learned_itself = True
        try:
            design = design_at(point, healthy, dt_s)
        except InputError as error:
            if isinstance(point, Manifold) and self._baseline_s and not too_slow(point, dt_s):
                raise
            self._hindrance = " ".join(filter(None, (error.place, error.cause)))
            return
        verdicts, self._healthy = Verdicts(design, self._log), healthy
        if self._node:
            self._seconds += self._node.seconds
            verdicts.dismissed = self._node.verdicts.dismissed
        self._node = ReplayedNode(design, verdicts, self._baseline_s or 0.0, held[:WINDOW_ROWS])
        self._is_listening = True
        self._node.feed(held)

    def cover(self) -> Cover:
        node, is_armed = self._node, self._arming.is_armed
        if self._hindrance:
            return Cover.blinded(f"no leak can be found by its pressure wave, as {self._hindrance}")
        if not node or not (self._is_listening or self._is_over):
            if self._arming.has_stopped and not is_armed:
                return Cover.blinded("the line is not running steadily", {"idle": True})
            return Cover.blinded("too few samples so far", {"calibrating": True})
        design, detector, seconds = node.design, node.replay.detector, self._seconds + node.seconds
        state = detector.cover if self._is_listening else registers.COVER_FULL
        smallest, total_s = design.smallest_leaks_kg_s(), seconds.total()
        reduced_s = total_s - seconds[registers.COVER_FULL]
        found: dict[str, Any] = {
            "smallest_leak_kg_s": smallest,
            "reduced_cover_s": reduced_s,
            "blind_s": sum(seconds[kind] for kind in BLIND),
            "dismissed_alarms": node.verdicts.dismissed,
        }
        summary = f"The detection limit for a sudden leak, by its wave, is {listed(smallest)}."
        basis, learned = design.basis()
        summary, found = f"{summary} {basis}".strip(), found | learned
        if reduced_s:
            summary += (
                f" Surges or noise raised the limit for {span(reduced_s)} of the {span(total_s)}."
            )
        if state in BLIND:
            summary = f"Blind to new leaks now: {COVERS[state]}. {summary}"
        elif state != registers.COVER_FULL:
            now = design.smallest_onsets_kg_s(detector.engine.level())
            found["smallest_leak_now_kg_s"] = now
            summary += f" At present {COVERS[state]}: the limit is {listed(now)}."
        if not seconds[registers.COVER_FULL] and total_s > 2 and self._baseline_s is None:
            summary += " The pressures never settled: give a healthy span as --baseline."
        if self._learned_itself:
            first = span(LEARNING_ROWS * design.dt_s)
            summary += f" Noise was learned from the first {first} of running."
        return Cover(summary, state in BLIND, found, COVERS[state] * (state in BLIND))

    def sections(self) -> list[Section]:
        from linewalker.kinds.feed.figures import wave_sections

        return (
            wave_sections(self._site, self._measured, self._node, self.events) if self._node else []
        )


def _period_s(rows: Block) -> float:
    return float(f"{np.median(np.diff(rows.t_s)):.5g}")


def _is_at(rows: Block, period_s: float) -> bool:
    return len(rows) > 1 and abs(_period_s(rows) / period_s - 1) < _OTHER_PERIOD


def carries_waves(site: AnyFeedSite) -> bool:
    """Whether they can be followed."""
    if isinstance(site, FeedSite):
        return True
    links = site.network.divided().links
    speeds = [link.fluid.sound_speed for link in links if link.is_pipe]
    sensors = sum(channel.measures == "pressure" for channel in site.channels)
    is_heard = any(circuit.taps and circuit.is_pipe.any() for circuit in find_circuits(site))
    return is_heard and all(speeds) and len(speeds) <= _MOST_PIPES and 2 <= sensors <= _MOST_SENSORS
