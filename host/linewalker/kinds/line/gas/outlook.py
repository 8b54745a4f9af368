"""What limits the smallest leak at the worst place, and how large one that grows slowly must be.

With its gains held, the filter is linear. So a ramp's trace is the running sum of a step's, and
the test's variance can be followed back to each source of error by the adjoint recursion.
"""

import numpy as np

from linewalker.base.durations import DAY_S
from linewalker.base.events import distance
from linewalker.base.samples import Floats
from linewalker.kinds.line import uncertainty as u
from linewalker.kinds.line.gas.glr import OLDEST_ROWS
from linewalker.kinds.line.gas.hypotheses import GasCause
from linewalker.kinds.line.gas.sensitivity import Sensitivity
from linewalker.kinds.line.gas.tracker import GasTracker

_ONSETS = (0.0, 0.5, 0.75, 0.9)  # shares of a slow leak's growth, from which a step may be fitted


def outlook(tracker: GasTracker, found: Sensitivity) -> u.Budget:
    rows = round(found.window_s / tracker.span_s)
    weights = _trace(tracker, found.contrast, rows) @ tracker.bank.W
    shares = u.largest_first(_shares(tracker, weights))
    advice = _advice(tracker, found, next(iter(shares)), weights)
    return u.Budget(*_slow_leak(tracker, found, rows), shares, advice)


def _slow_leak(tracker: GasTracker, found: Sensitivity, sudden_rows: int) -> tuple[float, float]:
    """Its size in mid-line, and how long it takes to grow to that."""
    rows = max(min(round(DAY_S / tracker.span_s), OLDEST_ROWS), 2 * sudden_rows)
    space, sites = tracker.space, tracker.hypotheses.of[GasCause.LEAK]
    middle = sites[abs(space.sites_m - space.model.line.length / 2).argmin()]
    step = _trace(tracker, np.eye(len(tracker.hypotheses))[middle], rows)
    weights, ramp = step @ tracker.bank.W, np.cumsum(step, axis=0) / rows
    sudden, shown = np.vdot(weights[:sudden_rows], step[:sudden_rows]), 0.0
    for onset in _ONSETS:
        # A step is fitted to the ramp's end. Its size and its deviations must both be enough.
        age = rows - int(onset * rows)
        information = np.vdot(weights[:age], step[:age])
        size = np.vdot(weights[:age], ramp[-age:]) / information
        shown = max(shown, size * min(np.sqrt(information / sudden), 1.0))
    sudden_kg_s = found.leak_kg_s[len(found.leak_kg_s) // 2]
    return float(max(sudden_kg_s / shown, found.leak_kg_s.max())), rows * tracker.span_s


def _trace(tracker: GasTracker, sizes: Floats, rows: int) -> Floats:
    """The innovations, row by row, that hypotheses of these sizes leave from now on."""
    hypotheses, bank, F = tracker.hypotheses, tracker.bank, tracker.F
    forcing, direct = hypotheses.forcing() @ sizes, hypotheses.direct[tracker.used] @ sizes
    error, trace = hypotheses.births(F) @ sizes + forcing, np.empty((rows, len(direct)))
    for row in trace:
        row[:] = bank.H @ error + direct
        error = F @ (error - bank.K @ row) + forcing
    return trace


def _shares(tracker: GasTracker, weights: Floats) -> dict[str, float]:
    """Of the variance of the innovations' sum with these weights."""
    bank, space = tracker.bank, tracker.space
    adjoints, of_readings = np.zeros((len(weights) + 1, space.size)), np.empty_like(weights)
    for k in reversed(range(len(weights))):
        back = adjoints[k + 1] @ tracker.F
        of_readings[k] = weights[k] - back @ bank.K
        adjoints[k] = back + of_readings[k] @ bank.H
    variances = dict.fromkeys(u.TERMS, 0.0)
    for term, R in tracker.reading_errors().items():
        variances[term] += float((of_readings**2).sum(axis=0) @ R[tracker.used])
    for term, Q in tracker.process_errors.items():
        variances[term] += float(np.vdot(adjoints[1:] @ Q, adjoints[1:]))
    # And of the present estimate's error, what would go if some of the state were known.
    P, states, nodes = bank.prior, np.arange(space.size), space.model.nodes
    covariances = P @ adjoints[0]
    total = sum(variances.values()) + adjoints[0] @ covariances
    friction, viscous, heat, ground, compressibility, wall = states[space.corrections]
    for term, known in (
        (u.ACCURACY, states[space.gains]),
        (u.DRIFT, states[space.offsets]),
        (u.FRICTION, [friction, viscous]),
        (u.PACK, [compressibility]),
        (u.TEMPERATURE, [heat, ground, wall, *range(2 * nodes, 3 * nodes)]),
    ):
        sds = np.sqrt(P.diagonal()[known]).clip(1e-30)
        scaled = covariances[known] / sds
        correlations = P[np.ix_(known, known)] / np.outer(sds, sds)
        variances[term] += float(scaled @ np.linalg.pinv(correlations, hermitian=True) @ scaled)
    return {term: min(variance / total, 1.0) for term, variance in variances.items()}


def _advice(tracker: GasTracker, found: Sensitivity, term: str, weights: Floats) -> str:
    space, used = tracker.space, np.flatnonzero(tracker.used)
    if tracker.used[space.along(1)].sum() < 2:
        return "a flow meter at each end"
    if term == u.TEMPERATURE and not found.limit:
        return f"a thermometer near {distance(found.worst_m)}"
    if found.limit or term in (u.PACK, u.FRICTION):
        return f"a pressure sensor near {distance(found.worst_m)}"
    errors = tracker.reading_errors()
    names = (
        space.model.site.channels[used[((weights**2).sum(axis=0) * R[used]).argmax()]].name
        for R in (errors[u.NOISE], errors[u.ROUNDING])
    )
    return u.instrument_advice(term, *names)
