"""How things stand with one node or source."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from linewalker.base.errors import RunError
from linewalker.base.events import Event
from linewalker.base.samples import Block
from linewalker.monitor.align import Input
from linewalker.monitor.pollers import Notice
from linewalker.nodes.link import Status
from linewalker.nodes.reader import NodeReader
from linewalker.site.node import Node
from linewalker.site.sources import SourceSettings
from linewalker.sources.modbus.bus import Bus
from linewalker.sources.source import SharedLink


class Problem(NamedTuple):
    """Why a source gives no usable value of a channel. With no text, it is yet to give one."""

    since: float
    text: str


@dataclass
class Contact:
    """Its times are the host's."""

    unit: Node | SourceSettings
    title: str
    link: SharedLink
    input: Input
    node: NodeReader | None = None
    heard: float | None = None
    sampled: float | None = None  # when its count of samples last rose
    failure: RunError | None = None
    # Of a source, by the site's column:
    problems: dict[int, Problem] = field(default_factory=dict)
    # Of a node:
    misfit: str = ""
    status: Status | None = None
    pending: Event | None = None  # an alarm whose capture is still being read
    # Plan notes and notices for its reader, in order. They wait here while a capture is fitted.
    inbox: deque[list[int] | Notice] = field(default_factory=deque)
    restarts: int = 0
    dropped: int = 0  # event records that it overwrote unread
    last_block_s: float = -math.inf
    diagnose_means: Callable[[Block], None] | None = None  # for a reader that does so

    @property
    def bus(self) -> Bus:
        """Of a node or an instrument."""
        assert isinstance(self.link, Bus)
        return self.link
