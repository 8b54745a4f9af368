"""Finds a valve that stays shut when it is told to open, or passes flow when it is told to shut."""

from linewalker.base.events import Event, Kind
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Floats
from linewalker.kinds.feed.flows.phases import SETTLE_S, Gauge
from linewalker.tracking.persistence import Persistence

_STROKE_S = 1.0  # in which a valve has had time to follow
_OPEN = 0.5  # of its travel
_HELD_DOUBTS = 10.0  # times what the zeros could account for, that a shut valve holds back
_WHY: dict[Kind, str] = {
    "leak": "It passes flow while its logged position is shut.",
    "blockage": "It passes no flow while its logged position is open.",
}


class ValveCheck:
    def __init__(self, gauge: Gauge, log: EventLog) -> None:
        self._gauge, self._log, circuit = gauge, log, gauge.circuit
        self._names = [circuit.network.links[i].name for i in circuit.openings]
        self._paths = [path for path in circuit.paths if "valve" in circuit.kinds(path)]
        self._timers = {kind: Persistence(_STROKE_S, SETTLE_S) for kind in _WHY}
        self._events: dict[Kind, Event] = {}

    def take(self, t_s: float, row: Floats, is_flowing: bool, has_fault: bool) -> None:
        """A line that a known fault has emptied says nothing against its valve."""
        gauge, circuit = self._gauge, self._gauge.circuit
        if not (self._names and circuit.is_watched):
            return
        is_stuck = not (is_flowing or has_fault) and circuit.knows_every_valve
        if is_stuck := is_stuck and gauge.openings(row).min() > _OPEN:
            least_pa = max(float(circuit.span(row)) / 2, _HELD_DOUBTS * gauge.doubt_pa(row))
            is_stuck = any(circuit.drop(row, path) > least_pa for path in self._paths)
        passes = is_flowing and gauge.is_commanded_shut(row) and not gauge.is_purged(row)
        wrong = {"leak": passes, "blockage": is_stuck}
        for kind, timer in self._timers.items():
            if timer.take(t_s, bool(wrong[kind])) and kind not in self._events:
                found = Event(kind, t_s, onset_s=timer.changed_s, evidence={"why": _WHY[kind]})
                found.where = self._names[0] if len(self._names) == 1 else None
                found.could_also_be = [f"a wrong reading of {v}'s opening" for v in self._names]
                self._events[kind] = self._log.add(found)
            elif kind in self._events and not timer.is_on:
                self._log.end(self._events.pop(kind), t_s)
