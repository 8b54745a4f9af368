"""Traces readings back to the sources where an injection would explain them.

A network's real demands and pump times are not its file's, and a small change can move a pump's
start by hours. So its flows are solved for an ensemble of them.
"""

from dataclasses import replace

import numpy as np

from linewalker.base.durations import HOUR_S
from linewalker.kinds.water.compartments import Compartments
from linewalker.kinds.water.likelihood import ModelError
from linewalker.kinds.water.network import WaterNetwork
from linewalker.kinds.water.ranking import Candidate, Ranking, rank
from linewalker.kinds.water.rows import AROUND, Departures, Rows
from linewalker.kinds.water.scales import SLOT_S
from linewalker.kinds.water.transport import Transport

# What is left between the true flows and the nearest member's.
_FLOWS_ERROR = ModelError(level=0.04, gain=0.15, timing_s=700.0, astray=0.025)
_HOPELESS = 12.0  # a cost this far above the best: no other shape of injection makes up for it
_LEAST_REACH = 0.3  # of the change that the best-placed source's water gets to
_LEAST_PART = 0.02  # of the slot that gives most of the change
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
_WORK = 4_000_000  # nodes × steps, over all the members: some seconds' worth
_SLOTS = 200  # over about six of a compartment model's settling times
_READINGS_A_SLOT = 3  # which hold all that the slots can show


def ensemble(network: WaterNetwork, start_s: float, end_s: float) -> list[Transport]:
    """The file's own flows first. It is the same every time."""
    rng, nodes, start_s = np.random.default_rng(0), len(network.names), start_s - start_s % HOUR_S
    affordable = int(_WORK / (2 * nodes * (end_s - start_s) / SLOT_S))
    members = [network.flows(start_s, end_s, step_s=SLOT_S)]
    # At least a pair for each kind of error.
    for together, each, pumps_s in _PAIRS[: max(affordable, len(_PAIRS[0]))]:
        errors = (together + each * rng.standard_normal(nodes)).clip(-1, 1)
        delays_s = pumps_s * rng.standard_normal(network.controls)
        members += [
            network.flows(start_s, end_s, 1 + k * errors, SLOT_S, k * delays_s) for k in (1, -1)
        ]
    return [Transport(network, flows) for flows in members]


def trace_network(
    sources: list[int], members: list[Transport], changes: Departures
) -> list[Candidate]:
    """Best first. Times are on the network's clock."""
    rows, nominal = Rows(changes, SLOT_S), members[0]
    places = changes.places[rows.reading_sensors]
    matrices = [member.responses(places, rows.readings_s, rows.starts) for member in members]
    ranking = Ranking(rows, _FLOWS_ERROR, SLOT_S)
    telling = (ranking.likelihood.signal / ranking.likelihood.deviations) ** 2
    pooled = sum(matrices[1:], matrices[0])
    reach = [telling[np.unique(pooled[nominal.rows_of(one)].indices)].sum() for one in sources]
    parts, found, least = pooled @ telling, [], np.inf
    for share, source in sorted(zip(reach, sources, strict=True), reverse=True):
        if share <= _LEAST_REACH * max(reach):
            break
        # Only the slots that bear on the change are tried, and some around them.
        own = nominal.rows_of(source)
        slots = np.flatnonzero(parts[own] >= _LEAST_PART * parts[own].max())
        first, last = max(slots[0] - AROUND, 0), min(slots[-1] + AROUND + 1, nominal.steps)
        responses = np.array([m[own.start + first : own.start + last].toarray() for m in matrices])
        start_s = nominal.start_s + first * SLOT_S
        found += (steady := ranking.steady(source, responses, start_s))
        if steady and steady[0].cost < (least := min(least, steady[0].cost)) + _HOPELESS:
            # An injection may hold its concentration, and not its rate; or neither.
            flows = nominal.carrying_m3_s[first:last, source]
            found += ranking.steady(source, responses, start_s, flows)
            found += ranking.free(source, responses, start_s)
    return rank(found)


def trace_compartments(
    model: Compartments, sources: list[int], changes: Departures, tolerance: float
) -> list[Candidate]:
    """Which of these sources could give the readings alone, best first."""
    every = len(changes.t_s) // (_READINGS_A_SLOT * _SLOTS) + 1
    by_time = "t_s", "values", "room", "raised"
    changes = replace(changes, **{name: getattr(changes, name)[::every] for name in by_time})
    start_s, slot_s = changes.t_s[0], float(np.ptp(changes.t_s)) / _SLOTS
    if not slot_s or not np.isfinite(changes.values).any():
        return []
    rows = Rows(changes, slot_s)
    # A start is anywhere in its slot.
    ranking = Ranking(rows, ModelError(tolerance, tolerance, slot_s / 3), slot_s)
    ages = (rows.readings_s - start_s) / slot_s - np.arange(_SLOTS + 1)[:, None]
    ages = (_READINGS_A_SLOT * ages).round().astype(int).clip(0)
    steps = model.steps(slot_s / _READINGS_A_SLOT, ages.max() + 1, changes.places)
    found: list[Candidate] = []
    for source in sources:
        pulses = -np.diff(rows.mean(steps[ages, rows.reading_sensors, source]), axis=0)
        responses = pulses.clip(0)[None].astype(np.float32)
        for fit in (ranking.steady, ranking.free):
            found += fit(int(model.sources[source]), responses, start_s)
    return rank(found)
