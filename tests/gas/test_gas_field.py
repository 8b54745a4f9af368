"""Ordinary operation, and instruments as they are."""

import numpy as np
import pytest

from gas_lines import ENDS, SPARSE, diagnosed, events, fault, leak, line, move, record
from linewalker.base.errors import InputError
from linewalker.base.samples import Block

H = 3600
SWINGS = [move("outlet", f"{q} kg/s", (2 * i + 1) * H, H) for i, q in enumerate((140, 100, 130))]
COMPRESSOR = {
    "compressor_boost": "8 bar",
    "compressor_heating": "20 K",
    "compressor_start": "3 h",
    "compressor_run": "3 h",
    "compressor_ramp": "15 min",
}


def only_leak(found, km, kg_s):
    (event,) = found
    assert event.kind == "leak" and event.rate_kg_s == pytest.approx(kg_s, rel=0.25)
    if event.position_m is None:  # which it may be only within a few deviations of an end's meter
        assert f"an error of q{round(km / 80)}" in event.could_also_be and abs(km - 40) >= 30
    else:
        assert abs(event.position_m - 1000 * km) < 3 * event.position_sd_m
    return event


@pytest.mark.parametrize("layout", [SPARSE, ENDS])
def test_a_compressor_on_a_steel_line_blames_no_sensor_and_hides_no_leak(layout):
    site, errors = line(layout), {"diameter": "1 %", "heat_transfer": "40 %"}
    plant = {"errors": errors, "wall_share": "70 %", **COMPRESSOR}
    log = record(site, [leak(50, 6, 4 * H)], SWINGS, 8 * H, 180, **plant)
    diagnosis = diagnosed(site, log, 2 * H)[0]
    event, figures = only_leak(diagnosis.events, 50, 6), diagnosis.cover().figures
    assert figures["wall_share"] == pytest.approx(0.7, abs=0.2)
    assert figures["heat_transfer_gain"] > 1 and abs(figures["friction_gain"] - 1) < 0.15
    assert event.onset_s == pytest.approx(4 * H, abs=900) and event.start_s < 5 * H


def test_the_plants_compressor_raises_the_inlet_for_its_run():
    site = line(([0], [], [0]), ("1e-6 Pa", None, "1e-9 K"))
    log = record(site, [], SWINGS[:1], 7 * H, H / 2, **COMPRESSOR)
    assert log.values[[6, 7, 12, 13]] == pytest.approx(
        np.array([[70e5, 300], [78e5, 320], [78e5, 320], [70e5, 300]])
    )
    with pytest.raises(InputError, match="disturbances.compresor"):
        record(site, compresor="8 bar")


def test_meters_that_disagree_by_their_accuracy_and_rounded_pressures_raise_nothing():
    site = line(ENDS, (None,) * 3)
    moves = [*SWINGS[:2], move("outlet", "50 kg/s", 5 * H, H)]
    log = record(line(ENDS), [], moves, 8 * H, 120, errors={"outlet_meter": "1.5 %"})
    log.values[:, :2] = log.values[:, :2].round(-4)
    diagnosis = diagnosed(site, log)[0]
    assert diagnosis.events == [] and "no baseline" in diagnosis.cover().summary


def test_a_gas_so_dense_that_it_stiffens_is_watched_too():
    nominal = {"inlet_pressure": "190 bar", "inlet_temperature": "300 K", "flow": "120 kg/s"}
    only_leak(events(line(nominal=nominal), [leak(30, 6, 3 * H)], SWINGS, 5 * H, 180), 30, 6)


def test_a_drift_of_the_inlets_thermometer_is_its_own():
    (event,) = events(line(), [fault("T0", "drift", "-3 K", 2 * H, ramp=H)], SWINGS, 6 * H, 180)
    assert (event.channel, event.fault) == ("T0", "drift")


def test_a_fast_drift_of_a_pressure_is_no_leak():
    drift = fault("p1", "drift", "-1 bar", 2 * H, ramp=H)
    assert [e.channel for e in events(line(ENDS), [drift], SWINGS, 3 * H, 60)] == ["p1"]


def test_a_leak_after_a_reversal():
    site, moves = line(ENDS), [move("outlet", "-100 kg/s", 2 * H, 1800)]
    log = record(site, [leak(30, 3, 5 * H)], moves, 8 * H, 180, errors={"outlet_meter": "0.7 %"})
    assert only_leak(diagnosed(site, log, 1.5 * H)[0].events, 30, 3).start_s > 5 * H


def test_a_metered_offtake_is_no_leak_and_hides_none():
    site = line(ENDS, offtake_km=48)
    moves = [move("off", "15 kg/s", 2 * H, 60), move("off", "-5 kg/s", 5 * H, 300), *SWINGS]
    log = record(site, [leak(25, 6, 3 * H)], moves, 6 * H, 120)
    assert only_leak(diagnosed(site, log, 1.5 * H)[0].events, 25, 6).start_s > 3 * H


def test_a_new_loss_beside_an_open_leak_is_growth():
    found = events(line(), [leak(30, 5, H), leak(35, 4, 4 * H)], SWINGS, 6 * H, 180)
    assert 4 * H < only_leak(found, 32, 9).grew_s < 4.5 * H


def test_a_new_loss_is_a_leak_while_one_of_two_meters_is_out():
    faults = [fault("q0", "bias", "-10 kg/s", H), leak(45, 8, 3 * H)]
    assert [e.channel for e in events(line(ENDS), faults, SWINGS, 5 * H, 120)] == ["q0", None]


@pytest.mark.parametrize("km", [10, 70])
def test_twice_the_cover_is_found_near_either_end(km):
    site = line(ENDS)
    healthy = record(site, [], SWINGS, 5 * H, 180)
    diagnosis = diagnosed(site, healthy, 2 * H)[0]
    figures = diagnosis.cover().figures
    kg_s = 2 * figures["smallest_leak_kg_s"]
    assert kg_s < 15
    log = record(site, [leak(km, kg_s, 5 * H)], SWINGS, 5 * H + figures["window_s"], 180)
    diagnosis.feed(log[len(healthy) :])
    only_leak(diagnosis.events, km, kg_s)


def test_twice_the_stated_slow_leak_is_found_before_it_has_grown():
    site = line(ENDS)
    healthy = record(site, [], SWINGS, 8 * H, 600)
    diagnosis = diagnosed(site, healthy, 2 * H)[0]
    figures = diagnosis.cover().figures
    kg_s, ramp = 2 * figures["smallest_slow_leak_kg_s"], figures["slow_leak_growth_s"]
    assert 2 * figures["smallest_leak_kg_s"] <= kg_s < 30
    log = record(site, [leak(50, kg_s, 8 * H, ramp=ramp)], SWINGS, 8 * H + ramp / 2, 600)
    diagnosis.feed(log[len(healthy) :])
    assert [event.kind for event in diagnosis.events] == ["leak"]


def test_what_a_channel_states_widens_the_cover_and_is_named():
    log = record(line(ENDS), [], SWINGS, 3.7 * H, 180)  # as the demand falls

    def figures(**stated):
        return diagnosed(line(ENDS, stated={"q": stated}), log, 2 * H)[0].cover().figures

    plain = figures()
    assert "a quieter sensor" in plain["would_help_most"]
    for stated, term in (
        ({"resolution": "5 kg/s"}, "rounding and dead band"),
        ({"lag": "5 min"}, "lag and skew"),
        ({"accuracy": "6 %"}, "sensor drift"),
        ({"drift": "3 %"}, "sensor drift"),
    ):
        worse = figures(**stated)
        assert worse["smallest_leak_kg_s"] > 1.2 * plain["smallest_leak_kg_s"]
        assert worse["uncertainty_shares"][term] > plain["uncertainty_shares"][term]


def test_the_cover_is_blind_while_the_baseline_lasts():
    site = line(ENDS)
    log = record(site, [], SWINGS, 3 * H, 180)
    diagnosis = diagnosed(site, log[:20], 2 * H)[0]
    assert diagnosis.cover().blind and diagnosis.cover().figures["calibrating"]
    diagnosis.feed(log[20:])
    figures = diagnosis.cover().figures
    assert not diagnosis.cover().blind
    assert abs(figures["imbalance_kg_s"]) < figures["imbalance_threshold_kg_s"]
    diagnosis.feed(Block.of(log.t_s[-1:] + 180, np.full((1, 6), np.nan)))
    assert diagnosis.cover().blind
