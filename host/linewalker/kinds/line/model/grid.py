"""A line's pipes in pieces, with what each channel reads of them.

What passes an end, an offtake, a pump, a valve or a restriction is free: only the readings say what
it is. So no pump curve or valve position is needed, and mass still balances across them.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg import null_space
from scipy.sparse.csgraph import shortest_path

from linewalker.base.samples import Floats
from linewalker.kinds.line.site import AnyLineSite
from linewalker.network.graph import Network, Place

_PIECES = 8
_NEAR = 0.05  # of the length
_METER_RUN = 1e-4  # of a pipe: a piece so short that its flow is the meter's


class Grid:
    """`columns` are the channels in use, and `rows` what each reads of [p, q, free flows].

    A span is the part of one pipe between two pressure sensors.
    """

    def __init__(self, site: AnyLineSite) -> None:
        whole, channels = site.network, site.channels
        through = [i for i, c in enumerate(channels) if c.measures == "flow" and not c.offtake]
        self._whole, self._ends = whole, whole.sources + whole.sinks
        runs = {i: self._meter_runs(whole.places[i]) for i in through}
        cuts = [run for some in runs.values() for run in some]
        self.network = network = whole.divided(site.line.extent_m / _PIECES, cuts)
        self.links = [i for i, link in enumerate(network.links) if link.is_pipe]
        self.pipes = [network.links[i] for i in self.links]
        self.junctions = sorted({j for pipe in self.pipes for j in (pipe.start, pipe.end)})
        self.node = {j: k for k, j in enumerate(self.junctions)}
        self.starts = np.array([self.node[pipe.start] for pipe in self.pipes])
        self.ends = np.array([self.node[pipe.end] for pipe in self.pipes])
        self.lengths_m = np.array([pipe.length_m for pipe in self.pipes])
        at = [network.junction_at(place) for place in network.places]
        metered_ends = {at[i] for i in through if not runs[i]}
        self._offtakes = [
            i for i, c in enumerate(channels)
            if c.offtake and (at[i] not in network.sinks or at[i] in metered_ends)
        ]  # fmt: skip
        self._free_flows([at[i] or 0 for i in self._offtakes])
        rows = {i: self._row(i, c.measures, at[i], runs.get(i, [])) for i, c in enumerate(channels)}
        self.columns = [i for i, row in rows.items() if row.any()]
        self.rows = np.array([rows[i] for i in self.columns]).reshape(-1, self._width)
        self.names = [channels[i].name for i in self.columns]
        self.is_meter = np.array([channels[i].measures == "flow" for i in self.columns], bool)
        # A valve that is shut passes nothing.
        self.valves = {
            i: self._exchange(self._lumps.index(network.places[i].link or 0))
            for i, c in enumerate(channels)
            if c.measures == "opening"
        }
        sensed = [at[i] or 0 for i in self.columns if channels[i].measures == "pressure"]
        self._place_spans(sensed)
        self.drops = self._unsensed_drops(sensed)

    def _meter_runs(self, place: Place) -> list[Place]:
        """The far end of a short piece of each pipe that a meter reads, unless it is at an end."""
        whole, junction = self._whole, self._whole.junction_at(place)
        links = np.flatnonzero(whole.metered(place))
        if junction in self._ends and len(links) == np.count_nonzero(whole.incidence[junction]):
            return []
        runs = []
        for i in links.tolist():
            link = whole.links[i]
            along_m = place.along_m if place.link == i else link.length_m * (link.end == junction)
            run_m = _METER_RUN * link.length_m
            runs.append(Place(None, i, along_m + (run_m if along_m < 2 * run_m else -run_m)))
        return runs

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
        self._width = len(self.junctions) + len(self.pipes) + self._basis.shape[1]

    def _exchange(self, index: int) -> Floats:
        return np.append(np.zeros(self._width - self._basis.shape[1]), self._basis[index])

    def _row(self, column: int, measures: str, junction: int | None, runs: list[Place]) -> Floats:
        row, first_end = np.zeros(self._width), len(self._lumps)
        if measures == "pressure" and junction in self.node:
            row[self.node[junction]] = 1
        elif column in self._offtakes:
            row += self._exchange(first_end + len(self._ends) + self._offtakes.index(column))
        elif measures == "flow" and not runs:
            row += self._exchange(first_end + self._ends.index(junction or 0))
        for run in runs:
            name = self._whole.links[run.link or 0].name
            pieces = [i for i, link in enumerate(self.network.links) if link.name == name]
            piece = min(pieces, key=lambda i: _misfit(self.network, i, run.along_m))
            if piece in self._lumps:
                row += self._exchange(self._lumps.index(piece))
            else:
                row[len(self.junctions) + self.links.index(piece)] += 1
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
        lengths = np.zeros((len(network.junctions),) * 2)
        for link in network.links:
            lengths[link.start, link.end] = link.length_m or 1e-3
        apart_m = shortest_path(lengths, directed=False)[np.ix_(self.junctions, self.junctions)]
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

    def leak_like(self, sensor: int) -> tuple[int, float] | None:
        """The node at which a meter's error looks just like a leak, and that error's sign."""
        free = self.rows[sensor, -self.supply.shape[1] :]
        gains = self.supply @ free
        nodes = np.flatnonzero(np.abs(gains) > 1e-9)
        return (int(nodes[0]), float(np.sign(gains[nodes[0]]))) if len(nodes) == 1 else None


def _joints(network: Network, link: int) -> tuple[int, int]:
    return network.links[link].start, network.links[link].end


def _misfit(network: Network, piece: int, along_m: float) -> float:
    """Least for the short piece that begins or ends there."""
    link = network.links[piece]
    return abs(link.offset_m + link.length_m / 2 - along_m)
