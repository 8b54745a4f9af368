"""The board for MicroPython's unix port and CPython: samples come down a pipe, Modbus over a pty.

The harness opens both, not blocking, and writes whole frames of little-endian codes. Frames are
taken only while the ring has room, so a run does not depend on how fast it goes. Each level
of the trip's output is added to the file `trip.pin`.
"""

import select
import time
from array import array

from linewalker_core.batches import BATCH
from linewalker_core.native import MICROPYTHON, Any, const
from linewalker_node.node import serve
from linewalker_node.ring import Ring
from linewalker_node.rtu import TICKS_MASK

_UNREAD = const(4096)  # frames that a node with no plan drops in a turn


class _PtyPort:
    sending, urgent, shared, is_fast = False, False, True, True

    def __init__(self, file: Any) -> None:
        self._file = file
        self.readinto = file.readinto

    def send(self, buffer: bytearray, length: int) -> None:
        # When nobody reads and the pty is full, the reply is lost, as it would be on a wire.
        self._file.write(memoryview(buffer)[:length])


class SimulatedBoard:
    batch, batch_us, supervised = BATCH, 0, False
    _trip_pin: Any = None

    def __init__(self, samples: Any, link: Any, trip_pin: Any = None) -> None:
        self._samples = samples
        self._link, self._trip_pin = link, trip_pin
        self._ring: Ring | None = None
        self._frame = array("H", (0,))
        self._poller: Any = select.poll()
        self._poller.register(samples, select.POLLIN)
        self._poller.register(link, select.POLLIN)

    def open_links(self, plan: dict[str, Any] | None) -> list[tuple[_PtyPort, int]]:
        return [(_PtyPort(self._link), plan["link"]["baud"] if plan else 115200)]

    def stop(self) -> None:
        self._ring = None
        if self._trip_pin:
            self._drive(0)

    def _drive(self, level: int) -> None:
        self._trip_pin.write(b"1" if level else b"0")

    def start(self, plan: dict[str, Any], node: Any) -> None:
        self._ring = ring = node.pipeline.ring
        self._frame = array("H", bytearray(2 * ring.channels))
        if self._trip_pin and node.pipeline.trip:
            node.pipeline.trip.output = self._drive

    def collect(self, most: int) -> int:
        return 0

    def waiting(self) -> int:
        return 0

    has_failed = waiting

    def describe(self, words: Any) -> None:
        pass

    def tend(self) -> None:
        pass

    feed_watchdog = tend

    def now_us(self) -> int:
        if MICROPYTHON:
            return time.ticks_us() & TICKS_MASK
        return time.monotonic_ns() // 1000 & TICKS_MASK

    def idle(self, sleep_ms: int) -> bool:
        ring = self._ring
        if not (ring and ring.backlog()):
            self._poller.poll(sleep_ms)
        return self.sample()

    def sample(self) -> bool:
        """Take the frames that are waiting. False once the harness has gone."""
        ring = self._ring
        for _ in range(ring.room() if ring else _UNREAD):
            count = self._samples.readinto(self._frame)
            if not count:
                return count is None or bool(ring and ring.backlog())
            if ring:
                ring.put(self._frame)
        return True


def main(samples_fd: int, link_fd: int) -> None:
    # MicroPython's files are never buffered; it accepts the argument and ignores it.
    with open(samples_fd, "rb", 0) as samples, open(link_fd, "r+b", 0) as link:  # noqa: SIM117
        with open("trip.pin", "ab", 0) as trip_pin:
            serve(SimulatedBoard(samples, link, trip_pin), ".")
