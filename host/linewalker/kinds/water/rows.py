"""Averages a network's readings into the few hundred rows that are fitted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.water.likelihood import Observations
from linewalker.kinds.water.network import Indices

_RAISED_S, _QUIET_S = 600.0, 2 * HOUR_S  # a row's span: short enough to time a front, or long
_NEARBY_S = 2700.0  # of a raised row, so that a front which is predicted early or late is timed too
_MAX_RAISED_ROWS = 400  # the cost of a fit grows with the rows, so more are made longer
_RAISED, _RAISED_WANDER = 3.0, 1.5  # deviations: a plume within the wander still has its fronts
_LEVEL_ERROR = 0.2  # of the jitter: the background is itself learned from noisy readings
SPENT = 0.85  # of the background: beyond this fall, more contaminant would not show


@dataclass(frozen=True)
class Departures:
    """One signal's readings less their backgrounds, signed so that contamination is positive.

    `values`, the `room` that each had to change, and which were `raised` are by time and channel.
    Of a channel's routine `deviations` from its background, `jitters` is the part that averages.
    """

    t_s: Floats
    values: Floats
    room: Floats
    raised: NDArray[np.bool_]
    places: Indices
    deviations: Floats
    jitters: Floats
    is_mass: bool  # a rise in a concentration, so that a rate in kg/s follows from it
    channel: int = 0  # the first of the signal
    sign: int = 1  # by which the changes were multiplied

    @property
    def wanders(self) -> Floats:
        """The part of the deviations that does not average."""
        return np.sqrt(
            (self.deviations**2 - self.jitters**2).clip((_LEVEL_ERROR * self.jitters) ** 2)
        )


class Rows:
    """Each is one sensor's mean over a span: short where it is raised, long where it is quiet.

    `averaging` makes them from the single readings, which have `places` and `t_s`.
    """

    _values: Floats
    _white: Floats
    _wander: Floats

    def __init__(self, changes: Departures) -> None:
        samples, self._sensors = np.nonzero(np.isfinite(changes.values))
        self._changes, self.places = changes, changes.places[self._sensors]
        self.t_s, self._readings = changes.t_s[samples], changes.values[samples, self._sensors]
        span_s = _RAISED_S
        while True:
            self._group(np.full(len(samples), span_s))
            usual = np.hypot(_RAISED * self._white, _RAISED_WANDER * self._wander)
            raised = self._highest_nearby(self._values / usual) > 1
            if raised.sum() <= _MAX_RAISED_ROWS or span_s >= _QUIET_S / 2:
                break
            span_s *= 2
        self._group(np.where(raised[self._row], span_s, _QUIET_S))
        weights = 1 / np.bincount(self._row)[self._row]
        self.averaging = sparse.csr_array((weights, (self._row, np.arange(len(weights)))))
        self._spent = self._values > SPENT * (self.averaging @ changes.room[samples, self._sensors])
        alarmed = self.averaging @ changes.raised[samples, self._sensors] > 0
        noise = np.hypot(self._white, self._wander)
        high = self._values > noise
        stretch = np.cumsum(~high | (np.diff(self._sensor, prepend=-1) != 0))
        self._alarming = high & np.isin(stretch, stretch[alarmed & high])
        # Where a background wanders, a change that raised no alarm may well be routine.
        sure = np.where(self._alarming, 1, (self._white / noise) ** 2)
        self.signal = sure * (self._values - noise).clip(0)

    def _group(self, spans_s: Floats) -> None:
        # A row is a run of one sensor's readings that share a span.
        order = np.lexsort((self.t_s, self._sensors))
        keys = np.column_stack([self._sensors, self.t_s // spans_s, spans_s])[order]
        first = np.append(True, np.diff(keys, axis=0).any(axis=1))
        self._row = (first.cumsum() - 1)[order.argsort()]
        counts, self._sensor = np.bincount(self._row), self._sensors[order][first]
        self._times = np.bincount(self._row, self.t_s) / counts
        self._values = np.bincount(self._row, self._readings) / counts
        self._white = self._changes.jitters[self._sensor] / np.sqrt(counts)
        self._wander = self._changes.wanders[self._sensor]

    def _highest_nearby(self, values: Floats) -> Floats:
        high = values.copy()
        for sensor in np.unique(self._sensor):
            own = np.flatnonzero(self._sensor == sensor)
            near = np.abs(self._times[own, None] - self._times[own]) <= _NEARBY_S
            high[own] = np.where(near, values[own], -np.inf).max(axis=1)
        return high

    def observations(self, floor: float) -> Observations:
        """No row is surer than `floor` times the highest, as a little water goes astray."""
        white = np.hypot(self._white, floor * self.signal.max())
        flags = self._spent, self._alarming
        return Observations(self._times, self._sensor, self._values, white, self._wander, *flags)
