"""Diagnoses a feed system's rows by its flows, from 20 samples a second up."""

from collections import deque
from collections.abc import Iterable
from copy import deepcopy
from itertools import chain
from typing import Self

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import GAP_STEPS, MOST_HELD, Block, Floats, Quality
from linewalker.base.section import Section
from linewalker.kinds.feed.flows.circuits import find_circuits
from linewalker.kinds.feed.flows.node_alarms import LogObservers, NodeAlarms
from linewalker.kinds.feed.flows.phases import SETTLE_S
from linewalker.kinds.feed.flows.plan import TICK_S
from linewalker.kinds.feed.flows.record import RunRecord
from linewalker.kinds.feed.flows.watch import Lessons, Watch
from linewalker.kinds.feed.significance import SELDOM_S
from linewalker.kinds.feed.site import AnyFeedSite
from linewalker.signals.despike import Despiker, ZeroRuns
from linewalker.signals.noise import FEWEST_ROWS
from linewalker.signals.ticks import MEAN, Resampler, Ticks
from linewalker.tracking.persistence import Persistence


class FlowDiagnosis:
    """The first `baseline_s` are healthy, and so was the run that `earlier` has diagnosed.

    If it `is_log`, the node's own observers are run here too.
    """

    def __init__(
        self,
        site: AnyFeedSite,
        baseline_s: float | None = None,
        earlier: Self | None = None,
        is_log: bool = False,
    ) -> None:
        self.site, self._baseline_s, self._log = site, baseline_s or 0.0, EventLog()
        self.earlier, self.record = earlier, RunRecord(site)
        self._lessons: dict[tuple[int, ...], Lessons] = deepcopy(
            earlier._lessons if earlier else {}
        )
        measures = np.array([channel.measures for channel in site.channels])
        self._masses, width = np.flatnonzero(measures == "mass"), len(measures)
        zeros = np.array([scale.offset for scale in site.scales])
        self._zero_runs = ZeroRuns(np.where(np.isin(measures, ("pressure", "mass")), zeros, np.nan))
        self._despiker, self._held = Despiker(), list[Block]()
        self._resampler: Resampler | None = None
        # A channel may lack a value for a while before its circuit does without it.
        self._lost = [
            Persistence(SETTLE_S if m == "pressure" else SELDOM_S, SETTLE_S) for m in measures
        ]
        self._used = {c for circuit in find_circuits(site) for c in circuit.columns}
        self._last, self._last_s = np.full(width, np.nan), -np.inf
        self._dropouts: dict[int, Event] = {}
        self._lacking: list[int] = []
        self._is_over = False
        self._node: LogObservers | None = None
        self._is_log, self._unwatched_s = is_log, -np.inf
        self.alarms = NodeAlarms(site)
        self.watches: list[Watch] = []

    @classmethod
    def of_healthy(cls, site: AnyFeedSite, blocks: Iterable[Block]) -> Self:
        """Its first start is gone through twice: for its tail and any cavitation, and with them."""
        first, run, rest, held, size = cls(site), cls(site), iter(blocks), deque[Block](), 0
        for block in rest:
            while size > MOST_HELD:
                size -= held.popleft().values.size
            held.append(block)
            size += block.values.size
            first.feed(block)
            if first.watches and all(watch.first_lessons.tail for watch in first.watches):
                break
        first.finish()
        run._lessons = {tuple(w.circuit.columns): w.first_lessons for w in first.watches}
        for block in chain(held, rest):
            run.feed(block)
        run.finish()
        for lessons in run._lessons.values():
            lessons.wander.attest()
            lessons.shuts_at_once = any(event.rupture for event in run.events)
        return run

    @property
    def events(self) -> list[Event]:
        return self._log.events

    def feed(self, block: Block) -> None:
        if not len(block):
            return
        if not self._resampler:
            self._held.append(block)
            if len(block := Block.join(self._held)) < FEWEST_ROWS:
                return
            tick_s = max(float(f"{np.median(np.diff(block.t_s[:FEWEST_ROWS])):.3g}"), TICK_S)
            self._resampler, self._held = Resampler(tick_s, 2 * len(self._last)), []
            self._node = LogObservers(self.site, tick_s) if self._is_log else None
            self._find_circuits()
        values = block.trusted()
        self.record.measured.add(block.t_s, values)
        values = np.where(self._zero_runs.take(values), np.nan, values)
        condemned = ~np.isin(block.quality, (Quality.GOOD, Quality.MISSING, Quality.STALE))
        values = np.hstack([self._despiker.take(values), condemned])
        self._take(self._resampler.take(block.t_s, values))

    def finish(self) -> None:
        if self._resampler:
            self._take(self._resampler.flush())
        for watch in self.watches:
            watch.interrupt(self._last_s)
        self._is_over = True

    def cover(self) -> Cover:
        lacking = [self.site.channels[column].name for column in self._lacking]
        return self.record.cover(self.watches, lacking, self._is_over, self.earlier is not None)

    def sections(self) -> list[Section]:
        from linewalker.kinds.feed.figures import run_sections

        earlier = self.earlier.record if self.earlier else None
        return run_sections(self.site, self.record, earlier, self.events)

    def _find_circuits(self) -> None:
        assert self._resampler
        kept = {tuple(watch.circuit.columns): watch for watch in self.watches}
        self.watches = [
            kept.get(key := tuple(circuit.columns))
            or Watch(
                self.site, circuit, self._resampler.length_s, self._log,
                self._lessons.setdefault(key, Lessons()),
            )
            for circuit in find_circuits(self.site, self._lacking)
        ]  # fmt: skip

    def _take(self, ticks: Ticks) -> None:
        assert self._resampler
        halves = np.split(ticks.channels[..., MEAN], 2, axis=1)
        for (t_s, known_s), means, condemned in zip(ticks.times.tolist(), *halves, strict=True):
            if t_s - self._last_s > max(GAP_STEPS * self._resampler.length_s, SETTLE_S):
                for watch in self.watches:
                    watch.interrupt(self._last_s)
                self._unwatched_s = -np.inf if self._is_log else t_s
            if self._node and (record := self._node.take(means)):
                self.alarms.add(record, known_s)
            missing = np.isnan(means)
            self._note_losses(t_s, missing, condemned)
            row = np.where(missing, self._last, means)
            outflows = (self._last - row)[self._masses] / (t_s - self._last_s)
            self._last, self._last_s, row = row, t_s, row.copy()
            row[self._masses] = outflows
            unknown = ~np.isfinite(row)
            for watch in self.watches:
                if not (
                    missing[watch.circuit.pressures].any() or unknown[watch.circuit.columns].any()
                ):
                    watch.take(known_s, np.where(unknown, 0, row), t_s < self._baseline_s)
            self.record.add(t_s, row, self.watches)
            self.alarms.settle(self._log, known_s, self._unwatched_s)

    def _note_losses(self, t_s: float, missing: np.ndarray, condemned: Floats) -> None:
        """A channel whose values have been `condemned` as bad has its event already."""
        lacking = [c for c in sorted(self._used) if self._lost[c].take(t_s, bool(missing[c]))]
        if lacking == self._lacking:
            return
        for column in self._dropouts.keys() - set(lacking):
            self._log.end(self._dropouts.pop(column), t_s)
        for column in [c for c in lacking if c not in self._lacking and not condemned[c]]:
            name, onset_s = self.site.channels[column].name, self._lost[column].changed_s
            found = Event("sensor", t_s, channel=name, fault="dropout", onset_s=onset_s)
            self._dropouts[column] = self._log.add(found)
        self._lacking = lacking
        self._find_circuits()
