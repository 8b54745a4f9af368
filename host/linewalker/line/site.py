"""A site file's [line] table."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import AfterValidator, Field

from linewalker.line.gas.composition import density_kg_m3, normalised
from linewalker.line.gas.settings import ValidationSettings
from linewalker.line.leak.settings import LeakSettings
from linewalker.site.channel import Channel
from linewalker.site.system import System
from linewalker.tables import Duration, Length, Misplaced, Pressure, Table, Temperature, one_of, si
from linewalker.units import ATMOSPHERE_PA, STANDARD_K, to_si

Density = Annotated[float, si("kg/m3"), Field(gt=0)]


class Fluid(Table):
    phase: Annotated[str, one_of("gas", "liquid")]
    sound_speed: Annotated[float, si("m/s"), Field(gt=0)] | None = None
    density: Density | None = None
    standard_density: Density | None = None
    viscosity: Annotated[float, si("Pa*s"), Field(gt=0)] | None = None
    composition: Annotated[dict[str, float], AfterValidator(normalised)] | None = None


class Nominal(Table):
    """The operating point from which a simulation starts."""

    inlet_pressure: Pressure | None = None
    outlet_pressure: Pressure | None = None
    inlet_temperature: Temperature | None = None
    flow: str | None = None


class Line(System):
    length: Length
    diameter: Length
    fluid: Fluid
    friction: Annotated[float, Field(gt=0, lt=1)] | None = None
    roughness: Annotated[float, si("m"), Field(ge=0)] | None = None
    # (distance, height) pairs.
    elevation: list[tuple[Annotated[float, si("m")], Annotated[float, si("m")]]] = []
    ground_temperature: Temperature | None = None
    heat_transfer: Annotated[float, si("W/m2/K"), Field(ge=0)] | None = None
    sample_period: Duration | None = None
    nominal: Nominal = Nominal()
    leak: LeakSettings = LeakSettings()
    validation: ValidationSettings = ValidationSettings()

    @property
    def is_thermal(self) -> bool:
        """Whether the site gives what the non-isothermal gas model needs."""
        return self.fluid.composition is not None and self.heat_transfer is not None

    def position_m(self, at: str) -> float:
        position = to_si(at, "m")
        if not 0 <= position <= self.length * (1 + 1e-9):
            raise ValueError(f'"{at}" is not on the line, which is {self.length:g} m long')
        return min(position, self.length)

    def density_kg_m3(self, *, standard: bool) -> float:
        fluid = self.fluid
        if standard and fluid.composition and not fluid.standard_density:
            return density_kg_m3(fluid.composition, ATMOSPHERE_PA, STANDARD_K)
        if standard and fluid.standard_density:
            return fluid.standard_density
        if fluid.phase == "liquid" and fluid.density:
            return fluid.density
        return super().density_kg_m3(standard=standard)

    def check_channels(self, channels: Sequence[Channel]) -> None:
        for i, channel in enumerate(channels):
            if channel.measures not in ("pressure", "temperature", "flow"):
                cause = "a line's channels measure pressure, temperature or flow"
                raise Misplaced(("channel", i, "measures"), cause)
            try:
                self.position_m(channel.at)
            except ValueError as error:
                raise Misplaced(("channel", i, "at"), str(error)) from None
