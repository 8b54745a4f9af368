"""Lines with stations and branches: records from other solvers, and the simulated plant."""

import pickle
import tomllib
from functools import cache

import numpy as np
import pytest

from lines import HOUR, OIL, leak, line, samples
from linewalker.base.errors import InputError
from linewalker.base.lifecycle import standing
from linewalker.base.samples import Block, Quality
from linewalker.kinds.line.model.diagnosis import LineDiagnosis
from linewalker.kinds.table import assess, diagnose, parse_site
from linewalker.logs.reader import Log
from linewalker_hil.kinds.line_leaks import line_leaks
from linewalker_hil.leaktest.model import Leak, LeakPlace
from linewalker_hil.shipped import example
from peers import public_data
from wave_lines import ImageLine, diagnosed

TEN_O_CLOCK_S = 27 * HOUR + 50 * 60  # on the products line's second day
MORNING_S = TEN_O_CLOCK_S - 2.5 * HOUR
FLUID = {"phase": "liquid", "density": "850 kg/m3", "sound_speed": "1100 m/s"}


def pipe(name, start, end, km, bore_m=0.3):
    return {"name": name, "from": start, "to": end, "length": f"{km} km", "diameter": f"{bore_m} m"}


def tap(name, at, **keys):
    measures, unit = ("pressure", "bar") if name[0] == "p" else ("flow", "kg/s")
    return {"name": name, "measures": measures, "at": at, "unit": unit} | keys


def station(link="pump", more=(), **keys):
    pipes = [pipe("first", "head", "suction", 20), pipe("second", "discharge", "end", 15, 0.25)]
    between = {"name": "station", "from": "suction", "to": "discharge"}
    taps = [tap(f"p_{at}", at) for at in ("head", "suction", "discharge", "end")]
    taps += [tap("q_head", "head"), tap("q_end", "end"), *more]
    table = {"fluid": FLUID, "pipe": pipes, link: [between], **keys}
    return parse_site({"line": table, "channel": taps})


def played(site, *faults, duration="50 min"):
    return samples(site, duration, *faults, errors={}, period="5 s")


def fed(diagnosis, rows):
    diagnosis.feed(rows)
    diagnosis.finish()
    return diagnosis


@cache
def field(name, log, start_s, end_s, **validation):
    tables = tomllib.loads(public_data(f"../sites/{name}.toml").read_text())
    site = parse_site(tables | {"line": tables["line"] | {"validation": validation}})
    rows = Block.join(list(Log(site, public_data(f"../field/{name}/{log}.csv.gz"))))
    rows = rows.split(start_s)[1].split(end_s)[0]
    return site, Block(rows.t_s - start_s, rows.values, rows.quality)


def products(log):
    """From two hours before its fault, and so through the opening of the spur."""
    site, rows = field("products-line", log, TEN_O_CLOCK_S - 2 * HOUR, TEN_O_CLOCK_S + 1.1 * HOUR)
    return fed(LineDiagnosis(site, HOUR / 2), rows).events


@pytest.mark.parametrize(("where", "at_m"), [("upstream", 22e3), ("downstream", 8e3)])
def test_one_percent_on_the_products_line(where, at_m):
    (event,) = products(f"leak-{where}")
    assert (event.kind, event.where, event.end_s) == ("leak", where, None)
    assert 0 < event.start_s - 2 * HOUR < 180
    assert abs(event.position_m - at_m) < 1.96 * event.position_sd_m < 3000
    assert event.rate_kg_s == pytest.approx(3.6 * 840 / 3600, rel=0.15)


@cache
def after_a_night():
    """The products line's first day, and the second until 07:30."""
    site, rows = field("products-line", "healthy", 0, MORNING_S)
    diagnosis = LineDiagnosis(site, 24 * HOUR)
    diagnosis.feed(rows)
    return pickle.dumps(diagnosis)


@pytest.mark.parametrize(
    ("log", "onset_s", "within_s"),
    [("leak-upstream", TEN_O_CLOCK_S, 180), ("leak-slow", TEN_O_CLOCK_S - 2 * HOUR, 4 * HOUR)],
)
def test_a_night_shut_in_teaches_nothing_that_hides_the_next_days_leak(log, onset_s, within_s):
    rows = field("products-line", log, 0, onset_s + within_s)[1]
    (event,) = fed(pickle.loads(after_a_night()), rows.split(MORNING_S)[1]).events
    assert event.kind == "leak" and event.start_s > onset_s


def test_a_slack_hill_is_nothing_and_a_throttled_valve_is_a_blockage():
    assert products("slack") == []
    assert [(e.kind, e.where) for e in products("throttled")] == [("blockage", "downstream")]


@cache
def gas_tree(name, start_h=6, baseline_h=3, end_h=8):
    site, rows = field("gas-tree", "healthy", 0, end_h * HOUR, filter=name)
    diagnosis, (before, after) = LineDiagnosis(site, baseline_h * HOUR), rows.split(start_h * HOUR)
    diagnosis.feed(before)
    return pickle.dumps(diagnosis), site, after


@pytest.mark.parametrize("case", [("ekf", 33, 12, 48), ("ukf",), ("enkf",)], ids=str)
def test_each_filter_leaves_the_gas_tree_alone(case):
    stored, _, rows = gas_tree(*case)
    diagnosis = fed(pickle.loads(stored), rows)
    assert (diagnosis.events, diagnosis.restarts, diagnosis.cover().blind) == ([], 0, False)
    # The record's line pack is that of its stated pipes, which noisy slopes would make seem less.
    space, x = diagnosis.estimator.space, diagnosis.estimator.filter.x
    assert len(case) == 1 or space.factor(x, space.capacity) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("channel", "fault", "size", "case"),
    [
        ("PT60", "bias", 4e4, ()), ("PT75", "drift", -6e4, ()), ("FT00", "bias", -1, ()),
        ("FTC", "frozen", 0, ()), ("PTB", "drift", -7e4, (33, 12, 48)),
        ("PT60", "frozen", 0, (33, 12, 48)),
    ],
)  # fmt: skip
def test_a_lying_sensor_of_the_gas_tree_is_named_and_is_no_leak(channel, fault, size, case):
    stored, site, rows = gas_tree("ekf", *case)
    values = rows.values[:120].copy()
    column = values[:, [c.name for c in site.channels].index(channel)]
    column += size * (np.linspace(0, 1, len(values)) if fault == "drift" else 1)
    column[:] = column[0] if fault == "frozen" else column
    events = fed(pickle.loads(stored), Block.of(rows.t_s[:120], values)).events
    assert [(event.channel, event.fault) for event in events] == [(channel, fault)]


@pytest.mark.parametrize(("where", "late_s"), [("first", 0), ("lateral", 0), ("second", 3 * HOUR)])
def test_four_percent_is_found_on_the_gas_tree_even_if_it_begins_as_a_burst(where, late_s):
    stored, site, rows = gas_tree("ekf", 33, 12, 48)
    rows, opened = rows[:60], Leak(LeakPlace(where, 8e3), 1.4, rows.t_s[0] - late_s, 1.0)
    leaking = Block.of(rows.t_s, rows.values + line_leaks(site).change(rows, opened))
    (event,) = fed(pickle.loads(stored), leaking).events
    assert (event.kind, event.is_open) == ("leak", True)
    assert late_s or event.where == where and event.rate_kg_s == pytest.approx(1.4, rel=0.3)


@pytest.mark.parametrize(("link", "kg_s"), [("pump", 1), ("pump", 10), ("valve", 30)])
def test_a_leak_past_a_station_is_placed_in_its_pipe_and_ends(link, kg_s):
    site = station(link, [tap("q_mid", "first", along="12 km")])
    rows = played(site, leak("second", kg_s, "25 min", along="6 km", end="40 min"))
    (event,) = fed(LineDiagnosis(site, 1200), rows).events
    assert (event.where, event.withdrawn) == ("second", False)
    assert 1500 < event.start_s < 1680 and 2400 < event.end_s < 2700
    assert event.position_m == pytest.approx(6e3, abs=1500)


@pytest.mark.parametrize(("link", "where"), [("pump", "first"), ("valve", "second")])
def test_a_larger_leak_is_found_no_later_with_meters_that_saturate(link, where):
    site, starts_s = station(link), []
    for times in (1, 3, 10, 100):
        rows = played(site, leak(where, 0.8 * times, "15 min", along="6 km"), duration="20 min")
        pegged = rows.values.clip(0, 1.2 * rows.values[:100].max(axis=0))
        (event,) = standing(diagnose(site, [Block.of(rows.t_s, pegged)], 600).events)
        assert (event.kind, event.is_open) == ("leak", True)
        starts_s.append(event.start_s)
    assert min(starts_s) > 900 and max(starts_s) == starts_s[0]


def test_a_gas_with_an_energy_equation_is_left_alone_as_its_inlet_warms_and_shows_a_leak():
    tables = tomllib.loads(example("gas-tree.toml").read_text())
    site = parse_site(tables)
    rows = samples(site, "3 h", leak("second", 1, "2 h", along="9 km"), errors={}, period="30 s")
    inlet = {"name": "T", "measures": "temperature", "at": site.channels[0].at, "unit": "K"}
    tables["line"] |= {"heat_transfer": "3 W/m2/K"}
    kelvins = 285 + 0.3 * (rows.t_s > HOUR) + np.random.default_rng(0).normal(0, 0.1, len(rows))
    warm = parse_site(tables | {"channel": [*tables["channel"], inlet]})
    diagnosis = fed(LineDiagnosis(warm, HOUR), Block.of(rows.t_s, np.c_[rows.values, kelvins]))
    assert diagnosis.grid.has_thermometer
    assert [(e.kind, e.where, e.start_s > 2 * HOUR) for e in diagnosis.events] == [
        ("leak", "second", True)
    ]


@pytest.mark.parametrize(("link", "late_s"), [("pump", 15), ("valve", 30)])
def test_a_log_that_begins_as_the_flow_starts_raises_only_its_leak(link, late_s):
    speeds = (("0 %", "1 min"), ("100 %", "10 min"), ("50 %", "35 min"))
    moves = [{"at": "station", "to": to, "start": start, "ramp": "30 s"} for to, start in speeds]
    site, start_s = station(link), 600 + late_s
    rows = played(site, *moves, leak("first", 1, "45 min", along="8 km")).split(start_s)[1]
    (event,) = fed(LineDiagnosis(site, 1200), Block.of(rows.t_s - start_s, rows.values)).events
    assert event.where == "first" and 2700 < start_s + event.start_s < 2880


def test_a_gap_and_zeros_keep_an_open_leak_and_raise_nothing_else():
    site = station()
    rows = played(site, leak("first", 2, "20 min", along="8 km"))
    kept = (rows.t_s < 1800) | (rows.t_s > 2300)
    rows.values[(rows.t_s > 2600) & (rows.t_s < 2800), -1] = 0
    events = fed(LineDiagnosis(site, 900), Block.of(rows.t_s[kept], rows.values[kept])).events
    (found,) = [event for event in events if event.kind == "leak"]
    assert found.is_open and found.rate_kg_s == pytest.approx(2, rel=0.2)
    assert {event.channel for event in events} <= {None, "q_end"}


def test_the_result_does_not_depend_on_the_blocks_and_twice_the_limit_is_found():
    site = station()
    stated = assess(site).figures["smallest_leak_kg_s"]
    rows = played(site, leak("first", 2 * stated, "15 min", along="8 km"), duration="30 min")
    whole, pieces = fed(LineDiagnosis(site, 600), rows), LineDiagnosis(site, 600)
    for row in range(0, len(rows), 7):
        pieces.feed(rows[row : row + 7])
    pieces.finish()
    assert [e.kind for e in whole.events] == ["leak"]
    assert [e.to_json() for e in pieces.events] == [e.to_json() for e in whole.events]


def test_corrected_values_replace_a_biased_pressure_on_one_pipe():
    site = line(OIL, {"p0": "0 m", "p1": "14 km", "p2": "30 km", "q0": "0 m", "q1": "30 km"})
    rows, corrected = samples(site, "30 min", period="5 s"), []
    values, lying = rows.values.copy(), rows.t_s > 1000
    values[lying, 1] += 5e4
    events = diagnose(site, [Block.of(rows.t_s, values)], 600, corrected.append).events
    corrected, late = Block.join(corrected), rows.t_s > 1200
    assert [(event.channel, event.fault) for event in events] == [("p1", "bias")]
    assert (corrected.t_s == rows.t_s).all() and (corrected.quality[late, 1] != Quality.GOOD).all()
    assert np.abs(corrected.values[late, 1] - rows.values[late, 1]).mean() < 3e3


def test_a_pump_that_the_site_leaves_out_gives_no_leak_as_it_changes_speed():
    slower = {"at": "station", "to": "70 %", "start": "30 min", "ramp": "30 s"}
    rows = played(station(), slower)
    taps = [tap(f"p{km}", "all", along=f"{km} km") for km in (0, 19.5, 20.5, 35)]
    taps += [tap("q_head", "head"), tap("q_end", "end")]
    told = {"fluid": FLUID, "pipe": [pipe("all", "head", "end", 35, 0.28)]}
    diagnosis = fed(LineDiagnosis(parse_site({"line": told, "channel": taps}), 1200), rows)
    assert [event for event in diagnosis.events if event.kind == "leak"] == []
    assert "do not fit" in diagnosis.cover().summary


def test_a_wave_is_timed_across_a_joint_and_placed_in_its_own_pipe():
    image = ImageLine(hz=100)
    pipes = [pipe("near", "a", "b", 5), pipe("far", "b", "c", 7)]
    places = [("near", 100), ("near", 220), ("far", 6780), ("far", 6900)]
    taps = [tap(f"p{i}", at, along=f"{m} m") for i, (at, m) in enumerate(places)]
    fluid = FLUID | {"density": "1000 kg/m3", "sound_speed": "1230 m/s"}
    site = parse_site({"line": {"fluid": fluid, "pipe": pipes}, "channel": taps})
    event = diagnosed(site, image.leak(8000, 25, 0.9).rows(65)).events[0]
    assert (event.kind, event.where) == ("leak", "far")
    assert event.position_m == pytest.approx(3000, abs=60)


def test_the_leak_tests_model_loses_what_the_leak_takes():
    site = station()
    rows = played(site, duration="10 min")
    change = line_leaks(site).change(rows, Leak(LeakPlace("first", 8e3), 1.0, 0.0, 1.0))
    assert change[-1, 4] - change[-1, 5] == pytest.approx(1.0, rel=0.05)
    assert (change[-1, :4] <= 0).all()


@pytest.mark.parametrize("keys", [{"leak": {"model": "atm"}}, {"validation": {"nodes": 15}}])
def test_a_setting_that_plumbing_has_no_use_for_is_refused(keys):
    with pytest.raises(InputError, match="only for a line of one pipe"):
        station(**keys)


def test_a_setting_that_has_no_effect_is_refused_in_plumbing_and_noted_on_one_pipe():
    keys = {"heat_transfer": "0 W/m2/K", "fluid": {"phase": "gas", "composition": {"methane": 1}}}
    inlet = {"name": "T", "measures": "temperature", "at": "head", "unit": "K"}
    with pytest.raises(InputError, match="line.leak.daily_temperature.*no effect"):
        station(more=[inlet], leak={"daily_temperature": "1 K"}, **keys)
    for more, why in (({}, "without detector"), (keys, "on a line with heat_transfer")):
        (section, *_) = assess(line(leak={"correlation_threshold": -1}, **more)).sections
        assert f"line.leak.correlation_threshold has no effect {why}" in section.text


def test_valves_with_no_sensor_beside_them_raise_nothing_as_they_move_and_hide_no_leak():
    pipes = [pipe("a", "head", "1", 10), pipe("b", "2", "3", 8), pipe("c", "4", "end", 9)]
    valves = [{"name": "v1", "from": "1", "to": "2"}, {"name": "v2", "from": "3", "to": "4"}]
    taps = [tap(f"{kind}_{at}", at) for kind in "pq" for at in ("head", "end")]
    site = parse_site({"line": {"fluid": FLUID, "pipe": pipes, "valve": valves}, "channel": taps})
    throttled = {"at": "v1", "to": "20 %", "start": "18 min", "ramp": "20 s"}
    rows = played(site, throttled, leak("b", 2, "25 min", along="6 km"), duration="35 min")
    (event,) = fed(LineDiagnosis(site, 900), rows).events
    assert 1500 < event.start_s < 1680 and "b" in event.evidence["within"]
    lost = np.subtract(*rows.values[-60:, 2:].T).mean()  # less than at the usual pressure
    assert event.rate_kg_s == pytest.approx(lost, rel=0.1)


@pytest.mark.parametrize("fluid", [FLUID, {"phase": "gas", "composition": {"methane": 1}}])
def test_readings_that_no_line_gives_are_survived(fluid):
    rng, site = np.random.default_rng(0), station(fluid=fluid)
    values = np.repeat(rng.choice([0, -1, 1, 1e3], (8, 6)), 10, axis=0) * ([4e6] * 4 + [60] * 2)
    values[:30] = [5e6, 4e6, 5e6, 4e6, 30, 30]
    for rows in (values, values[::-1]):
        diagnosis = fed(LineDiagnosis(site), Block.of(60.0 * np.arange(len(rows)), rows))
        assert diagnosis.cover().summary
        assert all(np.isfinite(event.rate_kg_s or 0) for event in diagnosis.events)
