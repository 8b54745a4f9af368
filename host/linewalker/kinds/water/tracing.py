"""Traces a network's readings back to the nodes where an injection would explain them.

Real demands and pump times are not the file's, and a small change can move a pump's start by
hours. So the flows are solved for an ensemble of them, unless the file's own fit closely.
"""

from collections.abc import Iterator

import numpy as np

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.water.likelihood import ModelError
from linewalker.kinds.water.network import Flows, Indices, WaterNetwork
from linewalker.kinds.water.ranking import Candidate, Ranking, rank
from linewalker.kinds.water.responses import Backtracked
from linewalker.kinds.water.rows import Departures, Rows

_STEP_S, _EXACT_STEP_S = 600.0, 300.0  # of the flows, and of an injection's start and end

# What is left between the true flows and the nearest member's; and the file's, if they are true.
_LOOSE = ModelError(level=0.04, gain=0.15, timing_s=700.0, astray=0.025)
_EXACT = ModelError(level=0.01, gain=0.02, timing_s=100.0, astray=0.005)
_EXACT_COST = 2.0  # few files are exact
_DECISIVE = 15.0  # if exact flows fit better by this much, no others are tried
_SHAPED_COST = 2.0  # for an injection that holds its concentration, and not its rate
_FINALISTS, _HOPELESS = 25, 40.0  # the most that get a closer fit, and their most above the best
_EARLIER_S = 4 * HOUR_S  # than any finalist's start under the file's flows
_LEAST_REACH = 0.3  # of the change that the best-placed source's water gets to
_LEAST_PART, _AROUND_S = 0.02, 2 * HOUR_S  # of the slot that gives most: those tried, give or take

# Pairs of members, with opposite errors: in all demands together, in each node's, in pump times.
_PAIRS = (
    (0.0, 0.25, HOUR_S),
    (0.1, 0.0, 0.0),
    (0.25, 0.1, 0.0),
    (0.0, 0.1, 0.0),
    (0.03, 0.25, 0.0),
    (0.05, 0.25, HOUR_S),
    (0.0, 0.25, HOUR_S / 2),
)
_FURTHEST = 2.5  # deviations, so that no demand changes its sign
_LEAST_PAIRS = 3  # one for each kind of error
_WORK = 4_000_000  # nodes × steps, over all the members: some seconds' worth


class _Fits:
    """Injections at these sources, under these members' flows."""

    def __init__(
        self,
        network: WaterNetwork,
        flows: list[Flows],
        rows: Rows,
        sources: Indices,
        error: ModelError,
    ) -> None:
        readings = rows.averaging, rows.places, rows.t_s
        self._members = [Backtracked(network, one, *readings, sources) for one in flows]
        self._start_s, self._slot_s = flows[0].start_s, flows[0].step_s
        self._index = {source: i for i, source in enumerate(sources.tolist())}
        # The file's demands and pumps change on the hour, and so may whatever they set off.
        self._an_hour = round(HOUR_S / self._slot_s)
        self._ranking = Ranking(rows.observations(error.astray), error, self._slot_s)
        self._telling = ((rows.signal / self._ranking.deviations) ** 2).astype(np.float32)
        reach = np.any([member.reaches for member in self._members], axis=0) @ self._telling
        order = np.argsort(-reach, kind="stable")
        self._reaching = sources[order[reach[order] > _LEAST_REACH * reach.max()]].tolist()

    def _responses(self, source: int) -> tuple[Floats, float, Floats]:
        """In the slots that bear on the change; when those start; and the source's flow in them."""
        i, around = self._index[source], round(_AROUND_S / self._slot_s)
        responses = np.array([member.of(i) for member in self._members])
        parts = (responses @ self._telling).sum(axis=0)
        slots = np.flatnonzero(parts >= _LEAST_PART * parts.max())
        first = max(slots[0] - around, 0) // self._an_hour * self._an_hour
        kept, start_s = slice(first, slots[-1] + around + 1), self._start_s + first * self._slot_s
        return responses[:, kept], start_s, self._members[0].flows_m3_s[i, kept]

    def best(self, *, any_shape: bool) -> list[Candidate]:
        ranking, an_hour, found = self._ranking, self._an_hour, []
        for source in self._reaching:
            responses, start_s, flows = self._responses(source)
            own = ranking.steady(source, responses, start_s, None, an_hour)
            own += ranking.free(source, responses, start_s, an_hour) if any_shape else []
            found += own
            if own and min(one.cost for one in own) < min(one.cost for one in found) + _HOPELESS:
                shaped = ranking.steady(source, responses, start_s, flows, an_hour)
                found += [one.costlier(_SHAPED_COST) for one in shaped]
        return rank(found)


def ensemble(network: WaterNetwork, start_s: float, end_s: float) -> Iterator[Flows]:
    """The same every time."""
    rng, nodes = np.random.default_rng(0), len(network.names)
    affordable = int(_WORK / (2 * nodes * (end_s - start_s) / _STEP_S))
    for together, each, pumps_s in _PAIRS[: max(affordable, _LEAST_PAIRS)]:
        errors = together + each * rng.standard_normal(nodes).clip(-_FURTHEST, _FURTHEST)
        delays_s = pumps_s * rng.standard_normal(network.controls)
        for sign in (1, -1):
            yield network.flows(start_s, end_s, 1 + sign * errors, _STEP_S, sign * delays_s)


def trace(network: WaterNetwork, from_s: float, changes: Departures) -> list[Candidate]:
    """For an injection after `from_s`, best first. Times are on the network's clock."""
    rows, sources = Rows(changes), network.sources
    start_s, end_s = from_s - from_s % HOUR_S, float(changes.t_s[-1]) + _STEP_S
    nominal = network.flows(start_s, end_s, step_s=_STEP_S)
    found, sharp = _Fits(network, [nominal], rows, sources, _LOOSE).best(any_shape=True), []
    if best := [one for one in found[:_FINALISTS] if one.cost < found[0].cost + _HOPELESS]:
        earliest_s = min(one.start_s for one in best) - _EARLIER_S
        since_s = max(start_s, earliest_s - earliest_s % HOUR_S)
        flows = network.flows(since_s, end_s, step_s=_EXACT_STEP_S)
        exact = _Fits(network, [flows], rows, np.array([one.source for one in best]), _EXACT)
        sharp = [one.costlier(_EXACT_COST) for one in exact.best(any_shape=False)]
    if not sharp or sharp[0].cost > found[0].cost - _DECISIVE:
        members = [nominal, *ensemble(network, start_s, end_s)]
        found = _Fits(network, members, rows, sources, _LOOSE).best(any_shape=True)
    return rank(found + sharp)
