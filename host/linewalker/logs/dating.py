"""Puts the times of all of a log's tracks on one scale."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from linewalker.base.durations import DAY_S
from linewalker.logs import clock
from linewalker.logs.pace import Pace
from linewalker.logs.times import EPOCH_S
from linewalker.logs.tracks import LogTrack
from linewalker.site.log import DATE_ORDERS, LogSettings, set_key


@dataclass
class Calendar:
    """Add `shifts_s` to each track's times. Those of a local clock then go to UTC by `zone`.

    If `known`, the result counts from 1970: in UTC, unless `zone` and `offset_s` are both None.
    """

    shifts_s: list[float]
    zone: str | None
    offset_s: float | None
    known: bool

    def moment(self, t_s: float) -> datetime | None:
        if not self.known or not EPOCH_S[0] < t_s < EPOCH_S[1]:
            return None
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=t_s)
        if self.zone:
            return moment.astimezone(ZoneInfo(self.zone))
        if self.offset_s is None or abs(self.offset_s) >= DAY_S:
            return moment.replace(tzinfo=None)
        return moment.astimezone(timezone(timedelta(seconds=self.offset_s)))


def find_calendar(tracks: list[LogTrack], paces: list[Pace], settings: LogSettings) -> Calendar:
    _settle_starts(tracks, paces)
    dated = [track for track in tracks if track.timing.dated or track.timing.starts]
    for track in tracks if dated else ():
        if not track.timing.dated and not track.timing.starts:
            cause = f"its times have no date, so it cannot be joined to {dated[0].origin}"
            raise track.origin.refuse(cause)
    order = _date_order(dated, paces)
    shifts_s = [_shift_s(track, order) for track in tracks]
    local = [n for n, track in enumerate(dated) if track.timing.offset_s is None]
    zoned = [track for track in dated if track.timing.offset_s is not None]
    zone = settings.timezone
    if local and zoned and not zone:
        cause = f"its times have no zone, and those of {zoned[0].origin} have one"
        raise tracks[local[0]].origin.refuse(f"{cause}; {set_key('timezone', 'Area/City')}")
    for n in local:
        if not zone and tracks[n].timing.dated and not shifts_s[n]:
            with tracks[n].origin.named():
                zone = clock.find_zone(tracks[n].spool, paces[n], tracks[n].remarks)
    for n in local if zone else ():
        if not tracks[n].timing.dated:
            # Only the start is on the local clock.
            first_s = shifts_s[n] + tracks[n].spool.time(-1 if paces[n].newest_first else 0)
            shifts_s[n] -= clock.offsets(np.array([first_s]), str(zone))[0, 0]
    open_order = any(len(set(track.timing.starts.values())) > 1 for track in dated) and not order
    if open_order:
        cause = "The date can be read in more than one order, so times count from the first row"
        tracks[0].remarks.note(f"{cause}; to date them, {set_key('date_order', *DATE_ORDERS[:2])}.")
    offset_s = zoned[0].timing.offset_s if zoned else None
    return Calendar(shifts_s, zone, offset_s, bool(dated) and not open_order)


def _settle_starts(tracks: list[LogTrack], paces: list[Pace]) -> None:
    """A date in a file's name may be that of the export, so it counts only where it is needed."""
    ranges: dict[int, list[tuple[float, float]]] = {}
    for track, pace in zip(tracks, paces, strict=True):
        for channel in track.channels:
            first_s = min(track.spool.time(0), track.spool.time(-1))
            ranges.setdefault(channel, []).append((first_s, pace.latest_s))
    pairs = [pair for spans in ranges.values() for pair in pairwise(sorted(spans))]
    runs_on = all(earlier[1] <= later[0] for earlier, later in pairs)
    elapsed = [track.timing for track in tracks if not track.timing.dated]
    for timing in elapsed:
        if timing.titled and (not pairs or (runs_on and not timing.wrap_s)):
            timing.starts = {}
    if pairs and runs_on and all(timing.starts and not timing.wrap_s for timing in elapsed):
        # Files whose times run on from one to the next all count from the first one's start.
        earliest = min((one.starts for one in elapsed), key=lambda s: min(s.values()), default={})
        for timing in elapsed:
            timing.starts = earliest


def _shift_s(track: LogTrack, order: str | None) -> float:
    starts = track.timing.starts
    return starts.get(order or "", next(iter(starts.values()), 0.0))


def _date_order(tracks: list[LogTrack], paces: list[Pace]) -> str | None:
    """For files of one day each: the order that another file shows, or that puts them in a row."""
    open_ones = [track for track in tracks if len(set(track.timing.starts.values())) > 1]
    orders = [one for one in DATE_ORDERS if all(one in track.timing.starts for track in open_ones)]
    shown = {track.timing.order for track in tracks if track.timing.order}
    if len(shown) > 1 or not open_ones:
        return None
    if shown & set(orders):
        return min(shown)
    spans = {}
    for order in orders:
        ends_s = [_shift_s(t, order) + p.latest_s for t, p in zip(tracks, paces, strict=True)]
        spans[order] = max(ends_s) // DAY_S - min(ends_s) // DAY_S
    if not spans or max(spans.values()) == 0:
        return None
    best, *others = sorted(spans, key=spans.__getitem__)
    # Taken in the wrong order, days in a row lie a month apart.
    if not others or (spans[best] < 12 and spans[others[0]] > 27):
        tracks[0].remarks.note(f"Dates are read as {best}.")
        return best
    cause = f"the files' dates can be read in more than one order; {set_key('date_order', *orders)}"
    raise open_ones[0].origin.refuse(cause)
