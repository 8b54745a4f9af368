"""A record for plots that stays the same size however long the run."""

import numpy as np

from linewalker.base.samples import Floats

POINTS = 1000


class Trace:
    """Keeps the least, mean and greatest value of each column in up to 2,000 spans of rows."""

    def __init__(self, columns: int) -> None:
        self.rows_a_span = 1
        self._columns = columns
        # A row a span: rows, summed time, then per column: count, sum, least, greatest.
        self._spans: Floats = np.empty((0, 2 + 4 * columns))

    def add(self, t_s: Floats, values: Floats) -> None:
        """`values` has a row for each time; NaN is a gap."""
        if not len(t_s):
            return
        known = np.isfinite(values)
        rows = np.column_stack(
            [np.ones(len(t_s)), t_s, known, np.where(known, values, 0), values, values]
        )
        if len(self._spans) and self._spans[-1, 0] < self.rows_a_span:
            rows = np.vstack([self._spans[-1:], rows])
            self._spans = self._spans[:-1]
        self._spans = np.vstack([self._spans, self._merge(rows)])
        while len(self._spans) > 2 * POINTS:
            self.rows_a_span *= 2
            self._spans = self._merge(self._spans)

    def _merge(self, rows: Floats) -> Floats:
        span = (np.cumsum(rows[:, 0]) - rows[:, 0]) // self.rows_a_span
        starts = np.flatnonzero(np.diff(span, prepend=-1))
        sums, least, greatest = np.split(
            rows, [2 + 2 * self._columns, 2 + 3 * self._columns], axis=1
        )
        return np.hstack(
            [
                np.add.reduceat(sums, starts),
                np.fmin.reduceat(least, starts),
                np.fmax.reduceat(greatest, starts),
            ]
        )

    def _part(self, index: int) -> Floats:
        return self._spans[:, 2 + index * self._columns : 2 + (index + 1) * self._columns]

    @property
    def t_s(self) -> Floats:
        return self._spans[:, 1] / self._spans[:, 0]

    @property
    def mean(self) -> Floats:
        return self._part(1) / np.where(self._part(0) > 0, self._part(0), np.nan)

    @property
    def least(self) -> Floats:
        return self._part(2)

    @property
    def greatest(self) -> Floats:
        return self._part(3)
