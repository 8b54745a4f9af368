"""What rp2040py's chip lacks: a UART that takes time to send, and PIO that runs during sleep."""

from collections import deque
from collections.abc import Callable
from typing import Any

from rp2040py.peripherals import uart

_BUSY, _TX_FULL = 1 << 3, 1 << 5
_FIFO = 32
_TX_LEVEL = 4  # at which the FIFO interrupts as it empties; MicroPython leaves it at an eighth
_PIO0 = 0x50200
_NEVER = 1 << 62
_TICKS_A_NS = 32  # rp2040py counts 256 to a cycle of 8 ns


class TimedUart(uart.RPUART):
    """A PL011 with its transmit FIFO. `on_start(byte)` and `on_byte(byte)` frame each character."""

    on_start: Callable[[int], None] | None
    _queue: deque[int]  # the character on the line, and then the FIFO
    _shifted: Any

    @classmethod
    def take_over(cls, plain: Any) -> None:
        plain.__class__ = cls
        plain.on_start, plain._queue = None, deque()
        plain._shifted = plain.rp2040.clock.create_alarm(plain._on_shifted)

    @property
    def bit_ns(self) -> float:
        return 1e9 / (self.baud_rate if self.baud_divider else 115200)

    @property
    def parity_bits(self) -> int:
        return self._line_ctrl_register >> 1 & 1

    @property
    def character_ns(self) -> float:
        return (10 + self.parity_bits + (self._line_ctrl_register >> 3 & 1)) * self.bit_ns

    @property
    def flags(self) -> int:
        level = len(self._queue)
        sending = _BUSY * (level > 0) | _TX_FULL * (level > _FIFO) | uart.TXFE * (level < 2)
        return super().flags & ~uart.TXFE | sending

    def reset(self) -> None:
        super().reset()
        self._queue.clear()
        self._shifted.cancel()

    def check_interrupts(self) -> None:
        self.rp2040.set_interrupt(self.irq, bool(self._interrupt_status & self._interrupt_mask))

    def write_uint32(self, offset: int, value: int) -> None:
        if offset != uart.UARTDR:
            super().write_uint32(offset, value)
        elif len(self._queue) <= _FIFO:  # a full one drops the byte
            self._queue.append(value & 0xFF)
            if len(self._queue) == 1:
                self._start()

    def _start(self) -> None:
        self._shifted.schedule(self.character_ns)
        if self.on_start:
            self.on_start(self._queue[0])

    def _on_shifted(self) -> None:
        byte = self._queue.popleft()
        if self.on_byte:
            self.on_byte(byte)
        if self._queue:
            self._start()
        if len(self._queue) == _TX_LEVEL + 1:
            self._interrupt_status |= uart.UARTTXINTR
            self.check_interrupts()


class PioClock:
    """Steps PIO 0 from alarms. rp2040py steps it with the processor, and so not in its sleep.

    It stands on the bus in the PIO's place. An input that a program waits for goes by `drive`.
    """

    def __init__(self, mcu: Any) -> None:
        self._pio, self._clock = mcu.pio[0], mcu.clock
        self._due = mcu.clock.create_alarm(self._step)
        self.read_uint32 = self._pio.read_uint32
        mcu.peripherals[_PIO0] = self

    @staticmethod
    def of(mcu: Any) -> "PioClock":
        clock: PioClock = mcu.peripherals[_PIO0]
        return clock

    def write_uint32_atomic(self, offset: int, value: int, kind: int) -> None:
        self._pio.cycle_fp = int(self._clock.nanos * _TICKS_A_NS)
        self._pio.write_uint32_atomic(offset, value, kind)
        self._pio.check_changed_pins()
        self._schedule()

    def drive(self, pin: Any, level: bool) -> None:
        self._pio.cycle_fp = int(self._clock.nanos * _TICKS_A_NS)
        pin.set_input_value(level)
        self._schedule()

    def _step(self) -> None:
        pio = self._pio
        if pio.next_due_fp < _NEVER and not pio.stopped:
            pio.cycle_fp = max(pio.next_due_fp, pio.cycle_fp)
            pio.advance(0)
            self._schedule()

    def _schedule(self) -> None:
        due = self._pio.next_due_fp
        if due < _NEVER:
            self._due.schedule(max(due / _TICKS_A_NS - self._clock.nanos, 0))
