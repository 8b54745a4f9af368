"""Follows one circuit through a run's phases, and has each change in its balance judged."""

from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Floats
from linewalker.kinds.feed.flows.balance import FlowModel
from linewalker.kinds.feed.flows.causes import Verdict
from linewalker.kinds.feed.flows.cavitation import possible_forms
from linewalker.kinds.feed.flows.circuits import Circuit
from linewalker.kinds.feed.flows.faults import OpenFaults
from linewalker.kinds.feed.flows.inquiry import Inquiry
from linewalker.kinds.feed.flows.phases import (
    DRAWN,
    LONGEST_START_S,
    MEAN_S,
    SETTLE_S,
    Gauge,
    Phase,
)
from linewalker.kinds.feed.flows.rupture import judge_stop
from linewalker.kinds.feed.flows.steps import Steps
from linewalker.kinds.feed.flows.tail import Tail
from linewalker.kinds.feed.flows.valves import ValveCheck
from linewalker.kinds.feed.flows.wander import SPANS_S, Wander
from linewalker.kinds.feed.significance import DOUBT_S
from linewalker.kinds.feed.site import AnyFeedSite
from linewalker.signals.noise import NEVER_SDS

_AIM_S, _POINT_AGE_S = 0.4, 1.0  # how often the model is renewed, and about how old a point
_FIRST_S = 3.5  # of running, from which a start's tail and any cavitation are learned
_STAGE_S, _STAGE = 1.2, 0.15  # a start may go on so long after it first settled, by such a share
_DRY_KNEE = 0.03  # of the supply's pressure
_RUN_TO_RUN = 0.1  # of the flow, by which a healthy balance may differ from an earlier one
_POOR_LIMIT, _POOR_RATIO = 0.25, 4.0  # of the flow, and of the best place's: it is not watched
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


class Watch:
    """`limits` are the smallest sudden leak that is found now at each place, as shares of the flow.

    `first_lessons` are those of the first start that had any to teach.
    """

    def __init__(
        self, site: AnyFeedSite, circuit: Circuit, tick_s: float, log: EventLog, lessons: Lessons
    ) -> None:
        self.circuit, self.phase, self.gauge = lessons.form or circuit, Phase.SHUT, Gauge(circuit)
        self.limits: dict[str, float] = {}
        self.flow_kg_s: float | None = None
        self.first_lessons, self.zeros = Lessons(), np.zeros(len(site.channels))
        self._site, self._tick_s, self._lessons = site, tick_s, lessons
        # It looks at the rows twice in each mean.
        self._look, self._settle = self._ticks(MEAN_S / 2), self._ticks(SETTLE_S, 6)
        self._steps, self._tail = Steps(tick_s, self._look, lessons.wander), Tail(0 * self.zeros)
        self._faults, self._valves = OpenFaults(site, log), ValveCheck(self.gauge, log)
        # Times and readings. It is twice as long as need be, so it is seldom shifted.
        self._kept = self._ticks(SPANS_S.max(), 16)
        self._table, self._count = np.empty((2 * self._kept, 1 + len(site.channels))), 0
        self._since = self._sound = 0  # ticks in this phase, and that the tests may look back
        self._aimed_s = self._settled_s = -np.inf
        self._inquiry: Inquiry | None = None
        self._points: deque[tuple[float, Floats]] = deque(maxlen=_MOST_POINTS)

    def take(self, t_s: float, row: Floats, attested: bool) -> None:
        if self._count == len(self._table):
            self._table[: self._kept], self._count = self._table[self._kept :], self._kept
        self._table[self._count, 0], self._table[self._count, 1:] = t_s, row
        self._count, self._since, self._sound = self._count + 1, self._since + 1, self._sound + 1
        if self._since % self._look and (not self._inquiry or self._inquiry.named_s):
            return
        times, rows = self._history()
        is_flowing = self.gauge.is_flowing(row := rows[-self._ticks(MEAN_S) :].mean(axis=0))
        self._valves.take(t_s, row, is_flowing, self._faults.any_open)
        if self.phase != Phase.RUNNING:
            self._wait(times, rows, is_flowing)
            return
        if self._since == self._ticks(_FIRST_S) // self._look * self._look:
            self._study_start(t_s)
        self._run(times, rows - self._tail.at(times), is_flowing, attested)

    def interrupt(self, t_s: float) -> None:
        """The rows have ended, or have had a gap."""
        self._leave(t_s - SETTLE_S, Phase.SHUT if self.phase == Phase.SHUT else Phase.STARTING)
        self._count = self._since = 0

    def _ticks(self, seconds: float, fewest: int = 1) -> int:
        return max(round(seconds / self._tick_s), fewest)

    def _history(self) -> tuple[Floats, Floats]:
        table = self._table[max(self._count - self._kept, 0) : self._count]
        return table[:, 0], table[:, 1:] - self.zeros

    def _study_start(self, until_s: float) -> None:
        times, rows = self._history()
        times, rows = times[times < until_s], rows[times < until_s]
        running, is_first = rows[times > self._settled_s], not self.first_lessons.tail
        if is_first and self._points and len(running) > self._settle and not self._faults.any_open:
            form = possible_forms(self.circuit, running)[0]
            tail = Tail.fit(Gauge(form, self.gauge.has_zeros), times, rows, self._settled_s)
            self.first_lessons = Lessons(tail=tail, form=form)

    def _enter(self, phase: Phase) -> None:
        self._since *= phase == self.phase
        self.phase = phase

    def _leave(self, sound_until_s: float, phase: Phase) -> None:
        """The level that has held so far is over."""
        if self._inquiry:
            sound_until_s = min(sound_until_s, self._inquiry.step.onset_s - MEAN_S)
        self._steps.interrupt(sound_until_s)
        if self._since < self._ticks(_FIRST_S):
            self._study_start(sound_until_s)
        points = np.array([point for t_s, point in self._points if t_s < sound_until_s])
        levels = self._lessons.levels
        if len(points) and not self._faults.any_open:
            point = np.median(points, axis=0)
            self._steps.aim(FlowModel(self.circuit, point), self._history()[1])
            spread = np.abs(self._steps.amplitudes(points - point)).max()
            levels.append(HeldLevel(point, spread, self.gauge.doubt_pa(point)))
        del levels[: None if phase == Phase.DRY else -_MOST_LEVELS]
        if phase in (Phase.STOPPING, Phase.DRY) and self._points:
            self.gauge.running = self._steps.balance.point
        self._points.clear()
        self._inquiry, self._sound, self._aimed_s, self.limits = None, 0, -np.inf, {}
        self._enter(phase)

    def _start_again(self, t_s: float) -> None:
        """After a move, of which the level before says nothing."""
        self._points.clear()
        self._leave(t_s, Phase.STARTING)

    def _wait(self, times: Floats, rows: Floats, is_flowing: bool) -> None:
        gauge, is_due, window = self.gauge, self._since >= self._settle, rows[-self._settle :]
        is_late = self._since > self._ticks(LONGEST_START_S)
        if not is_flowing or gauge.is_commanded_shut(window[-1]):
            self._enter(Phase.STOPPING if is_flowing and self.phase != Phase.SHUT else Phase.SHUT)
            is_due = self._since >= self._settle and not is_flowing
            if is_due and (errors := gauge.zeros(window)) is not None:
                self._faults.take_zeros(errors * gauge.has_zeros, times[-1])
                self.zeros, gauge.has_zeros, self._since = self.zeros + errors, True, 0
        elif self.phase == Phase.SHUT:
            self._enter(Phase.STARTING)
        elif self.phase == Phase.DRY:
            supply = window[:, self.circuit.supplies].max(axis=1)
            if is_due and supply[0] - supply[-1] < DRAWN * supply[-1]:
                self._enter(Phase.STARTING)
        elif is_due and (gauge.is_steady(window) or is_late and not gauge.is_moving(window)):
            self._enter(Phase.RUNNING)
            self._sound, self._settled_s = len(window), times[-1]
            if tail := self._lessons.tail:
                self._tail = tail.after(gauge, times, rows)
            times = times[-self._settle :]
            self._compare(times, window - self._tail.at(times))

    def _run(self, times: Floats, rows: Floats, is_flowing: bool, attested: bool) -> None:
        t_s, gauge, window = times[-1], self.gauge, rows[-self._settle :]
        if gauge.is_moving(window):
            closing = np.diff(gauge.openings(window[[0, -1]]), axis=0).sum() < 0
            self._leave(t_s - SETTLE_S, Phase.STOPPING if closing else Phase.STARTING)
        elif self._inquiry:
            if self._inquiry.is_due(t_s):
                self._judge(self._inquiry, times, rows, is_flowing)
        elif not is_flowing and (self._sound < self._settle or not gauge.is_flowing(window[0])):
            self._leave(t_s - SETTLE_S, Phase.STOPPING)
        elif self.circuit.is_watched and self._sound >= self._settle:
            # The start's tail is left out as soon as there is enough without it.
            count = self._sound - min((self._sound - self._settle) // 3, self._settle)
            self._test(times[-count:], rows[-count:], attested)

    def _test(self, times: Floats, rows: Floats, attested: bool) -> None:
        t_s, steps = times[-1], self._steps
        # While the rows are few, each look adds much to what is known of their noise.
        if t_s + 1e-6 > self._aimed_s + _AIM_S * min(len(rows) * self._tick_s / 2, 1):
            old = rows[-self._ticks(_POINT_AGE_S, 6) :][: self._settle]
            steps.aim(FlowModel(self.circuit, old.mean(axis=0)), rows)
            self._points.append((t_s, rows[-self._settle :].mean(axis=0)))
            self._aimed_s, self.flow_kg_s = t_s, steps.balance.flow_kg_s
        age_s = max(self._since - len(rows), 0) * self._tick_s
        step, self.limits = steps.test(times, rows, self._tail.at(times), age_s, attested), {}
        leaks = steps.limits[: len(self.circuit.inner)].tolist()
        most = min(max(_POOR_LIMIT, _POOR_RATIO * min(leaks, default=0.0)), 1)
        for name, limit in zip(self.circuit.places.values(), leaks, strict=True):
            if limit < most:
                self.limits[name] = max(limit, self.limits.get(name, 0.0))
        if step:
            sound = rows[: max(np.sum(times <= step.onset_s), self._settle // 2)]
            least = min(self.limits.values(), default=min(step.leak_limit or 1.0, 1.0)) / 2
            self._inquiry = Inquiry(step, t_s, sound, least, self._tick_s)
        elif steps.knee > max(_DRY_KNEE, 2 * self._lessons.wander.knee):
            self._leave(t_s - 2 * SETTLE_S, Phase.DRY)

    def _compare(self, times: Floats, rows: Floats) -> None:
        """A fault that came while the valves moved shows only against an earlier level."""
        gauge, row, steps = self.gauge, rows.mean(axis=0), []
        if self._faults.any_open or not self.circuit.is_watched:
            return
        for level in self._lessons.levels:
            # With a valve that no channel reports, a small flow is a purge or a chill-down.
            is_bled = gauge.has_fallen(row, level.point) and not self.circuit.knows_every_valve
            if not (is_bled or gauge.is_moving(np.array([row, level.point]))):
                self._steps.aim(FlowModel(self.circuit, level.point), rows)
                doubts = self._steps.channel_noise * NEVER_SDS / len(rows) ** 0.5
                doubts[self.circuit.pressures] += max(gauge.doubt_pa(row), level.doubt_pa) / 4
                allowed = _RUN_TO_RUN + 2 * level.spread
                steps.append(self._steps.against(times, rows, allowed, doubts))
        if steps and all(steps) and steps[-1]:
            self._inquiry = Inquiry(steps[-1], times[-1], rows, _RUN_TO_RUN, self._tick_s)

    def _judge(self, inquiry: Inquiry, times: Floats, rows: Floats, is_flowing: bool) -> None:
        t_s, step, row = times[-1], inquiry.step, rows[-inquiry.ticks :].mean(axis=0)
        is_level, is_new = inquiry.is_level(self.gauge, times, rows), inquiry.named_s is None
        has_stopped = self.gauge.has_stopped(row, step.level, is_flowing)
        knee = self._steps.knee_behind(step, times, rows) if is_new else 0.0
        is_at_start = step.onset_s < self._settled_s + MEAN_S and not step.is_against_level
        if has_stopped or self.gauge.has_fallen(row, step.level) and not inquiry.is_fault:
            if is_level:
                self._stop(inquiry, times, rows, not has_stopped)
        elif is_new and step.size(times, rows) < step.limit / 2:
            self._inquiry = None
        elif knee > _DRY_KNEE:
            self._leave(t_s, Phase.DRY)
        elif is_new and is_at_start and t_s > step.onset_s + 1.5 * SETTLE_S:
            self._start_again(t_s)  # the start had only paused, as at an overshoot's crest
        elif is_level and (knee < DRAWN or t_s > inquiry.fired_s + DOUBT_S):
            self._name(inquiry, times, rows)

    def _name(self, inquiry: Inquiry, times: Floats, rows: Floats) -> None:
        t_s, step, row = float(times[-1]), inquiry.step, rows[-self._look :].mean(axis=0)
        if not (verdict := inquiry.verdict(self._site, times, rows, self._tail)):
            return
        found, is_new = verdict.report, not inquiry.named_s
        if is_new and found and (found.rate_share or 1.0) < inquiry.least:
            self._inquiry = None
            return
        # An ignition, or a valve's second stage, looks like a large blockage.
        is_rise = found and found.kind == "blockage" and found.size > _STAGE
        was_purged = self.gauge.is_purged(step.level) and self.gauge.has_fallen(step.level, row)
        is_early = step.onset_s < self._settled_s + _STAGE_S or was_purged
        is_stage = is_new and is_rise and is_early and not step.is_against_level
        if is_stage and self.gauge.may_have_opened(step.level, row):
            self._start_again(t_s)
            return
        inquiry.named_s = inquiry.named_s or t_s
        if not self._faults.take(step, verdict, t_s, row):
            self._start_again(t_s)
        elif inquiry.is_closed(t_s):
            self._leave(t_s, Phase.RUNNING)
            self._sound = self._settle

    def _stop(self, inquiry: Inquiry, times: Floats, rows: Floats, still_flows: bool) -> None:
        step = inquiry.step
        stop = judge_stop(self.gauge, step, times, rows, still_flows, self._lessons.shuts_at_once)
        if stop == "fault" and still_flows:
            inquiry.is_fault = True
        elif stop:
            verdict = self._faults.name(step, step.change(times, rows)[-self._look :].mean(axis=0))
            if stop == "rupture":
                found = verdict.report if verdict.report and verdict.report.kind == "leak" else None
                verdict = Verdict(replace(found or Event("leak", 0.0), rupture=True), {})
            if stop != "shutdown":
                self._faults.take(step, verdict, float(times[-1]), rows[-1])
            self._leave(times[-1], Phase.STOPPING)
