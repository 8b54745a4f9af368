"""Reads one node's registers."""

import struct
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from linewalker.base.errors import RunError
from linewalker.base.samples import Floats
from linewalker.nodes.readout import block_means
from linewalker.site.node import Node
from linewalker.sources.modbus.bus import MAX_READ, Bus, NoReply, ReadShape, Refused, node_shapes
from linewalker.sources.modbus.ports import SerialPort
from linewalker_core import plan as plans
from linewalker_core import registers as reg

_COMMAND_S = 1.0
_PLAN_STATES = {
    plans.MISSING: "has no plan",
    plans.DAMAGED: "has a damaged plan",
    plans.NEWER: "has a plan that is newer than its firmware",
    plans.UNSUPPORTED: "cannot run its plan",
}


@dataclass(frozen=True)
class Status:
    runtime: str
    engine: str
    plan_state: int
    plan_checksum: int
    site_digest: int
    boot_id: int
    channels: int
    period_s: float
    block_samples: int
    cover: int
    samples: int
    last_event: int
    last_block: int
    missed_samples: int
    bad_frames: int
    injected: bool  # the samples come from a test harness
    waiting: int = 0  # samples taken and not yet counted; with `samples`, the node's time


class NodeBlock(NamedTuple):
    sample: int  # its last
    codes: Floats  # each channel's mean
    quality: NDArray[np.uint8]


class HistoryHead(NamedTuple):
    samples: int  # taken so far, whether or not they have been worked off: the node's time
    trigger: int  # the sample at which a test last fired; 0 for never
    newest_row: int  # row n ends with sample n * every
    every: int
    rows: int
    channels: int


class HistoryRows(NamedTuple):
    samples: NDArray[np.int64]  # each row's last
    codes: Floats  # means, as (row, channel); NaN for samples that were missed or out of range


class NodeLink:
    """Samples are counted from 1, so sample n was taken at (n - 1) periods.

    `port` is the path of a serial port, or a bus that other units share.
    """

    def __init__(self, port: str | Bus, node: Node, timeout_s: float = 2.0) -> None:
        # A lost frame is likelier than a slow node, and on a bus others are waiting.
        self._hasty_tries = 0 if isinstance(port, str) else 2
        if isinstance(port, str):
            port = Bus(SerialPort(port, node.baud, node.parity, node.stop_bits), timeout_s)
        self.tries = 4
        self._bus, self._unit = port, node.unit

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bus.port.close()

    def read(self, address: int, count: int) -> list[int]:
        words: list[int] = []
        while left := count - len(words):
            words += self._request(address + len(words), partial(node_shapes, left, left))
        return words

    def _request(self, address: int, shapes: Callable[[], Iterable[ReadShape]]) -> list[int]:
        for attempt in range(self.tries - 1):
            with suppress(NoReply):
                hasty = attempt < self._hasty_tries
                return self._bus.read(self._unit, address, shapes(), hasty=hasty)
        return self._bus.read(self._unit, address, shapes())

    def status(self) -> Status:
        # In one piece, so that no counter is torn.
        words = self._fields(0, reg.WAITING + 1, reg.STATUS_WORDS)
        if words[reg.VERSION] != reg.MAP_VERSION:
            raise Refused(
                f"unit {self._unit} has register map {words[reg.VERSION]}, not {reg.MAP_VERSION}"
            )
        if words[reg.RUNTIME] >= len(reg.RUNTIMES) or words[reg.ENGINE] >= len(reg.ENGINES):
            raise Refused(f"unit {self._unit} is not a Linewalker node")
        return Status(
            runtime=reg.RUNTIMES[words[reg.RUNTIME]],
            engine=reg.ENGINES[words[reg.ENGINE]],
            plan_state=words[reg.PLAN_STATE],
            plan_checksum=reg.number(words, reg.PLAN_CHECKSUM, 2),
            site_digest=reg.number(words, reg.SITE_DIGEST, 2),
            boot_id=reg.number(words, reg.BOOT_ID, 2),
            channels=words[reg.CHANNELS],
            period_s=reg.number(words, reg.PERIOD_US, 2) / 1e6,
            block_samples=words[reg.BLOCK_SAMPLES],
            cover=words[reg.COVER],
            samples=reg.number(words, reg.SAMPLES, 3),
            last_event=reg.number(words, reg.LAST_EVENT, 2),
            last_block=reg.number(words, reg.LAST_BLOCK, 2),
            missed_samples=reg.number(words, reg.MISSED_SAMPLES, 2),
            bad_frames=words[reg.BAD_FRAMES],
            injected=bool(words[reg.INJECTED]),
            waiting=words[reg.WAITING],
        )

    def plan_notes(self) -> list[int]:
        """All zeros from a plan that has none."""
        return self.read(reg.PLAN_NOTES, reg.STATUS_WORDS - reg.PLAN_NOTES)

    @cached_property
    def oversample(self) -> int:
        """Conversions in a sample."""
        try:
            return self._fields(reg.SAMPLING, 1, reg.SAMPLING_WORDS)[reg.SAMPLING_OVERSAMPLE]
        except Refused:  # by older firmware, or a node with no plan
            return 1

    def is_fast(self) -> bool | None:
        """Whether this port is as fast as USB. None from firmware that does not say."""
        try:
            return bool(self._fields(reg.FAST_PORT, 1, 1)[0])
        except Refused:
            return None

    def trip(self) -> list[int]:
        return self._fields(reg.TRIP, reg.TRIP_PHASE + 1, reg.TRIP_WORDS)

    def command(self, word: int) -> None:
        """It may be lost or refused, so read back what it should have done."""
        # Function 16, because the reply to a 6 cannot be told from an adapter's echo.
        request = struct.pack(">BHHBH", 16, reg.COMMAND, 1, 2, word)
        next(self._bus.port.exchange(self._unit, request, 2, _COMMAND_S, fresh=True), None)

    def _fields(self, address: int, count: int, room: int) -> list[int]:
        return self._request(address, partial(node_shapes, count, room, divisible=False))

    def history_head(self) -> HistoryHead:
        """One short read. A node that keeps no history raises `Refused`."""
        words = self._fields(reg.HISTORY, reg.HISTORY_CODES, MAX_READ)
        every, rows, channels = words[reg.HISTORY_EVERY : reg.HISTORY_CODES]
        if not every * rows * channels:
            raise Refused(f"unit {self._unit} keeps no history")
        done = reg.number(words, reg.HISTORY_SAMPLES, 3)
        trigger = reg.number(words, reg.HISTORY_TRIGGER, 3)
        now = done + words[reg.HISTORY_WAITING]
        return HistoryHead(now, trigger, done // every, every, rows, channels)

    def history(self, first_sample: int, last_sample: int, most: int | None = None) -> HistoryRows:
        """The rows that hold these samples, as far as the node has them; or the first `most`."""
        now, _, newest, every, rows, width = self.history_head()
        first = max(-(-first_sample // every), newest - rows + 1, 1)
        numbers = np.arange(first, min(-(-last_sample // every), newest) + 1)[:most]
        at = reg.HISTORY + reg.HISTORY_CODES
        words = self._circle(at, rows * width, (first - 1) * width, len(numbers) * width)
        codes = np.array(words, float).reshape(-1, width)
        # The oldest may have been overwritten while they were read, or the node have restarted.
        after = self.history_head()
        kept = (numbers > after.newest_row - rows) & (after.samples >= now)
        return HistoryRows(numbers[kept] * every, np.where(codes > 0, codes, np.nan)[kept])

    def _circle(self, address: int, length: int, start: int, count: int) -> list[int]:
        words: list[int] = []
        while left := count - len(words):
            at = (start + len(words)) % length
            room = length - at
            words += self._request(address + at, partial(node_shapes, min(left, room), room))[:left]
        return words

    def event(self, number: int) -> list[int] | None:
        """An event's record, unless it has been overwritten."""
        return self._records(reg.EVENTS, reg.EVENT_SLOTS, reg.EVENT_WORDS, [number])[0]

    def blocks(self, numbers: Sequence[int], channels: int) -> list[NodeBlock | None]:
        """Consecutive blocks, in as few requests as will hold them."""
        width = reg.BLOCK_MEANS + 2 * channels
        records = self._records(reg.BLOCKS, reg.BLOCK_SLOTS, width, numbers)
        return [NodeBlock(*block_means(words)) if words else None for words in records]

    def _records(
        self, address: int, slots: int, width: int, numbers: Sequence[int]
    ) -> list[list[int] | None]:
        start = numbers[0] * width if numbers else 0
        words = self._circle(address, slots * width, start, len(numbers) * width)
        records = [words[i * width : (i + 1) * width] for i in range(len(numbers))]
        return [
            r if reg.number(r, 0, 2) == n else None for r, n in zip(records, numbers, strict=True)
        ]

    def find_capture(self, sample: int) -> int | None:
        """The address of that alarm's capture. Ask again after reading it: it can be replaced."""
        for address in reg.CAPTURES:
            header = self._fields(address, reg.CAPTURE_CODES, MAX_READ)
            if header[reg.CAPTURE_READY] and reg.number(header, reg.CAPTURE_SAMPLE, 3) == sample:
                return address
        return None


def plan_fault(status: Status) -> str:
    return _PLAN_STATES.get(status.plan_state, "has no usable plan")


def require_running(link: NodeLink) -> Status:
    status = link.status()
    if status.plan_state == plans.UNSUPPORTED:
        causes = 'it is short of memory, or has no ulab for engine = "float"'
        raise RunError(f"the node cannot run its plan: {causes}")
    if status.plan_state != plans.OK:
        raise RunError(f"the node {plan_fault(status)}; flash it again")
    return status
