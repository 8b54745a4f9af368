"""Keeps the state of the readers that diagnose a node's block means themselves."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from linewalker.monitor import state
from linewalker.monitor.contact import Contact
from linewalker.monitor.gather import Gatherer
from linewalker.monitor.store import Store
from linewalker.nodes.reader import NodeReader

_EVERY_S = 60.0


class ReaderStates:
    """Making one puts the stored states back into the gatherer's readers."""

    def __init__(self, gatherer: Gatherer, store: Store, version: str) -> None:
        self._readers = {
            f"node {name}": (contact, contact.node)
            for name, contact in gatherer.contacts.items()
            if contact.node and type(contact.node).take_means is not NodeReader.take_means
        }
        self._saved: dict[str, tuple[float, Any]] = {}  # when, and after which events
        for name, (contact, reader) in self._readers.items():
            with suppress(state.Unstorable):
                if data := store.state(name, version):
                    contact.last_block_s, attributes = state.decode(data, gatherer.site)
                    vars(reader).update(attributes)
                    reader.events[:] = gatherer.records.resume(contact.unit.name, reader.events)
                    _catch_up(contact, reader, store)

    def due(self, now_s: float) -> Iterator[tuple[str, Callable[[], bytes]]]:
        for name, (contact, reader) in self._readers.items():
            saved_s, known = self._saved.get(name, (-math.inf, None))
            news = [contact.status and contact.status.last_event, *reader.events]
            # While its inbox holds a capture, another thread may be fitting that.
            if not contact.inbox and (now_s >= saved_s + _EVERY_S or known != news):
                self._saved[name] = now_s, news
                attributes = {key: value for key, value in vars(reader).items() if _is_state(key)}
                yield name, partial(state.encode, (contact.last_block_s, attributes))


def _is_state(attribute: str) -> bool:
    """The rest is large, and is made again from the design and the node's notes at each start."""
    return attribute != "design" and not attribute.startswith("_")


def _catch_up(contact: Contact, reader: NodeReader, store: Store) -> None:
    """Feeds the rows that were stored after the state. A row is stamped at its last sample."""
    for block in store.samples(contact.last_block_s + reader.span_s):
        reader.take_means(replace(block, t_s=block.t_s + reader.period_s))
        contact.last_block_s = float(block.t_s[-1]) + reader.period_s - reader.span_s
    contact.last_block_s += reader.period_s / 2  # so that rounding cannot feed a block twice
