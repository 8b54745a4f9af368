"""A line site's plant: its boundaries, leaks and meters, on the network plant."""

import math
from functools import partial

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.units import STANDARD_K
from linewalker.kinds.line.paper.pipe import PaperPipe, nominal_state
from linewalker.kinds.line.site import USUAL_NOISE, LineSite
from linewalker.network.hydraulics import expansion_k, heat_capacity
from linewalker_hil.plant import solver
from linewalker_hil.plant.carried import Carried, carry
from linewalker_hil.plant.grid import PipeRun, PlantBore, PlantGrid
from linewalker_hil.plant.layout import ERRORS
from linewalker_hil.plant.moves import Moved
from linewalker_hil.plant.one_pipe import ENDS, METERS, OnePipePlant
from linewalker_hil.scenario import Fault, Scenario

_FEWEST_REACHES, _MOST_REACHES = 10, 400
_MAX_STEPS_A_SAMPLE = 100_000
_HEAT_TRANSFER_W_M2_K = 2.14


class LinePlant(OnePipePlant):
    """A leak or an offtake is shared between the two nodes around it."""

    def __init__(self, site: LineSite, scenario: Scenario, rng: np.random.Generator) -> None:
        super().__init__(site, scenario, "Pa")
        if scenario.turbulence:
            raise scenario.refusal(None, "turbulence", "does not apply to an isothermal line")
        line, kelvin, disturbances = site.line, self._ground_k, scenario.disturbed(Carried)
        stated, p_in, p_out, flow = nominal_state(site)
        usual_s = 5.0 if stated.transit_s > 100 else 1.0
        self.period_s = scenario.period or line.sample_period or usual_s
        self.duration_s = 4320 * self.period_s
        sizes = [
            {"pressure": p_in + (p_out - p_in) * x, "flow": abs(flow), "density": stated.rho0}
            for x in self._places
        ]
        self.noise = np.array([
            scale.noise or USUAL_NOISE[channel.measures] * size.get(channel.measures, STANDARD_K)
            for channel, scale, size in zip(site.channels, site.scales, sizes, strict=True)
        ])  # fmt: skip
        friction, speed, density, diameter, *meters = scenario.factors(*ERRORS, *METERS)
        sound_speed = stated.sound_speed * speed
        n = self._count_reaches(stated, flow, min(p_in, p_out))
        grid = PlantGrid(line.length / n / sound_speed, kelvin)
        if self.period_s > _MAX_STEPS_A_SAMPLE * grid.dt_s:
            raise scenario.refusal(None, "period", "is far too long for so short a line")
        bore = PlantBore(
            line.length, line.diameter * diameter, sound_speed, stated.rho0 * density,
            stated.rho1 * density / speed**2,
            (stated.friction * friction, stated.roughness, stated.viscosity),
            np.interp(np.linspace(0, line.length, n + 1), *stated.profile.T),
        )  # fmt: skip
        pressures, flow = self._settled(bore, p_in, p_out, flow)
        run = grid.pipe(grid.node(pressures[0]), bore, flow)
        self._hold(grid, run, 0, flow)
        self._hold(grid, run, -1, flow)
        for fault, place, rate in self._leaks():
            grid.draw(run.around(place), partial(self.leak_share, fault), rate)
        self._connect(grid, run, bore.rho0, meters)
        heat_j_m3_k = stated.density(pressures[0]) * heat_capacity(line.fluid, pressures[0], kelvin)
        cooling_s = heat_j_m3_k * line.diameter / (4 * _HEAT_TRANSFER_W_M2_K)
        carry(grid, scenario, disturbances, [run.nodes[0]], cooling_s, expansion_k(line.fluid), rng)
        self._readout.transmit(disturbances.instruments, self.noise, self.period_s, rng)

    def _hold(self, grid: PlantGrid, run: PipeRun, end: int, flow: float) -> None:
        """An end holds what its moves set; without any, its nominal pressure, or else the flow."""
        name, node = ENDS[end], run.nodes[end]
        pressures, flows = self._moves[name, "Pa"], self._moves[name, "kg/s"]
        if pressures and flows:
            later = max(pressures[0][0], flows[0][0], key=lambda move: move.start)
            cause = f"the {name} holds either a pressure or a flow, not each in turn"
            raise self._scenario.refusal(later, "to", cause)
        if pressures or not flows and getattr(self._site.line.nominal, f"{name}_pressure"):
            grid.drive(solver.HELD_PA, node, Moved(grid.nodes[node]["p"], pressures))
        else:
            grid.draw([(node, 1.0 if end else -1.0)], Moved(flow, flows))

    def _count_reaches(self, pipe: PaperPipe, flow: float, pressure: float) -> int:
        """Enough for about a step a sample, and for friction to take little from a wave in each."""
        speed = abs(flow) / (pipe.area * pipe.density(pressure))
        damping = pipe.darcy(flow) * speed / pipe.diameter * pipe.transit_s
        wanted = max(min(pipe.transit_s / self.period_s, 100), damping)
        return min(max(math.ceil(wanted), _FEWEST_REACHES), _MOST_REACHES)

    def leak_share(self, fault: Fault, t_s: Floats) -> Floats:
        return fault.share(t_s)
