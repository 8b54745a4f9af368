"""Finds the columns that say whose a row is: a list's tags, and any table's labels."""

import re
from collections.abc import Sequence

from linewalker.logs.flags import list_flags
from linewalker.logs.grid import CellGrid
from linewalker.logs.names import find_columns, has_role, key, speaks_of_time, words
from linewalker.logs.numbers import reading_unit
from linewalker.logs.shares import NEARLY_ALL
from linewalker.logs.text import is_value

MAX_LABELS = 8  # columns that are searched for a second series
MAX_SEARCHED = 50  # columns; labels, tags and values stand near the left
_FEW = 20  # different whole numbers, as stations have
_STATES = re.compile("on|off|true|false|yes|no|open(ed)?|closed?|run(ning)?|stop(ped)?")


def label_columns(grid: CellGrid, taken: Sequence[int]) -> list[int]:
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


def list_value_column(grid: CellGrid) -> int | None:
    """A list's. A name such as "state" counts only if no other column holds readings."""
    columns = range(min(len(grid.header), MAX_SEARCHED))
    named = [i for i in columns if has_role(grid.name(i), "value")]
    if plain := [i for i in named if "value" in words(grid.name(i))]:
        return plain[0]
    timeless = (i for i in columns if not speaks_of_time(grid.name(i)))
    readings = {i for i in timeless if (grid.numbers(i) % 1).any()}
    return next((i for i in named if any(map(is_value, grid.column(i))) and readings <= {i}), None)


def tag_column(grid: CellGrid, names: Sequence[str]) -> int | None:
    """The column of tags, if a row holds one tag's value, as a historian lists them."""
    keys = set(map(key, names))
    value = list_value_column(grid)
    columns = [i for i in range(min(grid.width, MAX_SEARCHED)) if grid.column(i) and i != value]
    for i in columns:
        numbered = grid.holds_values(i) and (value is None or not has_role(grid.name(i), "tag"))
        if not numbered and keys & {key(cell) for cell in set(grid.column(i))}:
            return i
    if value is None or any(find_columns(names, grid.header)):
        return None
    tags = [i for i in columns if has_role(grid.name(i), "tag")]
    return min(tags, key=grid.holds_values, default=None)


def holds_units(grid: CellGrid, column: int) -> bool:
    cells = {cell.strip() for cell in grid.sample(column)}
    known = [cell for cell in cells if len(cell) > 1 and reading_unit(cell)]
    return 2 * len(known) > len(cells) or (has_role(grid.name(column), "unit") and bool(known))


def unknown_tag_column(grid: CellGrid) -> int | None:
    """A list's first rows may name no channel."""
    if (tag := tag_column(grid, ())) is not None:
        return tag
    flags = [flag.column for flag in list_flags(grid, range(grid.width))]
    texts = [i for i in label_columns(grid, flags) if not grid.holds_values(i)]
    texts = [i for i in texts if len(grid.column(i)) > NEARLY_ALL * len(grid.data)]
    numbers = (grid.holds_values(i) and not grid.form(i) for i in range(grid.width)[:MAX_SEARCHED])
    is_list = not grid.header and sum(numbers) <= 2 or list_value_column(grid) is not None
    return next((i for i in texts if is_list and not holds_units(grid, i)), None)
