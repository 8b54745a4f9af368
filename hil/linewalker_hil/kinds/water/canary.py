"""The event detection of the US EPA's CANARY, as the baseline to beat.

After Murray and others (2010), "Water Quality Event Detection Systems for Drinking Water
Contamination Warning Systems". Each station's signals are scaled by their deviations in a window
of history. A reading is an outlier if it is far from a linear prediction (LPCF), or from its
nearest neighbour in the window (MVNN). Outliers stay out of the window. A binomial event
discriminator raises an event when too many recent readings are outliers, and after a time-out
the new readings become the history. Its optional library of patterns is left out.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy.stats import binom

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats

_HISTORY_S = 1.5 * DAY_S
_DISCRIMINATOR_S, _LEAST_READINGS = 2400.0, 3
_EVENT_PROBABILITY = 0.99
_TIME_OUT_S = 2 * HOUR_S
_ORDER = 24  # CANARY's filter is as long as its window, which costs far more


@dataclass(frozen=True)
class Canary:
    method: str  # "LPCF" or "MVNN"
    threshold: float  # for an outlier, in deviations

    def __str__(self) -> str:
        return f"CANARY {self.method}, {self.threshold:g} deviations"

    def alarms_s(self, t_s: Floats, readings: Floats, precision: Floats) -> Floats:
        """When one station's events begin. Rows are evenly spaced, with a column a signal."""
        period_s = float(t_s[1] - t_s[0])
        trials = max(round(_DISCRIMINATOR_S / period_s), _LEAST_READINGS)
        rows = _alarms(
            np.where(readings == 0, np.nan, readings), precision, self.method == "LPCF",
            self.threshold, round(_HISTORY_S / period_s), trials,
            int(binom.ppf(_EVENT_PROBABILITY, trials, 0.5)), round(_TIME_OUT_S / period_s),
        )  # fmt: skip
        return t_s[rows]


@njit(cache=True)
def prediction(series: Floats, order: int) -> float:
    """The next value, by Levinson's recursion on the autocorrelation."""
    n = len(series)
    lags = np.array([series[: n - k] @ series[k:] for k in range(order + 1)])
    weights, error = np.zeros(order), lags[0] + 1e-9
    for k in range(order):
        reflection = (lags[k + 1] - (weights[:k] * lags[k:0:-1]).sum()) / error
        weights[:k] = weights[:k] - reflection * weights[:k][::-1]
        weights[k], error = reflection, error * (1 - reflection**2)
    return (weights * series[: n - order - 1 : -1]).sum()


@njit(cache=True)
def _alarms(
    readings: Floats, precision: Floats, linear: bool, threshold: float, history: int, trials: int,
    needed: int, time_out: int,
) -> np.ndarray:  # fmt: skip
    begins, outliers = np.zeros(len(readings), np.bool_), np.zeros(trials)
    window, lasted = readings[:history].T.copy(), 0
    for row in range(history, len(readings)):
        residual, distances = 0.0, np.zeros(history)
        for signal in range(len(window)):
            own, value = window[signal], readings[row, signal]
            mean = np.nanmean(own)
            if np.isnan(value + mean):
                continue
            deviation = max(np.nanstd(own), precision[signal])
            scaled = np.where(np.isnan(own), 0.0, (own - mean) / deviation)
            value = (value - mean) / deviation
            if linear:
                residual = max(residual, abs(value - prediction(scaled, min(_ORDER, history - 2))))
            distances += (scaled - value) ** 2
        outlier = (residual if linear else distances.min() ** 0.5) >= threshold
        outliers[row % trials] = outlier
        if not outlier:
            window[:, :-1] = window[:, 1:].copy()
            window[:, -1] = readings[row]
        if outliers.sum() >= needed:
            begins[row], lasted = lasted == 0, lasted + 1
        elif outliers.sum() < trials / 2:
            lasted = 0
        if lasted >= time_out:
            window, lasted = readings[row - history + 1 : row + 1].T.copy(), 0
            outliers[:] = 0
    return np.flatnonzero(begins)
