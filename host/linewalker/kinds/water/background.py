"""What a channel routinely does over hours, learned from its last four weeks.

Three predictors say what it should read now: its level of late, its reading of two hours ago, and
its daily cycle. Each one's limit is set by its worst error. So a daily dip is allowed for, whatever
its shape, while a channel that only wanders slowly stays alert to a front.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from linewalker.base.samples import Floats

_CELL_S, _AN_HOUR, _A_DAY = 900.0, 4, 96  # and in cells
_DAYS = 28  # a limit from so many is passed about once a month at most, and seasons are followed
_CELLS = _DAYS * _A_DAY
_REFIT_SHARE = 1 / 24  # of the record is new at each fit, and from 1 to 6 hours
_LEAST_CELLS, _LEAST_SPAN = 22, 0.85 * _A_DAY  # before a limit is used: about a day, hourly
_LEVEL_CELLS, _LAG = 2 * _A_DAY, 2 * _AN_HOUR  # whole cycles; and enough for a slow front
_CYCLE_DAYS, _LEAST_CYCLE_DAYS = 7, 1.5  # a week; and enough to test it on another day
_CYCLE_SLIP = 6  # cells by which a pump may be early or late
_OFFSET = np.arange(_AN_HOUR + 1, 7 * _AN_HOUR)  # cells ago, whose departure from it is kept
_OFF_SCHEDULE = 0.6  # the cycle's limit is at least this share of the lag's: pumps do stray
# A limit is the worst error so far and a margin of this many deviations, for a change that has
# outlasted a spike and for one that fills the window. The level's errors are the widest and the
# nearest to Gaussian; the others' are small but for a pump's start.
_MARGINS = np.outer([1.0, 1.5], [2.0, 3.3, 6.5])
SIDES = 1, -1
# With exponential tails the worst grows as the log of the time, so the margin is wider by this
# share for each factor of e that the record is short of four weeks.
_SHORT_RECORD = 0.2


@dataclass(frozen=True)
class Expected:
    """A forecast, and the deviation of a reading from it."""

    level: float = math.nan
    deviation: float = math.nan
    cycle: Floats | None = None  # to add, by the cell of the day

    def at(self, t_s: Floats) -> Floats:
        if self.cycle is None:
            return np.full(len(t_s), self.level)
        return self.level + self.cycle[(t_s // _CELL_S).astype(int) % _A_DAY]


def _median(table: Floats) -> Floats:
    """Of each column's numbers. It is many times faster than numpy's."""
    ordered, counts = np.sort(table, axis=0), np.isfinite(table).sum(axis=0)
    columns = np.arange(table.shape[1])
    return (ordered[(counts - 1) // 2, columns] + ordered[counts // 2 % len(table), columns]) / 2


class Background:
    """It works outwards: a value on the side of falls has its sign changed.

    `references` are by side and predictor, and `limits` by side, duration and predictor.
    """

    def __init__(self) -> None:
        self._values = np.full(_CELLS, np.nan)
        self._errors = np.full((_CELLS, 2, *_MARGINS.shape), np.nan, np.float32)
        self._cycle, self._envelope = np.full(_A_DAY, np.nan), np.full((2, _A_DAY), np.nan)
        self._lasted: list[list[float]] = []  # in this cell
        self._cell, self._due = -1, 0.0
        self.references, self.limits = np.full((2, 3), np.nan), np.zeros(0)
        self.expected = Expected()

    def advance(self, t_s: float) -> bool:
        """Whether this time is in a new cell, which has new references."""
        cell = int(t_s // _CELL_S)
        if cell == self._cell:
            return False
        if self._lasted:
            furthest = np.max(self._lasted, axis=0).reshape(2, 2, 1)
            self._errors[self._cell % _CELLS] = (furthest - self.references[:, None]).clip(0)
        for skipped in range(max(self._cell + 1, cell - _CELLS + 1), cell + 1):
            self._values[skipped % _CELLS] = self._errors[skipped % _CELLS] = np.nan
        self._cell, self._lasted = cell, []
        if cell >= self._due:
            self._fit()
        level, earlier = self.expected.level, float(self._values[(cell - _LAG) % _CELLS])
        # The way back from a dip or a peak is no front.
        inside = 2 * self.expected.deviation
        offsets = self._values[(cell - _OFFSET) % _CELLS] - self._cycle[(cell - _OFFSET) % _A_DAY]
        offsets = np.sort(offsets[np.isfinite(offsets)])
        offset = offsets[len(offsets) // 2] if len(offsets) > 2 else math.nan
        self.references = np.array([
            [sign * level, max(sign * earlier, sign * level - inside), sign * offset + cycle]
            for sign, cycle in zip(SIDES, self._envelope[:, cell % _A_DAY].tolist(), strict=True)
        ])  # fmt: skip
        return True

    def learn(self, value: float, lasted: dict[int, list[float]] | None) -> None:
        """Without what has `lasted` on each side, it is a reference but widens no limit."""
        self._values[self._cell % _CELLS] = value
        if lasted:
            self._lasted.append(lasted[1] + lasted[-1])

    def allow(self, sign: int, size: float) -> None:
        """A departure from the level has proved to be routine, and so has the step back."""
        errors = self._errors[(self._cell - _AN_HOUR - 1) % _CELLS]
        errors[SIDES.index(sign)] = errors[..., 1:] = size
        self._fit()

    def forget_the_last_hour(self) -> None:
        cells = np.arange(self._cell - _AN_HOUR, self._cell + 1) % _CELLS
        self._values[cells] = self._errors[cells] = np.nan
        self._lasted = []

    def shift(self, step: float) -> None:
        self._values += step
        self._fit()
        self.references, self._lasted = self.references + [[step], [-step]], []

    def _fit(self) -> None:
        days = min(self._cell // _A_DAY + 1, _DAYS)
        order = np.arange(self._cell - days * _A_DAY + 1, self._cell + 1) % _CELLS
        values = self._values[order]
        known = np.flatnonzero(np.isfinite(values))
        self._due = self._cell + min(max(len(known) * _REFIT_SHARE, _AN_HOUR), 6 * _AN_HOUR)
        self.expected, self.limits = Expected(), np.zeros(0)
        if not len(known):
            return
        first = min(known.searchsorted(known[-1] - _LEVEL_CELLS), max(len(known) - _LEAST_CELLS, 0))
        recent = values[known[first:]]
        level = float(np.median(recent))
        self.expected = Expected(level, float(np.mean((recent - level) ** 2) ** 0.5))
        # The last hour may be the start of a change, which must not move its own limit.
        errors, span = self._errors[order[:-_AN_HOUR]], known[-1] - known[0]
        counts = np.isfinite(errors[:, 0]).sum(axis=0)
        if counts[0, 0] >= _LEAST_CELLS and span >= _LEAST_SPAN + _AN_HOUR:
            self._fit_cycle(values.reshape(days, _A_DAY)[-_CYCLE_DAYS:])
            # An hourly reading stands for its hour. A predictor must have been tried for a day.
            seen = np.minimum(span * counts / counts[0, 0], _AN_HOUR * counts).clip(_A_DAY)
            margins = _MARGINS * (1 + _SHORT_RECORD * np.log(_CELLS / seen))
            margins *= np.sqrt(np.nansum(errors**2, axis=(0, 1)) / counts.clip(1))
            tried = (counts >= _LEAST_CELLS) & (span * counts / counts[0, 0] >= _LEAST_SPAN)
            margins[~tried] = np.nan
            worst = np.fmax.reduce(errors, initial=0)
            self.limits = limits = worst + margins
            # Brief dips vary more in depth than lasting ones.
            limits[:, 0] += (worst[:, 0] - worst[:, 1]) / 2
            limits[..., 2] = limits[..., 2].clip(_OFF_SCHEDULE * limits[..., 1])

    def _fit_cycle(self, days: Floats) -> None:
        """`days` has a row for each day, and ends with this cell."""
        days = days - _median(days.T)[:, None]
        cycle, seen = _median(days), np.isfinite(days)
        known = np.flatnonzero(np.isfinite(cycle))
        if len(known) < _LEAST_CELLS or (count := seen.sum() / len(known)) < _LEAST_CYCLE_DAYS:
            return
        cycle = np.interp(np.arange(_A_DAY), known, cycle[known], period=_A_DAY)
        self._cycle = daily = np.roll(cycle, self._cell + 1)
        self._envelope = maximum_filter1d([daily, -daily], 2 * _CYCLE_SLIP + 1, mode="wrap")
        # The cycle is in the forecast if it would have done better on days that it had not seen.
        left = np.mean((days - cycle)[seen] ** 2) * (count + 1) / (count - 1)
        if (gained := np.mean(days[seen] ** 2) - left) > 0:
            deviation = math.sqrt(max(self.expected.deviation**2 - gained, left))
            self.expected = Expected(self.expected.level, deviation, daily)
