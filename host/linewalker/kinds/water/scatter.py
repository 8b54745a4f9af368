"""A channel's level, noise and rounding, from however few readings it has given."""

import math
from collections import deque

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import chdtri

from linewalker.kinds.water.scales import LEAST_READINGS
from linewalker.signals.noise import FEWEST_ROWS, SURE_SDS, learn_step, robust_sd
from linewalker.site.channel import Scale

_MEMORY = 1000  # readings
_REFRESH = 0.1  # the share of them that is new at each estimate
_WILD = 30  # a reading this many deviations from the median is a spike
_CUT_OFF = 0.1  # with this share at exactly zero, the readings are cut off there
_CONFIDENCE = 0.95  # that the noise is below its bound
_FINEST = 1e-3  # of the channel's unit: a record without noise still needs a scale
_COARSEST = 0.1, 0.025  # the last digit of a steady reading: of its unit, or of its level


class Scatter:
    """`peers` are those of the same signal at every place, and it adds itself to them."""

    def __init__(self, scale: Scale, peers: list["Scatter"]) -> None:
        self._scale, self.peers = scale, peers
        peers.append(self)
        self._values: deque[float] = deque(maxlen=_MEMORY)
        self._fresh = 0
        self.level = math.nan
        self.squares, self.freedom = 0.0, 0  # of the readings about their level
        self.jitter = 0.0  # the deviation that is new from one reading to the next
        self.wander = 0.0  # the deviation of their running median
        self.digit = 0.0  # the step of their rounding

    def __len__(self) -> int:
        return len(self._values)

    def add(self, value: float, window: int) -> bool:
        """Whether the estimates changed. `window` is the readings in a running median."""
        self._values.append(value)
        self._fresh += 1
        if self._fresh < _REFRESH * len(self._values):
            return False
        self._fresh = 0
        values = np.array(self._values)
        self.level = float(np.median(values))
        offsets = np.abs(values - self.level)
        if len(values) >= FEWEST_ROWS and offsets.any():
            values = values[offsets <= _WILD * robust_sd(offsets[offsets > 0])]
        self.squares, self.freedom = float(values.var() * len(values)), len(values) - 1
        steps = np.abs(np.diff(values))
        # For Gaussian noise the mean step is 2/√π deviations.
        self.jitter = float(steps.mean() * math.pi**0.5 / 2) if len(steps) else 0.0
        if values.min() == 0 and (values == 0).mean() > _CUT_OFF:
            # Readings cut off at zero hide half of their noise.
            self.squares, self.freedom = float(values @ values), int(np.count_nonzero(values))
            self.jitter *= 2
        self.wander = float(median_filter(values, window).std()) if len(values) > window else 0.0
        self.digit = learn_step(values) if steps.any() else self._last_digit(values[0])
        return True

    def _last_digit(self, value: float) -> float:
        """Of a reading that has never moved."""
        reading = abs(value - self._scale.offset) / self._scale.gain
        if self._scale.noise or not reading:
            return 0.0
        digits = (10.0**power for power in range(3, -4, -1))
        digit = next((d for d in digits if abs(math.remainder(reading, d)) < 1e-9 * reading), 0.0)
        return min(digit, max(_COARSEST[0], _COARSEST[1] * reading)) * self._scale.gain

    def shift(self, step: float) -> None:
        self._values = deque((value + step for value in self._values), _MEMORY)
        self.level += step

    def levels(self) -> list[float]:
        return [peer.level for peer in self.peers if len(peer)]

    def noise(self) -> tuple[float, float]:
        """The likeliest deviation of a reading and a bound on it, or NaN if it is too soon."""
        others = [peer for peer in self.peers if peer is not self]
        squares, lent = sum(p.squares for p in others), sum(p.freedom for p in others)
        if lent + self.freedom < LEAST_READINGS and len(levels := self.levels()) > 1:
            # The noise is no more than what tells the places apart.
            squares, lent = squares + float(np.var(levels)) * len(levels), lent + len(levels) - 1
        borrowed = min(lent, max(FEWEST_ROWS - self.freedom // 2, 0))
        freedom = self.freedom + borrowed
        seen = math.sqrt((self.squares + squares * borrowed / max(lent, 1)) / max(freedom, 1))
        # A stated noise gives way only to plain evidence of a larger one.
        if seen < (stated := self._scale.noise or 0) * (1 + SURE_SDS / math.sqrt(max(freedom, 1))):
            return stated, stated
        if not stated and freedom < LEAST_READINGS and (seen or len(self) <= LEAST_READINGS):
            return math.nan, math.nan
        seen = max(seen, self.digit / math.sqrt(12), 0 if stated else _FINEST * self._scale.gain)
        freedom = max(freedom, LEAST_READINGS)
        return seen, seen * math.sqrt(freedom / chdtri(freedom, _CONFIDENCE))
