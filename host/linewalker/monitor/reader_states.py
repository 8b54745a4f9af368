"""Keeps the state of the readers that diagnose a node's block means themselves."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from linewalker.monitor import state
from linewalker.monitor.gather import Gatherer
from linewalker.monitor.store import Store
from linewalker.nodes.reader import NodeReader

_EVERY_S = 10.0


class ReaderStates:
    """Making one puts the stored states back into the gatherer's readers."""

    def __init__(self, gatherer: Gatherer, store: Store, version: str) -> None:
        self._readers = {
            f"node {name}": (contact, contact.node)
            for name, contact in gatherer.contacts.items()
            if contact.node and type(contact.node).take_means is not NodeReader.take_means
        }
        self._saved: dict[str, tuple[float, Any]] = {}  # when, and with which events open
        for name, (contact, reader) in self._readers.items():
            with suppress(state.Unstorable):
                if data := store.state(name, version):
                    contact.last_block_s, attributes = state.decode(data, gatherer.site)
                    vars(reader).update(attributes)
                    reader.events[:] = gatherer.records.resume(contact.unit.name, reader.events)

    def due(self, now_s: float) -> Iterator[tuple[str, Callable[[], bytes]]]:
        for name, (contact, reader) in self._readers.items():
            saved_s, events = self._saved.get(name, (-math.inf, None))
            # While its inbox holds a capture, another thread may be fitting that.
            if not contact.inbox and (now_s >= saved_s + _EVERY_S or events != reader.events):
                self._saved[name] = now_s, list(reader.events)
                attributes = {key: value for key, value in vars(reader).items() if key != "design"}
                yield name, partial(state.encode, (contact.last_block_s, attributes))
