"""What a channel routinely does over hours, learned from its last four weeks.

Two predictors say what it should read now: its level over two days, and its level over the last
hours with its daily cycle. Each one's limit rests on its worst error, so a daily dip of any shape
is allowed for.
"""

import math
from dataclasses import dataclass
from statistics import median

import numpy as np

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.water.scales import (
    MOST_OF_A_DAY_H,
    OUTLASTING_S,
    ROUTINE_DAYS,
    SETTLED_S,
    SIDES,
    SLIP_H,
    USUAL,
    WEEK_S,
)

_WORST = 1.2  # a limit is so many times the worst error, and a margin of deviations from the level
# The worst error grows as the log of the time. So the margin is wider by this share for each factor
# of e by which the record is short of what is kept.
_SHORT_RECORD = 0.2
_LEAST_CYCLE_DAYS = 1.5  # enough to test it on another day


@dataclass(frozen=True)
class Expected:
    """A forecast, and the deviation of a reading from it."""

    level: float = math.nan
    deviation: float = math.nan
    cycle: Floats | None = None  # to add, by the hour of the day

    def at(self, t_s: Floats) -> Floats:
        if self.cycle is None:
            return self.level + 0 * t_s
        return self.level + np.interp(t_s / HOUR_S, np.arange(24) + 0.5, self.cycle, period=24)


def _median(table: Floats) -> Floats:
    """Of each column's numbers. It is many times faster than numpy's."""
    ordered, counts = np.sort(table, axis=0), np.isfinite(table).sum(axis=0)
    columns = np.arange(table.shape[1])
    return (ordered[(counts - 1) // 2, columns] + ordered[counts // 2 % len(table), columns]) / 2


class Forecaster:
    """It works outwards: a value on the side of falls has its sign changed.

    `references` are by side and predictor, and `limits` by side, duration and predictor.
    """

    def __init__(self) -> None:
        self._values = np.full(2 * ROUTINE_DAYS * 24, np.nan)  # by hour, with the present one last
        self._errors = np.full((len(self._values), 2, 2, 2), np.nan)
        self._lasted: list[list[float]] = []  # in this hour
        self._hour = -1
        self._first = len(self._values) - SLIP_H - 1  # the hours before it are empty
        self.references, self.limits = np.full((2, 2), np.nan), np.zeros(0)
        self.expected = Expected()

    def advance(self, t_s: float) -> bool:
        """Whether this time is in a new hour, which has new references."""
        if not (passed := min(int(t_s // HOUR_S) - self._hour, len(self._values))):
            return False
        if self._lasted:
            furthest = np.max(self._lasted, axis=0).reshape(2, 2, 1)
            self._errors[-1] = (furthest - self.references[:, None]).clip(0)
        for table in (self._values, self._errors):
            table[:-passed], table[-passed:] = table[passed:], np.nan
        self._hour, self._lasted = int(t_s // HOUR_S), []
        self._first = max(self._first - passed, 0)
        self._fit()
        return True

    def learn(self, value: float, lasted: dict[int, list[float]] | None) -> None:
        """Without what has `lasted` on each side, it is a reference but widens no limit."""
        self._values[-1] = value
        if lasted:
            self._lasted.append(lasted[1] + lasted[-1])

    def allow(self, sign: int, size: float) -> None:
        """A departure from the level has proved to be routine, and so has the step back."""
        errors = self._errors[-SLIP_H - 1]
        errors[SIDES.index(sign)] = errors[..., 1] = size
        self._fit()

    def forget_the_onset(self) -> None:
        self._values[-SLIP_H:] = self._errors[-SLIP_H:] = np.nan
        self._lasted = []

    def shift(self, step: float) -> None:
        self._values, self._lasted = self._values + step, []
        self._fit()

    def _fit(self) -> None:
        known = np.flatnonzero(np.isfinite(self._values))
        self.expected, self.limits = Expected(), np.zeros(0)
        self.references = np.full((2, 2), np.nan)
        if not len(known):
            return
        first = known.searchsorted(known[-1] - OUTLASTING_S / HOUR_S)
        first = min(first, max(len(known) - MOST_OF_A_DAY_H, 0))
        values = self._values[known[first:]]
        level = median(values.tolist())
        self.expected = Expected(level, math.hypot(*(values - level).tolist()) / len(values) ** 0.5)
        self.references[:, 0] = level, -level
        # The last hours may be the start of a change, which must not move its own limit.
        errors, kept = self._errors[self._first : -SLIP_H], len(self._errors) - SLIP_H
        counts = np.isfinite(errors[:, 0, 0]).sum(axis=0)
        if counts[0] >= MOST_OF_A_DAY_H:
            margin = USUAL * (1 + _SHORT_RECORD * math.log(kept / counts[0]))
            deviation = math.sqrt(np.nansum(errors[:, :, 1, 0] ** 2) / counts[0])
            limits = _WORST * np.fmax.reduce(errors) + margin * deviation
            self.limits = np.where(counts >= MOST_OF_A_DAY_H, limits, np.nan)
            self._fit_cycle()

    def _fit_cycle(self) -> None:
        days = self._values[-int(WEEK_S / HOUR_S) :].reshape(-1, 24)
        if (count := (seen := np.isfinite(days)).sum() / 24) < _LEAST_CYCLE_DAYS:
            return
        days = days - _median(days.T)[:, None]
        if np.isnan(cycle := _median(days)).any():
            return
        recent = slice(-int(SETTLED_S / HOUR_S) - SLIP_H, -SLIP_H)
        offset = _median((self._values[recent] - cycle[recent])[:, None])[0]
        near = np.vstack([days[:-1, -SLIP_H - 1 :].T, days[1:, :SLIP_H].T])  # to now, on past days
        highest = np.fmax.reduce([near, -near], axis=1)
        self.references[:, 1] = _median(highest.T) + [offset, -offset]
        # The cycle is in the forecast if it would have done better on days that it had not seen.
        left = np.mean((days - cycle)[seen] ** 2) * (count + 1) / (count - 1)
        if (gained := np.mean(days[seen] ** 2) - left) > 0:
            deviation = math.sqrt(max(self.expected.deviation**2 - gained, left))
            self.expected = Expected(self.expected.level, deviation, np.roll(cycle, self._hour + 1))
