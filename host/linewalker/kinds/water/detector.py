"""Decides when one channel has left its routine for longer than a spike lasts, or has died."""

import math
from collections import deque
from dataclasses import dataclass, replace
from statistics import median

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import GAP_STEPS
from linewalker.kinds.water.background import Expected
from linewalker.kinds.water.routine import Routine
from linewalker.kinds.water.scales import (
    CLEAR,
    GAP_INTERVALS,
    GRAB_S,
    LEAST_READINGS,
    OUTLASTING_S,
    RARE,
    ROUTINE_DAYS,
    ROW_S,
    SETTLED_S,
    SLIP_H,
    SPIKE_S,
    TURNOVER_S,
    WEEK_S,
    WINDOW_S,
)
from linewalker.kinds.water.scatter import Scatter
from linewalker.kinds.water.site import WaterChannel
from linewalker.kinds.water.sudden import SuddenChange
from linewalker.kinds.water.zeros import ZeroCheck
from linewalker.site.channel import Scale

_WINDOW_SHARE = 0.1  # the most of the record that the running median holds
# So many excursions are routine if they come at about one time on days running, or if each lasts
# until it settles, as when another source is run.
_REPEATS = 3


@dataclass
class Excursion:
    start_s: float
    onset_s: float
    sign: int
    reference: float  # outwards: times the sign
    limit: float
    expected: Expected  # as it was before
    foreign: bool  # the substance is routinely absent, so no level of it becomes normal
    peak: float = 0.0
    step: float = 0.0  # by which the background has since been moved

    @property
    def marginal(self) -> bool:
        """Whether it could be the routine at its worst."""
        return self.peak < CLEAR * self.limit and not self.foreign


class QualityDetector:
    """`peers` are the scatters of the same signal at every place."""

    def __init__(
        self, channel: WaterChannel, scale: Scale, peers: list[Scatter], baseline_s: float,
        lag_s: float,
    ) -> None:  # fmt: skip
        self._signs, self._baseline_s = channel.signs, baseline_s
        self._settings = channel.measures, scale, peers, baseline_s, lag_s
        self.routine, self.sudden = Routine(*self._settings), SuddenChange(channel.signs)
        self.zero = ZeroCheck(channel.measures, scale.offset)
        self._readings: deque[tuple[float, float]] = deque(maxlen=round(WINDOW_S / ROW_S) + 1)
        self._median = math.nan
        # By side, and outwards: the least reading over a spike's time, and over the window.
        self._lasted = {1: [math.nan] * 2, -1: [math.nan] * 2}
        self._past: list[Excursion] = []
        self._settled: Excursion | None = None
        self._changed_s = self._afresh_s = math.inf  # its last new value; when it is learned again
        self.read_s, self.interval_s = -math.inf, 0.0
        self.excursion: Excursion | None = None
        self.departure = 0.0  # from the background, while it is raised
        self.outlying = 0  # the side, if the last reading alone is out of bounds

    @property
    def ready(self) -> bool:
        return bool(self.routine.bounds) and self.zero.dead_since_s is None

    @property
    def expected(self) -> Expected:
        """What it would read but for what has raised it."""
        cause = self.excursion or (self._settled if self.departure else None)
        return cause.expected if cause else self.routine.expected

    def smallest(self, sign: int) -> float:
        """The least lasting change from the reading now that is an alarm."""
        own = self.routine
        # Some readings of a noisy channel fall short of its level.
        room = min(
            at + limit - max(lasted, sign * self._median - 2 * own.jitter)
            for (at, limit), lasted in zip(own.bounds[sign], self._lasted[sign], strict=True)
        )
        if sign not in self._signs or room == math.inf:
            return math.nan
        return max(room, own.least) + (max(-sign * self._settled.step, 0) if self._settled else 0)

    def add(self, t_s: float, value: float, *, routine: bool) -> None:
        """While it may not be `routine`, as during an event elsewhere, no limit is widened."""
        gap_s, self.read_s, own = t_s - self.read_s, t_s, self.routine
        if gap_s < math.inf:
            usual_s = min(gap_s, GAP_STEPS * self.interval_s) or gap_s
            readings = GAP_INTERVALS if self.interval_s else 1  # over which it is averaged
            self.interval_s += (usual_s - self.interval_s) / readings
        level = math.nan if own.absent else own.scatter.level
        if self.zero.readings or (self.departure and not own.absent):
            level = self.expected.level
        self.sudden.score = 0.0
        for reading in self.zero.add(t_s, value, gap_s, level, own.jitter, self._readings):
            self._note_service(*reading)
            self._take(*reading, routine=routine)
        if self.zero.dead_since_s is not None:
            self.excursion, self.departure, self.outlying = None, 0.0, 0

    def _note_service(self, t_s: float, value: float) -> None:
        """An analyser that gave no new value for a day was out of service, so it starts afresh.

        If it went on giving the old one, the new may be a true change, which is tested first.
        """
        last_s, last = self._readings[-1] if self._readings else (t_s, math.nan)
        silent = t_s - last_s > GAP_INTERVALS * self.interval_s
        still_s = t_s - self._changed_s if value != last and not self.routine.absent else 0
        self._changed_s = t_s if value != last else self._changed_s
        if silent and still_s > DAY_S:
            self._afresh_s, self._settled, self.excursion, self.departure = t_s, None, None, 0.0
        elif still_s > max(OUTLASTING_S, GAP_STEPS * self.interval_s):
            self._afresh_s = t_s + SETTLED_S
        if silent and (self.interval_s < GRAB_S or still_s > DAY_S):
            self._readings.clear()
        if t_s >= self._afresh_s and not self.excursion:
            self.routine.scatter.peers.remove(self.routine.scatter)
            self.routine, self._afresh_s = Routine(*self._settings), math.inf

    def _take(self, t_s: float, value: float, *, routine: bool) -> None:
        own, declared, before = self.routine, t_s < self._baseline_s, self.outlying
        self._smooth(t_s, value)
        own.advance(t_s, self.interval_s, len(self._readings))
        if own.bounds and ROW_S / 2 < self.interval_s < GRAB_S:
            self.sudden.add(t_s, value, self.interval_s, max(own.scatter.digit, own.jitter))
        self.outlying = 0
        for sign in self._signs if own.bounds and not declared else ():
            if bound := self._broken(sign, [sign * value] * 2, RARE * own.noise):
                self.outlying = sign
            # Where nothing is routine, two far readings are enough.
            if not (before == self.outlying == sign and self._is_prompt()):
                bound = self._broken(sign, self._lasted[sign])
            if bound and not self.excursion:
                self._raise(t_s, sign, *bound)
        if self.excursion:
            self._follow(self.excursion, t_s)
        if not self.excursion:
            routine |= declared
            if len(self._readings) >= LEAST_READINGS:
                own.background.learn(self._median, self._lasted if routine else None)
            own.learn(value, routine=routine and not self.outlying)
            self._displace(t_s)

    def _smooth(self, t_s: float, value: float) -> None:
        readings = self._readings
        readings.append((t_s, value))
        since_s = t_s - min(WINDOW_S, _WINDOW_SHARE * t_s)
        while len(readings) > LEAST_READINGS and readings[0][0] < since_s:
            readings.popleft()
        values = sorted([value for _, value in readings])
        low, high = values[(len(values) - 1) // 2], values[len(values) // 2]
        # Of two in the middle, the less alarming.
        self._median = max(low, min(high, self.routine.scatter.level))
        brief = [value for at_s, value in readings if at_s > t_s - SPIKE_S]
        brief += [readings[-len(brief) - 1][1]] if len(brief) < len(values) else []
        self._lasted = {1: [min(brief), values[0]], -1: [-max(brief), -values[-1]]}
        prompt = self._is_prompt() or self.interval_s < ROW_S / 2 or t_s - since_s < SPIKE_S
        if len(values) < LEAST_READINGS or (not prompt and readings[0][0] > t_s - SPIKE_S):
            self._lasted = {1: [-math.inf] * 2, -1: [-math.inf] * 2}
        elif prompt:
            self._lasted = {1: [self._median] * 2, -1: [-self._median] * 2}

    def _is_prompt(self) -> bool:
        return self.routine.absent or self.routine.operating < 1

    def _broken(
        self, sign: int, lasted: list[float], least: float = 0.0
    ) -> tuple[float, float] | None:
        for (reference, limit), value in zip(self.routine.bounds[sign], lasted, strict=True):
            if value > reference + max(limit, least):
                return reference, limit
        return None

    def _raise(self, t_s: float, sign: int, reference: float, limit: float) -> None:
        self.routine.forget_the_onset()
        settled, past = self._settled, sign * self._readings[-1][1] - reference
        if settled and sign * settled.step < 0 and t_s < settled.start_s + WEEK_S:
            # The way back to its former level is no news.
            back = sign * min(max(past, limit), abs(settled.step))
            settled.step += back
            self.routine.shift(back)
            return
        beyond = (at_s for at_s, value in self._readings if sign * value - reference > limit)
        onset_s, foreign = next(beyond, t_s), self.routine.absent
        self.excursion = Excursion(t_s, onset_s, sign, reference, limit, self.expected, foreign)

    def _follow(self, excursion: Excursion, t_s: float) -> None:
        sign, own = excursion.sign, self.routine
        # The median may not yet show what raised the alarm.
        last_two = min(sign * value for _, value in list(self._readings)[-2:])
        level = max(
            sign * self._median, last_two if self.outlying == sign else self._lasted[sign][0]
        )
        departure = level - excursion.reference
        excursion.peak = max(excursion.peak, departure)
        age_s = t_s - excursion.start_s
        if departure < excursion.limit / 2:
            self.excursion = None
            self._recognise(excursion)
        elif age_s > (OUTLASTING_S if excursion.foreign else SETTLED_S) and not self.zero.readings:
            excursion.step = sign * max(level - sign * own.expected.level, 0)
            own.shift(excursion.step)
            self._recognise(replace(excursion))
            if (first := self._settled) and first.sign == sign and first.limit < math.inf:
                excursion.expected, excursion.foreign = first.expected, first.foreign
                excursion.step += first.step
            self._settled, self.excursion = excursion, None
            # What was learned of its absence says nothing of how it varies.
            self._afresh_s = t_s if excursion.foreign else self._afresh_s
        self.departure = sign * departure if self.excursion else 0.0

    def _displace(self, t_s: float) -> None:
        """A level that has settled elsewhere is still an alarm, until it goes back."""
        if settled := self._settled:
            away, age_s = self._median - settled.expected.level, t_s - settled.start_s
            lasting = settled.sign * away > settled.limit / 2
            foreign = settled.foreign and lasting
            self.departure = away if foreign or (lasting and age_s < TURNOVER_S) else 0.0
            self._settled = settled if foreign or age_s < WEEK_S else None
            # Once it has been back, it is only the way back that is remembered.
            settled.limit = settled.limit if lasting else math.inf

    def _recognise(self, excursion: Excursion) -> None:
        """Operations repeat, and contamination does not."""
        start_s, since_s = excursion.start_s, excursion.start_s - ROUTINE_DAYS * DAY_S
        self._past = [one for one in self._past if one.start_s > since_s] + [excursion]
        alike = [one for one in self._past if one.sign == excursion.sign]
        daily = {
            day: one.peak
            for day in range(_REPEATS)
            for one in alike
            if abs(start_s - day * DAY_S - one.start_s) < SLIP_H * HOUR_S
        }
        regimes = [one.peak for one in alike if one.step and excursion.step]
        if excursion.marginal and not excursion.step and 0 < self.routine.youth < 1:
            # So young a record is likelier to have met more of its routine than contamination.
            self.routine.background.allow(excursion.sign, excursion.peak)
        for peaks in ([*daily.values()], regimes):
            if len(peaks) >= _REPEATS and not self.routine.absent:
                self.routine.background.allow(excursion.sign, median(peaks))
