"""Fetches the same span of history from every node when any of them triggers."""

import math
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from linewalker.base.history import Fetching, History
from linewalker.base.samples import Floats
from linewalker.monitor.clocks import NodeClock, Timeline
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.link import HistoryHead, NodeLink, Status
from linewalker.sources.modbus.bus import MAX_READ, Refused

# What is long is read in instalments, so that the bus's other units get their turn.
WORDS_A_VISIT = 6 * MAX_READ
_BUS_S = 1.0  # that a visit may spend on history
_BITS_A_WORD = 22
_LEAST_S = 1.5  # of rows: fewer are not worth the requests around them


@dataclass
class _BootHistory:
    """One boot of a node. Rows count from 0."""

    boot_id: int
    clock: NodeClock
    has_history: bool = True
    is_told: bool = False
    trigger: int = 0
    probed: float | None = None
    next_row: int = 0
    fetched: list[tuple[int, Floats]] = field(default_factory=list)  # first row, and values


class Histories:
    """`visit` runs on the buses' threads. It is idle for nodes whose plans keep no history."""

    def __init__(self, designs: Iterable[NodeDesign]) -> None:
        self._designs = {d.node.name: d for d in designs if "fetching" in d.plan.get("history", ())}
        self._boots: dict[str, _BootHistory] = {}
        self._wanted: list[tuple[float, float]] = []  # in the host's time, apart and in order
        self._surveyed = -math.inf
        self._lock = threading.Lock()

    def visit(self, name: str, link: NodeLink, status: Status, clock: Callable[[], float]) -> bool:
        """Read the node's clock and trigger, and an instalment. Says whether more is waiting."""
        if not (design := self._designs.get(name)):
            return False
        boot = self._boots.get(name)
        if not boot or boot.boot_id != status.boot_id:
            boot = _BootHistory(status.boot_id, NodeClock(design.plan["period_us"] / 1e6))
        head = None
        if boot.has_history:
            asked = clock()
            try:
                head, answered = link.history_head(), clock()
            except Refused:  # by older firmware
                boot.has_history = False
        # A node that has restarted since its status has a lower count.
        if head and head.samples < status.samples:
            return False
        with self._lock:
            self._boots[name] = boot
            if not head:
                return False
            boot.clock.observe(answered, _completed_s(design, head.samples), answered - asked)
            self._note_trigger(design, boot, head, answered)
            first, end, more = self._next_rows(design, boot, head)
        if end > first:
            rows = link.history(first * head.every + 1, end * head.every)
            codes = np.zeros((len(rows.codes), len(design.channels)))
            codes[:, design.plan["history"]["channels"]] = rows.codes
            values = design.converter.values(codes)[:, design.plan["history"]["channels"]]
            with self._lock:
                boot.next_row = end
                if len(values):
                    boot.fetched.append((int(rows.samples[0]) // head.every - 1, values))
        return more

    def _note_trigger(
        self, design: NodeDesign, boot: _BootHistory, head: HistoryHead, now: float
    ) -> None:
        wanted = Fetching(**design.plan["history"]["fetching"])
        if boot.probed is None or now >= self._surveyed + wanted.every_s:
            self._surveyed = now
            self._want(now - wanted.before_s, now + wanted.survey_s, now - wanted.every_s)
        if head.trigger != boot.trigger:
            at = boot.clock.host_time(_completed_s(design, head.trigger))
            # Only the latest trigger is kept, and there may have been others since the last look.
            since = min(at, boot.probed or at)
            self._want(since - wanted.before_s, at + wanted.after_s, now - wanted.every_s)
        boot.trigger, boot.probed = head.trigger, now

    def _want(self, start: float, end: float, forget_before: float) -> None:
        merged: list[tuple[float, float]] = []
        for one in sorted([*self._wanted, (start, end)]):
            if merged and one[0] <= merged[-1][1]:
                merged[-1] = merged[-1][0], max(merged[-1][1], one[1])
            elif one[1] > forget_before:
                merged.append(one)
        self._wanted = merged

    def _next_rows(
        self, design: NodeDesign, boot: _BootHistory, head: HistoryHead
    ) -> tuple[int, int, bool]:
        origin, period_s = _row_times(design, boot.clock)
        words = min(design.node.baud * _BUS_S / _BITS_A_WORD, WORDS_A_VISIT)
        most = max(int(words / head.channels), 1)
        for start, end in self._wanted:
            oldest = max(boot.next_row, head.newest_row - head.rows)
            first = max(math.floor((start - origin) / period_s), oldest)
            last = math.ceil((end - origin) / period_s)
            ready = min(last, head.newest_row) - first
            if ready > 0 and (last <= head.newest_row or ready * period_s >= _LEAST_S):
                return first, first + min(ready, most), ready > most
        return 0, 0, False

    def take(self, timeline: Timeline) -> list[History]:
        """What has been fetched, after the latest word on every node's clock, in site time."""
        with self._lock:
            if all(boot.is_told and not boot.fetched for boot in self._boots.values()):
                return []
            clocks, rows = [], []
            for name, boot in self._boots.items():
                design = self._designs[name]
                places = design.plan["history"]["channels"] if boot.has_history else []
                columns = tuple(design.channels[place] for place in places)
                origin, period_s = _row_times(design, boot.clock) if columns else (0.0, 1.0)
                timing = (timeline.now_s(origin), period_s, boot.clock.sd_s)
                none = np.empty((0, len(columns)))
                clocks.append(History(columns, boot.boot_id, 0, none, *timing))
                rows += [History(columns, boot.boot_id, *part, *timing) for part in boot.fetched]
                boot.is_told, boot.fetched = True, []
            return clocks + rows


def _completed_s(design: NodeDesign, sample: int) -> float:
    """The node's time of that sample's last conversion."""
    return float((sample - 1 / design.plan["oversample"]) * design.plan["period_us"] / 1e6)


def _row_times(design: NodeDesign, clock: NodeClock) -> tuple[float, float]:
    """The host's time of the middle of row 0, and the rows' period."""
    every = design.plan["history"]["every"]
    period_s = every * design.plan["period_us"] / 1e6
    return clock.host_time(_completed_s(design, every) / 2), period_s * (1 + clock.drift)
