"""Follows one circuit through a run, tick by tick, and reports its faults."""

from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog, estimates_of
from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.kinds.feed.flows.causes import Shift, Verdict, name_change
from linewalker.kinds.feed.flows.circuits import Circuit
from linewalker.kinds.feed.flows.model import Model, place_name
from linewalker.kinds.feed.flows.phases import DRY, RUNNING, SHUT, STARTING, STOPPING, Gauge
from linewalker.kinds.feed.flows.steps import SIGMAS, SPANS_S, Step, Steps, Wander
from linewalker.kinds.feed.site import AnyFeedSite
from linewalker.signals.noise import tick_noise
from linewalker.tracking.persistence import Persistence

_SETTLE_S, _LONGEST_START_S = 0.3, 3.0
_AIM_S, _POINT_AGE_S = 0.2, 1.0  # how often the model is renewed, and about how old a point
# A closing valve looks like a growing leak, so a change is named only once it has levelled off.
_HOLD_S, _LEVEL_S, _GROWTH, _GROWTH_SDS, _LONGEST_HOLD_S = 0.14, 0.08, 0.08, 2.0, 3.0
_DOUBT_S = 0.5
_REVIEW_S = 1.5  # for which a fault's name and size are then revised
_STOPPED = 0.05  # of the drive, below which the flow has stopped
_BURST_S, _BURST_LEFT = 0.1, 0.02  # a rupture is this quick, and leaves this share of the pressure
_DRY_KNEE, _REFILLED = 0.03, 0.01  # of the supply's pressure; the second in a settling time
_UNANSWERED_S, _OPEN = 1.5, 0.5  # after which a valve has not followed a command
_RUN_TO_RUN = 0.1  # of the flow, by which a healthy balance may differ from an earlier one
_SAME_OPENING, _SAME_ERROR, _SAME_SIZE = 0.02, 0.15, 0.4
_MOST_LEVELS = 20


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
    is_attested: bool = False


@dataclass
class _Fault:
    event: Event
    step: Step
    verdict: Verdict
    named_s: float


class Watch:
    """`zeros` is shared by the site's circuits, and has been taken from the rows that come in."""

    def __init__(
        self, site: AnyFeedSite, circuit: Circuit, tick_s: float, log: EventLog, lessons: Lessons
    ) -> None:
        self.circuit, self.lessons, self.gauge = circuit, lessons, Gauge(circuit)
        self.phase, self.steps = SHUT, Steps(tick_s, lessons.wander)
        self.new_zeros: dict[int, float] = {}
        self._site, self._tick_s, self._log = site, tick_s, log
        self._rows: deque[Floats] = deque(maxlen=max(self._ticks(SPANS_S.max()), 16))
        self._since = self._sound = 0  # ticks in this phase, and that the tests may look back
        self._step: Step | None = None
        self._fired_s, self._doubt = 0.0, Persistence(_DOUBT_S, 0)
        self._fault: _Fault | None = None  # that is still being reviewed
        self._faults: list[_Fault] = []
        self._points: deque[Floats] = deque(maxlen=200)
        self._unanswered = [Persistence(_UNANSWERED_S, _SETTLE_S) for _ in range(2)]
        self._valve_events: list[Event | None] = [None, None]

    def _ticks(self, seconds: float, fewest: int = 1) -> int:
        return max(round(seconds / self._tick_s), fewest)

    @property
    def limits(self) -> dict[str, float]:
        """The smallest sudden leak that is found now at each place, as a share of the flow."""
        if self.phase != RUNNING or not np.isfinite(limits := self.steps.limits).any():
            return {}
        shares: dict[str, float] = {}
        for cause, limit in zip(self.steps.model.causes, limits.tolist(), strict=False):
            if cause.kind == "leak" and limit < 1:
                name = place_name(self.circuit.network, cause.index)
                shares[name] = max(limit, shares.get(name, 0.0))
        return shares

    def take(self, t_s: float, row: Floats, attested: bool) -> None:
        self._rows.append(np.append(t_s, row))
        self._since, self._sound = self._since + 1, self._sound + 1
        table = np.array(self._rows)
        times, rows, gauge = table[:, 0], table[:, 1:], self.gauge
        window = rows[-self._ticks(_SETTLE_S, 6) :]
        is_flowing = gauge.is_flowing(window[-self._ticks(_LEVEL_S) :].mean(axis=0))
        self._check_valves(t_s, row, is_flowing)
        is_open = is_flowing and not gauge.is_commanded_shut(row)
        is_due = self._since >= self._ticks(_SETTLE_S, 6)
        is_late = self._since > self._ticks(_LONGEST_START_S)
        if self.phase == RUNNING:
            self._run(times, rows, is_flowing, attested)
        elif not is_open:
            self._enter(STOPPING if is_flowing and self.phase != SHUT else SHUT)
            if self.phase == SHUT and is_due and not is_flowing:
                self._take_zeros(window)
        elif self.phase == SHUT:
            self._enter(STARTING)
        elif self.phase == DRY:
            supply = np.max(
                [self.circuit.pressure(window, j) for j in self.circuit.sources], axis=0
            )
            if is_due and supply[0] - supply[-1] < _REFILLED * supply[-1]:
                self._enter(STARTING)
        elif is_due and not gauge.is_moving(window) and (is_late or gauge.is_steady(window)):
            self._enter(RUNNING)
            self._sound = len(window) * 2 // 3
            self._compare(times[-len(window) :], window)

    def interrupt(self, t_s: float) -> None:
        """The rows have ended, or have had a gap."""
        self._leave(t_s - _SETTLE_S)
        self._rows.clear()
        self._enter(SHUT if self.phase == SHUT else STARTING)
        self._since = 0

    def _enter(self, phase: str) -> None:
        self._since *= phase == self.phase
        self.phase = phase

    def _leave(self, sound_until_s: float) -> None:
        """The level that has held so far is over."""
        self.steps.interrupt(
            min(sound_until_s, self._step.onset_s - _LEVEL_S) if self._step else sound_until_s
        )
        points = np.array([p[1:] for p in self._points if p[0] < sound_until_s - _AIM_S])
        if len(points) and not any(fault.event.is_open for fault in self._faults):
            point = np.median(points, axis=0)
            steps = Steps(self._tick_s, self.lessons.wander)
            steps.aim(Model(self.circuit, point), np.array(self._rows)[:, 1:])
            spread = np.abs(steps.amplitudes(points - point)).max()
            self.lessons.levels[:] = [*self.lessons.levels[-_MOST_LEVELS:], Level(point, spread)]
        self._points.clear()
        self._doubt = Persistence(_DOUBT_S, 0)
        self._step, self._fault, self._sound = None, None, 0

    def _run(self, times: Floats, rows: Floats, is_flowing: bool, attested: bool) -> None:
        t_s, gauge = times[-1], self.gauge
        if gauge.is_moving(window := rows[-self._ticks(_SETTLE_S, 3) :]):
            self._leave(t_s - _SETTLE_S)
            closing = np.diff(gauge.openings(window[[0, -1]]), axis=0).sum() < 0
            self._enter(STOPPING if closing else STARTING)
        elif self._step:
            self._judge(self._step, times, rows, is_flowing)
        elif not is_flowing and self._sound < self._ticks(_SETTLE_S) or self._has_faded(rows):
            self._leave(t_s - _SETTLE_S)
            self._enter(STOPPING)
        elif self.circuit.is_watched and self._sound >= self._ticks(_SETTLE_S, 6):
            # The start's tail is left out as soon as there is enough without it.
            tail = min((self._sound - self._ticks(_SETTLE_S, 6)) // 3, self._ticks(_SETTLE_S))
            times, rows = times[tail - self._sound :], rows[tail - self._sound :]
            age_s = max(self._since - len(rows), 0) * self._tick_s
            if not len(self.steps.limits) or not self._since % self._ticks(_AIM_S):
                old = rows[-self._ticks(_POINT_AGE_S, 6) :][: self._ticks(_AIM_S, 2)]
                self.steps.aim(Model(self.circuit, old.mean(axis=0)), rows)
                self._points.append(np.append(t_s, rows[-len(old) :].mean(axis=0)))
            self._step, self._fired_s = self.steps.test(times, rows, age_s, attested), t_s
            if not self._step and self.steps.knee > max(_DRY_KNEE, 2 * self.lessons.wander.knee):
                self._leave(t_s - 2 * _SETTLE_S)
                self._enter(DRY)

    def _has_faded(self, rows: Floats) -> bool:
        return not any(self.gauge.is_flowing(row) for row in rows[-self._ticks(_SETTLE_S) :: 3])

    def _compare(self, times: Floats, rows: Floats) -> None:
        """A fault that came while the valves moved shows only against an earlier level."""
        gauge, row = self.gauge, rows.mean(axis=0)
        alike = [
            level
            for level in self.lessons.levels
            if np.abs(gauge.openings(level.point) - gauge.openings(row)).max(initial=0)
            < _SAME_OPENING
        ]
        if not (alike and self.circuit.is_watched) or any(f.event.is_open for f in self._faults):
            return
        steps = []
        for level in alike:
            self.steps.aim(Model(self.circuit, level.point), rows)
            # Zeros that neither run has shown may have moved between them.
            doubts = self.steps.channel_noise * SIGMAS / len(rows) ** 0.5
            doubts[[c for own in self.circuit.taps.values() for c in own]] += (
                gauge.doubt_pa(row) / 4
            )
            steps.append(self.steps.against(times, rows, _RUN_TO_RUN + 2 * level.spread, doubts))
        if all(steps):
            self._step, self._fired_s = steps[-1], times[-1]

    def _judge(self, step: Step, times: Floats, rows: Floats, is_flowing: bool) -> None:
        t_s, gauge = times[-1], self.gauge
        short, hold = self._ticks(_LEVEL_S), self._ticks(_HOLD_S, 2)
        changes = step.change(times, rows)
        series = changes @ step.filter
        now, before = series[-short:].mean(), series[-short - hold : -hold].mean()
        noise = _GROWTH_SDS * step.noise * (2 / short) ** 0.5
        held_s = t_s - self._fired_s
        if held_s < hold * self._tick_s - 1e-6 and not self._fault:
            return
        row = rows[-short:].mean(axis=0)
        drives = gauge.drive_pa(
            np.array([step.level, rows[-short - hold : -hold].mean(axis=0), row])
        )
        has_stopped = not is_flowing and drives[2] < drives[0] or drives[2] < _STOPPED * drives[0]
        is_level = abs(now - before) < _GROWTH * abs(now) + noise
        if has_stopped:
            if is_level or held_s > _LONGEST_HOLD_S:
                self._stopped(step, times, rows)
        elif not self._fault and step.size(times, rows) < step.limit / 2:
            self._step = None
        elif is_level or not self._fault and held_s > _LONGEST_HOLD_S:
            count = max(step.recent, self._ticks(t_s - self._fault.named_s) if self._fault else 1)
            noise = tick_noise(rows, count) if len(rows) > 10 * count else step.channel_noise
            sds = np.minimum(noise, step.channel_noise) * (2 / count) ** 0.5
            own = step.departure(times[-count:], rows[-count:])
            shift = Shift(changes[-count:].mean(axis=0), sds, own, step.swing)
            verdict = name_change(self._site, step.model, shift, self.lessons.is_attested)
            # Only a plant's fault is urgent. A sensor is blamed once that has kept on fitting best.
            is_of_plant = verdict.report is not None and verdict.report.kind != "sensor"
            if self._doubt.take(t_s, not is_of_plant) or is_of_plant:
                self._report(step, verdict, t_s, row)
        review_s = _REVIEW_S if is_level else _LONGEST_HOLD_S
        if self._fault and t_s - self._fault.named_s > review_s:
            self._leave(step.onset_s)
            self._sound = self._ticks(_SETTLE_S)

    def _stopped(self, step: Step, times: Floats, rows: Floats) -> None:
        """A shutdown empties the line in its own time. A rupture is sudden, and still is fed."""
        circuit, gauge, row = self.circuit, self.gauge, rows[-self._ticks(_LEVEL_S) :].mean(axis=0)
        inner = [circuit.taps[j][0] for j in circuit.inner if j in circuit.taps]
        before, left = (
            float(np.min(r[inner], initial=np.inf)) - ATMOSPHERE_PA for r in (step.level, row)
        )
        is_emptied = bool(inner) and left < before / 2
        falling = (rows[:, inner].min(axis=1, initial=np.inf) - ATMOSPHERE_PA - left) / (
            before - left
        )
        fall_s = np.sum((times >= step.onset_s) & (falling > 0.1) & (falling < 0.9)) * self._tick_s
        is_sudden = is_emptied and fall_s < _BURST_S and left > _BURST_LEFT * before
        valves = [i for i in circuit.links if circuit.network.links[i].kind == "valve"]
        is_supplied = circuit.span(row) > step.model.span_pa / 2
        is_uncommanded = bool(valves) and set(valves) <= circuit.openings.keys() and is_supplied
        if is_sudden or is_uncommanded and not gauge.is_commanded_shut(row):
            change = step.change(times, rows)[-self._ticks(_LEVEL_S) :].mean(axis=0)
            verdict = self._name(step, change)
            if verdict.report and verdict.report.kind == "leak":
                verdict = replace(verdict, report=replace(verdict.report, rupture=True))
            self._report(step, verdict, times[-1], row)
        self._leave(step.onset_s)
        self._enter(STOPPING)

    def _name(self, step: Step, change: Floats) -> Verdict:
        shift = Shift(change, step.channel_noise, change, step.swing)
        return name_change(self._site, step.model, shift, False)

    def _report(self, step: Step, verdict: Verdict, t_s: float, row: Floats) -> None:
        log, found, fault = self._log, verdict.report, self._fault
        if (
            fault
            and found
            and (found.kind, found.channel) == (fault.event.kind, fault.event.channel)
        ):
            if fault.step is step:
                log.revise(fault.event, **estimates_of(self._dated(found, step, fault.event)))
                fault.verdict = verdict
            return
        if fault:
            if fault.step is step and found and t_s - fault.named_s > _REVIEW_S - _DOUBT_S:
                log.withdraw(fault.event, t_s, f"it proved to be: {found.headline()}.")
                self._raise(found, step, verdict, t_s)
            return
        for known in [known for known in self._faults if known.event.is_open]:
            since = row - known.step.level
            before, now = ((r - known.step.level) @ known.step.filter for r in (step.level, row))
            if now < _SAME_SIZE * before:
                log.end(known.event, t_s)
                found = None
            elif found and (found.kind, found.where, found.channel) == (
                known.event.kind, known.event.where, known.event.channel,
            ):  # fmt: skip
                whole = self._name(known.step, since)
                if whole.report and whole.report.kind == found.kind == "leak":
                    log.grow(known.event, t_s, whole.report.rate_kg_s)
                    log.revise(known.event, rate_share=whole.report.rate_share)
                    log.revise(known.event, rupture=known.event.rupture or found.rupture)
                found = None
        if found:
            self._raise(found, step, verdict, t_s)
        else:
            self._leave(step.onset_s)
            self._enter(STARTING)

    def _raise(self, found: Event, step: Step, verdict: Verdict, t_s: float) -> None:
        event = self._log.add(replace(self._dated(found, step), start_s=float(t_s)))
        self._fault = _Fault(event, step, verdict, t_s)
        self._faults = [*(fault for fault in self._faults if fault.event.is_open), self._fault]

    def _dated(self, found: Event, step: Step, known: Event | None = None) -> Event:
        evidence = (known.evidence if known else {}) | found.evidence | {"limit_share": step.limit}
        note = "It was there as soon as the flow had settled." if step.is_against_level else ""
        return replace(found, onset_s=step.onset_s, evidence=evidence, note=note)

    def _take_zeros(self, rows: Floats) -> None:
        if (zeros := self.gauge.zeros(rows)) is None:
            return
        for fault in self._faults if self.gauge.has_zeros else ():
            for column, bias in fault.verdict.biases.items():
                is_still_wrong = abs(zeros.get(column, 0.0) - bias) < _SAME_ERROR * abs(bias)
                if is_still_wrong and fault.event.is_open and fault.event.kind != "sensor":
                    name, t_s = self._site.channels[column].name, self._rows[-1][0]
                    self._log.withdraw(fault.event, t_s, f"{name} is still wrong with no flow.")
                    self._log.add(
                        Event("sensor", t_s, channel=name, fault="bias", onset_s=fault.step.onset_s)
                    )
        self.new_zeros, self.gauge.has_zeros = zeros, True
        self._rows.clear()
        self._since = 0

    def _check_valves(self, t_s: float, row: Floats, is_flowing: bool) -> None:
        circuit, gauge = self.circuit, self.gauge
        valves = [i for i in circuit.links if circuit.network.links[i].kind == "valve"]
        if not (circuit.openings and circuit.is_watched):
            return
        names = [circuit.network.links[i].name for i in circuit.openings]
        is_open = set(valves) <= circuit.openings.keys() and gauge.openings(row).min() > _OPEN
        valve_drops = [circuit.drop(row, p) for p in circuit.paths if "valve" in circuit.kinds(p)]
        is_holding = np.max(valve_drops) > max(
            float(circuit.span(row)) / 2, 10 * gauge.doubt_pa(row)
        )
        cases = (
            (
                "leak",
                is_flowing and gauge.is_commanded_shut(row),
                "It passes flow while it is said to be shut.",
            ),
            (
                "blockage",
                is_open and is_holding and not is_flowing and not self._log.open("leak"),
                "It passes no flow while it is said to be open.",
            ),
        )
        for k, (kind, holds, why) in enumerate(cases):
            event = self._valve_events[k]
            if self._unanswered[k].take(t_s, bool(holds)) and not event:
                found = Event(kind, t_s, where=names[0] if len(names) == 1 else None)  # type: ignore[arg-type]
                found.evidence, found.onset_s = {"why": why}, self._unanswered[k].changed_s
                found.could_also_be = [f"a wrong reading of {name}'s opening" for name in names]
                self._valve_events[k] = self._log.add(found)
            elif event and not self._unanswered[k].is_on:
                self._log.end(event, t_s)
                self._valve_events[k] = None
