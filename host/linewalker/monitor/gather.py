"""Gathers a site's nodes and sources into rows of samples and records of events.

It has no thread and reads no clock but the one it is given, so a harness can run it in lock-step:
hand the nodes up to 32 blocks, set the clock to the last sample's time, and step its station.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from linewalker.base.events import Event
from linewalker.base.samples import Block, Quality
from linewalker.kinds.table import kind_of
from linewalker.monitor.align import Aligner, Input
from linewalker.monitor.buses import Ports, Unit, open_buses
from linewalker.monitor.clocks import Timeline, steady
from linewalker.monitor.contact import Contact
from linewalker.monitor.history import Histories
from linewalker.monitor.pollers import NodePoller, Notice, SourcePoller, Visit
from linewalker.monitor.readings import SourceSamples
from linewalker.monitor.records import Record, Records
from linewalker.monitor.rows import Boot
from linewalker.monitor.runs import Runs
from linewalker.monitor.scheduler import Scheduler
from linewalker.monitor.trips import TripWatch
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.link import NodeLink
from linewalker.nodes.reader import NodeReader
from linewalker.nodes.recording import Recorder, is_recorded
from linewalker.nodes.trip import is_trip_record
from linewalker.site.file import Site
from linewalker.site.sources import SourceSettings
from linewalker.sources.modbus.bus import Bus
from linewalker.sources.source import SharedLink, Source
from linewalker.sources.table import open_source
from linewalker_core import registers as reg


class Fitted(NamedTuple):
    """What a node's reader made of a notice: its new events, and the capture as samples."""

    events: list[Event]
    capture: Block | None
    understood: bool = True


class Gatherer:
    """`records`, `boots` and `now_s` carry on from an earlier run; see `open_buses` for `port`."""

    def __init__(
        self,
        site: Site,
        port: str | Ports | None = None,
        clock: Callable[[], float] = steady,
        *,
        records: Iterable[Record] = (),
        boots: Iterable[Boot] = (),
        now_s: float | None = None,
        designs: list[NodeDesign] | None = None,
    ) -> None:
        self.site = site
        self.timeline = Timeline(clock(), now_s)
        self.boots = {(boot.node, boot.boot_id): boot for boot in boots}
        self.changed_boots: dict[tuple[str, int], Boot] = {}
        self.captures: dict[int, Block] = {}  # by event, for the caller to take away
        self.contacts: dict[str, Contact] = {}
        self._clock = clock
        kind = kind_of(site)
        nodes = [kind.node_reader(site, design) for design in designs or kind.design_nodes(site)]
        polled = site.monitor.sources
        if not nodes and not polled:
            raise site.refusal("channel", "there is nothing to poll")
        units: list[Unit] = [*(node.design.node for node in nodes), *site.monitor.instruments]
        buses = open_buses(site, units, port)
        self.schedulers: list[Scheduler] = []
        self._samples: dict[str, SourceSamples] = {}
        self.histories = Histories(node.design for node in nodes)
        self.trip_nodes = {
            node.design.node.name: TripWatch(site, node.design, self._latest_records)
            for node in nodes
            if "trip" in node.design.plan
        }
        self.runs = Runs(next((n.design for n in nodes if is_recorded(n.design.plan)), None))
        for node in nodes:
            self._add_node(node, buses[node.design.node.name])
        for settings in polled:
            self._add_source(settings, open_source(site, settings, buses))
        slowest = max(nodes, key=lambda node: node.span_s, default=None)
        period_s = slowest.span_s if slowest else min(settings.every for settings in polled)
        inputs = {name: contact.input for name, contact in self.contacts.items()}
        lag_s = period_s - slowest.period_s if slowest else 0.0
        self.aligner = Aligner(len(site.channels), inputs, period_s, lag_s)
        self.records = Records(records, slack_s=2 * period_s)
        for node in nodes:
            node.events.extend(self.records.resume(node.design.node.name))

    def _latest_records(self) -> list[Record]:
        return list(self.records.by_id.values())  # a copy, for another thread

    def trips(self) -> dict[str, str]:
        """Why each node's trip output is low, if it is."""
        return {name: t.text for name, watch in self.trip_nodes.items() if (t := watch.tripped)}

    def reset_trip(self, name: str) -> None:
        """Raises KeyError for a node with no trip, and ValueError while it may not be reset."""
        self.trip_nodes[name].reset()

    def _scheduler(self, link: SharedLink) -> Scheduler:
        if not any(scheduler.link is link for scheduler in self.schedulers):
            self.schedulers.append(Scheduler(link, self._clock))
        return next(scheduler for scheduler in self.schedulers if scheduler.link is link)

    def _add_node(self, node: NodeReader, bus: Bus) -> None:
        settings = node.design.node
        boots = [boot for boot in self.boots.values() if boot.node == settings.name]
        read, dropped = {b.boot_id: b.last_event for b in boots}, sum(b.dropped for b in boots)
        link = NodeLink(bus, settings)
        plan, trip = node.design.plan, self.trip_nodes.get(settings.name)
        recorder = Recorder(settings, plan) if is_recorded(plan) else None
        poller = NodePoller(settings.name, link, node.misfit, read, self.histories, trip, recorder)
        # However seldom it is asked for, a node is visited before its blocks are overwritten.
        every_s = min(self.site.monitor.poll, node.span_s * reg.BLOCK_SLOTS / 2)
        if recorder:
            every_s = min(every_s, node.period_s * plan["history"]["rows"] / 4)
        self._scheduler(bus).add(poller, every_s)
        title = "the node" if settings.name == "node" else f"node {settings.name}"
        given = Input(node.design.channels, node.span_s)
        self.contacts[settings.name] = Contact(settings, title, bus, given, node, dropped=dropped)

    def _add_source(self, settings: SourceSettings, source: Source) -> None:
        self._scheduler(source.link).add(SourcePoller(settings.name, source), settings.every)
        names = [channel.name for channel in self.site.channels]
        given = Input([names.index(p.channel) for p in settings.read], settings.every, held=True)
        contact = self.contacts[settings.name] = Contact(settings, source.title, source.link, given)
        self._samples[settings.name] = SourceSamples(self.site, contact, source.addresses)

    def close(self) -> None:
        for scheduler in self.schedulers:
            scheduler.link.close()

    def take(self, visit: Visit) -> None:
        contact = self.contacts[visit.name]
        contact.failure, contact.pending = visit.failure, None
        if visit.status or visit.readings:
            contact.heard, contact.misfit = visit.at, visit.misfit
        if visit.readings:
            self._take_readings(contact, visit)
        elif node := contact.node:
            boot = self._take_status(contact, visit) if visit.status and not visit.misfit else None
            contact.inbox.extend([visit.plan_notes] if visit.plan_notes else [])
            contact.inbox.extend(visit.notices)
            self._empty_inbox(contact)
            if boot:
                self._take_blocks(contact, node, visit, boot)
            if boot and visit.status and visit.stretch:
                cover = node.cover(visit.status)
                is_idle = bool(cover and cover.figures.get("idle"))
                self.runs.add(visit.stretch, boot.boot_id, boot.offset_s, is_idle=is_idle)
            self._record_events(contact)
            waiting = (item for item in contact.inbox if isinstance(item, Notice))
            if (pending := next(waiting, visit.pending)) and not is_trip_record(pending.record):
                t_s = _time_s(node, self.boots[visit.name, pending.boot_id], pending.record)
                with suppress(LookupError):  # it is counted when it is handed over
                    contact.pending = node.preview(pending.record, t_s)

    def awaiting_fit(self) -> Contact | None:
        """A node whose next notice has a capture. Call `fit`, and then `take_fitted`."""
        return next((contact for contact in self.contacts.values() if contact.inbox), None)

    def fit(self, contact: Contact) -> Fitted:
        """Give a node's reader its next notice. It changes nothing else, so it needs no lock."""
        node, notice = contact.node, contact.inbox[0]
        assert node and isinstance(notice, Notice)
        if is_trip_record(notice.record):  # the trip's own registers tell more
            return Fitted([], None)
        boot = self.boots[contact.unit.name, notice.boot_id]
        node.forget_leaks_before(boot.offset_s)
        known = len(node.events)
        try:
            capture = node.add(notice.record, _time_s(node, boot, notice.record), notice.capture)
        except LookupError:
            # A newer firmware's code, which must not stop the monitor at every start.
            return Fitted([], None, understood=False)
        return Fitted(node.events[known:], capture)

    def take_fitted(self, contact: Contact, fitted: Fitted) -> None:
        self._take_notice(contact, fitted)
        self._empty_inbox(contact)
        self._record_events(contact)
        contact.pending = None

    def _empty_inbox(self, contact: Contact) -> None:
        """As far as the next capture."""
        assert contact.node
        while contact.inbox:
            if not isinstance(item := contact.inbox[0], Notice):
                contact.node.take_notes(item)
                contact.inbox.popleft()
            elif item.capture is None:
                self._take_notice(contact, self.fit(contact))
            else:
                return

    def _record_events(self, contact: Contact) -> None:
        if (node := contact.node) and not contact.inbox:
            for event in node.events:
                self.records.take(event, contact.unit.name)
            node.events[:] = [event for event in node.events if event.is_open]

    def _take_readings(self, contact: Contact, visit: Visit) -> None:
        samples, contact.sampled = self._samples[visit.name], visit.at
        values, quality = samples.take(visit.readings, visit.at)
        # With no value at all it is as good as silent, which says nothing against its sensors.
        if len(contact.problems) < len(values):
            t_s = self.timeline.place(visit.at - samples.delay_s)
            self.aligner.add(visit.name, t_s, values, quality, self._clock())

    def _take_status(self, contact: Contact, visit: Visit) -> Boot:
        status, before = visit.status, contact.status
        assert status
        contact.status, key = status, (visit.name, status.boot_id)
        if not before or (before.boot_id, before.samples) != (status.boot_id, status.samples):
            contact.sampled = visit.at
        known, earlier_s = self.boots.get(key), None
        if not known:
            heard = (boot.heard_s for boot in self.boots.values() if boot.node == visit.name)
            earlier_s = max(heard, default=None)
            contact.restarts += earlier_s is not None
        offset_s = self.timeline.relate(
            visit.name, status.boot_id, visit.at, max(status.samples - 1, 0) * status.period_s,
            status.period_s, known_offset_s=known.offset_s if known else None,
            not_before_s=earlier_s,
        )  # fmt: skip
        boot = self.changed_boots[key] = self.boots.setdefault(key, Boot(*key))
        boot.offset_s, boot.heard_s = offset_s, self.timeline.now_s(visit.at)
        return boot

    def _take_notice(self, contact: Contact, fitted: Fitted) -> None:
        notice = contact.inbox.popleft()
        assert isinstance(notice, Notice)
        key = (contact.unit.name, notice.boot_id)
        boot = self.changed_boots[key] = self.boots[key]
        number = reg.number(notice.record, reg.EVENT_NUMBER, 2)
        dropped, boot.last_event = number - boot.last_event - fitted.understood, number
        boot.dropped += dropped
        contact.dropped += dropped
        assert contact.node
        for event in contact.node.events:
            record = self.records.take(event, boot.node)
            if record and fitted.capture and event in fitted.events:
                self.captures[record.id], record.captured = fitted.capture, True

    def _take_blocks(self, contact: Contact, node: NodeReader, visit: Visit, boot: Boot) -> None:
        assert visit.status
        for block in visit.blocks:
            start_s = boot.offset_s + block.sample * node.period_s - node.span_s
            values = node.design.converter.values(block.codes)
            values[(block.quality == Quality.MISSING) | (block.quality == Quality.STALE)] = np.nan
            self.aligner.add(visit.name, start_s, values, block.quality, self._clock())
            if contact.diagnose_means and start_s > contact.last_block_s:
                end_s = np.array([start_s + node.span_s])
                contact.diagnose_means(Block(end_s, values[None], block.quality[None]))
            if start_s > contact.last_block_s + 2 * node.span_s:
                node.interrupt()
            contact.last_block_s = max(start_s, contact.last_block_s)
            if boot.last_event == visit.status.last_event and not contact.inbox:
                node.end_forgotten(block, start_s)
            else:
                node.interrupt()


def _time_s(node: NodeReader, boot: Boot, record: list[int]) -> float:
    sample = reg.number(record, reg.EVENT_SAMPLE, 3)
    return max(boot.offset_s + (sample - 1) * node.period_s, 0.0)
