"""The uncertainty budget, in the manner of API TR 1149: what sets a line's detection limit.

With its gains held the filter is linear, so the variance of the test for a leak can be followed
back to each source of error by the adjoint recursion.
"""

from dataclasses import dataclass

import numpy as np

from linewalker.base.events import rounded, span
from linewalker.estimation.state import indices
from linewalker.kinds.line.model.estimator import Estimator
from linewalker.kinds.line.model.limit import DetectionLimits

NOISE, ROUNDING, LAG, ACCURACY, DRIFT, TEMPERATURE, PACK, FRICTION = (
    "noise", "rounding and dead band", "lag and skew", "meter accuracy", "sensor drift",
    "temperature", "line pack", "friction drift",
)  # fmt: skip

_SHOWN_SHARE, _MOST_SHOWN = 0.1, 3  # of the variance; and of the terms


@dataclass(frozen=True)
class Budget:
    slow_kg_s: float
    slow_s: float  # over which a slow leak grows to that
    shares: dict[str, float]  # of the variance, that would go with each term; largest first
    advice: str

    def words(self, flow_kg_s: float) -> str:
        largest = [term for term, share in self.shares.items() if share > _SHOWN_SHARE]
        largest = largest[:_MOST_SHOWN] or list(self.shares)[:1]
        slow = f"For a leak that grows over {span(self.slow_s, 2)} it is "
        slow += f"{rounded(self.slow_kg_s, 2)} kg/s."
        slow = slow if self.slow_kg_s < flow_kg_s else "A leak that grows slowly is not found."
        causes = f"The limit is set mostly by {', '.join(largest)}."
        return f"{slow} {causes} What would help: {self.advice}."

    def figures(self) -> dict[str, object]:
        return {
            "smallest_slow_leak_kg_s": self.slow_kg_s,
            "slow_leak_growth_s": self.slow_s,
            "uncertainty_shares": self.shares,
            "would_help_most": self.advice,
        }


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
        NOISE: brief @ (1 - coarse),
        ROUNDING: brief @ coarse + variance(errors.hysteresis),
        LAG: variance(errors.lags) + (of_readings * R)[:count].sum() - noise.sum(),
        ACCURACY: variance(errors.gains, errors.curves),
        DRIFT: variance(errors.offsets, errors.wander),
        TEMPERATURE: variance(space.packing, space.t, space.heat),
        PACK: variance(space.capacity, space.mispacked),
        FRICTION: variance(space.friction, space.exponent, space.heads),
    }
    shares = {term: min(float(value / total), 1.0) for term, value in variances.items()}
    # A leak must pass the meters' bands and strays, whatever the statistics say.
    term = ROUNDING if coarse.any() else NOISE
    shares[term] = max(shares[term], 1 - (limits.noisy_kg_s / (limits.sudden_kg_s or 1)) ** 2)
    return {term: float(shares[term]) for term in sorted(shares, key=lambda term: -shares[term])}


def _advice(estimator: Estimator, term: str) -> str:
    """What would bear most on that term."""
    space, grid, seen = estimator.space, estimator.space.grid, estimator.seen
    if grid.is_meter.sum() < 2:
        return "a flow meter at each end"
    noisiest, coarsest = (grid.names[np.argmax(v * grid.is_meter)] for v in (seen.noise, seen.band))
    middle = "a pressure sensor near the middle of the longest span"
    along = "pressure sensors along the line, or a stated friction_drift"
    return {
        NOISE: f"a quieter sensor than {noisiest}, or more samples of each channel",
        ROUNDING: f"finer rounding, or a narrower dead band, first on {coarsest}",
        LAG: "meters with less damping, stamped by one clock",
        ACCURACY: "meters that are proved over the whole range of flow",
        DRIFT: "steadier meters, or a longer baseline to show that they are steady",
        TEMPERATURE: "a baseline of some days, or a stated daily_temperature",
        PACK: middle,
        FRICTION: middle if space.is_gas else along,
    }[term]


def budget(estimator: Estimator, limits: DetectionLimits) -> Budget:
    shares = _shares(estimator, limits)
    return Budget(limits.slow_kg_s, limits.slow_s, shares, _advice(estimator, next(iter(shares))))
