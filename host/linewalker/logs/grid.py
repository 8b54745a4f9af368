"""Finds the header and the first data among the rows at the top of a file."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.stamps import Form, form_of
from linewalker.logs.cells import Cells
from linewalker.logs.names import (
    Owners,
    find_columns,
    has_role,
    speaks_of_time,
    split_labels,
    words,
)
from linewalker.logs.numbers import loosely, reading_unit
from linewalker.logs.remarks import NoChannel, refusal
from linewalker.logs.stated import bare_unit, is_units_row, time_unit
from linewalker.logs.text import HEAD_ROWS, is_value

Rows = list[tuple[int, list[str]]]
_SAMPLE_CELLS = 50
_HEADING_ROWS = 4  # the most that a header, its units and their descriptions take


@dataclass
class CellGrid:
    """The header (empty if there is none), the rows above and below it, and the first data."""

    header: list[str]
    header_line: int
    above: Rows
    between: Rows
    data: list[list[str]]
    first_line: int
    written: list[str] = field(default_factory=list)  # the header, before it was regularised
    notes: list[str] = field(default_factory=list)
    doubt: str = ""  # why the header cannot be trusted
    _columns: dict[int, list[str]] = field(default_factory=dict)

    def column(self, index: int) -> list[str]:
        """Its cells that are not empty."""
        if index not in self._columns:
            cells = (row[index] for row in self.data if index < len(row))
            self._columns[index] = [cell for cell in cells if cell.strip()]
        return self._columns[index]

    def sample(self, index: int) -> list[str]:
        """Enough of its cells to tell what it holds."""
        return self.column(index)[:_SAMPLE_CELLS]

    def name(self, index: int) -> str:
        return self.header[index] if index < len(self.header) else ""

    def labels(self, index: int, rows: Rows) -> list[str]:
        """What may be its unit: what follows its name, and its cells in these rows."""
        return [split_labels(self.name(index))[1], *("".join(row[index:][:1]) for _, row in rows)]

    def owners(self, columns: Sequence[int]) -> Owners:
        return Owners({i: self.name(i) for i in columns})

    def role(self, role: str) -> int | None:
        return next((i for i, cell in enumerate(self.header) if has_role(cell, role)), None)

    def form(self, index: int) -> Form | None:
        forms = Counter(map(form_of, filter(is_value, self.sample(index))))
        return forms.most_common(1)[0][0] if forms else None

    def holds_values(self, index: int) -> bool:
        cells = self.sample(index)
        return 2 * sum(map(is_value, cells)) > len(cells)

    def numbers(self, index: int, count: int = 100) -> Floats:
        return loosely(self.column(index)[:count])

    def steps(self, index: int) -> Floats:
        """Between the column's different numbers, of which there should be some."""
        steps = np.diff(self.numbers(index))
        return steps[steps != 0] if steps.any() else steps

    @cached_property
    def width(self) -> int:
        return Counter(map(len, self.data)).most_common(1)[0][0]

    def unit_rows(self, columns: Sequence[int]) -> Rows:
        """Those labelled as units, and those beside the header that look like units."""

        def cells(row: list[str]) -> list[str]:
            return [row[i] for i in columns if i < len(row)]

        rows = [(line, row) for line, row in self.above + self.between if has_role(row[0], "unit")]
        rows = [(n, row) for n, row in rows if 0 not in columns and row[max(columns, default=0) :]]
        near = [(line, row) for line, row in self.above[-1:] if len(row) == len(self.header)]
        near = [entry for entry in near if all(cells(entry[1])) and is_units_row(cells(entry[1]))]
        for line, row in self.between:
            if any(reading_unit(bare_unit(cell)) for cell in cells(row) if cell.strip()):
                near.append((line, row))
        # Any other row below the header could hold units that are not known.
        return rows or near or self.between[:1]

    def units_above(self, names: dict[int, str]) -> Iterator[tuple[int, int | None, str]]:
        """Lines such as "PT101,Inlet,psi" or "Unit: psi": the line, whose it is, and the unit."""
        owners, named = Owners(names), None
        for line, row in self.above:
            words = [word for cell in row[:20] for word in re.split("[:=]", cell)]
            owner = owners.find(" ".join(words[:2]))[0]
            units = [word.strip(" []()") for word in words[1:] if word.strip()]
            if owner is not None:
                named = owner
                yield from ((line, owner, u) for u in units if u[1:] and reading_unit(u))
            elif len(units) == 1 and has_role(words[0], "unit"):
                yield line, named, units[0]  # it is of the channel that was named last
                named = None


def _count(row: Sequence[str]) -> int:
    return sum(map(is_value, row[:100]))


def find_grid(head: Cells, names: Sequence[str] = ()) -> CellGrid:
    """The header is the row with most of the names, or else the fullest just above the data."""
    rows, lines = head.rows, head.lines.tolist()
    header = _named_row(rows, names)
    if header is not None:
        first = _data_below(rows, header)
    else:
        first = _first_data(rows)
        header = _fullest_row(rows, first) if first else None
    if first is None:
        cause = f"has no data: no time and value in its first {HEAD_ROWS} rows"
        raise refusal(None, cause, NoChannel)
    numbered = list(zip(lines[:first], rows, strict=False))
    if header is None:
        return CellGrid([], lines[first], numbered, [], rows[first:], lines[first])
    above, between = numbered[:header], numbered[header + 1 :]
    grid = CellGrid(rows[header], lines[header], above, between, rows[first:], lines[first])
    grid.written, grid.header = grid.header, _aligned(grid)
    grid.header = _regularised(grid)
    return grid


def _aligned(grid: CellGrid) -> list[str]:
    """A header that is longer than all its rows may name each column after its neighbour."""
    header = grid.header[: max((i + 1 for i, c in enumerate(grid.header) if c.strip()), default=0)]
    spare = len(header) - max(len(row) for row in [[], *grid.data] if row != grid.header)
    if not 0 < spare < len(header):
        return grid.header
    counts = f"header has {len(header)} cells, and the rows below it {len(header) - spare}"
    kept = [i for i, cell in enumerate(header) if cell.strip(" #%;/")]
    timed = [i for i, cell in enumerate(header) if speaks_of_time(cell, plainly=True)]
    misplaced = [i and _holds_times(grid, i - 1) and not _holds_times(grid, i) for i in timed]
    misplaced += [bare_unit(cell) != cell.strip() for cell in header]
    uncounted = has_role(header[0], "counter") and (grid.form(0) or (grid.numbers(0) % 1).any())
    if len(kept) == len(header) - spare and not (grid.form(0) and grid.holds_values(kept[0])):
        grid.notes.append(f"The {counts}, so its cells that have no name are left out.")
        for _, row in grid.between:
            row[:] = [row[i] for i in kept] if len(row) >= len(header) else row
        return [header[i] for i in kept]
    if any(misplaced) or uncounted:
        advice = "correct the header, or name the columns with columns in [log]"
        grid.doubt = f"the {counts}, and the names do not fit the columns; {advice}"
    grid.notes.append(f"The {counts}. They are matched from the left: check that this is right.")
    return grid.header


def _data_below(rows: list[list[str]], header: int) -> int | None:
    """Below a header that is labelled, as by "Tag", other labelled rows may hold numbers."""
    filled = [i for i in range(header + 1, min(len(rows), header + 100)) if _count(rows[i])]
    if has_role(rows[header][0], "tag"):
        filled = [i for i in filled if is_value(rows[i][0])] or filled
    later = (i for i in range(header + 100, len(rows)) if _count(rows[i]))
    return filled[0] if filled else next(later, None)


def _fullest_row(rows: list[list[str]], first: int) -> int | None:
    least = min(len(rows[first]), 2)
    above = [i for i in range(first) if len(rows[i]) >= least and _count(rows[i][:1]) == 0]
    named = [i for i in above[-_HEADING_ROWS:] if not _gives_units(rows[i])] or above[-1:]
    width = len(rows[first])

    def fullness(i: int) -> tuple[bool, int]:
        names = set(rows[i]) - {""}
        return not _count(rows[i]) and 2 * len(names) >= width, len(names)

    best = max(named[::-1], key=fullness, default=None)
    if best is None or (_count(rows[best]) == 0 and any(map(speaks_of_time, rows[best]))):
        return _names_over(rows, best, above) if best is not None else None
    labelled = [i for i in above if has_role(rows[i][0], "tag") and all(rows[i][1:width])]
    labelled = [i for i in labelled if len(rows[i]) >= width and is_value(rows[first][0])]
    return max(labelled, default=best)


def _gives_units(row: list[str]) -> bool:
    """In "t,P,F" they are names, and in "s,K,K" units."""
    of_time = [time_unit(bare_unit(cell)) is not None for cell in row[:100]]
    rest = [cell for cell, timed in zip(row, of_time, strict=False) if not timed]
    rest = [cell for cell in rest[len(row) > 1 and not of_time[0] :] if not speaks_of_time(cell)]
    return is_units_row([cell for cell in rest if of_time[0] or len(cell.strip()) > 1])


def _names_over(rows: list[list[str]], row: int, above: list[int]) -> int:
    """A row that says "Value" again and again has the names above it."""
    names = [words(cell) for cell in rows[row] if has_role(cell, "value")]
    return row - 1 if len(set(names)) < len(names) and row - 1 in above else row


def _holds_times(grid: CellGrid, column: int) -> bool:
    steps = grid.steps(column)
    return bool(grid.form(column) or len(steps) and abs(np.sign(steps).mean()) > 0.5)


def _regularised(grid: CellGrid) -> list[str]:
    """The header with each name over its values, and over its other columns as "NAME Time"."""
    header = list(grid.header)
    for _, below in grid.between:
        if any(has_role(cell, "value") for cell in below[1:]):
            header += [""] * (len(below) - len(header))
            name = ""
            for i, cell in enumerate(below):
                name = header[i].strip() or name
                header[i] = name if has_role(cell, "value") else f"{name} {cell}".strip()
            return header
    for i, cell in enumerate(grid.header[: grid.width]):
        over_times = cell.strip() and not grid.name(i + 1).strip() and not speaks_of_time(cell)
        if over_times and grid.form(i) and grid.holds_values(i + 1) and not grid.form(i + 1):
            header[i : i + 2] = ["", cell]
    return header


def _named_row(rows: list[list[str]], names: Sequence[str]) -> int | None:
    best, most = None, 0
    for i, row in enumerate(rows if names else ()):
        if best is not None and i > best + 50 and _count(row[:3]):
            continue
        found = find_columns(names, row)
        count = sum(map(bool, found))
        columns = {column for one in found for column in one}
        if not count or count < most:
            continue
        others = [cell for column, cell in enumerate(row) if column not in columns]
        # Columns may be named by numbers, as a water network's nodes are.
        labelled = has_role(row[0], "time") or (has_role(row[0], "tag") and len(row) > 2)
        if not _count(others) or (labelled and 0 not in columns):
            # A list of the channels above the table is not its header.
            stale = best is not None and not any(_count(row[:1]) for row in rows[best:i])
            if count > most or (stale and _rank(row) > _rank(rows[best or 0])):
                best, most = i, count
        if most == len(names) > 1:
            break
    return None if best is None or _is_title(rows, best) else best


def _rank(row: list[str]) -> tuple[bool, int]:
    return any(map(speaks_of_time, row)), len(row)


def _is_title(rows: list[list[str]], named: int) -> bool:
    """Whether a row such as "Tag,PT101" has the table's own header below it."""
    below = rows[named + 1 : _data_below(rows, named)]
    own = [row for row in below if any(map(speaks_of_time, row))]
    values = [sum(has_role(cell, "value") for cell in row) for row in own]
    return 1 in values and sum(bool(cell.strip()) for cell in rows[named]) <= 2


def _first_data(rows: list[list[str]]) -> int | None:
    """The start of the run of rows that are like the last ones."""
    counts = [_count(row) for row in rows]
    last = Counter(count for count in counts[-50:] if count)
    several = Counter({count: n for count, n in last.items() if count > 1})
    if several and (len(rows[-1]) > 1 or last[1] < several.total()):
        typical = several.most_common(1)[0][0]
    elif last[1] > 1:
        typical = 1
    else:
        return None
    # Labelled rows above may hold as many values, but not in the same columns.
    alike = [i for i, count in enumerate(counts) if count == typical]
    labelled = [bool(row[0].strip()) and not is_value(row[0]) for row in rows]
    first = next(i for i in alike if labelled[i] <= labelled[alike[-1]])
    while first and counts[first - 1] and len(rows[first - 1]) == len(rows[first]):
        untimed = counts[first - 1] == 1 and not any(map(form_of, rows[first - 1][:3]))
        if untimed or labelled[first - 1] > labelled[alike[-1]]:
            break
        first -= 1
    return first
