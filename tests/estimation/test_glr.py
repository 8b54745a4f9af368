"""The bank and the choice of causes, against a batch regression on a small linear system."""

import numpy as np
import pytest

from linewalker.estimation.causes import Candidates, Choice
from linewalker.estimation.filters import Jacobian, make_filter
from linewalker.estimation.glr import ONSETS, GlrBank, signatures_ahead

# A level that decays, a supply to it, and a bias of each of its three sensors.
F = np.eye(5)
F[0, :2] = 0.8, 1.0
H = np.hstack([np.ones((3, 1)), np.zeros((3, 1)), np.eye(3)])
Q, R, PRIOR = np.diag([0.1, 0, 0, 0, 0]) + 1e-12 * np.eye(5), np.ones(3), 1e-12 * np.eye(5)
STATES = np.arange(1, 5)
EACH = np.arange(4)
CANDIDATES = Candidates(EACH, EACH, np.zeros(4), EACH, np.full(4, 1e4))
STEP = Jacobian(F[:1, :2].copy(), np.ones((5, 1)))


def readings(faults, ticks=60):
    rng, x, rows = np.random.default_rng(3), np.zeros(5), []
    for tick in range(ticks):
        for state, size, onset, *end in faults:
            x[state] += size * (onset <= tick <= max([onset, *end]))
        x = F @ x + np.sqrt(Q.diagonal()) * rng.standard_normal(5)
        rows.append(H @ x + rng.standard_normal(3))
    return np.array(rows)


def run(rows, chooses, name="ekf"):
    estimate, causes = make_filter(name, np.zeros(5), PRIOR), []
    bank, costs = GlrBank(STATES, 5, 3), np.full((2, 2 * ONSETS, 4), 12.0)
    for y in rows:
        bank.begin(bank.spare_onset(), 1.0, 0.0, estimate.x)
        estimate.predict(F.__matmul__)
        estimate.widen(Q)
        bank.update(STEP, estimate.update(y, H, R))
        if chooses:
            causes = Choice(bank, CANDIDATES, costs, np.zeros((2, 4), bool)).best(causes)
            sizes = [c.parts @ CANDIDATES.weights(bank, c.candidate, c.terms) for c in causes]
            estimate.shift(bank.assume(sum(sizes, np.zeros(len(bank.d)))))
    return estimate, bank, causes


def batch(rows, state, onset):
    """A step's size and deviation, by generalised least squares on all the rows at once."""
    ticks = range(len(rows))
    response = np.array(
        [[np.linalg.matrix_power(F, max(t - s, 0))[0, 0] * (s <= t) for s in ticks] for t in ticks]
    )
    covariance = np.kron(Q[0, 0] * response @ response.T, np.ones((3, 3))) + np.eye(rows.size)
    shape = [
        H @ np.linalg.matrix_power(F, max(t - onset + 1, 0))[:, state] * (t >= onset) for t in ticks
    ]
    weights = np.linalg.solve(covariance, np.ravel(shape))
    information = weights @ np.ravel(shape)
    return weights @ rows.ravel() / information, information**-0.5


@pytest.mark.parametrize("name", ["ekf", "ukf", "enkf"])
@pytest.mark.parametrize("chooses", [False, True])
def test_the_sums_are_the_batch_regressions_whatever_the_filter_has_assumed(name, chooses):
    rows = readings([(1, 2.0, 30)])
    bank = run(rows, chooses, name)[1]
    for onset in range(ONSETS):
        column = 2 * onset * len(STATES)
        size, sd = batch(rows, 1, len(rows) - int(bank.ticks[onset]))
        assert bank.d[column] / bank.C[column, column] == pytest.approx(size, rel=1e-4)
        assert bank.information[column] ** -0.5 == pytest.approx(sd, rel=1e-4)


def test_the_overlaps_are_whole_whenever_they_are_asked_for():
    rows = readings([(1, 2.0, 30)], 200)
    for count in (63, 64, 65, 66, 129, 200):
        bank = run(rows[:count], chooses=False)[1]
        assert bank.C.diagonal() == pytest.approx(bank.information)


def test_two_faults_are_two_causes_and_none_is_none():
    estimate, bank, causes = run(readings([(1, 2.0, 15), (3, -5.0, 40)]), chooses=True)
    assert sorted((STATES[c.candidate], 60 - bank.ticks[c.terms[0] // 2]) for c in causes) == [
        (1, pytest.approx(15, abs=1)),
        (3, 40),
    ]
    assert estimate.x[1:] == pytest.approx([2, 0, -5, 0], abs=0.6)
    assert run(readings([], 300), chooses=True)[2] == []


def test_a_cause_that_is_handed_over_keeps_its_size_and_gains_its_variance():
    estimate, bank, (cause,) = run(readings([(1, 2.0, 30)]), chooses=True)
    (weights,) = CANDIDATES.weights(bank, cause.candidate, cause.terms)
    change, spread = bank.accept(weights, cause.size, 1e-9)
    assert (estimate.x + change)[1] == pytest.approx(cause.size)
    assert spread[1] == pytest.approx(cause.sd)
    assert not bank.assumed.any() and bank.loudest < 20


def test_a_fault_that_grows_holds_and_is_mended_is_one_cause():
    rows = readings([(1, 0.3, 10, 30), (1, -6.3, 70)], 90)
    (cause,) = run(rows, chooses=True)[2]
    assert STATES[cause.candidate] == 1
    assert (cause.peak, cause.size) == (pytest.approx(6.3, rel=0.15), pytest.approx(0, abs=0.5))


def test_the_look_ahead_gives_the_deviation_that_the_batch_regression_has():
    rows = readings([], 100)
    estimate = run(rows, chooses=False)[0]
    estimate.predict(F.__matmul__)
    estimate.widen(Q)
    widths, white = signatures_ahead(STEP, estimate.update(rows[0], H, R), np.eye(5)[:, 1:2], 64)
    information = widths @ (white**2).sum(axis=1)[:, 0]
    assert information**-0.5 == pytest.approx(batch(rows, 1, 100 - int(widths.sum()))[1], rel=0.01)
