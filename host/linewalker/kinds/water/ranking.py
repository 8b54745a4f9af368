"""Ranks sources by the probability that an injection at each gave the readings.

For each member of an ensemble of flows, least squares proposes a few injections, which the
likelihood then weighs. So a source that fits only under lucky flows ranks below one that fits
under many. Costs are -2 ln(probability).
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls
from scipy.special import logsumexp

from linewalker.base.samples import Floats
from linewalker.kinds.water.likelihood import Likelihood, ModelError
from linewalker.kinds.water.network import Flags, Indices
from linewalker.kinds.water.rows import AROUND, Rows
from linewalker.kinds.water.scales import PULSE_S, SLOT_S

CREDIBLE = 0.98  # the probability that the sources said to fit hold between them
_TIE = 0.9  # of one source's probability: another with this much is its equal
_DRAWS = 5  # injections for each member, beside its best
_USUAL_SLOTS = PULSE_S / SLOT_S  # the median length of an injection
_SPENT_RATE = 2.5  # times the least-squares rate, and its square, where a reading is spent
_ROUNDING = 1e-5  # of a sum's square, in single precision
_FAINT = 3e-3  # of the strongest span's response: a span with less is not fitted
_SPAN_COST = 1.5  # for each span that an injection of any shape uses

INJECTION = np.dtype(
    [("member", int), ("start_s", float), ("end_s", float), ("rate_kg_s", float), ("cost", float)]
)


@dataclass(frozen=True)
class Candidate:
    """A source, its likeliest injection so far, and a sample of the `INJECTION`s that fit."""

    source: int
    start_s: float
    end_s: float
    rate_kg_s: float
    unexplained: float  # a share of the readings' change
    injections: np.ndarray

    @property
    def cost(self) -> float:
        return float(-2 * logsumexp(-self.injections["cost"] / 2))


def _outlasting(slots: Floats | Indices) -> Floats:
    """The share of injections that last longer. It is log-logistic, with four in five from a third
    of the median to three times it.
    """
    return 1 / (1 + (slots / _USUAL_SLOTS) ** 2)


class Ranking:
    """Responses are to 1 kg/s, by member of the ensemble, slot of time from `start_s`, and row."""

    def __init__(self, rows: Rows, error: ModelError, slot_s: float) -> None:
        self._slot_s, self.likelihood = slot_s, Likelihood(rows, error)
        self._last_s = float(rows.readings_s.max())
        self._scale = (1 / self.likelihood.deviations).astype(np.float32)
        # Least squares seeks an injection that explains the alarm, and not a routine dip.
        self._readings = rows.telling.astype(np.float32) * self._scale
        self._factors = _SPENT_RATE ** np.arange(3 if rows.spent.any() else 1)

    def steady(
        self, source: int, responses: Floats, start_s: float, shape: Floats | None = None
    ) -> list[Candidate]:
        """At one rate, or at one in `shape`."""
        members, slots, rows = responses.shape
        shape = np.ones(slots) if shape is None else shape
        # Any run of slots is the difference of two running sums.
        sums, total = np.zeros((members, slots + 1, rows), np.float32), np.append(0, shape.cumsum())
        for slot, scale in enumerate(shape.tolist()):  # many times faster than cumsum on this axis
            np.add(sums[:, slot], responses[:, slot] * scale, out=sums[:, slot + 1])
        first, last, sizes = self._proposals(sums)
        if not sizes.any():
            return []
        member, sizes = np.indices(first.shape)[0], sizes * self._factors[:, None, None]
        predicted = sizes[..., None] * (sums[member, last] - sums[member, first])
        rates = sizes * (total[last] - total[first]) / (last - first)
        # One that lasts to the end of the slots goes on, for as long as the prior has it.
        outlasting = _outlasting(last - first) * (1 - np.arange(_DRAWS + 1) / (_DRAWS + 1))
        ends = np.where(last < slots, last, first + _USUAL_SLOTS * np.sqrt(1 / outlasting - 1))
        times_s = (start_s + self._slot_s * slot for slot in (first, ends))
        return [self._candidate(source, predicted.reshape(-1, rows), 0, member, *times_s, rates)]

    def _proposals(self, sums: Floats) -> tuple[Indices, Indices, Floats]:
        """By member and draw: a run's first slot, the one after its last, and its size."""
        used = sums[:, -1].any(axis=0)
        scaled = sums[..., used] * self._scale[used]
        scaled /= (largest := scaled.max(initial=np.finfo(np.float32).tiny))
        gram, match = scaled @ scaled.transpose(0, 2, 1), scaled @ self._readings[used]
        own, (first, last) = gram.diagonal(axis1=1, axis2=2), np.triu_indices(gram.shape[1], 1)
        matched = (match[:, last] - match[:, first]).clip(0)
        energy = (own[:, first] + own[:, last] - 2 * gram[:, first, last]).clip(0)
        sizes = matched / (energy + _ROUNDING * (own[:, last] + _ROUNDING))
        gains = matched * sizes
        lengths = (last - first).astype(np.float32)
        prior = _outlasting(lengths - 1) - _outlasting(lengths) * (last < last[-1])
        # The rows' errors are not independent, so the fit counts for half.
        chances = (np.exp((gains - gains.max(axis=1, keepdims=True)) / 4) * prior).cumsum(axis=1)
        drawn = [c.searchsorted(c[-1] * (np.arange(_DRAWS) + 0.5) / _DRAWS) for c in chances]
        runs = np.column_stack([(gains + 2 * np.log(prior)).argmax(axis=1), drawn])
        return first[runs], last[runs], np.take_along_axis(sizes, runs, 1) / np.float64(largest)

    def free(self, source: int, responses: Floats, start_s: float) -> list[Candidate]:
        """With its own rate in each span of a few slots, by non-negative least squares."""
        firsts = np.arange(0, responses.shape[1], AROUND // 2)
        spans = np.add.reduceat(responses, firsts, axis=1)
        mean = (spans.mean(axis=0, dtype=float) * self._scale).T
        norms = np.linalg.norm(mean, axis=0)
        norms = np.where(norms > _FAINT * norms.max(), norms, np.inf)
        try:
            sizes = nnls(mean / norms, self._readings)[0]
        except RuntimeError:
            return []
        if not sizes.any():
            return []
        # A span with a minor part in the fit says nothing of the start.
        used, rates = np.flatnonzero(sizes >= sizes[sizes > 0].mean() / 2), sizes / norms
        times_s = start_s + self._slot_s * (firsts[used[[0, -1]]] + [0, AROUND // 2])
        cost, members = _SPAN_COST * (1 + int(np.count_nonzero(sizes))), np.arange(len(spans))
        injection = members, *times_s, np.median(rates[used])
        return [self._candidate(source, rates @ spans, cost, *injection)]

    def _candidate(
        self, source: int, predicted: Floats, cost: float, *parts: ArrayLike
    ) -> Candidate:
        """`parts` are an injection's fields, for each prediction. They share one prior."""
        costs, unexplained = self.likelihood.judge(predicted)
        columns = [part.ravel() for part in np.broadcast_arrays(*parts)]
        columns.append(costs + cost + 2 * np.log(len(costs)))
        injections = np.rec.fromarrays(columns, INJECTION)
        _, start_s, end_s, rate_kg_s, _ = injections[costs.argmin()].tolist()
        end_s = min(end_s, self._last_s)
        return Candidate(source, start_s, end_s, rate_kg_s, unexplained, injections)


def rank(candidates: Iterable[Candidate]) -> list[Candidate]:
    """One for each source, best first: its best kind of injection, with those of all kinds."""
    by_source: dict[int, list[Candidate]] = {}
    for candidate in sorted(candidates, key=lambda one: one.cost):
        by_source.setdefault(candidate.source, []).append(candidate)
    merged = [
        replace(own[0], injections=np.concatenate([one.injections for one in own]))
        for own in by_source.values()
    ]
    return sorted(merged, key=lambda one: (round(one.cost, 3), one.source))


def probabilities(ranked: list[Candidate], caution: float = 1.0) -> Floats:
    """`caution` divides the costs, for errors that the models do not hold."""
    costs = np.array([candidate.cost for candidate in ranked])
    chances = np.exp((costs.min(initial=np.inf) - costs) / (2 * caution))
    return chances / chances.sum()


def fitting(chances: Floats, credible: float = CREDIBLE) -> Flags:
    """Along the first axis: whether each is among the best, which are nearly sure to hold the true
    one. A tie is not cut.
    """
    ordered = -np.sort(-chances, axis=0)
    needed = ordered.cumsum(axis=0) - ordered <= credible * ordered.sum(axis=0)
    return chances >= _TIE * np.min(ordered, axis=0, where=needed, initial=np.inf)
