"""The uncertainty budget, in the manner of API TR 1149: what sets a line's detection limit.

With its gains held the filter is linear, so the variance of the test for a leak can be followed
back to each source of error by the adjoint recursion.
"""

import numpy as np

from linewalker.estimation.state import indices
from linewalker.kinds.line import uncertainty as u
from linewalker.kinds.line.model.estimator import Estimator
from linewalker.kinds.line.model.limit import DetectionLimits


def _shares(estimator: Estimator, limits: DetectionLimits) -> dict[str, float]:
    """The share of the variance that would go with each term, the largest first."""
    update, space, seen = estimator.typical, estimator.space, estimator.seen
    assert update
    gain, R = update.gain, update.R
    F, errors, count = update.F @ np.eye(len(space.layout)), space.errors, len(seen)
    e, weights = limits.worst, np.empty((limits.ticks, len(gain.H)))
    for row in weights:
        signature = gain.H @ (e := F @ e)
        row[:], e = gain.root.T @ (gain.root @ signature), e - gain.K @ signature
    back, of_readings, of_states = 0 * e, np.zeros(len(gain.H)), 0 * e
    for row in weights[::-1]:
        reading = row - back @ gain.K
        state = back + reading @ gain.H
        back, of_readings, of_states = state @ F, of_readings + reading**2, of_states + state**2
    of_states *= estimator.variances
    noise = (of_readings * update.noise)[:count]
    coarse = seen.band**2 / (seen.band**2 + 6 * seen.noise + 1e-300)
    covariances = estimator.filter.P @ back
    total = of_readings @ R + of_states.sum() + back @ covariances

    def variance(*blocks: slice) -> float:
        """What they gain meanwhile, and what would go if they were known now."""
        some = np.concatenate([indices(block) for block in blocks])
        sds = np.sqrt(estimator.filter.P.diagonal()[some].clip(1e-300))
        correlations = estimator.filter.P[np.ix_(some, some)] / np.outer(sds, sds)
        scaled = covariances[some] / sds
        known = scaled @ np.linalg.solve(correlations + 1e-9 * np.eye(len(sds)), scaled)
        return float(of_states[some].sum() + known)

    brief = noise + np.bincount(errors.detailed, of_states[errors.flutter], count)
    variances = {
        u.NOISE: brief @ (1 - coarse),
        u.ROUNDING: brief @ coarse,
        u.LAG: variance(errors.lags) + (of_readings * R)[:count].sum() - noise.sum(),
        u.ACCURACY: variance(errors.gains, errors.curves),
        u.DRIFT: variance(errors.offsets, errors.wander),
        u.TEMPERATURE: variance(space.packing, space.t, space.heat),
        u.PACK: variance(space.capacity),
        u.FRICTION: variance(space.friction, space.exponent, space.heads),
    }
    shares = {term: min(float(value / total), 1.0) for term, value in variances.items()}
    # A leak must pass the meters' bands and strays, whatever the statistics say.
    term = u.ROUNDING if coarse.any() else u.NOISE
    shares[term] = max(shares[term], 1 - (limits.noisy_kg_s / (limits.sudden_kg_s or 1)) ** 2)
    return u.largest_first(shares)


def _advice(estimator: Estimator, term: str) -> str:
    """What would bear most on that term."""
    space, grid, seen = estimator.space, estimator.space.grid, estimator.seen
    if grid.is_meter.sum() < 2:
        return "a flow meter at each end"
    noisiest, coarsest = (grid.names[np.argmax(v * grid.is_meter)] for v in (seen.noise, seen.band))
    if term == u.FRICTION and not space.is_gas:
        return "pressure sensors along the line, or a stated friction_drift"
    if term == u.TEMPERATURE:
        return "a baseline of some days, or a stated daily_temperature"
    if term in (u.PACK, u.FRICTION):
        return "a pressure sensor near the middle of the longest span"
    return u.instrument_advice(term, noisiest, coarsest)


def budget(estimator: Estimator, limits: DetectionLimits) -> u.Budget:
    shares = _shares(estimator, limits)
    return u.Budget(limits.slow_kg_s, limits.slow_s, shares, _advice(estimator, next(iter(shares))))
