"""A line's first estimate: the nearly steady flow that fits its first readings."""

import math

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.model.grid import Grid
from linewalker.kinds.line.model.space import UNSTATED_HEAD, Space
from linewalker.signals.noise import OUTLIER_SDS

_UNSTEADY = 0.1  # of the flow, by which the first readings may be from steady
_FIRST_READINGS = 0.003  # of their sizes
_WALL_SHARE = 0.55  # of a change of a gas's temperature, that a steel pipe takes up
_MOST_FITS, _MOST_STEPS = 7, 20


def is_upset(grid: Grid, means: np.ma.MaskedArray) -> bool:
    """Whether the earlier of these ticks are too far from steady to start from.

    Only a line that is validated row by row has the sensors to start in a transient.
    """
    if grid.is_validated:
        return False
    noise = np.ma.median(abs(np.diff(means, 2, axis=0)), axis=0)
    spans, moved = np.ma.ptp(means[: len(means) // 2], axis=0), 0
    for kind in filter(np.any, (grid.is_pressure, grid.is_meter)):
        least = _UNSTEADY / 3 * abs(means[:, kind]).max() + OUTLIER_SDS * noise[kind]
        moved += int((spans[kind] > least).filled(False).sum())
    return moved > 1


def first_estimate(space: Space, levels: Floats, fits: int = _MOST_FITS) -> tuple[Floats, Floats]:
    """x and P. Some of the readings may be NaN. A span that fits no flow is given any head."""
    prior_sd = space.layout.prior_sd
    for left in reversed(range(fits)):
        x, P, misses = _fit(space, levels)
        sds = np.abs(x) / prior_sd
        sds = np.maximum(sds[space.heads], sds[space.friction][1:])
        sds *= prior_sd[space.heads] < space.pressure
        if space.grid.is_dense and misses.max() > 2 * OUTLIER_SDS and left > 1:
            levels = np.where(misses == misses.max(), np.nan, levels)  # the others outvote it
        elif sds.max() > OUTLIER_SDS and left:
            prior_sd[space.heads][sds >= (sds.max() if left > 1 else OUTLIER_SDS)] = space.pressure
        else:
            break
    is_free = prior_sd[space.heads] == space.pressure
    space.unfit = is_free & (np.abs(x[space.heads]) > UNSTATED_HEAD * space.pressure)
    return x, P


def _fit(space: Space, levels: Floats) -> tuple[Floats, Floats, Floats]:
    """x, P, and by how many deviations each reading is from what the others say."""
    known, sd, errors, pipes = np.isfinite(levels), space.layout.prior_sd, space.errors, space.pipes
    H, (rows, values, variances) = errors.readings(space.truth), space.anchors
    H[errors.varying] = errors.entries(levels[None], *np.zeros((2, 1, len(levels))))
    H, y = np.vstack([H[known], rows]), np.append((levels - space.zeros)[known], values)
    # Among so many pressures the meters are not needed, so a wrong one is kept from the fit.
    shares = np.where(space.grid.is_meter & space.grid.is_dense, _UNSTEADY, _FIRST_READINGS)
    noise = np.append((shares * errors.instruments.sizes)[known], variances**0.5)
    # Flows, capacity and friction may all be scaled together, so the meters' mean sets the scale.
    scale = np.zeros(len(sd))
    scale[errors.gains] = np.nan_to_num(levels[space.grid.is_meter] / space.flow) ** 2
    H, y, noise = np.vstack([H, scale]), np.append(y, 0), np.append(noise, _FIRST_READINGS**2)
    mean, n, point = np.zeros(len(sd)), space.p.stop, space.widened(space.point)
    mean[space.p], mean[space.heat][-1:] = space.pressure, _WALL_SHARE
    # These scale the energy equation, and so would seem to make it fit.
    point[pipes.idle] = point[pipes.wall] = 0
    point[:, space.daily.start + (not space.is_gas) : space.packing.stop] = 0
    # Many sensors show how unsteady it is, but for its temperature.
    flow = space.flow * (1.0 if space.grid.is_dense else _UNSTEADY)
    heat = np.full(space.t.stop - space.t.start, _UNSTEADY * space.flow * pipes.sizes.cp[0])
    packing = flow / n * (1 + space.is_gas)  # a gas is seldom steady
    unsteady = np.concatenate(
        [np.full(n, packing), pipes.sizes.inertia * flow / space.settling_s, heat]
    )

    def linearised(z: Floats) -> tuple[Floats, Floats]:
        x = mean + sd * z
        left, J = pipes.linearised(point @ x, 1e9, 1.0)
        slopes = np.vstack([J @ point / unsteady[:, None], H / noise[:, None], np.diag(1 / sd)])
        return np.concatenate([left / unsteady, (H @ x - y) / noise, z]), slopes * sd

    z, damping = np.zeros(len(sd)), 1.0
    z[space.q] = pipes.sizes.flow / sd[space.q]
    left, J = linearised(z)
    # Gauss and Newton's method, as SciPy's optimisers would add 12 MB to every line's diagnosis.
    for _ in range(_MOST_STEPS):
        by_row, values, axes = np.linalg.svd(np.nan_to_num(J), full_matrices=False)
        step = damping * axes.T @ (left @ by_row / np.maximum(values, 1.0))
        if np.abs(J @ step).max() < _FIRST_READINGS:
            break
        tried = linearised(z - step)
        if math.hypot(*tried[0]) < math.hypot(*left):
            z, (left, J), damping = z - step, tried, min(2 * damping, 1.0)
        else:
            damping /= 4
    root = sd[:, None] * axes.T / np.maximum(values, 1.0)
    misses = np.zeros(len(levels))
    left_out = np.abs(left) / np.sqrt(np.maximum(1 - (by_row**2).sum(axis=1), 1e-9))
    misses[known] = left_out[len(unsteady) :][: known.sum()]
    return mean + sd * z, root @ root.T, misses
