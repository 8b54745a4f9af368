"""How the filter's errors grow from tick to tick: with time, and as the line moves."""

import math

import numba
import numpy as np

from linewalker.base.durations import DAY_S
from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.kinds.line.leak import hydraulics as h
from linewalker.kinds.line.leak import rows as r
from linewalker.kinds.line.leak.layout import METER
from linewalker.kinds.line.leak.state import (
    CURVE_PACES,
    CURVE_TERMS,
    ERRORS,
    LEAST_GAUGE_PA,
    OFFSET,
    ROUNDED,
    Sensors,
    Uncertainty,
    mix,
    widen,
)

_DAILY_RAD_S = 2 * math.pi / DAY_S
_CURVE_STEP = 0.001  # of the flow; a lesser change waits until there is more of it
_FLOW_BACKLASH = 0.05  # of the flow, by which corrections move it before that counts as a change
_NEW_DRAG = 0.05  # of the first flow's
_LOG_LIMIT = 4.0  # on the logarithms of friction and capacity
_MOST_TAPER, _SLOW_SHARES = 0.8, (-0.5, 3.0)  # past which the line's capacity would make no sense
_LOSS_SHARE = 0.5  # of a relative change of flow or pressure, by which a loss may change with it


@numba.njit(error_model="numpy")
def _remember(memory: Floats, index: int, change: float, kept: float) -> float:
    """Add to a recent change, and return by how much its square grows."""
    memory[index] = kept * memory[index] + change
    return abs(change) * max(2 * abs(memory[index]) - abs(change), abs(change))


@numba.njit(error_model="numpy")
def wander(
    grid: h.Grid, sensors: Sensors, noise: Uncertainty, row: Floats, dt: float, x: Floats,
    p: Floats, e: Floats, memory: Floats,
) -> None:  # fmt: skip
    """Let everything but the hydraulic state drift for `dt`."""
    n, count, scale = len(grid.rises), len(sensors.roles), memory[h.FLOW_SCALE]
    spans, daily = grid.parameters - grid.frictions, grid.parameters + h.DAILY
    for s in range(spans):
        slope = daily + 2 + s
        mix(x, p, e, grid.frictions + s, 1.0, slope, min(dt, noise.memory_s[slope]))
    # Three shears make a rotation, of up to a quarter turn.
    angle = min(_DAILY_RAD_S * dt, math.pi / 2)
    mix(x, p, e, daily, 1.0, daily + 1, math.tan(angle / 2))
    mix(x, p, e, daily + 1, 1.0, daily, -math.sin(angle))
    mix(x, p, e, daily, 1.0, daily + 1, math.tan(angle / 2))
    for i in range(grid.frictions, len(x)):
        grown = noise.walk[i] * (scale**2 if noise.of_flow[i] else 1.0)
        if not (grown or p[i, i] or x[i]):
            continue  # a term that this line lacks
        if noise.memory_s[i] < np.inf:
            kept = math.exp(-dt / noise.memory_s[i])
            mix(x, p, e, i, kept, i, 0.0)
            grown *= noise.memory_s[i] / 2 * (1 - kept**2)
        else:
            grown *= dt * (memory[h.ACTIVITY] if noise.by_activity[i] else 1.0)
        p[i, i] += min(grown, max(noise.most[i] - p[i, i], 0.0))

    kept, first = math.exp(-dt / noise.recent_s), h.NODES + (n + 1) * h.OF_A_NODE
    for j in range(count):
        field, at = r.HEAD + n + j * r.FIELDS, sensors.errors + j * ERRORS
        level, held = row[field + r.LEVEL], row[field + r.HELD]
        moved = _remember(memory, first + count + j, level - memory[first + j], kept)
        memory[first + j] = level
        moved = 0.0 if sensors.roles[j] == METER else moved  # it goes by the whole line's flow
        p[at + OFFSET, at + OFFSET] += noise.unrepeated[j] ** 2 * moved + row[field + r.JUMP]
        if p[at + ROUNDED, at + ROUNDED] or row[field + r.ROUNDING]:
            mix(x, p, e, at + ROUNDED, held, at, 0.0)
            p[at + ROUNDED, at + ROUNDED] += (
                noise.rounding * (1 - held**2) * row[field + r.ROUNDING]
            )
    for j in range(len(sensors.inputs)):
        i, sensor = grid.inputs + j, sensors.inputs[j]
        p[i, :], p[:, i], e[i, :] = 0.0, 0.0, 0.0
        p[i, i] = noise.inputs[j]
        x[i] = x[1 + 2 * n * j] if j < 2 else x[i]
        reading = row[r.HEAD + n + sensor * r.FIELDS + r.VALUE]
        if not math.isnan(reading):
            x[i] = reading - x[sensors.errors + sensor * ERRORS + OFFSET]


@numba.njit(error_model="numpy")
def _follow_curves(
    grid: h.Grid, sensors: Sensors, fields: Floats, x: Floats, p: Floats, e: Floats, memory: Floats
) -> None:
    """Friction and the meters' errors are smooth functions of the flow, with unknown terms.

    So they are uncertain at a new flow, and are known again when the line returns to an old one.
    They go by the meters: the model's flow depends on them in turn, and would run away with them.
    """
    meters, before = np.flatnonzero(sensors.roles == METER), memory[h.CURVED_FLOW]
    flow = 0.0 if len(meters) else memory[h.FLOW_LEVEL]
    for j in meters:
        flow += fields[j * r.FIELDS + r.LEVEL] / len(meters)
    if abs(flow - before) < _CURVE_STEP * memory[h.FLOW_SCALE]:
        return
    memory[h.CURVED_FLOW] = flow
    mix(x, p, e, grid.parameters + h.SETTLING, 1.0, sensors.curves, flow - before)
    for term in range(CURVE_TERMS):
        pace, phase, at = CURVE_PACES[term // 2], term % 2 * math.pi / 2, sensors.curves + 1 + term
        new = math.sin(pace * math.asinh(flow / sensors.knee_kg_s) + phase)
        old = math.sin(pace * math.asinh(before / sensors.knee_kg_s) + phase)
        for i in range(grid.frictions, grid.parameters):
            mix(x, p, e, i, 1.0, at, new - old)
        # The offset has the share that is common to all flows, so only the rest is the curve's.
        first = math.sin(pace * math.asinh(sensors.first_kg_s / sensors.knee_kg_s) + phase)
        error = flow * (new - first) - before * (old - first)
        for m in range(1, len(meters)):
            offset = sensors.errors + meters[m] * ERRORS + OFFSET
            mix(x, p, e, offset, 1.0, at + m * CURVE_TERMS, error)


@numba.njit(error_model="numpy")
def _reopen_head(
    sensors: Sensors, noise: Uncertainty, fields: Floats, p: Floats, memory: Floats
) -> None:
    """Only another flow tells a head from friction. At one flow the filter's own jitter seems to,
    so that uncertainty is put back as the line goes further from its first flow than before.
    """
    further = np.inf
    for j in np.flatnonzero(sensors.roles == METER):
        # By the meter that has moved least, as a leak moves them apart.
        share = fields[j * r.FIELDS + r.LEVEL] / (sensors.references[j] or np.inf)
        further = min(further, abs(1 - share**2), 1.0)
    if memory[h.FURTHEST] + _NEW_DRAG < further < np.inf:
        widen(p, noise.head, 0, further - memory[h.FURTHEST])
        memory[h.FURTHEST] = further


@numba.njit(error_model="numpy")
def follow(
    grid: h.Grid, sensors: Sensors, noise: Uncertainty, fields: Floats, dt: float, x: Floats,
    p: Floats, e: Floats, memory: Floats, reference: Floats, change: Floats,
) -> None:  # fmt: skip
    """What the line's own movement makes uncertain."""
    n, scale = len(grid.rises), memory[h.FLOW_SCALE]
    changes = memory[h.NODES + h.CHANGE :: h.OF_A_NODE]
    kept, flow, before = math.exp(-dt / noise.recent_s), 0.0, memory[h.FLOW_LEVEL]
    for i in range(n):
        flow += reference[2 * i + 2] * (grid.nodes[i + 1] - grid.nodes[i])
        memory[h.FLOW_LEVEL] += change[2 * i + 2] * (grid.nodes[i + 1] - grid.nodes[i])
    band = _FLOW_BACKLASH * scale
    memory[h.FLOW_LEVEL] = min(max(memory[h.FLOW_LEVEL], flow - band), flow + band)
    _follow_curves(grid, sensors, fields, x, p, e, memory)
    _reopen_head(sensors, noise, fields, p, memory)
    by_flow = _remember(memory, h.RECENT_FLOW, memory[h.FLOW_LEVEL] - before, kept)
    by_pressure = _remember(memory, h.RECENT_MEAN, changes[n // 2], kept)
    by_pressure /= max(abs(x[n // 2 * 2 + 1]), abs(changes[n // 2]), ATMOSPHERE_PA) ** 2
    p[grid.parameters + h.SETTLING, grid.parameters + h.SETTLING] += noise.settling**2 * by_flow
    for j in range(len(sensors.roles)):
        at = sensors.errors + j * ERRORS + OFFSET
        p[at, at] += noise.unrepeated[j] ** 2 * by_flow * (sensors.roles[j] == METER)
    by_flow /= max(abs(flow), abs(before), scale / 2) ** 2
    for i in range(grid.frictions, grid.parameters):
        p[i, i] += noise.friction**2 * by_flow + noise.gas_friction**2 * by_pressure
        x[i] = min(max(x[i], -_LOG_LIMIT), _LOG_LIMIT)
    # A hole's flow follows the root of the pressure, and a meter's error may follow the flow.
    losing = x[grid.draws : grid.frictions].sum()
    for i in range(1, n):
        gauge = reference[2 * i + 1] - ATMOSPHERE_PA
        drive = math.sqrt(max(gauge, LEAST_GAUGE_PA) / max(gauge - changes[i], LEAST_GAUGE_PA))
        if losing > 0:
            mix(x, p, e, grid.draws + i, drive, grid.draws + i, 0.0)
        elif not losing:
            for c in range(e.shape[1]):
                e[grid.draws + i, c] *= drive
    widen(p, x[grid.draws : grid.frictions], grid.draws, _LOSS_SHARE**2 * (by_flow + by_pressure))
    at = grid.parameters
    x[at + h.CAPACITY] = min(max(x[at + h.CAPACITY], -_LOG_LIMIT), _LOG_LIMIT)
    x[at + h.TAPER] = min(max(x[at + h.TAPER], -_MOST_TAPER), _MOST_TAPER)
    x[at + h.SLOW_SHARE] = min(max(x[at + h.SLOW_SHARE], _SLOW_SHARES[0]), _SLOW_SHARES[1])
