"""Tells from its name and its cells whether a column holds labels, tags, values or units."""

import re
from collections.abc import Sequence

from linewalker.logs.grid import Grid
from linewalker.logs.names import find_columns, has_role, key, speaks_of_time, words
from linewalker.logs.numbers import reading_unit
from linewalker.logs.text import is_value

MAX_LABELS = 8  # columns that are searched for a second series
MAX_SEARCHED = 50  # columns; labels, tags and values stand near the left
MAX_IN_A_LIST = 20  # columns that are tried as a list's tags or numbers
_FEW = 20  # different whole numbers, as stations have
_STATES = re.compile("on|off|true|false|yes|no|open(ed)?|closed?|run(ning)?|stop(ped)?")
_FILLED_SHARE = 0.9  # of the rows; a column of tags has few gaps


def label_columns(grid: Grid, taken: Sequence[int]) -> list[int]:
    """Columns of a few different words or whole numbers, the likeliest to name a series first."""
    labels = []
    for i in range(min(len(grid.header) or grid.width, MAX_SEARCHED)):
        cells = set(grid.column(i)) if i not in taken else set()
        if cells and has_role(grid.name(i), "place"):
            labels.append((0, i))
        elif cells and not grid.holds_values(i):
            if not all(_STATES.fullmatch(key(cell)) for cell in cells):
                labels.append((1, i))
        elif 0 < len(cells) <= _FEW and all(cell.strip().isdigit() for cell in cells):
            labels.append((2, i))
    return [i for _, i in sorted(labels)[:MAX_LABELS]]


def list_value_column(grid: Grid) -> int | None:
    """A list's. A name such as "state" counts only if no other column holds readings."""
    columns = range(min(len(grid.header), MAX_SEARCHED))
    named = [i for i in columns if has_role(grid.name(i), "value")]
    if plain := [i for i in named if "value" in words(grid.name(i))]:
        return plain[0]
    readings = [
        i for i in columns if (grid.numbers(i) % 1).any() and not speaks_of_time(grid.name(i))
    ]
    named = [i for i in named if any(map(is_value, grid.column(i))) and set(readings) <= {i}]
    return next(iter(named), None)


def tag_column(grid: Grid, names: Sequence[str]) -> int | None:
    """The column of tags, if a row holds one tag's value, as a historian lists them."""
    keys = set(map(key, names))
    value = list_value_column(grid)
    columns = [i for i in range(min(grid.width, MAX_IN_A_LIST)) if grid.column(i) and i != value]
    for i in columns:
        numbered = grid.holds_values(i) and not (
            value is not None and has_role(grid.name(i), "tag")
        )
        if not numbered and keys & {key(cell) for cell in set(grid.column(i))}:
            return i
    if value is None or any(find_columns(names, grid.header)):
        return None
    tags = [i for i in columns if has_role(grid.name(i), "tag")]
    return min(tags, key=grid.holds_values, default=None)


def holds_units(grid: Grid, column: int) -> bool:
    cells = {cell.strip() for cell in grid.sample(column)}
    known = [cell for cell in cells if len(cell) > 1 and reading_unit(cell)]
    return 2 * len(known) > len(cells) or (has_role(grid.name(column), "unit") and bool(known))


def is_filled(grid: Grid, column: int) -> bool:
    return len(grid.column(column)) > _FILLED_SHARE * len(grid.data)
