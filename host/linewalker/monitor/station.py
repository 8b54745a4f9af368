"""The monitor's state, and one turn of its work. Threads and sockets are in `service`."""

import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.events import span
from linewalker.base.samples import Block, Quality
from linewalker.monitor import conditions, messages
from linewalker.monitor.alarm_rules import AlarmRules
from linewalker.monitor.alarms import NOBODY, Alarms, Change, Operator
from linewalker.monitor.backlog import Backlog
from linewalker.monitor.calibration import onsets_s, resume_diagnosis
from linewalker.monitor.clocks import steady
from linewalker.monitor.edits import Effect, edits, settings_of
from linewalker.monitor.gather import Gatherer
from linewalker.monitor.live_diagnosis import Spans, needed_spans
from linewalker.monitor.outbox import Outbox, routes_of
from linewalker.monitor.pollers import Visit
from linewalker.monitor.records import REMEMBERED
from linewalker.monitor.rows import Entry
from linewalker.monitor.store import Store
from linewalker.nodes.design import NodeDesign
from linewalker.report.wording import Wording
from linewalker.site.file import Site

_SAVE_S = 1.0
_PRUNE_S = 10.0
_WORK_S = 0.1
_STEP_S = 2.0  # of the wall clock
_RECENT_ENTRIES = 50
_BEHIND_S, _BEHIND_ROWS = 45.0, 40  # a node's whole memory of 32 blocks can come at once


class Station:
    """Other threads hold `lock` to read it or to act on it.

    `tell` hears each journal entry, and for a new alarm why it is raised and what to do.
    """

    def __init__(
        self,
        site: Site,
        store: Store,
        port: str | None = None,
        *,
        baseline_s: float | None = None,
        recalibrate: bool = False,
        designs: list[NodeDesign] | None = None,
        clock: Callable[[], float] = steady,
        wall: Callable[[], float] = time.time,
        tell: Callable[[Entry, str], None] = lambda entry, more: None,
    ) -> None:
        self.site, self.store, self.clock, self.wall = site, store, clock, wall
        self.lock = threading.RLock()
        self.wording = Wording.of(site)
        self.latest: Block | None = None
        self._tell = tell
        self._columns = {channel.name: i for i, channel in enumerate(site.channels)}
        with store.refusing_damage():
            then = store.fact("clock")
            now_s = then and then["t_s"] + max(wall() - then["time"], 0.0)
            self.gatherer = Gatherer(
                site, port, clock, records=store.records(REMEMBERED), boots=store.boots(),
                now_s=now_s, designs=designs,
            )  # fmt: skip
            self.records = self.gatherer.records
            routes = routes_of(site.monitor)
            self.outbox = Outbox(routes, store.outbox(), store.fact("last_message", 0))
            self.backlog = Backlog(store, self.gatherer, self.outbox)
            self.alarms = Alarms(store.alarms(), self._alarm_changed)
            self.journal = deque(store.journal(_RECENT_ENTRIES), _RECENT_ENTRIES)
            self.out_of_service: dict[str, dict[str, Any]] = {
                name: note
                for name, note in store.fact("out_of_service", {}).items()
                if name in self._columns
            }
            self._published = {n: r.stage for n, r in self.records.by_id.items()}
            effect = self._take_edits()
            self.diagnosis = resume_diagnosis(
                site, store, list(self.records.by_id.values()), self.gatherer.aligner.period_s,
                lambda text: self.note("site", "recalibrated", text),
                span_s=baseline_s, recalibrate=recalibrate, effect=effect,
            )  # fmt: skip
        if self.backlog.last_row_s is not None:
            self.gatherer.aligner.resume_after(self.backlog.last_row_s)
        self.turned = self.started = self._pruned = self._saved = clock()
        self._wall_lead = wall() - clock()
        self._rules = AlarmRules(self)

    def _take_edits(self) -> Effect:
        site = self.site
        found = edits(self.store.fact("settings"), site)
        for edit in found:
            self.note("site", "edited", edit.text)
        if self.outbox.orphans:
            text = f"{self.outbox.orphans} messages for receivers that are gone are dropped"
            self.note("site", "noted", text)
        for record in self.records.by_id.values():
            if record.is_open and record.event.channel not in (None, *self._columns):
                self.records.close(record, self.now_s())
        # So that the store can be put into words with no site file at hand.
        scales = zip(site.channels, site.scales, strict=True)
        self.backlog.facts |= {
            "settings": settings_of(site),
            "wording": asdict(self.wording),
            "units": {channel.name: [channel.unit, s.gain, s.offset] for channel, s in scales},
        }
        return max((edit.effect for edit in found), default=Effect.NONE)

    def now_s(self) -> float:
        return self.gatherer.timeline.now_s(self.clock())

    def note(
        self,
        key: str,
        action: str,
        text: str,
        operator: Operator = NOBODY,
        priority: str = "",
        more: str = "",
    ) -> None:
        entry = Entry(self.wall(), self.now_s(), key, action, text, *operator, priority)
        self.journal.append(entry)
        self.backlog.entries.append(entry)
        self._tell(entry, more)

    def _alarm_changed(self, change: Change) -> None:
        alarm = change.alarm
        priority = "part" if alarm.part_of else alarm.priority
        calling = change.action in ("raised", "confirmed", "worsened") and not alarm.part_of
        more = " ".join(messages.explanation(self._message(change))) if calling else ""
        self.note(alarm.key, change.action, change.text, change.operator, priority, more)
        self._notify(self.outbox.wanting(alarm, change.action, self.clock()), change)

    def _notify(self, receivers: Sequence[str], change: Change) -> None:
        if receivers:
            self.outbox.put(receivers, self._message(change))

    def _message(self, change: Change) -> dict[str, Any]:
        record = self.records.by_id.get(change.alarm.event or 0)
        return self.heading() | messages.about_alarm(change, record, self.wording, self.now_s())

    def heading(self) -> dict[str, Any]:
        return {"format": messages.FORMAT, "site": self.site.name, "time": self.wall()}

    def step(self) -> None:
        """Without a service: visit every unit, and do all the work that follows."""
        schedulers = self.gatherer.schedulers
        self.take(visit for scheduler in schedulers for visit in scheduler.visit_all())
        while self.diagnose():
            pass
        self.turn(())

    def turn(self, visits: Iterable[Visit]) -> None:
        with self.lock:
            self.take(visits)
            self._review()

    def take(self, visits: Iterable[Visit]) -> None:
        with self.lock:
            self._detect_clock_step()
            for visit in visits:
                self.gatherer.take(visit)
            self._date_events()
            if block := self.gatherer.aligner.take(self.clock()):
                idle = [self._columns[name] for name in self.out_of_service]
                block.values[:, idle], block.quality[:, idle] = np.nan, Quality.STALE
                self.latest = block[-1:]
                self.backlog.add(block)
                if self.diagnosis:
                    self.diagnosis.add(block)
            for history in self.gatherer.histories.take(self.gatherer.timeline):
                if self.diagnosis:
                    self.diagnosis.add_history(history)

    def diagnose(self) -> bool:
        """Work on a capture or the rows that wait, mostly without the lock. False if none do."""
        with self.lock:
            contact = self.gatherer.awaiting_fit()
        if contact:
            fitted = self.gatherer.fit(contact)
            with self.lock:
                self.gatherer.take_fitted(contact, fitted)
                self._date_events()
            return True
        if not self.diagnosis or not self.diagnosis.busy:
            return False
        self.diagnosis.work(_WORK_S)
        with self.lock:
            self.diagnosis.report(self.records)
            self._date_events()
        return True

    def _date_events(self) -> None:
        for record in self.records.changed.values():
            if record.id > self._rules.alarmed_id:
                record.raised = self.wall() - (self.now_s() - record.event.start_s)

    def _detect_clock_step(self) -> None:
        lead = self.wall() - self.clock()
        step_s, self._wall_lead = lead - self._wall_lead, lead
        if abs(step_s) > _STEP_S:
            self.alarms.clock_stepped(step_s)
            self.backlog.cover.interrupt()
            way = "forward" if step_s > 0 else "back"
            self.note("clock", "noted", f"the host's clock stepped {way} by {span(abs(step_s))}")

    def _review(self) -> None:
        if (now := self.clock()) > self.turned + self._longest_lag_s():
            self.backlog.cover.interrupt()  # the host has slept
        self.turned = now
        self._detect_clock_step()
        new_event = self.records.next_id - 1 > self._rules.alarmed_id
        states = self.states()
        cover = self.cover(states)
        self.alarms.update(self._rules.true_now(states, cover), now, self.wall())
        for receiver, alarm in self.outbox.reminders(self.alarms.listed(), now, self.wall()):
            self._notify([receiver], Change(alarm, "reminder", alarm.text))
        diagnosed_s = self.diagnosis.diagnosed_s if self.diagnosis else None
        self.backlog.cover.add(cover, self.wall(), diagnosed_s)
        urgent = not self.backlog.failure and (new_event or self.backlog.is_urgent)
        if urgent or now >= self._saved + _SAVE_S:
            self.save()
        if now >= self._pruned + _PRUNE_S and self.backlog.last_row_s is not None:
            self._pruned, before_s = now, self.backlog.last_row_s - self.site.monitor.retention
            with suppress(sqlite3.Error):  # the next save meets the same trouble, and reports it
                self.store.prune(before_s, self._kept())

    def _longest_lag_s(self) -> float:
        return max(_BEHIND_S, _BEHIND_ROWS * self.gatherer.aligner.period_s)

    def _kept(self) -> Spans:
        if not (live := self.diagnosis):
            return []
        onsets, period_s = onsets_s(self.records.by_id.values()), self.gatherer.aligner.period_s
        return needed_spans(live.baseline, onsets, live.diagnosed_s or 0.0, period_s)

    def states(self) -> conditions.States:
        now, poll_s = self.clock(), self.site.monitor.poll
        contacts = self.gatherer.contacts.values()
        return [(c, conditions.state_of(c, now, self.started, poll_s)) for c in contacts]

    def cover(self, states: conditions.States | None = None) -> Cover:
        states = states or self.states()
        absent = [c.unit.name for c, state in states if state not in conditions.DELIVERING]
        if len(absent) == len(states):
            return Cover.blinded(f"no samples from {', '.join(absent)}")
        if not (live := self.diagnosis):
            contact = states[0][0]
            assert contact.node and contact.status
            return contact.node.cover(contact.status) or Cover("")
        if len(self.out_of_service) == len(self._columns):
            return Cover.blinded("every channel is out of service")
        if live.catching_up:
            return Cover.blinded("stored samples are being replayed")
        if live.behind_s > self._longest_lag_s():
            return Cover.blinded(f"the diagnosis is {span(round(live.behind_s))} behind")
        # A slow diagnosis hears of a loss only at its next step, which may be minutes away.
        lost = {*self.out_of_service, *conditions.lost_channels(states, list(self._columns))}
        if needed := [
            name for name in live.cover.figures.get("needed_channels", ()) if name in lost
        ]:
            figures = {"unused_channels": live.cover.figures.get("unused_channels", [])}
            return Cover.blinded(f"no usable reading of {', '.join(needed)}", figures)
        suffix = f" No samples from {', '.join(absent)}." if absent else ""
        return replace(live.cover, summary=live.cover.summary + suffix)

    def close_event(self, number: int, operator: Operator = NOBODY) -> None:
        """The operator's word that a fault is repaired. Raises KeyError or ValueError."""
        record = self.records.by_id[number]
        if not record.closable:
            raise ValueError("it has ended already, or the diagnosis still sees it")
        self.records.close(record, self.now_s())
        key, found = conditions.of_event(number, record.event, self.wording)
        self.note(key, "closed", found.text, operator)

    def set_in_service(self, channel: str, in_service: bool, operator: Operator = NOBODY) -> None:
        """One that is out of service is not used, and raises no alarm. Raises KeyError."""
        if channel not in self._columns:
            raise KeyError(channel)
        if in_service == (channel in self.out_of_service):
            if not self.out_of_service.pop(channel, None):
                self.out_of_service[channel] = {"time": self.wall(), **operator._asdict()}
            self.backlog.facts["out_of_service"] = self.out_of_service
            action = "put back in service" if in_service else "taken out of service"
            self.note(f"sensor:{channel}", action, channel, operator)

    def save(self) -> None:
        self._saved = self.clock()
        self._publish_events()
        facts: dict[str, Any] = {"alarms": [asdict(alarm) for alarm in self.alarms.listed()]}
        if self.gatherer.boots or self.backlog.rows:
            facts["clock"] = {"t_s": self.now_s(), "time": self.wall()}
        if live := self.diagnosis:
            facts |= {"baseline": asdict(live.baseline), "diagnosed_s": live.diagnosed_s}
        self.backlog.save(facts)

    def _publish_events(self) -> None:
        """Each as it is raised, placed, grown, ended or withdrawn; not every new estimate."""
        receivers = self.outbox.wanting_events()
        for record in self.records.changed.values() if receivers else ():
            if self._published.get(record.id) != record.stage:
                self._published[record.id] = record.stage
                event = messages.about_event(record, self.wording, self.now_s())
                self.outbox.put(receivers, self.heading() | {"event": event})
