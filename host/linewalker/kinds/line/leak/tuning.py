"""Learns the levels of the budget's random terms from a line's own data, by their likelihood."""

import math

import numpy as np

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.line.leak import hydraulics as h
from linewalker.kinds.line.leak import kalman as k
from linewalker.kinds.line.leak.budget import (
    CREEP,
    DAILY,
    FLUTTER,
    FLUTTER_TIME,
    UNREPEATED,
    WANDER,
)
from linewalker.kinds.line.leak.estimate import NO_BANK
from linewalker.kinds.line.leak.history import FilterRun
from linewalker.kinds.line.uncertainty import FRICTION

Levels = dict[str, float]

# The least and greatest multiple of each default. A stated creep is a bound, so it never grows.
_RANGES = {
    WANDER: (0.05, 700.0),
    FLUTTER: (0.5, 700.0),
    FLUTTER_TIME: (0.3, 7.0),
    FRICTION: (0.02, 700.0),
    CREEP: (0.05, 1.0),
    DAILY: (0.05, 7.0),
    UNREPEATED: (0.3, 16.0),
}
_FIRST_FLUTTERS = (2.0, 5.0, 12.0, 30.0, 80.0)  # times the default wander
_FLUTTER_FACTORS = np.array([0.6, 0.8, 1.0, 1.25, 1.6])
# A meter that flutters is taken to wander too, until a log is long enough to show otherwise.
_WANDER_FLUTTERS, _WANDER_TESTED_S = 2.0, HOUR_S
_FLUTTER_CAUTION = 5.0  # its estimate from n ticks is uncertain by about 2/√n; 2.5 times that
_HOPELESS = 10.0  # in log likelihood; a greater flutter than one that loses this is not tried
_UP, _DOWN = 2.5, 0.4
_EVIDENCE = {_UP: 1.5, _DOWN: 0.3}  # in log likelihood, without which a level stays
_TICKS, _UNSETTLED_TICKS = 1536, 64
_PART_DAY_S = 0.2 * DAY_S  # less says nothing of what changes from day to night
_LEAST_SCALE = 0.25


def unsettled_ticks(history: FilterRun) -> int:
    """A log often begins as the line starts up, which is no guide to how it runs."""
    return min(history.now.tick // 3, _UNSETTLED_TICKS)


class _Search:
    """Over the rows from `start` on."""

    def __init__(self, history: FilterRun, start: int) -> None:
        self._history, self._start = history, max(start, history.oldest)
        self._sums: dict[tuple[float, ...], Floats] = {}
        # These stay fixed. Noise would nudge them differently in each trial, and as the capacity
        # scales the pressures' noise, that would outweigh the levels' own effect.
        noise = history.noise
        self.untested = noise.by_activity & (history.now.p.diagonal() > noise.most / 2)

    def likelihood(self, levels: Levels, least_scale: float = _LEAST_SCALE) -> float:
        history, key = self._history, tuple(levels.values())
        if key not in self._sums:
            estimate = history.restarted(self._start, levels, NO_BANK)
            estimate.p[self.untested], estimate.p[:, self.untested] = 0.0, 0.0
            noise = history.budget.uncertainty(levels)
            history.run(estimate, history.rows(estimate.tick, self._start), noise=noise)
            history.forget_offsets(estimate)
            self._sums[key] = history.run(estimate, history.rows(self._start), noise=noise)
        # The common scale is left free, so that a level cannot stand in for the noise.
        sums = self._sums[key]
        scale = max(sums[k.CLIPPED] / max(sums[k.FREEDOM], 1), least_scale)
        misfit = sums[k.FREEDOM] * math.log(scale) + sums[k.CLIPPED] / scale
        return float(-(sums[k.LOG_VARIANCES] + misfit) / 2)

    def stepped(self, levels: Levels, terms: list[str], factor: float) -> Levels:
        """These terms together, by this factor, for as long as the data favour that."""
        while True:
            moved = {term: levels[term] * factor for term in terms}
            trial = levels | {t: v for t, v in moved.items() if _RANGES[t][0] <= v <= _RANGES[t][1]}
            if trial == levels or not self.is_better(trial, levels, factor):
                return levels
            levels = trial

    def is_better(self, trial: Levels, levels: Levels, factor: float) -> bool:
        """A rise must be needed at the true scale, since that is what the thresholds go by."""
        scales = (_LEAST_SCALE, 1.0) if factor == _UP else (_LEAST_SCALE,)
        gain = min(self.likelihood(trial, s) - self.likelihood(levels, s) for s in scales)
        return gain > _EVIDENCE[factor]

    def either_way(self, levels: Levels, term: str) -> Levels:
        raised = self.stepped(levels, [term], _UP)
        return raised if raised != levels else self.stepped(levels, [term], _DOWN)


def _learn_flutter(search: _Search, levels: Levels) -> Levels:
    """It comes first, as a great enough wander would do for it, and would hide a sudden loss."""
    calm = levels | {WANDER: min(levels[WANDER], 1.0)}
    levels = calm if levels[FLUTTER] else levels
    for flutter in () if levels[FLUTTER] else _FIRST_FLUTTERS:
        trial = calm | {FLUTTER: flutter}
        gain = search.likelihood(trial) - search.likelihood(levels)
        if gain > _EVIDENCE[_UP]:
            levels = trial
        elif gain < -_HOPELESS:
            break
    if not levels[FLUTTER]:
        return levels
    # Being most of the noise, it sets the thresholds, so it is fitted finely and at its true scale.
    for _ in range(2):
        levels = search.either_way(levels, FLUTTER_TIME)
        flutters = (levels[FLUTTER] * _FLUTTER_FACTORS).clip(*_RANGES[FLUTTER]).tolist()
        trials = [levels | {FLUTTER: flutter} for flutter in flutters]
        levels = max(trials, key=lambda trial: search.likelihood(trial, 1.0))
    return levels


def widen_days(history: FilterRun) -> bool:
    """Allow for a greater swing from day to night, if any is credible."""
    level = history.levels.get(DAILY, 1.0)
    if level * _UP > _RANGES[DAILY][1]:
        return False
    history.levels[DAILY] = max(level, 1.0) * _UP
    history.noise = history.budget.uncertainty(history.levels)
    return True


def learn_levels(history: FilterRun) -> None:
    """A level moves only while the data favour that, so what they do not test stays as it was."""
    step_s, tick = history.budget.step_s, history.now.tick
    levels = dict.fromkeys(_RANGES, 1.0) | {FLUTTER: 0.0} | history.levels
    first = max(tick - _TICKS, unsettled_ticks(history))
    recent = _Search(history, first)
    levels = recent.either_way(_learn_flutter(recent, levels), WANDER)
    levels = recent.either_way(levels, FRICTION)
    if history.now.memory[h.FURTHEST] or not recent.untested[history.noise.by_activity].all():
        levels = recent.either_way(levels, UNREPEATED)
    start = max(tick - max(round(DAY_S / step_s), _TICKS), unsettled_ticks(history))
    if (tick - start) * step_s > _PART_DAY_S:
        # Slow terms look alike, so that each alone can seem to be needed.
        slow = recent if start == first else _Search(history, start)
        levels = slow.either_way(slow.stepped(levels, [CREEP, DAILY, FRICTION], _DOWN), DAILY)
        levels = slow.stepped(levels, [CREEP], _UP)
    else:
        levels = recent.stepped(levels, [DAILY], _UP)
    if tick * step_s < _WANDER_TESTED_S:
        levels[WANDER] = max(levels[WANDER], _WANDER_FLUTTERS * levels[FLUTTER])
    levels[FLUTTER] *= 1 + _FLUTTER_CAUTION / math.sqrt(min(tick, _TICKS))
    history.levels, history.noise = levels, history.budget.uncertainty(levels)
