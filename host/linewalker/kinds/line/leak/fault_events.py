"""Raises a fault's event once it is sure enough, and keeps its figures and its note up to date."""

import math

import numpy as np

from linewalker.base.events import Event, distance
from linewalker.base.lifecycle import EventLog
from linewalker.kinds.line.leak import rows as r
from linewalker.kinds.line.leak import windows as w
from linewalker.kinds.line.leak.fault import (
    SAME_PLACE,
    SAME_PLACE_SDS,
    Fault,
    batch_meter,
    least_leak_kg_s,
    may_be_lag,
    may_be_the_day,
)
from linewalker.kinds.line.leak.glr import DECISIVE
from linewalker.kinds.line.leak.history import FilterRun
from linewalker.kinds.line.leak.layout import METER, OFFTAKE, PRESSURE, Layout, Sensor
from linewalker.kinds.line.leak.subjects import Change

# A sensor's error harms no one at once, so it is an event only on more evidence.
SENSOR_SDS = 1.3 * w.THRESHOLD_SDS

_VAGUE_SD = 0.2  # of the length, past which a place says nothing
_BESIDE = 0.01  # of the length, within which an offtake is at a leak however sure its place
_GROWN_SHARE = 0.25  # by which a leak must grow, for that to be news
_DRIFTING_SHARE = 1 / 3  # of its age, over which an error must have grown to be a drift
_BEFORE_TICKS = 3  # an onset, at which the pressure has not yet moved
# A pump makes head, so its pressure rises with a batch's density: by these shares of that rise.
_PUMP_RISE = (0.2, 2.0)

_BATCH = (
    "A batch of another density, passing a mass meter, would look just so; a densitometer would "
    "tell."
)
_GRADIENT = (
    "It shows only in the pressures along the line, as would an unmetered offtake, or a sudden "
    "change of friction on one side of it, such as a valve or a pig."
)


class FaultEvents:
    def __init__(self, layout: Layout, log: EventLog, *, raises_leaks: bool = True) -> None:
        self._layout, self._log, self._raises_leaks = layout, log, raises_leaks
        self.ended_loss_m: float | None = None  # where one that had been learned has stopped

    def withdraw(self, fault: Fault, history: FilterRun, why: str) -> None:
        if fault.event:
            self._log.withdraw(fault.event, history.known_s, why)

    def reopen(self, fault: Fault) -> None:
        if fault.event:
            self._log.reopen(fault.event)

    def report(self, fault: Fault, history: FilterRun) -> None:
        if not fault.event:
            self._raise(fault, history)
        event, last = fault.event, fault.changes[-1]
        if not (event and event.is_open):
            return
        if event.kind == "leak" and fault.is_batch:
            self.withdraw(fault, history, "it was a batch, which has reached the other meter.")
        elif event.kind == "leak":
            before = fault.settled[-1] if fault.settled else math.inf
            news = last.size > _GROWN_SHARE * before and last.significance > w.THRESHOLD_SDS
            if news and (event.grew_s or event.start_s) < last.onset_s:
                self._log.grow(event, history.known_s, fault.size)
            self._describe_leak(fault, event, history)
        else:
            self._describe_sensor(fault, event, history)
        fault.over_s = (fault.over_s or history.known_s) if fault.is_over else None
        if fault.over_s:
            self._log.end(event, fault.over_s)

    def _raise(self, fault: Fault, history: FilterRun) -> None:
        last, now_s = fault.changes[-1], history.known_s
        age_s = last.fitted_s - last.onset_s
        sure = last.lead > DECISIVE and (last.rival is None or age_s > history.budget.patience_s)
        grew = last.size * fault.sign >= last.size_sd
        if not (sure and grew and fault.is_confirmed) or fault.is_over:
            return
        since = history.rows(max(history.tick_at(last.onset_s) - 1, history.oldest))
        if not np.ptp(history.fields(since)[..., r.VALUE], axis=0).any():
            return  # only the model has moved
        event, meter = None, batch_meter(last, history)
        if last.cause == "sensor" and last.significance > SENSOR_SDS:
            event = Event("sensor", now_s, channel=self._layout.names[last.index])
        elif (
            last.cause != "loss"
            or fault.size * fault.sign < least_leak_kg_s(history)
            or may_be_lag(last, history)
            or may_be_the_day(fault.changes[0], history)
        ):
            return
        elif fault.size < 0 and self._may_be_mended(last, history):
            self.ended_loss_m = self._layout.start_m + last.place * self._layout.length_m
        elif fault.size < 0 and last.significance > SENSOR_SDS:
            event = Event("sensor", now_s, channel=self._nearest_meter(last).name)
        elif fault.size > 0 and meter and self._pressure_rose(last, meter, history):
            fault.is_batch, event = True, Event("sensor", now_s, channel=meter.name)
        elif fault.size > 0 and self._raises_leaks:
            why = "More has entered than has left, beyond what the line packs."
            if not self._layout.has_balance:
                why = "The pressure gradient has a bend in it."
            event = Event("leak", now_s, evidence={"why": why, "deviations": last.significance})
        if event:
            fault.event, fault.raised_size = self._log.add(event), last.size
            self._log.revise(event, onset_s=fault.changes[0].onset_s)

    def _may_be_mended(self, change: Change, history: FilterRun) -> bool:
        """Whether flow has come back suddenly, and at a place that is clear of every meter."""
        apart = abs(self._nearest_meter(change).place - change.place)
        is_sudden = (
            change.rise_s < history.budget.settling_s + _BEFORE_TICKS * history.budget.step_s
        )
        return is_sudden and apart > max(SAME_PLACE_SDS * change.place_sd, SAME_PLACE)

    def _pressure_rose(self, change: Change, meter: Sensor, history: FilterRun) -> bool:
        """As it does behind a pump that a denser batch has reached. No leak would raise it."""
        pressures = self._layout.having(PRESSURE)
        before = max(history.tick_at(change.onset_s) - _BEFORE_TICKS, history.oldest)
        levels = history.fields(history.rows(before))[:, pressures[-round(meter.place)], r.LEVEL]
        share = (levels[-1] - levels[0]) / max(abs(levels[0]), 1.0)
        return bool(_PUMP_RISE[0] < share * history.now.flow_scale / change.size < _PUMP_RISE[1])

    def _nearest_meter(self, change: Change) -> Sensor:
        meters = [self._layout.sensors[j] for j in self._layout.having(METER, OFFTAKE)]
        return min(meters or self._layout.sensors, key=lambda s: abs(s.place - change.place))

    def _describe_sensor(self, fault: Fault, event: Event, history: FilterRun) -> None:
        first, size = fault.changes[0], fault.peak if fault.is_over else fault.size
        steps = sum(change.size * fault.sign > 0 for change in fault.changes)
        slow = first.rise_s > _DRIFTING_SHARE * (first.fitted_s - first.onset_s) or steps > 1
        channel, note = event.channel, "The reading moved, and the rest of the line did not follow."
        key = "error_pa" if self._layout.sensors[first.index].role == PRESSURE else "error_kg_s"
        if first.cause == "loss":
            meter, key = self._nearest_meter(fault.main), "error_kg_s"
            channel, size = meter.name, size if meter.place == 0 and meter.role == METER else -size
            more = ("leave the line than enters", "enter the line than leaves")[fault.sign > 0]
            note = f"More fluid seems to {more} it."
            note += " A loss that was taken as normal may have ended." * (fault.sign < 0)
            note += f" {_BATCH}" * (batch_meter(fault.main, history) is not None)
        self._log.revise(
            event, channel=channel, fault="drift" if slow else "bias", note=note,
            onset_s=first.onset_s, evidence=event.evidence | {key: size},
        )  # fmt: skip

    def _describe_leak(self, fault: Fault, event: Event, history: FilterRun) -> None:
        layout, main = self._layout, fault.main
        vague, names, notes = main.place_sd > _VAGUE_SD, [], []
        for sensor in (layout.sensors[j] for j in layout.having(METER, OFFTAKE)):
            if sensor.role == METER and sensor.place in ((0, 1) if vague else main.ends):
                names.append(sensor.name)
        if vague or len(names) > 1:
            notes.append("The data give no position.")
        elif names:
            reach = distance(
                (min(main.place, 1 - main.place) + 2 * main.place_sd) * layout.length_m
            )
            notes.append(
                f"It is within {reach} of the {'outlet' if main.place > 0.5 else 'inlet'}."
            )
        placed = not (vague or names)
        if names:
            notes.append(
                "A leak at the very end of the line cannot be told from a meter error: "
                f"check {' and '.join(names)}."
            )
            notes += [_BATCH] * (batch_meter(main, history) is not None)
        for sensor in (layout.sensors[j] for j in layout.having(OFFTAKE)):
            if abs(sensor.place - main.place) < SAME_PLACE_SDS * main.place_sd + _BESIDE:
                names.append(sensor.name)
                notes.append(f"It would look the same if {sensor.name} read too little.")
        if main.rival is not None:
            notes.append(f"An error of {layout.names[main.rival]} would look much the same.")
        notes += [_GRADIENT] * (not layout.has_balance)
        size = fault.size if fault.size > 0 and not fault.is_over else fault.peak
        density = history.latest[r.HEAD + history.budget.grid.nodes[1:-1].searchsorted(main.place)]
        evidence = {key: value for key, value in event.evidence.items() if key != "may_be_meter"}
        evidence |= {"may_be_meter": names} if names else {}
        rivals = names + ([] if main.rival is None else [layout.names[main.rival]])
        evidence |= {"onset_s": fault.changes[0].onset_s, "rate_sd_kg_s": fault.changes[-1].size_sd}
        self._log.revise(
            event,
            rate_kg_s=float(density * size),
            position_m=layout.start_m + main.place * layout.length_m if placed else None,
            position_sd_m=main.place_sd * layout.length_m if placed else None,
            onset_s=fault.changes[0].onset_s,
            note=" ".join(notes),
            could_also_be=[f"an error of {name}" for name in dict.fromkeys(rivals)],
            evidence=evidence,
        )
