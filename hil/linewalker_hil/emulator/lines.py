"""The emulated chip's serial lines. Each hands what it hears to `listener`, and takes `write`."""

from collections import deque
from collections.abc import Callable
from typing import Any

from rp2040py.peripherals.uart import RPUART
from rp2040py.usb.cdc import USBCDC

Listener = Callable[[bytes], None]

_BUSY = 1 << 3
_BITS = 10


class _TimedUart(RPUART):
    """The emulator's UART sends in no time; this one is busy until its line has finished."""

    busy = False

    @property
    def flags(self) -> int:
        return super().flags | _BUSY * self.busy


class Rs485:
    """A UART behind a transceiver. Bytes take their time, and are lost unless the bus is driven."""

    def __init__(self, mcu: Any, uart: int, direction: int) -> None:
        self.listener: Listener = lambda _: None
        self.echo = False
        self.undriven_bytes = self.collisions = 0
        self._uart, self._direction = mcu.uart[uart], mcu.gpio[direction]
        self._uart.__class__ = _TimedUart
        self._uart.on_byte = self._transmit
        self._outgoing: deque[int] = deque()
        self._incoming: deque[int] = deque()
        self._sent = mcu.clock.create_alarm(self._on_sent)
        self._arrived = mcu.clock.create_alarm(self._on_arrived)

    def character_ns(self) -> float:
        return 1e9 * _BITS / (self._uart.baud_rate if self._uart.baud_divider else 115200)

    def _transmit(self, byte: int) -> None:
        self._outgoing.append(byte)
        if not self._uart.busy:
            self._uart.busy = True
            self._sent.schedule(self.character_ns())

    def _on_sent(self) -> None:
        byte = self._outgoing.popleft()
        self._uart.busy = bool(self._outgoing)
        if self._outgoing:
            self._sent.schedule(self.character_ns())
        if not self._direction.output_value:
            self.undriven_bytes += 1
            return
        if self.echo:
            self._uart.feed_byte(byte)
        self.listener(bytes([byte]))

    def write(self, data: bytes) -> None:
        """The bytes follow the silence that Modbus asks for."""
        if data and not self._incoming:
            self._arrived.schedule(max(3.5 * self.character_ns(), 1.75e6) + self.character_ns())
        self._incoming.extend(data)

    def _on_arrived(self) -> None:
        byte = self._incoming.popleft()
        if self._incoming:
            self._arrived.schedule(self.character_ns())
        if self._direction.output_enable and self._direction.output_value:
            self.collisions += 1
        elif self._uart.enabled:
            self._uart.feed_byte(byte)


class Usb:
    """The host's end of the USB serial port."""

    def __init__(self, mcu: Any) -> None:
        self.listener: Listener = lambda _: None
        self.connected = False
        self._usb = mcu.usb_ctrl
        self._cdc = cdc = USBCDC(self._usb)
        cdc.on_serial_data = lambda data: self.listener(bytes(data))
        cdc.on_device_connected = self._on_connected
        self._waiting = bytearray()
        self._offer: tuple[int, int] | None = None
        self._answer, self._usb.on_endpoint_read = self._usb.on_endpoint_read, self._on_read
        self._forget, self._usb.on_reset = self._usb.on_reset, self._on_reset

    def _on_connected(self) -> None:
        self.connected = True

    def _on_reset(self) -> None:
        self.connected, self._offer = False, None
        self._waiting.clear()
        self._forget()

    def _on_read(self, endpoint: int, size: int) -> None:
        # The emulator would answer at once with an empty packet, and so interrupt without end.
        if endpoint == 0:
            self._answer(endpoint, size)
        else:
            self._offer = endpoint, size
            self.write(b"")

    def write(self, data: bytes) -> None:
        self._waiting += data
        if self._offer and self._waiting:
            (endpoint, size), self._offer = self._offer, None
            packet, self._waiting = self._waiting[:size], self._waiting[size:]
            self._usb.endpoint_read_done(endpoint, packet)
