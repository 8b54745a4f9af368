"""Turns a channel's faulty rows into events."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Floats

FAULTS = ("", "dropout", "noise", "frozen", "range")
DROPOUT, NOISE, FROZEN, RANGE = range(1, 5)
RANGE_WINDOW = 100
_GOOD_ROWS_TO_END = {"dropout": 10, "noise": 100, "frozen": 10, "range": RANGE_WINDOW}


class Episodes:
    """An event ends at the first of enough good rows, so a flickering fault is one event."""

    def __init__(self, channel: str, log: EventLog) -> None:
        self._channel, self._log = channel, log
        self._open: Event | None = None
        self._good_rows, self._good_since_s = 0, 0.0

    @property
    def is_open(self) -> bool:
        return self._open is not None

    def add(
        self,
        t_s: Floats,
        alarm: NDArray[Any],
        bad: NDArray[np.bool_],
        readings: Floats,
        unit: str,
    ) -> None:
        """`alarm` indexes FAULTS. A row is `bad` if it has one, and good if not."""
        starts = np.flatnonzero(np.diff(2 * alarm + bad, prepend=-1))
        for start, length in zip(starts, np.diff(starts, append=len(t_s)), strict=True):
            if bad[start]:
                self._good_rows = 0
                if alarm[start]:
                    self._raise(float(t_s[start]), FAULTS[alarm[start]], readings[start], unit)
            elif self._open:
                if not self._good_rows:
                    self._good_since_s = float(t_s[start])
                self._good_rows += length
                if self._good_rows >= _GOOD_ROWS_TO_END[str(self._open.fault)]:
                    self.finish()

    def _raise(self, t_s: float, fault: str, reading: float, unit: str) -> None:
        if self._open is None:
            found = Event("sensor", t_s, channel=self._channel, fault="", onset_s=t_s)
            self._open = self._log.add(found)
        if FAULTS.index(fault) > FAULTS.index(str(self._open.fault)):
            self._log.revise(self._open, fault=fault)
            if np.isfinite(reading):
                self._log.revise(self._open, evidence={"reading": float(reading), "unit": unit})

    def finish(self) -> None:
        if self._open and self._good_rows:
            self._log.end(self._open, self._good_since_s)
            self._open = None
