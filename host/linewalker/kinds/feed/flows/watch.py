"""Follows one circuit through a run's phases, and has each change in its balance judged."""

from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Floats
from linewalker.kinds.feed.flows.balance import Balance
from linewalker.kinds.feed.flows.causes import Shift, Verdict, name_change
from linewalker.kinds.feed.flows.cavitation import possible_forms
from linewalker.kinds.feed.flows.circuits import Circuit
from linewalker.kinds.feed.flows.faults import OpenFaults
from linewalker.kinds.feed.flows.phases import (
    DRY,
    RUNNING,
    SHUT,
    STARTING,
    STOPPING,
    TRICKLE,
    Gauge,
)
from linewalker.kinds.feed.flows.rupture import judge_stop
from linewalker.kinds.feed.flows.steps import SIGMAS, TAIL_DOUBT, Step, Steps
from linewalker.kinds.feed.flows.tail import Tail
from linewalker.kinds.feed.flows.valves import ValveCheck
from linewalker.kinds.feed.flows.wander import SPANS_S, Wander
from linewalker.kinds.feed.site import AnyFeedSite
from linewalker.signals.noise import tick_noise
from linewalker.tracking.persistence import Persistence

_LOOK_S = 0.04  # between looks at the rows
_SETTLE_S, _LONGEST_START_S = 0.3, 3.0
_AIM_S, _POINT_AGE_S = 0.4, 1.0  # how often the model is renewed, and about how old a point
# A closing valve looks like a growing leak, so a change is named only once it has levelled off.
_HOLD_S, _LEVEL_S, _GROWTH, _GROWTH_SDS, _LONGEST_HOLD_S = 0.14, 0.08, 0.08, 2.0, 3.0
_SLOWEST = 2.5  # times those, for a change that came slowly
_FIRST_S = 3.5  # of running, from which a start's tail and any cavitation are learned
_DOUBT_S = 0.5  # for which a sensor or a move must keep on fitting best; a fault is urgent
_REVIEW_S, _GROWN = 1.5, 1.2  # a fault's name and size are revised until so long after it so grew
_GAIN_ERROR = 0.01  # of a reading's change
_STOPPED = 0.05  # of the drive, below which the flow has stopped
_DRY_KNEE, _REFILLED = 0.03, 0.01  # of the supply's pressure; the second in a settling time
_RUN_TO_RUN = 0.1  # of the flow, by which a healthy balance may differ from an earlier one
_FAINTEST = 0.5  # of the detection limit: a smaller fault cannot be what fired a test
_SAME_OPENING = 0.02
_MOST_LEVELS, _MOST_POINTS = 20, 200


@dataclass(frozen=True)
class HeldLevel:
    """A healthy operating point, and how far the balance strayed while it held."""

    point: Floats
    spread: float
    doubt_pa: float  # of its sensors' zeros


@dataclass
class Lessons:
    """What healthy running has taught of a circuit. It passes from run to run."""

    wander: Wander = field(default_factory=Wander)
    levels: list[HeldLevel] = field(default_factory=list)
    tail: Tail | None = None
    form: Circuit | None = None  # with the restriction that cavitates
    shuts_at_once: bool = False


@dataclass
class _Unnamed:
    """A step that waits for its name, or has had it since `named_s`."""

    step: Step
    fired_s: float
    least_limit: float = 0.0  # of the detection limits when it fired
    is_fault: bool = False  # though most of the flow has stopped
    size: float = -np.inf
    level_s: float = 0.0  # when it last grew, to that size
    noise: Floats = field(default_factory=lambda: np.empty(0))  # the covariance of a tick
    named_s: float | None = None
    balances: list[Balance] = field(default_factory=list)
    doubt: Persistence = field(default_factory=lambda: Persistence(_DOUBT_S, 0))


class Watch:
    """`limits` are the smallest sudden leak that is found now at each place, as shares of the flow.

    `new_zeros` are errors that its taps have shown, for the caller to take off the rows to come.
    """

    def __init__(
        self, site: AnyFeedSite, circuit: Circuit, tick_s: float, log: EventLog, lessons: Lessons
    ) -> None:
        self.circuit, self.phase = lessons.form or circuit, SHUT
        self.limits: dict[str, float] = {}
        self.flow_kg_s: float | None = None
        self.new_zeros: dict[int, float] = {}
        self._site, self._tick_s, self._lessons, self._gauge = site, tick_s, lessons, Gauge(circuit)
        self._look, self._settle = self._ticks(_LOOK_S), self._ticks(_SETTLE_S, 6)
        self._steps = Steps(tick_s, self._look, lessons.wander)
        self._faults, self._valves = OpenFaults(site, log), ValveCheck(self._gauge, log)
        # Times and readings. It is twice as long as need be, so it is seldom shifted.
        self._kept = max(self._ticks(SPANS_S.max()), 16)
        self._table, self._count = np.empty((2 * self._kept, 1 + len(site.channels))), 0
        self._since = self._sound = 0  # ticks in this phase, and that the tests may look back
        self._aimed_s = self._settled_s = -np.inf
        self._tail = Tail(np.zeros(len(site.channels)))
        self.first_lessons: Lessons | None = None  # of the first start that could teach any
        self._pending: _Unnamed | None = None
        self._points: deque[tuple[float, Floats]] = deque(maxlen=_MOST_POINTS)

    def take(self, t_s: float, row: Floats, attested: bool) -> None:
        if self._count == len(self._table):
            self._table[: self._kept], self._count = self._table[self._kept :], self._kept
        self._table[self._count, 0], self._table[self._count, 1:] = t_s, row
        self._count, self._since, self._sound = self._count + 1, self._since + 1, self._sound + 1
        if self._since % self._look and not (self._pending and not self._pending.named_s):
            return
        times, rows = self._history()
        is_flowing = self._gauge.is_flowing(rows[-self._ticks(_LEVEL_S) :].mean(axis=0))
        self._valves.take(t_s, row, is_flowing, self._faults.any_open)
        if self.phase == RUNNING:
            if self._since == self._ticks(_FIRST_S) // self._look * self._look:
                self._study_start(t_s)
            self._run(times, rows - self._tail.at(times), is_flowing, attested)
        else:
            self._wait(times, rows, is_flowing)

    def interrupt(self, t_s: float) -> None:
        """The rows have ended, or have had a gap."""
        self._leave(t_s - _SETTLE_S, SHUT if self.phase == SHUT else STARTING)
        self._count = self._since = 0

    def _ticks(self, seconds: float, fewest: int = 1) -> int:
        return max(round(seconds / self._tick_s), fewest)

    def _history(self) -> tuple[Floats, Floats]:
        table = self._table[max(self._count - self._kept, 0) : self._count]
        return table[:, 0], table[:, 1:]

    def _study_start(self, until_s: float) -> None:
        times, rows = self._history()
        times, rows = times[times < until_s], rows[times < until_s]
        running = rows[times > self._settled_s]
        is_first = not (self.first_lessons and self.first_lessons.tail or self._faults.any_open)
        if is_first and self.circuit.is_watched and len(running) > self._settle:
            form = possible_forms(self.circuit, running)[0]
            tail = Tail.fit(Gauge(form, self._gauge.has_zeros), times, rows, self._settled_s)
            self.first_lessons = Lessons(tail=tail, form=form)

    def _enter(self, phase: str) -> None:
        self._since *= phase == self.phase
        self.phase = phase

    def _leave(self, sound_until_s: float, phase: str) -> None:
        """The level that has held so far is over."""
        if self._pending:
            sound_until_s = min(sound_until_s, self._pending.step.onset_s - _LEVEL_S)
        self._steps.interrupt(sound_until_s)
        if self.phase == RUNNING and self._since < self._ticks(_FIRST_S):
            self._study_start(sound_until_s)
        points = np.array([point for t_s, point in self._points if t_s < sound_until_s])
        if len(points) and not self._faults.any_open:
            point, levels = np.median(points, axis=0), self._lessons.levels
            self._steps.aim(Balance(self.circuit, point), self._history()[1])
            spread = np.abs(self._steps.amplitudes(points - point)).max()
            levels[:] = [
                *levels[-_MOST_LEVELS:],
                HeldLevel(point, spread, self._gauge.doubt_pa(point)),
            ]
        if phase == DRY:
            self._lessons.levels.clear()
        if phase in (STOPPING, DRY) and self.phase == RUNNING:
            self._gauge.running_pa = (
                float(self._gauge.drive_pa(self._steps.balance.point)) if self._points else 0.0
            )
        self._points.clear()
        self._pending, self._sound, self._aimed_s, self.limits = None, 0, -np.inf, {}
        self._enter(phase)

    def _wait(self, times: Floats, rows: Floats, is_flowing: bool) -> None:
        gauge, is_due, window = self._gauge, self._since >= self._settle, rows[-self._settle :]
        if not is_flowing or gauge.is_commanded_shut(window[-1]):
            self._enter(STOPPING if is_flowing and self.phase != SHUT else SHUT)
            if self._since >= self._settle and not is_flowing and (zeros := gauge.zeros(window)):
                self._faults.take_zeros(zeros if gauge.has_zeros else {}, times[-1])
                self.new_zeros, gauge.has_zeros, self._count, self._since = zeros, True, 1, 0
                self._table[0] = (
                    times[-1],
                    *(window.mean(axis=0) - [zeros.get(c, 0) for c in range(window.shape[1])]),
                )
        elif self.phase == SHUT:
            self._enter(STARTING)
        elif self.phase == DRY:
            supply = window[:, self.circuit.supplies].max(axis=1)
            if is_due and supply[0] - supply[-1] < _REFILLED * supply[-1]:
                self._enter(STARTING)
        elif is_due and not gauge.is_moving(window):
            is_late = self._since > self._ticks(_LONGEST_START_S)
            if is_late or gauge.is_steady(window):
                self._enter(RUNNING)
                self._sound, self._settled_s = len(window), times[-1]
                if tail := self._lessons.tail:
                    self._tail = tail.after(gauge, times, rows)
                times = times[-self._settle :]
                self._compare(times, window - self._tail.at(times))

    def _run(self, times: Floats, rows: Floats, is_flowing: bool, attested: bool) -> None:
        t_s, gauge, window = times[-1], self._gauge, rows[-self._settle :]
        if gauge.is_moving(window):
            closing = np.diff(gauge.openings(window[[0, -1]]), axis=0).sum() < 0
            self._leave(t_s - _SETTLE_S, STOPPING if closing else STARTING)
        elif self._pending:
            self._judge(self._pending, times, rows, is_flowing)
        elif not is_flowing and (self._sound < self._settle or not gauge.is_flowing(window[0])):
            self._leave(t_s - _SETTLE_S, STOPPING)
        elif self.circuit.is_watched and self._sound >= self._settle:
            # The start's tail is left out as soon as there is enough without it.
            count = self._sound - min((self._sound - self._settle) // 3, self._settle)
            self._test(times[-count:], rows[-count:], attested)

    def _test(self, times: Floats, rows: Floats, attested: bool) -> None:
        t_s, steps = times[-1], self._steps
        # While the rows are few, each look adds much to what is known of their noise.
        if t_s >= self._aimed_s + _AIM_S * min(len(rows) * self._tick_s / 2, 1):
            old = rows[-self._ticks(_POINT_AGE_S, 6) :][: self._settle]
            steps.aim(Balance(self.circuit, old.mean(axis=0)), rows)
            self._points.append((t_s, rows[-self._settle :].mean(axis=0)))
            self._aimed_s, self.flow_kg_s = t_s, steps.balance.flow_kg_s
        age_s = max(self._since - len(rows), 0) * self._tick_s
        step, self.limits = steps.test(times, rows, self._tail.at(times), age_s, attested), {}
        for junction, limit in zip(self.circuit.inner, steps.limits.tolist(), strict=False):
            if limit < 1:
                name = self.circuit.places[junction]
                self.limits[name] = max(limit, self.limits.get(name, 0.0))
        if step:
            self._pending = _Unnamed(
                step, t_s, min(self.limits.values(), default=min(step.limit, 1.0))
            )
        elif steps.knee > max(_DRY_KNEE, 2 * self._lessons.wander.knee):
            self._leave(t_s - 2 * _SETTLE_S, DRY)

    def _compare(self, times: Floats, rows: Floats) -> None:
        """A fault that came while the valves moved shows only against an earlier level."""
        gauge, row, steps = self._gauge, rows.mean(axis=0), []
        if self._faults.any_open or not self.circuit.is_watched:
            return
        for level in self._lessons.levels:
            # With a valve that no channel reports, a small flow is a purge or a chill-down.
            is_bled = gauge.drive_pa(row) < TRICKLE * gauge.drive_pa(level.point)
            is_alike = (
                np.abs(gauge.openings(level.point) - gauge.openings(row)) < _SAME_OPENING
            ).all()
            if is_alike and (self.circuit.knows_every_valve or not is_bled):
                self._steps.aim(Balance(self.circuit, level.point), rows)
                doubts = self._steps.channel_noise * SIGMAS / len(rows) ** 0.5
                doubts[self.circuit.pressures] += max(gauge.doubt_pa(row), level.doubt_pa) / 4
                allowed = _RUN_TO_RUN + 2 * level.spread
                steps.append(self._steps.against(times, rows, allowed, doubts))
        if steps and all(steps) and steps[-1]:
            self._pending = _Unnamed(steps[-1], times[-1])

    def _judge(self, pending: _Unnamed, times: Floats, rows: Floats, is_flowing: bool) -> None:
        t_s, step, is_new = times[-1], pending.step, pending.named_s is None
        # The slower a change came, the longer it takes to see that it has stopped growing.
        slowness = np.clip((pending.fired_s - step.onset_s) / 2 / _HOLD_S, 1, _SLOWEST)
        short, hold = self._ticks(_LEVEL_S * slowness), self._ticks(_HOLD_S * slowness, 2)
        if (held_s := t_s - pending.fired_s) < (hold - 0.5) * self._tick_s:
            return
        series, row = step.change(times, rows) @ step.filter, rows[-short:].mean(axis=0)
        now, before = series[-short:].mean(), series[-short - hold : -hold].mean()
        noise = _GROWTH_SDS * step.noise * (2 / short) ** 0.5
        is_level = abs(now - before) < _GROWTH * abs(now) + noise
        earlier = rows[-short - hold : -hold].mean(axis=0)
        is_level &= not self._gauge.is_draining(step.level, earlier, row)
        is_level |= held_s > _LONGEST_HOLD_S
        drive, had = self._gauge.drive_pa(np.array([row, step.level]))
        has_stopped = drive < _STOPPED * had or not is_flowing and drive < had
        if has_stopped or drive < TRICKLE * had and not pending.is_fault:
            if is_level:
                self._stop(pending, times, rows, not has_stopped)
        elif is_new and step.size(times, rows) < step.limit / 2:
            self._pending = None
        elif is_new and self._steps.has_run_dry(step, times, rows, _DRY_KNEE):
            self._leave(t_s, DRY)
        elif (
            is_new
            and step.onset_s < self._settled_s + _LEVEL_S
            and t_s > step.onset_s + 1.5 * _SETTLE_S
            and not step.is_against_level
        ):
            self._points.clear()
            self._leave(step.onset_s, STARTING)  # it had only paused, as at an overshoot's crest
        elif (
            is_new
            and held_s < _DOUBT_S
            and self._steps.has_run_dry(step, times, rows, _DRY_KNEE / 2)
        ):
            pass  # it may be about to
        elif is_level:
            self._name(pending, times, rows)

    def _name(self, pending: _Unnamed, times: Floats, rows: Floats) -> None:
        t_s, step = times[-1], pending.step
        if not pending.balances:
            sound = rows[times <= step.onset_s][
                -max(self._sound - len(rows[times > step.onset_s]), self._settle) :
            ]
            sound = rows[-self._settle :] if step.is_against_level else sound
            pending.balances = [Balance(f, step.level) for f in possible_forms(self.circuit, sound)]
            pending.noise = _tick_covariance(sound, self._ticks(_LEVEL_S))
        if (size := step.size(times, rows)) > _GROWN * pending.size:
            pending.size, pending.level_s = size, t_s
        count = max(step.recent, self._ticks(t_s - pending.level_s))
        times, rows = times[-count:], rows[-count:]
        change, own = step.change(times, rows).mean(axis=0), step.departure(times, rows)
        tail = TAIL_DOUBT * np.diff(self._tail.at(np.array([step.course_s, t_s])), axis=0)[0]
        covariance = pending.noise * (1 / count + self._tick_s / step.reference_s) + np.outer(
            tail, tail
        )
        covariance += np.diag((_GAIN_ERROR * change) ** 2)
        own_sds = np.maximum(step.doubt(times.mean()), np.diag(covariance) ** 0.5)
        shift = Shift(change, covariance, own, own_sds, step.wander)
        verdict = name_change(self._site, pending.balances, shift, step.is_calm)
        if not (verdict.is_clear or pending.named_s or t_s > pending.level_s + _DOUBT_S):
            return
        share = verdict.report.rate_share if verdict.report else None
        least = _RUN_TO_RUN if step.is_against_level else _FAINTEST * pending.least_limit
        if not pending.named_s and (share or 1.0) < least:
            self._pending = None
            return
        is_urgent = verdict.report is not None and verdict.report.kind != "sensor"
        if not (pending.doubt.take(t_s, not is_urgent) or is_urgent):
            return
        pending.named_s = pending.named_s or t_s
        if not self._faults.take(step, verdict, float(t_s), rows[-self._look :].mean(axis=0)):
            self._points.clear()
            self._leave(t_s, STARTING)
        elif t_s > max(pending.named_s, pending.level_s) + _REVIEW_S:
            self._leave(t_s, RUNNING)
            self._sound = self._settle

    def _stop(self, pending: _Unnamed, times: Floats, rows: Floats, still_flows: bool) -> None:
        step = pending.step
        stop = judge_stop(self._gauge, step, times, rows, still_flows, self._lessons.shuts_at_once)
        if stop is None:
            return
        if stop == "fault" and still_flows:
            pending.is_fault = True
            self._name(pending, times, rows)
            return
        if stop != "shutdown":
            verdict = self._faults.name(step, step.change(times, rows)[-self._look :].mean(axis=0))
            if stop == "rupture":
                found = verdict.report if verdict.report and verdict.report.kind == "leak" else None
                verdict = Verdict(replace(found or Event("leak", 0.0), rupture=True), {})
            self._faults.take(step, verdict, float(times[-1]), rows[-1])
        self._leave(times[-1], STOPPING)


def _tick_covariance(rows: Floats, ticks: int) -> Floats:
    """A rough chamber shakes several readings at once, and leaves their differences sure."""
    ticks = max(min(ticks, len(rows) // 5), 1)
    means = np.diff(np.cumsum(rows - rows[0], axis=0)[::ticks], axis=0) / ticks
    bends = np.diff(means, 2, axis=0)
    return bends.T @ bends * ticks / 6 / max(len(bends), 1) + np.diag(tick_noise(rows, 1) ** 2) / 2
