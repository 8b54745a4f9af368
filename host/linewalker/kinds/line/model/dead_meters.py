"""Finds a flow meter that has dropped to zero, which the balance would take for a total loss.

A flow cannot stop at once without a surge of pressure beside it (Joukowsky).
"""

import numpy as np

from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Floats
from linewalker.kinds.line.model.grid import Grid

_SURGE_SHARE, _PRESSURE_SHARE = 0.25, 0.02  # of Joukowsky's, and of the pressure
_ALIKE = 0.25  # of its flow, within which another meter's is the same
_BESIDE = 0.025  # of the length
_NOTE = "The meter suddenly reads zero, but the pressure beside it and another meter show flow."


class DeadMeter:
    """`impedance` is the surge in Pa for each kg/s that stops."""

    def __init__(self, grid: Grid, meter: int, impedance: float, log: EventLog) -> None:
        self._meter, self._name, self._impedance, self._log = (
            meter,
            grid.names[meter],
            impedance,
            log,
        )
        apart_m = grid.apart_m[grid.sensor_nodes[meter], grid.sensor_nodes]
        self._taps = np.flatnonzero(grid.is_pressure & (apart_m < _BESIDE * grid.lengths_m.sum()))
        self._others = np.flatnonzero(grid.is_meter & (np.arange(len(apart_m)) != meter))
        self._before: Floats = np.full(len(apart_m), np.nan)
        self._event: Event | None = None
        self._flow = 0.0

    def mask(self, t_s: Floats, readings: Floats) -> None:
        """Make its readings NaN while it is dead. The columns are the grid's."""
        before, self._before = self._before, readings[-1].copy()
        if not (len(self._taps) and (self._event or (readings[:, self._meter] == 0).any())):
            return
        rows = np.vstack([before, readings])
        pressure, flow = rows[:, self._taps[0]], rows[:, self._meter]
        other, stopped = np.abs(rows[1:, self._others]).max(axis=1, initial=0), np.abs(flow[:-1])
        surge = np.minimum(_SURGE_SHARE * self._impedance * stopped, _PRESSURE_SHARE * pressure[1:])
        dies = (flow[1:] == 0) & (np.abs(np.diff(pressure)) < surge)
        dies &= np.abs(other - stopped) < _ALIKE * stopped
        for row, now_s in enumerate(t_s.tolist() if self._event or dies.any() else ()):
            # Should the other meter surge, it may be a rupture after all, and the balance decides.
            if self._event and (abs(flow[row + 1]) > 0 or other[row] > (1 + _ALIKE) * self._flow):
                self._log.end(self._event, now_s)
                self._event = None
            elif not self._event and dies[row]:
                found = Event("sensor", now_s, channel=self._name, fault="dropout", note=_NOTE)
                self._event, self._flow = self._log.add(found), float(stopped[row])
                self._log.revise(found, onset_s=now_s)
            if self._event:
                readings[row, self._meter] = np.nan
