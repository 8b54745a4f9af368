"""A zero that is entered while a feed site runs raises nothing, and hides nothing."""

import pytest

from linewalker.kinds.table import load_site
from linewalker.monitor import view
from linewalker_hil.scenario import Scenario
from linewalker_hil.shipped import example
from stations import Bench


def burn(folder, leak_s):
    disturbances = {
        "junction": {"tank": {"pressure": "40 barg"}, "chamber": {"pressure": "20 barg"}},
        "link": {"run valve": {"drop": "4 bar"}},
    }
    leak = {"kind": "leak", "at": "manifold", "rate": "0.1 kg/s", "start": f"{leak_s} s"}
    scenario = Scenario.model_validate({"disturbances": disturbances, "fault": [leak]})
    return Bench(load_site(example("ethanol-stand.toml")), folder, scenario=scenario)


def rezero(bench):
    """By as much as the leak will move it."""
    bench.start()
    bench.run(2, 0.5)
    true_barg = view.state(bench.station)["channels"][1]["value"] - 1.5
    bench.station.set_zero("p_manifold", true_barg)
    return true_barg


def test_a_zero_takes_effect_through_a_restart_with_no_event_and_no_blind_time(tmp_path):
    with burn(tmp_path, 9.5) as bench:
        true_barg, states = rezero(bench), []
        for step in range(14):
            if step in (1, 13):
                bench.station.save()
                bench.kill()
                bench.start()
            bench.run(0.5, 0.5)
            states.append(view.state(bench.station))
        assert not any(state["cover"]["blind"] or state["events"] for state in states)
        assert states[0]["calibration"] and states[-1]["banner"]["text"] == "No fault found"
        assert states[-1]["channels"][1]["value"] == pytest.approx(true_barg, abs=0.1)
        bench.run(2, 0.5)
        assert bench.alarms() == {"event:1": "unacknowledged"}


def test_a_leak_that_opens_with_a_new_zero_is_not_learned_as_normal(tmp_path):
    with burn(tmp_path, 2.0) as bench:
        rezero(bench)
        bench.run(7, 0.5)
        (event,) = view.state(bench.station)["events"]
        assert (event["kind"], event["end_s"]) == ("leak", None) and bench.station.calibration()


def test_a_sensor_that_is_out_of_service_leaves_the_stand_s_diagnosis_too(tmp_path):
    with burn(tmp_path, 60.0) as bench:
        station = bench.start()
        bench.run(2, 0.5)
        station.set_in_service("p_manifold", False)
        bench.run(1, 0.5)
        assert station.cover().reason == "no usable reading of p_manifold" and not bench.events()
