"""The whole diagnosis on pipes that carry waves, with a speed of sound that the site has wrong."""

from types import SimpleNamespace

import numpy as np
import pytest

import linewalker
from linewalker.kinds.feed.models import design_feed
from linewalker.kinds.feed.notes import Notes
from linewalker.kinds.table import design_nodes, diagnose, kind_of, parse_site
from linewalker.logs.writer import write_log
from linewalker_hil.kinds.feed.stands import FIELD, untold
from linewalker_hil.shipped import example
from manifolds import EQUAL, leak, lox_table, manifold, samples, sensor

ORIFICES, IDEAL = manifold(*EQUAL, ends="orifice"), manifold(*EQUAL, ends="ideal")
TOLD = manifold(*EQUAL, ends="orifice", demand=True)
SLOWER = {"sound_speed": "-3 %"}


def run(site, *faults, built=None, baseline_s=None, **keys):
    return diagnose(
        site, [samples(built or site, *faults, **{"errors": SLOWER, **keys})], baseline_s
    )


def move(to_kg_s, ramp_s, start_s=1):
    return [{"at": "s1", "to": f"{to_kg_s} kg/s", "start": f"{start_s} s", "ramp": f"{ramp_s} s"}]


@pytest.mark.parametrize(
    ("site", "at", "along", "rate"),
    [
        (ORIFICES, "s2", 0.8, 2.5),
        (ORIFICES, "main", 5, 2.5),
        (IDEAL, "s3", 1.4, 0.5),
        (IDEAL, "main", 8, 5),
    ],
)
def test_a_leak_gets_its_pipe_place_rate_opening_and_wave_speed(site, at, along, rate):
    (event,) = run(site, leak(at, rate, along=f"{along} m", ramp="2 ms")).events
    assert (event.where, event.rate_kg_s) == (at, pytest.approx(rate, rel=0.15))
    assert abs(event.position_m - along) < 3 * event.position_sd_m < (1.5 if at == "main" else 0.4)
    assert event.onset_s == pytest.approx(1, abs=0.002) and event.start_s < 1.05
    fitted = event.evidence["second_opinion"]
    assert fitted["opening_s"] < 0.003
    assert fitted["sound_speed_m_s"] == pytest.approx(0.97 * 908, rel=0.015)


@pytest.mark.parametrize("branches", [1, 2, 6])
def test_twice_the_cover_is_found_on_unequal_manifolds_whose_ends_are_not_stated(branches):
    rng = np.random.default_rng(300 + branches)
    built = manifold(*rng.uniform((1, 0.08, 60), (5, 0.15, 150), (branches, 3)), ends="orifice")
    cover = design_feed(site := untold(built)).smallest_leaks_kg_s()
    for at in ("main", f"s{branches}"):
        (event,) = run(site, leak(at, 2 * cover[at], ramp="5 ms"), built=built).events
        assert event.kind == "leak" and event.where in (at, None) and event.start_s < 1.05


def test_the_cover_is_the_worst_that_unknown_ends_allow_and_says_so():
    stated, unknown = (run(site, built=ORIFICES).cover() for site in (ORIFICES, IDEAL))
    assert (
        unknown.figures["smallest_leak_kg_s"]["s1"]
        > 1.5 * stated.figures["smallest_leak_kg_s"]["s1"]
    )
    assert "ends are not known" in unknown.summary and "ends are not" not in stated.summary
    assert "not been checked" in stated.summary and not stated.figures["model_checked"]


def test_a_baseline_learns_field_noise_and_a_leak_under_it_is_named():
    hole = leak("s3", 6, 7, along="1.3 m", ramp="10 ms")
    diagnosis = run(
        ORIFICES, hole, disturbances=FIELD | {"ripple": "0.5 %"}, seconds=7.5, baseline_s=4
    )
    (event,) = diagnosis.events
    assert (event.where, event.rate_kg_s) == ("s3", pytest.approx(6, rel=0.25))
    figures = diagnosis.cover().figures
    assert figures["dismissed_alarms"] == 0 and 1.2 < figures["smallest_leak_kg_s"]["s3"] < 3.3


def test_the_checks_jump_follows_the_learned_noise():
    healthy = samples(ORIFICES, disturbances={"tap_noise": "3 %"}, seconds=2)
    stated, learned = (
        design_feed(ORIFICES, h).plan["checks"]["channels"][0][1] for h in (None, healthy)
    )
    step = np.diff(healthy.values[:, 0]).std() / 2**0.5
    assert learned / stated == pytest.approx(step / 2000, rel=0.1)


@pytest.mark.parametrize(("ends", "reflection"), [("ideal", 1), ("orifice", -0.893)])
def test_a_commanded_move_teaches_the_ends_and_the_valves_lag(ends, reflection):
    built = manifold(*EQUAL, ends=ends, demand=True)
    keys = {
        "move": move(245 if ends == "ideal" else 235, 0.04, 2),
        "disturbances": {"valve_lag": "25 ms"},
    }
    design = design_feed(untold(built), samples(built, errors=SLOWER, seconds=3.5, **keys))
    _, figures = design.basis()
    assert figures["end_reflection"]["s1"] == pytest.approx(reflection, abs=0.03)
    assert figures["valve_lag_s"] == pytest.approx(0.025, rel=0.2)
    unknown = design_feed(untold(built)).smallest_leaks_kg_s()["s1"]
    assert design.smallest_leaks_kg_s()["s1"] < unknown / 1.8
    told = Notes.read(design.plan["notes"] + [0] * 3, 4)
    assert told.knowledge.ends[0] == pytest.approx(design.knowledge.ends[0], abs=1e-4)
    assert told.smallest_leaks_kg_s == pytest.approx(
        [*design.smallest_leaks_kg_s().values()], rel=1e-3
    )


def test_noise_from_the_supply_teaches_the_speed_of_sound_and_the_ends():
    healthy = samples(IDEAL, errors=SLOWER, disturbances={"supply_noise": "0.3 %"}, seconds=8)
    _, figures = design_feed(IDEAL, healthy).basis()
    assert figures["model_checked"] and figures["end_reflection"]["s2"] > 0.9
    assert figures["sound_speed_m_s"] == pytest.approx(0.97 * 908, rel=0.012)


@pytest.mark.parametrize(
    ("site", "fault", "size"),
    [
        (ORIFICES, "bias", "0.1 bar"),
        (IDEAL, "bias", "-0.5 bar"),
        (ORIFICES, "spike", "1 bar"),
        (ORIFICES, "noise", "0.1 bar"),
    ],
)
def test_a_lying_sensor_is_not_a_leak(site, fault, size):
    (event,) = run(site, sensor("p_s1", fault, size=size)).events
    assert (event.kind, event.channel, event.fault) == ("sensor", "p_s1", fault)


def test_thermometers_are_checked_too():
    site = parse_site(lox_table("distributed"))
    found = run(site, sensor("T_s3", "bias", size="1 K"), leak("s1", 0.5, 2.5), seconds=3).events
    assert [event.channel or event.where for event in found] == ["T_s3", "s1"]


@pytest.mark.parametrize("along", [0.2, 1.0, 1.9])
def test_a_large_leaks_pulses_are_not_spikes(along):
    (event,) = run(ORIFICES, leak("s2", 15, along=f"{along} m"), seconds=2).events
    assert (event.where, event.rate_kg_s) == ("s2", pytest.approx(15, rel=0.15))


def test_a_line_unlike_its_site_gives_a_leak_with_no_pipe_and_no_rate():
    built = manifold((2, 0.135, 250), (5, 0.135, 250), (3.5, 0.135, 250), ends="ideal")
    (event,) = run(ORIFICES, leak("s2", 2), built=built).events
    assert (event.kind, event.where, event.rate_kg_s, event.position_m) == (
        "leak",
        None,
        None,
        None,
    )


@pytest.mark.parametrize("second_s", [1.0, 1.15, 1.8])
def test_a_second_leak_is_one_more_event(second_s):
    found = run(ORIFICES, leak("s1", 4), leak("s3", 6, second_s, along="0.6 m"), seconds=2.3).events
    assert {e.where: e.rate_kg_s for e in found} == pytest.approx({"s1": 4, "s3": 6}, rel=0.2)


def test_a_leak_that_grows_is_marked_and_one_that_closes_ends():
    (grown,) = run(ORIFICES, leak("s2", 4), leak("s2", 5, 2), seconds=2.5).events
    assert (grown.rate_kg_s, grown.grew_s) == pytest.approx((9, 2), rel=0.1)
    (closed,) = run(ORIFICES, leak("s2", 4, end="2 s"), seconds=2.5).events
    assert closed.end_s == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("site", [ORIFICES, IDEAL], ids=["orifices", "ideal"])
@pytest.mark.parametrize(("to", "ramp_s"), [(255, 0.05), (240, 0.05), (225, 0.5), (280, 0.5)])
def test_a_valve_with_no_demand_channel_is_at_most_one_event_that_says_so(site, to, ramp_s):
    found = run(site, move=move(to, ramp_s), seconds=2.5).events
    assert len(found) <= (to > 250)
    assert all(e.kind == "leak" and "the valve of s1" in e.note for e in found)


@pytest.mark.parametrize(("to", "ramp_s"), [(175, 0.5), (260, 0.05), (245, 0)])
def test_a_commanded_move_is_no_event_and_hides_no_later_leak(to, ramp_s):
    keys = {"move": move(to, ramp_s), "disturbances": {"valve_lag": "30 ms"}, "seconds": 2.6}
    assert [event.where for event in run(TOLD, leak("s2", 6, 2.1), **keys).events] == ["s2"]


@pytest.mark.parametrize(
    "upset", [{"sawtooth": "2 %"}, {"sag": "10 %", "sag_start": "1 s", "sag_time": "0.1 s"}]
)
def test_a_move_of_the_supply_is_no_leak(upset):
    diagnosis = run(IDEAL, disturbances=upset, seconds=3)
    assert diagnosis.events == []


def test_a_fast_log_is_averaged_and_gains_by_it():
    diagnosis = run(ORIFICES, leak("s1", 1.2), period="0.25 ms")
    assert [event.where for event in diagnosis.events] == ["s1"]
    cover = diagnosis.cover().figures["smallest_leak_kg_s"]["s1"]
    assert cover < 0.7 * design_feed(ORIFICES).smallest_leaks_kg_s()["s1"]


def test_long_branches_are_heard_too():
    site = manifold((60, 0.15, 60), (90, 0.15, 80), ends="orifice")
    (event,) = run(site, leak("s2", 1.5, 3, along="30 m", ramp="5 ms"), seconds=4.5).events
    assert (event.where, event.position_m) == ("s2", pytest.approx(30, abs=4))
    assert event.rate_kg_s == pytest.approx(1.5, rel=0.2)


def test_the_cut_into_blocks_changes_nothing():
    block = samples(ORIFICES, leak("s1", 3), period="0.5 ms")
    pieces = [block[row : row + 37] for row in range(0, len(block), 37)]
    whole, cut = diagnose(ORIFICES, [block], 0.8), diagnose(ORIFICES, pieces, 0.8)
    assert [e.to_json() for e in cut.events] == [e.to_json() for e in whole.events] != []


def test_the_monitor_states_a_nodes_learned_cover_and_more_if_it_lacks_the_baseline(tmp_path):
    plain, path = linewalker.load_site(example("lox-orifices.toml")), tmp_path / "site.toml"
    write_log(tmp_path / "calm.csv", plain, [samples(plain, disturbances=FIELD, seconds=3)])
    path.write_text(plain.path.read_text().replace("[feed]", '[feed]\nbaseline = "calm.csv"'))
    named = linewalker.load_site(path)
    (flashed,), covers = design_nodes(named), []
    assert flashed.plan["digest"] == plain.digest()
    for site in (named, plain):
        reader = kind_of(site).node_reader(site, *design_nodes(site))
        reader.take_notes(flashed.plan["notes"] + [0] * 3)
        covers.append(reader.cover(SimpleNamespace(cover=1)).figures["smallest_leak_kg_s"]["s1"])
        assert not reader.advice
    learned = flashed.feed.smallest_leaks_kg_s()["s1"]
    assert covers == pytest.approx([learned, 1.5 * learned], rel=0.01) and learned > 1.5


def test_a_resonant_line_with_no_baseline_raises_nothing():
    site = manifold((3, 0.025, 1), (4, 0.025, 1), (5, 0.025, 1), ends="ideal", noise="0.002 bar")
    for seed in range(3):
        assert run(site, disturbances={"supply_noise": "0.3 %"}, seed=seed).events == []
