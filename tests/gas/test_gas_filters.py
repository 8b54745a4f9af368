import numpy as np
import pytest
from filterpy import kalman

from linewalker.estimation.filters import (
    ALPHA,
    BETA,
    Ensemble,
    Extended,
    Unscented,
    make_filter,
)
from linewalker_hil.kinds.gas import paper
from linewalker_hil.kinds.gas.local_filters import Bank
from linewalker_hil.kinds.gas.timing import Race

N, M = 6, 4


@pytest.fixture
def linear():
    rng = np.random.default_rng(0)
    F, H = 0.9 * np.linalg.qr(rng.normal(size=(N, N)))[0], rng.normal(size=(M, N))
    return F, H, 0.1 * np.eye(N), rng.uniform(0.5, 2, M), rng.normal(size=(12, M))


def run(ours, step, H, Q, R, readings):
    for y in readings:
        ours.predict(step)
        ours.widen(Q)
        ours.update(y, H, R)
    return ours


def run_peer(peer, Q, R, readings):
    peer.Q, peer.R = Q, np.diag(R)
    for y in readings:
        peer.predict()
        peer.update(y)
    return peer


def big_ensemble(x, P):
    return Ensemble(x, P, np.ones((N, N)), np.random.default_rng(1), 20000)


@pytest.mark.parametrize(
    ("make", "within"), [(Extended, 1e-9), (Unscented, 1e-8), (big_ensemble, 0.02)]
)
def test_each_filter_is_the_kalman_filter_on_a_linear_problem(linear, make, within):
    F, H, Q, R, readings = linear
    peer = kalman.KalmanFilter(N, M)
    peer.x, peer.F, peer.H = np.ones(N), F, H
    run_peer(peer, Q, R, readings)
    ours = run(make(np.ones(N), np.eye(N)), lambda x: F @ x, H, Q, R, readings)
    assert ours.x == pytest.approx(peer.x, abs=within)
    assert abs(ours.P - peer.P).max() < within
    assert ours.jacobian() == pytest.approx(F, abs=1e-8)


def test_the_ukf_equals_filterpys_on_a_curved_step(linear):
    F, H, Q, R, readings = linear
    points = kalman.MerweScaledSigmaPoints(N, ALPHA, BETA, 0.0)
    peer = kalman.UnscentedKalmanFilter(
        N, M, 1, lambda x: H @ x, lambda x, _: F @ np.sin(x), points
    )
    peer.x, peer.Q, peer.R = np.ones(N), Q, np.diag(R)
    for y in readings:
        peer.predict()
        # Not every release of FilterPy draws the points again once Q is added.
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(y)
    ours = run(Unscented(np.ones(N), np.eye(N)), lambda x: F @ np.sin(x), H, Q, R, readings)
    assert ours.x == pytest.approx(peer.x, abs=1e-7)
    assert abs(ours.P - peer.P).max() < 1e-7


def test_the_ekf_equals_filterpys_on_a_curved_step(linear):
    F, H, Q, R, readings = linear
    peer = kalman.ExtendedKalmanFilter(N, M)
    peer.x, peer.Q, peer.R = np.ones(N), Q, np.diag(R)
    for y in readings:
        peer.F, after = F * np.cos(peer.x), F @ np.sin(peer.x)
        peer.predict()
        peer.x = after
        peer.update(y, lambda _: H, lambda x: H @ x)
    ours = run(Extended(np.ones(N), np.eye(N)), lambda x: F @ np.sin(x), H, Q, R, readings)
    assert ours.x == pytest.approx(peer.x, abs=2e-3)
    assert abs(ours.P - peer.P).max() < 2e-3


def test_the_enkf_equals_filterpys_to_within_sampling(linear):
    F, H, Q, R, readings = linear
    np.random.seed(0)
    peer = kalman.EnsembleKalmanFilter(
        np.ones(N), np.eye(N), M, 1, 3000, lambda x: H @ x, lambda x, _: F @ np.sin(x)
    )
    run_peer(peer, Q, R, readings)
    ours = run(big_ensemble(np.ones(N), np.eye(N)), lambda x: F @ np.sin(x), H, Q, R, readings)
    assert ours.x == pytest.approx(peer.x, abs=0.05)
    assert abs(ours.P - peer.P).max() < 0.04


def test_the_bank_equals_filterpys_ukf_on_the_gas_line():
    race = Race(21)
    race.run(2)
    sd = np.sqrt(race.ours.P.diagonal())
    assert abs((race.ours.x - race.peer.x) / sd).max() < 0.2


@pytest.mark.parametrize("name", ["ekf", "ukf", "enkf"])
def test_the_bank_equals_63_explicit_local_filters_and_their_mixer(name):
    rng = np.random.default_rng(0)
    truth = paper.records.true_values(rng, 2)
    first, y = paper.records.measured(rng, truth)
    model = paper.PaperModel(paper.records.study_site(), 21)
    sd, H = paper.records.noise_sd(), np.eye(63)

    def predicted():
        local = make_filter(name, first, np.diag(sd**2), np.tile(np.arange(21.0), 3))
        local.predict(paper.known_boundaries(model, truth[1, model.boundaries]))
        local.widen(np.diag(sd**2) / 25)
        return local

    central = predicted()
    x, P = central.x, central.P
    bank = Bank(central, y, H, sd**2)
    information, weighted = np.zeros((63, 63)), np.zeros(63)
    for i in range(63):
        local, others = predicted(), np.arange(63) != i
        local.update(y[others], H[others], sd[others] ** 2)
        assert abs((local.x - bank.local_means()[:, i]) / sd).max() < 1e-6
        # An ensemble's own covariance carries the noise of its perturbed readings.
        covariance = bank.local_covariance(i) if name == "enkf" else local.P
        assert abs((covariance - bank.local_covariance(i)) / np.outer(sd, sd)).max() < 1e-6
        assert bank.t[i] == pytest.approx(
            (y - local.x)[i] / np.sqrt(covariance[i, i] + sd[i] ** 2), abs=1e-6
        )
        information += np.linalg.inv(covariance)
        weighted += np.linalg.solve(covariance, local.x - x)
    # The sum holds the prior 63 times, and each reading 62 times.
    mixed = x + np.linalg.solve(information - np.linalg.inv(P), weighted)
    bank.fuse()
    assert abs((central.x - mixed) / sd).max() < 1e-6


def test_excluding_outliers_equals_a_filter_without_them(linear):
    _, H, _, R, readings = linear
    H, R = np.vstack([H, H, H]), np.tile(R, 3)
    y = readings[:3].ravel() + 50 * np.isin(np.arange(12), (2, 7))
    ours, without = Extended(np.zeros(N), np.eye(N)), Extended(np.zeros(N), np.eye(N))
    bank = Bank(ours, y, H, R)
    assert bank.indicators(np.ones(N))[1].argmax() in (2, 7)
    bank.exclude_outliers()
    bank.fuse()
    assert np.flatnonzero(~bank.used).tolist() == [2, 7]
    without.update(y[bank.used], H[bank.used], R[bank.used])
    assert ours.x == pytest.approx(without.x)
    assert abs(ours.P - without.P).max() < 1e-10
