import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from gas_lines import leak, line, move, record
from linewalker.base.errors import InputError
from linewalker.kinds.line.model.capability import assess_model
from linewalker.network.gas import gerg_state
from linewalker.network.transient import Pipes
from linewalker.site.fluid import normalised
from linewalker_hil.kinds.gas.paper_model import PaperModel
from linewalker_hil.kinds.gas.plant import GasPlant
from linewalker_hil.kinds.gas.records import study_site
from linewalker_hil.scenario import Scenario

QUIET = ("1e-6 Pa", "1e-9 kg/s", "1e-9 K")


def settled(site, inlet_pa, outlet_pa, flow, inlet_k):
    """The network's pipes in 20 pieces, and their steady point."""
    links, line = site.network.divided(site.line.length / 19.9).links, site.line
    ends, ground_k = np.arange(len(links))[:, None] + [0, 1], line.ground_temperature
    pipes = Pipes(links, ends, (inlet_pa + outlet_pa) / 2, flow, ground_k, line.heat_transfer)
    point = np.zeros(len(pipes.scales))
    point[pipes.p], point[pipes.q], point[pipes.t] = inlet_pa, flow, inlet_k - ground_k
    point[pipes.supply][[0, -1]] = flow, -flow
    for _ in range(100):
        point[pipes.p] += inlet_pa - point[0]
        point[pipes.count : 2 * pipes.count] = point[: pipes.count]
        pipes.step(point, 3600.0, 1.0)
    return pipes, point


@pytest.mark.parametrize("nodes", [21, 81])
@pytest.mark.parametrize(
    ("flow", "pa", "kelvin"),
    [(200, 8.28261e6, 279.043), (300, 8.13452e6, 280.637), (450, 7.78868e6, 282.737)],
)
def test_steady_outlet_matches_the_reference(nodes, flow, pa, kelvin):
    p, m, t = PaperModel(study_site(), nodes).steady(np.array([8.4e6, flow, 303.15])).reshape(3, -1)
    assert p[-1] == pytest.approx(pa, abs=50)
    assert t[-1] == pytest.approx(kelvin, abs=0.003)
    assert m == pytest.approx(flow, abs=0.05)


def test_the_default_transient_matches_the_reference():
    plant = GasPlant(study_site(), Scenario(), np.random.default_rng(0))
    p, m, t = plant.advance(10.0 * np.arange(181))[-1].reshape(3, -1)
    assert p[-1] == pytest.approx(7.92698e6, abs=200)
    assert t[-1] == pytest.approx(278.899, abs=0.01)
    assert (m[0], m[-1]) == pytest.approx((367.79, 450), abs=0.1)


def test_a_rich_gas_uphill_matches_an_energy_balance_on_gerg_itself():
    gas, d, flow, slope = line().line.fluid.composition, 0.8, 120.0, 400 / 80e3
    area = math.pi * d * d / 4
    reynolds = flow * d / (area * 12e-6)
    f = brentq(
        lambda f: f**-0.5 + 2 * math.log10(2e-5 / 3.7 / d + 2.51 / reynolds / f**0.5), 1e-3, 1
    )

    def along(_, state):
        s = gerg_state(gas, *state)
        density, cp = s.d * s.mm, 1000 * s.cp / s.mm
        dp = -f * flow**2 / (2 * d * density * area**2) - density * 9.80665 * slope
        dh = -math.pi * d * 2.5 * (state[1] - 281.15) / flow - 9.80665 * slope
        return dp, dh / cp + s.jt / 1000 * dp

    exact = solve_ivp(along, (0, 80e3), (70e5, 300.0), rtol=1e-9).y[:, -1]
    site = line(elevation=[("0 km", "0 m"), ("80 km", "400 m")], friction=f)
    pipes, point = settled(site, 70e5, exact[0], flow, 300.0)
    assert point[pipes.p][-1] == pytest.approx(exact[0], abs=300)
    assert point[pipes.t][-1] + 281.15 == pytest.approx(exact[1], abs=0.02)


def test_the_networks_energy_equation_follows_the_plant_through_an_hours_transient():
    site, theta = study_site(), 0.55
    truth = GasPlant(site, Scenario(), np.random.default_rng(0)).advance(10.0 * np.arange(360))
    p, m, t = truth.reshape(-1, 3, 21).transpose(1, 0, 2)
    pipes, point = settled(site, 8.4e6, p[0, -1], 300, 303.15)
    for k in range(1, len(p)):
        point[pipes.count : 2 * pipes.count] = point[: pipes.count]
        point[pipes.supply][[0, -1]] = (theta * m[k] + (1 - theta) * m[k - 1])[[0, -1]] * [1, -1]
        pipes.step(point, 10.0, theta)
        assert point[pipes.p] == pytest.approx(p[k], abs=0.005 * np.ptp(p))
        assert point[pipes.t] + 278.15 == pytest.approx(t[k], abs=0.25)


@pytest.mark.parametrize("nodes", [9, 21, 81])
@pytest.mark.parametrize("flow", [0, 20, 150, 600])
def test_a_disturbance_never_grows_from_shut_in_to_full_flow(nodes, flow):
    model = PaperModel(study_site(), nodes)
    steady = model.steady(np.array([8.4e6, flow, 303.15 if flow else 278.15]))
    sd = np.repeat([1000, 4, 0.1], nodes)
    nudge = sd * np.random.default_rng(0).standard_normal(3 * nodes)
    nudge[model.boundaries] = 0
    # One call: the model must choose its own steps.
    after = model.advance(steady + nudge, np.zeros(3), 6 * 3600)
    assert np.linalg.norm((after - steady) / sd) < np.linalg.norm(nudge / sd)


def test_the_result_does_not_depend_on_the_period():
    site, moves = line(noise=QUIET), [move("outlet", "150 kg/s", 100, 500)]
    fine, coarse = (record(site, moves=moves, seconds=1800, period=p).values for p in (2, 600))
    assert (abs(fine[::300] - coarse) < np.repeat([20, 0.02, 0.001], [6, 3, 4])).all()


def test_a_settled_leak_is_the_difference_of_the_flows():
    log = record(line(noise=QUIET), [leak(30, 6, 0)], [move("outlet", "120 kg/s", 0)], 80000, 2000)
    assert log.values[-1, 6:9] == pytest.approx([126, 120, 120], abs=0.02)


def test_a_composition_may_be_in_percentages_and_formulas():
    assert normalised({"CH4": 95, "n-butane": 1, "CO2": 4}) == pytest.approx(
        {"methane": 0.95, "n_butane": 0.01, "carbon_dioxide": 0.04}
    )


@pytest.mark.parametrize(
    ("fractions", "cause"),
    [
        ({"methan": 1}, 'did you mean "methane"'),
        ({"methane": 0.8}, "sum to 1"),
        ({}, "sum to 1"),
        ({"methane": 1.1, "ethane": -0.1}, "from 0 to 1"),
        ({"methane": 0.5, "CH4": 0.5}, "twice"),
    ],
)
def test_a_bad_composition_is_refused(fractions, cause):
    with pytest.raises(ValueError, match=cause):
        normalised(fractions)


def test_a_fluid_that_condenses_is_refused():
    site = line(fluid={"phase": "gas", "composition": {"carbon_dioxide": 1}})
    with pytest.raises(InputError, match="line.fluid.composition"):
        assess_model(site)


def test_a_flow_that_empties_the_line_is_refused():
    with pytest.raises(InputError, match="cannot carry"):
        record(line(), moves=[move("outlet", "900 kg/s", 0, 60)], seconds=20000)
