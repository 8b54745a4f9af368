"""Chooses the one grab sample that is likeliest to halve the sources that fit.

Sources along one main give the sensors the same readings, but not the junctions between them.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import sparse

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.water.network import Flows, Indices, WaterNetwork
from linewalker.kinds.water.ranking import Candidate
from linewalker.kinds.water.responses import Backtracked
from linewalker.kinds.water.rows import SPENT, Departures
from linewalker.kinds.water.tracing import ensemble

_AFTER_S = HOUR_S * np.array([0.5, 1, 1.5, 2, 3])  # the times that are tried, from the last reading
_MOST_PLACES, _MEMBERS = 100, 8  # that are tried; and of the flows, for each kind of error
_FACTOR, _DEVIATIONS = 1.3, 2.0  # by which a reading may be off: its size, and its background
_GOES_ON_S = HOUR_S * np.array([[1], [3]])  # past its earliest end, if an injection still shows
_STRAY = 0.15  # of the outcomes at each end, which a range leaves out


@dataclass(frozen=True)
class Sample:
    """`ranges` has the least and the most change that it would show, for each source."""

    node: int
    t_s: float
    ranges: Floats
    left: float  # how many sources it is likely to leave


def best_sample(
    network: WaterNetwork, fitting: list[Candidate], chances: Floats, changes: Departures
) -> Sample:
    sources, times_s = np.array([one.source for one in fitting]), changes.t_s[-1] + _AFTER_S
    start_s = min(one.start_s for one in fitting)
    members = list(islice(ensemble(network, start_s - start_s % HOUR_S, times_s[-1]), _MEMBERS))
    # A slow branch holds the plume longest, so the places reach out from the sources.
    nodes = sources
    while len(nodes) < 2 * _MOST_PLACES:
        wider = np.union1d(nodes, network.ends[np.isin(network.ends, nodes).any(axis=1)])
        if len(wider) == len(nodes):
            break
        nodes = wider
    nodes = np.intersect1d(nodes, [*network.junctions, *network.tanks])
    nodes = nodes[:: len(nodes) // _MOST_PLACES + 1]
    # By outcome, source and sample.
    at = np.tile(nodes, len(times_s)), times_s.repeat(len(nodes))
    shown = np.concatenate([_shown(network, one, fitting, *at, changes) for one in members])
    room, noise = np.nanmedian(changes.room), _DEVIATIONS * np.nanmedian(changes.deviations)
    shown = shown.clip(max=room)
    low, high = np.quantile(shown, [_STRAY, 1 - _STRAY], axis=0)
    low, high = (low / _FACTOR).clip(max=SPENT * room) - noise, high * _FACTOR + noise
    # A result outside the true source's own range misleads, which is as bad as leaving them all.
    kept = np.array([((low <= one[:, None]) & (one[:, None] <= high)).sum(axis=1) for one in shown])
    kept = np.where((low <= shown) & (shown <= high), kept / len(sources), 1)
    best = int((chances @ ((kept > 0.5) + kept / 2).mean(axis=0)).argmin())
    left = len(sources) * float(np.average(kept[..., best].mean(axis=0), weights=chances))
    ranges = np.column_stack([low[:, best], high[:, best]])
    return Sample(int(at[0][best]), float(at[1][best]), ranges, left)


def _shown(
    network: WaterNetwork, flows: Flows, fitting: list[Candidate], places: Indices, t_s: Floats,
    changes: Departures,
) -> Floats:  # fmt: skip
    each, sources = sparse.eye_array(len(t_s), format="csr"), [one.source for one in fitting]
    responses = Backtracked(network, flows, each, places, t_s, np.array(sources))
    slots_s = flows.start_s + flows.step_s * (np.arange(len(flows.passed_m3)) + 0.5)
    passed = changes.values[-1] < _DEVIATIONS * changes.deviations
    longer_s = _GOES_ON_S * (changes.raised[-1] & ~passed).any()
    running = [(slots_s > one.start_s) & (slots_s < one.end_s + longer_s) for one in fitting]
    shown = [one.rate_kg_s * running[i] @ responses.of(i) for i, one in enumerate(fitting)]
    return np.stack(shown, axis=1)
