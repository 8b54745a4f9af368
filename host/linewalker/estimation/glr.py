"""The bank of generalised likelihood ratio (GLR) tests, after Willsky and Jones (1976).

A fault is a step or a ramp in one state. Had the filter known nothing of it, a unit fault would
leave the error e in the estimate, and G = H e in the innovations v. With W the inverse of their
covariance, the sums d = G'Wv and C = G'WG are a linear regression on every fault and onset.

The filter carries the faults that are `assumed` at present, so that it stays linearised about the
truth. The sums are kept as if it did not, so that any assumption can be taken back.
"""

import math
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import blas

from linewalker.base.compiling import njit
from linewalker.base.samples import Floats
from linewalker.estimation.filters import Gain, Jacobian

ONSETS = 12  # each has two terms: a step and then a ramp
OLDEST_TICKS = 8192
_PENDING_TICKS = 64  # of signatures that are added to C in one product
_SAMPLES_AN_OCTAVE = 8  # of age, in a look ahead
_PROMISING = 9.0  # chi-square from which the best onset is kept
# While a fault is young, onsets that fit it nearly as well are kept, as its place hangs on them.
_RIVALLING, _RIVAL_TICKS = 0.7, 48
# The onset at a jump of the readings is preferred for some ticks, and a little for good, as a fault
# that begins there may take long to show.
_SALIENT_TICKS, _LASTING = 16, 0.7
# By column: d; C's diagonal; d less what is assumed; its chi-square; and the assumed size.
_D, _INFORMATION, _SURPRISE, _SQUARE, _ASSUMED = range(5)
# By onset. `_SINCE` is its first pending row, or -1 if C has it.
_TICKS, _AGE, _SALIENCE, _SINCE = range(4)


class GlrBank:
    """A column is one term of a fault in one of `states`, term by term.

    A ramp's size is for a second. `loudest` is the greatest chi-square that is not explained.
    """

    def __init__(self, states: np.ndarray, size: int, readings: int, onsets: int = ONSETS) -> None:
        self.states, self.terms, columns = states, 2 * onsets, 2 * onsets * len(states)
        self.e: Floats = np.zeros((size, columns))
        self._C = np.zeros((columns, columns))
        self._sums, self._onsets = np.zeros((5, columns)), np.zeros((4, onsets))
        self._pending, self._filled = np.zeros((_PENDING_TICKS * readings, columns)), 0
        self.loudest = 0.0

    d = property(lambda self: self._sums[_D])
    information = property(lambda self: self._sums[_INFORMATION])
    surprise = property(lambda self: self._sums[_SURPRISE])
    assumed = property(lambda self: self._sums[_ASSUMED])
    chi_squares = property(lambda self: self._sums[_SQUARE].reshape(len(self.ticks), -1))
    ticks = property(lambda self: self._onsets[_TICKS])
    ages_s = property(lambda self: self._onsets[_AGE])

    @property
    def extents(self) -> Floats:
        """By term, what turns its size into the present one."""
        return np.column_stack([np.ones(len(self.ticks)), self.ages_s + 1e-9]).ravel()

    @property
    def C(self) -> Floats:
        """Brought up to date block by block, as a young onset has few of the pending rows."""
        since, width = self._onsets[_SINCE].astype(int).tolist(), 2 * len(self.states)
        blocks = [slice(i * width, (i + 1) * width) for i in range(len(since))]
        is_stale = self._filled > 0 or max(since) >= 0
        for i, j in combinations_with_replacement(range(len(since) * is_stale), 2):
            first, a, b = max(since[i], since[j]), blocks[i], blocks[j]
            white = self._pending[max(first, 0) : self._filled]
            block = white[:, a].T @ white[:, b]
            self._C[a, b] = block + self._C[a, b] if first < 0 else block
            self._C[b, a] = self._C[a, b].T
        self._pending[: self._filled] = 0  # so that a stored state is small
        self._filled, self._onsets[_SINCE] = 0, -1
        return self._C

    def spare_onset(self) -> int:
        """The one whose loss leaves the least gap in the ages, and that shows nothing."""
        return int(_spare_onset(self._sums, self._onsets))

    def begin(self, onset: int, dt_s: float, salience: float, x: Floats) -> None:
        """Start a tick, with this onset in it, and move `x` by the ramps that are assumed."""
        self._onsets[:, onset] = 0, 0, salience, self._filled
        _begin(self.e, self._sums, self._onsets, self.states, onset, dt_s, x)

    def forget(self) -> None:
        self.e[:] = self._sums[:] = self._onsets[:] = self.loudest = self._filled = 0

    def update(self, F: Jacobian, gain: Gain) -> Floats:
        """Returns the whitened signatures of this tick."""
        if self._filled == len(self._pending):
            _ = self.C
        white = self._pending[self._filled : self._filled + len(gain.H)]
        self._filled += len(white)
        G = _advance(self.e, F.rows.dot(self.e[: F.rows.shape[1]]), F.kept, gain.H)
        blas.dgemm(-1.0, G.T, gain.K.T, 1.0, self.e.T, overwrite_c=True)  # e -= K G, in place
        gain.root.dot(G, out=white)
        self.loudest = _add(self._sums, white, gain.root.dot(gain.innovations))
        return white

    def assume(self, sizes: Floats) -> Floats:
        """Take these as the columns' sizes. Returns the change of the filter's state."""
        change, self._sums[_ASSUMED] = self.e @ (sizes - self.assumed), sizes
        self._restate()
        return change

    def accept(self, weights: Floats, size: float, precision: float) -> tuple[Floats, Floats]:
        """Hand a mix of columns, assumed at `size`, to the filter for good.

        Returns the change of its state, and a vector whose square is added to its covariance.
        """
        overlap, error, assumed = self.C @ weights, self.e @ weights, self.assumed
        variance = 1 / (weights @ overlap + precision)
        assumed -= size * weights
        assumed[np.abs(assumed) <= 1e-9 * np.abs(size * weights)] = 0
        alone = variance * (weights @ self.d)
        change = error * (alone - variance * (overlap @ assumed) - size)
        self._sums[_D] -= overlap * alone
        self._C -= np.outer(overlap, overlap * variance)
        self.e -= np.outer(error, overlap * variance)
        self._sums[_INFORMATION] = self._C.diagonal().clip(0)
        self._restate()
        return change, error * np.sqrt(variance)

    def _restate(self) -> None:
        some = np.flatnonzero(self.assumed)
        self._sums[_SURPRISE] = self.d - self.assumed[some] @ self.C[some]
        self.loudest = _add(self._sums, self._pending[:0], np.empty(0))


@njit(cache=True)
def _spare_onset(sums: Floats, onsets: Floats) -> int:
    count, ticks = sums.shape[1] // onsets.shape[1], onsets[_TICKS]
    loudest, least, spare = np.argmax(sums[_SQUARE]), np.inf, 0
    raw = sums[_D] ** 2 / (sums[_INFORMATION] + 1e-300)
    rivalling = max(_RIVALLING * raw.max(), _PROMISING)
    for i in range(len(ticks)):
        younger, older = -0.5, 1e9
        for age in ticks:
            younger = max(younger, age) if age < ticks[i] else younger
            older = min(older, age) if age > ticks[i] else older
        worth = math.log((1 + older) / (1 + younger))
        worth += min(onsets[_SALIENCE, i], np.inf if ticks[i] < _SALIENT_TICKS else _LASTING)
        worth += ONSETS * (loudest // count == i and sums[_SQUARE, loudest] > _PROMISING)
        is_rival = ticks[i] < _RIVAL_TICKS and raw[i * count : (i + 1) * count].max() > rivalling
        worth += ONSETS / 2 * is_rival
        worth = worth if 0 < ticks[i] <= OLDEST_TICKS else -np.inf
        for c in range(i * count, (i + 1) * count):
            worth = np.inf if sums[_ASSUMED, c] else worth
        if worth < least:
            least, spare = worth, i
    return spare


@njit(cache=True)
def _begin(
    e: Floats, sums: Floats, onsets: Floats, states: np.ndarray, new: int, dt_s: float, x: Floats
) -> None:
    count = 2 * len(states)
    e[:, new * count : (new + 1) * count] = sums[:, new * count : (new + 1) * count] = 0.0
    for i in range(onsets.shape[1]):
        if onsets[_TICKS, i] or i == new:
            onsets[_TICKS, i], onsets[_AGE, i] = onsets[_TICKS, i] + 1, onsets[_AGE, i] + dt_s
            for h in range(count // 2):
                ramp = i * count + count // 2 + h
                e[states[h], i * count + h] += i == new
                e[states[h], ramp] += dt_s
                x[states[h]] += dt_s * sums[_ASSUMED, ramp]


@njit(cache=True, fastmath=True)
def _advance(e: Floats, first_rows: Floats, kept: Floats, H: Floats) -> Floats:
    """e becomes F e in place. Returns H e, for an H that is mostly zeros."""
    G = np.zeros((len(H), e.shape[1]))
    for i in range(len(e)):
        row, share = e[i], kept[i, 0]
        if i < len(first_rows):
            for c in range(len(row)):
                row[c] = first_rows[i, c]
        elif share != 1:
            for c in range(len(row)):
                row[c] *= share
        for j in range(len(H)):
            if H[j, i] != 0:
                total, weight = G[j], H[j, i]
                for c in range(len(row)):
                    total[c] += weight * row[c]
    return G


@njit(cache=True, fastmath=True)
def _add(sums: Floats, white: Floats, innovations: Floats) -> float:
    d, information, surprise, squares, assumed = sums[0], sums[1], sums[2], sums[3], sums[4]
    for j in range(len(white)):
        row, explained = white[j], 0.0
        for c in range(len(d)):
            explained += row[c] * assumed[c]
        for c in range(len(d)):
            surprise[c] += row[c] * innovations[j]
            d[c] += row[c] * (innovations[j] + explained)
            information[c] += row[c] * row[c]
    loudest = 0.0
    for c in range(len(d)):
        squares[c] = surprise[c] * surprise[c] / (information[c] + 1e-300)
        loudest = max(loudest, squares[c])
    return loudest


def signatures_ahead(
    F: Jacobian, gain: Gain, directions: Floats, ticks: float
) -> tuple[Floats, Floats]:
    """The whitened innovations that a step in each direction would leave, if the filter stayed as
    it is. They are by sample, reading and direction; each sample stands for its width in ticks."""
    e, widths, white = directions, list[int](), []
    A = F @ np.eye(len(e))
    seen = gain.root @ gain.H @ A
    A, width = A - gain.K @ gain.H @ A, 1
    A /= max(np.abs(np.linalg.eigvals(A)).max(), 1.0)  # one tick's gain may not suit for ever
    while sum(widths) < ticks:
        for _ in range(_SAMPLES_AN_OCTAVE * (1 + (width == 1))):
            white.append(seen @ e)
            e, widths = A @ e, [*widths, width]
        A, width = A @ A, 2 * width
    kept = int(np.searchsorted(np.cumsum(widths), ticks)) + 1
    return np.array(widths[:kept], float), np.array(white[:kept])
