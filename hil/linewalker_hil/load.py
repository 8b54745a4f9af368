"""Measures the monitor as a program of its own, in real time, against simulated sites."""

import json
import os
import subprocess
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from linewalker.base.errors import RunError
from linewalker.kinds.table import load_site
from linewalker_hil.instrument import SimulatedInstrument
from linewalker_hil.scenario import Scenario
from linewalker_hil.shipped import example
from linewalker_hil.virtual import VirtualSite

_PAGE_PAUSE_S = 0.2  # as in page.js
_OVERVIEW_PAUSE_S = 0.5  # twice as often as overview.js, so that each poll has new noise
_PATIENCE_S, _SITES_PATIENCE_S = 120, 400
_UNITS = {"pressure": ("bar", 0.02), "flow": ("kg/s", 0.1)}  # with the noise
# What each channel measures, where, and its mean.
_METERED = {
    "p_in": ("pressure", "0 km", 10.0),
    "p_out": ("pressure", "2 km", 8.0),
    "q_in": ("flow", "0 km", 122.0),
    "q_out": ("flow", "2 km", 122.0),
}
# Short, so that its diagnosis is calibrated within about a minute.
_LINE = """
[line]
length = "2 km"
diameter = "0.3 m"
friction = 0.02
fluid = { phase = "liquid", density = "998 kg/m3", sound_speed = "1200 m/s" }
nominal = { inlet_pressure = "10 bar", outlet_pressure = "8 bar" }

[monitor]
poll = "1 s"
"""


class _Client:
    def __init__(self, url: str) -> None:
        self._address = urlsplit(url).netloc

    def get(self, path: str) -> str:
        connection = HTTPConnection(self._address, timeout=_PATIENCE_S)
        try:
            connection.request("GET", path)
            return connection.getresponse().read().decode()
        finally:
            connection.close()

    def states(self, seconds: float, pause_s: float = _PAGE_PAUSE_S) -> Iterator[dict[str, Any]]:
        """The state, asked for as an open page does."""
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            yield json.loads(self.get("/api/state"))
            time.sleep(pause_s)

    def metrics(self) -> dict[str, float]:
        families = text_string_to_metric_families(self.get("/metrics"))
        found: dict[str, float] = defaultdict(float)  # summed over the labels
        for sample in (sample for family in families for sample in family.samples):
            found[sample.name] += sample.value
        if "process_cpu_seconds_total" not in found:
            raise RunError("this benchmark reads the monitor's use of CPU from /proc, on Linux")
        return found | {"at": time.monotonic()}


@contextmanager
def _monitored(
    site: Path, scenario: Scenario, folder: Path, seed: int
) -> Iterator[tuple[_Client, float]]:
    """Gives a client of the monitor, and the host's time of the plant's first sample."""
    stop, port = threading.Event(), folder / "port"
    arguments = [str(site), "--db", str(folder / f"{site.stem}-{seed}.db"), "--port", str(port)]
    with (
        VirtualSite(load_site(site), scenario, port, seed) as plant,
        _monitor(arguments) as client,
    ):
        (thread := threading.Thread(target=plant.run, args=(stop.is_set,))).start()
        try:
            yield client, time.monotonic()
        finally:
            stop.set()
            thread.join()


@contextmanager
def _monitor(arguments: list[str]) -> Iterator[_Client]:
    with subprocess.Popen(
        [sys.executable, "-m", "linewalker_tools", "monitor", *arguments, "--http", "0"],
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"LINEWALKER_TOKEN": ""},
    ) as monitor:
        try:
            assert monitor.stdout
            if not (greeting := monitor.stdout.readline().split()):
                raise RunError("the monitor did not start")
            yield _Client(greeting[-1])
        finally:
            monitor.terminate()


def _channel(name: str, measures: str, at: str) -> str:
    unit, noise = _UNITS[measures]
    return (
        f'[[channel]]\nname = "{name}"\nmeasures = "{measures}"\nat = "{at}"\n'
        f'unit = "{unit}"\nnoise = "{noise} {unit}"\n'
    )


def _stations(nodes: int) -> str:
    """A line with a pressure transmitter on each node, and a flow meter at each end."""
    text = _LINE
    for i in range(nodes):
        text += f'[[node]]\nname = "n{i}"\nunit = {i + 1}\nblock = "1 s"\n'
        for measures in _UNITS if i in (0, nodes - 1) else ["pressure"]:
            text += _channel(f"{measures}{i}", measures, f"{2 * i / (nodes - 1):.6f} km")
            text += f'node = "n{i}"\n'
    return text


def measure_load(nodes: int, seconds: float, folder: Path) -> dict[str, Any]:
    """With the leak diagnosis running, the store written, and the state read as by one page."""
    (site := folder / "stations.toml").write_text(_stations(nodes))
    with _monitored(site, Scenario(), folder, 0) as (client, _):
        # The diagnosis compiles and calibrates first.
        ready = (not state["cover"]["blind"] for state in client.states(_PATIENCE_S))
        if not any(ready):
            raise RunError("the monitor did not start to diagnose")
        marks = [client.metrics()]
        for _ in range(2):
            *_, state = client.states(seconds / 2)
            marks.append(client.metrics())
    return {"nodes": nodes, "seconds": seconds, **_figures(marks, state)}


def _metered(number: int) -> str:
    """A line whose four channels come from one instrument."""
    text = f'name = "line {number}"\n{_LINE}'
    text += "".join(_channel(name, measures, at) for name, (measures, at, _) in _METERED.items())
    read = ", ".join(f'{{ channel = "{c}", address = {2 * i} }}' for i, c in enumerate(_METERED))
    return f'{text}[[monitor.instrument]]\nname = "rtu"\nunit = 1\nread = [{read}]\n'


def measure_sites(count: int, seconds: float, folder: Path) -> dict[str, Any]:
    """Once every site has calibrated, with the overview open."""
    paths, random = [folder / f"line-{n}.toml" for n in range(count)], np.random.default_rng(0)
    with ExitStack() as stack:
        meters = []
        for number, path in enumerate(paths):
            path.write_text(text := _metered(number))
            meter = SimulatedInstrument(load_site(path).monitor.instruments[0])
            meters.append(stack.enter_context(meter))
            bus = f'[[monitor.bus]]\nname = "own"\nport = "{meter.port}"\ntimeout = "2 s"\n'
            path.write_text(f'{text}bus = "own"\n{bus}')

        def states(span_s: float) -> Iterator[dict[str, Any]]:
            for state in client.states(span_s, _OVERVIEW_PAUSE_S):
                for each in meters:
                    each.readings = [
                        random.normal(x, _UNITS[m][1]) for m, _, x in _METERED.values()
                    ]
                yield state

        arguments = [*map(str, paths), "--db", str(folder / "stores"), "--baseline", "1min"]
        client = stack.enter_context(_monitor(arguments))
        if all(state["banner"]["tone"] for state in states(_SITES_PATIENCE_S)):
            raise RunError("the sites did not all start to diagnose")
        first, (*_, state), last = client.metrics(), list(states(seconds)), client.metrics()
    return {"sites": count, "seconds": seconds, **_figures([first, last], state)}


def _figures(marks: list[dict[str, float]], state: dict[str, Any]) -> dict[str, Any]:
    first, last = marks[0], marks[-1]
    rates = {name: (last[name] - first[name]) / (last["at"] - first["at"]) for name in first}
    return {
        "core_share": rates["process_cpu_seconds_total"],
        "rows_per_s": rates["linewalker_rows_total"],
        "requests_per_s": rates["linewalker_requests_total"],
        "skipped_rows": int(last["linewalker_skipped_rows_total"]),
        "alarms": len(state["alarms"]),
        "memory_mb": [mark["process_resident_memory_bytes"] / 1e6 for mark in marks],
    }


def measure_latency(seed: int, folder: Path) -> float:
    """From the sample that opens a leak in the LOX stand until a page would have its alarm."""
    start_s = 2 + seed * 0.137 % 1
    leak = {"kind": "leak", "at": "s2", "rate": "0.3 kg/s", "start": f"{start_s} s"}
    scenario = Scenario.model_validate({"fault": [leak]})
    with _monitored(example("lox-stand.toml"), scenario, folder, seed) as (client, began):
        for state in client.states(_PATIENCE_S):
            if any(alarm["key"].startswith("event:") for alarm in state["alarms"]):
                return time.monotonic() - began - start_s
    raise RunError("the leak raised no alarm")
