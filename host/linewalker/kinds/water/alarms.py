"""Runs a detector on each of a site's channels."""

import math

import numpy as np

from linewalker.base.durations import DAY_S
from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import GAP_STEPS, Floats
from linewalker.kinds.water.detector import QualityDetector
from linewalker.kinds.water.network import Flags
from linewalker.kinds.water.scales import CLEAR, GRAB_S, PLUME_S
from linewalker.kinds.water.scatter import Scatter
from linewalker.kinds.water.site import WaterSite
from linewalker.kinds.water.sudden import ALONE

# Sudden changes are scored in a usual day's largest. Those at one place that pass it are an alarm
# if their product passes this, with none counted as more than one that is enough alone.
_TOGETHER = 8.0
_YOUNG = 3.0  # times a usual day's largest, and more: while the routine may not all have been seen


class QualityAlarms:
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
        self.dead: dict[int, Event] = {}  # by channel
        self._outliers: dict[int, tuple[float, float]] = {}  # each one's time and departure
        self._now_s, self._baseline_s = 0.0, baseline_s
        self.sudden: list[int] = []  # the channels that are raised by a sudden change
        self.departures = np.zeros(len(site.channels))
        self.onsets_s = np.full(len(site.channels), np.nan)  # of those that have not settled
        self.clear = np.zeros(len(site.channels), bool)  # far past the routine at its worst

    def working(self) -> Flags:
        return np.array([one.ready and self._is_read(one) for one in self.detectors])

    def learning(self) -> bool:
        """Whether readings are arriving that a detector needs more of."""
        return any(
            not one.ready and one.zero.dead_since_s is None and self._is_read(one)
            for one in self.detectors
        )

    def _is_read(self, detector: QualityDetector) -> bool:
        usual_s = detector.interval_s or DAY_S / GAP_STEPS
        return self._now_s - detector.read_s < GAP_STEPS * usual_s

    def add(self, t_s: float, values: Floats, *, routine: bool) -> None:
        self._now_s = t_s
        self.departures[:], self.onsets_s[:], self.clear[:] = 0, np.nan, False
        for i, (detector, value) in enumerate(zip(self.detectors, values.tolist(), strict=True)):
            if not math.isnan(value):
                detector.add(t_s, value, routine=routine)
                self._outliers.pop(i, None)
                if detector.outlying and not 0 < detector.interval_s < GRAB_S:
                    self._outliers[i] = t_s, value - detector.expected.level
                if (detector.zero.dead_since_s is not None) != (i in self.dead):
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
        channels, detectors = self._site.channels, self.detectors
        scores = {
            i: min(score, ALONE)
            for i, one in enumerate(detectors)
            if one.sudden.score > 1 and self._is_read(one)
            if (score := one.sudden.score / (1 + _YOUNG * one.routine.youth)) > 1
        }
        self.sudden = []
        for i, score in scores.items():
            product = math.prod(s for k, s in scores.items() if channels[k].at == channels[i].at)
            test, alone = detectors[i].sudden, channels[i].measures != "temperature"
            if product > _TOGETHER or (alone and score == ALONE and test.is_enough_alone):
                self.sudden.append(i)
                test.note_alarm()
                if not detectors[i].excursion:
                    self.departures[i], self.onsets_s[i] = test.change, test.onset_s
                    self.clear[i] = product > CLEAR**2 * _TOGETHER

    def _corroborate(self, t_s: float) -> None:
        """Grab samples far out on the same side at two places are as good as two at one."""
        self._outliers = {i: one for i, one in self._outliers.items() if t_s - one[0] < PLUME_S}
        places: dict[tuple[int, bool], set[str]] = {}
        for i, (_, departure) in self._outliers.items():
            side = int(self.signal_of[i]), departure > 0
            places.setdefault(side, set()).add(self._site.channels[i].at)
        for i, (onset_s, departure) in self._outliers.items():
            if len(places[int(self.signal_of[i]), departure > 0]) > 1 and not self.departures[i]:
                self.departures[i], self.onsets_s[i] = departure, onset_s

    def _report_zero(self, i: int, t_s: float) -> None:
        if i in self.dead:
            self._log.end(self.dead.pop(i), t_s)
            return
        event = Event("sensor", t_s, channel=self._site.channels[i].name, fault="dropout")
        event.evidence["why"] = "Its reading has dropped to zero and stayed there."
        event.note = "Check the analyser and its sample flow."
        event.onset_s = self.detectors[i].zero.dead_since_s
        self.dead[i] = self._log.add(event)
