"""Whole runs: read by number, stored, and exported for `analyze`."""

import tomllib
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from linewalker.base.errors import InputError
from linewalker.kinds.table import design_nodes, load_site, parse_site
from linewalker.monitor.runs import Runs, run_samples, stored_runs
from linewalker.monitor.station import Station
from linewalker.monitor.store import Store
from linewalker.nodes.recording import RawSamples, Recorder, least_baud
from linewalker.nodes.sheet import wiring_sections
from linewalker_hil.scenario import load_scenario
from linewalker_hil.shipped import example
from linewalker_hil.simulation import Simulation
from linewalker_hil.virtual import VirtualSite
from manifolds import lox_table
from peers import linewalker, linewalker_json

STAND = example("ethanol-stand.toml")


def test_every_sample_of_a_run_is_exported_and_a_stall_s_are_counted_as_lost(tmp_path):
    site, scenario = load_site(STAND), load_scenario(example("ethanol-run.scenario.toml"))
    db, log = tmp_path / "stand.db", tmp_path / "run.csv"
    with (
        VirtualSite(site, scenario, tmp_path / "port") as plant,
        Store(db, site, writer=True) as store,
    ):
        station = Station(site, store, plant.port, clock=plant.clock)
        with closing(station.gatherer):
            for step_s in [0.5] * 16 + [3.0]:
                plant.step(step_s, station.gatherer)
                station.step()
            station.save()
    told = linewalker_json("export", STAND, "--db", db, "-o", log)
    lost = 3000 - plant.designs[0].plan["history"]["rows"]
    assert (told["run"], told["rows"]) == (1, 11001 - lost)
    assert told["runs"][0]["lost_samples"] == lost
    again = Simulation(site, scenario.model_copy(update={"period": 0.001}))
    truth = np.vstack([again.take(rows).values for rows in [1] + [500] * 16])
    written = pd.read_csv(log).to_numpy()[:8001]
    assert np.diff(written[:, 0]) == pytest.approx(0.001)
    assert written[:, 1:] == pytest.approx(site.from_si(truth), abs=0.001)
    (event,) = linewalker_json("analyze", STAND, log)["events"]
    assert event["kind"] == "leak" and 4.5 < event["start_s"] < 6
    done = linewalker("export", STAND, "--db", db, "-o", log, "--run", 2)
    assert done.returncode == 2 and "has no run 2" in done.stderr


def test_rest_parts_two_runs_and_is_kept_only_beside_them(tmp_path):
    site = load_site(STAND)
    runs, said = Runs(design_nodes(site)[0]), []
    with Store(tmp_path / "stand.db", site, writer=True) as store:
        for second in range(70):
            codes = np.full((1000, 3), 20000 + 5000 * (second >= 50), np.uint16)
            codes[:3] *= second != 21  # which the node missed
            runs.add(RawSamples(1 + 1000 * second, codes), 7, 100.0, is_idle=not 20 <= second < 24)
            said += runs.save(store.db)
        first, second = stored_runs(store.db)
        assert 114 <= first.start_s <= 115 and 14 <= first.duration_s <= 16.1
        assert 144 <= second.start_s <= 145 and (first.lost_samples, second.lost_samples) == (3, 0)
        assert said == [f"{first} is stored", f"{second} is stored"]
        assert sum(np.isnan(b.values).sum() for b in run_samples(store.db, 1, site)) == 9


@pytest.mark.parametrize(("baud", "is_fast"), [(115200, False), (921600, None)])
def test_a_link_that_cannot_carry_the_samples_is_not_asked_for_them(baud, is_fast):
    (design,) = design_nodes(load_site(STAND))
    link = type("Link", (), {"is_fast": lambda _: is_fast})()
    status = type("Status", (), {"boot_id": 1, "samples": 500})()
    recorder = Recorder(design.node.model_copy(update={"baud": baud}), design.plan)
    assert recorder.visit(link, status) == (None, False)


def test_check_says_which_links_carry_them():
    (design,) = design_nodes(site := load_site(STAND))
    assert least_baud(design.plan) == 230400
    assert "at 230400 baud or more; not at 115200" in wiring_sections(site, design_nodes)[0].text
    fast = tomllib.loads(STAND.read_text()) | {"node": [{"rate": "20 kHz", "record": True}]}
    with pytest.raises(InputError, match="no link carries"):
        design_nodes(parse_site(fast))
    assert "history" not in design_nodes(parse_site(lox_table()))[0].plan
