"""A sensor that has been set aside: is it really faulty, in what way, and has it recovered?"""

import math
from collections import deque
from typing import Any

import numpy as np

_RECOVERY = 14.0  # nats
_CONFIRM_ROWS, _TRIAL_ROWS = 4, 30
_FROZEN_ROWS = 5
_NEW_SHARE = 0.1  # of the estimate's variance, which is new in each row
# A drift has grown by this share of its mean, and by so many deviations.
_DRIFT_SHARE, _DRIFT_DEVIATIONS = 0.4, 3.5
_SPIKE = 8.0  # deviations
# To confirm a fault, in deviations: the median error, and the last two. Or else scatter does, by
# its mean square over the latest rows, with each row's held down so that one spike is not enough.
_LASTING, _STILL = 2.5, 1.5
_SCATTER_ROWS, _MEAN_SQUARE, _MOST_SQUARE = (8, 12), 3.5, 16.0
_LEAST_NOISY, _LEAST_BIASED = 4.0, 1.6  # times the noise's variance, and its deviation
_MOST_NATS = 3.5  # of one row, for recovery
_SCATTER_PACE, _ERROR_PACE = 0.05, 0.15  # the least weight of a new row in each
_NOISY, _WHITE_SHARE = 3.0, 0.3  # times the noise's variance; of the errors' whole variance
_LONGEST_TRIAL = 10  # times `_TRIAL_ROWS`; a recovery that is still undecided is given up


class ExcludedSensor:
    """Tested on its error against the estimate that the other sensors give."""

    def __init__(self, since_s: float, evidence: dict[str, Any], fault: str = "bias") -> None:
        self.since_s, self.evidence, self.fault = since_s, evidence, fault
        self.confirmed = fault == "frozen"
        self.recovered_s: float | None = None
        self.error = 0.0  # the recent one
        self._scatter = 0.0  # the recent variance about a straight line
        self._rows = self._repeats = 0
        self._reading = math.nan
        self._recent: deque[float] = deque(maxlen=_TRIAL_ROWS)
        self._recovery, self._recovering = 0.0, list[tuple[float, float]]()
        # Over the faulty rows: the last two errors, and sums of 1, t, t², e, te and e².
        self._last: deque[float] = deque(maxlen=2)
        self._sums = np.zeros(6)
        self._peak, self._disturbed = 0.0, False

    @property
    def cleared(self) -> bool:
        """Whether to use it again."""
        return self.recovered_s is not None or (not self.confirmed and self._rows > _TRIAL_ROWS)

    @property
    def is_gross(self) -> bool:
        return self._peak > _SPIKE and not self._disturbed

    def update(
        self, t_s: float, reading: float, error: float, noise: float, spread: float, calm: bool
    ) -> None:
        """`noise` and `spread` are the variances of the reading and of the estimate."""
        self._repeats = self._repeats + 1 if reading == self._reading else 0
        self._reading, self._rows = reading, self._rows + 1
        self._disturbed |= not calm
        self._recent.append(error)
        self._peak = max(self._peak, abs(error) / math.sqrt(noise + spread))
        self._recovering.append((t_s, error))
        self._recovery = max(self._recovery + self._recovery_nats(error, noise, spread), 0)
        if self._recovery > _RECOVERY:
            self.recovered_s = self._recovering[0][0]
            if not self.confirmed and self.is_gross:
                self.confirmed, self.fault = True, "spike"
        elif not self._recovery or len(self._recovering) > _LONGEST_TRIAL * _TRIAL_ROWS:
            for row in self._recovering:
                self._learn(*row)
            self._recovering = []
            self.fault = self._classify(noise, spread)

    def is_proven(self, noise: float, spread: float) -> bool:
        errors = np.array(self._recent)
        if len(errors) < _CONFIRM_ROWS or len(self._recovering) > 1:
            return False
        bound = math.sqrt(noise / len(errors) + spread)
        side = math.copysign(1, errors.mean())
        lasting = side * np.median(errors) > _LASTING * bound
        still = side * errors[-2:].mean() > _STILL * math.sqrt(noise / 2 + spread)
        squares = np.minimum(errors[1:] ** 2 / (noise + spread), _MOST_SQUARE)
        fewest, most = _SCATTER_ROWS
        scattered = len(squares) >= fewest and squares[-most:].mean() > _MEAN_SQUARE
        return bool(lasting and still or scattered)

    def _recovery_nats(self, error: float, noise: float, spread: float) -> float:
        """The log-likelihood ratio of this row, for a sound sensor against the fault so far."""
        if not self._last or (self.fault == "frozen" and self._repeats):
            return -math.inf
        sound, level, scatter = noise + spread, self.error, max(self._scatter, noise)
        # A fault that fades away must end too, so it is never taken as less than this.
        if self.fault == "noise":
            scatter = max(scatter, _LEAST_NOISY * noise)
        else:
            level = math.copysign(max(abs(level), _LEAST_BIASED * math.sqrt(noise)), level)
        faulty = scatter + _NEW_SHARE * spread
        nats = (math.log(faulty / sound) + (error - level) ** 2 / faulty - error**2 / sound) / 2
        # The estimate's error lasts from row to row, so its share of the evidence is not new.
        return min(nats * max(noise / sound, _NEW_SHARE), _MOST_NATS - error**2 / (2 * sound))

    def _learn(self, t_s: float, error: float) -> None:
        t = t_s - self.since_s
        self._sums += (1, t, t * t, error, t * error, error * error)
        rows = self._sums[0]
        if len(self._last) == 2:
            bend = (error - 2 * self._last[1] + self._last[0]) ** 2 / 6
            self._scatter += (bend - self._scatter) * max(1 / (rows - 2), _SCATTER_PACE)
        self.error += (error - self.error) * max(1 / rows, _ERROR_PACE)
        self._last.append(error)

    def _classify(self, noise: float, spread: float) -> str:
        if self._repeats >= _FROZEN_ROWS or (self.fault == "frozen" and self._sums[0] > 0):
            return "frozen"
        rows, t, tt, e, te, ee = self._sums
        if rows < _CONFIRM_ROWS:
            return self.fault
        mean, duration = e / rows, tt - t * t / rows
        slope = (te - t * mean) / duration
        if self._scatter > max(_NOISY * noise, mean**2, _WHITE_SHARE * (ee / rows - mean**2)):
            return "noise"
        growth = abs(slope) * math.sqrt(12 * duration / rows)
        growth_sd = math.sqrt(12 * max(self._scatter, noise) / rows + spread)
        least = _DRIFT_SHARE * abs(mean)
        # One that was set aside for a drift stays so, until it is seen to hold still.
        seen_s = math.sqrt(12 * duration / rows)
        seen = seen_s / (seen_s + self.evidence.get("gathered_over_s", 0.0))
        if self.fault == "drift" and growth + growth_sd > least * seen:
            return "drift"
        return "drift" if growth > max(_DRIFT_DEVIATIONS * growth_sd, least) else "bias"
