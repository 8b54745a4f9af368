"""The demos on the operator's page: plant, firmware and monitor in lock-step, at a set pace."""

import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from linewalker.monitor.station import Station
from linewalker.monitor.store import Store
from linewalker.site.file import load_site
from linewalker_hil.scenario import Scenario
from linewalker_hil.shipped import example
from linewalker_hil.virtual import VirtualSite

_TURN_S = 0.1


@dataclass(frozen=True)
class Show:
    """`pace` is the plant's seconds in each of ours, so that the fault is not long in coming."""

    site: str
    fault: dict[str, str]
    pace: float
    baseline_s: float | None = None


SHOWS = {
    "feed": Show(
        "lox-stand.toml", {"kind": "leak", "at": "s2", "rate": "0.3 kg/s", "start": "15 s"}, 1
    ),
    "line": Show(
        "gas-100km.toml",
        {"kind": "leak", "at": "40 km", "rate": "1 kg/s", "start": "80 min"},
        300,
        3600,
    ),
    "gas": Show(
        "gas-150km.toml",
        {"kind": "sensor", "channel": "p07", "fault": "bias", "size": "20 kPa", "start": "25 min"},
        100,
    ),
    "water": Show(
        "water-net3.toml",
        {"kind": "contamination", "at": "123", "rate": "1 g/s", "start": "30 min"},
        300,
    ),
}


@contextmanager
def staged(show: Show, seed: int) -> Iterator[tuple[VirtualSite, Station]]:
    site, start = load_site(example(show.site)), time.time()
    scenario = Scenario.model_validate({"fault": [show.fault]})
    with (
        tempfile.TemporaryDirectory(prefix="linewalker-") as folder,
        VirtualSite(site, scenario, Path(folder, "port"), seed) as plant,
        Store(Path(folder, "demo.db"), site, writer=True) as store,
    ):
        station = Station(
            site, store, plant.port, baseline_s=show.baseline_s, clock=plant.clock,
            wall=lambda: start + plant.clock(),
        )  # fmt: skip
        with closing(station.gatherer):
            station.step()
            yield plant, station


def play(plant: VirtualSite, station: Station, pace: float, stop: threading.Event) -> None:
    step_s, due = min(pace * _TURN_S, plant.longest_step_s), time.monotonic()
    while not stop.wait(max(due - time.monotonic(), 0)):
        before_s = plant.clock()
        plant.step(step_s, station.gatherer)
        station.step()
        due = max(due + (plant.clock() - before_s) / pace, time.monotonic() - 1)
