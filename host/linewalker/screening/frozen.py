"""Tells a frozen channel from one that is rounded, stored with a dead band, or simply steady.

A hold is the number of rows for which a value repeats while other channels move. How long a hold
is believable depends on how the channel has behaved until then.
"""

import math

import numpy as np
from numpy.typing import NDArray

from linewalker.base.durations import DAY_S
from linewalker.base.samples import Floats
from linewalker.site.channel import Channel, Scale

# The longest believable hold, in rows, of a channel that...
FEWEST_HELD = 30  # is noisy and finely resolved; no shorter hold or silence is ever a fault
_STATED_NOISE = 300  # has never moved, though the site gives it noise
_ROUNDED = 600  # is noisy, but often repeats, until a day has shown so many steps
_UNMOVED = 2000  # has never moved
_SMOOTH = 3600  # moves smoothly, as a historian's interpolated values do
TIMES_LONGEST = 10  # and never less than this many times its longest hold so far
_ROWS_TO_KNOW = 60
# Water quality wanders from day to day, so an analyser's hold is limited in time as well.
_ANALYSERS = ("concentration", "conductivity", "ph", "turbidity", "redox")
_ANALYSER_HOLD_S = 2 * DAY_S
_TURNING_SHARE, _LEAPING_SHARE = 0.15, 0.005  # of rows; the second takes noise of 0.35 steps
# A noisy channel is set aside at this share of its limit, before its error can look like a leak.
_SET_ASIDE = 1 / 3

Mask = NDArray[np.bool_]
_LEAP_STEPS = 1.5  # more than one step, which a flickering last digit does not make
# A finely resolved channel seldom repeats, and moves by several steps at a time.
_FINE_REPEATS, _FINE_STEPS = 0.1, 5


class _StepStatistics:
    def __init__(self) -> None:
        self.steps = self.repeats = self.reversals = self.leaps = self.longest = 0
        self.travel, self.least_step, self._last_step = 0.0, math.inf, 0.0

    def learn(self, holds: NDArray[np.int64], steps: Floats) -> None:
        """Each hold ended with its step."""
        if len(steps):
            self.steps += len(steps)
            self.repeats += int(holds.sum())
            self.longest = max(self.longest, int(holds.max()))
            reverses = steps * np.append(self._last_step, steps[:-1]) < 0
            self.reversals += int(reverses.sum())
            least = np.minimum(np.minimum.accumulate(np.abs(steps)), self.least_step)
            self.leaps += int((reverses & (np.abs(steps) > _LEAP_STEPS * least)).sum())
            self.travel += float(np.abs(steps).sum())
            self.least_step = min(self.least_step, float(np.abs(steps).min()))
            self._last_step = steps[-1]

    @property
    def noisy(self) -> bool:
        """White noise turns round on two rows in three, and often by more than the least step.

        A rounded value that only flickers between two levels may settle on one for good.
        """
        rows = self.steps + self.repeats
        turning = self.reversals > _TURNING_SHARE * rows and self.leaps > _LEAPING_SHARE * rows
        return rows >= _ROWS_TO_KNOW and turning

    @property
    def finely_resolved(self) -> bool:
        return (
            self.repeats < _FINE_REPEATS * self.steps
            and self.travel > _FINE_STEPS * self.least_step * self.steps
        )


class FrozenCheck:
    """With a channel's `stuck_after`, holds are counted in milliseconds and that is their limit."""

    def __init__(self, channel: Channel, scale: Scale) -> None:
        self._measures, self._scale = channel.measures, scale
        self._stated_ms = channel.stuck_after and max(1000 * channel.stuck_after, 1)
        self._past = _StepStatistics()
        self._level, self._hold, self._last_ms = math.nan, 0, 0
        self._since_s = 0.0  # from which the level has been read

    def check(self, t_s: Floats, values: Floats, should_move: Mask) -> tuple[Mask, Mask]:
        """Which values are set aside, and which frozen. Repeats count where it `should_move`."""
        set_aside, frozen = np.zeros((2, len(values)), bool)
        if not len(values):
            return set_aside, frozen
        weights = should_move.astype(np.int64)
        if self._stated_ms:
            t_ms = np.round(1000 * t_s).astype(np.int64)
            weights *= np.diff(t_ms, prepend=self._last_ms)
            self._last_ms = t_ms[-1]
        if math.isnan(self._level):
            self._level, weights[0], self._since_s = values[0], 0, t_s[0]
        changed = values != np.append(self._level, values[:-1])
        # The first run carries on from the last block; the last is still going.
        starts = np.append(0, np.flatnonzero(changed))
        stops = np.append(starts[1:], len(values))
        levels = np.append(self._level, values[changed])
        counted = np.append(0, np.cumsum(weights * ~changed))
        before = counted[starts]
        before[0] -= self._hold
        holds, steps = counted[stops] - before, np.diff(levels)
        learned = 0
        least = self._stated_ms or _SET_ASIDE * max(FEWEST_HELD, TIMES_LONGEST * self._past.longest)
        for run in np.flatnonzero(holds >= least).tolist():
            self._past.learn(holds[learned:run], steps[learned:run])
            limit = self._stated_ms or self._limit(levels[run], t_s[starts[run]])
            early = not self._stated_ms and self._past.noisy and self._past.finely_resolved
            rows = slice(starts[run], stops[run])
            held = counted[1:][rows] - before[run]
            set_aside[rows], frozen[rows] = (
                held >= limit * (_SET_ASIDE if early else 1),
                held >= limit,
            )
            learned = run + int(holds[run] >= limit)
        since_s = np.append(self._since_s, t_s[changed])
        if self._measures in _ANALYSERS and not self._stated_ms:
            runs = np.cumsum(changed)
            long = (t_s - since_s[runs] >= _ANALYSER_HOLD_S) & (
                counted[1:] - before[runs] >= FEWEST_HELD
            )
            for run in np.unique(runs[long]).tolist():
                # Two digits, as in a pH of 7.2, may truly stay for days.
                frozen |= long & (runs == run) & (not self._is_round(levels[run], 2))
        self._since_s = since_s[-1]
        self._past.learn(holds[learned:-1], steps[learned:])
        self._level, self._hold = levels[-1], int(holds[-1])
        return set_aside | frozen, frozen

    def _limit(self, level: float, now_s: float) -> float:
        past = self._past
        if past.noisy:
            is_known = past.finely_resolved or past.steps > _ROUNDED and now_s > DAY_S
            limit = FEWEST_HELD if is_known else _ROUNDED
        elif self._measures == "demand" or self._is_round(level):
            return math.inf  # a set point, or all that coarse rounding shows
        elif past.steps:
            limit = _SMOOTH
        else:
            limit = _STATED_NOISE if self._scale.noise else _UNMOVED
        return max(limit, TIMES_LONGEST * past.longest)

    def _is_round(self, level: float, digits: int = 4) -> bool:
        """No absolute pressure is truly zero, so that does not count."""
        reading = (level - self._scale.offset) / self._scale.gain
        return level != 0 and math.isclose(float(f"{reading:.{digits}g}"), reading, abs_tol=1e-12)
