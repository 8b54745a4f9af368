"""Keeps one record a fault, though a node, a diagnosis and its replay may each report it."""

import math
from collections.abc import Iterable, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

from linewalker.base.events import DEAD, Event
from linewalker.base.lifecycle import EventLog, estimates_of, why_withdrawn
from linewalker.monitor.alarms import REALARM_RATIO
from linewalker.report.wording import Wording

REMEMBERED = 100  # ended records; the store has the rest
CLOSINGS = {"real": "real", "false": "a false alarm", "test": "a test"}
_TIMES = ("start_s", "end_s", "onset_s", "grew_s")
_VAGUER = 2.0  # times a position's deviation; more than a replay of the same rows would give


@dataclass(eq=False)
class Record:
    """`raised` is the wall clock's time at the event's start. With no `node`, the host found it."""

    id: int
    event: Event
    raised: float = 0.0
    node: str | None = None
    captured: bool = False
    closed_as: str = ""  # by an operator, with the cause
    cause: str = ""
    lead: Event | None = None  # the report whose estimates it follows
    open_reports: set[Event] = field(default_factory=set)

    @property
    def is_open(self) -> bool:
        return self.event.is_open

    @property
    def closable(self) -> bool:
        """A node, or a wave, shows a leak's opening but not its repair. Others end their own."""
        unseen = self.node and not self.is_dead_sensor or self.event.evidence.get("end_unseen")
        return self.is_open and all(r is self.lead and unseen for r in self.open_reports)

    @property
    def is_dead_sensor(self) -> bool:
        return self.is_open and self.event.fault in DEAD and bool(self.open_reports)

    @property
    def stage(self) -> tuple[Any, ...]:
        """It changes with news, and not with each better estimate."""
        event = self.event
        place = event.where, event.position_m is None, tuple(event.candidates[:1]), event.fault
        return *_state(event), event.rate_kg_s is None, event.rupture, self.closed_as, *place

    def time_of(self, t_s: float) -> float:
        """The wall clock's time, as it ran when the event was raised."""
        return self.raised + t_s - self.event.start_s

    def words(self, wording: Wording, now_s: float | None) -> dict[str, str]:
        words = wording.words(self.event, now_s, lambda t_s: wording.clock(self.time_of(t_s)))
        closing = self.closed_as and f"Closed as {CLOSINGS[self.closed_as]}"
        words["closed"] = closing and f"{closing}{self.cause and ': '}{self.cause.rstrip('.')}."
        return words | ({"lost": "", "advice": ""} if self.closed_as in ("false", "test") else {})

    def to_json(self) -> dict[str, Any]:
        extra = {"id": self.id, "raised": self.raised, "node": self.node, "captured": self.captured}
        closing = {"closed_as": self.closed_as or None, "cause": self.cause or None}
        return {**self.event.to_json(), **extra, **closing}


class Records:
    """A report is a node's or a diagnosis's own Event, which it goes on updating in place.

    `changed` gathers the records to be stored. Its owner keeps `now_s` at the site's time.
    """

    def __init__(self, stored: Iterable[Record] = (), slack_s: float = 0.0) -> None:
        self.by_id = {record.id: record for record in stored}
        self._stored = {n: copy(r.event) for n, r in self.by_id.items() if not r.node}
        self.changed: dict[int, Record] = {}
        self.now_s = 0.0
        self._log = EventLog()
        self._slack_s = slack_s
        self._last_id = max(self.by_id, default=0)
        self._record_of: WeakKeyDictionary[Event, Record] = WeakKeyDictionary()
        # Reports that have nothing more to say while their state stays as it is here.
        self._settled: WeakKeyDictionary[Event, _State] = WeakKeyDictionary()

    @property
    def next_id(self) -> int:
        return self._last_id + 1

    def resume(self, node: str, restored: Sequence[Event] = ()) -> list[Event]:
        """Reports for the events that this node had open: the `restored` ones, or else copies."""
        reports = []
        for record in self.by_id.values():
            if record.node == node and record.is_open:
                twins = (e for e in restored if e.is_open and _is_twin(e, record.event))
                record.lead = report = next(twins, None) or deepcopy(record.event)
                record.open_reports = {report}
                self._record_of[report] = record
                reports.append(report)
        return reports

    def open_faults(self) -> list[Record]:
        """Of the plant, and not of its sensors."""
        return [r for r in self.by_id.values() if r.is_open and r.event.kind != "sensor"]

    def trust_replay(self) -> None:
        """The diagnosis has its whole state back, so it knows all that the store does."""
        self._stored.clear()

    def release(self, reports: Iterable[Event]) -> list[Record]:
        """These will say no more. Returns their open records, which others may take up."""
        released = []
        for report in reports:
            if (record := self._record_of.pop(report, None)) and record.is_open:
                record.open_reports.discard(report)
                record.lead = None if record.lead is report else record.lead
                released.append(record)
        return released

    def overruled(self) -> list[int]:
        """The faults of the plant that were closed as false, and are still reported."""
        pairs = ((e, r) for e, r in self._record_of.items() if e.is_open and e.kind != "sensor")
        return sorted({record.id for _, record in pairs if record.closed_as == "false"})

    def take(self, report: Event, node: str | None = None, shift_s: float = 0.0) -> Record | None:
        """Take a report's present state. Its times plus `shift_s` are site times."""
        settled, record = self._settled.get(report), self._record_of.get(report)
        is_overruled = record and record.closed_as == "false" and report.is_open
        if record and is_overruled and _has_outgrown(report, record.event):
            # What the operator judged was smaller, so this is news.
            anew = replace(_shifted(report, shift_s), start_s=self.now_s, grew_s=None)
            record = self._add(anew, node)
        elif settled == _state(report):
            return record
        event = _shifted(report, shift_s)
        if record and not record.is_open and event.is_open and settled:
            grew = (report.grew_s or -math.inf) > (settled[1] or -math.inf)
            if event.grew_s is not None and grew:
                # The record is over, so the further loss has one of its own.
                record = self._add(replace(event, start_s=event.grew_s, grew_s=None), node)
            elif settled[0] is not None and not is_overruled:
                self._log.reopen(record.event)
                self.changed[record.id] = self.by_id[record.id] = record
        record = record or self._match(event, node, replayed=False) or self._add(event, node)
        self._record_of[report] = record
        self._settled.pop(report, None)
        if record.is_open or report.withdrawn and record.lead is report:
            self._follow(record, report, event, node)
        if not record.is_open or not report.is_open:
            self._settled[report] = _state(report)
        return record

    def take_replayed(self, report: Event, shift_s: float, until_s: float) -> None:
        """A report from a replay of the samples that had been diagnosed, up to `until_s`."""
        event = _shifted(report, shift_s)
        if match := None if report.withdrawn else self._match(event, None, replayed=True):
            self._record_of[report] = match
        else:
            if not report.is_open:
                self._settled[report] = _state(report)
                return
            late = replace(event, start_s=max(event.start_s, until_s), grew_s=None)
            self._record_of[report] = self._add(late, None)
        self.take(report, None, shift_s)

    def knows(self, report: Event, shift_s: float) -> bool:
        """Whether a replay's report has a record."""
        return bool(self._match(_shifted(report, shift_s), None, replayed=True))

    def close(self, record: Record, t_s: float) -> None:
        self._log.end(record.event, t_s)
        for report in record.open_reports:
            self._log.end(report, t_s)
            self._settled[report] = _state(report)
        record.open_reports.clear()
        self.changed[record.id] = record

    def judge(self, record: Record, closed_as: str, cause: str, t_s: float) -> None:
        """A false one ends, whatever its reports go on to say."""
        record.closed_as, record.cause, self.changed[record.id] = closed_as, cause, record
        if closed_as == "false":
            self._log.end(record.event, t_s)
            self._settled.update({report: _state(report) for report in record.open_reports})
            record.open_reports.clear()

    def _follow(self, record: Record, report: Event, event: Event, node: str | None) -> None:
        log, known = self._log, record.event
        before = known.to_json()
        # The host's estimates of a node's rupture are the finer ones.
        is_nodes = any(each.rupture for each in record.open_reports - {report})
        refines = is_nodes and not node and not event.withdrawn
        if refines or not record.lead and (record.node == node or event.rupture and event.is_open):
            record.lead = report
        (record.open_reports.add if event.is_open else record.open_reports.discard)(report)
        if record.lead is report and not event.withdrawn:
            known_s = known.start_s if known.grew_s is None else known.grew_s
            if event.grew_s is not None and event.grew_s > known_s + self._slack_s:
                log.grow(known, event.grew_s, event.rate_kg_s)
            estimates = estimates_of(event) | _kept(self._stored.get(record.id), event)
            log.revise(known, **estimates | {"rupture": event.rupture or is_nodes})
        elif record.lead is report and record.open_reports:
            record.lead = None  # another still sees the fault
        elif record.lead is report:
            log.withdraw(known, event.end_s or 0.0, why_withdrawn(event))
        if event.end_s is not None and (refines or not record.open_reports):
            self.close(record, event.end_s)
        if known.to_json() != before:
            self.changed[record.id] = self.by_id[record.id] = record

    def _match(self, event: Event, node: str | None, *, replayed: bool) -> Record | None:
        return min(
            (r for r in self.by_id.values() if self._is_same(r, event, node, replayed)),
            key=lambda record: (
                record.is_open != event.is_open,
                abs(record.event.start_s - event.start_s),
            ),
            default=None,
        )

    def _is_same(self, record: Record, event: Event, node: str | None, replayed: bool) -> bool:
        known = record.event
        if (known.kind, known.channel) != (event.kind, event.channel) or known.withdrawn:
            return False
        if known.end_s is not None and event.start_s > known.end_s + self._slack_s:
            return False
        if event.end_s is not None and known.start_s > event.end_s + self._slack_s:
            return False
        if not node and not record.node:
            # One from before a restart that nothing has claimed; but not for a later loss.
            later = event.kind != "sensor" and event.began_s > known.start_s + self._slack_s
            return not record.lead and (replayed or not later)
        if node and record.node:
            return False
        if event.kind == "leak":  # a node's rupture, and the host's report of it
            is_first = known.rupture and len(record.open_reports) < 2
            return record.is_open and (event.rupture if node else is_first)
        # A diagnosis sees the samples that a node has condemned as missing.
        return event.kind == "sensor" and (
            record.is_open or event.fault in (known.fault, "dropout")
        )

    def _add(self, event: Event, node: str | None) -> Record:
        self._last_id += 1
        raised = self._log.add_like(event)
        self._log.events.clear()  # `by_id` holds them, and forgets the oldest
        record = Record(self._last_id, raised, node=node)
        self.changed[record.id] = self.by_id[record.id] = record
        ended = [old for old in self.by_id.values() if not old.is_open]
        for old in sorted(ended, key=lambda old: old.event.end_s or 0.0)[:-REMEMBERED]:
            del self.by_id[old.id]
        return record


_State = tuple[float | None, float | None, bool]


def _state(report: Event) -> _State:
    return report.end_s, report.grew_s, report.withdrawn


def _is_twin(report: Event, known: Event) -> bool:
    same_subject = (report.kind, report.channel) == (known.kind, known.channel)
    return same_subject and math.isclose(report.start_s, known.start_s)


def _has_outgrown(report: Event, known: Event) -> bool:
    return report.size > REALARM_RATIO * known.size > 0 or report.rupture > known.rupture


def _kept(stored: Event | None, report: Event) -> dict[str, Any]:
    """What was known before a restart from samples that are not stored, such as a wave's."""
    if not (stored and stored.position_sd_m):
        return {}
    if (report.position_sd_m or math.inf) <= _VAGUER * stored.position_sd_m:
        return {}
    evidence = stored.evidence | report.evidence
    if stored.evidence.get("end_unseen"):
        evidence["end_unseen"] = report.evidence.get("end_unseen", False)
    names = ("position_m", "position_sd_m", "onset_s", *(() if report.grew_s else ("note",)))
    return {name: getattr(stored, name) for name in names} | {"evidence": evidence}


def _shifted(report: Event, shift_s: float) -> Event:
    times = {name: getattr(report, name) for name in _TIMES}
    shifted: dict[str, Any] = {k: float(t + shift_s) for k, t in times.items() if t is not None}
    return replace(deepcopy(report), **shifted)
