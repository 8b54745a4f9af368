"""What a gas's energy equation does not know: the temperature of what enters, and sharp fronts."""

import math

import numpy as np

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.line.model.space import Space

_MODEL_K, _INLET_K = 0.06, 0.5  # in an hour: that the model misses, and that an inlet changes by
_COMPRESSION_K = 100.0  # for a relative rise of an inlet's pressure
_TURNING = 0.1  # of the flow, below which an end may be about to take in other gas
# The soil and the wall change by this share of their first uncertainty, and are unknown again after
# a front so high.
_SOIL_AN_HOUR, _NOVEL_K = 0.01, 20.0
_WIDTH = 0.15  # of the line, over which the grid spreads a front
_SMEARED = 0.3  # of a front, that the grid and the soil put in the wrong place


class HeatNoise:
    """`front_k` is the height of the greatest front that has lately passed."""

    def __init__(self, space: Space) -> None:
        self._space, self.front_k = space, 0.0
        self._passing_s = _WIDTH * space.content_kg / space.flow
        self._recent, self._feeding = np.zeros((2, len(space.grid.junctions)))

    def add(self, Q: Floats, x: Floats, change: Floats, seen: np.recarray, dt_s: float) -> None:
        """To the variances Q of a step from `x`, for which this change is predicted."""
        space, grid = self._space, self._space.grid
        packing = space.kelvins_a_pa * (1 - x[space.heat][-1]) * change[space.p]
        passed = dt_s / self._passing_s
        self._recent = math.exp(-passed) * self._recent + change[space.t] - packing
        self._recent[grid.tips] *= self._feeding[grid.tips] < 1
        fronts = np.abs(self._recent - np.median(self._recent))
        self.front_k = max(self.front_k * math.exp(-passed * _WIDTH), fronts.max())
        variances = _MODEL_K**2 * dt_s / HOUR_S + (_SMEARED * fronts) ** 2 * min(passed, 1)
        before, self._feeding = self._feeding, grid.supply @ x[space.free] / (_TURNING * space.flow)
        for node in grid.tips:
            if min(self._feeding[node], before[node]) > 1:
                rise = seen.moved[grid.nearest_tap(node)] / space.pressure**2
                variances[node] = _INLET_K**2 * dt_s / HOUR_S + _COMPRESSION_K**2 * rise
            elif self._feeding[node] > -1:
                variances[node] = (_TURNING * _COMPRESSION_K) ** 2
        Q[space.t] += variances
        untested = _SOIL_AN_HOUR**2 * dt_s / HOUR_S + (fronts.max() / _NOVEL_K) ** 2 * min(
            passed, 1
        )
        Q[space.heat] += untested * space.layout.prior_sd[space.heat] ** 2
