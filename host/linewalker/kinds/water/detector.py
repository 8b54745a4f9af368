"""Decides when one channel has left its routine, either way, or has died."""

import math
from collections import deque
from dataclasses import dataclass, replace
from functools import partial
from statistics import median

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.kinds.water.background import Bound, Expected
from linewalker.kinds.water.routine import RARE, YOUNG_S, Peers, Routine, operating
from linewalker.kinds.water.site import WaterChannel
from linewalker.kinds.water.smoothing import WINDOW_S, Smoother
from linewalker.kinds.water.zeros import ZeroCheck
from linewalker.site.channel import Scale

_CLEAR = 1.8  # times its limit: further than the routine at its worst is likely to go
_RELEASE = 0.5  # an excursion lasts while it is beyond this share of the limit that it broke
SETTLED_S = 6 * HOUR_S  # then further changes are measured from the new level,
_DISPLACED_S = 3 * DAY_S  # and after this it is no longer an alarm,
_RETURN_S = 5 * DAY_S  # and for this long it may go back without one
_FOREIGN_S = 2 * DAY_S  # in place of SETTLED_S, for a substance that should not be there
# So many excursions are routine if they come at about one time on days running, or if each lasts
# until it settles, as when another source is run, and all come within two weeks.
_REPEATS, _DAILY_SLIP_S, _REGIMES_S = 3, 3 * HOUR_S, 14 * DAY_S
_REMEMBERED = 20  # excursions, which is several for each of those days
_STALE_S, _STALE_INTERVALS = 2 * DAY_S, 10  # after a gap of both, it all starts again
_INTERVAL_GAIN = 0.2  # the usual interval is that of about the last five readings


@dataclass
class Excursion:
    start_s: float
    onset_s: float
    sign: int
    bound: Bound
    expected: Expected  # as it was before
    foreign: bool  # the substance is routinely absent, so no level of it becomes normal
    peak: float = 0.0
    step: float = 0.0  # by which the background has since been moved

    @property
    def marginal(self) -> bool:
        """Whether it could be the routine at its worst."""
        return self.peak < _CLEAR * self.bound.limit and not self.foreign


class Detector:
    def __init__(
        self, channel: WaterChannel, scale: Scale, peers: Peers, baseline_s: float, lag_s: float
    ) -> None:
        self._signs, self._baseline_s, self._smoother = channel.signs, baseline_s, Smoother()
        self._new_routine = partial(
            Routine, channel.measures, scale, self._smoother, peers, baseline_s, lag_s
        )
        self.routine = self._new_routine()
        self.zero = ZeroCheck(can_be_used_up=channel.measures == "concentration")
        self._past: deque[Excursion] = deque(maxlen=_REMEMBERED)
        self._settled: Excursion | None = None
        self._displaced_s = 0.0  # when the settled level was last read
        self.read_s, self.interval_s = -math.inf, 0.0
        self.excursion: Excursion | None = None
        self.departure = 0.0  # of the smoothed reading from the background, while it is raised
        self.outlying = 0  # the side, if the last reading alone is out of bounds

    @property
    def dead_since_s(self) -> float | None:
        return self.zero.dead_since_s

    @property
    def ready(self) -> bool:
        return bool(self.routine.bounds) and self.dead_since_s is None

    @property
    def raised(self) -> bool:
        return self.departure != 0

    @property
    def marginal(self) -> bool:
        return not self.excursion or self.excursion.marginal

    @property
    def expected(self) -> Expected:
        """What it would read but for what has raised it."""
        cause = self.excursion or (self._settled if self.raised else None)
        return cause.expected if cause else self.routine.expected

    def smallest(self, sign: int) -> float:
        """The least lasting change from the reading now that is an alarm."""
        if sign not in self._signs or not self._smoother.readings:
            return math.nan
        edge = min(sign * bound.reference + bound.limit for bound in self._bounds(sign))
        if sign * edge <= 0:
            return math.nan
        return max(edge - sign * self._smoother.median, self.routine.least())

    def add(self, t_s: float, value: float, *, routine: bool) -> None:
        """While it may not be `routine`, as during an event elsewhere, no limit is widened."""
        gap_s, self.read_s = t_s - self.read_s, t_s
        if max(_STALE_S, _STALE_INTERVALS * self.interval_s) < gap_s < math.inf and self.interval_s:
            self._start_again()
        if gap_s < math.inf:
            gain = _INTERVAL_GAIN if self.interval_s else 1
            self.interval_s += (gap_s - self.interval_s) * gain
        for reading in self._alive(t_s, value, gap_s):
            self._take(*reading, routine=routine)

    def _alive(self, t_s: float, value: float, gap_s: float) -> list[tuple[float, float]]:
        """The readings to use now, which leaves out what may be a dead sensor's zeros."""
        at_zero, routine = self.zero.readings, self.routine
        level = self.expected.level if at_zero or self.raised else routine.scatter.level
        if routine.absent and not at_zero:
            level = math.nan
        alive = self.zero.add(t_s, value, gap_s, level, routine.jitter, self._smoother.readings)
        if self.dead_since_s is not None:
            self.excursion, self.departure, self.outlying = None, 0.0, 0
            self._smoother.clear()
        return alive

    def _take(self, t_s: float, value: float, *, routine: bool) -> None:
        smoother, background = self._smoother, self.routine.background
        smoother.add(t_s, value, self.interval_s, self.routine.scatter.level, self.routine.limits)
        self.routine.advance(t_s, self.interval_s)
        declared, before = t_s < self._baseline_s, self.outlying
        self.outlying = 0 if declared else self._outlying(value)
        if not self.excursion and not declared:
            self._test(t_s, value, twice=before == self.outlying != 0)
        if self.excursion:
            self._follow(self.excursion, t_s)
        if not self.excursion and not self._is_returning():
            self.routine.learn(value, routine=routine or declared, outlying=bool(self.outlying))
        elif self.excursion and background.is_familiar(smoother.median) and not self.routine.absent:
            background.learn(smoother, routine=True)
        if self._settled and not self.excursion:
            self._displace(self._settled, t_s)

    def _bounds(self, sign: int) -> list[Bound]:
        bounds, settled = self.routine.bounds.get(sign, []), self._settled
        if settled and sign != settled.sign and self.read_s < settled.start_s + _RETURN_S:
            back = abs(settled.step)
            return [Bound(one.reference, one.limit + back, one.brief + back) for one in bounds]
        return bounds

    def _broken(self, sign: int, lasting: float, brief: float, least: float = 0.0) -> Bound | None:
        if max(sign * lasting, sign * brief) <= self.routine.edges[sign]:
            return None
        for bound in self._bounds(sign):
            limit = max(bound.limit, least)
            beyond = sign * (lasting - bound.reference) > limit
            beyond |= sign * (brief - bound.reference) > max(bound.brief, limit)
            # Nothing that is measured can truly fall below zero.
            if beyond and bound.reference + sign * limit > 0:
                return bound
        return None

    def _outlying(self, value: float) -> int:
        for sign in self._signs:
            if self._broken(sign, value, value, RARE * self.routine.noise):
                return sign
        return 0

    def _test(self, t_s: float, value: float, *, twice: bool) -> None:
        smoother, routine = self._smoother, self.routine
        # Where nothing is routine, a change need not last, and two far readings are enough.
        prompt = routine.absent or operating(t_s, self.interval_s) < 1
        for sign in self._signs:
            lasting = smoother.median if prompt else smoother.lasting[sign]
            bound = self._broken(sign, lasting, smoother.mean) if smoother.full else None
            if prompt and twice and sign == self.outlying:
                bound = self._broken(sign, value, value)
            if bound:
                onset_s = smoother.beyond_since_s(sign, bound.reference + sign * bound.limit)
                self.excursion = Excursion(t_s, onset_s, sign, bound, self.expected, routine.absent)
                routine.forget_the_onset()
                return

    def _follow(self, excursion: Excursion, t_s: float) -> None:
        sign, bound, smoothed = excursion.sign, excursion.bound, self._smoother.median
        if t_s - excursion.start_s < WINDOW_S:
            # The median may not yet show what raised the alarm.
            smoothed = sign * max(sign * smoothed, sign * self._smoother.mean)
            if self.outlying == sign:
                last_two = list(self._smoother.readings)[-2:]
                smoothed = sign * max(sign * smoothed, min(sign * value for _, value in last_two))
        departure = sign * (smoothed - bound.reference)
        excursion.peak = max(excursion.peak, departure)
        if departure < _RELEASE * bound.limit:
            self.excursion = None
            self._recognise(excursion)
        elif (
            t_s > excursion.start_s + (_FOREIGN_S if excursion.foreign else SETTLED_S)
            and not self.zero.readings
        ):
            step = sign * max(sign * (smoothed - self.routine.level), 0)
            self.routine.shift(step)
            self._recognise(replace(excursion, step=step))
            if (first := self._settled) and first.sign == sign:
                excursion = replace(excursion, expected=first.expected, foreign=first.foreign)
                step += first.step
            self._settled, self.excursion = replace(excursion, step=step), None
            self._displaced_s = t_s
        self.departure = sign * departure if self.excursion else 0.0

    def _is_returning(self) -> bool:
        """Whether it is in bounds only because it may go back to its former level."""
        if not (settled := self._settled) or self.read_s >= settled.start_s + _RETURN_S:
            return False
        return any(
            settled.sign * (bound.reference - self._smoother.median) > bound.limit
            for bound in self.routine.bounds[-settled.sign]
        )

    def _displace(self, settled: Excursion, t_s: float) -> None:
        """A level that has settled elsewhere is still an alarm, until it goes back."""
        smoothed = self._smoother.median
        away = smoothed - settled.expected.level
        lasting = settled.sign * away > _RELEASE * min(settled.bound.limit, abs(settled.step))
        age_s = 0 if settled.foreign else t_s - settled.start_s
        self.departure = away if lasting and age_s < _DISPLACED_S else 0.0
        if lasting:
            self._displaced_s = t_s
        if not lasting and t_s > self._displaced_s + WINDOW_S:
            back = min(abs(self.routine.level - smoothed), abs(settled.step))
            self.routine.shift(-settled.sign * back)
        elif age_s < _RETURN_S:
            return
        self._settled, self.departure = None, 0.0

    def _recognise(self, excursion: Excursion) -> None:
        """Operations repeat, and contamination does not."""
        self._past.append(excursion)
        alike = [past for past in self._past if past.sign == excursion.sign]
        since_s = excursion.start_s - _REGIMES_S
        regimes = [past.peak for past in alike if past.step and past.start_s > since_s]
        by_day = {
            round((excursion.start_s - past.start_s) / DAY_S): past.peak
            for past in sorted(alike, key=lambda past: past.peak)
            if excursion.start_s - past.start_s < _REPEATS * DAY_S + _DAILY_SLIP_S
            and abs(math.remainder(excursion.start_s - past.start_s, DAY_S)) < _DAILY_SLIP_S
        }
        if excursion.marginal and not excursion.step and DAY_S < excursion.start_s < YOUNG_S:
            # So young a record is likelier to have met more of its routine than contamination.
            self.routine.background.allow(excursion.sign * excursion.peak)
        for peaks in ([*by_day.values()], regimes if excursion.step else []):
            if len(peaks) >= _REPEATS and not self.routine.absent:
                self.routine.background.allow(excursion.sign * median(peaks))

    def _start_again(self) -> None:
        self._smoother.clear()
        if not self.routine.absent:
            self.routine.leave_peers()
            self.routine = self._new_routine()
            self._settled, self.excursion, self.departure = None, None, 0.0
