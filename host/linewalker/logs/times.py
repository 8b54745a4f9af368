"""A table's times as seconds, once what they leave open has been settled."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date

import numpy as np

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.errors import InputError
from linewalker.base.samples import Floats
from linewalker.base.stamps import Form, Stamps
from linewalker.logs.cells import Cells
from linewalker.logs.counting import RowCount
from linewalker.logs.names import key, parts, speaks_of_time, split_unit
from linewalker.logs.preamble import start_in
from linewalker.logs.remarks import quoted, refusal
from linewalker.logs.stated import bare_unit, time_unit
from linewalker.logs.table import DataRows
from linewalker.logs.time_columns import TimeColumns, counts_microdays
from linewalker.site.log import DATE_ORDERS, TIME_UNITS_S, LogSettings, set_key

EPOCH_S = (3e8, 5e9)  # seconds since 1970 from 1979 to 2128
_FURTHEST_S = 1e12
# LabVIEW counts from 1904. Such counts pass this in 1999, and those from 1970 only in 2065.
_LABVIEW_FROM_S, _LABVIEW_1970_S = 3e9, (date(1970, 1, 1) - date(1904, 1, 1)).total_seconds()
# Counts of days that are dates, and their day of 1 January 1970: a spreadsheet's and MATLAB's.
_SPREADSHEET_1970 = (date(1970, 1, 1) - date(1899, 12, 30)).days
_DAY_NUMBERS = {(30_000, 70_000): _SPREADSHEET_1970, (720_000, 750_000): 719529}
_LONGEST_DAY_STEP = 0.05  # a little over an hour, as a share of a day


@dataclass
class Timing:
    """How a table's times stand to the calendar.

    `dated` times count from 1970: on a local clock if `offset_s`, their zone's, is None. Others may
    start again after `wrap_s`, and count from a start that is stated, or only `titled` in a name.
    `starts` holds what to add to them, by the order of a date where that is open.
    """

    dated: bool = False
    offset_s: float | None = None
    wrap_s: float | None = None
    order: str | None = None
    starts: dict[str, float] = field(default_factory=dict)
    titled: bool = False


class Times:
    def __init__(self, rows: DataRows, time: TimeColumns, titles: Sequence[str]) -> None:
        self._rows, self._time, self._remarks, settings = rows, time, rows.remarks, rows.settings
        self._grid, self._columns = rows.layout.grid, time.columns
        self._form = self._grid.form(time.columns[0]) if time.columns else None
        self._form = Form.DATE if len(time.columns) > 2 else self._form
        self._order, self._unit_s, self._at_1970 = settings.date_order, 1.0, 0.0
        self._count: RowCount | None = None
        self.timing = Timing(self._form is Form.DATE, order=self._order)
        stated = self._form or settings.time_unit
        if time.counts or not time.columns:
            self._unit_s = self._interval(settings)
        elif not stated and counts_microdays(self._grid, time.columns[0]):
            self._unit_s, self._at_1970 = DAY_S / 10**6, _SPREADSHEET_1970 * 10**6
            self.timing.dated = True
        elif self._form in (None, Form.PAIR):
            self._choose_unit(settings.time_unit or self._stated_unit())
        elif self._form is Form.CLOCK:
            self.timing.wrap_s = DAY_S
        self._header_offset_s = self._header_zone() if self.timing.dated else None
        if not self.timing.dated:
            self._find_start(titles)
        if not time.columns:
            order = self._order or self.timing.order or DATE_ORDERS[0]
            self._count = RowCount(rows, self._unit_s, order)

    def read(self, cells: Cells) -> Floats:
        """NaN where a row has no time."""
        if self._count:
            return self._count.read(cells)
        if self._form is None:
            seconds = self._rows.numbers(cells, self._columns[0]) - self._at_1970
        else:
            seconds = self._stamps(cells)
        seconds = np.where(np.abs(seconds) < _FURTHEST_S / self._unit_s, seconds, np.nan)
        seconds *= self._unit_s
        if self._at_1970 and self.timing.offset_s is None:
            seconds = seconds.round(3)  # a day's number holds no more
        if self._time.fraction is not None:
            fraction = np.nan_to_num(self._rows.numbers(cells, self._time.fraction))
            fraction *= self._time.fraction_s
            seconds += np.where((fraction >= 0) & (fraction <= 1), fraction, np.nan)
        return seconds

    def _stamps(self, cells: Cells) -> Floats:
        assert self._form
        stamps = Stamps(self._texts(cells), self._form)
        if not self._order and stamps.having("a"):
            self._order = self._date_order(stamps)
        seconds = stamps.seconds(self._order or DATE_ORDERS[0])
        offset_s = stamps.offset_s()
        if offset_s is None and self._header_offset_s is not None:
            offset_s = self._header_offset_s
            seconds -= offset_s
        if self.timing.dated and self.timing.offset_s is None:
            self.timing.offset_s = offset_s
        return seconds

    def _texts(self, cells: Cells) -> list[str]:
        if len(self._columns) == 1:
            return cells.column(self._columns[0])
        rows = zip(*map(cells.column, self._columns), strict=True)
        if len(self._columns) > 2:
            return ["{}-{}-{} {}:{}:{}".format(*map(str.strip, row), 0, 0) for row in rows]
        # The dash keeps a date whose clock is blank from being read as midnight.
        return [f"{day.removesuffix('T00:00:00')} {clock.strip() or '-'}" for day, clock in rows]

    def _survey(self) -> Iterator[Stamps]:
        """The whole column, each batch starting with the last cell of the one before."""
        assert self._form
        last: list[str] = []
        for cells in self._rows.scan():
            texts = last + self._texts(cells)
            yield Stamps(texts, self._form)
            last = texts[-1:]

    def _ambiguous(self, cause: str, setting: str, *values: str) -> InputError:
        cause = cause.format(quoted("".join(self._grid.column(self._columns[0])[:1])))
        return refusal(self._grid.first_line, f"{cause}; {set_key(setting, *values)}")

    def _interval(self, settings: LogSettings) -> float:
        stated_s = self._rows.layout.preamble.interval_s
        interval_s = settings.sample_period or stated_s
        if self._rows.layout.preamble.intervals_differ:
            raise refusal(None, "its columns have different intervals; export each with its times")
        if interval_s is None:
            cause = f"has no column of times; {set_key('sample_period', '1 s')}, with its own"
            raise refusal(self._grid.header_line, f'{cause} interval, or set time = "NAME" there')
        if stated_s and not np.isclose(stated_s, interval_s, rtol=1e-3, atol=0):
            cause = f"states an interval of {stated_s:g} s, but log.sample_period is"
            raise refusal(None, f"{cause} {interval_s:g} s; correct whichever is wrong")
        self._remarks.note(f"There is no time column, so rows are taken {interval_s:g} s apart.")
        return interval_s

    def _header_zone(self) -> float | None:
        """As in "Date Time, GMT+01:00"."""
        names = " ".join(map(self._grid.name, self._columns)).replace("_", " ")
        zone = re.search(r"(?i)\b(?:utc|gmt)\b ?([-+]\d\d?(?::?\d\d)?)?", names)
        return zone and Stamps([f"2000-01-01 00:00 {zone[1] or 'Z'}"], Form.DATE).offset_s()

    def _find_start(self, titles: Sequence[str]) -> None:
        preamble = self._rows.layout.preamble
        start = preamble.date if self._form is Form.CLOCK else preamble.start
        if not start:
            start, self.timing.titled = start_in(titles), True
        stamps = Stamps([start], Form.DATE)
        orders = [self._order] if self._order else _orders(stamps)
        starts = {order: float(stamps.seconds(order)[0]) for order in orders}
        starts = {order: start_s for order, start_s in starts.items() if np.isfinite(start_s)}
        offset_s = stamps.offset_s()
        for order, start_s in starts.items():
            if self.timing.wrap_s:
                # The first time is the one nearest to a stated time of day, or on a stated day.
                first = Stamps(self._grid.sample(self._columns[0]), self._form or Form.CLOCK)
                clock_s = np.nan_to_num(first.seconds()[0]) * self._unit_s
                local_s = start_s + (offset_s or 0)
                turns = (local_s - clock_s) / self.timing.wrap_s
                turns = round(turns) if local_s % DAY_S else local_s // self.timing.wrap_s
                starts[order] = turns * self.timing.wrap_s - (offset_s or 0)
            elif not self._columns:
                starts[order] += preamble.offset_s
        self.timing.starts, self.timing.offset_s = starts, offset_s
        if len(starts) == 1 and stamps.having("a"):
            (self.timing.order,) = starts

    def _stated_unit(self) -> str | None:
        column = self._columns[0]
        name, suffix = split_unit(self._grid.name(column))
        below = [bare_unit(row[column]) for _, row in self._grid.between if column < len(row)]
        stated = [suffix, *below, self._rows.layout.preamble.time_unit]
        for word in (*stated, *re.findall(r"[^\W\d_]{2,}", suffix)[:1], *parts(name)[-1:]):
            if unit := time_unit(word):
                return unit
        if not self._form and suffix and not re.search("(?i)utc|gmt|epoch|unix|time", suffix):
            self._remarks.note(f"{quoted(suffix)} is not understood as a unit of time.")
        if not self._form and name and not speaks_of_time(self._grid.name(column)):
            self._remarks.note(f"The column {quoted(name)} is taken for the time.")
        return None

    def _choose_unit(self, unit: str | None) -> None:
        if self._form is Form.PAIR:
            self._unit_s = 60.0 if (unit or self._pair_unit()) == "h" else 1.0
            self.timing.wrap_s = HOUR_S if self._unit_s == 1 else DAY_S
            return
        cells = next(self._rows.scan(), None)
        times = self._rows.numbers(cells, self._columns[0])[:500] if cells else np.empty(0)
        times = np.unique(times[np.abs(times) < 1e30])
        middle = float(np.median(times)) if len(times) else 0.0
        days = (day for (low, high), day in _DAY_NUMBERS.items() if low < middle < high)
        epoch_day = next(days, 0)
        unit = unit or self._number_unit(times, middle, epoch_day > 0)
        self._unit_s, self._at_1970 = TIME_UNITS_S[unit], epoch_day if unit == "d" else 0
        if EPOCH_S[0] < middle * self._unit_s < EPOCH_S[1] and not self._at_1970:
            self.timing.dated, self.timing.offset_s = True, 0.0
            if middle * self._unit_s > _LABVIEW_FROM_S:
                self._at_1970 = _LABVIEW_1970_S / self._unit_s
                self._remarks.note("Times this large count from 1904, as LabVIEW's do, not 1970.")
        self.timing.dated |= self._at_1970 > 0

    def _number_unit(self, times: Floats, middle: float, could_be_days: bool) -> str:
        for unit in ("ms", "us", "ns"):
            if EPOCH_S[0] < middle * TIME_UNITS_S[unit] < EPOCH_S[1]:
                since = " since 1970" * (middle * TIME_UNITS_S[unit] <= _LABVIEW_FROM_S)
                self._remarks.note(f"Times are read as {unit}{since}.")
                return unit
        step = float(np.median(np.diff(times))) if len(times) > 1 else np.inf
        # Days are counted in steps that are seldom round.
        if could_be_days and step <= 1:
            uneven = abs(step * 1e4 - round(step * 1e4)) > 1e-3 and step < _LONGEST_DAY_STEP
            cause = "{} could be seconds or a spreadsheet's days"
            if uneven or "dat" in key(self._grid.name(self._columns[0])):
                raise self._ambiguous(cause, "time_unit", "s", "d")
            self._remarks.note(
                f"The time {cause.format(times[0].round(6))}, and is read as seconds."
            )
        return "s"

    def _pair_unit(self) -> str:
        for stamps in self._survey():
            first = stamps.seconds() // 60
            if stamps.having("fraction") or ((first[:-1] == 59) & (first[1:] == 0)).any():
                return "min"
            if ((first[:-1] == 23) & (first[1:] == 0)).any():
                return "h"
            if (first > 24).sum() > 1:
                return "min"
        cause = "{} could be minutes and seconds, or hours and minutes"
        raise self._ambiguous(cause, "time_unit", "min", "h")

    def _date_order(self, first: Stamps) -> str:
        """The order in which the log runs on through midnight, or in which more dates exist."""
        orders = _orders(first)
        scores = {order: np.zeros(2) for order in orders}
        days: dict[str, set[float]] = {order: set() for order in orders}
        for stamps in self._survey():
            for order in orders:
                seconds = stamps.seconds(order)
                seconds = seconds[np.isfinite(seconds)] + (stamps.offset_s() or 0)
                midnights = np.diff(seconds // DAY_S)[np.abs(np.diff(seconds)) < DAY_S / 2]
                scores[order] += np.array([np.count_nonzero(midnights), len(seconds)])
                days[order].update(np.unique(seconds // DAY_S)[:2].tolist())
            best, *rest = sorted(orders, key=lambda order: tuple(-scores[order]))
            if not rest or (scores[best] != scores[rest[0]]).any():
                self._remarks.note(f"Dates are read as {best}.")
                self.timing.order = best
                return best
        if len(days[best]) > 1:
            cause = "the dates, such as {}, can be read in more than one order"
            raise self._ambiguous(cause, "date_order", *orders)
        # Within one day the order changes only which day it is, which other files may tell.
        self.timing.starts = {
            order: (min(days[order]) - min(days[best])) * DAY_S for order in orders if days[order]
        }
        return best


def _orders(stamps: Stamps) -> list[str]:
    if not stamps.having("a"):
        return list(DATE_ORDERS)
    if "0" in stamps.having("c"):
        return list(DATE_ORDERS[2:])
    orders = list(DATE_ORDERS if "00" in stamps.having("c") else DATE_ORDERS[:2])
    if set(stamps.having("between")) == {"."}:
        orders.remove("month-day-year")
    return orders
