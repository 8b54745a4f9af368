"""How long a wave takes between two stations, and how much of it is left."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.line.waves.route import Route
from linewalker.signals.noise import OUTLIER_SDS

_KEPT = 12  # measurements, each way
# With temperature and product, as random walks:
_DRIFT_AN_HOUR, _FADING_DRIFT_AN_HOUR = 0.003, 0.05
LEAST_FADING_SD = 0.07  # as a front also spreads
_LEAST_SKEW_SD_S = 0.003  # transducers and their filters differ by this
_SHARED = 0.7  # of the best measurement's error is in all of the others too


@dataclass(frozen=True)
class Transit:
    """A wave takes `time_s + skew_s` towards the second station, and `time_s - skew_s` back.

    The flow makes the skew, and so does an error between two clocks. `covariance` is of those two.
    `fading` is the logarithm of what friction leaves, and `fading_sd` its deviation.
    """

    route: Route
    time_s: float
    skew_s: float
    covariance: Floats
    fading: float
    fading_sd: float
    measured: bool

    @property
    def time_sd(self) -> float:
        """As a share."""
        return math.sqrt(self.covariance[0, 0]) / self.time_s

    @property
    def slowness(self) -> float:
        return self.time_s / self.route.stated_s

    def at_source(self, share: float, within: float, steps_pa: Floats) -> tuple[Floats, int]:
        """The logarithm of a front's first height by each station's step, and where it began.

        That is the one that fits best, of the route's pipes and joints so near this share.
        """
        route, ways = self.route, np.clip([share, 1 - share], 0, 1)
        sources = route.sources(share, within)
        logs = np.log(np.abs(steps_pa).clip(1e-9)) - self.fading * ways - route.passed[:, sources].T
        best = int(np.ptp(logs, axis=1).argmin())
        return logs[best], int(sources[best])

    def one_way(self, way: int) -> tuple[float, float]:
        """The time and its deviation, towards the second station (1) or the first (-1)."""
        row = np.array([1.0, way])
        return self.time_s + way * self.skew_s, math.sqrt(row @ self.covariance @ row)


class Measurement(NamedTuple):
    t_s: float
    delay_s: float
    delay_sd_s: float
    excess: float  # of the fading, over what friction gave at that time
    excess_sd: float


def transit_range_s(route: Route) -> tuple[float, float]:
    """Where a passage is looked for."""
    reach = math.exp(OUTLIER_SDS * route.acoustics.speed_sd)
    return route.stated_s / reach, route.stated_s * reach


class TransitEstimator:
    """Weighs the latest measurements against the site file."""

    def __init__(self, route: Route) -> None:
        self._route, self.stated_s, self.range_s = route, route.stated_s, transit_range_s(route)
        # Before measuring; another stretch may know better.
        self.expected = route.stated_s, route.acoustics.speed_sd
        self._measured: dict[int, dict[float, Measurement]] = {1: {}, -1: {}}

    def note(self, way: int, since_s: float, measurement: Measurement | None) -> None:
        """It replaces an earlier measurement of a span with the same start."""
        kept = self._measured[way]
        kept.pop(since_s, None)
        if measurement:
            kept[since_s] = measurement
        if len(kept) > _KEPT:
            del kept[max(kept, key=lambda key: self._delay_sd_s(kept[key], since_s))]

    def _delay_sd_s(self, measurement: Measurement, now_s: float) -> float:
        hours = max(now_s - measurement.t_s, 0.0) / HOUR_S
        return math.hypot(measurement.delay_sd_s, _DRIFT_AN_HOUR * self.stated_s * hours**0.5)

    def estimate(self, now_s: float, friction: tuple[float, float], skew_sd_s: float) -> Transit:
        """`friction` is the fading that the present flow gives, and its deviation."""
        expected_s, expected_sd = self.expected
        sds = np.array([expected_sd * expected_s, math.hypot(skew_sd_s, _LEAST_SKEW_SD_S)])
        information = np.diag(sds**-2)
        pull = information @ [expected_s, 0.0]
        excesses = [(0.0, friction[1])]
        for way, kept in self._measured.items():
            if not kept:
                continue
            delays = [(m.delay_s, self._delay_sd_s(m, now_s)) for m in kept.values()]
            delay_s, sd_s = _consensus(delays)
            row = np.array([1.0, way]) / sd_s
            information, pull = information + np.outer(row, row), pull + row * delay_s / sd_s
            excesses += [
                (
                    m.excess,
                    m.excess_sd + _FADING_DRIFT_AN_HOUR * (max(now_s - m.t_s, 0) / HOUR_S) ** 0.5,
                )
                for m in kept.values()
                if math.isfinite(m.excess_sd)
            ]
        covariance = np.linalg.inv(information)
        time_s, skew_s = (covariance @ pull).tolist()
        excess, excess_sd = _consensus(excesses, LEAST_FADING_SD)
        fading = min(friction[0] + excess, 0.0)
        measured = any(self._measured.values())
        return Transit(self._route, time_s, skew_s, covariance, fading, excess_sd, measured)


def _consensus(readings: list[tuple[float, float]], least_sd: float = 0.0) -> tuple[float, float]:
    """The weighted mean of those near the weighted median."""
    values, sds = np.array(sorted(readings)).T
    sds = np.hypot(sds, least_sd)
    total = np.cumsum(1 / sds)
    middle = int(np.searchsorted(total, total[-1] / 2))
    near = np.abs(values - values[middle]) <= OUTLIER_SDS * np.hypot(sds, sds[middle])
    weights = near / sds**2
    mean = weights @ values / weights.sum()
    scatter = math.sqrt(weights @ (values - mean) ** 2 / weights.sum())
    sd = max(weights.sum() ** -0.5, _SHARED * sds[near].min(), scatter / 2, least_sd)
    return float(mean), float(sd)
