"""When a line's fault is sure enough to be an event, and what the event says."""

import math
from typing import Any

import numpy as np

from linewalker.base.events import INTERVAL_95, Event, distance, rounded
from linewalker.base.lifecycle import EventLog
from linewalker.estimation.causes import Cause
from linewalker.kinds.line.model.costs import DAYLIKE_S, DOUBT, LEAK_COST
from linewalker.kinds.line.model.estimator import THRESHOLD_SDS, Estimator
from linewalker.kinds.line.model.fault import LineFault
from linewalker.kinds.line.model.faults import Faults
from linewalker.kinds.line.model.hypotheses import FRICTION, INLET, LEAK, SENSOR
from linewalker.kinds.line.model.inputs import STIRRED
from linewalker.kinds.line.model.limit import least_biases, least_leak_kg_s

_TIE = 4.0  # nats, within which another cause fits as well
_MOVED = 0.5, 1.8  # of a sensor's error, that its own reading shows
_CONFIRMING_TICKS = {LEAK: 0.5, SENSOR: 2.5, FRICTION: 5.5}
_LEAST_BLOCKAGE = 0.15  # in the logarithm of friction; a batch or the weather does less at once
_SLOW_FRICTION = 0.01  # of the fall along the line, that its law may be off by as a day turns
_OVER_SHARE, _GROWN_SHARE = 0.25, 0.25  # of a fault's greatest size
_ROUGHENING = 2.0  # times a sensor's usual variance
_SLIGHT = 0.15  # of a fault's greatest size
_LEAST_DRIVE = 0.5  # of a hole's flow at the usual pressure
_STILL = 0.02  # of its size: a fault that changes by less has stopped growing
_DRIFTING = 1 / 3  # of its age, over which an error must have grown to be a drift
_VAGUE = 0.2  # of the line's length: a place with a greater deviation is not given
_POOR_FIT = 6.0  # the innovations' mean square, from which no place is given
_BESIDE_SDS = 2.5  # of its place, within which a leak may be a meter's error
_LIKELY = 0.02  # the chance from which a pipe is named as a leak's possible place
_BATCH = (
    "A batch of another density that passes a mass meter looks the same; a densitometer would tell."
)
_GRADIENT = (
    "It shows only in the pressures along the line, as would an unmetered offtake, or a valve or "
    "a pig that suddenly changes the friction."
)


class Reports:
    """`ended_loss` says where a loss that had been taken as normal has stopped."""

    def __init__(self, estimator: Estimator, faults: Faults, log: EventLog) -> None:
        self._estimator, self._faults, self._log = estimator, faults, log
        self._hypotheses, self._grid = estimator.hypotheses, estimator.space.grid
        self.ended_loss = ""

    def update(self, now_s: float) -> None:
        for fault in self._faults.dropped:
            if fault.event:
                instead = any(other.lead for other in self._faults.open)
                why = "another cause" if instead else "nothing"
                self._log.withdraw(fault.event, now_s, f"later samples showed {why}.")
        for fault in list(filter(self._was_draining, self._faults.open)):
            self._faults.take_back(fault)
            if fault.event:
                self._log.withdraw(fault.event, now_s, "the pipe was running part full (slack).")
        for fault in self._faults.open:
            fault.is_over |= self._is_over(fault)
            if not fault.event and fault.gone_s == np.inf and self._is_sure(fault):
                fault.event = None if self._ends_batch(fault, now_s) else self._raised(fault, now_s)
            if fault.event and fault.is_over:
                self._end(fault, fault.event, now_s)
            elif (
                fault.event
                and fault.gone_s == np.inf
                and (
                    fault.kind == LEAK
                    or abs(fault.size) > abs(fault.peak) / 2
                    or not fault.event.note
                )
            ):
                self._revise(fault, fault.event, now_s)

    def _subject(self, fault: LineFault) -> int:
        return int(self._hypotheses.subjects[fault.candidate])

    def _youngest_s(self, fault: LineFault) -> float:
        return min((self._faults.ages_s(cause)[-1] for cause in fault.causes), default=np.inf)

    def _is_over(self, fault: LineFault) -> bool:
        estimator = self._estimator
        if fault.is_frozen:
            return False
        drive = self._rate(fault, 1.0) if fault.kind == LEAK else 1.0
        left, sd = fault.size * np.sign(fault.peak), fault.sd * bool(fault.causes)
        fault.proven = max(fault.proven, (left - 2 * sd) * min(drive, 1.0))
        # With little pressure behind it, a leak's rate does not show whether it is mended.
        is_gone = abs(left) + sd < _OVER_SHARE * fault.proven or fault.kind == LEAK and left < 0
        if fault.kind == LEAK:  # what is left of a burst may be a plain leak still
            least = least_leak_kg_s(estimator) + THRESHOLD_SDS * fault.sd
            is_gone &= left < max(least, _OVER_SHARE**2 * fault.proven)
        if not is_gone or drive < _LEAST_DRIVE or self._faults.is_gross(fault, fault.size):
            fault.gone_s = np.inf
            return False
        fault.gone_s = min(fault.gone_s, estimator.t_s)
        lasting_s = _CONFIRMING_TICKS[SENSOR] * estimator.tick_s
        lasting_s += estimator.space.showing_s * (fault.kind == LEAK)
        return bool(estimator.t_s - fault.gone_s > lasting_s)

    def _was_draining(self, fault: LineFault) -> bool:
        """Whether it began just before its span went slack, and more leaves than enters."""
        estimator = self._estimator
        return bool(
            fault.kind == LEAK
            and fault.lead
            and estimator.t_s - fault.onset_s < self._faults.patience_s
            and estimator.slack.was_beside(self._hypotheses.pieces[fault.candidate], estimator.t_s)
            and (self._grid.supply @ estimator.filter.x[estimator.space.free]).sum() < 0
        )

    def _end(self, fault: LineFault, event: Event, now_s: float) -> None:
        if fault.kind == LEAK:
            self._log.revise(event, **fault.full_rates)
        if fault.kind != LEAK and fault.causes and not fault.causes[-1].terms[-1] % 2:
            now_s = self._estimator.t_s - self._youngest_s(fault) + self._estimator.tick_s
        else:
            now_s += fault.gone_s - self._estimator.t_s
        self._log.end(event, now_s)

    def _ends_batch(self, fault: LineFault, now_s: float) -> bool:
        """Whether it is an earlier fault's batch, come to the next meter. Both are then over."""
        batches = self._faults.batches
        meter, error = batches.meter_of(fault) or (0, 0.0)
        for earlier in self._faults.open:
            first = batches.meter_of(earlier)
            if (
                earlier.event
                and first
                and error * first[1] > 0
                and batches.is_due(earlier, meter, fault.pumped_kg)
            ):
                if abs(error) > (1 - _OVER_SHARE) * abs(first[1]) and abs(
                    fault.pace
                ) * self._faults.patience_s < _STILL * abs(error):
                    fault.is_over = earlier.is_over = True
                    if earlier.kind == LEAK:
                        why = "it was a batch of another density, now at the other meter."
                        self._log.withdraw(earlier.event, now_s, why)
                    self._log.end(earlier.event, now_s)
                return True
        return False

    def _rivals(self, cause: Cause) -> list[Cause]:
        """Those that fit about as well. A pressure is judged by its own reading too."""
        estimator, h, rivals = self._estimator, self._hypotheses, []
        for rival in cause.rivals:
            room, j = _TIE * max(estimator.misfit, 1), h.subjects[rival.candidate]
            if h.kinds[rival.candidate] == SENSOR and self._grid.is_pressure[j] and rival.size:
                moves = estimator.seen.value - estimator.began[rival.terms[0] // 2, :-1]
                is_plain = np.abs(moves) > THRESHOLD_SDS * estimator.seen.noise**0.5
                is_alone, shares = not is_plain[self._grid.is_meter].any(), moves / rival.size
                if _MOVED[0] < shares[j] < _MOVED[1]:
                    room += _TIE + is_alone * DOUBT * cause.gain
                elif np.mean(np.abs(shares[self._grid.is_pressure]) > _MOVED[0] / 2) > 1 / 2:
                    room += _TIE  # as the line's own move hides it
                elif abs(shares[j]) < _MOVED[0] / 2:  # the truth must have moved just as it erred
                    onset_s = estimator.t_s - self._faults.ages_s(rival)[0]
                    room *= self._faults.is_frozen(j, onset_s)
            rivals += [rival] * bool(rival.gain > cause.gain - room)
        return rivals

    def _is_twin(self, fault: LineFault, rival: Cause) -> bool:
        """Whether it is a loss that ends beside this meter, which no waiting would tell from it."""
        h, like = self._hypotheses, self._grid.leak_like.get(self._subject(fault))
        if not (fault.kind == SENSOR and like and h.is_leak[rival.candidate] and rival.peak < 0):
            return False
        return bool(
            h.to_nodes_m(rival.candidate)[like[0]] < _VAGUE / 2 * self._grid.lengths_m.sum()
        )

    def _is_sure(self, fault: LineFault) -> bool:
        estimator, faults, cause = self._estimator, self._faults, fault.lead
        if fault.kind == INLET:
            return False
        # A large leak's own waves have hidden it for a tick or two, and they confirm it.
        is_stirring = estimator.unrest > 2 * STIRRED * estimator.space.flow
        is_plain = fault.kind == LEAK and is_stirring and cause and cause.gain > LEAK_COST
        confirming_s = _CONFIRMING_TICKS[fault.kind] * estimator.tick_s
        if estimator.t_s - fault.first_s < confirming_s and not is_plain:
            return False
        is_young = estimator.t_s - fault.first_s < faults.patience_s
        is_slow = fault.first_s - fault.onset_s > DAYLIKE_S
        # A noise that has just grown is still underrated.
        least = LEAK_COST * min(max(estimator.seen.roughening.max() - _ROUGHENING, 0), 1)
        if cause and cause.gain < least:
            return False
        if cause and is_young and not all(self._is_twin(fault, r) for r in self._rivals(cause)):
            return False
        if fault.kind == LEAK:
            if fault.size < 0:
                name, along_m = self._hypotheses.place(fault.candidate)
                is_named = estimator.space.site.line.pipe_names
                self.ended_loss = f"in {name}" if is_named else f"near {distance(along_m)}"
            piece = self._hypotheses.pieces[fault.candidate]
            if estimator.slack.was_beside(piece, estimator.t_s - faults.patience_s):
                return False
            # The day's swing is not quite a sine, so a slow loss must exceed its whole range.
            swing = 2 * math.hypot(*estimator.filter.x[estimator.space.daily])
            if is_slow and fault.size < swing:
                return False
            # A leak stirs the line by less than its own size, so it never holds itself off.
            stir = estimator.seen.bend[self._grid.is_meter].max(initial=estimator.unrest)
            grown = THRESHOLD_SDS * fault.sd * fault.is_fixed  # as it was once too small to raise
            return bool(fault.size > least_leak_kg_s(estimator) + 2 * stir + grown)
        # A leak's first waves, a slack pipe and a poor fit leave errors that are no one's fault.
        leaks = (other for other in faults.open if other.kind == LEAK)
        if any(faults.begin_together(fault.onset_s, leak.onset_s) for leak in leaks):
            return False
        if estimator.slack.pieces.any() or estimator.misfit > _POOR_FIT:
            return False
        if fault.kind == FRICTION:
            # A valve or a pump with no sensors beside it may have done it.
            sudden = cause and self._rise_s(cause) < faults.patience_s and not self._grid.drops
            return bool(sudden and self._subject(fault) and fault.size > _LEAST_BLOCKAGE)
        j, fall = self._subject(fault), np.ptp(estimator.filter.x[estimator.space.p])
        # A pressure whose own reading does not show the error is blamed only on more evidence.
        share = (estimator.seen.value[j] - fault.reading) / (fault.size or math.inf)
        is_shown = _MOVED[0] < share < _MOVED[1] or not self._grid.is_pressure[j]
        if cause and cause.gain < 2 * _TIE and not is_shown:
            return False
        slow = _SLOW_FRICTION * fall * (is_slow and self._grid.is_pressure[j])
        is_large = abs(fault.size) > least_biases(estimator)[j] + slow
        is_read = estimator.seen.value[j] != 0 and not estimator.inputs.aside[estimator.row, j]
        is_followed = fault.causes or j in self._grid.leak_like or self._grid.is_dense
        return bool(is_followed and is_large and is_read)

    def _rise_s(self, cause: Cause) -> float:
        """How long a ramp took to bring it to half of its peak."""
        ages_s = np.append(self._faults.ages_s(cause), 0)
        reached = int(np.argmax(np.abs(cause.course) > abs(cause.peak) / 2))
        return float(ages_s[0] - ages_s[reached]) * any(t % 2 for t in cause.terms[:reached])

    def _raised(self, fault: LineFault, now_s: float) -> Event:
        if fault.kind == SENSOR:
            event = Event("sensor", now_s, channel=self._grid.names[self._subject(fault)])
        else:
            event = Event("leak" if fault.kind == LEAK else "blockage", now_s)
        return self._log.add(event)

    def _rate(self, fault: LineFault, size: float) -> float:
        rates = self._estimator.space.leak_rates(self._estimator.filter.x)
        return float(size * rates @ self._hypotheses.nodes(fault.candidate))

    def _revise(self, fault: LineFault, event: Event, now_s: float) -> None:
        said: dict[str, Any] = {"evidence": dict(event.evidence)}
        said["onset_s"] = fault.onset_s if event.onset_s is None else event.onset_s
        if cause := fault.lead:
            # A slight term ahead of the one that raised the alarm is no onset.
            onsets_s = self._estimator.t_s - self._faults.ages_s(cause)
            is_main = np.abs(cause.parts) > _SLIGHT * abs(cause.peak)
            main_s = onsets_s[is_main & (onsets_s < event.start_s)].tolist()
            said["onset_s"] = min(main_s, default=fault.onset_s)
            said["evidence"] |= {"deviations": abs(cause.size) / cause.sd}
            said["could_also_be"] = [self._words(rival) for rival in self._rivals(cause)]
        if fault.kind == LEAK:
            self._leak(fault, event, now_s, said)
        elif fault.kind == FRICTION:
            said["where"] = self._grid.span_names[self._subject(fault) - 1]
            said["rate_share"] = float(1 - np.exp(-fault.size / 2))
            said["note"] = "Its resistance has risen at once: a valve may have been throttled."
        else:
            self._sensor(fault, event, said)
        if not self._estimator.space.site.line.pipe_names:
            said["where"] = None  # one pipe, which has no name
        self._log.revise(event, **said)

    def _words(self, cause: Cause) -> str:
        candidate = cause.candidate
        kind, subject = self._hypotheses.kinds[candidate], self._hypotheses.subjects[candidate]
        if kind == SENSOR:
            return f"an error of {self._grid.names[subject]}"
        if kind == INLET:
            return "a change of the inlet's temperature"
        if kind == FRICTION:
            return f"a change of friction in {['the line', *self._grid.span_names][subject]}"
        return "a leak" if cause.peak > 0 else "the end of a loss that was there in calibration"

    def _sensor(self, fault: LineFault, event: Event, said: dict[str, Any]) -> None:
        site, j = self._estimator.space.site, self._subject(fault)
        scale, unit = site.scales[self._grid.columns[j]], site.channels[self._grid.columns[j]].unit
        error, unit = fault.size / scale.gain, unit.removesuffix("g") if scale.offset else unit
        frozen = fault.is_frozen or event.fault == "frozen"
        drifts, age_s = event.fault == "drift", self._estimator.t_s - fault.onset_s
        if fault.lead:
            drifts = self._rise_s(fault.lead) > min(_DRIFTING * age_s, self._faults.patience_s / 4)
        said["fault"] = "frozen" if frozen else "drift" if drifts else "bias"
        said["evidence"] |= {"error": error, "unit": unit}
        side = "high" if error > 0 else "low"
        said["note"] = (
            f"It reads {rounded(abs(error), 2)} {unit} too {side}, compared with what the other "
            "sensors imply."
        )
        said["note"] += f" {_BATCH}" * (j in self._faults.batches.meters)
        if self._grid.is_dense and error * self._grid.leak_like.get(j, (0, 0))[1] > 0:
            said["note"] += " A leak right beside this meter would look the same."
            said["could_also_be"] = ["a leak"]

    def _leak(self, fault: LineFault, event: Event, now_s: float, said: dict[str, Any]) -> None:
        estimator, nodes = self._estimator, self._hypotheses.nodes(fault.candidate)
        rate = self._rate(fault, fault.size * estimator.inputs.densities[estimator.row] @ nodes)
        since_s, more = estimator.t_s - max(event.grew_s or 0.0, event.start_s), 0.0
        for cause in fault.causes:
            ages_s = self._faults.ages_s(cause)
            if ages_s[0] > self._faults.patience_s or not self._rivals(cause):
                more += cause.parts[ages_s < since_s].sum()
        if more > max(_GROWN_SHARE * abs(fault.size - more), _TIE * fault.sd):
            self._log.grow(event, now_s, rate)
        flow = float(np.abs(estimator.filter.x[estimator.space.q]).max())
        share = rate / flow if flow > estimator.space.flow / 10 else None
        rates = {"rate_kg_s": rate, "rate_share": share}
        if fault.size > (1 - _SLIGHT) * fault.peak or not fault.full_rates:
            fault.full_rates = rates
        said |= rates
        why = "More has flowed in than out, and line pack does not explain the difference."
        said["evidence"] |= {
            "why": why
            if self._grid.is_meter.sum() > 1
            else "The pressure falls more steeply upstream of the leak than downstream.",
            "rate_sd_kg_s": self._rate(fault, fault.sd),
        }
        if fault.lead:
            self._place(fault, fault.lead, said)
            if event.grew_s and not said["evidence"]["may_be_meter"]:
                del said["note"]

    def _place(self, fault: LineFault, cause: Cause, said: dict[str, Any]) -> None:
        h, grid, estimator = self._hypotheses, self._grid, self._estimator
        chances, (name, along_m) = self._faults.chances(cause), h.place(fault.candidate)
        by_pipe: dict[str, float] = {}
        for pipe, chance in zip(grid.pipes, np.bincount(h.pieces, chances), strict=True):
            by_pipe[pipe.name] = by_pipe.get(pipe.name, 0.0) + chance
        within = [pipe for pipe, chance in by_pipe.items() if chance > _LIKELY or pipe == name]
        near = h.to_nodes_m(fault.candidate) < _BESIDE_SDS * fault.place_sd_m
        meters = [j for j, (node, _) in self._grid.leak_like.items() if near[node]]
        names, notes = [grid.names[j] for j in meters], []
        unfit = estimator.space.unfit @ grid.spans[h.pieces[fault.candidate]]
        if estimator.misfit > _POOR_FIT or estimator.slack.pieces.any() or unfit:
            notes.append("The model does not fit the line now, so the leak cannot be located.")
            by_pipe, within = dict.fromkeys(by_pipe, 0.0), list(by_pipe)
        elif fault.place_sd_m > _VAGUE * grid.lengths_m.sum():
            notes.append("The leak is too small, or too new, to be located.")
        at_an_end = any(not estimator.space.site.channels[grid.columns[j]].offtake for j in meters)
        said |= {"where": name, "position_m": along_m, "position_sd_m": fault.place_sd_m}
        if notes or at_an_end:
            said |= {"position_m": None, "position_sd_m": None}
            said["where"] = name if by_pipe[name] > 1 - _LIKELY else None
        elif others := " or ".join(pipe for pipe in within if pipe != name):
            notes.append(
                f"It may be up to {distance(INTERVAL_95 * fault.place_sd_m)} away, in {others}."
            )
        if meters:
            notes.append(f"It looks the same as a meter error: check {' and '.join(names)}.")
        notes += [_BATCH] * bool({*meters} & {*self._faults.batches.meters})
        notes += [_GRADIENT] * int(grid.is_meter.sum() < 2)
        said["evidence"] |= {"within": within, "may_be_meter": names}
        also = said["could_also_be"] + [f"an error of {meter}" for meter in names]
        said |= {"could_also_be": list(dict.fromkeys(also)), "note": " ".join(notes)}
