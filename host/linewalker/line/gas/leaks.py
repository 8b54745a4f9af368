"""Leaks inside the filter: a rate and a position each, estimated with the rest of the state."""

import math

import numpy as np

from linewalker.events import Event
from linewalker.line.gas.filters import Filter
from linewalker.line.gas.prior import CLOSED_LEAK_SD
from linewalker.line.gas.space import LEAKS, StateSpace
from linewalker.samples import Floats

_CONFIRM_ROWS, _CLOSE_ROWS = 3, 15
_GRID_SD = 0.1  # of a cell: what the grid adds to a position's deviation


def take_in(
    space: StateSpace, estimator: Filter, d: Floats, information: Floats, errors: Floats
) -> None:
    """Open a leak, or add to a nearby one, with every site weighed by its evidence."""
    rates = np.maximum(d / information, 1e-9)
    # Tempered, since only a few onsets of each site were tried.
    nats = rates**2 * information / 2
    weights = np.exp((nats - nats.max()) / (2 + 0.01 * nats.max()))
    weights /= weights.sum()
    place_m = weights @ space.sites_m
    spread_m2 = weights @ (space.sites_m - place_m) ** 2

    x, P, spacing_m = estimator.x, estimator.P, space.model.spacing_m
    known = space.leaks(x)
    apart = [
        (abs(x[place] - place_m) - 2 * spacing_m) / math.sqrt(P[place, place] + spread_m2)
        for _, place in known
    ]
    if known and (min(apart) < 4 or len(known) == LEAKS):
        rate, place = known[int(np.argmin(apart))]
    else:
        free = int(np.argmin(x[space.leak_places]))
        rate, place = space.leak_rates.start + free, space.leak_places.start + free
    errors = errors.copy()
    errors[rate] = 1
    changes = errors * rates
    shares = rates / (rates + max(x[rate], 0)) if (rate, place) in known else 1.0
    changes[place] = shares * (space.sites_m - x[place])
    mean = changes @ weights
    scatter = changes - mean[:, None]
    Q = (scatter * weights) @ scatter.T + (errors * weights / information) @ errors.T
    Q[place, place] += (0.5 * spacing_m) ** 2
    Q[rate, rate] += (0.3 * mean[rate]) ** 2
    estimator.shift(mean)
    estimator.widen(Q)


def keep_on_line(space: StateSpace, estimator: Filter) -> None:
    for _, place in space.leaks(estimator.x):
        change = np.zeros(space.size)
        change[place] = estimator.x[place].clip(0, space.model.line.length) - estimator.x[place]
        estimator.shift(change)


class LeakWatch:
    """Turns one leak of the state into an event, and says when it has closed."""

    def __init__(
        self, space: StateSpace, states: tuple[int, int], evidence: dict[str, object]
    ) -> None:
        self._space, self.states, self._evidence = space, states, evidence
        self.event: Event | None = None
        self._sure_rows = self._dry_rows = 0
        self._dry_since_s = self._peak_kg_s = 0.0

    def update(self, t_s: float, x: Floats, P: Floats) -> bool:
        """Whether it is still open."""
        rate, place = self.states
        rate_sd, model = math.sqrt(P[rate, rate]), self._space.model
        sure = x[rate] > 3.5 * rate_sd
        self._sure_rows = self._sure_rows + 1 if sure else 0
        if not self.event and self._sure_rows >= _CONFIRM_ROWS:
            self.event = Event("leak", t_s, evidence=self._evidence)
        if self.event and sure and x[rate] > 0.25 * self._peak_kg_s:
            self._peak_kg_s = max(self._peak_kg_s, x[rate] - 2 * rate_sd)
            place_sd = math.hypot(math.sqrt(P[place, place]), _GRID_SD * model.spacing_m)
            located = place_sd < 0.25 * model.line.length
            self.event.rate_kg_s = float(x[rate])
            self.event.position_m = float(x[place]) if located else None
            self.event.position_sd_m = place_sd if located else None
            self.event.evidence["rate_sd_kg_s"] = rate_sd
        if self.event:
            dry = x[rate] < min(3 * rate_sd + 0.05 * self._peak_kg_s, 0.3 * self._peak_kg_s)
        else:
            dry = x[rate] < 2 * rate_sd
        if not (dry and self._dry_rows):
            self._dry_since_s = t_s
        self._dry_rows = self._dry_rows + 1 if dry else 0
        if self._dry_rows < _CLOSE_ROWS:
            return True
        if self.event:
            self.event.end_s = self._dry_since_s
        return False

    def without(self, x: Floats, P: Floats) -> tuple[Floats, Floats]:
        """The estimate with this leak closed."""
        x, P, states = x.copy(), P.copy(), list(self.states)
        x[states] = 0, -self._space.model.line.length
        P[states], P[:, states] = 0, 0
        P[states, states] = np.square(CLOSED_LEAK_SD)
        return x, P
