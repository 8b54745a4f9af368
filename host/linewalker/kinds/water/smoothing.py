"""A running median, which passes a step and stops a spike, and the part of it that has lasted.

A median is blind to a short, strong plume, so there is a mean too, which a spike can move only a
little.
"""

import math
from collections import deque
from itertools import islice

from linewalker.base.durations import HOUR_S

WINDOW_S = 2400.0  # what lasts half of this is no spike
_SPIKE_SHARE = 0.25  # what lasts this much of it, or for one reading, may be one however large
_SPIKE_PULL = 0.6  # of the limit: the most that one moves the mean
LEAST_READINGS, _MOST_READINGS = 3, 41  # to outvote one spike; and a window of one a minute
_WINDOW_SHARE = 0.1  # of the record's length, at most
_MEDIAN_NOISE = 1.2  # a median's deviation, as a multiple of a mean's
_LASTING_S = 1500.0  # with the median's own delay, this still leaves an alarm within the hour
_HELD_S, _HELD_READINGS = 2 * HOUR_S, 8  # a reading that has not changed for this may be stale


class Smoother:
    """`lasting` is by side: the least that the median has been of late, or for -1 the most."""

    def __init__(self) -> None:
        self.readings: deque[tuple[float, float]] = deque(maxlen=_MOST_READINGS)
        self._medians: deque[tuple[float, float]] = deque(maxlen=_MOST_READINGS)
        self._changed_s = 0.0
        self.median = self.mean = math.nan
        self.lasting = {1: math.nan, -1: math.nan}
        self.stale_until_s = 0.0  # until then, the last hours' readings are no guide

    @property
    def full(self) -> bool:
        return len(self.readings) >= LEAST_READINGS

    def noise_share(self, of_level: float = math.inf) -> float:
        """Of a reading's noise, in the median less a level that came from so many readings."""
        return _MEDIAN_NOISE * math.sqrt(1 / max(len(self.readings), LEAST_READINGS) + 1 / of_level)

    def clear(self) -> None:
        self.readings.clear()
        self._medians.clear()

    def add(
        self, t_s: float, value: float, interval_s: float, level: float, limits: dict[int, float]
    ) -> None:
        """`limits` are by side: the least departures that are alarms."""
        readings, medians = self.readings, self._medians
        if not readings or value != readings[-1][1]:
            if t_s - self._changed_s > max(_HELD_S, _HELD_READINGS * interval_s):
                self.stale_until_s = t_s + 2 * _HELD_S
            self._changed_s = t_s
        readings.append((t_s, value))
        since_s = t_s - min(WINDOW_S, _WINDOW_SHARE * t_s)
        while len(readings) > LEAST_READINGS and readings[0][0] < since_s:
            readings.popleft()
        values = sorted([value for _, value in readings])
        low, high = values[(len(values) - 1) // 2], values[len(values) // 2]
        # Of two in the middle, the less alarming.
        self.median = max(low, min(high, level))
        reach = _SPIKE_PULL * len(values) / max(round(_SPIKE_SHARE * len(values)), 1)
        floor, ceiling = self.median - reach * limits[-1], self.median + reach * limits[1]
        self.mean = sum([min(max(value, floor), ceiling) for value in values]) / len(values)
        medians.append((t_s, self.median))
        while medians[0][0] < t_s - _LASTING_S:
            medians.popleft()
        # The median is late, so the last few readings must show that the change is still there.
        latest = sorted([value for _, value in islice(reversed(readings), LEAST_READINGS)])
        values = [latest[len(latest) // 2], *[value for _, value in medians]]
        self.lasting = {1: min(values), -1: max(values)}

    def beyond_since_s(self, sign: int, edge: float) -> float:
        """When the readings went beyond `edge`, as the last of them have."""
        first_s = min(self.readings[0][0], self._medians[0][0])
        times = (t_s for t_s, value in self.readings if sign * (value - edge) > 0)
        return next(times, first_s)
