"""The ways in which a change may have grown, to be tried in turn: rows of (onset, rise)."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.leak import rows as r
from linewalker.kinds.line.leak.history import FilterRun
from linewalker.kinds.line.leak.subjects import Change

_AGES = 14  # evenly spaced in their logarithm
_RISES = (0.0, 0.4, 1.0)  # of the age: a step, a ramp that has ended, and one that goes on
_SHORTEST_RISE_TICKS = 1.5  # below which a ramp is a step
_NEARBY_SDS = np.array([-6, -3, -1.5, -0.7, 0, 0.7, 1.5, 3])  # more are early, as alarms are late
_ONSET_RISES = 1 / 8  # of its rise, by which a ramp's onset is unsure at least
_LONGER = 1.5  # times its rise so far, for a ramp that may have gone on


def first_shapes(history: FilterRun, earliest: int) -> Floats:
    """(onset, rise) for onsets of every age since this tick."""
    t_s, step_s = history.rows(max(earliest - 1, history.oldest))[:, r.TIME], history.budget.step_s
    count = max(len(t_s) - 1, 1)
    ages = np.unique(np.geomspace(1, count, min(count, _AGES)).round().astype(int))
    onsets = t_s[(-1 - ages).clip(-len(t_s))]
    return np.array(
        [
            (onset_s, share * (t_s[-1] - onset_s))
            for onset_s in onsets
            for share in _RISES
            if not share or share * (t_s[-1] - onset_s) > _SHORTEST_RISE_TICKS * step_s
        ]
    )


def nearby_shapes(history: FilterRun, change: Change, earliest: int) -> Floats:
    """(onset, rise) for growth that is much like this change's."""
    t_s, step_s = history.rows(max(earliest - 1, history.oldest))[:, r.TIME], history.budget.step_s
    spread_s = max(change.onset_sd_s, _ONSET_RISES * change.rise_s, step_s)
    wanted = change.onset_s + spread_s * _NEARBY_SDS
    ticks = np.unique(np.searchsorted(t_s, wanted - step_s / 2).clip(0, max(len(t_s) - 2, 0)))
    shapes = set()
    for onset_s in t_s[ticks]:
        age_s, end_s = t_s[-1] - onset_s, change.onset_s + change.rise_s - onset_s
        middle_s = 2 * (change.onset_s + change.rise_s / 2 - onset_s)
        for rise_s in (0.0, middle_s, _LONGER * end_s + step_s, age_s):
            shapes.add((onset_s, min(max(rise_s, 0.0), age_s) * (rise_s > step_s)))
    return np.array(sorted(shapes))
