"""A chip's serial ports, used so that they never hold up the main loop."""

import select
import sys

from machine import UART, Pin

from linewalker_core.native import Any, const

_PARITIES = {"none": None, "even": 0, "odd": 1}
_BYTES_A_TURN = const(8)


class UartPort:
    """RS-485: the direction pin is high while it sends. `pins` is (UART, TX, RX, direction)."""

    shared = True

    def __init__(self, link: dict[str, Any], pins: Any) -> None:
        self._direction = Pin(pins[3], Pin.OUT, value=0)
        self._uart = UART(
            pins[0],
            baudrate=link["baud"],
            parity=_PARITIES[link["parity"]],
            stop=link["stop_bits"],
            tx=Pin(pins[1]),
            # A transceiver's output floats while it sends.
            rx=Pin(pins[2], Pin.IN, Pin.PULL_UP),
            txbuf=512,
            rxbuf=512,
            timeout=0,
        )
        self.sending = 0

    def send(self, buffer: bytearray, length: int) -> None:
        self._direction(1)
        self._uart.write(buffer, length)
        self.sending = length

    def readinto(self, buffer: bytearray) -> int:
        uart = self._uart
        if self.sending:
            # Not flush(), which waits, and runs callbacks while it holds the bus.
            if not uart.txdone():
                return 0
            self._direction(0)
            # Nobody else may talk while we do, so what has come meanwhile is our own echo.
            if uart.any() >= self.sending:
                uart.readinto(buffer, self.sending)
            self.sending = 0
        # Asking for more than is there would wait for the next millisecond.
        waiting = uart.any()
        return uart.readinto(buffer, min(waiting, len(buffer))) if waiting else 0


class UsbPort:
    """The REPL's port. A write to a stalled host blocks, so each byte waits until there is room."""

    shared = False

    def __init__(self) -> None:
        self._in: Any = sys.stdin.buffer
        self._out: Any = sys.stdout.buffer
        self._readable: Any = select.poll()
        self._writable: Any = select.poll()
        self._readable.register(sys.stdin, select.POLLIN)
        self._writable.register(sys.stdout, select.POLLOUT)
        self._byte = self._reply = bytearray(1)
        self._sent = self._length = 0
        self.sending = False

    def send(self, buffer: bytearray, length: int) -> None:
        self._reply, self._sent, self._length = buffer, 0, length
        self.sending = True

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
        stop = min(self._sent + _BYTES_A_TURN, self._length)
        while self._sent < stop and _is_ready(self._writable):
            self._out.write(self._reply, self._sent, 1)
            self._sent += 1
        self.sending = self._sent == stop < self._length


def _is_ready(poller: Any) -> bool:
    for _ in poller.ipoll(0):  # poll() would allocate a list
        return True
    return False
