"""Hours of a healthy stand that throttles, with a wrong data sheet, through the whole diagnosis."""

import math

import numpy as np

from linewalker.base.events import percent, span
from linewalker.base.section import Section
from linewalker.kinds.table import diagnose
from linewalker_hil.kinds.feed import stands
from linewalker_hil.kinds.feed.trials import BASELINE_S
from linewalker_hil.scenario import Move, Scenario
from linewalker_hil.simulation import Simulation
from linewalker_hil.study import Runner, Study

_PLANTS = {"distributed": "Orifices, field noise", "lumped": "The paper's lumps"}
_STRETCH_S = 600.0
_BLOCK_ROWS = 20000
_RAMPS_S, _PAUSES_S = (0.5, 3.0), (2.0, 60.0)


def _stretch(case: tuple[str, int, int, float]) -> dict[str, float]:
    model, seed, number, seconds = case
    rng = np.random.default_rng([seed, number])
    site = stands.lox_stand("lumped" if model == "lumped" else "orifice", commanded=True)
    moves: list[Move] = []
    baseline_s = None if model == "lumped" else min(BASELINE_S, seconds)
    count, t_s = 0, (baseline_s or 0.0) + rng.uniform(*_PAUSES_S)
    while t_s < seconds:
        ramp_s = rng.uniform(*_RAMPS_S)
        moves += stands.throttle(site, rng, t_s, ramp_s)
        count, t_s = count + 1, t_s + ramp_s + rng.uniform(*_PAUSES_S)
    built, errors = stands.as_built(site, rng) if number % 2 else (site, {})
    scenario = Scenario.model_construct(
        moves=moves, errors=errors, disturbances=stands.FIELD if baseline_s else {}
    )
    simulation = Simulation(built, scenario, int(rng.integers(2**62)))
    rows = round(seconds / simulation.period_s)
    blocks = (simulation.take(min(_BLOCK_ROWS, rows - row)) for row in range(0, rows, _BLOCK_ROWS))
    diagnosis = diagnose(site, blocks, baseline_s)
    cover = diagnosis.cover().figures
    kept = {name: cover[name] for name in ("dismissed_alarms", "reduced_cover_s", "blind_s")}
    return {"healthy_s": seconds, "moves": count, "false_alarms": len(diagnosis.events), **kept}


def run_endurance(runner: Runner, seconds: float, seed: int) -> Study:
    count = max(math.ceil(seconds / _STRETCH_S), 2)
    rows = [
        (
            "Plant",
            "Simulated",
            "Moves",
            "False alarms",
            "Node alarms dismissed",
            "Raised detection limit",
            "Blind",
        )
    ]
    totals = {}
    for model, title in _PLANTS.items():
        cases = [(model, seed, i, seconds / count) for i in range(count)]
        parts = runner.map("Healthy hours", _stretch, cases)
        total = totals[model] = {name: sum(part[name] for part in parts) for name in parts[0]}
        moves, false, dismissed = (
            f"{total[n]:.0f}" for n in ("moves", "false_alarms", "dismissed_alarms")
        )
        reduced, blind = (percent(total[n] / seconds) for n in ("reduced_cover_s", "blind_s"))
        rows.append((title, span(total["healthy_s"]), moves, false, dismissed, reduced, blind))
    method = (
        f"The LOX stand, simulated in {count} stretches, every other one with parameters 5 % off. "
        "Every 2 to 60 s some or all branches throttle by up to ±30 % of nominal, in 0.5 to 3 s."
    )
    figures = {**totals["distributed"], "lumped": totals["lumped"]}
    return Study("A healthy feed line", method, [Section("False alarms", rows=rows)], figures)
