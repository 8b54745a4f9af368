"""How wrong the model may be. None of this scales with the sensors' noise."""

import math

import numpy as np

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.line.gas.space import StateSpace

_SLOWEST_M_S = 1.0
_FIELD = 5e-4  # of the flow, each time that sound crosses a cell
_TEMPERATURE_K = 0.001  # in one second
_TRUNCATION = 0.05  # of the fourth difference
# The corrections' deviations at the start, and how far they wander in an hour.
CORRECTIONS_SD = np.array([0.15, 0.1, 0.3, 3.0, 0.025, 0.15])
_CORRECTIONS_WANDER = np.array([3e-4, 1e-3, 3e-3, 0.03, 1e-4, 1e-3])
# How far a calm boundary strays from a straight line in ten minutes: of p, of m, and in kelvins.
_STRAY = np.array([0.002, 0.06, 0.5])
_STRAY_S = 600.0
# What the corrections leave unexplained of a change of line pack, and of a change of temperature.
_PACK_SHARE, _THERMAL_SHARE = 0.007, 0.02
_THERMAL_S, _THERMAL_REACH = 1800.0, 0.1  # for how long, and over what share of the line, it holds
_OFFTAKE_STRAY = 0.02  # of the line's flow in ten minutes, where its meter says nothing
_ADIABATIC_INDEX = 1.35
_GROSS = np.array([0.05, 0.5, 25.0])  # of the pressure, of the flow, and in kelvins
_MOST_CELLS_A_ROW = 2  # past which the grid's errors in p and m cancel as much as add
_CARRIED = 6  # an error of T goes on with the gas, so it counts as that many in each cell
_TURNING = 0.05  # of a boundary's rate, by which it changes in a minute
_MOST_TURNING_MIN, _MOST_STRAYS = 10, 1.5  # past which a longer row adds no more to either
# The model's least lasting error: of the pressure drop, of the flow, and in kelvins.
_FLOOR = np.array([2e-4, 1e-3, 0.1])
_HEAD_PA_M = 0.5  # for each kg/m³: 5 % of the head of a sensor that is off the grid's height
_LASTING_SHARE = 0.1  # of a passing error's variance
# A meter is beside a leak within so many of its deviations and cells, and near it within these.
_BESIDE_DEVIATIONS, _BESIDE_CELLS, _NEAR_CELLS, _NEAR_SHARE = 3, 0.2, 3, 0.4
# The error in modelling a sudden change: its share of that change, the least flow error anywhere
# as a share of the largest, its white part, and the share of the line over which the rest holds.
_STEP_SHARE, _STEP_FLOOR, _STEP_WHITE, _STEP_REACH = 0.15, 0.2, 0.3, 0.2


class GasProcessNoise:
    """Worked out from the estimate `x`, so that it suits any line and any operating point."""

    def __init__(self, space: StateSpace, x: Floats) -> None:
        self._space, self._x, model = space, x, space.model
        field = x[space.field].reshape(3, -1)
        p, flow, t = float(field[0].mean()), float(abs(field[1]).mean()), float(field[2].mean())
        zrt = model.gas.at(p, t)[0] * model.gas.gas_constant * t
        self.pressure_pa, self._density = p, p / zrt
        self.flow_kg_s = max(flow, _SLOWEST_M_S * self._density * model.area_m2)
        self.sound_m_s = math.sqrt(_ADIABATIC_INDEX * abs(zrt))
        self.impedance = self.sound_m_s / model.area_m2  # Pa for each kg/s of a wave
        self.speed_m_s = self.flow_kg_s / (self._density * model.area_m2)
        self.damping_per_s = model.friction(flow) * self.speed_m_s / (2 * model.line.diameter)
        crossing_s = model.line.length / self.sound_m_s
        self.settling_s = crossing_s * (1 + self.damping_per_s * crossing_s)
        self.drop_pa = float(np.ptp(field[0]))
        self.stray = _STRAY * (p, self.flow_kg_s, 1)
        # The fourth difference shows what the grid fails to resolve.
        fourth = abs(np.diff(field, 4))
        self._roughness = _widened(
            fourth[:, np.arange(-2, model.nodes - 2).clip(0, model.nodes - 5)]
        )

    def gross(self) -> Floats:
        """Errors of p, m and T beyond which the model is far from linear."""
        return _GROSS * (self.pressure_pa, self.flow_kg_s, 1)

    def process(self, span_s: float, unresolved: Floats) -> Floats:
        """The variance that each state gains in this time."""
        space, spacing_m = self._space, self._space.model.spacing_m
        field = (_TRUNCATION * self._roughness) ** 2 + unresolved
        field[0] += (_FIELD * self.flow_kg_s * self.impedance) ** 2
        field[1] += (_FIELD * self.flow_kg_s) ** 2
        field[:2] *= min(span_s * self.sound_m_s / spacing_m, _MOST_CELLS_A_ROW)
        field[2] *= _CARRIED * min(span_s * self.speed_m_s / spacing_m, 1)
        field[2] += _TEMPERATURE_K**2 * min(span_s, HOUR_S)
        variance = np.zeros(space.size)
        variance[space.field] = field.ravel()
        variance[space.corrections] = _CORRECTIONS_WANDER**2 * span_s / HOUR_S
        if self._x[space.model.boundaries[1]] < 0:
            # Gas comes in at the outlet, with a temperature of its own.
            variance[space.field.stop - 1] += self.stray[2] ** 2 * span_s / _STRAY_S
        return variance

    def transient(self, change: Floats, span_s: float) -> Floats:
        """The covariance of the error in a predicted change of the state.

        Such an error keeps its sign while the transient lasts, so each row is given its part of
        the square of the whole.
        """
        space, nodes = self._space, self._space.model.nodes
        p, _, t = change[space.field].reshape(3, -1)
        Q = np.zeros((space.size, space.size))
        packed = _PACK_SHARE * p.mean() * np.sin(np.linspace(0, np.pi / 2, nodes))
        Q[:nodes, :nodes] = np.outer(packed, packed) * max(self.settling_s / span_s, 1)
        warmed = _THERMAL_SHARE * np.append(0, _widened(abs(t[None]))[0, 1:])
        part = slice(2 * nodes, 3 * nodes)
        Q[part, part] = np.outer(warmed, warmed) * smooth(nodes, _THERMAL_REACH)
        Q[part, part] *= max(_THERMAL_S / span_s, 1)
        return Q

    def offtake_moves(self, readings: Floats, span_s: float) -> Floats:
        """The deviation of each offtake's change in this time: as far as its meter has moved."""
        space = self._space
        if not space.is_offtake.any():
            return np.empty(0)
        moved = (readings - space.readings(self._x)[0] @ self._x)[space.is_offtake]
        stray = _OFFTAKE_STRAY * self.flow_kg_s * math.sqrt(span_s / _STRAY_S)
        return np.where(np.isfinite(moved), np.minimum(abs(moved), self.flow_kg_s), stray)

    def boundary_moves(self, span_s: float) -> Floats:
        """The deviation of each calm boundary from its expected value, after this time."""
        turning = _TURNING * abs(self._x[self._space.rates]) * span_s
        turning *= min(max(span_s / 60, 1), _MOST_TURNING_MIN)
        # As the integral of a random walk of its rate.
        strays = min(span_s / _STRAY_S, _MOST_STRAYS) ** 1.5 * math.sqrt(3)
        return np.hypot(self.stray * strays, turning)

    def readings(self, P: Floats, unresolved: Floats) -> tuple[Floats, Floats]:
        """The model's error at each sensor: the variances of its passing and its lasting part."""
        space, x = self._space, self._x
        rough = (abs(space.weights) * self._roughness[space.kinds]).sum(axis=1)
        waves = (abs(space.weights) * unresolved[space.kinds]).sum(axis=1)
        passing = (_TRUNCATION * rough) ** 2 + waves
        floor = (_FLOOR * (self.drop_pa, self.flow_kg_s, 1))[space.kinds]
        head = _HEAD_PA_M * self._density * space.raised_m * (space.kinds == 0)
        lasting = _LASTING_SHARE * (passing + waves) + floor**2 + head**2
        inside = (space.positions_m > 0) & (space.positions_m < space.model.line.length)
        for rate, place in space.leaks(x):
            # A flow sensor close to a leak may be on either side of it.
            spacing_m = space.model.spacing_m
            reach_m = _BESIDE_DEVIATIONS * math.sqrt(P[place, place]) + _BESIDE_CELLS * spacing_m
            away_m = np.where(
                inside & (space.kinds == 1) & ~space.is_offtake,
                abs(space.positions_m - x[place]),
                np.inf,
            )
            passing += (away_m < reach_m) * (2 * x[rate]) ** 2
            lasting += (away_m < reach_m) * x[rate] ** 2
            # One a little further off is still used, but is not blamed for a misplaced leak.
            lasting += (away_m < reach_m + _NEAR_CELLS * spacing_m) * (_NEAR_SHARE * x[rate]) ** 2
        return passing, lasting

    def step_error(self, change: Floats) -> Floats:
        """The covariance of the error in modelling a sudden change of the field."""
        space, nodes = self._space, self._space.model.nodes
        size = abs(change[space.field]).reshape(3, -1)
        size[0] = np.maximum(size[0], 0.5 * size[1] * self.impedance)
        size = _STEP_SHARE * _widened(_widened(size))
        size[1] = np.maximum(size[1], _STEP_FLOOR * size[1].max())
        Q = np.zeros((space.size, space.size))
        for kind, sd in enumerate(size):
            part = slice(kind * nodes, (kind + 1) * nodes)
            Q[part, part] = np.outer(sd, sd) * (
                _STEP_WHITE * np.eye(nodes) + smooth(nodes, _STEP_REACH)
            )
        return Q


def smooth(nodes: int, reach: float) -> Floats:
    """The correlation of a random profile that holds for this share of the line."""
    s = np.linspace(0, 1, nodes)
    return np.exp(-(((s[:, None] - s) / reach) ** 2) / 2)


def _widened(rows: Floats) -> Floats:
    """Each value, or half its larger neighbour's if that is more."""
    wide = rows.copy()
    np.maximum(wide[:, 1:], rows[:, :-1] / 2, out=wide[:, 1:])
    np.maximum(wide[:, :-1], rows[:, 1:] / 2, out=wide[:, :-1])
    return wide
