"""The watched stretch, as the flow models see it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.units import STANDARD_K
from linewalker.kinds.line.site import LineSite
from linewalker.kinds.line.waves.acoustics import ISENTROPIC_RATIO
from linewalker.network.gas import density_kg_m3
from linewalker.network.hydraulics import GAS_VISCOSITY_PA_S, darcy
from linewalker_core import line as core
from linewalker_core.pipes import darcy_friction

_SEGMENTS, _PAPER_SEGMENTS = 40, 10
_USUAL_LIQUID_SPEED_M_S = 1100.0


@dataclass(frozen=True)
class PaperPipe:
    """The density is `rho0 + rho1 * p`.

    With a `viscosity`, friction follows the Reynolds number and `friction` multiplies it.
    """

    length: float
    diameter: float
    profile: Floats  # rows of (distance, height)
    rho0: float
    rho1: float
    sound_speed: float
    friction: float
    roughness: float = 0.0
    viscosity: float = 0.0
    model: str = "default"

    @property
    def area(self) -> float:
        return math.pi * self.diameter**2 / 4

    @property
    def segments(self) -> int:
        return _SEGMENTS if self.model == "default" else _PAPER_SEGMENTS

    @property
    def transit_s(self) -> float:
        return self.length / self.sound_speed

    def density(self, pressure: float) -> float:
        return self.rho0 + self.rho1 * pressure

    def darcy(self, flow: float) -> float:
        return self.friction * friction_law(self.diameter, self.roughness, self.viscosity, flow)

    def coefficients(self, friction: float) -> tuple[float, ...]:
        """The core's `pipe`."""
        sizes = (self.length / self.segments, self.area, self.diameter)
        return tuple(map(float, (*sizes, friction, self.sound_speed, self.rho0, self.rho1)))

    def slopes(self) -> Floats:
        n = self.segments
        edges = np.array([0, *range(1, n, 2), n]) * self.length / n
        return np.diff(np.interp(edges, *self.profile.T)) / np.diff(edges)

    def steady_flow(self, p_in: float, p_out: float) -> float:
        x = np.full(self.segments + 1, self.area * self.density(p_in))
        for _ in range(12 if self.viscosity else 1):
            core.steady(self.coefficients(self.darcy(x[0])), self.slopes(), (p_in, p_out), x)
        return float(x[0])

    def outlet_pressure(self, p_in: float, flow: float) -> float:
        """At which this flow is steady; near zero for more gas than the line can carry."""
        level = replace(self, friction=self.darcy(flow), viscosity=0.0)
        power = 2 if self.rho1 else 1
        # q|q| is linear in a liquid's outlet pressure, and in the square of a gas's.
        ends = (p_in, p_in / 2 if self.rho1 else p_in - 1e5)
        near, far = (q * abs(q) for q in (level.steady_flow(p_in, end) for end in ends))
        share = (flow * abs(flow) - near) / (far - near)
        outlet = ends[0] ** power + share * (ends[1] ** power - ends[0] ** power)
        return math.sqrt(max(outlet, 1.0)) if self.rho1 else outlet

    def settling_s(self, flow: float, pressure: float) -> float:
        """The time constant in which a disturbance spreads through the line."""
        speed = abs(flow) / (self.area * self.density(pressure))
        damping = self.darcy(flow) * speed / self.diameter
        return max(damping * (self.transit_s / math.pi) ** 2, self.transit_s)


def friction_law(diameter: float, roughness: float, viscosity: float, flow: float) -> float:
    """Darcy's factor with no jump where flow turns laminar, or 1 if the viscosity is not known."""
    if viscosity == 0.0:
        return 1.0
    reynolds = max(4 * abs(flow) / (math.pi * diameter * viscosity), 10.0)
    return max(64 / reynolds, darcy_friction(max(reynolds, 2300.0), roughness / diameter))


def stated_pipe(
    site: LineSite, pressure_pa: float, ends_m: tuple[float, float] | None = None
) -> PaperPipe:
    """What the site file says or implies, for a line at about this pressure."""
    site.require_fluid()
    line, (start_m, end_m) = site.line, ends_m or (0.0, site.line.length)
    fluid, speed, rho0, rho1 = line.fluid, line.fluid.sound_speed, 0.0, 0.0
    if fluid.phase == "liquid":
        rho0, speed = fluid.density or 0.0, speed or _USUAL_LIQUID_SPEED_M_S
    elif fluid.composition:
        kelvin = line.ground_temperature or line.nominal.inlet_temperature or STANDARD_K
        rho1 = density_kg_m3(fluid.composition, pressure_pa, kelvin) / pressure_pa
        speed = speed or ISENTROPIC_RATIO / math.sqrt(rho1)
    else:
        assert speed
        rho1 = 1 / speed**2
    viscosity = fluid.viscosity or (GAS_VISCOSITY_PA_S if rho1 else 0.0)
    stated = line.friction and line.leak.friction != "colebrook"
    follows_flow = not stated and line.roughness is not None and viscosity > 0
    return PaperPipe(
        end_m - start_m,
        line.diameter,
        np.array(line.elevation or [(0.0, 0.0)]) - [start_m, 0.0],
        rho0,
        rho1,
        speed,
        1.0 if follows_flow else darcy(site.network.links[0], 0.0),
        line.roughness or 0.0,
        viscosity if follows_flow else 0.0,
        line.leak.model,
    )


def nominal_state(site: LineSite) -> tuple[PaperPipe, float, float, float]:
    """The pipe, its inlet and outlet pressures, and its flow, from any two in `line.nominal`."""
    line = site.line
    p_in, p_out = line.nominal.inlet_pressure, line.nominal.outlet_pressure
    flow = line.nominal_flow_kg_s()
    if [p_in, p_out, flow].count(None) > 1:
        cause = "needs two of inlet_pressure, outlet_pressure and flow, to fix an operating point"
        raise site.refusal("line.nominal", cause)
    pipe = stated_pipe(site, float(np.mean([p for p in (p_in, p_out) if p])))
    if p_in and p_out:
        return pipe, p_in, p_out, pipe.steady_flow(p_in, p_out)
    assert flow is not None
    if p_in:
        p_out = pipe.outlet_pressure(p_in, flow)
    elif p_out:
        mirrored = np.column_stack([pipe.length - pipe.profile[::-1, 0], pipe.profile[::-1, 1]])
        p_in = replace(pipe, profile=mirrored).outlet_pressure(p_out, -flow)
    assert p_in is not None and p_out is not None
    if min(p_in, p_out) <= 1:
        raise site.refusal("line.nominal.flow", "is more than the line can carry at that pressure")
    return pipe, p_in, p_out, flow
