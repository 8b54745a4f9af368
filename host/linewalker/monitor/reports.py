"""Reports from a store alone: one incident, or a month's alarms, blind time and detection limit."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from linewalker.base.durations import DAY_S
from linewalker.base.errors import InputError
from linewalker.base.events import percent, rounded, span
from linewalker.base.section import Report, Section, listing
from linewalker.monitor.records import CLOSINGS, Record
from linewalker.monitor.report_plots import AROUND_S, of_incident, of_month
from linewalker.monitor.rows import CoverSpan, Entry
from linewalker.monitor.store import Store
from linewalker.report.balances import balance_sections
from linewalker.report.wording import MOST_ROWS, Wording, event_table, local_time


def events_in_words(
    title: str, store: Store, records: Sequence[Record], most: int = MOST_ROWS
) -> Section:
    """With their numbers. The amount lost is up to the last sample."""
    of = {record.event: record for record in records}
    wording, now_s = store.wording, store.fact("last_row_s")
    table = event_table(
        title,
        list(of),
        wording,
        lambda event, t_s: wording.clock(of[event].time_of(t_s)),
        most=most,
        words=lambda event: of[event].words(wording, now_s),
    )
    numbers = ["No.", *(str(record.id) for record in records)]
    return replace(table, rows=[[n, *row] for n, row in zip(numbers, table.rows, strict=False)])


def incident(store: Store, number: int) -> Report:
    if not (record := store.record(number)):
        raise InputError(store.path, None, f"has no event {number}; `events` lists them")
    event, wording = record.event, store.wording
    until = np.inf if event.end_s is None else record.time_of(event.end_s) + AROUND_S
    key = f"sensor:{event.channel}" if event.kind == "sensor" else f"event:{number}"
    entries = store.journal(start=record.raised - AROUND_S, until=until)
    if event.kind != "sensor":  # it may be acknowledged long after it has ended
        entries += [entry for entry in store.journal(start=until) if entry.alarm == key]
    own = [entry for entry in entries if entry.alarm == key]
    near = [e for e in entries if e.alarm == key or abs(e.time - record.raised) <= AROUND_S]
    headline = wording.headline(event)
    tables = [
        events_in_words("The event", store, [record]),
        _journal("What happened", near, wording),
    ]
    return Report(
        f"{store.site_name}: event {number}",
        f"From {store.path.name}. Times are in {_zone(record.raised)}.",
        (headline[0].upper() + headline[1:], "alarm" if _is_real(record) else ""),
        tables,
        [*tables, *of_incident(store, record, wording)],
        {
            "event": record.to_json(),
            "words": record.words(wording, store.fact("last_row_s")),
            "journal": [entry._asdict() for entry in own],
        },
    )


def month(store: Store, year: int, number: int, now: float) -> Report:
    """Time from the first record up to `now` for which there is none counts as blind."""
    start = datetime(year, number, 1).timestamp()
    until = datetime(year + number // 12, number % 12 + 1, 1).timestamp()
    records = store.records_during(start, until)
    entries, wording = store.journal(start=start, until=until), store.wording
    absence = "the monitor was not running"
    if store.fact("analysed"):
        now, absence = store.fact("clock")["time"], "the log has no rows"
    since = max(start, store.first_cover() or until)
    spans = _filled(store.cover(start, until), since, min(until, now), absence)
    seconds: dict[str, float] = defaultdict(float)
    for piece in spans:
        seconds[piece.blind] += piece.until - piece.start
    covered_s, seeing_s = sum(seconds.values()), seconds.pop("", 0.0)
    blind_s, alarms, sensitivity = covered_s - seeing_s, _alarms(entries), _sensitivity(spans)
    faults = [r for r in records if r.event.kind != "sensor" and not r.event.withdrawn]
    closings, real = _closings(faults, seeing_s), sum(map(_is_real, faults))
    balances = [
        own | {"hourly": [], "daily": [d for d in own["daily"] if start <= d["start_s"] < until]}
        for own in store.fact("balances", [])
    ]
    raised = sum(alarm["raised"] for alarm in alarms)
    blindness = "Blind time was not recorded."
    if covered_s:
        share = percent(blind_s / covered_s, 3)
        blindness = f"Blind for {span(blind_s, 3)} of {span(covered_s, 3)} ({share})."
    longest = sorted(seconds.items(), key=lambda pair: -pair[1])
    causes = [[cause.removeprefix("Blind: "), span(s, 3)] for cause, s in longest]
    tables = [
        events_in_words("Events", store, records),
        _closing_table(faults, closings),
        _alarm_table(alarms),
        Section(
            "Blind time",
            f"Counted from {local_time(since)}." if covered_s else blindness,
            [["Cause", "For"], *causes[:MOST_ROWS]] if causes else (),
        ),
        Section("Detection limit", _sensitivity_text(sensitivity, wording)),
        *balance_sections(balances, wording, local_time),
        _journal("Site edits and maintenance", [e for e in entries if _is_upkeep(e)], wording),
    ]
    return Report(
        f"{store.site_name}: {datetime(year, number, 1):%B %Y}",
        f"From {store.path.name}. Times are in {_zone(start)}.",
        (
            f"Leaks, blockages and contaminations: {real}. False alarms: {closings['false']}. "
            f"Tests: {closings['test']}. Alarms of all kinds raised: {raised}. {blindness}",
            "alarm" if real else "" if seeing_s > blind_s else "blind",
        ),
        tables,
        [*tables, *of_month(spans, wording)],
        {
            "month": f"{year:04}-{number:02}",
            "events": [record.to_json() for record in records],
            "closed_as": closings,
            "balances": balances,
            "alarms": alarms,
            "recorded_s": covered_s,
            "blind_s": blind_s,
            "blind_by_cause_s": seconds,
            "smallest_leak_kg_s": sensitivity,
        },
    )


def _is_real(record: Record) -> bool:
    """Until an operator says otherwise."""
    return not record.event.withdrawn and record.closed_as in ("", "real")


def _closings(faults: Sequence[Record], seeing_s: float) -> dict[str, Any]:
    counts = Counter(record.closed_as or "not_closed" for record in faults)
    judged = counts["real"] + counts["false"]
    return {key: counts[key] for key in (*CLOSINGS, "not_closed")} | {
        "false_share": counts["false"] / judged if judged else None,
        "false_in_30_days": counts["false"] * 30 * DAY_S / seeing_s if seeing_s else None,
    }


def _closing_table(faults: Sequence[Record], closings: dict[str, Any]) -> Section:
    title, rows = "Real, false and test events", [["Closed as", "Events", "Causes"]]
    for key, words in (CLOSINGS | {"": "not yet closed"}).items():
        causes = Counter(r.cause for r in faults if r.closed_as == key and r.cause)
        listed = "; ".join(f"{cause} ({count})" for cause, count in causes.most_common())
        rows.append([words, str(closings[key or "not_closed"]), listed])
    rate, share, text = closings["false_in_30_days"], closings["false_share"], ""
    if rate is not None:
        text = f"The false-alarm rate is {rounded(rate, 2)} per 30 days of monitoring."
        text += " It may rise as the other events are closed." * bool(closings["not_closed"])
    if share is not None:
        text += f" Of those closed as real or false, {percent(share)} were false."
    return Section(title, text.strip(), rows) if faults else Section(title, "None.")


def _zone(seconds: float) -> str:
    return f"this computer's zone, {datetime.fromtimestamp(seconds).astimezone():%Z}"


def _filled(
    spans: Sequence[CoverSpan], start: float, until: float, absence: str
) -> list[CoverSpan]:
    """Cut to that stretch, with no overlap and no gap."""
    filled = []
    for piece in [*spans, CoverSpan(until, until, "", None)]:
        if (gap_end := min(piece.start, until)) > start + 1e-3:
            filled.append(CoverSpan(start, gap_end, absence, None))
            start = gap_end
        if (end := min(piece.until, until)) > start:
            filled.append(piece._replace(start=start, until=end))
            start = end
    return filled


def _alarms(entries: Sequence[Entry]) -> list[dict[str, Any]]:
    """By key, the most frequent first."""
    counts: Counter[str] = Counter()
    latest: dict[str, Entry] = {}
    calling: dict[str, float] = {}
    waits_s: dict[str, list[float]] = defaultdict(list)
    for entry in entries:
        if entry.priority == "part":
            continue
        if entry.priority and entry.action != "shelved" or entry.alarm not in latest:
            latest[entry.alarm] = entry
        if entry.action in ("raised", "recurred"):
            counts[entry.alarm] += 1
        if entry.action in ("raised", "recurred", "worsened", "confirmed"):
            calling.setdefault(entry.alarm, entry.time)
        elif entry.action in ("acknowledged", "withdrawn") and entry.alarm in calling:
            wait_s = entry.time - calling.pop(entry.alarm)
            waits_s[entry.alarm] += [wait_s] * (entry.action == "acknowledged")
    return [
        {
            "key": key,
            "priority": latest[key].priority or None,
            "text": latest[key].text,
            "raised": count,
            "longest_unacknowledged_s": max(waits_s[key], default=None),
            "still_unacknowledged": key in calling,
        }
        for key, count in counts.most_common()
    ]


def _alarm_table(alarms: Sequence[dict[str, Any]]) -> Section:
    rows = []
    for alarm in alarms[:MOST_ROWS]:
        wait_s = alarm["longest_unacknowledged_s"]
        wait = "withdrawn" if wait_s is None else f"within {span(round(wait_s))}"
        wait = "not yet" if alarm["still_unacknowledged"] else wait
        rows.append([str(alarm["raised"]), alarm["priority"] or "", wait, alarm["text"]])
    return listing("Alarms", ["Times raised", "Priority", "Acknowledged", "Latest text"], rows)


def _sensitivity(spans: Sequence[CoverSpan]) -> dict[str, float] | None:
    known = [(s.smallest_kg_s, s.until - s.start) for s in spans if s.smallest_kg_s is not None]
    if not known:
        return None
    rates, weights = np.array(known).T
    shares = np.quantile(rates, [0.5, 0.95, 1.0], weights=weights, method="inverted_cdf")
    return dict(zip(("median", "percentile_95", "poorest"), shares.tolist(), strict=True))


def _sensitivity_text(rates: dict[str, float] | None, wording: Wording) -> str:
    if not rates:
        return "No detection limit was recorded."
    median, usual, poorest = map(wording.rate, rates.values())
    return (
        f"While the diagnosis was not blind, the limit was at most {median} for half of the time, "
        f"at most {usual} for 95 % of it, and {poorest} at worst."
    )


def _is_upkeep(entry: Entry) -> bool:
    return entry.alarm == "site" or entry.action.endswith(("service", "corrected", "reset asked"))


def _journal(title: str, entries: Sequence[Entry], wording: Wording) -> Section:
    rows = [[wording.clock(entry.time), entry.sentence()] for entry in entries[:MOST_ROWS]]
    more = f"The first {MOST_ROWS} of {len(entries)}." if len(entries) > MOST_ROWS else ""
    return Section(title, more, [["Time", "What"], *rows]) if rows else Section(title, "None.")
