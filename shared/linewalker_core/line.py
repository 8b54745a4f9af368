"""Flow along a line whose end pressures are known, after Tatara and Kowalczuk (2024).

The state `x` has N + 1 nodes, N even: mass flow q at the even ones, pressure p at the odd ones.

    (S/v^2) p_t + q_z = -leak        q_t / S + p_z = -f q|q| / (2 D S^2 rho) - rho g sin(alpha)

`pipe` is (dz, S, D, f, v, rho0, rho1), with the density rho = rho0 + rho1 p. The paper's gas has
rho0 = 0 and rho1 = 1/v^2; a real liquid has rho1 = 0. `slope` holds sin(alpha) at each flow node.
A step is a tridiagonal system, whose `rows` are its lower, main and upper diagonals and right side.
These are plain loops over sequences, so that MicroPython runs them and numba compiles them.
"""

import math

from linewalker_core.native import Any

GRAVITY = 9.81


def backward_weights(dt: float, dt_before: float) -> tuple[float, float, float]:
    """(w0, w1, w2) of x_t = w0 x - w1 x' + w2 x'': second order, or first after a long step."""
    ratio = dt / dt_before
    if ratio > 2.0:
        return 1.0 / dt, 1.0 / dt, 0.0
    w2 = ratio * ratio / ((1.0 + ratio) * dt)
    w1 = (1.0 + ratio) / dt
    return w1 - w2, w1, w2


def assemble_paper(
    pipe: Any, slope: Any, ends: Any, before: Any, weights: Any, x1: Any, x2: Any, rows: Any
) -> None:
    """The paper's eq 5. `ends` and `before` are the end pressures, now and a step ago.

    Friction is explicit, so this is unstable at low flow and for long steps.
    """
    dz, area, diameter, friction, speed, rho0, rho1 = pipe
    lower, main, upper, right = rows[0], rows[1], rows[2], rows[3]
    n, b = len(x1) - 1, 0.25 / dz
    for d in range(n + 1):
        left = x1[d - 1] if d else before[0]
        ahead = x1[d + 1] if d < n else before[1]
        beta = b if 0 < d < n else 2.0 * b
        store = area / (speed * speed) if d % 2 else 1.0 / area
        lower[d], main[d], upper[d] = -beta, store * weights[0], beta
        right[d] = store * (weights[1] * x1[d] - weights[2] * x2[d]) - beta * (ahead - left)
        if not d % 2:
            rho = rho0 + rho1 * 0.5 * (left + ahead)
            drag = friction * x1[d] * abs(x1[d]) / (2.0 * diameter * area * area * rho)
            right[d] -= drag + rho * GRAVITY * slope[d // 2]
    right[0] += 2.0 * b * ends[0]
    right[n] -= 2.0 * b * ends[1]


def assemble(
    pipe: Any, slope: Any, ends: Any, about: Any, weights: Any, x1: Any, x2: Any, rows: Any,
    per_flow: float = 0.0,
) -> None:  # fmt: skip
    """The same, with gradients at the new step alone and friction linearised about a state.

    That is stable at any flow and step. The friction factor is that at the inlet, and changes by
    `per_flow` for each kg/s more.
    """
    dz, area, diameter, friction, speed, rho0, rho1 = pipe
    lower, main, upper, right = rows[0], rows[1], rows[2], rows[3]
    n, b = len(x1) - 1, 0.5 / dz
    store, inertia = area / (speed * speed), 1.0 / area
    resistance = 1.0 / (2.0 * diameter * area * area)
    for d in range(1, n, 2):
        lower[d], main[d], upper[d] = -b, store * weights[0], b
        right[d] = store * (weights[1] * x1[d] - weights[2] * x2[d])
    for d in range(0, n + 1, 2):
        left = about[d - 1] if d else ends[0]
        ahead = about[d + 1] if d < n else ends[1]
        beta = b if 0 < d < n else 2.0 * b
        rho = rho0 + rho1 * 0.5 * (left + ahead)
        darcy = max(friction + per_flow * (about[d] - about[0]), 0.5 * friction)
        drag = darcy * resistance * abs(about[d]) / rho
        lower[d], main[d], upper[d] = -beta, inertia * weights[0] + 2.0 * drag, beta
        right[d] = inertia * (weights[1] * x1[d] - weights[2] * x2[d]) + drag * about[d]
        right[d] -= rho * GRAVITY * slope[d // 2]
    right[0] += 2.0 * b * ends[0]
    right[n] -= 2.0 * b * ends[1]


def solve_thomas(rows: Any, x: Any) -> None:
    """Thomas's algorithm, which makes the paper's ATM. It spoils `rows`."""
    lower, main, upper, right = rows[0], rows[1], rows[2], rows[3]
    n = len(x) - 1
    above = known = 0.0
    for d in range(n + 1):
        inverse = 1.0 / (main[d] - lower[d] * above)
        above, known = upper[d] * inverse, (right[d] - lower[d] * known) * inverse
        upper[d], right[d] = above, known
    x[n] = known
    for d in range(n - 1, -1, -1):
        known = right[d] - upper[d] * known
        x[d] = known


def solve_dense(rows: Any, matrix: Any, x: Any) -> None:
    """Gaussian elimination on the full `matrix`, which makes the paper's base model."""
    n = len(x)
    for i in range(n):
        for j in range(n):
            matrix[i][j] = rows[1 + j - i][i] if abs(j - i) < 2 else 0.0
        x[i] = rows[3][i]
    for i in range(n):
        for below in range(i + 1, n):
            factor = matrix[below][i] / matrix[i][i]
            for j in range(i, n):
                matrix[below][j] -= factor * matrix[i][j]
            x[below] -= factor * x[i]
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            x[i] -= matrix[i][j] * x[j]
        x[i] /= matrix[i][i]


def solve_diagonal(rows: Any, x1: Any, x: Any) -> None:
    """Our reading of the paper's AMDA, which it does not define. It spoils `rows`.

    It solves for the change from `x1`, without the off-diagonals of the Schur complements.
    """
    lower, main, upper, right = rows[0], rows[1], rows[2], rows[3]
    n = len(x) - 1
    for d in range(n + 1):
        left = lower[d] * x1[d - 1] if d else 0.0
        ahead = upper[d] * x1[d + 1] if d < n else 0.0
        right[d] -= left + main[d] * x1[d] + ahead
    for d in range(n + 1):
        change, pivot = right[d], main[d]
        if d:
            change -= lower[d] * right[d - 1] / main[d - 1]
            pivot -= lower[d] * upper[d - 1] / main[d - 1]
        if d < n:
            change -= upper[d] * right[d + 1] / main[d + 1]
            pivot -= upper[d] * lower[d + 1] / main[d + 1]
        x[d] = x1[d] + change / pivot


def steady(pipe: Any, slope: Any, ends: Any, x: Any) -> None:
    """The paper's AMSS (eqs 31 to 34), taken reach by reach so that the slope may vary."""
    dz, area, diameter, friction, _, rho0, rho1 = pipe
    n = len(x) - 1
    resistance = friction / (2.0 * diameter * area * area)
    load = 0.0
    # A gas's p^2, or a liquid's p, is `level - load * loss`, where the load is q|q|.
    for _ in range(2):
        level, loss = ends[0] * ends[0] if rho1 else ends[0], 0.0
        for d in range(0, n + 1, 2):
            reach = 2.0 * dz if 0 < d < n else dz
            climb = GRAVITY * slope[d // 2] * reach
            if rho1:
                s = 2.0 * rho1 * climb
                fade = math.exp(-s)
                share = (1.0 - fade) / s if abs(s) > 1e-4 else 1.0 - s / 2.0
                level, loss = level * fade, loss * fade + 2.0 * resistance / rho1 * reach * share
            else:
                level, loss = level - rho0 * climb, loss + resistance / rho0 * reach
            x[d] = math.copysign(math.sqrt(abs(load)), load)
            if d < n:
                here = level - load * loss
                x[d + 1] = math.sqrt(max(here, 0.0)) if rho1 else here
        load = (level - (ends[1] * ends[1] if rho1 else ends[1])) / loss
