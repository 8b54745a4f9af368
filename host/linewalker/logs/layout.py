"""Finds the table in the top of a file, and what each of its columns holds."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from linewalker.errors import suggest
from linewalker.logs.cells import Cells
from linewalker.logs.header import (
    check_unit,
    find_columns,
    is_units_row,
    key,
    split_unit,
    words,
)
from linewalker.logs.numbers import Numbers
from linewalker.logs.remarks import quoted, refusal
from linewalker.logs.settings import LogSettings, set_key
from linewalker.logs.stamps import Form, form_of
from linewalker.logs.text import HEAD_ROWS, is_value
from linewalker.samples import Floats
from linewalker.site.channel import Channel

_ROLES = {
    "tag": "tag tagname tagid name point pointname item itemid variable varname signal channel "
    "sensor parameter",
    "value": "value val varvalue reading measurement wert",
    "quality": "quality qual status validity opcquality q",
    "unit": "unit units uom engunits",
    "time": "t time timestamp datetime date ts times elapsed seconds zeit datum",
    "counter": "index idx no nr n id row record sample scan seq unnamed0",
}


def has_role(cell: str, role: str) -> bool:
    return words(cell) in _ROLES[role].split()


@dataclass
class Grid:
    """The header (empty if there is none), the rows between it and the data, and the first data."""

    header: list[str]
    header_line: int
    between: list[tuple[int, list[str]]]
    data: list[list[str]]
    first_line: int

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.data if index < len(row) and row[index].strip()]

    def name(self, index: int) -> str:
        return self.header[index] if index < len(self.header) else ""

    def role(self, role: str) -> int | None:
        return next((i for i, cell in enumerate(self.header) if has_role(cell, role)), None)

    def form(self, index: int) -> Form | None:
        forms = Counter(form_of(cell) for cell in self.column(index)[:50] if is_value(cell))
        return forms.most_common(1)[0][0] if forms else None

    def holds_values(self, index: int) -> bool:
        cells = self.column(index)[:50]
        return 2 * sum(map(is_value, cells)) > len(cells)

    def steps(self, index: int) -> Floats:
        """Between the column's different numbers, of which there should be some."""
        cells = self.column(index)[:100]
        numbers = Numbers(None).read(cells, lambda row, mixed: ".") if cells else np.empty(0)
        steps = np.diff(numbers[np.abs(numbers) < 1e30])
        return steps[steps != 0] if steps.any() else steps

    @property
    def width(self) -> int:
        return Counter(map(len, self.data)).most_common(1)[0][0]

    def units(self, columns: Sequence[int]) -> tuple[int, dict[int, str]]:
        """The line of the units row, and its cells."""
        for line, row in self.between:
            if is_units_row([row[i] for i in columns if i < len(row)]):
                return line, dict(enumerate(row))
        return self.header_line, {}


@dataclass
class Layout:
    """`time` is one column, or a date's and a clock's. A tag list has one column of `values`."""

    grid: Grid
    time: list[int]
    values: list[int]
    tag_list: dict[str, int] = field(default_factory=dict)


def _count(row: Sequence[str]) -> int:
    return sum(map(is_value, row[:100]))


def find_grid(head: Cells, names: Sequence[str] = ()) -> Grid:
    """The header is the row with most of the names, or else the fullest just above the data."""
    rows, lines = head.rows, head.lines.tolist()
    header = _named_row(rows, names)
    if header is not None:
        first = next((i for i in range(header + 1, len(rows)) if _count(rows[i])), None)
    else:
        first = _first_data(rows)
        above = [i for i in range(first or 0) if len(rows[i]) > 1 and _count(rows[i][:1]) == 0]
        named = [i for i in above[-4:] if not is_units_row(rows[i][1:])] or above[-1:]
        header = max(named[::-1], key=lambda i: len(set(rows[i]) - {""}), default=None)
    if first is None:
        raise refusal(None, f"has no data: no time and value in its first {HEAD_ROWS} rows")
    if header is None:
        return Grid([], lines[first], [], rows[first:], lines[first])
    between = [(lines[i], rows[i]) for i in range(header + 1, first)]
    return Grid(rows[header], lines[header], between, rows[first:], lines[first])


def _named_row(rows: list[list[str]], names: Sequence[str]) -> int | None:
    best, most = None, 0
    for i, row in enumerate(rows if names else ()):
        columns = {column for found in find_columns(names, row) for column in found[:1]}
        others = [cell for column, cell in enumerate(row) if column not in columns]
        # Columns may be named by numbers, as a water network's nodes are.
        heading = not _count(others) or (has_role(row[0], "time") and 0 not in columns)
        if columns and heading and len(columns) >= most:
            # A list of the channels above the table is not its header.
            stale = best is not None and not any(_count(row[:1]) for row in rows[best:i])
            if len(columns) > most or (stale and len(row) > len(rows[best or 0])):
                best, most = i, len(columns)
        if most == len(names) > 1:
            break
    return best


def _first_data(rows: list[list[str]]) -> int | None:
    """The start of the run of rows that are like the last ones."""
    counts = [_count(row) for row in rows]
    typical = Counter(count for count in counts[-50:] if count > 1).most_common(1)
    if not typical:
        return None
    first = counts.index(typical[0][0])
    while first and counts[first - 1] and len(rows[first - 1]) == len(rows[first]):
        if counts[first - 1] == 1 and not any(map(form_of, rows[first - 1][:3])):
            break
        first -= 1
    return first


def find_layout(head: Cells, channels: Sequence[Channel], settings: LogSettings) -> Layout:
    names = [channel.name for channel in channels]
    grid = find_grid(head, () if settings.columns else names)
    if settings.columns:
        grid.header, grid.between = settings.columns, []
    found = find_columns(names, grid.header)
    if not all(found) and (layout := tag_list(grid, names, settings)):
        return layout
    if not grid.header:
        return _headerless(grid, names, settings)
    for name, columns in zip(names, found, strict=True):
        if not columns:
            known = [quoted(cell)[1:-1] for cell in grid.header if cell.strip()]
            raise refusal(grid.header_line, f'no column "{name}"; {suggest(name, known)}')
        if len(columns) > 1:
            cause = f'columns {columns[0] + 1} and {columns[1] + 1} are both "{name}"; rename one'
            raise refusal(grid.header_line, f"{cause}, or name all with columns in [log]")
    values = [columns[0] for columns in found]
    line, units = grid.units(values)
    for channel, column in zip(channels, values, strict=True):
        check_unit(channel, units.get(column, ""), line)
        if key(grid.header[column]) != key(channel.name):
            check_unit(channel, split_unit(grid.header[column])[1], grid.header_line)
    return Layout(grid, find_time(grid, values, settings), values)


def _headerless(grid: Grid, names: Sequence[str], settings: LogSettings) -> Layout:
    time = find_time(grid, [], settings)
    values = [i for i in range(grid.width) if i not in time and grid.holds_values(i)]
    if len(values) == len(names) == 1:
        return Layout(grid, time, values)
    example = ", ".join(f'"{name}"' for name in ["time", *names[:4]])
    cause = f"has no header; name its columns in order with columns = [{example}]"
    raise refusal(grid.first_line, f"{cause} in the site file's [log] table")


def tag_list(grid: Grid, names: Sequence[str], settings: LogSettings) -> Layout | None:
    """The layout if a row holds one tag's value, as a historian lists them."""
    keys = set(map(key, names))
    columns = range(min(grid.width, 20))
    texts = [i for i in columns if grid.column(i) and not grid.holds_values(i)]
    value = grid.role("value")
    tag = next((i for i in texts if keys & set(map(key, grid.column(i)))), None)
    if tag is None and value is not None:
        tag = grid.role("tag")
    if tag is None or tag == value:
        return None
    roles = {role: i for role in ("quality", "unit") if (i := grid.role(role)) is not None}
    time = find_time(grid, [tag, *roles.values(), *([] if value is None else [value])], settings)
    if value is None:
        rest = [i for i in columns if i not in (tag, *time, *roles.values()) and grid.column(i)]
        numeric = [i for i in rest if i not in texts]
        if len(numeric) != 1:
            cause = 'which column holds the values? Name them all, with "tag", "time" and "value"'
            raise refusal(grid.header_line, f"{cause} among them, by columns in [log]")
        value = numeric[0]
        for i in rest if not grid.header else ():
            if any(key(cell).startswith(("good", "bad")) for cell in grid.column(i)):
                roles["quality"] = i
    return Layout(grid, time, [value], {"tag": tag, **roles})


def find_time(grid: Grid, taken: Sequence[int], settings: LogSettings) -> list[int]:
    free = [i for i in range(grid.width) if i not in taken and grid.column(i)]
    named = [i for i in free if has_role(grid.name(i), "time") and grid.holds_values(i)]
    if settings.time:
        stated = find_columns([settings.time], grid.header)[0]
        if not stated:
            hint = suggest(settings.time, [quoted(cell)[1:-1] for cell in grid.header])
            raise refusal(grid.header_line, f'no column "{settings.time}" for log.time; {hint}')
        time = stated[0]
    else:
        time = _choose_time(grid, free, named)
    for twin in named:
        same_name = key(grid.name(twin)) == key(grid.name(time))
        if same_name and grid.column(twin) != grid.column(time):
            cause = f"columns {time + 1} and {twin + 1} hold different times"
            raise refusal(grid.header_line, f"{cause}; export one time a row, or a list of tags")
    for date, clock in ((time, time + 1), (time - 1, time), (time + 1, time)):
        both = date in free and clock in free and grid.form(date) is Form.DATE
        split = both and grid.form(clock) in (Form.CLOCK, Form.PAIR)
        if split and all(":" not in cell or "T00:00:00" in cell for cell in grid.column(date)[:50]):
            return [date, clock]
    return [time]


def _choose_time(grid: Grid, free: list[int], named: list[int]) -> int:
    """The first column, unless it is plainly something else and another is plainly the time."""
    others = [i for i in named if grid.form(i) or _advances(grid.steps(i))]
    others = others or [i for i in free[:20] if grid.form(i)]
    first = next((i for i in range(grid.width) if grid.column(i)), 0)
    if first in free and grid.holds_values(first):
        if first in others or grid.form(first) or not others:
            return first
        steps = grid.steps(first)
        counts = has_role(grid.name(first), "counter") or not words(grid.name(first))
        return first if _advances(steps) and not counts and set(steps) != {1} else others[0]
    if others or named:
        return (others or named)[0]
    if not grid.header and (numeric := [i for i in free if grid.holds_values(i)]):
        return numeric[0]
    raise refusal(grid.header_line, f"the first column is not a time; {set_key('time', 'NAME')}")


def _advances(steps: Floats) -> bool:
    return bool(max((steps > 0).sum(), (steps < 0).sum()) >= 0.9 * len(steps))
