"""Leaks inside the filter: a rate and a position each, estimated with the rest of the state."""

import math

import numpy as np

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.estimation.filters import Filter
from linewalker.kinds.line.gas.process_noise import GasProcessNoise
from linewalker.kinds.line.gas.space import LEAKS, StateSpace

_FEWEST_SETTLING_ROWS = 3
# The variance that a new leak gains as the line settles: over its rate's square if only the ends
# have sensors, and over the square of the gap between the pressure sensors around it.
_RATE_FREEDOM, _PLACE_FREEDOM = 0.2, 0.1
_RATE_WANDER, _RATE_WANDER_S = 0.01, 600.0  # a hole's flow follows the line's pressure
_PLACE_WANDER = 0.05  # cells in an hour, so that a first error of position can be forgotten
# A site's evidence is divided by this many nats, and this share of the best's.
_TEMPER_NATS, _TEMPER_SHARE = 3.0, 0.02
_NEW_PLACE_SD, _NEW_RATE_SD = 0.5, 0.3  # of a cell and of the rate, beyond the evidence's own
_APART_CELLS, _APART_DEVIATIONS = 2, 4  # at which two leaks are told apart


class LeakStates:
    def __init__(self, space: StateSpace) -> None:
        self._space = space
        self._ages_s: dict[int, float] = {}  # since it was last fitted, by its rate's state
        self._open_s: dict[int, float] = {}  # since it began
        self.settling_s = 0.0

    def advance(self, process_noise: GasProcessNoise, x: Floats, span_s: float) -> Floats:
        """The variance that each state gains. A new leak is left free until the line has settled,
        as the first waves to reach the sensors can fit a wrong place and rate.
        """
        model, variance = self._space.model, np.zeros(len(x))
        self.settling_s = max(process_noise.settling_s, _FEWEST_SETTLING_ROWS * span_s)
        for rate, place in self._space.leaks(x):
            age_s = self._ages_s[rate] = self._ages_s.get(rate, 0.0) + span_s
            self._open_s[rate] = self._open_s.get(rate, 0.0) + span_s
            freedom = math.exp(-2 * age_s / self.settling_s) * span_s / self.settling_s
            gap_m = self._space.gap_m(x[place], 2)
            sparseness = gap_m / model.line.length
            wander2 = _RATE_WANDER**2 * min(span_s / _RATE_WANDER_S, 1)
            variance[rate] = x[rate] ** 2 * (_RATE_FREEDOM * sparseness * freedom + wander2)
            variance[place] = _PLACE_FREEDOM * gap_m**2 * freedom
            variance[place] += (_PLACE_WANDER * model.spacing_m) ** 2 * span_s / HOUR_S
        return variance

    def take_in(
        self, estimator: Filter, d: Floats, information: Floats, errors: Floats, age_s: float = 0.0
    ) -> None:
        """Open a leak of this age, or add to a known one, weighing each site by its evidence."""
        space, x = self._space, estimator.x
        rates = np.maximum(d / information, 1e-9)
        # Tempered, since only a few onsets of each site were tried.
        nats = rates**2 * information / 2
        weights = np.exp((nats - nats.max()) / (_TEMPER_NATS + _TEMPER_SHARE * nats.max()))
        weights /= weights.sum()
        rate, place = self._states(estimator, weights, age_s)
        if (rate, place) not in space.leaks(x):
            self._open_s[rate] = 0.0
        errors = errors.copy()
        errors[rate] = 1
        changes = errors * rates
        shares = rates / (rates + max(x[rate], 0)) if (rate, place) in space.leaks(x) else 1.0
        changes[place] = shares * (space.sites_m - x[place])
        mean = changes @ weights
        scatter = changes - mean[:, None]
        Q = (scatter * weights) @ scatter.T + (errors * weights / information) @ errors.T
        Q[place, place] += (_NEW_PLACE_SD * space.model.spacing_m) ** 2
        Q[rate, rate] += (_NEW_RATE_SD * mean[rate]) ** 2
        # What the filter made of the leak until now is undone only as well as its onset is known.
        undone = mean.copy()
        undone[[rate, place]] = 0
        Q += np.outer(undone, undone) / 4
        estimator.shift(mean)
        estimator.widen(Q)
        self._ages_s[rate] = 0.0

    def _states(self, estimator: Filter, weights: Floats, age_s: float) -> tuple[int, int]:
        """A second leak is one that began well after the first, and clearly elsewhere."""
        space, x, P = self._space, estimator.x, estimator.P
        place_m = weights @ space.sites_m
        spread_m2 = weights @ (space.sites_m - place_m) ** 2
        known = space.leaks(x)
        for rate, place in sorted(known, key=lambda states: abs(x[states[1]] - place_m)):
            reach_m = _APART_DEVIATIONS * math.sqrt(P[place, place] + spread_m2)
            reach_m += _APART_CELLS * space.model.spacing_m
            new = self._open_s.get(rate, 0.0) - age_s < self.settling_s
            if new or abs(x[place] - place_m) < reach_m or len(known) == LEAKS:
                return rate, place
        free = int(np.argmin(x[space.leak_places]))
        return space.leak_rates.start + free, space.leak_places.start + free
