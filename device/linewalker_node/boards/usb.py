"""The REPL's port as a Modbus link."""

# mypy: disable-error-code="attr-defined"

import select
import sys
import time

from linewalker_core.native import Any, const, micropython

_BYTES_A_TURN = const(8)
_FAST_BYTES = const(64)  # a packet
_WRITE_TIMEOUT_MS = const(500)  # MicroPython's, for a host that takes nothing
_BLOCKED_MS = const(50)  # a write that takes so long has waited for the host
_FIRST_MUTE_MS = const(4000)
_LONGEST_MUTE_MS = const(600000)


class UsbPort:
    """A write to a stalled host blocks, so each waits until there is room for a byte at least.

    A write that blocks all the same runs scheduled callbacks, so one calls `meanwhile()`. A port
    that `is_fast` is an RP2's, which tells when there is room again. An ESP32-S3 always claims to
    have room: its replies are dropped for a while, which doubles each time that it happens again.
    """

    shared = False

    def __init__(self, byte_us: int) -> None:
        self.meanwhile: Any = None
        self.is_fast = not byte_us
        self._in: Any = sys.stdin.buffer
        self._out: Any = sys.stdout.buffer
        self._readable: Any = select.poll()
        self._writable: Any = select.poll()
        self._readable.register(sys.stdin, select.POLLIN)
        self._writable.register(sys.stdout, select.POLLOUT)
        _is_ready(self._writable)  # a poller allocates the first time
        self._byte = self._reply = bytearray(1)
        self._byte_us, self._sent, self._length = byte_us, 0, 0
        self.sending = self.urgent = self._writing = self._scheduled = False
        self._mute_ms = self._muted_ms = self._began_us = 0
        self._callback = self._while_blocked  # binding a method allocates

    def send(self, buffer: bytearray, length: int) -> None:
        if not 0 <= time.ticks_diff(time.ticks_ms(), self._muted_ms) < self._mute_ms:
            self._reply, self._sent, self._length = buffer, 0, length
            self.sending = self.urgent = True
            self._began_us = time.ticks_us()

    @micropython.native
    def readinto(self, buffer: bytearray) -> int:
        if self._sent < self._length:
            self._write_some()
        count = 0
        while count < _BYTES_A_TURN and _is_ready(self._readable):
            self._in.readinto(self._byte)
            buffer[count] = self._byte[0]
            count += 1
        return count

    def _write_some(self) -> None:
        stop = min(self._sent + (_FAST_BYTES if self.is_fast else _BYTES_A_TURN), self._length)
        if self._byte_us:
            passed_us = time.ticks_diff(time.ticks_us(), self._began_us)
            stop = max(min(stop, _BYTES_A_TURN + passed_us // self._byte_us), self._sent)
        while self._sent < stop and _is_ready(self._writable):
            start_ms, count = time.ticks_ms(), stop - self._sent if self.is_fast else 1
            self._write(count)
            self._sent += count
            if not self.is_fast and time.ticks_diff(time.ticks_ms(), start_ms) >= _BLOCKED_MS:
                self._mute_ms = min(2 * self._mute_ms or _FIRST_MUTE_MS, _LONGEST_MUTE_MS)
                self._muted_ms, self._length = time.ticks_ms(), 0
                break
        if self._sent == self._length:
            self._mute_ms = 0
        self.sending = self.urgent = self._sent == stop < self._length

    @micropython.native
    def _write(self, count: int) -> None:
        """Native code runs no callbacks itself, so only a write that waits can."""
        if not self._scheduled:
            self._scheduled = True
            micropython.schedule(self._callback, None)
        self._writing = True
        self._out.write(self._reply, self._sent, count)
        self._writing = False

    def _while_blocked(self, _: object) -> None:
        self._scheduled, start_ms = False, time.ticks_ms()
        while self._writing and time.ticks_diff(time.ticks_ms(), start_ms) < _WRITE_TIMEOUT_MS:
            if self.is_fast and _is_ready(self._writable):
                return
            self.meanwhile()


def _is_ready(poller: Any) -> bool:
    for _ in poller.ipoll(0):  # poll() would allocate a list
        return True
    return False
