"""Rows of text cells, with the lines that they came from."""

from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Places = NDArray[np.intp]


class Cells:
    def __init__(self, lines: NDArray[np.int64], rows: list[list[str]]) -> None:
        self.lines, self.rows = lines, rows

    def __len__(self) -> int:
        return len(self.lines)

    def widths(self) -> NDArray[np.int64]:
        return np.fromiter(map(len, self.rows), np.int64, len(self))

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]

    def padded(self, width: int) -> "Cells":
        if self.widths().min(initial=width) >= width:
            return self
        return Cells(self.lines, [row + [""] * (width - len(row)) for row in self.rows])

    def codes(self, index: int) -> tuple[Places, list[str]]:
        """A column of few different cells: each row's place among them, and the cells."""
        if index not in self._codes:
            column = self.column(index)
            places = {cell: i for i, cell in enumerate(dict.fromkeys(column))}
            self._codes[index] = np.fromiter(map(places.get, column), np.intp), list(places)
        return self._codes[index]

    @cached_property
    def _codes(self) -> dict[int, tuple[Places, list[str]]]:
        return {}

    def only(self, kept: Mask) -> "Cells":
        if kept.all():
            return self
        rows = list(compress(self.rows, kept.tolist())) if kept.any() else []
        return Cells(self.lines[kept], rows)


class EvenCells(Cells):
    """Rows of one width in one list. Most batches are such, and need no list for each row."""

    def __init__(self, lines: NDArray[np.int64], cells: list[str]) -> None:
        self.lines = lines
        self._cells, self._width = cells, len(cells) // len(lines)

    @cached_property
    def rows(self) -> list[list[str]]:  # type: ignore[override]
        starts = range(0, len(self._cells), self._width)
        return [self._cells[start : start + self._width] for start in starts]

    def widths(self) -> NDArray[np.int64]:
        return np.full(len(self), self._width)

    def column(self, index: int) -> list[str]:
        return self._cells[index :: self._width]
