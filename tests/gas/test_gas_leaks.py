import pytest

from gas_lines import ENDS, diagnosed, events, fault, leak, line, move, record
from linewalker_hil.kinds.gas.records import study_site
from linewalker_hil.shipped import example
from peers import linewalker, linewalker_json


def assert_leak(event, km, kg_s, within_km):
    assert event.kind == "leak"
    assert abs(event.position_m - 1000 * km) < min(1000 * within_km, 3 * event.position_sd_m)
    assert event.rate_kg_s == pytest.approx(kg_s, rel=0.2)


@pytest.mark.parametrize(("km", "kg_s"), [(63, 10), (90, 60), (12, 6)])
def test_a_leak_in_a_transient_is_one_event(km, kg_s):
    (event,) = events(study_site(), [leak(km, kg_s, 700)], seconds=2200)
    assert_leak(event, km, kg_s, 3)
    assert event.start_s < 1000 and event.end_s is None


def test_a_leak_is_found_while_the_meter_beside_it_is_out_and_ends_when_mended():
    faults = [fault("q13", "bias", "30 kg/s", 300), leak(100, 10, 700, 1900)]
    sensor, found = events(study_site(), faults, seconds=2600)
    assert sensor.channel == "q13"
    assert_leak(found, 100, 10, 3)
    assert found.end_s == pytest.approx(1900, abs=200)


def test_a_sensor_that_fails_during_a_leak_is_named():
    faults = [leak(30, 4), fault("p4", "bias", "30 kPa", 3000)]
    found, sensor = events(line(), faults, seconds=4000)
    assert_leak(found, 30, 4, 4)
    assert sensor.channel == "p4"


def test_two_leaks_far_apart_are_two_events():
    first, second = events(study_site(), [leak(34, 10, 300), leak(116, 8, 3000)], seconds=4500)
    assert_leak(first, 34, 10, 3)
    assert_leak(second, 116, 8, 3)


def test_sensors_at_the_ends_alone_find_a_leak():
    moves = [move("outlet", "140 kg/s", 4000, 3000)]
    (event,) = events(line(ENDS), [leak(45, 3, 12000)], moves, 24000, 120)
    assert_leak(event, 45, 3, 16)


def test_the_demo_finds_what_it_injected(tmp_path):
    result = linewalker_json("demo", "gas", cwd=tmp_path)

    def what(found):
        return [(e["kind"], e.get("channel"), e.get("fault")) for e in found]

    assert what(result["events"]) == what(result["injected"])
    assert "Sensors by time" in (tmp_path / "linewalker-gas.html").read_text()


def test_a_move_that_the_plant_cannot_make_is_refused(tmp_path):
    scenario = tmp_path / "s.toml"
    scenario.write_text('[[move]]\nat = "outlet"\nto = "80 bar"\nstart = "1 s"\n')
    done = linewalker(
        "simulate", example("gas-150km.toml"), "--scenario", scenario, "-o", tmp_path / "l"
    )
    assert done.returncode == 2 and "move #1.to" in done.stderr


def test_nine_rows_of_zeros_are_a_gap_and_the_open_leak_outlasts_them():
    log = record(line(), [leak(30, 5)], seconds=4000)
    log.values[120:129] = 0
    diagnosis = diagnosed(line(), log)[0]
    (event,) = diagnosis.events
    assert_leak(event, 30, 5, 4)
    assert event.is_open and not diagnosis.cover().blind


def test_a_third_leak_is_a_third_event():
    places = ((25, 300), (75, 2300), (125, 4300))
    found = events(study_site(), [leak(km, 10, start) for km, start in places], seconds=5500)
    assert sorted(e.position_m / 1000 for e in found) == pytest.approx([25, 75, 125], abs=5)
