"""Finds a flow meter that has dropped to zero, which the balance would take for a total loss.

A flow cannot stop at once without a surge of pressure beside it (Joukowsky).
"""

import numpy as np

from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Floats

_SURGE_SHARE = 0.25
_PRESSURE_SHARE = 0.02
_ALIKE = 0.25
_NOTE = "The meter suddenly reads zero, but the pressure beside it and the other meter show flow."


class DeadMeter:
    """Watches the meter at one `end`. `impedance` is the surge in Pa for each kg/s that stops."""

    def __init__(self, end: int, name: str, impedance: float, log: EventLog) -> None:
        self._end, self._name, self._impedance, self._log = end, name, impedance, log
        self._before: Floats = np.full(4, np.nan)
        self._event: Event | None = None
        self._flow = 0.0

    def mask(self, t_s: Floats, readings: Floats) -> None:
        """Make its readings NaN while it is dead. Columns are both pressures, then both flows."""
        rows = np.vstack([self._before, readings])
        self._before = rows[-1].copy()
        pressure, flow, other = rows[:, self._end], rows[:, 2 + self._end], rows[1:, 3 - self._end]
        stopped = np.abs(flow[:-1])
        surge = np.minimum(_SURGE_SHARE * self._impedance * stopped, _PRESSURE_SHARE * pressure[1:])
        dies = (flow[1:] == 0) & (np.abs(np.diff(pressure)) < surge)
        dies &= np.abs(other - flow[:-1]) < _ALIKE * stopped
        for row in range(len(t_s)) if self._event or dies.any() else ():
            # Should the other meter surge, it may be a rupture after all, and the balance decides.
            surged = abs(other[row]) > (1 + _ALIKE) * self._flow
            if self._event and (abs(flow[row + 1]) > 0 or surged):
                self._log.end(self._event, float(t_s[row]))
                self._event = None
            elif not self._event and dies[row]:
                now_s = float(t_s[row])
                found = Event("sensor", now_s, channel=self._name, fault="dropout", note=_NOTE)
                self._event = self._log.add(found)
                self._log.revise(found, onset_s=now_s)
                self._flow = float(stopped[row])
            if self._event:
                readings[row, 2 + self._end] = np.nan
