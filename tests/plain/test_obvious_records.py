"""The plain checks on real records, and on logs from other people's solvers."""

import tomllib
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from lines import HOUR, OIL, line, shipped
from linewalker.base.diagnosis import Cover
from linewalker.base.lifecycle import standing
from linewalker.base.samples import Block
from linewalker.kinds.line.checked import CheckedLine
from linewalker.kinds.line.plain.checks import PlainChecks
from linewalker.kinds.table import diagnose, parse_site
from linewalker.logs.reader import Log
from linewalker.screening.screen import Screen
from linewalker_hil.shipped import example
from peers import public_data

M3_H = 840 / HOUR
TEN = 27 * HOUR + 50 * 60  # on the second day of the products line's logs
MIDNIGHT = TEN + 14 * HOUR


def checked(site, block, baseline_s=None, rows=20000):
    screen, checks = Screen(site), PlainChecks(site, baseline_s)
    for start in range(0, len(block), rows):
        checks.feed(screen.mark(block[start : start + rows]))
    return checks


def leaks(checks):
    return [event for own in checks.methods for event in own]


@cache
def products(name):
    path = public_data(f"../field/products-line/{name}.csv.gz")
    return Block.join(list(Log(shipped("products-line"), path)))


def between(block, start_s, end_s):
    part = block.split(start_s)[1].split(end_s)[0]
    return Block(part.t_s - start_s, part.values, part.quality)


@pytest.mark.parametrize(("name", "start_s", "end_s"), [("large", 20.2, 35), ("small", 21, 36)])
def test_a_real_leak_between_two_meters_is_found_in_5_s_and_sized(name, start_s, end_s):
    site = shipped("leak-bench")
    log = Block.join(list(Log(site, public_data(f"bench-leaks/{name}.csv"))))
    before, during = (between(log, a, b).values.mean(axis=0) for a, b in ((5, 19), (23, 34)))
    diagnosis = diagnose(site, [log])
    (leak,) = diagnosis.events
    assert leak.kind == "leak" and start_s < leak.start_s < start_s + 5
    assert end_s < leak.end_s < end_s + 5 and not leak.withdrawn
    lost = during[0] - during[1] * before[0] / before[1]
    assert leak.rate_kg_s == pytest.approx(lost, rel=0.1)
    assert not diagnosis.cover().blind


@pytest.mark.parametrize(
    ("site", "path"),
    [
        ("lab-line", "lab-line/one-pump.csv"),
        ("lab-line", "lab-line/three-pumps.csv"),
        ("gas-export", "gas-record/first-five-days.csv"),
        ("gas-tree", "../field/gas-tree/healthy.csv.gz"),
    ],
)
def test_a_healthy_record_has_no_leak(site, path):
    checks = checked(shipped(site), Block.join(list(Log(shipped(site), public_data(path)))))
    assert not leaks(checks) and not checks.cover().blind and not checks.remarks()


def test_a_rupture_that_pegs_the_inlet_meter_is_one_event_within_30_s():
    log = between(products("rupture"), TEN - HOUR / 2, TEN + HOUR / 4)
    (event,) = diagnose(shipped("products-line"), [log], HOUR / 4).events
    assert event.rupture and event.is_open and event.where == "upstream"
    assert 0 < event.start_s - HOUR / 2 < 30
    assert 150 < event.rate_kg_s / M3_H < 1.15 * 275 and "at least" in event.note


def test_a_shut_in_leak_is_one_event_in_its_section_within_20_min():
    log = between(products("leak-shut-in"), MIDNIGHT - 3 * HOUR, MIDNIGHT + 4 * HOUR)
    (event,) = diagnose(shipped("products-line"), [log], HOUR / 2).events
    assert (event.kind, event.where) == ("leak", "upstream")
    assert 0 < event.start_s - 3 * HOUR < 20 * 60
    assert event.rate_kg_s / M3_H == pytest.approx(1.5, rel=0.15)


def test_a_slow_leak_is_found_before_10_m3_is_lost_where_the_temperature_is_steady():
    table = tomllib.loads(example("products-line.toml").read_text())
    table["line"]["leak"] = {"daily_temperature": "0.2 K"}
    log = products("leak-slow").split(TEN + 6 * HOUR)[0]
    (leak,) = leaks(checked(parse_site(table), log, 24 * HOUR))
    hours = np.arange(0, leak.start_s - (TEN - 2 * HOUR), 60) / HOUR
    assert 0 < (1.7 * np.minimum(hours / 4, 1)).sum() / 60 < 5


def test_slack_flow_is_said_and_its_refilling_is_no_leak():
    site, log = shipped("products-line"), between(products("slack"), TEN - HOUR, TEN + HOUR * 1.5)
    (remark,) = checked(site, log.split(1.25 * HOUR)[0], HOUR / 2).remarks()
    assert "slack at 8.0 km of downstream" in remark
    checks = checked(site, log, HOUR / 2)
    assert not leaks(checks) and not checks.remarks()


def test_a_throttled_valve_a_stop_and_a_restart_are_no_leak():
    log = between(products("throttled"), TEN - 2 * HOUR, TEN + 20 * HOUR)
    assert not leaks(checked(shipped("products-line"), log, HOUR / 2))


def test_a_pump_that_the_site_leaves_out_is_named():
    table = tomllib.loads(example("products-line.toml").read_text())
    del table["line"]["pump"]
    table["line"]["pipe"][1]["from"] = "suction"
    cover = diagnose(parse_site(table), [between(products("healthy"), 0, HOUR)], 600.0).cover()
    assert "The pressure rises between PT30S and PT30D: is there a pump?" in cover.summary


def test_the_result_does_not_depend_on_the_blocks():
    site, log = shipped("products-line"), between(products("rupture"), TEN - 1500, TEN + 500)
    whole, cut = (checked(site, log, 600.0, rows) for rows in (1000, 3))
    (a,), (b,) = leaks(whole), leaks(cut)
    assert (a.start_s, a.rate_kg_s) == pytest.approx((b.start_s, b.rate_kg_s))
    assert whole.cover().summary == cut.cover().summary


def test_hourly_and_daily_balances_add_up_to_what_the_meters_passed():
    log = between(products("leak-upstream"), TEN - 2 * HOUR, TEN + 2 * HOUR)
    checks = checked(shipped("products-line"), log, 1.8 * HOUR)
    (balance,) = checks.figures()["balances"]
    (day,), hours = balance["daily"], balance["hourly"]
    assert [hour["start_s"] for hour in hours] == [0, HOUR, 2 * HOUR, 3 * HOUR]
    assert day["in_kg"] == pytest.approx(np.trapezoid(log.values[:, 6], log.t_s))
    assert day["out_kg"] == pytest.approx(sum(hour["out_kg"] for hour in hours))
    lost_m3 = [hour["unaccounted_kg"] / 840 for hour in hours[2:]]
    assert lost_m3 == pytest.approx([3.6, 3.6], rel=0.15)
    daily, hourly = checks.sections()
    assert daily.rows[0][-1] == "Unaccounted, m3" and len(hourly.rows) == 5


@pytest.mark.parametrize("name", ["large", "small"])
def test_a_brief_real_leak_does_not_wait_for_an_estimator_that_sees_nothing(name):
    site = shipped("leak-bench")
    unseeing = SimpleNamespace(events=[], feed=lambda _: None, cover=lambda: Cover("It sees."))
    diagnosis = CheckedLine(site, unseeing, None)
    for block in Log(site, public_data(f"bench-leaks/{name}.csv")):
        diagnosis.feed(block)
    (leak,) = diagnosis.events
    assert 20 < leak.start_s < 25


def test_an_estimator_of_one_full_pipe_leaves_nothing_standing_over_a_slack_hill():
    heights = [[f"{km} km", f"{m} m"] for km, m in ((0, 80), (8, 210), (12, 120), (18, 40))]
    site = line(OIL, length="18 km", diameter="254 mm", elevation=heights, nominal=None)
    log = between(products("slack"), TEN - HOUR, TEN + 1.5 * HOUR)
    *_, p_in, p_out, head, spur, q_out = log.values.T
    rows = Block.of(log.t_s, np.column_stack([p_in, p_out, head - spur, q_out]))
    assert standing(diagnose(site, [rows], 2400.0).events) == []
