"""Serial ports and TCP gateways: each sends a request and yields every frame that comes back.

pymodbus frames the messages. Its clients are not used: they time out by the wall clock, which can
step, and hand over the first frame that arrives, whichever request it answers.
"""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Protocol
from urllib.parse import urlsplit

import serial
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from linewalker.sources.modbus.connection import Connection
from linewalker.sources.modbus.frames import is_intact
from linewalker.sources.source import LinkError

_READ_SLICE_S = 0.02
_GARBLED_S = 0.05  # silence after a whole reply's worth of bytes that make no frame
_MUTE_S = 10.0  # after which one of pyserial's other URLs is opened again


class Port(Protocol):
    name: str

    def exchange(
        self, unit: int, request: bytes, reply_size: int, timeout_s: float, *, fresh: bool
    ) -> Iterator[tuple[int, bytes]]:
        """Send a PDU; yield the unit and PDU of each intact frame heard, until the time-out.

        With `fresh`, what has arrived since the last exchange is dropped first.
        """

    def close(self) -> None: ...


class SerialPort:
    """`path` may also be socket://HOST:PORT, for RTU frames over TCP, or a URL of pyserial's."""

    def __init__(self, path: str, baud: int, parity: str = "none", stop_bits: int = 1) -> None:
        self.name = path
        self._baud, self._parity, self._stop_bits = baud, parity, stop_bits
        self._framer = FramerRTU(DecodePDU(is_server=False))
        self._serial: serial.Serial | None = None
        self._tunnel: Connection | None = None
        self._heard = b""
        self._heard_at = self._opened_at = 0.0

    def exchange(
        self, unit: int, request: bytes, reply_size: int, timeout_s: float, *, fresh: bool
    ) -> Iterator[tuple[int, bytes]]:
        frame, size = self._framer.encode(request, unit, 0), reply_size + 3
        with self._opened() as port:
            silence_s = max(38.5 / self._baud, 0.00175)
            time.sleep(max(self._heard_at + silence_s - time.monotonic(), 0))
            self._send(port, frame, timeout_s, fresh)
            deadline = time.monotonic() + timeout_s + 11 * (len(frame) + size) / self._baud
            while True:
                if data := self._receive(port, size):
                    self._heard_at = time.monotonic()
                    # Some transceivers echo what is sent.
                    self._heard = (self._heard + data).removeprefix(frame)
                    yield from self._frames()
                elif len(self._heard) >= size and time.monotonic() > self._heard_at + _GARBLED_S:
                    return
                if time.monotonic() > deadline:
                    break
            if isinstance(port, Connection):
                port.close_if_mute()
            elif self._was_replaced(port):
                self.close()

    def _send(
        self, port: serial.Serial | Connection, frame: bytes, timeout_s: float, fresh: bool
    ) -> None:
        if fresh:
            port.drain() if isinstance(port, Connection) else port.reset_input_buffer()
            self._heard = b""
        port.send(frame, timeout_s) if isinstance(port, Connection) else port.write(frame)

    def _receive(self, port: serial.Serial | Connection, size: int) -> bytes:
        if isinstance(port, Connection):
            return port.receive(_READ_SLICE_S)
        return port.read(max(size - len(self._heard), port.in_waiting, 1))

    def _was_replaced(self, port: serial.Serial) -> bool:
        """A replugged adapter can take the name while the old one stays open and mute."""
        if "://" in self.name:
            return time.monotonic() > max(self._heard_at, self._opened_at) + _MUTE_S
        if os.name != "posix":
            return False
        return not os.path.samestat(Path(self.name).stat(), os.fstat(port.fileno()))

    def _frames(self) -> Iterator[tuple[int, bytes]]:
        at = 0
        while at + 5 <= len(self._heard):
            unit, function, length = self._heard[at : at + 3]
            end = at + 5 + (length if function in (3, 4) else 0)
            frame = self._heard[at:end]
            if function & 0x7F in (3, 4) and end <= len(self._heard) and is_intact(frame):
                self._heard, at = self._heard[end:], 0
                if self._tunnel:
                    self._tunnel.heard_frame()
                yield unit, frame[1:-2]
            else:
                at += 1

    @contextmanager
    def _opened(self) -> Iterator[serial.Serial | Connection]:
        try:
            if self.name.startswith("socket://"):
                # pyserial's own never notices that the far end has gone.
                url = urlsplit(self.name)
                if not (url.hostname and url.port):
                    raise ValueError("should be socket://HOST:PORT")
                self._tunnel = self._tunnel or Connection(url.hostname, url.port)
            elif not self._serial:
                self._opened_at = time.monotonic()
                # A pty has no parity, and Linux refuses to pretend.
                pty = os.path.realpath(self.name).startswith("/dev/pts/")
                self._serial = serial.serial_for_url(
                    self.name,
                    self._baud,
                    parity="N" if pty else self._parity[0].upper(),
                    stopbits=self._stop_bits,
                    timeout=_READ_SLICE_S,
                    write_timeout=1.0,
                    exclusive=True,
                )
            yield self._tunnel or self._serial
        except Exception as error:  # pyserial lets termios's errors through, among others
            self.close()
            raise LinkError(f"{self.name}: {_cause(error)}") from error

    def close(self) -> None:
        port, tunnel, self._serial, self._tunnel = self._serial, self._tunnel, None, None
        if port:
            close_without_reset(port)
        if tunnel:
            tunnel.close()


def close_without_reset(port: serial.Serial) -> None:
    """Windows clears DTR first as it closes a port, and RTS without DTR resets an ESP32."""
    with suppress(OSError, ValueError):  # a pty has no such lines
        port.rts = False
        port.dtr = False
    port.close()


class Gateway:
    """Modbus TCP. A frame with an earlier transaction's number is dropped."""

    def __init__(self, host: str, port: int) -> None:
        self.name = f"{host}:{port}"
        self._connection = Connection(host, port)
        self._framer = FramerSocket(DecodePDU(is_server=False))
        self._transaction = 0
        self._heard = b""

    def exchange(
        self, unit: int, request: bytes, reply_size: int, timeout_s: float, *, fresh: bool
    ) -> Iterator[tuple[int, bytes]]:
        self._transaction = self._framer.next_transaction_id(self._transaction)
        try:
            self._connection.send(self._framer.encode(request, unit, self._transaction), timeout_s)
            deadline = time.monotonic() + timeout_s
            while (left_s := deadline - time.monotonic()) > 0:
                self._heard += self._connection.receive(left_s)
                for sender, reply in self._frames():
                    # The transaction's number is proof enough where the unit's is left blank.
                    yield unit if sender in (0, 255) else sender, reply
            if self._connection.close_if_mute():
                self._heard = b""
        except OSError as error:
            self.close()
            raise LinkError(f"{self.name}: {_cause(error)}") from error

    def _frames(self) -> Iterator[tuple[int, bytes]]:
        while len(self._heard) >= self._framer.MIN_SIZE:
            used, sender, transaction, reply = self._framer.decode(self._heard)
            if not used:
                return
            self._heard = self._heard[used:]
            if transaction == self._transaction and len(reply) >= 2:
                self._connection.heard_frame()
                yield sender, reply

    def close(self) -> None:
        self._connection.close()
        self._heard = b""


def _cause(error: Exception) -> str:
    if "exclusively lock" in str(error):
        return "another program has the port"
    number = getattr(error, "errno", None)
    return os.strerror(number) if isinstance(number, int) and number > 0 else str(error)
