"""Ordinary operation on a product line: no false event, and no hidden leak."""

import pickle

import numpy as np
import pytest

from lines import GAS, HOUR, diagnosed, leak, line, move, samples, sensor
from linewalker.base.errors import InputError
from linewalker.base.samples import Block
from linewalker.kinds.line.model.capability import assess_model
from linewalker.kinds.table import diagnose, parse_site
from linewalker_hil.scorecard.run import run_case

FLOW = 150.0
CRUDE = {
    "length": "45 km",
    "diameter": "0.4 m",
    "roughness": "0.05 mm",
    "sample_period": "2 s",
    "fluid": {
        "phase": "liquid",
        "density": "870 kg/m3",
        "sound_speed": "1150 m/s",
        "viscosity": "12 mPa*s",
    },
    "nominal": {"inlet_pressure": "45 bar", "outlet_pressure": "25 bar"},
}
UNITS = {
    "p": ("pressure", "bar"),
    "q": ("flow", "kg/s"),
    "v": ("flow", "m3/h"),
    "T": ("temperature", "degC"),
    "d": ("density", "kg/m3"),
}
MASS = {"p_in": 0, "p_out": 45, "q_in": 0, "q_out": 45}
VOLUME = {"p_in": 0, "p_out": 45, "v_in": 0, "v_out": 45}
GRADIENT = {f"p{i}": 11.25 * i for i in range(5)}
RISE = [(0.0, 0.0), (45e3, 60.0)]
PUMP = move("inlet", "36 bar", "70 min", "20 s")
BATCH = {"batch": [{"start": "70 min", "density": "800 kg/m3", "friction": "-15 %"}]}


def crude(places, **extras):
    channels = [
        {"name": name, "at": f"{km} km", "measures": UNITS[name[0]][0], "unit": UNITS[name[0]][1]}
        | extras.get(name, {})
        for name, km in places.items()
    ]
    return parse_site({"line": CRUDE, "channel": channels})


OFFTAKE = crude(MASS | {"q_off": 30}, q_off={"offtake": True})
CONDITIONS = {
    "damping": (crude(MASS), [PUMP], {"channel": {"q_out": {"damping": "8 s", "skew": "6 s"}}}),
    "curve": (crude(MASS), [PUMP], {"channel": {"q_out": {"curve": "-1 %", "wander": "0.1 %"}}}),
    "rounding": (
        crude(MASS),
        [PUMP],
        {"channel": {"p_in": {"rounding": "0.1 bar"}, "q_in": {"dead_band": "1 kg/s"}}},
    ),
    "offtake": (OFFTAKE, [move("q_off", "20 kg/s", "70 min", "30 s")], {}),
    "batch": (crude(VOLUME), [], BATCH),
    "densitometer": (crude(MASS | {"d_in": 0}), [], BATCH),
    "one meter": (crude(GRADIENT | {"q_in": 0}), [PUMP], {}),
    "no meter": (crude(GRADIENT), [PUMP], {}),
}


def assert_placed(event, position_m):
    assert (event.kind, event.end_s) == ("leak", None)
    assert abs(event.position_m - position_m) < min(4 * event.position_sd_m, 4500)


@pytest.mark.parametrize("name", CONDITIONS)
def test_a_condition_raises_nothing_and_hides_no_leak(name):
    site, moves, disturbances = CONDITIONS[name]
    block = samples(site, "2 h", *moves, leak("17 km", 4, "100 min"), disturbances=disturbances)
    (event,) = diagnosed(site, block, None if name in ("curve", "batch") else HOUR).events
    assert 6000 < event.start_s < 6600
    assert 5940 < event.onset_s <= event.start_s
    assert event.rate_kg_s == pytest.approx(4, rel=0.2)
    assert_placed(event, 17e3)
    assert ("unmetered offtake" in event.note) == name.endswith(" meter")


@pytest.mark.parametrize("name", ["damping", "rounding"])
def test_twice_the_cover_is_found_soon_after_a_pump_stops(name):
    site, moves, disturbances = CONDITIONS[name]
    healthy = diagnosed(site, samples(site, "76 min", *moves, disturbances=disturbances), HOUR)
    rate = 2 * healthy.cover().figures["smallest_leak_kg_s"]
    assert rate < 0.05 * FLOW
    block = samples(
        site, "100 min", *moves, leak("25 km", rate, "76 min"), disturbances=disturbances
    )
    assert [event.kind for event in diagnosed(site, block, HOUR).events] == ["leak"]


def test_a_leak_that_opens_as_the_flow_changes_is_found_when_the_old_flow_returns():
    site, moves = (
        crude(MASS),
        [move("inlet", "29 bar", "70 min"), move("inlet", "45 bar", "90 min")],
    )
    errors = {"channel": {"q_out": {"curve": "-1 %"}}}
    assert diagnosed(site, samples(site, "2 h", *moves, disturbances=errors), HOUR).events == []
    block = samples(site, "2 h", *moves, leak("17 km", 2, "70 min"), disturbances=errors)
    (event,) = diagnosed(site, block, HOUR).events
    assert (event.kind, event.end_s) == ("leak", None)
    assert event.rate_kg_s == pytest.approx(2, rel=0.2)


def test_a_leak_is_not_over_because_the_pressure_behind_it_has_gone():
    stop = [move(end, "1.3 bar", "80 min", "5 min") for end in ("inlet", "outlet")]
    start = [
        move(end, to, "110 min", "5 min") for end, to in (("inlet", "45 bar"), ("outlet", "25 bar"))
    ]
    site = crude(MASS)
    block = samples(site, "140 min", leak("17 km", 4, "70 min"), *stop, *start)
    (event,) = diagnosed(site, block, HOUR).events
    assert (event.end_s, event.rate_kg_s) == (None, pytest.approx(4, rel=0.2))


def test_a_leak_does_not_pass_for_the_dead_band_of_readings_that_had_never_moved():
    site = crude(
        MASS, **{name: {"noise": "1 Pa" if name[0] == "p" else "0.01 kg/s"} for name in MASS}
    )
    bands = {name: {"dead_band": "0.15 bar" if name[0] == "p" else "0.7 kg/s"} for name in MASS}
    block = samples(site, "90 min", leak("22 km", 4, "70 min"), disturbances={"channel": bands})
    assert [event.kind for event in diagnosed(site, block, HOUR).events] == ["leak"]


@pytest.mark.parametrize("seed", range(3))
def test_meters_that_wander_within_seconds_raise_nothing_and_hide_no_leak(seed):
    site = crude(MASS, q_in={"noise": "0.05 kg/s"}, q_out={"noise": "0.05 kg/s"})
    errors = {"channel": {q: {"wander": "0.3 %", "wander_time": "40 s"} for q in ("q_in", "q_out")}}
    block = samples(site, "80 min", leak("17 km", 4.5, "1 h"), seed=seed, disturbances=errors)
    (event,) = diagnosed(site, block).events
    assert HOUR < event.start_s < HOUR + 600


def test_a_leak_outlasts_a_batch_that_passes_mass_meters():
    site = crude(MASS)
    block = samples(site, "13 h", leak("17 km", 4, "4 h"), period="10 s", disturbances=BATCH)
    batch, found = diagnosed(site, block, HOUR).events
    assert (batch.kind, batch.is_open, found.kind, found.is_open) == ("sensor", False, "leak", True)
    assert found.rate_kg_s == pytest.approx(4, rel=0.3)


def test_a_meter_far_later_than_usual_raises_nothing_as_pumps_stop_and_start():
    site = crude(MASS)
    moves = [
        move("inlet", bar, at, "10 s") for bar, at in (("30 bar", "20 min"), ("45 bar", "40 min"))
    ]
    late = {"channel": {name: {"damping": "12 s", "skew": "15 s"} for name in ("p_in", "q_in")}}
    assert diagnosed(site, samples(site, "1 h", *moves, disturbances=late)).events == []


def test_a_rise_that_the_site_leaves_out_is_learned_from_changes_of_flow():
    hilly = crude(MASS)
    hilly = hilly.model_copy(update={"line": hilly.line.model_copy(update={"elevation": RISE})})
    moves = [move("inlet", f"{bar} bar", f"{at} min", "1 min") for bar, at in ((38, 60), (33, 80))]
    diagnosis = diagnosed(crude(MASS), samples(hilly, "100 min", *moves))
    x, space = diagnosis.estimator.filter.x, diagnosis.estimator.space
    assert diagnosis.events == []
    assert -x[space.heads].sum() == pytest.approx(870 * 9.81 * 60, rel=0.3)


def test_a_leak_that_drains_a_shut_in_line_does_not_pass_for_a_small_capacity():
    site, stop = (
        crude(MASS),
        [move(end, "0 kg/s", "70 min", "2 min") for end in ("inlet", "outlet")],
    )
    block = samples(site, "180 min", *stop, leak("17 km", 2, "100 min"), period="20 s")
    (event,) = [event for event in diagnosed(site, block, HOUR).events if event.kind == "leak"]
    assert (event.start_s < 7000, event.end_s) == (True, None)


def test_a_batch_at_mass_meters_is_said_to_be_one_and_hides_no_leak():
    site = crude(MASS)
    block = samples(site, "2.5 h", leak("17 km", 3, "2 h"), disturbances=BATCH)
    batch, found = diagnosed(site, block, HOUR).events
    assert (batch.channel, "batch" in batch.note) == ("q_in", True)
    # The batch's own error is still growing, which the rate's deviation must allow for.
    assert found.kind == "leak"
    assert abs(found.rate_kg_s - 3) < 2.5 * found.evidence["rate_sd_kg_s"] < 1.5


@pytest.mark.parametrize("places", [VOLUME, VOLUME | {"T_in": 0, "T_out": 45}])
def test_day_and_night_after_an_hours_baseline_raise_nothing(places):
    site = crude(places)
    block = samples(site, "30 h", period="30 s", disturbances={"daily_temperature": "6 K"})
    assert diagnosed(site, block, HOUR).events == []


def test_a_gas_line_has_no_leak_from_day_and_night_or_a_compressor():
    site = line(GAS)
    disturbances = {"daily_temperature": "4 K", "compressor_heating": "40 %"}
    moves = move("inlet", "122 bar", "20 h", "30 min"), move("inlet", "112 bar", "28 h", "30 min")
    block = samples(site, "40 h", *moves, period="60 s", disturbances=disturbances)
    assert diagnosed(site, block, HOUR).events == []


def test_a_still_pressure_is_not_blamed_while_a_tripped_line_rings():
    assert run_case((("line", "pump_trip"), 31, False, None))[0].false_events == 0


def test_a_leak_that_opens_further_is_marked_as_grown():
    site = crude(MASS)
    block = samples(site, "2 h", leak("17 km", 2, "70 min"), leak("17 km", 4, "100 min"))
    (event,) = diagnosed(site, block, HOUR).events
    assert 6000 < event.grew_s < 6300
    assert event.rate_kg_s == pytest.approx(6, rel=0.1)


def test_a_pressure_between_the_ends_that_jumps_is_no_leak():
    site = crude(GRADIENT)
    block = samples(site, "90 min", sensor("p2", "bias", "70 min", size="-0.4 bar"))
    assert [event.channel for event in diagnosed(site, block, HOUR).events] == ["p2"]


@pytest.mark.parametrize("start", ["0 s", "70 min"])
def test_an_erratic_pressure_is_a_sensor_event_with_no_range(start):
    site = crude(MASS)
    block = samples(site, "90 min", sensor("p_out", "noise", start, size="3 bar"))
    events = diagnose(site, [block[:1001], block[1001:]], HOUR).events
    assert [(event.channel, event.fault) for event in events] == [("p_out", "noise")]


def test_a_stated_dead_band_widens_what_check_promises_and_is_named():
    plain = assess_model(crude(MASS)).figures
    coarse = assess_model(crude(MASS, q_out={"resolution": "3 kg/s"})).figures
    assert coarse["smallest_leak_kg_s"]["10 min"] > 3 * plain["smallest_leak_kg_s"]["10 min"]
    shares = [each["uncertainty_shares"]["rounding and dead band"] for each in (plain, coarse)]
    assert shares[0] < 0.01 < 0.3 < shares[1]
    assert "q_out" in coarse["would_help_most"]
    assert plain["smallest_slow_leak_kg_s"] > plain["smallest_leak_kg_s"]["10 min"]


def test_a_diagnosis_can_be_copied_as_it_runs():
    site = crude(MASS)
    before, after = samples(site, "80 min", leak("17 km", 3, "70 min")).split(HOUR)
    diagnosis = diagnosed(site, Block.of(np.empty(0), np.empty((0, 4))), HOUR / 2)
    diagnosis.feed(before)
    twin = pickle.loads(pickle.dumps(diagnosis))
    twin.feed(after)
    assert (len(diagnosis.events), len(twin.events)) == (0, 1)


def test_the_plants_batch_reaches_the_outlet_after_one_line_volume():
    site = crude(VOLUME | {"d_out": 45})
    block = samples(site, "14 h", errors={}, period="20 s", disturbances=BATCH)
    passing = (block.t_s > 4200) & (block.values[:, 4] > 835)
    assert block.values[passing, 2].sum() * 20 / 870 == pytest.approx(np.pi * 0.04 * 45e3, rel=0.06)


def test_disturbances_that_do_not_suit_are_refused():
    with pytest.raises(InputError, match="disturbances.channel.q_ot"):
        samples(crude(MASS), "1 min", disturbances={"channel": {"q_ot": {"skew": "1 s"}}})
    with pytest.raises(InputError, match="is for a liquid"):
        samples(line(GAS), "1 min", disturbances=BATCH)
