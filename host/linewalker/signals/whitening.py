"""Takes out of several series all that their own past, or known inputs, could have told.

A vector autoregression is fitted to what a hypothesis leaves unexplained, starting from a healthy
spectrum. It learns hum, ripple, supply noise and earlier ringing, so none of those is evidence.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.fft import irfft
from scipy.linalg import orth

from linewalker.base.samples import Floats

Spectrum = NDArray[np.complexfloating[Any, Any]]  # as (frequency, sensor, sensor)
_LEAST_VARIANCE = 0.02  # of a series that counts in deviations of its sensors' noise


def _lag_covariance(spectrum: Spectrum, lags: int) -> Floats:
    """Of the rows from t - lags to t, oldest first, laid end to end."""
    correlation = irfft(spectrum, axis=0)
    order = np.arange(lags + 1)
    blocks = correlation[order[:, None] - order]
    return blocks.transpose(0, 2, 1, 3).reshape(len(order) * spectrum.shape[1], -1)


def _prediction(moments: Floats, n: int) -> tuple[Floats, Floats]:
    """From lagged rows to the errors of predicting the last `n` columns, and their moments."""
    errors = np.vstack([-np.linalg.solve(moments[:-n, :-n], moments[:-n, -n:]), np.eye(n)])
    return errors, moments[-n:] @ errors


def whitening_filter(spectrum: Floats, order: int) -> Floats:
    """What one series of this spectrum is convolved with, to leave white noise of deviation 1."""
    errors, variance = _prediction(_lag_covariance(spectrum[:, None, None] + 0j, order), 1)
    return np.asarray(errors[::-1, 0] / np.sqrt(variance[0]))


def _lagged(series: Floats, order: int) -> Floats:
    """Each row of (..., sample, sensor) after its `order` forerunners, laid end to end."""
    n = series.shape[-1]
    flat = series.reshape(*series.shape[:-2], -1)
    return sliding_window_view(flat, (order + 1) * n, axis=-1)[..., ::n, :]


@dataclass(frozen=True)
class Whitener:
    """`cost` is -2 log likelihood of the series that it was fitted to."""

    order: int
    errors: Floats  # from lagged rows to each sensor's error of prediction
    scale: Floats  # from those to independent errors of deviation 1
    known: Floats  # an orthonormal basis of what the inputs explain
    cost: float

    def filtered(self, series: Floats) -> Floats:
        """Without the first `order` rows, and as if there were no inputs."""
        return _lagged(series, self.order) @ (self.errors @ self.scale)

    def __call__(self, series: Floats) -> Floats:
        white = self.filtered(series)
        return white - self.known @ (self.known.T @ white)

    def by_sensor(self, series: Floats) -> Floats:
        return self(series) @ np.linalg.inv(self.scale)


class Autoregression:
    """The healthy `spectrum` counts as `weight` rows, for the coefficients but not the scale."""

    def __init__(self, spectrum: Spectrum, order: int, weight: float, inputs: Floats) -> None:
        self.order, self._n = order, spectrum.shape[1]
        self._prior = weight * _lag_covariance(spectrum, order)
        self._prior[-self._n :, -self._n :] -= _prediction(self._prior, self._n)[1]
        inputs = inputs[order:]
        self._known = orth(inputs / np.maximum(np.linalg.norm(inputs, axis=0), 1e-30), 1e-5)

    def fit(self, series: Floats, rows: int | None = None) -> Whitener:
        """To the first `rows` of the series, or to all."""
        n, lagged = self._n, _lagged(series, self.order)
        lagged = (lagged - self._known @ (self._known.T @ lagged))[: rows and rows - self.order]
        errors, scatter = _prediction(lagged.T @ lagged + self._prior, n)
        # A simulated log may have no noise at all.
        root = np.linalg.cholesky(scatter / len(lagged) + _LEAST_VARIANCE * np.eye(n))
        cost = 2 * len(lagged) * float(np.log(root.diagonal()).sum())
        return Whitener(self.order, errors, np.linalg.inv(root).T, self._known, cost)
