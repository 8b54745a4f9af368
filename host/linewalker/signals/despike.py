"""Takes out what is too brief to be the plant."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.signals.noise import LEAP_STEPS

_MEMORY_ROWS = 100


class Despiker:
    """The median of each three rows, one row late. It passes a step, and stops a lone value."""

    def __init__(self) -> None:
        self._last: Floats | None = None

    def take(self, values: Floats) -> Floats:
        rows = np.vstack([values[[0, 0]] if self._last is None else self._last, values])
        self._last, (a, b, c) = rows[-2:], (rows[:-2], rows[1:-1], rows[2:])
        medians = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
        return np.where(np.isnan(medians), c, medians)


class ZeroRuns:
    """Finds readings that leap to exactly zero, as a logger writes when it has no value."""

    def __init__(self, zeros: Floats) -> None:
        """`zeros` are what a reading of 0 is in SI, or NaN for a channel that may rest there."""
        self._zeros, self._last = zeros, np.full(len(zeros), np.nan)
        self._sums, self._within = np.zeros((2, len(zeros))), np.zeros(len(zeros), bool)

    def take(self, values: Floats) -> np.ndarray:
        rows, marks = np.vstack([self._last, values]), np.zeros(values.shape, bool)
        steps, at_zero = np.nan_to_num(np.abs(np.diff(rows, axis=0))), values == self._zeros
        if at_zero.any():
            for k in range(len(values)):
                leapt = steps[k] * self._sums[1] > LEAP_STEPS * self._sums[0]
                marks[k] = self._within = at_zero[k] & (self._within | leapt)
                self._learn(steps[k : k + 1] * ~marks[k])
        else:
            self._within = np.zeros(len(self._zeros), bool)
            self._learn(steps)
        self._last = rows[-1]
        return marks

    def _learn(self, steps: Floats) -> None:
        """The steps' sum and their number. A value that repeats makes no step."""
        kept = (1 - 1 / _MEMORY_ROWS) ** np.arange(len(steps), -1, -1)
        self._sums = kept[0] * self._sums + kept[1:] @ np.array([steps, steps > 0])
