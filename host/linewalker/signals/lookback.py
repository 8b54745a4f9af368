"""A record from which a window of any length is one subtraction, in little memory."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.signals.held import carried

_FINENESS = 16  # an old row is kept within about an eighth of its age
_LONGEST_RUN = 1024  # rows between thinnings


class Lookback:
    """Rows begin with their time. They are thinned after each run, whose end is a fixed count."""

    def __init__(self, lags_s: Floats) -> None:
        self.lags_s, self.count, self.room = lags_s, 0, 2
        self.rows: Floats = np.empty((0, 0))
        self._numbers = np.empty(0, np.int64)

    def add(self, rows: Floats) -> None:
        """No more than `room`, which is what is left of the run."""
        self.rows = np.vstack([self.rows, rows]) if self.count else rows
        self._numbers = np.append(self._numbers, self.count + np.arange(len(rows)))
        self.count, self.room = self.count + len(rows), self.room - len(rows)

    def find(self, t_s: Floats) -> np.ndarray:
        """The place of the latest row at or before each time, or else of the first."""
        return np.maximum(np.searchsorted(self.rows[:, 0], t_s + 1e-9) - 1, 0)

    def before(self, t_s: Floats) -> Floats:
        return self.rows.take(self.find(t_s), axis=0)

    def lagged(self, rows: Floats) -> Floats:
        """By row, lag and column."""
        return self.before(rows[:, :1] - self.lags_s)

    def end_run(self) -> None:
        n, t_s = self._numbers, self.rows[:, 0]
        kept = (n == 0) | (self.count - n <= _FINENESS * (n & -n))
        kept[:-1] &= t_s[1:] >= t_s[-1] - 2 * self.lags_s.max()
        self.rows, self._numbers = self.rows[kept], n[kept]
        self.room = min(max(self.count // 8, 2), _LONGEST_RUN)


def doubling(shortest_s: float, longest_s: float) -> Floats:
    """At least three lengths, up to the first that reaches the longest."""
    return shortest_s * 2.0 ** np.arange(max(np.ceil(np.log2(longest_s / shortest_s)), 2) + 1)


class PromptMeans:
    """Means over ticks that end at a row, so that none waits for the next row to be complete."""

    def __init__(self, length_s: float, columns: int) -> None:
        self._length_s, self._index = length_s, -np.inf
        self._open = np.zeros((2, columns))

    def take(self, t_s: Floats, values: Floats) -> tuple[Floats, Floats]:
        """The times and means of the ticks that these rows end. One with no value has NaN."""
        index = np.floor(t_s / self._length_s + 1e-6)
        ends = np.flatnonzero(np.diff(index, prepend=self._index))
        known, starts = np.isfinite(values), np.append(0, ends + 1)
        starts = starts[starts < len(t_s)]
        sums = np.zeros((len(ends) + 1, *self._open.shape))
        for k, part in enumerate((np.where(known, values, 0.0), known)):
            sums[: len(starts), k] = np.add.reduceat(part, starts, dtype=float)
        sums[0] += self._open
        self._index, self._open = index[-1], sums[-1]
        return t_s[ends], sums[:-1, 0] / np.where(sums[:-1, 1] > 0, sums[:-1, 1], np.nan)


class Latest:
    """Stands each column's latest value in for those that are missing, for a time."""

    def __init__(self, columns: int, lasts_s: float) -> None:
        self._lasts_s = lasts_s
        self._values, self._at_s = np.full(columns, np.nan), np.full(columns, -np.inf)

    def take(self, t_s: Floats, values: Floats) -> Floats:
        rows = carried(np.vstack([self._values, values]))
        at_s = np.vstack([self._at_s, np.where(np.isnan(values), -np.inf, t_s[:, None])])
        at_s = np.maximum.accumulate(at_s)
        self._values, self._at_s = rows[-1], at_s[-1]
        return np.where(t_s[:, None] - at_s[1:] <= self._lasts_s, rows[1:], np.nan)
