from typing import Annotated

import typer

from linewalker_tools.options import Json
from linewalker_tools.output import Output
from linewalker_tools.serving import StorePath


def events(
    db: StorePath,
    journal: Annotated[
        bool, typer.Option("--journal", help="Add every alarm's history and acknowledgements.")
    ] = False,
    as_json: Json = False,
) -> None:
    """List a store's events and standing alarms. A monitor may be running."""
    from linewalker.base.section import listing
    from linewalker.monitor.reports import events_in_words
    from linewalker.monitor.store import Store
    from linewalker.report.wording import local_time

    with Store(db) as store, store.refusing_damage():
        records = sorted(store.records(), key=lambda record: record.event.start_s)
        alarms, entries = store.alarms(), store.journal() if journal else []
        name = store.site_name
        counts = {
            "rows": store.fact("rows", 0),
            "skipped_rows": store.fact("skipped_rows", 0),
            "dropped_events": sum(boot.dropped for boot in store.boots()),
        }
        table = events_in_words("Events", store, records, most=len(records))
    output = Output(as_json)
    output.say(f"{name}: {counts['rows']} rows gathered, {counts['skipped_rows']} missed.")
    if counts["dropped_events"]:
        output.say(f"Nodes overwrote {counts['dropped_events']} events unread.", "bold red")
    standing = [
        [local_time(a.raised), a.priority, a.state + (a.by and f" by {a.by}"), a.text]
        for a in alarms
        if not any(other.key == a.part_of for other in alarms)
    ]
    output.sections(
        [table, listing("Standing alarms", ["Raised", "Priority", "State", "What"], standing)]
    )
    if journal:
        rows = [[local_time(entry.time), entry.sentence()] for entry in entries]
        output.sections([listing("Journal", ["Time", "What"], rows)])
    output.document(
        {
            **counts,
            "events": [record.to_json() for record in records],
            "alarms": [alarm.to_json() for alarm in alarms],
            **({"journal": [entry._asdict() for entry in entries]} if journal else {}),
        }
    )
