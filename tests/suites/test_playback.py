"""Simulations played into MicroPython nodes, and diagnosed from what Modbus brings of them."""

import numpy as np
import pytest

from linewalker.base.errors import RunError
from linewalker.kinds.table import design_nodes, load_site, start_diagnosis
from linewalker.nodes.link import NodeLink
from linewalker_hil.harnessed import HarnessedSite
from linewalker_hil.playback import play
from linewalker_hil.process import micropython_command
from linewalker_hil.scenario import Scenario, load_scenario
from linewalker_hil.shipped import example
from linewalker_hil.simulation import Simulation
from linewalker_hil.suite.cases import load_suite, run_case
from linewalker_hil.target import open_target
from linewalker_hil.virtual_node import NodeBoard
from peers import require
from stations import in_real_time, injection, network, until


@pytest.fixture(autouse=True)
def micropython():
    require(micropython_command(), "MicroPython")


def link(fault, start_s, end_s=None, **keys):
    end = {"end": f"{end_s} s"} if end_s else {}
    return {"kind": "link", "fault": fault, "start": f"{start_s} s", **end, **keys}


def scenario(seconds, *faults):
    return Scenario.model_validate({"duration": f"{seconds} s", "fault": list(faults)})


def test_two_nodes_at_the_ends_of_the_line_locate_a_leak_as_a_log_would():
    site = load_site(example("gas-100km-nodes.toml"))
    (case,) = load_suite(site, [example("suites/gas-100km-nodes/leak.scenario.toml")])
    result = run_case(site, case, seed=1)
    played = result.playback
    assert (result.failures, played.runtime, played.rows) == ([], "micropython", 2160)
    (leak,) = played.events
    # A monitor never finishes, so it has not yet taken the last tick.
    unfinished = start_diagnosis(site, 3600)
    for block in Simulation(site, case.scenario, 1):
        unfinished.feed(block)
    (logged,) = unfinished.events
    assert leak.position_m == pytest.approx(40e3, abs=2e3)
    assert leak.position_m == pytest.approx(logged.position_m, abs=300)
    assert leak.start_s == pytest.approx(logged.start_s, abs=30)


def test_a_water_site_names_its_sources_through_a_node():
    site = load_site(example("water-13.toml"))
    played = play(site, load_scenario(example("water-13.scenario.toml")))
    assert (played.runtime, played.rows) == ("micropython", 100)
    first, second = sorted(played.events, key=lambda event: event.candidates)
    assert (first.candidates, second.candidates) == (["x1"], ["x2"])
    assert 20 <= first.start_s < 30 and 60 < first.end_s < 80 and second.end_s is None


def test_link_faults_cost_requests_but_no_row_and_change_no_event():
    source = injection("x2", 8)
    clean = play(network(), scenario(14, source))
    faults = link("corrupt", 1, 6, size="20 %"), link("dead", 7, 8, node="n2")
    faults += link("unplugged", 9, 10), link("late", 11, 11.1, size="0.1 s")
    spoiled = play(network(), scenario(14, source, *faults))
    assert spoiled.unanswered > clean.unanswered + 3
    assert spoiled.rows == clean.rows == 140
    assert [e.to_json() for e in spoiled.events] == [e.to_json() for e in clean.events]
    assert [e.candidates for e in clean.events] == [["x2"]]


def test_a_dead_node_is_silent_and_its_sensor_is_not_blamed():
    played = play(network(), scenario(16, link("dead", 3, 12, node="n3")))
    (silence,) = played.silences
    assert (silence.node, played.events) == ("n3", [])
    assert np.allclose([silence.start_s, silence.end_s], [8.1, 12.1], atol=0.11)


def test_a_sites_own_ports_are_never_opened(tmp_path):
    bus = {"name": "plant", "port": str(tmp_path / "absent"), "nodes": ["n1"]}
    played = play(network(monitor={"bus": [bus]}), scenario(7))
    assert (played.rows, played.silences) == (70, [])


def test_a_board_on_a_port_takes_a_nodes_place_and_is_restarted():
    site = network()
    faults = injection("x1", 8), link("restart", 3, node="n2")
    with open_target(site, design_nodes(site)[1]) as board:
        played = play(site, scenario(14, *faults), board=NodeBoard("n2", port=board.port))
        with pytest.raises(RunError):
            play(site, scenario(1), board=NodeBoard("n1", port=board.port + "-absent"))
    assert [event.candidates for event in played.events] == [["x1"]]
    assert (played.rows, played.silences) == (140, [])


def test_link_faults_happen_in_real_time_too(tmp_path):
    site = load_site(example("water-13.toml"))
    faults = link("restart", 1, node="node"), link("unplugged", 2, 4)
    port = tmp_path / "port"
    with HarnessedSite(site, scenario(5, *faults), port) as plant:
        with NodeLink(str(port), site.nodes[0]) as master:
            before = master.status()
        with in_real_time(plant):
            until(lambda: not port.exists())
            until(port.exists)
        with NodeLink(str(port), site.nodes[0]) as master:
            assert master.status().boot_id != before.boot_id
