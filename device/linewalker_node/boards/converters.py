"""Analogue converters. `read()` fills `raw`, allocating nothing.

The big-endian word of input n is at `raw[place(n)]`; less the bits outside `mask`, and with the
bits of `flip` inverted, it rises with the voltage. `raw` is whole 32-bit words, with an equal share
for each of `chips`, and a share of nothing but zeros means a failure.
"""

# mypy: disable-error-code="attr-defined"

import time

from machine import ADC, SPI, Pin

from linewalker_core.native import Any, const, micropython

_BUSY_LOOKS = const(40)  # each takes some microseconds
_RESET_EVERY_MS = const(500)


def _spi(wiring: dict[str, Any], baud: int, polarity: int) -> Any:
    """An ESP32's SPI outlives a soft reset, and takes its pads only when its settings change."""
    bus, sck, mosi, miso = wiring["spi"]
    pins = {"sck": Pin(sck), "mosi": Pin(mosi), "miso": Pin(miso)}
    SPI(bus, baud, polarity=polarity, phase=1, **pins)
    return SPI(bus, baud, polarity=polarity, phase=0, **pins)


def _marked(length: int) -> bytearray:
    """Room for so many bytes that may all be zero, and after them one that is not."""
    raw = bytearray(length // 4 * 4 + 4)
    raw[-1] = 1
    return raw


class NoConverter:
    """Keeps time for a node whose channels are all polled."""

    mask = flip = 0
    chips = 1

    def __init__(self) -> None:
        self.raw = _marked(0)

    def read(self) -> None:
        pass

    def recover(self) -> None:
        """Called from the main loop while a chip has failed."""


class Ad7606:
    """Serial mode, all eight inputs on DOUTA, no oversampling. The chips share all but select."""

    mask, flip = 0xFFFF, 0x8000

    def __init__(self, wiring: dict[str, Any], inputs: list[int], by_pio: bool = False) -> None:
        self.chips = chips = max(inputs) // 8 + 1
        self.raw = bytearray(16 * chips)
        self._busy = Pin(wiring["busy"], Pin.IN, Pin.PULL_DOWN)
        self._reset = Pin(wiring["reset"], Pin.OUT, value=0)
        self._convert = Pin(wiring["convert"], Pin.OUT, value=1)
        self._chips = [
            (Pin(wiring["select"][i], Pin.OUT, value=1), memoryview(self.raw)[16 * i : 16 * i + 16])
            for i in range(chips)
        ]
        Pin(wiring["spi"][3], Pin.IN, Pin.PULL_DOWN)  # so that a chip with no power gives zeros
        if not by_pio:
            # A bit is valid on the clock's falling edge; 14.5 MHz is allowed from 2.7 V up.
            self._readinto = _spi(wiring, 12500000, 1).readinto
        self._pulse_reset()

    def _pulse_reset(self) -> None:
        self._reset(1)
        time.sleep_us(5)  # the AD7606 needs 50 ns, and the AD7606B 3 µs
        self._reset(0)
        self._reset_ms = time.ticks_ms()

    def recover(self) -> None:
        """A chip must be reset each time that its supply returns."""
        if not 0 <= time.ticks_diff(time.ticks_ms(), self._reset_ms) < _RESET_EVERY_MS:
            self._pulse_reset()

    def place(self, number: int) -> int:
        return 2 * number

    @micropython.native
    def read(self) -> None:
        convert = self._convert
        convert(0)
        convert(1)
        looks = _BUSY_LOOKS
        while self._busy():  # for about 4 µs
            looks -= 1
            if not looks:
                for i in range(len(self.raw)):
                    self.raw[i] = 0
                return
        for select, words in self._chips:
            select(0)
            self._readinto(words)
            select(1)


class Mcp3208(NoConverter):
    """Single-ended. Three bytes an input put the start bit where the result ends on a byte."""

    mask, flip = 0x0FFF, 0

    def __init__(self, wiring: dict[str, Any], inputs: list[int]) -> None:
        self._inputs = inputs
        self.raw = _marked(3 * len(inputs))
        selects = [Pin(pin, Pin.OUT, value=1) for pin in wiring["select"]]
        self._requests = [
            (
                selects[n // 8],
                bytes((6 | n >> 2 & 1, n << 6 & 0xC0, 0)),
                memoryview(self.raw)[3 * i : 3 * i + 3],
            )
            for i, n in enumerate(inputs)
        ]
        self._exchange = _spi(wiring, 1000000, 0).write_readinto  # its limit at 2.7 V

    def place(self, number: int) -> int:
        return 3 * self._inputs.index(number) + 1

    @micropython.native
    def read(self) -> None:
        for select, request, reply in self._requests:
            select(0)
            self._exchange(request, reply)
            select(1)


class OnChip(NoConverter):
    """An ESP32 gives calibrated microvolts, of which 64 make a count."""

    mask, flip = 0xFFFF, 0

    def __init__(self, wiring: dict[str, Any], inputs: list[int]) -> None:
        self._inputs = inputs
        self.raw = _marked(2 * len(inputs))
        pins = [Pin(wiring["analogue"][n]) for n in inputs]
        if hasattr(ADC, "read_uv"):
            self._readers, self._shift = [ADC(p, atten=ADC.ATTN_11DB).read_uv for p in pins], 6
        else:
            self._readers, self._shift = [ADC(p).read_u16 for p in pins], 0

    def place(self, number: int) -> int:
        return 2 * self._inputs.index(number)

    @micropython.native
    def read(self) -> None:
        raw, at = self.raw, 0
        for reader in self._readers:
            word = reader() >> self._shift
            raw[at] = word >> 8
            raw[at + 1] = word & 0xFF
            at += 2


KINDS = {"ad7606": Ad7606, "mcp3208": Mcp3208, "onchip": OnChip}
