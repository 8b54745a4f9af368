"""The choice between causes: the few that best explain the GLR bank's sums, each at its cost.

A cause is one candidate, whose size is a sum of terms: steps and ramps from the bank's onsets. So
a fault that opens slowly, holds and is mended is one cause, in one place.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from linewalker.base.compiling import njit
from linewalker.base.samples import Floats
from linewalker.estimation.filters import whitener
from linewalker.estimation.glr import GlrBank

_MOST_CAUSES, _MOST_TERMS = 12, 5
_HYSTERESIS = 5.0  # nats below its cost, down to which a cause that was chosen is kept
_TERM_COST, _TIMING_COST = 7.0, 1.5  # in nats, of each term after a cause's first
_MOST_RIVALS, _NEAR = 2, 0.6  # of the best single term's gain, from which another's is refined
_RAMP_SCALES = 10.0  # a ramp that has ended is two, each of which is far larger than their sum
_USUAL_SHARE, _SIZE_COST = 0.02, 2.0  # of its scale; and nats for each e-fold that it is larger
_REVERSED = 0.3  # of its peak or a usual size: a cause that turns by more costs as the other sign

Shape = tuple[int, tuple[int, ...]]  # a candidate and its terms


@dataclass(frozen=True)
class Candidates:
    """Each mixes two of the bank's hypotheses, as a leak between two nodes does.

    Those of one group are the same verdict. A scale is a size that would be very large.
    """

    first: np.ndarray
    second: np.ndarray
    shares: Floats  # of the second
    groups: np.ndarray
    scales: Floats

    def weights(self, bank: GlrBank, candidate: int, terms: tuple[int, ...]) -> Floats:
        """A row for each term: the mix of the bank's columns whose size is now 1."""
        weights, rows = np.zeros((len(terms), bank.terms, len(bank.states))), np.arange(len(terms))
        weights[rows, terms, self.first[candidate]] += 1 - self.shares[candidate]
        weights[rows, terms, self.second[candidate]] += self.shares[candidate]
        return weights.reshape(len(terms), -1) / bank.extents[list(terms), None]


@dataclass(frozen=True)
class Cause:
    """Terms are oldest first, and `parts` are what each adds now. `course` is the size just after
    each began, and now. `gains` and `peaks` are by candidate: what each would give in its stead."""

    candidate: int
    terms: tuple[int, ...]
    parts: Floats
    course: Floats
    sd: float
    gains: Floats  # in nats, after the cost
    peaks: Floats
    rivals: tuple["Cause", ...] = ()  # the best of other verdicts, in its stead

    @property
    def gain(self) -> float:
        return float(self.gains[self.candidate])

    @property
    def size(self) -> float:
        return float(self.course[-1])

    @property
    def peak(self) -> float:
        return float(self.peaks[self.candidate])


class Choice:
    """`costs` are in nats, by sign (positive, negative), first term and candidate. A cause that
    `steps_only`, by sign and candidate, has no other shape."""

    def __init__(
        self, bank: GlrBank, candidates: Candidates, costs: Floats, steps_only: np.ndarray
    ) -> None:
        self._bank, self._candidates, self._costs, self._C = bank, candidates, costs, bank.C
        self._steps_only, self._ranks = steps_only, bank.ages_s.argsort().argsort().repeat(2)
        self._extents, self._ages_s = bank.extents, np.repeat(bank.ages_s, 2)
        self._all = np.arange(len(candidates.first))
        self._vague = np.where(np.arange(bank.terms) % 2, _RAMP_SCALES, 1.0) ** -2
        count = len(self._all)
        self._singles = (
            np.tile(self._all, bank.terms),
            np.arange(bank.terms).repeat(count).reshape(-1, 1),
        )
        self._given([])

    def best(self, before: list[Cause]) -> list[Cause]:
        """Searches both from the last choice and afresh, as either alone can be led astray."""
        chosen = self._improved([(cause.candidate, cause.terms) for cause in before], _HYSTERESIS)
        if before and sum(len(terms) for _, terms in chosen) > 1:
            chosen = max(chosen, self._improved([], 0.0), self._split(chosen), key=self._score)
        return [self._cause(shape, chosen) for shape in chosen]

    def _given(self, shapes: list[Shape]) -> float:
        """Take these out of the sums from now on. Returns the log likelihood that they earn."""
        self._gains: Floats | None = None
        self._U, self._d, earned = np.empty((0, len(self._C))), self._bank.d, 0.0
        if shapes:
            W = np.vstack([self._candidates.weights(self._bank, *shape) for shape in shapes])
            vague = [
                self._vague[t] / self._candidates.scales[c] ** 2 for c, ts in shapes for t in ts
            ]
            some = np.flatnonzero(W.any(axis=0))
            overlaps = W[:, some] @ self._C[some]
            root = whitener(overlaps @ W.T + np.diag(vague))
            self._U, white = root @ overlaps, root @ (W @ self._d)
            self._d, earned = self._d - white @ self._U, float(white @ white / 2)
        return earned

    def _fit(self, c: np.ndarray, terms: np.ndarray) -> tuple[Floats, Floats, Floats, Floats]:
        """For candidates with rows of terms: the gains, parts, course and the size's variance."""
        mixes = self._candidates.first[c], self._candidates.second[c], self._candidates.shares[c]
        scales = self._candidates.scales[c]
        earned, parts, variances = _regress(
            self._C, self._U, self._d, *mixes, scales, terms, self._extents
        )
        costs, course = _price(
            self._costs, self._steps_only, c, scales, terms, parts, self._ages_s, self._ranks
        )
        return np.fmax(earned - costs, -np.inf), parts, course, variances

    def _single_gains(self) -> Floats:
        if self._gains is None:
            self._gains = self._fit(*self._singles)[0]
        return self._gains

    def _best_of(self, c: np.ndarray, terms: np.ndarray) -> tuple[float, Shape]:
        gains = self._fit(c, terms)[0]
        best = int(gains.argmax())
        ordered = sorted(terms[best].tolist(), key=lambda term: (-self._ages_s[term], term))
        return float(gains[best]), (int(c[best]), tuple(ordered))

    def _placed(self, terms: tuple[int, ...], group: int) -> tuple[float, Shape]:
        alike = np.flatnonzero(self._candidates.groups == group)
        return self._best_of(alike, np.tile(terms, (len(alike), 1)))

    def _refined(self, shape: Shape) -> tuple[float, Shape]:
        """Drop, change or add a term, and then place it anew, for as long as that gains."""
        group = self._candidates.groups[shape[0]]
        best, every = self._placed(shape[1], group), range(self._bank.terms)
        for _ in range(_MOST_TERMS):
            c, terms = best[1]
            fewer = [terms[:k] + terms[k + 1 :] for k in range(len(terms))]
            trials = [[(*rest, t) for rest in fewer for t in every if t not in rest]]
            trials += [fewer] * (len(terms) > 1)
            trials += [[(*terms, t) for t in every if t not in terms]] * (len(terms) < _MOST_TERMS)
            shaped = max(self._best_of(np.full(len(rows), c), np.array(rows)) for rows in trials)
            if shaped[1] == best[1] or not shaped[0] > best[0]:
                break
            best = self._placed(shaped[1][1], group)
        return best

    def _improved(self, shapes: list[Shape], slack: float) -> list[Shape]:
        """Refine each beside the others, and add one, until none earns its cost."""
        shapes, stale = list(shapes), list(shapes)
        for _ in range(_MOST_CAUSES):
            for shape in stale:
                shapes.remove(shape)
                self._given(shapes)
                tried = [self._refined(shape), *self._rivals(shape)]
                shapes += [max(tried)[1]] * (max(tried)[0] > -slack)
            self._given(shapes)
            if len(shapes) >= _MOST_CAUSES or not self._single_gains().max() > 0:
                break
            stale, shapes = list(shapes), [*shapes, max(self._rivals((-1, ())))[1]]
        return shapes

    def _split(self, shapes: list[Shape]) -> list[Shape]:
        """With the latest term that is not its cause's only one as a cause of its own."""
        longer = [shape for shape in shapes if len(shape[1]) > 1]
        if not longer:
            return shapes
        c, terms = whole = min(longer, key=lambda shape: self._ages_s[shape[1][-1]])
        shapes = [*(shape for shape in shapes if shape != whole), (c, terms[:-1])]
        self._given(shapes)
        return self._improved(
            [*shapes, self._best_of(self._all, np.tile(terms[-1:], (len(self._all), 1)))[1]], 0.0
        )

    def _score(self, shapes: list[Shape]) -> float:
        """What they earn together, less each one's cost at the size that the others leave it."""
        score = together = self._given(shapes)
        for shape in shapes:
            alone = together - self._given([other for other in shapes if other != shape])
            score -= alone - self._best_of(np.array(shape[:1]), np.array(shape[1:]))[0]
        return score

    def _rivals(self, shape: Shape) -> list[tuple[float, Shape]]:
        """The best of other verdicts, and of its own from one term, that come anywhere near it."""
        gains, groups = self._single_gains().copy(), self._candidates.groups[self._singles[0]]
        least, rivals = _NEAR * gains.max() - _HYSTERESIS - _TERM_COST, list[tuple[float, Shape]]()
        while len(rivals) < _MOST_RIVALS and gains[best := int(gains.argmax())] > least:
            single = int(self._singles[0][best]), (int(self._singles[1][best, 0]),)
            rivals += [self._refined(single)] * (single != shape)
            gains[groups == groups[best]] = -np.inf
        return rivals

    def _cause(self, shape: Shape, shapes: list[Shape]) -> Cause:
        self._given([other for other in shapes if other != shape])
        groups = self._candidates.groups
        rivals = [
            self._described(s) for _, s in self._rivals(shape) if groups[s[0]] != groups[shape[0]]
        ]
        return replace(self._described(shape), rivals=tuple(rivals))

    def _described(self, shape: Shape) -> Cause:
        c, terms = shape
        gains, parts, course, variances = self._fit(self._all, np.tile(terms, (len(self._all), 1)))
        peaks = course[self._all, np.abs(course).argmax(axis=1)]
        singles = self._single_gains().reshape(self._bank.terms, -1).max(axis=0)
        gains = np.where(self._all == c, gains, np.fmax(gains, singles))
        return Cause(c, terms, parts[c], course[c], math.sqrt(abs(variances[c])), gains, peaks)


@njit(cache=True, error_model="numpy")
def _regress(
    C: Floats, U: Floats, d: Floats, first: np.ndarray, second: np.ndarray, shares: Floats,
    scales: Floats, terms: np.ndarray, extents: Floats,
) -> tuple[Floats, Floats, Floats]:  # fmt: skip
    """By row of terms: the log likelihood earned, each term's part, and their sum's variance.

    The normal equations are (C - U'U) parts = d, for mixes of each term's two columns.
    """
    rows, size = terms.shape
    earned, parts, variances = np.zeros(rows), np.zeros((rows, size)), np.zeros(rows)
    M, count = np.zeros((size, size + 2)), len(d) // len(extents)
    for n in range(rows):
        a, b = 1 - shares[n], shares[n]
        for t in range(size):
            i, j = terms[n, t] * count + first[n], terms[n, t] * count + second[n]
            for s in range(t, size):
                k, m = terms[n, s] * count + first[n], terms[n, s] * count + second[n]
                total = a * (a * C[i, k] + b * C[i, m]) + b * (a * C[j, k] + b * C[j, m])
                total *= 1 + 1e-9 * (s == t)
                for u in U:
                    total -= (a * u[i] + b * u[j]) * (a * u[k] + b * u[m])
                M[t, s] = total / (extents[terms[n, t]] * extents[terms[n, s]])
            M[t, t] += (scales[n] * (_RAMP_SCALES if terms[n, t] % 2 else 1.0)) ** -2
            M[t, size], M[t, size + 1] = (a * d[i] + b * d[j]) / extents[terms[n, t]], 1.0
        for t in range(size):  # Gauss's elimination, in the upper triangle
            for s in range(t + 1, size):
                for k in range(s, size + 2):
                    M[s, k] -= M[t, s] / M[t, t] * M[t, k]
            earned[n] += M[t, size] ** 2 / M[t, t] / 2
            variances[n] += M[t, size + 1] ** 2 / M[t, t]
        for t in range(size - 1, -1, -1):
            for s in range(t + 1, size):
                M[t, size] -= M[t, s] * parts[n, s]
            parts[n, t] = M[t, size] / M[t, t]
    return earned, parts, variances


@njit(cache=True, error_model="numpy")
def _price(
    costs: Floats, steps_only: np.ndarray, candidates: np.ndarray, scales: Floats,
    terms: np.ndarray, parts: Floats, ages_s: Floats, ranks: np.ndarray,
) -> tuple[Floats, Floats]:  # fmt: skip
    """By row of terms: the cost, and the course."""
    rows, size = terms.shape
    prices, course = np.zeros(rows), np.zeros((rows, size + 1))
    for n in range(rows):
        c, first, usual = candidates[n], terms[n, 0], _USUAL_SHARE * scales[n]
        highest, lowest, pairs, ramps = 0.0, 0.0, 0, 0
        for s in range(size + 1):
            then_s = ages_s[terms[n, s]] if s < size else 0.0
            for t in range(size):
                age_s = ages_s[terms[n, t]]
                grown = 1 - then_s / (age_s + 1e-9) if terms[n, t] % 2 else 1.0
                course[n, s] += (age_s >= then_s) * grown * parts[n, t]
            highest, lowest = max(highest, course[n, s]), min(lowest, course[n, s])
        for t in range(size):
            term = terms[n, t]
            first, ramps = term if ages_s[term] > ages_s[first] else first, ramps + term % 2
            # Two like terms from neighbouring onsets are one, from a time between them.
            for s in range(size):
                is_like = term % 2 == terms[n, s] % 2 and parts[n, t] * parts[n, s] > 0
                pairs += is_like and ranks[terms[n, s]] == ranks[term] + 1
        sign = int(-lowest > highest)
        prices[n] = costs[sign, first, c]
        if min(highest, -lowest) > _REVERSED * min(max(highest, -lowest), usual):
            prices[n] = max(costs[0, first, c], costs[1, first, c]) + _TERM_COST
        prices[n] += _SIZE_COST * math.log(max(abs(course[n, size]) / usual, 1.0))
        prices[n] += _TERM_COST * (size - 1 - pairs) + _TIMING_COST * pairs
        if steps_only[sign, c] and (ramps or size - 1 > min(pairs, 1)):
            prices[n] = np.inf
    return prices, course
