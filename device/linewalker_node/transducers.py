"""A Modbus RTU client that polls transducers one at a time, and never waits."""

import struct

from linewalker_core import codes
from linewalker_core.native import Any, const
from linewalker_node import rtu
from linewalker_node.scale import Scaler

_OLDEST_MS = const(10000000)
_REST_TIMEOUTS = const(20)  # between polls of a silent one, so that it leaves the bus to the rest


class _Value:
    """code = gain * number + bias"""

    def __init__(self, poll: dict[str, Any]) -> None:
        self.channel, self.every_ms = poll["channel"], poll["every_ms"]
        self.stale_ms, self._scale = poll["stale_ms"], Scaler(poll["gain"], poll["bias"], 0xFFFF)
        self._is_float, self._is_signed = poll["type"] == "float32", poll["type"].startswith("int")
        self.size = int(poll["type"][-2:]) // 8
        order = poll["order"]
        # A is the most significant byte. One register keeps the order of A and B.
        self._places = [order.index(byte) % self.size for byte in "ABCD"[: self.size]]
        head = struct.pack(">BBHH", poll["unit"], poll["function"], poll["address"], self.size // 2)
        self.request = bytearray(head + b"\0\0")
        rtu.seal(self.request, 6)
        self.due_ms = self.failures = 0

    def find_reply(self, data: bytearray, length: int) -> int:
        """Where its reply starts, after whatever noise or echo; -1 if it is not there."""
        request = self.request
        for at in range(length - 4):
            if data[at] != request[0] or data[at + 1] & 0x7F != request[1]:
                continue
            stop = at + 5 + (0 if data[at + 1] & 0x80 else self.size)
            fits = stop <= length and (data[at + 1] & 0x80 or data[at + 2] == self.size)
            # An echo and a stray 0x00 can have a reply's length, and then have a good CRC.
            if fits and rtu.is_intact(data, at, stop) and not self._is_echo(data, at):
                return at
        return -1

    def _is_echo(self, data: bytearray, at: int) -> bool:
        same = 0
        while same < 8 and at + same < len(data) and data[at + same] == self.request[same]:
            same += 1
        return same == 8

    def code(self, data: bytearray, at: int) -> int:
        places = self._places
        high = data[at + places[0]] << 8 | data[at + places[1]]
        low = data[at + places[-2]] << 8 | data[at + places[-1]]
        if self._is_float:
            # Not a number is a transducer's way to say that it has failed, and reads as too high.
            code = self._scale.of_float(high, low)
        else:
            high -= 0x10000 if self._is_signed and high >> 15 else 0
            code = self._scale.of_integer(high if self.size == 4 else high >> 16, low)
        return min(max(code, codes.DEAD + 1), 0xFFFF)


class Transducers:
    """Keeps each value's code in `frame`, or 0 once it is stale, and its age in `ages_ms`."""

    def __init__(self, port: Any, bus: dict[str, Any], frame: Any, ages_ms: Any) -> None:
        self._port, self._frame, self._ages_ms = port, frame, ages_ms
        self._values = [_Value(poll) for poll in bus["polls"]]
        self._timeout_ms = bus["timeout_ms"]
        self._silence_ms = rtu.silence_us(bus["baud"]) // 1000 + 2
        self._data, self._chunk = bytearray(64), bytearray(32)
        self._asked: _Value | None = None
        self._length = self._wait_ms = 0
        self._then_us = -1
        self._unasked = len(self._values)
        self.ready = False
        for value in self._values:
            ages_ms[value.channel] = _OLDEST_MS

    def poll(self, now_us: int) -> bool:
        """True while it is sending, and so must be called again soon."""
        count = self._port.readinto(self._chunk)
        if count and self._asked:
            self._receive(self._asked, count)
        elif count:
            self._wait_ms = max(self._wait_ms, self._silence_ms)
        if self._then_us < 0:
            self._then_us = now_us
        passed_ms = ((now_us - self._then_us) & rtu.TICKS_MASK) // 1000
        if passed_ms:
            self._then_us = rtu.ticks_after(self._then_us, 1000 * passed_ms)
            self._age(passed_ms)
            if not count:
                self._wait_ms = max(self._wait_ms - passed_ms, 0)
            if not self._wait_ms:
                self._move_on()
        return bool(self._port.urgent)

    def _age(self, passed_ms: int) -> None:
        for value in self._values:
            value.due_ms = max(value.due_ms - passed_ms, -_OLDEST_MS)
            age_ms = min(self._ages_ms[value.channel] + passed_ms, _OLDEST_MS)
            self._ages_ms[value.channel] = age_ms
            if age_ms > value.stale_ms:
                self._frame[value.channel] = 0

    def _move_on(self) -> None:
        if value := self._asked:
            value.failures = min(value.failures + 1, 2)
            if value.failures == 2:
                value.due_ms = max(value.due_ms, _REST_TIMEOUTS * self._timeout_ms)
            # A late reply must come and go before the next request, or it would answer that.
            self._finish(self._timeout_ms)
            return
        first = self._values[0]
        for value in self._values:
            if value.due_ms < first.due_ms:
                first = value
        if first.due_ms <= 0:
            first.due_ms = first.every_ms
            self._asked, self._length, self._wait_ms = first, 0, self._timeout_ms
            self._port.send(first.request, 8)

    def _receive(self, value: _Value, count: int) -> None:
        data = self._data
        for i in range(min(count, len(data) - self._length)):
            data[self._length] = self._chunk[i]
            self._length += 1
        at = value.find_reply(data, self._length)
        if at >= 0:
            value.failures = 0
            if not data[at + 1] & 0x80:
                self._frame[value.channel] = value.code(data, at + 3)
                self._ages_ms[value.channel] = 0
            self._finish(self._silence_ms)
        elif self._length == len(data):
            self._wait_ms = 0

    def _finish(self, wait_ms: int) -> None:
        self._asked, self._wait_ms = None, wait_ms
        self._unasked = max(self._unasked - 1, 0)
        self.ready = not self._unasked
