"""Times for a table that has none: its rows are counted off at the sampling interval."""

from dataclasses import replace

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.stamps import Form, Stamps
from linewalker.logs.cells import Cells
from linewalker.logs.names import key
from linewalker.logs.preamble import Preamble
from linewalker.logs.spool import TIME, Spool
from linewalker.logs.table import DataRows
from linewalker.logs.text import is_value


class RowCount:
    """A damaged row takes its turn; a heading does not, and may state when its segment starts."""

    def __init__(self, rows: DataRows, interval_s: float, date_order: str) -> None:
        grid = rows.layout.grid
        self._first, self._date_order = rows.layout.preamble, date_order
        headings = [grid.written, *(row for _, row in grid.above + grid.between)]
        self._headings = {key(row[0]) for row in headings if row and not is_value(row[0])} - {""}
        self._repeats = [row for row in headings if row and not row[0].strip()]
        self._segment = replace(self._first)
        self._interval_s, self._origin_s, self._count = interval_s, 0.0, 0
        self._heading = False
        self._times = Spool(0)  # a row for each line of the file
        for cells, _ in rows.text.batches():
            # In a single column an empty line is a missing value, unless every other line is one.
            blanks = sum(not "".join(row) for row in cells.rows)
            counted = grid.width == 1 and 3 * blanks < len(cells)
            table = np.full((cells.lines[-1] - len(self._times), 2), np.nan)
            for line, row in zip(cells.lines.tolist(), cells.rows, strict=True):
                if line >= grid.first_line and (counted or len(row) > 1 or "".join(row).strip()):
                    table[line - 1 - len(self._times), TIME] = self._time(row)
            self._times.append(table)

    def _time(self, row: list[str]) -> float:
        first = row[0].strip() if row else ""
        worded = first and not first[0].isdigit()
        if (worded and (first[0] == "#" or key(first) in self._headings)) or row in self._repeats:
            self._segment.read(row)
            self._heading = True
            return np.nan
        if self._heading:
            self._heading = False
            next_s = self._origin_s + self._count * self._interval_s
            stated_s = self._start_s(self._segment) - self._start_s(self._first)
            self._interval_s = self._segment.interval_s or self._interval_s
            self._origin_s = stated_s if stated_s > next_s + self._interval_s / 2 else next_s
            self._count = 0
        self._count += 1
        return self._origin_s + (self._count - 1) * self._interval_s

    def _start_s(self, preamble: Preamble) -> float:
        dated = Stamps([preamble.start], Form.DATE).seconds(self._date_order)[0]
        return (float(dated) if preamble.start else 0.0) + preamble.offset_s

    def read(self, cells: Cells) -> Floats:
        first = cells.lines[0] - 1
        return self._times[first : cells.lines[-1]][cells.lines - 1 - first, TIME]
