"""Ranks sources by the probability that an injection at each gave the readings.

The probability is summed over the injection's start, end and rate, and over an ensemble of models
of the flows. So a source that fits only by a lucky choice ranks below one that fits by many.
Costs are -2 ln(probability).
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import nnls

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.water.likelihood import TAILS, Likelihood, ModelError, Observations, either

CREDIBLE = 0.98  # the probability that the sources said to fit hold between them
_TIE = 0.9  # of one source's probability: another with this much is its equal

_ON_TIME = 0.25  # the share of injections that start and end on the hour
_NEGLIGIBLE = 7.0  # a cost this far above the least adds little to a sum
_HOPELESS = 30.0  # nor can a closer search make up for this much
_MOST_STEPS = 24  # along a ridge, as of rates that all use up the chlorine
_GAINED = 1.0  # a round of the search that gains less is the last
_FINEST_RATE = 0.01  # the least step between the rates that are tried, as a share
_SPENT_RATE = 3.0  # times the least-squares rate, which is too low where a reading is spent
_PROPOSED_TIMES = 50  # least squares tries about this many starts, and the search does the rest
_ROUNDING = 1e-5  # of a running sum's square, in single precision
_LEAST_KG_S = 1e-9  # which keeps the log of a rate finite
_RATE_COST = 0.3  # for each factor of e: a source whose water hardly gets there needs a vast rate
# An injection of any shape must fit better than a steady one, and more so for each span it uses.
_FREE_SHAPE_COST, _SPAN_COST = 10.0, 3.0
_FAINT = 1e-4  # of the strongest span's response: a span with less is not fitted
_MINOR = 0.1  # of the largest span's part in the fit: one with less says nothing of the start
_PLAIN = 3.0  # deviations: a response this large could not have been missed
_NOISE_COST, _LEAST_CHANGE = 1.1, 20.0  # a row's from noise alone; and the least worth explaining


@dataclass(frozen=True)
class Candidate:
    """A source, and its likeliest injection. `unexplained` is a share of the readings' change."""

    source: int
    start_s: float
    end_s: float
    rate_kg_s: float
    cost: float
    unexplained: float

    def costlier(self, penalty: float) -> "Candidate":
        return replace(self, cost=self.cost + penalty)


Point = tuple[int, int, int]  # an injection's first slot, the one after its last, and its size
_SIZE, _START, _END, _LATER = (0, 0, 1), (1, 0, 0), (0, 1, 0), (1, 1, 0)


def _line(cost: Callable[..., float], at: Point, way: Point) -> tuple[Point, float]:
    """The best point along this way, and by how much the others on it lower the cost."""
    least = cost(*at)
    costs = {at: least}
    for sign in (1, -1):
        for steps in range(sign, sign * _MOST_STEPS, sign):
            to = at[0] + steps * way[0], at[1] + steps * way[1], at[2] + steps * way[2]
            costs[to] = cost(*to)
            least = min(least, costs[to])
            if costs[to] > least + _NEGLIGIBLE:
                break
    return min(costs, key=costs.__getitem__), least - either(np.array([*costs.values()]))


def _search(
    cost: Callable[..., float], tries: list[Point], an_hour: int, hopeless: float
) -> tuple[Point, float]:
    """The best injection from the best of these, and the cost of any near it.

    Size, start and end are nearly independent, so the sum over all is a product of sums over each.
    """
    at = min(tries, key=lambda point: cost(*point))
    if cost(*at) > hopeless + _HOPELESS:
        return at, cost(*at)
    while True:
        before, near = cost(*at), 0.0
        at = _line(cost, at, _LATER)[0]
        for way in (_SIZE, _START, _END):
            at, more = _line(cost, at, way)
            near += more
        on_time = round(at[0] / an_hour) * an_hour, round(at[1] / an_hour) * an_hour, at[2]
        summed = cost(*at) - near
        if cost(*on_time) < cost(*at) - _GAINED:
            at = on_time
        elif cost(*at) > min(before - _GAINED, hopeless):
            return at, summed


class Ranking:
    """Responses are to 1 kg/s, by member of the ensemble, slot of time, and row."""

    def __init__(
        self, seen: Observations, error: ModelError, slot_s: float, *, thorough: bool = False
    ) -> None:
        """Unless it is `thorough`, it gives up on a source that starts far behind the best."""
        self._seen, self._slot_s, self._likelihood = seen, slot_s, Likelihood(seen, error)
        self._ratio = max(error.gain, error.level, _FINEST_RATE)
        self._least, self._behind = math.inf, math.inf if thorough else _HOPELESS
        # Least squares only proposes injections, so it can take the errors from the readings.
        # It seeks one that explains the alarm, and not a routine dip.
        noise = np.hypot(seen.white, seen.wander)
        telling = seen.values * np.where(seen.alarming, 1, (seen.white / noise) ** 2)
        model = self._likelihood.model_variance((telling - noise).clip(0))
        self.deviations = np.sqrt(noise**2 + model + (seen.values - telling).clip(0) ** 2)
        self._readings = (telling / self.deviations).astype(np.float32)

    def _proposals(self, sums: Floats) -> dict[tuple[int, int], float]:
        """The run of slots that fits each member best by least squares, and its rate."""
        stride = math.ceil(sums.shape[1] / _PROPOSED_TIMES)
        slots = np.append(np.arange(0, sums.shape[1] - 1, stride), sums.shape[1] - 1)
        scaled = sums[:, slots] / self.deviations.astype(np.float32)
        gram, match = scaled @ scaled.transpose(0, 2, 1), scaled @ self._readings
        own, (first, last) = gram.diagonal(axis1=1, axis2=2), np.triu_indices(len(slots), 1)
        matched = (match[:, last] - match[:, first]).clip(0).astype(float)
        energy = (own[:, first] + own[:, last] - 2 * gram[:, first, last]).clip(0)
        rates = matched / (energy + _ROUNDING * own[:, last] + np.finfo(np.float32).tiny)
        runs = (matched * rates - 2 * np.log(last - first)).argmax(axis=1)
        return {
            (int(slots[first[run]]), int(slots[last[run]])): float(rates[member, run])
            for member, run in enumerate(runs)
            if rates[member, run] > 0
        }

    def steady(
        self, source: int, responses: Floats, start_s: float, shape: Floats | None = None,
        an_hour: int = 1,
    ) -> list[Candidate]:  # fmt: skip
        """At one rate, or one in `shape`. The slots are from `start_s`, with so many `an_hour`."""
        members, slots, rows = responses.shape
        shape, ratio = np.ones(slots) if shape is None else shape, self._ratio
        # Any run of slots is the difference of two running sums.
        sums, total = np.zeros((members, slots + 1, rows), np.float32), np.append(0, shape.cumsum())
        for slot, scale in enumerate(shape.tolist()):  # many times faster than cumsum on this axis
            np.add(sums[:, slot], responses[:, slot] * scale, out=sums[:, slot + 1])

        def predicted(first: int, last: int, size: int) -> Floats:
            return np.multiply(sums[:, last] - sums[:, first], math.exp(ratio * size), dtype=float)

        def rate_kg_s(first: int, last: int, size: int) -> float:
            return math.exp(ratio * size) * float(total[last] - total[first]) / (last - first)

        @cache
        def cost(first: int, last: int, size: int) -> float:
            if not 0 <= first < last <= slots:
                return math.inf
            # Starts are equally likely at any time, and lengths and rates on a scale of ratios.
            prior = ratio * self._slot_s / HOUR_S / (last - first + an_hour)
            prior *= 1 - _ON_TIME + _ON_TIME * an_hour**2 * (first % an_hour == last % an_hour == 0)
            vast = _RATE_COST * math.log(rate_kg_s(first, last, size) + _LEAST_KG_S)
            return self._likelihood.cost(predicted(first, last, size)) - 2 * math.log(prior) + vast

        tries = [
            (*run, round(math.log(factor * rate) / ratio))
            for run, rate in self._proposals(sums).items()
            for factor in ((1, _SPENT_RATE) if self._seen.spent.any() else (1,))
        ]
        if not tries:
            return []
        best, summed = _search(cost, tries, an_hour, self._least + self._behind)
        self._least = min(self._least, cost(*best))
        first_s, last_s = (float(start_s + slot * self._slot_s) for slot in best[:2])
        unexplained = self._unexplained(predicted(*best))
        return [Candidate(source, first_s, last_s, rate_kg_s(*best), summed, unexplained)]

    def free(self, source: int, responses: Floats, start_s: float, slots: int) -> list[Candidate]:
        """With its own rate in each span of `slots`, by non-negative least squares."""
        firsts = range(0, responses.shape[1], slots)
        spans = np.stack([responses[:, first : first + slots].sum(axis=1) for first in firsts], 1)
        mean = (spans.mean(axis=0, dtype=float) / self.deviations).T
        norms = np.linalg.norm(mean, axis=0)
        norms = np.where(norms > _FAINT * norms.max(), norms, np.inf)
        try:
            sizes = nnls(mean / norms, self._readings)[0]
        except RuntimeError:
            return []
        if not sizes.any():
            return []
        used, rates = np.flatnonzero(sizes >= _MINOR * sizes.max()), sizes / norms
        rate, predicted = float(np.median(rates[used])), rates @ spans
        cost = self._likelihood.cost(predicted) + _RATE_COST * math.log(rate + _LEAST_KG_S)
        cost += _FREE_SHAPE_COST + _SPAN_COST * int(np.count_nonzero(sizes))
        first_s, last_s = (
            float(start_s + i * slots * self._slot_s) for i in (used[0], used[-1] + 1)
        )
        return [Candidate(source, first_s, last_s, rate, cost, self._unexplained(predicted))]

    def _unexplained(self, predicted: Floats) -> float:
        """Of the rows that raised the alarm, or in which it says that one should have."""
        seen, expected = self._seen, self._likelihood.nearest(predicted)
        expected = np.where(seen.spent, np.minimum(expected, seen.values), expected)
        rows = seen.alarming | (expected > _PLAIN * self.deviations)
        left, whole = (
            (
                (TAILS + 1) * np.log1p((errors / self.deviations)[rows] ** 2 / TAILS) - _NOISE_COST
            ).sum()
            for errors in (seen.values - expected, seen.values)
        )
        return float(np.clip(left / max(whole, _LEAST_CHANGE), 0, 1))


def rank(candidates: Iterable[Candidate]) -> list[Candidate]:
    """One for each source, best first: its best injection, at the cost of any of them."""
    by_source: dict[int, list[Candidate]] = {}
    for candidate in sorted(candidates, key=lambda one: one.cost):
        by_source.setdefault(candidate.source, []).append(candidate)
    merged = [
        replace(own[0], cost=float(either(np.array([one.cost for one in own]))))
        for own in by_source.values()
    ]
    return sorted(merged, key=lambda one: (round(one.cost, 3), one.source))


def probabilities(ranked: list[Candidate], caution: float = 1.0) -> Floats:
    """`caution` divides the costs, for errors that the models do not hold."""
    costs = np.array([candidate.cost for candidate in ranked])
    chances = np.exp((costs.min(initial=np.inf) - costs) / (2 * caution))
    return chances / chances.sum()


def fitting(chances: Floats) -> int:
    """How many of the best it takes to be nearly sure of the true one. A tie is not cut."""
    if not len(chances):
        return 0
    last = min(int(chances.cumsum().searchsorted(CREDIBLE)), len(chances) - 1)
    return int((chances >= _TIE * chances[last]).sum())
