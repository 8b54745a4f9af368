"""One visit to a node or a source: the I/O, and no conclusions."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from linewalker.base.errors import RunError
from linewalker.monitor.history import WORDS_A_VISIT, Histories
from linewalker.monitor.trips import TripWatch
from linewalker.nodes.converter import Codes
from linewalker.nodes.link import NodeBlock, NodeLink, Status
from linewalker.nodes.recording import RawSamples, Recorder
from linewalker.sources.modbus.instrument import TRIES
from linewalker.sources.source import Reading, Source
from linewalker_core import registers as reg

_EVENTS_A_VISIT = 8
_CAPTURE_WAIT_S = 2.0


class Notice(NamedTuple):
    """One of a node's event records, with the samples around it if they could be had."""

    boot_id: int
    record: list[int]
    capture: Codes | None = None


@dataclass
class Visit:
    """`at` is the host's time of the reply. With `more`, the unit has further news already."""

    name: str
    at: float
    failure: RunError | None = None
    more: bool = False
    # From a node:
    status: Status | None = None
    misfit: str = ""  # why its data cannot be used
    plan_notes: list[int] | None = None  # once a boot, ahead of its notices
    notices: list[Notice] = field(default_factory=list)
    pending: Notice | None = None  # one whose capture is still being read
    blocks: list[NodeBlock] = field(default_factory=list)
    stretch: RawSamples | None = None
    # From a source:
    readings: list[Reading] = field(default_factory=list)


class NodePoller:
    """Hands over each record once, in order. `read` gives the last one taken from each boot."""

    def __init__(
        self,
        name: str,
        link: NodeLink,
        misfit: Callable[[Status], str],
        read: Mapping[int, int],
        histories: Histories,
        trip: TripWatch | None = None,
        recorder: Recorder | None = None,
    ) -> None:
        self.name, self._trip, self._recorder = name, trip, recorder
        self._link, self._misfit, self._histories = link, misfit, histories
        self._read = dict(read)
        self._boot_id: int | None = None
        self._noted_boot_id: int | None = None
        self._last_block = self._failures = 0
        self._queue: deque[tuple[float, Notice]] = deque()  # with when each was read
        self._capture: tuple[int, list[int]] | None = None  # its address, and the words so far

    def visit(self, clock: Callable[[], float], tries: int = TRIES) -> Visit:
        visit = Visit(self.name, clock())
        try:
            self._visit(visit, clock, tries)
        except RunError as failure:
            visit.failure = failure
            if self._trip:
                self._trip.forget_reset()
        # What set off the alarm may also have ended the node, so its word is not held back.
        self._failures = self._failures + 1 if visit.failure else 0
        lost = self._failures >= TRIES
        while self._queue and (lost or self._queue[0][1].boot_id != self._boot_id):
            visit.notices.append(self._queue.popleft()[1])
            self._capture = None
        visit.pending = self._queue[0][1] if self._queue else None
        return visit

    def _visit(self, visit: Visit, clock: Callable[[], float], tries: int) -> None:
        link = self._link
        link.tries = tries
        status = link.status()
        link.tries = TRIES
        visit.at, visit.misfit, boot = clock(), self._misfit(status), status.boot_id
        if boot != self._boot_id:
            self._boot_id, self._last_block, visit.more = boot, 0, not visit.misfit
            if self._queue:
                return
        if visit.misfit:
            visit.status = status
            return
        if self._trip:
            self._trip.visit(link)
        if boot != self._noted_boot_id:
            visit.plan_notes, self._noted_boot_id = link.plan_notes(), boot
        read = self._read.get(boot, 0)
        events = _unread(read, status.last_event, reg.EVENT_SLOTS)[:_EVENTS_A_VISIT]
        records = {number: link.event(number) for number in events}
        most = max(WORDS_A_VISIT // (reg.BLOCK_MEANS + 2 * status.channels), 1)
        numbers = _unread(self._last_block, status.last_block, reg.BLOCK_SLOTS)[:most]
        blocks = dict(zip(numbers, link.blocks(numbers, status.channels), strict=True))
        if records or blocks:
            # What was read is sound only if the node has neither restarted nor overwritten it.
            status, visit.at = link.status(), clock()
            if status.boot_id != boot:
                visit.more = True
                return
        visit.status, waiting = status, bool(self._queue)
        self._last_block = max(self._last_block, status.last_block - reg.BLOCK_SLOTS)
        while block := blocks.get(self._last_block + 1):
            self._last_block += 1
            visit.blocks.append(block)
        read = max(read, status.last_event - reg.EVENT_SLOTS)
        while record := records.get(read + 1):
            self._read[boot] = read = read + 1
            self._queue.append((visit.at, Notice(boot, record)))
        visit.more = read < status.last_event or self._last_block + 1 < status.last_block
        self._hand_over(visit, status, waiting)
        visit.more |= self._histories.visit(self.name, link, status, clock)
        if self._recorder:
            visit.stretch, more = self._recorder.visit(link, status)
            visit.more |= more

    def _hand_over(self, visit: Visit, status: Status, announced: bool) -> None:
        while self._queue:
            since, notice = self._queue[0]
            record = notice.record
            # Whatever a detector names, even a spike, may be a leak. Only those have captures.
            detected = record[reg.EVENT_EVIDENCE + reg.EVIDENCE_SCHEME] not in (0, reg.SCHEME_FLOW)
            if detected and not record[reg.EVENT_FINDING] & reg.FINDING_ENDED:
                sample = reg.number(record, reg.EVENT_SAMPLE, 3)
                complete = status.samples > sample + reg.CAPTURE_FRAMES - reg.CAPTURE_BEFORE
                # The operator hears of an alarm before the bus is spent on its capture.
                if complete and announced:
                    notice = notice._replace(capture=self._read_capture(sample, status))
                if self._capture or not (
                    complete and announced or visit.at > since + _CAPTURE_WAIT_S
                ):
                    visit.more |= complete
                    return
            visit.notices.append(notice)
            self._queue.popleft()

    def _read_capture(self, sample: int, status: Status) -> Codes | None:
        """The next instalment. `_capture` is cleared once there is no more to be had."""
        link = self._link
        if not self._capture and (found := link.find_capture(sample)):
            self._capture = found, []
        if not self._capture:
            return None
        address, words = self._capture
        left = reg.CAPTURE_FRAMES * status.channels - len(words)
        words += link.read(address + reg.CAPTURE_CODES + len(words), min(left, WORDS_A_VISIT))
        if left > WORDS_A_VISIT:
            return None
        self._capture = None
        if link.find_capture(sample) != address or link.status().boot_id != status.boot_id:
            return None
        return np.array(words, np.uint16).reshape(-1, status.channels)


def _unread(last_read: int, newest: int, slots: int) -> range:
    return range(max(last_read, newest - slots) + 1, newest + 1)


class SourcePoller:
    def __init__(self, name: str, source: Source) -> None:
        self.name, self._source = name, source

    def visit(self, clock: Callable[[], float], tries: int = TRIES) -> Visit:
        try:
            readings = self._source.read(tries)
        except RunError as failure:
            return Visit(self.name, clock(), failure)
        return Visit(self.name, clock(), readings=readings)
