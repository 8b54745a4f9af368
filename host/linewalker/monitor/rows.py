"""The rows of the store's tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from linewalker.base.samples import Block
from linewalker.monitor.records import Record

SLOW_SAVE_S = 60.0  # between saves of what changes slowly
MOST_UNSTORED = 20000  # of each kind, that wait while the disk is full


@dataclass
class Boot:
    """One run of a node. Its events up to `last_event` are stored, or counted as `dropped`."""

    node: str
    boot_id: int
    offset_s: float = 0.0
    heard_s: float = 0.0
    last_event: int = 0
    dropped: int = 0


class Entry(NamedTuple):
    """A line of the journal. `time` is the wall clock's. A cause's `priority` is "part"."""

    time: float
    t_s: float
    alarm: str
    action: str
    text: str
    by: str = ""
    comment: str = ""
    priority: str = ""

    def sentence(self) -> str:
        by, comment = self.by and f" by {self.by}", self.comment and f' ("{self.comment}")'
        return f"{self.action}{by}: {self.text}{comment}"


class Message(NamedTuple):
    """A notification that its receiver is yet to take."""

    id: int
    receiver: str
    body: dict[str, Any]


class CoverSpan(NamedTuple):
    """A stretch of the wall clock, with why the diagnosis was blind, or its poorest sensitivity."""

    start: float
    until: float
    blind: str
    smallest_kg_s: float | None


class Imbalance(NamedTuple):
    t_s: float
    kg_s: float | None
    threshold_kg_s: float | None


@dataclass
class Transaction:
    facts: dict[str, Any] = field(default_factory=dict)
    records: Sequence[Record] = ()
    boots: Sequence[Boot] = ()
    entries: Sequence[Entry] = ()
    queued: Sequence[Message] = ()
    delivered: Sequence[int] = ()
    cover: Sequence[CoverSpan] = ()
    imbalance: Sequence[Imbalance] = ()
    states: dict[str, tuple[str, bytes]] = field(default_factory=dict)  # each with its version
    captures: dict[int, Block] = field(default_factory=dict)
    blocks: Sequence[Block] = ()
