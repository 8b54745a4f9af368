"""Follows one circuit through a run's phases, and has each change in its balance judged."""

from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Floats
from linewalker.kinds.feed.flows.causes import Shift, Verdict, name_change
from linewalker.kinds.feed.flows.cavitation import with_venturis_cavitating
from linewalker.kinds.feed.flows.circuits import Circuit
from linewalker.kinds.feed.flows.faults import Faults
from linewalker.kinds.feed.flows.model import Model, place_name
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
from linewalker.kinds.feed.flows.steps import SIGMAS, Step, Steps
from linewalker.kinds.feed.flows.tail import LONGEST_S, Tail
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
_DOUBT_S = 0.5  # for which a sensor or a move must keep on fitting best; a fault is urgent
_REVIEW_S = 1.5  # for which a fault's name and size are revised
_STOPPED = 0.05  # of the drive, below which the flow has stopped
_DRY_KNEE, _REFILLED = 0.03, 0.01  # of the supply's pressure; the second in a settling time
_RUN_TO_RUN = 0.1  # of the flow, by which a healthy balance may differ from an earlier one
_FAINTEST = 0.5  # of the detection limit: a smaller fault cannot be what fired a test
_SAME_OPENING = 0.02
_MOST_LEVELS, _MOST_POINTS = 20, 200


@dataclass(frozen=True)
class Level:
    """A healthy operating point, and how far the balance strayed while it held."""

    point: Floats
    spread: float


@dataclass
class Lessons:
    """What healthy running has taught of a circuit. It passes from run to run."""

    wander: Wander = field(default_factory=Wander)
    levels: list[Level] = field(default_factory=list)
    tail: Tail | None = None


@dataclass
class _Pending:
    """A step that waits for its name, or has had it since `named_s`."""

    step: Step
    fired_s: float
    least_limit: float = 0.0  # of the detection limits when it fired
    is_fault: bool = False  # though most of the flow has stopped
    level_s: float | None = None  # when it had levelled off
    named_s: float | None = None
    doubt: Persistence = field(default_factory=lambda: Persistence(_DOUBT_S, 0))


class Watch:
    """`limits` are the smallest sudden leak that is found now at each place, as shares of the flow.

    `new_zeros` are errors that its taps have shown, for the caller to take off the rows to come.
    """

    def __init__(
        self, site: AnyFeedSite, circuit: Circuit, tick_s: float, log: EventLog, lessons: Lessons
    ) -> None:
        self.circuit, self.phase = circuit, SHUT
        self.limits: dict[str, float] = {}
        self.flow_kg_s: float | None = None
        self.new_zeros: dict[int, float] = {}
        self._site, self._tick_s, self._lessons, self._gauge = site, tick_s, lessons, Gauge(circuit)
        self._look, self._settle = self._ticks(_LOOK_S), self._ticks(_SETTLE_S, 6)
        self._steps = Steps(tick_s, self._look, lessons.wander)
        self._faults, self._valves = Faults(site, log), ValveCheck(self._gauge, log)
        # Times, readings and their tails. It is twice as long as need be, so it is seldom shifted.
        self._kept = max(self._ticks(SPANS_S.max()), 16)
        self._table, self._count = np.empty((2 * self._kept, 1 + 2 * len(site.channels))), 0
        self._since = self._sound = 0  # ticks in this phase, and that the tests may look back
        self._aimed_s, self._flowed_s = -np.inf, np.inf
        self._start: list[Floats] = []  # the times and rows of the first start, and what follows it
        self._settled_s = self._sound_until_s = np.inf
        self._pending: _Pending | None = None
        self._points: deque[tuple[float, Floats]] = deque(maxlen=_MOST_POINTS)

    def take(self, t_s: float, row: Floats, attested: bool) -> None:
        if self._count == len(self._table):
            self._table[: self._kept], self._count = self._table[self._kept :], self._kept
        tail = self._tail(t_s, row)
        self._table[self._count] = np.concatenate([[t_s], row - tail, tail])
        self._count, self._since, self._sound = self._count + 1, self._since + 1, self._sound + 1
        if self._since % self._look and not self._pending:
            return
        times, rows = self._history()
        is_flowing = self._gauge.is_flowing(rows[-self._ticks(_LEVEL_S) :].mean(axis=0))
        self._valves.take(t_s, row, is_flowing, self._faults.any_open)
        if self.phase == RUNNING:
            self._run(times, rows, is_flowing, attested)
        else:
            self._wait(times[-self._settle :], rows[-self._settle :], is_flowing)

    def interrupt(self, t_s: float) -> None:
        """The rows have ended, or have had a gap."""
        self._leave(t_s - _SETTLE_S, SHUT if self.phase == SHUT else STARTING)
        self._count = self._since = 0

    def _ticks(self, seconds: float, fewest: int = 1) -> int:
        return max(round(seconds / self._tick_s), fewest)

    def _history(self) -> tuple[Floats, Floats]:
        table = self._table[max(self._count - self._kept, 0) : self._count]
        return table[:, 0], table[:, 1 : 1 + len(self._site.channels)]

    def _tail(self, t_s: float, row: Floats) -> Floats:
        is_first = not self._start or t_s < self._start[-1][0] + 2 * self._tick_s
        is_on = self.phase == RUNNING or self.phase == STARTING and t_s < self._settled_s
        if (
            self._gauge.has_zeros
            and is_first
            and is_on
            and len(self._start) < self._ticks(LONGEST_S)
        ):
            self._start.append(np.append(t_s, row))
        if not ((tail := self._lessons.tail) and self._gauge.has_zeros):
            return 0 * row
        if t_s > self._flowed_s + LONGEST_S and self.phase != SHUT:
            return 0 * row
        is_driven = self._gauge.drive_pa(row) > tail.half_drive_pa
        self._flowed_s = min(self._flowed_s, t_s) if is_driven else np.inf
        return tail.left(t_s - self._flowed_s, float(self.circuit.span(row))) * is_driven

    def fit_tail(self) -> Tail | None:
        """Of the first start from a shut circuit at rest."""
        start = np.array([row for row in self._start if row[0] < self._sound_until_s])
        return (
            Tail.fit(self._gauge, start[:, 0], start[:, 1:], self._settled_s)
            if len(start)
            else None
        )

    def _enter(self, phase: str) -> None:
        self._since *= phase == self.phase
        self.phase = phase

    def _leave(self, sound_until_s: float, phase: str) -> None:
        """The level that has held so far is over."""
        if self._pending:
            sound_until_s = min(sound_until_s, self._pending.step.onset_s - _LEVEL_S)
        self._steps.interrupt(sound_until_s)
        self._sound_until_s = min(self._sound_until_s, sound_until_s) if self._start else np.inf
        points = np.array([point for t_s, point in self._points if t_s < sound_until_s])
        if len(points) and not self._faults.any_open:
            point, levels = np.median(points, axis=0), self._lessons.levels
            self._steps.aim(Model(self.circuit, point), self._history()[1])
            spread = np.abs(self._steps.amplitudes(points - point)).max()
            levels[:] = [*levels[-_MOST_LEVELS:], Level(point, spread)]
        self._points.clear()
        self._pending, self._sound, self._aimed_s, self.limits = None, 0, -np.inf, {}
        self._enter(phase)

    def _wait(self, times: Floats, window: Floats, is_flowing: bool) -> None:
        gauge, is_due = self._gauge, self._since >= self._settle
        if not is_flowing or gauge.is_commanded_shut(window[-1]):
            self._enter(STOPPING if is_flowing and self.phase != SHUT else SHUT)
            if self._since >= self._settle and not is_flowing and (zeros := gauge.zeros(window)):
                self._faults.take_zeros(zeros if gauge.has_zeros else {}, times[-1])
                self.new_zeros, gauge.has_zeros, self._count, self._since = zeros, True, 0, 0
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
                self._sound, self._settled_s = len(window) * 2 // 3, min(self._settled_s, times[-1])
                self._compare(times, window)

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
            steps.aim(Model(self.circuit, old.mean(axis=0)), rows)
            self._points.append((t_s, rows[-self._settle :].mean(axis=0)))
            self._aimed_s, self.flow_kg_s = t_s, steps.model.flow_kg_s
        age_s = max(self._since - len(rows), 0) * self._tick_s
        tails = self._table[self._count - len(rows) : self._count, -rows.shape[1] :]
        step, self.limits = steps.test(times, rows, tails, age_s, attested), {}
        for cause, limit in zip(steps.model.causes, steps.limits.tolist(), strict=True):
            if cause.kind == "leak" and limit < 1:
                name = place_name(self.circuit.network, cause.index)
                self.limits[name] = max(limit, self.limits.get(name, 0.0))
        if step:
            self._pending = _Pending(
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
                self._steps.aim(Model(self.circuit, level.point), rows)
                doubts = self._steps.channel_noise * SIGMAS / len(rows) ** 0.5
                doubts[self.circuit.pressures] += gauge.doubt_pa(row) / 4  # a zero may have moved
                allowed = _RUN_TO_RUN + 2 * level.spread
                steps.append(self._steps.against(times, rows, allowed, doubts))
        if steps and all(steps) and steps[-1]:
            self._pending = _Pending(steps[-1], times[-1])

    def _judge(self, pending: _Pending, times: Floats, rows: Floats, is_flowing: bool) -> None:
        t_s, step, is_new = times[-1], pending.step, pending.named_s is None
        short, hold = self._ticks(_LEVEL_S), self._ticks(_HOLD_S, 2)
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
        elif is_level:
            self._name(pending, times, rows)

    def _name(self, pending: _Pending, times: Floats, rows: Floats) -> None:
        t_s, step = times[-1], pending.step
        pending.level_s = pending.level_s or t_s
        count = max(step.recent, self._ticks(t_s - pending.level_s))
        noise = tick_noise(rows, count) if len(rows) > 10 * count else step.channel_noise
        sds = np.minimum(noise, step.channel_noise) * (2 / count) ** 0.5
        times, rows = times[-count:], rows[-count:]
        change, own = step.change(times, rows).mean(axis=0), step.departure(times, rows)
        shift = Shift(change, sds, own, step.swing, step.wander)
        verdict = name_change(self._site, step.model, shift, step.is_calm)
        if verdict.report and verdict.report.kind == "sensor":
            for circuit in with_venturis_cavitating(self._site, self.circuit):
                other = name_change(
                    self._site, Model(circuit, step.model.point), shift, step.is_calm
                )
                verdict = other if other.report and other.report.kind != "sensor" else verdict
        if not (verdict.is_clear or pending.named_s or t_s > pending.level_s + 2 * _DOUBT_S):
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
        elif t_s > pending.named_s + _REVIEW_S:
            self._leave(t_s, RUNNING)
            self._sound = self._settle

    def _stop(self, pending: _Pending, times: Floats, rows: Floats, still_flows: bool) -> None:
        step = pending.step
        if (stop := judge_stop(self._gauge, step, times, rows, still_flows)) is None:
            return
        if stop.is_fault and still_flows:
            pending.is_fault = True
            self._name(pending, times, rows)
            return
        if stop.is_fault:
            verdict = self._faults.name(step, step.change(times, rows)[-self._look :].mean(axis=0))
            if stop.is_rupture:
                found = verdict.report if verdict.report and verdict.report.kind == "leak" else None
                verdict = Verdict(replace(found or Event("leak", 0.0), rupture=True), {})
            self._faults.take(step, verdict, float(times[-1]), rows[-1])
        self._leave(times[-1], STOPPING)
        self._gauge.running_pa = float(self._gauge.drive_pa(step.level))
