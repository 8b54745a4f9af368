"""The experiment of Shaheen et al. (2024), with their filters and with the whole diagnosis."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from linewalker.base.samples import Floats
from linewalker.estimation.filters import Step, make_filter
from linewalker_hil.kinds.gas import records
from linewalker_hil.kinds.gas.local_filters import Bank
from linewalker_hil.kinds.gas.paper_model import PaperModel
from linewalker_hil.kinds.gas.published import FAULTS
from linewalker_hil.kinds.gas.records import HOUR_ROWS, NODES, PERIOD_S

PRODUCT = "Linewalker"
PROCESS_SD = np.array([100.0, 0.5, 0.02])  # the model's error in a step
_QUIET_ROWS = 15  # between faults


@dataclass(frozen=True)
class PaperCase:
    """`method` is a filter's name, that name after "fusing", or the product."""

    snr: str
    method: str
    seed: tuple[int, ...]


@dataclass(frozen=True)
class PaperTrial:
    """A row a sample. `faults` indexes `FAULTS`; it and the sensors are -1 for none."""

    faults: NDArray[np.intp]
    faulty: NDArray[np.intp]
    named: NDArray[np.intp]
    caught: NDArray[np.bool_]
    scores: Floats  # the largest |t|, and then the largest ξ, of each quantity


def known_boundaries(model: PaperModel, values: Floats) -> Step:
    """A step of the bare field, at whose end the boundaries have these values."""

    def step(fields: Floats) -> Floats:
        rates = (values - fields[model.boundaries].T).T / PERIOD_S
        return model.advance(fields, rates, PERIOD_S)

    return step


def estimate(
    case: PaperCase, truth: Floats, readings: Floats
) -> tuple[Floats, NDArray[np.bool_], Floats]:
    """The estimates, the readings that were left out, and `Trial.scores`."""
    scores = np.zeros((len(truth), 2, 3))
    if case.method == PRODUCT:
        corrected = records.diagnosed(readings, case.snr)[1]
        return corrected.values, corrected.quality > 0, scores
    model = PaperModel(records.study_site(), NODES)
    R, H = records.noise_sd(case.snr) ** 2, np.eye(3 * NODES)
    Q = np.diag(np.repeat(PROCESS_SD * ((3, 3, 1) if case.snr == "high" else 1), NODES) ** 2)
    places = np.tile(np.arange(NODES, dtype=float), 3)
    estimator = make_filter(case.method.split()[-1], readings[0], np.diag(R), places, case.seed[-1])
    estimates, left_out = readings.copy(), np.zeros(readings.shape, bool)
    for k in range(1, len(truth)):
        estimator.predict(known_boundaries(model, truth[k, model.boundaries]))
        estimator.widen(Q)
        if case.method.startswith("fusing"):
            bank = Bank(estimator, readings[k], None, R)
            xi = bank.indicators(np.ones(len(R)))[0]
            scores[k] = np.reshape([abs(bank.t), xi], (2, 3, NODES)).max(axis=2)
            bank.exclude_outliers()
            bank.fuse()
            left_out[k] = ~bank.used
        else:
            estimator.update(readings[k], H, R)
        estimates[k] = estimator.x
    return estimates, left_out, scores


def healthy_rmse(case: PaperCase) -> Floats:
    rng = np.random.default_rng(case.seed)
    truth = records.true_values(rng, HOUR_ROWS)
    return records.rmse(estimate(case, truth, records.measured(rng, truth, case.snr))[0], truth)


def faulty_trial(case: PaperCase) -> PaperTrial:
    """Each of the four faults on a sensor of each quantity, one after another."""
    rng, shapes = np.random.default_rng(case.seed), []
    for choice in rng.permutation(3 * len(FAULTS)):
        quantity, fault = divmod(choice, len(FAULTS))
        rise, hold = sorted(rng.integers(10, 21, 2), reverse=True)
        shape = np.ones(rise)
        if "drift" in FAULTS[fault]:
            shape = np.append(np.arange(1, rise + 1) / rise, np.ones(hold))
        level = rng.uniform(*((0.6, 0.9) if "strong" in FAULTS[fault] else (0.2, 0.4)))
        shapes.append(
            (quantity * NODES + rng.integers(NODES), fault, rng.choice([-1, 1]) * level * shape)
        )
    rows = 2 * _QUIET_ROWS + sum(len(shape) + _QUIET_ROWS for *_, shape in shapes)
    truth = records.true_values(rng, rows)
    readings, row = records.measured(rng, truth, case.snr), 2 * _QUIET_ROWS
    faults, faulty = np.full((2, rows), -1)
    for sensor, fault, shape in shapes:
        span = slice(row, row + len(shape))
        readings[span, sensor] += truth[row, sensor] * shape
        faults[span], faulty[span], row = fault, sensor, span.stop + _QUIET_ROWS
    estimates, left_out, scores = estimate(case, truth, readings)
    errors = abs(readings - estimates) / records.noise_sd(case.snr) * left_out
    named = np.where(left_out.any(axis=1), errors.argmax(axis=1), -1)
    return PaperTrial(
        faults, faulty, named, left_out[np.arange(rows), faulty] & (faulty >= 0), scores
    )
