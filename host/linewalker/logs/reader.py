"""Reads a log, in any of the forms of docs/logs.md, as blocks of samples."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from linewalker.base.errors import InputError, suggest
from linewalker.base.events import FEW
from linewalker.base.samples import Block
from linewalker.logs import clock, order
from linewalker.logs.dating import find_calendar
from linewalker.logs.join import joined
from linewalker.logs.layout import find_layout
from linewalker.logs.limits import MAX_SORTED
from linewalker.logs.pace import Pace, measure_pace
from linewalker.logs.remarks import Origin, Remarks, refusal
from linewalker.logs.series import check_unlabelled
from linewalker.logs.source import LogSource, LogSources
from linewalker.logs.spool import LINE, TIME, VALUES, Spool
from linewalker.logs.stated import conversion
from linewalker.logs.table import DataRows
from linewalker.logs.text import Text
from linewalker.logs.tracks import OTHER_TAG, LogTrack, Shared, TableReader
from linewalker.site.conversion import Conversion
from linewalker.site.file import Site
from linewalker.site.log import set_key

_TOTAL_ROWS = 4000  # spread over a log, and searched for the signs of a total
_FOOTER_ROWS = 5  # may be lost from a short log, and it is still sound
_MOST_REPEATS = 10  # for each row that is used; with more, the times are too coarse


class Log:
    """The whole log is checked first, so a diagnosis never starts on one that is then refused.

    Iterate for the blocks. `rows` counts the files' rows that are used, and `skipped_rows` their
    other rows of data. `start` is the first sample's date and time, where the log tells, and
    `model_time_s` its time in a calibration file. `progress` is told what share has been read.
    """

    def __init__(
        self,
        site: Site,
        paths: Path | Sequence[Path],
        progress: Callable[[float], None] | None = None,
    ) -> None:
        self.site, self.paths = site, [paths] if isinstance(paths, Path) else list(paths)
        self._names = [channel.name for channel in site.channels]
        if not self._names:
            raise site.refusal("channel", "a site needs a [[channel]] for each column to be read")
        for name in site.log.units.keys() - self._names:
            raise site.refusal("log.units", f'no channel "{name}"; {suggest(name, self._names)}')
        if not self.paths:
            raise InputError(None, None, "a log needs at least one file")
        more = f" and {len(self.paths) - FEW} more" if self.paths[FEW:] else ""
        self.name = ", ".join(path.name for path in self.paths[:FEW]) + more
        self.remarks, self.rows = Remarks(), 0
        self._shared = Shared()
        self._tables: list[tuple[Origin, Remarks, list[LogTrack]]] = []
        with Origin(self.paths[0]).named():
            tracks = self._read(progress or bool)
            skipped = sum(remarks.skipped_rows for _, remarks, _ in self._tables)
            self._unflag(tracks)
            paces = [measure_pace(track.spool) for track in tracks]
            calendar = find_calendar(tracks, paces, site.log)
            for track, pace, shift_s in zip(tracks, paces, calendar.shifts_s, strict=True):
                with track.origin.named():
                    self._tidy(track, pace, shift_s, calendar.zone)
            self._convert(tracks)
            for origin, remarks, own in self._tables:
                with origin.named():
                    _check_yield(remarks, sum(len(track.spool) for track in own))
            self._spool = joined(tracks, site.channels, site.log.hold)
            if not any(np.isfinite(rows[:, VALUES]).any() for rows in self._spool.chunks()):
                cause = "has no number in any channel's column, but for any that are flagged bad"
                raise refusal(None, cause)
        for origin, remarks, _ in self._tables:
            self.remarks.include(remarks, str(origin) if self._tables[1:] else None)
        self.skipped_rows = self.remarks.skipped_rows
        self.rows = max(self.rows + skipped - self.skipped_rows, *(len(t.spool) for t in tracks))
        self._start_s = self._spool.time(0)
        self.start = calendar.moment(self._start_s)
        self.model_time_s = self._start_s if all(track.grab for track in tracks) else 0.0
        self.span_s = round(self._spool.time(-1) - self._start_s, 6)
        self.step_s = measure_pace(self._spool).step_s
        del self._shared, self._tables

    def __iter__(self) -> Iterator[Block]:
        # Seconds since 1970 are good to a microsecond; rounding removes what lies beyond.
        decimals = 6 if abs(self._start_s) > 1e6 and self.step_s > 1e-4 else 9
        latest = -np.inf
        for rows in self._spool.chunks():
            t_s = np.round(rows[:, TIME] - self._start_s, decimals)
            if (np.diff(t_s, prepend=latest) <= 0).any():
                t_s = rows[:, TIME] - self._start_s
            latest = t_s[-1]
            with np.errstate(over="ignore"):
                values = self.site.to_si(rows[:, VALUES])
            yield Block.of(t_s, values)

    def _is_whole(self, text: Text, origin: Origin) -> bool:
        layout = find_layout(text.head, self._names, self.site.log, origin.titles)
        return len(layout.fields) == len(self._names)

    def _read(self, progress: Callable[[float], object]) -> list[LogTrack]:
        sources = LogSources(self.paths, self.site.log.sheet, self._is_whole)
        sources.read(lambda source: self._read_table(source, progress))
        tracks = [track for _, _, own in self._tables for track in own]
        present = {i for track in tracks for i in track.channels}
        for i in sorted(set(range(len(self._names))) - present):
            if not tracks or not all(track.grab for track in tracks):
                raise self._shared.absent[i]
            self.remarks.note(f'There is no sample of "{self._names[i]}".')
        for unused in sources.passed_over:
            self.remarks.note(f"Not used: {unused}".rstrip("?") + ".")
        return tracks

    def _read_table(self, source: LogSource, progress: Callable[[float], object]) -> None:
        channels, settings = self.site.channels, self.site.log
        text, grab = source.text(channels, settings)
        notes = list(source.notes)
        if grab:
            unit = settings.time_unit or "h"
            notes.append(f"It is read as an EPANET calibration file, with times in {unit}.")
            settings = settings.model_copy(update={"time_unit": "s", "time": None})
        layout = find_layout(text.head, self._names, settings, source.origin.titles)
        layout.grid.notes += notes
        table = TableReader(DataRows(text, layout, channels, settings), source.origin, self._shared)
        start, end = source.share
        tracks = table.read(lambda share: progress(start + share * (end - start)))
        _check_yield(table.remarks, table.rows)
        self._tables.append((source.origin, table.remarks, [replace(t, grab=grab) for t in tracks]))
        self.rows += table.rows

    def _unflag(self, tracks: list[LogTrack]) -> None:
        """Values whose flags are not good become missing."""
        good = self._shared.codes.decide(self.site.log, self.remarks)
        for track in (track for track in tracks if track.flagged):
            flagged, width = track.spool, 2 + len(track.channels)
            track.spool = self._shared.spool("unflagged", len(track.channels))
            for rows in flagged.chunks():
                for codes, channel in zip(rows[:, width:].T, track.flagged, strict=True):
                    rows[~good[codes.astype(int)], 2 + channel] = np.nan
                track.spool.append(rows[:, :width])

    def _convert(self, tracks: list[LogTrack]) -> None:
        """A total runs on from one file to the next, so they share its conversion."""
        tracks = sorted(tracks, key=lambda track: track.spool.time(0))
        cells = sum(len(track.spool) * len(track.channels) for track in tracks)
        every = 1 + cells // (len(self._names) * _TOTAL_ROWS)
        samples: dict[int, list[float]] = defaultdict(list)
        for track in tracks:
            for rows in track.spool.chunks():
                for i, values in zip(track.channels, rows[::every, VALUES].T, strict=True):
                    samples[i] += values.tolist()
        steps: dict[tuple[int, str | None], Conversion | None] = {}
        for track in tracks:
            keys = [(i, track.remarks.units.get(self._names[i])) for i in track.channels]
            for i, unit in [key for key in keys if key not in steps]:
                with track.origin.named():
                    steps[i, unit] = conversion(self.site, i, track.remarks, np.array(samples[i]))
            own = [steps[key] for key in keys]
            for n, rows in enumerate(track.spool.chunks() if any(own) else ()):
                for column, convert in enumerate(own, 2):
                    if convert:
                        rows[:, column] = convert(rows[:, column], rows[:, TIME])
                track.spool.overwrite(rows, n * track.spool.chunk_rows)

    def _tidy(self, track: LogTrack, pace: Pace, shift_s: float, zone: str | None) -> None:
        spool, remarks, wrap_s = track.spool, track.remarks, track.timing.wrap_s
        if track.grab and len(spool) <= MAX_SORTED:
            rows = spool[:]
            spool = Spool(len(track.channels), [rows[np.argsort(rows[:, TIME], kind="stable")]])
            pace = replace(measure_pace(spool), rows_a_stamp=1.0)
        if pace.wanders and not wrap_s:
            cause = "the times go up and down; sort the rows by time, or"
            raise refusal(None, f"{cause} {set_key('time', 'NAME')}")
        chunks = spool.chunks(backwards=pace.newest_first)
        if pace.newest_first:
            remarks.note("The newest row comes first, so the log is read from its end.")
        if wrap_s and pace.latest_s <= wrap_s:
            chunks = clock.unwrap(chunks, wrap_s)
        if shift_s:
            chunks = (np.column_stack([rows[:, TIME] + shift_s, rows[:, LINE:]]) for rows in chunks)
        if zone and track.timing.dated and track.timing.offset_s is None:
            chunks = clock.to_utc(clock.unsorted(chunks, zone, pace, remarks), zone, pace)
            if pace.rows_a_stamp > 1:
                spool = Spool(len(track.channels), chunks)
                chunks, pace = spool.chunks(), measure_pace(spool)
        chunks = order.in_order(chunks, len(spool), remarks)
        if not (self.site.log.sample_period or track.grab):
            check_unlabelled(spool, pace, self._names[track.channels[0]], remarks)
        if pace.rows_a_stamp > 1:
            remarks.note("Rows with the same time stamp are spread evenly up to the next one.")
            chunks = order.spread(chunks, pace)
        chunks = order.without_repeats(chunks, remarks)
        track.spool = self._shared.spool("tidy", len(track.channels), chunks)
        if not track.grab:
            order.trim_strays(track.spool, pace, remarks)
            order.average_burst(track.spool, remarks)


def _check_yield(remarks: Remarks, used: int) -> None:
    """A table that loses most of its rows has been misunderstood."""
    harmless = (OTHER_TAG, "a repeated header", "a repeated time", clock.IN_THE_REPEATED_HOUR)
    lost = {why: one for why, one in remarks.skipped.items() if why not in harmless}
    if lost and sum(one.rows for one in lost.values()) > used + _FOOTER_ROWS * (used > 1):
        why, worst = max(lost.items(), key=lambda item: item[1].rows)
        cause = f"most rows cannot be used: {worst.rows}, starting with this one, have {why}"
        raise refusal(worst.lines[0], cause)
    repeats = remarks.skipped.get("a repeated time")
    if repeats and repeats.rows > _MOST_REPEATS * used:
        raise refusal(repeats.lines[0], "the time does not advance; is this the time's column?")
