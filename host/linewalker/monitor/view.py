"""What the page, the metrics and the registers show of a station. Hold its lock to call these."""

import math
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.events import plain
from linewalker.base.samples import Block, Quality
from linewalker.monitor import conditions, messages
from linewalker.monitor.alarms import Alarm
from linewalker.monitor.contact import Contact
from linewalker.monitor.records import Record
from linewalker.monitor.rows import Entry
from linewalker.monitor.station import Station
from linewalker.report.plots import loss_limits
from linewalker.site.file import Site
from linewalker.site.sources import MqttBroker, OpcUaServer

FORMAT = 1
# NAMUR NE 107's, and one for a channel that nothing is heard of.
STATUSES = ("good", "out of specification", "failure", "no data")
_SHOWN_EVENTS = 50
_SHOWN_HISTORY = 500
_TREND_POINTS = 600
_GAP_STEPS, _IMBALANCE_GAP_STEPS = 2.5, 10
_FAILURES = ("range", "frozen", "dropout")
_SERVERS = {OpcUaServer: "opcua", MqttBroker: "mqtt"}


def state(station: Station) -> dict[str, Any]:
    states, alarms = station.states(), station.alarms.listed()
    cover, wording = station.cover(states), station.wording
    records = list(station.records.by_id.values())
    shown = [r for r in records[:-_SHOWN_EVENTS] if r.is_open] + records[-_SHOWN_EVENTS:]
    summary = {"summary": cover.summary, "blind": cover.blind}
    return {
        "format": FORMAT,
        "site": station.site.name,
        "time": station.wall(),
        "t_s": station.now_s(),
        "rows": station.backlog.rows,
        "skipped_rows": station.backlog.skipped_rows,
        "store_failure": station.backlog.failure or None,
        "banner": _banner(station, alarms, cover),
        "cover": plain({**summary, **cover.figures, "words": wording.in_own_unit(cover.summary)}),
        "alarms": [a.to_json() | {"advice": messages.advice_on(a.key, wording)} for a in alarms],
        "events": [_event(station, record) for record in shown],
        "channels": _channels(station, states),
        "units": [_unit(station, *pair) for pair in states],
        "receivers": [
            {"name": name, "waiting": len(queue), "failure": _failure(station, name)}
            for name, queue in station.outbox.queues.items()
        ],
        "journal": [_entry(entry) for entry in station.journal],
    }


def own_alarms(state: dict[str, Any]) -> list[dict[str, Any]]:
    """Without those that are part of another, so that one fault counts once."""
    keys = {alarm["key"] for alarm in state["alarms"]}
    return [alarm for alarm in state["alarms"] if alarm["part_of"] not in keys]


def _banner(station: Station, alarms: list[Alarm], cover: Cover) -> dict[str, str]:
    """A leak, then blindness, then whatever else costs something."""
    active = [alarm for alarm in alarms if alarm.active and not alarm.part_of]
    calling = [alarm for alarm in active if alarm.state != "shelved"]
    tone, text = "", "no fault found"
    if calling and calling[0].priority in ("high", *["medium"] * (not cover.blind)):
        more = f" (and {len(calling) - 1} more)" if len(calling) > 1 else ""
        tone, text = calling[0].priority, calling[0].text + more
    elif cover.blind:
        tone, text = "blind", f"blind: {cover.reason or 'nothing can be detected'}"
    elif len(active) > len(calling):
        tone, text = "blind", f"shelved, and still active: {len(active) - len(calling)}"
    elif station.out_of_service:
        text += f"; out of service: {', '.join(station.out_of_service)}"
    return {"tone": tone, "text": text[:1].upper() + text[1:]}


def _failure(station: Station, receiver: str) -> str | None:
    return station.outbox.failures.get(receiver, (0.0, None))[1]


def _entry(entry: Entry) -> dict[str, Any]:
    return {**entry._asdict(), "sentence": entry.sentence()}


def _unit(station: Station, contact: Contact, state: str) -> dict[str, Any]:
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
        "dropped_events": station.gatherer.dropped[contact.unit.name],
    }


def _event(station: Station, record: Record) -> dict[str, Any]:
    event, fields = record.event, messages.about_event(record, station.wording, station.now_s())
    return {
        **fields,
        "headline": event.headline(),
        "why": f"{event.note} {fields['words']['details']}".strip(),
        "closable": record.closable,
        "plotted": "plot" in event.evidence,
    }


def _channels(station: Station, states: conditions.States) -> list[dict[str, Any]]:
    site, latest = station.site, station.latest
    heard = {i for c, state in states if state in conditions.DELIVERING for i in c.input.columns}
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
        elif latest and values is not None and i in heard and not idle:
            good = latest.quality[0, i] == Quality.GOOD
            value = float(values[i]) if math.isfinite(values[i]) else None
            status = "out of specification" if fault else "good" if good else "no data"
            if fault in _FAILURES:
                status = "failure"
        fields = {"name": channel.name, "measures": channel.measures, "unit": channel.unit}
        health = {"status": status, "fault": fault, "problem": problem, "out_of_service": idle}
        channels.append({**fields, "value": value, **health})
    return channels


def _window(station: Station, span_s: float, until: float | None) -> tuple[float, float]:
    """In site time. `until` is the wall clock's, and None for now."""
    if until is None:
        return station.now_s() - span_s, math.inf
    end_s = station.now_s() - (station.wall() - until)
    return end_s - span_s, end_s


def trend(station: Station, span_s: float, until: float | None = None) -> dict[str, Any]:
    """The rows, thinned, and the imbalance in the site's unit. A gap is a row of nulls."""
    start_s, end_s = _window(station, span_s, until)
    # While the site is younger than the span, it is shown more finely, by halves.
    age_s = max(station.now_s(), 1.0)
    step_s = span_s / _TREND_POINTS / 2 ** max(int(math.log2(span_s / age_s)), 0)
    longest_s = _GAP_STEPS * max(step_s, station.gatherer.aligner.period_s)
    stored = station.store.thinned(start_s, end_s, step_s)
    blocks = [*([stored] if stored else []), *station.backlog.blocks]
    block = Block.join(blocks).split(start_s)[1].split(end_s)[0] if blocks else None
    if block:
        rows = np.unique(block.t_s // step_s, return_index=True)[1]
        block = _with_gaps(block.t_s[rows], block.trusted()[rows], longest_s)
    points = station.store.imbalance(start_s, end_s, step_s)
    points += [point for point in station.backlog.cover.imbalance if start_s <= point.t_s <= end_s]
    table, wording = np.array(points, float).reshape(-1, 3), station.wording
    # There is one for each time that the diagnosis ran, which may have taken many rows.
    usual_s = float(np.median(np.diff(table[:, 0]))) if len(table) > 1 else 0.0
    longest_s = max(longest_s, _IMBALANCE_GAP_STEPS * usual_s)
    losses = _with_gaps(table[:, 0], table[:, 1:] / wording.flow_kg_s, longest_s)
    imbalance = {"t_s": losses.t_s, "loss": losses.values[:, 0], "threshold": losses.values[:, 1]}
    limits = loss_limits(*losses.values.T)
    imbalance = plain({**imbalance, "unit": wording.flow_unit, "limits": limits})
    return {**series(station.site, block), "imbalance": imbalance}


def _with_gaps(t_s: Any, values: Any, longest_s: float) -> Block:
    gaps = np.flatnonzero(np.diff(t_s) > longest_s) + 1
    t_s = np.insert(t_s, gaps, t_s[gaps - 1] + longest_s / 5)
    return Block.of(t_s, np.insert(values, gaps, np.nan, axis=0))


def history(station: Station, span_s: float, until: float) -> dict[str, Any]:
    """The events that were open in a stretch of the wall clock, and its journal."""
    start = until - span_s
    records = [record for record in station.store.records() if record.overlaps(start, until)]
    return {
        "format": FORMAT,
        "events": [_event(station, record) for record in records[-_SHOWN_HISTORY:]],
        "journal": [_entry(e) for e in station.store.journal(_SHOWN_HISTORY, start, until)],
    }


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
