"""The plant of a line that is sampled fast: pump, pipe, valve, leaks and transducers."""

import math

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.site import LineSite
from linewalker.kinds.line.waves.acoustics import operating_point, whole_line
from linewalker.network.hydraulics import GAS_VISCOSITY_PA_S, darcy
from linewalker_hil.kinds.feed.disturbances import Coloured
from linewalker_hil.kinds.waves.disturbances import WANDER_S, WaveDisturbances, WaveTransducers
from linewalker_hil.plant import solver
from linewalker_hil.plant.grid import PipeRun, PlantBore, PlantGrid, Signal, columns
from linewalker_hil.plant.layout import ERRORS
from linewalker_hil.plant.moves import Moved
from linewalker_hil.plant.one_pipe import ENDS, METERS, OnePipePlant
from linewalker_hil.scenario import Scenario

_STEP_S = 0.01
_FEWEST_REACHES, _MOST_REACHES = 200, 2000
_DURATION_S = 180.0
_USUAL_NOISE = {"pressure": 1.7e-4, "flow": 2.8e-3}  # of the reading
_USUAL_NOISE_K = 0.1
_WATER_PA_S = 1e-3
_BACKWARDS = "cannot be negative: the pump has a check valve"
_WIDEST = 10.0  # times its first opening, that a valve can open
_LEAST_LOSS_PA = 2e4  # of a line that barely flows


class WavePlant(OnePipePlant):
    """Temperatures are constant. A leak is an orifice, which has its rate at the first pressure."""

    def __init__(
        self, site: LineSite, scenario: Scenario, rng: np.random.Generator, period_s: float
    ) -> None:
        super().__init__(site, scenario, "Pa")
        if scenario.turbulence:
            raise scenario.refusal(None, "turbulence", "does not apply; give disturbances.eddies")
        line, given = site.line, scenario.disturbed(WaveDisturbances)
        self.period_s, self.duration_s = period_s, _DURATION_S
        nominal, point, stated = line.nominal, operating_point(line), whole_line(line)
        p_in, p_out = nominal.inlet_pressure, nominal.outlet_pressure
        if not point or not (p_in or p_out):
            cause = "needs two of inlet_pressure, outlet_pressure and flow"
            raise site.refusal("line.nominal", f"{cause}, to fix an operating point")
        friction, speed, density, diameter, *meters = scenario.factors(*ERRORS, *METERS)
        speed, diameter = speed * stated.speed_m_s, diameter * line.diameter
        n = min(max(round(line.length / speed / _STEP_S), _FEWEST_REACHES), _MOST_REACHES)
        grid = PlantGrid(line.length / n / speed, self._ground_k)
        is_gas, rho = line.fluid.is_gas, stated.density_kg_m3(point[1]) * density
        # A laminar boundary layer spreads a front over ν T² / R².
        viscosity = line.fluid.viscosity or (GAS_VISCOSITY_PA_S if is_gas else _WATER_PA_S)
        viscous_s = viscosity / rho * (2 * line.length / speed / diameter) ** 2
        grid.spread_fronts(min(viscous_s, 1.0) if given.spreading is None else given.spreading, n)
        bore = PlantBore(
            line.length, diameter, speed, *((0.0, density / speed**2) if is_gas else (rho, 0.0)),
            (friction * darcy(stated.pipe, point[0]), 0.0, 0.0),
            stated.pipe.heights_m(np.linspace(0, line.length, n + 1)),
        )  # fmt: skip
        pressures, flow = self._settled(bore, p_in or p_out or 0.0, p_out or 0.0, point[0])
        if flow < -1e-6:
            raise site.refusal("line.nominal", "needs a flow from the inlet to the outlet")
        run = grid.pipe(grid.node(pressures[0]), bore, flow)
        loss_pa = max(bore.steady_pressures(pressures[0], 0.0)[-1] - pressures[-1], 0.0)
        ends_rng, transducers_rng = rng.spawn(2)
        self._add_ends(grid, run, given, flow, loss_pa, ends_rng)
        self._connect(grid, run, bore.rho0, meters)
        for fault, place, rate in self._leaks():
            grid.hole(run.around(min(max(place, 1 / n), 1 - 1 / n)), rate, fault.share)
        measures = np.array([channel.measures for channel in site.channels], str)
        self._pressures = np.flatnonzero(measures == "pressure")
        heard = line.length * np.take(self._places, self._pressures)
        self._transducers = WaveTransducers(given, heard / speed, heard, period_s, transducers_rng)
        readings = {"pressure": pressures.mean(), "flow": flow}
        usual = {name: share * readings[name] for name, share in _USUAL_NOISE.items()}
        self.noise = np.array(
            [
                scale.noise or usual.get(name, _USUAL_NOISE_K)
                for scale, name in zip(site.scales, measures, strict=True)
            ]
        )

    def _add_ends(
        self, grid: PlantGrid, run: PipeRun, given: WaveDisturbances, flow: float, loss_pa: float,
        rng: np.random.Generator,
    ) -> None:  # fmt: skip
        """A pump and a valve: each is a pressure behind a resistance. The line loses `loss_pa`.

        A move to a pressure shifts the pressure behind, as a pump's speed or a regulator would. A
        move to a flow sets the valve to the opening that gives this flow in the end.
        """
        resistances = np.array([given.inlet_loss, given.outlet_loss]) * max(loss_pa, _LEAST_LOSS_PA)
        resistances /= max(flow, 1e-3 * self._site.line.diameter**2) ** 2
        drops, noise = resistances * flow**2, Coloured(WANDER_S, grid.dt_s, 2, rng)
        wanders = columns(lambda t_s: given.wander * noise(len(t_s)), 2)
        for k, node in enumerate((run.nodes[0], run.nodes[-1])):
            p, rise = grid.nodes[node]["p"], -drops[k] if k else drops[k]
            behind = grid.node(p)
            lump = grid.lump(*((node, behind) if k else (behind, node)), flow, 0.0, check=not k)
            level = Moved(p + rise, [(move, to + rise) for move, to in self._moves[ENDS[k], "Pa"]])
            grid.drive(solver.HELD_PA, behind, _added(level, wanders[k]))
            usual, others_pa = resistances[k] ** -0.5, loss_pa + drops[1 - k]
            conductances = []
            for move, to in self._moves[ENDS[k], "kg/s"]:
                needed = (others_pa + drops[k]) * (flow / to) ** 2 - others_pa if to else math.inf
                if to < 0 or needed * _WIDEST**2 <= drops[k]:
                    cause = _BACKWARDS if to < 0 else "is more than the line carries, wide open"
                    raise self._scenario.refusal(move, "to", cause)
                conductances.append((move, usual * math.sqrt(drops[k] / needed)))
            grid.drive(solver.CONDUCTANCE, lump, Moved(usual, conductances))

    def advance(self, t_s: Floats) -> Floats:
        values = super().advance(t_s)
        values[:, self._pressures] = self._transducers.read(t_s, values[:, self._pressures])
        return values


def _added(one: Signal, other: Signal) -> Signal:
    return lambda t_s: one(t_s) + other(t_s)
