"""One modelled leak, and what the diagnosis made of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from linewalker.base.errors import InputError
from linewalker.base.events import Event
from linewalker.base.samples import Block
from linewalker_hil.leaktest.model import Leak, LeakModel
from linewalker_hil.leaktest.recorder import with_change
from linewalker_hil.leaktest.snapshot import restored


@dataclass(frozen=True)
class Rerun:
    """With no `leak` it is the control: the same rows as they were logged."""

    model: LeakModel
    state: bytes
    healthy: Block
    leak: Leak | None = None
    seed: tuple[int, ...] = ()


def run_case(case: Rerun) -> list[Event] | str:
    """The events, or why the leak cannot be modelled."""
    rows = case.healthy
    if case.leak:
        try:
            change = case.model.change(rows, case.leak)
        except InputError as error:
            return error.cause
        rows = with_change(rows, change, np.random.default_rng(case.seed))
    diagnosis = restored(case.state)
    diagnosis.feed(rows)
    diagnosis.finish()
    return list(diagnosis.events)


@dataclass(frozen=True)
class Trial:
    """`size` names its row of the table, and `stated_kg_s` is the detection limit at its onset
    and place. That may ask for `window_s` to find a leak, and for one that opens `within_s`.
    `alarm` is the leak event that it raised or made grow, and `others` the rest that it raised.
    """

    leak: Leak
    size: str
    flow_kg_s: float
    stated_kg_s: float | None
    window_s: float | None
    watched_s: float
    alarm: Event | None = None
    delay_s: float | None = None
    others: Sequence[Event] = ()
    within_s: float | None = None
    knows_flow: bool = True

    @property
    def share(self) -> float:
        return self.leak.rate_kg_s / self.flow_kg_s

    @property
    def amount(self) -> float:
        """In kg/s, or where the flow is not known, in per cent of it."""
        return self.leak.rate_kg_s if self.knows_flow else 100 * self.share

    @property
    def unit(self) -> str:
        return "kg/s" if self.knows_flow else "% of the flow"

    @property
    def found(self) -> bool:
        return self.alarm is not None

    @property
    def outcome(self) -> str:
        if self.found:
            return "found"
        if any(event.kind == "leak" for event in self.others):
            return "withdrawn"
        return next((f"taken for a {e.kind}" for e in self.others if not e.withdrawn), "missed")

    @property
    def rate_error(self) -> float | None:
        """As a share of the true rate."""
        if self.alarm and self.alarm.rate_kg_s is not None and self.knows_flow:
            return self.alarm.rate_kg_s / self.leak.rate_kg_s - 1
        share = self.alarm.rate_share if self.alarm else None
        return None if share is None else share / self.share - 1

    @property
    def wrong_pipe(self) -> bool:
        place, alarm = self.leak.place, self.alarm
        if not alarm or place.where in alarm.evidence.get("within", ()):
            return False
        return alarm.where not in (None, place.where, *place.beside)

    @property
    def position_error_m(self) -> float | None:
        true_m, alarm = self.leak.place.position_m, self.alarm
        if not alarm or alarm.position_m is None or true_m is None:
            return None
        return alarm.position_m - true_m if alarm.where in (None, self.leak.place.where) else None

    def to_json(self) -> dict[str, Any]:
        return {
            "rate_kg_s": self.leak.rate_kg_s if self.knows_flow else None,
            "found": self.found,
            "delay_s": self.delay_s,
            "outcome": self.outcome,
            "size": self.size,
            "share_of_flow": self.share,
            "opening_s": self.leak.opening_s,
            "stated_smallest_kg_s": self.stated_kg_s if self.knows_flow else None,
            "stated_smallest_share": self.stated_kg_s and self.stated_kg_s / self.flow_kg_s,
            "stated_window_s": self.window_s,
            "onset_s": self.leak.onset_s,
            "watched_s": self.watched_s,
            "where": self.leak.place.where,
            "position_m": self.leak.place.position_m,
            "rate_error": self.rate_error,
            "position_error_m": self.position_error_m,
            "event": self.alarm and self.alarm.to_json(),
            "other_events": [event.to_json() for event in self.others],
        }


def attributed(
    events: list[Event], control: list[Event], onset_s: float, step_s: float
) -> tuple[Event | None, float | None, list[Event]]:
    """A trial's alarm, its delay, and its other events: those that the control does not raise."""

    def is_new(event: Event, t_s: float | None) -> bool:
        same = [e for e in control if (e.kind, e.channel) == (event.kind, event.channel)]
        raised_s = [t for e in same for t in (e.start_s, e.grew_s) if t is not None]
        # An alarm can be dated by the row that the onset falls in.
        timely = t_s is not None and t_s > onset_s - step_s
        return timely and all(abs(t - (t_s or 0.0)) > step_s / 2 for t in raised_s)

    news: dict[Event, float] = {}
    for event in events:
        if times := [t or 0.0 for t in (event.start_s, event.grew_s) if is_new(event, t)]:
            news[event] = times[0]
    leaks = [event for event in news if event.kind == "leak" and not event.withdrawn]
    if not leaks:
        return None, None, list(news)
    alarm = max(leaks, key=lambda event: (event.is_open, event.rate_kg_s or 0.0))
    delay_s = max(min(news[event] for event in leaks) - onset_s, 0.0)
    return alarm, delay_s, [event for event in news if event is not alarm]
