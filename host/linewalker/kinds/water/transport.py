"""Plug flow through a network whose flows change and reverse, as one linear system.

The unknowns are the concentration that leaves each node in each step, and that inside each tank.
Each is a mix of others, c = M c + u, with M from following parcels of water through the pipes.
It blurs a front, but gives every node at once, as placing sensors needs.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from linewalker.base.samples import Floats
from linewalker.kinds.water.network import STAGNANT_M3_S, Flows, Indices, WaterNetwork

_NEGLIGIBLE = 1e-7  # share of a mix
_SQUARINGS = 12  # for 4,096 pipes in a step, which is more than a network may have
_WORKING_VALUES, _LARGEST_BATCH = 40_000_000, 200  # 160 MB; and larger batches are no faster


def _parcels(
    network: WaterNetwork, flows: Flows, inlets: Indices, width: int
) -> tuple[Indices, Indices, Floats]:
    """For each parcel that leaves a pipe: the unknown that it joins, the one it left, its m³."""
    parcels = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
    for (start, end), volume, passed in zip(
        network.ends.tolist(), network.volumes_m3.tolist(), flows.passed_m3.T, strict=True
    ):
        moving = np.flatnonzero(passed)
        forward = passed[moving] > 0
        turns = [0, *(np.flatnonzero(forward[1:] != forward[:-1]) + 1).tolist(), len(moving)]
        # The pipe's parcels, and the volume from its outlet to each one's tail. It starts clean.
        origins, tails = np.array([-1]), np.array([volume])
        for first, last in pairwise(turns if len(moving) else ()):
            steps = moving[first:last]
            entry, outlet = (start, inlets[end]) if forward[first] else (end, inlets[start])
            left = np.abs(passed[steps]).cumsum()  # by the end of each step
            origins = np.concatenate([origins, steps * width + entry])
            tails = np.concatenate([tails, volume + left])
            gone = int(tails.searchsorted(left[-1]))
            cuts = np.sort(np.concatenate([[0], left, tails[:gone]]))
            joins = steps[left.searchsorted(cuts[1:])] * width + outlet
            parcels.append((joins, origins[tails.searchsorted(cuts[1:])], cuts[1:] - cuts[:-1]))
            # The flow turns, so what is left is now measured from the other end.
            origins = origins[gone:][::-1]
            tails = np.append((tails[-1] - tails[gone:-1])[::-1].clip(0, volume), volume)
    joins, origins, volumes = (np.concatenate(part) for part in zip(*parcels, strict=True))
    real = (origins >= 0) & (volumes > 0)
    return joins[real], origins[real], volumes[real]


def _pruned(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix.data[matrix.data < _NEGLIGIBLE] = 0
    matrix.eliminate_zeros()
    return matrix


class Mixing:
    """What mixes in each step at each of `width` places: the nodes, then the tanks' insides."""

    def __init__(self, network: WaterNetwork, flows: Flows) -> None:
        self.start_s, self.step_s, self.steps = flows.start_s, flows.step_s, len(flows.passed_m3)
        nodes, tanks = len(network.names), network.tanks
        self.width = nodes + len(tanks)
        # Where a node's inflow mixes, which is also what a sensor there reads.
        self.inlets = np.arange(nodes)
        self.inlets[tanks] = nodes + np.arange(len(tanks))

        inflow, outflow = np.zeros((2, self.steps, nodes))
        along, against = flows.passed_m3.clip(0), (-flows.passed_m3).clip(0)
        for total, ends in ((outflow, network.ends), (inflow, network.ends[:, ::-1])):
            np.add.at(total.T, ends[:, 0], along.T)
            np.add.at(total.T, ends[:, 1], against.T)
        through = np.maximum(inflow, outflow)
        # What carries off an injection: at a tank or a reservoir, only the water that leaves.
        self.carrying_m3_s = outflow / self.step_s
        self.carrying_m3_s[:, network.junctions] = through[:, network.junctions] / self.step_s

        # A mix keeps some of its last step's water: a tank's contents, a still junction's trace.
        kept = np.zeros((self.steps, self.width))
        kept[:, network.junctions] = 1e-9
        gained = (inflow - outflow)[:, tanks]
        kept[:, nodes:] = (flows.tanks_m3 + gained.cumsum(axis=0) - gained).clip(1e-3)
        mixed = kept + np.hstack([through, inflow[:, tanks]])
        mixed[:, np.setdiff1d(np.arange(nodes), network.junctions)] = np.inf
        self.kept_m3, self.mixed_m3 = kept, mixed

    def per_kg_s(self) -> Floats:
        """The concentration that a unit injection makes, by step and node."""
        moving = self.carrying_m3_s > STAGNANT_M3_S
        return moving / self.carrying_m3_s.clip(STAGNANT_M3_S)


class PlugFlow(Mixing):
    """Unknowns are numbered step by step, and within a step by place."""

    def __init__(self, network: WaterNetwork, flows: Flows) -> None:
        super().__init__(network, flows)
        self.size = self.steps * self.width
        nodes, tanks, kept, mixed = len(network.names), network.tanks, self.kept_m3, self.mixed_m3
        joins, origins, volumes = _parcels(network, flows, self.inlets, self.width)
        index = np.arange(self.size).reshape(self.steps, self.width)
        rows = np.concatenate([joins, index[1:].ravel(), index[:, tanks].ravel()])
        columns = np.concatenate([origins, index[:-1].ravel(), index[:, nodes:].ravel()])
        shares = np.concatenate(
            [
                volumes / mixed.ravel()[joins],
                (kept / mixed)[1:].ravel(),
                np.ones(self.steps * len(tanks)),
            ]
        ).astype(np.float32)
        now = rows // self.width == columns // self.width
        within, earlier = (
            _pruned(sparse.csr_array((shares[m], (rows[m], columns[m])), (self.size, self.size)))
            for m in (now, ~now)
        )
        # Water passes several short pipes in one step: (I - W)⁻¹ = (I + W)(I + W²)(I + W⁴)...
        self._spread = sparse.eye_array(self.size, dtype=np.float32, format="csr")
        for _ in range(_SQUARINGS):
            if not within.nnz:
                break
            self._spread = _pruned(self._spread + self._spread @ within)
            within = _pruned(within @ within)
        self._earlier = self._spread @ earlier

    def forward(self, added: sparse.csr_array) -> Iterator[Floats]:
        """Concentrations, for each row of those `added`; in batches, as (step, unknown, row)."""
        steps = [slice(first, first + self.width) for first in range(0, self.size, self.width)]
        blocks = [(rows, self._earlier[rows]) for rows in steps]
        batch = max(1, min(_WORKING_VALUES // self.size, _LARGEST_BATCH))
        for first in range(0, added.shape[0], batch):
            values = (self._spread @ added[first : first + batch].T).astype(np.float32).toarray("C")
            for rows, from_earlier in blocks:
                # The offset keeps values clear of subnormal numbers, which are very slow.
                mix = values[rows] + from_earlier @ values
                values[rows] = (mix + np.float32(1e-15)) - np.float32(1e-15)
            yield values.reshape(self.steps, self.width, -1)
