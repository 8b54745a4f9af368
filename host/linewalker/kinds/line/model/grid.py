"""A line's pipes in pieces, with what each channel reads of them.

What passes an end, an offtake, a pump, a valve or a restriction is free: only the readings say what
it is. So no pump curve or valve position is needed, and mass still balances across them.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.linalg import null_space

from linewalker.base.samples import Floats
from linewalker.base.units import parse_unit
from linewalker.kinds.line.site import AnyLineSite
from linewalker.network.graph import Network, Place

_PIECES = 8
_MANY_SENSORS = 24
_NEAR, _ONE_STATION = 0.05, 0.02  # of the length
_METER_RUN = 1e-4  # of a pipe: a piece so short that its flow is the meter's


class Grid:
    """`columns` are the channels in use, and `rows` what each reads of [p, q, T, free flows].

    A span is the part of one pipe between two pressure sensors.
    """

    def __init__(self, site: AnyLineSite) -> None:
        channels, settings = site.channels, site.line.validation
        through = [i for i, c in enumerate(channels) if c.measures == "flow" and not c.offtake]
        watched = _watched(site, through)
        self._ends = watched.sources + watched.sinks
        cuts = [run for i in through for run in self._meter_runs(watched, watched.places[i])]
        is_fine = site.line.is_thermal or "nodes" in settings.model_fields_set
        pieces = settings.nodes - 1 if is_fine else _PIECES
        longest_m = 1.001 * sum(link.length_m for link in watched.links) / pieces
        self.network = network = watched.divided(longest_m, cuts)
        if site.line.leak.friction == "colebrook":
            links = tuple(replace(link, friction=None) for link in network.links)
            self.network = network = replace(network, links=links)
        self.links = [i for i, link in enumerate(network.links) if link.is_pipe]
        self.pipes = [network.links[i] for i in self.links]
        self.junctions = sorted({j for pipe in self.pipes for j in (pipe.start, pipe.end)})
        self.node = {j: k for k, j in enumerate(self.junctions)}
        self.starts = np.array([self.node[pipe.start] for pipe in self.pipes])
        self.ends = np.array([self.node[pipe.end] for pipe in self.pipes])
        self.lengths_m = np.array([pipe.length_m for pipe in self.pipes])
        self.tips = np.flatnonzero(np.bincount(np.append(self.starts, self.ends)) == 1).tolist()
        at = [network.junction_at(place) or 0 for place in network.places]
        self.is_gas = site.line.fluid.is_gas
        # Such a line's model is good enough to judge every row of every sensor, thermometers too.
        self.is_validated = site.line.is_thermal
        metered_ends = {at[i] for i in through}
        self._offtakes = [
            i for i, c in enumerate(channels)
            if c.offtake and (at[i] not in network.sinks or at[i] in metered_ends)
        ]  # fmt: skip
        self._free_flows([at[i] for i in self._offtakes])
        rows = {i: self._row(i, c.measures, at[i]) for i, c in enumerate(channels)}
        self.columns = [i for i, row in rows.items() if row.any()]
        self.rows = np.array([rows[i] for i in self.columns]).reshape(-1, self._width)
        self.names = [channels[i].name for i in self.columns]
        self.sensor_nodes = np.array([self.node.get(at[i], -1) for i in self.columns], int)
        measures = np.array([channels[i].measures for i in self.columns], str)
        self.is_pressure, self.is_meter = measures == "pressure", measures == "flow"
        self.has_thermometer = "temperature" in measures
        # A valve that is shut passes nothing.
        self.valves = {
            i: self._exchange(self._lumps.index(network.places[i].link or 0))
            for i, c in enumerate(channels)
            if c.measures == "opening"
        }
        sensed = [at[i] for i in self.columns if channels[i].measures == "pressure"]
        self._place_spans(sensed)
        self.is_dense = self.is_validated and len(self.columns) > _MANY_SENSORS
        self.drops = self._unsensed_drops(sensed)
        self.leak_like = self._leak_like()
        self._trace_batches(site, at)
        used = {*self.columns, *self.valves, *self.densitometers}
        self.unused = [c.name for i, c in enumerate(channels) if i not in used]

    def shortfall(self, present: np.ndarray) -> str:
        """Why these sensors cannot show a leak, if they cannot."""
        stated = [self.node[j] for j in self.network.stated_pa if j in self.node]
        nodes = sorted({*self.sensor_nodes[present & self.is_pressure].tolist(), *stated})
        taps = len(nodes) + len(self.network.stated_pa) - len(stated)
        meters = np.count_nonzero(present & self.is_meter)
        # The gradient between two sensors of one station is lost in their errors.
        is_near = self.apart_m[np.ix_(nodes, nodes)] < _ONE_STATION * self.lengths_m.sum()
        places = taps - np.triu(is_near, 1).any(axis=0).sum()
        if self.is_validated and taps and taps + meters + len(self.drops) > self.supply.shape[1]:
            return ""
        if meters >= 2 and taps < 2:
            return "it takes two flow meters that each have a pressure sensor beside them"
        if places < 3 and meters < 2:
            found = "flow is measured at one place only" if meters else "the site has no flow meter"
            return f"{found}; it takes two meters and two pressures, or pressures at three places"
        if taps + meters + len(self.drops) <= self.supply.shape[1]:
            return "there are too few pressure sensors and meters for one to check another"
        return ""

    def _trace_batches(self, site: AnyLineSite, at: list[int]) -> None:
        """`tracked` gives each of a liquid's mass meters the nearest densitometer upstream, and its
        distance. A batch fools the `untracked` ones."""
        self.densitometers, self.tracked, self.untracked = list[int](), {}, list[int]()
        nodes = {
            i: self.node.get(at[i]) for i, c in enumerate(site.channels) if c.measures == "density"
        }
        for j, node in enumerate([] if self.is_gas else self.sensor_nodes.tolist()):
            if not parse_unit(site.channels[self.columns[j]].unit).measures("kg/s"):
                continue
            along_m, slack_m = self.apart_m[self.starts[0]], _NEAR / 2 * self.lengths_m.sum()
            upstream = [
                (self.apart_m[node, k] * (self.apart_m[node, k] > slack_m), i)
                for i, k in nodes.items()
                if k is not None and along_m[k] < along_m[node] + slack_m
            ]
            if upstream:
                apart_m, column = min(upstream)
                self.densitometers.append(column)
                self.tracked[j] = float(apart_m)
            else:
                self.untracked.append(j)

    def _is_end(self, network: Network, place: Place) -> bool:
        """Whether a meter here reads all that passes an end."""
        junction = network.junction_at(place)
        return junction in self._ends and network.metered(place).sum() == len(
            network.incidence[junction].nonzero()[0]
        )

    def _meter_runs(self, network: Network, place: Place) -> list[Place]:
        """The far end of a short piece of each pipe that a meter reads, unless it is at an end."""
        junction, links = network.junction_at(place), np.flatnonzero(network.metered(place))
        return [
            Place(None, i, link.length_m * abs((link.end == junction) - _METER_RUN))
            for i in links.tolist()
            if (link := network.links[i]).is_pipe and not self._is_end(network, place)
        ]

    def _free_flows(self, offtakes: list[int]) -> None:
        """`supply` is what each node gains from a unit of each free flow."""
        network = self.network
        self._lumps = [i for i, link in enumerate(network.links) if not link.is_pipe]
        outside = np.eye(len(network.junctions))[:, self._ends + offtakes]
        outside[:, len(network.sources) :] *= -1
        gains = np.hstack([network.incidence[:, self._lumps], outside])
        dry = np.delete(gains, self.junctions, axis=0)  # where no pipe stores anything
        self._basis = null_space(dry) if len(dry) else np.eye(gains.shape[1])
        self.supply = gains[self.junctions] @ self._basis
        nodes = len(self.junctions) * (1 + self.is_gas)
        self._width = nodes + len(self.pipes) + self._basis.shape[1]

    def _exchange(self, index: int) -> Floats:
        return np.append(np.zeros(self._width - self._basis.shape[1]), self._basis[index])

    def _row(self, column: int, measures: str, junction: int) -> Floats:
        row, first_end, nodes = np.zeros(self._width), len(self._lumps), len(self.junctions)
        place = self.network.places[column]
        if measures == "pressure" and junction in self.node:
            row[self.node[junction]] = 1
        elif measures == "temperature" and junction in self.node and self.is_validated:
            row[nodes + len(self.pipes) + self.node[junction]] = 1
        elif column in self._offtakes:
            row += self._exchange(first_end + len(self._ends) + self._offtakes.index(column))
        elif measures == "flow" and self._is_end(self.network, place):
            row += self._exchange(first_end + self._ends.index(junction))
        elif measures == "flow":
            for link in np.flatnonzero(self.network.metered(place)).tolist():
                if link in self._lumps:
                    row += self._exchange(self._lumps.index(link))
                else:
                    row[nodes + self.links.index(link)] += 1
        return row

    def _place_spans(self, sensed: list[int]) -> None:
        network = self.network
        stretch = {
            i: k for k, group in enumerate(network.groups(self.links, sensed)) for i in group
        }
        keys = [(stretch[i], network.links[i].name) for i in self.links]
        spans = list(dict.fromkeys(keys))
        self.span_names = [name for _, name in spans]
        self.spans = np.array([[key == span for span in spans] for key in keys], float)
        apart_m = np.where(np.eye(len(network.junctions)), 0, np.inf)
        for link in network.links:
            apart_m[[link.start, link.end], [link.end, link.start]] = link.length_m or 1e-3
        for k in range(len(apart_m)):  # Floyd and Warshall's shortest paths
            apart_m = np.minimum(apart_m, apart_m[:, k, None] + apart_m[k])
        apart_m = apart_m[np.ix_(self.junctions, self.junctions)]
        self.apart_m = apart_m.clip(max=2 * self.lengths_m.sum())

    def _unsensed_drops(self, sensed: list[int]) -> list[tuple[int, int]]:
        """The nodes on each side of a pump or valve, unless both have a pressure sensor near."""
        network, near = self.network, set[int]()
        for group in network.groups(self.links):
            joints = {j for i in group for j in _joints(network, i)}
            taps = [self.node[j] for j in joints & {*sensed}]
            reach_m = _NEAR * self.lengths_m.sum()
            near |= {j for j in joints if (self.apart_m[self.node[j], taps] < reach_m).any()}
        drops = []
        for group in network.groups(self._lumps):
            sides = sorted({j for i in group for j in _joints(network, i)} & self.node.keys())
            drops += [(self.node[a], self.node[b]) for a, b in pairwise(sides) if {a, b} - near]
        return drops

    def nearest_tap(self, node: int) -> int:
        return int(
            np.where(self.is_pressure, self.apart_m[node, self.sensor_nodes], np.inf).argmin()
        )

    def _leak_like(self) -> dict[int, tuple[int, float]]:
        """The meters whose error looks just like a leak: at which node, and that error's sign."""
        found = {}
        for j in np.flatnonzero(self.is_meter).tolist():
            gains = self.supply @ self.rows[j, -self.supply.shape[1] :]
            if len(nodes := np.flatnonzero(np.abs(gains) > 1e-9)) == 1:
                found[j] = int(nodes[0]), float(np.sign(gains[nodes[0]]))
        return found


def _joints(network: Network, link: int) -> tuple[int, int]:
    return network.links[link].start, network.links[link].end


def _watched(site: AnyLineSite, meters: list[int]) -> Network:
    """The network cut at its sensors, with what lies outside them as links of no length."""
    network = site.network.divided()
    at = [network.junction_at(place) for place in network.places]
    sensed = {
        j for j, c in zip(at, site.channels, strict=True) if c.measures in ("pressure", "flow")
    }
    inner = np.abs(network.incidence)
    while leaves := list({*np.flatnonzero(inner.sum(axis=1) == 1)} - sensed - {*network.stated_pa}):
        inner[:, inner[leaves].any(axis=0)] = 0
    if not any(
        link.is_pipe and own.any() for link, own in zip(network.links, inner.T, strict=True)
    ):
        return network
    links = [
        link if own.any() else replace(link, kind="restriction", length_m=0.0)
        for link, own in zip(network.links, inner.T, strict=True)
    ]
    # A meter beside such a link, or beside a pump or valve, reads what passes that.
    places = list(network.places)
    for i in meters:
        joined = np.flatnonzero(network.incidence[at[i]]).tolist()
        drawn = any(c.offtake and j == at[i] for c, j in zip(site.channels, at, strict=True))
        if len(joined) == 2 and at[i] not in network.sources + network.sinks and not drawn:
            places[i] = next((Place(None, k) for k in joined if not links[k].is_pipe), places[i])
    return replace(network, links=tuple(links), places=tuple(places))
