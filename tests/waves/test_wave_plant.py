"""The plant of fast lines, against closed forms."""

import math
import tomllib

import numpy as np
import pytest
from scipy.special import erfc

from linewalker.base.errors import InputError
from linewalker.kinds.table import parse_site
from linewalker_hil.scenario import Scenario
from linewalker_hil.shipped import example
from linewalker_hil.simulation import Simulation

AREA_M2, FLOW_KG_S = math.pi * 0.3**2 / 4, 0.09 * 998
LEAK = {"kind": "leak", "at": "3000 m", "rate": "0.9 kg/s", "start": "1 s"}


def truth(seconds, line=None, **scenario):
    table = tomllib.loads(example("water-main.toml").read_text())
    table["line"] |= {"friction": 0.017} | (line or {})
    plant = Simulation(parse_site(table), Scenario.model_validate(scenario)).plant
    t_s = np.arange(round(seconds / plant.period_s)) * plant.period_s
    return t_s, plant.advance(t_s)


def test_a_healthy_line_rests_on_darcys_gradient():
    _, p = truth(30)
    loss = 0.017 * 11800 / 0.3 * FLOW_KG_S**2 / (2 * 998 * AREA_M2**2)
    assert p[0, 0] - p[0, 3] == pytest.approx(loss, rel=1e-3)
    assert np.ptp(p, axis=0).max() < 1


def test_a_leaks_front_has_joukowskys_height_and_fades_with_friction():
    t_s, p = truth(9, fault=[LEAK], disturbances={"spreading": "0 s"})
    for column, way_m in ((1, 2780), (2, 8780)):
        fading = math.exp(-0.017 * FLOW_KG_S / 998 / AREA_M2 * way_m / (2 * 0.3 * 1200))
        drop, arrival_s = p[0, column] - p[:, column], 1 + way_m / 1200
        height = np.interp(arrival_s + 0.05, t_s, drop)
        assert height == pytest.approx(1200 * 0.9 / (2 * AREA_M2) * fading, rel=0.02)
        assert t_s[np.argmax(drop > height / 2)] == pytest.approx(arrival_s, abs=0.012)


def test_a_front_spreads_as_a_boundary_layer_would_spread_it():
    slight = {"friction": 1e-4}
    t_s, p = truth(9, slight, fault=[LEAK], disturbances={"spreading": "0.1 s"})
    ages_s = np.array([0.03, 0.1, 0.3])
    risen = np.interp(1 + 8780 / 1200 + ages_s, t_s, p[0, 2] - p[:, 2]) / (540 / AREA_M2)
    assert risen == pytest.approx(erfc(8780 / 12000 * np.sqrt(0.1 / (4 * ages_s))), abs=0.08)


def test_a_valve_that_shuts_gives_joukowskys_surge():
    shut = {"at": "outlet", "to": "0 kg/s", "start": "1 s"}
    t_s, p = truth(1.2, move=[shut], disturbances={"spreading": "0 s"})
    assert p[-1, 3] - p[0, 3] == pytest.approx(1200 * FLOW_KG_S / AREA_M2, rel=0.01)


def test_an_offtakes_meter_reads_what_is_drawn_there_and_not_the_lines_flow():
    table = tomllib.loads(example("water-main.toml").read_text())
    meter = {"name": "F", "measures": "flow", "at": "5 km", "unit": "kg/s", "offtake": True}
    table["channel"].append(meter | {"node": table["channel"][0]["node"]})
    scenario = Scenario.model_validate({"move": [{"at": "F", "to": "3 kg/s", "start": "1 s"}]})
    values = Simulation(parse_site(table), scenario).plant.advance(np.array([0.0, 5.1]))
    assert values[:, -1] == pytest.approx([0, 3]) and values[1, 1] < values[0, 1] - 1e4


def test_a_gas_rests_on_the_difference_of_squares():
    gas = {
        "fluid": {"phase": "gas", "sound_speed": "380 m/s"},
        "nominal": {"inlet_pressure": "40 bar", "flow": "10 kg/s"},
    }
    _, p = truth(3, gas)
    squares = 0.017 * 11800 / 0.3 * (380 * 10 / AREA_M2) ** 2
    assert p[-1, 0] ** 2 - p[-1, 3] ** 2 == pytest.approx(squares, rel=1e-3)


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        ({"disturbances": {"humm": "1 Pa"}}, "hum"),
        ({"move": [{"at": "outlet", "to": "500 kg/s", "start": "1 s"}]}, "wide open"),
        ({"move": [{"at": "5 km", "to": "5 bar", "start": "1 s"}]}, "end of the line"),
    ],
)
def test_what_it_cannot_do_is_refused(scenario, words):
    with pytest.raises(InputError, match=words):
        truth(1, **scenario)
