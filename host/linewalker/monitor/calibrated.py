"""One diagnosis, from its baseline on, fed with rows in site time."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from linewalker.base.events import Event
from linewalker.base.history import History, TakesHistory
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import MISSED_STEPS, Block, Floats, Quality
from linewalker.kinds.table import kind_of
from linewalker.monitor.corrections import Correction, corrected
from linewalker.site.file import Site


@dataclass(frozen=True)
class Baseline:
    """It began with the row at `start_s`, and `span_s` of it is healthy.

    A diagnosis keeps the `corrections` that it began with, as a later one would be a step to it.
    """

    start_s: float | None = None
    span_s: float | None = None
    corrections: tuple[Correction, ...] = ()


class Calibrated:
    """The diagnosis counts time from its own first row, as it would in a log of the same rows."""

    def __init__(self, site: Site, baseline: Baseline, period_s: float) -> None:
        self.baseline = baseline
        self.fed_s = -np.inf
        self.drifts: set[Event] = set()  # small losses that only a replay found
        self._site, self._period_s = site, period_s
        self.diagnosis = kind_of(site).diagnosis(site, baseline.span_s)
        self._absent_s: dict[int, float] = {}  # when each column was last not delivered
        self._is_real: dict[Event, bool] = {}  # whether it is about the plant or its sensors
        self._columns = {channel.name: column for column, channel in enumerate(site.channels)}

    @property
    def start_s(self) -> float:
        return self.baseline.start_s or 0.0

    def feed(self, block: Block) -> None:
        if self.baseline.start_s is None:
            self.baseline = replace(self.baseline, start_s=float(block.t_s[0]))
        if self.fed_s == -np.inf:
            kind = kind_of(self._site)
            if (later := kind.starting_later(self._site, self.start_s)).system != self._site.system:
                self.diagnosis = kind.diagnosis(later, self.baseline.span_s)
        t_s = np.round(block.t_s - self.start_s, 6)
        values = corrected(self._site, block, self.baseline.corrections).values
        self.diagnosis.feed(Block(t_s, values, block.quality))
        after_gap = np.diff(block.t_s, prepend=self.fed_s) > MISSED_STEPS * self._period_s
        after_gap[0] &= self.fed_s > -np.inf
        absent = (block.quality == Quality.STALE) | after_gap[:, None]
        events = self.diagnosis.events
        for event in events:
            if event not in self._is_real or event.fault != "dropout":
                self._is_real[event] = not self._is_silence(event, t_s, absent)
        for event in self._is_real.keys() - events:
            EventLog.end(event, float(t_s[-1]))  # its diagnosis no longer lists it
        for column in np.flatnonzero(absent.any(axis=0)).tolist():
            self._absent_s[column] = float(t_s[absent[:, column]][-1])
        self.fed_s = float(block.t_s[-1])

    def feed_history(self, history: History) -> None:
        if isinstance(self.diagnosis, TakesHistory):
            known = set(self.diagnosis.events)
            self.diagnosis.take_history(history.later_by(-self.start_s))
            self._is_real |= {e: True for e in self.diagnosis.events if e not in known}

    def reports(self) -> list[Event]:
        """One that the diagnosis has forgotten is given once more."""
        reports = [event for event, is_real in self._is_real.items() if is_real]
        listed = set(self.diagnosis.events)
        self._is_real = {e: real for e, real in self._is_real.items() if e.is_open or e in listed}
        return reports

    def _is_silence(self, event: Event, t_s: Floats, absent: NDArray[np.bool_]) -> bool:
        """A silent node has its own alarm, and says nothing against its sensors."""
        if event.fault != "dropout" or event.channel not in self._columns:
            return False
        column, slack_s = self._columns[event.channel], MISSED_STEPS * self._period_s
        if self._absent_s.get(column, -np.inf) >= event.start_s - slack_s:
            return True
        return bool(absent[np.abs(t_s - event.start_s) <= slack_s, column].any())
