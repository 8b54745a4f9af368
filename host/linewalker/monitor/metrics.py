"""The station in Prometheus's format."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from linewalker.monitor import view
from linewalker.monitor.alarms import STATES
from linewalker.monitor.logbook import Logbook
from linewalker.site.monitor import PRIORITIES


def registry(stations: Sequence[Logbook], *, labelled: bool) -> CollectorRegistry:
    """If `labelled`, each sample says which site it is of."""
    made = CollectorRegistry()
    made.register(_SitesCollector(stations, labelled))
    ProcessCollector(registry=made)
    return made


class _SitesCollector(Collector):
    def __init__(self, stations: Sequence[Logbook], labelled: bool) -> None:
        self._stations, self._labelled = stations, labelled

    def collect(self) -> Iterable[Metric]:
        families: dict[str, Metric] = {}
        for station in self._stations:
            site = {"site": station.site.name} if self._labelled else {}
            for name, text, labels, samples in _metrics(station):
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                new = kind(f"linewalker_{name}", text, labels=[*labels, *site])
                for values, number in samples:
                    new.add_metric([*values, *site.values()], number)
                if (family := families.setdefault(name, new)) is not new:
                    family.samples += new.samples
        return families.values()


def _metrics(station: Logbook) -> Iterator[tuple[str, str, Sequence[str], Sequence[Any]]]:
    """Each one's name, its help, its labels, and its samples as (labels' values, number)."""
    with station.lock:
        state = view.state(station)
    alarms, channels, units = view.own_alarms(state), state["channels"], state["units"]
    events = [event for event in state["events"] if event["end_s"] is None]
    buses = {contact.link.name: contact.link for contact, _ in station.states()}.values()
    for name, text, number in (
        ("blind", "1 while no new fault could be found.", state["cover"]["blind"]),
        ("store_writable", "0 while the store cannot be written.", not state["store_failure"]),
        ("rows_total", "Rows of samples gathered.", state["rows"]),
        ("skipped_rows_total", "Rows that are missing.", state["skipped_rows"]),
    ):
        yield name, text, (), [((), number)]
    counts = [
        ((p, s), sum((a["priority"], a["state"]) == (p, s) for a in alarms))
        for p in PRIORITIES
        for s in STATES
    ]
    yield "alarms", "Alarms on the list.", ("priority", "state"), counts
    kinds = ("leak", "blockage", "contamination", "sensor")
    opened = [([kind], sum(event["kind"] == kind for event in events)) for kind in kinds]
    yield "open_events", "Events that have not ended.", ["kind"], opened
    rate = sum(event.get("rate_kg_s") or 0.0 for event in events)
    tripped = [([trip["node"]], trip["tripped"]) for trip in state["trips"]]
    yield "tripped", "1 while a node's trip output is latched.", ["name"], tripped
    yield "leak_rate_kg_s", "The open leaks' rates, summed.", (), [((), rate)]
    known = [((c["name"], c["unit"]), c["value"]) for c in channels if c["value"] is not None]
    yield "channel_value", "The latest good value.", ("channel", "unit"), known
    sound = [([c["name"]], c["status"] == "good") for c in channels]
    yield "channel_good", "1 while the sensor gives good values.", ["channel"], sound
    up = [([unit["name"]], unit["state"] == "good") for unit in units]
    yield "unit_up", "1 while a node or instrument delivers.", ["name"], up
    for key, text in (
        ("dropped_events", "Event records that a node overwrote unread."),
        ("missed_samples", "Samples that a node has missed since it started."),
    ):
        yield f"{key}_total", text, ["name"], [([u["name"]], u[key]) for u in units]
    waiting = [([r["name"]], r["waiting"]) for r in state["receivers"]]
    yield "notifications_waiting", "Notifications not yet delivered.", ["receiver"], waiting
    asked = [([bus.name], bus.requests) for bus in buses]
    yield "requests_total", "Requests sent.", ["bus"], asked
    lost = [([bus.name], bus.unanswered) for bus in buses]
    yield "unanswered_total", "Requests with no valid reply in time.", ["bus"], lost
