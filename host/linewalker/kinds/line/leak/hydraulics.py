"""One implicit step of the line's flow, and its derivatives, for the Kalman filter.

The hydraulic state is the flow in, then pressures at nodes and flows in reaches by turns, and the
flow out. With C a node's capacity, s what it loses, and l, h a reach's length and rise:

    C dp/dt + q_after - q_before + s = 0
    (l / S) dq/dt + p_after - p_before + f l q|q| / (2 D S² rho) + rho g h = 0

The end pressures and the offtakes are inputs, which are unknown but for their sensors.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from linewalker.base.samples import Floats
from linewalker.kinds.line.leak import rows as r
from linewalker.kinds.line.leak.pipe import friction_law
from linewalker_core.line import GRAVITY
from linewalker_core.pipes import darcy_friction

register_jitable(error_model="numpy")(darcy_friction)
register_jitable(error_model="numpy")(friction_law)

# The line's parameters, from `Grid.parameters` on in the state.
(
    CAPACITY,  # a logarithm
    TAPER,  # how much more room there is at the outlet than at the middle
    SLOW_SHARE,  # of the capacity, that fills only as a packed gas cools
    HEATING,  # of the gas that enters, for each share by which the inlet's pressure has risen
    THERMAL_GAIN,  # on the pack that thermometers show
    SETTLING,  # kg/s that go into the pack for a while after the flow has changed
    DAILY,  # kg/s that day and night put into the pack
    PARAMETERS,
) = range(8)

# What is remembered beside the state. A recent change is a leaky sum of changes.
LAST_S, FLOW_SCALE, FLOW_LEVEL, CURVED_FLOW, FURTHEST = range(5)
RECENT_FLOW, RECENT_MEAN, ACTIVITY, NODES = range(5, 9)
# And then of each node: its pressure's latest change, and the recent change as far as the fluid
# has not cooled since.
CHANGE, UNCOOLED, OF_A_NODE = range(3)
# What a step leaves for its derivatives.
_LOWER, _MAIN, _UPPER, _RIGHT, _OLD, _STORE, _LOSS, _DRAG, WORK = range(9)

_NEWTON_STEPS = 30
_NUDGE = 1e-4
_SUPPLIED = 1.5  # times what is metered, as the capacity may be that much too large
_LEAST_GAS_PA = 1e3
TELLING_FLOW = 0.2  # of the greatest; a lesser flow says little of the friction factor
_AGREEING = 0.7  # of the reference's flow
_CONVERGED = 3e-3  # of the flow: a last correction after which no other is worth making


class Grid(NamedTuple):
    """The line, and where each part of the state begins."""

    nodes: Floats
    shares: Floats  # of the length, at each node
    warmed: Floats  # of the inlet's heat
    rises: Floats
    spans: np.ndarray  # the friction that each reach has
    offtakes: np.ndarray  # their nodes
    length: float
    diameter: float
    friction: float
    roughness: float
    viscosity: float
    rho0: float
    rho1: float
    capacity: float  # kg/Pa
    cooling_s: float
    inputs: int
    draws: int
    frictions: int
    parameters: int


@numba.njit(error_model="numpy", inline="always")
def _heat(grid: Grid, memory: Floats, inlet: float) -> float:
    """The flow, times the share by which a gas's inlet pressure has lately risen."""
    risen = memory[NODES + UNCOOLED]
    return max(memory[FLOW_LEVEL], 0.0) * risen / max(inlet, inlet - risen) if grid.rho1 else 0.0


@numba.njit(error_model="numpy")
def step(grid: Grid, row: Floats, dt: float, x: Floats, memory: Floats, work: Floats) -> None:
    """Advance the hydraulic part of `x`, by Newton's method."""
    n, area = len(grid.rises), math.pi * grid.diameter**2 / 4
    last, at = 2 * n + 1, grid.parameters
    lower, main, upper, right = work[_LOWER], work[_MAIN], work[_UPPER], work[_RIGHT]
    old, store, loss, drag = work[_OLD], work[_STORE], work[_LOSS], work[_DRAG]
    least = _LEAST_GAS_PA if grid.rho1 else -np.inf
    for d in range(last + 2):
        old[d] = x[d] = max(x[d], least) if d % 2 else x[d]
    x[1], x[last] = max(x[grid.inputs], least), max(x[grid.inputs + 1], least)
    heat = _heat(grid, memory, x[1])
    thermal = x[at + THERMAL_GAIN] * row[r.THERMAL_PACK] + x[at + SETTLING] + x[at + DAILY]
    room, slow_s = grid.capacity * math.exp(x[at + CAPACITY]), grid.cooling_s + dt
    for i in range(n + 1):
        store[i] = room * grid.shares[i] * (1 + x[at + TAPER] * (2 * grid.nodes[i] - 1))
        loss[i] = x[grid.draws + i] + grid.shares[i] * thermal
        loss[i] += x[at + SLOW_SHARE] * store[i] * memory[NODES + i * OF_A_NODE + UNCOOLED] / slow_s
        loss[i] -= x[at + HEATING] * grid.warmed[i] * heat
    for j in range(len(grid.offtakes)):
        loss[grid.offtakes[j]] += x[grid.inputs + 2 + j]

    lower[1] = upper[1] = lower[last] = upper[last] = 0.0
    main[1] = main[last] = 1.0
    for _ in range(_NEWTON_STEPS):
        right[1] = right[last] = 0.0
        for i in range(n):
            d, length = 2 * i + 2, grid.length * (grid.nodes[i + 1] - grid.nodes[i])
            q, ratio = x[d], row[r.HEAD + i]
            rho = grid.rho0 + grid.rho1 * (x[d - 1] + x[d + 1]) / 2
            size = max(abs(q), 1e-6 * memory[FLOW_SCALE])
            darcy = friction_law(grid.diameter, grid.roughness, grid.viscosity, size)
            # Were this derivative rough, a correction of friction would move the flow by more than
            # the filter expects, and its next correction would go the same way.
            faster = friction_law(
                grid.diameter, grid.roughness, grid.viscosity, size * (1 + _NUDGE)
            )
            exponent = 2 + (faster / darcy - 1) / _NUDGE
            darcy *= math.exp(x[grid.frictions + grid.spans[i]])
            resistance = grid.friction * darcy * ratio * length * size
            resistance /= 2 * grid.diameter * area**2 * rho
            drag[i], lift = resistance * q, ratio * GRAVITY * grid.rises[i]
            denser = grid.rho1 * (lift - drag[i] / rho) / 2
            inertia = length / (area * dt)
            lower[d], upper[d] = denser - 1, denser + 1
            main[d] = inertia + exponent * resistance
            right[d] = x[d - 1] - x[d + 1] - inertia * (q - old[d]) - drag[i] - rho * lift
            if i:
                lower[d - 1], main[d - 1], upper[d - 1] = -1.0, store[i] / dt, 1.0
                right[d - 1] = x[d - 2] - q - loss[i] - store[i] * (x[d - 1] - old[d - 1]) / dt
        # Thomas's algorithm, which leaves the factors for the derivatives.
        for d in range(2, last + 1):
            main[d] = 1 / (main[d] - lower[d] * upper[d - 1])
            upper[d] *= main[d]
            right[d] = (right[d] - lower[d] * right[d - 1]) * main[d]
        moved = 0.0
        for d in range(last - 1, 1, -1):
            right[d] -= upper[d] * right[d + 1]
            if d % 2:
                x[d] = max(x[d] + right[d], least + x[d] / 4)
            else:
                x[d], moved = x[d] + right[d], max(moved, abs(right[d]))
        if moved < _CONVERGED * memory[FLOW_SCALE]:
            break
    x[0] = x[2] + store[0] * (x[1] - old[1]) / dt + loss[0]
    x[last + 1] = x[last - 1] - store[n] * (x[last] - old[last]) / dt - loss[n]


@numba.njit(error_model="numpy")
def respond(grid: Grid, dt: float, x: Floats, inputs: Floats, work: Floats, change: Floats) -> None:
    """Advance `change`: the part of the step just taken that comes from changes of the `inputs`.

    The rest comes from corrections to the parameters, and the line itself made no such move.
    """
    n, area = len(grid.rises), math.pi * grid.diameter**2 / 4
    last, lower, main, upper = 2 * n + 1, work[_LOWER], work[_MAIN], work[_UPPER]
    for i in range(n):
        change[2 * i + 1] *= work[_STORE, i] / dt
        change[2 * i + 2] *= grid.length * (grid.nodes[i + 1] - grid.nodes[i]) / (area * dt)
    for j in range(len(grid.offtakes)):
        change[2 * grid.offtakes[j] + 1] -= inputs[2 + j]
    change[1], change[last] = inputs[0], inputs[1]
    for d in range(2, last):
        change[d] = (change[d] - lower[d] * change[d - 1]) * main[d]
    for d in range(last - 1, 1, -1):
        change[d] -= upper[d] * change[d + 1]
    # A large change is not linear, so the step itself says more of it.
    for d in range(2, last):
        change[d] += min(max(x[d] - work[_OLD, d] - change[d], -abs(change[d])), abs(change[d]))


@numba.njit(error_model="numpy")
def derive(
    grid: Grid, row: Floats, dt: float, x: Floats, estimate: Floats, change: Floats, memory: Floats,
    work: Floats, slopes: Floats, metered: float,
) -> float:  # fmt: skip
    """Fill `slopes` with the derivatives of the step that `x` took, and return the kg/s packed.

    `change` is what `respond` gave. Friction counts no more than in the filter's own `estimate`.
    Nor does the capacity count for more packing than the `metered` kg/s could supply, or a
    shut-in line's leak would pass for a small capacity.
    """
    n, area = len(grid.rises), math.pi * grid.diameter**2 / 4
    last, at, slow_s = 2 * n + 1, grid.parameters, grid.cooling_s + dt
    lower, main, upper = work[_LOWER], work[_MAIN], work[_UPPER]
    store, drag = work[_STORE], work[_DRAG]
    heat = _heat(grid, memory, x[1])
    # The right sides for each derivative. An end node's row is that of its end's flow.
    slopes[:] = 0.0
    packed = net = 0.0
    for i in range(n + 1):
        d = 2 * i + 1
        side = slopes[0 if i == 0 else last + 1 if i == n else d]
        node = memory[NODES + i * OF_A_NODE : NODES + (i + 1) * OF_A_NODE]
        unsettled = store[i] * node[UNCOOLED] / slow_s
        node[CHANGE] = change[d]
        node[UNCOOLED] = node[UNCOOLED] * grid.cooling_s / slow_s + node[CHANGE]
        packing = store[i] * node[CHANGE] / dt + x[at + SLOW_SHARE] * unsettled
        packed, net = packed + abs(packing), net + packing
        side[d], side[grid.draws + i] = store[i] / dt, -1.0
        side[at + CAPACITY], side[at + TAPER] = -packing, packing * (1 - 2 * grid.nodes[i])
        side[at + SLOW_SHARE], side[at + HEATING] = -unsettled, grid.warmed[i] * heat
        side[at + THERMAL_GAIN] = -grid.shares[i] * row[r.THERMAL_PACK]
        side[at + SETTLING] = side[at + DAILY] = -grid.shares[i]
        for j in range(len(grid.offtakes)):
            side[grid.inputs + 2 + j] = -1.0 * (grid.offtakes[j] == i)
        if i < n:
            side = slopes[d + 1]
            side[d + 1] = grid.length * (grid.nodes[i + 1] - grid.nodes[i]) / (area * dt)
            share = max(estimate[d + 1] / x[d + 1], 0.0) if x[d + 1] else 0.0
            drag[i] *= min(share / _AGREEING, 1.0) ** 2
            drag[i] *= min(abs(x[d + 1]) / (TELLING_FLOW * memory[FLOW_SCALE]), 1.0) ** 4
            side[grid.frictions + grid.spans[i]] = -drag[i]
    if abs(net) > _SUPPLIED * metered:
        slopes[:, at + CAPACITY : at + SLOW_SHARE + 1] *= _SUPPLIED * metered / abs(net)
    slopes[1, grid.inputs] = slopes[last, grid.inputs + 1] = 1.0
    width = slopes.shape[1]
    for d in range(2, last):
        for c in range(width):
            slopes[d, c] = (slopes[d, c] - lower[d] * slopes[d - 1, c]) * main[d]
    for d in range(last - 1, 1, -1):
        for c in range(width):
            slopes[d, c] -= upper[d] * slopes[d + 1, c]
    for c in range(width):
        slopes[0, c] = slopes[2, c] - slopes[0, c] + store[0] / dt * slopes[1, c]
        slopes[last + 1, c] += slopes[last - 1, c] - store[n] / dt * slopes[last, c]
    return packed + abs(x[at + HEATING] * heat)
