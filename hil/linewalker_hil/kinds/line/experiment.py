"""The experiment of Tatara and Kowalczuk (2024), on our plant: their line, leaks and estimators."""

import time
from dataclasses import replace

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.paper import method as paper
from linewalker.kinds.line.paper.models import EndFlows
from linewalker.kinds.line.paper.pipe import PaperPipe, nominal_state
from linewalker.kinds.line.site import LineSite
from linewalker.site.tables import read_table
from linewalker_hil.kinds.line.plant import LinePlant
from linewalker_hil.kinds.line.ranking import MODELS
from linewalker_hil.scenario import Fault, Scenario
from linewalker_hil.shipped import example

POSITIONS_M = (100.0, 4000.0, 13870.0, 40000.0, 73750.0, 98200.0)
RATES_KG_S = (0.0, 0.04, 0.1, 0.4, 0.8, 1.6, 2.0, 4.0, 8.0, 16.0)
PAPER_THRESHOLD = -0.01

_ONSET_S, _GROWTH_S = 105.5 * 60, 17.5 * 60
_STEPS = 6000  # the paper does not say; by then the leak has settled
# Each exponential mean of the filtered estimator keeps 0.98 a step; this many samples are as good.
_FILTERED_SAMPLES = 198


class _SlowLeakPlant(LinePlant):
    def leak_share(self, fault: Fault, t_s: Floats) -> Floats:
        """Eq 12, counted from the onset."""
        return -np.expm1(-(t_s - fault.start).clip(0) / _GROWTH_S)


def _line() -> tuple[LineSite, PaperPipe, float, float, float]:
    site = read_table(example("gas-100km.toml"), LineSite)
    return site, *nominal_state(site)


def run_setting(case: tuple[float, float, int, int]) -> Floats:
    """By run and model: the errors of size and position, and whether the detector fired in health.

    After the paper's four models comes the default model with the filtered estimator.
    """
    position_m, rate, runs, seed = case
    site, pipe, *_ = _line()
    leak = {
        "kind": "leak",
        "at": f"{position_m} m",
        "rate": f"{rate} kg/s",
        "start": f"{_ONSET_S} s",
    }
    scenario = Scenario.model_validate({"period": f"{paper.STEP_S} s", "fault": [leak]})
    rng = np.random.default_rng([seed, round(position_m), round(100 * rate)])
    plant, t_s = _SlowLeakPlant(site, scenario, rng), np.arange(_STEPS) * paper.STEP_S
    truth, results = plant.advance(t_s), np.empty((runs, len(MODELS) + 1, 3))
    for run in range(runs):
        values = truth + plant.noise * rng.standard_normal(truth.shape)
        inputs, measured = np.column_stack([t_s, values[:, :2]]), values[:, 2:]
        for k, model in enumerate((*MODELS, "default")):
            modelled = EndFlows(replace(pipe, model=model)).run(inputs)
            if model == "default":
                size, place = paper.filtered_estimates(measured, modelled, paper.STEP_S)
            else:
                size, place = paper.paper_estimates(measured, modelled)
            index = paper.correlation(measured - modelled)[t_s < _ONSET_S]
            early = index.min() < PAPER_THRESHOLD
            results[run, k] = size[-1] - rate, place[-1] * pipe.length - position_m, early
    return results


def time_models() -> Floats:
    """For each of the paper's models: CPU seconds for a step, and to reach a steady state.

    That is from a fifth less flow, until both flows stay within 0.01 % of their last.
    """
    _, pipe, p_in, p_out, _ = _line()
    steps, times = 40_000, []
    inputs = np.column_stack([np.arange(steps) * paper.STEP_S, np.tile([p_in, p_out], (steps, 1))])
    inputs[0, 1] = np.sqrt(p_out**2 + 0.64 * (p_in**2 - p_out**2))
    for name in MODELS:
        seconds = []
        for _ in range(4):
            model, start = EndFlows(replace(pipe, model=name)), time.process_time()
            flows = model.run(inputs)
            seconds.append((time.process_time() - start) / steps)
        unsettled = np.flatnonzero(np.abs(flows / flows[-1] - 1).max(axis=1) > 1e-4)
        times.append((min(seconds), min(seconds) * (unsettled[-1] + 1)))
    return np.transpose(times)


def filtered_bound_m(position_m: float, rate: float) -> float:
    """The Cramér-Rao bound for as many samples as the filtered estimator uses."""
    site, pipe, p_in, p_out, flow = _line()
    noise = np.array([scale.noise for scale in site.scales]) / np.sqrt(_FILTERED_SAMPLES)
    shifted = (pipe.steady_flow(p_in + noise[0], p_out), pipe.steady_flow(p_in, p_out + noise[1]))
    common = float(np.hypot(*(np.array(shifted) - flow)))
    meters = noise[2:] * (position_m, pipe.length - position_m)
    return float(np.linalg.norm([*meters, common * pipe.length]) / rate)
