"""Whole simulated runs: a leak, a blockage, a stray valve and a lying sensor are told apart."""

import json

import numpy as np
import pytest

from linewalker.base.samples import Block
from linewalker.kinds.table import diagnose, kind_of, parse_site, run_through
from linewalker.logs.writer import LogWriter
from linewalker_hil.kinds.feed.runs import play, run_trial
from linewalker_hil.kinds.feed.runs_stands import random_stand
from linewalker_hil.shipped import example
from peers import linewalker_json
from stands import LOAD_CELL, METER, OPENING, bias, blockage, diagnosed, leak, run, stand


def only(site, *faults, earlier=None, **changes):
    (event,) = diagnosed(site, run(site, *faults, **changes), earlier).events
    return event


@pytest.mark.parametrize("seed", range(2))
def test_a_leak_that_is_found_is_found_no_later_at_3_10_and_100_times_the_size(seed):
    site, rng = stand(), np.random.default_rng(seed)
    ramp_s, start_s = rng.uniform((0.01, 3), (0.3, 5))
    events = [
        only(site, leak(0.1 * k, ramp_s, start_s=start_s), seed=seed) for k in (1, 3, 10, 100)
    ]
    assert [(event.kind, event.rupture) for event in events] == [("leak", False)] * 3 + [
        ("leak", True)
    ]
    # A rupture is told from a shutdown by what the supply does in the next third of a second.
    assert max(event.start_s for event in events) < events[0].start_s + 0.2
    assert events[0].rate_kg_s == pytest.approx(0.093, rel=0.2)


def test_with_three_pressures_a_tie_goes_to_the_leak_and_names_the_rest():
    event = only(
        stand(), bias("p_manifold", "-0.9 bar") | {"end": "7.4 s"}, earlier=run(stand(), seed=5)
    )
    assert event.kind == "leak"
    assert {"a low reading of p_manifold", "run valve closing"} <= set(event.could_also_be)


def test_a_sensor_that_is_still_wrong_after_shutdown_takes_the_blame():
    site, steady = stand(), {"pressure": "20 barg", "chamber": True}
    events = diagnosed(site, run(site, bias("p_manifold", "1.5 bar"), chamber=steady)).events
    assert [(e.kind, e.withdrawn, e.channel) for e in events] == [
        ("blockage", True, None),
        ("sensor", False, "p_manifold"),
    ]


@pytest.mark.parametrize("channel", [METER, LOAD_CELL], ids=["meter", "load cell"])
def test_a_measured_flow_tells_a_leak_from_a_sensor_and_from_a_throttled_valve(channel):
    site = stand(channel)
    found = only(site, leak(0.1))
    assert (found.kind, found.where) == ("leak", "manifold")
    assert "run valve closing" not in found.could_also_be
    lying = only(site, bias("p_manifold", "2 bar"))
    assert (lying.channel, lying.fault) == ("p_manifold", "bias")
    throttled = {"at": "run valve", "to": "70 %", "start": "4 s", "ramp": "0.1 s"}
    assert diagnosed(site, run(site, moves=[throttled])).events == []


def test_a_tanks_sensor_that_steps_alone_is_blamed():
    event = only(stand(), bias("p_tank", "3 bar"))
    assert (event.channel, event.evidence["error"]) == ("p_tank", pytest.approx(3, rel=0.2))


@pytest.mark.parametrize("percent", [30, 95])
def test_a_blocked_injector(percent):
    event = only(stand(), blockage(percent))
    assert (event.kind, event.where) == ("blockage", "injector")
    assert event.rate_share == pytest.approx(percent / 100, abs=0.06)


def test_a_valve_that_does_not_follow_its_command():
    site, smooth = stand(OPENING), {"pressure": "20 barg", "chamber": True}
    shut = only(site, blockage(0, 0, "run valve", "valve", start_s=0), chamber=smooth)
    assert (shut.kind, shut.where) == ("blockage", "run valve")
    passing = only(site, blockage(100, 0, "run valve", "valve", start_s=6))
    assert (passing.kind, passing.where, passing.start_s > 7.8) == ("leak", "run valve", True)


def test_commanded_throttling_is_no_fault_and_hides_no_leak():
    site = stand(OPENING)
    moves = [
        {"at": "run valve", "to": to, "start": start, "ramp": "0.3 s"}
        for to, start in (("60 %", "3 s"), ("100 %", "5 s"))
    ]
    assert diagnosed(site, run(site, moves=moves)).events == []
    assert only(site, leak(0.15, start_s=3.1), moves=moves).kind == "leak"


def test_a_leak_grows_or_ends_as_one_event():
    grown = only(stand(), leak(0.1, start_s=2.5), leak(0.1, start_s=5.5))
    assert grown.rate_kg_s == pytest.approx(0.19, rel=0.2) and 5.5 < grown.grew_s < 6
    assert 6 < only(stand(), leak(0.1, start_s=3, end="6 s")).end_s < 6.5


def test_a_leak_that_is_there_from_the_start_shows_against_an_earlier_run():
    event = only(stand(), leak(0.15, start_s=0.5), earlier=run(stand(), seed=5))
    assert event.kind == "leak" and event.start_s < 2.2


def test_90_ms_of_zeros_is_no_leak_and_hides_none():
    site = stand()
    for faults in ([], [leak(0.1, 0.01)]):
        log = run(site, *faults)
        log.values[(log.t_s > 4) & (log.t_s < 4.09), 1] = site.scales[1].offset
        assert [event.kind for event in diagnosed(site, log).events] == ["leak"] * len(faults)


def test_the_result_does_not_depend_on_how_the_rows_are_cut():
    site = stand()
    log = run(site, leak(0.1))
    cuts = [0, 3, *np.sort(np.random.default_rng(0).choice(range(4, len(log)), 40, False)), None]
    pieces = [log[a:b] for a, b in zip(cuts, cuts[1:], strict=False)]
    whole, cut = (diagnose(site, blocks).events for blocks in ([Block.join(pieces)], pieces))
    assert [event.to_json() for event in cut] == [event.to_json() for event in whole] != []


@pytest.mark.parametrize("row", ["healthy", "leak", "blockage"])
def test_random_stands_with_an_earlier_run(row):
    for score, _ in (run_trial((100, number, row)) for number in range(2)):
        assert (score.false_events, score.delay_s is None) == (0, row == "healthy")
        assert score.right_place is not False


def test_analyze_takes_an_earlier_runs_log_and_sets_the_resistances_beside_it(tmp_path):
    site = stand()
    for name, log in (("earlier", run(site, seed=5)), ("now", run(site, leak(0.02, 1.5)))):
        with (tmp_path / f"{name}.csv").open("w") as file:
            LogWriter(file, site).write(log)
    words = ("analyze", example("ethanol-stand.toml"), tmp_path / "now.csv")
    assert linewalker_json(*words)["events"] == []
    taught = linewalker_json(
        *words, "--baseline", tmp_path / "earlier.csv", "--report", tmp_path / "r.html"
    )
    assert [event["kind"] for event in taught["events"]] == ["leak"]
    assert "Earlier CdA" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    "case",
    [
        (8, 6, "healthy"),
        (9, 13, "healthy"),
        (8, 11, "leak"),
        (9, 4, "blockage"),
        (21, 91, "healthy"),
    ],
    ids=[
        "a quicker start",
        "branches that settle",
        "a hunting regulator",
        "behind a venturi",
        "a cause that moves no reading",
    ],
)
def test_random_stands_that_mislead(case):
    site, earlier, log, _, injected = play(*case)
    events = diagnosed(site, log, earlier).events
    assert [(e.kind, e.where) for e in events] == [(e.kind, e.where) for e in injected]


def test_a_fault_is_not_taken_back_for_a_sensor_while_the_stand_runs():
    site, earlier, log, _, _ = play(7, 13, "leak")
    assert [(e.kind, e.withdrawn) for e in diagnosed(site, log, earlier).events] == [
        ("leak", False)
    ]


def test_cavitation_is_allowed_for_whatever_the_restriction_is_called():
    _, earlier, log, _, (fault,) = play(10, 22, "leak")
    tables = json.dumps(random_stand(np.random.default_rng([10, 22])).site())
    site = parse_site(json.loads(tables.replace("venturi", "orifice")))
    assert [(e.kind, e.where) for e in diagnosed(site, log, earlier).events] == [
        ("leak", fault.where)
    ]


def test_an_earlier_log_is_read_once():
    site = stand()
    taught = run_through(kind_of(site).after(site, iter([run(site, seed=5)]), 9), [run(site)])
    assert taught.cover().figures["smallest_leak_share"]["manifold"] < 0.05  # and 0.15 untaught
