"""The node's flow alarms, beside the host's events. The host names a fault, or dismisses it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from linewalker.base.events import Event, Kind
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Floats
from linewalker.kinds.feed.flows.plan import flow_settings
from linewalker.kinds.feed.significance import SAME_FAULT_S
from linewalker.kinds.feed.site import AnyFeedSite
from linewalker.nodes.converter import Converter
from linewalker.nodes.ranges import assumed_range
from linewalker_core import registers
from linewalker_core.flows import MEAN_BITS, FlowObservers


def is_flow_alarm(record: Sequence[int]) -> bool:
    return record[registers.EVENT_EVIDENCE + registers.EVIDENCE_SCHEME] == registers.SCHEME_FLOW


class NodeAlarms:
    def __init__(self, site: AnyFeedSite) -> None:
        self._names, self._waiting = site.feed.pipe_names, list[Event]()

    def add(self, record: Sequence[int], t_s: float) -> None:
        cause, subject = divmod(record[registers.EVENT_FINDING], 1 << registers.FINDING_CAUSE_SHIFT)
        share = registers.number(record, registers.EVENT_SIZE, 2) / 1e6
        kind: Kind = "leak" if cause == registers.CAUSE_LEAK else "blockage"
        found = Event(kind, t_s, where=self._names[subject], rate_share=share)
        self._waiting.append(replace(found, evidence={"found_by": "the node's flow observers"}))

    def settle(self, log: EventLog, now_s: float, unwatched_s: float = -np.inf) -> None:
        """An alarm stands by itself only if the host has missed samples since about its time."""
        for alarm in list(self._waiting):
            near = (e for e in log.events[::-1] if abs(e.start_s - alarm.start_s) < SAME_FAULT_S)
            if event := next(near, None):
                said = {"raised_s": alarm.start_s, "names": alarm.headline()}
                log.revise(event, evidence=event.evidence | {"node": said})
            elif now_s < alarm.start_s + SAME_FAULT_S:
                continue
            elif unwatched_s > alarm.start_s - SAME_FAULT_S:
                log.add(alarm)
            self._waiting.remove(alarm)


class LogObservers:
    """The node's own observers, on a log's ticks."""

    def __init__(self, site: AnyFeedSite, tick_s: float) -> None:
        engine = site.nodes[0].engine
        ranges = [assumed_range(site, i) for i in range(len(site.channels))]
        self._converter, self._is_fixed = Converter.for_ranges(np.array(ranges)), engine == "fixed"
        settings = flow_settings(site, self._converter, tick_s)
        self._observers = FlowObservers(settings, len(ranges), engine) if settings else None

    def take(self, means: Floats) -> list[int] | None:
        if not self._observers:
            return None
        codes = np.fmax((means - self._converter.offset) / self._converter.gain, 0)
        codes = np.minimum(codes, 2**16) * 2**MEAN_BITS
        found = self._observers.tick((codes.astype(int) if self._is_fixed else codes).tolist())
        return list(self._observers.record) if found else None
