"""The bounds of a channel's routine, from its first readings on.

Until its background has seen a day they rest on the scatter so far, and on what water may do.
"""

import math
from collections import deque
from dataclasses import dataclass, field, replace

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.kinds.water.background import BRIEF, Background, Bound, Expected
from linewalker.kinds.water.scatter import Scatter
from linewalker.kinds.water.smoothing import Smoother
from linewalker.site.channel import Scale

RARE = 5.5  # deviations, which Gaussian noise passes once in 5e7 tries
SMALLEST = 2.0  # deviations of one reading: less is never an alarm, however long it lasts
_DIGITS = 1.5  # nor is a flicker of the last digit

# Until a day has been seen, these changes may be routine: a share of the level, or so much in SI.
_UNSEEN = {
    "concentration": (0.3, 0.0),
    "conductivity": (0.2, 0.0),
    "ph": (0.0, 0.4),
    "turbidity": (2.0, 0.5),
}
_DECLARED_S = 20 * HOUR_S  # a baseline this long has shown a day
YOUNG_S = 4 * DAY_S  # a shorter record may not have seen the tanks turn over
# A record shorter than this, and sampled faster, is a test's and not likely to hold a pump's start.
_OPERATING_S, _OPERATING_INTERVAL_S = HOUR_S, 60.0
GRAB_S = 1500.0  # samples further apart than this are few, and may catch a plume only once
_TRUSTED = 4  # the first readings, which are learned at once
_FEW = 20  # with fewer learned, each reading changes the bounds
_ABSENT = 3.0  # a level within this many deviations of zero is that of a substance not there


@dataclass
class Peers:
    """What is learned of one signal at every place."""

    scatters: list[Scatter] = field(default_factory=list)
    backgrounds: list[Background] = field(default_factory=list)


def operating(t_s: float, interval_s: float) -> float:
    """From 0 for a brief test's record, to 1 for one that may hold a network's operations."""
    return min(max(t_s / _OPERATING_S, interval_s / _OPERATING_INTERVAL_S), 1)


class Routine:
    """A reading joins the scatter only once it is `lag_s` old, or as old as the record was at its
    time, so that a slow change is not taken for noise. Those of a declared baseline count at once.
    """

    def __init__(
        self, measures: str, scale: Scale, smoother: Smoother, peers: Peers, baseline_s: float,
        lag_s: float,
    ) -> None:  # fmt: skip
        self._unseen, self._scale, self._smoother = _UNSEEN[measures], scale, smoother
        self._baseline_s, self._lag_s = baseline_s, lag_s
        self.scatter = Scatter(scale, peers.scatters)
        self.background = Background(peers.backgrounds)
        self._waiting: deque[tuple[float, float]] = deque()
        self._t_s = self._interval_s = 0.0
        self.noise = self._noise_bound = math.nan
        self.bounds: dict[int, list[Bound]] = {}  # by side
        self.edges = {1: math.inf, -1: math.inf}  # the nearest of them, times the side
        self.limits = {1: 0.0, -1: 0.0}  # the least of their limits

    def leave_peers(self) -> None:
        self.scatter.peers.remove(self.scatter)
        self.background.peers.remove(self.background)

    @property
    def level(self) -> float:
        return (self.background.expected if self.background.knows_a_day else self.scatter).level

    @property
    def jitter(self) -> float:
        """The part of the noise that is new in each reading."""
        floor = max(self._scale.noise or 0, self.scatter.digit / math.sqrt(12))
        return min(self.noise, max(self.scatter.jitter, floor)) or self.noise

    @property
    def absent(self) -> bool:
        """Whether the water routinely holds none of what it measures."""
        jitter = max(self.scatter.jitter, self._scale.noise or 0) or self.noise
        return self.scatter.level < _ABSENT * min(self.noise, jitter)

    @property
    def expected(self) -> Expected:
        if not self.background.knows_a_day:
            return Expected(self.scatter.level, self.noise)
        expected = self.background.expected
        # The background has seen the readings with most of their jitter smoothed away.
        removed = max(1 - self._smoother.noise_share() ** 2, 0)
        deviation = math.hypot(expected.deviation, self.jitter * removed**0.5)
        return replace(expected, deviation=max(deviation, self.jitter))

    def least(self) -> float:
        """The limit that noise alone sets."""
        noise = self._noise_bound * (self.jitter / self.noise if self.background.knows_a_day else 1)
        share = self._smoother.noise_share(len(self.scatter))
        return max(noise * max(RARE * share, SMALLEST), _DIGITS * self.scatter.digit)

    def advance(self, t_s: float, interval_s: float) -> None:
        self._t_s, self._interval_s = t_s, interval_s
        if self.background.advance(t_s) or len(self.scatter) < _FEW or t_s < _OPERATING_S:
            self._set_bounds()

    def learn(self, value: float, *, routine: bool, outlying: bool) -> None:
        t_s, smoother, waiting = self._t_s, self._smoother, self._waiting
        if smoother.full:
            self.background.learn(smoother, routine=routine)
        if (routine and not outlying) or not (waiting or self.bounds):
            waiting.append((t_s, value))
        at_once = t_s < self._baseline_s or len(self.scatter) < _TRUSTED or not self.bounds
        changed = False
        while waiting and (at_once or waiting[0][0] <= max(t_s / 2, t_s - self._lag_s)):
            changed |= self.scatter.add(waiting.popleft()[1], len(smoother.readings) | 1)
        # Once a day is known, the next cell is soon enough.
        if changed and not self.background.knows_a_day:
            self._set_bounds()

    def forget_the_onset(self) -> None:
        """What led up to an alarm was no background."""
        self.background.forget_the_last_hour()
        self._waiting.clear()

    def shift(self, step: float) -> None:
        self.scatter.shift(step)
        self.background.shift(step)
        self._set_bounds()

    def _set_bounds(self) -> None:
        t_s, scatter, levels = self._t_s, self.scatter, self.scatter.levels()
        self.noise, self._noise_bound = scatter.noise()
        # A first reading may be a spike, which only more readings or other places can show.
        sparse = len(levels) > 1 and not 0 < self._interval_s < GRAB_S
        if sparse and not self._interval_s and t_s < GRAB_S:
            return
        if math.isnan(self.noise) or len(scatter) < (1 if sparse else _TRUSTED - 1):
            return
        least, (share, amount) = self.least(), self._unseen
        weight, knows_a_day = operating(t_s, self._interval_s) ** 2, self.background.knows_a_day
        if knows_a_day:
            # Unless a day was declared healthy, the allowance fades while the tanks turn over.
            left = max(YOUNG_S - t_s, 0) / (YOUNG_S - DAY_S)
            weight = min(left, 1) ** 2 if self._baseline_s < _DECLARED_S else 0
        lowest, highest = min(levels), max(levels)
        for sign, beyond in ((1, highest - scatter.level), (-1, scatter.level - lowest)):
            # When the flows turn, a place may get the water that any other has, or older.
            unseen = share * abs(scatter.level) + amount + beyond + highest - lowest
            unseen = max(least, weight * unseen, beyond if len(scatter) < _TRUSTED else 0)
            stale = t_s < self._smoother.stale_until_s
            if knows_a_day and (bounds := self.background.bounds(sign, least, only_level=stale)):
                self.bounds[sign] = [b.at_least(unseen) for b in bounds] if weight else bounds
            else:
                limit = max(unseen, RARE * scatter.wander)
                self.bounds[sign] = [Bound(scatter.level, limit, BRIEF * limit)]
            self.edges[sign] = min([sign * b.reference + b.limit for b in self.bounds[sign]])
            self.limits[sign] = min([b.limit for b in self.bounds[sign]])
