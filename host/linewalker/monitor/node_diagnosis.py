"""A reader that diagnoses its node's block means: its stored state, and its corrections.

A correction would be a step to it. So a new reader takes the corrected means beside the old one,
which goes on watching, and replaces it unless that has found a fault.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from linewalker.base.errors import InputError
from linewalker.base.events import DEAD
from linewalker.base.samples import Block, Quality
from linewalker.kinds.table import kind_of
from linewalker.monitor import state
from linewalker.monitor.contact import Contact
from linewalker.monitor.corrections import Correction, corrected
from linewalker.monitor.rows import SLOW_SAVE_S
from linewalker.nodes.reader import NodeReader

if TYPE_CHECKING:
    from linewalker.monitor.station import Station

_OVERLAP_S = 5.0  # in which the old reader names a fault that came before the new one began


@dataclass
class _Corrected:
    reader: NodeReader
    corrections: tuple[Correction, ...]
    fed_s: float = 0.0


class NodeDiagnosis:
    """Making one puts the stored state back into the contact's reader."""

    def __init__(self, station: "Station", contact: Contact, version: str) -> None:
        reader = contact.node
        assert reader
        self.name = f"node {contact.unit.name}"
        self.plan_notes: list[int] | None = None
        self._station, self._contact = station, contact
        self._current = _Corrected(reader, tuple(station.corrections))
        self._successor: _Corrected | None = None
        self._refused: tuple[Correction, ...] = ()
        self._saved: tuple[float, Any] = -math.inf, None  # when, and after which news
        contact.diagnose_means = self._feed
        with suppress(state.Unstorable):
            if data := station.store.state(self.name, version):
                last_s, attributes, self._current.corrections = state.decode(data, station.site)
                vars(reader).update(attributes)
                reader.events[:] = station.records.resume(contact.unit.name, reader.events)
                self._catch_up(last_s)

    @property
    def is_renewing(self) -> bool:
        return list(self._current.corrections) != self._station.corrections

    def _catch_up(self, last_s: float) -> None:
        """Feeds the rows that were stored after the state. A row is stamped at its last sample."""
        reader = self._current.reader
        for block in self._station.store.samples(last_s + reader.span_s):
            self._feed(replace(block, t_s=block.t_s + reader.period_s))
            last_s = float(block.t_s[-1]) + reader.period_s - reader.span_s
        self._contact.last_block_s = last_s + reader.period_s / 2  # so that none is fed twice

    def _feed(self, means: Block) -> None:
        site = self._station.site
        idle = np.array([c.name in self._station.out_of_service for c in site.channels])
        quality = np.where(idle, np.uint8(Quality.STALE), means.quality)
        means = Block(means.t_s, np.where(idle, np.nan, means.values), quality)
        for each in filter(None, (self._current, self._successor)):
            each.reader.take_means(corrected(site, means, each.corrections))
            each.fed_s += len(means) * each.reader.span_s

    def renew(self) -> None:
        """On the thread that fits captures. Making a reader may take seconds, so it has no lock."""
        station, contact, old = self._station, self._contact, self._current.reader
        with station.lock:
            wanted, new = tuple(station.corrections), self._successor
            if not self.is_renewing or station.records.open_faults():
                self._successor = None
                return
            if new and new.corrections == wanted:
                if new.fed_s >= _OVERLAP_S and contact.status and not contact.inbox:
                    covers = [each.cover(contact.status) for each in (old, new.reader)]
                    was_blind, is_blind = (bool(cover and cover.blind) for cover in covers)
                    if was_blind or not is_blind:
                        self._succeed(new)
                return
        if wanted != self._refused:
            try:
                reader = kind_of(station.site).node_reader(station.site, old.design)
                self._successor = _Corrected(reader, wanted)
            except InputError as error:  # its earlier run's log has gone
                self._refused = wanted
                with station.lock:
                    station.note("site", "baseline", f"the old baseline stays: {error}")

    def _succeed(self, new: _Corrected) -> None:
        """A corrected sensor's event ends, unless it is dead. The others' stay open."""
        station, old = self._station, self._current
        mended = {each.channel for each in new.corrections[len(old.corrections) :]}
        kept = [
            event
            for event in old.reader.events
            if event.kind == "sensor" and (event.fault in DEAD or event.channel not in mended)
        ]
        for record in station.records.release(set(old.reader.events) - set(kept)):
            station.records.close(record, station.now_s())
        new.reader.events[:0] = kept
        if self.plan_notes:
            new.reader.take_notes(self.plan_notes)
        self._contact.node, self._current, self._successor = new.reader, new, None
        station.note("site", "baseline", "the new baseline is in use")

    def checkpoint(self) -> bytes | None:
        """The state, when one is due."""
        now_s = self._station.now_s()
        contact, reader, (saved_s, known) = self._contact, self._current.reader, self._saved
        news = [contact.status and contact.status.last_event, reader, *reader.events]
        # While its inbox holds a capture, another thread may be fitting that.
        if contact.inbox or now_s < saved_s + SLOW_SAVE_S and known == news:
            return None
        self._saved = now_s, news
        # The rest is large, and is made again from the design and the node's notes at each start.
        attributes = {k: v for k, v in vars(reader).items() if k != "design" and k[0] != "_"}
        return state.encode((contact.last_block_s, attributes, self._current.corrections))
