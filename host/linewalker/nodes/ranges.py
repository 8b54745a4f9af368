"""The range that a line's or a network's channel is taken to have when its site gives none."""

import math

from linewalker.site.file import Site
from linewalker_core.codes import BOTTOM, TOP

CODES_A_SIGMA = 2  # so that rounding adds 1 % to the noise
_HEADROOM = 1.25  # that a narrowed range keeps above the nominal pressure
_USUAL = {
    "density": (400.0, 1600.0),
    "conductivity": (0.0, 0.2),
    "ph": (0.0, 14.0),
    "turbidity": (0.0, 100.0),
    "redox": (-1.5, 1.5),
    "opening": (-0.1, 1.1),
    "speed": (-0.1, 1.5),
    "mass": (-50.0, 200.0),
}


def assumed_range(site: Site, index: int) -> tuple[float, float]:
    """Wide enough for such a plant, then narrowed until its codes are finer than its noise."""
    channel, scale = site.channels[index], site.scales[index]
    if scale.range:
        return scale.range
    widest = (scale.noise or math.inf) * (TOP - BOTTOM) / CODES_A_SIGMA
    match channel.measures:
        case "pressure":
            nominal = site.system.usual_high("pressure")
            high = min(2 * nominal, max(_HEADROOM * nominal, widest))
            return max(high - widest, 0.0), high
        case "temperature":
            half = min(100.0, widest / 2)
            return 300.0 - half, 300.0 + half
        case "concentration":
            return 0.0, widest if scale.noise else 0.1
    if channel.measures in _USUAL:
        return _USUAL[channel.measures]
    high = min(site.system.usual_high("flow"), widest / 1.25)
    return -high / 4, high
