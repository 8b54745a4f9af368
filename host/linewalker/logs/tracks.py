"""Reads one table into tracks: the rows of those channels that share their times."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from linewalker.base.errors import InputError, suggest
from linewalker.base.samples import Floats
from linewalker.base.units import parse_unit
from linewalker.logs.cells import Cells, Mask, Places
from linewalker.logs.flags import Codes
from linewalker.logs.limits import MAX_DISTINCT
from linewalker.logs.names import key
from linewalker.logs.remarks import NoChannel, Origin, Remarks, quoted, refusal
from linewalker.logs.series import Labels, SecondSeries, Tags
from linewalker.logs.spool import Spool
from linewalker.logs.stated import check_heading, check_unit, could_measure
from linewalker.logs.table import DataRows
from linewalker.logs.time_columns import TimeColumns
from linewalker.logs.times import Times, Timing
from linewalker.site.conversion import rescaling

OTHER_TAG = "a tag that is not a channel"


@dataclass
class LogTrack:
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

    def spool(self, purpose: object, values: int, chunks: Iterable[Floats] = ()) -> Spool:
        """It can be added to until the next is made for the same purpose."""
        self._spools[purpose, values] = Spool(values, chunks, self._spools.get((purpose, values)))
        return self._spools[purpose, values]


class TableReader:
    def __init__(self, rows: DataRows, origin: Origin, shared: Shared) -> None:
        self.remarks, self.rows, layout = rows.remarks, 0, rows.layout
        self._rows, self._layout, self._channels = rows, layout, rows.channels
        self._origin, self._shared = origin, shared
        self._tags = None if layout.tag is None else Tags(self._channels, self.remarks)
        self._unit_rows = layout.grid.unit_rows([one.values[0] for one in layout.fields.values()])
        names = {i: rows.channels[i].name for i in layout.fields}
        self._above = list(layout.grid.units_above(names))
        times = dict.fromkeys(one.time for one in layout.fields.values())
        self._times = {time: Times(rows, time, origin.titles) for time in times}
        groups: dict[tuple[TimeColumns, str, int], list[int]] = {}
        for i, one in layout.fields.items():
            groups.setdefault((one.time, one.label, i if self._tags else 0), []).append(i)
        self._tracks = [self._track(tuple(group)) for group in groups.values()]
        self._seconds = [SecondSeries(layout, track.timing.wrap_s) for track in self._tracks]
        self._unchecked = set(layout.fields)
        self._checked: set[tuple[int, str]] = set()
        self._unread: dict[int, tuple[int, str]] = {}
        self._numbered: set[int] = set()

    def _track(self, channels: tuple[int, ...]) -> LogTrack:
        fields = [self._layout.fields[i] for i in channels]
        flagged = [n for n, one in enumerate(fields) for _ in one.flags]
        spool = self._shared.spool(channels, len(channels) + len(flagged))
        timing = self._times[fields[0].time].timing
        return LogTrack(self._origin, self.remarks, channels, flagged, timing, spool)

    def _check_heading(self, i: int) -> None:
        """Only once the channel has rows, as a list's heading need not be meant for it."""
        grid, column = self._layout.grid, self._layout.fields[i].values[0]
        channel = self._channels[i]
        self._unchecked.remove(i)
        check_heading(channel, grid.name(column), grid.header_line, self.remarks)
        for line, row in self._unit_rows:
            check_unit(channel, "".join(row[column : column + 1]), line, self.remarks)
        for line, owner, unit in self._above:
            if owner in (None, i) and could_measure(channel, unit):
                check_unit(channel, unit, line, self.remarks)

    def read(self, progress: Callable[[float], object]) -> list[LogTrack]:
        for cells in self._rows.scan(progress):
            self._read(cells)
        tracks = [track for track in self._tracks if len(track.spool)]
        for track, second in zip(self._tracks, self._seconds, strict=True):
            second.check(self._channels[track.channels[0]].name)
        for i, (line, cell) in self._unread.items():
            name, unit = self._channels[i].name, self._channels[i].unit
            if i not in self._numbered:
                cause = f'{quoted(cell)} is not read as a value of "{name}" in {unit}'
                raise refusal(line, f"{cause}, nor is any other cell")
            self.remarks.note(f'Cells of "{name}" such as {quoted(cell)} are not read as values.')
        present = {i for track in tracks for i in track.channels}
        for i in set(range(len(self._channels))) - present - set(self._shared.absent):
            self._shared.absent[i] = self._origin.refuse(self._absent(self._channels[i].name))
        return tracks

    def _absent(self, name: str) -> InputError:
        if self._tags and (self._tags.others or self.rows):
            hint = suggest(name, sorted(self._tags.others))
            return refusal(None, f'no tag "{name}"; {hint}', NoChannel)
        if self.rows or OTHER_TAG in self.remarks.skipped:
            return self._layout.no_column(name)
        return refusal(None, "has no row of data", NoChannel)

    def _read(self, cells: Cells) -> None:
        times = {time: reader.read(cells) for time, reader in self._times.items()}
        timed = np.logical_or.reduce([np.isfinite(t_s) for t_s in times.values()])
        self._rows.skip(cells.only(~timed), "no readable time")
        if not (cells := cells.only(timed)):
            return
        labels = {column: cells.codes(column) for column in self._layout.naming}
        owners = self._tags.channels(labels, cells.lines) if self._tags else None
        # In a list, every channel asks for the same columns.
        readings = cache(partial(self._rows.readings, cells))
        used = np.zeros(len(cells), bool)
        for track, second in zip(self._tracks, self._seconds, strict=True):
            first = self._layout.fields[track.channels[0]]
            t_s = times[first.time][timed]
            kept = np.isfinite(t_s) if owners is None else owners == track.channels[0]
            if len(times) > 1 and not kept.all():
                untimed = ~kept & np.isfinite(readings(first)[0])
                self.remarks.skip("no readable time", cells.lines[untimed])
            if first.label:
                kept &= _bearing(first.label, labels)
            if kept.any():
                columns = self._columns(track, cells, readings, kept)
                rows = np.column_stack([t_s[kept], cells.lines[kept], *columns])
                track.spool.append(rows)
                used |= kept
                if labels:
                    second.add(rows, labels, kept)
        self.remarks.skip(OTHER_TAG, cells.lines[~used])
        self.rows += int(used.sum())

    def _columns(self, track: LogTrack, cells: Cells, readings: Any, kept: Mask) -> list[Floats]:
        columns, codes = [], []
        for i in track.channels:
            one = self._layout.fields[i]
            if i in self._unchecked:
                self._check_heading(i)
            if one.unit is not None:
                self._check_units(i, *cells.codes(one.unit), cells.lines, kept)
            values, units = readings(one)
            columns.append(self._values(i, cells, values, units, kept))
            for flag in one.flags:
                places, texts = cells.codes(flag.column)
                codes.append(self._shared.codes.numbered(flag, places[kept], texts, columns[-1]))
        return columns + codes

    def _check_units(
        self, i: int, places: Places, units: list[str], lines: Any, kept: Mask
    ) -> None:
        most = len(self._channels) + MAX_DISTINCT
        for place, row in zip(*np.unique(places[kept], return_index=True), strict=True):
            if (i, units[place]) not in self._checked and len(self._checked) < most:
                self._checked.add((i, units[place]))
                check_unit(self._channels[i], units[place], lines[kept][row], self.remarks)

    def _values(self, i: int, cells: Cells, values: Floats, units: Any, kept: Mask) -> Floats:
        """A cell that has its own unit is converted, as a dashboard changes it with the size."""
        channel, values = self._channels[i], values.copy() if units else values
        for unit, rows in units.items():
            given = {**self.remarks.units, **self.remarks.settled}.get(channel.name, channel.unit)
            if kept[rows].any():
                gain, offset = rescaling(parse_unit(unit), parse_unit(given)) or (np.nan, 0)
                values[rows] = gain * values[rows] + offset
                if np.isfinite(gain) and (gain, offset) != (1, 0):
                    self.remarks.note(f'Cells of "{channel.name}" in {unit} are converted.')
        missing = kept & np.isnan(values)
        if missing.sum() < kept.sum():
            self._numbered.add(i)
        if i not in self._unread and missing.any():
            texts = cells.column(self._layout.fields[i].values[0])
            for row in np.flatnonzero(missing).tolist():
                if texts[row] and any(map(str.isdigit, texts[row][:40])):
                    self._unread[i] = cells.lines[row], texts[row]
                    break
        return values[kept]


def _bearing(label: str, labels: Labels) -> Mask:
    masks = (np.array([key(c) == label for c in cells])[rows] for rows, cells in labels.values())
    return np.logical_or.reduce([*masks] or [np.array(False)])
