"""A section's hourly and daily balances."""

from collections import deque
from typing import Any

import numpy as np

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats

_PERIODS = {"hourly": (HOUR_S, 48), "daily": (DAY_S, 31)}  # how long, and how many are kept
_KEYS = ("start_s", "end_s", "in_kg", "out_kg", "pack_kg", "unaccounted_kg")


class Ledger:
    def __init__(self) -> None:
        self._books = {name: deque[Floats](maxlen=most) for name, (_, most) in _PERIODS.items()}

    def add(self, t_s: Floats, amounts_kg: Floats) -> None:
        """What went in, came out, was packed and was lost in the tick that ends at each time."""
        for name, (length_s, _) in _PERIODS.items():
            book, periods = self._books[name], np.maximum(np.ceil(t_s / length_s) - 1, 0)
            firsts = np.flatnonzero(np.diff(periods, prepend=-1))
            times_s = periods[firsts] * length_s, np.maximum.reduceat(t_s, firsts)
            rows = np.column_stack([*times_s, np.add.reduceat(amounts_kg, firsts)])
            if book and book[-1][0] == rows[0, 0]:
                rows[0, 2:] += book.pop()[2:]
            book.extend(rows)

    def figures(self) -> dict[str, Any]:
        return {
            name: [dict(zip(_KEYS, row.round(3).tolist(), strict=True)) for row in book]
            for name, book in self._books.items()
        }
