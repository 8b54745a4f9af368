"""How well an injection's predicted readings fit, when the background and the model both err.

Each sensor has a Kalman filter with two states: the background's departure from its forecast, and
the model's relative error. So a sharp front tells much even if it is smaller than the background's
wander, and a response that is too high for hours is one error and not many. Innovations follow
Student's law. Costs are -2 ln(probability).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.water.network import Flags, Indices
from linewalker.kinds.water.rows import Rows
from linewalker.signals.noise import SURE_SDS

_TAILS = 4  # Student's degrees of freedom
_LASTS_S = 4 * HOUR_S  # either kind of error
_SPREAD = 0.1  # of the variance among the predictions, as they are too few to hold the true flows
# Rows are less independent than any such model has them, so it takes this many to count as one.
# It is set so that the sources said to fit hold the true one.
_DEPENDENCE = 5.5


@dataclass(frozen=True)
class ModelError:
    """Deviations: of a predicted value in one row and for hours, as shares, and of its time."""

    level: float
    gain: float
    timing_s: float
    astray: float = 0.0  # of the highest reading: water that goes where the model does not send it


class _Series(NamedTuple):
    """The rows, of which sensor i has those from `starts[i]`."""

    values: Floats
    white: Floats  # the variance that is new in the row
    wander: Floats  # the background's variance
    kept: Floats  # the share of either state that is kept from the row before
    spent: Flags
    starts: Indices
    gain: float  # the variance of the model's relative error


@njit(cache=True, error_model="numpy")
def _filtered(series: _Series, predicted: Floats, doubts: Floats) -> Floats:
    """By prediction and sensor. `doubts` are the predictions' own variances, new in each row."""
    costs = np.zeros((len(predicted), len(series.starts) - 1))
    for one, sensor in np.ndindex(costs.shape):
        first, last = series.starts[sensor], series.starts[sensor + 1]
        background = gain = covariance = 0.0
        of_background, of_gain = series.wander[first], series.gain
        for row in range(first, last):
            kept, wander, response = series.kept[row], series.wander[row], predicted[one, row]
            background, gain, covariance = kept * background, kept * gain, kept**2 * covariance
            # Half of the background's variance is drift, and the rest comes in jumps.
            of_background = kept**2 * of_background + (1 - kept**2) * wander / 2
            of_gain = kept**2 * of_gain + (1 - kept**2) * series.gain
            error = series.values[row] - background - (1 + gain) * response
            if series.spent[row] and error < 0:
                continue
            with_background = of_background + response * covariance
            with_gain = covariance + response * of_gain
            variance = with_background + response * with_gain + series.white[row] + doubts[one, row]
            surprise = 1 + error**2 / (_TAILS * variance)
            width = 1.0 if series.spent[row] else variance / (series.white[row] + wander)
            costs[one, sensor] += math.log(width * surprise ** (_TAILS + 1))
            # An outlier is a move of the background, as far as that is routine, or a wild row.
            excess = variance * max(surprise * _TAILS / (_TAILS + 1) - 1, 0.0)
            moved, weight = min(excess, wander), 1 / (variance + excess)
            of_background, with_background = of_background + moved, with_background + moved
            background += weight * with_background * error
            gain += weight * with_gain * error
            of_background -= weight * with_background**2
            of_gain -= weight * with_gain**2
            covariance -= weight * with_background * with_gain
    return costs


class Likelihood:
    """`deviations` are of the rows taken alone, with the model's errors read off the readings."""

    def __init__(self, rows: Rows, error: ModelError) -> None:
        gaps_s = np.diff(rows.t_s, prepend=0.0)
        gaps_s[rows.sensor_starts[:-1]] = np.inf
        self._rows, self._level = rows, error.level
        # The share of the step from the row before that an error in timing makes.
        self._timing = error.timing_s**2 / np.maximum(gaps_s**2, 2 * error.timing_s**2)
        self.signal = (rows.telling - rows.noise).clip(0)
        white = rows.white**2 + (error.astray * self.signal.max()) ** 2
        self._series = _Series(
            rows.values, white, rows.wander**2, np.exp(-gaps_s / _LASTS_S), rows.spent,
            rows.sensor_starts, float(error.gain**2),
        )  # fmt: skip
        model = self._doubts(self.signal) + (error.gain * self.signal) ** 2
        routine = (rows.values - rows.telling).clip(0)
        self.deviations = np.sqrt(white + rows.wander**2 + model + routine**2)

    def _doubts(self, response: Floats) -> Floats:
        steps = self._timing * np.diff(response, prepend=0) ** 2
        return (self._level * response) ** 2 + steps + np.roll(steps, -1, axis=-1)

    def judge(self, predicted: Floats) -> tuple[Floats, float]:
        """Each prediction's cost; and the share of the change that they leave unexplained, in the
        rows that raised the alarm or in which they say that one should have.
        """
        doubts = self._doubts(predicted) + _SPREAD * predicted.var(axis=0)
        rows, costs = self._rows, _filtered(self._series, predicted, doubts)
        nearest = costs.argmin(axis=0).repeat(np.diff(self._series.starts))
        expected = predicted[nearest, np.arange(len(nearest))]
        expected = np.where(rows.spent, np.minimum(expected, rows.values), expected)
        used = rows.alarming | (expected > SURE_SDS * self.deviations)
        errors = (np.array([rows.values - expected, rows.values]) / self.deviations)[:, used]
        # Noise alone costs about 1 a row, and a change of two plain rows is the least to explain.
        left, whole = ((_TAILS + 1) * np.log1p(errors**2 / _TAILS) - 1).sum(axis=1)
        unexplained = float(np.clip(left / max(whole, 2 * SURE_SDS**2), 0, 1))
        return costs.sum(axis=1) / _DEPENDENCE, unexplained
