"""What a site's page shows and its operators act on: events, alarms, journal and messages."""

import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

from linewalker.base.diagnosis import Cover
from linewalker.base.events import FORMAT
from linewalker.base.samples import Block
from linewalker.monitor import conditions, messages
from linewalker.monitor.alarms import NOBODY, AlarmList, Operator, Transition
from linewalker.monitor.backlog import Backlog
from linewalker.monitor.corrections import Correction
from linewalker.monitor.cover_log import Balance
from linewalker.monitor.outbox import Outbox, Route
from linewalker.monitor.records import CLOSINGS, Records
from linewalker.monitor.rows import Entry
from linewalker.monitor.store import Store
from linewalker.report.wording import Wording
from linewalker.site.file import Site

SHOWN = 50  # of the latest events and journal entries, on the page

Tell = Callable[[Entry, str], None]


class Logbook(ABC):
    """Other threads hold `lock` to read it or to act on it. Actions raise KeyError or ValueError.

    `tell` hears each journal entry, and for a new alarm why it is raised and what to do.
    """

    is_live = False

    def __init__(
        self,
        site: Site,
        store: Store,
        records: Records,
        period_s: float,
        routes: dict[str, Route],
        clocks: tuple[Callable[[], float], Callable[[], float]],
        tell: Tell,
    ) -> None:
        self.site, self.store, self.records, self.period_s = site, store, records, period_s
        self.clock, self.wall = clocks
        self.journal_clock = self.wall
        self.lock = threading.RLock()
        self.wording = Wording.of(site)
        self.latest: Block | None = None
        self.columns = {channel.name: i for i, channel in enumerate(site.channels)}
        self.outbox = Outbox(routes, store.outbox(), store.fact("last_message", 0))
        self.backlog = Backlog(store, records, self.outbox, period_s)
        self.alarms = AlarmList(store.alarms(), self._alarm_changed)
        self.journal = deque(store.journal(SHOWN), SHOWN)
        self.out_of_service: dict[str, dict[str, Any]] = {
            name: note
            for name, note in store.fact("out_of_service", {}).items()
            if name in self.columns
        }
        self.corrections = [
            Correction(t_s, site.monitor.renamed.get(name, name), *rest)
            for t_s, name, *rest in store.fact("corrections", [])
        ]
        self.balances: list[Balance] = store.fact("balances", [])
        self._tell = tell
        self._published = {number: record.stage for number, record in records.by_id.items()}

    @abstractmethod
    def now_s(self) -> float: ...

    @abstractmethod
    def cover(self, states: conditions.States | None = None) -> Cover: ...

    def states(self) -> conditions.States:
        return []

    def calibration(self) -> str:
        """A phrase, while a baseline is being learned or waits to be."""
        return ""

    def trips(self) -> dict[str, str | None]:
        """By node that has a trip output: why it is latched, if it is."""
        return {}

    def note(
        self,
        key: str,
        action: str,
        text: str,
        operator: Operator = NOBODY,
        priority: str = "",
        more: str = "",
    ) -> None:
        entry = Entry(self.journal_clock(), self.now_s(), key, action, text, *operator, priority)
        self.journal.append(entry)
        self.backlog.entries.append(entry)
        self._tell(entry, more)

    def _alarm_changed(self, change: Transition) -> None:
        alarm = change.alarm
        priority = "part" if alarm.part_of else alarm.priority
        calling = change.action in ("raised", "confirmed", "worsened") and not alarm.part_of
        more = " ".join(messages.explanation(self._message(change))) if calling else ""
        self.note(alarm.key, change.action, change.text, change.operator, priority, more)
        self._notify(self.outbox.wanting(alarm, change.action, self.clock()), change)

    def _notify(self, receivers: Sequence[str], change: Transition) -> None:
        if receivers:
            self.outbox.put(receivers, self._message(change))

    def _message(self, change: Transition) -> dict[str, Any]:
        record = self.records.by_id.get(change.alarm.event or 0)
        return self.heading() | messages.about_alarm(change, record, self.wording, self.now_s())

    def heading(self) -> dict[str, Any]:
        return {"format": FORMAT, "site": self.site.name, "time": self.wall()}

    def close_event(
        self, number: int, operator: Operator = NOBODY, closed_as: str = "", cause: str = ""
    ) -> None:
        """The operator's word that a fault is repaired; or, with `closed_as`, on what it was.

        One that is still seen stays open, unless it is called false and its sensor is not dead.
        """
        if not (record := self.records.by_id.get(number) or self.store.record(number)):
            raise KeyError(number)
        if not (closed_as or record.closable):
            raise ValueError("it has ended already, or the diagnosis still sees it")
        if closed_as == "false" and record.is_dead_sensor:
            raise ValueError("the sensor still gives no usable value; take it out of service")
        if record.closable:
            self.records.close(record, self.now_s())
        if closed_as:
            self.records.judge(record, closed_as, cause, self.now_s())
        key, found = conditions.of_event(number, record.event, self.wording)
        action = f"closed as {CLOSINGS[closed_as]}" if closed_as else "closed"
        self.note(key, action, found.text + (cause and f"; cause: {cause}"), operator)
        if closed_as and (alarm := self.alarms.get(key)) and alarm.event == number:
            self.alarms.acknowledge(key, operator)

    def save(self) -> None:
        self._publish_events()
        self.backlog.facts["alarms"] = [asdict(alarm) for alarm in self.alarms.listed()]
        self.backlog.save()

    def _publish_events(self) -> None:
        """Each as it is raised, placed, grown, ended or withdrawn; not every new estimate."""
        receivers, known = self.outbox.wanting_events(), self.records.by_id
        for record in self.records.changed.values() if receivers else ():
            if self._published.get(record.id) != record.stage:
                self._published = {n: stage for n, stage in self._published.items() if n in known}
                self._published[record.id] = record.stage
                event = messages.about_event(record, self.wording, self.now_s())
                self.outbox.put(receivers, self.heading() | {"event": event})


def site_facts(site: Site) -> dict[str, Any]:
    """What lets a store be put into words with no site file at hand."""
    scales = zip(site.channels, site.scales, strict=True)
    return {
        "wording": asdict(Wording.of(site)),
        "units": {channel.name: [channel.unit, s.gain, s.offset] for channel, s in scales},
    }
