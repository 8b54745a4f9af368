"""What a site file says of the waves on its line: their speed, size and fading."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from linewalker.base.units import STANDARD_K
from linewalker.kinds.line.site import Line
from linewalker.network.gas import density_kg_m3
from linewalker.network.hydraulics import GRAVITY
from linewalker.network.volumes import GAS_PA
from linewalker_core.pipes import darcy_friction

# The wall, dissolved air and the temperature all move a stated speed by some per cent.
_STATED_SPEED_SD, _GUESSED_SPEED_SD = 0.035, 0.11
_USUAL_SPEED_M_S = {"liquid": 1150.0, "gas": 390.0}
_USUAL_VISCOSITY_PA_S = {"liquid": 1e-3, "gas": 1.2e-5}
_USUAL_VELOCITY_M_S = {"liquid": 1.5, "gas": 5.0}
_USUAL_DENSITY_KG_M3 = 900.0
_USUAL_FRICTION = 0.017
ISENTROPIC_RATIO = 1.2  # of a line gas's sound speed to its isothermal one
_LEAST_PA = 1e4  # so that an emptied line still has a density


@dataclass(frozen=True)
class Acoustics:
    """`speed_sd` is a share of the speed."""

    line: Line
    speed_m_s: float
    speed_sd: float

    @classmethod
    def of(cls, line: Line) -> Self:
        fluid = line.fluid
        if fluid.sound_speed:
            return cls(line, fluid.sound_speed, _STATED_SPEED_SD)
        if fluid.composition:
            pressure = line.nominal.inlet_pressure or line.nominal.outlet_pressure or GAS_PA
            kelvin = line.ground_temperature or line.nominal.inlet_temperature or STANDARD_K
            density = density_kg_m3(fluid.composition, pressure, kelvin)
            speed = ISENTROPIC_RATIO * math.sqrt(pressure / density)
            return cls(line, speed, 2 * _STATED_SPEED_SD)
        return cls(line, _USUAL_SPEED_M_S[fluid.phase], _GUESSED_SPEED_SD)

    @property
    def area_m2(self) -> float:
        return math.pi * self.line.diameter**2 / 4

    @property
    def viscosity_pa_s(self) -> float:
        return self.line.fluid.viscosity or _USUAL_VISCOSITY_PA_S[self.line.fluid.phase]

    def density_kg_m3(self, pressure_pa: float) -> float:
        if self.line.fluid.phase == "gas":
            return max(pressure_pa, _LEAST_PA) / self.speed_m_s**2
        return self.line.fluid.density or _USUAL_DENSITY_KG_M3

    def darcy(self, flow_kg_s: float) -> float:
        line = self.line
        if line.friction or line.roughness is None:
            return line.friction or _USUAL_FRICTION
        reynolds = abs(flow_kg_s) * line.diameter / (self.area_m2 * self.viscosity_pa_s)
        return darcy_friction(max(reynolds, 2300.0), line.roughness / line.diameter)

    def height_m(self, at_m: float) -> float:
        return float(np.interp(at_m, *np.transpose(self.line.elevation or [(0.0, 0.0)])))

    def flow_kg_s(self, places_m: tuple[float, float], pressures_pa: tuple[float, float]) -> float:
        """The steady flow that these pressures drive."""
        density = self.density_kg_m3(sum(pressures_pa) / 2)
        climb_m = self.height_m(places_m[1]) - self.height_m(places_m[0])
        loss = pressures_pa[0] - pressures_pa[1] - density * GRAVITY * climb_m
        drive = 2 * self.line.diameter * density * abs(loss) / (places_m[1] - places_m[0])
        flow = self.area_m2 * density
        for _ in range(4):
            flow = self.area_m2 * math.sqrt(drive / self.darcy(flow))
        return math.copysign(flow, loss)

    def usual_flow_kg_s(self, pressure_pa: float) -> float:
        velocity = _USUAL_VELOCITY_M_S[self.line.fluid.phase]
        return velocity * self.area_m2 * self.density_kg_m3(pressure_pa)

    def velocity_m_s(self, flow_kg_s: float, pressure_pa: float) -> float:
        return abs(flow_kg_s) / (self.area_m2 * self.density_kg_m3(pressure_pa))

    def fading_per_m(self, flow_kg_s: float, pressure_pa: float) -> float:
        """A front falls by a factor of e in the inverse of this: f V / (2 D a)."""
        drag = self.darcy(flow_kg_s) * self.velocity_m_s(flow_kg_s, pressure_pa)
        return drag / (2 * self.line.diameter * self.speed_m_s)

    def rate_kg_s(self, drop_pa: float, speed_m_s: float) -> float:
        """Of the leak that sends this drop each way (Joukowsky)."""
        return 2 * self.area_m2 * drop_pa / speed_m_s

    def operating_point(self) -> tuple[float, float] | None:
        """The nominal flow and a typical pressure, if the site gives enough."""
        nominal, flow = self.line.nominal, self.line.nominal_flow_kg_s()
        stated = [p for p in (nominal.inlet_pressure, nominal.outlet_pressure) if p]
        if len(stated) == 2:
            flow = self.flow_kg_s((0.0, self.line.length), (stated[0], stated[1]))
        if flow is None or not stated and self.line.fluid.phase == "gas":
            return None
        return flow, float(np.mean(stated or [10e5]))
