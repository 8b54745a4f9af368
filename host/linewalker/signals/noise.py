"""How much a signal scatters: robustly, from its differences, from its spectrum, and in steps."""

import numpy as np
from scipy.fft import rfft

from linewalker.base.samples import Floats

FEWEST_ROWS = 12
_SD_A_MEDIAN = 1.4826  # of normal errors, over their median size
_COARSE_FROM = 0.4  # the share of repeats from which noise no longer dithers the steps
_LEAST_STEP_QUANTILE = 0.1  # not the very least: a historian also stores on a timer


def robust_sd(errors: Floats, axis: int = 0) -> Floats:
    """About zero. Up to half of the errors may be wild."""
    return _SD_A_MEDIAN * np.median(np.abs(errors), axis=axis)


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
