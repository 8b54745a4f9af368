"""Reads registers so that a late reply is not taken for another request's.

An RTU reply says only its unit, function and length. So the bus remembers the shape (function and
count) of each request that went unanswered, and asks next in a shape that no reply is owed in.
"""

import math
import struct
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import NamedTuple

from pymodbus.constants import ExcCodes

from linewalker.base.durations import HOUR_S
from linewalker.base.errors import RunError
from linewalker.sources.modbus.pacing import Pacing
from linewalker.sources.modbus.ports import Port

MAX_READ = 125
HOLDING, INPUT = 3, 4
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "device failure",
    6: "device busy",
}
_GATEWAY_FAILURES = (10, 11)  # the gateway answers for a unit that did not
_OWED_S = HOUR_S  # how long a reply stays owed
_HASTY_S = 0.05
_QUEUED = 64
_FENCES = 16
_IGNORED_FENCES = 3  # in a row, after which the unit may be one that answers none
_LONE_REPLIES = 2  # in a row, which show that nothing older is queued
_SHAPES = 32  # beyond so many, requests would get wastefully long or short
_SLOWEST_FADES = 0.95  # with each reply, so that one slow one is forgotten


class NoReply(RunError):
    pass


class Refused(RunError):
    """The unit answered with an exception, or with what cannot be used."""

    def __init__(self, text: str, code: int = 0) -> None:
        meaning = f" ({_EXCEPTIONS[code]})" if code in _EXCEPTIONS else ""
        self.exception = f"exception {code}{meaning}"
        super().__init__(f"{text} with {self.exception}" if code else text)


class WrongSize(Refused):
    def __init__(self, text: str, size: int, expected: int) -> None:
        self.size, detail = size, f"a reply of {size} bytes where {expected} are due"
        super().__init__(f"{text} with {detail}")
        self.exception = detail


class ReadShape(NamedTuple):
    function: int
    words: int


@dataclass
class _UnitState:
    # When each shape last went unanswered.
    owed: dict[ReadShape, float] = field(default_factory=dict)
    # The requests that it may yet answer, if it answers in order.
    queued: deque[ReadShape] = field(default_factory=lambda: deque(maxlen=_QUEUED))
    slowest_s: float | None = None
    pacing: Pacing | None = None  # a node needs none
    replies_as: int | None = None
    ignored_fences: int = 0
    wide: set[int] = field(default_factory=set)  # the addresses of 32-bit registers
    odd_size: int | None = None  # of a reply to the last request that fitted no request


class Bus:
    """`pause_s` is the least time from a reply to the next request."""

    def __init__(self, port: Port, timeout_s: float, pause_s: float = 0.0) -> None:
        self.port = port
        self.requests = 0
        self.unanswered = 0
        self._timeout_s, self._pause_s = timeout_s, pause_s
        self._units: dict[int, _UnitState] = defaultdict(_UnitState)
        self._replied_at = self._unit_0_owed_at = -math.inf

    @property
    def name(self) -> str:
        return self.port.name

    def close(self) -> None:
        self.port.close()

    def set_pause(self, unit: int, pause_s: float) -> None:
        """At least this long ahead of this unit's requests, and longer if it proves to need it."""
        self._units[unit].pacing = Pacing(max(pause_s, self._pause_s))

    def wide_addresses(self, unit: int) -> set[int]:
        """Reads at those that are added here count registers of two words, as Enron's are."""
        return self._units[unit].wide

    def pause_s(self, unit: int) -> float:
        pacing = self._units[unit].pacing
        return pacing.pause_s if pacing else self._pause_s

    def read(
        self, unit: int, address: int, shapes: Iterable[ReadShape], *, hasty: bool = False
    ) -> list[int]:
        """One request, in the first shape that is not owed, or else in the one owed longest.

        If `hasty`, it waits only a few times as long as this unit has lately taken.
        """
        state, shape, start = self._units[unit], self._choose(unit, shapes), time.monotonic()
        timeout_s = self._timeout_s
        if hasty and state.slowest_s is not None:
            timeout_s = min(_HASTY_S + 3 * state.slowest_s, timeout_s)
        replies = self._ask(unit, address, shape, timeout_s, fresh=True)
        reply = next((reply for reply in replies if _answers(reply, shape)), None)
        if reply is None:
            raise self._unanswered(unit, shape)
        state.slowest_s = max(time.monotonic() - start, _SLOWEST_FADES * (state.slowest_s or 0.0))
        if reply[0] & 0x80 and shape in state.queued:  # the refusal may be an earlier request's
            state.owed[shape] = time.monotonic()
        return _words(unit, address, reply)

    def read_exactly(self, unit: int, address: int, shape: ReadShape) -> list[int]:
        """For an instrument that may accept no other shape, even while a reply is owed in it.

        Short reads of other shapes, the fences, go first, until their answers show that no such
        reply is still queued. One goes after, too: a second candidate ahead of its answer came
        out of turn.
        """
        state = self._units[unit]
        if shape not in state.queued and not self._is_owed(unit, shape):
            return self.read(unit, address, [shape])
        if state.ignored_fences >= _IGNORED_FENCES:
            return self._read_unfenced(unit, address, shape)
        for _ in range(_FENCES):
            if shape in state.queued:
                self._fence(unit, address, shape, fresh=True)
        if shape in state.queued:
            raise self._late(unit)
        words = self.read(unit, address, [shape])
        # If that reply was the late one, the next request must not talk over the true one.
        time.sleep(min(_HASTY_S + 3 * (state.slowest_s or 0.0), self._timeout_s))
        if shape in self._fence(unit, address, shape, fresh=False):
            raise self._late(unit)
        return words

    def _fence(self, unit: int, address: int, shape: ReadShape, *, fresh: bool) -> list[ReadShape]:
        """Any answer will do, even a refusal. Returns the shapes of the replies heard before it."""
        functions = (shape.function, HOLDING + INPUT - shape.function)
        state = self._units[unit]
        width = 2 if address in state.wide else 1
        others = (ReadShape(f, width * count) for count in (1, 2, 3) for f in functions)
        fence = self._choose(unit, (other for other in others if other != shape))
        heard: list[ReadShape] = []
        state.ignored_fences += 1
        for reply in self._ask(unit, address, fence, self._timeout_s, fresh=fresh, paced=False):
            state.ignored_fences = 0
            if _answers(reply, fence):
                return heard
            heard.append(ReadShape(reply[0], reply[1] // 2))
        raise self._unanswered(unit, fence)

    def _read_unfenced(self, unit: int, address: int, shape: ReadShape) -> list[int]:
        """A unit that ignores fences is in step once each request brings one reply and no more."""
        state = self._units[unit]
        for _ in range(_LONE_REPLIES):
            replies = list(self._ask(unit, address, shape, self._timeout_s, fresh=True))
            if not replies:
                raise self._unanswered(unit, shape)
            if len(replies) > 1 or not _answers(replies[0], shape):
                state.ignored_fences = 0  # it may be answering them, late
                raise self._late(unit)
        if not replies[0][0] & 0x80:
            state.queued.clear()
            state.owed.clear()
        state.ignored_fences = 0  # it may only have been away
        return _words(unit, address, replies[0])

    def _is_owed(self, unit: int, shape: ReadShape) -> bool:
        return time.monotonic() - self._units[unit].owed.get(shape, -math.inf) < _OWED_S

    def _choose(self, unit: int, shapes: Iterable[ReadShape]) -> ReadShape:
        seen = []
        for shape in islice(shapes, _SHAPES):
            if not self._is_owed(unit, shape):
                return shape
            seen.append(shape)
        return min(seen, key=self._units[unit].owed.__getitem__)

    def _ask(
        self, unit: int, address: int, shape: ReadShape, timeout_s: float, *, fresh: bool,
        paced: bool = True,
    ) -> Iterator[bytes]:  # fmt: skip
        """The unit's replies, until the time-out. Unless `paced`, silence says nothing of haste."""
        state = self._units[unit]
        gap_s = self._wait_turn(unit)
        pacing = state.pacing if paced else None
        self.requests += 1
        state.queued.append(shape)
        state.odd_size, count = None, shape.words // (2 if address in state.wide else 1)
        request = struct.pack(">BHH", shape.function, address, count)
        try:
            for sender, reply in self.port.exchange(
                unit, request, 2 + 2 * shape.words, timeout_s, fresh=fresh
            ):
                self._replied_at = time.monotonic()
                # No unit has the number 0, so an instrument that replies as it is the one asked.
                if sender != unit and (sender or state.replies_as or not state.pacing):
                    continue
                if reply[0] & 0x80 and reply[1] in _GATEWAY_FAILURES:
                    break
                state.replies_as = sender
                # Whichever request it answers, those up to the first that it fits are done.
                fits = [_answers(reply, asked) for asked in state.queued]
                owed = any(_answers(reply, asked) for asked in state.owed)
                if reply[0] == shape.function and not (any(fits) or owed) and state.pacing:
                    state.odd_size = len(reply) - 2
                for _ in range(fits.index(True) + 1 if any(fits) else 0):
                    state.queued.popleft()
                if pacing:
                    pacing.observe(
                        gap_s, not (reply[0] & 0x80 and reply[1] == ExcCodes.DEVICE_BUSY)
                    )
                    pacing = None
                yield reply
        except RunError:
            self._unanswered(unit, shape)
            raise
        if pacing:
            pacing.observe(gap_s, False)

    def _wait_turn(self, unit: int) -> float:
        """Returns the time since the last reply."""
        due = self._replied_at + self.pause_s(unit)
        if self._units[unit].pacing and not self._units[unit].replies_as:
            # A late reply as unit 0 could pass for this unit's, so it is given time to go by.
            due = max(due, self._unit_0_owed_at + self._timeout_s)
        if (wait_s := due - time.monotonic()) > 0:
            time.sleep(wait_s)
        return time.monotonic() - self._replied_at

    def _unanswered(self, unit: int, shape: ReadShape) -> RunError:
        if (size := self._units[unit].odd_size) is not None:
            self._units[unit].queued.clear()
            return WrongSize(f"unit {unit} on {self.name} answers", size, 2 * shape.words)
        self.unanswered += 1
        now = self._units[unit].owed[shape] = time.monotonic()
        if self._units[unit].replies_as == 0:
            self._unit_0_owed_at = now
        return NoReply(f"unit {unit} on {self.name} does not answer")

    def _late(self, unit: int) -> NoReply:
        return NoReply(f"unit {unit} on {self.name} answers late")


def _words(unit: int, address: int, reply: bytes) -> list[int]:
    if reply[0] & 0x80:
        raise Refused(f"unit {unit} refused a read at {address}", reply[1])
    return list(struct.unpack(f">{reply[1] // 2}H", reply[2:]))


def _answers(reply: bytes, shape: ReadShape) -> bool:
    if reply[0] == shape.function | 0x80:
        return True
    return reply[0] == shape.function and reply[1] == 2 * shape.words == len(reply) - 2


def node_shapes(wanted: int, room: int, *, divisible: bool = True) -> Iterator[ReadShape]:
    """A node answers both functions. Ask for more where its area has `room`, or else for less."""
    wanted = min(wanted, MAX_READ)
    longer = range(wanted, min(room, MAX_READ) + 1)
    shorter = range(wanted - 1, 0, -1) if divisible else ()
    return (ReadShape(f, words) for words in chain(longer, shorter) for f in (INPUT, HOLDING))
