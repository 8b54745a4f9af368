"""RP2040 and RP2350: sampled in a hard interrupt, which a garbage collection cannot delay."""

import sys
from array import array

import machine

from linewalker_core.native import Any, const, micropython, pointer, ptr8, ptr32
from linewalker_node.boards.chip import ChipBoard
from linewalker_node.boards.converters import KINDS, Ad7606
from linewalker_node.boards.ports import UartPort

_IS_RP2350 = "RP2350" in sys.implementation._machine

# An RP2040 UART's registers.
_UARTS = (0x40034000, 0x40038000)
_MASKS = const(0x38)
_RAISED = const(0x3C)
_CLEAR = const(0x44)
_TRANSMIT = const(0x20)

# Its GPIO and SPI registers, counted in words.
_SIO = 0xD0000000
_GPIO_IN = const(1)
_GPIO_SET = const(5)
_GPIO_CLEAR = const(6)
_SPIS = (0x4003C000, 0x40040000)
_DATA = const(2)
_STATUS = const(3)
_RECEIVED = const(4)

_BUSY_LOOKS = const(1000)


@micropython.viper
def _read_ad7606(job: ptr32):
    """`job` holds addresses (SIO, SPI, `raw`), then masks (convert, busy, each select) and 0."""
    spi = ptr32(job[1])
    raw = ptr8(job[2])
    sio = ptr32(job[0])
    sio[_GPIO_CLEAR] = job[3]
    sio[_GPIO_SET] = job[3]
    looks = 0
    while looks < 2 or (sio[_GPIO_IN] & job[4]) != 0:  # BUSY takes a moment to rise
        looks += 1
        if looks > _BUSY_LOOKS:
            raise OSError
    at = 0
    while job[5 + (at >> 4)]:
        select = job[5 + (at >> 4)]
        sio[_GPIO_CLEAR] = select
        spi[_DATA] = 0
        spi[_DATA] = 0
        for left in range(15, -1, -1):
            if left > 1:  # two bytes ahead, so that the clock never rests
                spi[_DATA] = 0
            while not spi[_STATUS] & _RECEIVED:
                pass
            raw[at] = spi[_DATA]
            at += 1
        sio[_GPIO_SET] = select


class _QuickAd7606(Ad7606):
    """The same signals from the RP2040's registers, in half the time."""

    def __init__(self, wiring: dict[str, Any], inputs: list[int]) -> None:
        super().__init__(wiring, inputs)
        masks = [1 << pin for pin in [wiring["convert"], wiring["busy"]] + wiring["select"]]
        self._job = array("I", [_SIO, _SPIS[wiring["spi"][0]], pointer(self.raw)] + masks + [0])

    def reader(self) -> tuple[Any, Any]:
        return _read_ad7606, pointer(self._job)


class Board(ChipBoard):
    samples_a_turn = 3  # more would release an RS-485 bus late
    converters = KINDS if _IS_RP2350 else dict(KINDS, ad7606=_QuickAd7606)
    _timer: Any = None

    def open_uart(self, link: dict[str, Any], pins: Any) -> UartPort:
        # The rp2040py emulator cannot clear the transmit interrupt, which would then never end.
        # A real chip can, and so keeps it.
        state = machine.disable_irq()
        try:
            port = UartPort(link, pins)
            if not _IS_RP2350:
                uart = _UARTS[pins[0]]
                machine.mem32[uart + _CLEAR] = _TRANSMIT
                if machine.mem32[uart + _RAISED] & _TRANSMIT:
                    machine.mem32[uart + _MASKS] &= ~_TRANSMIT
        finally:
            machine.enable_irq(state)
        return port

    def start_timer(self, period_us: int, callback: Any) -> bool:
        try:
            self._timer = machine.Timer(
                period=period_us, tick_hz=1000000, callback=callback, hard=True
            )
        except TypeError:  # before MicroPython 1.26
            return False
        return True

    def stop(self) -> None:
        if self._timer:
            self._timer.deinit()
            self._timer = None
        super().stop()

    def release_watchdog(self) -> None:
        # MicroPython has no call for it; this clears ENABLE in the watchdog's CTRL register.
        machine.mem32[0x400D8000 if _IS_RP2350 else 0x40058000] = 0
