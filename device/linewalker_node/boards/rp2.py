"""RP2040 and RP2350: samples and the RS-485 driver do not wait for the main loop."""

import sys

import machine

from linewalker_core import registers
from linewalker_core.batches import MOST_DMA_CHIPS
from linewalker_core.native import Any, const
from linewalker_node.boards import pio
from linewalker_node.boards.chip import ChipBoard
from linewalker_node.boards.converters import Ad7606
from linewalker_node.boards.ports import UartPort

_IS_RP2350 = "RP2350" in sys.implementation._machine
_WATCHDOG_CTRL = 0x400D8000 if _IS_RP2350 else 0x40058000
_PWM = 0x400A8000 if _IS_RP2350 else 0x40050000
_LONGEST_PWM_US = const(65536)


class Rp2Board(ChipBoard):
    _timer: Any = None
    _reader: Any = None
    if sys.implementation.version >= (1, 26):
        # Nothing waits for the main loop, and no call is quicker than a type's.
        tend: Any = bool

    def open_uart(self, link: dict[str, Any], pins: Any) -> UartPort:
        return UartPort(link, pins, pio.Direction)

    def open_converter(self, wiring: dict[str, Any], period_us: int) -> tuple[Any, Any]:
        by_pio = wiring["adc"] == "ad7606" and 0 < len(wiring["select"]) <= MOST_DMA_CHIPS
        if not by_pio or period_us > _LONGEST_PWM_US:
            return super().open_converter(wiring, period_us)
        converter = Ad7606(wiring, [row[1] for row in wiring["inputs"]], by_pio=True)
        self._reader = pio.Ad7606Source(wiring, period_us, _PWM)
        return converter, self._reader

    def start_clock(self, source: Any, period_us: int) -> int:
        if source is self._reader:
            source.start()
            return registers.CLOCK_HARDWARE
        try:
            self._timer = machine.Timer(
                period=period_us, tick_hz=1000000, callback=source.sample, hard=True
            )
        except TypeError:  # before MicroPython 1.26
            return registers.CLOCK_MAIN_LOOP
        return registers.CLOCK_INTERRUPT

    def stop(self) -> None:
        if self._timer:
            self._timer.deinit()
        if self._reader:
            self._reader.close()
        self._timer = self._reader = None
        super().stop()

    def release_watchdog(self) -> None:
        machine.mem32[_WATCHDOG_CTRL] = 0  # MicroPython has no call that clears its ENABLE


Board = Rp2Board  # as every version of main.py asks for it
