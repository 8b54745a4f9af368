"""How well an injection's predicted readings fit, when the background and the model both err.

Each sensor has a Kalman filter with two states: the background's departure from its forecast, and
the model's relative error. Both fade at their own rates. So a sharp front tells much even if it is
smaller than the background's wander, and a response that is too high for hours is one error and
not many. Innovations follow Student's law. Costs are -2 ln(probability).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.water.network import Indices

TAILS = 4  # Student's degrees of freedom
_WANDER_S, _MODEL_S = 4 * HOUR_S, 3 * HOUR_S  # about how long the two kinds of error last
_CALM = 0.5  # the share of a background's variance that is drift; the rest comes in jumps
_MOST_TIMING = 0.7  # of the step between two rows: a front that is later still is another front
_SPREAD = 0.1  # of the variance among the members, as they are too few to hold the true flows
# Rows are less independent than any such model has them, so it takes this many to count as one.
_DEPENDENCE = 2.0
_FELT = 0.1  # of a row's noise: a sensor whose prediction stays below this is not reached
_HUGE, _TINY = 1e100, 1e-100  # a running product is turned into its log before it overflows


@dataclass(frozen=True)
class ModelError:
    """Deviations: of a predicted value in one row and for hours, as shares, and of its time."""

    level: float
    gain: float
    timing_s: float
    astray: float = 0.0  # of the highest reading: water that goes where no member sends it


@dataclass(frozen=True)
class Observations:
    """A row for each reading, sensor by sensor in order of time.

    Its deviation has a `white` part, and one that will `wander`. A reading that is `spent`, as
    chlorine at zero is, shows only that the response was no less. One that is `alarming` is
    in a stretch that raised an alarm.
    """

    t_s: Floats
    sensors: Indices
    values: Floats
    white: Floats
    wander: Floats
    spent: NDArray[np.bool_]
    alarming: NDArray[np.bool_]


class _Series(NamedTuple):
    """The rows, of which sensor i has those from `starts[i]`."""

    values: Floats
    white: Floats  # the variance that is new in the row
    wander: Floats  # the background's variance
    kept: Floats  # the share of the background's departure that is kept from the row before
    spent: NDArray[np.bool_]
    timing: Floats  # the share of the step from the row before that an error in timing makes
    gain_kept: Floats  # as `kept`, for the model's error
    starts: Indices
    gain: float  # the variances of the model's relative errors
    level: float


@njit(cache=True, error_model="numpy")
def _filtered(series: _Series, sensor: int, predicted: Floats, spread: Floats) -> float:
    """`spread` is each row's variance among the members."""
    first, last = series.starts[sensor], series.starts[sensor + 1]
    background = gain = covariance = cost = 0.0
    of_background, of_gain, product = series.wander[first], series.gain, 1.0
    for row in range(first, last):
        kept, gain_kept, response = series.kept[row], series.gain_kept[row], predicted[row]
        background, gain = kept * background, gain_kept * gain
        of_background = kept**2 * of_background + (1 - kept**2) * _CALM * series.wander[row]
        of_gain = gain_kept**2 * of_gain + (1 - gain_kept**2) * series.gain
        covariance *= kept * gain_kept
        white = series.white[row] + series.level * response**2 + _SPREAD * spread[row]
        if row > first:
            white += (series.timing[row] * (response - predicted[row - 1])) ** 2
        if row + 1 < last:
            white += (series.timing[row + 1] * (response - predicted[row + 1])) ** 2
        error = series.values[row] - background - (1 + gain) * response
        with_background = of_background + response * covariance
        with_gain = covariance + response * of_gain
        variance = with_background + response * with_gain + white
        if series.spent[row] and error < 0:
            continue
        surprise = 1 + error**2 / (TAILS * variance)
        product *= surprise ** (TAILS + 1)
        product *= 1.0 if series.spent[row] else variance / (series.white[row] + series.wander[row])
        if not _TINY < product < _HUGE:
            cost, product = cost + math.log(product), 1.0
        # An outlier is a move of the background, as far as that is routine, and else a wild row.
        excess = variance * max(surprise * TAILS / (TAILS + 1) - 1, 0.0)
        moved = min(excess, series.wander[row])
        of_background, with_background = of_background + moved, with_background + moved
        weight = 1 / (variance + excess)
        background += weight * with_background * error
        gain += weight * with_gain * error
        of_background -= weight * with_background**2
        of_gain -= weight * with_gain**2
        covariance -= weight * with_background * with_gain
    return (cost + math.log(product)) / _DEPENDENCE


@njit(cache=True, error_model="numpy")
def _sensor_costs(series: _Series, predicted: Floats, unreached: Floats) -> Floats:
    """By member and sensor, for predictions by member and row.

    `unreached` is each sensor's cost with no response, or NaN if that is to be found.
    """
    members, rows = predicted.shape
    mean, spread = np.zeros(rows), np.zeros(rows)
    for member in range(members):
        for row in range(rows):
            mean[row] += predicted[member, row] / members
            spread[row] += predicted[member, row] ** 2 / members
    for row in range(rows):
        spread[row] = max(spread[row] - mean[row] ** 2, 0.0)
    costs = np.empty((members, len(unreached)))
    for sensor in range(len(unreached)):
        reached = math.isnan(unreached[sensor])
        for row in range(series.starts[sensor], series.starts[sensor + 1]):
            reached |= mean[row] ** 2 > _FELT**2 * (series.white[row] + series.wander[row])
        for member in range(members):
            costs[member, sensor] = unreached[sensor]
            if reached:
                costs[member, sensor] = _filtered(series, sensor, predicted[member], spread)
    return costs


@njit(cache=True)
def either(costs: Floats) -> float:
    """The cost of any one of these."""
    least, total = costs.min(), 0.0
    for cost in costs:
        total += math.exp((least - cost) / 2)
    return float(least - 2 * math.log(total))


@njit(cache=True)
def _ensemble_cost(costs: Floats) -> float:
    """Members are few, so besides all following one, each sensor may follow its own."""
    choice, apart, together = 2 * math.log(len(costs)), 0.0, np.zeros(len(costs))
    for sensor in range(costs.shape[1]):
        apart += either(costs[:, sensor].copy()) + choice
        together += costs[:, sensor]
    return either(np.array([apart, either(together) + choice]))


class Likelihood:
    """Predictions are by member of an ensemble, and by row."""

    def __init__(self, seen: Observations, error: ModelError) -> None:
        first = np.diff(seen.sensors, prepend=-1) != 0
        gaps_s = np.where(first, np.inf, np.diff(seen.t_s, prepend=0.0).clip(1e-9))
        self._sensor = first.cumsum() - 1
        self._series = _Series(
            seen.values, seen.white**2, seen.wander**2, np.exp(-gaps_s / _WANDER_S), seen.spent,
            np.minimum(error.timing_s / gaps_s, _MOST_TIMING), np.exp(-gaps_s / _MODEL_S),
            np.append(np.flatnonzero(first), len(first)), float(error.gain**2),
            float(error.level**2),
        )  # fmt: skip
        unknown = np.full(first.sum(), np.nan)
        self._unreached = _sensor_costs(self._series, np.zeros((1, len(first))), unknown)[0]

    def cost(self, predicted: Floats) -> float:
        return _ensemble_cost(_sensor_costs(self._series, predicted, self._unreached))

    def nearest(self, predicted: Floats) -> Floats:
        """By row, that of the member which fits the row's sensor best."""
        members = _sensor_costs(self._series, predicted, self._unreached).argmin(axis=0)
        return predicted[members[self._sensor], np.arange(len(self._sensor))]

    def model_variance(self, response: Floats) -> Floats:
        """Of the model's errors in each row, taken alone."""
        series = self._series
        steps = (series.timing * np.diff(response, prepend=0)) ** 2
        return (series.gain + series.level) * response**2 + steps + np.roll(steps, -1)
