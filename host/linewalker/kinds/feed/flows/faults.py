"""A circuit's open faults: a named change raises, revises, grows or ends one."""

from dataclasses import dataclass, replace

import numpy as np

from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog, estimates_of
from linewalker.base.samples import Floats
from linewalker.kinds.feed.flows.balance import BIAS_UNIT
from linewalker.kinds.feed.flows.causes import Shift, Verdict, name_change
from linewalker.kinds.feed.flows.phases import ZERO_SHIFT
from linewalker.kinds.feed.flows.steps import Step
from linewalker.kinds.feed.significance import GONE, NAMING_S
from linewalker.kinds.feed.site import AnyFeedSite

_SAME_ERROR = 0.15  # of a bias


@dataclass
class _OpenFault:
    event: Event
    step: Step
    verdict: Verdict


def _subject(event: Event) -> tuple[str, str | None]:
    return event.kind, event.channel


class OpenFaults:
    def __init__(self, site: AnyFeedSite, log: EventLog) -> None:
        self._site, self._log, self._faults = site, log, list[_OpenFault]()

    @property
    def any_open(self) -> bool:
        return any(fault.event.is_open for fault in self._faults)

    def name(self, step: Step, change: Floats) -> Verdict:
        """For a change so large that nothing finer need be known of it."""
        shift = Shift(change, np.diag(step.channel_noise**2), change, step.swing, step.wander)
        return name_change(self._site, [step.balance], shift, False)

    def take(self, step: Step, verdict: Verdict, t_s: float, row: Floats) -> bool:
        """A step's first name, or a better one. Returns whether it has an event of its own."""
        found = verdict.report
        if fault := next((fault for fault in self._faults if fault.step is step), None):
            if found and _subject(found) == _subject(fault.event):
                self._log.revise(fault.event, **estimates_of(_dated(found, step, fault.event)))
                fault.verdict = verdict
            # By now the readings are foretold too roughly to blame a sensor; its zero may yet.
            elif found and found.kind != "sensor" and t_s > fault.event.start_s + NAMING_S:
                self._log.withdraw(fault.event, t_s, f"it proved to be: {found.headline()}.")
                self._raise(found, step, verdict, t_s)
            return True
        known = [self._change(f, step, found, t_s, row) for f in self._faults if f.event.is_open]
        if found is None or any(known):
            return False
        self._raise(found, step, verdict, t_s)
        return True

    def take_zeros(self, errors: Floats, t_s: float) -> None:
        """A sensor that is still wrong with no flow, by what its bias would be, was the fault."""
        for fault in self._faults:
            for column, bias in fault.verdict.biases.items():
                least = ZERO_SHIFT * fault.step.balance.bias_units[column] / BIAS_UNIT
                is_wrong = (
                    abs(errors[column] - bias) < _SAME_ERROR * abs(bias) and abs(bias) > least
                )
                if is_wrong and fault.event.is_open and fault.event.kind != "sensor":
                    name, onset_s = self._site.channels[column].name, fault.step.onset_s
                    self._log.withdraw(fault.event, t_s, f"{name} still reads wrong with no flow.")
                    self._log.add(Event("sensor", t_s, channel=name, fault="bias", onset_s=onset_s))

    def _raise(self, found: Event, step: Step, verdict: Verdict, t_s: float) -> None:
        event = self._log.add(replace(_dated(found, step), start_s=t_s))
        self._faults = [fault for fault in self._faults if fault.event.is_open]
        self._faults.append(_OpenFault(event, step, verdict))

    def _change(
        self, fault: _OpenFault, step: Step, found: Event | None, t_s: float, row: Floats
    ) -> bool:
        """Whether the step is this fault's end, or its growth."""
        event, first = fault.event, fault.step
        before, now = ((r - first.level) @ first.filter for r in (step.level, row))
        if now < GONE * before:
            self._log.end(event, t_s)
            return True
        if not (found and _subject(found) == _subject(event) and found.where == event.where):
            return False
        whole = self.name(first, row - first.level).report
        if whole and whole.kind == event.kind == "leak":
            self._log.grow(event, t_s, whole.rate_kg_s)
        if whole and whole.kind == event.kind:
            self._log.revise(event, rate_share=whole.rate_share)
        self._log.revise(event, rupture=event.rupture or found.rupture)
        return True


def _dated(found: Event, step: Step, known: Event | None = None) -> Event:
    evidence = (known.evidence if known else {}) | found.evidence | {"limit_share": step.leak_limit}
    note = "It was already present when the flow settled. " * step.is_against_level + found.note
    return replace(found, onset_s=step.onset_s, evidence=evidence, note=note.strip())
