"""Times a step of the gas line's filter bank, and of FilterPy's UKF on the same model function."""

import math
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

from linewalker.base.samples import Floats
from linewalker.estimation.filters import ALPHA, BETA, Unscented
from linewalker_hil.kinds.gas import records
from linewalker_hil.kinds.gas.local_filters import Bank
from linewalker_hil.kinds.gas.paper import PROCESS_SD, known_boundaries
from linewalker_hil.kinds.gas.paper_model import PaperModel
from linewalker_hil.kinds.gas.published import NOISE

_REPEATS = 5


class Race:
    """Both filters on the 150 km line, with a sensor for each of its states."""

    def __init__(self, nodes: int) -> None:
        line = records.study_site().line
        model, nominal = PaperModel(records.study_site(), nodes), line.nominal
        boundary = np.array(
            [nominal.inlet_pressure, line.nominal_flow_kg_s(), nominal.inlet_temperature]
        )
        self._truth, self._step = model.steady(boundary), known_boundaries(model, boundary)
        self._sd = np.repeat(NOISE["moderate"], nodes)
        self._Q = np.diag(np.repeat(PROCESS_SD, nodes) ** 2)
        self.ours = Unscented(self._truth, np.diag(self._sd**2))
        n = 3 * nodes
        points = MerweScaledSigmaPoints(n, ALPHA, BETA, 0.0)
        self.peer = UnscentedKalmanFilter(
            n, n, 1.0, lambda x: x, lambda x, _: self._step(x), points
        )
        self.peer.x, self.peer.P = self._truth.copy(), self.ours.P.copy()
        self.peer.Q, self.peer.R = self._Q, self.ours.P.copy()

    def _bank_step(self, y: Floats) -> None:
        """Every local filter's estimate and test, the paper's ξ and r, and the mixer."""
        self.ours.predict(self._step)
        self.ours.widen(self._Q)
        bank = Bank(self.ours, y, None, self._sd**2)
        bank.local_means()
        bank.indicators(self._sd)
        bank.exclude_outliers()
        bank.fuse()

    def _peer_step(self, y: Floats) -> None:
        self.peer.predict()
        self.peer.update(y)

    def run(self, steps: int) -> tuple[float, float]:
        """Milliseconds a step of the bank and of FilterPy: the best of rounds taken in turn."""
        rng, best = np.random.default_rng(0), [math.inf, math.inf]
        for _ in range(_REPEATS):
            readings = self._truth + self._sd * rng.standard_normal((steps, len(self._sd)))
            for i, step in enumerate((self._bank_step, self._peer_step)):
                best[i] = min(best[i], _cpu_ms(partial(_each, step, readings)) / steps)
        return best[0], best[1]


def diagnosis_row_ms() -> float:
    """The whole diagnosis, with its evidence, on an hour of the line."""
    rng = np.random.default_rng(0)
    readings = records.measured(rng, records.true_values(rng, records.HOUR_ROWS))
    return _cpu_ms(partial(records.diagnosed, readings)) / len(readings)


def _each(step: Callable[[Floats], None], readings: Floats) -> None:
    for y in readings:
        step(y)


def _cpu_ms(job: Callable[[], object]) -> float:
    start = time.process_time()
    job()
    return 1000 * (time.process_time() - start)
