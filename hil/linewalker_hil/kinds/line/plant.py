"""A line site's plant: its boundaries, leaks and meters, on the network plant."""

import math
from functools import partial

import numpy as np
from scipy.optimize import brentq

from linewalker.base.events import Event
from linewalker.base.samples import Floats
from linewalker.base.units import STANDARD_K
from linewalker.kinds.line.paper.pipe import PaperPipe, nominal_state
from linewalker.kinds.line.site import USUAL_NOISE, LineSite
from linewalker.network.hydraulics import expansion_k, heat_capacity
from linewalker_hil.kinds.line.boundaries import LineEnds
from linewalker_hil.plant import solver
from linewalker_hil.plant.carried import Carried, carry
from linewalker_hil.plant.grid import PlantBore, PlantGrid, columns
from linewalker_hil.plant.instruments import Transmitter
from linewalker_hil.plant.readout import Readout
from linewalker_hil.scenario import Fault, Scenario

_ERRORS = ("friction", "sound_speed", "density", "diameter", "inlet_meter", "outlet_meter")
_FEWEST_REACHES, _MOST_REACHES = 10, 400
_MAX_STEPS_A_SAMPLE = 100_000
_HEAT_TRANSFER_W_M2_K = 2.14


class LinePlant:
    """A leak or an offtake is shared between the two nodes around it."""

    def __init__(self, site: LineSite, scenario: Scenario, rng: np.random.Generator) -> None:
        line = site.line
        assert line
        if scenario.turbulence:
            raise scenario.refusal(None, "turbulence", "does not apply to an isothermal line")
        self._site, self._scenario = site, scenario
        disturbances = scenario.disturbed(Carried)
        stated, p_in, p_out, flow = nominal_state(site)
        usual_s = 5.0 if stated.transit_s > 100 else 1.0
        self.period_s = scenario.period or line.sample_period or usual_s
        self.duration_s = 4320 * self.period_s
        at = np.array([line.position_m(channel.at) for channel in site.channels]) / line.length
        sizes = [
            {"pressure": p_in + (p_out - p_in) * x, "flow": abs(flow), "density": stated.rho0}
            for x in at
        ]
        self.noise = np.array([
            scale.noise or USUAL_NOISE[channel.measures] * size.get(channel.measures, STANDARD_K)
            for channel, scale, size in zip(site.channels, site.scales, sizes, strict=True)
        ])  # fmt: skip
        friction, speed, density, diameter, *meters = scenario.factors(*_ERRORS)
        n, sound_speed = (
            self._count_reaches(stated, flow, min(p_in, p_out)),
            stated.sound_speed * speed,
        )
        kelvin = line.ground_temperature or line.nominal.inlet_temperature or STANDARD_K
        self._grid = grid = PlantGrid(line.length / n / sound_speed, kelvin)
        if self.period_s > _MAX_STEPS_A_SAMPLE * grid.dt_s:
            raise scenario.refusal(None, "period", "is far too long for so short a line")
        bore = PlantBore(
            line.length, line.diameter * diameter, sound_speed, stated.rho0 * density,
            stated.rho1 * density / speed**2,
            (stated.friction * friction, stated.roughness, stated.viscosity),
            np.interp(np.linspace(0, line.length, n + 1), *stated.profile.T),
        )  # fmt: skip
        pressures, flow = settled(site, bore, p_in, p_out, flow)
        run = grid.pipe(grid.node(pressures[0]), bore, flow)

        offtakes = np.flatnonzero([channel.offtake for channel in site.channels])
        boundaries = LineEnds(site, scenario, np.array([pressures[[0, -1]], [flow, flow]]))
        inlet, outlet, *drawn = columns(boundaries.at, 2 + len(offtakes))
        for end, sign, signal in ((0, -1.0, inlet), (-1, 1.0, outlet)):
            if boundaries.by_flow[-end]:
                grid.draw([(run.nodes[end], sign)], signal)
            else:
                grid.drive(solver.HELD_PA, run.nodes[end], signal)

        self._leaks = [
            (fault, self._position_m(fault), scenario.rate_kg_s(site, fault))
            for fault in scenario.plant_faults("leak")
        ]
        self.injected = [
            Event("leak", fault.start, fault.end, position_m=at, rate_kg_s=rate)
            for fault, at, rate in self._leaks
        ]
        for fault, at_m, rate in self._leaks:
            nodes = [(node, share * rate) for node, share in run.around(at_m / line.length)]
            grid.draw(nodes, partial(self.leak_share, fault))

        self._readout = Readout(site, grid, bore.rho0)
        for column, channel in enumerate(site.channels):
            if channel.offtake:
                signal = drawn[offtakes.tolist().index(column)]
                grid.draw(run.around(at[column]), signal)
                self._readout.repeat(column, signal)
            else:
                self._readout.on_pipe(column, run, at[column], meters[int(at[column] >= 0.5)])
        heat_j_m3_k = stated.density(pressures[0]) * heat_capacity(line.fluid, pressures[0], kelvin)
        cooling_s = heat_j_m3_k * line.diameter / (4 * _HEAT_TRANSFER_W_M2_K)
        carry(grid, scenario, disturbances, [run.nodes[0]], cooling_s, expansion_k(line.fluid), rng)
        self._transmitters = [
            Transmitter(site, scenario, name, settings, self.noise.copy(), self.period_s, rng)
            for name, settings in disturbances.instruments.items()
        ]
        self.noise[[transmitter.column for transmitter in self._transmitters]] = 0.0

    def _count_reaches(self, pipe: PaperPipe, flow: float, pressure: float) -> int:
        """Enough for about a step a sample, and for friction to take little from a wave in each."""
        speed = abs(flow) / (pipe.area * pipe.density(pressure))
        damping = pipe.darcy(flow) * speed / pipe.diameter * pipe.transit_s
        wanted = max(min(pipe.transit_s / self.period_s, 100), damping)
        return min(max(math.ceil(wanted), _FEWEST_REACHES), _MOST_REACHES)

    def _position_m(self, fault: Fault) -> float:
        assert self._site.line and fault.at
        try:
            return self._site.line.position_m(fault.at)
        except ValueError as error:
            raise self._scenario.refusal(fault, "at", str(error)) from None

    def leak_share(self, fault: Fault, t_s: Floats) -> Floats:
        return fault.share(t_s)

    def advance(self, t_s: Floats) -> Floats:
        return self._readout.transmitted(t_s, self._transmitters, self._scenario)


def settled(
    site: LineSite, bore: PlantBore, p_in: float, p_out: float, flow: float
) -> tuple[Floats, float]:
    """The pressures and the flow. What the site states is kept; the rest moves with the errors."""
    nominal, pressures = site.line.nominal, bore.steady_pressures
    if nominal.inlet_pressure and nominal.outlet_pressure:
        most = 1e3 * (abs(flow) + 1)
        flow = brentq(lambda q: pressures(p_in, q)[-1] - p_out, -most, most, rtol=1e-14)
    elif nominal.outlet_pressure:
        p_in = brentq(lambda p: pressures(p, flow)[-1] - p_out, -1e4 * p_in, 1e4 * p_in)
    along = pressures(p_in, flow)
    if along.min() <= 0:
        raise site.refusal("line.nominal", "leaves part of the line with no pressure")
    return along, flow
