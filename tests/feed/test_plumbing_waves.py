"""The wave method on plumbing, and on manifolds that are not always running as their site says."""

import tomllib

import numpy as np
import pytest

from linewalker.base.samples import Block
from linewalker.kinds.feed.arming import LongestRun
from linewalker.kinds.feed.diagnosis import FeedDiagnosis, carries_waves
from linewalker.kinds.feed.distributed.linearise import linearise
from linewalker.kinds.feed.distributed.waveguide import ramp
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.operating_point import LoggedPoint
from linewalker.kinds.table import load_site, parse_site, run_through
from linewalker.logs.reader import Log
from linewalker_hil.shipped import example
from manifolds import EQUAL, leak, lox_table, manifold, samples
from peers import public_data

ORIFICES = manifold(*EQUAL, ends="orifice")
RUN = tomllib.loads(example("ethanol-run.scenario.toml").read_text())


def heard(site, block, baseline_s=None, healthy=None):
    return run_through(FeedDiagnosis(site, baseline_s, healthy), [block])


def stand(*taps, noise="0.02 bar"):
    """The ethanol stand, with further taps as (pipe, metres along it)."""
    table = tomllib.loads(example("ethanol-stand.toml").read_text())
    table["channel"] += [
        {"name": f"p{i}", "measures": "pressure", "unit": "barg", "at": at, "along": f"{along} m"}
        for i, (at, along) in enumerate(taps)
    ]
    table["channel"] = [channel | {"noise": noise} for channel in table["channel"]]
    return parse_site(table)


def run(site, *faults, seconds=3.6, seed=3):
    return samples(
        site, *faults, seconds=seconds, seed=seed, move=RUN["move"],
        disturbances=RUN["disturbances"], errors={"sound_speed": "-2 %"},
    )  # fmt: skip


def test_the_delay_lines_follow_the_plant_through_a_valve_an_injector_and_a_chamber():
    site = stand(("outlet", 1), ("run line", 0.5), noise="1e-6 bar")
    build = {
        "junction": {"chamber": {"pressure": "20 barg", "chamber": True}},
        "link": {"run valve": {"drop": "7 bar"}},
        "damping": "0 1/s",
    }
    hole = leak("run line", 0.01, 0.01, along="1.4 m", ramp="5 ms")
    truth = samples(site, hole, seconds=0.08, disturbances=build).values
    drive = 0.01 * (1 - np.cos(np.pi * ramp(80, 12, 10, 5))) / 2
    vessel, chamber = (
        np.linalg.norm(truth - truth[0] - line.respond((2, 0.6), drive, 1e-3, 12, orifice=True))
        / np.linalg.norm(truth - truth[0])
        for line in linearise(LoggedPoint(site, truth[0]))
    )
    assert chamber < 0.05 and vessel > 0.2


def test_a_manifold_given_as_plumbing_is_the_same_waveguide():
    fluid, ends = lox_table()["feed"]["fluid"], ["tee", "e1", "e2", "e3"]
    sizes = {"length": "2 m", "diameter": "0.135 m", "roughness": "1.5 um"}
    feed = {
        "fluid": fluid,
        "junction": [{"name": "air", "pressure": "0 barg"}],
        "pipe": [{"name": "main", "from": "tank", "to": "tee", **lox_table()["feed"]["main"]}]
        + [{"name": f"s{i}", "from": "tee", "to": f"e{i}", **sizes} for i in (1, 2, 3)],
        "restriction": [
            {"name": f"r{end}", "from": end, "to": "air", "flow": "250 kg/s"} for end in ends[1:]
        ],
    }
    channels = [{"name": at, "measures": "pressure", "at": at, "unit": "bar"} for at in ends]
    site, old = parse_site({"feed": feed, "channel": channels}), Manifold(ORIFICES)
    ((plumbed,), (plain,)) = linearise(LoggedPoint(site, old.at_rest())), linearise(old)
    assert plumbed.reflection == pytest.approx(plain.reflection, abs=1e-3)
    block = samples(ORIFICES, leak("s2", 2.5, 2, along="1.2 m"), seconds=2.4)
    (event,) = heard(site, block).events
    assert (event.where, event.rate_kg_s) == ("s2", pytest.approx(2.5, rel=0.15))
    assert event.position_m == pytest.approx(1.2, abs=0.2)


def test_a_small_leak_in_a_burn_is_placed_from_its_pipes_start_past_a_tap():
    site = stand(("run line", 0.5))
    block = run(site, leak("run line", 0.03, 3.1, along="1.4 m", ramp="3 ms"))
    (event,) = heard(site, block).events
    assert event.where == "run line" and abs(event.position_m - 1.4) < 3 * event.position_sd_m < 0.5
    assert event.rate_kg_s == pytest.approx(0.03, rel=0.2) and event.start_s < 3.11


def test_a_whole_healthy_run_raises_nothing_and_lets_the_next_be_heard_sooner():
    site = stand()
    earlier = run(site, seconds=9, seed=4)
    diagnosis = FeedDiagnosis(site)
    diagnosis.feed(earlier[:900])
    assert diagnosis.cover().blind and diagnosis.cover().is_at_rest
    assert not run_through(diagnosis, [earlier[900:]]).events
    block = run(site, leak("run line", 0.02, 2.3, ramp="3 ms"), seconds=2.7)
    (running := LongestRun(site)).take(earlier)
    assert [event.where for event in heard(site, block, healthy=running.rows).events] == [
        "run line"
    ]


@pytest.mark.parametrize("form", ["sites/small-stand.toml", "inputs/logs/stand.toml"])
def test_a_valves_loss_does_not_split_a_leak_and_its_moves_blame_no_sensor(form):
    site = load_site(public_data(f"../{form}"))
    healthy, leaky = (
        run_through(FeedDiagnosis(site), Log(site, public_data(f"../field/stand/{name}.csv.gz")))
        for name in ("healthy", "leak-with-waves")
    )
    (event,) = leaky.events
    assert not healthy.events and event.where.startswith("run")
    assert event.rate_kg_s == pytest.approx(0.1, rel=0.15)
    assert abs(event.position_m - 1.5) < 2.5 * event.position_sd_m < 0.4


def test_plumbing_without_pipes_has_no_waves():
    assert not carries_waves(load_site(example("hybrid-stand.toml")))


@pytest.mark.parametrize("model", ["distributed", "lumped"])
def test_a_chill_down_and_a_run_of_zeros_are_no_faults_and_hide_no_leak(model):
    site = parse_site(lox_table(model))
    block = samples(site, leak("s2", 0.6, 3.55), seconds=4)
    cooled_s = np.maximum(block.t_s[:, None] - [1.0, 1.3, 1.4, 1.5], 0)
    block.values[:, 4:] += 203 * np.exp(-cooled_s / 0.8)
    block.values[2050:2140] = 0
    assert [(e.where, e.start_s > 3.5) for e in heard(site, block, 0.9).events] == [("s2", True)]


def test_samples_that_are_too_slow_leave_it_blind_with_the_reason():
    cover = heard(ORIFICES, samples(ORIFICES, seconds=12, period="50 ms"), 5).cover()
    assert cover.blind and "20 samples a second" in cover.reason


def test_the_period_is_the_usual_one_and_not_the_first():
    block = samples(ORIFICES, leak("s1", 5, 2.5), seconds=3.3)
    kept = np.r_[:150, 150:3300:2]
    diagnosis = heard(ORIFICES, Block.of(block.t_s[kept], block.values[kept]))
    assert diagnosis.design.dt_s == 0.002
    assert [event.where for event in diagnosis.events] == ["s1"]


def test_a_manifold_whose_valves_open_late_is_heard_from_then_on():
    running = samples(ORIFICES, leak("s3", 4, 2.5), seconds=3)
    opened = np.clip((running.t_s[:, None] - 0.8) / 0.3, 0, 1)
    shut = (6e5 - Manifold(ORIFICES).at_rest()) * (1 - opened**2)
    found = heard(ORIFICES, Block.of(running.t_s, running.values + shut)).events
    assert [event.where for event in found] == ["s3"]
