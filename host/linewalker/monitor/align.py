"""Puts the samples of several sources into common rows, evenly spaced in site time.

A value goes to the nearest row and is never interpolated, which would change its noise. A channel
whose source gave nothing for a row is NaN there, with the quality STALE.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from linewalker.base.samples import Block, Floats, Quality
from linewalker.sources.source import MISSED_POLLS

SILENT_S = 5.0  # at least; a source is waited for, and its reading stands, until then
_SLIP = 0.75  # of a block; more than a half, so that jitter cannot make a source hop between rows


@dataclass
class Input:
    """Gives `columns` once in `span_s`. If `held`, a reading stands until the next is overdue."""

    columns: Sequence[int]
    span_s: float
    held: bool = False
    owes_from: float = -math.inf  # the first row that it may yet add to
    last: tuple[float, int] | None = None  # its latest block's time, in spans, and place
    held_until_s: float = -math.inf


class _Row:
    def __init__(self, width: int, arrived: float) -> None:
        self.arrived = arrived
        self.values = np.full(width, np.nan)
        self.quality = np.full(width, Quality.STALE, np.uint8)
        self.good = np.zeros(width, int)

    def add(self, columns: Sequence[int], values: Floats, quality: NDArray[np.uint8]) -> None:
        """The mean of the good values; with none, the latest."""
        good, before, mean = quality == Quality.GOOD, self.good[columns], self.values[columns]
        mean = np.where(good, mean + (values - mean) / (before + 1), mean)
        self.values[columns] = np.where(before, mean, values)
        self.quality[columns] = np.where(before, Quality.GOOD, quality)
        self.good[columns] = before + good


class Aligner:
    """Row k holds what was sampled from k periods on, and is stamped `lag_s` later, at its end."""

    def __init__(
        self, width: int, sources: dict[str, Input], period_s: float, lag_s: float = 0.0
    ) -> None:
        self.period_s = period_s
        self._width = width
        self._sources = sources
        self._lag_s = lag_s
        self._open: dict[int, _Row] = {}
        self._next = 0
        self._previous = _Row(width, 0.0)

    def resume_after(self, t_s: float) -> None:
        self._next = round((t_s - self._lag_s) / self.period_s) + 1

    def add(
        self, name: str, start_s: float, values: Floats, quality: NDArray[np.uint8], now: float
    ) -> None:
        """One block or reading, with the site time of its first sample."""
        source = self._sources[name]
        if source.held:
            row = max(round(start_s / self.period_s), self._next)
            source.owes_from = round((start_s + source.span_s) / self.period_s)
        else:
            rows_a_block = source.span_s / self.period_s
            place = self._place(source, start_s / source.span_s)
            row = math.floor((place + 0.5) * rows_a_block)
            source.owes_from = math.floor((place + 1.5) * rows_a_block)
        if row >= self._next:
            if row not in self._open:
                self._open[row] = _Row(self._width, now)
            self._open[row].add(source.columns, values, quality)

    @staticmethod
    def _place(source: Input, spans: float) -> int:
        place = round(spans)
        if source.last:
            in_step = source.last[1] + round(spans - source.last[0])
            place = in_step if abs(spans - in_step) <= _SLIP else place
        source.last = spans, place
        return place

    def take(self, now: float) -> Block | None:
        """The rows that every source has passed, or that have waited long enough."""
        complete = min(source.owes_from for source in self._sources.values())
        overdue = now - SILENT_S - 2 * self.period_s
        times, rows = [], []
        for number in sorted(self._open):
            if number >= complete and self._open[number].arrived > overdue:
                break
            times.append(round(number * self.period_s + self._lag_s, 6))
            rows.append(self._hold(self._open.pop(number), times[-1]))
            self._next = number + 1
        if not rows:
            return None
        values, quality = np.array([r.values for r in rows]), np.array([r.quality for r in rows])
        return Block(np.array(times), values, quality)

    def _hold(self, row: _Row, t_s: float) -> _Row:
        for source in self._sources.values():
            columns = source.columns
            if source.held and (row.quality[columns] != Quality.STALE).any():
                source.held_until_s = t_s + MISSED_POLLS * source.span_s
            elif source.held and t_s <= source.held_until_s:
                row.add(columns, self._previous.values[columns], self._previous.quality[columns])
        self._previous = row
        return row
