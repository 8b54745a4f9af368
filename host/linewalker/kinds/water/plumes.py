"""Decides whether what a network's sensors show belongs to the latest event, or is another."""

import numpy as np

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.water.alarms import QualityAlarms
from linewalker.kinds.water.network import Indices
from linewalker.kinds.water.scales import WEEK_S

# A tank gives back weaker water for days. It is an echo if it is below this share of the first: for
# a substance that is routinely absent, and for one that is not.
_ECHO_ABSENT, _ECHO_PRESENT = 0.75, 0.4
_STRONG = 0.25  # of the peak; a day without that much is a lull
# A marginal event may have been routine, so it must not hide a change that comes after this long
# and is clear, or larger.
_PAUSE_S = HOUR_S


class Plume:
    """The sizes of one event's changes."""

    def __init__(self, alarms: QualityAlarms) -> None:
        self._alarms = alarms
        self._peaks = np.zeros((alarms.signal_of.max() + 1, 2))  # each signal's fall and rise
        self._before_pause: Floats | None = None  # the peaks then
        self._last_s = np.inf
        self.strong_s = -np.inf  # when it last was
        self.clear = False  # or all that it has shown could be the routine at its worst

    def _fresh(self) -> tuple[Indices, tuple[Indices, Indices], Floats]:
        """The channels that have not settled, their places in the peaks, and their sizes."""
        alarms = self._alarms
        fresh = np.flatnonzero(np.isfinite(alarms.onsets_s))
        departures = alarms.departures[fresh]
        sides = alarms.signal_of[fresh], (departures > 0).astype(np.intp)
        return fresh, sides, np.abs(departures)

    def explains(self, now_s: float, *, passing: bool) -> bool:
        """While it is `passing`, its front may not yet have reached every sensor."""
        fresh, sides, sizes = self._fresh()
        clear = self._alarms.clear[fresh]
        if now_s > self._last_s + WEEK_S:
            return False
        # One contaminant moves a signal one way.
        opposite = (self._peaks[sides] == 0) & (self._peaks[sides[0], 1 - sides[1]] > 0)
        if (opposite & (clear | (not self.clear))).any():
            return False
        absent = [self._alarms.detectors[i].routine.absent for i in fresh]
        echoes = np.where(absent, _ECHO_ABSENT, _ECHO_PRESENT)
        lull = now_s > self.strong_s + DAY_S
        return passing or not lull or not (sizes > self._peaks[sides] * echoes).any()

    def is_outgrown(self, now_s: float) -> bool:
        """Whether it was marginal, and more has come after a pause. It says so once a pause."""
        if now_s > self._last_s + _PAUSE_S:
            self._before_pause = self._peaks.copy()
        if self.clear or self._before_pause is None:
            return False
        fresh, sides, sizes = self._fresh()
        earlier = self._before_pause[sides]
        if not (self._alarms.clear[fresh] | ((earlier > 0) & (sizes > earlier))).any():
            return False
        self._before_pause = None
        return True

    def add(self, now_s: float, *, passing: bool) -> None:
        _, sides, sizes = self._fresh()
        self._last_s = now_s
        self.clear |= bool(self._alarms.clear.any())
        lull = not passing and now_s > self.strong_s + DAY_S
        if not lull and (sizes > _STRONG * self._peaks[sides]).any():
            np.maximum.at(self._peaks, sides, sizes)
            self.strong_s = now_s
