"""RP2040 and RP2350: sampled in a hard interrupt, which a garbage collection cannot delay."""

import sys

import machine

from linewalker_core.native import Any, const
from linewalker_node.boards.chip import ChipBoard
from linewalker_node.boards.ports import UartPort

_IS_RP2350 = "RP2350" in sys.implementation._machine

# An RP2040 UART's registers.
_UARTS = (0x40034000, 0x40038000)
_MASKS = const(0x38)
_RAISED = const(0x3C)
_CLEAR = const(0x44)
_TRANSMIT = const(0x20)


class Board(ChipBoard):
    samples_a_turn = 3  # more would release an RS-485 bus late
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
