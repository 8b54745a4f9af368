"""Averages a log's rows, however they are spaced, into even samples as a node would take."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from linewalker.base.samples import Block, Floats
from linewalker.signals.held import longest_wait_s

Mask = NDArray[np.bool_]
HELD_S = 0.5  # a live transducer never repeats a value for so long
_PASSING_S = 2.0  # in a log without noise, a first wave takes up to this to pass a station
_ABSURD_PA = 1e10


class EvenResampler:
    """Sample k is the mean from k to k + 1 periods. `stations` lists each one's columns."""

    def __init__(
        self, stations: Sequence[Sequence[int]], period_s: float, interval_s: float
    ) -> None:
        self._stations, self._period_s = stations, period_s
        self.columns = [column for station in stations for column in station]
        self._gap_s = max(longest_wait_s(interval_s), period_s)
        self._next: int | None = None
        self._kept = {column: np.empty((2, 0)) for column in self.columns}  # times and values
        self._changed_s = dict.fromkeys(self.columns, -math.inf)
        self._alive_s = [math.inf] * len(stations)  # when any of a station's values first changed

    def take(self, block: Block, until_s: float, whole: int = 1) -> tuple[int, Floats]:
        """The next sample's number, and those complete by then, in multiples of `whole`."""
        span_s = whole * self._period_s
        start = whole * math.floor(block.t_s[0] / span_s)
        if self._next is None or (start - self._next) * self._period_s > HELD_S + self._gap_s:
            self._next = start
        first = self._next
        self._next = max(whole * math.floor((until_s - self._gap_s) / span_s), first)
        edges_s = np.arange(first, self._next + 1) * self._period_s
        values, means = block.trusted(), []
        for k, station in enumerate(self._stations):
            changes = [self._changes(block.t_s, values[:, column], column) for column in station]
            moved_s = (t_s[changed][0] for t_s, _, changed in changes if changed.any())
            self._alive_s[k] = min([self._alive_s[k], *moved_s])
            for column, (t_s, live, changed) in zip(station, changes, strict=True):
                since_s = np.where(changed, t_s, self._changed_s[column])
                since_s = np.maximum.accumulate(since_s)
                self._changed_s[column] = since_s.max(initial=self._changed_s[column])
                held = (t_s - since_s > HELD_S) & (t_s > self._alive_s[k] + _PASSING_S)
                means.append(self._means(column, t_s[~held], live[~held], edges_s))
        return first, np.column_stack(means)

    def _changes(self, t_s: Floats, values: Floats, column: int) -> tuple[Floats, Floats, Mask]:
        known = np.abs(values) < _ABSURD_PA
        t_s, values, kept = t_s[known], values[known], self._kept[column][1]
        before = kept[-1:] if len(kept) else values[:1]
        return t_s, values, np.diff(values, prepend=before) != 0

    def _means(self, column: int, t_s: Floats, values: Floats, edges_s: Floats) -> Floats:
        t_s, values = kept = np.hstack([self._kept[column], [t_s, values]])
        self._kept[column] = kept[:, max(int(np.searchsorted(t_s, edges_s[-1])) - 1, 0) :]
        if len(t_s) < 2:
            return np.full(len(edges_s) - 1, np.nan)
        intervals_s, level = np.diff(t_s), values[0]
        area = np.append(0.0, np.cumsum(((values[1:] + values[:-1]) / 2 - level) * intervals_s))
        gaps = np.append(0.0, np.cumsum(intervals_s > self._gap_s))
        means = level + np.diff(np.interp(edges_s, t_s, area, np.nan, np.nan)) / self._period_s
        return np.where(np.diff(np.interp(edges_s, t_s, gaps)) > 0, np.nan, means)
