"""An RP2's state machines and DMA, for what must not wait for the processor. All are on PIO 0."""

# mypy: disable-error-code="name-defined, attr-defined, index, no-untyped-def, call-overload"
# ruff: noqa: F821

import time
from array import array

import machine
import rp2
from machine import Pin

from linewalker_core.native import Any, const, micropython, pointer
from linewalker_node.rtu import TICKS_MASK
from linewalker_node.sampler import slot_count

_READER = const(0)  # its state machine; a UART's direction has the one after its number
_READER_FIFO = 0x50200020
_READER_DREQ = const(4)
_DMA_WRITE_TRIGGER = 0x5000002C
_DMA_STRIDE = const(0x40)
_READER_HZ = const(12500000)  # two steps a bit; the data sheet allows 14.5 MHz from 2.7 V
_TICKS_A_BIT = const(16)

# Instructions that the processor has a state machine execute.
_SET_PINS = const(0xE000)
_SET_Y = const(0xE040)


@rp2.asm_pio(set_init=rp2.PIO.OUT_LOW)
def _direction():
    """y is the bits before the stop bit, less one."""
    set(pins, 0)
    wait(0, pin, 0)
    label("start")
    set(pins, 1)
    mov(x, y)
    label("bit")
    jmp(x_dec, "bit")[15]
    set(x, 19)[3]  # to the stop bit's middle; then look for a start bit for two and a half bits
    label("look")
    jmp(pin, "high")
    jmp("start")
    label("high")
    jmp(x_dec, "look")


class Direction:
    """Follows the TX pin, and releases the bus within two bits of a frame's end."""

    def __init__(self, link: dict[str, Any], pins: Any) -> None:
        tx = Pin(pins[1])
        self._machine = rp2.StateMachine(
            _READER + 1 + pins[0],
            _direction,
            freq=_TICKS_A_BIT * link["baud"],
            in_base=tx,
            jmp_pin=tx,
            set_base=Pin(pins[3]),
        )
        self._machine.exec(_SET_Y | 8 + (link["parity"] != "none"))
        self._machine.active(1)

    def __call__(self, level: int) -> None:
        self._machine.exec(_SET_PINS | level)


def _reader(convert: int, chips: int) -> Any:
    """A chip that is busy too long or not at all is not selected, and so reads as zeros."""

    @rp2.asm_pio(
        set_init=rp2.PIO.OUT_HIGH,
        out_init=rp2.PIO.OUT_HIGH if chips > 1 else None,
        sideset_init=rp2.PIO.OUT_HIGH,
        autopush=True,
        fifo_join=rp2.PIO.JOIN_RX,
    )
    def program():
        wait(0, gpio, convert)
        wait(1, gpio, convert)[1]  # BUSY rises within 45 ns, and an AD7606B's falls after 650
        set(y, 1)  # the level at which to select
        jmp(pin, "converting")
        jmp("first")
        label("converting")
        set(x, 7)
        label("pause")
        jmp(x_dec, "pause")[7]  # 5 µs, and a conversion takes 4.2 at most
        jmp(pin, "first")
        set(y, 0)
        set(pins, 0)
        label("first")
        for chip in range(chips):
            if chip:
                mov(pins, y)
            mov(x, osr)
            label(chip + 1)
            in_(pins, 1).side(0)  # a bit is valid as the clock falls
            jmp(x_dec, chip + 1).side(1)
            mov(pins, invert(null)) if chip else set(pins, 1)

    return program


class Ad7606Source:
    """PWM starts each conversion, a state machine reads it, and DMA puts it in the next slot."""

    def __init__(self, wiring: dict[str, Any], period_us: int, pwm_base: int) -> None:
        selects, (_, sck, _, miso) = wiring["select"], wiring["spi"]
        self._size, self._period_us = 16 * len(selects), period_us
        self.length, self.tail = slot_count(period_us, self._size), 0
        self.slots = bytearray(self.length * self._size)
        self._start = array("I", (pointer(self.slots),))
        self._convert = wiring["convert"]
        self._slice = pwm_base + 0x14 * (self._convert >> 1 & 7)
        self._pwm: Any = None
        self._data, self._rewind = rp2.DMA(), rp2.DMA()
        self._program = _reader(self._convert, len(selects))
        self._machine = rp2.StateMachine(
            _READER,
            self._program,
            freq=_READER_HZ,
            in_base=Pin(miso),
            jmp_pin=Pin(wiring["busy"]),
            set_base=Pin(selects[0]),
            out_base=Pin(selects[1]) if len(selects) > 1 else None,
            sideset_base=Pin(sck),
        )
        # Each chip has 128 bits, and there is no transmit FIFO to bring so large a number.
        for line in ("mov(x, invert(null))", "in_(x, 7)", "mov(osr, isr)", "mov(isr, null)"):
            self._machine.exec(line)
        self._lost = self._left = self._then_us = 0

    def start(self) -> None:
        data, rewind = self._data, self._rewind
        # At the end of the slots, a second channel starts the first again.
        rewind.config(
            read=self._start,
            write=_DMA_WRITE_TRIGGER + _DMA_STRIDE * data.channel,
            count=1,
            ctrl=rewind.pack_ctrl(inc_read=False, inc_write=False),
        )
        control = data.pack_ctrl(
            inc_read=False, treq_sel=_READER_DREQ, chain_to=rewind.channel, bswap=True
        )
        count = len(self.slots) // 4
        data.config(read=_READER_FIFO, write=self.slots, count=count, ctrl=control, trigger=True)
        self._machine.active(1)
        # MicroPython sets a frequency only roughly, so the registers are written: a count a µs.
        self._pwm = machine.PWM(Pin(self._convert))
        words = (0, machine.freq() // 62500, 0, self._period_us // 2 * 0x10001, self._period_us - 1)
        for i, word in enumerate(words):
            machine.mem32[self._slice + 4 * i] = word
        machine.mem32[self._slice] = 1
        self._then_us = time.ticks_us()

    def close(self) -> None:
        if self._pwm:
            self._pwm.deinit()
        self._machine.active(0)
        rp2.PIO(0).remove_program(self._program)
        self._rewind.ctrl = self._data.ctrl = 0  # or stopping one could start the other
        self._data.close()
        self._rewind.close()

    @micropython.native
    def waiting(self) -> int:
        if self._pwm is None:
            return 0
        now_us, length = time.ticks_us(), self.length
        head = (self._data.write - self._start[0]) // self._size % length
        waiting = (head - self.tail) % length
        # DMA does not count its laps, but the time tells them.
        due = self._left + ((now_us - self._then_us) & TICKS_MASK) // self._period_us
        if due > length - length // 4:
            self._lost += waiting + (due - waiting + length // 2) // length * length
            self.tail, waiting = head, 0
        self._then_us, self._left = now_us, waiting
        return 0 if self._lost else waiting

    @micropython.native
    def release(self, count: int) -> None:
        self.tail = (self.tail + count) % self.length
        self._left -= count

    def take_lost(self) -> int:
        lost, self._lost = self._lost, 0
        return lost

    def jitter_us(self) -> int:
        return 0

    conversion_us = jitter_us
