"""The one way in which a study judges events against the truth."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

from linewalker.base.events import INTERVAL_95, Event, span

HEADINGS = ("False events", "Found", "Delay", "Size error", "Wrong place", "In its interval")


@dataclass(frozen=True)
class Score:
    """Of one run. What the run does not show is None."""

    false_events: int
    has_fault: bool = False
    delay_s: float | None = None
    rate_error: float | None = None
    right_place: bool | None = None
    place_error_m: float | None = None
    place_sds: float | None = None


def score(events: Sequence[Event], fault: Event | None, places: Sequence[str] = ()) -> Score:
    """The first event of the fault's kind after its start stands for it, and any other is false.

    `places` are further names that are right for the fault's own.
    """
    if fault is None:
        return Score(len(events))
    mine = (e for e in events if e.kind == fault.kind and e.start_s >= fault.start_s)
    if (found := next((e for e in mine if not e.withdrawn), None)) is None:
        return Score(len(events), True)
    rate = found.rate_kg_s / fault.rate_kg_s - 1 if found.rate_kg_s and fault.rate_kg_s else None
    named = found.where or found.channel
    right = named in (fault.where, fault.channel, *places) if named else None
    error_m = sds = None
    if right is not False and found.position_m is not None and fault.position_m is not None:
        error_m = abs(found.position_m - fault.position_m)
        sds = error_m / found.position_sd_m if found.position_sd_m else None
    return Score(len(events) - 1, True, found.start_s - fault.start_s, rate, right, error_m, sds)


def summary(scores: Sequence[Score]) -> dict[str, Any]:
    delays = [s.delay_s for s in scores if s.delay_s is not None]
    errors = [abs(s.rate_error) for s in scores if s.rate_error is not None]
    placed = [s.place_sds <= INTERVAL_95 for s in scores if s.place_sds is not None]
    return {
        "runs": len(scores),
        "false_events": sum(s.false_events for s in scores),
        "faults": sum(s.has_fault for s in scores),
        "found": len(delays),
        "median_delay_s": median(delays) if delays else None,
        "median_size_error": median(errors) if errors else None,
        "wrong_place": sum(s.right_place is False for s in scores),
        "placed": len(placed),
        "in_interval": sum(placed),
    }


def cells(figures: dict[str, Any]) -> list[str]:
    """A summary under `HEADINGS`."""
    delay_s, error = figures["median_delay_s"], figures["median_size_error"]
    return [
        str(figures["false_events"]),
        f"{figures['found']} of {figures['faults']}",
        "–" if delay_s is None else span(delay_s, 2),
        "–" if error is None else f"{100 * error:.0f} %",
        str(figures["wrong_place"]),
        f"{figures['in_interval']} of {figures['placed']}" if figures["placed"] else "–",
    ]
