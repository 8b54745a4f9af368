"""The sensors' own white noise, from their samples."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.operating_point import OperatingPoint
from linewalker.signals.noise import white_noise

_LOWEST_NOISE = 0.1  # of the stated noise: a baseline that is too clean must not set hair triggers


def learned_noise(point: OperatingPoint, values: Floats) -> Floats:
    """Each channel's, from evenly spaced healthy rows."""
    # A channel that was frozen in the baseline has taught nothing.
    noise = np.where(np.ptp(values, axis=0) > 0, white_noise(values), point.stated_noise())
    given = np.array([scale.noise or 0.0 for scale in point.site.scales])
    return np.maximum(noise, np.maximum(_LOWEST_NOISE * given, point.converter().gain / 2))
