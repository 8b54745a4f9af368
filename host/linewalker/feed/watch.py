"""Runs one design's detector over rows of samples, as a node would."""

from collections import Counter

import numpy as np

from linewalker.feed.design import FeedDesign
from linewalker.feed.even import BRIDGED_SAMPLES, Evener, EvenRows
from linewalker.feed.findings import Findings
from linewalker.samples import Block
from linewalker.trace import Trace
from linewalker_core import registers, sprt
from linewalker_core.detector import ALARM, VERDICT, Detector, make_engine

_DROPOUT_S = 1.0
_TRACE_STRIDE = 10


class Watch:
    def __init__(self, design: FeedDesign, findings: Findings, healthy_until_s: float) -> None:
        plan, manifold = design.plan, design.manifold
        self.design = design
        self.detector = Detector(make_engine(plan["engine"], plan["program"]), plan["verdict"])
        self.samples: Counter[int] = Counter()  # under each kind of cover
        self.measured = Trace(len(plan["channels"]))
        self.energies = Trace(len(plan["program"]["tests"]))
        self._findings = findings
        self._healthy_until_s = healthy_until_s
        self._evener = Evener(design.dt_s, manifold.at_rest())
        self._pressures, _ = manifold.channels("pressure")
        self._sensors = self._pressures + manifold.channels("temperature")[0]
        self._dropped: set[int] = set()
        self._alarm_s = 0.0

    def feed(self, block: Block) -> None:
        self.measured.add(block.t_s, block.trusted())
        rows = self._evener.take(block)
        codes = self.design.converter.codes(rows.values).ravel().data
        broken = rows.after_gap | (rows.age[:, self._pressures] > BRIDGED_SAMPLES).any(axis=1)
        dropped = rows.age * self.design.dt_s > _DROPOUT_S
        before = np.isin(np.arange(dropped.shape[1]), list(self._dropped))
        changed = (dropped != np.vstack([before, dropped[:-1]])).any(axis=1)
        row = 0
        for stop in [*np.flatnonzero(broken | changed).tolist(), len(broken)]:
            self._run(rows, codes, row, stop)
            row = stop
            if stop < len(broken):
                if broken[stop]:
                    self.detector.suspend(registers.COVER_DEGRADED)
                self._note_dropouts(rows.t_s[stop], {i for i in self._sensors if dropped[stop, i]})

    def _note_dropouts(self, t_s: float, dropped: set[int]) -> None:
        channels = self.design.manifold.site.channels
        for i in sorted(dropped - self._dropped):
            self._findings.sensor_failed(channels[i].name, "dropout", t_s, {"silent_s": _DROPOUT_S})
        for i in self._dropped - dropped:
            self._findings.sensor_recovered(channels[i].name, t_s)
        self._dropped = dropped

    def _run(self, rows: EvenRows, codes: memoryview, row: int, stop: int) -> None:
        detector, width = self.detector, rows.values.shape[1]
        tests = range(len(self.design.plan["program"]["tests"]))
        stride = _TRACE_STRIDE * self.energies.rows_a_span
        times, energies = [], []
        while row < stop:
            cover, total = detector.cover, self.samples.total()
            done = detector.run(codes, row * width, min(stop - row, stride - total % stride))
            row += done
            self.samples[cover] += done
            t_s = float(rows.t_s[row - 1])
            if (total + done) % stride == 0 and cover != registers.COVER_SETTLING:
                times.append(t_s)
                energies.append([detector.engine.energy(j) for j in tests])
            if detector.news == ALARM:
                self._alarm_s = t_s
            elif detector.news == VERDICT and self._alarm_s >= self._healthy_until_s:
                ended = detector.record[registers.EVENT_FINDING] & registers.FINDING_ENDED
                self._findings.add(detector.record, t_s if ended else self._alarm_s)
        self.energies.add(np.array(times), np.array(energies) / sprt.HEALTHY_ENERGY)

    def finish(self) -> None:
        """An alarm in the last moments is named from what there is."""
        if self.detector.conclude() and self._alarm_s >= self._healthy_until_s:
            self._findings.add(self.detector.record, self._alarm_s)
            self._findings.events[-1].note = "The log ends before the evidence is complete."
