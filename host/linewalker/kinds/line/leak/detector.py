"""Runs the filter, explains its alarms, refines what it has found, and goes on learning."""

import math
from dataclasses import replace

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.leak import kalman as k
from linewalker.kinds.line.leak import rows as r
from linewalker.kinds.line.leak import windows as w
from linewalker.kinds.line.leak.fault import UNTESTED_DAYS_S, may_be_the_day
from linewalker.kinds.line.leak.fault_events import SENSOR_SDS
from linewalker.kinds.line.leak.faults import Faults
from linewalker.kinds.line.leak.figures import Record
from linewalker.kinds.line.leak.glr import DECISIVE, Isolation
from linewalker.kinds.line.leak.history import CHECKPOINT_TICKS, FilterRun
from linewalker.kinds.line.leak.layout import METER
from linewalker.kinds.line.leak.shapes import first_shapes, nearby_shapes
from linewalker.kinds.line.leak.subjects import Change
from linewalker.kinds.line.leak.tuning import learn_levels, unsettled_ticks, widen_days

_PLAIN_SDS = 20.0  # below this, a change in the baseline may be no more than wander
_NOTHING_SDS = 3.0  # a change that falls below this was noise
_HEARD_AGAIN = 1.15  # times its square, for a window whose alarm nothing explains
# A change is fitted again as its age grows by these factors: before its event, and after.
_UNDECIDED_GROWTH, _DECIDED_GROWTH = 1.25, 1.8
_EAGER_TICKS = 24  # up to this age, one with no event yet is fitted at every tick
_REFINED_SETTLINGS, _REFINED_TICKS = 14, (256, 1024)
# The levels are learned again as the log doubles in length, and by thirds while it is short.
_OFTEN_TICKS, _LONGEST_UNTUNED_TICKS = 160, 16384
_SEASONED_TIMES = 3  # as long a wait, once whole days have been learned from
_QUIET_FOLLOW_TICKS = 16 * CHECKPOINT_TICKS  # between updates, while there is no loss to size
_ONSET_REACH, _ONSET_TICKS = (
    2,
    4,
)  # an onset may be so many windows back, and so much more
_CALMED = 0.8  # of the trigger, or of a young alarm's square, below which a new fit ends an alarm
# A fit about a loss is believed if it keeps this share of its size, and knows it to that share.
_KEPT_SHARE, _KNOWN_SHARE = 0.5, 0.25
_MOST_CHANGES = 50
# Of the flow; a smaller loss is fitted as if it acted in proportion. With no meter, the flow itself
# is so uncertain that this is the lesser evil for longer.
_LINEAR_SHARE = {True: 0.005, False: 0.04}


class LeakDetector:
    """Whatever it does is due at a number of ticks, so it does not matter how they arrive.

    Nothing that begins in the first `healthy_s` is an event.
    """

    def __init__(
        self, history: FilterRun, faults: Faults, record: Record, healthy_s: float
    ) -> None:
        self.history, self._faults, self._record = history, faults, record
        self._healthy_s, self._healthy_ticks = healthy_s, 0
        self._tune_at = math.inf
        self._refine_at, self._refine_until, self._refined_at = math.inf, 0, 0

    @property
    def is_calibrated(self) -> bool:
        return self._healthy_ticks > 0

    def feed(self, rows: Floats) -> None:
        history = self.history
        history.add(rows)
        while (first := history.now.tick) < history.count:
            stop = int(min(history.count, self._tune_at, self._refine_at))
            every = CHECKPOINT_TICKS if self._faults.places() else _QUIET_FOLLOW_TICKS
            stop = min(stop, (first // every + 1) * every)
            if not self.is_calibrated:
                healthy = int(np.sum(history.rows(first, stop)[:, r.TIME] < self._healthy_s))
                if first and not healthy:
                    self._end_calibration()
                    continue
                stop = first + max(healthy, 1)
            alarmed = history.advance(stop)
            self._record.add(history, first)
            if not np.isfinite(history.now.p).all():
                raise FloatingPointError
            if alarmed:
                self._explain()
            if history.now.tick >= self._refine_at:
                self._refine()
            if history.now.tick >= self._tune_at:
                self._tune()
            if history.now.tick % every == 0:
                self._faults.follow(history)

    def finish(self) -> None:
        if self._refine_at < math.inf and self.history.now.tick > self._refined_at:
            self._refine()
        self._faults.follow(self.history)

    def _end_calibration(self) -> None:
        """Run over the healthy rows again with what they taught, and forget their onsets."""
        history = self.history
        # What only just passed thresholds that were not yet learned is put down to chance.
        plain = [c for c in history.changes if c.significance > _PLAIN_SDS]
        dropped = [c.onset_s for c in history.changes if c not in plain]
        if dropped:
            history.restate(plain, min(dropped))
        self._tune()
        if history.now.tick <= _REFINED_TICKS[1]:
            history.restate(plain, -math.inf, unsettled_ticks(history))
        self._healthy_ticks, self._refine_at = history.now.tick, math.inf
        self._faults.settle()
        history.start_windows()

    def _tune(self) -> None:
        tick = self.history.now.tick
        learn_levels(self.history)
        wait = tick if tick > _OFTEN_TICKS else tick // 3
        seasoned = tick * self.history.budget.step_s > UNTESTED_DAYS_S
        self._tune_at = tick + min(
            wait * (_SEASONED_TIMES if seasoned else 1), _LONGEST_UNTUNED_TICKS
        )

    @property
    def _earliest(self) -> int:
        return max(self._healthy_ticks, self.history.oldest + 1)

    def _explain(self) -> None:
        """An alarm is the latest change misjudged, a new change, or nothing."""
        history, budget = self.history, self.history.budget
        squares = history.statistics()
        squares[
            squares * history.now.scatter[history.windows.groups, w.SCATTER]
            <= history.now.marks[w.BAR]
        ] = 0
        onset_s = history.now.bank[k.ONSET, squares.argmax()]
        if self._refine_at < math.inf and self._refine(in_alarm=True):
            return
        if self._refine_at < math.inf and self._faults.is_undecided:
            # One too faint to be an event must not become the ground for the next: start afresh.
            *others, faint = history.changes
            if faint.significance < SENSOR_SDS and history.tick_at(faint.onset_s) > history.oldest:
                onset_s = min(onset_s, faint.onset_s)
                history.restate(others, faint.onset_s)
                self._faults.revise(None, history)
                self._schedule(None)
        age = history.now.tick - history.tick_at(onset_s)
        age = _ONSET_REACH * age + _ONSET_TICKS + round(budget.settling_s / budget.step_s)
        shapes = first_shapes(history, max(history.now.tick - age, self._earliest))
        others = history.changes
        change = Isolation(history, others, shapes, None, self._faults.places()).best()
        if change and change.significance > w.TRIGGER_SDS:
            # Again, about a model that has the change in it, and with onsets closer together.
            change = self._fitted(change, others)
        if change and may_be_the_day(change, history) and widen_days(history):
            history.restate(others, change.onset_s)
        elif change and change.significance > w.TRIGGER_SDS:
            kept = [
                c for c in others if history.tick_at(c.fitted_s) > history.oldest or c.is_growing
            ]
            history.restate([*kept[-_MOST_CHANGES:], change], change.onset_s)
            if self.is_calibrated:
                self._faults.add(change, history)
            age = self._age(change)
            usual = np.clip(_REFINED_SETTLINGS * budget.settling_s / budget.step_s, *_REFINED_TICKS)
            self._refine_until = history.now.tick + int(max(usual, age))
            self._schedule(change)
        self._mute()

    def _fitted(self, old: Change, others: list[Change]) -> Change | None:
        history = self.history
        shapes = nearby_shapes(history, old, self._earliest)
        sure = old.rival is None and old.lead > DECISIVE
        least = _LINEAR_SHARE[bool(history.budget.layout.stations(METER))]
        large = sure and abs(old.size) > least * history.now.flow_scale
        places = self._faults.places()
        if old.cause == "sensor":
            return Isolation(history, others, shapes, old, places).best()
        if old.cause == "loss" and large:
            # With a large loss in the model, its effect is as uncertain as the line's parameters.
            # That understates how sure it is that there is one, so it can never disprove it.
            new = Isolation(history, others, shapes, old, places).best(friction=False)
            kept = new and new.cause == "loss" and new.size / old.size > _KEPT_SHARE
            if new and kept and new.size_sd < _KNOWN_SHARE * abs(old.size):
                significance = max(new.significance, old.significance)
                return replace(new, lead=max(new.lead, old.lead), significance=significance)
            if new and new.cause == "sensor":
                return new
        return Isolation(history, others, shapes, replace(old, size=0.0), places).best()

    def _mute(self) -> None:
        now = self.history.now
        squares = now.bank[k.SCORE] ** 2 / (now.bank[k.INFORMATION] + 1e-300)
        now.marks[w.BAR] = np.maximum(now.marks[w.BAR], _HEARD_AGAIN * squares)

    def _refine(self, *, in_alarm: bool = False) -> bool:
        """Fit the latest change again. In an alarm, keep that only if it ends the alarm."""
        history = self.history
        *others, old = before = history.changes
        if history.tick_at(old.onset_s) <= history.oldest:
            self._refine_at = math.inf
            return False
        change, loudest = self._fitted(old, others), history.statistics().max()
        if change and change.cause == old.cause and change.size_sd > abs(old.size) > old.size_sd:
            # A fit that could not even show the last one's size is no better estimate of it.
            change = change if self._faults.is_undecided else replace(old, fitted_s=change.fitted_s)
        if change and change.significance < _NOTHING_SDS:
            change = self._unless_ruled_out(old, change, others)
        # One that has been raised and goes on growing is not put down to the day.
        undecided = self._faults.is_undecided or not self.is_calibrated
        if change and undecided and may_be_the_day(change, history) and widen_days(history):
            change = None
        since_s = min(old.onset_s, change.onset_s if change else math.inf)
        history.restate([*others, change] if change else others, since_s)
        young = self._age(old) * history.budget.step_s < history.budget.patience_s
        tentative = self._faults.is_undecided or young
        calm = max((_CALMED * w.TRIGGER_SDS) ** 2, _CALMED * loudest * tentative)
        if in_alarm and history.statistics().max() > calm:
            history.restate(before, since_s)
            return False
        if self.is_calibrated:
            self._faults.revise(change, history)
        self._schedule(change)
        return True

    def _unless_ruled_out(self, old: Change, faint: Change, others: list[Change]) -> Change | None:
        """A fit that finds nothing plainly, as it is vaguer than the last, disproves nothing."""
        history, own = self.history, faint
        if old.cause == "loss" != faint.cause:
            shapes, places = nearby_shapes(history, old, self._earliest), self._faults.places()
            isolation = Isolation(history, others, shapes, replace(old, size=0.0), places)
            own = isolation.best(friction=False) or faint
        return replace(old, fitted_s=faint.fitted_s) if self._faults.still_fits(own) else None

    def _age(self, change: Change) -> int:
        return self.history.now.tick - self.history.tick_at(change.onset_s)

    def _schedule(self, change: Change | None) -> None:
        tick = self._refined_at = self.history.now.tick
        self._refine_at = math.inf
        if change and tick < self._refine_until:
            growth = _UNDECIDED_GROWTH if self._faults.is_undecided else _DECIDED_GROWTH
            wait = max(round((growth - 1) * self._age(change)), 1)
            if self._faults.is_undecided and self._age(change) < _EAGER_TICKS:
                wait = 1
            self._refine_at = min(tick + wait, self._refine_until)
