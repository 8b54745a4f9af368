"""Detection at one station, on backgrounds that are made here and not by the harness."""

import numpy as np
import pytest
from scipy.signal import lfilter

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.errors import InputError
from linewalker.base.lifecycle import standing
from linewalker.base.samples import Block
from linewalker.kinds.table import diagnose, parse_site

CHLORINE = {"name": "chlorine", "measures": "concentration", "unit": "mg/L"}
OTHERS = [
    {"name": "carbon", "measures": "concentration", "unit": "ppm"},
    {"name": "conductivity", "measures": "conductivity", "unit": "uS/cm"},
    {"name": "pH", "measures": "ph", "unit": "pH"},
    {"name": "turbidity", "measures": "turbidity", "unit": "NTU"},
]


def station(*channels):
    water = {"compartment": [{"name": "tank", "volume": "80 m3", "drain": "12 L/s"}]}
    return parse_site({"water": water, "channel": [c | {"at": "tank"} for c in channels]})


def chlorine(days, period_s=900, seed=0):
    """It wanders, follows the day, dips for an hour at about 6 each morning, and is rounded."""
    rng, t_s = np.random.default_rng(seed), np.arange(0, days * DAY_S, period_s)
    kept = np.exp(-period_s / DAY_S)
    wander = lfilter([0.04 * (1 - kept**2) ** 0.5], [1, -kept], rng.standard_normal(len(t_s)))
    day = (t_s // DAY_S).astype(int)
    since_s = t_s % DAY_S - HOUR_S * rng.uniform(5, 7, days)[day]
    dips = rng.uniform(0.15, 0.22, days)[day] * (abs(since_s) < 1800)
    values = 1.5 + wander + 0.08 * np.sin(2 * np.pi * t_s / DAY_S) - dips
    return t_s, (values + rng.normal(0, 0.008, len(t_s))).round(2)


def during(t_s, day, hours=np.inf):
    return (t_s >= day * DAY_S) & (t_s < day * DAY_S + hours * HOUR_S)


def run(t_s, *columns, channels=(CHLORINE,), baseline_s=None):
    site = station(*channels)
    return diagnose(site, [Block.of(t_s, site.to_si(np.column_stack(columns)))], baseline_s)


@pytest.mark.parametrize("period_s", [120, 1200])
def test_a_month_of_routine_spikes_gaps_and_brief_zeros_is_no_contamination(period_s):
    t_s, values = chlorine(30, period_s, seed=period_s)
    values[100::331] += 1
    values[during(t_s, 9.5, 0.5)] = 0
    values[during(t_s, 14.1, 80)] = np.nan
    values[during(t_s, 22.9, 7)] = values[during(t_s, 22.9, 7)][0]
    assert [e for e in run(t_s, values).events if e.kind == "contamination"] == []


@pytest.mark.parametrize("period_s", [300, 1200])
@pytest.mark.parametrize("sign", [1, -1])
def test_each_of_several_changes_of_five_deviations_is_found_within_an_hour(sign, period_s):
    t_s, values = chlorine(16, period_s, seed=1)
    days, size = [5.4, 7.6, 9.9, 12.5, 14.7], 5 * values.std()
    for day in days:
        values[during(t_s, day, 3)] += sign * size
    events = run(t_s, values).events
    assert [e.start_s / DAY_S for e in events] == pytest.approx(np.add(days, 1 / 48), abs=1 / 48)
    assert all(e.evidence["rose" if sign > 0 else "fell"] == ["chlorine"] for e in events)
    assert [e.end_s / DAY_S for e in events] == pytest.approx(np.add(days, 1 / 8), abs=1 / 24)


@pytest.mark.parametrize("baseline_s", [None, DAY_S])
def test_a_lasting_fall_is_one_event_and_its_return_is_none(baseline_s):
    t_s, values = chlorine(9)
    values[during(t_s, 32.5 / 24, 100)] -= 0.6
    (event,) = run(t_s, values, baseline_s=baseline_s).events
    assert event.onset_s == 32.5 * HOUR_S
    assert event.start_s <= 33.5 * HOUR_S
    assert event.candidates == ["tank"]


def test_a_change_from_a_new_level_is_a_new_event():
    t_s, values = chlorine(8)
    values[during(t_s, 4.5)] += 0.5
    values[during(t_s, 5.9, 3)] += 0.6
    assert [e.onset_s / DAY_S for e in run(t_s, values).events] == pytest.approx([4.5, 5.9], 0.01)


def test_a_log_that_opens_at_zero_does_not_stay_deaf():
    t_s, values = chlorine(9)
    values[during(t_s, 0, 5)] = 0
    values[during(t_s, 7.5, 3)] -= 0.8
    assert run(t_s, values).events[-1].onset_s == 7.5 * DAY_S


@pytest.mark.parametrize(("day", "minutes", "events"), [(0.5, 30, 0), (0.5, 90, 1), (5.5, 30, 1)])
def test_until_the_routine_is_known_a_brief_dip_must_be_deeper(day, minutes, events):
    t_s, values = chlorine(int(day) + 1, 300)
    values[during(t_s, day, minutes / 60)] -= 0.65
    assert len(run(t_s, values).events) == events


def test_a_new_daily_dip_becomes_routine():
    t_s, values = chlorine(16)
    for day in range(5, 16):
        values[during(t_s, day + 0.7, 2)] -= 0.6
    assert max(e.start_s for e in run(t_s, values).events) < 8 * DAY_S


def test_the_smallest_change_that_is_stated_is_found():
    t_s, values = chlorine(7, seed=2)
    before = t_s < 6.6 * DAY_S
    stated = run(t_s[before], values[before]).cover().figures["smallest_change"]["chlorine"]
    for step in (stated["rise"], -stated["fall"]):
        assert len(run(t_s, values + 1.2 * step * ~before).events) == 1
        assert run(t_s, values + 0.5 * step * ~before).events == []


@pytest.mark.parametrize(("direction", "found"), [("fall", [6]), ("rise", [4]), ("both", [4, 6])])
def test_a_channel_says_which_direction_matters(direction, found):
    t_s, values = chlorine(8)
    values += 0.8 * during(t_s, 4.5, 2) - 0.8 * during(t_s, 6.5, 2)
    events = run(t_s, values, channels=[CHLORINE | {"direction": direction}]).events
    assert [event.start_s // DAY_S for event in events] == found


def test_signals_at_one_place_make_one_event():
    t_s, first = chlorine(6)
    columns = [first, *(chlorine(6, seed=i)[1] * k for i, k in enumerate((1, 300, 1, 0.1), 1))]
    columns[3] += 6
    for column, step, day in zip(
        columns, (-1, 2, 300, 0, 3), (4.5, 4.52, 4.55, 0, 4.5), strict=True
    ):
        column += step * during(t_s, day, 4)
    (event,) = run(t_s, *columns, channels=[CHLORINE, *OTHERS]).events
    assert event.evidence["fell"] == ["chlorine"]
    assert event.evidence["rose"] == ["carbon", "conductivity", "turbidity"]


@pytest.mark.parametrize("channel", [CHLORINE, *OTHERS[1:]], ids=lambda c: c["name"])
@pytest.mark.parametrize("period_s", [120, 3600])
def test_a_sensor_that_drops_to_zero_is_a_sensor_event(channel, period_s):
    t_s, values = chlorine(5, period_s)
    values[during(t_s, 2.5, 30)] = 0
    (event,) = run(t_s, values, channels=[channel]).events
    assert (event.kind, event.channel) == ("sensor", channel["name"])
    assert 2.5 * DAY_S < event.start_s <= 2.5 * DAY_S + 2 * HOUR_S
    assert event.end_s == pytest.approx(3.75 * DAY_S, abs=HOUR_S)


@pytest.mark.parametrize(("hours", "kind"), [(5, "contamination"), (50, "sensor")])
def test_chlorine_that_sinks_to_zero_is_believed_unless_it_stays_there(hours, kind):
    t_s, values = chlorine(6, 300)
    left = (1 - (t_s - 3.5 * DAY_S) / HOUR_S).clip(0, 1)
    values = np.where(during(t_s, 3.5, hours), values * left, values)
    assert [event.kind for event in standing(run(t_s, values).events)] == [kind]


def test_a_flicker_of_the_last_digit_is_nothing():
    t_s = np.arange(0, 4 * DAY_S, 600)
    values = 7.2 + 0.1 * during(t_s, 1.5, 9) - 0.1 * during(t_s, 3, 5)
    assert run(t_s, values, channels=[OTHERS[2]]).events == []
    assert len(run(t_s, values + 0.5 * during(t_s, 3.6), channels=[OTHERS[2]]).events) == 1


def test_events_do_not_depend_on_the_blocks():
    t_s, values = chlorine(4, 50)
    values[during(t_s, 2.5, 9)] -= 0.7
    site, kept = station(CHLORINE), np.random.default_rng(0).random(len(t_s)) < 0.5
    block = Block.of(t_s[kept], site.to_si(values[kept, None]))
    whole, cut = (
        diagnose(site, [block[i : i + size] for i in range(0, len(block), size)]).events
        for size in (len(block), 7)
    )
    assert len(whole) == 1
    assert [e.to_json() for e in whole] == [e.to_json() for e in cut]


def test_a_pressure_is_no_water_quality():
    with pytest.raises(InputError, match="measure one of concentration, conductivity"):
        station({"name": "p", "measures": "pressure", "unit": "bar"})


def test_a_plunge_to_zero_that_shows_noise_counts_from_its_start():
    t_s, values = chlorine(6, 300)
    values[during(t_s, 5.5, 3)] = 0
    values[np.flatnonzero(during(t_s, 5.5, 3))[8::5]] = 0.01
    (event,) = run(t_s, values).events
    assert (event.kind, event.onset_s) == ("contamination", 5.5 * DAY_S)
    assert event.start_s == 5.5 * DAY_S + 40 * 60


def test_a_second_source_that_runs_every_few_days_becomes_routine():
    t_s, values = chlorine(26, 1200)
    for day in (4.2, 6.9, 10.5, 13.1, 17.8, 20.4):
        values[during(t_s, day, 12)] += 0.7
    values[during(t_s, 24.5, 3)] -= 0.8
    assert [event.start_s // DAY_S for event in run(t_s, values).events] == [4, 6, 10, 24]


def test_one_brief_dip_does_not_dull_the_sensor_to_a_lasting_fall():
    t_s, values = chlorine(9, 300)
    values[during(t_s, 1.6, 0.45)] -= 0.8
    values[during(t_s, 8.6, 3)] -= 0.6
    (event,) = run(t_s, values, baseline_s=3 * DAY_S).events
    assert 8.6 * DAY_S < event.start_s < 8.6 * DAY_S + HOUR_S


@pytest.mark.parametrize("period_s", [60, 300])
@pytest.mark.parametrize(("minutes", "size", "events"), [(10, 500, 0), (20, 3, 1)])
def test_a_short_strong_plume_is_found_and_a_spike_of_any_size_is_not(
    period_s, minutes, size, events
):
    t_s, values = chlorine(7, period_s)
    values[during(t_s, 6.5, minutes / 60)] += size
    assert len(run(t_s, values).events) == events


@pytest.mark.parametrize(("depth", "events"), [(0.9, 0), (1.3, 1)])
def test_a_brief_dip_must_be_much_deeper_than_a_routine_one(depth, events):
    t_s, values = chlorine(9, 120)
    values[during(t_s, 1.6, 0.4)] -= 0.7
    values[during(t_s, 8.6, 0.4)] -= depth
    assert len(run(t_s, values, baseline_s=3 * DAY_S).events) == events


def signals(days, period_s=60):
    """Chlorine, conductivity, pH and redox, each wandering and with noise of its own."""
    rng, t_s = np.random.default_rng(5), np.arange(0, days * DAY_S, period_s)
    wander = lfilter([0.04], [1, -0.999], rng.standard_normal((len(t_s), 4)), axis=0)
    scaled = (wander + 0.2 * rng.standard_normal(wander.shape)) * [0.03, 4, 0.05, 5]
    return t_s, (scaled + [1.0, 300, 8.0, -40]).T


REDOX = {"name": "redox", "measures": "redox", "unit": "mV"}
FOUR = [CHLORINE, *OTHERS[1:3], REDOX]


def test_brief_changes_count_together_or_as_an_oscillation_and_each_is_its_own_event():
    t_s, values = signals(2.5)
    small = np.array([0.09, 12, 0.15, -15])
    values[2] += 3 * small[2] * during(t_s, 2.3, 0.1)
    values[1:] += small[1:, None] * (during(t_s, 1.5, 0.1) | during(t_s, 1.5 + 1 / 12, 0.1))
    values[0] += 0.15 * (-1) ** np.arange(len(t_s)) * during(t_s, 2, 0.3)
    first, second, third = run(t_s, *values, channels=FOUR, baseline_s=DAY_S).events
    starts_h = [event.start_s / HOUR_S for event in (first, second, third)]
    assert starts_h == pytest.approx([36, 38, 48], abs=0.1)
    assert (first.evidence["rose"], first.evidence["fell"]) == (["conductivity", "pH"], ["redox"])
    assert first.could_also_be == []
    assert third.evidence["oscillated"] == third.evidence["sensors"] == ["chlorine"]
    assert third.could_also_be == ["a fault of chlorine, as only one sensor shows it"]


def test_a_sensor_is_no_longer_suspect_once_others_move():
    t_s, values = signals(2, 300)
    values[0] -= 0.6 * during(t_s, 1.5)
    values[3] -= 150 * during(t_s, 1.7)
    (event,) = run(t_s, *values, channels=FOUR, baseline_s=DAY_S).events
    assert event.evidence["fell"] == ["chlorine", "redox"]
    assert "one sensor" not in event.note + str(event.could_also_be)


def test_temperature_supports_another_signal_and_the_weather_is_no_event():
    t_s, values = signals(3, 120)
    warmth = 8 + np.sin(2 * np.pi * t_s / DAY_S) + 3 * (t_s / DAY_S - 1.5).clip(0, 1)
    warmth += 0.05 * np.random.default_rng(0).standard_normal(len(t_s))
    pulse, thermometer = (
        during(t_s, 2.8, 0.2),
        {"name": "T", "measures": "temperature", "unit": "°C"},
    )
    columns = warmth + pulse, values[2] + 0.15 * pulse
    (event,) = run(t_s, *columns, channels=[thermometer, OTHERS[2]], baseline_s=DAY_S).events
    assert event.evidence["rose"] == ["T", "pH"]


@pytest.mark.parametrize(("out", "most"), [(10.31, 0), (np.nan, 0), (20.0, 1), (0.0, 1)])
def test_an_analyser_that_comes_into_service_is_learned_afresh(out, most):
    t_s, values = chlorine(16, 1200)
    values[t_s < 6 * DAY_S] = out
    values[during(t_s, 14.5, 3)] += 1.0
    other = 300 * chlorine(16, 1200, seed=1)[1]
    events = run(t_s, values, other, channels=[CHLORINE, OTHERS[1]]).events
    *early, last = [event for event in events if event.kind == "contamination"]
    assert len(early) <= most
    assert last.onset_s == 14.5 * DAY_S


@pytest.mark.parametrize("first_day", [0, 3])
def test_an_analyser_that_reads_one_value_for_weeks_is_frozen_and_no_contamination(first_day):
    t_s, values = chlorine(27 + first_day, 3600)
    ph = np.where(during(t_s, first_day), 10.31, 8.8 + chlorine(27 + first_day, 3600, seed=1)[1])
    (event,) = run(t_s, values, ph, channels=[CHLORINE, OTHERS[2]]).events
    assert (event.channel, event.fault, event.end_s) == ("pH", "frozen", None)
    assert event.start_s < (first_day + 2.1) * DAY_S


def test_a_sudden_step_that_comes_every_day_becomes_routine():
    t_s, values = signals(8, 600)
    values[1:3] += np.array([[40], [0.3]]) * (t_s > 2 * DAY_S) * (t_s % DAY_S > 18 * HOUR_S)
    events = run(t_s, *values[1:3], channels=FOUR[1:3], baseline_s=DAY_S).events
    assert events[0].evidence["sudden"]
    assert events[-1].start_s < 5 * DAY_S
