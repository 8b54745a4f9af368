"""Files as each release stored them must still open, whole. Add a folder; never change one."""

import gzip
import io
import shutil
import subprocess
import tarfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import linewalker
from linewalker.base.samples import Block
from linewalker.kinds.table import design_nodes, diagnose
from linewalker.monitor.station import Station
from linewalker.monitor.store import Store
from linewalker.nodes.link import NodeLink
from linewalker_core import registers
from linewalker_hil.process import NodeProcess
from linewalker_hil.rig import lock_step
from linewalker_hil.scenario import load_scenario
from linewalker_hil.simulation import Simulation
from peers import ROOT, linewalker_json, require

FIRST = Path(__file__).with_name("1")
FIRST_COMMIT = "402e026"


@pytest.fixture
def lumped(tmp_path):
    """The released site, with the model that the first release simulated and assumed."""
    path = tmp_path / "lumped.toml"
    path.write_text((FIRST / "site.toml").read_text().replace("[feed]", '[feed]\nmodel = "lumped"'))
    return linewalker.load_site(path)


def test_a_plan_still_runs_and_still_belongs_to_its_site(lumped):
    site = linewalker.load_site(FIRST / "site.toml")
    (design,) = design_nodes(site)
    block = Simulation(lumped, load_scenario(FIRST / "scenario.toml")).take(6600)
    with (
        NodeProcess((FIRST / "plan.lwp").read_bytes()) as node,
        NodeLink(node.port, design.node) as link,
    ):
        status = lock_step(node, link, design.converter.codes(block.values))
        assert (status.site_digest, status.last_event) == (site.digest(), 1)
        assert link.event(1)[registers.EVENT_FINDING] == 0x102


def test_a_store_gives_its_event_its_samples_and_a_capture_that_is_read_back(tmp_path, lumped):
    store, log = tmp_path / "store.db", tmp_path / "log.csv"
    store.write_bytes(gzip.decompress((FIRST / "store.db.gz").read_bytes()))
    (event,) = linewalker_json("events", "--db", store)["events"]
    assert (event["where"], event["start_s"]) == ("s2", 6.003)
    export = ("export", FIRST / "site.toml", "--db", store, "-o", log)
    assert linewalker_json(*export, "--means")["rows"] == 79
    assert linewalker_json(*export)["rows"] == 512
    (again,) = linewalker.diagnose(lumped, log).events
    assert (again.where, again.rate_kg_s) == ("s2", pytest.approx(0.3, rel=0.05))
    (unfitted,) = linewalker.diagnose(linewalker.load_site(FIRST / "site.toml"), log).events
    assert unfitted.kind == "leak" and unfitted.where in ("s2", None)


def test_the_second_release_s_store_keeps_its_baseline_its_leak_and_its_messages(tmp_path):
    second, db = FIRST.with_name("2"), tmp_path / "store.db"
    db.write_bytes(gzip.decompress((second / "store.db.gz").read_bytes()))

    def contents(store):
        rows = Block.join(list(store.samples()))
        events = [record.to_json() for record in store.records()]
        return rows.values.tobytes(), events, store.journal(), store.outbox(), store.cover()

    with Store(db) as store:
        before, alarms = contents(store), store.alarms()
    site = linewalker.load_site(second / "monitored.toml")
    with Store(db, site, writer=True) as store:
        assert contents(store) == before and all(before) and store.alarms() == alarms
        station = Station(site, store)
        while station.diagnose():
            pass
        (record,) = station.records.by_id.values()
    assert record.is_open and not record.closable, "the diagnosis has taken it up again"
    assert record.event.rate_kg_s == pytest.approx(10, rel=0.1)
    assert not station.diagnosis.wanted, "its diameter, in inches, has not been edited"
    assert station.out_of_service["T"]["by"] == station.alarms.get("event:1").by == "kim"


def test_the_second_release_s_plan_sites_and_scenario_still_serve():
    second = FIRST.with_name("2")
    site = linewalker.load_site(second / "site.toml")
    scenario, (design,) = load_scenario(second / "scenario.toml"), design_nodes(site)
    block = Block.join(list(Simulation(site, scenario)))
    with (
        NodeProcess((second / "plan.lwp").read_bytes()) as node,
        NodeLink(node.port, design.node) as link,
    ):
        status = lock_step(node, link, design.converter.codes(block.values))
        assert status.site_digest == site.digest() and status.last_event > 0
    (event,) = diagnose(site, [block], 5.0).events
    assert (event.kind, event.where) == ("leak", scenario.faults[0].at)
    assert len(design_nodes(linewalker.load_site(second / "line.toml"))) == 2


def test_a_node_of_the_first_release_is_monitored_and_a_new_flash_is_asked_for(
    tmp_path, monkeypatch, lumped
):
    archive = ["git", "archive", FIRST_COMMIT, "shared/linewalker_core", "device/linewalker_node"]
    packed = subprocess.run(archive, cwd=ROOT, capture_output=True, check=False).stdout
    require(packed, "the first release's commit")
    with tarfile.open(fileobj=io.BytesIO(packed)) as files:
        files.extractall(tmp_path, filter="data")

    def copy_first_firmware(folder):
        for packages in ("shared", "device"):
            shutil.copytree(tmp_path / packages, folder, dirs_exist_ok=True)

    monkeypatch.setattr("linewalker_hil.process.copy_firmware", copy_first_firmware)
    site = linewalker.load_site(FIRST / "site.toml")
    (design,) = design_nodes(site)
    codes = design.converter.codes(
        Simulation(lumped, load_scenario(FIRST / "scenario.toml")).take(7000).values
    )
    now = [0.0]
    with (
        NodeProcess((FIRST / "plan.lwp").read_bytes()) as node,
        Store(tmp_path / "store.db", site, writer=True) as store,
    ):
        station = Station(site, store, node.port, clock=lambda: now[0])
        with closing(station.gatherer):
            for second in np.split(codes, 7):
                station.gatherer.close()  # the port takes one master at a time
                with NodeLink(node.port, design.node) as link:
                    now[0] = (lock_step(node, link, second).samples - 1) / 1000
                station.step()
            (event,) = (record.event for record in store.records())
            alarms = {alarm.key: alarm for alarm in station.alarms.listed()}
    assert (event.where, event.rate_kg_s) == ("s2", pytest.approx(0.3, rel=0.05))
    assert alarms["flash:node"].priority == "low" and "flash it again" in alarms["flash:node"].text
    assert {key.split(":")[0] for key in alarms} == {"flash", "event"}
