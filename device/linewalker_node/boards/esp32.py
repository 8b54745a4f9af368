"""ESP32 and ESP32-S3: MicroPython has no hard timer there, so the main loop keeps the pace."""

import sys

import machine

from linewalker_core.native import Any, const
from linewalker_node.boards.chip import ChipBoard
from linewalker_node.boards.ports import UartPort

# The S3's registers, from ESP-IDF's soc/esp32s3. MicroPython has no call for any of this.
_UARTS = (0x60000000, 0x60010000, 0x6002E000)
_CONF0, _DTR_INVERTED = 0x20, 1 << 24
_RS485_CONF, _RS485_ON, _SEND_WHILE_RECEIVING = 0x4C, 1, 1 << 4
_OUTPUT_SELECT = 0x60004554  # of GPIO 0
_DTR_SIGNALS, _GPIO_SIGNAL = (14, 17, 20), 256
_OUTPUT_INVERTED, _ENABLED_AS_GPIO = 1 << 9, 1 << 10

_TRIAL_FRAMES = const(3)


class _Rs485Port(UartPort):
    """In its RS-485 mode an S3's UART raises DTR for just as long as it sends.

    The pin is read back. Unless it is low at rest and high in one of the first frames, the main
    loop takes it over again.
    """

    def __init__(self, link: dict[str, Any], pins: Any) -> None:
        super().__init__(link, pins)
        self._select, self._mode = _OUTPUT_SELECT + 4 * pins[3], _UARTS[pins[0]] + _RS485_CONF
        machine.mem32[self._mode] = _RS485_ON | _SEND_WHILE_RECEIVING
        # Inverted twice, so that the pin is low if a restart resets the UART and not the routing.
        machine.mem32[_UARTS[pins[0]] + _CONF0] |= _DTR_INVERTED
        machine.mem32[self._select] = _DTR_SIGNALS[pins[0]] | _OUTPUT_INVERTED | _ENABLED_AS_GPIO
        self._trials = _TRIAL_FRAMES
        if self._direction():
            self.close()

    def release(self) -> None:
        if self._trials and self.urgent:
            if self._direction():
                self._direction(0)
                self._trials, self._by_hand, self.urgent = 0, False, False
            elif self._uart.txdone():
                self._trials -= 1
                UartPort.release(self)
                if not self._trials:
                    self.close()
        else:
            UartPort.release(self)  # super() allocates

    def close(self) -> None:
        UartPort.close(self)
        machine.mem32[self._select] = _GPIO_SIGNAL
        machine.mem32[self._mode] = self._trials = 0
        self._by_hand = True


class Esp32Board(ChipBoard):
    # The REPL is copied to a UART at 115200 baud, and a write to its full FIFO sleeps for a tick.
    usb_byte_us = 87

    def new_uart(self, link: dict[str, Any], pins: Any) -> UartPort:
        # The first ESP32 has a DTR only on the REPL's UART.
        chip = sys.implementation._machine.split(" with ")[-1].replace("-", "").upper()
        return (_Rs485Port if chip.startswith("ESP32S3") else UartPort)(link, pins)

    def release_watchdog(self) -> None:
        # It cannot be stopped. This is 11 days, near the most that its 32-bit stages can count.
        machine.WDT(timeout=1000000000)


Board = Esp32Board  # as every version of main.py asks for it
