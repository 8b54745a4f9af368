"""A manifold on the network plant.

It has what the diagnosis's delay lines lack: friction in every reach and by the square of the
flow, damping of waves alone, orifices by the root of the pressure, and lagging transducers.
"""

import math

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.kinds.feed.manifold import Manifold
from linewalker_hil.kinds.feed.disturbances import (
    WARM_UP_S,
    FeedDisturbances,
    FeedTransducers,
    Lag,
    Supply,
)
from linewalker_hil.kinds.feed.rig import AsBuilt, Outflows
from linewalker_hil.plant import solver
from linewalker_hil.plant.grid import PipeRun, PlantBore, PlantGrid, columns
from linewalker_hil.scenario import Scenario

_REACHES = range(10, 21)  # of the shortest pipe
_STEPS_A_SAMPLE = 3  # at least
_MOST_REACHES = 4000
_MOST_STEPS_A_SAMPLE = 2000


def _reach_m(lengths: Floats, longest_m: float) -> float:
    """All pipes share one step, so their lengths are rounded: by as little as can be."""
    least = max(math.ceil(lengths.min() / longest_m) - _REACHES[0], 0)
    tried = np.maximum(lengths.min() / (np.array(_REACHES) + least), lengths.sum() / _MOST_REACHES)
    errors = np.abs(np.rint(lengths / tried[:, None]) * tried[:, None] / lengths - 1).max(axis=1)
    return float(tried[np.round(errors, 3).argmin()])


class Pipework:
    def __init__(
        self, manifold: Manifold, built: AsBuilt, outflows: Outflows, scenario: Scenario,
        period_s: float, rng: np.random.Generator,
    ) -> None:  # fmt: skip
        self._outflows, self._turbulence = outflows, scenario.turbulence
        table = scenario.disturbed(FeedDisturbances)
        speed, lengths = built.fluid[1], built.geometry[:, 0]
        reach_m = _reach_m(lengths, speed * period_s / _STEPS_A_SAMPLE)
        dt = reach_m / speed
        if period_s / dt > _MOST_STEPS_A_SAMPLE:
            raise scenario.refusal(None, "period", "is far too long for this manifold's ringing")
        reaches = np.maximum(np.rint(lengths / reach_m).astype(np.int64), 2)
        self._grid = grid = PlantGrid(dt)
        grid.medium["damping"] = 2 * table.damping * dt
        grid.start_s = -WARM_UP_S if scenario.disturbances else 0.0
        supply, (density, _, viscosity) = grid.node(built.supply[0]), built.fluid
        runs: list[PipeRun] = []
        for (length, bore_m, rough), flow, n in zip(
            built.geometry, manifold.flows, reaches, strict=True
        ):
            darcy = solver.darcy(built.friction, rough, viscosity, bore_m, flow)
            bore = PlantBore(
                length, bore_m, speed, density, 0.0, (darcy, 0.0, 0.0), np.zeros(n + 1)
            )
            runs.append(grid.pipe(runs[0].nodes[-1] if runs else supply, bore, flow))
        grid.probes = [run.probe(solver.PRESSURE, 1.0) for run in runs]
        rest = np.array([grid.nodes[run.nodes[-1]]["p"] for run in runs])
        if (rest <= manifold.discharge_pa).any():
            raise scenario.refusal(None, "errors", "leave a branch below its discharge pressure")
        self._per_demand = np.nan_to_num((rest - manifold.discharge_pa) ** -0.5, nan=1.0)
        outlets = columns(self._outlets, manifold.n)
        for j, run in enumerate(runs[1:], 1):
            if np.isnan(manifold.discharge_pa[j]):
                grid.draw(run.around(1.0), outlets[j])
            else:
                tank = grid.node(manifold.discharge_pa[j], held=True)
                grid.drive(solver.CONDUCTANCE, grid.lump(run.nodes[-1], tank, 0, 0), outlets[j])
        for leak in outflows.leaks:
            n = reaches[leak.pipe]
            node = runs[leak.pipe].nodes[np.clip(round(leak.place * n), 1, n - 1)]
            if grid.nodes[node]["p"] <= ATMOSPHERE_PA:
                raise scenario.refusal(leak.fault, "at", "is below the atmosphere's pressure")
            grid.hole([(node, 1.0)], leak.rate_kg_s, leak.fault.share)

        supply_rng, tap_rng, self._rng = rng.spawn(3)
        swing = Supply(table, dt, supply_rng)
        grid.drive(solver.HELD_PA, supply, lambda t_s: built.supply[0] * swing(t_s))
        grid.between = FeedTransducers(table, built.supply[0], rest, dt, tap_rng)
        self._valves = Lag(table.valve_lag, dt, manifold.draw)
        self._gust_scale = math.sqrt(period_s / dt)  # so that a sample's mean has the stated size

    def _outlets(self, t_s: Floats) -> Floats:
        """Flows, or conductances where there is a discharge pressure."""
        outlets = self._valves(self._outflows.demands(t_s)) * self._per_demand
        if self._turbulence:
            gusts = self._rng.standard_normal(outlets.shape)
            outlets *= 1 + self._turbulence * self._gust_scale * gusts
        return outlets

    def advance(self, t_s: Floats) -> Floats:
        """The pressures that each pipe's transducer gives."""
        return self._grid.sample(t_s)
