"""Plays a scenario into a site's nodes in lock-step, and diagnoses what the host reads of them."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from linewalker.base.diagnosis import Cover, Diagnosis
from linewalker.base.errors import RunError
from linewalker.base.events import Event
from linewalker.base.samples import Block
from linewalker.monitor.align import SILENT_S
from linewalker.monitor.gather import Gatherer
from linewalker.monitor.station import Station
from linewalker.monitor.store import Store
from linewalker.nodes.design import NodeDesign
from linewalker.site.file import Site
from linewalker.site.sources import BusSettings
from linewalker.sources.source import MISSED_POLLS
from linewalker_hil.harnessed import HarnessedSite
from linewalker_hil.scenario import Scenario
from linewalker_hil.target import EMULATED_TIMEOUT_S
from linewalker_hil.virtual import VirtualSite
from linewalker_hil.virtual_node import NodeBoard

_FEED_STEP_S = 0.5  # a node keeps only its last two captures
_PATIENT_S = 5.0  # on a sound link a time-out would only mean that this machine is busy
_ATTEMPTS = 4  # in a step, a host in service would try again many times


@dataclass(eq=False)
class Silence:
    """The host's alarm that a node or an instrument does not answer."""

    kind: ClassVar[str] = "silent"
    node: str
    start_s: float
    end_s: float | None = None

    def headline(self) -> str:
        return f"{self.node} is silent"

    def to_json(self) -> dict[str, Any]:
        return {"kind": self.kind, **vars(self)}


@dataclass(frozen=True)
class PlayedTrip:
    """A node's trip output fell. `start_s` is by the node's own count of samples."""

    kind: ClassVar[str] = "trip"
    node: str
    start_s: float
    cause: str
    text: str
    channel: str | None

    def headline(self) -> str:
        return f"{self.node} tripped: {self.text}"

    def to_json(self) -> dict[str, Any]:
        return {"kind": self.kind, **vars(self)}


@dataclass(frozen=True)
class Playback:
    """`runtime` is what the nodes report. A feed site has no `diagnosis` on the host."""

    events: list[Event]
    silences: list[Silence]
    injected: list[Event]
    cover: Cover
    diagnosis: Diagnosis | None
    runtime: str
    rows: int
    simulated_s: float
    requests: int
    unanswered: int
    captures: list[Block]
    trips: list[PlayedTrip]


def play(
    site: Site,
    scenario: Scenario,
    seed: int = 0,
    board: NodeBoard | None = None,
    designs: list[NodeDesign] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Playback:
    """`designs` replace those that the site file alone gives, as `flash --baseline` does.

    `progress` is told what share of the scenario has been played.
    """
    site = site.model_copy(update={"monitor": site.monitor.for_harness()})
    timeout_s = _PATIENT_S
    if board and board.image:
        timeout_s = EMULATED_TIMEOUT_S
    elif any(fault.fault != "clock" for fault in scenario.link_faults(site)):
        timeout_s = BusSettings.model_fields["timeout"].default
    silences: list[Silence] = []
    with (
        tempfile.TemporaryDirectory(prefix="linewalker-") as folder,
        HarnessedSite(site, scenario, Path(folder, "port"), seed, board, designs) as plant,
        monitored(plant, scenario.baseline, timeout_s) as station,
    ):
        _poll(plant, station, silences)
        for step_s in _steps(plant):
            plant.disturb()
            plant.step(step_s, station.gatherer)
            _poll(plant, station, silences)
            if progress:
                progress(plant.clock() / (plant.simulation.rows * plant.simulation.period_s))
        return _outcome(plant, station, silences)


@contextmanager
def monitored(
    plant: VirtualSite, baseline_s: float | None, timeout_s: float = _PATIENT_S
) -> Iterator[Station]:
    """The monitor, on the plant's clock, with a store that is thrown away."""
    site, start = _on_one_bus(plant.site, plant.port, timeout_s), time.time()
    with (
        tempfile.TemporaryDirectory(prefix="linewalker-") as folder,
        Store(Path(folder, "harness.db"), site, writer=True) as store,
    ):
        station = Station(
            site, store, baseline_s=None if site.system.detects_on_node else baseline_s,
            designs=plant.designs, clock=plant.clock, wall=lambda: start + plant.clock(),
        )  # fmt: skip
        with closing(station.gatherer):
            yield station


def _on_one_bus(site: Site, port: str, timeout_s: float) -> Site:
    """The ports and gateways that the site names are the real plant's, and are never opened."""
    names = [node.name for node in site.nodes]
    bus = BusSettings(name="harness", port=port, nodes=names)
    changes = {
        "buses": [bus.model_copy(update={"timeout": timeout_s})],
        "instruments": [m.model_copy(update={"bus": bus.name}) for m in site.monitor.instruments],
    }
    return site.model_copy(update={"monitor": site.monitor.model_copy(update=changes)})


def _steps(plant: HarnessedSite) -> Iterator[float]:
    """As long as the nodes' memory allows, but stopping wherever the link's state matters."""
    period_s = plant.simulation.period_s
    end_s = (plant.simulation.rows - 1) * period_s
    longest_s = _FEED_STEP_S if plant.site.system.detects_on_node else math.inf
    noticed_s = max(SILENT_S, MISSED_POLLS * plant.site.monitor.poll) + period_s
    stops = {end_s}
    for fault in plant.link_faults:
        stops |= {fault.start, fault.start + noticed_s}
        stops |= {fault.end, fault.end + period_s} if fault.end else set()
    for stop_s in sorted(stop_s for stop_s in stops if stop_s <= end_s):
        while (left_s := stop_s - plant.clock()) > period_s / 2:
            yield min(left_s, longest_s, plant.longest_step_s)


def _poll(plant: HarnessedSite, station: Station, silences: list[Silence]) -> None:
    contacts = station.gatherer.contacts.values()
    for _ in range(_ATTEMPTS):
        station.step()
        if not any(contact.failure and plant.reaches(contact.unit.name) for contact in contacts):
            break
    if station.diagnosis and station.diagnosis.failure:
        raise RunError(f"the diagnosis has stopped: {station.diagnosis.failure}")
    lasting = {silence.node: silence for silence in silences if silence.end_s is None}
    for contact, state in station.states():
        if contact.misfit:
            raise RunError(f"{contact.title} {contact.misfit}")
        name = contact.unit.name
        if state == "silent" and name not in lasting:
            silences.append(Silence(name, plant.clock()))
        elif state != "silent" and name in lasting:
            lasting[name].end_s = plant.clock()


def _outcome(plant: HarnessedSite, station: Station, silences: list[Silence]) -> Playback:
    station.save()
    contacts, records = list(station.gatherer.contacts.values()), station.records.by_id.values()
    # An alarm in the last moments has no capture yet, but the operator would have seen it.
    events = [record.event for record in records] + [c.pending for c in contacts if c.pending]
    runtimes = {contact.status.runtime for contact in contacts if contact.status}
    return Playback(
        events=sorted(events, key=lambda event: event.start_s),
        silences=silences,
        injected=plant.simulation.injected,
        cover=station.cover(),
        diagnosis=station.diagnosis.diagnosis if station.diagnosis else None,
        runtime=" and ".join(sorted(runtimes)) or plant.runtime,
        rows=station.backlog.rows,
        simulated_s=plant.simulation.rows * plant.simulation.period_s,
        requests=contacts[0].bus.requests,
        unanswered=contacts[0].bus.unanswered,
        captures=[block for record in records if (block := station.store.capture(record.id))],
        trips=list(_trips(station.gatherer)),
    )


def _trips(gatherer: Gatherer) -> Iterator[PlayedTrip]:
    """Nothing resets one in a scenario, so each node has its first, or else its last start's."""
    for name, watch in gatherer.trip_nodes.items():
        if (tripped := watch.tripped) and (status := gatherer.contacts[name].status):
            offset_s = gatherer.boots[name, status.boot_id].offset_s
            start_s = offset_s + max(tripped.sample - 1, 0) * status.period_s
            yield PlayedTrip(name, start_s, tripped.cause, tripped.text, tripped.channel)
