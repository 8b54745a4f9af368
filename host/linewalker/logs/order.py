"""Makes times increase: skips stray and repeated ones, and spreads those stamped too coarsely."""

from collections.abc import Iterable, Iterator
from itertools import chain, takewhile

import numpy as np

from linewalker.base.events import span
from linewalker.base.samples import Floats
from linewalker.logs.limits import MAX_SORTED
from linewalker.logs.pace import Pace, measure_pace
from linewalker.logs.remarks import Remarks, refusal
from linewalker.logs.shares import AT_AN_END
from linewalker.logs.spool import LINE, TIME, Spool

_STRAYS = 20  # the most rows on end that can be taken for wrongly stamped
_OUT_OF_ORDER = "a time out of order"
_ROWS_A_STRAY = 50  # a longer step back is no slip of a clock, but a second log
_HELD_ROWS = _ROWS_A_STRAY * _STRAYS  # of which the longest run of strays is still a slip
_BURST_SHARE = 0.25  # the most of a log's time that a burst takes


class _Sorter:
    """Where time steps back, it gives up the rows before the step or those after: the fewer."""

    def __init__(self, total: int, remarks: Remarks) -> None:
        self._remarks = remarks
        self._most_behind = max(_STRAYS, total // _ROWS_A_STRAY)
        self._behind = 0
        self._step = (0.0, 0.0)

    def keep(self, rows: Floats, settled: int, stop: int) -> Floats:
        """Of `rows[:stop]`, whose first `settled` are in order. Later rows are only looked at."""
        if not self._behind and (np.diff(rows[:stop, TIME]) >= 0).all():
            return rows[:stop]
        t = rows[:, TIME].tolist()
        kept = list(range(settled))
        for i in range(settled, stop):
            latest = t[kept[-1]] if kept else -np.inf
            if t[i] >= latest:
                if self._behind:
                    # Exports that overlap repeat their rows exactly.
                    pair = np.delete(rows[[i, kept[-1]]], LINE, axis=1)
                    self.caught_up(np.array_equal(pair[0], pair[1], equal_nan=True))
                kept.append(i)
                continue
            if not self._behind:
                ahead = sum(t[j] > t[i] for j in kept[-_STRAYS - 1 :])
                behind = len(list(takewhile(latest.__gt__, t[i : i + _STRAYS])))
                if ahead < behind or ahead == behind < len(kept):
                    kept[-ahead:] = [i]
                    continue
                self._step = rows[i, LINE], latest - t[i]
            self._behind += 1
        self._remarks.skip(_OUT_OF_ORDER, np.delete(rows[:stop, LINE], kept))
        return rows[kept]

    def caught_up(self, repeated: bool) -> None:
        if self._behind > self._most_behind and not repeated:
            line, step_s = self._step
            cause = f"the time goes back by {span(step_s)} and stays back for {self._behind} rows"
            raise refusal(line, f"{cause}; split the file here, or sort it by time")
        self._behind = 0


def in_order(chunks: Iterable[Floats], total: int, remarks: Remarks) -> Iterator[Floats]:
    sorter = _Sorter(total, remarks)
    held, settled = None, 0
    for chunk in chunks:
        rows = chunk if held is None else np.vstack([held, chunk])
        stop = max(len(rows) - _STRAYS, settled)
        kept = sorter.keep(rows, settled, stop)
        # Rows are held back, since a later step may show them to be strays.
        settled = min(len(kept), _HELD_ROWS)
        yield kept[: len(kept) - settled]
        held = np.vstack([kept[len(kept) - settled :], rows[stop:]])
    if held is not None:
        yield sorter.keep(held, settled, len(held))
        sorter.caught_up(repeated=False)


def without_repeats(chunks: Iterable[Floats], remarks: Remarks) -> Iterator[Floats]:
    latest = -np.inf
    for rows in chunks:
        before = np.maximum.accumulate(np.append(latest, rows[:, TIME]))
        fresh, latest = rows[:, TIME] > before[:-1] + 1e-8, before[-1]
        remarks.skip("a repeated time", rows[~fresh, LINE])
        yield rows[fresh]


def spread(chunks: Iterable[Floats], pace: Pace) -> Iterator[Floats]:
    """Rows that share a stamp are spaced evenly up to the next one."""
    held, first = None, True
    for chunk in chain(chunks, [None]):
        rows = np.vstack([part for part in (held, chunk) if part is not None])
        if not len(rows):
            continue
        starts = np.flatnonzero(np.diff(rows[:, TIME], prepend=-np.inf))
        counts = np.diff(starts, append=len(rows))
        if counts.max() > MAX_SORTED:
            cause = f"more than the limit of {MAX_SORTED} rows have this time"
            raise refusal(rows[starts[counts.argmax()], LINE], cause)
        room = np.minimum(np.diff(rows[starts, TIME], append=np.inf), pace.step_s)
        # The log starts and stops part of the way through a stamp.
        slots, origins = counts.copy(), starts.copy()
        whole = int(np.median(counts[1:-1])) if len(counts) > 2 else round(pace.rows_a_stamp)
        slots[-1] = max(slots[-1], whole)
        if first:
            slots[0] = max(slots[0], whole)
            origins[0] -= slots[0] - counts[0]
        done = len(rows) if chunk is None else starts[-1]
        held, first = rows[done:].copy(), first and not done
        places = np.arange(len(rows)) - np.repeat(origins, counts)
        rows[:, TIME] += places * np.repeat(room / slots, counts)
        yield rows[:done]


def trim_strays(spool: Spool, pace: Pace, remarks: Remarks) -> None:
    """A wrong time at either end breaks no order, but lies further off than the log is long."""
    count = AT_AN_END
    if len(spool) < 4 * count:
        return
    first, last = spool[: count + 1], spool[-count - 1 :][::-1]
    far_s = max(last[-1, TIME] - first[-1, TIME], 1000 * pace.long_step_s)
    strays = []
    for rows in (first, last):
        gaps = np.flatnonzero(np.abs(np.diff(rows[:, TIME])) > far_s)
        strays.append(int(gaps[-1]) + 1 if len(gaps) else 0)
        remarks.skip("a time far from all others", rows[: strays[-1], LINE])
    spool.trim(*strays)


def average_burst(spool: Spool, remarks: Remarks) -> None:
    """A logger may empty its buffer as it starts, and a diagnosis takes its period from there."""
    if len(spool) < 2 * _STRAYS:
        return
    start_s, end_s = spool.time(0), spool.time(-1)
    middle = spool.first_from((start_s + end_s) / 2)
    later = measure_pace(Spool(spool.width - 2, [spool[middle : middle + _HELD_ROWS]]))
    first = np.diff(spool[:_STRAYS][:, TIME])
    if len(spool) - middle < _STRAYS or not later.is_regular or np.median(first) > later.step_s / 2:
        return
    rows = spool[: min(spool.first_from(start_s + _BURST_SHARE * (end_s - start_s)), MAX_SORTED)]
    slow = np.diff(rows[:, TIME]) > later.step_s / 2
    if slow[-_STRAYS:].sum() > _STRAYS / 2:
        from pandas import DataFrame

        count = int(np.cumsum(np.where(slow, -1, 1)).argmax()) + 2
        slots = (rows[count - 1, TIME] - rows[:count, TIME]) // later.step_s
        means = DataFrame(rows[:count]).groupby(-slots).mean().to_numpy(copy=True)
        means[:, TIME] = rows[count - 1, TIME] - np.unique(slots)[::-1] * later.step_s
        spool.trim(count - len(means), 0)
        spool.overwrite(means)
        remarks.note(f"The first {count} rows come faster than the rest, and are averaged.")
