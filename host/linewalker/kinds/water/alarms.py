"""Runs a detector on each of a site's channels."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from linewalker.base.durations import DAY_S
from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block, Floats
from linewalker.kinds.water.detector import CLEAR, SILENT_INTERVALS, QualityDetector
from linewalker.kinds.water.routine import GRAB_S
from linewalker.kinds.water.scatter import Scatter
from linewalker.kinds.water.site import WaterSite

Flags = NDArray[np.bool_]
Row = tuple[float, float, Floats]  # its last time, its mean time and its mean values

# Sudden changes are scored in a usual day's largest. Those at one place that pass the first of
# these are an alarm if their product passes the second.
_MOVED, _TOGETHER = 1.5, 6.0
_YOUNG = 3.0  # and that much more again, while the routine may not all have been seen
_NEARLY = 1 - 1e-6  # of a period, so that rounding does not make an evenly spaced sample early
_CORROBORATED_S = DAY_S / 2  # within which one plume may pass two places


class Thinner:
    """Averages fast samples into rows at least `period_s` apart; slower ones pass unchanged."""

    def __init__(self, channels: int, period_s: float) -> None:
        self._period_s = period_s
        self._due_s = self._last_s = -np.inf
        self._sums, self._counts = np.zeros((2, channels + 1))

    def rows(self, block: Block) -> Iterator[Row]:
        table = np.column_stack([block.t_s, block.trusted()])
        known = np.isfinite(table)
        summed, first = np.where(known, table, 0), 0
        while first < len(block):
            last = max(first, int(block.t_s.searchsorted(self._due_s)))
            # A sample long after the row fell due does not belong with those before it.
            late = last < len(block) and block.t_s[last] > self._due_s + self._period_s
            if last == first and not self._counts[0]:
                self._due_s = block.t_s[last] + self._period_s * _NEARLY
                yield float(table[last, 0]), float(table[last, 0]), table[last, 1:]
                first += 1
                continue
            stop = min(last + (not late), len(block))
            self._sums += summed[first:stop].sum(axis=0)
            self._counts += known[first:stop].sum(axis=0)
            self._last_s, first = block.t_s[stop - 1] if stop > first else self._last_s, stop
            if last < len(block):
                yield from self.flush()

    def flush(self) -> Iterator[Row]:
        if self._counts[0]:
            means = self._sums / np.where(self._counts, self._counts, np.nan)
            self._sums[:] = self._counts[:] = 0
            self._due_s = self._last_s + self._period_s * _NEARLY
            yield float(self._last_s), float(means[0]), means[1:]


class Alarms:
    """`departures` is how far each channel is from its background, or 0 if it is not raised."""

    def __init__(self, site: WaterSite, log: EventLog, baseline_s: float, lag_s: float) -> None:
        self._site, self._log = site, log
        peers = [list[Scatter]() for _ in site.signals]
        self.signal_of = np.zeros(len(site.channels), np.intp)
        for number, channels in enumerate(site.signals):
            self.signal_of[channels] = number
        self.detectors = [
            QualityDetector(channel, scale, peers[signal], baseline_s, lag_s)
            for channel, scale, signal in zip(
                site.channels, site.scales, self.signal_of, strict=True
            )
        ]
        self._dead: dict[int, Event] = {}
        self._outliers: dict[int, tuple[float, float]] = {}  # each one's time and departure
        self._now_s, self._baseline_s = 0.0, baseline_s
        self.sudden: list[int] = []  # the channels that are raised by a sudden change
        self.departures = np.zeros(len(site.channels))
        self.onsets_s = np.full(len(site.channels), np.nan)  # of those that have not settled
        self.clear = np.zeros(len(site.channels), bool)  # far past the routine at its worst

    @property
    def dead(self) -> list[int]:
        return list(self._dead)

    def working(self) -> Flags:
        return np.array([one.ready and self._is_read(one) for one in self.detectors])

    def learning(self) -> bool:
        """Whether readings are arriving that a detector needs more of."""
        return any(
            not one.ready and one.zero.dead_since_s is None and self._is_read(one)
            for one in self.detectors
        )

    def _is_read(self, detector: QualityDetector) -> bool:
        usual_s = detector.interval_s or DAY_S / SILENT_INTERVALS
        return self._now_s - detector.read_s < SILENT_INTERVALS * usual_s

    def add(self, t_s: float, values: Floats, *, routine: bool) -> None:
        self._now_s = t_s
        self.departures[:], self.onsets_s[:], self.clear[:] = 0, np.nan, False
        for i, (detector, value) in enumerate(zip(self.detectors, values.tolist(), strict=True)):
            if not math.isnan(value):
                detector.add(t_s, value, routine=routine)
                self._outliers.pop(i, None)
                if detector.outlying and not 0 < detector.interval_s < GRAB_S:
                    self._outliers[i] = t_s, value - detector.expected.level
                if (detector.zero.dead_since_s is not None) != (i in self._dead):
                    self._report_zero(i, t_s)
            if detector.departure and self._is_read(detector):
                self.departures[i] = detector.departure
                if excursion := detector.excursion:
                    self.onsets_s[i], self.clear[i] = excursion.onset_s, not excursion.marginal
        if self._outliers:
            self._corroborate(t_s)
        if t_s >= self._baseline_s:
            self._join_sudden(t_s)

    def _join_sudden(self, t_s: float) -> None:
        """A small, sudden change counts if another signal at the same place has one too."""
        channels, detectors, before = self._site.channels, self.detectors, self.sudden
        scores = {
            i: score
            for i, one in enumerate(detectors)
            if one.sudden.score > _MOVED and self._is_read(one)
            if (score := one.sudden.score / (1 + _YOUNG * one.routine.youth)) > _MOVED
        }
        self.sudden, products = [], {}
        for i in scores:
            here = [one for k, one in scores.items() if channels[k].at == channels[i].at]
            products[i] = math.prod(here)
            alone = detectors[i].sudden.is_enough_alone and channels[i].measures != "temperature"
            self.sudden += [i] if alone or (len(here) > 1 and products[i] > _TOGETHER) else []
        for i in {*before, *self.sudden}:
            test = detectors[i].sudden
            test.mark(t_s, alarm=i in self.sudden, clear=bool(self.clear[i]))
            if i in self.sudden and not detectors[i].excursion:
                self.departures[i], self.onsets_s[i] = test.change, test.onset_s
                self.clear[i] = products[i] > CLEAR**2 * _TOGETHER

    def _corroborate(self, t_s: float) -> None:
        """Grab samples far out on the same side at two places are as good as two at one."""
        self._outliers = {
            i: one for i, one in self._outliers.items() if t_s - one[0] < _CORROBORATED_S
        }
        places: dict[tuple[int, bool], set[str]] = {}
        for i, (_, departure) in self._outliers.items():
            side = int(self.signal_of[i]), departure > 0
            places.setdefault(side, set()).add(self._site.channels[i].at)
        for i, (onset_s, departure) in self._outliers.items():
            if len(places[int(self.signal_of[i]), departure > 0]) > 1 and not self.departures[i]:
                self.departures[i], self.onsets_s[i] = departure, onset_s

    def _report_zero(self, i: int, t_s: float) -> None:
        if i in self._dead:
            self._log.end(self._dead.pop(i), t_s)
            return
        note = "It has dropped to zero and stays there. Check the analyser and its sample flow."
        event = Event(
            "sensor", t_s, channel=self._site.channels[i].name, fault="dropout", note=note
        )
        event.onset_s = self.detectors[i].zero.dead_since_s
        self._dead[i] = self._log.add(event)
