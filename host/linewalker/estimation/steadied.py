"""An instrumental variable for a slope of the model that is found from noisy states.

Such a slope shares its noise with the innovations, which biases the parameter that it teaches
(errors in variables). The mean of the last few does not, and stands in unless it has fallen behind.
"""

import numpy as np

from linewalker.base.samples import Floats

_MEAN_TICKS = 16
_PLAINLY = 2.0  # times a slope's mean change in a tick


class SteadiedSlopes:
    def __init__(self) -> None:
        self._mean: Floats = np.zeros(1)
        self._last: Floats = self._mean
        self._jitter: Floats = self._mean

    def stand_in(self, slopes: Floats) -> Floats:
        most = _PLAINLY * self._jitter
        return np.minimum(np.maximum(self._mean, slopes - most), slopes + most)

    def learn(self, slopes: Floats, is_sharp: bool) -> None:
        """A change that `is_sharp` is no noise."""
        mean = slopes if is_sharp else self.stand_in(slopes)
        if not is_sharp:
            self._jitter = self._jitter + (np.abs(slopes - self._last) - self._jitter) / _MEAN_TICKS
        self._mean, self._last = mean + (slopes - mean) / _MEAN_TICKS, slopes
