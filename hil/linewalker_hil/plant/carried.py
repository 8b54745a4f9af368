"""What the flow carries along a pipe: the inlet's temperature, and batches of other liquids."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from linewalker.base.durations import DAY_S
from linewalker.base.samples import Floats
from linewalker.site.tables import Fraction, Instant, Table, si
from linewalker_hil.plant import solver
from linewalker_hil.plant.grid import PlantGrid
from linewalker_hil.plant.instruments import PlantInstrument
from linewalker_hil.scenario import Scenario

_THINNING = 0.005  # of a liquid's friction, for each kelvin
Kelvins = Annotated[float, si("K", difference=True), Field(ge=-100, le=100)]


class Batch(Table):
    start: Instant
    density: Annotated[float, si("kg/m3"), Field(ge=100, le=20_000)]
    friction: Annotated[Fraction, Field(gt=-1, le=10)] = 0.0  # against the first fluid's factor


class Carried(Table):
    """A line scenario's [disturbances]: what real lines and instruments do when all is well."""

    daily_temperature: Kelvins = 0.0  # the amplitude, at the inlet
    inlet_warming: Kelvins = 0.0  # above the ground
    # The share by which the inlet's temperature rises, for each share by which its pressure does.
    compressor_heating: Annotated[Fraction, Field(ge=0, le=1)] = 0.0
    batches: list[Batch] = Field(default=[], alias="batch", max_length=100)
    instruments: dict[str, PlantInstrument] = Field(default={}, alias="channel")

    @property
    def is_thermal(self) -> bool:
        return bool(self.daily_temperature or self.inlet_warming or self.compressor_heating)


def carry(
    grid: PlantGrid, scenario: Scenario, table: Carried, inlets: list[int], cooling_s: float,
    expansion: float, rng: np.random.Generator,
) -> None:  # fmt: skip
    """For a grid that has all its pipes. They start as the days before have left them."""
    if not (table.is_thermal or table.batches):
        return
    m, first, inlet_pa = grid.medium, grid.reaches[0], grid.nodes[inlets[0]]["p"]
    if table.batches and (first["rho1"] or grid.gas):
        raise scenario.refusal(None, "disturbances.batch", "is for a liquid line")
    batches = sorted(table.batches, key=lambda batch: batch.start)
    ratios = [(batch.density / first["rho0"], 1 + batch.friction) for batch in batches]
    grid.batches = np.array([(1.0, 1.0), *(ratios or [(1.0, 1.0)])])
    ground_k, phase = float(m["ground_k"]), table.daily_temperature and rng.uniform(0, 2 * math.pi)

    def entering_k(t_s: Floats) -> Floats:
        swing = np.sin(2 * math.pi * t_s / DAY_S + phase)
        return ground_k + table.inlet_warming + table.daily_temperature * swing

    for node in inlets:
        grid.drive(solver.ENTERING_K, node, entering_k)
        grid.drive(solver.BATCH, node, np.array([b.start for b in batches]).searchsorted)
    if grid.gas:
        return
    m["carries"], m["cooling_s"], m["expansion"] = 1, cooling_s, expansion
    m["thinning"] = -1 / ground_k if first["rho1"] else _THINNING
    m["heating_k_pa"], m["heating_from_pa"] = (
        table.compressor_heating * ground_k / inlet_pa,
        inlet_pa,
    )
    age_s = 0.0
    for r in grid.reaches:
        rho = r["rho0"] + r["rho1"] * grid.nodes[r["start"]]["p"]
        age_s += r["area"] * r["length"] * rho / max(abs(r["q"]), 1e-9)
        warmth = (entering_k(np.array(-age_s)) - ground_k) * math.exp(-age_s / cooling_s)
        r["t"] = grid.nodes[r["end"]]["t"] = ground_k + warmth
