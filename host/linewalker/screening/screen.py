"""Marks each sample's quality, from the channel's own past and whether the others move."""

import numpy as np
from numpy.typing import NDArray

from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block, Floats, Quality
from linewalker.screening.episodes import DROPOUT, FROZEN, NOISE, RANGE, RANGE_WINDOW, Episodes
from linewalker.screening.erratic import ErraticCheck
from linewalker.screening.frozen import FEWEST_HELD, TIMES_LONGEST, FrozenCheck, Mask
from linewalker.screening.limits import Limits
from linewalker.screening.stall import StallCheck
from linewalker.signals.held import carried
from linewalker.signals.noise import NO_FLOW, SURE_SDS
from linewalker.site.file import Site

_BAD_VALUES = 3  # within RANGE_WINDOW values raise an event; fewer are only marked
_DROPOUT_S = 60.0
_FIRST_VALUES_S = 7200.0  # an analyser may report once an hour


class _DropoutCheck:
    """It sees only rows in which some channel has a value: the others are a gap in the log."""

    def __init__(self) -> None:
        self.rows = self.values = 0
        self._last_row, self._last_s = 0, np.nan

    def silent(self, t_s: Floats, present: Mask) -> Mask:
        if not len(t_s):
            return present
        if not self.rows:
            self._last_s = t_s[0]
        if present.all():
            self.rows, self.values = self.rows + len(t_s), self.values + len(t_s)
            self._last_row, self._last_s = self.rows, t_s[-1]
            return ~present
        row = self.rows + 1 + np.arange(len(t_s))
        values = self.values + np.cumsum(present)
        last_row = np.maximum.accumulate(np.where(present, row, self._last_row))
        last_s = np.maximum.accumulate(np.where(present, t_s, self._last_s))
        self.rows, self.values = row[-1], values[-1]
        self._last_row, self._last_s = last_row[-1], last_s[-1]
        rows = np.maximum(FEWEST_HELD, TIMES_LONGEST * last_row / np.maximum(values, 1))
        seconds = np.where(values < 2, _FIRST_VALUES_S, _DROPOUT_S)
        return (row - last_row >= rows) & (t_s - last_s >= seconds)


class _ChannelScreen:
    def __init__(self, site: Site, column: int, log: EventLog) -> None:
        self._channel, self._scale = site.channels[column], site.scales[column]
        self.limits = Limits(site, column)
        self.episodes = Episodes(self._channel.name, log)
        self._frozen = FrozenCheck(self._channel, self._scale)
        self._dropout = _DropoutCheck()
        self._recently_broken = np.zeros(RANGE_WINDOW, bool)
        self._last_s = 0.0

    def mark(
        self,
        t_s: Floats,
        values: Floats,
        quality: NDArray[np.uint8],
        should_move: Mask,
        erratic: Mask,
    ) -> None:
        """Changes `quality`, and raises events."""
        present = (quality != Quality.MISSING) & (quality != Quality.STALE)
        good = quality == Quality.GOOD
        stuck = quality == Quality.STUCK  # as a node found it
        held, rows = np.zeros_like(good), slice(None) if good.all() else good
        held[rows], stuck[rows] = self._frozen.check(t_s[rows], values[rows], should_move[rows])
        quality[held] = Quality.STUCK
        quality[good & erratic] = Quality.SPIKE
        broken = quality == Quality.OUT_OF_RANGE
        recent = np.append(self._recently_broken, broken[present])
        self._recently_broken, total = recent[-RANGE_WINDOW:], np.cumsum(recent)

        alarm = np.where(self._dropout.silent(t_s, present), DROPOUT, 0)
        alarm[erratic & present] = NOISE
        alarm[stuck] = FROZEN
        repeated = total[RANGE_WINDOW:] - total[:-RANGE_WINDOW] >= _BAD_VALUES
        alarm[np.flatnonzero(present)[repeated & broken[present]]] = RANGE
        if self.episodes.is_open or alarm.any():
            own, bad = present | (alarm > 0), broken | (alarm > 0)
            readings = (values[own] - self._scale.offset) / self._scale.gain
            self.episodes.add(t_s[own], alarm[own], bad[own], readings, self._channel.unit)
        self._last_s = t_s[-1] if len(t_s) else self._last_s

    def finish(self) -> None:
        if self._dropout.rows >= FEWEST_HELD and not self._dropout.values:
            row = np.array([self._last_s]), np.array([DROPOUT]), np.array([True])
            self.episodes.add(*row, np.array([np.nan]), self._channel.unit)
        self.episodes.finish()


class Screen:
    """No mark depends on later rows, or on how the rows are cut into blocks."""

    def __init__(self, site: Site) -> None:
        self._log, self._erratic = EventLog(), ErraticCheck(site)
        self.stall = StallCheck(site)
        self._channels = [_ChannelScreen(site, i, self._log) for i in range(len(site.channels))]
        self._names: list[str | None] = [channel.name for channel in site.channels]
        measures = np.array([channel.measures for channel in site.channels])
        self._flows, self._taps = measures == "flow", measures == "pressure"
        self._has_moved = np.zeros(np.count_nonzero(self._taps), bool)
        self._may_rest = np.isin(measures, ["flow", "demand", "concentration"])
        self._floor = np.array([SURE_SDS * (scale.noise or 0) for scale in site.scales])
        self._last = np.full(len(measures), np.nan)
        self._greatest = np.zeros(len(measures))
        # How many of each channel's samples have been given each Quality.
        self.counts = np.zeros((len(measures), len(Quality)), int)

    @property
    def events(self) -> list[Event]:
        return sorted(self._log.events, key=lambda event: self._names.index(event.channel))

    def mark(self, block: Block) -> Block:
        # Column by column in memory, since every check runs down a channel.
        quality = np.array(block.quality, order="F")
        block = Block(block.t_s, np.asfortranarray(block.values), quality)
        quality[self.stall.check(block)] = Quality.STALE
        for i, channel in enumerate(self._channels):
            broken = channel.limits.broken_by(block.values[:, i]) & (quality[:, i] == Quality.GOOD)
            quality[broken, i] = Quality.OUT_OF_RANGE
        trusted = block.trusted()
        filled = carried(np.vstack([self._last, trusted]))
        should_move = self._should_move(trusted, filled)
        erratic = self._erratic.check(block.t_s, filled[1:])
        live = ((quality != Quality.MISSING) & (quality != Quality.STALE)).any(axis=1)
        rows = slice(None) if live.all() else live
        for i, channel in enumerate(self._channels):
            marks = quality[rows, i]
            channel.mark(
                block.t_s[rows],
                block.values[rows, i],
                marks,
                should_move[rows, i],
                erratic[rows, i],
            )
            quality[rows, i] = marks
            self.counts[i] += np.bincount(quality[:, i], minlength=len(Quality))
        return block

    def _should_move(self, values: Floats, filled: Floats) -> Mask:
        """Where others move, and it is not at a natural rest."""
        moving = np.full(len(values), len(self._channels) == 1)
        steps = np.abs(np.diff(filled, axis=0)) > 0
        moving |= steps.any(axis=1)
        greatest = np.fmax.accumulate(np.vstack([self._greatest, np.abs(values)]))
        self._last, self._greatest = filled[-1], greatest[-1]
        small = np.abs(filled[1:]) <= np.maximum(NO_FLOW * greatest[1:], self._floor)
        if self._flows.any():
            moving &= ~small[:, self._flows].all(axis=1)  # shut in
        resting = small & self._may_rest
        if 2 * self._has_moved.sum() < len(self._has_moved) > 2:
            # If most pressures have never moved, it is a steady line behind dead bands.
            moved = np.logical_or.accumulate(np.vstack([self._has_moved, steps[:, self._taps]]))
            are_few = 2 * moved[1:].sum(axis=1, keepdims=True) < moved.shape[1]
            resting[:, self._taps], self._has_moved = are_few & ~moved[1:], moved[-1]
        return moving[:, None] & ~resting

    def finish(self) -> None:
        for channel in self._channels:
            channel.finish()
