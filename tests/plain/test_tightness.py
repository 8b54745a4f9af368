"""Holds whose pressure follows a closed form, and two from other people's solvers."""

import json
import math

import numpy as np
import pytest
from typer.testing import CliRunner

from lines import HOUR
from linewalker.base.errors import InputError
from linewalker.base.samples import Block
from linewalker.kinds.line.plain.checks import PlainChecks
from linewalker.kinds.table import load_site
from linewalker_hil.shipped import example
from linewalker_tools.cli import app
from peers import public_data

SITE = """
[line]
fluid = { phase = "liquid", density = "850 kg/m3", sound_speed = "1 km/s", expansion = "8e-4 1/K" }
pipe = [
  { name = "north", from = "a", to = "b", length = "5 km", diameter = "0.3 m" },
  { name = "south", from = "c", to = "d", length = "5 km", diameter = "0.3 m" },
]
valve = [{ name = "block", from = "b", to = "c" }]
"""
CHANNELS = {
    "q_a": ("flow", "kg/s"), "q_d": ("flow", "kg/s"), "x_block": ("opening", "%"),
    **{f"p_{at}": ("pressure", "bar") for at in "abcd"}, "T_a": ("temperature", "K"),
}  # fmt: skip
KG_BAR = math.pi * 0.15**2 * 5000 / 1000**2 * 1e5  # of each pipe
BAR_K = 850 * 1000**2 * 8e-4 / 1e5
T_S = np.arange(0, 3 * HOUR, 10.0)


def held(folder, north_bar=0.0, south_bar=0.0, cooled_k=None, first_only_bar=0.0):
    """A site's path and a log's, in which each pipe's pressure has fallen by so much."""
    columns = dict.fromkeys(("q_a", "q_d", "x_block"), 0 * T_S)
    falls = (north_bar + first_only_bar, north_bar, south_bar, south_bar)
    noise = np.random.default_rng(0).normal(0, 0.01, (5, len(T_S)))
    columns |= {f"p_{at}": 50 - fall + n for at, fall, n in zip("abcd", falls, noise, strict=False)}
    columns |= {} if cooled_k is None else {"T_a": 290 - cooled_k + noise[4]}
    site, log = folder / "site.toml", folder / "hold.csv"
    tables = (
        f'[[channel]]\nname = "{name}"\nmeasures = "{CHANNELS[name][0]}"\nat = "{name[2:]}"\n'
        f'unit = "{CHANNELS[name][1]}"\n'
        for name in columns
    )
    site.write_text(SITE + "".join(tables))
    rows = np.column_stack([T_S, *columns.values()])
    np.savetxt(log, rows, "%.6f", ",", header=",".join(["t", *columns]), comments="")
    return site, log


def judged(*arguments):
    result = CliRunner().invoke(app, ["tightness", *map(str, arguments), "--json"])
    if result.exception:
        raise result.exception
    return json.loads(result.stdout)


def watched(site_path, log_path):
    site, rows = load_site(site_path), np.loadtxt(log_path, delimiter=",", skiprows=1)
    checks = PlainChecks(site, None)
    checks.feed(Block.of(rows[:, 0], site.to_si(rows[:, 1:])))
    return checks.methods[0], checks


def test_each_section_is_judged_against_the_limit_in_any_of_its_forms(tmp_path):
    paths = held(tmp_path, north_bar=2 * T_S / HOUR)
    for limit, result in [
        ("1.9 bar/h", "fail"), ("2.1 bar/h", "pass"), ("5.5 bar", "fail"), ("6.5 bar", "pass"),
        (f"{1.9 * KG_BAR} kg/h", "fail"), (f"{2.1 * KG_BAR / 0.85} L/h", "pass"),
    ]:  # fmt: skip
        north, south = judged(*paths, "--limit", limit)["holds"]
        assert (north["result"], south["result"]) == (result, "pass"), limit
    assert north["loss_kg"] == pytest.approx(6 * KG_BAR, rel=0.01) and north["where"] == "north"


def test_measured_cooling_is_no_loss_and_measured_warming_hides_none(tmp_path):
    cooled_k = T_S / HOUR
    north = judged(*held(tmp_path, BAR_K * cooled_k, cooled_k=cooled_k))["holds"][0]
    assert north["result"] == "pass" and abs(north["fall_pa"]) < 0.01 * 3 * BAR_K * 1e5
    north = judged(*held(tmp_path, cooled_k=-cooled_k))["holds"][0]
    assert north["result"] == "fail"
    assert north["loss_kg"] == pytest.approx(3 * BAR_K * KG_BAR, rel=0.02)


def test_a_stand_that_loses_a_third_of_its_pressure_fails_with_a_plot(tmp_path):
    log, report = public_data("../field/stand/shut-in-decay.csv.gz"), tmp_path / "hold.html"
    record = judged(example("small-stand.toml"), log, "--from", "0s", "--report", report)
    assert record["result"] == "fail" and "Plotly.newPlot" in report.read_text()
    assert record["holds"][1]["fall_pa"] == pytest.approx(192 * 6895, rel=0.01)


def test_of_two_nights_and_two_sections_only_the_one_that_leaked_fails():
    log = public_data("../field/products-line/leak-shut-in.csv.gz")
    holds = judged(example("products-line.toml"), log)["holds"]
    (failed,) = (hold for hold in holds if hold["result"] == "fail")
    assert len(holds) == 4 and failed["where"] == "upstream" and failed["start_s"] > 24 * HOUR
    assert failed["loss_kg"] == pytest.approx(4.5 * 840, rel=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--limit", "3 K"], "should be a loss or a fall"),
        (["--limit", "-1 bar"], "greater than 0"),
        (["--from", "4h"], "before the end"),
        (["--to", "30s"], "has no hold"),
    ],
)
def test_bad_input_is_refused_by_name(tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        judged(*held(tmp_path), *options)


STEEPENS = 4 * np.maximum(T_S / HOUR - 1.5, 0)


def test_the_watch_finds_a_fall_that_steepens_and_takes_the_cooling_off_its_size(tmp_path):
    (leak,), _ = watched(*held(tmp_path, T_S / HOUR + STEEPENS, T_S / HOUR))
    assert leak.where == "north" and 0 < leak.start_s - 1.5 * HOUR < 30 * 60
    assert leak.rate_kg_s == pytest.approx(4 * KG_BAR / HOUR, rel=0.2)


def test_the_watch_says_that_a_fall_from_the_start_may_be_cooling(tmp_path):
    leaks, checks = watched(*held(tmp_path, 4 * T_S / HOUR))
    assert not leaks and "north falls by 400000 Pa/h" in checks.remarks()[0]
    assert watched(*held(tmp_path, 15 * T_S / HOUR))[0]


def test_the_watch_takes_neither_a_passing_valve_nor_one_drifting_sensor_for_a_leak(tmp_path):
    assert not watched(*held(tmp_path, STEEPENS, -STEEPENS))[0]
    assert not watched(*held(tmp_path, first_only_bar=STEEPENS))[0]
