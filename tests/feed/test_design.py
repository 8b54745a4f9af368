import copy

import numpy as np
import pytest

from linewalker.base.errors import InputError
from linewalker.kinds.feed.models import design_feed
from linewalker.kinds.feed.signatures import amplitudes
from linewalker.kinds.table import parse_site
from linewalker.nodes.proof import DesignError, prove_no_overflow, prove_stable
from linewalker_core import plan as plans
from linewalker_core import sprt
from linewalker_core.fixed import FixedEngine
from manifolds import events, leak, lox_table, manifold, samples


@pytest.mark.parametrize("scheme", ["luenberger", "hgo"])
def test_the_signature_matrix_holds_the_papers_table(lox_design, scheme):
    r9_to_r11 = amplitudes(lox_design.responses)[lox_design.schemes[scheme]][-3:, [1, 2, 3, 0]].T
    table = r9_to_r11 > 0.05 * r9_to_r11.max(axis=1, keepdims=True)
    assert table.astype(int).tolist() == [[1, 0, 1], [1, 1, 1], [0, 1, 1], [0, 0, 1]]


def test_healthy_residuals_have_the_predicted_variance(lox, lox_design):
    program = lox_design.plan["program"]
    codes = lox_design.converter.codes(samples(lox, seconds=8).values).ravel().data
    engine, residuals = FixedEngine(program), []
    for at in range(0, len(codes), 8):
        engine.run(codes, at, 1)
        residuals.append([engine.signal(test[0]) for test in program["tests"]])
    spread, keen = np.std(residuals[300:], axis=0) / sprt.SIGMA, lox_design.schemes["resonator"]
    assert spread[: keen.start] == pytest.approx(1, abs=0.08)
    assert spread[keen].mean() == pytest.approx(1, abs=0.12)


def test_the_stated_sensitivity_is_real(lox, lox_design):
    smallest = lox_design.smallest_leaks_kg_s()
    for pipe in ("main", "s1"):
        assert events(lox, leak(pipe, 1.1 * smallest[pipe]), seconds=3)
        assert not events(lox, leak(pipe, 0.3 * smallest[pipe]), seconds=3)


def test_the_same_site_gives_the_same_plan(lox, lox_design):
    assert plans.encode(design_feed(lox).plan) == plans.encode(lox_design.plan)


def first_state_step(program):
    return next(step for step in program["steps"] if step.get("carry"))


def test_the_proof_rejects_a_row_that_could_overflow(lox_design):
    program = copy.deepcopy(lox_design.plan["program"])
    first_state_step(program)["rows"][0][3][0] = 70000
    with pytest.raises(DesignError, match="overflow"):
        prove_no_overflow(program)


def test_the_proof_rejects_an_unstable_observer(lox_design):
    program = copy.deepcopy(lox_design.plan["program"])
    first_state_step(program)["rows"][0][0] -= 1
    with pytest.raises(DesignError, match="unstable"):
        prove_stable(program)


def test_flows_that_the_supply_cannot_drive_are_refused():
    with pytest.raises(InputError, match="supply_pressure: cannot drive these flows"):
        design_feed(manifold((2, 0.02, 250)))


@pytest.mark.parametrize(("unit", "stated"), [("psig", "64.91 psig"), ("kPa", "548.9 kPa")])
def test_a_refused_pressure_is_given_in_the_sites_own_unit(unit, stated):
    table = lox_table("distributed")
    table["feed"]["branch"][0]["discharge_pressure"] = "5.9 bar"
    table["channel"][0] |= {"unit": unit}
    with pytest.raises(InputError, match=f"should be below the branch's own {stated}$"):
        design_feed(parse_site(table))


def test_a_rate_below_the_ringing_is_refused():
    with pytest.raises(InputError, match="rings at 13.3 Hz .* 20 samples a second"):
        design_feed(parse_site({**lox_table(), "node": [{"rate": "20 Hz"}]}))
