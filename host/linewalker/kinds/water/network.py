"""An EPANET network with a site's sensors and possible sources, and its flows over time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.errors import InputError, suggest
from linewalker.base.samples import Floats
from linewalker.kinds.water.compartments import Compartments
from linewalker.kinds.water.epanet import LinkType, LinkValue, NodeType, NodeValue, Project, Time
from linewalker.kinds.water.inp import network_path, read_inp
from linewalker.kinds.water.scales import WEEK_S
from linewalker.kinds.water.site import WaterSite

Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

STEP_S = 300.0  # EPANET's usual step for quality
_STEPS_A_SOLUTION = 3  # demands change hourly, and EPANET stops by itself for any control
STAGNANT_M3_S = 3.2e-7  # EPANET's own bound, 0.005 gal/min

# Later weeks are taken to repeat the one after these, so that a year in costs no more to solve.
_RUN_UP_WEEKS = 4


@dataclass(frozen=True)
class Flows:
    """The volume through each link in each step from `start_s`, and the tanks' volumes then."""

    start_s: float
    step_s: float
    passed_m3: Floats
    tanks_m3: Floats


class WaterNetwork:
    def __init__(self, site: WaterSite) -> None:
        places = [channel.at for channel in site.channels]
        self.inp = read_inp(network_path(site), [*places, *(site.water.faults or ())])
        project = Project(self.inp)
        nodes, links = range(project.nodes), range(project.links)
        self.names = [project.node_name(node) for node in nodes]
        self.controls = project.controls
        self.positions = np.array([project.position(node) for node in nodes])
        self.ends = np.array([project.ends(link) for link in links])
        kinds = np.array([project.get("getnodetype", node + 1) for node in nodes])
        self.junctions = np.flatnonzero(kinds == NodeType.JUNCTION)
        self.tanks = np.flatnonzero(kinds == NodeType.TANK)
        pipes = [project.get("getlinktype", link + 1) <= LinkType.PIPE for link in links]
        diameters = project.values(LinkValue.DIAMETER, links) * project.diameter_unit
        lengths = project.values(LinkValue.LENGTH, links) * project.length_unit
        self.volumes_m3 = np.where(pipes, np.pi / 4 * diameters**2 * lengths, 0)

        self._index = {name: node for node, name in enumerate(self.names)}
        self.places = np.array(
            [self._node(site, f'channel "{c.name}".at', c.at) for c in site.channels], np.intp
        )
        self.sensors = self.places[site.stations]
        listed = [self._node(site, "water.faults", name) for name in site.water.faults or ()]
        self.sources = np.array(listed) if listed else self.junctions
        if not np.isfinite(self.volumes_m3).all():
            raise InputError(self.inp.path, "[PIPES]", "a length or a diameter is not a number")
        # This also refuses a network that cannot be solved now, and not at its first alarm.
        hourly = self.flows(0, DAY_S, step_s=HOUR_S).passed_m3.mean(axis=0)
        entering, leaving = (np.bincount(end, hourly, project.nodes) for end in self.ends.T[::-1])
        used_m3_s = (entering - leaving).clip(0).sum() / HOUR_S
        self.residence_s = float(self.volumes_m3.sum() / max(used_m3_s, STAGNANT_M3_S))

    def _node(self, site: WaterSite, place: str, name: str) -> int:
        if name not in self._index:
            cause = f'{self.inp.path.name} has no node "{name}"; {suggest(name, self.names)}'
            raise site.refusal(place, cause)
        return self._index[name]

    def flows(
        self, start_s: float, end_s: float, demands: Floats | float = 1.0, step_s: float = STEP_S,
        delays_s: Floats | float = 0.0,
    ) -> Flows:  # fmt: skip
        """From EPANET's hydraulics, run from time 0, with these factors and delays of controls."""
        project = Project(self.inp)
        project.scale_demands(np.broadcast_to(demands, project.nodes))
        project.delay_controls(np.broadcast_to(delays_s, project.controls))
        # Tank levels depend a little on how often the flows are solved, which matters only if
        # the rest is exact.
        solve_every_s = _STEPS_A_SOLUTION * step_s
        exact = np.all(demands == 1) and not np.any(delays_s)
        project.start(solve_every_s if exact else max(solve_every_s, HOUR_S))
        # EPANET always stops at whole multiples of its step, so the tanks can be read there.
        start_s -= start_s % (solve_every_s if exact else HOUR_S)
        skipped_s = max(start_s // WEEK_S - _RUN_UP_WEEKS, 0) * WEEK_S
        start_s, end_s = start_s - skipped_s, end_s - skipped_s
        while project.t_s < start_s:
            project.solve()
            project.step()
        project.set_time(Time.REPORT_STEP, solve_every_s)
        tanks = project.values(NodeValue.TANK_VOLUME, self.tanks.tolist()) * project.length_unit**3
        edges = start_s + step_s * np.arange(np.ceil((end_s - start_s) / step_s) + 1)
        passed = np.zeros((len(edges) - 1, project.links))
        while project.t_s < edges[-1]:
            project.solve()
            flows = project.flows_m3_s()
            before_s = project.t_s
            project.step()
            seconds = np.diff(edges.clip(before_s, project.t_s))
            steps = np.flatnonzero(seconds)
            passed[steps] += np.outer(seconds[steps], flows)
        if not np.isfinite(passed).all():
            raise InputError(self.inp.path, None, "EPANET finds no finite flows for it")
        passed[np.abs(passed) < STAGNANT_M3_S * step_s] = 0
        return Flows(start_s + skipped_s, step_s, passed, tanks)


def model_of(site: WaterSite) -> WaterNetwork | Compartments:
    return WaterNetwork(site) if site.water.network else Compartments(site)
