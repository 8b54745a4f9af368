"""The node's memory of each pressure: a tapped delay line, coarser towards its old end.

Every test is a weighted sum of some of these taps. The first is the pressure less its slow mean.
Each further one follows the one before it: exactly, a sample late, or as a first-order lag.
Arrays run over taps as (stage, sensor), laid end to end.
"""

import numpy as np
from scipy.fft import irfft, rfft
from scipy.linalg import solve_triangular

from linewalker.base.samples import Floats
from linewalker.kinds.feed.distributed import spectra
from linewalker.nodes.linear import Complexes
from linewalker.nodes.program import ProgramBuilder, Signals

# Each stage's delay, and the slow mean's memory, in grains.
_DELAYS = (1,) * 13 + (2, 2, 3, 4, 6, 9, 14)
MEAN_GRAINS = 96


class Taps:
    """A `grain`, in samples and at least 1, is the finest detail that is kept."""

    def __init__(self, sensors: int, grain: float, dt: float) -> None:
        self.sensors, self.dt = sensors, dt
        self.delays = grain * np.array(_DELAYS)
        self.kept = 1 - 1 / (grain * MEAN_GRAINS)
        late = np.exp(-1j * np.linspace(0, np.pi, len(spectra.angles(dt))))[:, None]
        lags = late / self.delays / (1 - (1 - 1 / self.delays) * late)
        self.gains: Complexes = np.cumprod(
            np.hstack([(1 - late) / (1 - self.kept * late), lags]), axis=1
        )
        self.stages = self.gains.shape[1]
        self.sensor = np.tile(np.arange(sensors), self.stages)

    def covariance(self, spectrum: Complexes) -> Floats:
        weights = np.full(len(spectrum), 1 / (len(spectrum) - 1))
        weights[[0, -1]] /= 2
        pairs = self.gains[:, :, None] * (self.gains.conj() * weights[:, None])[:, None, :]
        whole = np.tensordot(pairs, spectrum, (0, 0)).real.transpose(0, 2, 1, 3)
        return whole.reshape(len(self.sensor), -1)

    def filters(self, weights: Floats) -> Complexes:
        """The sums with these weights, one a row, as (frequency, sum, sensor)."""
        by_stage = weights.reshape(len(weights), self.stages, self.sensors)
        return np.tensordot(self.gains, by_stage, (1, 1))

    def of(self, pressures: Floats) -> Floats:
        """The taps as (case, sample, tap), for short responses as (case, sample, sensor)."""
        rows = pressures.shape[1]
        impulses = irfft(self.gains, axis=0)[:rows]
        lags = np.subtract.outer(np.arange(rows), np.arange(rows))
        delayed = np.where(lags[:, :, None] >= 0, impulses[lags], 0)
        taps = np.tensordot(pressures, delayed, (1, 1)).transpose(0, 2, 3, 1)
        return taps.reshape(len(pressures), rows, -1)

    def sums(self, weights: Floats, pressures: Floats) -> Floats:
        """As (case, sample, sum), for pressures of any length as (case, sample, sensor)."""
        impulses = irfft(self.filters(weights), axis=0)
        size = pressures.shape[1] + len(impulses)
        heard = rfft(impulses, size, axis=0) @ rfft(pressures, size, axis=1).transpose(1, 2, 0)
        return irfft(heard, size, axis=0)[: pressures.shape[1]].transpose(2, 0, 1)

    def add(
        self, builder: ProgramBuilder, pressures: Signals, unit_pa: float, used: np.ndarray
    ) -> tuple[Signals, np.ndarray]:
        """The taps that the `used` ones need, as signals and as a mask."""
        needed = np.logical_or.accumulate(used.reshape(self.stages, -1)[::-1])[::-1].ravel()
        n, size = self.sensors, len(needed)
        follow = np.repeat(1 / self.delays, n)
        step = np.diag(np.append(np.full(n, self.kept), 1 - follow)) + np.diag(follow, -n)
        entry = np.eye(size, n)[needed]
        previous = builder.signals(pressures.unit)
        taps = builder.signals(np.full(needed.sum(), unit_pa))
        terms = (step[np.ix_(needed, needed)], taps), (entry, pressures), (-entry, previous)
        builder.assign(taps, *terms, carry=True)
        builder.assign(previous, (1, pressures))
        return taps, needed


class Selection:
    """Chooses few taps for a sum, among taps of this covariance."""

    def __init__(self, covariance: Floats) -> None:
        self.covariance = covariance
        self._root = np.linalg.cholesky(covariance)

    def whitened(self, taps: Floats) -> Floats:
        flat = taps.reshape(-1, taps.shape[-1])
        return solve_triangular(self._root, flat.T, lower=True).T.reshape(taps.shape)

    def direction(self, weights: Floats) -> Floats:
        """Weights on the taps, as weights on the whitened taps."""
        return weights @ self._root

    def nearest(self, direction: Floats, terms: int, allowed: np.ndarray | None = None) -> Floats:
        """Weights on so many taps whose sum is most like that direction's, by forward selection."""
        columns, left, chosen = self._root.copy(), direction.copy(), []
        free = np.ones(len(columns), bool) if allowed is None else allowed.copy()
        for _ in range(min(terms, int(free.sum()))):
            lengths = np.maximum((columns**2).sum(axis=1), 1e-30)
            best = int(np.where(free, (columns @ left) ** 2 / lengths, -1).argmax())
            unit = columns[best] / np.sqrt(lengths[best])
            left -= unit * (unit @ left)
            columns -= np.outer(columns @ unit, unit)
            free[best] = False
            chosen.append(best)
        weights = np.zeros(len(columns))
        weights[chosen] = np.linalg.lstsq(self._root[chosen].T, direction)[0]
        return weights
