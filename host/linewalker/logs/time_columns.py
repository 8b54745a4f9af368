"""Which columns hold the times, and whose times each are."""

import re
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from linewalker.base.errors import suggest
from linewalker.base.samples import Floats
from linewalker.base.stamps import Form, form_of
from linewalker.logs.grid import CellGrid
from linewalker.logs.names import Owners, find_columns, has_role, parts, speaks_of_time, words
from linewalker.logs.numbers import reading_unit
from linewalker.logs.remarks import quoted, refusal
from linewalker.logs.shares import MOST, NEARLY_ALL, SAME_STEP
from linewalker.logs.stated import bare_unit, time_unit, unit_text
from linewalker.site.log import TIME_UNITS_S, LogSettings, set_key

_FRACTIONS = {
    1e-3: "ms msec msecs millitm milli millis millisec millisecond milliseconds",
    1e-6: "us μs usec micros microsec microsecond microseconds",
    1e-9: "ns nsec nanos nanosec nanosecond nanoseconds",
}
_FRACTIONAL = re.compile(r"(?:^\s*|:)\d+[.,]0*[1-9]\d*(?![\d.])")
_CALENDAR = ("year yyyy yr", "month mo mon", "day dd", "hour hh hr", "minute min", "second sec ss")


@dataclass(frozen=True)
class TimeColumns:
    """One column, a date's and a clock's, or a year's down to a second's.

    With none, rows are counted. If `counts`, the one column numbers the samples. A further column
    may hold the `fraction` of a second, in units of `fraction_s`.
    """

    columns: tuple[int, ...] = ()
    counts: bool = False
    fraction: int | None = None
    fraction_s: float = 0.0

    @property
    def used(self) -> list[int]:
        return [*self.columns, *([] if self.fraction is None else [self.fraction])]


def find_time(
    grid: CellGrid, taken: Sequence[int], settings: LogSettings, interval_s: float | None
) -> TimeColumns:
    """`interval_s` is what the preamble states."""
    free = sorted(set(filter(grid.column, range(grid.width))) - set(taken))
    if settings.time:
        stated = find_columns([settings.time], grid.header)[0]
        if not stated:
            hint = suggest(settings.time, [quoted(cell)[1:-1] for cell in grid.header])
            raise refusal(grid.header_line, f'no column "{settings.time}" for log.time; {hint}')
        return _with_parts(grid, stated[0], free)
    named = ([i for i in free if words(grid.name(i)) in one.split()] for one in _CALENDAR)
    calendar = tuple(columns[0] for columns in takewhile(bool, named))
    if len(calendar) >= 4 and not any(map(grid.form, free[:20])):
        return _with_fraction(grid, calendar, free)
    time = _choose(grid, free, settings.sample_period is not None, interval_s)
    return time if isinstance(time, TimeColumns) else _with_parts(grid, time, free)


def _choose(
    grid: CellGrid, free: list[int], period_set: bool, interval_s: float | None
) -> int | TimeColumns:
    """The first column, unless it is plainly something else and another is plainly the time."""
    named = [i for i in free if has_role(grid.name(i), "time") and grid.holds_values(i)]
    others = [i for i in named if grid.form(i) or _advances(grid.steps(i))]
    others = others or [i for i in free[:20] if grid.form(i)]
    others = others or [i for i in free if _is_elapsed(grid, i)]
    first = next((i for i in range(grid.width) if grid.column(i)), 0)
    if first in free and grid.holds_values(first):
        if first in others or grid.form(first):
            return first
        if others:
            return first if _is_better(grid, first, others[0]) else others[0]
        if first not in named and _counts_samples(grid, first, period_set or bool(interval_s)):
            return TimeColumns((first,), counts=True)
        timed = not period_set and (first in named or _could_be_time(grid, first, interval_s))
        return first if timed else TimeColumns()
    if others or (named and not period_set):
        return (others or named)[0]
    if not grid.header and (numeric := [i for i in free if grid.holds_values(i)]):
        return numeric[0] if _advances(grid.steps(numeric[0])) else TimeColumns()
    cell = "".join(grid.data[0][first : first + 1]).strip() if first in free else ""
    if cell and not period_set and (speaks_of_time(grid.name(first)) or not interval_s):
        cause = f"{quoted(cell)} in the first column is not read as a time"
        advice = f"write times as 2024-10-22 15:41:04 or in seconds, or {set_key('time', 'NAME')}"
        raise refusal(grid.first_line, f"{cause}; {advice}")
    return TimeColumns()


def _is_better(grid: CellGrid, first: int, other: int) -> bool:
    """Whether a first column of numbers is the time, though another has a time's name or form."""
    name = grid.name(first)
    if has_role(name, "counter") or not words(name) or set(grid.steps(first)) == {1}:
        return False
    if counts_microdays(grid, first):
        return False
    finer = len(set(grid.column(first))) > 2 * len(set(grid.column(other)))
    return _could_be_time(grid, first, None) and (speaks_of_time(name) or finer)


def counts_microdays(grid: CellGrid, column: int) -> bool:
    """Despite its name, WinCC's "Time_ms" is a spreadsheet's day number times a million."""
    return words(grid.name(column)) == "timems" and "varvalue" in map(words, grid.header)


def _counts_samples(grid: CellGrid, column: int, has_interval: bool) -> bool:
    steps, name = grid.steps(column), grid.name(column)
    if any(time_unit(bare_unit(label)) for label in grid.labels(column, grid.between)):
        return False
    if has_role(name, "counter"):
        return bool((steps == steps.round()).all()) and _advances(steps)
    return set(steps) == {1} and (has_interval or (bool(grid.header) and not words(name)))


def _could_be_time(grid: CellGrid, column: int, interval_s: float | None) -> bool:
    """It advances, at the stated interval if there is one, and has no unit of a reading."""
    steps, labels = grid.steps(column), grid.labels(column, grid.unit_rows([column]))
    if not _advances(steps) or any(reading_unit(unit_text(label)) for label in labels):
        return False
    if not interval_s or not len(steps) or speaks_of_time(grid.name(column)):
        return True
    ratio = abs(float(np.median(steps))) / interval_s
    return any(abs(ratio * unit_s - 1) < SAME_STEP for unit_s in TIME_UNITS_S.values())


def _is_elapsed(grid: CellGrid, column: int) -> bool:
    """Such as "run time" or "t_ms", but not "T_out"."""
    name = grid.name(column)
    named = speaks_of_time(name, plainly=True) or words(name) in ("tms", "tsec")
    return named and grid.holds_values(column) and _could_be_time(grid, column, None)


def _advances(steps: Floats) -> bool:
    return bool(max((steps > 0).sum(), (steps < 0).sum()) >= NEARLY_ALL * len(steps))


def _with_parts(grid: CellGrid, time: int, free: list[int]) -> TimeColumns:
    for date, clock in ((time, time + 1), (time - 1, time), (time + 1, time)):
        both = date in free and clock in free and grid.form(date) is Form.DATE
        split = both and grid.form(clock) in (Form.CLOCK, Form.PAIR)
        if split and all(":" not in cell or "T00:00:00" in cell for cell in grid.sample(date)):
            return _with_fraction(grid, (date, clock), free)
    return _with_fraction(grid, (time,), free)


def _with_fraction(grid: CellGrid, columns: tuple[int, ...], free: list[int]) -> TimeColumns:
    if any(map(_FRACTIONAL.search, grid.column(last := columns[-1]))):
        return TimeColumns(columns)
    for i in sorted(set(free) - set(columns), key=lambda i: (i < last, abs(i - last))):
        name = "".join(part for part in parts(grid.name(i)) if not speaks_of_time(part))
        for unit_s, spellings in _FRACTIONS.items():
            if name in spellings.split() and grid.holds_values(i):
                seconds = grid.numbers(i, 500) * unit_s
                if ((seconds >= 0) & (seconds < 1)).sum() > MOST * len(seconds):
                    return TimeColumns(columns, False, i, unit_s)
    return TimeColumns(columns)


def own_times(
    grid: CellGrid, main: TimeColumns, values: Sequence[int], settings: LogSettings
) -> list[TimeColumns]:
    """For each column of values: `main`, unless the table has times beside each tag."""
    times = {main.columns[0]: main} if main.columns and not main.counts else {}
    free = sorted(set(filter(grid.column, range(len(grid.header)))) - set(values))
    names, spent = grid.owners(values), set(main.used)
    for n, i in enumerate(free if times else ()):
        if i not in spent and _is_twin(grid, main.columns[0], i, names, settings):
            times[i] = _with_parts(grid, i, free[n : n + 3])
            spent.update(times[i].used)
    if len(times) < 2:
        return [main] * len(values)
    owners = companions(grid, sorted(times), values, sorted({*values, *free} - spent))
    first = main.columns[0]
    for i in times if None in owners else ():
        if _stem(grid.name(i)) == _stem(grid.name(first)) and grid.column(i) != grid.column(first):
            cause = f"columns {first + 1} and {i + 1} hold different times"
            advice = 'put each beside its values, or name it as "NAME time"'
            raise refusal(grid.header_line, f"{cause}; {advice}")
    return [main if owner is None else times[owner] for owner in owners]


def _stem(name: str) -> str:
    return re.sub(r"^Unnamed.*|[\s_.(]*\d+\)?$", "", name.strip())


def _is_twin(grid: CellGrid, main: int, i: int, names: Owners, settings: LogSettings) -> bool:
    name = grid.name(i)
    alike = _stem(name) == _stem(grid.name(main))
    if settings.time and not alike and names.find(grid.name(main))[0] is None:
        return False
    if form := grid.form(main):
        cells, mains = grid.column(i), grid.column(main)
        moves = 2 * len(set(cells)) / len(cells) >= len(set(mains)) / len(mains)
        return form_of(cells[0]) is form and grid.form(i) is form and (alike or moves)
    owner, rest = names.find(name)
    owned = owner is not None and bool(rest) and all(map(speaks_of_time, rest))
    alike = alike and (speaks_of_time(_stem(name)) or not _stem(name))
    return (alike or owned) and grid.holds_values(i) and _advances(grid.steps(i))


def companions(
    grid: CellGrid, columns: list[int], values: Sequence[int], data: list[int]
) -> list[int | None]:
    """Which of several columns of times or flags goes with each value: by name, or by place.

    `data` are all the columns of values, whether they are asked about or not.
    """
    names = grid.owners(data)
    named = {names.find(grid.name(i))[0]: i for i in columns[::-1]}
    if any(columns[0] < i < columns[-1] for i in data):
        beside = [*columns, None]
        lead = data[0] > columns[0]
        return [named.get(value, beside[bisect(columns, value) - lead]) for value in values]
    numbered = {parts(grid.name(i))[-1:]: i for i in columns}
    numbered = {last: i for last, i in numbered.items() if "".join(last).isdigit()}
    return [named.get(value, numbered.get(parts(grid.name(value))[-1:])) for value in values]
