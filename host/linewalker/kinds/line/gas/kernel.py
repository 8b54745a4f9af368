"""The compiled model: Shaheen et al. (2024), eqs 1 to 9, with gravity, leaks and a wall.

Many members (sigma points) advance at once. A field is three rows, for p, m (mass flow) and T,
each laid out node by node with the members side by side, so that the long loops vectorise.
"""

import math
from typing import Any

import numpy as np

from linewalker.base.compiling import njit
from linewalker.base.samples import Floats
from linewalker.kinds.line.gas.properties import TURBULENT_FROM

compiled = njit(cache=True, fastmath={"contract", "arcp", "nsz"}, error_model="numpy")

# Summation-by-parts rows for d/ds at the inlet. The paper's one-sided rows blow up at low flow.
EDGE_ROWS = np.array(
    [
        [-24 / 17, 59 / 34, -4 / 17, -3 / 34, 0, 0],
        [-1 / 2, 0, 1 / 2, 0, 0, 0],
        [4 / 43, -59 / 86, 0, 59 / 86, -4 / 43, 0],
        [3 / 98, 0, -59 / 98, 0, 32 / 49, -4 / 49],
    ]
)
EDGE_WIDTHS = np.array([17, 59, 43, 49]) / 48  # the cells that those rows conserve mass in
# Rows of `local`, which holds what may differ from node to node and from member to member.
FRICTION, VISCOUS, HEAT, GROUND, COMPRESSIBILITY, WALL, GRAVITY, SINK = range(8)
_TRICKLE_KG_M2_S = 10.0  # a flow that sloshes about zero must not switch the boundary to and fro
_COURANT = 1.1  # RK4 on this stencil is stable to about 1.4
_MOST_SHRINKING = 20  # times; a stable step that shrinks by more shows a state that has blown up


@compiled
def _differentiate(x: Floats, members: int, out: Floats) -> None:
    """Per node spacing."""
    size = len(x)
    inner = out[4 * members : size - 4 * members]
    far_left, left = x[2 * members :], x[3 * members :]
    right, far_right = x[5 * members :], x[6 * members :]
    for k in range(len(inner)):
        inner[k] = 2 / 3 * (right[k] - left[k]) - 1 / 12 * (far_right[k] - far_left[k])
    for side in range(2):
        first, stride = side * (size - members), (1 - 2 * side) * members
        x0, x1, x2 = x[first:], x[first + stride :], x[first + 2 * stride :]
        x3, x4, x5 = x[first + 3 * stride :], x[first + 4 * stride :], x[first + 5 * stride :]
        for i in range(4):
            row, edge = EDGE_ROWS[i], out[first + i * stride :]
            for k in range(members):
                edge[k] = (1 - 2 * side) * (
                    row[1] * (x1[k] - x0[k]) + row[2] * (x2[k] - x0[k]) + row[3] * (x3[k] - x0[k])
                    + row[4] * (x4[k] - x0[k]) + row[5] * (x5[k] - x0[k])
                )  # fmt: skip


@njit(inline="always")
def _quartic(c: Any, u: float, w: float) -> tuple[float, float, float]:
    """Its value, and its slopes in u and w."""
    a0 = c[0] + w * (c[1] + w * (c[2] + w * (c[3] + w * c[4])))
    a1 = c[5] + w * (c[6] + w * (c[7] + w * c[8]))
    a2 = c[9] + w * (c[10] + w * c[11])
    a3 = c[12] + w * c[13]
    b0 = c[1] + w * (2 * c[2] + w * (3 * c[3] + w * 4 * c[4]))
    b1 = c[6] + w * (2 * c[7] + w * 3 * c[8])
    return (
        a0 + u * (a1 + u * (a2 + u * (a3 + u * c[14]))),
        a1 + u * (2 * a2 + u * (3 * a3 + u * 4 * c[14])),
        b0 + u * (b1 + u * (c[10] + 2 * w * c[11] + u * c[13])),
    )


@compiled
def _balance(
    x: Floats, local: Floats, pipe: Any, dp: Floats, dm: Floats, dt: Floats, pace: Floats
) -> None:
    """Turns differences along the line into time derivatives, and gives 1/(stable step)."""
    (spacing, diameter, viscosity, gas_constant), box, z_fit, cp_fit, c, rough = pipe
    area = math.pi * diameter * diameter / 4
    turbulent_flow = TURBULENT_FROM * viscosity * area / diameter
    # Unsigned, or the test for a negative index keeps the loop from vectorising.
    for k in range(np.uint64(len(pace))):
        p, m, t = x[0, k], x[1, k], x[2, k]
        p_s, m_s, t_s = dp[k] / spacing, dm[k] / spacing, dt[k] / spacing
        u, w = (p - box[0]) / box[1], (t - box[2]) / box[3]
        z, z_u, z_w = _quartic(z_fit, u, w)
        cp = _quartic(cp_fit, u, w)[0]
        alpha1, alpha2 = 1 + t * z_w / (z * box[3]), 1 - p * z_u / (z * box[1])
        zr = z * gas_constant * local[COMPRESSIBILITY, k]
        volume = zr * t / p
        v = m * volume / area
        a2 = zr * t / (alpha2 - zr * alpha1 * alpha1 / cp)
        r = math.sqrt(math.sqrt(math.sqrt(turbulent_flow / max(abs(m), turbulent_flow))))
        f = ((((c[0] * r + c[1]) * r + c[2]) * r + c[3]) * r + c[4]) * r + c[5]
        f = (((((f * r + c[6]) * r + c[7]) * r + c[8]) * r + c[9]) * r + c[10]) * r + c[11]
        damping = (f * local[FRICTION, k] + (f - rough) * local[VISCOUS, k]) * abs(v) / diameter
        drag, loss = damping * m / 2, math.pi * diameter * local[HEAT, k]
        heating = (drag * v - loss * (t - local[GROUND, k])) / area
        v_s = m_s * volume / area - v * (alpha2 * p_s / p - alpha1 * t_s / t)
        sink, weight = local[SINK, k], local[GRAVITY, k] / volume
        spreading = v_s + sink * volume / area
        warming = -v * t_s - a2 / cp * (alpha1 * spreading - alpha2 * heating / p)
        # The wall takes this share of any warming, at no change of the gas's density.
        stored = local[WALL, k] * warming
        dp[k] = -v * p_s - a2 * (spreading / volume - alpha1 * heating / (cp * t))
        dp[k] -= stored * alpha1 * p / (alpha2 * t)
        dm[k] = -v * (m_s + sink) - m * v_s - drag - area * (p_s + weight)
        dt[k] = warming - stored
        waves = (math.sqrt(a2) + abs(v)) / (_COURANT * spacing)
        pace[k] = waves + (damping + loss * volume / (area * cp)) / 3


@compiled
def slopes(x: Floats, rates: Floats, local: Floats, pipe: Any, out: Any) -> float:
    """Time derivatives, into the first three of four rows; returns the longest stable step.

    `rates` are those of the boundary values: inlet p, outlet m and inlet T. The rows are separate
    arrays because the compiler will not vectorise a loop that writes to several rows of one.
    """
    dp, dm, dt, pace = out
    members, size = rates.shape[1], x.shape[1]
    for row in range(3):
        _differentiate(x[row], members, out[row])
    # Gas that flows back in at the outlet has the outlet's own temperature.
    for k in range(size - members, size):
        if x[1, k] < 0:
            dt[k] = 0.0
    _balance(x, local, pipe, dp, dm, dt, pace)
    # Gas that flows out at the inlet brings its own. The first member decides for all.
    backwards = x[1, 0] < -_TRICKLE_KG_M2_S * math.pi / 4 * pipe[0][1] ** 2
    for k in range(members):
        dp[k], dm[size - members + k] = rates[0, k], rates[1, k]
        dt[k] = rates[2, k] + (dt[k] if backwards else 0.0)
    fastest = 0.0
    for k in range(0, size, members):
        if not pace[k] <= fastest:
            fastest = pace[k]
    return 1 / fastest


@compiled
def _add(x: Floats, factor: float, slope: Any, out: Floats) -> None:
    for row in range(3):
        start, change, end = x[row], slope[row], out[row]
        for k in range(len(end)):
            end[k] = start[k] + factor * change[k]


@compiled
def advance(x: Floats, rates: Floats, local: Floats, pipe: Any, span_s: float) -> Floats:
    """RK4, in steps that meet the first member's CFL condition. NaN if it diverges."""
    size = x.shape[1]
    slope = (np.empty(size), np.empty(size), np.empty(size), np.empty(size))
    x, trial, total, spare = x.copy(), np.empty_like(x), np.empty_like(x), np.empty_like(x)
    left_s, dt, least_s = span_s, 0.0, 0.0
    while left_s > 0:
        for stage in range(4):
            stable_s = slopes(trial if stage else x, rates, local, pipe, slope)
            if stage == 0:
                least_s = least_s or stable_s / _MOST_SHRINKING
                if not stable_s > least_s:
                    x.fill(np.nan)
                    return x
                dt = left_s / math.ceil(left_s / stable_s)
            _add(total if stage else x, dt / 3 if 0 < stage < 3 else dt / 6, slope, spare)
            total, spare = spare, total
            if stage < 3:
                _add(x, dt if stage == 2 else dt / 2, slope, trial)
        x, total = total, x
        left_s -= dt
    return x
