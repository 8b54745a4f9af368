"""Waves in plumbing, on the harness's network plant."""

import pytest

from linewalker.base.samples import Block
from linewalker.kinds.table import assess, design_nodes, parse_site
from linewalker_hil.playback import play
from linewalker_hil.process import micropython_command
from linewalker_hil.scenario import Scenario
from linewalker_hil.simulation import Simulation
from peers import require
from wave_lines import assert_located, diagnosed, leaks

FLUID = {"phase": "liquid", "density": "850 kg/m3", "sound_speed": "1100 m/s"}
TRUNK = [("a", "head", "tee", 3000, 0.35), ("b", "tee", "end", 2500, 0.25)]
SPUR = ("spur", "tee", "depot", 1500, 0.3)
ENDS = [("a", 100), ("b", 2280)]


def plumbing(pipes, places, apart_m=(0, 120), line=None, **more):
    """Each place has a pair, on a node of its own if there are nodes."""
    pipes = [
        {"name": name, "from": a, "to": b, "length": f"{length_m} m", "diameter": f"{bore_m} m"}
        for name, a, b, length_m, bore_m in pipes
    ]
    taps = [
        {"name": f"{at}{first_m + m}", "measures": "pressure", "unit": "bar", "noise": "500 Pa"}
        | {"at": at, "along": f"{first_m + m} m"}
        | ({"node": at} if "node" in more else {})
        for at, first_m in places
        for m in apart_m
    ]
    line = {"fluid": FLUID, "pipe": pipes} | (line or {})
    return parse_site({"line": line, "channel": taps + more.pop("channel", [])} | more)


def leak(at, along_m=None, start_s=22):
    fault = {"kind": "leak", "at": at, "rate": "3 kg/s", "start": f"{start_s} s", "ramp": "0.2 s"}
    return fault | ({"along": f"{along_m} m"} if along_m else {})


def move(at, to, start_s, ramp_s=0.3):
    return {"at": at, "to": to, "start": f"{start_s} s", "ramp": f"{ramp_s} s"}


def scenario(seconds, **more):
    times = {"duration": f"{seconds} s", "period": "20 ms", "baseline": "20 s"}
    return Scenario.model_validate(times | {"errors": {"sound_speed": "-3 %"}} | more)


def found(site, seconds=40, **more):
    rows = Block.join(list(Simulation(site, scenario(seconds, **more), 0)))
    return leaks(diagnosed(site, rows))


def assert_found(event, where, along_m):
    assert event.where == where and event.evidence["arrival_lags_s"]
    assert_located(event, along_m, 100)
    assert event.rate_kg_s == pytest.approx(3, rel=0.3)


@pytest.mark.parametrize(("where", "along_m"), [("a", 3000), ("c", 1500), ("b", 2000)])
def test_waves_are_timed_on_each_side_of_a_pump_and_across_a_change_of_bore(where, along_m):
    pipes = [("a", "head", "suction", 5000, 0.3), ("b", "discharge", "x", 5000, 0.3)]
    pump = {"name": "station", "from": "suction", "to": "discharge"}
    places = [("a", 100), ("a", 4780), ("b", 100), ("c", 4780)]
    site = plumbing([*pipes, ("c", "x", "end", 5000, 0.25)], places, line={"pump": [pump]})
    (event,) = found(site, 52, fault=[leak(where, along_m)])
    assert_found(event, where, along_m)


@pytest.mark.parametrize(("apart_m", "where"), [((0, 120), "a"), ((0,), "b")])
def test_a_trunk_is_timed_across_a_tee_that_has_no_transducer(apart_m, where):
    (event,) = found(plumbing([*TRUNK, SPUR], ENDS, apart_m), fault=[leak(where, 1200)])
    assert_found(event, where, 1200)


def test_a_leak_in_a_spur_with_no_transducer_is_not_put_in_the_trunk():
    assert not found(plumbing([*TRUNK, SPUR], ENDS), fault=[leak("spur", 700)])


def test_a_transducer_on_the_spur_places_a_leak_there_and_one_at_the_tee():
    site = plumbing([*TRUNK, SPUR], [*ENDS, ("spur", 1280)])
    in_spur, at_tee = found(site, 56, fault=[leak("spur", 700), leak("tee", start_s=43)])
    assert_found(in_spur, "spur", 700)
    assert_found(at_tee, at_tee.where, 3000 * (at_tee.where == "a"))


@pytest.mark.parametrize("apart_m", [(0, 120), (0,)])
def test_a_pump_and_valves_between_and_beside_the_stations_raise_nothing(apart_m):
    pipes = [("a", "head", "suction", 3000, 0.35), ("m", "discharge", "tee", 1500, 0.35)]
    pump = {"name": "booster", "from": "suction", "to": "discharge"}
    site = plumbing([*pipes, TRUNK[1], SPUR], ENDS, apart_m, {"pump": [pump]})
    moves = [move("booster", "50 %", 22), move("depot", "200 %", 45), move("end", "50 %", 68)]
    assert not found(site, 85, move=moves)


def after_a_trip(to, start_s, end="end", pipes=(), pumps=()):
    """Of a pump upstream of three pairs, with a tee and a valve between them."""
    pipes = [("a", "head", "s", 7000, 0.4), ("b", "d", "tee", 2600, 0.4), *pipes]
    pipes += [("c", "tee", "v0", 4100, 0.32), ("e", "v1", end, 3300, 0.32)]
    lumps = {"pump": [{"name": "p", "from": "s", "to": "d"}, *pumps]}
    lumps["valve"] = [{"name": "v", "from": "v0", "to": "v1"}]
    places = [("b", 80), ("e", 3000), ("spur", 2000)]
    site = plumbing([*pipes, ("spur", "tee", "depot", 2200, 0.18)], places, (0, 90), lumps)
    return found(site, start_s + 45, move=[move("p", to, start_s, 0.5)])


def test_a_fall_that_passes_both_of_an_outer_pair_is_no_rupture():
    assert not after_a_trip("20 %", 26)


def test_a_front_out_of_a_branch_does_not_time_the_way_past_it_and_become_a_leak():
    beyond = [("f", "d2", "t2", 5200, 0.28), ("g", "t2", "end", 2900, 0.22)]
    beyond += [("y", "t2", "yard", 900, 0.15)]
    assert not after_a_trip("45 %", 25, "s2", beyond, [{"name": "p2", "from": "s2", "to": "d2"}])


def test_an_offtake_that_opens_is_no_leak():
    meter = {"name": "F", "measures": "flow", "at": "tee", "unit": "kg/s", "offtake": True}
    assert not found(plumbing(TRUNK, ENDS, channel=[meter]), move=[move("F", "5 kg/s", 22)])


def test_a_leak_in_one_of_two_twin_pipes_is_raised_with_no_place():
    twins = [(name, "tee", "join", 2000, 0.25) for name in ("north", "south")]
    site = plumbing([TRUNK[0], *twins, ("b", "join", "end", 2500, 0.35)], ENDS)
    (event,) = found(site, fault=[leak("south", 1000)])
    assert (event.where, event.position_m) == (None, None) and "north; south" in event.note


def test_check_says_which_stretches_are_timed():
    def said(site):
        capability = assess(site)
        (text,) = (s.text for s in capability.sections if s.title == "Pressure waves")
        return text, [each["through"] for each in capability.figures["waves"]["stretches"]]

    text, stretches = said(plumbing([*TRUNK, SPUR], ENDS))
    assert stretches == [["a", "b"]] and "They are not timed in spur." in text
    assert "in a from 220 m to 3.0 km, and in b from 0 m to 2.3 km" in text and "depot" in text
    text, stretches = said(plumbing([*TRUNK, SPUR], [*ENDS, ("spur", 1280)]))
    assert sorted(map(sorted, stretches)) == [["a", "spur"], ["b", "spur"]]
    assert "not timed" not in text and "depot" not in text


def test_a_stretch_that_is_too_short_for_the_nodes_leaves_the_others_timed():
    nodes = [{"name": name, "unit": k, "rate": "25 Hz"} for k, name in enumerate("ab", 1)]
    site = plumbing(TRUNK, [("a", 100), ("b", 1500), ("b", 2400)], (0,), node=nodes)
    assert [design.plan["history"]["channels"] for design in design_nodes(site)] == [[0], [0]]
    (text,) = (s.text for s in assess(site).sections if s.title == "Pressure waves")
    assert "Only a log of 37 Hz or more times them in b from 1.5 km to 2.4 km." in text


def test_nodes_on_plumbing_listen_and_the_monitor_places_the_leak():
    require(micropython_command(), "MicroPython")
    nodes = [{"name": name, "unit": k, "rate": "50 Hz"} for k, name in enumerate("ab", 1)]
    site = plumbing([*TRUNK, SPUR], ENDS, node=nodes)
    (event,) = play(site, scenario(42, fault=[leak("b", 1200, 26)])).events
    assert_found(event, "b", 1200)
