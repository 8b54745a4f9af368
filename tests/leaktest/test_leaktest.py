import numpy as np
import pytest
from typer.testing import CliRunner

import gas_lines
import lines
import manifolds
from linewalker.base.diagnosis import Cover
from linewalker.base.errors import InputError
from linewalker.base.events import Event
from linewalker.base.samples import Block
from linewalker.kinds.table import load_site, parse_site, start_diagnosis
from linewalker_hil.leaktest.healthy_pass import HealthyPass, run_healthy
from linewalker_hil.leaktest.model import Leak, LeakPlace
from linewalker_hil.leaktest.report import verdict
from linewalker_hil.leaktest.run import LeakTest, leak_model
from linewalker_hil.leaktest.snapshot import restored, snapshot
from linewalker_hil.leaktest.trial import Trial, attributed
from linewalker_hil.shipped import example
from linewalker_tools.cli import app
from peers import linewalker_json, public_data


def oil():
    site = lines.line(lines.OIL)
    return site, lines.samples(site, "1500 s", lines.leak("9 km", 3, "1000 s")), 600, 900


def gas():
    return gas_lines.line(), gas_lines.record(gas_lines.line(), [gas_lines.leak(30, 8)]), None, 900


def manifold(model):
    site = parse_site(manifolds.lox_table(model))
    return site, manifolds.samples(site, manifolds.leak("s2", 2)), None, 0.9


@pytest.mark.parametrize(
    "make", [oil, gas, lambda: manifold("lumped"), lambda: manifold("distributed")]
)
def test_a_snapshot_goes_on_as_the_diagnosis_itself_does(make):
    site, log, baseline_s, then_s = make()
    before, after = log.split(then_s)
    diagnosis = start_diagnosis(site, baseline_s)
    diagnosis.feed(before)
    outcomes = []
    for one in (restored(snapshot(diagnosis)), diagnosis):
        one.feed(after)
        one.finish()
        outcomes.append([(event.start_s, event.headline()) for event in one.events])
    assert outcomes[0] == outcomes[1] and outcomes[0][0][1].startswith("leak")


def test_a_snapshot_keeps_views_of_an_array():
    whole = np.zeros((3, 4), order="F")
    whole, view = restored(snapshot((whole, whole[1:, ::2])))
    view += 1
    assert whole.tolist() == [[0, 0, 0, 0], [1, 0, 1, 0], [1, 0, 1, 0]]


def test_a_leak_gets_no_credit_for_an_alarm_that_the_log_raises_anyway():
    old, false = Event("leak", 50), Event("leak", 300)
    assert attributed([old, Event("leak", 300)], [old, false], 100, 1) == (None, None, [])
    grown = Event("leak", 50, grew_s=130)
    assert attributed([grown], [old], 100, 1) == (grown, 30, [])
    others = [Event("leak", 120, 140, withdrawn=True), Event("sensor", 140, channel="q")]
    assert attributed(others, [], 100, 1) == (None, None, others)


def test_time_blind_counts_the_cover_and_gaps():
    class BlindAfter:
        events, latest_s = [], 0.0

        def feed(self, block):
            self.latest_s = block.t_s[-1]

        def finish(self):
            pass

        def cover(self):
            return Cover("", blind=self.latest_s >= 900)

    t_s = np.delete(np.arange(1001.0), slice(201, 400))
    log = Block.of(t_s, np.zeros((len(t_s), 1)))
    done = run_healthy(BlindAfter(), [log], (0, 1000), 1, np.array([500.0]), 50, 20, lambda _: None)
    assert done.blind_s == pytest.approx(300)
    assert Block.join(done.windows[0].blocks).t_s.tolist() == list(range(500, 520))


@pytest.fixture(scope="module")
def healthy(tmp_path_factory):
    log = tmp_path_factory.mktemp("leaktest") / "healthy.csv"
    assert (
        not CliRunner()
        .invoke(app, ["simulate", str(example("gas-100km.toml")), "-o", log])
        .exit_code
    )
    return example("gas-100km.toml"), log


def test_the_command_reports_the_four_measures(healthy, tmp_path):
    options = "--baseline", "2h", "--runs", 2, "--report", tmp_path / "r.html"
    result = linewalker_json("leaktest", *healthy, *options)
    trials = sorted(result["trials"], key=lambda trial: trial["rate_kg_s"])
    assert len({trial["position_m"] for trial in trials}) > 2
    assert not trials[0]["found"] and trials[0]["delay_s"] is None
    assert trials[-1]["found"] and 0 < trials[-1]["delay_s"] < 1800
    assert abs(trials[-1]["rate_error"]) < 0.1 and abs(trials[-1]["position_error_m"]) < 5e3
    assert result["sensitivity"]["promised_found"] > 2
    assert result["reliability"]["false_leak_alarms"] == result["robustness"]["blind_s"] == 0
    assert "Delay against size" in (tmp_path / "r.html").read_text()


def test_the_laboratory_record():
    log, sizes = public_data("lab-line/three-pumps.csv"), ("--size", "10 %", "--size", "0.01 %")
    options = "--baseline", "3min", "--runs", 1, *sizes
    large, small = linewalker_json("leaktest", example("lab-line.toml"), log, *options)["trials"]
    assert large["found"] and abs(large["rate_error"]) < 0.3 and not small["found"]


@pytest.mark.parametrize(
    "options", [("--size", "3 bar"), ("--size", "90 %"), ("--baseline", "9d"), ("--watch", "9d")]
)
def test_bad_options_are_refused(healthy, options):
    error = CliRunner().invoke(app, ["leaktest", *map(str, healthy), *options]).exception
    assert isinstance(error, InputError) and error.place == options[0]


def test_on_a_real_burn_leaks_are_shares_that_open_fast_and_slowly_while_it_runs():
    log = public_data("stands/hybrid-unstable.csv")
    result = linewalker_json(
        "leaktest", example("hybrid-stand.toml"), log, "--size", "45 %", "--runs", 2
    )
    trials = result["trials"]
    assert [trial["opening_s"] for trial in trials] == pytest.approx([0.0025, 0.2])
    assert all(t["rate_kg_s"] is None and t["share_of_flow"] == 0.45 for t in trials)
    assert all(trial["found"] and 1 < trial["onset_s"] < 11 for trial in trials)


def test_a_limit_is_not_said_to_have_held_while_a_larger_leak_was_missed():
    def said(*more):
        found = Trial(
            Leak(LeakPlace("a", None), 0.1, 1, 0.01), "", 1, 0.04, None, 2, Event("leak", 1)
        )
        healthy = HealthyPass([], Cover(""), [], 8, 0, [])
        return verdict(LeakTest(healthy, [found, *more], [], ""))

    assert "limit held" in said()[0] and said()[1] == ""
    for stated, within_s in ((None, None), (0.15, None), (0.04, 0.1)):
        leak = Leak(LeakPlace("a", None), 0.2, 2, 0.2)
        text, tone = said(Trial(leak, "", 1, stated, None, 2, within_s=within_s))
        assert "held" not in text and "0.2 kg/s were missed" in text and tone


def test_a_site_that_cannot_leak_is_refused():
    with pytest.raises(InputError, match=r"\[feed\] or a \[line\]"):
        leak_model(load_site(example("water-13.toml")))
