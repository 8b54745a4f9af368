"""What a log holds, as far as can be told with no site file."""

import re
from collections.abc import Callable, Iterator, Sequence, Sized
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

import numpy as np

from linewalker.logs.calibration import as_tag_list, is_calibration
from linewalker.logs.grid import find_grid
from linewalker.logs.layout import Layout, lay_out, list_of_unknown_tags, one_field, value_columns
from linewalker.logs.names import (
    find_columns,
    has_role,
    key,
    parts,
    speaks_of_time,
    split_ending,
    split_labels,
)
from linewalker.logs.numbers import Numbers, split_reading
from linewalker.logs.preamble import read_preamble, without_date
from linewalker.logs.remarks import NoChannel, Origin, refusal
from linewalker.logs.source import Source, Sources, most_telling
from linewalker.logs.stated import unit_text
from linewalker.logs.text import Text, is_value
from linewalker.site.log import MAX_COLUMNS, LogSettings

_SAMPLE = 100
_STATISTIC = re.compile(r"(?i)[\s_]*[(\[]?\b(?:min|max|avg|mean|average)[)\]]?$")


@dataclass(frozen=True)
class Column:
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


@dataclass
class _Sample:
    """The first rows of one series."""

    unit: str = ""
    times: list[str] = field(default_factory=list)
    values: list[str] = field(default_factory=list)


def read_contents(
    paths: Path | Sequence[Path],
    sheet: str | None = None,
    is_channel: Callable[[str], bool] = lambda name: False,
) -> Contents:
    """`is_channel` knows names that are an instrument's, and so not the time's."""
    paths = [paths] if isinstance(paths, Path) else paths
    contents, sources = Contents(), Sources(paths, sheet, _could_be_whole)
    found: dict[str, list[tuple[Origin, str, _Sample]]] = {}
    for source in sources:
        try:
            with source.origin.named():
                alone = len(paths) == 1 and source.share == (0, 1) and not source.origin.parts
                for name, sample in _series(source, contents, is_channel, alone):
                    alike = found.setdefault(key(name), [])
                    alike += [(source.origin, name, sample)] * (len(alike) < _SAMPLE)
                    _check_count(found)
        except NoChannel as error:
            sources.passed_over.append(error)
    if not found and sources.passed_over:
        raise most_telling(sources.passed_over)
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


def _check_count(found: Sized) -> None:
    if len(found) > MAX_COLUMNS:
        raise refusal(None, f"has more than the limit of {MAX_COLUMNS} tags")


def _title(origin: Origin) -> str:
    title = re.sub(
        r"(?i)(\.(csv|tsv|txt|dat|log|lvm|xlsx|parquet|mat|gz|bz2|xz))+$", "", origin.titles[0]
    )
    return without_date(title.rpartition("/")[2]) or "value"


def _series(
    source: Source, contents: Contents, is_channel: Callable[[str], bool], alone: bool
) -> Iterator[tuple[str, _Sample]]:
    text, settings = source.text(), LogSettings()
    if is_calibration(text, source.origin.titles[0], ()):
        yield from _labelled(
            *as_tag_list(text, source.scratch.with_name("list"), (), settings), [""]
        )
        return
    grid = find_grid(text.head)
    layout = Layout(grid, read_preamble(grid.above + grid.between), {}, [])
    if list_of_unknown_tags(layout, 1, settings):
        yield from _labelled(text, layout, [""])
        return
    known = [
        i for i, name in enumerate(grid.header) if is_channel(name) and not speaks_of_time(name)
    ]
    values = value_columns(layout, settings, known)
    title = _title(source.origin)
    unnamed = len(values) == 1 and (not grid.header or has_role(grid.name(values[0]), "value"))
    if unnamed:
        tags = [
            row[-1].rpartition(":")[2].strip()
            for _, row in grid.above
            if has_role(row[0].partition(":")[0], "tag")
        ]
        title = tags[-1] if tags else title if not alone or is_channel(title) else ""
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


def _labelled(text: Text, layout: Layout, names: list[str]) -> Iterator[tuple[str, _Sample]]:
    """Each tag or column, parted by the label that shows it to be several series, if one does."""
    grid = layout.grid
    columns = [one.values[0] for one in layout.fields.values()]
    units = grid.unit_rows(columns)
    above = {owner: unit for _, owner, unit in grid.units_above(dict(enumerate(names)))}
    if len({parts(name)[:1] for name in names}) > 1:
        above.pop(None, None)  # it is not the unit of columns of different kinds
    found: dict[str, dict[int | None, dict[str, _Sample]]] = {}
    for row in _rows(text, layout):
        for i, one in layout.fields.items():
            if one.time.columns and not is_value(row[one.time.columns[0]]):
                continue
            tag = names[i] if layout.tag is None else row[layout.tag].strip()
            if tag not in found:
                found[tag] = {label: {} for label in (None, *layout.labels)}
            for label, samples in found[tag].items():
                cell = "" if label is None else row[label].strip()
                if cell not in samples and len(samples) < _SAMPLE:
                    stated = [above.get(i, above.get(None, "")), split_labels(tag)[1]]
                    stated += [split_labels(grid.name(one.values[0]))[1]]
                    stated += [
                        other[j] for _, other in units for j in one.values[:1] if j < len(other)
                    ]
                    stated += [] if one.unit is None else [row[one.unit]]
                    samples[cell] = _Sample(next(filter(None, map(unit_text, stated[::-1])), ""))
                if cell in samples and len((sample := samples[cell]).values) < _SAMPLE:
                    sample.times.append(
                        " ".join(row[j] for j in one.time.used) or layout.preamble.start
                    )
                    sample.values.append(next(filter(str.strip, (row[j] for j in one.values)), ""))
        _check_count(found)
    for tag, by_label in found.items():
        name = split_labels(tag)[0] if unit_text(split_labels(tag)[1]) else tag
        for label in layout.labels:
            samples = by_label[label]
            placed = has_role(grid.name(label), "place") and len(samples) > 1
            if placed or _simultaneous(list(samples.values())):
                generic = layout.tag is not None and has_role(name, "value")
                yield from (
                    (cell if generic else f"{cell}.{name}", samples[cell]) for cell in samples
                )
                break
        else:
            yield name, by_label[None][""]


def _rows(text: Text, layout: Layout) -> Iterator[list[str]]:
    """The first few rows of each tag and label. They may be sorted by those, so all are read."""
    labels = [*layout.labels, *([] if layout.tag is None else [layout.tag])]
    width = max(len(layout.grid.header), layout.grid.width)
    seen: dict[tuple[str, ...], int] = {}
    for cells, _ in text.batches():
        whole = (cells.lines >= layout.grid.first_line) & (cells.widths() >= min(width, 2))
        if not (cells := cells.only(whole)):
            continue
        cells = cells.padded(width)
        marks = zip(*map(cells.column, labels), strict=True) if labels else [()] * len(cells)
        for row, mark in zip(cells.rows, marks, strict=True):
            count = seen.get(mark, 0)
            if count < _SAMPLE and len(seen) <= 10 * MAX_COLUMNS:
                seen[mark] = count + 1
                yield row
        if not labels:
            return


def _simultaneous(samples: list[_Sample]) -> bool:
    """Whether two have different values at the same times."""
    for one, other in combinations(samples[:10], 2):
        shared = set(one.times) & set(other.times)
        most = 2 * len(shared) > min(len(set(one.times)), len(set(other.times)))
        if most and one.values != other.values and min(len(one.values), len(other.values)) > 2:
            return True
    return False


def _column(name: str, sample: _Sample) -> Column:
    split = [split_reading(cell) or (cell, "") for cell in sample.values]
    units = [unit for _, unit in split if unit]
    unit = sample.unit or max(units, key=units.count, default="") or split_ending(name)[1]
    cells = [number for number, own in split if own in ("", unit)]
    values = Numbers(None).read(cells, lambda row, mixed: ".") if cells else np.empty(0)
    values = values[np.abs(values) < 1e300]
    return Column(name, unit, float(np.median(values)) if len(values) else np.nan)
