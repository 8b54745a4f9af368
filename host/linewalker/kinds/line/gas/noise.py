"""Learns each sensor's noise from a stretch of its readings."""

import math

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.gas.space import StateSpace

FEWEST_ROWS = 12
_COARSE_FROM = 0.4  # the share of repeats from which noise no longer dithers the steps
_LEAST_STEP_QUANTILE = 0.1  # not the very least: a historian also stores on a timer
# Taken where neither the site nor the readings say: of the pressure, of the flow, in kelvins.
_ASSUMED = np.array([2e-4, 5e-3, 0.3])
_OUTLIER = 4.0  # deviations, past which a difference is a move and not noise
_CAUTION = 1.5  # over the root of the count: two standard errors of a deviation
_SD_A_MEDIAN = 1.48  # of normal errors, over their median size


def assumed_noise(space: StateSpace, boundary: Floats) -> Floats:
    """Each sensor's deviation as the site gives it, or a usual one for this operating point."""
    usual = (_ASSUMED * (boundary[0], max(abs(boundary[1]), 1), 1))[space.kinds]
    scales = space.model.site.scales
    return np.array([scale.noise or other for scale, other in zip(scales, usual, strict=True)])


def learn_step(readings: Floats) -> float:
    """The rounding or dead band of a sensor that often repeats itself, and else 0."""
    steps = abs(np.diff(readings[np.isfinite(readings)]))
    coarse = steps.any() and np.mean(steps == 0) > _COARSE_FROM
    return float(np.quantile(steps[steps > 0], _LEAST_STEP_QUANTILE)) if coarse else 0.0


def learn_noise(readings: Floats) -> float | None:
    """An upper estimate of the deviation, from differences that a smooth transient leaves alone."""
    values = readings[np.isfinite(readings)]
    steps = np.diff(values)
    if np.count_nonzero(steps) < 2 or len(values) < FEWEST_ROWS:
        return None
    # A value that is held for long says nothing about noise.
    moving = np.convolve(steps != 0, np.ones(9))[3:-4] > 0
    values = values[moving]
    deviations = []
    for order in (1, 2, 3):
        sizes = abs(np.diff(values, order)) / math.sqrt(math.comb(2 * order, order))
        typical = _SD_A_MEDIAN * np.median(sizes[sizes > 0]) if sizes.any() else 0.0
        deviations.append(math.sqrt(np.mean(sizes[sizes <= _OUTLIER * typical] ** 2)))
    resolution = abs(steps[steps != 0]).min()
    return max(min(deviations) * (1 + _CAUTION / math.sqrt(len(values))), resolution / 3)
