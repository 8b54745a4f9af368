"""A chip's RS-485 ports, used so that they never hold up the main loop."""

from machine import UART, Pin

from linewalker_core.native import Any, micropython, ptr8

_PARITIES = {"none": None, "even": 0, "odd": 1}


@micropython.viper
def _drop_echo(heard: ptr8, count: int, sent: ptr8, length: int) -> int:
    """Returns how many bytes are left. A transceiver may add a zero as it turns round."""
    start = 1 if count > length and heard[0] == 0 else 0
    for i in range(length):
        if start + i >= count or heard[start + i] != sent[i]:
            return count
    start += length
    for i in range(count - start):
        heard[i] = heard[start + i]
    return count - start


class UartPort:
    """RS-485: the direction pin is high while it sends. `pins` is (UART, TX, RX, direction).

    `direction(link, pins)` makes hardware that releases the bus; without it the main loop must.
    """

    shared, is_fast = True, False

    def __init__(self, link: dict[str, Any], pins: Any, direction: Any = None) -> None:
        self._direction = Pin(pins[3], Pin.OUT, value=0)
        self._uart = UART(
            pins[0],
            baudrate=link["baud"],
            parity=_PARITIES[link["parity"]],
            stop=link["stop_bits"],
            tx=Pin(pins[1]),
            # A transceiver's output floats while it sends.
            rx=Pin(pins[2], Pin.IN, Pin.PULL_UP),
            txbuf=512,
            rxbuf=512,
            timeout=0,
        )
        self._by_hand = not direction
        if direction:
            self._direction = direction(link, pins)
        self._sent: Any = None
        self.sending, self.urgent = 0, False

    def send(self, buffer: bytearray, length: int) -> None:
        self._direction(1)
        self._uart.write(buffer, length)
        self._sent, self.sending, self.urgent = buffer, length, self._by_hand

    def release(self) -> None:
        # Not flush(), which waits, and runs callbacks while it holds the bus.
        if self.urgent and self._uart.txdone():
            self._direction(0)
            self.urgent = False

    def close(self) -> None:
        self._direction(0)

    @micropython.native
    def readinto(self, buffer: bytearray) -> int:
        uart, length = self._uart, self.sending
        if length:
            if not uart.txdone():
                return 0
            self.release()
            self.sending = 0
        # Asking for more than is there would wait for the next millisecond.
        count: int = uart.any()
        if count:
            count = uart.readinto(buffer, min(count, len(buffer)))
        # By now the next request may have come, so only what equals the reply is its echo.
        return _drop_echo(buffer, count, self._sent, length) if count and length else count
