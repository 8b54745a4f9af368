"""The bank of generalised likelihood ratio (GLR) tests, after Willsky and Jones (1976).

A fault is a step or a ramp in one state. Had the filter known nothing of it, a unit fault would
leave the error e in the estimate, and G = H e in the innovations v. With W the inverse of their
covariance, the sums d = G'Wv and C = G'WG are a linear regression on every fault and onset.

The filter carries the faults that are `assumed` at present, so that it stays linearised about the
truth. The sums are kept as if it did not, so that any assumption can be taken back.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from linewalker.base.samples import Floats

ONSETS = 10
OLDEST_TICKS = 4096
_PENDING_TICKS = 16  # of signatures that are added to C in one product
_PROMISING = 9.0  # chi-square from which the best onset is kept
_SALIENT_TICKS = 16  # for which the onset at a jump of the readings is preferred


@dataclass(frozen=True)
class Gain:
    """One tick of the filter. `root` whitens the innovations: W = root' root."""

    F: Floats
    H: Floats
    K: Floats
    root: Floats


class GlrBank:
    """A column is one hypothesis at one onset, onset by onset. A ramp's size is for a second.

    Only the first `coupled` states depend on others: the rest of F is diagonal.
    """

    def __init__(self, states: np.ndarray, ramps: np.ndarray, size: int, coupled: int) -> None:
        self.states, self.ramps, self._coupled = states, ramps, coupled
        columns = ONSETS * len(states)
        self.e = np.zeros((size, columns))
        self.d, self.information, self.assumed = np.zeros((3, columns))
        self._C, self._pending = np.zeros((columns, columns)), list[Floats]()
        self._since = np.zeros(ONSETS, int)  # each onset's first pending tick, or -1 if in C
        self.ticks, self.ages_s, self._salience = np.zeros((3, ONSETS))
        self._ramp_columns = np.flatnonzero(np.tile(ramps, ONSETS))
        self._ramp_states = np.tile(states, ONSETS)[self._ramp_columns]
        self._surprise: Floats = np.zeros(columns)  # d, less what is assumed

    def columns(self, onset: int) -> slice:
        return slice(onset * len(self.states), (onset + 1) * len(self.states))

    @property
    def C(self) -> Floats:
        if self._pending:
            white, starts = np.vstack(self._pending), np.cumsum([0, *map(len, self._pending)])
            for onset in np.flatnonzero(self._since >= 0).tolist():
                columns = self.columns(onset)
                self._C[columns] = self._C[:, columns] = 0
                white[: starts[self._since[onset]], columns] = 0
            self._C += white.T @ white
            self._pending, self._since[:] = [], -1
        return self._C

    def chi_squares(self) -> Floats:
        """By onset and hypothesis, of what the assumed faults leave unexplained."""
        return (self._surprise**2 / (self.information + 1e-300)).reshape(ONSETS, -1)

    def spare_onset(self) -> int:
        """The one whose loss leaves the least gap in the ages, and that shows nothing."""
        order = np.argsort(self.ticks)
        ages = np.log1p(np.concatenate([[-0.5], self.ticks[order], [np.inf]]))
        worth = np.empty(ONSETS)
        worth[order] = ages[2:] - ages[:-2]
        worth += self._salience * (self.ticks < _SALIENT_TICKS)
        scores = self.chi_squares().max(axis=1)
        if scores.max() > _PROMISING:
            worth[scores.argmax()] += ONSETS
        worth[(self.ticks == 0) | (self.ticks > OLDEST_TICKS)] = -np.inf
        worth[self.assumed.reshape(ONSETS, -1).any(axis=1)] = np.inf
        return int(worth.argmin())

    def forget(self, onset: int) -> None:
        columns = self.columns(onset)
        self.e[:, columns] = self.d[columns] = self.information[columns] = 0
        self._surprise[columns] = self.assumed[columns] = 0
        self.ticks[onset] = self.ages_s[onset] = 0
        self._since[onset] = len(self._pending)

    def begin(self, onset: int, dt_s: float, salience: float) -> Floats:
        """Start a tick, with this onset in it. Returns how far the assumed ramps move the state."""
        self.forget(onset)
        steps = np.flatnonzero(~self.ramps)
        self.e[self.states[steps], self.columns(onset).start + steps] = 1
        self._salience[onset] = salience
        live = (self.ticks > 0) | (np.arange(ONSETS) == onset)
        self.ticks += live
        self.ages_s += dt_s * live
        grown = dt_s * live[self._ramp_columns // len(self.states)]
        self.e[self._ramp_states, self._ramp_columns] += grown
        moved = np.bincount(self._ramp_states, self.assumed[self._ramp_columns], len(self.e))
        return dt_s * moved

    def update(self, gain: Gain, innovations: Floats) -> Floats:
        """Returns the whitened signatures of this tick."""
        white = _propagate(self.e, gain, self._coupled)
        surprise = (gain.root @ innovations) @ white
        self._surprise += surprise
        self.d += surprise + (white @ self.assumed) @ white
        self.information += np.einsum("ij,ij->j", white, white)
        self._pending.append(white)
        if len(self._pending) >= _PENDING_TICKS:
            _ = self.C
        return white

    def assume(self, sizes: Floats) -> Floats:
        """Take these as the columns' sizes. Returns the change of the filter's state."""
        change = self.e @ (sizes - self.assumed)
        self.assumed, self._surprise = sizes.astype(float), self.d - self.C @ sizes
        return change

    def accept(self, weights: Floats, size: float, precision: float) -> tuple[Floats, Floats]:
        """Hand a mix of columns, assumed at `size`, to the filter for good.

        Returns the change of its state, and a vector whose square is added to its covariance.
        """
        overlap, error = self.C @ weights, self.e @ weights
        variance = 1 / (weights @ overlap + precision)
        self.assumed = self.assumed - size * weights
        self.assumed[np.abs(self.assumed) <= 1e-9 * np.abs(size * weights)] = 0
        alone = variance * (weights @ self.d)
        change = error * (alone - variance * (overlap @ self.assumed) - size)
        self.d -= overlap * alone
        self._C -= np.outer(overlap, overlap * variance)
        self.e -= np.outer(error, overlap * variance)
        self.information = self._C.diagonal().clip(0)
        self._surprise = self.d - self._C @ self.assumed
        return change, error * np.sqrt(variance)


def _propagate(e: Floats, gain: Gain, coupled: int) -> Floats:
    e[:coupled] = gain.F[:coupled] @ e
    e[coupled:] *= gain.F.diagonal()[coupled:, None]
    G = gain.H @ e
    if len(G):
        blas.dgemm(-1.0, G.T, gain.K.T, 1.0, e.T, overwrite_c=True)  # e -= K G, in place
    return gain.root @ G


def deviations_ahead(gain: Gain, directions: Floats, ticks: int, ramp: bool = False) -> Floats:
    """Of the size of a fault in each of these directions, by its age in ticks, if the filter stays
    as it is. A threshold times these is the detection limit."""
    e, information = (
        np.ascontiguousarray(directions * (not ramp)),
        np.empty((ticks, directions.shape[1])),
    )
    for tick in range(ticks):
        e += directions * ramp
        information[tick] = (_propagate(e, gain, len(e)) ** 2).sum(axis=0)
    grown = np.arange(1, ticks + 1)[:, None] if ramp else 1.0
    return grown / np.sqrt(information.cumsum(axis=0) + 1e-300)
