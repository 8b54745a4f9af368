import numpy as np
import pytest

from lines import ERRORS, GAS, HOUR, OIL, diagnosed, leak, line, move, samples
from linewalker.base.samples import Block

GAS_LINE, OIL_LINE = line(), line(OIL)
# The plant has no day or night and no drift, and this site says so.
STEADY = {"daily_temperature": "0 K", "friction_drift": "0 %"}
STEADY_LINE, STEADY_OIL_LINE = (
    line(table, stated={"accuracy": "0.05 %", "drift": "0 %"}, leak=STEADY) for table in (GAS, OIL)
)


def only(diagnosis, kind="leak"):
    assert [event.kind for event in diagnosis.events] == [kind], diagnosis.events
    return diagnosis.events[0]


def assert_found(event, position_m, rate, within_m):
    assert event.end_s is None
    assert event.rate_kg_s == pytest.approx(rate, rel=0.1)
    assert abs(event.position_m - position_m) < min(within_m, 3 * event.position_sd_m)


@pytest.mark.parametrize("baseline_s", [6 * HOUR, None])
def test_a_one_percent_leak_is_sized_and_located(baseline_s):
    block = samples(GAS_LINE, "14 h", leak("63 km", 0.4, "8 h"), seed=11)
    event = only(diagnosed(STEADY_LINE, block, baseline_s))
    assert 8 * HOUR < event.start_s < 8.5 * HOUR
    assert_found(event, 63e3, 0.4, 1500)
    assert event.position_sd_m < 1200


@pytest.mark.xfail(strict=True, reason="a swing of 1 K is allowed for, so the limit is 0.4 %")
def test_a_quarter_percent_is_found_within_two_hours_of_the_baseline():
    block = samples(GAS_LINE, "8 h", leak("50 km", 0.1, "6 h"), seed=12)
    assert only(diagnosed(GAS_LINE, block, 6 * HOUR)).start_s > 6 * HOUR


def test_a_large_leak_is_located_before_it_has_settled():
    block = samples(GAS_LINE, "4 h", leak("31 km", 4, "3 h"), seed=13)
    assert_found(only(diagnosed(GAS_LINE, block, 2 * HOUR)), 31e3, 4, 3000)


def test_a_leak_that_takes_days_to_grow_is_not_learned_away():
    block = samples(GAS_LINE, "6 d", leak("30 km", 0.4, "12 h", ramp="5 d"), period="10 s")
    event = only(diagnosed(GAS_LINE, block, 6 * HOUR))
    assert event.start_s < 72 * HOUR
    assert event.rate_kg_s == pytest.approx(0.4, abs=0.1)


def test_a_leak_that_is_stopped_ends_its_event():
    block = samples(GAS_LINE, "10 h", leak("30 km", 1, "3 h", end="6 h"))
    event = only(diagnosed(GAS_LINE, block, 2 * HOUR))
    assert 6 * HOUR < event.end_s < 7.5 * HOUR
    assert event.rate_kg_s == pytest.approx(1, rel=0.1)


def test_a_leak_that_opens_in_a_transient_is_found_after_it():
    happenings = move("inlet", "123.5 bar", "4 h"), leak("70 km", 0.8, "4.2 h")
    event = only(diagnosed(GAS_LINE, samples(GAS_LINE, "16 h", *happenings), 3 * HOUR))
    assert event.rate_kg_s == pytest.approx(0.8, rel=0.15)
    assert event.position_m is None or abs(event.position_m - 70e3) < 3 * event.position_sd_m


@pytest.mark.parametrize("at_km", [5, 22])
def test_a_liquid_leak_is_located_over_a_hill(at_km):
    block = samples(OIL_LINE, "90 min", leak(f"{at_km} km", 0.8, "1 h"), seed=at_km)
    event = only(diagnosed(OIL_LINE, block, HOUR / 2))
    assert event.start_s < HOUR + 120
    assert_found(event, 1000 * at_km, 0.8, 700)


def test_a_leak_is_located_in_reversed_flow():
    happenings = move("outlet", "-50 kg/s", "40 min", "5 min"), leak("12 km", 1, "100 min")
    event = only(diagnosed(OIL_LINE, samples(OIL_LINE, "130 min", *happenings), HOUR / 2))
    assert_found(event, 12e3, 1, 1000)


def test_a_leak_in_a_shut_in_line_is_found():
    happenings = move("outlet", "0 kg/s", "3 h", "30 min"), leak("40 km", 1, "12 h")
    event = only(diagnosed(GAS_LINE, samples(GAS_LINE, "15 h", *happenings), 2 * HOUR))
    assert 12 * HOUR < event.start_s < 13 * HOUR
    assert event.rate_kg_s == pytest.approx(1, rel=0.15)


def test_the_waves_in_a_liquid_line_at_rest_are_no_leak():
    site = line(OIL, friction=0.02, roughness=None)
    block = samples(site, "5 h", move("outlet", "0 kg/s", "1 h", "1 min"), seed=2, period="2 s")
    assert diagnosed(site, block).events == []


def test_a_second_leak_elsewhere_is_a_second_event():
    block = samples(OIL_LINE, "2 h", leak("5 km", 1, "1 h"), leak("22 km", 1.5, "90 min"))
    first, second = diagnosed(STEADY_OIL_LINE, block, HOUR / 2).events
    assert_found(first, 5e3, 1, 700)
    assert_found(second, 22e3, 1.5, 1000)


@pytest.mark.parametrize("period", ["0.5 s", "60 s", "300 s"])
def test_any_sample_period_will_do(period):
    block = samples(GAS_LINE, "20 h", leak("40 km", 2, "12 h"), period=period)
    assert_found(only(diagnosed(GAS_LINE, block, 10 * HOUR)), 40e3, 2, 3000)


def test_irregular_times_and_gaps_raise_nothing_and_hide_no_leak():
    happenings = move("inlet", "120 bar", "5 h", "5 min"), leak("40 km", 1, "14 h")
    block = samples(GAS_LINE, "20 h", *happenings, period="2 s")
    kept = np.random.default_rng(0).random(len(block)) < 0.15
    kept &= (np.abs(block.t_s - 5 * HOUR) > HOUR / 2) & (np.abs(block.t_s - 17 * HOUR) > HOUR / 3)
    event = only(diagnosed(GAS_LINE, Block.of(block.t_s[kept], block.values[kept]), 3 * HOUR))
    assert 14 * HOUR < event.start_s < 15 * HOUR
    assert_found(event, 40e3, 1, 2500)


@pytest.mark.parametrize(
    ("site", "duration", "moves"),
    [
        (GAS_LINE, "3 d", [("inlet", "123.5 bar", "4 h"), ("inlet", "101 bar", "30 h"),
                           ("outlet", "72 bar", "50 h"), ("outlet", "80 bar", "60 h", "1 min")]),
        (GAS_LINE, "1 d", [("outlet", "0 kg/s", "4 h", "5 min"), ("outlet", "4 kg/s", "14 h")]),
        (GAS_LINE, "14 h", [("outlet", "125 bar", "4 h", "30 min")]),
        (OIL_LINE, "4 h", [("outlet", "0 kg/s", "1 h", "1 min"), ("inlet", "55 bar", "3 h"),
                           ("outlet", "70 kg/s", "2 h", "1 min")]),
    ],
    ids=["steps", "shut-in", "reversal", "liquid"],
)  # fmt: skip
def test_operations_raise_nothing_though_the_wave_speed_is_wrong(site, duration, moves):
    errors = ERRORS | {"sound_speed": "7 %"}
    block = samples(site, duration, *(move(*each) for each in moves), errors=errors)
    assert diagnosed(site, block, HOUR).events == []


def test_a_baseline_with_a_transient_corrects_the_wave_speed_and_friction():
    errors = ERRORS | {"sound_speed": "-6 %"}
    block = samples(GAS_LINE, "7 h", move("inlet", "118 bar", "1 h", "10 min"), errors=errors)
    figures = diagnosed(GAS_LINE, block, 6 * HOUR).cover().figures["calibration"]
    assert figures["sound_speed_m_s"] == pytest.approx(329, rel=0.02)
    # The stated sound speed still sets the density, so friction takes up its error too.
    assert figures["friction"] == pytest.approx(0.021 * 0.94**2, rel=0.015)


def test_the_result_does_not_depend_on_the_blocks_or_on_the_future():
    block = samples(GAS_LINE, "5 h", leak("40 km", 1, "3 h"))
    whole, pieces = (only(diagnosed(GAS_LINE, block, None, rows)) for rows in (20000, 7))
    assert pieces.to_json() == whole.to_json()
    assert only(diagnosed(GAS_LINE, block.split(whole.start_s + 1)[0])).start_s == whole.start_s


def test_cover_widens_in_a_transient():
    block = samples(GAS_LINE, "5 h", move("inlet", "120 bar", "4.5 h"))
    steady, moving = (diagnosed(STEADY_LINE, b, 3 * HOUR).cover() for b in (block[:3200], block))
    assert 0.02 <= steady.figures["smallest_leak_kg_s"] < 0.1
    assert moving.figures["smallest_leak_kg_s"] > 0.5


@pytest.mark.parametrize(
    "settings",
    [
        {"model": "base", "detector": "correlation", "estimator": "paper"},
        {"model": "atm", "estimator": "filtered"},
        {"model": "amda"},
        {"model": "amss", "estimator": "filtered"},
    ],
    ids=lambda settings: settings["model"],
)
def test_the_papers_methods_can_be_chosen(settings):
    block = samples(GAS_LINE, "8 h", leak("40 km", 4, "3 h", ramp="30 min"))
    event = only(diagnosed(line(leak=settings), block, 2 * HOUR))
    assert 3 * HOUR < event.start_s < 3.5 * HOUR
    assert_found(event, 40e3, 4, 1500)
    assert ("correlation_kg2_s2" in event.evidence) == ("detector" in settings)
    default = only(diagnosed(GAS_LINE, block, 2 * HOUR))
    assert event.position_m != default.position_m


@pytest.mark.parametrize(("choice", "friction"), [("given", 0.03), ("colebrook", 0.0201)])
def test_friction_can_be_left_unfitted(choice, friction):
    site = line(OIL, friction=0.03, leak={"friction": choice})
    figures = diagnosed(site, samples(OIL_LINE, "10 min", errors={}), 300).cover().figures
    assert figures["calibration"]["friction"] == pytest.approx(friction, rel=0.02)


def test_the_end_of_a_loss_that_was_learned_as_normal_blames_no_meter():
    block = samples(OIL_LINE, "80 min", leak("14 km", 2, "0 s", end="1 h"))
    diagnosis = diagnosed(OIL_LINE, block.split(600)[1], 2400)
    assert diagnosis.events == []
    assert "there in calibration has ended" in diagnosis.cover().summary


def test_calibration_takes_no_longer_than_a_short_baseline():
    site = line(OIL, length="80 km", elevation=None, diameter="0.5 m")
    block = samples(site, "9 min", leak("30 km", 8, "6 min"), period="1 s")
    assert 360 < only(diagnosed(site, block, 300)).start_s < 480


def test_a_nine_minute_log_of_a_long_line_is_calibrated_by_the_end_of_its_baseline():
    ends = {"p_in": "0 m", "p_out": "80 km", "q_in": "0 m", "q_out": "80 km"}
    site = line(
        OIL,
        ends,
        length="80 km",
        elevation=None,
        nominal={"inlet_pressure": "55 bar", "flow": "80 kg/s"},
    )
    block = samples(site, "9 min", leak("15 km", 4, "6 min"), period="1 s")
    assert not diagnosed(site, block.split(320)[0], 300).cover().blind
    assert 360 < only(diagnosed(site, block, 300)).start_s < 360 + 14 + 21  # 14 s for its wave


def test_a_gas_leak_beside_a_meter_names_that_meter():
    block = samples(GAS_LINE, "6 h", leak("98 km", 0.5, "3 h", ramp="30 min"))
    assert "an error of q_out" in only(diagnosed(GAS_LINE, block, 2 * HOUR)).could_also_be
