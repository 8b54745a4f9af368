"""How much a signal scatters: robustly, from its differences, from its spectrum, and in steps."""

from statistics import NormalDist

import numpy as np
from scipy.fft import rfft

from linewalker.base.samples import Floats

FEWEST_ROWS = 12  # for a deviation worth quoting
# In deviations: what noise seldom reaches, what it hardly ever does, and what it never does.
SURE_SDS, OUTLIER_SDS, NEVER_SDS = 3.0, 4.0, 6.0
LEAP_STEPS = 20.0  # times a channel's usual step from row to row, which is neither noise nor plant
NO_FLOW = 0.02  # of the greatest flow so far, that a still meter may read
_MEDIAN_SDS = NormalDist().inv_cdf(0.75)  # the median size of normal errors
_COARSE_FROM = 0.4  # the share of repeats from which noise no longer dithers the steps
_LEAST_STEP_QUANTILE = 0.1  # not the very least: a historian also stores on a timer


def robust_sd(errors: Floats, axis: int = 0) -> Floats:
    """About zero. Up to half of the errors may be wild."""
    return np.median(np.abs(errors), axis=axis) / _MEDIAN_SDS


def tick_noise(rows: Floats, ticks: int) -> Floats:
    """Each column's deviation in one tick, if it were as white as its means over so many are."""
    ticks = max(min(ticks, len(rows) // 5), 1)
    sums = np.cumsum(rows - rows[0], axis=0)
    means = (sums[ticks:] - sums[:-ticks]) / ticks
    bends = means[2 * ticks :] - 2 * means[ticks:-ticks] + means[: -2 * ticks]
    return robust_sd(bends) * (ticks / 6) ** 0.5 if len(bends) else np.zeros(rows.shape[1])


def white_noise(values: Floats) -> Floats:
    """Each column's deviation, by its spectrum, whose median passes over the peaks of ringing."""
    window = np.hanning(len(values))[:, None]
    power = np.abs(rfft((values - values.mean(axis=0)) * window, axis=0)) ** 2
    return np.sqrt(np.median(power[len(power) // 4 :], axis=0) / np.log(2) / (window**2).sum())


def learn_step(readings: Floats) -> float:
    """The rounding or dead band of a sensor that often repeats itself, and else 0."""
    steps = abs(np.diff(readings[np.isfinite(readings)]))
    coarse = steps.any() and np.mean(steps == 0) > _COARSE_FROM
    return float(np.quantile(steps[steps > 0], _LEAST_STEP_QUANTILE)) if coarse else 0.0
