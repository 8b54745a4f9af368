"""The bounds of a channel's routine, from its first readings on.

Until its background has seen a day they rest on the scatter so far, and on what water may do.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.kinds.water.background import Expected, Forecaster
from linewalker.kinds.water.scales import (
    CLEAR,
    GRAB_S,
    LEAST_READINGS,
    MOST_OF_A_DAY_H,
    RARE,
    ROW_S,
    SIDES,
    TURNOVER_S,
    USUAL,
)
from linewalker.kinds.water.scatter import Scatter
from linewalker.signals.noise import FEWEST_ROWS, SURE_SDS
from linewalker.site.channel import Scale

_DIGITS = 2.5  # a flicker of the last digit, either side of the level, is never an alarm
_MEDIAN_NOISE = 1.2  # a median's deviation, as a multiple of a mean's

# Until a day has been seen, these changes may be routine: a share of the level, and so much in SI.
# Last is the part of that which weather and calibrations bring too seldom for it to be learned.
_UNSEEN = {
    "concentration": (0.3, 0.0, 0.27),
    "conductivity": (0.2, 0.0, 0.5),
    "ph": (0.0, 0.4, 1.0),
    "turbidity": (2.0, 0.5, 0.1),
    "redox": (0.0, 0.06, 0.6),
    "temperature": (0.0, 10.0, 1.0),
}


class Routine:
    """A reading joins the scatter only once it is `lag_s` old, or as old as the record was at its
    time, so that a slow change is not taken for noise. Those of a declared baseline count at once.

    `bounds` has an outward reference and the limit of a departure from it. They are by side, and
    then for a change that has outlasted a spike and for one that fills the running median.
    """

    def __init__(
        self, measures: str, scale: Scale, peers: list[Scatter], baseline_s: float, lag_s: float
    ) -> None:
        self._unseen, self._scale = _UNSEEN[measures], scale
        self._baseline_s, self._lag_s, self._born_s = baseline_s, lag_s, math.inf
        self.lowest = -math.inf if measures == "redox" else 0.0  # that it can truly read
        self.scatter, self.background = Scatter(scale, peers), Forecaster()
        self._waiting: deque[tuple[float, float]] = deque()
        self._t_s, self._interval_s, self._window = 0.0, 0.0, 0
        self.noise = self.jitter = math.nan  # of a reading; and the part that is new in each
        self.least = math.nan  # the limit that noise alone sets
        self.absent = False  # the water routinely holds none of what it measures
        self.bounds: dict[int, list[tuple[float, float]]] = {}

    @property
    def knows_a_day(self) -> bool:
        return bool(self.background.limits.size)

    @property
    def operating(self) -> float:
        """From 0 for a brief, fast test's record, to 1 for one that may hold a pump's start."""
        return min(max(self._t_s / HOUR_S, self._interval_s / ROW_S), 1)

    @property
    def youth(self) -> float:
        """Unless a day was declared healthy, this fades from 1 while the tanks turn over."""
        left = min(max(1 + (self._born_s + DAY_S - self._t_s) / TURNOVER_S, 0), 1)
        return left**2 if self._baseline_s - self._born_s < MOST_OF_A_DAY_H * HOUR_S else 0

    @property
    def expected(self) -> Expected:
        if not self.knows_a_day:
            return Expected(self.scatter.level, self.noise)
        expected = self.background.expected
        # The background has seen the readings with most of their jitter smoothed away.
        removed = 1 - _MEDIAN_NOISE**2 / self._window
        deviation = math.hypot(expected.deviation, self.jitter * removed**0.5)
        return replace(expected, deviation=max(deviation, self.jitter))

    def advance(self, t_s: float, interval_s: float, window: int) -> None:
        """`window` is the readings in the running median."""
        self._t_s, self._interval_s, self._window = t_s, interval_s, max(window, LEAST_READINGS)
        self._born_s = min(self._born_s, t_s)
        if self.background.advance(t_s) or len(self.scatter) < FEWEST_ROWS or t_s < HOUR_S:
            self._set_bounds()

    def learn(self, value: float, *, routine: bool) -> None:
        t_s, waiting = self._t_s, self._waiting
        if routine or not (waiting or self.bounds):
            waiting.append((t_s, value))
        at_once = t_s < self._baseline_s or len(self.scatter) <= LEAST_READINGS or not self.bounds
        since_s, changed = max((self._born_s + t_s) / 2, t_s - self._lag_s), False
        while waiting and (at_once or waiting[0][0] <= since_s):
            changed |= self.scatter.add(waiting.popleft()[1], self._window | 1)
        # Once a day is known, the next hour is soon enough.
        if changed and not self.knows_a_day:
            self._set_bounds()

    def forget_the_onset(self) -> None:
        """What led up to an alarm was no background."""
        self.background.forget_the_onset()
        self._waiting.clear()

    def shift(self, step: float) -> None:
        self.scatter.shift(step)
        self.background.shift(step)
        self._set_bounds()

    def _set_bounds(self) -> None:
        scatter, levels, stated = self.scatter, self.scatter.levels(), self._scale.noise or 0
        self.noise, noise = scatter.noise()
        jitter = max(scatter.jitter, stated, scatter.digit / math.sqrt(12))
        self.jitter = min(self.noise, jitter) or self.noise
        self.absent = not self.lowest and scatter.level < SURE_SDS * self.jitter
        # A first reading may be a spike, which only more readings or other places can show.
        sparse = len(levels) > 1 and not 0 < self._interval_s < GRAB_S
        if sparse and not self._interval_s and self._t_s < GRAB_S:
            return
        if math.isnan(self.noise) or len(scatter) < (1 if sparse else LEAST_READINGS):
            return
        noise *= self.jitter / self.noise if self.knows_a_day else 1
        share = _MEDIAN_NOISE * math.sqrt(1 / self._window + 1 / len(scatter))
        self.least = max(noise * max(RARE * share, USUAL), _DIGITS * scatter.digit)
        share, amount, seldom = self._unseen
        routine = share * abs(scatter.level) + amount
        weight = self.youth if self.knows_a_day else self.operating**2
        low, high = min(levels), max(levels)
        for side, sign in enumerate(SIDES):
            # When the flows turn, a place may get the water that any other has, or older.
            beyond = sign * ((high if sign > 0 else low) - scatter.level)
            unseen = weight * (routine + beyond + high - low)
            unseen = max(self.least, unseen, beyond * (len(scatter) <= LEAST_READINGS))
            # A brief dip, as at a pump's start, may be much deeper than a lasting one.
            floors = [unseen * CLEAR**weight, unseen]
            bounds = [(sign * scatter.level, max(floor, RARE * scatter.wander)) for floor in floors]
            if self.knows_a_day:
                references = self.background.references[side].tolist()
                least = [[max(floor, seldom * routine)] for floor in floors]
                limits = np.maximum(self.background.limits[side], least)
                # The level's comes first, as the cycle's may not be known.
                bounds = [
                    min(zip(references, own, strict=True), key=sum) for own in limits.tolist()
                ]
            self.bounds[sign] = [
                (at, limit if sign * (at + limit) > self.lowest else math.inf)
                for at, limit in bounds
            ]
