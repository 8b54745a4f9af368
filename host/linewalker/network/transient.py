"""One implicit step of pipes that are driven by flows, compiled, for many states side by side.

Pressures p are the nodes', and mass flows q the pipes'. A node holds half of each pipe at it.

    (L/S) q' = p_from - p_to - K q|q| (|q|/q_usual)^-n / rho - rho g rise + head
    (V rho)' = what enters - what leaves + supply - leak sqrt(gauge pressure / usual one)
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.network.hydraulics import GRAVITY

# A pipe's drivers. The first two are logarithms of factors on its resistance and its volume.
FRICTION, CAPACITY, EXPONENT, HEAD = range(4)
LEAST_GAUGE_PA = 1e4
_CREEPING = 0.02  # of the usual flow, below which friction is linear
_NEWTON_STEPS, _TOLERANCE, _NUDGE = 30, 1e-5, 1e-7


class Pipes(NamedTuple):
    """A column of `drivers` has each driver of every pipe, then the supplies, then the leaks."""

    starts: np.ndarray
    ends: np.ndarray
    inertias: Floats
    resistances: Floats  # K
    usual_flows: Floats
    volumes: Floats
    rises: Floats
    densities: Floats  # by pipe, the coefficients of 1, p and p²
    usual_gauges: Floats  # by node
    scales: Floats  # of p and q


@njit(cache=True, error_model="numpy")
def imbalance(pipes: Pipes, x: Floats, before: Floats, drivers: Floats, dt_s: float) -> Floats:
    """Of mass at each node in kg/s, and of momentum in each pipe in Pa."""
    n, m, out = len(pipes.usual_gauges), len(pipes.starts), np.empty(x.shape)
    for j in range(n):
        for c in range(x.shape[1]):
            gauge = max(x[j, c] - ATMOSPHERE_PA, LEAST_GAUGE_PA)
            leak = drivers[4 * m + n + j, c] * math.sqrt(gauge / pipes.usual_gauges[j])
            out[j, c] = leak - drivers[4 * m + j, c]
    for i in range(m):
        a, b, usual = pipes.starts[i], pipes.ends[i], pipes.usual_flows[i]
        r0, r1, r2 = pipes.densities[i, 0], pipes.densities[i, 1], pipes.densities[i, 2]
        for c in range(x.shape[1]):
            q, p = x[n + i, c], (x[a, c] + x[b, c]) / 2
            rho = max(r0 + p * (r1 + p * r2), r1 * LEAST_GAUGE_PA)
            speed = math.log((q / usual) ** 2 + _CREEPING**2) / 2
            friction = drivers[FRICTION * m + i, c] + (1 - drivers[EXPONENT * m + i, c]) * speed
            drop = pipes.resistances[i] * math.exp(friction) * q * usual / rho
            drive = x[a, c] - x[b, c] - rho * GRAVITY * pipes.rises[i] + drivers[HEAD * m + i, c]
            out[n + i, c] = pipes.inertias[i] * (q - before[n + i, c]) / dt_s + drop - drive
            half = pipes.volumes[i] * math.exp(drivers[CAPACITY * m + i, c]) / (2 * dt_s)
            out[a, c] += half * (x[a, c] - before[a, c]) * (r1 + r2 * (x[a, c] + before[a, c])) + q
            out[b, c] += half * (x[b, c] - before[b, c]) * (r1 + r2 * (x[b, c] + before[b, c])) - q
    return out


def step(pipes: Pipes, before: Floats, drivers: Floats, dt_s: float) -> Floats:
    """Newton's method solves the first column, and its Jacobian serves for the others.

    Raises ArithmeticError if the pipes cannot carry the flows.
    """
    count, nudges = len(before), _NUDGE * pipes.scales
    x, nudged = before[:, :1], np.hstack([np.zeros((count, 1)), np.diag(nudges)])
    same = np.repeat(x, count + 1, axis=1), np.repeat(drivers[:, :1], count + 1, axis=1)
    for _ in range(_NEWTON_STEPS):
        left = imbalance(pipes, x + nudged, *same, dt_s)
        undo = np.linalg.inv((left[:, 1:] - left[:, :1]) / nudges)
        change = undo @ left[:, :1]
        largest = np.abs(change[:, 0] / pipes.scales).max()
        x = x - change / max(largest, 1.0)
        if largest**2 < _TOLERANCE:
            break
    else:
        raise ArithmeticError("the pipes cannot carry these flows")
    x = x + (before - before[:, :1])
    for _ in range(2):
        x -= undo @ imbalance(pipes, x, before, drivers, dt_s)
    return x
