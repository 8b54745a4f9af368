"""Ranks sources by how well an injection at each would explain the readings."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from linewalker.samples import Floats

# Costs are -2 ln(probability). An injection of any shape must fit better than one steady
# injection does by this much, and by this much more for each span that it uses.
_FREE_SHAPE_COST = 8.0
_SPAN_COST = 4.0
_SLOTS_A_SPAN = 4


@dataclass(frozen=True)
class Fit:
    """One source's best injection: from the start of slot `first` to the start of slot `last`."""

    misfit: float  # the sum of squared errors, in deviations
    penalty: float
    first: int
    last: int
    rate_kg_s: float


def fit_injections(responses: Floats, readings: Floats, flow: Floats | None = None) -> list[Fit]:
    """The best fit of each shape of injection, or none if the source reaches no reading.

    `responses` has a row for each reading, and a column for 1 kg/s in each slot of time; both are
    in units of the reading's deviation. With the source's `flow` in each slot, an injection that
    holds a concentration is tried as well as one that holds a rate.
    """
    felt = np.flatnonzero(responses.any(axis=0))
    rows = responses.any(axis=1)
    if not (readings[rows] > 0).any():
        return []
    total = float(readings @ readings)
    offset, slots = int(felt[0]), slice(felt[0], felt[-1] + 1)
    responses, readings = responses[rows, slots].astype(float), readings[rows]
    gram, match = responses.T @ responses, readings @ responses
    fits = []
    for shape in [np.ones(len(match))] + ([] if flow is None else [flow[slots]]):
        gain, first, last, size = _steady(gram * np.outer(shape, shape), match * shape)
        rate = size * float(shape[first:last].mean())
        fits.append(Fit(total - gain, 0.0, offset + first, offset + last, rate))

    starts = np.arange(0, len(match), _SLOTS_A_SPAN)
    spans = np.add.reduceat(responses, starts, axis=1)
    norms = np.linalg.norm(spans, axis=0).clip(1e-30)
    sizes, error = nnls(spans / norms, readings, maxiter=50 * len(starts))
    if sizes.any():
        # Spans that add little to the fit say nothing of when the injection began.
        used = np.flatnonzero(sizes >= 0.1 * sizes.max())
        first, last = offset + starts[used[0]], offset + starts[used[-1]] + _SLOTS_A_SPAN
        penalty = _FREE_SHAPE_COST + _SPAN_COST * np.count_nonzero(sizes)
        misfit = total - float(readings @ readings) + error**2
        fits.append(Fit(misfit, penalty, first, last, float(np.median((sizes / norms)[used]))))
    return [fit for fit in fits if fit.rate_kg_s > 0]


def _steady(gram: Floats, match: Floats) -> tuple[float, int, int, float]:
    """Over every run of slots, from running sums: the misfit removed, the run, and its size."""
    sums = np.zeros((len(match) + 1,) * 2)
    sums[1:, 1:] = gram.cumsum(axis=0).cumsum(axis=1)
    own = sums.diagonal()
    energy = own[:, None] + own - 2 * sums + 1e-10 * own[-1] + 1e-300
    matched = np.concatenate([[0], match.cumsum()])
    matched = np.triu(matched - matched[:, None]).clip(0)
    gains = matched**2 / energy
    # Slots that reach no sensor leave the fit as it is, so take the shortest of the best runs.
    firsts, lasts = np.nonzero(np.triu(gains >= gains.max() - 0.5, 1))
    best = np.argmin(lasts - firsts)
    run = int(firsts[best]), int(lasts[best])
    return float(gains.max()), *run, float(matched[run] / energy[run])


@dataclass(frozen=True)
class Suspect:
    source: int
    cost: float  # above the best suspect's
    start_s: float
    end_s: float
    rate_kg_s: float
    misfit: float  # mean square, in deviations


def rank(fits: dict[int, list[Fit]], readings: int, start_s: float, slot_s: float) -> list[Suspect]:
    """Best first. If nothing fits to within the deviations, they are taken to be too small."""
    least = min((fit.misfit for own in fits.values() for fit in own), default=0.0)
    inflation = max(1.0, 2 * least / max(readings, 1))

    def cost(fit: Fit) -> float:
        return fit.misfit / inflation + fit.penalty

    best = {source: min(own, key=cost) for source, own in fits.items() if own}
    lowest = min(map(cost, best.values()), default=0.0)
    suspects = [
        Suspect(
            source,
            cost(fit) - lowest,
            start_s + fit.first * slot_s,
            start_s + fit.last * slot_s,
            fit.rate_kg_s,
            fit.misfit / max(readings, 1),
        )
        for source, fit in best.items()
    ]
    return sorted(suspects, key=lambda suspect: round(suspect.cost, 6))
