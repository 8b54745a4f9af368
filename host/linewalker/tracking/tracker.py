"""Makes one event of what several methods report of one fault.

A method keeps its own reports in an `EventLog`, and goes on changing them. An event stands while
any of its reports does, so no method can withdraw what another has found.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog, standing
from linewalker.signals.noise import OUTLIER_SDS

_PLACE = ("where", "position_m", "position_sd_m")


@dataclass(eq=False)
class Track:
    """`reports` are each with its method's rank; the lowest is the surest."""

    event: Event
    reports: list[tuple[int, Event]] = field(default_factory=list)


def end_s(event: Event) -> float:
    return math.inf if event.end_s is None else event.end_s


def same_fault(a: Event, b: Event) -> bool:
    """Of one kind, at one time, and at no places that are known to differ."""
    if a.kind != b.kind or a.channel != b.channel:
        return False
    if min(end_s(a), end_s(b)) < max(a.onset_s or a.start_s, b.onset_s or b.start_s):
        return False
    if a.where and b.where and a.where != b.where:
        return a.where in b.evidence.get("within", ()) or b.where in a.evidence.get("within", ())
    if a.position_m is None or b.position_m is None or not (a.position_sd_m and b.position_sd_m):
        return True
    apart_m = abs(a.position_m - b.position_m)
    return apart_m < OUTLIER_SDS * math.hypot(a.position_sd_m, b.position_sd_m)


def surest(reports: Sequence[tuple[int, Event]]) -> Event:
    """The surest report that stands, with what it lacks from the others."""
    ranked = [report for _, report in sorted(reports, key=lambda r: (not r[1].is_open, r[0]))]
    lead, *others = standing(ranked) or ranked
    filled: dict[str, Any] = {"end_s": max(lead, *others, lead, key=end_s).end_s}
    for other in reversed(others):
        if lead.where is None and lead.position_m is None:
            filled |= {
                key: getattr(other, key) for key in _PLACE if getattr(other, key) is not None
            }
            # A report that gives no place has broken none of the other's ties.
            filled["could_also_be"] = other.could_also_be or lead.could_also_be
        for key in ("rate_kg_s", "rate_share", "onset_s"):
            if getattr(lead, key) is None and getattr(other, key) is not None:
                filled[key] = getattr(other, key)
    if others:
        filled["rupture"] = any(report.rupture for report in (lead, *others))
        filled["evidence"] = {k: v for r in (*others[::-1], lead) for k, v in r.evidence.items()}
    return replace(lead, **filled)


class Tracker:
    """`same` associates the reports of two methods, and `combine` makes one of a track's."""

    def __init__(
        self,
        same: Callable[[Event, Event], bool] = same_fault,
        combine: Callable[[Sequence[tuple[int, Event]]], Event] = surest,
        log: EventLog | None = None,
    ) -> None:
        self.log, self._same, self._combine = log or EventLog(), same, combine
        self._tracks: dict[Event, Track] = {}  # by report

    @property
    def events(self) -> list[Event]:
        return self.log.events

    def take(self, methods: Iterable[Iterable[Event]]) -> None:
        """The present reports of each method, the surest method first."""
        reports = [(rank, report) for rank, own in enumerate(methods) for report in own]
        listed = {report for _, report in reports}
        for rank, report in sorted(reports, key=lambda pair: pair[1].start_s):
            if report not in self._tracks:
                self._place(rank, report, report)
        self._merge_repeats()
        for track in dict.fromkeys(self._tracks.values()):
            if track.event.is_open or any(_may_change(track, r) for _, r in track.reports):
                self._follow(track)
        # A method may forget a report that is over, and then so does this.
        self._tracks = {r: t for r, t in self._tracks.items() if r in listed or t.event.is_open}

    def end_closed(self) -> None:
        """Ends the reports that cannot see a repair, once an operator has ended their event."""
        for report, track in self._tracks.items():
            if track.event.end_s is not None and report.evidence.get("end_unseen"):
                self.log.end(report, track.event.end_s)

    def _place(self, rank: int, report: Event, news: Event) -> Track:
        tracks = reversed(dict.fromkeys(self._tracks.values()))
        track = next((track for track in tracks if self._fits(track, rank, news)), None)
        track = self._tracks[report] = track or Track(self.log.add_like(news))
        track.reports.append((rank, report))
        return track

    def _fits(self, track: Track, rank: int, report: Event) -> bool:
        # Two reports of one method are two faults, unless one only follows the other.
        twice = any(k == rank and end_s(r) > report.start_s for k, r in track.reports)
        others = (r for k, r in track.reports if k != rank and not r.withdrawn)
        return not twice and any(self._same(other, report) for other in others)

    def _merge_repeats(self) -> None:
        """Better estimates may show that a lone report is of an earlier event's fault."""
        tracks = [track for track in dict.fromkeys(self._tracks.values()) if track.event.is_open]
        for first, later in combinations(sorted(tracks, key=lambda t: t.event.start_s), 2):
            (rank, report), *others = later.reports
            is_lone = not others and report.is_open and later.event.is_open
            if is_lone and first.event.is_open and self._fits(first, rank, report):
                self.log.merge(later.event, first.event)
                first.reports.append((rank, report))
                self._tracks[report] = first

    def _follow(self, track: Track) -> None:
        """A loss that grows after another method saw it end is a new one."""
        combined = self._combine(track.reports)
        for rank, report in track.reports[:]:
            if report.is_open and (grew_s := report.grew_s) and grew_s > end_s(combined):
                track.reports.remove((rank, report))
                combined = self._combine(track.reports)
                news = replace(report, start_s=grew_s, onset_s=grew_s, grew_s=None)
                self._follow(self._place(rank, report, news))
        if combined.grew_s == track.event.start_s:
            combined = replace(combined, onset_s=combined.grew_s)
        self.log.follow(track.event, combined)


def _may_change(track: Track, report: Event) -> bool:
    """Whether a report has news of an event that is over."""
    event = track.event
    news = (report.end_s, report.withdrawn, report.fault) != (event.end_s, False, event.fault)
    return news and not event.withdrawn
