"""What each board and converter offers, from its data sheet and from MicroPython's port."""

from dataclasses import dataclass
from typing import Any

PIN_V = 3.6  # the most that a GPIO stands
# An assumption, for `check`: half of the RAM that can hold code, as Python's heap takes of it too.
# `flash` asks the board.
_ESP32_EXECUTABLE = 80000


@dataclass(frozen=True)
class BoardSpec:
    """`architecture` is mpy-cross's; `pins` are the defaults of a site's `pins` table."""

    name: str
    architecture: str
    pins: dict[str, Any]
    gpios: frozenset[int]
    analogue: tuple[int, ...]
    input_only: frozenset[int] = frozenset()
    flash_strap: int | None = None  # high at reset, it sets the flash's supply to 1.8 V
    psram: frozenset[int] = frozenset()  # taken on modules that have it
    executable_bytes: int | None = None  # for machine code, where that has a heap of its own

    @property
    def is_rp2(self) -> bool:
        return self.name.startswith("rp2")


def _pins(*numbers: Any) -> dict[str, Any]:
    names = "tx rx direction bus_tx bus_rx bus_direction sck mosi miso select convert busy reset"
    return dict(zip(names.split(), numbers, strict=True))


_PICO = (
    _pins(0, 1, 2, 4, 5, 6, 18, 19, 16, [17, 15, 14, 13, 12, 11, 10, 9], 20, 21, 22),
    frozenset([*range(23), 26, 27, 28]),
    (26, 27, 28),
)
BOARDS = {
    board.name: board
    for board in (
        BoardSpec("rp2040", "armv6m", *_PICO),
        BoardSpec("rp2350", "armv7m", *_PICO),
        BoardSpec(
            "esp32",
            "xtensawin",
            _pins(25, 26, 27, 13, 14, 4, 18, 23, 19, [5, 15], 21, 34, 22),
            frozenset([2, 4, 5, *range(12, 20), 21, 22, 23, 25, 26, 27, *range(32, 37), 39]),
            (36, 39, 34, 35, 32, 33),
            frozenset([34, 35, 36, 39]),
            flash_strap=12,
            psram=frozenset([16, 17]),
            executable_bytes=_ESP32_EXECUTABLE,
        ),
        BoardSpec(
            "esp32s3",
            "xtensawin",
            _pins(17, 18, 16, 39, 40, 41, 12, 11, 13, [10, 9, 42, 47], 14, 15, 21),
            frozenset([*range(1, 19), 21, *range(38, 43), 47, 48]),
            (1, 2, 3, 4, 5, 6, 7, 8),
            psram=frozenset([47, 48]),  # they run at its 1.8 V on modules whose name ends in V
        ),
    )
}


@dataclass(frozen=True)
class Adc:
    """volts = step_v * (word - zero), which holds from `lowest_v` to `highest_v`."""

    step_v: float
    zero: int
    lowest_v: float
    highest_v: float
    shunt_ohm: float  # the default


def adc(kind: str, board: BoardSpec, full_scale_v: float | None) -> Adc:
    if kind == "ad7606":
        volts = full_scale_v or 10.0
        if volts not in (5.0, 10.0):
            raise ValueError('an AD7606 has "5 V" or "10 V", as its RANGE pin is low or high')
        return Adc(volts / 32768, 32768, -volts, volts, 250.0 if volts == 10 else 200.0)
    if kind == "onchip" and not board.is_rp2:
        if full_scale_v:
            raise ValueError("an ESP32's converter has its own reference; leave this out")
        return Adc(64e-6, 0, 0.15, 2.45, 100.0)
    volts = full_scale_v or 3.3
    if volts > (most := 5.5 if kind == "mcp3208" else PIN_V):
        raise ValueError(f"this converter's reference is at most {most} V")
    return Adc(volts / (4096 if kind == "mcp3208" else 65536), 0, 0.0, volts, 150.0)
