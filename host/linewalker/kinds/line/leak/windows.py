"""The detector's bank of tests: each kind of fault, from onsets of every age.

A window is a column of the filter's bank that starts again when it has lived its time. Its test
statistic is a standard normal variable if the budget is right. Where the statistics prove to
scatter more than that, the thresholds widen to match.
"""

import math
from binascii import crc32
from collections.abc import Callable
from inspect import getsource
from typing import NamedTuple

import numba
import numpy as np

from linewalker.base.durations import DAY_S
from linewalker.base.samples import Floats
from linewalker.kinds.line.leak import hydraulics as h
from linewalker.kinds.line.leak import kalman as k
from linewalker.kinds.line.leak import process_noise, reference
from linewalker.kinds.line.leak import rows as r
from linewalker.kinds.line.leak import state as st

LIVES = 8 * 2 ** np.arange(11)  # ticks
PLOTTED = (1, 4, 7)  # of those
# A normal variable passes this once in 50 million tries, which is years of all the windows.
THRESHOLD_SDS = 5.5
TRIGGER_SDS = 4.8  # lower, as no window has quite the right onset and place
# A row of results: the loss that is in the model; the loss and its threshold in each plotted
# window; and what the model expected of each sensor.
DRAWN, LOSSES, MODELLED = 0, 1, 1 + 2 * len(PLOTTED)
# Of a column: its statistic at the end of its last life, and what it must pass.
LAST, BAR = range(2)
SQUARES, COUNT, SCATTER = range(3)  # of a subject's windows of one length

_SHORTEST_RAMP = 5  # of the lives
_INHERITED = 4.0  # windows' worth of belief in the scatter of those half as long
_REMEMBERED = 64.0  # windows
_GREATEST_SQUARE = 12.0  # times the scatter


class Windows(NamedTuple):
    lives: np.ndarray
    phases: np.ndarray
    groups: np.ndarray  # its subject times the number of lives, plus its life's index


def lay_out(subjects: int) -> tuple[Windows, Floats]:
    """Two staggered windows of each length for each subject, and ramps for the first subject."""
    steps = [(s, i, False) for s in range(subjects) for i in range(len(LIVES))]
    ramps = [(0, i, True) for i in range(_SHORTEST_RAMP, len(LIVES))]
    subject, life, ramp = np.repeat(steps + ramps, 2, axis=0).T
    bank = np.zeros((k.COLUMN, len(life)))
    bank[k.SUBJECT], bank[k.RISE], bank[k.ONSET] = subject, ramp * 1e3 * DAY_S, np.inf
    phases = LIVES[life] // 2 * (np.arange(len(life)) % 2)
    return Windows(LIVES[life], phases, subject * len(LIVES) + life), bank


@numba.njit(error_model="numpy")
def _test(
    windows: Windows, tick: int, t_s: float, e: Floats, bank: Floats, marks: Floats, scatter: Floats
) -> bool:
    """Start again the windows that are due, and say whether any other is past its trigger."""
    alarm = False
    for c in range(len(windows.lives)):
        group = scatter[windows.groups[c]]
        z = bank[k.SCORE, c] / math.sqrt(bank[k.INFORMATION, c] + 1e-300)
        if (tick - windows.phases[c]) % windows.lives[c]:
            alarm |= z * z > max(TRIGGER_SDS**2 * group[SCATTER], marks[BAR, c])
            continue
        if bank[k.INFORMATION, c] and not bank[k.RISE, c]:
            # Only its falls count, so that a leak that shows slowly does not pass for scatter.
            square = min(min(z - marks[LAST, c], 0.0) ** 2, _GREATEST_SQUARE * group[SCATTER])
            kept = min(1.0, _REMEMBERED / (group[COUNT] + 1))
            group[SQUARES], group[COUNT] = (
                kept * (group[SQUARES] + square),
                kept * (group[COUNT] + 1),
            )
        marks[LAST, c], marks[BAR, c] = z, 0.0
        bank[k.ONSET, c], bank[k.SCORE :, c], e[:, c] = t_s, 0.0, 0.0
    usual = 1.0
    for g in range(len(scatter)):
        count = _INHERITED + scatter[g, COUNT]
        usual = max(usual, 1.0) if g % len(LIVES) else 1.0
        usual = (_INHERITED * usual + scatter[g, SQUARES]) / count
        # An excess that rests on few windows may well be greater.
        scatter[g, SCATTER] = 1 + max(usual - 1, 0.0) * (1 + 3 / math.sqrt(count))
    return alarm


def _compiled(sources: int) -> Callable[..., int]:
    """numba's cache notices no change in another file, but it does in a closure's variable."""

    @numba.njit(cache=True, error_model="numpy")
    def run(
        grid: h.Grid, sensors: st.Sensors, noise: st.Uncertainty, changes: k.Changes,
        directions: Floats, known: float, believed: bool, rows: Floats, x: Floats, p: Floats,
        memory: Floats, kept: Floats, e: Floats, bank: Floats, sums: Floats, windows: Windows,
        tick: int, marks: Floats, scatter: Floats, stops: bool, results: Floats,
    ) -> int:  # fmt: skip
        """Filter the rows. Returns how many it took to the first alarm, or 0 if there is none."""
        first = 0 * sources
        for i in range(len(rows)):
            result = results[i]
            k.advance(
                grid, sensors, noise, changes, directions, known, believed, rows[i], x, p, memory,
                kept, e, bank, sums, result[MODELLED:],
            )  # fmt: skip
            result[DRAWN] = x[grid.draws : grid.frictions].sum()
            if not len(windows.lives):
                continue
            alarm = _test(windows, tick + i + 1, rows[i, r.TIME], e, bank, marks, scatter)
            for j in range(len(PLOTTED)):
                c = 2 * PLOTTED[j]
                c += bank[k.INFORMATION, c + 1] > bank[k.INFORMATION, c]
                variance = 1 / bank[k.INFORMATION, c] if bank[k.INFORMATION, c] else np.nan
                result[LOSSES + 2 * j] = bank[k.SCORE, c] * variance
                variance *= scatter[PLOTTED[j], SCATTER]
                result[LOSSES + 2 * j + 1] = THRESHOLD_SDS * math.sqrt(variance)
            if alarm and not first:
                first = i + 1
                if stops:
                    break
        return first

    return run


run = _compiled(crc32("".join(map(getsource, (h, k, r, st, process_noise, reference))).encode()))
