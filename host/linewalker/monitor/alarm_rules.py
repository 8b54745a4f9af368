"""Gathers every condition of a station that is true now, with the priority of what it costs."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING

from linewalker.base.diagnosis import Cover
from linewalker.base.events import DEAD, first_few
from linewalker.monitor import conditions
from linewalker.monitor.alarms import BLIND, Condition, Priority

if TYPE_CHECKING:
    from linewalker.monitor.station import Station

_BLIND_S = 10.0  # observers settle, and a lost reading is replaced, in less
BEHIND_S = 45.0  # that the monitor may lag, or take to connect, compile and replay its samples
_UNDELIVERED_S = 60.0  # a receiver that restarts is back sooner


class AlarmRules:
    def __init__(self, station: "Station") -> None:
        self.alarmed_id = station.records.next_id - 1  # the last event that has had its alarm
        self._station = station
        self._names = [channel.name for channel in station.site.channels]
        self._counted = self._counts()
        self._early: set[str] = set()
        self._blind_since: float | None = None
        self._restorations = station.store.restorations
        for name, queue in station.outbox.queues.items():  # it stands until a message gets through
            if queue and station.alarms.is_active(f"notify:{name}"):
                station.outbox.tried(
                    name, station.clock(), "no message has reached it since the monitor started"
                )
        # Since when each fault has stood while the diagnosis could see, and those that did so long.
        self._tolerated = {a.key for a in station.alarms.listed() if a.active and not a.part_of}
        self._faulty_since = dict.fromkeys(self._tolerated, -math.inf)

    def true_now(self, states: conditions.States, cover: Cover) -> dict[str, Condition]:
        station = self._station
        active = {alarm.key: alarm for alarm in station.alarms.listed() if alarm.active}
        unused = list(cover.figures.get("unused_channels", ()))
        if station.diagnosis and station.diagnosis.starting:  # it cannot yet say what it uses
            unused += [
                key.removeprefix("sensor:") for key in active if active[key].priority == "low"
            ]

        def cost(names: Collection[str]) -> Priority | None:
            in_service = set(names) - station.out_of_service.keys()
            return None if not in_service else "medium" if in_service - set(unused) else "low"

        events: dict[str, Condition] = {}
        causes: dict[str, Condition] = {}
        for key, condition in self._of_events().items():
            event = station.records.by_id[condition.event or 0].event
            if event.kind != "sensor":
                events[key] = condition
            elif event.fault == "dropout" and self._has_returned(str(event.channel)):
                continue
            elif priority := cost([str(event.channel)]):
                kept = causes if event.fault in DEAD else events
                kept[key] = replace(condition, priority=priority)
        lost = conditions.of_contacts(
            states,
            self._names,
            lambda columns: cost([self._names[i] for i in columns]),
            {key: alarm.text for key, alarm in active.items() if key not in events},
        )
        for key, condition in lost.items():
            causes[key] = replace(condition, event=causes[key].event if key in causes else None)
        true = self._unconfirmed(events | causes) | events
        return true | self._of_blindness(states, cover, causes) | self._of_upkeep()

    def _has_returned(self, channel: str) -> bool:
        """A source's channel is back with its first value, though its event ends a little later."""
        column = self._names.index(channel) if channel in self._names else -1
        return any(
            not c.node and c.heard and column in c.input.columns and column not in c.problems
            for c in self._station.gatherer.contacts.values()
        )

    def _of_events(self) -> dict[str, Condition]:
        station, true = self._station, {}
        for record in station.records.by_id.values():
            if record.event.withdrawn:
                station.alarms.withdraw_event(record.id)
            # One that came and went between two turns is announced too.
            elif record.is_open or record.id > self.alarmed_id:
                key, condition = conditions.of_event(record.id, record.event, station.wording)
                true[key] = condition
        self.alarmed_id = station.records.next_id - 1
        return true

    def _unconfirmed(self, confirmed: dict[str, Condition]) -> dict[str, Condition]:
        """A node's alarm is shown at once, under the key that its event will have."""
        station, early = self._station, {}
        for contact in station.gatherer.contacts.values():
            if (event := contact.pending) and event.channel not in station.out_of_service:
                key, found = conditions.of_event(station.records.next_id, event, station.wording)
                text = f"{found.text} (being checked)"
                early[key] = Condition(found.priority, text, tentative=True)
        for key in self._early - early.keys() - confirmed.keys():
            station.alarms.withdraw(key)
        self._early = {key for key in early if key in self._early or key not in station.alarms}
        return early

    def _of_blindness(
        self, states: conditions.States, cover: Cover, faults: dict[str, Condition]
    ) -> dict[str, Condition]:
        """With the faults, which are part of that alarm while they may be its cause."""
        station, now = self._station, self._station.clock()
        if not cover.blind or cover.is_at_rest:
            self._blind_since = None
            self._faulty_since = since = {key: self._faulty_since.get(key, now) for key in faults}
            self._tolerated = {key for key in since if now > since[key] + _BLIND_S}
            return faults
        self._blind_since = now if self._blind_since is None else self._blind_since
        causes = {key: fault for key, fault in faults.items() if fault.priority != "low"}
        if station.diagnosis and station.diagnosis.failure:
            text = f"the diagnosis has stopped: {station.diagnosis.failure}"
            causes = {"diagnosis": Condition("high", text)}
        new = [cause.text for key, cause in causes.items() if key not in self._tolerated]
        if not new and not station.alarms.is_active(BLIND):
            starting = now < station.started + BEHIND_S + 2 * station.period_s
            if starting and self._is_starting(states) or now < self._blind_since + _BLIND_S:
                return faults
        old = [cause.text for key, cause in causes.items() if key in self._tolerated]
        old += [f"{name} is out of service" for name in station.out_of_service]
        reason = first_few([*(new or [cover.reason or "nothing can be detected"]), *old])
        text = f"blind to new {station.site.system.fault}s: {reason}"
        blind = Condition("high", text, aftermath=not causes)
        return {BLIND: blind} | faults | conditions.as_causes(BLIND, causes)

    def _is_starting(self, states: conditions.States) -> bool:
        diagnosis = self._station.diagnosis
        awaited = (p for contact, _ in states for p in contact.problems.values() if not p.text)
        waiting = any(state == "waiting" for _, state in states) or any(awaited)
        return waiting or bool(diagnosis and diagnosis.starting)

    def _counts(self) -> dict[str, tuple[int, int]]:
        return {n: (c.restarts, c.dropped) for n, c in self._station.gatherer.contacts.items()}

    def _of_upkeep(self) -> dict[str, Condition]:
        station, store, true = self._station, self._station.store, dict(self._station.outside)
        counted, self._counted = self._counted, self._counts()
        for name, (restarts, dropped) in self._counted.items():
            contact = station.gatherer.contacts[name]
            if contact.node and contact.node.advice:
                true[f"flash:{name}"] = Condition("low", f"{contact.title} {contact.node.advice}")
            if restarts > counted[name][0]:
                true[f"restart:{name}"] = Condition("low", f"{contact.title} has restarted")
            if dropped > counted[name][1]:
                text = f"{contact.title} overwrote {dropped} events before the host could read them"
                true[f"dropped:{name}"] = Condition("medium", text)
        if drift_kg_s := station.diagnosis and station.diagnosis.drift_kg_s:
            text = (
                f"against the old baseline there is a loss of {station.wording.rate(drift_kg_s)}, "
                "which may be meter drift; if the line is tight, restart with --recalibrate"
            )
            true["baseline"] = Condition("medium", text)
        if store.damage:
            text = f"{store.path} is damaged ({store.damage}); old samples in it cannot be deleted"
            true["store"] = Condition("high", text)
        if self._restorations < store.restorations:
            self._restorations = store.restorations
            text = f"{store.path} was deleted while in use, and has been written again"
            true["store"] = Condition("high", text)
        if station.backlog.failure:
            text = f"{store.path} cannot be written: {station.backlog.failure}"
            true["store"] = Condition("high", text)
        for name, (since, cause) in station.outbox.failures.items():
            key = f"notify:{name}"
            if station.clock() > since + _UNDELIVERED_S or station.alarms.is_active(key):
                true[key] = Condition("medium", f"{name} cannot be reached: {cause}")
        for name, why in station.trips().items():
            if why:
                true[f"trip:{name}"] = Condition("high", f"tripped: {why}")
        return true
