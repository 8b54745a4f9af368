"""The values that a channel can truly have."""

import numpy as np
from numpy.typing import NDArray

from linewalker.base.samples import Floats
from linewalker.signals.noise import NEVER_SDS
from linewalker.site.file import Site
from linewalker_core.codes import BOTTOM, TOP, VALID_LOW

# In SI. A gauge pressure is often logged as if it were absolute, so it may fall to minus one bar.
_POSSIBLE = {
    "pressure": (-2e5, 1e9),
    "temperature": (1.0, 2000.0),
    "flow": (-1e7, 1e7),
    "demand": (-1e7, 1e7),
    "density": (0.0, 3e4),
    "conductivity": (-0.01, 100.0),
    "ph": (-1.0, 15.0),
    "turbidity": (-10.0, 1e5),
    "concentration": (-2000.0, 2000.0),
    "redox": (-3.0, 3.0),
    "opening": (-0.25, 1.25),
    "speed": (-0.25, 2.0),
    "mass": (-1e9, 1e9),  # a load cell is often tared with the tank full
}
_NO_VALUE_CODES = np.array([-999, -999.25, -999.9, -999.99, -9999, -99999, -999999])
_RANGE_MARGIN = (BOTTOM - VALID_LOW) / (TOP - BOTTOM)  # that NAMUR NE 43 still calls a measurement


class Limits:
    def __init__(self, site: Site, column: int) -> None:
        scale, measures = site.scales[column], site.channels[column].measures
        self.low, self.high = site.system.possible(measures) or _POSSIBLE[measures]
        self._codes = _NO_VALUE_CODES * scale.gain + scale.offset
        if scale.range:
            low, high = scale.range
            margin = max(_RANGE_MARGIN * (high - low), NEVER_SDS * (scale.noise or 0))
            self.low, self.high = low - margin, high + margin

    def broken_by(self, values: Floats) -> NDArray[np.bool_]:
        return (values < self.low) | (values > self.high) | np.isin(values, self._codes)
