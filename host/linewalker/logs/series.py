"""Says whose each row is where rows are labelled, and keeps two series out of one channel."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.logs.layout import LogLayout
from linewalker.logs.limits import MAX_DISTINCT
from linewalker.logs.names import has_role, key, split_labels
from linewalker.logs.pace import Pace
from linewalker.logs.remarks import Remarks, quoted, refusal
from linewalker.logs.shares import NEARLY_ALL, OFTEN, SAME_STEP
from linewalker.logs.spool import LINE, TIME, Spool
from linewalker.logs.stated import check_heading, unit_text
from linewalker.site.channel import Channel

# By column: each row's place among the column's different cells, and those cells.
Labels = dict[int, tuple[NDArray[np.intp], list[str]]]
_COUNTS = re.compile("(?i)sub|seq|index|idx|sample|count|tick|frac|ms")
_OVERLAP = 0.1  # of the time that a channel's rows cover
_JUMP = 3  # how much further apart two series' values are than one series' own
_ZIGZAG = 10  # the same, where no label bears it out
_SERIES = range(2, 9)  # how many are looked for
_LONGEST_CYCLE_S = HOUR_S  # rounds that are further apart may follow the day's own pattern


class Tags:
    """A row is a channel's if its tag is the name, alone or after another label and a dot."""

    def __init__(self, channels: Sequence[Channel], remarks: Remarks) -> None:
        self._channels, self._remarks = channels, remarks
        self._index = {key(channel.name): i for i, channel in enumerate(channels)}
        self._checked: set[tuple[int, str]] = set()
        self.others: set[str] = set()

    def channels(self, labels: Labels, lines: NDArray[np.int64]) -> NDArray[np.intp]:
        """Each row's channel, or -1. The tags come first among the labels."""
        mixed = np.zeros(len(lines), np.intp)
        for places, cells in labels.values():
            if len(cells) > 1:
                mixed = np.unique(mixed * len(cells) + places, return_inverse=True)[1]
        _, firsts, mixed = np.unique(mixed, return_index=True, return_inverse=True)
        named = ([cells[places[row]] for places, cells in labels.values()] for row in firsts)
        return np.fromiter(map(self._channel, named, lines[firsts]), np.intp)[mixed]

    def _channel(self, cells: list[str], line: int) -> int:
        tag, *others = map(key, cells)
        name, label = split_labels(tag)
        own = [tag, name] if label and unit_text(split_labels(cells[0])[1]) else [tag]
        names = [f"{other}{dot}{name}" for other in others for dot in "./" for name in own]
        for name in [*names, *own, *(others if has_role(tag, "value") else ())]:
            if (channel := self._index.get(name)) is not None:
                if (channel, cells[0]) not in self._checked and name in own:
                    self._checked.add((channel, cells[0]))
                    check_heading(self._channels[channel], cells[0], line, self._remarks)
                return channel
        if len(self.others) < MAX_DISTINCT:
            self.others.add(quoted(cells[0])[1:-1])
        return -1


@dataclass
class _Changes:
    """What happens to one channel's times and values where one column's label changes."""

    count: int = 0
    at_same_time: int = 0
    forward_s: float = 0.0
    back_s: float = 0.0
    jump: float = 0.0  # the sum of the value's changes there
    own_step: float = 0.0  # and of its changes from one row of a label to that label's next
    own_steps: int = 0
    example: tuple[int, str, str] = (0, "", "")
    last: str | None = None
    first: str | None = None
    rows_of_first: int = 0


class SecondSeries:
    """Finds the column, such as "station", that parts one channel's rows into several series."""

    def __init__(self, layout: LogLayout, wrap_s: float | None) -> None:
        self._layout, self._wrap_s = layout, wrap_s
        self._changes: dict[int, _Changes] = {}
        self._last: Floats = np.full((1, 3), np.nan)
        self._rows, self._forward_s, self._back_s = 0, 0.0, 0.0
        self._same_times = 0

    @np.errstate(over="ignore", invalid="ignore")
    def add(self, rows: Floats, labels: Labels, kept: NDArray[np.bool_]) -> None:
        steps = np.diff(rows[:, :3], axis=0, prepend=self._last)
        step_s, jumps = steps[:, TIME], np.nan_to_num(np.abs(steps[:, 2]), posinf=0)
        if self._wrap_s:
            step_s -= self._wrap_s * np.round(step_s / self._wrap_s)
        hour_back = (step_s < -HOUR_S / 2) & (step_s >= -HOUR_S)
        step_s[hour_back & (rows[:, TIME] > 1e8)] = np.nan  # summer time
        self._rows, self._last = self._rows + len(rows), rows[-1:, :3]
        self._same_times += int((step_s == 0).sum())
        self._forward_s += step_s[step_s > 0].sum()
        self._back_s -= step_s[step_s < 0].sum()
        for column, (places, cells) in labels.items():
            changes, places = self._changes.setdefault(column, _Changes()), places[kept]
            before = cells[places[0]] if changes.last is None else changes.last
            changes.first = before if changes.first is None else changes.first
            if changes.first in cells:
                changes.rows_of_first += int((places == cells.index(changes.first)).sum())
            changes.last = cells[places[-1]]
            changed = np.diff(places, prepend=places[0] - (before != cells[places[0]])) != 0
            if not changed.any():
                continue
            if not changes.count:
                row = int(changed.argmax())
                earlier = cells[places[row - 1]] if row else before
                changes.example = int(rows[row, LINE]), earlier, cells[places[row]]
            changes.count += int(changed.sum())
            changes.at_same_time += int((step_s[changed] == 0).sum())
            changes.forward_s += step_s[changed & (step_s > 0)].sum()
            changes.back_s -= step_s[changed & (step_s < 0)].sum()
            changes.jump += jumps[changed].sum()
            order = np.argsort(places, kind="stable")
            own = np.abs(np.diff(rows[order, 2]))[np.diff(places[order]) == 0]
            changes.own_step += float(np.nansum(own))
            changes.own_steps += int(np.isfinite(own).sum())

    def check(self, name: str) -> None:
        for column, changes in self._changes.items():
            if changes.count and self._parts(column, changes):
                line, one, other = changes.example
                heading = quoted(self._layout.grid.name(column) or f"{column + 1}")
                cause = f'"{name}" holds two series: {quoted(one)} and {quoted(other)} in column'
                advice = f"name a channel for each, as {quoted(f'{one.strip()}.{name}')}"
                if column == self._layout.tag:
                    advice = "give them different tags"
                raise refusal(line, f"{cause} {heading}; {advice}")

    def _parts(self, column: int, changes: _Changes) -> bool:
        grid = self._layout.grid
        if has_role(grid.name(column), "place") and all(map(str.strip, changes.example[1:])):
            return True
        # Listed one after the other: where the label changes, time starts again.
        again_s, span_s = changes.back_s, self._forward_s
        if self._back_s > self._forward_s and changes.forward_s:
            again_s, span_s = changes.forward_s, self._back_s
        elif self._back_s - changes.back_s > span_s:
            again_s = 0.0
        # A wrongly stamped row may have a label of its own, such as "restart".
        fewer = min(changes.rows_of_first, self._rows - changes.rows_of_first)
        if again_s > _OVERLAP * span_s and changes.count < fewer:
            return True
        # Listed in turn.
        worded = not grid.holds_values(column)
        apart = changes.own_steps > 2 and (
            changes.jump / changes.count > _JUMP * changes.own_step / changes.own_steps
        )
        if changes.at_same_time > max(OFTEN * self._rows, 1):
            # A station's number changes whenever the time does not; so does a count of samples.
            always = changes.at_same_time > NEARLY_ALL * self._same_times
            return worded or apart or (always and not _COUNTS.search(grid.name(column)))
        often = changes.count / self._rows if changes.own_steps > 2 else 0.0
        return worded or apart if often > NEARLY_ALL else often > OFTEN and worded and apart


def check_unlabelled(spool: Spool, pace: Pace, name: str, remarks: Remarks) -> None:
    """Rows are one series, unless their values take turns at levels far apart as their times do."""
    rows = spool[:1000]
    values = np.nan_to_num(rows[:, 2], posinf=0, neginf=0) / 4
    shared = pace.rows_a_stamp > 1
    period = _rows_a_stamp(pace) if shared else _rows_a_cycle(np.abs(np.diff(rows[:, TIME])))
    if period and _takes_turns(values, period):
        turn = "each time has" if shared else "its rows cycle through"
        cause = f'"{name}" holds two series or more: {turn} {period} values, far apart'
        raise refusal(rows[1, LINE], f"{cause}; export them under different names")
    # At even steps, so would one signal that swings at half the sampling rate.
    if not shared and _takes_turns(values, 2):
        remarks.note(f'The values of "{name}" alternate between two levels: are they two series?')


def _rows_a_stamp(pace: Pace) -> int | None:
    period = round(pace.rows_a_stamp)
    return period if period in _SERIES and abs(pace.rows_a_stamp - period) < 0.1 else None


def _rows_a_cycle(steps_s: Floats) -> int | None:
    """After which uneven steps repeat, as those of series that are polled in turn do."""
    for period in _SERIES:
        if _takes_turns(steps_s, period):
            step_s = float(np.median(steps_s))
            uneven = np.median(np.abs(np.diff(steps_s))) > SAME_STEP * step_s
            return period if uneven and period * step_s < _LONGEST_CYCLE_S else None
    return None


def _takes_turns(series: Floats, period: int) -> bool:
    if len(series) <= 4 * period:
        return False
    near, far = (np.abs(series[lag:] - series[:-lag]) for lag in (1, period))
    # Not the median of both, which a last digit that flickers at random could pass.
    return bool(np.median(near) / _ZIGZAG > np.quantile(far, 0.75))
