"""What a leak adds to a thermal gas line's readings: the plant with it, less the plant without."""

import math

import numpy as np

from linewalker.base.samples import Block, Floats
from linewalker.kinds.line.model.grid import Grid
from linewalker.kinds.line.site import LineSite
from linewalker_hil.kinds.gas.plant import GasPlant
from linewalker_hil.kinds.line.plumbed_leaks import steady_state
from linewalker_hil.kinds.line_leaks import places
from linewalker_hil.leaktest.model import Leak, LeakPlace, step_s
from linewalker_hil.scenario import Scenario

_WATCH_ROWS = 400  # each of which takes the diagnosis some milliseconds
_MOVES = 12  # in which the plant's boundaries follow the log's


class GasLeaks:
    assumptions = (
        "The inlet is taken to hold its pressure and temperature, and the outlet its flow."
    )

    def __init__(self, site: LineSite) -> None:
        self._site, self._grid, self.places = site, Grid(site), places(site)

    def watch_s(self, step_s: float) -> float:
        return _WATCH_ROWS * step_s

    def flow_kg_s(self, healthy: Block, place: LeakPlace) -> float:
        return steady_state(self._site, self._grid, healthy)[0].flow

    def change(self, healthy: Block, leak: Leak) -> Floats:
        t_s, length = healthy.t_s - healthy.t_s[0], math.ceil(len(healthy) / _MOVES)
        points = [self._point(healthy[k : k + length]) for k in range(0, len(t_s), length)]
        p, flow, kelvin, _ = points[0]
        line = self._site.line
        nominal = {"inlet_pressure": p, "inlet_temperature": kelvin, "flow": f"{flow} kg/s"}
        line = line.model_copy(update={"nominal": line.nominal.model_copy(update=nominal)})
        site, ramp_s = self._site.model_copy(update={"line": line}), t_s[-1] / len(points)
        moves = [
            {"at": at, "to": f"{to} {unit}", "start": f"{k * ramp_s} s", "ramp": f"{ramp_s} s"}
            for k, point in enumerate(points)
            for at, to, unit in zip(
                ("inlet", "outlet", "inlet"), point[:3], ("Pa", "kg/s", "K"), strict=True
            )
        ]
        fault = {
            "kind": "leak",
            "at": f"{leak.place.position_m} m",
            "rate": f"{leak.rate_kg_s} kg/s",
            "start": f"{leak.onset_s - healthy.t_s[0]} s",
            "ramp": f"{leak.opening_s} s",
        }
        friction_gain = float(np.median([point[3] for point in points]))

        def readings(*faults: dict[str, str]) -> Floats:
            table = {"period": f"{step_s(healthy)} s", "move": moves, "fault": faults}
            scenario, rng = Scenario.model_validate(table), np.random.default_rng(0)
            return GasPlant(site, scenario, rng, friction_gain).advance(t_s)

        return readings(fault) - readings()

    def _point(self, rows: Block) -> tuple[float, float, float, float]:
        """The inlet's pressure, the outlet's flow, the inlet's temperature, and friction's gain."""
        space, x = steady_state(self._site, self._grid, rows)
        inlet, kelvins = self._grid.starts[0], x[space.t]
        kelvin = space.ground_k + (kelvins[inlet] if len(kelvins) else 0.0)
        gain = space.factor(x, space.friction)
        return float(x[inlet]), float(x[space.q][-1]), float(kelvin), gain
