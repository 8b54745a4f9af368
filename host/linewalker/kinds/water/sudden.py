"""Finds what a channel does within minutes: a step, a ramp, a pulse or an oscillation.

Each is measured against the largest that the channel shows on a usual day, so a station's own
pumps and dosing set its limits.
"""

import math
from collections import deque
from statistics import median

import numpy as np

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.kinds.water.routine import LEAST_READINGS, SPIKE_S
from linewalker.tracking.persistence import Persistence

_LAG_S, _LAGS = 600.0, 4  # the reference is the median of so many lags, less the last
_SWINGS = 7  # steps between readings, of which a spike makes only two
_DAYS, _LEAST_HOURS, _REFIT_HOURS = 14, 20, 6  # that are kept, must have been seen, and are new
_USUAL_DAY = 0.75  # a quantile of the days, as pumps that rest at weekends are routine too
_ALONE = 4.5  # times a usual day's largest: a change that no other signal need show
_HELD_S, RETURN_S = 3 * HOUR_S, 5 * DAY_S  # then a new level is the reference; and may go back


class SuddenChange:
    """`score` is `change` over a usual day's largest."""

    def __init__(self, signs: tuple[int, ...]) -> None:
        self._signs, self._values = signs, deque[float]()
        self._largest = np.zeros((_DAYS * 24, 2))  # by hour: of steps, and of swings
        self._alarmed = np.zeros(_DAYS * 24, bool)
        self._hour, self._t_s, self._sizes = 0, 0.0, (0.0, 0.0)
        self._usual = [math.inf, math.inf]
        self._reference = self._former = math.nan  # now, and before the last alarm
        self._raised_s, self._is_raised = -math.inf, False
        self.score = self.change = self.onset_s = 0.0
        self._lasting = Persistence(SPIKE_S, 0.0)
        self.oscillates = self.is_enough_alone = False

    def add(self, t_s: float, value: float, interval_s: float, least: float) -> None:
        """`least` is the smallest step that means anything."""
        values, lag = self._values, max(round(_LAG_S / interval_s), LEAST_READINGS)
        if t_s - self._t_s > _LAGS * lag * interval_s:
            values.clear()
        values.append(value)
        self._t_s = t_s
        while len(values) > _LAGS * lag:
            values.popleft()
        if len(values) < _LAGS * lag - 1:
            return
        if t_s // HOUR_S != self._hour:
            self._learn(int(t_s // HOUR_S), least)
        readings, (usual_step, usual_swing) = list(values), self._usual
        reference, now = median(readings[:-lag]), median(readings[-LEAST_READINGS:])
        if self._is_raised and t_s < self._raised_s + _HELD_S:
            reference = self._former
        elif t_s > self._raised_s + RETURN_S or abs(reference - self._former) < usual_step:
            self._former = math.nan
        # The way back to the level before an alarm is no news.
        step = now - min(max(now, min(reference, self._former)), max(reference, self._former))
        step *= math.copysign(1, step) in self._signs
        swing = median([abs(readings[-i] - readings[-i - 1]) for i in range(1, _SWINGS + 1)])
        self._sizes = max(self._sizes[0], abs(step)), max(self._sizes[1], swing)
        self.oscillates = swing / usual_swing > abs(step) / usual_step and swing > abs(step) / 2
        self.score = swing / usual_swing if self.oscillates else abs(step) / usual_step
        self.change, self._reference = swing if self.oscillates else step, reference
        # With few readings in a lag, a front or a flicker of the flows looks the same.
        strong = self.score > _ALONE and lag > LEAST_READINGS
        self.is_enough_alone = self._lasting.take(t_s, strong) or (strong and self.oscillates)
        if self.score < 1:
            self.onset_s = t_s

    def mark(self, t_s: float, *, alarm: bool, clear: bool) -> None:
        """While it is part of an alarm, it is measured from where it was before."""
        if alarm and not self._is_raised:
            self._raised_s, self._former = t_s, self._reference
        self._is_raised = alarm
        # A step that stays, and that is not `clear` of the routine over hours, is a pump's.
        hours = np.arange(int(self._raised_s // HOUR_S) - 1, self._hour + 1) % len(self._alarmed)
        self._alarmed[hours] = clear or t_s < self._raised_s + _HELD_S

    def _learn(self, hour: int, least: float) -> None:
        hours = len(self._alarmed)
        self._largest[self._hour % hours], self._sizes = self._sizes, (0.0, 0.0)
        fresh = np.arange(max(self._hour + 1, hour - hours), hour + 1) % hours
        self._largest[fresh], self._alarmed[fresh], self._hour = 0, False, hour
        if hour % _REFIT_HOURS and self._usual[0] < math.inf:
            return
        order = np.arange(hour + 1 - hours, hour + 1) % hours
        largest = self._largest[order].reshape(_DAYS, 24, 2)
        largest[-1, -2] = 0  # the last hour may be the start of a change
        quiet = (largest * ~self._alarmed[order].reshape(_DAYS, 24, 1)).max(axis=1)
        moved = np.flatnonzero(largest.any(axis=2))
        if len(moved) and moved[-1] - moved[0] >= _LEAST_HOURS:
            usual = np.quantile(quiet[np.unique(moved // 24)], _USUAL_DAY, axis=0)
            # What comes on most days is routine, even if it raised alarms.
            most_days = np.sort(largest.max(axis=1), axis=0)[_DAYS // 2 - 1]
            self._usual = np.maximum(usual, most_days).clip(least).tolist()
