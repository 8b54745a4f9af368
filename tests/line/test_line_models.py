from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from lines import GAS, OIL, line, move, truth
from linewalker.kinds.line.paper.method import colebrook_friction
from linewalker.kinds.line.paper.models import EndFlows
from linewalker.kinds.line.paper.pipe import nominal_state
from linewalker.kinds.line.settings import MODELS
from linewalker_core import line as core
from peers import on_cpython, on_micropython, on_ulab

PAPER_FLOW = 40.00282


def pipe_of(site, **keys):
    return replace(nominal_state(site)[0], **keys)


def predict(pipe, t_s, pressures):
    pressures = np.broadcast_to(pressures, (len(t_s), 2))
    return EndFlows(pipe).run(np.column_stack([t_s, pressures]))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("height", "flow", "within"), [(0, PAPER_FLOW, 1e-5), (872.654, 35.5, 0.01)]
)
def test_steady_flow_is_the_reference_value(model, height, flow, within):
    site = line(elevation=[["0 km", "0 m"], ["100 km", f"{height} m"]])
    flows = predict(pipe_of(site, model=model), np.arange(8000) * 4.76, [112.28e5, 80e5])
    assert flows[-1] == pytest.approx(flow, abs=within)


def test_the_papers_solvers_agree_through_a_transient():
    t_s, values = truth(
        line(), "2 h", move("inlet", "120 bar", "10 min", "10 min"), period="4.76 s"
    )
    base, atm, amda = (
        predict(pipe_of(line(), model=model), t_s, values[:, :2])
        for model in ("base", "atm", "amda")
    )
    assert np.ptp(base) > 15
    assert np.abs(atm - base).max() < 1e-10
    assert 0 < np.abs(amda - base).max() < 0.05


def test_both_exact_solvers_equal_lapack():
    rows = np.random.default_rng(0).uniform(0.2, 1, (4, 11)) * [[-1], [1], [1], [1]]
    matrix = np.diag(rows[1]) + np.diag(rows[0, 1:], -1) + np.diag(rows[2, :-1], 1)
    dense, thomas = np.empty((2, 11))
    core.solve_dense(rows, np.empty((11, 11)), dense)
    core.solve_thomas(rows.copy(), thomas)
    assert dense == pytest.approx(np.linalg.solve(matrix, rows[3]), rel=1e-12)
    assert thomas == pytest.approx(dense, rel=1e-12)


@pytest.mark.parametrize("table", [GAS, OIL | {"friction": 0.02}])
def test_steady_flow_over_a_hill_follows_an_adaptive_solver(table):
    length = float(table["length"].split()[0]) * 1000
    hill = [[0, 0], [0.375 * length, 300], [length, -50]]
    site = line(table, elevation=[[f"{x} m" for x in point] for point in hill])
    pipe, p_in, p_out, flow = nominal_state(site)

    def gradient(z, p):
        rho, slope = pipe.density(p), 300 / hill[1][0] if z < hill[1][0] else -350 / 0.625 / length
        return -0.02 * flow**2 / (2 * pipe.diameter * pipe.area**2 * rho) - rho * 9.81 * slope

    assert solve_ivp(gradient, (0, length), [p_in], rtol=1e-10).y[0, -1] == pytest.approx(
        p_out, abs=20
    )
    assert truth(site, "1 min")[1][-1] == pytest.approx([p_in, p_out, flow, flow], rel=2e-3)


@pytest.mark.parametrize("period", ["5 s", "60 s"])
def test_the_default_model_follows_the_plant_down_to_shut_in(period):
    t_s, values = truth(line(), "8 h", move("outlet", "0 kg/s", "1 h", "30 min"), period=period)
    assert np.abs(predict(pipe_of(line()), t_s, values[:, :2]) - values[:, 2:]).max() < 1
    assert values[-1, 2] == pytest.approx(0, abs=1)


def test_friction_from_pressures_solves_colebrooks_equation():
    pipe = pipe_of(line(OIL, elevation=None))
    friction = colebrook_friction(pipe, 50e5, 30e5)
    speed = np.sqrt(2 * 20e5 * 0.3 / (friction * 30e3 * 850))
    inside = 0.05e-3 / 0.3 / 3.7 + 2.51 / (850 * speed * 0.3 / 5e-3 * np.sqrt(friction))
    assert friction**-0.5 == pytest.approx(-2 * np.log10(inside), rel=1e-9)
    assert colebrook_friction(pipe, 50e5, 50e5) is None


@pytest.mark.parametrize(
    ("run", "zeros"),
    [(on_micropython, "[0.0] * 11"), (on_ulab, "np.zeros(11)")],
    ids=["plain", "ulab"],
)
def test_micropython_steps_the_models_as_cpython_does(tmp_path, run, zeros):
    script = f"""
import json, math
from linewalker_core import line
{"from linewalker_core.arrays import np" * ("np" in zeros)}
pipe, slope = (1e4, math.pi * 0.04, 0.4, 0.02, 350.0, 0.0, 350.0**-2), [0.0] * 6
rows, results = [{zeros} for _ in range(4)], []
for assemble in (line.assemble_paper, line.assemble):
    x, x1, x2, before = {zeros}, {zeros}, {zeros}, (112.28e5, 80e5)
    line.steady(pipe, slope, before, x)
    line.steady(pipe, slope, before, x1)
    results.append(x[0])
    for _ in range(50):
        x, x1, x2, ends = x2, x, x1, (before[0] + 2000, 80e5)
        other = x1 if assemble is line.assemble else before
        assemble(pipe, slope, ends, other, line.backward_weights(4.76, 4.76), x1, x2, rows)
        line.solve_thomas(rows, x)
        before = ends
    results.append(x[0])
print(json.dumps([float(value) for value in results]))
"""
    flows = run(tmp_path, script)
    assert flows == pytest.approx(on_cpython(tmp_path, script), rel=1e-9)
    assert flows[0] == pytest.approx(PAPER_FLOW, abs=1e-5)
    assert min(flows[1], flows[3]) > 43
