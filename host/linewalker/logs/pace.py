"""How a log's rows follow each other, as a whole."""

from dataclasses import dataclass

import numpy as np

from linewalker.logs.shares import JITTER, MOST, OFTEN
from linewalker.logs.spool import TIME, VALUES, Spool

_SAMPLE = 20_000
_FEW_STEPS = 20  # among fewer, no step is rare
_MOST_STEP_RATIO = 2.5  # of long steps to usual ones; a steady log may miss a row


@dataclass(frozen=True)
class Pace:
    """`step_s` is the median step between different times, and `long_step_s` is rarely passed.

    `rows_a_stamp`, a mean, is above 1 if the stamps are coarser than the sampling.
    """

    newest_first: bool
    wanders: bool
    step_s: float
    long_step_s: float
    rows_a_stamp: float
    latest_s: float
    usual_rows_a_stamp: int
    is_regular: bool


def measure_pace(spool: Spool) -> Pace:
    forward = backward = repeats = fresh = 0
    latest = -np.inf
    sample = [np.empty(0)]
    for rows in spool.chunks(overlap=1):
        steps = np.diff(rows[:, TIME])
        forward += int((steps > 0).sum())
        backward += int((steps < 0).sum())
        before, after = rows[:-1][steps == 0, VALUES], rows[1:][steps == 0, VALUES]
        repeats += len(before)
        fresh += int(((before < after) | (before > after)).any(axis=1).sum())
        latest = max(latest, float(rows[:, TIME].max()))
        sample.append(np.abs(steps[steps != 0][:: 1 + len(spool) // _SAMPLE]))
    sizes = np.concatenate(sample)
    step, long_step = np.quantile(sizes if len(sizes) else 0, [0.5, 0.95], method="lower").tolist()
    stamps = forward + backward
    coarse = stamps >= 2 and fresh >= max(stamps / 3, 3)
    rows_a_stamp = 1 + repeats / (stamps + 1) if coarse else 1.0
    wanders = min(forward, backward) > 2 + OFTEN * stamps
    usual = int(np.median(np.unique(spool[:1000][:, TIME], return_counts=True)[1])) if coarse else 1
    is_regular = long_step <= _MOST_STEP_RATIO * step
    few = 0 < len(sizes) < _FEW_STEPS
    if few and np.mean(np.abs(sizes - step) <= JITTER * step) < MOST:
        is_regular, long_step = False, float(sizes.max())
    newest_first = backward > forward
    return Pace(newest_first, wanders, step, long_step, rows_a_stamp, latest, usual, is_regular)
