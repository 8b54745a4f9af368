"""The compiled model: Shaheen et al. (2024), eqs 1 to 9, by the method of lines with RK4.

Many members (sigma points) advance at once. A field is three rows, for p, m (mass flow) and T,
each laid out node by node with the members side by side, so that the long loops vectorise.
"""

import math
from typing import Any

import numpy as np

from linewalker.base.compiling import njit
from linewalker.base.samples import Floats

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
TURBULENT_FROM = 4000.0  # below this Reynolds number the friction factor is held
_COURANT = 1.1  # RK4 on this stencil is stable to about 1.4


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
def _balance(x: Floats, pipe: Any, dp: Floats, dm: Floats, dt: Floats, pace: Floats) -> None:
    """Turns differences along the line into time derivatives, and gives 1/(stable step)."""
    sizes, box, z_fit, cp_fit, c = pipe
    spacing, diameter, viscosity, gas_constant, heat_transfer, ground = sizes
    area = math.pi * diameter * diameter / 4
    turbulent_flow = TURBULENT_FROM * viscosity * area / diameter
    # Unsigned, or the test for a negative index keeps the loop from vectorising.
    for k in range(np.uint64(len(pace))):
        p, m, t = x[0, k], x[1, k], x[2, k]
        # Division is the slowest step, so each reciprocal is taken once.
        per_p, per_t = 1 / p, 1 / t
        p_s, m_s, t_s = dp[k] / spacing, dm[k] / spacing, dt[k] / spacing
        u, w = (p - box[0]) / box[1], (t - box[2]) / box[3]
        z, z_u, z_w = _quartic(z_fit, u, w)
        per_z, per_cp = 1 / z, 1 / _quartic(cp_fit, u, w)[0]
        alpha1, alpha2 = 1 + t * z_w * per_z / box[3], 1 - p * z_u * per_z / box[1]
        zr = z * gas_constant
        volume, density = zr * t * per_p, p * per_z * per_t / gas_constant
        v = m * volume / area
        a2 = zr * t / (alpha2 - zr * alpha1 * alpha1 * per_cp)
        r = math.sqrt(math.sqrt(math.sqrt(turbulent_flow / max(abs(m), turbulent_flow))))
        f = ((((c[0] * r + c[1]) * r + c[2]) * r + c[3]) * r + c[4]) * r + c[5]
        f = (((((f * r + c[6]) * r + c[7]) * r + c[8]) * r + c[9]) * r + c[10]) * r + c[11]
        damping = f * abs(v) / diameter
        drag, loss = damping * m / 2, math.pi * diameter * heat_transfer
        heating = (drag * v - loss * (t - ground)) / area
        v_s = m_s * volume / area - v * (alpha2 * p_s * per_p - alpha1 * t_s * per_t)
        dp[k] = -v * p_s - a2 * (v_s * density - alpha1 * heating * per_cp * per_t)
        dm[k] = -v * m_s - m * v_s - drag - area * p_s
        dt[k] = -v * t_s - a2 * per_cp * (alpha1 * v_s - alpha2 * heating * per_p)
        waves = (math.sqrt(a2) + abs(v)) / (_COURANT * spacing)
        pace[k] = waves + (damping + loss * volume * per_cp / area) / 3


@compiled
def slopes(x: Floats, rates: Floats, pipe: Any, out: Any) -> float:
    """Time derivatives, into the first three of four rows; returns the longest stable step.

    `rates` are those of the boundary values: inlet p, outlet m and inlet T. The rows are separate
    arrays because the compiler will not vectorise a loop that writes to several rows of one.
    """
    dp, dm, dt, pace = out
    members, size = rates.shape[1], x.shape[1]
    for row in range(3):
        _differentiate(x[row], members, out[row])
    _balance(x, pipe, dp, dm, dt, pace)
    for k in range(members):
        dp[k], dm[size - members + k], dt[k] = rates[0, k], rates[1, k], rates[2, k]
    return 1 / pace[::members].max()


@compiled
def _add(x: Floats, factor: float, slope: Any, out: Floats) -> None:
    for row in range(3):
        start, change, end = x[row], slope[row], out[row]
        for k in range(len(end)):
            end[k] = start[k] + factor * change[k]


@compiled
def advance(x: Floats, rates: Floats, pipe: Any, span_s: float) -> Floats:
    """RK4, in steps that meet the first member's CFL condition."""
    size = x.shape[1]
    slope = (np.empty(size), np.empty(size), np.empty(size), np.empty(size))
    x, trial, total, spare = x.copy(), np.empty_like(x), np.empty_like(x), np.empty_like(x)
    left_s, dt = span_s, 0.0
    while left_s > 0:
        for stage in range(4):
            stable_s = slopes(trial if stage else x, rates, pipe, slope)
            if stage == 0:
                dt = left_s / math.ceil(left_s / stable_s)
            _add(total if stage else x, dt / 3 if 0 < stage < 3 else dt / 6, slope, spare)
            total, spare = spare, total
            if stage < 3:
                _add(x, dt if stage == 2 else dt / 2, slope, trial)
        x, total = total, x
        left_s -= dt
    return x
