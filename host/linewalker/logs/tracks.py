"""Reads one table into tracks: the rows of those channels that share their times."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy.typing import NDArray

from linewalker.base.errors import InputError, suggest
from linewalker.base.samples import Floats
from linewalker.base.units import parse_unit
from linewalker.logs.cells import Cells
from linewalker.logs.flags import Codes
from linewalker.logs.layout import Field, Layout
from linewalker.logs.names import key
from linewalker.logs.remarks import NoChannel, Origin, Remarks, quoted, refusal
from linewalker.logs.series import Labels, SecondSeries, Tags
from linewalker.logs.spool import Spool
from linewalker.logs.stated import check_heading, check_unit, could_measure
from linewalker.logs.table import DataRows
from linewalker.logs.text import Text
from linewalker.logs.time_columns import TimeColumns
from linewalker.logs.times import Times, Timing
from linewalker.site.channel import Channel
from linewalker.site.conversion import rescaling
from linewalker.site.log import LogSettings

OTHER_TAG = "a tag that is not a channel"
_UNITS_KEPT = 10_000


@dataclass
class Track:
    """The spool has a column for each channel, then one of codes for each channel in `flagged`.

    `grab` samples are taken by hand, and may be listed in any order.
    """

    origin: Origin
    remarks: Remarks
    channels: tuple[int, ...]
    flagged: list[int]
    timing: Timing
    spool: Spool
    grab: bool = False


@dataclass
class Shared:
    """What all of a log's tables add to. `absent` has a refusal for a channel that one lacks."""

    codes: Codes = field(default_factory=Codes)
    absent: dict[int, InputError] = field(default_factory=dict)
    _spools: dict[tuple[object, ...], Spool] = field(default_factory=dict)

    def spool(self, purpose: object, values: int) -> Spool:
        """It can be added to until the next is made for the same purpose."""
        self._spools[purpose, values] = Spool(values, after=self._spools.get((purpose, values)))
        return self._spools[purpose, values]


class TableReader:
    def __init__(
        self,
        text: Text,
        layout: Layout,
        origin: Origin,
        channels: Sequence[Channel],
        settings: LogSettings,
        shared: Shared,
    ) -> None:
        self.remarks = Remarks(notes=list(layout.notes), settled=settings.units)
        self.rows = 0
        self._layout, self._origin, self._channels, self._shared = layout, origin, channels, shared
        self._rows = DataRows(text, layout, channels, settings.decimal)
        self._tags = None if layout.tag is None else Tags(layout, channels, self.remarks)
        self._unit_rows = layout.grid.unit_rows([one.values[0] for one in layout.fields.values()])
        if not self._tags:
            self._check_headings()
        self._times = {
            time: Times(self._rows, time, settings, origin.titles, self.remarks)
            for time in dict.fromkeys(one.time for one in layout.fields.values())
        }
        groups: dict[tuple[TimeColumns, str, int], list[int]] = {}
        for i, one in layout.fields.items():
            groups.setdefault((one.time, one.label, i if self._tags else 0), []).append(i)
        self._tracks = [self._track(tuple(group)) for group in groups.values()]
        self._seconds = [SecondSeries(layout, track.timing.wrap_s) for track in self._tracks]
        self._checked: set[tuple[int, str]] = set()
        self._unread: dict[int, tuple[int, str]] = {}
        self._numbered: set[int] = set()

    def _track(self, channels: tuple[int, ...]) -> Track:
        fields = [self._layout.fields[i] for i in channels]
        flagged = [n for n, one in enumerate(fields) for _ in one.flags]
        spool = self._shared.spool(channels, len(channels) + len(flagged))
        timing = self._times[fields[0].time].timing
        return Track(self._origin, self.remarks, channels, flagged, timing, spool)

    def _check_headings(self) -> None:
        grid, fields = self._layout.grid, self._layout.fields
        for i, one in fields.items():
            channel, column = self._channels[i], one.values[0]
            check_heading(channel, grid.name(column), grid.header_line, self.remarks)
            for line, row in self._unit_rows:
                check_unit(channel, "".join(row[column : column + 1]), line, self.remarks)
        for line, owner, unit in grid.units_above({i: self._channels[i].name for i in fields}):
            for i in fields if owner is None else [owner]:
                if could_measure(self._channels[i], unit):
                    check_unit(self._channels[i], unit, line, self.remarks)

    def read(self, progress: Callable[[float], None] | None) -> list[Track]:
        for cells in self._rows.scan(self.remarks, progress):
            self._read(cells)
        tracks = [track for track in self._tracks if len(track.spool)]
        for track, second in zip(self._tracks, self._seconds, strict=True):
            second.check(self._channels[track.channels[0]].name)
        for i, (line, cell) in self._unread.items():
            name = self._channels[i].name
            if i not in self._numbered:
                cause = (
                    f'{quoted(cell)} is not read as a value of "{name}" in {self._channels[i].unit}'
                )
                raise refusal(line, f"{cause}, nor is any other cell")
            self.remarks.note(f'Cells of "{name}" such as {quoted(cell)} are not read as values.')
        present = {i for track in tracks for i in track.channels}
        for i in set(range(len(self._channels))) - present - set(self._shared.absent):
            self._shared.absent[i] = self._origin.refusal(self._absent(self._channels[i].name))
        return tracks

    def _absent(self, name: str) -> InputError:
        if self._tags and self._tags.others or self._tags and self.rows:
            hint = suggest(name, sorted(self._tags.others))
            return refusal(None, f'no tag "{name}"; {hint}', NoChannel)
        if self.rows or OTHER_TAG in self.remarks.skipped:
            return self._layout.no_column(name)
        return refusal(None, "has no row of data", NoChannel)

    def _read(self, cells: Cells) -> None:
        times = {time: reader.read(cells) for time, reader in self._times.items()}
        timed = np.logical_or.reduce([np.isfinite(t_s) for t_s in times.values()])
        self._rows.skip(cells.only(~timed), "no readable time", self.remarks)
        if not (cells := cells.only(timed)):
            return
        columns = [*self._layout.labels, *([] if self._layout.tag is None else [self._layout.tag])]
        labels = {column: cells.codes(column) for column in columns}
        owners = self._tags.channels(labels, cells.lines) if self._tags else None
        batch = _Batch(cells, self._rows)
        used = np.zeros(len(cells), bool)
        for track, second in zip(self._tracks, self._seconds, strict=True):
            first = self._layout.fields[track.channels[0]]
            t_s = times[first.time][timed]
            kept = np.isfinite(t_s) if owners is None else owners == track.channels[0]
            if len(times) > 1 and not kept.all():
                untimed = ~kept & np.isfinite(batch.values(first)[0])
                self.remarks.skip("no readable time", cells.lines[untimed])
            if first.label:
                kept &= _bearing(first.label, labels)
            if kept.any():
                rows = np.column_stack(
                    [t_s[kept], cells.lines[kept], *self._columns(track, batch, kept)]
                )
                track.spool.append(rows)
                used |= kept
                if labels:
                    second.add(rows, labels, kept)
        self.remarks.skip(OTHER_TAG, cells.lines[~used])
        self.rows += int(used.sum())

    def _columns(self, track: Track, batch: "_Batch", kept: NDArray[np.bool_]) -> list[Floats]:
        columns, codes = [], []
        for i in track.channels:
            one = self._layout.fields[i]
            values = self._values(i, one, batch, kept)
            columns.append(values)
            for flag in one.flags:
                places, cells = batch.codes(flag.column)
                codes.append(self._shared.codes.numbered(flag, places[kept], cells, values))
            if one.unit is not None:
                places, cells = batch.codes(one.unit)
                for place, row in zip(*np.unique(places[kept], return_index=True), strict=True):
                    self._check_once(i, cells[place], batch.cells.lines[kept][row], check_unit)
            if self._tags:
                heading, line = self._layout.grid.name(one.values[0]), self._layout.grid.header_line
                self._check_once(i, heading, line, check_heading)
                for line, row in self._unit_rows:
                    self._check_once(i, "".join(row[one.values[0] :][:1]), line, check_unit)
        return columns + codes

    def _check_once(self, i: int, cell: str, line: int, check: Callable[..., None]) -> None:
        if (i, cell) not in self._checked and len(self._checked) < _UNITS_KEPT:
            self._checked.add((i, cell))
            check(self._channels[i], cell, line, self.remarks)

    def _values(self, i: int, one: Field, batch: "_Batch", kept: NDArray[np.bool_]) -> Floats:
        """A cell that has its own unit is converted, as a dashboard changes it with the size."""
        channel = self._channels[i]
        values, units = batch.values(one)
        values = values.copy() if units else values
        for unit, rows in units.items():
            if kept[rows].any():
                given = (self.remarks.units | {**self.remarks.settled}).get(
                    channel.name, channel.unit
                )
                gain, offset = rescaling(parse_unit(unit), parse_unit(given)) or (np.nan, 0)
                values[rows] = gain * values[rows] + offset
                if np.isfinite(gain) and (gain, offset) != (1, 0):
                    self.remarks.note(f'Cells of "{channel.name}" in {unit} are converted.')
        missing = kept & np.isnan(values)
        if missing.sum() < kept.sum():
            self._numbered.add(i)
        if i not in self._unread and missing.any():
            texts = batch.texts(one.values[0])
            for row in np.flatnonzero(missing).tolist():
                if texts[row] and any(map(str.isdigit, texts[row][:40])):
                    self._unread[i] = batch.cells.lines[row], texts[row]
                    break
        return values[kept]


class _Batch:
    """In a list, every channel asks for the same columns."""

    def __init__(self, cells: Cells, rows: DataRows) -> None:
        self.cells, self._rows = cells, rows
        self.codes, self.texts = cache(cells.codes), cache(cells.column)
        self._values: dict[int, tuple[Floats, dict[str, list[int]]]] = {}

    def values(self, one: Field) -> tuple[Floats, dict[str, list[int]]]:
        """With the rows of the cells that have each unit."""
        if one.values[0] not in self._values:
            values, units = self._rows.readings(self.cells, one.values[0])
            for column in one.values[1:]:
                if one.midpoint:
                    values = values / 2 + self._rows.numbers(self.cells, column) / 2
                elif np.isnan(values).any():
                    values = np.where(
                        np.isnan(values), self._rows.numbers(self.cells, column), values
                    )
            values[np.isinf(values)] = np.nan
            rows_in: dict[str, list[int]] = {}
            for row, unit in units.items():
                rows_in.setdefault(unit, []).append(row)
            self._values[one.values[0]] = values, rows_in
        return self._values[one.values[0]]


def _bearing(label: str, labels: Labels) -> NDArray[np.bool_]:
    masks = [
        np.array([key(c) == label for c in cells])[places] for places, cells in labels.values()
    ]
    return np.logical_or.reduce(masks) if masks else np.array(False)
