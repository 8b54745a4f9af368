"""Averages a signal's readings into the few hundred rows that are fitted."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.water.network import Flags, Indices
from linewalker.kinds.water.scales import SLIP_H, SLOT_S
from linewalker.signals.noise import SURE_SDS

SPENT = 0.85  # of the background: beyond this fall, more contaminant would not show
# How far off a front may be predicted, in slots, and so the span of a quiet row.
AROUND = round(SLIP_H * HOUR_S / SLOT_S)
_MAX_RAISED_ROWS = 400  # the cost of a fit grows with the rows, so more are made longer


@dataclass(frozen=True)
class Departures:
    """One signal's readings less their backgrounds, signed so that contamination is positive.

    `values`, the `room` that each had to change, and which were `raised` are by time and channel.
    Of a channel's routine `deviations` from its background, `jitters` is the part that averages.
    """

    t_s: Floats
    values: Floats
    room: Floats
    raised: Flags
    places: Indices
    deviations: Floats
    jitters: Floats
    is_mass: bool  # a rise in a concentration, so that a rate in kg/s follows from it
    channel: int = 0  # the first of the signal
    sign: int = 1  # by which the changes were multiplied


class Rows:
    """Each is one sensor's mean over a span: a slot where it is raised, and long where it is quiet.

    They are sensor by sensor, in order of time. A row's deviation has a `white` part, and one that
    will `wander`. One that is `spent`, as chlorine at zero is, shows only that the response was no
    less. One that is `alarming` is in a stretch that raised an alarm.
    """

    starts: Indices  # of each row, in the single readings
    sensors: Indices
    t_s: Floats
    values: Floats
    white: Floats
    wander: Floats

    def __init__(self, changes: Departures, slot_s: float) -> None:
        self.reading_sensors, samples = np.nonzero(np.isfinite(changes.values.T))
        self._changes, self._at = changes, (samples, self.reading_sensors)
        self.readings_s = changes.t_s[samples]
        while True:
            self._group(np.full(len(samples), slot_s))
            # A plume within the wander still has its fronts.
            high = self.values > SURE_SDS * np.hypot(self.white, self.wander / 2)
            near = np.zeros(len(high), bool)
            for own in map(slice, *zip(*pairwise(self.sensor_starts), strict=True)):
                apart_s = np.abs(self.t_s[own, None] - self.t_s[own][high[own]])
                near[own] = (apart_s < AROUND / 2 * slot_s).any(axis=1)
            if near.sum() <= _MAX_RAISED_ROWS:
                break
            slot_s *= 2
        self._group(np.where(near.repeat(np.diff(self.starts)), 1, AROUND) * slot_s)
        self.spent = self.values > SPENT * self.mean(changes.room[self._at])
        self.noise = np.hypot(self.white, self.wander)
        high, alarmed = self.values > self.noise, self.mean(1.0 * changes.raised[self._at]) > 0
        stretch = np.cumsum(~high | (np.diff(self.sensors, prepend=-1) != 0))
        self.alarming = high & np.isin(stretch, stretch[alarmed & high])
        # Where a background wanders, a change that raised no alarm may well be routine.
        self.telling = self.values * np.where(self.alarming, 1, (self.white / self.noise) ** 2)

    @property
    def sensor_starts(self) -> Indices:
        return np.flatnonzero(np.diff(self.sensors, prepend=-1, append=-1))

    def mean(self, readings: Floats) -> Floats:
        """By row, along the last axis."""
        return np.add.reduceat(readings, self.starts[:-1], axis=-1) / np.diff(self.starts)

    def _group(self, spans_s: Floats) -> None:
        """A row is a run of one sensor's readings that share a span."""
        keys = np.column_stack([self.reading_sensors, self.readings_s // spans_s, spans_s])
        self.starts = np.flatnonzero(np.diff(keys, axis=0, prepend=-1, append=-1).any(axis=1))
        changes, self.sensors = self._changes, self.reading_sensors[self.starts[:-1]]
        self.t_s, self.values = self.mean(self.readings_s), self.mean(changes.values[self._at])
        jitters, deviations = changes.jitters[self.sensors], changes.deviations[self.sensors]
        self.white = jitters / np.sqrt(np.diff(self.starts))
        # The background is itself learned from noisy readings, about two quiet rows' worth.
        self.wander = np.sqrt((deviations**2 - jitters**2).clip(jitters**2 / (2 * AROUND)))
