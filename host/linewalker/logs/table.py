"""The well-formed rows below a header, column by column."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from linewalker.base.samples import Floats
from linewalker.logs.cells import Cells
from linewalker.logs.layout import Field, LogLayout
from linewalker.logs.names import find_columns, has_role, key
from linewalker.logs.numbers import Numbers, is_number, marks_shown, split_reading
from linewalker.logs.remarks import Remarks, quoted, refusal
from linewalker.logs.stated import check_heading, check_unit, is_units_row
from linewalker.logs.text import Text
from linewalker.site.channel import Channel
from linewalker.site.log import MAX_COLUMNS, LogSettings, set_key

_NEW_HEADER = "a new header has other columns; split the file here"


class DataRows:
    """They can be gone over again, since a later row may settle how to read an earlier one."""

    def __init__(
        self, text: Text, layout: LogLayout, channels: Sequence[Channel], settings: LogSettings
    ) -> None:
        self.text, self.layout, self.channels, self.settings = text, layout, channels, settings
        self.remarks = Remarks(notes=list(layout.grid.notes), settled=settings.units)
        grid, fields = layout.grid, layout.fields.values()
        self._used = sorted({i for one in fields for i in (*one.time.used, *one.values)})
        beside = [i for one in fields for i in (one.unit, *(f.column for f in one.flags))]
        self._width = 1 + max(i or 0 for i in (*self._used, *beside, *layout.labels, layout.tag))
        named = max((i + 1 for i, cell in enumerate(grid.header) if cell.strip()), default=0)
        self._widest = MAX_COLUMNS if text.aligned else len(grid.header) or grid.width
        # Some programs leave out the empty cells that end a row.
        last = max(*self._used, layout.tag or 0)
        self._narrowest = max(min(named or grid.width, grid.width), last + 1)
        times = {one.time for one in fields}
        if len(times) > 1 and any(time.columns[:1] > (1,) for time in times):
            self._narrowest = 2  # one tag's rows may end before another's
        self._numbers = {column: Numbers(settings.decimal) for column in self._used}

    def scan(self, progress: Callable[[float], object] | None = None) -> Iterator[Cells]:
        """Only the pass that has a `progress` counts the rows that it leaves out."""
        for cells, unfinished in self.text.batches(progress):
            kept = cells.lines >= self.layout.grid.first_line
            widths = cells.widths()
            odd = kept & ((widths < self._narrowest) | (widths > self._widest))
            for i in np.flatnonzero(odd).tolist():
                if widths[i] < self._narrowest or "".join(cells.rows[i][self._widest :]).strip():
                    kept[i] = False
            if progress:
                self.skip(cells.only(odd & ~kept), "more or fewer cells than the header")
            if unfinished and kept[-1] and _cut_short(cells, self._used):
                kept[-1] = False
                if progress:
                    self.remarks.skip("cut short at the end of the file", cells.lines[-1:])
            if kept.any():
                yield cells.only(kept).padded(self._width)

    def skip(self, cells: Cells, reason: str) -> None:
        """Count these rows, unless they are empty or change the meaning of the rows after them."""
        for line, row in zip(cells.lines.tolist(), cells.rows, strict=True):
            text = "".join(row).strip()
            if text and not text.startswith("```"):
                heading = any(map(str.isalpha, text)) and self._is_heading(line, row)
                self.remarks.skip("a repeated header" if heading else reason, [line])

    def _is_heading(self, line: int, row: list[str]) -> bool:
        grid, fields = self.layout.grid, self.layout.fields
        if row in (grid.header, grid.written) or any(row == other for _, other in grid.between):
            return True
        if self.layout.tag is not None and any(has_role(cell, "value") for cell in row):
            if list(map(key, row)) != list(map(key, grid.header)):
                raise refusal(line, _NEW_HEADER)
            return True
        if self.layout.tag is not None or not grid.header or len(row) <= 1:
            return False
        channels = [self.channels[i] for i in fields]
        found = find_columns([channel.name for channel in channels], row)
        named = 2 * sum(map(bool, found)) > len(channels)
        if named and found != [one.values for one in fields.values()]:
            raise refusal(line, _NEW_HEADER)
        cells = [(row[one.values[0] :] or [""])[0] for one in fields.values()]
        if not named and not (is_units_row(cells) or has_role(row[0], "unit")):
            return False
        for channel, cell in zip(channels, cells, strict=True):
            (check_heading if named else check_unit)(channel, cell, line, self.remarks)
        return True

    def readings(self, cells: Cells, one: Field) -> tuple[Floats, dict[str, list[int]]]:
        """The numbers, and the rows of the cells that have each unit."""
        first, *others = one.values
        values, rows_in = self.numbers(cells, first), defaultdict(list)
        unread = np.flatnonzero(np.isnan(values)).tolist()
        texts = cells.column(first) if unread else []
        for row in unread:
            if texts[row] and (found := split_reading(texts[row])):
                texts[row] = found[0]
                rows_in[found[1]].append(row)
        values = self._read(texts, cells, first) if rows_in else values
        for column in others:
            if one.midpoint:
                values = values / 2 + self.numbers(cells, column) / 2
            elif np.isnan(values).any():
                values = np.where(np.isnan(values), self.numbers(cells, column), values)
        values[np.isinf(values)] = np.nan
        return values, rows_in

    def numbers(self, cells: Cells, column: int) -> Floats:
        return self._read(cells.column(column), cells, column)

    def _read(self, texts: list[str], cells: Cells, column: int) -> Floats:
        def settle(row: int, mixed: bool) -> str:
            # Unless fields are parted by semicolons, points seldom stand between thousands.
            usual = "." in texts[row] and self.text.separator != ";" and not mixed
            if usual and not any("," in "".join(cells.column(i)) for i in self._used):
                return "."
            marks = {".", ","} if mixed else self._marks(column)
            if len(marks) != 1:
                cause = f"{quoted(texts[row])} could have a decimal mark or a thousands separator"
                raise refusal(cells.lines[row], f"{cause}; {set_key('decimal', ',', '.')}")
            return min(marks)

        return self._numbers[column].read(texts, settle)

    def _marks(self, column: int) -> set[str]:
        """The decimal marks that the column shows, or else those that the file shows."""
        elsewhere: set[str] = set()
        for cells in self.scan():
            if own := marks_shown(set(cells.column(column))):
                return own
            for other in () if elsewhere else self._used:
                elsewhere |= marks_shown(set(cells.column(other)))
        return elsewhere


def _cut_short(cells: Cells, used: Sequence[int]) -> bool:
    """Whether the file's last number has lost whole digits or its exponent."""
    *before, last = cells.rows[-6:]
    column = len(last) - 1
    above = [row[column].strip() for row in before if len(row) == len(last)]
    above = list(filter(is_number, above))
    cell = last[column].strip()
    if column not in used or len(above) < 2 or len(cell) >= min(map(len, above)):
        return False
    if all(re.search(r"\d[eE][-+]\d", other) for other in above):
        return True
    whole = [len(re.split("[.,]", other)[0]) for other in above]
    return cell.lstrip("-").isdigit() and len(cell) < min(whole)
