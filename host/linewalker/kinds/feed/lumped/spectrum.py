"""A stretch of pressures, and the manifold's answer to each cause, as Fourier coefficients.

The transform of a finite record obeys the model exactly once a term for the first and last states
is added (Pintelon and Schoukens), and its bins are then independent, turbulence included.
Arrays run over (bin, sensor, case); pressures count in deviations of their noise.
"""

import numpy as np
from scipy.fft import rfft

from linewalker.base.samples import Floats
from linewalker.kinds.feed.manifold import Manifold
from linewalker.nodes.linear import Complexes

_LEAST_FLOW_SHARE = 0.02  # of its nominal flow, at which a shut branch is damped


class Spectrum:
    def __init__(self, manifold: Manifold, values: Floats, noise: Floats, dt: float) -> None:
        """`values` are evenly spaced rows of all channels; `noise` is that of the pressures."""
        self.manifold, self.noise, self.dt, self.rows = manifold, noise, dt, len(values)
        # Without the first bin, offsets do not matter.
        self.angles = 2 * np.pi * np.arange(1, (self.rows + 1) // 2) / self.rows
        self.delay = np.exp(-1j * self.angles)
        self.step = 1 / (1 - self.delay)
        channels, branches = manifold.channels("demand")
        draws = np.tile(manifold.draw, (self.rows, 1))
        draws[:, branches] = values[:, channels]
        flows = draws @ manifold.carries.T
        # A shut branch keeps a little damping, so that the model has no pole on the unit circle.
        self.flows = np.maximum(np.abs(flows).mean(axis=0), _LEAST_FLOW_SHARE * manifold.flows)
        drops = manifold.k[:, 1] / manifold.k[:, 0] * flows * np.abs(flows)
        pressures = values[:, manifold.channels("pressure")[0]]
        supplies = pressures + drops @ manifold.carries
        self.y = self.transform(supplies / noise)
        # Each pipe's steady drop by the data sheet, and by how much a branch's exceeds that.
        self.drops, self.surplus = drops.mean(axis=0), (supplies[:, :1] - supplies).mean(axis=0)
        self.moving = np.flatnonzero(np.ptp(draws, axis=0))
        self.moves = self.transform(np.diff(draws, axis=0, prepend=draws[:1])[:, self.moving])
        # Each sensor may drift, and each pipe's friction may follow its flow in another way.
        line = self.transform(np.linspace(-1, 1, self.rows))
        changing = np.ptp(flows, axis=0) > 0
        shares = (flows / manifold.flows)[:, changing]
        shares = (shares - shares.mean(axis=0)) / np.ptp(shares, axis=0)
        curves = self.transform(np.hstack([shares, shares**2]))
        bent = curves[:, None, :] * np.tile(manifold.carries[changing].T, 2)
        self.trends = np.concatenate([line[:, None, None] * np.eye(manifold.n), bent], axis=2)
        # No error of friction is larger than the friction.
        reach = np.ptp(drops, axis=0)[changing] / noise.min()
        self.trend_precision = np.pad(np.tile(reach + 1e-3, 2) ** -2, (manifold.n, 0))
        # What an impulse of 1 is, where white noise of 1 has real and imaginary parts of 1.
        self.unit = np.sqrt(2 / self.rows)

    def transform(self, series: Floats) -> Complexes:
        return rfft(series, axis=0)[1 : len(self.angles) + 1] * np.sqrt(2 / self.rows)


class Modes:
    """The manifold with this `tuning` (see Manifold.retuned), in the coordinates of its modes.

    A change of outflow moves the steady state, and so kicks the modes by the opposite amount.
    """

    def __init__(self, spectrum: Spectrum, tuning: Floats) -> None:
        manifold, n = spectrum.manifold.retuned(tuning), spectrum.manifold.n
        manifold.flows = spectrum.flows
        scale = np.concatenate([np.ones(n), 1 / manifold.impedance])
        self._spectrum = spectrum
        self._a = manifold.hydraulics() * scale / scale[:, None] * spectrum.dt
        rates, self._shapes = np.linalg.eig(self._a)
        self.rates = rates.astype(complex)  # a sample
        self._inverse = np.linalg.inv(self._shapes)
        self._seen = self._shapes[:n] / spectrum.noise[:, None]
        steady = -np.linalg.solve(self._a, manifold.leak_input() / scale[:, None] * spectrum.dt)
        self.steady = steady[:n] / spectrum.noise[:, None]
        self.kicks = -self._inverse @ steady
        self.free = self._inverse * spectrum.noise.min()
        self.ring = 1 / (1 - np.outer(spectrum.delay, np.exp(self.rates)))

    def heard(self, kicks: Complexes) -> Complexes:
        """The pressures after kicks at the first sample, given as (mode, case)."""
        both = self._seen.T[:, :, None] * kicks[:, None, :]
        return (self.ring @ both.reshape(len(kicks), -1)).reshape(len(self.ring), *both.shape[1:])

    def leaks(self) -> Complexes:
        """The pressures for 1 kg/s from each pipe from the first sample on, less a trend."""
        return self.heard(self.kicks) + self._spectrum.step[:, None, None] * self.steady

    def slopes(self, kicked: Complexes) -> Complexes:
        """How the pressures change with each tuning, given all the kicks as (bin, mode)."""
        rates, poles = self.rates, np.exp(self.rates)
        apart = rates[:, None] - rates
        close = np.abs(apart) < 1e-6
        mixing = np.where(close, poles, (poles[:, None] - poles) / np.where(close, 1, apart))
        # Tuning i scales one row of the state matrix, less friction: K1 a flow's, K3 a pressure's.
        order = np.roll(np.arange(len(rates)), len(rates) // 2)
        rows = ((self._a - np.diag(self._a.diagonal())) @ self._shapes)[order]
        changes = self._inverse.T[order][:, :, None] * rows[:, None, :] * mixing
        before = kicked * self.ring * self._spectrum.delay[:, None]
        moved = (before @ changes.reshape(-1, len(rates)).T).reshape(-1, len(order), len(rates))
        heard = (moved * self.ring[:, None, :]).reshape(-1, len(rates)) @ self._seen.T
        return heard.reshape(len(moved), len(order), -1).transpose(0, 2, 1)
