"""What a site file says of the waves in a pipe: their speed, size and fading."""

import math
from dataclasses import dataclass

import numpy as np

from linewalker.base.units import ATMOSPHERE_PA, STANDARD_K
from linewalker.kinds.line.site import Line, LineSystem
from linewalker.network.gas import density_kg_m3
from linewalker.network.graph import Link
from linewalker.network.hydraulics import GRAVITY, darcy, density_law
from linewalker.network.volumes import GAS_PA
from linewalker.site.fluid import Fluid

# The wall, dissolved air and the temperature all move a stated speed by some per cent.
_STATED_SPEED_SD, _GUESSED_SPEED_SD = 0.035, 0.11
_USUAL_SPEED_M_S = {False: 1150.0, True: 390.0}  # of a liquid, and of a gas
_USUAL_VELOCITY_M_S = {False: 1.5, True: 5.0}
ISENTROPIC_RATIO = 1.2  # of a line gas's sound speed to its isothermal one


def stated_speed(line: LineSystem, fluid: Fluid) -> tuple[float, float]:
    """With its deviation, as a share."""
    if fluid.sound_speed:
        return fluid.sound_speed, _STATED_SPEED_SD
    if fluid.composition:
        pressure = line.nominal.inlet_pressure or line.nominal.outlet_pressure or GAS_PA
        kelvin = line.ground_temperature or line.nominal.inlet_temperature or STANDARD_K
        density = density_kg_m3(fluid.composition, pressure, kelvin)
        return ISENTROPIC_RATIO * math.sqrt(pressure / density), 2 * _STATED_SPEED_SD
    return _USUAL_SPEED_M_S[fluid.is_gas], _GUESSED_SPEED_SD


@dataclass(frozen=True)
class Acoustics:
    """`speed_sd` is a share of the speed."""

    pipe: Link
    speed_m_s: float
    speed_sd: float

    def density_kg_m3(self, pressure_pa: float) -> float:
        if self.pipe.fluid.is_gas:
            return max(pressure_pa, ATMOSPHERE_PA) / self.speed_m_s**2  # even once it is emptied
        return density_law(self.pipe.fluid, pressure_pa, STANDARD_K)[0]

    def flow_kg_s(self, start_pa: float, end_pa: float) -> float:
        """The steady flow that these pressures drive."""
        pipe, density = self.pipe, self.density_kg_m3((start_pa + end_pa) / 2)
        loss = start_pa - end_pa - density * GRAVITY * pipe.rise_m
        drive = 2 * pipe.diameter_m * density * abs(loss) / pipe.length_m
        flow = pipe.area_m2 * density
        for _ in range(4):
            flow = pipe.area_m2 * math.sqrt(drive / darcy(pipe, flow))
        return math.copysign(flow, loss)

    def usual_flow_kg_s(self, pressure_pa: float) -> float:
        velocity = _USUAL_VELOCITY_M_S[self.pipe.fluid.is_gas]
        return velocity * self.pipe.area_m2 * self.density_kg_m3(pressure_pa)

    def velocity_m_s(self, flow_kg_s: float, pressure_pa: float) -> float:
        return abs(flow_kg_s) / (self.pipe.area_m2 * self.density_kg_m3(pressure_pa))

    def fading(self, flow_kg_s: float, pressure_pa: float) -> float:
        """The logarithm of what friction leaves of a front: -f V L / (2 D a)."""
        drag = darcy(self.pipe, flow_kg_s) * self.velocity_m_s(flow_kg_s, pressure_pa)
        return -drag * self.pipe.length_m / (2 * self.pipe.diameter_m * self.speed_m_s)


def whole_line(line: Line) -> Acoustics:
    return Acoustics(line.network([]).links[0], *stated_speed(line, line.fluid))


def operating_point(line: LineSystem) -> tuple[float, float] | None:
    """The nominal flow and a typical pressure, if the site gives enough."""
    nominal, flow = line.nominal, line.nominal_flow_kg_s()
    stated = [p for p in (nominal.inlet_pressure, nominal.outlet_pressure) if p]
    if len(stated) == 2 and isinstance(line, Line):
        flow = whole_line(line).flow_kg_s(*stated)
    if flow is None or not stated and line.fluid.is_gas:
        return None
    return flow, float(np.mean(stated or [10e5]))
