"""The last minutes of each transducer, each on its own node's clock, to be read at any times."""

import math
from dataclasses import replace

import numpy as np
import scipy

from linewalker.base.history import History
from linewalker.base.samples import Floats

# A quintic B-spline smooths alike wherever between two rows it is read, to 0.1 % in the band.
_ORDER = 5
BLUR_ROWS = math.sqrt((_ORDER + 1) / 12 + 1 / 12)  # its deviation, with that of a row's mean
_EDGE_ROWS = (_ORDER + 1) // 2
_SAME_PHASE = 1e-3  # of a row


def power_passed(cycles: Floats) -> Floats:
    """By reading, at so many cycles a row."""
    return np.sinc(cycles) ** (2 * (_ORDER + 1))


def _spline(values: Floats, rows: Floats, outside: float) -> Floats:
    smoothed: Floats = scipy.ndimage.map_coordinates(
        values, rows[None], order=_ORDER, prefilter=False, mode="grid-constant", cval=outside
    )
    return smoothed


class Recording:
    def __init__(self, keep_s: float) -> None:
        self._keep_s = keep_s
        self._kept: dict[int, History] = {}  # by column

    def add(self, history: History) -> None:
        most = math.ceil(self._keep_s / history.period_s)
        for place, column in enumerate(history.columns):
            first, values = history.first, history.values[:, place]
            old = self._kept.get(column)
            if old and old.boot == history.boot:
                gap = first - old.first - len(old.values)
                if not len(values):
                    first, values = old.first, old.values
                elif 0 <= gap < most:
                    first = old.first
                    values = np.concatenate([old.values, np.full(gap, np.nan), values])
            dropped = max(len(values) - max(most, len(history.values)), 0)
            self._kept[column] = replace(history, first=first + dropped, values=values[dropped:])

    def __contains__(self, column: int) -> bool:
        return column in self._kept

    @property
    def period_s(self) -> float:
        """The longest, without its clock's drift."""
        return float(f"{max(kept.period_s for kept in self._kept.values()):.3g}")

    def until_s(self, column: int) -> float:
        """The latest time that can be read."""
        kept = self._kept.get(column)
        if not kept or not len(kept.values):
            return -math.inf
        return kept.origin_s + (kept.first + len(kept.values) - 1 - _EDGE_ROWS) * kept.period_s

    def clock_sd_s(self, column: int) -> float:
        return self._kept[column].clock_sd_s

    def read(self, column: int, t_s: Floats) -> Floats:
        """NaN where there are no rows."""
        kept = self._kept.get(column)
        if not kept or not len(kept.values):
            return np.full(len(t_s), np.nan)
        rows = (t_s - kept.origin_s) / kept.period_s - kept.first
        near = np.arange(1 - _EDGE_ROWS, _EDGE_ROWS + 1)
        if len(rows) < len(near) or np.ptp(rows - np.arange(len(rows))) > _SAME_PHASE:
            return _spline(kept.values, rows, np.nan)
        # Times a row apart, as a log's are, all take the same weights, which is far quicker.
        first = math.floor(rows[0])
        needed = np.arange(first + near[0], first + near[-1] + len(rows))
        values = kept.values.take(needed, mode="clip")
        values[(needed < 0) | (needed >= len(kept.values))] = np.nan
        return np.correlate(values, _spline(np.ones(1), rows[0] - first - near, 0.0))

    def rows(self, column: int, start_s: float, end_s: float) -> Floats:
        """Those that are kept of this span."""
        if not (kept := self._kept.get(column)):
            return np.empty(0)
        start, end = ((t - kept.origin_s) / kept.period_s - kept.first for t in (start_s, end_s))
        return kept.values[max(math.ceil(start), 0) : max(math.ceil(end), 0)]
