"""Accumulates the evidence for each hypothesis, after Willsky and Jones (1976).

The filter runs as if nothing were wrong. A cause of size b, from a given onset, then leaves an
error b·e in the estimate and b·G in the innovations. Summing d = G'Wν and C = G'WG gives a linear
regression on all causes at once. For a bias that begins in this row, d/√C is the bank's t.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas

from linewalker.base.samples import Floats
from linewalker.estimation.filters import square_root
from linewalker.estimation.local_filters import Bank
from linewalker.kinds.line.gas.hypotheses import GasCause, GasHypotheses

SLOTS = 4  # onsets kept for each hypothesis
OLDEST_ROWS, _OLDEST_DELAYS = 1000, 6
_CREDIT_KEPT = 0.99  # from row to row
_YOUTH = 0.7  # how much a recent onset is preferred, as it has had less time to show itself


class Evidence:
    """A column is one hypothesis in one slot, slot by slot."""

    def __init__(self, hypotheses: GasHypotheses, states: int) -> None:
        self._hypotheses, self._count = hypotheses, len(hypotheses)
        columns = SLOTS * self._count
        self.e, self.d = np.zeros((states, columns)), np.zeros(columns)
        self._lower = np.zeros((columns, columns))  # of C
        self.ages_s, self.ages = np.zeros(columns), np.zeros(columns)
        # The greatest variance of each sensor's rounding, lag and thermal error, since each onset.
        self.held = np.zeros((columns, len(hypotheses.direct)))
        self._credit = np.zeros(columns)
        self._live = np.zeros(columns, bool)
        self._waited_s, self._turn = 0.0, 0
        self.newest: NDArray[np.intp] = np.arange(self._count)

    @property
    def C(self) -> Floats:
        return self._lower + np.tril(self._lower, -1).T

    def _scores(self) -> Floats:
        return abs(self.d) / np.sqrt(abs(self._lower.diagonal()) + 1e-300)

    def is_notable(self) -> bool:
        """Whether any hypothesis earns its cost."""
        return bool((self._scores().reshape(SLOTS, -1) ** 2 > 2 * self._hypotheses.costs).any())

    def advance(
        self, F: Floats, births: Floats, forcing: Floats, span_s: float, delay_s: float
    ) -> None:
        """Begin a row: each hypothesis gives up its least promising onset for this one.

        Those that are delayed take turns at that, so that their onsets span twice `delay_s`.
        """
        delayed = self._hypotheses.delayed
        scores = np.maximum(self._scores(), self._credit).reshape(SLOTS, -1)
        promise = scores - _YOUTH * np.log1p(self.ages).reshape(SLOTS, -1)
        promise[:, delayed] = -self.ages.reshape(SLOTS, -1)[:, delayed]
        each, expired = np.arange(self._count), (self.ages > OLDEST_ROWS).reshape(SLOTS, -1)
        expired[:, delayed] = self.ages_s.reshape(SLOTS, -1)[:, delayed] > _OLDEST_DELAYS * delay_s
        promise[scores.argmax(axis=0), each] = np.inf
        promise[~self._live.reshape(SLOTS, -1) | expired] = -np.inf
        self.newest = promise.argmin(axis=0) * self._count + each
        due = ~np.isin(each, delayed)
        self._waited_s += span_s
        if len(delayed) and self._waited_s * len(delayed) * (SLOTS - 1) > 2 * delay_s:
            self._waited_s, self._turn = 0.0, (self._turn + 1) % len(delayed)
            due[delayed[self._turn]] = True
        self.forget(self.newest[due])
        self._live[self.newest[due]] = True
        self.e = F @ self.e
        self.e[:, self.newest[due]] = births[:, due]
        grown = np.where(self._hypotheses.grows, self.ages_s.reshape(SLOTS, -1) + span_s / 2, 1.0)
        self.e.reshape(len(F), SLOTS, -1)[:] += forcing[:, None] * grown
        self.ages += 1
        self.ages_s += span_s
        self._credit *= _CREDIT_KEPT

    def add(self, bank: Bank, rows: NDArray[np.bool_], weight: float, held: Floats) -> None:
        """The innovations of these sensors. `weight` is below 1 where the model fits badly."""
        np.maximum(self.held, held, out=self.held)
        direct = self._hypotheses.readings(self.ages_s.reshape(SLOTS, -1))
        G = bank.H @ self.e
        G += direct[rows].reshape(G.shape)
        G *= self._live
        if len(G):
            white = np.sqrt(weight) * square_root(bank.W).T @ G
            self.d += weight * bank.g @ G
            blas.dsyrk(1.0, white.T, 1.0, self._lower.T, overwrite_c=True)
            self.e -= bank.K @ G

    def forget(self, columns: NDArray[np.intp]) -> None:
        self._lower[columns] = 0
        self._lower[:, columns] = 0
        self.e[:, columns] = 0
        self._live[columns] = False
        for part in (self.d, self.ages_s, self.ages, self.held, self._credit):
            part[columns] = 0

    def forget_sensor(self, sensor: int) -> None:
        self.forget(np.flatnonzero(np.tile(self._hypotheses.groups == sensor, SLOTS)))

    def best(
        self, hypotheses: NDArray[np.intp], precisions: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """d, the information and e of the present size, for the onset that most favours each."""
        columns = hypotheses + self._count * np.arange(SLOTS)[:, None]
        information = self._lower.diagonal()[columns] + precisions[hypotheses]
        best = (self.d[columns] / np.sqrt(information)).argmax(axis=0), np.arange(len(hypotheses))
        ages_s = self.ages_s[columns[best]].clip(1)
        extents = np.where(self._hypotheses.grows[hypotheses], ages_s, 1.0)
        return (
            self.d[columns[best]] / extents,
            information[best] / extents**2,
            self.e[:, columns[best]] / extents,
        )

    def oldest(self, hypothesis: int, precision: float) -> tuple[int, float, float]:
        """The column of its earliest onset, and its size and variance there."""
        columns = hypothesis + self._count * np.arange(SLOTS)
        column = int(columns[self.ages[columns].argmax()])
        variance = float(1 / (self._lower[column, column] + precision))
        return column, float(self.d[column]) * variance, variance

    def feigned(self, column: int) -> Floats:
        """The size that this column takes from a unit bias of each sensor, at its worst onset."""
        overlap = np.append(self._lower[column, :column], self._lower[column:, column])
        biases = overlap.reshape(SLOTS, -1)[:, self._hypotheses.of[GasCause.BIAS]]
        return abs(biases).max(axis=0) / overlap[column]

    def credit(self, columns: NDArray[np.intp], scores: Floats) -> None:
        """Keep onsets that looked good before something else explained them away."""
        self._credit[columns] = np.maximum(self._credit[columns], scores)

    def accept(self, column: int, precision: float) -> tuple[Floats, Floats]:
        """Condition all else on this cause. Gives the estimate's error, and its deviation."""
        self._credit = np.maximum(self._credit, self._scores())
        overlap = np.append(self._lower[column, :column], self._lower[column:, column])
        information = overlap[column] + precision
        size, error = self.d[column] / information, self.e[:, column].copy()
        self.d -= overlap * size
        self._lower -= np.tril(np.outer(overlap, overlap / information))
        self.e -= np.outer(error, overlap / information)
        self.forget(np.array([column]))
        return error * size, error / np.sqrt(information)
