"""The choice between causes: the few that best explain the GLR bank's sums, each at its cost."""

from dataclasses import dataclass

import numpy as np

from linewalker.base.samples import Floats
from linewalker.estimation.glr import ONSETS, GlrBank

MOST_CAUSES = 5
_HYSTERESIS = 5.0  # nats below its cost, down to which a cause that was chosen is kept


@dataclass(frozen=True)
class Candidates:
    """Each mixes two of the bank's hypotheses, as a leak between two nodes does.

    Those of one group are the same verdict. A precision is the inverse variance of a prior size.
    """

    first: np.ndarray
    second: np.ndarray
    shares: Floats  # of the second
    groups: np.ndarray
    precisions: Floats


@dataclass(frozen=True)
class Cause:
    """The arrays are by onset and candidate: what each would give in this one's stead."""

    onset: int
    candidate: int
    size: float
    sd: float
    gains: Floats  # in nats, after the cost
    sizes: Floats

    @property
    def gain(self) -> float:
        return float(self.gains[self.onset, self.candidate])


class Choice:
    """`costs` are in nats, by sign (positive, negative), onset and candidate."""

    def __init__(self, bank: GlrBank, candidates: Candidates, costs: Floats) -> None:
        starts = len(bank.states) * np.arange(ONSETS)[:, None]
        self._i, self._j = (starts + candidates.first).ravel(), (starts + candidates.second).ravel()
        self._b = b = np.tile(candidates.shares, ONSETS)
        self._C, self._costs, self._count = bank.C, costs.reshape(2, -1), len(candidates.first)
        self._precisions = np.tile(candidates.precisions, ONSETS)
        C, i, j = self._C, self._i, self._j
        self._d = self._mixed(bank.d)
        self._information = (1 - b) ** 2 * C[i, i] + 2 * b * (1 - b) * C[i, j] + b**2 * C[j, j]
        self._information += self._precisions
        self._overlaps: dict[int, Floats] = {}
        self._tried: dict[tuple[int, ...], tuple[Floats, Floats, Floats]] = {}

    def best(self, before: list[Cause]) -> list[Cause]:
        """Searches both afresh and from the last choice, as either alone can be led astray."""
        kept = [cause.onset * self._count + cause.candidate for cause in before]
        afresh = self._improved([], 0.0)
        chosen = self._improved(kept, _HYSTERESIS) if kept else afresh
        if afresh and self._score(afresh) > self._score(chosen):
            chosen = afresh
        causes = []
        for c, size in zip(chosen, self._sizes(chosen), strict=True):
            gains, sizes, variances = self._given([other for other in chosen if other != c])
            tables = gains.reshape(ONSETS, -1), sizes.reshape(ONSETS, -1)
            causes.append(Cause(*divmod(c, self._count), size, variances[c] ** 0.5, *tables))
        return causes

    def _mixed(self, columns: Floats) -> Floats:
        return (1 - self._b) * columns[self._i] + self._b * columns[self._j]

    def _overlap(self, chosen: list[int]) -> tuple[Floats, Floats]:
        """The information that each of these shares with every candidate, and with each other."""
        for c in set(chosen) - self._overlaps.keys():
            row = (1 - self._b[c]) * self._C[self._i[c]] + self._b[c] * self._C[self._j[c]]
            self._overlaps[c] = self._mixed(row)
        rows = np.array([self._overlaps[c] for c in chosen])
        return rows, rows[:, chosen] + np.diag(self._precisions[chosen])

    def _sizes(self, chosen: list[int]) -> Floats:
        return np.linalg.solve(self._overlap(chosen)[1], self._d[chosen]) if chosen else np.empty(0)

    def _score(self, chosen: list[int]) -> float:
        sizes = self._sizes(chosen)
        costs = self._costs[(sizes < 0).astype(int), chosen]
        return float(sizes @ self._d[chosen] / 2 - costs.sum())

    def _given(self, chosen: list[int]) -> tuple[Floats, Floats, Floats]:
        """Each candidate's gain, size and variance, if it joins these."""
        if (key := tuple(sorted(chosen))) not in self._tried:
            d, information = self._d, self._information
            if chosen:
                rows, joint = self._overlap(chosen)
                weights = np.linalg.inv(joint) @ rows
                d, information = d - d[chosen] @ weights, information - (rows * weights).sum(axis=0)
            variances = 1 / np.maximum(information, self._precisions + 1e-9 * self._information)
            gains = d**2 * variances / 2 - np.where(d > 0, *self._costs)
            gains[chosen] = -np.inf
            self._tried[key] = gains, d * variances, variances
        return self._tried[key]

    def _improved(self, chosen: list[int], slack: float) -> list[int]:
        """Replace each cause by the best in its stead, and add one, until none earns its cost."""
        chosen = list(chosen)
        for _ in range(MOST_CAUSES + 1):
            for c in list(chosen):
                chosen.remove(c)
                gains = self._given(chosen)[0]
                chosen += [int(gains.argmax())] * bool(gains.max() > -slack)
            gains = self._given(chosen)[0]
            if len(chosen) == MOST_CAUSES or not gains.max() > 0:
                break
            chosen.append(int(gains.argmax()))
        return chosen


def weights_of(bank: GlrBank, candidates: Candidates, onset: int, candidate: int) -> Floats:
    """A candidate, as a mix of the bank's columns."""
    weights, start = np.zeros(len(bank.d)), bank.columns(onset).start
    weights[start + candidates.first[candidate]] += 1 - candidates.shares[candidate]
    weights[start + candidates.second[candidate]] += candidates.shares[candidate]
    return weights
