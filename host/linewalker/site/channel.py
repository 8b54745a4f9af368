"""One measured quantity: a log's column, or a node's input."""

from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import model_validator

from linewalker.tables import Misplaced, Name, Table, one_of
from linewalker.units import Unit, parse_unit, split_quantity

_FLOWS = ("kg/s", "m3/s", "Sm3/s")
# What each kind of channel can be given in; values are kept in the first.
SI_UNITS = {
    "pressure": ("Pa",),
    "temperature": ("K",),
    "flow": _FLOWS,
    "demand": _FLOWS,
    "concentration": ("kg/m3",),
}


class Channel(Table):
    name: Name
    measures: Annotated[str, one_of(*SI_UNITS)]
    at: Name
    unit: str
    noise: str | None = None
    range: tuple[str, str] | None = None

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
