"""Scores what a channel does within minutes: a step, a ramp, a pulse or an oscillation.

Each is measured against the largest that the channel shows on a usual day, so a station's own
pumps and dosing set its limits.
"""

import math
from collections import deque
from statistics import median

import numpy as np

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.kinds.water.scales import (
    LEAST_READINGS,
    MOST_OF_A_DAY_H,
    PULSE_S,
    ROUTINE_DAYS,
    SPIKE_S,
    WEEK_S,
    WINDOW_S,
)
from linewalker.tracking.persistence import Persistence

_LAGS = 4  # in a window; the reference is the median of all but the last
_SWINGS = 7  # steps between readings, of which a spike makes only two
_USUAL_DAY = 0.75  # a quantile of the days, as pumps that rest at weekends are routine too
ALONE = 5.0  # times a usual day's largest: a change that no other signal need show


class SuddenChange:
    """`score` is `change` over a usual day's largest."""

    def __init__(self, signs: tuple[int, ...]) -> None:
        self._signs, self._values = signs, deque[float]()
        # Each day's largest step and swing; and those of the days that had no alarming pulse.
        self._days = deque[tuple[float, float]](maxlen=ROUTINE_DAYS)
        self._quiet_days = self._days.copy()
        self._today, self._today_s, self._t_s = (0.0, 0.0), 0.0, 0.0
        self._usual = [math.inf, math.inf]
        self._reference = self._former = math.nan  # now, and before the last alarm
        self._raised_s = self._pulsed_s = -math.inf
        self._lasting = Persistence(SPIKE_S, 0.0)
        self.score = self.change = self.onset_s = 0.0
        self.oscillates = self.is_enough_alone = False

    @property
    def is_ready(self) -> bool:
        return bool(self._days)

    def add(self, t_s: float, value: float, interval_s: float, least: float) -> None:
        """`least` is the smallest step that means anything."""
        values, lag = self._values, max(round(WINDOW_S / _LAGS / interval_s), LEAST_READINGS)
        if t_s - self._t_s > _LAGS * lag * interval_s:
            values.clear()
        values.append(value)
        self._t_s = t_s
        while len(values) > _LAGS * lag:
            values.popleft()
        if len(values) < _LAGS * lag - 1:
            return
        readings, (usual_step, usual_swing) = list(values), self._usual
        reference, now = median(readings[:-lag]), median(readings[-LEAST_READINGS:])
        age_s, is_back = t_s - self._raised_s, abs(reference - self._former) < usual_step
        if age_s > (_LAGS * lag * interval_s if is_back else WEEK_S):
            self._former = math.nan
            self._pulsed_s = t_s if age_s < PULSE_S else self._pulsed_s
        step = now - min(max(now, min(reference, self._former)), max(reference, self._former))
        step *= math.copysign(1, step) in self._signs
        swing = median([abs(readings[-i] - readings[-i - 1]) for i in range(1, _SWINGS + 1)])
        self.oscillates = swing / usual_swing > abs(step) / usual_step and swing > abs(step) / 2
        self.score = swing / usual_swing if self.oscillates else abs(step) / usual_step
        self.change, self._reference = swing if self.oscillates else step, reference
        # With few readings in a lag, a front or a flicker of the flows looks the same.
        strong = self.score > ALONE and lag > LEAST_READINGS
        self.is_enough_alone = self._lasting.take(t_s, strong) or (strong and self.oscillates)
        if self.score < 1:
            self.onset_s = t_s
        self._today = max(self._today[0], abs(step)), max(self._today[1], swing)
        self._today_s += interval_s if any(self._today) else 0
        # A day does not end until it is known whether its last alarm was a pulse.
        if self._today_s >= MOST_OF_A_DAY_H * HOUR_S + (0 if math.isnan(self._former) else PULSE_S):
            self._end_day(least)

    def _end_day(self, least: float) -> None:
        self._days.append(self._today)
        if self._t_s - self._pulsed_s > DAY_S:
            self._quiet_days.append(self._today)
        self._today, self._today_s = (0.0, 0.0), 0.0
        # What comes on most days is routine, even if it raised alarms.
        every, quiet = np.array(self._days), np.array(self._quiet_days)
        half = ROUTINE_DAYS // 2
        most_days = np.sort(every, axis=0)[-half] if len(every) > half else 0
        usual = np.quantile(quiet, _USUAL_DAY, axis=0)
        self._usual = np.maximum(usual, most_days).clip(least).tolist()

    def note_alarm(self) -> None:
        self._raised_s = self._t_s
        self._former = self._reference if math.isnan(self._former) else self._former
