"""Traces a network's readings back to the nodes where an injection would explain them."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from linewalker.samples import Floats
from linewalker.water.network import HOUR_S, STEP_S, Indices, Network
from linewalker.water.ranking import Fit, Suspect, fit_injections, rank
from linewalker.water.transport import Transport

SLOT_S = 900.0
# Real demands are not the file's, and a small change can move a pump's start by hours. Each of
# these factors on demand is tried, at its cost.
DEMANDS = {1.0: 0.0, 0.9: 2.0, 1.1: 2.0}

_QUIET_S = 2 * HOUR_S
_MAX_RAISED_ROWS = 400
# The model's error: shares of a reading, of its change nearby, and of the highest reading.
_LEVEL_ERROR = 0.1
_TIMING_ERROR = 0.3
_PEAK_ERROR = 0.005
_NEARBY_S = 1800.0


@dataclass(frozen=True)
class _Rows:
    """Readings averaged into rows: short where a sensor is raised, long where it is quiet."""

    sensors: Indices
    t_s: Floats
    averaging: sparse.csr_array  # from those readings to rows, over each row's deviation
    values: Floats


def _rows(t_s: Floats, excess: Floats, noise: Floats) -> _Rows:
    samples, sensors = np.nonzero(np.isfinite(excess))
    t_s, values = t_s[samples], excess[samples, sensors]

    def grouped(width_s: Floats | float) -> tuple[Indices, Floats, Floats, Floats, Floats]:
        keys = np.column_stack([(t_s // width_s + 1) * width_s, t_s * 0 + width_s, sensors])
        unique, row = np.unique(keys, axis=0, return_inverse=True)
        counts = np.bincount(row)
        sensor = unique[:, 2].astype(int)
        means, times = np.bincount(row, values) / counts, np.bincount(row, t_s) / counts
        return row, sensor, times, means, noise[sensor] / np.sqrt(counts)

    def nearby(sensor: Floats, times: Floats, means: Floats) -> tuple[Floats, Floats]:
        low, high = means.copy(), means.copy()
        for one in np.unique(sensor):
            own = np.flatnonzero(sensor == one)
            near = np.abs(times[own, None] - times[own]) <= _NEARBY_S
            low[own] = np.where(near, means[own], np.inf).min(axis=1)
            high[own] = np.where(near, means[own], -np.inf).max(axis=1)
        return low, high

    width_s = SLOT_S
    while True:
        row, sensor, times, means, deviations = grouped(width_s)
        raised = nearby(sensor, times, means / deviations)[1] > 3.5
        if raised.sum() <= _MAX_RAISED_ROWS or width_s >= _QUIET_S:
            break
        width_s *= 2
    row, sensor, times, means, deviations = grouped(np.where(raised[row], width_s, _QUIET_S))
    signal = (means - 2 * deviations).clip(0)
    low, high = nearby(sensor, times, signal)
    errors = (_LEVEL_ERROR * signal, _TIMING_ERROR * (high - low), _PEAK_ERROR * signal.max())
    deviations = np.sqrt(deviations**2 + sum(error**2 for error in errors))
    weights = 1 / (deviations * np.bincount(row))
    averaging = sparse.csr_array((weights[row], (row, np.arange(len(row)))))
    return _Rows(sensors, t_s, averaging, means / deviations)


def _responses(network: Network, transport: Transport, rows: _Rows) -> sparse.csr_array:
    """A row for each source and slot, and a column for each row of readings."""
    readings = rows.averaging @ transport.readings(network.sensors[rows.sensors], rows.t_s)
    scales = readings.sum(axis=1)
    readings = sparse.csr_array(readings / scales[:, None])
    # Sums a slot's steps, each weighted by the concentration that 1 kg/s makes in it.
    steps_a_slot = round(SLOT_S / STEP_S)
    slots = -(-transport.steps // steps_a_slot)
    step, source = np.indices((transport.steps, len(network.sources))).reshape(2, -1)
    node = network.sources[source]
    at = (source * slots + step // steps_a_slot, step * transport.width + node)
    shape = (len(network.sources) * slots, transport.size)
    summing = sparse.csr_array((transport.per_kg_s()[step, node], at), shape, dtype=np.float32)
    parts = []
    for shares in transport.backward(readings):
        shares *= shares > 1e-6
        part = summing @ shares.reshape(transport.size, -1)
        felt = np.nonzero(part > 0)
        parts.append(sparse.csr_array((part[felt], felt), part.shape))
    responses = sparse.hstack(parts, format="csr")
    responses.data *= scales[responses.indices]
    return responses


def trace(
    network: Network, from_s: float, t_s: Floats, excess: Floats, noise: Floats
) -> list[Suspect]:
    """Suspects for an injection after `from_s`; each `source` is a node.

    `excess` is what each sensor reads above its background, at times on the network's clock.
    """
    rows = _rows(t_s, excess, noise)
    fits: dict[int, list[Fit]] = defaultdict(list)
    from_s -= from_s % HOUR_S
    for demand, cost in DEMANDS.items():
        transport = Transport(network, network.flows(from_s, t_s[-1] + STEP_S, demand))
        responses = _responses(network, transport, rows)
        starts = np.arange(0, transport.steps, round(SLOT_S / STEP_S))
        flows = np.add.reduceat(transport.carrying_m3_s, starts)
        for i, node in enumerate(network.sources.tolist()):
            own = responses[i * len(starts) : (i + 1) * len(starts)]
            if own.nnz:
                found = fit_injections(own.toarray().T, rows.values, flows[:, node])
                fits[node] += [replace(fit, penalty=fit.penalty + cost) for fit in found]
    return rank(fits, int((rows.values > 2).sum()) + len(rows.values) // 2, from_s, SLOT_S)
