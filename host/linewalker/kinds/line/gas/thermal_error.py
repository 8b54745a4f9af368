"""How far a sound sensor may be from the model while a change of temperature passes.

The soil's own heat, the mixing of the gas and the grid delay and smear such a change, by an amount
that no site file states. So the model is trusted less by a share of the recent swing nearby. And a
compressor that raises the inlet's pressure heats the gas, however suddenly.
"""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.line.gas.process_noise import GasProcessNoise
from linewalker.kinds.line.gas.space import StateSpace

_SWING_SHARE = 0.1
_FRONT_SHARE, _FRONT_CELLS = 0.3, 2  # a sharp front may be so many cells from where it is modelled
# A swing is forgotten in the time that the gas takes to cross the line, within these bounds.
_SOIL_MEMORY_S, _LONGEST_MEMORY_S = 6 * HOUR_S, DAY_S
_CP_J_KG_K = 2600.0  # near enough for any line gas
_SMOOTHING_ROWS = 5  # so that a sensor's own noise, or its step, is not at once a swing
# Compression heats gas by some 100 K times the relative rise. Half of that is one deviation.
_COMPRESSION_K, _COMPRESSION_MEMORY_S = 50.0, 1800.0
_COMPRESSING_K, _TURNING_K = 1.0, 3.0  # of that heating, and of change in one row
_EXPANSION = 1.5 / 290  # of a line gas, a kelvin


class ThermalError:
    """`of_model` is its variance at each sensor, and `tolerated` what is not held against each.

    An `unforeseeable` one is at an inlet that is moving so fast that any reading could be true.
    """

    def __init__(self, space: StateSpace) -> None:
        self._space, model = space, space.model
        self._nearest = np.rint(space.positions_m / model.spacing_m).astype(int)
        self._ahead_m = model.positions_m[self._nearest, None] - model.positions_m
        self._at_inlet = (space.kinds == 2) & (self._nearest == 0)
        inside = (self._nearest > 0) & (self._nearest < model.nodes - 1)
        self._meters = (space.kinds == 1) & inside & ~space.is_offtake
        self._inlet_pa, self.unforeseeable = 0.0, np.zeros(len(space.kinds), bool)
        self.of_model = self.tolerated = np.zeros(len(space.kinds))

    def advance(
        self, process_noise: GasProcessNoise, x: Floats, change: Floats, span_s: float
    ) -> None:
        """From a row's estimate, and the change that had been predicted at each sensor."""
        model, kinds = self._space.model, self._space.kinds
        kelvins = x[self._space.field][-model.nodes :]
        if not self._inlet_pa:
            self._inlet_pa = x[0]
            self._level = self._low = self._high = self._recent = kelvins
        self._level = level = self._level + (kelvins - self._level) / _SMOOTHING_ROWS
        crossing_s = min(model.line.length / process_noise.speed_m_s, _LONGEST_MEMORY_S)
        kept = math.exp(-span_s / max(crossing_s, _SOIL_MEMORY_S))
        self._low = level + kept * np.minimum(self._low - level, 0)
        self._high = level + kept * np.maximum(self._high - level, 0)
        # One upstream is on its way. It fades half as fast as modelled, for that is unsure too.
        flows = x[self._space.field][model.nodes : 2 * model.nodes]
        upstream_m = self._ahead_m * math.copysign(1, flows.mean())
        fading = math.pi * model.line.diameter * model.heat_transfer / (2 * _CP_J_KG_K)
        reach = np.exp(-fading * abs(upstream_m) / process_noise.flow_kg_s) * (upstream_m >= 0)
        swings = _SWING_SHARE * (reach * (self._high - self._low)).max(axis=1)
        # Packing warms the whole line alike; a front warms one part of it.
        passing_s = crossing_s * _FRONT_CELLS / model.nodes
        self._recent = level + math.exp(-span_s / passing_s) * (self._recent - level)
        local = abs(level - self._recent - np.median(level - self._recent))
        fronts = _FRONT_SHARE * maximum_filter1d(local, 2 * _FRONT_CELLS + 1)[self._nearest]
        # Warm gas pushes the cold ahead of it, which a meter on the way reads.
        pushed = fronts * _EXPANSION * process_noise.flow_kg_s * self._meters
        self.of_model = (swings**2 + fronts**2) * ((kinds == 2) & ~self._at_inlet) + pushed**2
        heating = _COMPRESSION_K * (x[0] / self._inlet_pa - 1)
        self._inlet_pa += (x[0] - self._inlet_pa) * -math.expm1(-span_s / _COMPRESSION_MEMORY_S)
        turning = abs(change) > _TURNING_K
        self.unforeseeable = self._at_inlet & (turning | (abs(heating) > _COMPRESSING_K))
        # The model starts at the inlet. There it is the gas itself that may turn or step.
        self.tolerated = self.of_model + (swings**2 + heating**2) * self._at_inlet
