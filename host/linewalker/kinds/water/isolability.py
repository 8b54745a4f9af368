"""Can a set of sensors tell its sources apart?

Van Waarde's Theorem 11 has the rank of the transfer matrix equal to the number of disjoint paths
from sources to sensors. That number is only an upper bound, so the rank is computed as well.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow
from scipy.sparse.linalg import splu

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.water.compartments import ROUNDING, Compartments
from linewalker.kinds.water.network import STEP_S, Flags, Indices, WaterNetwork

_SCALINGS = 4  # of rows and columns in turn, after which they hardly change
_SPEEDS = 7  # at which the rank is taken, as it may drop at any one


@dataclass(frozen=True)
class FlowSnapshot:
    """Steady flows. `transfers` is (s, place, source), in kg/m³ for 1 kg/s, with s = 0 first."""

    edges: Indices  # rows of (from, to)
    sources: Indices
    transfers: Floats
    all_edges: Indices  # with those that lead on from a tank while it fills

    def disjoint_paths(self, sensors: Indices) -> int:
        """Each place is split into an inlet and an outlet, with room for one path between."""
        n = self.transfers.shape[1]
        places, sensors = np.arange(n), np.unique(sensors)
        tails = [places, self.edges[:, 0] + n, np.full(len(self.sources), 2 * n), sensors + n]
        heads = [places + n, self.edges[:, 1], self.sources, np.full(len(sensors), 2 * n + 1)]
        at = tuple(np.concatenate(ends).astype(np.int32) for ends in (tails, heads))
        room = sparse.csr_array((np.ones(len(at[0]), np.int32), at), (2 * n + 2,) * 2)
        return int(maximum_flow(room, 2 * n, 2 * n + 1).flow_value)

    def rank(self, sensors: Indices) -> int:
        return int(ranks(self.transfers[:, sensors]).max())

    def seen(self, sensors: Indices) -> Flags:
        return (self.transfers[0, sensors] > 0).any(axis=0)

    def separable(self, sensors: Indices) -> list[int]:
        """The sources whose effect no mix of the others has."""
        transfers, rank = self.transfers[:, sensors], self.rank(sensors)
        return [
            int(source)
            for source in np.flatnonzero(self.seen(sensors))
            if ranks(np.delete(transfers, source, axis=2)).max() < rank
        ]

    def noise_gains(self, sensors: Indices) -> Floats:
        """For each source, the error in kg/s of a lasting rate, for 1 kg/m³ on every sensor."""
        return noise_gains(self.transfers[0, sensors])


def ranks(matrices: Floats) -> Indices:
    """Rows and columns are scaled first, so that dilution is not mistaken for dependence."""
    if not matrices.size:
        return np.zeros(matrices.shape[:-2], np.intp)
    for axis in (-1, -2) * _SCALINGS:
        matrices = matrices / matrices.max(axis=axis, keepdims=True).clip(1e-300)
    return (np.linalg.svd(matrices, compute_uv=False) > ROUNDING).sum(axis=-1)


def noise_gains(steady: Floats) -> Floats:
    """Infinite where the steady gains do not have full rank."""
    full = ranks(steady) == steady.shape[-1]
    if not full.any():
        return np.full((*steady.shape[:-2], steady.shape[-1]), np.inf)
    sizes = steady.max(axis=-2).clip(1e-100)
    inverse = np.linalg.pinv(steady / sizes[..., None, :], rcond=1e-15)
    return np.where(full[..., None], np.linalg.norm(inverse, axis=-1) / sizes, np.inf)


def compartment_snapshot(model: Compartments) -> FlowSnapshot:
    transfers = np.array([model.transfer(s) for s in (0, *model.speeds(_SPEEDS))])
    return FlowSnapshot(model.ends, model.sources, transfers, model.ends)


def hourly_snapshots(network: WaterNetwork, start_s: float, places: Indices) -> list[FlowSnapshot]:
    """Of the junction graph through a day, with transfers filled in only for these places."""
    passed = network.flows(start_s, start_s + DAY_S).passed_m3[:: round(HOUR_S / STEP_S)][:24]
    return [_snapshot(network, one / STEP_S, places) for one in passed]


def _snapshot(network: WaterNetwork, flows_m3_s: Floats, places: Indices) -> FlowSnapshot:
    """Each pipe is a delay, e^(-s·V/q).

    A tank that empties supplies clean water: what it stored comes back in another hour.
    """
    n, moving = len(network.names), flows_m3_s != 0
    every = edges = np.where(flows_m3_s[:, None] > 0, network.ends, network.ends[:, ::-1])[moving]
    flows = np.abs(flows_m3_s[moving])
    delays_s = network.volumes_m3[moving] / flows
    outflow, inflow = (np.bincount(ends, flows, n) for ends in edges.T)
    through = np.maximum(inflow, outflow)
    passes = np.isin(edges[:, 0], network.junctions) | ~(inflow > 0)[edges[:, 0]]
    edges, flows, delays_s = edges[passes], flows[passes], delays_s[passes]
    transfers = np.zeros((3, n, len(network.sources)))
    for i, s in enumerate((0, 1 / DAY_S, 1 / HOUR_S)):
        carried = sparse.csc_array((flows * np.exp(-s * delays_s), tuple(edges.T[::-1])), (n, n))
        # The small excess drains a loop that a pump drives with no way out.
        balance = sparse.diags_array(np.where(through > 0, through * (1 + 1e-13), 1)) - carried
        solver = splu(balance.tocsc(), diag_pivot_thresh=0)
        picks = np.equal.outer(np.arange(n), places).astype(float)
        rows = solver.solve(picks, "T")[network.sources].T
        transfers[i, places] = rows * (through > 0)[network.sources]
    return FlowSnapshot(edges, network.sources, transfers, every)
