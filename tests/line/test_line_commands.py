import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from lines import GAS, HOUR, OIL, diagnosed, line, samples, shipped, simulation
from linewalker.base.errors import InputError
from linewalker.kinds.line.model.capability import assess_model
from linewalker.kinds.line.model.limit import DetectionLimits
from linewalker_hil.kinds.line.ranking import TABLE_5, rankings
from linewalker_hil.kinds.line.study import run_study
from linewalker_hil.study import Runner
from peers import linewalker_json


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"diameter": "10 m", "length": "5 m"}, "less than the length"),
        ({"roughness": "0.1 m"}, "tenth of the diameter"),
        ({"elevation": [["0 km", "0 m"], ["60 km", "9 m"]]}, "should run from 0 m"),
        ({"elevation": [["0 km", "0 m"], ["0 km", "9 m"]]}, "should increase"),
        ({"elevation": [["0 m", "0 km"], ["9 m", "100 km"]]}, "write [distance, height]"),
        ({"nominal": {"flow": "3 bar"}}, "cannot be converted"),
        ({"nominal": {"flow": "3 m3/h"}}, "standard volume"),
        ({"fluid": {"phase": "gas", "density": "80 kg/m3"}}, "follows its pressure"),
        ({"leak": {"friction": "colebrook"}}, "needs the roughness"),
        ({"leak": {"model": "thomas"}}, "not known here"),
        ({"heat_transfer": "3 W/m2/K"}, "with a composition"),
    ],
)
def test_a_line_that_cannot_be_is_refused(keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        line(GAS, **keys)


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"fluid": {"phase": "gas"}}, "line.fluid.sound_speed"),
        ({"fluid": {"phase": "liquid"}}, "line.fluid.density"),
        ({"nominal": None}, "line.nominal"),
        ({"nominal": {"inlet_pressure": "10 bar", "flow": "400 kg/s"}}, "line.nominal.flow"),
    ],
)
def test_simulating_names_the_key_that_is_wanting(keys, key):
    with pytest.raises(InputError) as refusal:
        simulation(line(GAS, **keys), "1 h")
    assert refusal.value.place == key


@pytest.mark.parametrize("table", [GAS, OIL], ids=["gas", "oil"])
def test_any_two_nominal_values_give_the_third(table):
    stated = samples(line(table), "1 min", errors={}).values.mean(axis=0)
    nominal = {"outlet_pressure": f"{stated[1]} Pa", "flow": f"{stated[2]} kg/s"}
    derived = samples(line(table, nominal=nominal), "1 min", errors={}).values.mean(axis=0)
    assert derived == pytest.approx(stated, rel=2e-3)


def test_check_promises_what_the_diagnosis_starts_from_and_a_baseline_does_better():
    site = shipped("gas-100km")
    promised, block = assess_model(site).figures["smallest_leak_kg_s"]["2 h"], samples(site, "7 h")
    unlearned = DetectionLimits(diagnosed(site, block.split(HOUR)[0]).estimator).within(2 * HOUR)
    assert promised == pytest.approx(unlearned, rel=0.4)
    assert diagnosed(site, block, 6 * HOUR).cover().figures["smallest_leak_kg_s"] < promised / 1.5


@pytest.mark.parametrize("name", ["gas-export", "lab-line"])
def test_check_says_what_it_lacks_for_a_figure(name):
    capability = assess_model(shipped(name))
    assert capability.figures["smallest_leak_kg_s"] is None
    assert "line.nominal" in capability.sections[-1].text


def test_the_demo_finds_its_leak_and_draws_it(tmp_path):
    result = linewalker_json("demo", "line", cwd=tmp_path)
    (event,), (injected,) = result["events"], result["injected"]
    assert abs(event["position_m"] - injected["position_m"]) < 2 * event["position_sd_m"] < 5000
    assert event["rate_kg_s"] == pytest.approx(injected["rate_kg_s"], rel=0.1)
    report = (tmp_path / "linewalker-line.html").read_text()
    assert all(part in report for part in ("95 % interval", "modelled", "threshold"))


def test_rankings_of_the_papers_table_are_its_own():
    ranks = rankings(TABLE_5)
    assert ranks["GOL"] == pytest.approx(0)
    assert ranks["AOI"] == pytest.approx([0.629, 0.504, 0.667, 0.601], abs=1e-3)
    assert ranks["DRA"] == pytest.approx([1.424, 1.552, 1.414, 1.450], abs=1e-3)


def test_a_short_study_meets_the_published_size_deviation():
    with ThreadPoolExecutor(1) as pool:
        figures = run_study(Runner(pool), 2, 7).figures
    assert figures["models"]["atm"]["size_sd_kg_s"] == pytest.approx(0.013, rel=0.4)
    assert figures["position_rmse_m"]["0.4"]["cramer_rao"] == pytest.approx(1460, rel=0.01)
    assert figures["healthy"]["false_events"] == 0
    assert figures["leaks"]["1 %"]["located"] == 2
