"""What a log holds, as far as can be told with no site file."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from linewalker.base.samples import MOST_HELD
from linewalker.logs.grid import find_grid
from linewalker.logs.layout import LogLayout, as_list, lay_out, one_field, value_columns
from linewalker.logs.limits import check_columns
from linewalker.logs.lists import unknown_tag_column
from linewalker.logs.names import (
    find_columns,
    has_role,
    key,
    parts,
    speaks_of_time,
    split_ending,
    split_labels,
)
from linewalker.logs.numbers import loosely, split_reading
from linewalker.logs.preamble import without_date
from linewalker.logs.remarks import Origin
from linewalker.logs.source import LogSource, LogSources
from linewalker.logs.stated import unit_text
from linewalker.logs.text import Text, is_value
from linewalker.site.log import LogSettings

_SAMPLE = 100
_ENDINGS = re.compile(r"(?i)(\.(csv|tsv|txt|dat|log|lvm|xlsx|parquet|mat|gz|bz2|xz))+$")
_STATISTIC = re.compile(r"(?i)[\s_]*[(\[]?\b(?:min|max|avg|mean|average)[)\]]?$")


class Column(NamedTuple):
    """`unit` is empty unless the log gives one that is known. `typical` is its median early on."""

    name: str
    unit: str
    typical: float


@dataclass
class Contents:
    """`names` are made up for the columns of a log with no header, and are otherwise empty.

    `untimed` says that it has neither times nor an interval.
    """

    columns: list[Column] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    untimed: bool = False


class _FirstRows(NamedTuple):
    """The first rows of one series."""

    unit: str
    times: list[str]
    values: list[str]


def read_contents(
    paths: Path | Sequence[Path],
    sheet: str | None = None,
    is_channel: Callable[[str], bool] = lambda name: False,
) -> Contents:
    """`is_channel` knows names that are an instrument's, and so not the time's."""
    paths = [paths] if isinstance(paths, Path) else paths
    contents, sources = Contents(), LogSources(paths, sheet, _could_be_whole)
    found: dict[str, list[tuple[Origin, str, _FirstRows]]] = {}

    def read(source: LogSource) -> None:
        alone = len(paths) == 1 and source.share == (0, 1) and not source.origin.parts
        for name, sample in _series(source, contents, is_channel, alone):
            alike = found.setdefault(key(name), [])
            alike += [(source.origin, name, sample)] * (len(alike) < _SAMPLE)
            check_columns(len(found), "tags")

    sources.read(read)
    for alike in found.values():
        apart = _simultaneous([sample for _, _, sample in alike])
        for origin, name, sample in alike if apart else alike[:1]:
            column = _column(f"{_title(origin)}.{name}" if apart else name, sample)
            contents.columns += [column] * bool(np.isfinite(column.typical))
    return contents


def _could_be_whole(text: Text, origin: Origin) -> bool:
    """A sheet of one tag is a part."""
    grid = find_grid(text.head)
    return sum(map(grid.holds_values, range(grid.width))) > 2 or grid.role("tag") is not None


def _title(origin: Origin) -> str:
    title = _ENDINGS.sub("", origin.titles[0])
    return without_date(title.rpartition("/")[2]) or "value"


def _series(
    source: LogSource, contents: Contents, is_channel: Callable[[str], bool], alone: bool
) -> Iterator[tuple[str, _FirstRows]]:
    text, _ = source.text((), settings := LogSettings())
    grid = find_grid(text.head)
    layout = LogLayout(grid)
    if (tag := unknown_tag_column(grid)) is not None:
        yield from _labelled(text, as_list(layout, tag, 1, settings), [""])
        return
    known = [i for i, one in enumerate(grid.header) if is_channel(one) and not speaks_of_time(one)]
    values = value_columns(layout, settings, known)
    title = _title(source.origin)
    unnamed = len(values) == 1 and (not grid.header or has_role(grid.name(values[0]), "value"))
    if unnamed:
        title = title if not alone or is_channel(title) else ""
        for row in (row for _, row in grid.above if has_role(row[0].partition(":")[0], "tag")):
            title = row[-1].rpartition(":")[2].strip()
    if unnamed and title:
        names = [title]
    elif grid.header:
        names = list(dict.fromkeys(filter(None, (_name(grid.name(i)) for i in values))))
        found = zip(names, find_columns(names, grid.header), strict=True)
        names = [name for name, columns in found if columns and one_field(grid, columns)]
    else:
        first = min(set(range(grid.width)) - set(values), default=-1)
        contents.names = ["time" if i == first else f"column{i + 1}" for i in range(grid.width)]
        grid.header, names = contents.names, [contents.names[i] for i in values]
    if names:
        layout = lay_out(grid, names, settings, [title, *source.origin.titles])
        timed = any(one.time.columns and not one.time.counts for one in layout.fields.values())
        contents.untimed |= not timed and not layout.preamble.interval_s
        yield from _labelled(text, layout, names)


def _name(heading: str) -> str:
    name, label = split_labels(heading)
    if unit_text(label) or _STATISTIC.fullmatch(label):
        heading = name
    return re.sub(r"(?i)[\s_.]+\(?valuey?\)?$", "", " ".join(heading.split()).lstrip("#; "))


def _labelled(text: Text, layout: LogLayout, names: list[str]) -> Iterator[tuple[str, _FirstRows]]:
    """Each tag or column, parted by the label that shows it to be several series, if one does."""
    grid = layout.grid
    units = grid.unit_rows([one.values[0] for one in layout.fields.values()])
    above = {owner: unit for _, owner, unit in grid.units_above(dict(enumerate(names)))}
    if len({parts(name)[:1] for name in names}) > 1:
        above.pop(None, None)  # it is not the unit of columns of different kinds

    def sample(i: int, tag: str, rows: list[list[str]]) -> _FirstRows:
        one, rows = layout.fields[i], rows[:_SAMPLE]
        stated = [] if one.unit is None else [rows[0][one.unit]]
        stated += [*grid.labels(one.values[0], units)[::-1], split_labels(tag)[1]]
        stated += [above.get(i, above.get(None, ""))]
        times = [" ".join(row[j] for j in one.time.used) or layout.preamble.start for row in rows]
        values = [next(filter(str.strip, (row[j] for j in one.values)), "") for row in rows]
        return _FirstRows(next(filter(None, map(unit_text, stated)), ""), times, values)

    first_rows = list(_rows(text, layout))
    for i, one in layout.fields.items():
        timed = [row for row in first_rows if all(is_value(row[j]) for j in one.time.columns[:1])]
        for tag, rows in _grouped(timed, layout.tag, names[i]).items():
            name = split_labels(tag)[0] if unit_text(split_labels(tag)[1]) else tag
            suffix = "" if layout.tag is not None and has_role(name, "value") else f".{name}"
            for label in layout.labels:
                groups = islice(_grouped(rows, label).items(), _SAMPLE)
                samples = {cell + suffix: sample(i, tag, own) for cell, own in groups}
                placed = has_role(grid.name(label), "place") and len(samples) > 1
                if placed or _simultaneous(list(samples.values())):
                    yield from samples.items()
                    break
            else:
                yield name, sample(i, tag, rows)


def _grouped(rows: list[list[str]], by: int | None, name: str = "") -> dict[str, list[list[str]]]:
    groups = defaultdict(list)
    for row in rows:
        groups[name if by is None else row[by].strip()].append(row)
    return groups


def _rows(text: Text, layout: LogLayout) -> Iterator[list[str]]:
    """The first few rows of each tag and label. They may be sorted by those, so all are read."""
    width = max(len(layout.grid.header), layout.grid.width)
    seen, room = Counter[tuple[str, ...]](), MOST_HELD // width
    for cells, _ in islice(text.batches(), None if layout.naming else 1):
        whole = (cells.lines >= layout.grid.first_line) & (cells.widths() >= min(width, 2))
        for row in cells.only(whole).padded(width).rows:
            if room and seen[mark := tuple(map(row.__getitem__, layout.naming))] < _SAMPLE:
                seen[mark], room = seen[mark] + 1, room - 1
                yield row


def _simultaneous(samples: list[_FirstRows]) -> bool:
    """Whether two have different values at the same times."""
    for one, other in combinations(samples[:10], 2):
        shared = set(one.times) & set(other.times)
        most = 2 * len(shared) > min(len(set(one.times)), len(set(other.times)))
        if most and one.values != other.values and min(len(one.values), len(other.values)) > 2:
            return True
    return False


def _column(name: str, sample: _FirstRows) -> Column:
    split = [split_reading(cell) or (cell, "") for cell in sample.values]
    units = [unit for _, unit in split if unit]
    unit = sample.unit or max(units, key=units.count, default="") or split_ending(name)[1]
    values = loosely([number for number, own in split if own in ("", unit)])
    return Column(name, unit, float(np.median(values)) if len(values) else np.nan)
