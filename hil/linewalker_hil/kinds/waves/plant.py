"""The plant of a line that is sampled fast: pump, pipe, valve, leaks and transducers."""

import numpy as np

from linewalker.base.events import Event
from linewalker.base.samples import Floats
from linewalker.base.units import STANDARD_K
from linewalker.kinds.line.site import LineSite
from linewalker.kinds.line.waves.acoustics import Acoustics, operating_point, whole_line
from linewalker.network.hydraulics import GAS_VISCOSITY_PA_S, darcy
from linewalker_hil.kinds.line.plant import settled
from linewalker_hil.kinds.waves.disturbances import WaveDisturbances, WaveTransducers
from linewalker_hil.kinds.waves.ends import Ends
from linewalker_hil.plant import solver
from linewalker_hil.plant.grid import Emptied, PlantBore, PlantGrid, columns
from linewalker_hil.plant.readout import Readout, emptied
from linewalker_hil.scenario import Fault, Scenario

_ERRORS = ("friction", "sound_speed", "density", "diameter", "inlet_meter", "outlet_meter")
_STEP_S = 0.01
_FEWEST_REACHES, _MOST_REACHES = 200, 2000
_DURATION_S = 180.0
_USUAL_NOISE = {"pressure": 1.7e-4, "flow": 2.8e-3}  # of the reading
_USUAL_NOISE_K = 0.1
_WATER_PA_S = 1e-3


class WavePlant:
    """Temperatures are constant. A leak is an orifice, which has its rate at the first pressure."""

    def __init__(
        self, site: LineSite, scenario: Scenario, rng: np.random.Generator, period_s: float
    ) -> None:
        if scenario.turbulence:
            raise scenario.refusal(None, "turbulence", "does not apply; give disturbances.eddies")
        line, given = site.line, scenario.disturbed(WaveDisturbances)
        self._site, self._scenario = site, scenario
        self.period_s, self.duration_s = period_s, _DURATION_S
        *errors, inlet_meter, outlet_meter = scenario.factors(*_ERRORS)
        stated = whole_line(line)
        speed = stated.speed_m_s * errors[1]
        n = min(max(round(line.length / speed / _STEP_S), _FEWEST_REACHES), _MOST_REACHES)
        kelvin = line.ground_temperature or line.nominal.inlet_temperature or STANDARD_K
        grid = PlantGrid(line.length / n / speed, kelvin)
        bore = self._bore(grid, stated, given, n, errors)
        nominal, point = line.nominal, operating_point(line)
        p_in, p_out = nominal.inlet_pressure, nominal.outlet_pressure
        assert point
        pressures, flow = settled(site, bore, p_in or p_out or 0.0, p_out or 0.0, point[0])
        if flow < -1e-6:
            raise site.refusal("line.nominal", "needs a flow from the inlet to the outlet")
        run = grid.pipe(grid.node(pressures[0]), bore, flow)

        loss_pa = max(bore.steady_pressures(pressures[0], 0.0)[-1] - pressures[-1], 0.0)
        start = (pressures[0], pressures[-1], flow, loss_pa)
        ends_rng, transducers_rng = rng.spawn(2)
        ends = columns(Ends(site, scenario, given, start, grid.dt_s, ends_rng).at, 4)
        source, tank = grid.node(pressures[0]), grid.node(pressures[-1])
        pump = grid.lump(source, run.nodes[0], flow, 0.0, check=True)
        valve = grid.lump(run.nodes[-1], tank, flow, 0.0)
        for node, lump, k in ((source, pump, 0), (tank, valve, 1)):
            grid.drive(solver.HELD_PA, node, ends[k])
            grid.drive(solver.CONDUCTANCE, lump, ends[2 + k])

        at = np.array([line.position_m(channel.at) for channel in site.channels])
        measures = np.array([channel.measures for channel in site.channels], str)
        self._readout = Readout(site, grid, bore.rho0)
        for column, place in enumerate(at / line.length):
            self._readout.on_pipe(column, run, place, outlet_meter if place >= 0.5 else inlet_meter)
        self.injected = []
        for fault in scenario.plant_faults("leak"):
            at_m, rate = self._position_m(fault), scenario.rate_kg_s(site, fault)
            place = min(max(at_m / line.length, 1 / n), 1 - 1 / n)
            grid.hole(run.around(place), rate, fault.share)
            self.injected.append(
                Event("leak", fault.start, fault.end, position_m=at_m, rate_kg_s=rate)
            )
        self._pressures = np.flatnonzero(measures == "pressure")
        heard = at[self._pressures]
        self._transducers = WaveTransducers(given, heard / speed, heard, period_s, transducers_rng)
        readings = {"pressure": pressures.mean(), "flow": flow}
        usual = {name: share * readings[name] for name, share in _USUAL_NOISE.items()}
        self.noise = np.array(
            [
                scale.noise or usual.get(name, _USUAL_NOISE_K)
                for scale, name in zip(site.scales, measures, strict=True)
            ]
        )

    def _bore(
        self,
        grid: PlantGrid,
        stated: Acoustics,
        given: WaveDisturbances,
        n: int,
        errors: list[float],
    ) -> PlantBore:
        line, (friction, speed, density, diameter) = self._site.line, errors
        nominal = line.nominal
        point = operating_point(line)
        if not point or not (nominal.inlet_pressure or nominal.outlet_pressure):
            cause = "needs two of inlet_pressure, outlet_pressure and flow"
            raise self._site.refusal("line.nominal", f"{cause}, to fix an operating point")
        speed, diameter = speed * stated.speed_m_s, diameter * line.diameter
        is_gas, rho = line.fluid.phase == "gas", stated.density_kg_m3(point[1]) * density
        # A laminar boundary layer spreads a front over ν T² / R².
        viscosity = line.fluid.viscosity or (GAS_VISCOSITY_PA_S if is_gas else _WATER_PA_S)
        viscous_s = viscosity / rho * (2 * line.length / speed / diameter) ** 2
        spreading_s = min(viscous_s, 1.0) if given.spreading is None else given.spreading
        grid.spread_fronts(spreading_s, n)
        heights = self._site.network.links[0].heights_m(np.linspace(0, line.length, n + 1))
        fluid = (0.0, density / speed**2) if is_gas else (rho, 0.0)
        law = (friction * darcy(stated.pipe, point[0]), 0.0, 0.0)
        return PlantBore(line.length, diameter, speed, *fluid, law, heights)

    def _position_m(self, fault: Fault) -> float:
        try:
            return self._site.line.position_m(str(fault.at))
        except ValueError as error:
            raise self._scenario.refusal(fault, "at", str(error)) from None

    def advance(self, t_s: Floats) -> Floats:
        try:
            values = self._readout.sample(t_s)
        except Emptied as error:
            raise emptied(self._scenario, error) from None
        values[:, self._pressures] = self._transducers.read(t_s, values[:, self._pressures])
        return values
