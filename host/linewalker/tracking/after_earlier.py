"""A diagnosis that first takes an earlier, healthy log as its baseline."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Cover, Diagnosis
from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block
from linewalker.base.section import Section

_GAP_ROWS = 1000  # between the two logs, so that no diagnosis takes them for one
_TIMES = ("start_s", "end_s", "onset_s", "grew_s")


class AfterEarlier:
    """Its events' times count from its own first row. `start` takes the baseline's span."""

    def __init__(
        self, start: Callable[[float], Diagnosis], earlier: Iterable[Block], span_s: float
    ) -> None:
        self._inner, step_s = start(span_s), 0.0
        for block in earlier:
            self._inner.feed(block)
            step_s = float(np.median(np.diff(block.t_s))) if len(block) > 1 else step_s
        self._shift_s = span_s + _GAP_ROWS * step_s
        self._log, self._shown = EventLog(), dict[Event, Event]()

    @property
    def events(self) -> list[Event]:
        for report in self._inner.events:
            if report.end_s is None or report.end_s > self._shift_s:
                times: dict[str, Any] = {key: getattr(report, key) for key in _TIMES}
                times = {k: t and max(t - self._shift_s, 0.0) for k, t in times.items()}
                own = replace(report, **times)
                if report not in self._shown:
                    self._shown[report] = self._log.add_like(own)
                self._log.follow(self._shown[report], own)
        return self._log.events

    def feed(self, block: Block) -> None:
        self._inner.feed(replace(block, t_s=block.t_s + self._shift_s))

    def finish(self) -> None:
        self._inner.finish()

    def cover(self) -> Cover:
        return self._inner.cover()

    def sections(self) -> list[Section]:
        return self._inner.sections()
