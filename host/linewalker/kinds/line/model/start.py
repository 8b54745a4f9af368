"""A line's first estimate: the nearly steady flow that fits its first readings."""

import numpy as np
from scipy.optimize import least_squares

from linewalker.base.samples import Floats
from linewalker.kinds.line.model.space import UNSTATED_HEAD, Space

_UNSTEADY = 0.1  # of the flow, by which the first readings may be from steady
_FIRST_READINGS = 0.003  # of their sizes
_MOST_FITS, _MOST_STEPS = 7, 20
_INCREDIBLE = 4.0  # deviations of a span's head or friction, past which the site is wrong there


def first_estimate(space: Space, levels: Floats, fits: int = _MOST_FITS) -> tuple[Floats, Floats]:
    """x and P. Some of the readings may be NaN. A span that fits no flow is given any head."""
    prior_sd = space.layout.prior_sd
    for left in reversed(range(fits)):
        x, P, misses = _fit(space, levels)
        sds = np.abs(x) / prior_sd
        sds = np.maximum(sds[space.heads], sds[space.friction][1:])
        sds *= prior_sd[space.heads] < space.pressure
        if space.grid.is_dense and misses.max() > 2 * _INCREDIBLE and left > 1:
            levels = np.where(misses == misses.max(), np.nan, levels)  # the others outvote it
        elif sds.max() > _INCREDIBLE and left:
            prior_sd[space.heads][sds >= (sds.max() if left > 1 else _INCREDIBLE)] = space.pressure
        else:
            break
    is_free = prior_sd[space.heads] == space.pressure
    space.unfit = is_free & (np.abs(x[space.heads]) > UNSTATED_HEAD * space.pressure)
    return x, P


def _fit(space: Space, levels: Floats) -> tuple[Floats, Floats, Floats]:
    """x, P, and by how many deviations each reading is from what the others say."""
    known, sd, errors, pipes = np.isfinite(levels), space.layout.prior_sd, space.errors, space.pipes
    H, (rows, values, variances) = errors.readings(space.truth), space.anchors
    H[errors.varying] = errors.entries(levels[None], np.zeros((1, len(levels))))
    H, y = np.vstack([H[known], rows]), np.append((levels - space.zeros)[known], values)
    # Among so many pressures the meters are not needed, so a wrong one is kept from the fit.
    shares = np.where(space.grid.is_meter & space.grid.is_dense, _UNSTEADY, _FIRST_READINGS)
    noise = np.append((shares * errors.instruments.sizes)[known], variances**0.5)
    mean, n, point = np.zeros(len(sd)), space.p.stop, space.widened(space.point)
    mean[space.p], point[:, space.daily.start + 1 : space.packing.stop] = space.pressure, 0
    # Many sensors show how unsteady it is, but for its temperature.
    flow = space.flow * (1.0 if space.grid.is_dense else _UNSTEADY)
    heat = np.full(space.t.stop - space.t.start, _UNSTEADY * space.flow * pipes.sizes.cp[0])
    unsteady = np.concatenate(
        [np.full(n, flow / n), pipes.sizes.inertia * flow / space.settling_s, heat]
    )

    def linearised(z: Floats) -> tuple[Floats, Floats]:
        x = mean + sd * z
        left, J = pipes.linearised(point @ x, 1e9, 1.0)
        slopes = np.vstack([J @ point / unsteady[:, None], H / noise[:, None], np.diag(1 / sd)])
        return np.concatenate([left / unsteady, (H @ x - y) / noise, z]), slopes * sd

    start = np.zeros(len(sd))
    start[space.q] = pipes.sizes.flow / sd[space.q]
    fit = least_squares(
        lambda z: linearised(z)[0],
        start,
        lambda z: linearised(z)[1],
        method="lm",
        max_nfev=_MOST_STEPS,
    )
    by_row, values, axes = np.linalg.svd(np.nan_to_num(fit.jac), full_matrices=False)
    root = sd[:, None] * axes.T / np.maximum(values, 1.0)
    misses = np.zeros(len(levels))
    left_out = np.abs(fit.fun) / np.sqrt(np.maximum(1 - (by_row**2).sum(axis=1), 1e-9))
    misses[known] = left_out[len(unsteady) :][: known.sum()]
    return mean + sd * fit.x, root @ root.T, misses
