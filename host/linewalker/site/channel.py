"""One measured quantity: a log's column, or a node's input."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from linewalker.base.units import Unit, parse_unit, split_quantity
from linewalker.site.tables import Duration, Misplaced, Name, Table, one_of, si
from linewalker.site.wiring import ModbusTransducer, Signal

_FLOWS = ("kg/s", "m3/s", "Sm3/s")
# What each kind of channel can be given in; values are kept in the first.
SI_UNITS = {
    "pressure": ("Pa",),
    "temperature": ("K",),
    "flow": _FLOWS,
    "demand": _FLOWS,
    "density": ("kg/m3",),
    "concentration": ("kg/m3",),
    "conductivity": ("S/m",),
    "ph": ("pH",),
    "turbidity": ("NTU",),
    "redox": ("V",),
    "opening": ("%",),
    "speed": ("%",),
    "mass": ("kg",),
}


class Channel(Table):
    name: Name
    measures: Annotated[str, one_of(*SI_UNITS)]
    at: Name
    along: Annotated[float, si("m"), Field(ge=0)] | None = None  # a pipe of plumbing
    unit: str
    noise: str | None = None
    range: tuple[str, str] | None = None
    bandwidth: Annotated[float, si("Hz"), Field(gt=0)] | None = None  # of its transducer
    stuck_after: Duration | None = None
    node: Name | None = None
    input: Annotated[int, Field(ge=0, strict=True)] | None = None
    signal: Signal | None = None
    shunt: Annotated[float, si("ohm"), Field(gt=0)] | None = None
    divider: Annotated[float, Field(gt=0, le=1)] = 1.0
    modbus: ModbusTransducer | None = None

    @model_validator(mode="after")
    def _check_units(self) -> Self:
        try:
            self._check_dimension(parse_unit(self.unit), self.unit)
        except ValueError as error:
            raise Misplaced(("unit",), str(error)) from None
        if self.noise is not None and self._number(self.noise, "noise") <= 0:
            raise Misplaced(("noise",), "should be greater than 0; leave it out to have it learned")
        for end in self.range or ():
            self._number(end, "range")
        return self

    @model_validator(mode="after")
    def _check_wiring(self) -> Self:
        analogue = [
            k for k in ("input", "signal", "shunt", "divider") if k in self.model_fields_set
        ]
        if self.modbus and analogue:
            raise Misplaced((analogue[0],), "is for an analogue input, and this one is on Modbus")
        if self.signal and not self.signal.is_current and self.shunt:
            raise Misplaced(("shunt",), "is for a current loop, and this signal is a voltage")
        return self

    @property
    def is_commanded(self) -> bool:
        """Whether it is a demand that comes to its node in holding registers."""
        wired = self.input is not None or self.signal or self.modbus
        return self.measures == "demand" and not wired

    @property
    def is_water_column(self) -> bool:
        return self.measures == "pressure" and "of water" in parse_unit(self.unit).name

    def form_of(self, given: str) -> Literal["value", "signal", "head", "total"]:
        """What readings in the unit `given` are to this channel. Raises ValueError if nothing."""
        unit = parse_unit(given, self.unit)
        if any(map(unit.measures, SI_UNITS[self.measures])):
            return "value"
        if unit.measures("m") and self.measures == "pressure":
            return "head"
        if SI_UNITS[self.measures] == _FLOWS and unit.si_unit in ("m3", "Sm3", "kg"):
            return "total"
        if unit.si_unit not in ("A", "V"):
            raise ValueError(f'"{given}" is not a unit of {self.measures}')
        if not (self.signal and self.range):
            raise ValueError(f'readings in {given} need signal and range on "{self.name}"')
        if unit.measures("A") != self.signal.is_current and not self.shunt:
            raise ValueError(f'the signal of "{self.name}" is not in {given}, and it has no shunt')
        return "signal"

    def _number(self, text: str, key: str) -> float:
        try:
            number, unit = split_quantity(text, self.unit)
            self._check_dimension(unit, text)
        except ValueError as error:
            raise Misplaced((key,), str(error)) from None
        return number

    def _check_dimension(self, unit: Unit, text: str) -> None:
        if not any(unit.measures(si_unit) for si_unit in SI_UNITS[self.measures]):
            raise ValueError(f'"{text}" is not in a unit of {self.measures}')


@dataclass(frozen=True)
class Scale:
    """A channel in SI (flows in kg/s): value = gain * reading + offset."""

    gain: float
    offset: float
    noise: float | None
    range: tuple[float, float] | None
