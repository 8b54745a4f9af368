"""Chooses the causes of a line's innovations, and keeps them as faults while they last.

A young cause can still be taken back for a better one. An old one is handed to the filter.
"""

import math

import numpy as np

from linewalker.base.durations import DAY_S
from linewalker.base.samples import Floats
from linewalker.estimation.causes import Cause, Choice
from linewalker.kinds.line.model.batches import Batches
from linewalker.kinds.line.model.costs import DAYLIKE_S, KNOWN_COST, LEAK_COST, Costs
from linewalker.kinds.line.model.estimator import Estimator
from linewalker.kinds.line.model.fault import LineFault
from linewalker.kinds.line.model.hypotheses import FRICTION, INLET, LEAK, SENSOR
from linewalker.signals.noise import SURE_SDS

UNTESTED_DAYS_S = 1.5 * DAY_S  # until one day has been seen, and half of it to come again
_WIDEST_DAY_SDS = 12
_RECHECK = 1.1  # times the chi-square that nothing explained, from which it is looked at again
_REVIEWS = 8  # while a cause's age doubles
_PATIENCE_SETTLINGS, _PATIENCE_TICKS = 3, 16  # for two causes to differ
_MATURE = {LEAK: 12, SENSOR: 4, FRICTION: 3, INLET: 12}  # times that, to be handed over
_MOST_AT_ONCE = 7  # causes among many sensors, past which it is the model that has failed
_AT_ONCE_TICKS = 4
_MODEL_PLACE_SD = 0.005  # of the length: the grid, and friction that is less even than it has it
_WAVE_PLACE_SD, _COURSE_PLACE_SD = 0.1, 0.04  # the same: before it settles, and for a rough course
_COURSE_ACCURACIES = 8.0
_SAME_PLACE = 0.04  # of the length
_MOVE_SHARE = 0.5  # of a relative move of the line, by which a fault may change with it
_GROSS_SDS = 25.0  # of a sensor's noise
_WALK = 0.02  # of its size, by which a steady fault may change in its own age


class Faults:
    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._hypotheses = estimator, estimator.hypotheses
        self.open: list[LineFault] = []
        self._doubted: list[LineFault] = []  # whose events stand, as they may be chosen again
        self.dropped: list[LineFault] = []  # that the last review gave up
        self.batches = Batches(estimator)
        self._due = self._unexplained = self._unowned = 0.0
        self._extent_m = float(estimator.space.grid.lengths_m.sum())

    @property
    def patience_s(self) -> float:
        estimator = self._estimator
        return _PATIENCE_SETTLINGS * estimator.space.showing_s + _PATIENCE_TICKS * estimator.tick_s

    @property
    def _causes(self) -> list[Cause]:
        return [cause for fault in self.open for cause in fault.causes]

    def ages_s(self, cause: Cause) -> Floats:
        """Of its terms."""
        return self._estimator.bank.ages_s[np.array(cause.terms) // 2]

    def review(self, at_once: bool = False) -> bool:
        """Returns whether there is news."""
        bank = self._estimator.bank
        if bank.loudest < 2 * KNOWN_COST and not (self.open or self._doubted):
            return False
        self._due, self.dropped = self._due - 1, []
        is_alert = self.open or self._estimator.seen.stillness.any()
        least = 2 * (KNOWN_COST if is_alert else LEAK_COST - 1)
        is_loud = bank.loudest > max(least, _RECHECK * self._unexplained * (self._due > 0))
        if not (is_loud or ((self.open or self._doubted) and (self._due <= 0 or at_once))):
            if has_news := any(map(self.is_gross, self.open)):  # whose error may change at any tick
                self._size()
            return has_news
        causes, candidates = self._causes, self._hypotheses.candidates
        if is_loud or causes:
            costs = Costs(self._estimator, self.batches.expected(self.open))
            for fault in self.open:
                costs.expect(fault, self._alike(fault), self._is_known(fault))
            causes = Choice(bank, candidates, costs.nats(), costs.steps_only).best(causes)
            if len(causes) > _MOST_AT_ONCE and self._estimator.space.grid.is_dense:
                raise ArithmeticError("too many sensors disagree at once")
            if self._may_be_the_day(causes) and self._estimator.widen_day():
                causes = []
            self._assume(causes)
        self._unexplained = bank.loudest
        youngest = min((bank.ticks[c.terms[-1] // 2] for c in causes), default=math.inf)
        self._due = min(youngest / _REVIEWS, 2 * _REVIEWS)
        self._assign(causes, 0 if at_once else self.patience_s / 2)
        self._size()
        return True

    def _assume(self, causes: list[Cause]) -> None:
        bank, candidates = self._estimator.bank, self._hypotheses.candidates
        sizes = (c.parts @ candidates.weights(bank, c.candidate, c.terms) for c in causes)
        self._estimator.assume(sum(sizes, np.zeros(len(bank.d))))

    def take_back(self, fault: LineFault) -> None:
        """A young one, and the evidence for it, which would have it chosen again."""
        self.open.remove(fault)
        self._assume(self._causes)
        for other in self.open:
            self._hand_over(other)
        self._estimator.bank.forget()

    def _may_be_the_day(self, causes: list[Cause]) -> bool:
        """Whether the only news grew as slowly as a day turns, from before most of one was seen."""
        estimator, h = self._estimator, self._hypotheses
        if len(causes) != 1 or estimator.t_s > UNTESTED_DAYS_S or any(f.event for f in self.open):
            return False
        (cause,), space = causes, estimator.space
        is_flow = (
            h.is_leak[cause.candidate]
            or h.kinds[cause.candidate] == SENSOR
            and h.subjects[cause.candidate] in self._estimator.space.grid.leak_like
        )
        is_slow = cause.terms[0] % 2 and self.ages_s(cause)[0] > max(
            DAYLIKE_S, estimator.t_s - UNTESTED_DAYS_S / 2
        )
        return bool(
            is_flow
            and is_slow
            and abs(cause.peak) < _WIDEST_DAY_SDS * space.layout.prior_sd[space.daily.start]
        )

    def _is_known(self, fault: LineFault) -> bool:
        """Whether more of it is expected. A pressure that was never blamed is not suspect."""
        subject = self._hypotheses.subjects[fault.candidate]
        is_slight = fault.kind == SENSOR and not (
            fault.event or subject in self._estimator.space.grid.leak_like
        )
        return fault.is_fixed and not is_slight

    def _alike(self, fault: LineFault, sd_m: float = 0.0) -> np.ndarray:
        """The candidates that would be more of this fault."""
        h = self._hypotheses
        if fault.kind != LEAK:
            return (h.kinds == fault.kind) & (h.subjects == h.subjects[fault.candidate])
        reach_m = SURE_SDS * math.hypot(fault.place_sd_m, sd_m)
        return h.is_leak & (h.distances_m(fault.candidate) < reach_m + _SAME_PLACE * self._extent_m)

    def chances(self, cause: Cause) -> Floats:
        """Of each candidate being a leak's place."""
        h = self._hypotheses
        gains = np.where(h.is_leak & (cause.peaks * cause.peak > 0), cause.gains, -np.inf)
        weights = np.exp((gains - gains.max()) / max(self._estimator.misfit, 1.0)) * h.lengths_m
        return weights / weights.sum()

    def _place_sd_m(self, cause: Cause) -> float:
        if not self._hypotheses.is_leak[cause.candidate]:
            return 0.0
        variance = self.chances(cause) @ self._hypotheses.distances_m(cause.candidate) ** 2
        # Friction is what places a leak. Without it only the waves do, which are modelled roughly.
        space, x = self._estimator.space, self._estimator.filter.x
        flowing = min(np.abs(x[space.q]).max() / space.flow * 2 + 0.1, 1.0)
        young = _WAVE_PLACE_SD * math.exp(-self.ages_s(cause)[0] / space.showing_s)
        young *= space.showing_s / space.settling_s
        # Where friction smears the first waves, a course that is only roughly timed shifts a place.
        is_rough = space.settling_s > 2 * space.transit_s and (
            cause.terms[1:] or cause.terms[0] % 2
        )
        accuracy = space.errors.instruments.accuracies[space.grid.is_meter].max(initial=0) or 1.0
        rough = min(_COURSE_PLACE_SD, _COURSE_ACCURACIES * accuracy)  # good meters place it anyway
        variance += (rough * self._extent_m) ** 2 * bool(is_rough)
        return math.hypot(variance**0.5, (_MODEL_PLACE_SD / flowing**2 + young) * self._extent_m)

    def begin_together(self, a_s: float, b_s: float) -> bool:
        estimator = self._estimator
        return abs(a_s - b_s) < _AT_ONCE_TICKS * estimator.tick_s + estimator.space.showing_s

    def _assign(self, causes: list[Cause], doubt_s: float) -> None:
        """Each cause is a fault's first, or more of one, or a new fault."""
        h, estimator = self._hypotheses, self._estimator
        waiting = [fault for fault in self.open if not fault.is_fixed] + self._doubted
        self.open = [fault for fault in self.open if fault.is_fixed]
        for fault in self.open:
            if fault.causes:  # which may now be taken back
                young = sum(cause.size for cause in fault.causes)
                fault.causes, fault.pace, fault.paced = [], 0.0, (estimator.t_s, fault.size - young)
        # Of causes that began together, the surest leads.
        for cause in sorted(causes, key=lambda c: (-self.ages_s(c)[0], -c.gain)):
            kind, sd_m = int(h.kinds[cause.candidate]), self._place_sd_m(cause)
            onset_s = estimator.t_s - float(self.ages_s(cause)[0])
            if owner := self._owner(cause, onset_s, sd_m):
                owner.causes.append(cause)
                continue
            same = [f for f in waiting if f.kind == kind and self._may_lead(f, cause)]
            fault = same[0] if same else LineFault(kind, cause.candidate, onset_s, estimator.t_s)
            waiting = [other for other in waiting if other is not fault]
            fault.candidate, fault.causes, fault.chosen_s = cause.candidate, [cause], estimator.t_s
            fault.onset_s, fault.place_sd_m, fault.peak = onset_s, sd_m, cause.peak
            fault.pumped_kg = self.batches.pumped_kg(cause.terms[0] // 2)
            if kind == SENSOR:
                fault.reading = estimator.began[cause.terms[0] // 2, h.subjects[cause.candidate]]
            self.open.append(fault)
        self._doubted = [f for f in waiting if f.event and estimator.t_s - f.chosen_s < doubt_s]
        self.dropped = [fault for fault in waiting if fault not in self._doubted]

    def _may_lead(self, fault: LineFault, cause: Cause) -> bool:
        if fault.kind == LEAK:
            return fault.peak * cause.peak > 0
        return bool(self._alike(fault)[cause.candidate])

    def _owner(self, cause: Cause, onset_s: float, sd_m: float) -> LineFault | None:
        is_leak = self._hypotheses.is_leak[cause.candidate]
        for fault in reversed(self.open):
            if is_leak and fault.kind == LEAK:
                if self.begin_together(onset_s, fault.onset_s):
                    return fault
                if fault.peak < 0 < cause.peak:
                    continue
            if self._alike(fault, sd_m)[cause.candidate]:
                return fault
        leaks = [fault for fault in self.open if fault.kind == LEAK and fault.event]
        return leaks[-1] if is_leak and cause.peak < 0 and leaks else None

    def _state(self, fault: LineFault) -> int:
        return int(self._estimator.bank.states[self._hypotheses.candidates.first[fault.candidate]])

    def _size(self) -> None:
        x = self._estimator.filter.x
        for fault in self.open:
            young = sum(cause.size for cause in fault.causes)
            if not fault.is_fixed:
                fault.base = x[self._state(fault)] - young
            if fault.causes:
                fault.sd = math.hypot(*(cause.sd for cause in fault.causes))
            is_leak = fault.kind == LEAK
            fault.size = fault.settled + young if is_leak else x[self._state(fault)] - fault.base
            if fault.kind == SENSOR:  # a frozen one's error is the truth's move, and not its own
                j = self._hypotheses.subjects[fault.candidate]
                is_unmoved = (
                    abs(self._estimator.seen.level[j] - fault.reading) < abs(fault.size) / 2
                )
                fault.is_frozen = self.is_frozen(j, fault.onset_s) and (
                    is_unmoved or fault.is_frozen
                )
        # The filter follows only the total of the losses that it has been handed.
        leaks = [fault for fault in self.open if fault.kind == LEAK]
        more = x[self._estimator.space.leaks].sum() - self._unowned - sum(f.size for f in leaks)
        shares = np.array([self._walk(fault) ** 2 * fault.is_fixed for fault in leaks])
        if not shares.any():
            self._unowned += more
        for fault, share in zip(leaks, shares / (shares.sum() or 1), strict=True):
            fault.size, fault.settled = fault.size + share * more, fault.settled + share * more
        for fault in self.open:
            if not any(cause.peak * fault.peak < 0 for cause in fault.causes):
                fault.peak = max(fault.peak, fault.size, key=abs)
            if fault.is_fixed and fault.kind == LEAK:
                # What it seemed to reach by a cause that is taken back is forgotten.
                fault.most_settled = max(fault.most_settled, abs(fault.settled))
                more = (abs(c.peak) for c in fault.causes if c.peak * fault.peak > 0)
                most = fault.most_settled + sum(more) or math.inf
                fault.proven = min(fault.proven, most)
                fault.peak = math.copysign(min(abs(fault.peak), most), fault.peak)
            now_s, (then_s, size) = self._estimator.t_s, fault.paced
            if fault.causes:
                fault.pace = math.fsum(
                    c.parts @ (np.mod(c.terms, 2) / self.ages_s(c)) for c in fault.causes
                )
            elif now_s > then_s + self.patience_s:
                fault.pace = (fault.size - size) / (now_s - then_s)
            if fault.causes or now_s > then_s + self.patience_s:
                fault.paced = now_s, fault.size

    def is_frozen(self, sensor: int, onset_s: float) -> bool:
        """Whether its reading has held for most of the time since then."""
        estimator = self._estimator
        held_s = (estimator.seen.held[sensor] - 1) * estimator.tick_s
        is_out = math.isnan(estimator.seen.value[sensor]) and estimator.seen.stillness[sensor]
        return bool(
            is_out or held_s > (estimator.t_s - onset_s) / 2 and estimator.seen.value[sensor]
        )

    def is_gross(self, fault: LineFault, size: float | None = None) -> bool:
        """Whether it is a named sensor that is so far off that it is no longer used at all."""
        estimator, j = self._estimator, self._hypotheses.subjects[fault.candidate]
        if not (fault.kind == SENSOR and fault.event and estimator.space.grid.is_validated):
            return bool(fault.event and fault.is_frozen)
        noise = estimator.seen.usual[j]
        return bool(abs(fault.peak if size is None else size) > _GROSS_SDS * noise**0.5)

    def _walk(self, fault: LineFault) -> float:
        """By how much the filter lets it change in one second."""
        estimator = self._estimator
        if self.is_gross(fault):
            return abs(fault.peak) / estimator.tick_s**0.5
        age_s = max(estimator.t_s - fault.onset_s, estimator.tick_s)
        growing = fault.pace**2 * self.patience_s * (self._is_known(fault) and not fault.causes)
        # A hole's flow follows the pressure only roughly, and a meter's error may follow the flow.
        moved = (
            (_MOVE_SHARE * fault.size) ** 2
            * estimator.inputs.moved[estimator.row]
            / estimator.tick_s
        )
        return math.sqrt((_WALK * fault.peak) ** 2 / age_s + growing + moved)

    def walks(self) -> Floats | None:
        """A column for each fault that the filter follows: its deviation after one second."""
        estimator, fixed = self._estimator, [fault for fault in self.open if fault.is_fixed]
        if not fixed:
            return None
        walks = np.zeros((len(estimator.filter.x), len(fixed)))
        for walk, fault in zip(walks.T, fixed, strict=True):
            sd = self._walk(fault)
            if fault.kind == LEAK:
                walk[estimator.space.leaks] = sd * self._hypotheses.nodes(fault.candidate)
            else:
                walk[self._state(fault)] = sd
        return walks

    def settle(self, everything: bool = False) -> None:
        """Hand the filter the faults that are old, and close those that are over."""
        young = [fault for fault in self.open if fault.causes]
        held = {term // 2 for cause in self._causes for term in cause.terms}
        oldest = max(young, key=lambda fault: self.ages_s(fault.causes[0])[0], default=None)
        # It makes room for new onsets, but only at need before it has had time to be confirmed.
        ages_s = [self.ages_s(cause)[-1] for cause in oldest.causes] if oldest else []
        ages_s.append(self._estimator.t_s - oldest.first_s if oldest else 0.0)
        is_young = min(ages_s) < self.patience_s / _REVIEWS
        onsets = len(self._estimator.bank.ticks)
        is_crowded = len(held) > (onsets - 2 if is_young else onsets / 2)
        for fault in list(self.open):
            mature_s = _MATURE[fault.kind] * self.patience_s
            is_due = fault.causes and self.ages_s(fault.causes[0])[0] > mature_s
            is_due = is_due or (fault is oldest and is_crowded)
            if is_due or self.is_gross(fault) or everything or fault.is_over:
                self._hand_over(fault)
            age_s = self._estimator.t_s - fault.onset_s
            is_stale = not fault.event and fault.is_fixed and age_s > 2 * _REVIEWS * mature_s
            if fault.is_over or is_stale or everything:
                self.open.remove(fault)
                self._unowned += fault.size * (fault.kind == LEAK)

    def _hand_over(self, fault: LineFault) -> None:
        estimator, h, bank = self._estimator, self._hypotheses, self._estimator.bank
        for cause in fault.causes:
            k, weights = cause.candidate, h.candidates.weights(bank, cause.candidate, cause.terms)
            each = zip(weights, cause.parts, strict=True)
            accepted = [
                bank.accept(row, part, (10 * h.candidates.scales[k]) ** -2) for row, part in each
            ]
            if h.is_leak[k]:
                # Its place stays uncertain too: so much of it may move along its piece.
                along = np.zeros((bank.terms, len(bank.states)))
                along[cause.terms, h.candidates.first[k]] = (
                    -cause.parts / bank.extents[[*cause.terms]]
                )
                along[:, h.candidates.second[k]] = -along[:, h.candidates.first[k]]
                sd = fault.place_sd_m / max(h.lengths_m[k], _SAME_PLACE * self._extent_m)
                accepted.append(bank.accept(along.ravel(), 0.0, (sd + 1e-30) ** -2))
            for change, spread in accepted:
                estimator.filter.shift(change)
                estimator.filter.widen(np.outer(spread, spread))
            fault.most_settled = max(fault.most_settled, abs(fault.settled + cause.peak))
            fault.settled += cause.size
        fault.causes, fault.is_fixed = [], True

    def keep_as_they_are(self) -> None:
        """The filter starts again, and its bank's evidence is lost."""
        for fault in self.open:
            fault.causes, fault.settled, fault.is_fixed = [], fault.size, True
            fault.pace = fault.size / self.patience_s
