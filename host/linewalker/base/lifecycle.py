"""The life cycle of events: raised, revised, grown, merged, and then ended or withdrawn.

The rules, for every diagnosis and for the monitor's records:

- A new loss is never absorbed in silence. It is a new event, or marks an open one as grown.
- An onset is not after its alarm, and an end is not before it. The alarm's time never changes.
- No event vanishes. One that proves untrue is marked `withdrawn`, for good.
"""

from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any

from linewalker.base.events import Event, rounded

_FIXED = {"kind", "start_s", "end_s", "grew_s", "withdrawn"}
ESTIMATES = tuple(field.name for field in fields(Event) if field.name not in _FIXED)
_WITHDRAWN = "Withdrawn: "


def standing(events: Iterable[Event]) -> list[Event]:
    """Those that a headline may speak of."""
    return [event for event in events if not event.withdrawn]


def estimates_of(report: Event) -> dict[str, Any]:
    return {name: getattr(report, name) for name in ESTIMATES}


def why_withdrawn(report: Event) -> str:
    return report.note.removeprefix(_WITHDRAWN)


def _outlasts(event: Event, other: Event) -> bool:
    return not event.withdrawn and (event.is_open or not other.is_open)


class EventLog:
    """`events` holds every event raised, in that order. Each is changed in place."""

    def __init__(self) -> None:
        self.events: list[Event] = []

    def open(self, kind: str | None = None, **subject: Any) -> list[Event]:
        """The open events of this kind whose fields have these values, such as `channel`."""
        return [
            event
            for event in self.events
            if event.is_open
            and kind in (None, event.kind)
            and all(getattr(event, name) == value for name, value in subject.items())
        ]

    def forget_ended(self, kept: int) -> None:
        """All but those that ended last. For a run with no end, whose events are stored."""
        ended = sorted((e for e in self.events if not e.is_open), key=lambda e: e.end_s or 0.0)
        forgotten = set(ended[:-kept])
        self.events[:] = [event for event in self.events if event not in forgotten]

    def add(self, event: Event) -> Event:
        """Raise it, at its `start_s`."""
        self.events.append(event)
        self.revise(event)
        if event.end_s is not None:
            event.end_s = max(event.end_s, event.start_s)
        return event

    def add_like(self, report: Event) -> Event:
        """Raise an open event for a report that someone else goes on changing."""
        return self.add(replace(report, end_s=None, withdrawn=False))

    def follow(self, event: Event, report: Event) -> None:
        """Give an event the present state of such a report. The alarm's time stays its own."""
        if event.withdrawn:
            return
        self.reopen(event)
        if report.grew_s is not None and report.grew_s > (event.grew_s or event.start_s):
            self.grow(event, report.grew_s, report.rate_kg_s)
        self.revise(event, **estimates_of(report))
        if report.end_s is not None and report.withdrawn:
            self.withdraw(event, report.end_s, why_withdrawn(report))
        elif report.end_s is not None:
            self.end(event, report.end_s)

    def revise(self, event: Event, **estimates: Any) -> None:
        """Better estimates of the same fault. For more loss from a later onset, use `grow`."""
        if unknown := estimates.keys() - set(ESTIMATES):
            raise TypeError(f"not estimates of an event: {sorted(unknown)}")
        if event.withdrawn:
            return
        vars(event).update(estimates)
        if event.onset_s is not None:
            event.onset_s = min(event.onset_s, event.start_s)

    def grow(self, event: Event, t_s: float, rate_kg_s: float | None) -> Event:
        """A leak has opened further, to this rate in all. If it is over, the loss is a new one."""
        if not event.is_open:
            place = {key: getattr(event, key) for key in ("where", "position_m", "position_sd_m")}
            return self.add(Event("leak", t_s, rate_kg_s=rate_kg_s, **place))
        if event.rate_kg_s:
            event.note = f"Before it grew, it was {rounded(event.rate_kg_s, 3)} kg/s."
        event.grew_s = max(t_s, event.grew_s or event.start_s)
        event.rate_kg_s = rate_kg_s
        return event

    def merge(self, repeat: Event, into: Event) -> None:
        """Two events prove to be one fault, for which `into` stands from now on.

        Both stay if `into` cannot stand for the other, as it is over or of another kind.
        """
        if repeat is not into and repeat.kind == into.kind and _outlasts(into, repeat):
            self.withdraw(repeat, repeat.start_s, "it is the same fault as another event.")

    @staticmethod
    def end(event: Event, t_s: float) -> None:
        """The fault was real, and is over."""
        if event.is_open:
            event.end_s = max(t_s, event.start_s)

    def reopen(self, event: Event) -> None:
        """It was not over after all. A leak that comes back is news, so `grow` is for that."""
        if not event.withdrawn:
            event.end_s = None

    def withdraw(self, event: Event, t_s: float, why: str) -> None:
        """`why` completes the sentence "Withdrawn: "."""
        if not event.withdrawn:
            self.end(event, t_s)
            event.withdrawn, event.note = True, _WITHDRAWN + why
