"""What a leak adds to the readings of plumbing: the simulated plant with it, less that without."""

from typing import Any

import numpy as np

from linewalker.base.errors import InputError
from linewalker.base.samples import Block, Floats
from linewalker.kinds.line.model.grid import Grid
from linewalker.kinds.line.model.space import Space
from linewalker.kinds.line.model.start import first_estimate
from linewalker.kinds.line.site import AnyLineSite
from linewalker_hil.kinds.line_plants import line_plant
from linewalker_hil.leaktest.model import Leak, LeakPlace, levels, step_s
from linewalker_hil.scenario import Scenario

_SHARES = (0.4, 0.75, 0.2)  # of a pipe's length
_WATCH_ROWS, _LEAST_WATCH_S = 2000, 600.0
_ONSET_ROWS = 30  # from which the operating point is taken
_LEAST_SHARE, _LEAST_PA = 0.05, 1e3  # of the line's flow at a delivery; and across a pump or valve
_MOST_ROWS = 20_000


def steady_state(site: AnyLineSite, grid: Grid, rows: Block) -> tuple[Space, Floats]:
    """The model's, that fits these rows."""
    readings = np.median(levels(rows), axis=0)[grid.columns]
    if np.isnan(readings[grid.is_pressure]).all():
        raise InputError(None, None, grid.shortfall(np.isfinite(readings)))
    space = Space(site, grid, readings)
    return space, first_estimate(space, readings)[0]


class PlumbedLeaks:
    assumptions = (
        "The line is taken to run on as it did when the leak opened, with ends and pumps that give "
        "as a pump's curve and a valve do; a line at rest is taken to creep."
    )

    def __init__(self, site: AnyLineSite) -> None:
        self._site, self._grid = site, Grid(site)
        pipes = sorted(site.network.links, key=lambda link: -link.length_m)
        self.places = [
            LeakPlace(pipe.name, share * pipe.length_m)
            for share in _SHARES
            for pipe in pipes
            if pipe.is_pipe
        ]

    def watch_s(self, step_s: float) -> float:
        return max(_WATCH_ROWS * step_s, _LEAST_WATCH_S)

    def flow_kg_s(self, healthy: Block, place: LeakPlace) -> float:
        return steady_state(self._site, self._grid, healthy[:_ONSET_ROWS])[0].flow

    def change(self, healthy: Block, leak: Leak) -> Floats:
        since_s = healthy.t_s - leak.onset_s
        period_s = max(step_s(healthy), since_s[-1] / _MOST_ROWS)
        t_s = np.arange(0, since_s[-1] + 3 * period_s, period_s)
        scenario = {"period": f"{period_s} s", "disturbances": self._operating_point(healthy)}
        fault = {
            "kind": "leak", "at": leak.place.where, "along": f"{leak.place.position_m} m",
            "rate": f"{leak.rate_kg_s} kg/s", "start": f"{period_s} s",
            "ramp": f"{leak.opening_s} s",
        }  # fmt: skip
        leaking, tight = (
            line_plant(
                self._site,
                Scenario.model_validate(scenario | {"fault": faults}),
                np.random.default_rng(0),
            ).advance(t_s)
            for faults in ([fault], [])
        )
        return np.column_stack([np.interp(since_s + period_s, t_s, c) for c in (leaking - tight).T])

    def _operating_point(self, healthy: Block) -> dict[str, Any]:
        """As a scenario's disturbances state it."""
        grid, network = self._grid, self._grid.network
        space, x = steady_state(self._site, grid, healthy[:_ONSET_ROWS])
        p = {j: float(x[space.p][node]) for j, node in grid.node.items()}
        taken = np.maximum(-grid.supply @ x[space.free], _LEAST_SHARE * space.flow)
        junctions: dict[str, Any] = {
            network.junctions[j]: {"pressure": f"{p[j]} Pa"} for j in network.sources if j in p
        }
        offtakes = [channel.at for channel in self._site.channels if channel.offtake]
        for j, node in grid.node.items():
            if j in network.sinks or network.junctions[j] in offtakes:
                junctions[network.junctions[j]] = {"flow": f"{taken[node]} kg/s"}
        links = {}
        for link in network.links:
            if not link.is_pipe and {link.start, link.end} <= p.keys():
                key, sign = ("rise", 1) if link.kind == "pump" else ("drop", -1)
                links[link.name] = {
                    key: f"{max(sign * (p[link.end] - p[link.start]), _LEAST_PA)} Pa"
                }
        return {"junction": junctions, "link": links}
