"""One site's monitor, and one turn of its work. Threads and sockets are in `service`."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.errors import InputError
from linewalker.base.events import span
from linewalker.base.samples import GAP_STEPS, Block, Quality
from linewalker.monitor import conditions, state
from linewalker.monitor.alarm_rules import BEHIND_S, AlarmRules
from linewalker.monitor.alarms import NOBODY, Condition, Operator, Transition
from linewalker.monitor.buses import Ports
from linewalker.monitor.calibrated import Baseline
from linewalker.monitor.calibration import DIAGNOSIS, needed_spans, resume_diagnosis
from linewalker.monitor.clocks import steady
from linewalker.monitor.corrections import Correction, in_force
from linewalker.monitor.cover_log import dated_balances
from linewalker.monitor.edits import edits, settings_of
from linewalker.monitor.gather import Gatherer
from linewalker.monitor.logbook import Logbook, Tell, site_facts
from linewalker.monitor.node_diagnosis import NodeDiagnosis
from linewalker.monitor.pollers import Visit
from linewalker.monitor.receivers import routes_of
from linewalker.monitor.records import REMEMBERED
from linewalker.monitor.rows import SLOW_SAVE_S
from linewalker.monitor.store import Store
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.reader import NodeReader
from linewalker.report.wording import local_time
from linewalker.site.file import Site
from linewalker_core.registers import BLOCK_SLOTS

_SAVE_S = 1.0
_PRUNE_S = 10.0
TURN_S = 0.1  # for which visits that bring no alarm, or the diagnosis, may hold up a turn
_STEP_S = 2.0  # of the wall clock
_ZEROING_ROWS = 10  # the latest readings, whose mean a new zero is taken from
_FACTORS = (0.5, 2.0)  # beyond these a meter's factor is a slip of the hand, or a wrong unit


class Station(Logbook):
    """`outside` holds conditions that the service finds, such as another site's failure."""

    is_live = True

    def __init__(
        self,
        site: Site,
        store: Store,
        port: str | Ports | None = None,
        *,
        baseline_s: float | None = None,
        recalibrate: bool = False,
        designs: list[NodeDesign] | None = None,
        clock: Callable[[], float] = steady,
        wall: Callable[[], float] = time.time,
        tell: Tell = lambda entry, more: None,
    ) -> None:
        self.outside: dict[str, Condition] = {}
        self.stopped = ""  # why the service no longer turns it
        self._recent: deque[Block] = deque(maxlen=_ZEROING_ROWS)
        self._unstorable = ""
        with store.refusing_damage():
            if store.fact("analysed"):
                raise InputError(store.path, None, "holds an analysed log; name another file")
            then = store.fact("clock")
            now_s = then and then["t_s"] + max(wall() - then["time"], 0.0)
            self.gatherer = gatherer = Gatherer(
                site, port, clock, records=store.records(REMEMBERED), boots=store.boots(),
                now_s=now_s, designs=designs,
            )  # fmt: skip
            period_s, routes = gatherer.aligner.period_s, routes_of(site)
            super().__init__(site, store, gatherer.records, period_s, routes, (clock, wall), tell)
            self.backlog.boots, self.backlog.captures = gatherer.changed_boots, gatherer.captures
            self._version = state.version_for(site)
            self._node_diagnoses = {
                name: NodeDiagnosis(self, contact, self._version)
                for name, contact in gatherer.contacts.items()
                if contact.node and type(contact.node).take_means is not NodeReader.take_means
            }
            is_outdated = self._take_edits()
            self.diagnosis = resume_diagnosis(
                site, store, self.records, period_s,
                lambda text: self.note("site", "baseline", text), baseline_s, recalibrate,
            )  # fmt: skip
        if recalibrate or is_outdated:
            why = "as asked" if recalibrate else "as the site file's model or units have changed"
            self._recalibrate(why, baseline_s)
        if self.backlog.last_row_s is not None:
            gatherer.aligner.resume_after(self.backlog.last_row_s)
        self.turned = self.started = self._pruned = self._saved = clock()
        self._wall_lead, self._balanced = wall() - clock(), -math.inf
        self._rules = AlarmRules(self)

    def _take_edits(self) -> bool:
        """Whether they call for a new baseline."""
        found = edits(self.store.fact("settings"), self.site)
        for edit in found:
            self.note("site", "edited", edit.text)
        if self.outbox.orphans:
            text = f"{self.outbox.orphans} messages for receivers that are gone are dropped"
            self.note("site", "noted", text)
        for record in self.records.by_id.values():
            if record.is_open and record.event.channel not in (None, *self.columns):
                self.records.close(record, self.now_s())
        self.backlog.facts |= {"settings": settings_of(self.site), **site_facts(self.site)}
        return any(edit.outdates_baseline for edit in found)

    def _recalibrate(self, why: str, span_s: float | None = None) -> None:
        if (live := self.diagnosis) and live.baseline.start_s is not None:
            from_s = (self.backlog.last_row_s or 0.0) + self.period_s / 2
            span_s = span_s or (live.wanted or live.baseline).span_s
            live.wanted = Baseline(from_s, span_s, tuple(self.corrections))
            text = f"a new baseline is learned from now, {why}"
            self.note("site", "recalibrated", text)

    def calibration(self) -> str:
        live = self.diagnosis
        is_wanted = (
            live.wanted if live else any(d.is_renewing for d in self._node_diagnoses.values())
        )
        if is_wanted and self.records.open_faults():
            return f"a new baseline waits until no {self.site.system.fault} is open"
        if not live:
            return "learning a new baseline" if is_wanted else ""
        baseline = live.wanted or live.baseline
        start_s = self.now_s() if baseline.start_s is None else baseline.start_s
        left_s = start_s + (baseline.span_s or 0.0) - self.now_s()
        until = f" until {local_time(round(self.wall() + left_s, 1))}" if left_s > 0 else ""
        if live.wanted:
            return f"learning a new baseline{until}"
        return f"calibrating{until}" if until or live.cover.calibrating else ""

    def now_s(self) -> float:
        return self.gatherer.timeline.now_s(self.clock())

    def trips(self) -> dict[str, str | None]:
        return dict.fromkeys(self.gatherer.trip_nodes) | self.gatherer.trips()

    def reset_trip(self, node: str, operator: Operator = NOBODY) -> None:
        self.gatherer.reset_trip(node)
        self.note(f"trip:{node}", "reset asked", f"the trip of {node}", operator)

    def step(self) -> None:
        """Without a service: visit every unit, and do all the work that follows."""
        schedulers = self.gatherer.schedulers
        self.take(visit for scheduler in schedulers for visit in scheduler.visit_all())
        while self.diagnose():
            pass
        self.turn(())

    def turn(self, visits: Iterable[Visit]) -> None:
        with self.lock:
            self.take(visits)
            self._review()

    def take(self, visits: Iterable[Visit]) -> None:
        with self.lock:
            self._detect_clock_step()
            self.records.now_s = self.now_s()
            for visit in visits:
                self.gatherer.take(visit)
                if visit.plan_notes and visit.name in self._node_diagnoses:
                    self._node_diagnoses[visit.name].plan_notes = visit.plan_notes
            self._date_events()
            if block := self.gatherer.aligner.take(self.clock()):
                idle = [self.columns[name] for name in self.out_of_service]
                block.values[:, idle], block.quality[:, idle] = np.nan, Quality.STALE
                self.latest = block[-1:]
                self._recent.append(block[-_ZEROING_ROWS:])
                self.backlog.add(block)
                if self.diagnosis:
                    self.diagnosis.add(block)
            for history in self.gatherer.histories.take(self.gatherer.timeline):
                if self.diagnosis:
                    self.diagnosis.add_history(history)

    def diagnose(self) -> bool:
        """Work on a capture or the rows that wait, mostly without the lock. False if none do."""
        with self.lock:
            contact = self.gatherer.awaiting_fit()
        if contact:
            fitted = self.gatherer.fit(contact)
            with self.lock:
                self.gatherer.take_fitted(contact, fitted)
                self._date_events()
            return True
        for each in self._node_diagnoses.values():
            each.renew()
        if not self.diagnosis or not self.diagnosis.busy:
            return False
        self.diagnosis.work(TURN_S)
        with self.lock:
            self.diagnosis.report(self.records)
            self._date_events()
        self._keep_state(DIAGNOSIS, self.diagnosis.checkpoint)
        return True

    def _keep_state(self, name: str, checkpoint: Callable[[], bytes | None]) -> None:
        cause = ""
        data: bytes | None = b""
        try:
            if (data := checkpoint()) is None:
                return
        except state.Unstorable as error:
            cause = f"the diagnosis cannot be saved, so a restart will be slower: {error}"
        with self.lock:
            self.backlog.states[name] = self._version, data or b""
            if cause and not self._unstorable:
                self._unstorable = cause
                self.note(DIAGNOSIS, "noted", cause)

    def _date_events(self) -> None:
        for record in self.records.changed.values():
            if record.id > self._rules.alarmed_id:
                record.raised = self.wall() - (self.now_s() - record.event.start_s)

    def _detect_clock_step(self) -> None:
        lead = self.wall() - self.clock()
        step_s, self._wall_lead = lead - self._wall_lead, lead
        if abs(step_s) > _STEP_S:
            self.alarms.clock_stepped(step_s)
            self.backlog.cover.interrupt()
            way = "forward" if step_s > 0 else "back"
            self.note("clock", "noted", f"the host's clock stepped {way} by {span(abs(step_s))}")

    def _review(self) -> None:
        if (now := self.clock()) > self.turned + self._longest_lag_s():
            self.backlog.cover.interrupt()  # the host has slept
        self.turned = now
        self._detect_clock_step()
        new_event = self.records.next_id - 1 > self._rules.alarmed_id
        states = self.states()
        cover = self.cover(states)
        self.alarms.update(self._rules.true_now(states, cover), now, self.wall())
        for receiver, alarm in self.outbox.reminders(self.alarms.listed(), now, self.wall()):
            self._notify([receiver], Transition(alarm, "reminder", alarm.text))
        live = self.diagnosis
        self.backlog.cover.add(cover, self.wall(), live.diagnosed_s if live else None)
        if live and now >= self._balanced + SLOW_SAVE_S and "balances" in live.cover.figures:
            self._balanced, started = now, self.wall() - self.now_s() + (live.baseline.start_s or 0)
            self.balances = dated_balances(live.cover, started, self.balances)
            self.backlog.facts["balances"] = self.balances
        urgent = not self.backlog.failure and (new_event or self.backlog.is_urgent)
        if urgent or now >= self._saved + _SAVE_S:
            self.save()
        if now >= self._pruned + _PRUNE_S and self.backlog.last_row_s is not None:
            self._pruned, before_s = now, self.backlog.last_row_s - self.site.monitor.retention
            records, diagnosed_s = self.records.by_id.values(), live and live.diagnosed_s or 0.0
            kept = needed_spans(live.baseline, records, diagnosed_s, self.period_s) if live else []
            self.store.prune(before_s, kept)

    def _longest_lag_s(self) -> float:
        """A node's whole memory of blocks can come at once."""
        return max(BEHIND_S, (BLOCK_SLOTS + GAP_STEPS) * self.period_s)

    def states(self) -> conditions.States:
        now, poll_s = self.clock(), self.site.monitor.poll
        contacts = self.gatherer.contacts.values()
        return [(c, conditions.state_of(c, now, self.started, poll_s)) for c in contacts]

    def cover(self, states: conditions.States | None = None) -> Cover:
        states, live = states or self.states(), self.diagnosis
        absent = [c.unit.name for c, given in states if given not in conditions.DELIVERING]
        figures = live.cover.figures if live else {}
        unused = {key: figures[key] for key in figures.keys() & {"unused_channels"}}
        if self.stopped:
            return Cover.blinded(f"this site's monitor has stopped: {self.stopped}")
        if len(absent) == len(states):
            return Cover.blinded(f"no samples from {', '.join(absent)}", unused)
        if not live:
            contact = states[0][0]
            assert contact.node and contact.status
            return contact.node.cover(contact.status) or Cover("")
        if len(self.out_of_service) == len(self.columns):
            return Cover.blinded("every channel is out of service", unused)
        if live.catching_up:
            return Cover.blinded("stored samples are being replayed", unused)
        if live.behind_s > self._longest_lag_s():
            return Cover.blinded(f"the diagnosis is {span(round(live.behind_s))} behind", unused)
        # A slow diagnosis hears of a loss only at its next step, which may be minutes away.
        lost = {*self.out_of_service, *conditions.lost_channels(states, list(self.columns))}
        if needed := [name for name in figures.get("needed_channels", ()) if name in lost]:
            return Cover.blinded(f"no usable reading of {', '.join(needed)}", unused)
        suffix = f" No samples from {', '.join(absent)}." if absent else ""
        return replace(live.cover, summary=live.cover.summary + suffix)

    def set_in_service(self, channel: str, in_service: bool, operator: Operator = NOBODY) -> None:
        """One that is out of service is not used, and raises no alarm."""
        if channel not in self.columns:
            raise KeyError(channel)
        if in_service == (channel in self.out_of_service):
            if not self.out_of_service.pop(channel, None):
                self.out_of_service[channel] = {"time": self.wall(), **operator._asdict()}
            self.backlog.facts["out_of_service"] = self.out_of_service
            action = "put back in service" if in_service else "taken out of service"
            self.note(f"sensor:{channel}", action, channel, operator)

    def set_factor(self, channel: str, factor: float, operator: Operator = NOBODY) -> None:
        """It replaces the meter's last factor."""
        if self.site.channels[self.columns[channel]].measures not in ("flow", "demand"):
            raise ValueError(f"{channel} is not a flow meter")
        if not _FACTORS[0] <= factor <= _FACTORS[1]:
            raise ValueError(f"a meter's factor is from {_FACTORS[0]:g} to {_FACTORS[1]:g}")
        old = in_force(self.corrections, channel)
        text = f"the factor of {channel} is {factor:g}, and was {old.factor:g}"
        self._correct(old._replace(factor=factor), text, operator)

    def set_zero(self, channel: str, true_value: float, operator: Operator = NOBODY) -> None:
        """Shifts the sensor so that it now reads `true_value`, in its own unit."""
        column = self.columns[channel]
        readings = Block.join(self._recent).trusted()[-_ZEROING_ROWS:] if self._recent else None
        lost = channel in conditions.lost_channels(self.states(), list(self.columns))
        if readings is None or lost or not np.isfinite(readings[-1, column]):
            raise ValueError(f"{channel} has no good reading to take its zero from")
        old, scale = in_force(self.corrections, channel), self.site.scales[column]
        mean = old.factor * float(np.nanmean(readings[:, column]))
        if not math.isfinite(offset := scale.gain * true_value + scale.offset - mean):
            raise ValueError("the true value should be a number")
        was, unit = (mean + old.offset - scale.offset) / scale.gain, self.site.channels[column].unit
        text = f"{channel} is re-zeroed to read {true_value:g} {unit}, where it read {was:.5g}"
        self._correct(old._replace(offset=offset), text, operator)

    def _correct(self, correction: Correction, text: str, operator: Operator) -> None:
        self.corrections.append(correction._replace(t_s=self.backlog.last_row_s or 0.0))
        self.backlog.facts["corrections"] = self.corrections
        self.note(f"sensor:{correction.channel}", "corrected", text, operator)
        self._recalibrate(f"for the corrected {correction.channel}")

    def save(self) -> None:
        self._saved, facts = self.clock(), self.backlog.facts
        if self.gatherer.boots or self.backlog.rows:
            facts["clock"] = {"t_s": self.now_s(), "time": self.wall()}
        if live := self.diagnosis:
            facts |= {"baseline": asdict(live.baseline), "diagnosed_s": live.diagnosed_s}
            facts["next_baseline"] = live.wanted and asdict(live.wanted)
        for each in self._node_diagnoses.values():
            self._keep_state(each.name, each.checkpoint)
        for text in self.gatherer.runs.save(self.store.db):
            self.note("run", "noted", text)
        super().save()
