"""A manifold of lumped pipes, after Murata et al. (2023), with the sign of their eq 3 corrected.

Pipe 0 is the main; the others branch from its outlet. For n pipes the state is n flows q, then
n outlet pressures P, then n outlet temperatures T:

    q' = K1 (P_in - P) - K2 q |q|      P' = K3 (q - q_out - draw)      T' = K4 q (T_in - T)

`k` holds a row (K1, K2, K3, K4) a pipe, and `draw` what leaves each pipe: demand plus leak.
These are plain loops over sequences, so that MicroPython runs them and numba compiles them.
"""

import math

from linewalker_core.native import Any

_LAMINAR_BELOW = 2300.0


def darcy_friction(reynolds: float, relative_roughness: float) -> float:
    """Haaland's friction factor, or 64/Re in laminar flow."""
    if reynolds < _LAMINAR_BELOW:
        return 64.0 / max(reynolds, 1.0)
    root = -1.8 * math.log10((relative_roughness / 3.7) ** 1.11 + 6.9 / reynolds)
    return 1.0 / (root * root)


def coefficients(pipe: Any, fluid: Any, flow: float) -> tuple[float, float, float, float]:
    """K1 to K4, from (length, diameter, roughness) and (density, sound speed, viscosity)."""
    length, diameter, roughness = pipe[0], pipe[1], pipe[2]
    density, sound_speed, viscosity = fluid[0], fluid[1], fluid[2]
    area = math.pi * diameter * diameter / 4
    friction = darcy_friction(abs(flow) * diameter / (area * viscosity), roughness / diameter)
    return (
        area / length,
        friction / (2 * density * area * diameter),
        sound_speed * sound_speed / (area * length),
        1 / (density * area * length),
    )


def steady_state(k: Any, supply: Any, draw: Any) -> list[float]:
    """The state at rest, for a supply of (pressure, temperature)."""
    n = len(draw)
    flows = [float(sum(draw))] + [float(draw[i]) for i in range(1, n)]
    drops = [k[i][1] / k[i][0] * flows[i] * abs(flows[i]) for i in range(n)]
    main = supply[0] - drops[0]
    return flows + [main] + [main - drop for drop in drops[1:]] + [supply[1]] * n


def derivative(k: Any, supply: Any, draw: Any, x: Any, out: Any) -> None:
    n = len(draw)
    branches = 0.0
    for i in range(n - 1, -1, -1):
        q = x[i]
        p_in, t_in = (x[n], x[2 * n]) if i else (supply[0], supply[1])
        out[i] = k[i][0] * (p_in - x[n + i]) - k[i][1] * q * abs(q)
        out[n + i] = k[i][2] * (q - draw[i] - (0.0 if i else branches))
        # Reversed flow brings in fluid of the pipe's own temperature.
        out[2 * n + i] = k[i][3] * max(q, 0.0) * (t_in - x[2 * n + i])
        branches += q


def step(k: Any, supply: Any, draw: Any, x: Any, dt: float, work: Any) -> None:
    """Advance `x` in place by one RK4 step. `work` is three scratch rows as long as `x`."""
    slope, trial, total = work[0], work[1], work[2]
    for i in range(len(x)):
        trial[i] = x[i]
        total[i] = 0.0
    for reach, weight in ((0.5, 1.0), (0.5, 2.0), (1.0, 2.0), (0.0, 1.0)):
        derivative(k, supply, draw, trial, slope)
        for i in range(len(x)):
            total[i] += weight * slope[i]
            trial[i] = x[i] + reach * dt * slope[i]
    for i in range(len(x)):
        x[i] += dt / 6 * total[i]
