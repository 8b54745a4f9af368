"""A record for plots that stays the same size however long the run."""

import numpy as np

from linewalker.base.samples import Floats

POINTS = 1000
_MOST_WAITING = 50


class Trace:
    """Keeps the least, mean and greatest value of each column in up to 2,000 spans of rows."""

    def __init__(self, columns: int) -> None:
        self._columns, self._rows_a_span = columns, 1
        # A row a span: rows, summed time, then per column: count, sum, least, greatest.
        self._spans: Floats = np.empty((0, 2 + 4 * columns))
        self._waiting: list[Floats] = []  # as one row at a time is slow to merge

    def add(self, t_s: Floats, values: Floats) -> None:
        """`values` has a row for each time; NaN is a gap."""
        if len(t_s):
            self._waiting.append(np.concatenate([t_s[:, None], values], axis=1))
        if max(len(t_s), len(self._waiting)) > _MOST_WAITING:
            self._merged()

    def _merged(self) -> Floats:
        """The spans, with all rows so far."""
        if not self._waiting:
            return self._spans
        t_s, values = np.split(np.concatenate(self._waiting), [1], axis=1)
        known, self._waiting = np.isfinite(values), []
        rows = np.hstack(
            [np.ones_like(t_s), t_s, known, np.where(known, values, 0), values, values]
        )
        if len(self._spans) and self._spans[-1, 0] < self._rows_a_span:
            rows = np.vstack([self._spans[-1:], rows])
            self._spans = self._spans[:-1]
        self._spans = np.vstack([self._spans, self._merge(rows)])
        while len(self._spans) > 2 * POINTS:
            self._rows_a_span *= 2
            self._spans = self._merge(self._spans)
        return self._spans

    def _merge(self, rows: Floats) -> Floats:
        span = (np.cumsum(rows[:, 0]) - rows[:, 0]) // self._rows_a_span
        starts = np.flatnonzero(np.diff(span, prepend=-1))
        parts = np.split(rows, [2 + 2 * self._columns, 2 + 3 * self._columns], axis=1)
        pairs = zip((np.add, np.fmin, np.fmax), parts, strict=True)
        return np.hstack([function.reduceat(part, starts) for function, part in pairs])

    def _part(self, index: int) -> Floats:
        return self._merged()[:, 2 + index * self._columns : 2 + (index + 1) * self._columns]

    @property
    def rows_a_span(self) -> int:
        self._merged()
        return self._rows_a_span

    @property
    def t_s(self) -> Floats:
        return self._merged()[:, 1] / self._spans[:, 0]

    @property
    def mean(self) -> Floats:
        return self._part(1) / np.where(self._part(0) > 0, self._part(0), np.nan)

    @property
    def least(self) -> Floats:
        return self._part(2)

    @property
    def greatest(self) -> Floats:
        return self._part(3)
