"""Sorts fitted changes into faults, so that one that grows, shrinks or ends stays one event."""

import math
from dataclasses import replace

from linewalker.kinds.line.leak import rows as r
from linewalker.kinds.line.leak import windows as w
from linewalker.kinds.line.leak.fault import (
    OVER_SHARE,
    SAME_PLACE,
    SAME_PLACE_SDS,
    Fault,
    batch_meter,
    gauge_pa,
    loss_sd_kg_s,
)
from linewalker.kinds.line.leak.fault_events import SENSOR_SDS, FaultEvents
from linewalker.kinds.line.leak.history import FilterRun
from linewalker.kinds.line.leak.subjects import Change

_AGREEING = 2.0  # the factor within which a later fit's size confirms an earlier one
_OVERSHOOT = 1.5  # times a fault's size; a change against it that is plainly more is another fault
_UNDOING = 0.6  # of a meter's error; a loss of more than this is that error's end
_ARRIVAL = (0.75, 1.3)  # line volumes after which a batch may reach the far end
# The fluid's friction stops changing as a batch arrives, which blurs the place.
_ARRIVAL_PLACE = 3 * SAME_PLACE
_DISPROVING_SDS = 2.0
_MOST_UNREPORTED = 50


class Faults:
    """The latest change is still being refined; the others are settled."""

    def __init__(self, events: FaultEvents) -> None:
        self._events = events
        self._open: list[Fault] = []
        self._latest: Fault | None = None
        # The open losses' sizes, and the filter's total, as the latest change left them.
        self._sizes: dict[Fault, float] = {}
        self._total = 0.0

    @property
    def is_undecided(self) -> bool:
        fault = self._latest
        return bool(fault and not fault.event and fault.changes[0].cause in ("loss", "sensor"))

    def still_fits(self, change: Change) -> bool:
        """Whether this later fit leaves room for the event as it was raised.

        As a shut-in line drains, a fit grows vaguer, which disproves nothing.
        """
        fault = self._latest
        if not (fault and fault.event and not fault.settled):
            return False
        most = abs(change.size) + _DISPROVING_SDS * change.size_sd
        return _is_alike(fault.changes[0], change) and most > abs(fault.raised_size)

    def places(self) -> list[float]:
        return [fault.main.place for fault in self._losses()]

    def settle(self) -> None:
        self._latest = None

    def add(
        self, change: Change, history: FilterRun, reuse: Fault | None = None, *, again: bool = False
    ) -> None:
        """`reuse` is the fault that an earlier fit of it made. `again`, if that joined another."""
        onset = max(history.tick_at(change.onset_s) - 1, history.oldest)
        pumped = float(history.rows(onset)[0, r.PUMPED])
        # The total at its onset says how the others stood, unless they were still growing.
        others = [c for c in history.changes if c.cause == "loss" and c is not change]
        if all(change.onset_s >= other.onset_s + other.rise_s for other in others):
            total = float(history.results(onset)[0, w.DRAWN])
        else:
            total = self._total
        self._share_out(total)
        self._close_finished()
        fault = self._continued(change, pumped, history)
        earlier = reuse if reuse and _is_alike(reuse.changes[0], change) else None
        opposed = earlier and earlier.event and fault and fault.sign != earlier.sign
        if opposed and fault and not _arrives(fault, change, pumped, history):
            fault = None  # it stays what it was
        if fault:
            fault.settled.append(fault.size)
            fault.changes.append(change)
            fault.is_confirmed = again
        else:
            fault = Fault([change], pumped, first_gauge_pa=gauge_pa(history, change.place, onset))
            if earlier:
                fault.event, fault.is_batch = earlier.event, earlier.is_batch
                fault.raised_size = earlier.raised_size
                ratio = change.size / earlier.changes[0].size
                fault.is_confirmed = 1 / _AGREEING < ratio < _AGREEING
            self._open.append(fault)
        if reuse and reuse.event is not fault.event:
            self._events.withdraw(reuse, history, "later samples showed another cause.")
        self._latest, fault.size = fault, fault.size + change.size
        self._sizes = {each: each.size for each in self._losses()}
        self._total = total + change.size * (change.cause == "loss")
        self._update(history)
        self._events.report(fault, history)

    def revise(self, change: Change | None, history: FilterRun) -> None:
        """Replace the latest change with a better estimate, of the same or of something else."""
        fault, self._latest, reuse = self._latest, None, None
        assert fault
        for each, size in self._sizes.items():
            each.size = size
        self._total -= fault.changes[-1].size * (fault.changes[-1].cause == "loss")
        if fault.settled:
            self._open += [fault] * (fault not in self._open)
            fault.size = fault.settled.pop()
            fault.changes.pop()
            self._events.reopen(fault)
        else:
            self._open = [other for other in self._open if other is not fault]
            reuse = fault
        self._sizes = {each: each.size for each in self._losses()}
        if change:
            self.add(change, history, reuse, again=not reuse)
        elif reuse:
            self._events.withdraw(reuse, history, "later samples showed nothing.")
        if not reuse and fault is not self._latest:
            self._events.report(fault, history)

    def follow(self, history: FilterRun) -> None:
        """Bring the sizes of the losses up to date."""
        self._update(history)
        for fault in self._sizes:
            last = fault.changes[-1]
            if not fault.event and history.budget.layout.has_balance and last.rival is None:
                # Its onset left it uncertain, but the balance may since have shown it.
                sd = loss_sd_kg_s(history)
                if (z := fault.size / sd) > SENSOR_SDS:
                    fault.changes[-1] = replace(last, size_sd=sd, significance=z, lead=z**2)
                    fault.is_confirmed = True
            self._events.report(fault, history)

    def _losses(self) -> list[Fault]:
        return [fault for fault in self._open if fault.changes[0].cause == "loss"]

    def _update(self, history: FilterRun) -> None:
        self._share_out(float(history.results(history.now.tick - 1)[0, w.DRAWN]))
        for fault in self._sizes:
            if fault.sign > 0:
                now_pa = gauge_pa(history, fault.main.place, history.now.tick - 1)
                fault.drive = math.sqrt(now_pa / fault.first_gauge_pa)

    def _share_out(self, total: float) -> None:
        """The balance shows only the total. Each loss takes of its change as it is uncertain."""
        variances = {}
        for fault, size in self._sizes.items():
            last = fault.changes[-1]
            walked = last.walk * (last.fitted_s - last.onset_s)
            variances[fault] = last.size_sd**2 + walked + (size * (fault.drive - 1)) ** 2 + 1e-30
        for fault, variance in variances.items():
            share = variance / sum(variances.values())
            fault.size = self._sizes[fault] + share * (total - self._total)

    def _close_finished(self) -> None:
        oldest = self._open[:-_MOST_UNREPORTED]
        self._open = [
            fault
            for fault in self._open
            if (fault.event.is_open if fault.event else fault not in oldest and not fault.is_over)
        ]

    def _continued(self, change: Change, pumped: float, history: FilterRun) -> Fault | None:
        """The open fault of which the change is the growth, the shrinking or the end."""
        subject = change.cause, change.index
        alike = [f for f in self._open[::-1] if (f.main.cause, f.main.index) == subject]
        if change.cause != "loss":
            return next(iter(alike), None)
        alike = [fault for fault in alike if not _overshoots(fault, change)]
        for fault in alike:
            if _arrives(fault, change, pumped, history):
                fault.is_batch = True
                return fault
        return next((fault for fault in alike if _continues(fault, change)), None)


def _is_against(fault: Fault, change: Change) -> bool:
    return change.size * fault.sign < 0


def _overshoots(fault: Fault, change: Change) -> bool:
    least = abs(change.size) - 2 * change.size_sd
    return _is_against(fault, change) and least > _OVERSHOOT * abs(fault.size)


def _arrives(fault: Fault, change: Change, pumped: float, history: FilterRun) -> bool:
    """Whether the change is the fault's batch, come to the far end."""
    due = _ARRIVAL[0] < abs(pumped - fault.pumped) < _ARRIVAL[1]
    far = 1 - round(fault.main.place)
    there = far in change.ends or abs(change.place - far) < _ARRIVAL_PLACE
    young = fault.sign < 0 and change.fitted_s - change.onset_s < history.budget.patience_s
    like = young or change.is_growing or abs(change.size) > abs(fault.size) / 2
    expected = due and there and batch_meter(fault.main, history) is not None
    return _is_against(fault, change) and expected and like


def _continues(fault: Fault, change: Change) -> bool:
    main, share = fault.main, abs(change.size / (fault.size or 1e-30))
    if _is_against(fault, change) and fault.sign > 0 and share > 1 - OVER_SHARE:
        return True  # the balance is whole again, and nothing else would make it so
    apart = abs(change.place - main.place)
    if apart > max(SAME_PLACE_SDS * math.hypot(main.place_sd, change.place_sd), SAME_PLACE):
        return False
    # What might only undo a part of a meter's error is a leak, unless it is plainly there.
    hidden = fault.event and fault.event.kind == "sensor" and change.size > 0
    return not hidden or share > _UNDOING or change.place_sd + apart < SAME_PLACE


def _is_alike(old: Change, new: Change) -> bool:
    return (old.cause, old.index) == (new.cause, new.index) and old.size * new.size > 0
