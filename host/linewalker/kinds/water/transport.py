"""Follows each reading's water back through the network, to wherever and whenever it passed.

It is particle backtracking. Particles keep their exact times, so a front stays as sharp from a far
source as from a near one. Those that meet at a node within one step go on as one, at their mean
time.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy import sparse

from linewalker.base.samples import Floats
from linewalker.kinds.water.network import STAGNANT_M3_S, Flows, Indices, WaterNetwork

_MOST_PASSES = 50  # through a step's nodes; only water that a pump drives round a loop needs more
TRACE = 1e-4  # a smaller share of a reading's water, at one node in one step, is not followed


class _Paths(NamedTuple):
    """Places are the nodes, and then the tanks' insides. Times are in steps."""

    starts: Indices  # of each place's entries in the next two
    links: Indices
    senses: Floats  # 1 if the link ends at the place, and -1 if it starts there
    ends: Indices  # by link
    volumes_m3: Floats
    passed_m3: Floats  # by link and step
    mixed_m3: Floats  # by step and place: all that mixes there
    kept: Floats  # the share of that which was there a step before
    inlets: Indices  # by place: where its inflow mixes, which is also what a sensor there reads
    per_kg_s: Floats  # by step and place: the concentration that a source there makes, or 0


@njit(cache=True, error_model="numpy")
def _follow(
    paths: _Paths, starts: Indices, places: Indices, times: Floats, least: float
) -> tuple[NDArray[np.float32], NDArray[np.int32], Indices]:
    """A sparse row for the readings from each of `starts`, with a column a place and step.

    Its helpers are inside it, as numba counts references to the arrays that it passes on.
    """
    firsts, links, senses, ends, volumes_m3, passed_m3, mixed_m3, kept, inlets, per_kg_s = paths
    (steps, width), size = kept.shape, kept.size
    # By step and place: the particles' shares, and those times their times. Each step's queue is
    # a ring, as short pipes lead back into that step.
    shares, moments = np.zeros(kept.shape), np.zeros(kept.shape)
    queues, lengths = np.empty(kept.shape, np.intp), np.zeros(steps, np.intp)

    def put(place: int, time: float, share: float) -> None:
        if time > 0 and share > 0:
            step = int(np.ceil(time)) - 1
            if not shares[step, place]:
                queues[step, lengths[step] % width] = place
                lengths[step] += 1
            shares[step, place] += share
            moments[step, place] += share * time

    def entered(link: int, sense: float, step: int, time: float) -> tuple[int, float]:
        """The node from which, and the time at which, the water that leaves a link entered it."""
        volume, along, near = volumes_m3[link], 0.0, int(sense > 0)
        while step >= 0:
            flow = sense * passed_m3[link, step]
            further = along + flow * (time - step)
            if flow > 0 and further >= volume:
                return ends[link, 1 - near], time - (volume - along) / flow
            if further < 0:
                return ends[link, near], time + along / flow
            along, time, step = further, float(step), step - 1
        return 0, 0.0

    sums, values, columns = np.zeros(size), np.empty(size, np.float32), np.empty(size, np.int32)
    counts, count = np.zeros(len(starts), np.intp), 0
    for row in range(len(starts) - 1):
        if count + size > len(values):
            values, columns = np.concatenate((values, values)), np.concatenate((columns, columns))
        for reading in range(starts[row], starts[row + 1]):
            put(places[reading], times[reading], 1 / (starts[row + 1] - starts[row]))
        for step in range(steps - 1, -1, -1):
            taken = 0
            while taken < lengths[step]:
                place, taken = queues[step, taken % width], taken + 1
                share, moment = shares[step, place], moments[step, place]
                shares[step, place] = moments[step, place] = 0.0
                if share < least or taken > _MOST_PASSES * width:
                    continue
                time, column = min(moment / share, step + 1.0), place * steps + step
                if per_kg_s[step, place]:
                    if not sums[column]:
                        columns[count], count = column, count + 1
                    sums[column] += share * per_kg_s[step, place]
                if inlets[place] != place:
                    put(inlets[place], time, share)
                put(place, time - 1, share * kept[step, place])
                for entry in range(firsts[place], firsts[place + 1]):
                    link, sense = links[entry], senses[entry]
                    part = share * sense * passed_m3[link, step] / mixed_m3[step, place]
                    if part > 0:
                        node, then = entered(link, sense, step, time)
                        put(node, min(then, time), part)
            lengths[step] = 0
        for entry in range(counts[row], count):
            values[entry], sums[columns[entry]] = sums[columns[entry]], 0.0
        counts[row + 1] = count
    return values[:count], columns[:count], counts


class Transport:
    """Plug flow under these flows. `carrying_m3_s` carries off an injection, by step and node."""

    def __init__(self, network: WaterNetwork, flows: Flows) -> None:
        self.start_s, self.step_s, self.steps = flows.start_s, flows.step_s, len(flows.passed_m3)
        self.middles_s = self.start_s + self.step_s * (np.arange(self.steps) + 0.5)
        nodes, junctions, tanks = len(network.names), network.junctions, network.tanks
        inflow, outflow = np.zeros((2, self.steps, nodes))
        along, against = flows.passed_m3.clip(0), (-flows.passed_m3).clip(0)
        for total, ends in ((outflow, network.ends), (inflow, network.ends[:, ::-1])):
            np.add.at(total.T, ends[:, 0], along.T)
            np.add.at(total.T, ends[:, 1], against.T)
        # At a tank or a reservoir, an injection is only in the water that leaves.
        is_junction = np.isin(np.arange(nodes), junctions)
        self.carrying_m3_s = np.maximum(inflow * is_junction, outflow) / self.step_s
        kept, per_kg_s = np.zeros((2, self.steps, nodes + len(tanks)))
        moving = self.carrying_m3_s[:, network.sources]
        per_kg_s[:, network.sources] = (moving > STAGNANT_M3_S) / moving.clip(STAGNANT_M3_S)

        # A mix keeps some of its last step's water: a tank's contents, a still junction's trace.
        kept[:, junctions] = 1e-9
        gained = (inflow - outflow)[:, tanks]
        kept[:, nodes:] = (flows.tanks_m3 + gained.cumsum(axis=0) - gained).clip(1e-3)
        through = np.where(is_junction, np.maximum(inflow, outflow), np.inf)
        mixed = kept + np.hstack([through, inflow[:, tanks]])
        inlets, self.size = np.arange(kept.shape[1]), kept.size
        inlets[tanks] = inlets[nodes:]
        links, places = len(network.ends), inlets[network.ends.T.ravel()]
        order = places.argsort()
        self._paths = _Paths(
            places[order].searchsorted(np.arange(len(inlets) + 1)), order % links,
            np.where(order < links, -1.0, 1.0), network.ends, network.volumes_m3,
            np.ascontiguousarray(flows.passed_m3.T), mixed, kept / mixed, inlets, per_kg_s,
        )  # fmt: skip

    def responses(
        self, places: Indices, t_s: Floats, starts: Indices | None = None, least: float = TRACE
    ) -> sparse.csr_array:
        """What each reading would be for 1 kg/s at one source in one step: see `rows_of`.

        With `starts`, a column is the mean of the readings from one of those to the next.
        """
        starts = np.arange(len(t_s) + 1) if starts is None else starts
        times = ((t_s - self.start_s) / self.step_s).clip(max=self.steps)
        parts = _follow(self._paths, starts, self._paths.inlets[places], times, least)
        return sparse.csc_array(parts, (self.size, len(starts) - 1)).tocsr()

    def rows_of(self, source: int) -> slice:
        """Its steps in the responses."""
        return slice(source * self.steps, (source + 1) * self.steps)
