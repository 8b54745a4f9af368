"""One implicit step of pipes that are driven by flows, and its Jacobian.

Pressures p and temperatures T are the nodes', and mass flows q the pipes'. A node holds half of
each pipe at it, and T counts from the ground's. The energy equation is for a gas, and optional.

    (L/S) q' = p_from - p_to - K q|q| (|q|/q_usual)^-n / rho - rho g rise + head
    (V rho)' = what enters - what leaves + supply - leak sqrt(gauge pressure / usual one)
    V rho cp T' = cp q (T_from - T + Joule-Thomson cooling) + V beta T p' - U A (T - ground)

The right sides are taken a share θ of the way through the step, as in Preissmann's scheme.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from linewalker.base.compiling import njit
from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.network.graph import Link
from linewalker.network.hydraulics import (
    GRAVITY,
    darcy,
    density_law,
    heat_capacity,
    pipe_resistance,
)

LEAST_GAUGE_PA = 1e4
MOST_WALL = 0.8  # as of a thick pipe
_CREEPING = 0.02  # of the usual flow, below which friction is linear
_SHARED = 1 / 6  # of a half's packing, that the other end feels: Numerov's, for waves of true speed
_REAL_POWER = 4  # of 1/T, as which a gas's excess of density over an ideal one's falls
_NEWTON_STEPS, _TOLERANCE, _NUDGE = 30, 3e-3, 1e-7

_PIPE = np.dtype([(name, float) for name in (
    "inertia", "resistance", "exponent", "flow", "volume", "rise", "rho0", "rho1", "rho2",
    "power", "expansion", "kelvin", "cp", "cv", "wall", "gauge", "share_a", "share_b",
)])  # fmt: skip


class Pipes:
    """Near a usual pressure, and a usual flow in the widest. `ends` are each pipe's two nodes.

    A point has the state (p, q, T) after the step, the same before it, and then the drivers, which
    are the slices named here. `friction`, `capacity` and `cooling` are logarithms of factors,
    `exponent` adds to n, and `wall` is the share of a change of T that the pipe's wall takes up.
    `idle` is the share of the heat of packing that does not show: 1 if it is isothermal.
    """

    def __init__(
        self, links: Sequence[Link], ends: np.ndarray, pressure: float, flow: float,
        ground_k: float, heat_transfer: float | None = None,
    ) -> None:  # fmt: skip
        n, m, thermal = int(ends.max()) + 1, len(links), heat_transfer is not None
        self.count = n + m + n * thermal
        sizes = [n, m, n * thermal, self.count, m, 1, m, m, n, n, *[int(thermal)] * 4]
        edges = np.cumsum([0, *sizes]).tolist()
        (
            self.p, self.q, self.t, _, self.friction, self.exponent, self.capacity, self.head,
            self.supply, self.leak, self.cooling, self.ground, self.idle, self.wall,
        ) = map(slice, edges, edges[1:])  # fmt: skip
        scales = [pressure, flow, ground_k]
        self.scales = np.repeat(
            [*scales, 1, 1, 1, 1, pressure, flow, flow, 1, ground_k, 1, 1], sizes
        )
        self.scales[self.count : 2 * self.count] = self.scales[: self.count]
        (a, b), i, one = ends.T, np.arange(m), np.zeros(m, int)
        state = [a, b, n + i, *[n + m + a, n + m + b] * thermal]
        before = [self.count + index for index in state]
        at = [i, i, one, i, a, b, a, b, one, one, one, one]
        blocks = [self.friction, self.capacity, self.exponent, self.head, self.supply, self.supply]
        blocks += [
            self.leak,
            self.leak,
            *[self.cooling, self.ground, self.idle, self.wall] * thermal,
        ]
        drivers = [block.start + index for block, index in zip(blocks, at, strict=False)]
        order = [*state[:3], *before[:3], *drivers[:8], *state[3:], *before[3:], *drivers[8:]]
        self._arguments, self._rows = np.column_stack(order), np.column_stack(state)

        widest, degrees = max(link.area_m2 for link in links), np.bincount(ends.ravel())
        rows = []
        for link, shares in zip(links, 1 / degrees[ends], strict=True):
            q, cp = flow * link.area_m2 / widest, heat_capacity(link.fluid, pressure, ground_k)
            rho, slope, by_kelvin = density_law(link.fluid, pressure, ground_k)
            # A gas's density passes through zero.
            bend = (slope - rho / pressure) / pressure * link.fluid.is_gas
            power = _REAL_POWER if bend > 0 else 1
            rows.append([
                link.length_m / link.area_m2, pipe_resistance(link, q),
                math.log2(darcy(link, q / 2) / darcy(link, q)), q, link.volume_m3, link.rise_m,
                rho - slope * pressure + bend * pressure**2, slope - 2 * bend * pressure, bend,
                power, -by_kelvin / (rho + (power - 1) * bend * pressure**2), ground_k * thermal,
                cp, cp - ground_k * (by_kelvin / rho) ** 2 / slope,
                (heat_transfer or 0) * math.pi * link.diameter_m * link.length_m,
                max(pressure - ATMOSPHERE_PA, ATMOSPHERE_PA), *shares,
            ])  # fmt: skip
        self._table = np.array(rows)

    @cached_property
    def sizes(self) -> np.recarray:
        return self._table.view(_PIPE)[:, 0].view(np.recarray)

    @cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._table.view(_PIPE)[:, 0], self._arguments, self._rows

    def linearised(self, point: Floats, dt_s: float, theta: float) -> tuple[Floats, Floats]:
        """What each equation leaves over, and its slopes with the point."""
        return _linearised(*self._layout, point, self.scales, dt_s, theta)

    def step(self, point: Floats, dt_s: float, theta: float) -> tuple[Floats, Floats]:
        """Solve for the state at the head of `point`, by Newton's method.

        Returns the slopes of the equations with that state, inverted, and with the rest. Raises
        ArithmeticError if the pipes cannot carry the flows.
        """
        count = self.count
        for _ in range(_NEWTON_STEPS):
            left, J = self.linearised(point, dt_s, theta)
            undo = lapack.dgetri(*lapack.dgetrf(J[:, :count])[:2])[0]
            change = undo.dot(left)
            largest = max(abs(change / self.scales[:count]).tolist())
            point[:count] -= change / max(largest, 1.0)
            if largest < _TOLERANCE:
                return undo, J[:, count:]
        raise ArithmeticError("the pipes cannot carry these flows")

    def correct(self, points: Floats, undo: Floats, dt_s: float, theta: float) -> None:
        """Improve the states in rows of points, by the slopes that `step` found near them."""
        left = _imbalances(*self._layout, points, self.count, dt_s, theta)
        points[:, : self.count] -= left.dot(undo.T)


@njit(cache=True, error_model="numpy")
def _pipe(s: np.record, v: Floats, dt_s: float, theta: float) -> tuple[float, ...]:
    """Its part of the imbalances of mass at its ends, of momentum, and of energy at its ends."""
    pa, pb, q, pa0, pb0, q0, friction, capacity, exponent, head = v[:10]
    supply_a, supply_b, leak_a, leak_b, ta, tb, ta0, tb0, cooling, ground, idle, wall = v[10:]
    a, b, flow = pa0 + theta * (pa - pa0), pb0 + theta * (pb - pb0), q0 + theta * (q - q0)
    at_a, at_b, p = ta0 + theta * (ta - ta0), tb0 + theta * (tb - tb0), (a + b) / 2
    warm = 1 / (1 + s.expansion * (at_a + at_b) / 2)
    rho1, rho2 = s.rho1 * warm, s.rho2 * warm**s.power
    rho = max(s.rho0 + p * (rho1 + p * rho2), rho1 * LEAST_GAUGE_PA)

    swelling = adiabatic = heat_a = heat_b = energy_a = energy_b = 0.0
    if s.kelvin:
        beta = s.expansion * warm * (1 + (s.power - 1) * rho2 * p * p / rho)
        work, kept = (
            beta * (s.kelvin + (at_a + at_b) / 2),
            1 - min(max(wall, -0.5), (1 + MOST_WALL) / 2),
        )
        cp, loss = s.cv + work * beta / (rho1 + 2 * rho2 * p), s.wall * math.exp(cooling) / 2
        held = s.cv + kept * (cp - s.cv)  # the heat capacity with the wall's, times what is kept
        worked = kept * work * (1 - idle)
        swelling, adiabatic = kept * beta / held, worked * beta / held
        # A flowing pipe's heat is all held at its downstream end, so that none arrives at once.
        onward = flow / math.hypot(flow, 2 * loss / cp + _CREEPING * s.flow)
        lost_a, lost_b = loss * (at_a - ground), loss * (at_b - ground)
        passed = max(onward, 0) * lost_a + min(onward, 0) * lost_b
        carried = cp * (at_a - at_b) + (work - 1) * (b - a) / rho - GRAVITY * s.rise
        # At an end that feeds the pipe, the temperature is that of whatever comes.
        feeds = min(max(flow / (_CREEPING * s.flow), -1.0), 1.0)
        own_a, own_b = 1 - max(feeds, 0) * (s.share_a == 1), 1 + min(feeds, 0) * (s.share_b == 1)
        heat_a = own_a * (min(flow, 0) * carried - lost_a + passed)
        heat_b = own_b * (max(flow, 0) * carried - lost_b - passed)
        energy_a = (1 - onward) * (rho * held * (ta - ta0) - own_a * worked * (pa - pa0))
        energy_b = (1 + onward) * (rho * held * (tb - tb0) - own_b * worked * (pb - pb0))
        energy_a = s.volume / (2 * dt_s) * energy_a - kept * heat_a
        energy_b = s.volume / (2 * dt_s) * energy_b - kept * heat_b

    store = s.volume / (2 * dt_s) * math.exp(capacity)
    packed_a = store * (pa - pa0) * (rho1 + rho2 * (pa + pa0) - adiabatic)
    packed_b = store * (pb - pb0) * (rho1 + rho2 * (pb + pb0) - adiabatic)
    mass_a = packed_a + _SHARED * (packed_b - packed_a) - swelling * heat_a + flow
    mass_b = packed_b + _SHARED * (packed_a - packed_b) - swelling * heat_b - flow
    mass_a += s.share_a * (leak_a * math.sqrt(max(a - ATMOSPHERE_PA, LEAST_GAUGE_PA) / s.gauge))
    mass_b += s.share_b * (leak_b * math.sqrt(max(b - ATMOSPHERE_PA, LEAST_GAUGE_PA) / s.gauge))

    speed = math.log((flow / s.flow) ** 2 + _CREEPING**2) / 2
    drag = s.resistance * math.exp(friction + (1 - s.exponent - exponent) * speed) * s.flow
    drag -= 2 * (packed_a + packed_b) * s.inertia / s.volume  # the momentum that packing takes
    momentum = s.inertia * (q - q0) / dt_s + drag * flow / rho + rho * GRAVITY * s.rise
    return (
        mass_a - s.share_a * supply_a, mass_b - s.share_b * supply_b, momentum - (a - b + head),
        energy_a, energy_b,
    )  # fmt: skip


@njit(cache=True, error_model="numpy")
def _linearised(
    pipes: np.ndarray, arguments: np.ndarray, rows: np.ndarray, point: Floats, scales: Floats,
    dt_s: float, theta: float,
) -> tuple[Floats, Floats]:  # fmt: skip
    out, J, v = np.zeros(rows.max() + 1), np.zeros((rows.max() + 1, len(point))), np.zeros(22)
    for i in range(len(pipes)):
        for k, index in enumerate(arguments[i]):
            v[k] = point[index]
        left = _pipe(pipes[i], v, dt_s, theta)
        for k, index in enumerate(arguments[i]):
            nudge = _NUDGE * scales[index]
            v[k] += nudge
            nudged, v[k] = _pipe(pipes[i], v, dt_s, theta), point[index]
            for r, row in enumerate(rows[i]):
                J[row, index] += (nudged[r] - left[r]) / nudge
        for r, row in enumerate(rows[i]):
            out[row] += left[r]
    return out, J


@njit(cache=True, error_model="numpy")
def _imbalances(
    pipes: np.ndarray, arguments: np.ndarray, rows: np.ndarray, points: Floats, count: int,
    dt_s: float, theta: float,
) -> Floats:  # fmt: skip
    out, v = np.zeros((len(points), count)), np.zeros(22)
    for c in range(len(points)):
        for i in range(len(pipes)):
            for k, index in enumerate(arguments[i]):
                v[k] = points[c, index]
            left = _pipe(pipes[i], v, dt_s, theta)
            for r, row in enumerate(rows[i]):
                out[c, row] += left[r]
    return out
