"""Joins tracks into one table: end to end where they have the same channels, then side by side."""

from collections.abc import Iterator, Sequence

import numpy as np

from linewalker.base.events import span
from linewalker.base.samples import GAP_STEPS, MISSED_STEPS, Floats
from linewalker.logs.calibration import ANALYSES
from linewalker.logs.pace import measure_pace
from linewalker.logs.remarks import refusal
from linewalker.logs.shares import AT_AN_END, JITTER
from linewalker.logs.spool import LINE, TIME, VALUES, Spool, batch_rows
from linewalker.logs.tracks import LogTrack
from linewalker.site.channel import Channel

_SAME_TIME_S = 1e-6
_GRAB_STEP_S = 1200.0  # analysers on line answer more often than this
_SAME_VALUE = 1e-5  # as two exports may round a value differently


def joined(tracks: list[LogTrack], channels: Sequence[Channel], hold_s: float | None) -> Spool:
    holders: dict[tuple[int, ...], list[int]] = {}
    for i in range(len(channels)):
        held = tuple(n for n, track in enumerate(tracks) if i in track.channels)
        holders.setdefault(held, []).append(i)
    holders.pop((), None)
    series = []
    for held, group in holders.items():
        spool = _end_to_end([tracks[n] for n in held], group, channels[group[0]].name)
        if len(group) == len(channels):
            return spool
        grab = any(tracks[n].grab for n in held)
        analysed = all(channels[i].measures in ANALYSES for i in group)
        series.append(_Sampled(spool, group, 0 if grab else hold_s, analysed))
    _check_together([one for one in series if not one.alone], channels)
    return Spool(len(channels), _side_by_side(series, len(channels)))


def _check_together(series: list["_Sampled"], channels: Sequence[Channel]) -> None:
    """Files on different clocks would pass for instruments that take turns to fail."""
    spans = sorted((*one.span_s, channels[one.channels[0]].name) for one in series)
    for n, (start_s, _, name) in enumerate(spans[1:], 1):
        gap_s = start_s - max(end_s for _, end_s, _ in spans[:n])
        if gap_s > max(end_s - first_s for first_s, end_s, _ in spans) > 0:
            cause = f'"{name}" starts {span(gap_s)} after "{spans[0][2]}" ends; check the clocks'
            raise refusal(None, f"{cause}, and timezone and time_unit in [log]")


def _end_to_end(tracks: list[LogTrack], group: list[int], name: str) -> Spool:
    if len(tracks) == 1 and list(tracks[0].channels) == group:
        return tracks[0].spool
    whole, furthest = Spool(len(group)), tracks[0]
    for track in sorted(tracks, key=lambda track: track.spool.time(0)):
        columns = [TIME, LINE, *(2 + track.channels.index(i) for i in group)]
        first = whole.first_from(track.spool.time(0) - _SAME_TIME_S)
        overlap = Spool(len(group), whole.chunks(first=first))
        whole.trim(0, len(overlap))
        clashes = 0
        for rows, count in _merged(overlap, track, columns):
            whole.append(rows)
            clashes += count
        if clashes > AT_AN_END or 1 < clashes == len(track.spool):
            cause = f'has other values of "{name}" than {furthest.origin} for the same times'
            advice = "files must follow each other, with dates or a stated start, or differ in tags"
            raise track.origin.refuse(f"{cause}: two series; {advice}")
        if track.spool.time(-1) >= whole.time(-1):
            furthest = track
    return whole


def _merged(earlier: Spool, track: LogTrack, columns: list[int]) -> Iterator[tuple[Floats, int]]:
    """Rows of both in order, with how often their values differ or their times take turns."""
    chunks = earlier.chunks(), (rows[:, columns] for rows in track.spool.chunks())
    held: list[Floats] = [np.empty((0, len(columns)))] * 2
    while True:
        held = [rows if len(rows) else next(chunks[i], rows) for i, rows in enumerate(held)]
        if not any(map(len, held)):
            return
        until_s = min(rows[-1, TIME] for rows in held if len(rows)) + _SAME_TIME_S
        old, new = (rows[rows[:, TIME] <= until_s] for rows in held)
        held = [rows[rows[:, TIME] > until_s] for rows in held]
        if not len(old) or not len(new):
            yield np.vstack([old, new]), 0
            continue
        places = np.searchsorted(old[:, TIME], new[:, TIME] - _SAME_TIME_S)
        nearest = np.minimum(places, len(old) - 1)
        again = np.abs(old[nearest, TIME] - new[:, TIME]) <= _SAME_TIME_S
        ours, theirs = old[nearest[again], VALUES], new[again, VALUES]
        with np.errstate(over="ignore"):
            differ = np.abs(ours - theirs) > _SAME_VALUE * np.abs(ours)
        old[nearest[again], VALUES] = np.where(np.isnan(ours), theirs, ours)
        track.remarks.skip("a repeated time", new[again, LINE])
        turns = len(np.unique(places[~again & (places < len(old))])) if again.mean() < 0.5 else 0
        yield np.insert(old, places[~again], new[~again], axis=0), differ.any(axis=1).sum() + turns


class _Sampled:
    """One sampled evenly is interpolated, one stored when it changes is held, and one sampled by
    hand is neither. With `lab`, its channels are such as a laboratory may analyse."""

    def __init__(self, spool: Spool, group: list[int], hold_s: float | None, lab: bool) -> None:
        pace = measure_pace(spool)
        self.step_s, self.channels, self.length = pace.step_s, group, len(spool)
        if hold_s is None and lab and not 0 < pace.step_s <= _GRAB_STEP_S:
            hold_s = 0.0
        self.alone = hold_s == 0
        self.held = hold_s is not None or not pace.is_regular
        usual_s = GAP_STEPS * pace.long_step_s if self.held else MISSED_STEPS * pace.step_s
        self._reach_s = usual_s if hold_s is None else hold_s
        self._spool, self._next = spool, 0
        self._rows, self.span_s = spool[:0], (spool.time(0), spool.time(-1))

    def load(self, window: int) -> float:
        """Read on, and say up to what time the rows reach."""
        self._rows = self._spool[max(self._next - 1, 0) : self._next + window]
        return self._rows[-1, TIME] if self._next + window < len(self._spool) else np.inf

    def take(self, until_s: float) -> Floats:
        times = self._rows[min(self._next, 1) :, TIME]
        times = times[times <= until_s]
        self._next += len(times)
        return times

    def at(self, t_s: Floats) -> Floats:
        times, values = self._rows[:, TIME], self._rows[:, VALUES]
        before = np.searchsorted(times, t_s, "right") - 1
        after = np.minimum(before + 1, len(times) - 1)
        age, interval = (t_s - times[before])[:, None], (times[after] - times[before])[:, None]
        begun = (before >= 0)[:, None]
        if self.held:
            return np.where(begun & (age <= self._reach_s), values[before], np.nan)
        bridged = begun & (interval > 0) & (interval <= self._reach_s)
        between = np.column_stack([np.interp(t_s, times, column) for column in values.T])
        return np.where(age == 0, values[before], np.where(bridged, between, np.nan))


def _side_by_side(series: list[_Sampled], width: int) -> Iterator[Floats]:
    """Rows at the times of the busiest series, and at the others' wherever it has none."""
    window = max(batch_rows(width), 100)
    # Of those that are nearly as long as the longest, the fastest sets the times.
    most = max(one.length for one in series)
    busiest = sorted(series, key=lambda one: -one.length)
    peers = [one for one in busiest if not one.held and 2 * one.length > most]
    fastest = min(peers, key=lambda one: one.step_s, default=busiest[0])
    if 0 < fastest.step_s < (1 - JITTER) * busiest[0].step_s:
        busiest.sort(key=lambda one: one is not fastest)
    near_s = 0.0 if busiest[0].alone else (1 - JITTER) * busiest[0].step_s
    latest = until_s = -np.inf
    while until_s < np.inf:
        until_s = min([one.load(window) for one in series])
        grid = np.concatenate([[latest], busiest[0].take(until_s), [np.inf]])
        for one in busiest[1:]:
            times = one.take(until_s)
            after = np.searchsorted(grid, times)
            apart = np.minimum(times - grid[after - 1], grid[after] - times) > near_s
            grid = np.union1d(grid, times if one.alone else times[apart])
        t_s, latest = grid[1:-1], grid[-2]
        for start in range(0, len(t_s), window):
            rows = np.full((len(t_s[start : start + window]), 2 + width), np.nan)
            rows[:, TIME], rows[:, LINE] = t_s[start : start + window], 0
            for one in series:
                rows[:, VALUES][:, one.channels] = one.at(rows[:, TIME])
            yield rows
