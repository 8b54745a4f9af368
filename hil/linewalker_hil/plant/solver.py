"""One step of a network of nodes, reaches of pipe, and lumps: valves, pumps, orifices and leaks.

A reach is solved by characteristics, dp ± B dq ± (friction + weight) = 0 with B = a/S, taking
friction as the new flow times the old one's size (Wylie and Streeter). A gas with an equation of
state is solved by finite volumes instead, with its energy. Either way each node is left with
`give` × p = `push` + what its lumps bring. It is one file because numba's cache sees no other.
"""

import math
from typing import Any

import numba
import numpy as np

from linewalker.base.samples import Floats

GRAVITY = 9.80665
# What a drive sets. Draws add up.
HELD_PA, DRAW, CONDUCTANCE, BOOST, ENTERING_K, BATCH = range(6)
# What a probe reads.
PRESSURE, START_FLOW, END_FLOW, LUMP_FLOW, TEMPERATURE, NODE_BATCH = range(6)
_FRICTION_EVERY = 8  # steps; the factor follows the flow only slowly
_LAMINAR_RE = 2000.0


def _record(floats: str, integers: str = "") -> Any:
    return np.dtype([(n, float) for n in floats.split()] + [(n, int) for n in integers.split()])


# `capacity` is in kg/Pa. A cushion of gas has it at `cushion_pa`, and more as it expands.
NODE = _record(
    "p t batch mixed capacity cushion_pa draw give push entering_k rho volume heat swell gained",
    "held",
)
# The density is rho0 + rho1 p. A liquid's flow counts at the first batch's density.
REACH = _record(
    "q_start q_end q impedance length diameter area rise rho0 rho1 factor roughness viscosity "
    "darcy plus minus ahead behind mean t batch heavier rougher quick_f slow_f quick_g slow_g",
    "start end",
)
# drop + boost = q|q|/conductance² + linear q. It passes at most any throat × √(p - vapour).
LUMP = _record("q conductance boost linear throat vapour_pa", "start end check coupled")
# `damping` is of waves alone, `settling` how fast a flow counts as steady, `quick` and `slow` what
# two relaxations take from a front (Trikha). `least_pa` is where a liquid boils.
MEDIUM = _record(
    "dt damping settling quick slow quick_rate slow_rate least_pa ground_k cooling_s expansion "
    "thinning heating_k_pa heating_from_pa heat_transfer wall_share rho_step t_least t_step",
    "carries steps",
)


@numba.njit(cache=True, error_model="numpy")
def darcy(factor: float, roughness: float, viscosity: float, diameter: float, flow: float) -> float:
    """`factor`, times Colebrook's or the laminar law if there is a viscosity."""
    if viscosity == 0.0:
        return factor
    reynolds, root = max(4 * abs(flow) / (math.pi * diameter * viscosity), 1.0), 8.0
    for _ in range(4):
        root = -2 * math.log10(
            roughness / diameter / 3.7 + 2.51 * root / max(reynolds, _LAMINAR_RE)
        )
    return factor * max(64 / reynolds, root**-2)


@numba.njit(cache=True, error_model="numpy")
def gas_state(m: Any, gas: Floats, rho: float, t: float) -> tuple[float, float, float, float]:
    """p, its slopes with density and temperature, and cv, from a table of p/ρT and the like."""
    x = min(max(rho / m.rho_step, 0.0), gas.shape[0] - 1.001)
    y = min(max((t - m.t_least) / m.t_step, 0.0), gas.shape[1] - 1.001)
    i, j = int(x), int(y)
    u, v = x - i, y - j

    def at(k: int) -> float:
        low = gas[i, j, k] + v * (gas[i, j + 1, k] - gas[i, j, k])
        return low + u * (gas[i + 1, j, k] + v * (gas[i + 1, j + 1, k] - gas[i + 1, j, k]) - low)

    return at(0) * rho * t, at(1) * t, at(2) * rho, at(3)


@numba.njit(cache=True, error_model="numpy")
def _carry(m: Any, nodes: Any, reaches: Any, lumps: Any, batches: Floats) -> None:
    """Temperature, upwind; and batches, which leave a reach only once they have filled it."""
    for node in nodes:
        if node.entering_k:
            node.t = node.entering_k + m.heating_k_pa * (node.p - m.heating_from_pa)
    for lump in lumps:
        if lump.q > 0 and not nodes[lump.end].held:
            nodes[lump.end].t, nodes[lump.end].batch = nodes[lump.start].t, nodes[lump.start].batch
    for i in range(len(reaches) - 1, -1, -1):
        r = reaches[i]
        before, after = (r.start, r.end) if r.q_start >= 0 else (r.end, r.start)
        mass = r.area * r.length * (r.rho0 + r.rho1 * nodes[r.start].p)
        renewed = abs(r.q_start) / mass
        rise = renewed * (nodes[before].t - r.t) - (r.t - m.ground_k) / m.cooling_s
        r.t += rise * m.dt
        r.batch += min(max(nodes[before].batch - r.batch, -renewed * m.dt), renewed * m.dt)
        nodes[after].t = r.t
        nodes[r.start].mixed = r.batch
        if i + 1 == len(reaches) or reaches[i + 1].start != r.end:
            nodes[r.end].mixed = r.batch
        nodes[after].batch = math.floor(r.batch) if r.q_start >= 0 else math.ceil(r.batch)
        nodes[r.start].draw -= m.expansion * mass * rise / 2
        nodes[r.end].draw -= m.expansion * mass * rise / 2
        b = min(int(r.batch), len(batches) - 2)
        r.heavier = batches[b, 0] + (r.batch - b) * (batches[b + 1, 0] - batches[b, 0])
        r.rougher = batches[b, 1] + (r.batch - b) * (batches[b + 1, 1] - batches[b, 1])
        r.rougher *= 1 - m.thinning * (r.t - m.ground_k)


@numba.njit(cache=True, error_model="numpy")
def _characteristics(m: Any, nodes: Any, reaches: Any) -> None:
    for r in reaches:
        a, b = nodes[r.start], nodes[r.end]
        rho = r.rho0 + r.rho1 * (a.p + b.p) / 2
        if rho <= 0:
            a.p = np.nan
        drag = r.darcy * r.heavier * r.rougher * r.length / (2 * r.diameter * r.area**2 * rho)
        swing = (r.q_start + r.q_end) / 2 - r.mean
        r.mean += m.settling * swing
        lost = rho * r.heavier * GRAVITY * r.rise + m.damping * r.impedance * swing
        f, g = a.p + r.impedance * r.q_start, b.p - r.impedance * r.q_end
        r.plus, r.minus = f - lost, g + lost
        if m.quick:
            r.plus -= m.quick * (f - r.quick_f) + m.slow * (f - r.slow_f)
            r.minus -= m.quick * (g - r.quick_g) + m.slow * (g - r.slow_g)
            r.quick_f += m.quick_rate * (f - r.quick_f)
            r.slow_f += m.slow_rate * (f - r.slow_f)
            r.quick_g += m.quick_rate * (g - r.quick_g)
            r.slow_g += m.slow_rate * (g - r.slow_g)
        r.ahead = 1 / (r.impedance + drag * abs(r.q_start))
        r.behind = 1 / (r.impedance + drag * abs(r.q_end))
        b.give, b.push = b.give + r.ahead, b.push + r.plus * r.ahead
        a.give, a.push = a.give + r.behind, a.push + r.minus * r.behind


@numba.njit(cache=True, error_model="numpy")
def _gas_flows(m: Any, gas: Floats, nodes: Any, reaches: Any) -> None:
    for node in nodes:
        node.gained, node.heat, node.swell = -node.draw, 0.0, -node.draw / node.rho
    for i, r in enumerate(reaches):
        a, b = nodes[r.start], nodes[r.end]
        rho = (a.rho + b.rho) / 2
        drag = r.darcy * abs(r.q) * r.length / (2 * r.diameter * r.area**2 * rho)
        drive = a.p - b.p - rho * GRAVITY * r.rise - drag * r.q
        drive += (r.q_start**2 / a.rho - r.q_end**2 / b.rho) / r.area**2
        r.q += drive / (r.length / (r.area * m.dt) + drag)
        # The temperature that crosses the reach's middle, upwind to the third order.
        up, down, k = (a, b, i - 1) if r.q >= 0 else (b, a, i + 1)
        t = (a.t + b.t) / 2
        if 0 <= k < len(reaches) and (reaches[k].end == r.start or reaches[k].start == r.end):
            further = nodes[reaches[k].start if r.q >= 0 else reaches[k].end]
            t -= (down.t - 2 * up.t + further.t) / 6
        cv = gas_state(m, gas, rho, t)[3]
        wall = m.heat_transfer * math.pi * r.diameter * r.length / 2
        for node, sign in ((a, -1), (b, 1)):
            node.gained += sign * r.q
            node.swell += sign * r.q / rho
            node.heat += sign * r.q * cv * (t - node.t) + drag * r.q**2 / rho / 2
            node.heat += wall * (m.ground_k - node.t)
    for node in nodes:
        p, by_rho, _, _ = gas_state(m, gas, node.rho, node.t)
        if node.volume:
            node.give = node.volume / (by_rho * m.dt)
            node.push = node.give * p + node.gained


@numba.njit(cache=True, error_model="numpy")
def _gas_masses(m: Any, gas: Floats, nodes: Any, reaches: Any, lumps: Any) -> None:
    for lump in lumps:
        for at, other, q in ((lump.end, lump.start, lump.q), (lump.start, lump.end, -lump.q)):
            node = nodes[at]
            node.gained += q
            node.swell += q / node.rho
            node.heat += max(q, 0.0) * gas[0, 0, 3] * (nodes[other].t - node.t)
    for node in nodes:
        if not node.volume:
            continue
        p, by_rho, by_t, cv = gas_state(m, gas, node.rho, node.t)
        supplied = (node.p - p) / by_rho * node.volume / m.dt - node.gained if node.held else 0.0
        node.gained += supplied
        heat = node.heat + node.t * by_t * (node.swell + supplied / node.rho)
        entering = max(supplied - node.draw, 0.0) if node.entering_k else 0.0
        heat += entering * cv * (node.entering_k - node.t)
        node.t += (1 - m.wall_share) * m.dt * heat / (node.rho * node.volume * cv)
        node.entering_k *= entering > 0
        node.rho += m.dt * node.gained / node.volume
        if not node.held:
            node.p = gas_state(m, gas, node.rho, node.t)[0]
    for r in reaches:
        a, b, half = nodes[r.start], nodes[r.end], r.area * r.length / 2
        r.q_start, r.q_end = r.q + a.gained * half / a.volume, r.q - b.gained * half / b.volume


@numba.njit(cache=True, error_model="numpy")
def _through(drive: float, linear: float, conductance: float) -> float:
    """The flow q for which drive = linear q + q|q| / conductance²."""
    root = math.sqrt((linear * conductance) ** 2 + 4 * abs(drive))
    return 2 * drive * conductance / (linear * conductance + root) if root else 0.0


@numba.njit(cache=True, error_model="numpy")
def _pass(nodes: Any, lump: Any, q: float) -> None:
    """Change a lump's flow by so much."""
    lump.q += q
    nodes[lump.start].p -= q * nodes[lump.start].give
    nodes[lump.end].p += q * nodes[lump.end].give


@numba.njit(cache=True, error_model="numpy")
def _lumps(nodes: Any, lumps: Any, coupled: Any, matrix: Floats) -> None:
    """Here a node's `give` is its Pa for each kg/s. Lumps that share a free node go by Newton."""
    for lump in lumps:
        a, b, before = nodes[lump.start], nodes[lump.end], lump.q
        if not lump.coupled:
            before = _through(
                a.p - b.p + lump.boost, a.give + b.give + lump.linear, lump.conductance
            )
            if lump.throat:
                before = min(before, _through(a.p - lump.vapour_pa, a.give, lump.throat))
        lump.q = 0.0
        _pass(nodes, lump, max(before, 0.0) if lump.check else before)
    n = len(coupled)
    for _ in range(50 if n else 0):
        for i in range(n):
            lump = lumps[coupled[i]]
            a, b, c, felt = nodes[lump.start], nodes[lump.end], lump.conductance, 1.0
            drive = a.p - b.p + lump.boost - lump.linear * lump.q
            if lump.throat and lump.throat**2 * (a.p - lump.vapour_pa) < c * c * drive:
                c, drive, felt = lump.throat, a.p - lump.vapour_pa, 0.0
            matrix[i] = 0.0
            if c < 1e-20 or lump.check and lump.q <= 0 and drive <= 0:
                matrix[i, i], matrix[i, n] = 1.0, -lump.q
                continue
            for j in range(n):
                other = lumps[coupled[j]]
                matrix[i, j] = a.give * ((other.start == lump.start) - (other.end == lump.start))
                matrix[i, j] += (
                    felt * b.give * ((other.end == lump.end) - (other.start == lump.end))
                )
            # The secant to the flow that this drop would give, which is sound at no flow too.
            matrix[i, i] += lump.linear + (abs(lump.q) / c + math.sqrt(abs(drive)) + 1e-6) / c
            matrix[i, n] = drive - lump.q * abs(lump.q) / (c * c)
        for i in range(n):
            for j in range(n):
                if j != i and matrix[j, i]:
                    share = matrix[j, i] / matrix[i, i]
                    for k in range(i, n + 1):
                        matrix[j, k] -= share * matrix[i, k]
        moved = 0.0
        for i in range(n):
            lump = lumps[coupled[i]]
            change = matrix[i, n] / matrix[i, i]
            change = max(change, -lump.q) if lump.check else change
            _pass(nodes, lump, change)
            moved = max(moved, abs(change) * max(nodes[lump.start].give, nodes[lump.end].give))
        if moved < 0.01:  # Pa
            break


@numba.njit(cache=True, error_model="numpy")
def march(
    medium: Any, gas: Floats, batches: Floats, nodes: Any, reaches: Any, lumps: Any,
    targets: Any, drives: Floats, probes: Any,
) -> Floats:  # fmt: skip
    """A step for each row of `drives`, and the probes' values after each.

    `targets` and `probes` have rows of (what, index). `batches` has each one's density and friction
    over the first's.
    """
    m, values = medium[0], np.empty((len(drives), len(probes)))
    coupled = np.array([i for i in range(len(lumps)) if lumps[i].coupled], np.int64)
    matrix = np.zeros((len(coupled), len(coupled) + 1))
    for k in range(len(drives)):
        for node in nodes:
            node.draw = 0.0
        for j in range(len(targets)):
            what, i, value = targets[j, 0], targets[j, 1], drives[k, j]
            if what == DRAW:
                nodes[i].draw += value
            elif what == CONDUCTANCE:
                lumps[i].conductance = value
            elif what == BOOST:
                lumps[i].boost = value
            elif what == ENTERING_K:
                nodes[i].entering_k = value
            elif what == BATCH:
                nodes[i].batch = value
            elif len(gas):
                nodes[i].p = value
        if m.steps % _FRICTION_EVERY == 0:
            for r in reaches:
                flow = (r.q_start + r.q_end) / 2
                if abs(flow - r.q) > 1e-5 * abs(flow) or len(gas):
                    r.darcy = darcy(r.factor, r.roughness, r.viscosity, r.diameter, flow)
                    r.q = r.q if len(gas) else flow
        m.steps += 1
        if m.carries:
            _carry(m, nodes, reaches, lumps, batches)
        for node in nodes:
            node.give = node.capacity / m.dt
            if node.cushion_pa:
                node.give *= (node.cushion_pa / node.p) ** 1.8  # polytropic, with n = 1.25
            node.push = node.give * node.p - node.draw
        if len(gas):
            _gas_flows(m, gas, nodes, reaches)
        else:
            _characteristics(m, nodes, reaches)
        for node in nodes:
            node.give = 0.0 if node.held else 1 / node.give
            node.p = node.p if node.held else node.push * node.give
        for j in range(len(targets)):
            if targets[j, 0] == HELD_PA:
                nodes[targets[j, 1]].p = drives[k, j]
        _lumps(nodes, lumps, coupled, matrix)
        if len(gas):
            _gas_masses(m, gas, nodes, reaches, lumps)
        else:
            for node in nodes:
                node.p = m.least_pa if node.p < m.least_pa else node.p
            for r in reaches:
                r.q_end = (r.plus - nodes[r.end].p) * r.ahead
                r.q_start = (nodes[r.start].p - r.minus) * r.behind
        for j in range(len(probes)):
            what, i = probes[j, 0], probes[j, 1]
            if what == PRESSURE:
                values[k, j] = nodes[i].p
            elif what == START_FLOW:
                values[k, j] = reaches[i].q_start
            elif what == END_FLOW:
                values[k, j] = reaches[i].q_end
            elif what == LUMP_FLOW:
                values[k, j] = lumps[i].q
            elif what == TEMPERATURE:
                values[k, j] = (
                    nodes[i].entering_k if len(gas) and nodes[i].entering_k else nodes[i].t
                )
            else:
                values[k, j] = nodes[i].mixed
    return values
