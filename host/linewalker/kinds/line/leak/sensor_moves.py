"""What the readings themselves show of a sensor's error, with no model of the line."""

import numpy as np

from linewalker.kinds.line.leak import hydraulics as h
from linewalker.kinds.line.leak import rows as r
from linewalker.kinds.line.leak.estimate import Estimate
from linewalker.kinds.line.leak.history import FilterRun
from linewalker.kinds.line.leak.layout import PRESSURE
from linewalker.kinds.line.leak.subjects import Change

LEAD_IN_TICKS = 16  # before an onset, in which the model must fit too
_MOVED_SHARES = (0.6, 1.6)  # of a sensor's error, by which its reading must itself have moved
_CALM_SHARE = 0.03  # of the flow or the pressure
_MOVE_SDS = 6.0
_SIDE_TICKS = 3  # on each side of a change, whose readings show what it did
_MOST_ONSETS = 24
_TIMES_THE_OTHERS = 10  # by which a sensor that moved alone outdoes the rest


def reading_moved(history: FilterRun, change: Change) -> bool:
    """Whether the reading itself moved by the error, as it does when a sensor is at fault."""
    before = max(
        history.tick_at(change.onset_s - 2 * change.onset_sd_s) - _SIDE_TICKS, history.oldest
    )
    values = history.fields(history.rows(before))[:, change.index, r.VALUE]
    values = values[np.isfinite(values)]
    if not (len(values) and change.size):
        return False
    share = (np.median(values[-_SIDE_TICKS:]) - np.median(values[:_SIDE_TICKS])) / change.size
    return bool(_MOVED_SHARES[0] < share < _MOVED_SHARES[1])


def moved_alone(history: FilterRun, change: Change, flow_scale: float) -> bool:
    """A sensor does not fail just as the line itself moves."""
    start = max(history.tick_at(change.onset_s) - 1, history.oldest)
    stop = min(history.tick_at(change.onset_s + change.rise_s) + _SIDE_TICKS, history.now.tick)
    moves = np.ptp(history.fields(history.rows(start, stop))[..., r.LEVEL], axis=0)
    is_pressure = history.budget.sensors.roles == PRESSURE
    moves /= np.where(is_pressure, history.budget.pressure, flow_scale)
    calm = max(_CALM_SHARE, moves[change.index] / _TIMES_THE_OTHERS)
    return bool((np.delete(moves, change.index) < min(calm, 2 * _CALM_SHARE)).all())


def largest_move(history: FilterRun, start: Estimate) -> Change | None:
    """The pressure that has moved most for its noise, taken to be wrong by all of that."""
    rows = history.rows(max(start.tick - LEAD_IN_TICKS, history.oldest))
    fields = history.fields(rows)[:, : len(history.budget.layout.having(PRESSURE))]
    sds = np.sqrt((fields[..., r.NOISE] + fields[..., r.ROUNDING]).min(axis=0))
    moves = np.abs(fields[-1, :, r.LEVEL] - fields[0, :, r.LEVEL]) / sds
    j = int(moves.argmax())
    known = np.isfinite(fields[:, j, r.VALUE])
    t_s, values = rows[known, r.TIME], fields[known, j, r.VALUE]
    onsets = t_s[:-1][t_s[:-1] >= start.memory[h.LAST_S]]
    if not (moves[j] > _MOVE_SDS and len(onsets)):
        return None
    jump_s = max(t_s[np.abs(np.diff(values)).argmax()], onsets[0])
    step_s, onsets = history.budget.step_s, onsets[:: len(onsets) // _MOST_ONSETS + 1]
    shapes = [
        (jump_s, 0.0),
        (max(jump_s - step_s, onsets[0]), 2 * step_s),
        (jump_s, 2 * step_s),
    ]
    shapes += [(t, share * (t_s[-1] - t)) for t in onsets for share in (0.25, 0.5, 0.75, 1.0)]
    onset_s, rise_s = np.array(shapes).T[..., None]
    grown = ((t_s - onset_s) / rise_s.clip(1e-9)).clip(0, 1)
    grown -= grown.mean(axis=1, keepdims=True)
    squares = (grown**2).sum(axis=1) + 1e-12
    sizes = grown @ values / squares
    best = int((sizes**2 * squares).argmax())
    onset, rise = map(float, shapes[best])
    now_s = float(history.latest[r.TIME])
    return Change("sensor", float(sizes[best]), onset, rise, now_s, j, size_sd=sds[j])
