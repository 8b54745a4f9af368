"""Measures the monitor as a program of its own, in real time, against simulated sites."""

import json
import os
import subprocess
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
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
# What each channel measures, where and in which unit; and its mean and noise.
_METERED = {
    "p_in": ("pressure", "0 km", "bar", 10.0, 0.02),
    "p_out": ("pressure", "2 km", "bar", 8.0, 0.02),
    "q_in": ("flow", "0 km", "kg/s", 122.0, 0.1),
    "q_out": ("flow", "2 km", "kg/s", 122.0, 0.1),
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
    site: Path, scenario: Scenario, folder: Path, seed: int, command: list[str]
) -> Iterator[tuple[_Client, float]]:
    """Gives a client of the monitor, and the host's time of the plant's first sample."""
    stop, port = threading.Event(), folder / "port"
    arguments = [str(site), "--db", str(folder / f"{site.stem}-{seed}.db"), "--port", str(port)]
    with (
        VirtualSite(load_site(site), scenario, port, seed) as plant,
        _monitor(command, arguments) as client,
    ):
        (thread := threading.Thread(target=plant.run, args=(stop.is_set,))).start()
        try:
            yield client, time.monotonic()
        finally:
            stop.set()
            thread.join()


@contextmanager
def _monitor(command: list[str], arguments: list[str]) -> Iterator[_Client]:
    with subprocess.Popen(
        [*command, "monitor", *arguments, "--http", "0"],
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


def _stations(nodes: int) -> str:
    """A line with a pressure transmitter on each node, and a flow meter at each end."""
    text = _LINE
    for i in range(nodes):
        text += f'[[node]]\nname = "n{i}"\nunit = {i + 1}\nblock = "1 s"\n'
        at = f"{2 * i / (nodes - 1):.6f} km"
        kinds = [("pressure", "bar", 0.02), ("flow", "kg/s", 0.1)][: 1 + (i in (0, nodes - 1))]
        for measures, unit, noise in kinds:
            text += (
                f'[[channel]]\nname = "{measures}{i}"\nmeasures = "{measures}"\nat = "{at}"\n'
                f'unit = "{unit}"\nnoise = "{noise} {unit}"\nnode = "n{i}"\n'
            )
    return text


def measure_load(nodes: int, seconds: float, folder: Path, command: list[str]) -> dict[str, Any]:
    """With the leak diagnosis running, the store written, and the state read as by one page."""
    (site := folder / "stations.toml").write_text(_stations(nodes))
    with _monitored(site, Scenario(), folder, 0, command) as (client, _):
        # The diagnosis compiles and calibrates first.
        ready = (not state["cover"]["blind"] for state in client.states(_PATIENCE_S))
        if not any(ready):
            raise RunError("the monitor did not start to diagnose")
        marks = [client.metrics()]
        for _ in range(2):
            *_, state = client.states(seconds / 2)
            marks.append(client.metrics())
    rate = partial(_rate, first=marks[0], last=marks[-1])
    return {
        "nodes": nodes,
        "seconds": seconds,
        "core_share": rate("process_cpu_seconds_total"),
        "rows_per_s": rate("linewalker_rows_total"),
        "requests_per_s": rate("linewalker_requests_total"),
        "skipped_rows": state["skipped_rows"],
        "alarms": len(state["alarms"]),
        "memory_mb": [mark["process_resident_memory_bytes"] / 1e6 for mark in marks],
    }


def _metered(number: int) -> str:
    """A line whose four channels come from one instrument."""
    text = f'name = "line {number}"\n{_LINE}'
    for name, (measures, at, unit, _, noise) in _METERED.items():
        text += (
            f'[[channel]]\nname = "{name}"\nmeasures = "{measures}"\nat = "{at}"\n'
            f'unit = "{unit}"\nnoise = "{noise} {unit}"\n'
        )
    read = ", ".join(f'{{ channel = "{c}", address = {2 * i} }}' for i, c in enumerate(_METERED))
    return f'{text}[[monitor.instrument]]\nname = "rtu"\nunit = 1\nread = [{read}]\n'


def measure_sites(count: int, seconds: float, folder: Path, command: list[str]) -> dict[str, Any]:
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
            *_, means, noises = zip(*_METERED.values(), strict=True)
            for state in client.states(span_s, _OVERVIEW_PAUSE_S):
                for each in meters:
                    each.readings = random.normal(means, noises).tolist()
                yield state

        arguments = [*map(str, paths), "--db", str(folder / "stores"), "--baseline", "1min"]
        client = stack.enter_context(_monitor(command, arguments))
        if all(state["banner"]["tone"] for state in states(_SITES_PATIENCE_S)):
            raise RunError("the sites did not all start to diagnose")
        first, (*_, state), last = client.metrics(), list(states(seconds)), client.metrics()
    return {
        "sites": count,
        "seconds": seconds,
        "core_share": _rate("process_cpu_seconds_total", first, last),
        "rows_per_s": _rate("linewalker_rows_total", first, last),
        "skipped_rows": last["linewalker_skipped_rows_total"],
        "alarms": len(state["alarms"]),
        "memory_mb": [mark["process_resident_memory_bytes"] / 1e6 for mark in (first, last)],
    }


def _rate(name: str, first: dict[str, float], last: dict[str, float]) -> float:
    return (last[name] - first[name]) / (last["at"] - first["at"])


def measure_latency(seed: int, folder: Path, command: list[str]) -> float:
    """From the sample that opens a leak in the LOX stand until a page would have its alarm."""
    start_s = 2 + seed * 0.137 % 1
    leak = {"kind": "leak", "at": "s2", "rate": "0.3 kg/s", "start": f"{start_s} s"}
    scenario = Scenario.model_validate({"fault": [leak]})
    with _monitored(example("lox-stand.toml"), scenario, folder, seed, command) as (client, began):
        for state in client.states(_PATIENCE_S):
            if any(alarm["key"].startswith("event:") for alarm in state["alarms"]):
                return time.monotonic() - began - start_s
    raise RunError("the leak raised no alarm")
