"""The range that a line's or a network's channel is taken to have when its site gives none."""

import math

from linewalker.site.file import Site
from linewalker_core.codes import BOTTOM, TOP

_CODES_A_SIGMA = 2  # so that rounding adds 1 % to the noise
_HEADROOM = 1.25  # that a narrowed range keeps above the nominal pressure


def assumed_range(site: Site, index: int) -> tuple[float, float]:
    """Wide enough for such a plant, then narrowed until its codes are finer than its noise."""
    channel, scale = site.channels[index], site.scales[index]
    if scale.range:
        return scale.range
    widest = (scale.noise or math.inf) * (TOP - BOTTOM) / _CODES_A_SIGMA
    match channel.measures:
        case "pressure":
            nominal = _nominal_pressure(site)
            high = min(2 * nominal, max(_HEADROOM * nominal, widest))
            return max(high - widest, 0.0), high
        case "temperature":
            half = min(100.0, widest / 2)
            return 300.0 - half, 300.0 + half
        case "concentration":
            return 0.0, widest if scale.noise else 0.1
    high = min(_largest_flow(site), widest / 1.25)
    return -high / 4, high


def _nominal_pressure(site: Site) -> float:
    if not site.line:
        return 10e5
    nominal = site.line.nominal
    stated = max(nominal.inlet_pressure or 0.0, nominal.outlet_pressure or 0.0)
    return stated or (125e5 if site.line.fluid.phase == "gas" else 50e5)


def _largest_flow(site: Site) -> float:
    if not (line := site.line):
        return 1000.0
    area = math.pi * line.diameter**2 / 4
    if line.fluid.phase == "liquid":
        return (line.fluid.density or 1000.0) * area * 10
    return _nominal_pressure(site) / (line.fluid.sound_speed or 380.0) ** 2 * area * 20
