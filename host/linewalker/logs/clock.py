"""Turns what a clock showed into time that runs evenly: past the hour, midnight and summer time."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import chain, groupby
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats
from linewalker.logs.pace import Pace
from linewalker.logs.remarks import Remarks, refusal
from linewalker.logs.shares import SAME_STEP
from linewalker.logs.spool import LINE, TIME, Spool
from linewalker.site.log import set_key

IN_THE_REPEATED_HOUR = "a time that could be in either of the two hours at a clock change"
_QUARTER_S = 900.0  # clocks change on a quarter of an hour
_MONTHS_OF_CHANGE = (2, 3, 4, 9, 10, 11)
# One zone for each common rule.
_ZONES = (
    "Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney",
    "Pacific/Auckland",
)  # fmt: skip
_DOUBLED = 1.5  # times the usual, which is nearer to two than to one


def unwrap(chunks: Iterable[Floats], period_s: float) -> Iterator[Floats]:
    last = None
    for rows in chunks:
        start = rows[0, TIME] if last is None else last
        turns = np.round(np.diff(rows[:, TIME], prepend=start) / period_s)
        rows[:, TIME] -= period_s * np.cumsum(turns)
        last = rows[-1, TIME]
        yield rows


def offsets(local_s: Floats, zone: str) -> Floats:
    """The offset from UTC at the first and at the second time that the clock shows each of these.

    The first is greater in the hour that comes twice, and less in the hour that is left out.
    """
    quarters, where = np.unique(local_s // _QUARTER_S, return_inverse=True)
    epoch = datetime(1970, 1, 1, tzinfo=ZoneInfo(zone))
    moments = [epoch + timedelta(seconds=quarter * _QUARTER_S) for quarter in quarters.tolist()]
    both = [[moment.replace(fold=fold).utcoffset() for moment in moments] for fold in (0, 1)]
    return np.array(both, "timedelta64[s]").astype(float)[:, where]


def _turned_back(step_s: Floats, pace: Pace) -> NDArray[np.bool_]:
    return step_s <= min(0.0, 2 * pace.long_step_s - HOUR_S / 2) - 1e-6 * (pace.step_s < HOUR_S)


def unsorted(chunks: Iterable[Floats], zone: str, pace: Pace, remarks: Remarks) -> Iterator[Floats]:
    """Where a sort has mixed the two passes through an autumn hour, parts them again."""
    for twice, parts in groupby(_parted(chunks, zone), key=lambda part: part[0]):
        own = (rows for _, rows in parts)
        yield from filter(len, [_two_passes(np.vstack(list(own)), pace, remarks)] if twice else own)


def _parted(chunks: Iterable[Floats], zone: str) -> Iterator[tuple[bool, Floats]]:
    """Runs of rows, each with whether its times come twice."""
    for rows in chunks:
        twice = np.greater(*offsets(rows[:, TIME], zone))
        starts = np.flatnonzero(np.diff(twice, prepend=~twice[0]))
        yield from zip(twice[starts], np.split(rows, starts[1:]), strict=True)


def _two_passes(hour: Floats, pace: Pace, remarks: Remarks) -> Floats:
    _, firsts, counts = np.unique(hour[:, TIME], return_index=True, return_counts=True)
    if (np.diff(hour[:, TIME]) < 0).any() or pace.step_s >= HOUR_S:
        return hour
    usual = pace.usual_rows_a_stamp
    later = np.arange(len(hour)) - np.repeat(firsts, counts) >= usual
    if np.mean(counts >= _DOUBLED * usual) > 0.5 and len(counts) > 1:
        remarks.note("Of rows with the same time at a clock change, the first is the earlier.")
        return np.vstack([hour[~later], hour[later]])
    if len(hour) > _DOUBLED * usual * HOUR_S / max(pace.long_step_s, 1e-9) and pace.is_regular:
        remarks.skip(IN_THE_REPEATED_HOUR, hour[:, LINE])
        return hour[:0]
    return hour


def to_utc(chunks: Iterable[Floats], zone: str, pace: Pace) -> Iterator[Floats]:
    last, second_time = -np.inf, -np.inf
    for rows in chunks:
        local = rows[:, TIME].copy()
        offset, later = offsets(local, zone)
        if (absent := offset < later).any():
            cause = f"clocks in {zone} skip this time; if the log keeps no summer time"
            raise refusal(rows[absent][0, LINE], f"{cause}, {set_key('timezone', 'UTC')}")
        back = _turned_back(np.diff(local, prepend=last), pace)
        for i in np.flatnonzero(offset > later):
            if back[i]:
                second_time = local[i]
            if abs(local[i] - second_time) <= offset[i] - later[i]:
                offset[i] = later[i]
        rows[:, TIME] -= offset
        last = local[-1]
        yield rows


def find_zone(spool: Spool, pace: Pace, remarks: Remarks) -> str | None:
    """One whose clock changed just where these times jump by an hour, or an hour is doubled."""
    changes = chain(_jumps(spool, pace), _doubled_hours(spool))
    zone, line = next(changes, (None, 0)) if 0 < pace.step_s <= HOUR_S else (None, 0)
    if zone:
        cause = f"The hour that is lost or comes twice at line {line:.0f} is taken for a clock"
        remarks.note(f"{cause} change, as in {zone}; timezone in [log] overrules that.")
    return zone


def _jumps(spool: Spool, pace: Pace) -> Iterator[tuple[str, float]]:
    for rows in spool.chunks(backwards=pace.newest_first, overlap=2):
        local, steps = rows[:, TIME], np.diff(rows[:, TIME])
        slack = _DOUBLED * pace.long_step_s
        forward = (steps > HOUR_S) & (steps <= HOUR_S + min(slack, HOUR_S))
        back = _turned_back(steps, pace) & (steps > -HOUR_S - 1e-6)
        for i in np.flatnonzero(forward | back):
            for zone in _ZONES:
                first, second = offsets(local[i : i + 2], zone)
                skipped = forward[i] and first[0] < first[1] and (first == second).all()
                if skipped or (back[i] and (first > second).all()):
                    yield zone, rows[i + 1, LINE]
            lasting = i + 2 < len(local) and local[i + 1] <= local[i + 2] < local[i]
            at_night = local[i] % DAY_S < 4 * HOUR_S or local[i] % DAY_S > 23 * HOUR_S
            if lasting and at_night and steps[i] < slack - HOUR_S:
                cause = "the time goes back an hour; if the clock changed"
                raise refusal(rows[i + 1, LINE], f"{cause}, {set_key('timezone', 'Area/City')}")


def _doubled_hours(spool: Spool) -> Iterator[tuple[str, float]]:
    """In a log that was sorted by local time, the autumn hour has twice its neighbours' rows."""
    rows_in: Counter[float] = Counter()
    lines: dict[float, float] = {}
    for rows in spool.chunks():
        found = np.unique(rows[:, TIME] // HOUR_S, return_index=True, return_counts=True)
        for hour, first, count in zip(*found, strict=True):
            if (hour + 2) % 24 < 8:  # at night
                rows_in[hour] += count
                lines.setdefault(hour, rows[first, LINE])
    for hour, count in rows_in.items():
        beside = max(rows_in[hour - 1], rows_in[hour + 1])
        if count > 2 and abs(count / 2 - beside) <= SAME_STEP * beside:  # a few may be lost
            for zone in _ZONES:
                if np.greater(*offsets(np.array([hour * HOUR_S]), zone)):
                    yield zone, lines[hour]
            month = np.datetime64(int(hour), "h").astype("datetime64[M]").astype(int) % 12 + 1
            steady = rows_in[hour - 1] == rows_in[hour + 1] == count / 2
            if steady and count > 4 and month in _MONTHS_OF_CHANGE:
                cause = "this hour of the night has twice the usual rows; if the clock changed"
                advice = set_key("timezone", "Area/City") + ', and if not, to "UTC"'
                raise refusal(lines[hour], f"{cause}, {advice}")
