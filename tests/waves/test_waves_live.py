"""Nodes that listen, on MicroPython, and the host that relates their clocks."""

import tomllib

import numpy as np
import pytest

from linewalker.kinds.line.waves.trigger import Test as WaveTest
from linewalker.kinds.line.waves.trigger import trigger_program
from linewalker.kinds.table import design_nodes, load_site, parse_site
from linewalker.monitor.clocks import NodeClock
from linewalker.nodes.design import design_samplers
from linewalker_core import sprt
from linewalker_core.fixed import FixedEngine
from linewalker_hil.playback import monitored
from linewalker_hil.process import micropython_command
from linewalker_hil.scenario import Scenario
from linewalker_hil.shipped import example
from linewalker_hil.simulation import Simulation
from linewalker_hil.virtual import VirtualSite
from peers import linewalker_json, require
from stations import Bench
from wave_lines import assert_located

SITE = example("water-main.toml")


def test_the_fixed_program_follows_its_transfer_function_and_fires_on_its_stated_front():
    test = WaveTest(1, 0, delay=10, smoothing=6.0).for_white_noise({0: 300.0, 1: 300.0})
    program = trigger_program([test], [0, 1], np.array([90.0, 60.0]))
    pressures = 300 * np.random.default_rng(0).standard_normal((1500, 2))
    pressures[1200:, 1] -= 1.3 * test.firing_pa(1.0)
    pressures[1210:, 0] -= 1.3 * test.firing_pa(1.0)
    codes = np.rint(pressures / [90, 60] + 32768).astype(np.uint16).ravel()
    engine, signals, fired = FixedEngine(program), [], []
    for row in range(len(pressures)):
        engine.run(codes.data, 2 * row, 1)
        signals.append(engine.signal(program["tests"][0][0]) / sprt.SIGMA)
        fired += [row] * engine.take_seen()
    arriving = pressures[:, 1] - np.append(np.zeros(10), pressures[:-10, 0])
    assert np.std(signals - test.filtered(arriving) / test.sd_pa) < 0.15
    assert np.std(signals[:1200]) == pytest.approx(1, abs=0.15)
    assert 1200 <= fired[0] < 1220


def test_a_healthy_log_raises_a_noisy_nodes_thresholds():
    site = load_site(SITE)
    noisy = Scenario.model_validate({"duration": "40 s", "disturbances": {"eddies": "1 kPa"}})
    stated, learned = design_nodes(site)[0], design_nodes(site, Simulation(site, noisy))[0]
    codes = stated.converter.codes(Simulation(site, noisy, 1).take(4000).values[::10, :2])
    fired = []
    for design in (stated, learned):
        engine = FixedEngine(design.plan["program"])
        flat = np.vstack([np.repeat(codes[:1], 6000, axis=0), codes]).ravel()
        engine.wait(10**5, 0)
        engine.run(flat.data, 0, 6000)
        engine.take_seen()
        engine.run(flat.data, 12000, len(codes))
        fired.append(bool(engine.take_seen()))
    assert fired == [True, False]


@pytest.mark.parametrize("drift", [-200e-6, 50e-6])
def test_a_clock_is_related_to_a_few_milliseconds_through_jitter(drift):
    rng, clock, errors = np.random.default_rng(2), NodeClock(0.01), []
    for asked in 1000 + np.cumsum(rng.uniform(0.5, 1.5, 900)):
        there, back = 0.015 + rng.uniform(0, 0.05, 2)
        node_s = (asked + there - 700) * (1 + drift) // 0.01 * 0.01
        clock.observe(asked + there + back, node_s, there + back)
        errors.append(clock.host_time(node_s - 30) - (700 + (node_s - 30) / (1 + drift)))
    assert np.abs(errors[120:]).max() < 0.012 < 1.96 * clock.sd_s < 0.04
    assert clock.drift == pytest.approx(-drift, abs=15e-6)


def test_two_nodes_pass_the_suite():
    require(micropython_command(), "MicroPython")
    result = linewalker_json("hil", "run", SITE, example("suites/water-main"))
    assert result["passed"] and {s["runtime"] for s in result["scenarios"]} == {"micropython"}


def test_a_trigger_fetches_both_histories_after_a_restart_and_the_operator_closes_it(tmp_path):
    fault = {"kind": "leak", "at": "3 km", "rate": "0.9 kg/s", "start": "140 s", "ramp": "0.2 s"}
    # Most of the time goes in the silences between frames, and this link is still a slow one.
    site = parse_site(tomllib.loads(SITE.read_text().replace("9600", "19200")))
    with Bench(site, tmp_path, fault) as bench:
        station = bench.start()
        bench.run(60, 3)
        bench.plant.restart("tank")
        bench.run(105, 3)
        ((number, record),) = station.records.by_id.items()
        assert_located(record.event, 3000)
        assert len(record.event.evidence["plot"]["traces"]) == 4
        station.close_event(number)
        bench.run(6, 3)
        assert [event.is_open for event in bench.events()] == [False]


def test_a_node_with_the_first_releases_plan_is_still_read(tmp_path):
    require(micropython_command(), "MicroPython")
    site = load_site(SITE)
    with VirtualSite(site, Scenario(), tmp_path / "port", designs=design_samplers(site)) as plant:
        plant.designs = design_nodes(site)
        with monitored(plant, None) as station:
            for _ in range(4):
                plant.step(3, station.gatherer)
                station.step()
            assert [state for _, state in station.states()] == ["good", "good"]
            assert station.latest.t_s[0] == pytest.approx(12, abs=0.1)
            assert station.cover().blind and "no usable fast reading" in station.cover().summary
