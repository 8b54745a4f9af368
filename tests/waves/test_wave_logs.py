"""Leaks in fast logs whose waves are known in closed form."""

import cloudpickle
import numpy as np
import pytest

from linewalker.base.samples import Block
from linewalker.kinds.table import assess, design_nodes, load_site, start_diagnosis
from linewalker_hil.kinds.waves.trials import (
    Healthy,
    StationLayout,
    WaveTrial,
    run_healthy,
    run_trial,
)
from linewalker_hil.shipped import example
from wave_lines import ImageLine, assert_located, diagnosed, leaks


@pytest.mark.parametrize(
    ("line", "at_m"),
    [
        (ImageLine(hz=100), 4000),
        (ImageLine(hz=1500, places_m=(100, 150, 11700, 11900)), 9000),
        (ImageLine(reflections=(0.9, 0.9)), 700),
        (ImageLine(2000, (20, 70, 1930, 1980), hz=1000, left=0.9), 1500),
        (ImageLine(6000, (50, 120, 5880, 5950), speed_m_s=380, noise_pa=100), 2000),
        (ImageLine(places_m=(100, 220, 6000, 6120, 11780, 11900)), 8000),
    ],
)
def test_pairs_place_and_size_a_leak_by_its_own_echo(line, at_m):
    (leak,) = leaks(diagnosed(line.site(), line.leak(at_m, 25, 0.9).rows(65)))
    assert_located(leak, at_m)
    assert leak.rate_kg_s == pytest.approx(0.9, rel=0.25)
    assert leak.onset_s == pytest.approx(25, abs=0.3) and leak.is_open
    assert leak.start_s < 25 + max(at_m, line.length_m - at_m) / line.speed_m_s + 10


@pytest.mark.parametrize(("places_m", "at_m"), [((2000, 10000), 4000), ((900, 6000, 11000), 6020)])
def test_single_transducers_find_it_once(places_m, at_m):
    line = ImageLine(places_m=places_m).leak(at_m, 25, 0.9)
    (leak,) = leaks(diagnosed(line.site(), line.rows(70)))
    assert_located(leak, at_m, 100)
    assert "single transducer" in leak.note


def test_with_no_wave_to_time_the_line_the_interval_holds_the_stated_speeds_error():
    line = ImageLine(reflections=(0, 0)).leak(2000, 25, 0.9)
    (leak,) = leaks(diagnosed(line.site(), line.rows(45)))
    assert 60 < abs(leak.position_m - 2000) < 1.96 * leak.position_sd_m
    assert "stated speed" in leak.note


@pytest.mark.parametrize("places_m", [(100, 220, 11780, 11900), (900, 6000, 11000)])
def test_falls_at_both_ends_at_once_are_no_leak(places_m):
    line = ImageLine(places_m=places_m).send(0, 1, 25, -3e4).send(12000, -1, 27, -3e4)
    assert not diagnosed(line.site(), line.rows(70)).events


def test_a_reflectors_echoes_are_no_leak():
    line = ImageLine(reflections=(0, 0)).send(0, 1, 25, -2e5).send(12000, -1, 29, -2e5)
    line.send(7200, -1, 31, -3e4 * 0.65**0.6).send(7200, 1, 33, -3e4 * 0.65**0.4)
    assert not diagnosed(line.site(), line.rows(55)).events


def test_a_step_in_the_loggers_supply_is_no_leak():
    line = ImageLine()
    rows = line.rows(45)
    rows.values[rows.t_s > 25] -= 1e4
    assert not leaks(diagnosed(line.site(), rows))


def test_two_singles_that_drop_to_zero_together_are_no_leak():
    line = ImageLine(places_m=(2000, 10000), left=0.95)
    rows = line.rows(45)
    rows.values[(rows.t_s > 25) & (rows.t_s < 27)] = 0
    assert not leaks(diagnosed(line.site(), rows))


def test_a_leak_that_grows_and_closes_is_one_event_and_another_place_is_another():
    line = ImageLine().leak(4000, 25, 0.9).leak(4000, 62, 1.5).leak(4000, 104, -2.4)
    first, second = leaks(diagnosed(line.site(), line.leak(9000, 141, 1.0).rows(165)))
    assert 62 < first.grew_s < 77 and first.end_s == pytest.approx(104, abs=0.5)
    assert first.rate_kg_s == pytest.approx(2.4, rel=0.2)
    assert_located(second, 9000)


def test_a_large_leak_that_opens_slowly_is_sized_whole():
    line = ImageLine().leak(4000, 25, 18, opening_s=5)
    (leak,) = leaks(diagnosed(line.site(), line.rows(60)))
    assert_located(leak, 4000, 300)
    assert leak.rate_kg_s == pytest.approx(18, rel=0.3)


def test_the_trigger_wakes_the_search_for_twice_the_cover_long_after_the_survey():
    line = ImageLine(hz=100)
    smallest = diagnosed(line.site(), line.rows(90)).cover().figures["smallest_leak_kg_s"]
    line.leak(1000, 200, 2 * smallest, opening_s=1)
    (leak,) = leaks(diagnosed(line.site(), line.rows(225)))
    assert 0.2 < smallest < 2 and leak.start_s < 220


def test_a_pair_that_loses_a_transducer_goes_on_and_two_lost_are_blindness():
    line = ImageLine(places_m=(900, 1020, 11000, 11120)).leak(5000, 40, 1.5)
    rows = line.rows(60)
    rows.values[rows.t_s > 10, 0] = rows.values[0, 0]
    diagnosis = diagnosed(line.site(), rows)
    assert_located(leaks(diagnosis)[0], 5000, 100)
    assert "reading of p0." in diagnosis.cover().summary and not diagnosis.cover().blind
    rows.values[rows.t_s > 10, 1] = np.nan
    assert diagnosed(line.site(), Block.of(rows.t_s, rows.values)).cover().blind


def test_the_result_depends_on_neither_the_blocks_nor_a_snapshot():
    line = ImageLine(hz=100).leak(4000, 80, 0.9)
    rows = line.rows(100)
    whole, diagnosis = diagnosed(line.site(), rows, size=10**6), start_diagnosis(line.site(), 20.0)
    for row in range(0, len(rows), 77):
        diagnosis.feed(rows[row : row + 77])
        if row == 7700:
            diagnosis = cloudpickle.loads(cloudpickle.dumps(diagnosis))
    diagnosis.finish()
    assert len(whole.events) == 1
    assert [e.to_json() for e in diagnosis.events] == [e.to_json() for e in whole.events]


def test_a_slow_log_and_a_site_with_no_rate_are_left_to_the_balance():
    line = ImageLine(hz=10).leak(4000, 25, 9)
    diagnosis = diagnosed(line.site(), line.rows(60))
    assert not diagnosis.events and diagnosis.cover() == diagnosis.inner.cover()
    (design,) = design_nodes(line.site())
    assert design.plan["engine"] == "none" and "history" not in design.plan


def test_check_says_what_more_transducers_would_gain():
    table = assess(load_site(example("water-main.toml"))).figures
    assert table["waves"]["live"] and not table["blind"]
    singles = ImageLine(places_m=(100, 11900)).site()
    nominal = singles.line.nominal.model_copy(update={"flow": "90 kg/s"})
    site = singles.model_copy(update={"line": singles.line.model_copy(update={"nominal": nominal})})
    now, paired, third = assess(site).figures["waves"]["smallest_leak_kg_s"].values()
    assert paired["0.1 s"] < now["0.1 s"] / 2 and third["0.1 s"] <= now["0.1 s"]


def test_check_gives_no_figure_where_friction_swallows_every_front():
    reach = assess(load_site(example("gas-100km.toml"))).figures["waves"]["smallest_leak_kg_s"]
    assert reach["as they are"] == {"0.1 s": None, "1 s": None}


def test_on_the_harnesss_plant_a_small_leak_is_found_and_moves_raise_nothing():
    outcome = run_trial(WaveTrial(StationLayout(), 0.01, (0.05, 0.3), seed=3))
    assert outcome.delay_s < 15 and abs(outcome.error_m) < 60 and abs(outcome.size_error) < 0.3
    assert outcome.others == run_healthy(Healthy(StationLayout(), 240, 5, seed=3)) == 0


def test_a_trial_whose_leak_only_the_model_finds_counts_as_missed():
    outcome = run_trial(WaveTrial(StationLayout((1, 1, 1)), 0.02, (0.3, 1.0), seed=1200010))
    assert not outcome.delay_s < 15 and outcome.others == 0
