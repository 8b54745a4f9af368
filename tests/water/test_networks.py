import numpy as np
import pytest

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Block
from linewalker.kinds.water.inp import package_folder
from linewalker.kinds.water.kind import water_diagnosis
from linewalker.kinds.water.network import WaterNetwork
from linewalker.kinds.water.transport import Transport
from linewalker_hil.kinds.water.placement import place
from linewalker_hil.kinds.water.quality import Dose, Operation, QualityRun
from waters import NET3_SENSORS, events_of, injection, network_site, simulated

NET1_SENSORS = ["12", "23", "32"]


@pytest.mark.parametrize("source", ["10", "River", "119", "40", "2"])
def test_plug_flow_agrees_with_epanet_through_tanks_pumps_and_reversals(source):
    network = WaterNetwork(network_site(faults=[source]))
    node, t_s = network.names.index(source), np.arange(1, 577) * 300.0
    nodes = np.append(network.junctions[::3], network.tanks)
    dose = Dose.steady(node, 2 * HOUR_S, 26 * HOUR_S, 1e-3)
    truth = QualityRun(network, [dose], nodes, Operation(np.ones(len(network.names)))).read(t_s)
    transport = Transport(network, network.flows(0, 2 * DAY_S, step_s=100))
    truth, t_s = truth[::5], t_s[::5]
    places, times_s = np.tile(nodes, len(t_s)), t_s.repeat(len(nodes)) - 50
    responses = transport.responses(places, times_s, least=1e-6)
    model = 1e-3 * responses[transport.rows_of(node)][72:936].sum(axis=0).reshape(truth.shape)
    # A stagnant node's reading is a matter of convention.
    flowing = transport.carrying_m3_s[2::15, nodes] > 1e-3
    assert np.abs(model - truth)[flowing].sum() < 0.1 * truth[flowing].sum()
    # Node 40 is at a tank's mouth, where the flow that dilutes an injection soon passes zero.
    fine = Transport(network, network.flows(0, 2 * DAY_S, step_s=25))
    responses = fine.responses(network.tanks, t_s[-1:].repeat(3), least=1e-7)
    tanks = 1e-3 * responses[fine.rows_of(node)][288:3744].sum(axis=0)
    assert tanks == pytest.approx(truth[-1, -3:], rel=0.05, abs=1e-6)


def test_any_of_epanets_units_gives_the_same_network(tmp_path):
    import wntr

    model = wntr.network.WaterNetworkModel(
        str(package_folder("wntr") / "library/networks/Net1.inp")
    )
    original = WaterNetwork(network_site("wntr:Net1", []))
    expected = original.flows(0, 6 * HOUR_S)
    assert original.volumes_m3[0] == pytest.approx(np.pi / 4 * 0.4572**2 * 10530 * 0.3048)
    for units in ("CFS", "MGD", "IMGD", "AFD", "LPS", "LPM", "MLD", "CMH", "CMD"):
        wntr.network.write_inpfile(model, str(tmp_path / "net.inp"), units=units)
        network = WaterNetwork(network_site(tmp_path / "net.inp", []))
        flows = network.flows(0, 6 * HOUR_S)
        assert network.volumes_m3 == pytest.approx(original.volumes_m3, rel=1e-4)
        assert flows.passed_m3 == pytest.approx(expected.passed_m3, rel=0.01, abs=0.02)
        assert flows.tanks_m3 == pytest.approx(expected.tanks_m3, rel=1e-3)


@pytest.mark.parametrize(("kind", "period_s"), [("MASS", 3600), ("SETPOINT", 300)])
def test_a_log_made_by_wntr_is_traced(tmp_path, monkeypatch, kind, period_s):
    import wntr

    monkeypatch.chdir(tmp_path)
    model = wntr.network.WaterNetworkModel(
        str(package_folder("wntr") / "library/networks/Net3.inp")
    )
    model.options.time.duration, model.options.time.report_timestep = DAY_S, period_s
    model.options.quality.parameter = "CHEMICAL"
    model.add_pattern("dose", [0] * 5 + [1] * 3 + [0] * 40)
    model.add_source("dose", "119", kind, 1.0, "dose")
    truth = wntr.sim.EpanetSimulator(model).run_sim().node["quality"][NET3_SENSORS]
    noise = 0.02 * float(truth.to_numpy().max())
    values = truth.to_numpy() + noise * np.random.default_rng(0).normal(5, 1, truth.shape)
    site = network_site(noise=f"{noise} kg/m3")
    (event,) = events_of(site, Block.of(truth.index.to_numpy(float), values))
    assert "119" in event.candidates[:3]
    assert event.evidence["injection_start_s"] == pytest.approx(5 * HOUR_S, abs=HOUR_S)


def test_noise_is_learned_and_demands_may_be_off():
    fault = injection("191", "9.2 h", "12.7 h")
    block = simulated(network_site(), fault, errors={"node_demands": "10 %"}, seed=4)
    (event,) = events_of(network_site(noise=None), block, 6 * HOUR_S)
    assert "191" in event.candidates[:5]


def test_what_a_tank_gives_back_is_the_same_event_and_a_new_injection_is_not():
    """Net1's own duration is one day."""
    site = network_site("wntr:Net1", NET1_SENSORS)
    faults = injection("11", "3 h", "7 h"), injection("21", "130 h", "133 h")
    first, second = events_of(site, simulated(site, *faults, duration="7 day", period="15 min"))
    assert first.candidates[0] in ("10", "11")
    assert first.end_s < second.start_s
    assert second.candidates[0] == "21"


def test_the_advised_grab_sample_divides_the_sources_along_a_main(tmp_path):
    """EPANET's own quality solver gives the sample. Each junction has a slow branch."""
    lines = ["[RESERVOIRS]\nm0 50\n[OPTIONS]\nUnits LPS\n[JUNCTIONS]\nend 0 20"]
    lines += [f"m{i} 0 0\nb{i} 0 0.1" for i in range(1, 7)]
    lines += ["[PIPES]\np m6 end 500 200 100"]
    lines += [f"p{i} m{i - 1} m{i} 300 200 100\nq{i} m{i} b{i} 160 100 100" for i in range(1, 7)]
    (tmp_path / "main.inp").write_text("\n".join(lines))
    site = network_site(tmp_path / "main.inp", ["end"], faults=[f"m{i}" for i in range(1, 7)])
    (event,) = events_of(site, simulated(site, injection("m2", "5.3 h", "7.4 h"), duration="8.5 h"))
    sample, network = event.evidence["grab_sample"], WaterNetwork(site)
    dose = Dose.steady(network.names.index("m2"), 5.3 * HOUR_S, 7.4 * HOUR_S, 1e-3)
    at, exact = np.array([network.names.index(sample["at"])]), np.ones(len(network.names))
    mg_l = 1e3 * QualityRun(network, [dose], at, Operation(exact)).read(
        np.array([sample["time_s"]])
    )
    ranges = sample["change_by_source"].items()
    left = [name for name, own in ranges if any(low < mg_l < high for low, high in own)]
    assert event.evidence["sources_that_fit"] == 6
    assert {"m1", "m2"} <= set(left) <= {"m1", "m2", "m3", "m4"}
    assert sample["time_s"] > 8.5 * HOUR_S
    assert f"A grab sample at node {sample['at']}, " in event.note


@pytest.mark.parametrize("end", ["4 h", None])
def test_on_a_bare_main_a_sample_is_advised_only_while_the_injection_runs(tmp_path, end):
    lines = ["[RESERVOIRS]\nm0 50\n[OPTIONS]\nUnits LPS\n[JUNCTIONS]\nm1 0 0\nm2 0 0\nm3 0 20"]
    lines += ["[PIPES]", *(f"p{i} m{i - 1} m{i} 300 200 100" for i in (1, 2, 3))]
    (tmp_path / "main.inp").write_text("\n".join(lines))
    site = network_site(tmp_path / "main.inp", ["m3"], faults=["m1", "m2"])
    (event,) = events_of(site, simulated(site, injection("m2", "2 h", end), duration="7 h"))
    assert event.evidence["sources_that_fit"] == 2
    assert event.evidence.get("grab_sample", {}).get("at") == (None if end else "m1")
    assert event.evidence["injection_end_s"] == pytest.approx((4 if end else 7) * HOUR_S, abs=900)


def test_a_live_shortlist_depends_on_neither_the_blocks_nor_the_questions():
    site = network_site("wntr:Net1", NET1_SENSORS)
    block = simulated(site, injection("21", "2 h", "4 h"), duration="10 h")
    whole, cut = water_diagnosis(site), water_diagnosis(site)
    whole.feed(block)
    for row in range(0, len(block), 7):
        cut.feed(block[row : row + 7])
        before = [event.to_json() for event in cut.events]
        cut.cover()
        assert [event.to_json() for event in cut.events] == before
    assert whole.events[0].candidates
    assert [e.to_json() for e in whole.events] == [e.to_json() for e in cut.events]


def test_a_log_may_start_later_than_the_network():
    site = network_site("wntr:Net1", NET1_SENSORS, first_sample="11 h")
    (event,) = events_of(site, simulated(site, injection("22", "4 h", "6 h")))
    assert event.candidates[0] == "22"
    assert event.evidence["injection_start_s"] == pytest.approx(4 * HOUR_S, abs=900)


def test_a_live_shortlist_ends_as_that_of_the_whole_log():
    site = network_site("wntr:Net1", NET1_SENSORS)
    block = simulated(site, injection("21", "2 h", "4 h"), period="20 s", duration="12 h")
    live, early = water_diagnosis(site), None
    for row in range(0, len(block), 30):
        live.feed(block[row : row + 30])
        early = early or [event.candidates for event in live.events]
    live.finish()
    assert "21" in early[0]
    assert [e.to_json() for e in live.events] == [e.to_json() for e in events_of(site, block)]


@pytest.mark.parametrize("noise", ["0.02 mg/L", None])
@pytest.mark.parametrize("period_s", [300, 3600])
def test_clean_days_raise_nothing(noise, period_s):
    """With a background, or readings cut off at zero; and with spikes, and a dead sensor."""
    site, t_s = network_site(noise=noise), np.arange(0, 5 * DAY_S, period_s)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        values = (2e-5 * rng.normal(20 * (seed % 2), 1, (len(t_s), len(NET3_SENSORS)))).clip(0)
        values[[30, 70, 100], [0, 3, 3]] = 5e-3
        values[:, 5] = np.nan
        assert events_of(site, Block.of(t_s, values), 6 * HOUR_S if seed > 1 else None) == []


def test_without_readings_it_is_blind():
    diagnosis = water_diagnosis(network_site("wntr:Net1", NET1_SENSORS))
    diagnosis.feed(Block.of(np.arange(50) * 300.0, np.full((50, 3), np.nan)))
    diagnosis.finish()
    assert diagnosis.cover().blind
    assert not diagnosis.events


def test_proposed_sensors_see_more_than_random_ones():
    proposal = place(network_site("wntr:Net1", ["11"]), 3, keep=True, seed=1).figures
    assert proposal["sensors"][0] == "11"
    assert len(set(proposal["sensors"])) == 3
    trial = proposal["trial"]
    assert trial["proposed"]["seen_share"] > trial["random"]["seen_share"] + 0.1


@pytest.mark.parametrize("noise", ["0.02 mg/L", None])
def test_a_spike_in_the_first_row_does_not_dull_the_sensor(noise):
    site = network_site("wntr:Net1", ["32"], noise)
    values = 2e-5 * np.random.default_rng(0).normal(10, 1, (200, 1))
    values[0] = 1e-2
    values[150:170] += 2e-4
    (event,) = events_of(site, Block.of(300.0 * np.arange(200), values))
    assert 150 * 300 <= event.start_s < 155 * 300


def test_a_long_gap_after_an_alarm_leaves_its_shortlist():
    site = network_site("wntr:Net1", NET1_SENSORS)
    block = simulated(site, injection("21", "2 h", "4 h"), duration="14 h")
    t_s = block.t_s + 400 * DAY_S * (block.t_s > 12 * HOUR_S)
    assert events_of(site, Block.of(t_s, block.values))[0].candidates[0] == "21"


def test_flows_repeat_weekly_after_the_fifth_week():
    network = WaterNetwork(network_site("wntr:Net1", []))
    fifth, late = (network.flows(day * DAY_S, (day + 1) * DAY_S) for day in (30, 30 + 7 * 50))
    assert late.start_s == 380 * DAY_S
    assert np.array_equal(late.passed_m3, fifth.passed_m3)
