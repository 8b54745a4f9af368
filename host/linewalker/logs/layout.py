"""Which of a table's columns hold each channel's values, times and flags."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from linewalker.base.errors import InputError, suggest
from linewalker.logs import lists
from linewalker.logs.cells import Cells
from linewalker.logs.flags import Flag, flag_columns, list_flags, table_flags
from linewalker.logs.grid import CellGrid, find_grid
from linewalker.logs.lists import label_columns, list_value_column
from linewalker.logs.names import (
    find_columns,
    has_role,
    key,
    named_in,
    speaks_of_time,
    split_unit,
    words,
)
from linewalker.logs.preamble import Preamble
from linewalker.logs.remarks import NoChannel, quoted, refusal
from linewalker.logs.text import is_value
from linewalker.logs.time_columns import TimeColumns, find_time, own_times
from linewalker.site.log import LogSettings, set_key

_MEANS = ("avg", "average", "mean", "inst")


@dataclass(eq=False)
class Field:
    """Of several columns of `values` the first with a number counts, or else their `midpoint`.

    With a `label`, only the rows that bear it count.
    """

    values: list[int]
    time: TimeColumns = TimeColumns()
    flags: list[Flag] = field(default_factory=list)
    unit: int | None = None
    label: str = ""
    midpoint: bool = False


@dataclass
class LogLayout:
    """`fields` are by channel. In a list all have the same, and `tag` says whose a row is.

    `labels` are the columns that could tell one series from another.
    """

    grid: CellGrid
    fields: dict[int, Field] = field(default_factory=dict)
    labels: list[int] = field(default_factory=list)
    tag: int | None = None

    @cached_property
    def preamble(self) -> Preamble:
        return Preamble().read(*(row for _, row in self.grid.above + self.grid.between))

    @property
    def naming(self) -> list[int]:
        """The tags' column, if any, and then the labels."""
        return self.labels if self.tag is None else [self.tag, *self.labels]

    def no_column(self, name: str) -> InputError:
        known = [quoted(cell)[1:-1] for cell in self.grid.header if cell.strip()]
        cause = f'no column "{name}"; {suggest(name, known)}'
        return refusal(self.grid.header_line, cause, NoChannel)


def find_layout(
    head: Cells, names: Sequence[str], settings: LogSettings, titles: Sequence[str]
) -> LogLayout:
    """`titles` are the names of the sheet and the file. Some of the channels may be absent."""
    grid = find_grid(head, () if settings.columns else names)
    if not settings.columns and not any(find_columns(names, grid.header)):
        # A name such as "north.pressure" is found by its last part.
        endings = [column for name in names for _, column in _splits(name)]
        grid = find_grid(head, endings) if any(find_columns(endings, grid.header)) else grid
    if settings.columns:
        grid.header, grid.between, grid.notes, grid.doubt = settings.columns, [], [], ""
    return lay_out(grid, names, settings, titles)


def lay_out(
    grid: CellGrid, names: Sequence[str], settings: LogSettings, titles: Sequence[str]
) -> LogLayout:
    layout = LogLayout(grid)
    found = find_columns(names, grid.header)
    if grid.doubt and any(found):
        raise refusal(grid.header_line, grid.doubt)
    if not all(found) and (tag := lists.tag_column(grid, names)) is not None:
        return as_list(layout, tag, len(names), settings)
    for i, columns in enumerate(found):
        if columns:
            layout.fields[i] = _field(layout, names[i], columns)
        elif qualified := _qualified(layout, names[i], titles):
            layout.fields[i] = qualified
    if not layout.fields:
        _only_column(layout, names, settings, titles)
    if not layout.fields:
        if (tag := lists.unknown_tag_column(grid)) is not None:
            return as_list(layout, tag, len(names), settings)
        raise layout.no_column(names[0]) if grid.header else _no_header(grid, names)
    _complete(layout, settings)
    return layout


def _complete(layout: LogLayout, settings: LogSettings) -> None:
    grid, fields = layout.grid, list(layout.fields.values())
    values = [one.values[0] for one in fields]
    taken = [column for one in fields for column in one.values]
    main = find_time(grid, taken, settings, layout.preamble.interval_s)
    for one, time in zip(fields, own_times(grid, main, values, settings), strict=True):
        one.time = time
        taken += time.used
    free = sorted(set(range(len(grid.header) or grid.width)) - {*taken, *main.used})
    units = _unit_columns(grid, values, free)
    for one, flags in zip(fields, table_flags(grid, values, free), strict=True):
        one.flags, one.unit = flags, units.get(one.values[0])
        taken += [flag.column for flag in flags]
    layout.labels = label_columns(grid, [*taken, *main.used])


def _unit_columns(grid: CellGrid, values: list[int], free: list[int]) -> dict[int, int]:
    """By the column of values that each is named after, or follows."""
    names, found = grid.owners(values), {}
    for i in free:
        owner, rest = names.find(grid.name(i))
        if has_role("".join(rest).rstrip("0123456789"), "unit") and not grid.holds_values(i):
            found[i - 1 if owner is None else owner] = i
    return found


def one_field(grid: CellGrid, columns: list[int]) -> Field | None:
    """For the columns of one name. A recorder gives its least and greatest value one each."""
    if len(columns) == 1:
        return Field(columns)
    suffixes = [split_unit(cell)[1] for cell in grid.header]
    for row in (suffixes, *(row for _, row in grid.between + grid.above[-1:])):
        kinds = {words(row[i]): i for i in columns if i < len(row)}
        for mean in _MEANS if len(kinds) == len(columns) else ():
            if mean in kinds:
                return Field([kinds[mean]])
        if len(columns) == 2 and sorted(kind[:3] for kind in kinds) == ["max", "min"]:
            return Field(columns, midpoint=True)
    return None


def _field(layout: LogLayout, name: str, columns: list[int]) -> Field:
    one = one_field(layout.grid, columns)
    if one is None:
        cause = f'columns {columns[0] + 1} and {columns[1] + 1} are both "{name}"; rename one'
        raise refusal(layout.grid.header_line, f"{cause}, or name all with columns in [log]")
    if one.midpoint:
        layout.grid.notes.append(f'"{name}" is taken midway between its least and greatest values.')
    return one


def _splits(name: str) -> list[tuple[str, str]]:
    return [(name[:i], name[i + 1 :]) for i in range(1, len(name) - 1) if name[i] in "./"]


def _qualified(layout: LogLayout, name: str, titles: Sequence[str]) -> Field | None:
    """For "north.pressure": that column, in the file or in the rows that bear "north"."""
    for label, column in _splits(name):
        if columns := find_columns([column], layout.grid.header)[0]:
            one = _field(layout, column, columns)
            if named_in(titles, [label]) is not None:
                return one
            if label_columns(layout.grid, columns):
                one.label = key(label)
                return one
    return None


def _only_column(
    layout: LogLayout, names: Sequence[str], settings: LogSettings, titles: Sequence[str]
) -> None:
    """A table of one series is the channel that its title or its file is named after."""
    grid = layout.grid
    above = [" ".join(row) for _, row in grid.above[::-1]]
    channel = named_in([*titles[:-1], *above, titles[-1]], names)
    if channel is None and not grid.header and len(names) == 1:
        channel = 0
    if channel is not None and len(values := value_columns(layout, settings)) == 1:
        layout.fields[channel] = Field(values)
        if grid.header and not has_role(heading := grid.name(values[0]), "value"):
            layout.grid.notes.append(f'The column {quoted(heading)} is read as "{names[channel]}".')


def value_columns(layout: LogLayout, settings: LogSettings, known: Sequence[int] = ()) -> list[int]:
    """The columns of numbers that are not times or flags. Those `known` are not times."""
    grid = layout.grid
    main = find_time(grid, known, settings, layout.preamble.interval_s)
    rest = [i for i in range(max(grid.width, len(grid.header))) if i not in main.used]
    numeric = [i for i in rest if not grid.form(i) and any(map(is_value, grid.column(i)))]
    other = flag_columns(grid, numeric)
    other |= {i for i in numeric for role in ("place", "counter") if has_role(grid.name(i), role)}
    if main.columns and 4 * len(set(times := grid.column(main.columns[-1]))) < 3 * len(times):
        # Where times repeat, a few whole numbers may say which station a row is of.
        labels = label_columns(grid, known)
        other.update(labels if set(numeric) - other - set(labels) else ())
    numeric = [i for i in numeric if i not in other]
    valued = [i for i in numeric if has_role(grid.name(i), "value")]
    if valued == [list_value_column(grid)] and len(grid.header) < lists.MAX_LABELS:
        return valued
    timeless = [i for i in numeric if grid.name(i).strip() and not speaks_of_time(grid.name(i))]
    other = {i for time in own_times(grid, main, timeless, settings) for i in time.used}
    return [i for i in numeric if i not in other]


def _no_header(grid: CellGrid, names: Sequence[str]) -> InputError:
    example = ", ".join(f'"{name}"' for name in ["time", *names[:4]])
    cause = f"has no header; name its columns in order with columns = [{example}]"
    # One column of values may be another tag's, but several may be a part of this log.
    kind = InputError if sum(map(grid.holds_values, range(grid.width))) > 2 else NoChannel
    return refusal(grid.first_line, f"{cause} in the site file's [log] table", kind)


def as_list(layout: LogLayout, tag: int, channels: int, settings: LogSettings) -> LogLayout:
    grid = layout.grid
    columns = [i for i in range(len(grid.header) or grid.width)[: lists.MAX_SEARCHED] if i != tag]
    values = [i for i in columns if has_role(grid.name(i), "value")]
    # Whole numbers and fractions may have a column each.
    plain = [i for i in values if "value" in words(grid.name(i))]
    values = plain or [i for i in values if i == list_value_column(grid)]
    flags = list_flags(grid, [i for i in columns if i not in values])
    unit = next((i for i in columns if lists.holds_units(grid, i)), grid.role("unit"))
    taken = [tag, *values, *(flag.column for flag in flags), *([] if unit is None else [unit])]
    time = find_time(grid, taken, settings, None)
    if not time.columns or time.counts:
        cause = "a list of tags needs a column of times"
        raise refusal(grid.header_line, f"{cause}; {set_key('time', 'NAME')}")
    if not values:
        rest = [i for i in columns if i not in (*taken, *time.used)]
        values = [i for i in rest if grid.holds_values(i) and not grid.form(i)]
        values = [i for i in values if words(grid.name(i)) in _MEANS] or values
        if len(values) != 1:
            cause = 'which column holds the values? Name them all, with "tag", "time" and "value"'
            raise refusal(grid.header_line, f"{cause} among them, by columns in [log]")
    layout.fields = dict.fromkeys(range(channels), Field(values, time, flags, unit))
    layout.tag, layout.labels = tag, label_columns(grid, [*taken, *values, *time.used])
    return layout
