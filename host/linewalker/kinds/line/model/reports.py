"""When a line's fault is sure enough to be an event, and what the event says."""

from typing import Any

import numpy as np

from linewalker.base.events import INTERVAL_95, Event, distance
from linewalker.base.lifecycle import EventLog
from linewalker.estimation.causes import Cause
from linewalker.kinds.line.model.estimator import Estimator
from linewalker.kinds.line.model.faults import Fault, Faults
from linewalker.kinds.line.model.hypotheses import FRICTION, LEAK, SENSOR

_TIE = 4.0  # nats, within which another cause fits as well
_CONFIRMING_TICKS = {LEAK: 0.5, SENSOR: 2.5, FRICTION: 5.5}
_LEAST_LEAK = 1e-3  # of the flow
_LEAST_ACCURACIES = 0.5  # an error of less is never held against a sensor
_LEAST_BLOCKAGE = 0.15  # in the logarithm of friction; a batch or the weather does less at once
_OVER_SHARE, _GROWN_SHARE = 0.25, 0.25  # of a fault's greatest size
_VAGUE = 0.2  # of the line's length: a place with a greater deviation is not given
_POOR_FIT = 6.0  # the innovations' mean square, from which no place is given
_METER_ERROR = "It cannot be told from a meter error: check"
_LIKELY = 0.02  # the chance from which a pipe is named as a leak's possible place


class Reports:
    """`ended_loss` is where a loss that had been taken as normal has stopped."""

    def __init__(self, estimator: Estimator, faults: Faults, log: EventLog) -> None:
        self._estimator, self._faults, self._log = estimator, faults, log
        self._hypotheses, self._grid = estimator.hypotheses, estimator.space.grid
        self.ended_loss = ""

    def update(self, now_s: float) -> None:
        for fault in self._faults.dropped:
            if fault.event:
                instead = any(other.cause for other in self._faults.open)
                why = "another cause" if instead else "nothing"
                self._log.withdraw(fault.event, now_s, f"later samples showed {why}.")
        for fault in self._faults.open:
            if not any(cause.size * fault.peak < 0 for cause in fault.later):
                fault.peak = fault.size if fault.cause else max(fault.peak, fault.size, key=abs)
            fault.is_over = self._is_over(fault)
            if not fault.event and not fault.is_over and self._is_sure(fault):
                fault.event = self._raised(fault, now_s)
            if fault.event and fault.is_over:
                self._log.end(fault.event, now_s)
                if fault.kind == LEAK:
                    self._log.revise(fault.event, rate_kg_s=self._rate(fault, fault.peak))
            elif fault.event and (fault.kind == LEAK or abs(fault.size) > abs(fault.peak) / 2):
                self._revise(fault, fault.event, now_s)

    def _subject(self, fault: Fault) -> int:
        return int(self._hypotheses.subjects[fault.candidate])

    def _is_over(self, fault: Fault) -> bool:
        if fault.kind == SENSOR and self._estimator.seen.is_frozen[self._subject(fault)]:
            return False
        young_s = _CONFIRMING_TICKS[SENSOR] * self._estimator.tick_s
        unsure = sum(c.sd * self._faults.extent(c) for c in fault.later)
        if (fault.cause and not fault.later) or any(
            self._faults.age_s(c) < young_s for c in fault.later
        ):
            return False
        left = fault.size * np.sign(fault.peak) if fault.kind == LEAK else abs(fault.size)
        return bool(left + unsure < _OVER_SHARE * abs(fault.peak))

    def _rivals(self, cause: Cause) -> list[int]:
        """The best candidate of each other verdict that fits about as well."""
        groups, gains = self._hypotheses.candidates.groups, cause.gains.max(axis=0)
        close = (gains > cause.gain - _TIE * max(self._estimator.misfit, 1)) & (
            groups != groups[cause.candidate]
        )
        return list(
            {groups[k]: int(k) for k in sorted(np.flatnonzero(close), key=gains.item)}.values()
        )

    def _is_sure(self, fault: Fault) -> bool:
        estimator, faults, cause = self._estimator, self._faults, fault.cause
        if estimator.t_s - fault.first_s < _CONFIRMING_TICKS[fault.kind] * estimator.tick_s:
            return False
        is_young = estimator.t_s - fault.first_s < faults.patience_s
        if cause and (cause.gain < 0 or (is_young and self._rivals(cause))):
            return False
        if fault.kind == LEAK:
            if fault.size < 0:
                self.ended_loss = self._hypotheses.place(fault.candidate)[0]
            # A leak stirs the line by less than its own size, so it never holds itself off.
            stir = estimator.seen.bend[self._grid.is_meter].max(initial=estimator.seen.unrest)
            return bool(fault.size > _LEAST_LEAK * estimator.space.flow + 2 * stir)
        # A leak's first waves, a slack pipe and a poor fit leave errors that are no one's fault.
        leaks = (other for other in faults.open if other.kind == LEAK)
        if any(faults.begin_together(fault.onset_s, leak.onset_s) for leak in leaks):
            return False
        if estimator.slack.any() or estimator.misfit > _POOR_FIT:
            return False
        if fault.kind == FRICTION:
            # A valve or a pump with no sensors beside it may have done it.
            sudden = cause and not (fault.is_growing or self._grid.drops)
            return bool(sudden and self._subject(fault) and fault.size > _LEAST_BLOCKAGE)
        errors, j = estimator.space.errors, self._subject(fault)
        if estimator.seen.values[j] == 0 and not estimator.seen.is_frozen[j]:
            return False
        least = _LEAST_ACCURACIES * errors.accuracies[j] * errors.sizes[j] + estimator.seen.bands[j]
        return bool(abs(fault.size) > least)

    def _raised(self, fault: Fault, now_s: float) -> Event:
        if fault.kind == SENSOR:
            event = Event("sensor", now_s, channel=self._grid.names[self._subject(fault)])
        else:
            event = Event("leak" if fault.kind == LEAK else "blockage", now_s)
        return self._log.add(event)

    def _rate(self, fault: Fault, size: float) -> float:
        rates = self._estimator.space.leak_rates(self._estimator.filter.x)
        return float(size * rates @ self._hypotheses.nodes(fault.candidate))

    def _revise(self, fault: Fault, event: Event, now_s: float) -> None:
        estimator, j = self._estimator, self._subject(fault)
        said: dict[str, Any] = {"onset_s": fault.onset_s, "evidence": dict(event.evidence)}
        if cause := fault.cause:
            said["evidence"] |= {"deviations": abs(cause.size) / cause.sd}
            said["could_also_be"] = [self._words(cause, k) for k in self._rivals(cause)]
        if fault.kind == LEAK:
            self._leak(fault, event, now_s, said)
        elif fault.kind == FRICTION:
            said |= {
                "where": self._grid.span_names[j - 1],
                "rate_share": 1 - np.exp(-fault.size / 2),
            }
            said["note"] = "Its resistance has risen at once: a valve may have been throttled."
        else:
            site, column = estimator.space.site, self._grid.columns[j]
            error, unit = fault.size / site.scales[column].gain, site.channels[column].unit
            unit = unit.removesuffix("g") if site.scales[column].offset else unit  # a difference
            frozen = estimator.seen.is_frozen[j] or event.fault == "frozen"
            drifts = fault.is_growing if fault.cause else event.fault == "drift"
            said["fault"] = "frozen" if frozen else "drift" if drifts else "bias"
            said["evidence"] |= {"error": error}
            side = "high" if error > 0 else "low"
            said["note"] = f"It reads {abs(error):.2g} {unit} too {side}, by the other sensors."
        if not estimator.space.site.line.pipe_names:
            said["where"] = None  # one pipe, which has no name
        self._log.revise(event, **said)

    def _words(self, cause: Cause, candidate: int) -> str:
        kind, subject = self._hypotheses.kinds[candidate], self._hypotheses.subjects[candidate]
        if kind == SENSOR:
            return f"an error of {self._grid.names[subject]}"
        if kind == FRICTION:
            return f"a change of friction in {['the line', *self._grid.span_names][subject]}"
        gains = cause.sizes[cause.gains[:, candidate].argmax(), candidate] < 0
        return "the end of a loss that was taken as normal" if gains else "a leak"

    def _leak(self, fault: Fault, event: Event, now_s: float, said: dict[str, Any]) -> None:
        estimator, rate = self._estimator, self._rate(fault, fault.size)
        news_s = max(event.grew_s or 0.0, event.start_s)
        news = [c for c in fault.later if estimator.t_s - self._faults.age_s(c) > news_s]
        more = sum(cause.size * self._faults.extent(cause) for cause in news)
        unsure = sum(cause.sd * self._faults.extent(cause) for cause in news)
        if more > max(_GROWN_SHARE * abs(fault.size - more), _TIE * unsure):
            self._log.grow(event, now_s, rate)
        said |= {"rate_kg_s": rate, "rate_share": None}
        flow = np.abs(estimator.filter.x[estimator.space.q]).max()
        if flow > estimator.space.flow / 10:
            said["rate_share"] = rate / flow
        said["evidence"] |= {"rate_sd_kg_s": self._rate(fault, fault.sd)}
        if fault.cause:
            self._place(fault, fault.cause, said)
            if event.grew_s:
                del said["note"]

    def _place(self, fault: Fault, cause: Cause, said: dict[str, Any]) -> None:
        h, grid, estimator = self._hypotheses, self._grid, self._estimator
        chances, (name, along_m) = self._faults.chances(cause), h.place(fault.candidate)
        by_pipe: dict[str, float] = {}
        for pipe, chance in zip(grid.pipes, np.bincount(h.pieces, chances), strict=True):
            by_pipe[pipe.name] = by_pipe.get(pipe.name, 0.0) + chance
        within = [pipe for pipe, chance in by_pipe.items() if chance > _LIKELY or pipe == name]
        apart_m = h.distances_m(fault.candidate)
        meters = [
            grid.names[j]
            for j, (node, _) in self._faults.leak_like.items()
            if apart_m[h.is_leak & (h.candidates.first == node) & (h.shares == 0)
                       | h.is_leak & (h.candidates.second == node) & (h.shares == 1)].min()
            < INTERVAL_95 * fault.place_sd_m
        ]  # fmt: skip
        said |= {
            "where": name,
            "position_m": along_m,
            "position_sd_m": fault.place_sd_m,
            "note": "",
        }
        said["evidence"] |= {"within": within, "may_be_meter": meters}
        said["could_also_be"] += [f"an error of {meter}" for meter in meters]
        unfit = estimator.space.unfit @ grid.spans[h.pieces[fault.candidate]]
        if estimator.misfit > _POOR_FIT or estimator.slack.any() or unfit:
            said["note"] = "The model does not fit the line now, so the place is not known."
            by_pipe, said["evidence"]["within"] = dict.fromkeys(by_pipe, 0.0), list(by_pipe)
        elif fault.place_sd_m > _VAGUE * grid.lengths_m.sum():
            said["note"] = "The leak is too small, or too new, for its place to be known."
        if said["note"]:
            said |= {"position_m": None, "position_sd_m": None}
            said["where"] = name if by_pipe[name] > 1 - _LIKELY else None
        elif len(within) > 1:
            others = " or ".join(pipe for pipe in within if pipe != name)
            said["note"] = (
                f"It may be up to {distance(INTERVAL_95 * fault.place_sd_m)} away, in {others}."
            )
        if meters:
            said["note"] = f"{said['note']} {_METER_ERROR} {' and '.join(meters)}.".strip()
