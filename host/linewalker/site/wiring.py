"""The tables that say how a channel reaches its node."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from linewalker.base.units import split_quantity, to_si
from linewalker.site.tables import Duration, Gain, Misplaced, Table, one_of

BYTE_ORDERS = ("ABCD", "CDAB", "BADC", "DCBA")

Unit = Annotated[int, Field(ge=1, le=247, strict=True)]
Baud = Annotated[int, Field(ge=1200, le=1_000_000, strict=True)]
Parity = Annotated[str, one_of("none", "even", "odd")]
Pin = Annotated[int, Field(ge=0, le=48, strict=True)]


@dataclass(frozen=True)
class SignalSpan:
    """What a transducer puts out at the ends of its range, in amperes or volts."""

    low: float
    high: float
    is_current: bool


def _signal(ends: object) -> SignalSpan:
    if not isinstance(ends, list) or len(ends) != 2:
        raise ValueError('give its two ends, such as ["4 mA", "20 mA"] or ["0.5 V", "4.5 V"]')
    is_current = split_quantity(ends[0], "V")[1].measures("A")
    low, high = (to_si(end, "A" if is_current else "V") for end in ends)
    if low >= high:
        raise ValueError("give the lower end first")
    return SignalSpan(low, high, is_current)


Signal = Annotated[SignalSpan, BeforeValidator(_signal)]


class ModbusTransducer(Table):
    """A value that the node polls: reading = scale * number + offset, in the channel's unit."""

    unit: Unit
    address: Annotated[int, Field(ge=0, le=65536, strict=True)]
    base: Literal[0, 1] = 0
    function: Literal[3, 4] = 3
    type: Annotated[str, one_of("int16", "uint16", "int32", "uint32", "float32")] = "float32"
    order: Annotated[str, one_of(*BYTE_ORDERS)] = "ABCD"
    scale: Gain = 1.0
    offset: float = 0.0
    every: Annotated[Duration, Field(le=100)] = 1.0

    @property
    def words(self) -> int:
        return 1 if self.type.endswith("16") else 2

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0 <= self.address - self.base <= 65536 - self.words:
            raise Misplaced(("address",), f"does not exist when addresses start at {self.base}")
        return self


class TransducerBus(Table):
    baud: Baud = 9600
    parity: Parity = "none"
    stop_bits: Literal[1, 2] = 1
    timeout: Annotated[Duration, Field(le=5)] = 0.1


class Pins(Table):
    """GPIO numbers. One that is left out is the board's default."""

    tx: Pin | None = None
    rx: Pin | None = None
    direction: Pin | None = None
    bus_tx: Pin | None = None
    bus_rx: Pin | None = None
    bus_direction: Pin | None = None
    sck: Pin | None = None
    mosi: Pin | None = None
    miso: Pin | None = None
    select: Annotated[list[Pin], Field(min_length=1, max_length=8)] | None = None
    convert: Pin | None = None
    busy: Pin | None = None
    reset: Pin | None = None
    trip: Pin | None = None  # has no default
