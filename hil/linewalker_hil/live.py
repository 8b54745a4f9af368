"""The demos on the operator's page: plant, firmware and monitor in lock-step, at a set pace."""

import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from linewalker.kinds.table import load_site
from linewalker.monitor.station import Station
from linewalker_hil.kinds.table import LiveDemo
from linewalker_hil.playback import monitored
from linewalker_hil.scenario import Scenario
from linewalker_hil.shipped import example
from linewalker_hil.virtual import VirtualSite

_TURN_S = 0.1


@contextmanager
def staged(show: LiveDemo, seed: int) -> Iterator[tuple[VirtualSite, Station]]:
    site = load_site(example(show.site))
    scenario = Scenario.model_validate({"fault": [show.fault]})
    with (
        tempfile.TemporaryDirectory(prefix="linewalker-") as folder,
        VirtualSite(site, scenario, Path(folder, "port"), seed) as plant,
        monitored(plant, show.baseline_s) as station,
    ):
        station.step()
        yield plant, station


def play(plant: VirtualSite, station: Station, pace: float, stop: threading.Event) -> None:
    step_s, due = min(pace * _TURN_S, plant.longest_step_s), time.monotonic()
    while not stop.wait(max(due - time.monotonic(), 0)):
        before_s = plant.clock()
        plant.step(step_s, station.gatherer)
        station.step()
        due = max(due + (plant.clock() - before_s) / pace, time.monotonic() - 1)
