import math

import numpy as np
import pytest
from scipy.optimize import brentq

import gas_lines
import lines
import manifolds
from linewalker.base.samples import Block
from linewalker.kinds.table import load_site, parse_site
from linewalker_hil.kinds.line.leak_model import LineLeaks
from linewalker_hil.leaktest.model import Leak, LeakPlace
from linewalker_hil.leaktest.recorder import with_change
from linewalker_hil.leaktest.run import leak_model
from linewalker_hil.shipped import example

P_HELD, Q_HELD = 1e-9, 1e9  # as droops


def assert_alike(change, expected, share):
    """Each channel to within this share of the largest change of its kind."""
    for columns in (slice(0, 2), slice(2, 4)):
        error = np.sqrt(np.mean((change - expected)[:, columns] ** 2))
        assert error < share * max(np.abs(expected[:, columns]).max(), 1)


@pytest.mark.parametrize(
    ("table", "droops", "seconds", "move"),
    [
        (lines.OIL, (P_HELD, Q_HELD), 900, lines.move("outlet", "50 kg/s", "5 min", "99 s")),
        (lines.GAS, (P_HELD,) * 2, 14400, lines.move("outlet", "70 bar", "1 h", "1 h")),
    ],
)  # fmt: skip
def test_a_lines_change_is_the_plant_with_the_leak_less_the_plant_without(
    table, droops, seconds, move
):
    site = lines.line(table)
    at_m = 0.35 * site.line.length
    fault = lines.leak(f"{at_m} m", 2, "100 s", ramp="20 s")
    t_s, healthy = lines.truth(site, f"{seconds} s", move)
    leaky = lines.truth(site, f"{seconds} s", move, fault)[1]
    rows = t_s >= 100
    change = LineLeaks(site, droops).change(
        Block.of(t_s[rows], healthy[rows]), Leak(LeakPlace(None, at_m), 2, 100, 20)
    )
    assert_alike(change, (leaky - healthy)[rows], 0.03)


def test_a_fast_log_with_no_meter_gets_joukowskys_wave_on_time():
    smooth = {"friction": 1e-4, "roughness": None, "elevation": None}
    site = lines.line(lines.OIL, {"p_a": "3 km", "p_b": "27 km"}, **smooth)
    t_s = np.arange(0, 16, 0.02)
    healthy = Block.of(t_s, np.tile([50e5, 49.99e5], (len(t_s), 1)))
    change = leak_model(site).change(healthy, Leak(LeakPlace(None, 12e3), 1.0, 0.01, 0.02))
    drop_pa = 1100 / (math.pi * 0.3**2 / 4) / 2
    arrivals_s = t_s[np.argmax(change < -drop_pa / 2, axis=0)]
    assert arrivals_s == pytest.approx(np.array([9e3, 15e3]) / 1100, abs=0.05)
    assert np.interp(9.0, t_s, change[:, 0]) == pytest.approx(-drop_pa, rel=0.02)


def test_a_line_that_is_shut_in_loses_pressure_and_never_all_of_it():
    site, t_s = lines.line(lines.OIL), np.arange(0, 20000, 10.0)
    healthy = Block.of(t_s, np.tile([30e5, 30e5, 0, 0], (len(t_s), 1)))
    change = leak_model(site).change(healthy, Leak(LeakPlace(None, 15e3), 1.0, 0, 10))
    pa_per_kg = 1100**2 / (math.pi * 0.3**2 / 4 * 30e3)
    assert change[100, :2] == pytest.approx(-1000 * pa_per_kg, rel=0.02)
    assert not change[:, 2:].any() and change.min() > -30e5


def test_a_thermal_gas_lines_change_is_made_at_the_logs_flow_and_not_the_sites():
    def truth(flow, *faults):
        nominal = {"inlet_pressure": "70 bar", "inlet_temperature": "300 K", "flow": flow}
        site = gas_lines.line(gas_lines.ENDS, ("1e-6 Pa", "1e-9 kg/s", "1e-9 K"), nominal=nominal)
        return gas_lines.record(site, faults, [gas_lines.move("outlet", flow, 0)], 6000, 60)

    healthy, leaky = truth("180 kg/s"), truth("180 kg/s", gas_lines.leak(28, 3, 30))
    model = leak_model(gas_lines.line(gas_lines.ENDS))
    change = model.change(healthy, Leak(LeakPlace(None, 28e3), 3, 30, 1))
    assert_alike(change, leaky.values - healthy.values, 0.05)
    assert model.flow_kg_s(healthy, model.places[0]) == pytest.approx(180, rel=0.02)


def test_a_manifolds_change_starts_when_its_wave_arrives():
    site = parse_site(manifolds.lox_table("distributed"))
    healthy = manifolds.samples(site, seconds=0.05)
    change = leak_model(site).change(healthy, Leak(LeakPlace("main", 5.0), 1.0, 0.0105, 0.001))
    column = [channel.name for channel in site.channels].index("p_main")
    heard_s = healthy.t_s[np.argmax(change[:, column] < -100)]
    assert heard_s == pytest.approx(0.0105 + 5 / site.feed.fluid.sound_speed, abs=0.0015)


def test_a_stands_change_settles_where_the_square_laws_put_it_and_ends_with_the_run():
    t_s, air = np.arange(800) / 400, 101325
    pressures = np.where(t_s[:, None] < 1.5, [50e5, 40e5, 20e5], [50e5, 0, 0]) + air
    model = leak_model(load_site(example("hybrid-stand.toml")))
    change = model.change(
        Block.of(t_s, pressures), Leak(LeakPlace("manifold", None), 0.2, 0.1, 0.2)
    )

    def manifold_pa(q):  # the injector's drop, and a chamber that follows the flow
        return 20e5 * q**2 + 20e5 * q

    def imbalance(q):
        p = manifold_pa(q)
        return ((50e5 - p) / 10e5) ** 0.5 - q - 0.2 * (p / 40e5) ** 0.5

    q = brentq(imbalance, 0.5, 1)
    assert change[500] == pytest.approx([0, manifold_pa(q) - 40e5, 20e5 * (q - 1)], rel=0.02)
    assert not change[:40].any() and not change[610:].any()


def test_a_change_is_shown_no_finer_than_the_recorder_shows():
    rng, t_s = np.random.default_rng(0), np.arange(2000.0)
    true = 5 + np.sin(t_s / 200) + 0.01 * rng.standard_normal(len(t_s))
    banded = true.copy()
    for row in range(1, len(true)):
        banded[row] = true[row] if abs(true[row] - banded[row - 1]) > 0.1 else banded[row - 1]
    healthy = Block.of(t_s, np.column_stack([true, true.round(1), banded, 0 * true]))
    change = np.tile(t_s[:, None] / 2000, 4)
    fine, rounded, held, frozen = with_change(healthy, change, rng).values.T
    assert fine == pytest.approx(true + change[:, 0])
    assert rounded == pytest.approx(rounded.round(1))
    assert np.mean(np.diff(held) == 0) > 0.9 and not frozen.any()
    assert np.abs(np.array([rounded, held]) - fine).max() < 0.22
