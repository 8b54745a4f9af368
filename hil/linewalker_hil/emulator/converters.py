"""Converters on the emulated chip's pins, modelled on their data sheets.

Each asks `source` for the volts on all of its inputs, once a sample. What a real chip would not
stand, such as a wrong SPI mode or too fast a clock, reads as nonsense and is noted in `abuses`.

Analog Devices' AD7606 data sheet gives PAR/SER and DB15, 128 clocks on DOUTA with each bit put out
on a rising edge, and 1 MΩ inputs. Their AD7606B's gives the 2 V of an open input (the AD7606 is
assumed to float alike), REF SELECT, STBY, the unused DB pins, a reset of 3 µs and BUSY for 0.65 µs
or more. BUSY's 45 ns and 4.2 µs are from a third party's model of the AD7606's sheet.
"""

import math
import struct
from collections.abc import Callable, Sequence
from typing import Any

from linewalker.nodes.wiring import Wired
from linewalker_hil.emulator.chip import PioClock

Source = Callable[[], Sequence[float]]

# The AD7606's least pulses and longest conversion. An open input floats to its amplifier's bias.
_RESET_NS, _CONVERT_LOW_NS, _CONVERSION_NS = 50, 25, 4200
_OPEN_V, _INPUT_OHM = 2.0, 1e6
_ALL_BITS = 2**128 - 1


def _word(volts: float, step_v: float, low: int, high: int) -> int:
    return min(max(round(volts / step_v), low), high)


class _SpiConverter:
    modes: tuple[int, ...]
    fastest_hz: float

    def __init__(self, mcu: Any, wired: Wired, source: Source) -> None:
        self.abuses: set[str] = set()
        self._source, self._wiring = source, wired.plan["wiring"]
        self._full_scale_v = wired.adc.highest_v
        self._chip: int | None = None
        self._spi = mcu.spi[self._wiring["spi"][0]]
        self._spi.on_transmit = self._on_transmit
        self._reply = self._clocks = 0
        self._shifted = mcu.clock.create_alarm(lambda: self._spi.complete_transmit(self._reply))
        for chip, pin in enumerate(self._wiring["select"]):
            mcu.gpio[pin].add_listener(lambda level, _, chip=chip: self._on_select(chip, level))

    def _on_select(self, chip: int, level: int) -> None:
        self._chip = chip if level == 0 else None
        self._clocks = 0

    def _on_transmit(self, byte: int) -> None:
        spi = self._spi
        self._reply = 0
        if spi.spi_mode not in self.modes or spi.clock_frequency > self.fastest_hz:
            self.abuses.add("SPI mode or clock")
        elif self._chip is not None:
            self._reply = self._exchange(self._chip, byte)
        self._shifted.schedule(8e9 / spi.clock_frequency)

    def _exchange(self, chip: int, byte: int) -> int:
        raise NotImplementedError


class Ad7606Model(_SpiConverter):
    """Read by the SPI, or pin by pin. An input at NaN volts is open, but for `pull_down_ohm`.

    With `hung`, BUSY stays high until a reset. A chip that has lost its supply needs one too.
    """

    # Clock idle high, data taken on its falling edge: mode 2, which rp2040py numbers 3.
    modes, fastest_hz = (3,), 14.5e6

    def __init__(self, mcu: Any, wired: Wired, source: Source) -> None:
        super().__init__(mcu, wired, source)
        self.has_frame = lambda: True
        self.hung, self.resets, self.pull_down_ohm = False, 0, math.inf
        self.conversion_ns = _CONVERSION_NS
        self._powered, self._was_reset = True, False
        self._clock, self._pio, pins = mcu.clock, PioClock.of(mcu), self._wiring
        self._results = self._converting = bytes(16 * len(pins["select"]))
        self._busy, self._convert = mcu.gpio[pins["busy"]], mcu.gpio[pins["convert"]]
        self._data = mcu.gpio[pins["spi"][3]]
        self._bits = 0
        self._reset_ns = self._fell_ns = self._clocked_ns = -math.inf
        self._converted = mcu.clock.create_alarm(self._on_converted)
        mcu.gpio[pins["reset"]].add_listener(self._on_reset)
        mcu.gpio[pins["spi"][1]].add_listener(self._on_clock)
        self._convert.add_listener(self._on_convert)

    def set_power(self, on: bool) -> None:
        self._powered, self._was_reset, self._results = on, False, bytes(len(self._results))
        self._converted.cancel()
        self._busy.release_input()

    def _on_reset(self, level: int, before: int) -> None:
        if level == 1:
            self._reset_ns = self._clock.nanos
        elif before == 1 and self._clock.nanos - self._reset_ns < _RESET_NS:
            self.abuses.add("too short a reset")
        elif before == 1 and self._powered:
            self.set_power(True)
            self.hung, self._was_reset, self.resets = False, True, self.resets + 1

    def _on_convert(self, level: int, before: int) -> None:
        if level == 0:
            self._fell_ns = self._clock.nanos
        if level == 1 and not self.has_frame():
            return
        self._pio.drive(self._convert, level == 1)  # the chip sees its own output
        if (before, level) != (0, 1):
            return
        if self._clock.nanos - self._fell_ns < _CONVERT_LOW_NS:
            self.abuses.add("too short a CONVST pulse")
        step_v = self._full_scale_v / 32768
        floating_v = _OPEN_V / (1 + _INPUT_OHM / self.pull_down_ohm)
        words = [_word(v if v == v else floating_v, step_v, -32768, 32767) for v in self._source()]  # noqa: PLR0124
        if self._was_reset:
            self._converting = struct.pack(f">{len(words)}h", *words)
            self._busy.set_input_value(True)
            self._converted.schedule(self.conversion_ns)
        elif not self.resets:
            self.abuses.add("no reset after power-up")

    def _on_converted(self) -> None:
        if not self.hung:
            self._results = self._converting
            self._busy.set_input_value(False)

    def _on_select(self, chip: int, level: int) -> None:
        super()._on_select(chip, level)
        if level == 0 and self._powered:
            self._bits = int.from_bytes(self._results[16 * chip : 16 * chip + 16], "big")
            self._data.set_input_value(bool(self._bits >> 127))
        else:
            self._bits = 0
            self._data.release_input()

    def _on_clock(self, level: int, before: int) -> None:
        """Each rising edge brings out the next bit."""
        now_ns = self._clock.nanos
        if now_ns - self._clocked_ns < 0.4e9 / self.fastest_hz and self._chip is not None:
            self.abuses.add("too short a clock pulse")
        self._clocked_ns = now_ns
        if level == 1 and self._bits:
            self._bits = bits = self._bits << 1 & _ALL_BITS
            if bits >> 127 != self._data.input_value:
                self._data.set_input_value(bool(bits >> 127))

    def _exchange(self, chip: int, byte: int) -> int:
        at, self._clocks = self._clocks // 8, self._clocks + 8
        return self._results[16 * chip + at] if at < 16 else 0


class Mcp3208Model(_SpiConverter):
    # Modes 0 and 3, the second of which rp2040py numbers 2.
    modes, fastest_hz = (0, 2), 1e6

    def __init__(self, mcu: Any, wired: Wired, source: Source) -> None:
        super().__init__(mcu, wired, source)
        self._first = wired.inputs[0].number
        self._volts: Sequence[float] = [0.0] * 64
        self._command = self._result = 0

    def _exchange(self, chip: int, byte: int) -> int:
        reply = 0
        for bit in range(7, -1, -1):
            reply = reply << 1 | self._clock(chip, byte >> bit & 1)
        return reply

    def _clock(self, chip: int, bit: int) -> int:
        """Start, single-ended, three bits of input, one to sample, a null bit, twelve bits."""
        if self._clocks == 0:
            self._clocks, self._command = bit, 0
            return 1
        self._clocks += 1
        if self._clocks <= 5:
            self._command = self._command << 1 | bit
        elif self._clocks == 6:
            number = 8 * chip + self._command % 8
            if self._command < 8:
                self.abuses.add("differential mode")
            if number == self._first:
                self._volts = self._source()
            self._result = _word(self._volts[number], self._full_scale_v / 4096, 0, 4095)
        if self._clocks <= 6:
            return 1
        return self._result >> 19 - self._clocks & 1 if self._clocks <= 19 else 0


class OnChipModel:
    def __init__(self, mcu: Any, wired: Wired, source: Source) -> None:
        self.abuses: set[str] = set()
        convert, step_v = mcu.adc.on_adc_read, wired.adc.highest_v / 4096

        def on_read(number: int) -> None:
            if number == wired.inputs[0].number:
                mcu.adc.channel_values[:3] = [_word(v, step_v, 0, 4095) for v in source()[:3]]
            convert(number)

        mcu.adc.on_adc_read = on_read


MODELS: dict[str, Any] = {"ad7606": Ad7606Model, "mcp3208": Mcp3208Model, "onchip": OnChipModel}
