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
from linewalker.kinds.water.network import Flows, Indices, WaterNetwork
from linewalker.kinds.water.transport import Mixing

_MOST_PASSES = 50  # through a step's nodes; only water that a pump drives round a loop needs more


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
    insides: Indices  # by place: a tank's own, or -1


class _Particles(NamedTuple):
    """By step and place. Each step's queue is a ring, as short pipes lead back into that step."""

    shares: Floats
    moments: Floats  # the share times the time
    queues: Indices
    lengths: Indices


@njit(cache=True, inline="always")
def _put(particles: _Particles, place: int, time: float, share: float) -> None:
    if time > 0 and share > 0:
        step = int(np.ceil(time)) - 1
        if not particles.shares[step, place]:
            particles.queues[step, particles.lengths[step] % particles.queues.shape[1]] = place
            particles.lengths[step] += 1
        particles.shares[step, place] += share
        particles.moments[step, place] += share * time


@njit(cache=True, inline="always", error_model="numpy")
def _entry(paths: _Paths, link: int, sense: float, step: int, time: float) -> tuple[int, float]:
    """The node from which, and the time at which, the water that leaves a link entered it."""
    volume, along, near = paths.volumes_m3[link], 0.0, int(sense > 0)
    while step >= 0:
        flow = sense * paths.passed_m3[link, step]
        further = along + flow * (time - step)
        if flow > 0 and further >= volume:
            return paths.ends[link, 1 - near], time - (volume - along) / flow
        if further < 0:
            return paths.ends[link, near], time + along / flow
        along, time, step = further, float(step), step - 1
    return 0, 0.0


@njit(cache=True, error_model="numpy")
def _follow(
    paths: _Paths, starts: Indices, places: Indices, times: Floats, targets: Indices, gains: Floats,
    least: float,
) -> tuple[NDArray[np.float32], NDArray[np.int32], Indices]:  # fmt: skip
    """A sparse row for the readings from each of `starts`, with the share of their water that
    passed each place in each step, times its `gains`, in the column of its `targets`.
    """
    (steps, width), size = gains.shape, targets.max() + 1
    queues, lengths = np.empty(gains.shape, np.intp), np.zeros(steps, np.intp)
    particles = _Particles(np.zeros(gains.shape), np.zeros(gains.shape), queues, lengths)
    sums, values, columns = np.zeros(size), np.empty(size, np.float32), np.empty(size, np.int32)
    ends, count = np.zeros(len(starts), np.intp), 0
    for row in range(len(starts) - 1):
        if count + size > len(values):
            values, columns = np.concatenate((values, values)), np.concatenate((columns, columns))
        for reading in range(starts[row], starts[row + 1]):
            _put(particles, places[reading], times[reading], 1 / (starts[row + 1] - starts[row]))
        for step in range(steps - 1, -1, -1):
            taken = 0
            while taken < lengths[step]:
                place, taken = queues[step, taken % width], taken + 1
                share, moment = particles.shares[step, place], particles.moments[step, place]
                particles.shares[step, place] = particles.moments[step, place] = 0.0
                if share < least or taken > _MOST_PASSES * width:
                    continue
                time, target = min(moment / share, step + 1.0), targets[step, place]
                if gains[step, place]:
                    if not sums[target]:
                        columns[count], count = target, count + 1
                    sums[target] += share * gains[step, place]
                if paths.insides[place] >= 0:
                    _put(particles, paths.insides[place], time, share)
                _put(particles, place, time - 1, share * paths.kept[step, place])
                for entry in range(paths.starts[place], paths.starts[place + 1]):
                    link, sense = paths.links[entry], paths.senses[entry]
                    part = share * sense * paths.passed_m3[link, step] / paths.mixed_m3[step, place]
                    if part > 0:
                        node, entered = _entry(paths, link, sense, step, time)
                        _put(particles, node, min(entered, time), part)
            lengths[step] = 0
        for entry in range(ends[row], count):
            values[entry], sums[columns[entry]] = sums[columns[entry]], 0.0
        ends[row + 1] = count
    return values[:count], columns[:count], ends


def _paths(network: WaterNetwork, flows: Flows, mixing: Mixing) -> _Paths:
    links, places = len(network.ends), mixing.inlets[network.ends.T.ravel()]
    order, insides = places.argsort(), np.full(mixing.width, -1)
    insides[network.tanks] = mixing.inlets[network.tanks]
    return _Paths(
        places[order].searchsorted(np.arange(mixing.width + 1)), order % links,
        np.where(order < links, -1.0, 1.0), network.ends, network.volumes_m3,
        np.ascontiguousarray(flows.passed_m3.T), mixing.mixed_m3,
        mixing.kept_m3 / mixing.mixed_m3, insides,
    )  # fmt: skip


class Backtracked:
    """What each row would read for 1 kg/s at each of these sources, in each step of the flows.

    `averaging` makes the rows from single readings, which have `places` and `t_s`. Less than the
    `least` share of a row's water, at one node in one step, is not followed.
    """

    def __init__(
        self, network: WaterNetwork, flows: Flows, averaging: sparse.csr_array, places: Indices,
        t_s: Floats, sources: Indices, least: float = 1e-4,
    ) -> None:  # fmt: skip
        mixing = Mixing(network, flows)
        self._slots = mixing.steps
        self.flows_m3_s = mixing.carrying_m3_s[:, sources].T
        targets = np.zeros((mixing.steps, mixing.width), np.intp)
        targets[:, sources] = np.arange(len(sources) * self._slots).reshape(len(sources), -1).T
        gains = np.zeros(targets.shape)
        gains[:, sources] = mixing.per_kg_s()[:, sources]
        starts, readings = averaging.indptr.astype(np.intp), averaging.indices
        times = ((t_s[readings] - flows.start_s) / flows.step_s).clip(max=mixing.steps)
        paths, places = _paths(network, flows, mixing), mixing.inlets[places[readings]]
        values, columns, ends = _follow(paths, starts, places, times, targets, gains, least)
        shape = len(ends) - 1, len(sources) * self._slots
        self.matrix = sparse.csr_array(
            (values, columns, ends), shape
        ).T.tocsr()  # by source and slot
        self.reaches = np.zeros((len(sources), shape[0]), bool)  # by source and row
        self.reaches[columns // self._slots, np.arange(shape[0]).repeat(np.diff(ends))] = True

    def of(self, source: int) -> Floats:
        """By slot and row."""
        return self.matrix[source * self._slots : (source + 1) * self._slots].toarray()
