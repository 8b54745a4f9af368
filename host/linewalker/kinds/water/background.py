"""What a channel routinely does, learned from its last four weeks.

Five predictors say what it should read now. Each one's errors are kept, and its limit is set by
the worst of them. So a dip that comes every day is allowed for, whatever its shape, while a
channel that only wanders slowly stays alert to a sudden change.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from linewalker.base.samples import Floats
from linewalker.kinds.water.smoothing import Smoother

CELL_S = 900.0  # shorter than any dip that the median passes
_AN_HOUR, _A_DAY = 4, 96  # cells
_DAYS = 28  # a limit from so many is passed about once a month at most, and seasons are followed
_CELLS = _DAYS * _A_DAY
_REFIT_SHARE, _REFIT_CELLS = 1 / 24, (4, 24)  # of the record is new at each fit, within these
_LEAST_CELLS, _LEAST_SPAN = 22, 0.85 * _A_DAY  # before a predictor is used: about a day, hourly

# The predictors: the level of late, the readings of three earlier times, and the daily cycle.
_LEVEL, _HOUR_AGO, _CYCLE, _PREDICTORS = 0, 1, 4, 5
_LEVEL_CELLS = 2 * _A_DAY  # whole cycles, and more than any plume lasts
_LAGS = _AN_HOUR, 2 * _AN_HOUR, 4 * _AN_HOUR  # for a sharp front, and for slower ones
_CYCLE_DAYS, _LEAST_CYCLE_DAYS = 7, 1.5  # a week; and enough to test it on another day
_CYCLE_SLIP = 6  # cells by which a pump may be early or late
_OFFSET_CELLS = 5, 28  # from this long ago to this, the cycle's error is taken to persist
_LEAST_OFFSETS = 3  # for a median that one wild value does not decide
_RANGE_CELLS = 3 * _A_DAY  # in which a tank has usually filled and drained

# A limit is the worst error so far and a margin of this many deviations. The level's errors are
# the widest and the nearest to Gaussian; the others' are small but for a pump's start.
_MARGINS = np.array([2.0, 2.9, 2.9, 2.9, 2.9])
# With exponential tails the worst grows as the log of the time, so the margin is wider by this
# share for each factor of e that the record is short of four weeks.
_SHORT_RECORD = 0.2
_BORROWED = 0.5  # of the way up to the usual place's worst error: all get the same water in time
BRIEF = 1.5  # times a limit that is not learned, for a change that has not yet lasted
_OFF_SCHEDULE = 0.65  # the cycle's limit is at least this share of the last hour's: pumps do stray
_FAMILIAR = 3.0  # times the limit, for a reading within the range of the last days
_SIDES = 1, -1


@dataclass(frozen=True)
class Expected:
    """A forecast, and the deviation of a reading from it."""

    level: float
    deviation: float
    cycle: Floats | None = None  # to add, by the cell of the day

    def at(self, t_s: Floats) -> Floats:
        if self.cycle is None:
            return np.full(len(t_s), self.level)
        return self.level + self.cycle[(t_s // CELL_S).astype(int) % _A_DAY]


@dataclass(frozen=True)
class Bound:
    """One side of what is routine: `limit` away from `reference`, or `brief` for a short time."""

    reference: float
    limit: float
    brief: float

    def at_least(self, limit: float) -> "Bound":
        return Bound(self.reference, max(self.limit, limit), max(self.brief, BRIEF * limit))


def _median(table: Floats) -> Floats:
    """Of each column's numbers. It is many times faster than numpy's."""
    ordered, counts = np.sort(table, axis=0), np.isfinite(table).sum(axis=0)
    columns = np.arange(table.shape[1])
    return (ordered[(counts - 1) // 2, columns] + ordered[counts // 2 % len(table), columns]) / 2


class Background:
    """It keeps one smoothed reading in each quarter of an hour.

    `peers` are those of the same signal at every place, and it adds itself to them.
    """

    def __init__(self, peers: list["Background"]) -> None:
        self.peers = peers
        peers.append(self)
        self._values = np.full(_CELLS, np.nan)
        # Outwards, by cell, by what lasted or the mean, by side, and by predictor.
        self._errors = np.full((_CELLS, 2, 2, _PREDICTORS), np.nan, np.float32)
        self._worst = np.full(self._errors.shape[1:], np.nan)
        self._limits = self._worst.tolist()
        self._references = self._worst[0].tolist()
        self._latest: tuple[float, float, float] | None = None  # this cell's mean and lasting
        self._cell, self._fitted = -1, -_CELLS
        self._cycle = self._cycle_low = self._cycle_high = np.full(_A_DAY, np.nan)
        self._range = {1: math.nan, -1: math.nan}
        self.expected = Expected(math.nan, math.nan)
        self.knows_a_day = False

    def advance(self, t_s: float) -> bool:
        """Whether this time is in a new cell, which has new bounds."""
        cell = int(t_s // CELL_S)
        if cell == self._cell:
            return False
        self._keep_errors()
        for skipped in range(max(self._cell + 1, cell - _CELLS + 1), cell + 1):
            self._values[skipped % _CELLS] = self._errors[skipped % _CELLS] = np.nan
        self._cell = cell
        if cell >= self._fitted + min(max(cell * _REFIT_SHARE, _REFIT_CELLS[0]), _REFIT_CELLS[1]):
            self._fit()
        earlier = [float(self._values[(cell - lag) % _CELLS]) for lag in _LAGS]
        past = np.arange(cell - _OFFSET_CELLS[1], cell - _OFFSET_CELLS[0]) + 1
        offsets = (self._values[past % _CELLS] - self._cycle[past % _A_DAY]).tolist()
        offsets = sorted([offset for offset in offsets if not math.isnan(offset)])
        offset = offsets[len(offsets) // 2] if len(offsets) >= _LEAST_OFFSETS else math.nan
        self._references = [
            [self.expected.level, *earlier, float(cycle[cell % _A_DAY]) + offset]
            for cycle in (self._cycle_high, self._cycle_low)
        ]
        return True

    def learn(self, smoother: Smoother, *, routine: bool) -> None:
        """If it may not be `routine`, it serves as a reference but widens no limit."""
        self._values[self._cell % _CELLS] = smoother.median
        if routine:
            self._latest = smoother.mean, smoother.lasting[1], smoother.lasting[-1]

    def _keep_errors(self) -> None:
        if self._latest:
            mean, up, down = self._latest
            highs, lows = self._references
            self._errors[self._cell % _CELLS] = [
                [[rise - high for high in highs], [low - fall for low in lows]]
                for rise, fall in ((up, down), (mean, mean))
            ]
        self._latest = None

    def is_familiar(self, value: float) -> bool:
        return self._range[-1] <= value <= self._range[1]

    def allow(self, departure: float) -> None:
        """A departure from the level has proved to be routine, and so has the step back."""
        outwards = np.full((2, _PREDICTORS), abs(departure))
        outwards[:, _LEVEL] = np.array(_SIDES) * departure
        self._errors[(self._cell - _AN_HOUR - 1) % _CELLS] = outwards
        self._fit()

    def forget_the_last_hour(self) -> None:
        cells = np.arange(self._cell - _AN_HOUR, self._cell + 1) % _CELLS
        self._values[cells] = self._errors[cells] = np.nan
        self._latest = None

    def shift(self, step: float) -> None:
        self._keep_errors()
        self._values += step
        self._fit()
        self._references = [[one + step for one in side] for side in self._references]

    def bounds(self, sign: int, least: float, *, only_level: bool = False) -> list[Bound]:
        """Each predictor's on this side. No limit is below `least`."""
        side, bounds = _SIDES.index(sign), []
        each = zip(self._references[side], *(own[side] for own in self._limits), strict=True)
        for predictor, (reference, limit, brief) in enumerate(each):
            if math.isnan(reference + limit) or (only_level and predictor != _LEVEL):
                continue
            # An earlier reading has as much noise as this one.
            floor = least * (1 if predictor == _LEVEL else math.sqrt(2))
            limit = max(limit, floor)
            # A move among the values of the last days is likely to be a pump's or a valve's.
            familiar = sign * (self._range[sign] - reference) + least
            limit = max(limit, min(familiar, _FAMILIAR * limit))
            bounds.append(Bound(reference, limit, max(brief, limit, BRIEF * floor)))
        return bounds

    def _fit(self) -> None:
        self._fitted = self._cell
        days = min(self._cell // _A_DAY + 1, _DAYS)
        order = np.arange(self._cell - days * _A_DAY + 1, self._cell + 1) % _CELLS
        values = self._values[order]
        known = np.flatnonzero(np.isfinite(values))
        # The last hour may be the start of a change, which must not move its own limit.
        self._fit_limits(self._errors[order[:-_AN_HOUR]])
        if not len(known):
            self.expected = Expected(math.nan, math.nan)
            return

        def latest(cells: int) -> Floats:
            first = min(known.searchsorted(known[-1] - cells), max(len(known) - _LEAST_CELLS, 0))
            return values[known[first:]]

        level, recent = float(np.median(latest(_LEVEL_CELLS))), latest(_RANGE_CELLS)
        earlier = recent[: max(len(recent) - _AN_HOUR, 1)]
        self._range = {1: float(earlier.max()), -1: float(earlier.min())}
        self.expected = Expected(level, float(np.mean((recent - level) ** 2) ** 0.5))
        if known[-1] - known[0] >= _LEAST_SPAN:
            self._fit_cycle(values.reshape(days, _A_DAY)[-_CYCLE_DAYS:])

    def _fit_limits(self, errors: NDArray[np.float32]) -> None:
        sizes = errors[:, 1].max(axis=1).clip(0)  # of the mean's, on whichever side
        known = np.isfinite(sizes)
        counts = known.sum(axis=0)
        spans = len(known) - known[::-1].argmax(axis=0) - known.argmax(axis=0)
        ready = (counts >= _LEAST_CELLS) & (spans >= _LEAST_SPAN)
        deviations = np.sqrt(np.nansum(sizes**2, axis=0) / counts.clip(1))
        # An hourly reading stands for its hour.
        days = np.minimum(spans, _AN_HOUR * counts).clip(_A_DAY) / _A_DAY
        margins = _MARGINS * deviations * (1 + _SHORT_RECORD * np.log(_DAYS / days))
        self._worst = np.where(ready, np.fmax.reduce(errors, initial=0), np.nan)
        usual = _median(np.array([peer._worst.ravel() for peer in self.peers]))
        borrowed = _BORROWED * (usual.reshape(self._worst.shape) - self._worst).clip(0)
        limits = self._worst + borrowed + margins
        # Brief dips vary more in depth than lasting ones, so what they add counts twice.
        limits[1] += (self._worst[1] - self._worst[0]).clip(0)
        limits[..., _CYCLE] = limits[..., _CYCLE].clip(_OFF_SCHEDULE * limits[..., _HOUR_AGO])
        self._limits, self.knows_a_day = limits.tolist(), bool(ready[_LEVEL])

    def _fit_cycle(self, days: Floats) -> None:
        """`days` has a row for each day, and ends with this cell."""
        days = days - _median(days.T)[:, None]
        cycle = _median(days)
        known = np.flatnonzero(np.isfinite(cycle))
        if len(known) < _LEAST_CELLS:
            self._cycle = self._cycle_low = self._cycle_high = np.full(_A_DAY, np.nan)
            return
        cycle = np.interp(np.arange(_A_DAY), known, cycle[known], period=_A_DAY)
        self._cycle = np.roll(cycle, self._cell + 1)
        self._cycle_low = minimum_filter1d(self._cycle, 2 * _CYCLE_SLIP + 1, mode="wrap")
        self._cycle_high = maximum_filter1d(self._cycle, 2 * _CYCLE_SLIP + 1, mode="wrap")
        # The cycle is in the forecast if it would have done better on days that it had not seen.
        seen = np.isfinite(days)
        count = seen.sum() / len(known)
        if count >= _LEAST_CYCLE_DAYS:
            left = np.mean((days - cycle)[seen] ** 2) * count / (count - 1) * (1 + 1 / count)
            gained = np.mean(days[seen] ** 2) - left
            if gained > 0:
                deviation = math.sqrt(max(self.expected.deviation**2 - gained, left))
                self.expected = Expected(self.expected.level, deviation, self._cycle)
