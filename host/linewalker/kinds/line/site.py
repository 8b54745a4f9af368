"""A site file's [line] table."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from linewalker.base.units import ATMOSPHERE_PA, STANDARD_K, to_si
from linewalker.kinds.line.settings import LeakSettings, ValidationSettings
from linewalker.network.gas import density_kg_m3
from linewalker.network.graph import Link, Network, Place
from linewalker.site.channel import SI_UNITS, Channel
from linewalker.site.file import MAX_CHANNELS, Site
from linewalker.site.fluid import Fluid, Phase
from linewalker.site.plumbing import Bore, Pipe, Plumbing
from linewalker.site.system import System
from linewalker.site.tables import (
    Duration,
    Fraction,
    Instant,
    Misplaced,
    Pressure,
    Table,
    Temperature,
    si,
)

# Of a reading that states none: the deviations in Table A1 of Tatara and Kowalczuk (2024).
USUAL_NOISE = {"pressure": 0.00017, "flow": 0.0028, "temperature": 0.00035, "density": 0.00025}
_MASS_FLUX_KG_M2_S = 1e5  # water at 100 m/s
# From a vacuum on a gauge that is logged as absolute, to past the rating of any line pipe.
_PRESSURES_PA = (-1.2e5, 1.5e8)
_MEASURES = ("pressure", "temperature", "flow", "density")

_PAPERS_KEYS = ("model", "detector", "estimator", "correlation_threshold")
_ROWS_A_CROSSING = 50  # by default, so that a wave is followed along the line
_GAS_SOUND_M_S = 400.0  # where none is stated
_FAST_LIQUID_M_S, _FAST_GAS_M_S = 10, 20  # above any usual flow, for a meter with no range


class LineFluid(Fluid):
    phase: Phase


class LineChannel(Channel):
    """What is left out takes its default in the uncertainty budget."""

    offtake: Annotated[bool, Field(strict=True)] = False
    accuracy: Annotated[Fraction, Field(gt=0, le=0.5)] | None = None
    drift: Annotated[Fraction, Field(ge=0, le=0.5)] | None = None  # in a day
    lag: Annotated[Instant, Field(le=3600)] | None = None
    resolution: str | None = None

    @model_validator(mode="after")
    def _check_budget(self) -> Self:
        if self.offtake and self.measures != "flow":
            raise Misplaced(("offtake",), "is for a flow meter")
        for key in ("accuracy", "drift", "lag", "resolution"):
            if getattr(self, key) is not None and self.measures not in ("pressure", "flow"):
                raise Misplaced((key,), "is for a pressure or a flow")
        if self.resolution is not None and self._number(self.resolution, "resolution") < 0:
            raise Misplaced(("resolution",), "cannot be negative")
        return self


class Nominal(Table):
    """The operating point from which a simulation starts."""

    inlet_pressure: Pressure | None = None
    outlet_pressure: Pressure | None = None
    inlet_temperature: Temperature | None = None
    flow: str | None = None


class LineSystem(System):
    """What a [line] table holds in either of its forms."""

    fluid: LineFluid
    ground_temperature: Temperature | None = None
    heat_transfer: Annotated[float, si("W/m2/K"), Field(ge=0)] | None = None
    sample_period: Duration | None = None
    nominal: Nominal = Nominal()
    leak: LeakSettings = LeakSettings()
    validation: ValidationSettings = ValidationSettings()

    @model_validator(mode="after")
    def _check_settings(self) -> Self:
        if self.heat_transfer is not None and self.fluid.composition is None:
            raise Misplaced(("heat_transfer",), "is used only for a gas with a composition")
        try:
            self.nominal_flow_kg_s()
        except ValueError as error:
            raise Misplaced(("nominal", "flow"), str(error)) from None
        return self

    @property
    @abstractmethod
    def extent_m(self) -> float:
        """The length of all of its pipes."""

    @property
    @abstractmethod
    def widest_m(self) -> float: ...

    @abstractmethod
    def network(self, channels: Sequence[Channel]) -> Network: ...

    def nominal_flow_kg_s(self) -> float | None:
        flow = self.nominal.flow
        return None if flow is None else self.quantity(flow, *SI_UNITS["flow"])

    @property
    def is_thermal(self) -> bool:
        """Whether the site gives what the non-isothermal gas model needs."""
        return self.fluid.composition is not None and self.heat_transfer is not None

    def idle_settings(self, channels: Sequence[Channel]) -> dict[str, str]:
        """The stated keys of [line.leak] that have no effect, and why."""
        why = {}
        if self.leak.detector != "correlation":
            why["correlation_threshold"] = 'without detector = "correlation"'
        if self.is_thermal:
            why |= dict.fromkeys(_PAPERS_KEYS, "on a line with heat_transfer")
            if any(channel.measures == "temperature" for channel in channels):
                why["daily_temperature"] = "where thermometers are read"
        return {key: cause for key, cause in why.items() if key in self.leak.model_fields_set}

    def sampling_period_s(self) -> float:
        """The site's own, or else some fifty samples while a wave crosses the line."""
        if self.sample_period:
            return self.sample_period
        crossing_s = self.extent_m / (self.fluid.sound_speed or _GAS_SOUND_M_S)
        return max(
            s
            for s in (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
            if s <= max(crossing_s / _ROWS_A_CROSSING, 0.1)
        )

    def possible(self, measures: str) -> tuple[float, float] | None:
        most = _MASS_FLUX_KG_M2_S * math.pi / 4 * self.widest_m**2
        return {"flow": (-most, most), "pressure": _PRESSURES_PA}.get(measures)

    def usual_high(self, measures: str) -> float:
        fluid, area = self.fluid, math.pi * self.widest_m**2 / 4
        stated = max(self.nominal.inlet_pressure or 0.0, self.nominal.outlet_pressure or 0.0)
        pressure = stated or (125e5 if fluid.phase == "gas" else 50e5)
        if measures == "pressure":
            return pressure
        if fluid.phase == "liquid":
            return (fluid.density or 1000.0) * area * _FAST_LIQUID_M_S
        return pressure / (fluid.sound_speed or 380.0) ** 2 * area * _FAST_GAS_M_S

    def density_kg_m3(self, *, standard: bool) -> float:
        fluid = self.fluid
        if standard and fluid.composition and not fluid.standard_density:
            return density_kg_m3(fluid.composition, ATMOSPHERE_PA, STANDARD_K)
        if standard and fluid.standard_density:
            return fluid.standard_density
        if fluid.phase == "liquid" and fluid.density:
            return fluid.density
        if standard:
            raise ValueError("a standard volume flow needs line.fluid.standard_density")
        if fluid.phase == "liquid":
            raise ValueError("a volume flow needs line.fluid.density")
        raise ValueError("give a gas's flow as a mass, or as a standard volume such as Sm3/h")

    def resolution(self, channel: LineChannel) -> float | None:
        """The channel's stated rounding step or dead band, in SI."""
        if channel.resolution is None:
            return None
        return self.quantity(channel.resolution, *SI_UNITS[channel.measures], difference=True)

    def _check_instruments(self, channels: Sequence[Channel]) -> None:
        for i, channel in enumerate(channels):
            assert isinstance(channel, LineChannel)
            if channel.measures == "density" and self.fluid.is_gas:
                raise Misplaced(("channel", i, "measures"), "a densitometer is for a liquid line")
            try:
                self.resolution(channel)
            except ValueError as error:
                raise Misplaced(("channel", i, "resolution"), str(error)) from None


class Line(LineSystem, Bore):
    """One pipe, with its channels at distances along it."""

    @model_validator(mode="after")
    def _check_friction(self) -> Self:
        viscous = self.fluid.viscosity or self.fluid.phase == "gas"
        if self.leak.friction == "colebrook" and (self.roughness is None or not viscous):
            raise Misplaced(("leak", "friction"), "needs the roughness, and a liquid's viscosity")
        derived = self.roughness is not None and viscous
        if self.leak.friction == "given" and not (self.friction or derived):
            raise Misplaced(("leak", "friction"), "needs line.friction, or roughness and viscosity")
        return self

    @property
    def extent_m(self) -> float:
        return self.length

    @property
    def widest_m(self) -> float:
        return self.diameter

    def position_m(self, at: str) -> float:
        position = to_si(at, "m")
        if not 0 <= position <= self.length * (1 + 1e-9):
            raise ValueError(f'"{at}" is not on the line, which is {self.length:g} m long')
        return min(position, self.length)

    def network(self, channels: Sequence[Channel]) -> Network:
        pipe = Link(
            "line", "pipe", 0, 1, self.fluid, self.nominal_flow_kg_s(), False, self.length,
            self.diameter, self.roughness, self.friction, tuple(self.elevation),
        )  # fmt: skip
        places = tuple(Place(None, 0, self.position_m(channel.at)) for channel in channels)
        return Network(("inlet", "outlet"), (pipe,), {}, places)

    def check_channels(self, channels: Sequence[Channel]) -> None:
        for i, channel in enumerate(channels):
            if channel.measures not in _MEASURES:
                cause = "a line's channels measure pressure, temperature, flow or density"
                raise Misplaced(("channel", i, "measures"), cause)
            try:
                self.position_m(channel.at)
            except ValueError as error:
                raise Misplaced(("channel", i, "at"), str(error)) from None
        self._check_instruments(channels)


class PlumbedLine(LineSystem, Plumbing):
    """Pipes, pumps and valves, with its channels at their names."""

    table: ClassVar[str] = "line"
    measures: ClassVar[tuple[str, ...]] = (*_MEASURES, "opening", "speed", "mass")

    fluid: LineFluid
    pipes: list[Pipe] = Field(alias="pipe", min_length=1)

    @model_validator(mode="after")
    def _check_effect(self) -> Self:
        for table, key in (*(("leak", key) for key in _PAPERS_KEYS), ("validation", "nodes")):
            if key in getattr(self, table).model_fields_set:
                raise Misplaced((table, key), "is only for a line of one pipe; leave it out")
        if self.leak.friction == "colebrook":
            raise Misplaced(("leak", "friction"), "is only for a line of one pipe; leave it out")
        return self

    @property
    def extent_m(self) -> float:
        return sum(pipe.length for pipe in self.pipes)

    @property
    def widest_m(self) -> float:
        return max(pipe.diameter for pipe in self.pipes)

    def network(self, channels: Sequence[Channel]) -> Network:
        return Network.of(self, channels)

    def check_channels(self, channels: Sequence[Channel]) -> None:
        Plumbing.check_channels(self, channels)
        for key, why in self.idle_settings(channels).items():
            raise Misplaced(("line", "leak", key), f"has no effect {why}; leave it out")
        self._check_instruments(channels)


class AnyLineSite(Site):
    line: LineSystem
    channels: list[LineChannel] = Field(  # type: ignore[assignment]
        default=[], alias="channel", max_length=MAX_CHANNELS
    )

    @property
    def system(self) -> LineSystem:
        return self.line

    def require_fluid(self) -> None:
        fluid = self.line.fluid
        if not (fluid.is_gas or fluid.density):
            raise self.refusal(
                "line.fluid.density", "this key is required to model a liquid's flow"
            )
        if fluid.is_gas and not (fluid.sound_speed or fluid.composition):
            cause = "this key, or a composition, is required to model a gas's flow"
            raise self.refusal("line.fluid.sound_speed", cause)

    @cached_property
    def network(self) -> Network:
        return self.line.network(self.channels)


class LineSite(AnyLineSite):
    line: Line


class PlumbedLineSite(AnyLineSite):
    line: PlumbedLine
