"""From a front's two arrivals to its source: where, when and how large."""

import math
from dataclasses import dataclass

import numpy as np

from linewalker.kinds.line.waves.fronts import Front
from linewalker.kinds.line.waves.transit import Transit
from linewalker.signals.noise import SURE_SDS

_STEP_SD = 0.06  # of a front's height: its shape and its spreading are not quite the model's


@dataclass(frozen=True)
class WaveOrigin:
    """`share` runs from 0 at the first station to 1 at the second. A leak's step is negative.

    `mismatch` is the logarithm of the ratio of the first heights that the two stations give.
    """

    share: float
    share_sd: float
    onset_s: float
    step_pa: float
    step_sd: float  # as a share
    rate_kg_s: float
    mismatch: float


def locate(front: Front, transit: Transit, clock_sd_s: float) -> WaveOrigin:
    first, second = front.arrivals
    time_s, lead_s = transit.time_s, first.t_s - second.t_s + transit.skew_s
    share = 0.5 + lead_s / (2 * time_s)
    slopes = np.array([-lead_s / time_s, 1.0])
    variance = slopes @ transit.covariance @ slopes
    variance += first.t_sd_s**2 + second.t_sd_s**2 + clock_sd_s**2
    route, ways = transit.route, np.clip([share, 1 - share], 0, 1)
    if not route.is_even:
        # Walls and flows differ, so the whole time does not say how its pipes share it.
        variance += (time_s * route.acoustics.speed_sd * ways.prod()) ** 2
    share_sd = math.sqrt(variance) / (2 * time_s)
    # A junction's echo is part of the front, if it follows so closely.
    within = SURE_SDS * share_sd + front.opening_s / 2 / time_s
    logs, source = transit.at_source(share, within, np.array([first.step_pa, second.step_pa]))
    sds = np.hypot([a.step_sd for a in front.arrivals], _STEP_SD) + route.passed_sds[:, source]
    weights = 1 / (sds**2 + (transit.fading_sd * ways) ** 2)
    weights /= weights.sum()
    step_pa = math.copysign(math.exp(weights @ logs), first.step_pa)
    return WaveOrigin(
        share,
        share_sd,
        (first.t_s + second.t_s - time_s - front.opening_s) / 2,
        step_pa,
        math.hypot(*(weights * sds), transit.fading_sd * (weights @ ways), _STEP_SD),
        -step_pa * float(route.admittances[source]) * transit.slowness,
        float(logs[0] - logs[1]),
    )
