"""A thermal gas line on the network plant, with GERG-2008's own properties."""

import math

import numpy as np
from scipy.optimize import brentq

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.base.units import STANDARD_K
from linewalker.kinds.line.site import LineSite
from linewalker_hil.kinds.gas.disturbances import GasDisturbances
from linewalker_hil.plant import solver
from linewalker_hil.plant.gas import GAS_VISCOSITY, fastest_m_s, real_gas
from linewalker_hil.plant.grid import PlantBore, PlantGrid, columns
from linewalker_hil.plant.moves import Moved
from linewalker_hil.plant.one_pipe import METERS, OnePipePlant
from linewalker_hil.scenario import Scenario

_PERIOD_S = 10.0
_REACHES = 80
_GUST_S = 5.0  # over which the mean of a scenario's turbulence has its stated size
# Where the site states none: the inlet's pressure, the outlet's over it, and the gas's speed.
_USUAL_PA, _USUAL_RATIO, _USUAL_M_S = 60e5, 0.9, 4.0
_USUAL_GROUND_K = 283.15
_USUAL_NOISE = {"pressure": 2e-4, "flow": 5e-3}  # of the inlet's
_USUAL_NOISE_K = 0.3
_ERRORS = ("roughness", "friction", "heat_transfer", "diameter")
_HELD = (("inlet", "Pa"), ("outlet", "kg/s"), ("inlet", "K"))
_NOT_HELD = (("outlet", "Pa"), ("inlet", "kg/s"), ("outlet", "K"))
# The outlet's flow, over its nominal one, in each hour of a scenario that moves no boundary.
_CYCLE_S = (0, 600, 900, 1800, 2100, 2700, 3000, HOUR_S)
_CYCLE_FLOW = (1, 1, 1.5, 1.5, 5 / 6, 5 / 6, 1, 1)


class GasPlant(OnePipePlant):
    duration_s = HOUR_S

    def __init__(
        self, site: LineSite, scenario: Scenario, rng: np.random.Generator,
        friction_gain: float = 1.0,
    ) -> None:  # fmt: skip
        super().__init__(site, scenario, "Pa", "K")
        for move, _ in (each for key in _NOT_HELD for each in self._moves[key]):
            cause = "this line's inlet takes a pressure or a temperature, and its outlet a flow"
            raise scenario.refusal(move, "to", cause)
        self._rng, line = rng, site.line
        self.period_s = scenario.period or line.sample_period or _PERIOD_S
        self._disturbances = table = scenario.disturbed(GasDisturbances)
        if table.compressor_run + table.compressor_ramp > table.compressor_every:
            cause = "should be no less than compressor_run and compressor_ramp together"
            raise scenario.refusal(None, "disturbances.compressor_every", cause)
        *factors, inlet_meter, outlet_meter = scenario.factors(*_ERRORS, *METERS)
        built = _with_errors(site, scenario, factors)
        grid, bore = _empty_line(built, friction_gain)
        grid.medium["wall_share"] = table.wall_share
        nominal = p_in, flow, t_in = _operating_point(built, friction_gain)
        run = grid.pipe(grid.node(p_in, t=t_in), bore, flow)
        if grid.nodes[-1]["p"] <= 0:
            cause = f"the line cannot carry {flow:.4g} kg/s from {p_in / 1e5:.4g} bar"
            raise site.refusal("line.nominal", cause)
        usual = {
            "pressure": _USUAL_NOISE["pressure"] * p_in,
            "flow": _USUAL_NOISE["flow"] * max(flow, 1),
        }
        self.noise = np.array(
            [
                s.noise or usual.get(c.measures, _USUAL_NOISE_K)
                for s, c in zip(site.scales, site.channels, strict=True)
            ]
        )

        self._held = [Moved(x, self._moves[key]) for x, key in zip(nominal, _HELD, strict=True)]
        self._dt_s, (inlet, outlet, entering) = grid.dt_s, columns(self._imposed, len(_HELD))
        grid.drive(solver.HELD_PA, run.nodes[0], inlet)
        grid.drive(solver.ENTERING_K, run.nodes[0], entering)
        grid.draw(run.around(1.0), outlet)
        self._connect(grid, run, 0.0, [inlet_meter, outlet_meter])
        for fault, place, rate in self._leaks():
            grid.draw(run.around(place), fault.share, rate)

    def _imposed(self, t_s: Floats) -> Floats:
        values = np.column_stack([held(t_s) for held in self._held])
        if not self._scenario.moves:
            values[:, 1] *= np.interp(t_s.clip(0) % HOUR_S, _CYCLE_S, _CYCLE_FLOW)
        if self._disturbances.compressor_boost or self._disturbances.compressor_heating:
            values += self._disturbances.compressor(t_s)
        if self._scenario.turbulence:
            gusts = self._rng.standard_normal(len(t_s)) * (_GUST_S / self._dt_s) ** 0.5
            values[:, 1] *= 1 + self._scenario.turbulence * gusts
        return values


def _empty_line(site: LineSite, friction_gain: float) -> tuple[PlantGrid, PlantBore]:
    line, fluid = site.line, site.line.fluid
    assert fluid.composition
    highest_pa = 1.5 * max(
        line.nominal.inlet_pressure or 0, line.nominal.outlet_pressure or _USUAL_PA
    )
    ground_k = line.ground_temperature or _USUAL_GROUND_K
    longest_s = line.length / _REACHES / fastest_m_s(fluid.composition)
    # The step is the same whatever a log's period, and so then is the gas's course.
    grid = PlantGrid(_PERIOD_S / math.ceil(_PERIOD_S / longest_s), ground_k)
    grid.medium["heat_transfer"] = line.heat_transfer
    grid.gas = real_gas(fluid.composition, highest_pa, grid.medium)
    friction = (friction_gain, line.roughness or 0.0, fluid.viscosity or GAS_VISCOSITY)
    if line.friction or line.roughness is None:
        friction = (friction_gain * (line.friction or 0.01), 0.0, 0.0)
    heights = site.network.links[0].heights_m(np.linspace(0, line.length, _REACHES + 1))
    return grid, PlantBore(line.length, line.diameter, 1.0, 1.0, 0.0, friction, heights)


def _operating_point(site: LineSite, friction_gain: float) -> tuple[float, float, float]:
    """The inlet's pressure, the flow and the inlet's temperature: the site's, or likely ones."""
    nominal, flow = site.line.nominal, site.line.nominal_flow_kg_s()
    p_in = nominal.inlet_pressure or 1.1 * (nominal.outlet_pressure or _USUAL_PA)
    t_in = nominal.inlet_temperature or site.line.ground_temperature or STANDARD_K
    if flow is not None:
        return p_in, flow, t_in

    def above_outlet(flow: float) -> float:
        grid, bore = _empty_line(site, friction_gain)
        grid.pipe(grid.node(p_in, t=t_in), bore, flow)
        return grid.nodes[-1]["p"] - (nominal.outlet_pressure or _USUAL_RATIO * p_in)

    grid, bore = _empty_line(site, friction_gain)
    assert grid.gas
    flow = _USUAL_M_S * grid.gas.state(p_in, t_in)[0] * bore.area
    if above_outlet(0.0) <= 0:
        flow = 0.0
    elif nominal.outlet_pressure or above_outlet(flow) < 0:
        flow = brentq(above_outlet, 0, 100 * flow, rtol=1e-6)
    return p_in, flow, t_in


def _with_errors(site: LineSite, scenario: Scenario, factors: list[float]) -> LineSite:
    changes = {}
    for name, factor in zip(_ERRORS, factors, strict=True):
        if (value := getattr(site.line, name)) is not None:
            changes[name] = value * factor
        elif factor != 1:
            raise scenario.refusal(None, f"errors.{name}", f"the site gives no {name}")
    return site.model_copy(update={"line": site.line.model_copy(update=changes)})
