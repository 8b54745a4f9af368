"""What the page, the metrics and the registers show of a station. Hold its lock to call these."""

import math
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.events import DEAD, FORMAT, first_few, plain
from linewalker.base.lifecycle import standing
from linewalker.base.samples import GAP_STEPS, Block, Quality
from linewalker.monitor import conditions, messages
from linewalker.monitor.alarms import Alarm
from linewalker.monitor.contact import Contact
from linewalker.monitor.corrections import corrected, in_force
from linewalker.monitor.logbook import SHOWN, Logbook
from linewalker.monitor.records import Record
from linewalker.monitor.rows import Entry
from linewalker.report.balances import balance_sections
from linewalker.report.plots import gap_rows, loss_limits
from linewalker.report.wording import MOST_ROWS, local_time, verdict
from linewalker.site.file import Site
from linewalker.site.sources import MqttBroker, OpcUaServer

# NAMUR NE 107's, and one for a channel that nothing is heard of.
STATUSES = ("good", "out of specification", "failure", "no data")
_TREND_POINTS = 600
_GAP_STEPS = 2.5
_SERVERS = {OpcUaServer: "opcua", MqttBroker: "mqtt"}


def state(station: Logbook) -> dict[str, Any]:
    states, alarms = station.states(), station.alarms.listed()
    cover, wording = station.cover(states), station.wording
    records = list(station.records.by_id.values())
    shown = [r for r in records[:-SHOWN] if r.is_open] + records[-SHOWN:]
    figures = {key: value for key, value in cover.figures.items() if key != "balances"}
    figures["has_balances"] = bool(station.balances)
    sentences = wording.limit_sentences(cover, [r.event for r in shown if r.is_open], None)
    words = {"words": " ".join(sentences), "table": wording.limit_rows(cover)}
    return {
        "format": FORMAT,
        "site": station.site.name,
        "live": station.is_live,
        "detects_on_node": station.site.system.detects_on_node,
        "time": station.wall(),
        "t_s": station.now_s(),
        "rows": station.backlog.rows,
        "skipped_rows": station.backlog.skipped_rows,
        "store_failure": station.backlog.failure or None,
        "banner": _banner(station, alarms, cover),
        "calibration": station.calibration(),
        "cover": plain({"summary": cover.summary, "blind": cover.blind, **figures, **words}),
        "alarms": [_alarm(station, alarm) for alarm in alarms],
        "trips": [
            {"node": node, "tripped": cause is not None, "text": cause or ""}
            for node, cause in station.trips().items()
        ],
        "events": [_event(station, record) for record in shown],
        "channels": _channels(station, states),
        "units": [_unit(station, *pair) for pair in states],
        "receivers": [_receiver(station, name) for name in station.outbox.queues],
        "journal": [_entry(entry) for entry in station.journal],
    }


def own_alarms(state: dict[str, Any]) -> list[dict[str, Any]]:
    """Without those that are part of another, so that one fault counts once."""
    keys = {alarm["key"] for alarm in state["alarms"]}
    return [alarm for alarm in state["alarms"] if alarm["part_of"] not in keys]


def summary(station: Logbook) -> dict[str, Any]:
    """As much as an overview of several sites needs."""
    alarms, cover = station.alarms.listed(), station.cover()
    records = filter(None, (station.records.by_id.get(alarm.event or 0) for alarm in alarms))
    return {
        "banner": _banner(station, alarms, cover),
        "blind": cover.blind,
        "alarms": [_alarm(station, alarm) for alarm in alarms],
        "events": [_event(station, record) for record in records],
    }


def _alarm(station: Logbook, alarm: Alarm) -> dict[str, Any]:
    return alarm.to_json() | {"advice": messages.advice_on(alarm.key, station.wording)}


def _banner(station: Logbook, alarms: list[Alarm], cover: Cover) -> dict[str, str]:
    """It is green only when a new fault would be found, and none is known."""
    tone, text = _gravest(station, alarms, cover) if station.is_live else _outcome(station, cover)
    return {"tone": tone, "text": text[:1].upper() + text[1:]}


def _outcome(station: Logbook, cover: Cover) -> tuple[str, str]:
    events = standing(r.event for r in station.records.by_id.values() if r.closed_as != "false")
    tone = "high" if any(e.kind != "sensor" for e in events) else "medium" if events else ""
    text = f"in this log: {verdict(events, cover.blind, station.wording)}"
    return tone or "blind" * cover.blind, text


def _gravest(station: Logbook, alarms: list[Alarm], cover: Cover) -> tuple[str, str]:
    """A fault of the plant, even on the shelf; then blindness; then whatever else costs."""
    active = [alarm for alarm in alarms if alarm.active and not alarm.part_of]
    active.sort(key=lambda alarm: not alarm.is_of_plant)
    shown = [alarm for alarm in active if alarm.state != "shelved" or alarm.is_of_plant]
    calibration = station.calibration()
    if shown and shown[0].priority in ("high", *["medium"] * (not cover.blind)):
        more = f" (and {len(shown) - 1} more)" if len(shown) > 1 else ""
        shelf = "shelved: " * (shown[0].state == "shelved")
        return shown[0].priority, shelf + shown[0].text + more
    if cover.blind and not (calibration and cover.calibrating):
        return "blind", f"blind: {cover.reason or 'nothing can be detected'}"
    if overruled := station.records.overruled():
        return "medium", f"event {overruled[-1]} is closed as false, but the readings still show it"
    if calibration:
        seen = "no fault can be found yet" if cover.blind else "no fault found so far"
        return "blind", f"{calibration}; {seen}"
    if shelved := [alarm for alarm in active if alarm.state == "shelved"]:
        return "blind", f"shelved, and still active: {first_few(a.text for a in shelved)}"
    idle = f"; out of service: {', '.join(station.out_of_service)}"
    return "", "no fault found" + idle * bool(station.out_of_service)


def _receiver(station: Logbook, name: str) -> dict[str, Any]:
    outbox = station.outbox
    counts = {"waiting": len(outbox.queues[name]), "dropped": outbox.dropped[name]}
    return {"name": name, **counts, "failure": outbox.failures.get(name, (0.0, None))[1]}


def _entry(entry: Entry) -> dict[str, Any]:
    return {**entry._asdict(), "sentence": entry.sentence()}


def _unit(station: Logbook, contact: Contact, state: str) -> dict[str, Any]:
    status = contact.status
    return {
        "name": contact.unit.name,
        "kind": "node" if contact.node else _SERVERS.get(type(contact.unit), "instrument"),
        "unit": getattr(contact.unit, "unit", None),
        "bus": contact.link.name,
        "state": state,
        "silent_s": None if contact.heard is None else max(station.clock() - contact.heard, 0.0),
        "runtime": status.runtime if status else None,
        "simulated": bool(status and status.injected),
        "missed_samples": status.missed_samples if status else 0,
        "dropped_events": contact.dropped,
    }


def _event(station: Logbook, record: Record) -> dict[str, Any]:
    event, fields = record.event, messages.about_event(record, station.wording, station.now_s())
    return {
        **fields,
        "headline": event.headline(),
        "why": f"{event.note} {fields['words']['details']}".strip(),
        "closable": record.closable,
        "sensors": station.wording.sensors(event),
        "plotted": "plot" in event.evidence,
    }


def _channels(station: Logbook, states: conditions.States) -> list[dict[str, Any]]:
    site = station.site
    latest = station.latest and corrected(site, station.latest, station.corrections)
    unheard = {i for c, s in states if s not in conditions.DELIVERING for i in c.input.columns}
    problems = {
        i: p.text for c, state in states if state != "silent" for i, p in c.problems.items()
    }
    faults = {r.event.channel: r.event.fault for r in station.records.by_id.values() if r.is_open}
    values = site.from_si(latest.trusted())[0] if latest else None
    channels = []
    for i, channel in enumerate(site.channels):
        fault, value, status = faults.get(channel.name), None, "no data"
        idle, problem = station.out_of_service.get(channel.name), problems.get(i) or None
        if problem and not idle:
            status = "failure"
        elif latest and values is not None and i not in unheard and not idle:
            good = latest.quality[0, i] == Quality.GOOD
            value = float(values[i]) if math.isfinite(values[i]) else None
            status = "out of specification" if fault else "good" if good else "no data"
            if fault in DEAD:
                status = "failure"
        fields = {"name": channel.name, "measures": channel.measures, "unit": channel.unit}
        health = {"status": status, "fault": fault, "problem": problem, "out_of_service": idle}
        _, _, factor, offset = in_force(station.corrections, channel.name)
        correction = {"factor": factor, "offset": offset / site.scales[i].gain}
        channels.append({**fields, "value": value, **health, **correction})
    return channels


def _window(station: Logbook, span_s: float, until: float | None) -> tuple[float, float]:
    """In site time. `until` is the wall clock's, and None for now."""
    if until is None:
        return station.now_s() - span_s, math.inf
    end_s = station.now_s() - (station.wall() - until)
    return end_s - span_s, end_s


def trend(station: Logbook, span_s: float, until: float | None = None) -> dict[str, Any]:
    """The rows, thinned, and the imbalance in the site's unit. A gap is a row of nulls."""
    start_s, end_s = _window(station, span_s, until)
    # While the site is younger than the span, it is shown more finely, by halves.
    age_s = max(station.now_s(), 1.0)
    step_s = span_s / _TREND_POINTS / 2 ** max(int(math.log2(span_s / age_s)), 0)
    longest_s = _GAP_STEPS * max(step_s, station.period_s)
    stored = station.store.thinned(start_s, end_s, step_s)
    blocks = [*([stored] if stored else []), *station.backlog.blocks]
    block = Block.join(blocks).split(start_s)[1].split(end_s)[0] if blocks else None
    if block:
        block = corrected(station.site, block, station.corrections)
        rows = np.unique(block.t_s // step_s, return_index=True)[1]
        block = _with_gaps(block.t_s[rows], block.trusted()[rows], longest_s)
    points = station.store.imbalance(start_s, end_s, step_s)
    points += [point for point in station.backlog.cover.imbalance if start_s <= point.t_s <= end_s]
    table, wording = np.array(points, float).reshape(-1, 3), station.wording
    # There is one for each time that the diagnosis ran, which may have taken many rows.
    usual_s = float(np.median(np.diff(table[:, 0]))) if len(table) > 1 else 0.0
    longest_s = max(longest_s, GAP_STEPS * usual_s)
    losses = _with_gaps(table[:, 0], table[:, 1:] / wording.flow_kg_s, longest_s)
    imbalance = {"t_s": losses.t_s, "loss": losses.values[:, 0], "threshold": losses.values[:, 1]}
    limits = loss_limits(*losses.values.T)
    imbalance = plain({**imbalance, "unit": wording.flow_unit, "limits": limits})
    return {**series(station.site, block), "imbalance": imbalance}


def _with_gaps(t_s: Any, values: Any, longest_s: float) -> Block:
    gaps = gap_rows(t_s, longest_s)
    t_s = np.insert(t_s, gaps, t_s[gaps - 1] + longest_s / 5)
    return Block.of(t_s, np.insert(values, gaps, np.nan, axis=0))


def history(station: Logbook, span_s: float, until: float) -> dict[str, Any]:
    """The events that were open in a stretch of the wall clock, and its journal."""
    start = until - span_s
    records = station.store.records_during(start, until, MOST_ROWS)
    return {
        "format": FORMAT,
        "events": [_event(station, record) for record in records],
        "journal": [_entry(e) for e in station.store.journal(MOST_ROWS, start, until)],
    }


def balances(station: Logbook) -> dict[str, Any]:
    """The figures, with the wall clock's times; and the same as tables."""
    sections = balance_sections(station.balances, station.wording, local_time)
    tables = [{"title": each.title, "text": each.text, "rows": each.rows} for each in sections]
    return {"format": FORMAT, "balances": plain(station.balances), "sections": tables}


def series(site: Site, block: Block | None) -> dict[str, Any]:
    columns = site.from_si(block.trusted()).T.tolist() if block else [[]] * len(site.channels)
    return {
        "format": FORMAT,
        "t_s": block.t_s.tolist() if block else [],
        "values": {
            channel.name: [x if math.isfinite(x) else None for x in column]
            for channel, column in zip(site.channels, columns, strict=True)
        },
    }
