"""The few causes that best explain the evidence, and how sure each one is."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from linewalker.base.samples import Floats
from linewalker.kinds.line.gas.hypotheses import GasCause, GasHypotheses

_MOST_CAUSES = 24


@dataclass(frozen=True)
class Term:
    """`margin` is the lead, in nats, over the best explanation that does without it.

    `rivals` are the hypotheses that such an explanation has instead.
    """

    column: int
    hypothesis: int
    size: float
    variance: float
    margin: float = np.inf
    rivals: tuple[int, ...] = ()


def explain(
    hypotheses: GasHypotheses, d: Floats, C: Floats, precisions: Floats, allowed: NDArray[np.bool_]
) -> list[Term]:
    """`precisions` and `allowed` have an entry a hypothesis; `d` and `C` may have several slots."""
    of = np.arange(len(d)) % len(hypotheses)
    search = _Search(
        d, C, precisions[of], hypotheses.costs[of], hypotheses.causes[of] == GasCause.LEAK
    )
    allowed, groups, faults = allowed[of], hypotheses.groups[of], hypotheses.faults[of]
    best, chosen = search.run(allowed)
    if not chosen:
        return []
    for _ in range(3):
        # A greedy choice may be wrong, so try without each cause and take what does better.
        others = {g: search.run(allowed & (groups != g)) for g in set(groups[chosen])}
        leader = max(others.values(), default=(-np.inf, []))
        if leader[0] <= best:
            break
        best, chosen = leader
    sizes, variances = search.solve(chosen)
    terms = []
    for column, size, variance in zip(chosen, sizes, variances, strict=True):
        score, instead = others.get(groups[column], (best, []))
        rivals = tuple(int(of[i]) for i in instead if groups[i] not in groups[chosen])
        # No harm is done by taking a boundary to have moved, unless that hides a fault.
        matters = faults[column] or faults[list(rivals)].any()
        margin = best - score if matters else np.inf
        terms.append(Term(column, int(of[column]), size, variance, margin, rivals))
    return terms


@dataclass(frozen=True)
class _Search:
    """Forward selection, then backward elimination, on the log-likelihood less the costs."""

    d: Floats
    C: Floats
    precisions: Floats
    costs: Floats
    positive: NDArray[np.bool_]

    def run(self, allowed: NDArray[np.bool_]) -> tuple[float, list[int]]:
        d, left = self.d.copy(), self.C.diagonal() + self.precisions
        allowed, floor = allowed.copy(), 1e-10 * left
        chosen: list[int] = []
        basis = np.empty((_MOST_CAUSES, len(d)))
        for k in range(_MOST_CAUSES):
            possible = allowed & (left > floor) & (left > 0) & ~(self.positive & (d < 0))
            gains = np.where(possible, d**2 / (2 * np.where(possible, left, 1)) - self.costs, 0)
            j = int(gains.argmax())
            if not gains[j] > 0:
                break
            root = np.sqrt(left[j])
            basis[k] = (self.C[j] - basis[:k, j] @ basis[:k]) / root
            d, left, allowed[j] = d - basis[k] * d[j] / root, left - basis[k] ** 2, False
            chosen.append(j)
        while chosen:
            sizes, variances = self.solve(chosen)
            gains = sizes**2 / (2 * variances) - self.costs[chosen]
            gains[self.positive[chosen] & (sizes < 0)] = -np.inf
            if gains.min() > 0:
                return float(sizes @ self.d[chosen] / 2 - self.costs[chosen].sum()), chosen
            del chosen[int(gains.argmin())]
        return 0.0, []

    def solve(self, chosen: list[int]) -> tuple[Floats, Floats]:
        covariance = np.linalg.inv(
            self.C[np.ix_(chosen, chosen)] + np.diag(self.precisions[chosen])
        )
        return covariance @ self.d[chosen], covariance.diagonal()
