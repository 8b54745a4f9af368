"""Chooses the place and time of the one grab sample that should leave the fewest sources.

Sources along one main give the sensors the same readings, but not the junctions around them. Each
injection that fits is carried on under its own flows, to give the level that a sample would show.
Bayes' rule then says which sources would still fit after each result.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d
from scipy.special import softmax

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.water.network import Indices, WaterNetwork
from linewalker.kinds.water.ranking import Candidate, fitting
from linewalker.kinds.water.rows import SPENT, Departures
from linewalker.kinds.water.transport import Transport

AFTER_S = HOUR_S * np.array([0.5, 1, 1.5, 2, 3])  # the times that are tried, from the last reading
_MOST_PLACES = 100  # that are tried
_LEVEL_ERROR = 0.2  # of a predicted level
CREDIBLE_AFTER = 0.9  # the probability that the sources left hold between them


@dataclass(frozen=True)
class GrabSample:
    """`ranges` has, for each source, those of the change shown that leave it among the likely."""

    node: int
    t_s: float
    ranges: list[Floats]
    left: float  # how many sources it is likely to leave


def best_sample(
    network: WaterNetwork, members: list[Transport], candidates: list[Candidate], chances: Floats,
    changes: Departures,
) -> GrabSample | None:  # fmt: skip
    """None if no sample is likely to rule out a source that its probability alone would not."""
    sources = np.array([one.source for one in candidates])
    nodes = _around(network, sources)
    places, t_s = np.tile(nodes, len(AFTER_S)), changes.t_s[-1] + AFTER_S.repeat(len(nodes))
    matrices = [member.responses(places, t_s) for member in members]
    # Results are graded in steps of one deviation: the background's, and then the level's own.
    knee = np.nanmedian(changes.deviations) / _LEVEL_ERROR
    most = SPENT * np.nanmedian(changes.room)
    grades = [
        np.arcsinh(_shown(members[0], matrices, one).clip(0, most) / knee) / _LEVEL_ERROR
        for one in candidates
    ]
    count = int(max(own.max() for own in grades)) + 2
    likelihoods = np.zeros(
        (len(sources), len(t_s), count), np.float32
    )  # by source, sample and grade
    for table, own, candidate in zip(likelihoods, grades, candidates, strict=True):
        weights = softmax(-candidate.injections["cost"] / 2)
        cells = own.round().astype(int) + count * np.arange(len(t_s))
        table += np.bincount(cells.ravel(), weights.repeat(len(t_s)), table.size).reshape(-1, count)
    likelihoods = gaussian_filter1d(likelihoods, 1.0) + np.finfo(np.float32).tiny
    joint = chances[:, None, None] / chances.sum() * likelihoods
    results = joint.sum(axis=0)
    # A source also goes if the result has halved its probability.
    kept = fitting(joint, CREDIBLE_AFTER) & (likelihoods >= results / 2)
    left = (kept.sum(axis=0) * results).sum(axis=1)
    # To lose the true source is as bad as to leave them all.
    best = int((left + len(sources) * (joint * ~kept).sum(axis=(0, 2))).argmin())
    if round(left[best]) >= fitting(chances, CREDIBLE_AFTER).sum():
        return None
    edges = np.r_[-np.inf, knee * np.sinh(_LEVEL_ERROR * np.arange(0.5, count - 1)), np.inf]
    turns = np.diff(kept[:, best], prepend=False, append=False)
    ranges = [edges[own].reshape(-1, 2) for own in turns]
    return GrabSample(int(places[best]), float(t_s[best]), ranges, float(left[best]))


def _around(network: WaterNetwork, nodes: Indices) -> Indices:
    """A slow branch holds the plume longest, so the places reach out from the sources."""
    while len(nodes) < 2 * _MOST_PLACES:
        wider = np.union1d(nodes, network.ends[np.isin(network.ends, nodes).any(axis=1)])
        if len(wider) == len(nodes):
            break
        nodes = wider
    nodes = np.intersect1d(nodes, [*network.junctions, *network.tanks])
    return nodes[:: len(nodes) // _MOST_PLACES + 1]


def _shown(clock: Transport, matrices: list[sparse.csr_array], candidate: Candidate) -> Floats:
    """By injection and sample."""
    injections = candidate.injections[:, None]
    running = (clock.middles_s > injections["start_s"]) & (clock.middles_s < injections["end_s"])
    rates, shown = running * injections["rate_kg_s"], np.zeros((len(running), matrices[0].shape[1]))
    for member, matrix in enumerate(matrices):
        own = candidate.injections["member"] == member
        shown[own] = rates[own] @ matrix[clock.rows_of(candidate.source)]
    return shown
