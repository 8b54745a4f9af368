"""The harness's backgrounds, and the baseline detector that the study runs on them."""

import numpy as np
import pytest
from scipy.linalg import solve_toeplitz

from linewalker.base.durations import DAY_S
from linewalker.base.errors import InputError
from linewalker_hil.kinds.water import canary
from linewalker_hil.kinds.water.canary import Canary, prediction
from waters import compartment_site, network_site, simulated

PIPE = "[JUNCTIONS]\nA 0 1\n[RESERVOIRS]\nR 50\n[PIPES]\np R A 1000 200 100\n[OPTIONS]\nUnits LPS\n"
DECAY = {"chlorine": "1 mg/L", "half_life": "10 h"}


def test_chlorine_decays_with_the_waters_age(tmp_path):
    (tmp_path / "pipe.inp").write_text(PIPE)
    age_s = np.pi * 0.1**2 * 1000 / 1e-3
    block = simulated(network_site(tmp_path / "pipe.inp", ["A"], "1e-6 mg/L"), disturbances=DECAY)
    assert block.values[-1, 0] == pytest.approx(1e-3 * 0.5 ** (age_s / 36000), rel=0.01)
    tank = compartment_site({"a": {"drain": 1e-4}}, None, ["a"], noise="1e-6 mg/L")
    values = simulated(tank, disturbances=DECAY).values
    assert values == pytest.approx(1e-3 / (1 + 1e4 * np.log(2) / 36000), rel=1e-3)


def test_grab_samples_are_sparse_and_uneven():
    site = network_site("wntr:Net1", ["12", "23"])
    block = simulated(site, duration="4 day", disturbances={"grab_samples": "3 h"})
    gaps_h = np.diff(block.t_s[np.isfinite(block.values[:, 0])]) / 3600
    assert 1.5 <= gaps_h.min() < 2.2 and 3.8 < gaps_h.max() < 4.6


def test_an_unknown_disturbance_is_refused():
    with pytest.raises(InputError, match='disturbances.chlorin: unknown key; did you mean "chlor'):
        simulated(network_site("wntr:Net1", ["12"]), disturbances={"chlorin": "1 mg/L"})


def test_canarys_filter_solves_the_yule_walker_equations():
    series = np.random.default_rng(0).standard_normal(200).cumsum()
    lags = np.correlate(series, series, "full")[199:205]
    weights = solve_toeplitz(lags[:-1], lags[1:])
    assert prediction.py_func(series, 5) == pytest.approx(weights @ series[:-6:-1])


@pytest.mark.parametrize("method", ["LPCF", "MVNN"])
def test_canary_finds_a_step_once_and_passes_over_a_spike(method, monkeypatch):
    for name in ("prediction", "_alarms"):  # compiling them takes far longer than this run
        monkeypatch.setattr(canary, name, getattr(canary, name).py_func)
    t_s = np.arange(0, 4 * DAY_S, 300)
    values = (
        5 + np.sin(2 * np.pi * t_s / DAY_S) + np.random.default_rng(0).normal(0, 0.05, len(t_s))
    )
    values[600:603] += 9
    values[900:] += 4
    # Seven outliers in eight readings pass a probability of 0.99.
    assert Canary(method, 1.0).alarms_s(t_s, values[:, None], np.zeros(1)).tolist() == [906 * 300]
