"""The plant that carries waves, and the diagnosis's delay lines: against theory and each other."""

import numpy as np
import pytest
from scipy.optimize import brentq

from linewalker.base.errors import InputError
from linewalker.kinds.feed.distributed.knowledge import Knowledge
from linewalker.kinds.feed.distributed.waveguide import ramp
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.table import parse_site
from linewalker_hil.scenario import Scenario
from linewalker_hil.simulation import Simulation
from manifolds import EQUAL, leak, lox_table, manifold, samples

UNEQUAL = (3, 0.1, 90), (4.5, 0.12, 150)
BRANCH_IMPEDANCE = 908 / (np.pi * 0.135**2 / 4)


def quiet(*branches, ends):
    return manifold(*branches, ends=ends, noise="1e-6 bar")


def test_a_valve_that_steps_gives_joukowskys_surge():
    move = [{"at": "s1", "to": "249 kg/s", "start": "10 ms"}]
    p = samples(quiet(*EQUAL, ends="ideal"), move=move, seconds=0.02).values[:, 1]
    assert p[12] - p[5] == pytest.approx(BRANCH_IMPEDANCE, rel=0.01)


def test_ideal_ends_ring_where_the_pipes_admittances_cancel():
    site = quiet(*EQUAL, ends="ideal")
    k = brentq(lambda k: np.tan(10 * k) * np.tan(2 * k) * 3 * 0.135**2 / 0.25**2 - 1, 0.01, 0.15)
    p = samples(site, leak("s1", 0.01, 0.01), seconds=4).values[:, 0]
    plant_hz = np.abs(np.fft.rfft(p - p.mean())).argmax() / 4
    model_hz = Knowledge().lines(Manifold(site))[0].modes_hz()[0]
    assert [plant_hz, model_hz] == pytest.approx([k * 908 / (2 * np.pi)] * 2, abs=0.3)


def test_an_orifice_passes_on_one_plus_its_reflection():
    site = quiet(*EQUAL, ends="orifice")
    load = 2 * (548893 - 101325) / 250
    reflection = (load - BRANCH_IMPEDANCE) / (load + BRANCH_IMPEDANCE)
    assert Knowledge().lines(Manifold(site))[0].reflection == pytest.approx([reflection] * 3)
    hole = leak("s1", 0.05, 0.005, along="1 m")
    p = samples(site, hole, seconds=0.01, period="0.1 ms").values[:, 1]
    wave = -BRANCH_IMPEDANCE * 0.05 / 2
    assert p[70] - p[40] == pytest.approx((1 + reflection) * wave, rel=0.02)


@pytest.mark.parametrize("ends", ["ideal", "orifice"])
@pytest.mark.parametrize(("pipe", "along"), [(0, 6.0), (2, 1.5)])
def test_the_delay_lines_follow_the_plant_for_a_leak_that_feels_its_own_wave(ends, pipe, along):
    site = quiet(*UNEQUAL, ends=ends)
    model = Manifold(site)
    hole = leak(model.names[pipe], 2, 0.01, along=f"{along} m", ramp="10 ms")
    truth = samples(site, hole, seconds=0.08).values
    drive = 2 * (1 - np.cos(np.pi * ramp(80, 8, 10, 10))) / 2
    place, line = along / model.geometry[pipe, 0], Knowledge().lines(model)[0]
    heard = line.respond((pipe, place), drive, 1e-3, 8, orifice=True)
    assert np.linalg.norm(truth - truth[0] - heard) < 0.1 * np.linalg.norm(heard)


@pytest.mark.parametrize("is_supply", [True, False])
def test_the_transfer_function_is_the_delay_lines_steady_answer(is_supply):
    line, t_s = (
        Knowledge().lines(Manifold(quiet(*UNEQUAL, ends="orifice")))[0],
        np.arange(12000) / 6e3,
    )
    into = line.supply(0) if is_supply else line.joints.across(1)
    heard = line.respond(into if is_supply else (2, 1.0), np.sin(2 * np.pi * 20 * t_s), 1e-3, 6)[
        -500:
    ]
    phasors = 2j * np.exp(-2j * np.pi * 20 * t_s[::6][-500:]) @ heard / 500
    assert phasors == pytest.approx(line.transfer(np.array([2 * np.pi * 20]))[0] @ into, rel=0.03)


def test_each_disturbance_has_its_stated_size():
    def heard(**keys):
        block = samples(quiet(*EQUAL, ends="orifice"), disturbances=keys, seconds=4)
        return block.values[:, 0]

    def amplitude(p, hertz):
        return 2 * np.abs(np.fft.rfft(p - p.mean()))[round(4 * hertz)] / len(p)

    assert heard(tap_noise="1 %").std() == pytest.approx(6000, rel=0.1)
    assert 0.5 * 6000 < amplitude(hum := heard(hum="1 %"), 50) < 1.5 * 6000
    assert amplitude(hum, 150) == pytest.approx(amplitude(hum, 50) / 4, rel=0.02)
    assert amplitude(heard(hunting="1 %", hunting_frequency="0.25 Hz"), 0.25) == pytest.approx(
        5600 / np.hypot(1, 2 * np.pi * 0.25 * 0.19), rel=0.03
    )
    assert np.ptp(heard(sag="10 %", sag_time="2 s")) == pytest.approx(56000, rel=0.03)
    slow = heard(sawtooth="2 %", sawtooth_period="4 s")
    assert amplitude(slow, 0.25) == pytest.approx(0.96 * 11200 / np.pi, rel=0.04)
    lagged = heard(tap_noise="1 %", bandwidth="50 Hz").std()
    assert lagged == pytest.approx(6000 / 2**0.5, rel=0.1)


def test_the_plant_gives_the_same_however_its_rows_are_taken():
    table = {"disturbances": {"ripple": "1 %", "supply_noise": "1 %", "tap_noise": "1 %"}}
    site, scenario = quiet(*UNEQUAL, ends="ideal"), Scenario.model_validate(table)
    pieces = Simulation(site, scenario)
    cut = np.vstack([pieces.take(rows).values for rows in (1, 1, 97, 101)])
    assert cut == pytest.approx(Simulation(site, scenario).take(200).values, abs=1)


@pytest.mark.parametrize(
    ("site", "keys", "words"),
    [
        ("ideal", {"disturbances": {"humm": "1 %"}}, 'disturbances.humm: unknown key; .*"hum"'),
        ("lumped", {"disturbances": {"hum": "1 %"}}, "disturbances.hum: unknown key"),
        ("ideal", {"fault": [leak("s1", 1, along="3 m")]}, "along: s1 is only 2 m long"),
    ],
)
def test_a_scenario_that_does_not_suit_the_stand_is_refused(site, keys, words):
    with pytest.raises(InputError, match=words):
        Simulation(quiet(*EQUAL, ends=site), Scenario.model_validate(keys))


def test_the_supplys_temperature_is_needed_only_with_thermometers():
    table = lox_table("distributed")
    del table["feed"]["supply_temperature"]
    with pytest.raises(InputError, match="supply_temperature: this key is required with temp"):
        parse_site(table)
    assert Manifold(parse_site(table | {"channel": table["channel"][:4]})).n == 4


def test_a_discharge_pressure_that_stops_the_flow_is_refused():
    table = lox_table("distributed")
    table["feed"]["branch"][1]["discharge_pressure"] = "5 barg"
    with pytest.raises(InputError, match='"s2".discharge_pressure: should be below'):
        Manifold(parse_site(table))
