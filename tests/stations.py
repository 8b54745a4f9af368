"""Sites on a faulty wire, and monitors of them: in lock-step, or as a program."""

import json
import subprocess
import sys
import threading
import time
import tomllib
from contextlib import ExitStack, contextmanager

import httpx

from linewalker.kinds.table import parse_site
from linewalker.monitor import view
from linewalker.monitor.station import Station
from linewalker.monitor.store import Store
from linewalker_hil.process import micropython_command
from linewalker_hil.scenario import Scenario
from linewalker_hil.shipped import example
from linewalker_hil.virtual import VirtualSite
from peers import require

NOON = 1_800_000_000.0
NO_DISK_WAITS = "PRAGMA synchronous = OFF"  # which only a power cut could tell from the usual


def network(**keys):
    """Thirteen compartments, with each of the three sensors on a node of its own."""
    table = tomllib.loads(example("water-13.toml").read_text())
    table["node"] = [{"name": f"n{unit}", "unit": unit, "block": "0.1 s"} for unit in (1, 2, 3)]
    for channel, node in zip(table["channel"], table["node"], strict=True):
        channel["node"] = node["name"]
    return parse_site(table | keys)


def injection(at, start_s, **keys):
    return {"kind": "contamination", "at": at, "rate": "1 g/s", "start": f"{start_s} s", **keys}


def virtual_site(site, folder, *faults, scenario=None):
    require(micropython_command(), "MicroPython")
    scenario = scenario or Scenario.model_validate({"fault": list(faults)})
    return VirtualSite(site, scenario, folder / "port", seed=7, faulty=True)


class Bench:
    """A plant and its monitor in lock-step. The wall clock follows the plant's, plus `step_s`."""

    def __init__(self, site, folder, *faults, scenario=None):
        self.site, self.db, self.step_s = site, folder / "store.db", 0.0
        self.plant = virtual_site(site, folder, *faults, scenario=scenario)
        self.wire = self.plant.wire
        self.station = None
        self._running = ExitStack()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self.plant.__exit__()

    def start(self, site=None, **keys):
        site = site or self.site
        store = self._running.enter_context(Store(self.db, site, writer=True))
        store.db.execute(NO_DISK_WAITS)
        clocks = {
            "clock": self.plant.clock,
            "wall": lambda: NOON + self.plant.clock() + self.step_s,
        }
        self.station = Station(site, store, self.plant.port, **clocks, **keys)
        self._running.callback(self.station.gatherer.close)
        self.station.step()
        return self.station

    def kill(self):
        """With no last save."""
        self._running.close()
        self.station = None

    def run(self, seconds, step_s=1.0):
        for _ in range(round(seconds / step_s)):
            self.plant.step(step_s, self.station and self.station.gatherer)
            if self.station:
                self.station.step()

    def events(self):
        with Store(self.db) as store:
            return [record.event for record in store.records()]

    def alarms(self):
        """As an operator sees them: the causes of an alarm are part of it."""
        own = view.own_alarms(view.state(self.station))
        return {alarm["key"]: alarm["state"] for alarm in own}


@contextmanager
def in_real_time(plant):
    stop = threading.Event()
    thread = threading.Thread(target=plant.run, args=(stop.is_set,))
    thread.start()
    try:
        yield plant
    finally:
        stop.set()
        thread.join()


@contextmanager
def program(*arguments, **keys):
    """A command that runs until stopped, and the JSON document with which it starts."""
    command = [sys.executable, "-m", "linewalker_tools", *map(str, arguments), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **keys) as process:
        try:
            text = ""
            while not text.endswith("\n}\n"):
                assert (line := process.stdout.readline()), "it ended before it had started"
                text += line
            yield process, json.loads(text)
        finally:
            process.kill()


def get(url, path="api/state"):
    return httpx.get(url + path, trust_env=False, timeout=30).raise_for_status().json()


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.05)
    return found
