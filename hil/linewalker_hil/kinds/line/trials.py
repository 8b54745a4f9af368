"""The default diagnosis on trial, against a plant with friction 5 % and a meter 0.5 % off."""

import math
from typing import Any

import numpy as np

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.events import Event
from linewalker.base.samples import Floats
from linewalker.kinds.line.site import LineSite
from linewalker.kinds.table import diagnose
from linewalker.site.tables import read_table
from linewalker_hil.scenario import Scenario
from linewalker_hil.shipped import example
from linewalker_hil.simulation import Simulation

BASELINE_S = 6 * HOUR_S
ONSET_S = 8 * HOUR_S
WATCHED_S = 6 * HOUR_S
HEALTHY_DAYS = 10

_FLOW_KG_S = 40.0
_PRESSURES_BAR = {"inlet": 112.28, "outlet": 80.0}


def _events(rng: np.random.Generator, duration_s: float, **keys: Any) -> list[Event]:
    signs, meter = rng.choice([-1, 1], 2), rng.choice(["inlet_meter", "outlet_meter"])
    errors = {"friction": f"{5 * signs[0]} %", str(meter): f"{0.5 * signs[1]} %"}
    scenario = Scenario.model_validate({"duration": f"{duration_s} s", "errors": errors, **keys})
    site = read_table(example("gas-100km.toml"), LineSite)
    return diagnose(site, Simulation(site, scenario, int(rng.integers(2**31))), BASELINE_S).events


def run_healthy(case: tuple[int, int]) -> tuple[int, int]:
    """The events, and the pressure steps, in ten days. A step is of 10 %, up or down, or back."""
    rng = np.random.default_rng([*case, 0])
    duration_s, moves, start_s = BASELINE_S + HEALTHY_DAYS * DAY_S, [], BASELINE_S
    moved = dict.fromkeys(_PRESSURES_BAR, 0.0)
    while (start_s := start_s + rng.uniform(1, 30) * HOUR_S) < duration_s:
        end = str(rng.choice(list(moved)))
        moved[end] = 0.0 if moved[end] else rng.choice([-0.1, 0.1])
        to, ramp = _PRESSURES_BAR[end] * (1 + moved[end]), rng.choice([0, 60, 600])
        moves.append({"at": end, "to": f"{to} bar", "start": f"{start_s} s", "ramp": f"{ramp} s"})
    return len(_events(rng, duration_s, move=moves)), len(moves)


def run_leak(case: tuple[int, int, float]) -> Floats:
    """(events, delay, share of error in size, error of position, its stated deviation).

    The leak is a share of the flow, anywhere from 10 to 90 km. What is not found is NaN.
    """
    seed, run, share = case
    rng = np.random.default_rng([seed, run, round(1e4 * share)])
    position_m, rate = rng.uniform(1e4, 9e4), share * _FLOW_KG_S
    leak = {
        "kind": "leak",
        "at": f"{position_m} m",
        "rate": f"{rate} kg/s",
        "start": f"{ONSET_S} s",
    }
    events = _events(rng, ONSET_S + WATCHED_S, fault=[leak])
    found = next((e for e in events if e.kind == "leak" and e.start_s >= ONSET_S), None)
    if not (found and found.rate_kg_s):
        return np.array([len(events), *[math.nan] * 4])
    located = np.array([found.position_m, found.position_sd_m], float) - [position_m, 0]
    return np.array([len(events), found.start_s - ONSET_S, found.rate_kg_s / rate - 1, *located])
