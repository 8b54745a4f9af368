"""Chooses the causes of a line's innovations, and keeps them as faults while they last.

A young cause can still be taken back for a better one. An old one is handed to the filter.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from linewalker.base.events import Event
from linewalker.base.samples import Floats
from linewalker.estimation.causes import MOST_CAUSES, Cause, Choice, weights_of
from linewalker.estimation.glr import ONSETS
from linewalker.kinds.line.model.estimator import Estimator
from linewalker.kinds.line.model.hypotheses import FRICTION, LEAK, SENSOR

# What a cause must earn, in nats. Chance gives 14 about once in ten million tries. A leak costs
# less than a sensor, so that it wins a tie; and a gas's friction hardly changes.
LEAK_COST, _SENSOR_COST, _FRICTION_COSTS = 14.0, 16.0, (14.0, 19.0)
_KNOWN_COST, _FROZEN_COST = 9.0, 6.0  # for more of a known fault; for a reading that has stopped
_RAMP_COST = 1.5
_UNLIKELY = 8.0  # more for a gain of flow, and for a sensor that fails just as the line moves
_RECHECK = 1.1  # times the chi-square that nothing explained, from which it is looked at again
_REVIEWS = 12  # while a cause's age doubles
_PATIENCE_SETTLINGS, _PATIENCE_TICKS = 3, 16  # for two causes to differ
_MATURE = {LEAK: 12, SENSOR: 6, FRICTION: 3}  # times that, at which a cause is handed over
_AT_ONCE_TICKS = 4
_MODEL_PLACE_SD = 0.005  # of the length: the grid, and friction that is less even than it has it
_SAME_PLACE_SDS, _SAME_PLACE = 3.0, 0.04
_STEADY_WALK, _GROWING_WALK = 0.02, 0.5  # of its size, by which a fault may change in its own age


@dataclass(eq=False)
class Fault:
    """`size` is in its state's unit. `base` is what the state held before the fault."""

    kind: int
    candidate: int
    onset_s: float
    first_s: float  # when it was first chosen
    cause: Cause | None = None  # its first, until that is handed over
    later: list[Cause] = field(default_factory=list)
    size: float = 0.0
    settled: float = 0.0
    base: float = 0.0
    peak: float = 0.0
    sd: float = 0.0
    place_sd_m: float = 0.0
    is_growing: bool = False
    is_over: bool = False
    event: Event | None = None


class Faults:
    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._hypotheses = estimator, estimator.hypotheses
        self.open: list[Fault] = []
        self.dropped: list[Fault] = []  # that the last review found no more
        self._causes: list[Cause] = []
        self._due = self._unexplained = self._unowned = 0.0
        grid = estimator.space.grid
        self._extent_m = float(grid.lengths_m.sum())
        self.leak_like = {
            j: like for j in np.flatnonzero(grid.is_meter).tolist() if (like := grid.leak_like(j))
        }

    @property
    def patience_s(self) -> float:
        estimator = self._estimator
        return _PATIENCE_SETTLINGS * estimator.space.settling_s + _PATIENCE_TICKS * estimator.tick_s

    def age_s(self, cause: Cause) -> float:
        return float(self._estimator.bank.ages_s[cause.onset])

    def extent(self, cause: Cause) -> float:
        """What turns a cause's size into its present one."""
        return self.age_s(cause) if self._hypotheses.grows[cause.candidate] else 1.0

    def review(self, at_once: bool = False) -> bool:
        """Returns whether there is news."""
        bank, self.dropped = self._estimator.bank, []
        self._due -= 1
        loudest = float(bank.chi_squares().max())
        is_alert = self.open or self._estimator.seen.is_frozen.any()
        least = 2 * (_KNOWN_COST if is_alert else LEAK_COST - 1)
        is_loud = loudest > max(least, _RECHECK * self._unexplained * (self._due > 0))
        if not (is_loud or (self.open and (self._due <= 0 or at_once))):
            return False
        candidates = self._hypotheses.candidates
        self._causes = Choice(bank, candidates, self._costs()).best(self._causes)
        sizes = sum(
            (c.size * weights_of(bank, candidates, c.onset, c.candidate) for c in self._causes),
            np.zeros(len(bank.d)),
        )
        self._estimator.filter.shift(bank.assume(sizes))
        self._unexplained = float(bank.chi_squares().max())
        youngest = min((bank.ticks[c.onset] for c in self._causes), default=_REVIEWS**2)
        self._due = min(youngest / _REVIEWS, _REVIEWS)
        self._assign()
        self._size()
        return True

    def _costs(self) -> Floats:
        estimator, h = self._estimator, self._hypotheses
        usual = np.array([LEAK_COST, _SENSOR_COST, _FRICTION_COSTS[estimator.space.is_gas]])
        costs = np.tile(usual[h.kinds], (2, ONSETS, 1))
        costs[1] += _UNLIKELY * h.is_leak
        costs += _UNLIKELY * np.outer(estimator.stirred, h.kinds == SENSOR)
        for sensor, (_, sign) in self.leak_like.items():
            # No reading tells a meter that shows a loss from a leak beside it, unless it is frozen.
            costs[int(sign < 0), :, (h.kinds == SENSOR) & (h.subjects == sensor)] = np.inf
        for fault in self.open:
            if fault.event or fault.settled:
                # Its own first cause gets no discount, or it could never be taken back.
                later = estimator.bank.ages_s < estimator.t_s - fault.first_s
                alike = self._alike(fault)
                if fault.kind == SENSOR:  # it stays to blame once a frozen reading moves again
                    costs[..., alike] = np.minimum(costs[..., alike], _SENSOR_COST)
                costs[:, np.outer(later, alike)] = _KNOWN_COST
        frozen = np.flatnonzero(estimator.seen.is_frozen)
        costs[..., (h.kinds == SENSOR) & np.isin(h.subjects, frozen)] = _FROZEN_COST
        return costs + _RAMP_COST * h.grows

    def _alike(self, fault: Fault, sd_m: float = 0.0) -> np.ndarray:
        """The candidates that would be more of this fault."""
        h = self._hypotheses
        if fault.kind != LEAK:
            return (h.kinds == fault.kind) & (h.subjects == h.subjects[fault.candidate])
        reach_m = _SAME_PLACE_SDS * math.hypot(fault.place_sd_m, sd_m)
        return h.is_leak & (h.distances_m(fault.candidate) < reach_m + _SAME_PLACE * self._extent_m)

    def chances(self, cause: Cause) -> Floats:
        """Of each candidate being a leak's place."""
        h = self._hypotheses
        gains = np.where(h.is_leak & (cause.sizes * cause.size > 0), cause.gains, -np.inf)
        weights = np.exp((gains - gains.max()) / max(self._estimator.misfit, 1)).sum(axis=0)
        weights *= h.lengths_m
        return weights / weights.sum()

    def _place_sd_m(self, cause: Cause) -> float:
        if not self._hypotheses.is_leak[cause.candidate]:
            return 0.0
        variance = self.chances(cause) @ self._hypotheses.distances_m(cause.candidate) ** 2
        return math.hypot(math.sqrt(variance), _MODEL_PLACE_SD * self._extent_m)

    def begin_together(self, a_s: float, b_s: float) -> bool:
        estimator = self._estimator
        return abs(a_s - b_s) < _AT_ONCE_TICKS * estimator.tick_s + estimator.space.transit_s

    def _assign(self) -> None:
        """Each cause is a fault's first, or more of one, or a new fault."""
        h, now_s = self._hypotheses, self._estimator.t_s
        waiting = [fault for fault in self.open if fault.cause]
        self.open = [fault for fault in self.open if not fault.cause]
        for fault in self.open:
            fault.later = []
        # Of causes that began together, the surest leads.
        for cause in sorted(self._causes, key=lambda c: (-self.age_s(c), -c.gain)):
            kind, sd_m = int(h.kinds[cause.candidate]), self._place_sd_m(cause)
            onset_s = now_s - self.age_s(cause)
            if owner := self._owner(cause, onset_s, sd_m):
                owner.later.append(cause)
                continue
            same = [f for f in waiting if f.kind == kind and self._may_lead(f, cause)]
            fault = same[0] if same else Fault(kind, cause.candidate, onset_s, now_s)
            waiting = [other for other in waiting if other is not fault]
            fault.candidate, fault.cause, fault.later = cause.candidate, cause, []
            fault.onset_s, fault.place_sd_m = onset_s, sd_m
            self.open.append(fault)
        self.dropped = waiting

    def _may_lead(self, fault: Fault, cause: Cause) -> bool:
        if fault.kind == LEAK:
            return bool(fault.cause and fault.cause.size * cause.size > 0)
        return bool(self._alike(fault)[cause.candidate])

    def _owner(self, cause: Cause, onset_s: float, sd_m: float) -> Fault | None:
        is_leak = self._hypotheses.is_leak[cause.candidate]
        for fault in reversed(self.open):
            if is_leak and fault.kind == LEAK:
                was = fault.cause.size if fault.cause else fault.settled
                if self.begin_together(onset_s, fault.onset_s):
                    return fault
                if was < 0 < cause.size or (fault.is_over and cause.size > 0):
                    continue
            if self._alike(fault, sd_m)[cause.candidate]:
                return fault
        leaks = [fault for fault in self.open if fault.kind == LEAK and fault.event]
        return leaks[-1] if is_leak and cause.size < 0 and leaks else None

    def _state(self, fault: Fault) -> int:
        return int(self._estimator.bank.states[self._hypotheses.candidates.first[fault.candidate]])

    def _size(self) -> None:
        x = self._estimator.filter.x
        for fault in self.open:
            causes = [fault.cause] * bool(fault.cause) + fault.later
            young = sum(cause.size * self.extent(cause) for cause in causes if cause)
            if fault.cause:
                fault.sd = fault.cause.sd * self.extent(fault.cause)
                fault.base = x[self._state(fault)] - young
                fault.is_growing = bool(self._hypotheses.grows[fault.candidate])
            if fault.kind == LEAK:
                fault.size = fault.settled + young
            else:
                fault.size = x[self._state(fault)] - fault.base
        # The filter follows only the total of the losses that it has been handed.
        leaks = [fault for fault in self.open if fault.kind == LEAK]
        more = x[self._estimator.space.leaks].sum() - self._unowned - sum(f.size for f in leaks)
        shares = np.array([(f.settled * self._walk(f)) ** 2 for f in leaks])
        if not shares.any():
            self._unowned += more
        for fault, share in zip(leaks, shares / (shares.sum() or 1), strict=True):
            fault.size, fault.settled = fault.size + share * more, fault.settled + share * more

    @staticmethod
    def _walk(fault: Fault) -> float:
        return _GROWING_WALK if fault.is_growing else _STEADY_WALK

    def walks(self) -> Floats:
        """A column for each fault that the filter follows: its deviation after one second."""
        estimator = self._estimator
        settled = [fault for fault in self.open if not fault.cause]
        walks = np.zeros((len(estimator.filter.x), len(settled)))
        for walk, fault in zip(walks.T, settled, strict=True):
            age_s = max(estimator.t_s - fault.onset_s, estimator.tick_s)
            sd = max(abs(fault.peak), abs(fault.size)) * self._walk(fault) / math.sqrt(age_s)
            if fault.kind == LEAK:
                walk[estimator.space.leaks] = sd * self._hypotheses.nodes(fault.candidate)
            else:
                walk[self._state(fault)] = sd
        return walks

    def settle(self, everything: bool = False) -> None:
        """Hand the filter the causes that are old, and close the faults that are over."""
        crowded = len(self._causes) == MOST_CAUSES
        ripe = [cause for cause in self._causes if self.age_s(cause) > self.patience_s]
        oldest = max(ripe, key=self.age_s, default=None)
        for fault in list(self.open):
            mature_s = _MATURE[fault.kind] * self.patience_s
            for cause in [fault.cause, *fault.later]:
                due = cause and (self.age_s(cause) > mature_s or (crowded and cause is oldest))
                if cause and (due or everything or fault.is_over):
                    self._hand_over(fault, cause)
            age_s = self._estimator.t_s - fault.onset_s
            is_stale = not fault.event and not fault.cause and age_s > _REVIEWS * mature_s
            if fault.is_over or is_stale:
                self.close(fault)

    def close(self, fault: Fault) -> None:
        self.open.remove(fault)
        self._unowned += fault.size * (fault.kind == LEAK)

    def _hand_over(self, fault: Fault, cause: Cause) -> None:
        estimator, h, k = self._estimator, self._hypotheses, cause.candidate
        weights = weights_of(estimator.bank, h.candidates, cause.onset, k)
        accepted = [estimator.bank.accept(weights, cause.size, h.candidates.precisions[k])]
        if h.is_leak[k]:
            # Its place stays uncertain too: so much of it may move along its piece.
            along, start = np.zeros(len(weights)), estimator.bank.columns(cause.onset).start
            along[start + np.array([h.candidates.first[k], h.candidates.second[k]])] = -1, 1
            sd = cause.size * fault.place_sd_m / max(h.lengths_m[k], _SAME_PLACE * self._extent_m)
            accepted.append(estimator.bank.accept(along, 0.0, (abs(sd) + 1e-30) ** -2))
        for change, spread in accepted:
            estimator.filter.shift(change)
            estimator.filter.widen(np.outer(spread, spread))
        fault.settled += cause.size * self.extent(cause)
        fault.is_growing |= bool(h.grows[k])
        fault.cause = None if cause is fault.cause else fault.cause
        fault.later = [other for other in fault.later if other is not cause]
        self._causes = [other for other in self._causes if other is not cause]

    def keep_as_they_are(self) -> None:
        """The filter starts again, and its bank's evidence is lost."""
        self._causes = []
        for fault in self.open:
            fault.cause, fault.later, fault.settled, fault.is_growing = None, [], fault.size, True
