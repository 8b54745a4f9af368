"""Settles which pin does what on a node, and refuses what its chip cannot do."""

from typing import Any

from linewalker.nodes.boards import BoardSpec
from linewalker.site.tables import Misplaced

LINK = ("tx", "rx", "direction")
BUS = ("bus_tx", "bus_rx", "bus_direction")
SPI = ("sck", "mosi", "miso")
CONVERTER = {"onchip": (), "mcp3208": SPI, "ad7606": (*SPI, "convert", "busy", "reset")}

_INPUTS = ("rx", "bus_rx", "miso", "busy")
# On an RP2, a pin's number modulo 4 says which signal of a UART or an SPI it can carry.
_RP2_SLOTS = {"tx": 0, "rx": 1, "bus_tx": 0, "bus_rx": 1, "miso": 0, "sck": 2, "mosi": 3}


def check_pins(board: BoardSpec, used: dict[str, int]) -> None:
    """`used` maps what a pin is for to its number."""
    taken: dict[int, str] = {}
    for role, pin in used.items():
        if pin not in board.gpios:
            raise Misplaced((role,), f"an {board.name} board has no free GPIO {pin}")
        if pin in taken:
            raise Misplaced((role,), f"GPIO {pin} is already used for {taken[pin]}")
        if pin in board.input_only and role not in _INPUTS and not role.startswith("input"):
            raise Misplaced((role,), f"GPIO {pin} cannot be an output")
        if pin == board.flash_strap and role in _INPUTS:
            cause = f"a receiver holds GPIO {pin} high at reset, and the board then does not boot"
            raise Misplaced((role,), f"{cause}; use another pin")
        if board.is_rp2 and pin % 4 != _RP2_SLOTS.get(role, pin % 4):
            able = sorted(p for p in board.gpios if p % 4 == _RP2_SLOTS[role])
            raise Misplaced((role,), f"GPIO {pin} cannot carry it; {able} can")
        taken[pin] = role


def pin_warnings(board: BoardSpec, used: dict[str, int]) -> list[str]:
    warnings = [
        f"GPIO {pin} ({role}) is not free for 3.3 V signals on some modules with PSRAM"
        for role, pin in used.items()
        if pin in board.psram
    ]
    return warnings + [
        f"the board does not boot if GPIO {pin} ({role}) has a pull-up, as many modules do"
        for role, pin in used.items()
        if pin == board.flash_strap
    ]


def uart(board: BoardSpec, pins: dict[str, Any], roles: tuple[str, ...]) -> list[int]:
    """The UART's number, then its pins."""
    numbers = [pins[role] for role in roles]
    if not board.is_rp2:
        return [1 if roles == LINK else 2, *numbers]
    tx, rx = ((pin + 4) >> 3 & 1 for pin in numbers[:2])
    if tx != rx:
        raise Misplaced((roles[1],), f"is on UART {rx}, and {roles[0]} is on UART {tx}")
    if roles == BUS and tx == uart(board, pins, LINK)[0]:
        raise Misplaced((roles[0],), f"is on UART {tx}, which the link to the host has")
    return [tx, *numbers]


def spi(board: BoardSpec, pins: dict[str, Any]) -> list[int]:
    """The SPI's number, then its pins."""
    numbers = [pins[role] for role in SPI]
    buses = {pin >> 3 & 1 for pin in numbers} if board.is_rp2 else {2}
    if len(buses) > 1:
        raise Misplaced(("sck",), "sck, mosi and miso are not on the same SPI")
    return [*buses, *numbers]
