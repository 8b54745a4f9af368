"""The monitor as a program, in real time."""

import re
import resource
import shutil
import subprocess
import threading
import time

import pytest

from linewalker.kinds.table import load_site
from linewalker.monitor import service
from linewalker.monitor.station import Station
from linewalker.monitor.store import Store
from linewalker_hil.shipped import example
from manifolds import leak, sensor
from peers import linewalker, linewalker_json, require
from stations import get, in_real_time, network, program, until, virtual_site

SITE = example("lox-stand.toml")


def monitor(folder, *options):
    arguments = ("--db", folder / "store.db", "--port", folder / "port", "--http", "127.0.0.1:0")
    return program("monitor", SITE, *arguments, *options)


def stored(folder):
    with Store(folder / "store.db") as store:
        return [record.event for record in store.records()]


def test_kill_9_loses_and_doubles_nothing(lox, tmp_path):
    faults = [sensor("T_s1", "dropout", 2.5, end="3 s"), leak("s2", 0.3, 1.5)]
    with virtual_site(lox, tmp_path, *faults, sensor("T_s3", "dropout", 4.0)) as plant:
        plant.wire.unplug()
        with monitor(tmp_path) as (process, _):
            second = linewalker(
                "monitor", SITE, "--db", tmp_path / "store.db", "--port", plant.port
            )
            assert second.returncode == 2 and "another monitor" in second.stderr
            plant.wire.replug()
            plant.step(2.8)
            until(lambda: len(stored(tmp_path)) == 2)
        plant.step(2.2)
        with monitor(tmp_path) as (process, _):
            until(lambda: len(stored(tmp_path)) == 3)
            listed = linewalker_json("events", "--db", tmp_path / "store.db")
            process.terminate()
            assert process.wait() == 0
    assert (listed["format"], listed["rows"], listed["skipped_rows"]) == (1, 25, 0)
    found, passed, standing = listed["events"]
    assert (found["where"], found["captured"], found["end_s"]) == ("s2", True, None)
    assert found["start_s"] == pytest.approx(1.51, abs=0.01)
    assert passed["end_s"] == pytest.approx(3.5, abs=0.1) and standing["channel"] == "T_s3"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["store.db", "store.db.lock"]


def test_a_full_disk_is_reported_while_alarms_go_on(tmp_path):
    prlimit = require(getattr(resource, "prlimit", None), "prlimit")
    mbpoll = require(shutil.which("mbpoll"), "mbpoll")

    def active():
        return {alarm["key"] for alarm in get(url)["alarms"] if alarm["active"]}

    def poll(*options):
        command = [mbpoll, "-m", "tcp", "-p", str(started["modbus_port"]), "-0", "-1", "-o", "10"]
        done = subprocess.run([*command, *options], capture_output=True, text=True)
        return done.returncode or [float(x) for x in re.findall(r"\[\d+\]:\s+(\S+)", done.stdout)]

    with (
        virtual_site(load_site(SITE), tmp_path, leak("s2", 0.3, 1.5)) as plant,
        monitor(tmp_path, "--modbus", "127.0.0.1:0") as (process, started),
    ):
        url = started["url"]
        # No file of the monitor's can grow, which its store meets as it would a full disk.
        prlimit(process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        with in_real_time(plant):
            until(lambda: active() == {"store", "event:1"} and get(url, "api/events")["events"])
            assert not stored(tmp_path)
            assert len(get(url, "api/events/1/capture")["t_s"]) == 512
            summary = poll("-t", "3", "-r", "0", "-c", "12", "127.0.0.1")
            assert summary[0] == 1 and summary[3:] == [1, 0, 0, 2, 2, 0, 1, 0, 3]
            assert poll("-t", "3:float", "-B", "-r", "12", "127.0.0.1") == pytest.approx([0.3], 0.1)
            assert poll("-t", "4:float", "-B", "-r", "2008", "127.0.0.1") == pytest.approx(
                [90], 0.01
            )
            assert poll("-t", "4", "-r", "3", "127.0.0.1", "0") == 1, "a write is refused"
            prlimit(process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
            until(lambda: not get(url)["store_failure"])
    with Store(tmp_path / "store.db") as store:
        assert [(record.event.where, record.captured) for record in store.records()] == [
            ("s2", True)
        ]
        assert next(store.samples()).t_s[0] < 0.2 and store.fact("skipped_rows") == 0
        assert "store" in [entry.alarm for entry in store.journal()]


def test_the_served_demo_shows_a_simulated_plant():
    with program("demo", "line", "--serve") as (process, started):
        assert started["url"].startswith("http://127.0.0.1:")
        state = until(lambda: (state := get(started["url"]))["rows"] > 100 and state)
        assert {channel["status"] for channel in state["channels"]} == {"good"}
        process.terminate()
        assert process.wait() == 0


def test_dead_nodes_do_not_starve_the_one_that_lives(tmp_path):
    site, stop = network(), threading.Event()
    with (
        virtual_site(site, tmp_path) as plant,
        Store(tmp_path / "store.db", site, writer=True) as store,
        in_real_time(plant),
    ):
        plant.wire.dead = {1, 3}
        station = Station(site, store, plant.port)
        thread = threading.Thread(
            target=service.run, args=([service.SiteService(station)], stop, {})
        )
        thread.start()
        try:
            until(lambda: station.alarms.is_active("silent:n1"))
            until(lambda: station.alarms.is_active("silent:n3"))
            heard, end = set(), time.monotonic() + 4
            while time.monotonic() < end:
                heard.add(station.gatherer.contacts["n2"].heard)
                time.sleep(0.02)
        finally:
            stop.set()
            thread.join()
        # Taking plain turns with two time-outs of 0.5 s, it would be heard 4 times.
        assert len(heard) >= 8
        assert station.backlog.rows > 20 and not store.records()
