"""`study feed`: leaks in pipes that carry waves, then the paper's experiment on its plant."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from linewalker.base.events import INTERVAL_95
from linewalker.base.section import Section
from linewalker_hil.kinds.feed.lumped_study import paper_study
from linewalker_hil.kinds.feed.scores import percent
from linewalker_hil.kinds.feed.trials import BASELINE_S, CONDITIONS, SPEED_ERROR, Trial, run_trial
from linewalker_hil.study import Runner, Study

_RUNS = 300
_LUMPED_RUNS_A_TRIAL = 7.5  # as each trial learns a baseline of its own
_RATE_TOLERANCE = 0.2
_SHARES = {
    "found_percent": "Found %",
    "right_pipe_percent": "One event, right pipe %",
    "rate_within_20_percent": "And rate ±20 %",
    "wrong_pipe_percent": "Wrong pipe %",
    "place_in_interval_percent": "Place in its interval %",
}


def _summary(trials: list[Trial]) -> tuple[list[str], dict[str, Any]]:
    named = [bool(t.right_pipe) and not t.other_events for t in trials]
    sized = [t.rate_error is not None and abs(t.rate_error) <= _RATE_TOLERANCE for t in trials]
    shares = (
        percent([t.delay_s is not None for t in trials]),
        percent(named),
        percent([a and b for a, b in zip(named, sized, strict=True)]),
        percent([t.right_pipe is False for t in trials]),
        percent([t.place_sds < INTERVAL_95 for t in trials if t.place_sds is not None]),
    )
    medians = {
        "place_error_percent": [100 * t.place_error for t in trials if t.place_error is not None],
        "branch_cover_percent": [100 * t.cover_share for t in trials if not t.in_main],
    }
    plain = {name: float(np.median(some)) if some else None for name, some in medians.items()}
    plain["worst_delay_ms"] = max((1000 * t.delay_s for t in trials if t.delay_s), default=None)
    cells = [str(share or "–") for share in shares]
    cells += ["–" if value is None else f"{value:.2g}" for value in plain.values()]
    figures = {name: s and asdict(s) for name, s in zip(_SHARES, shares, strict=True)}
    others = sum(t.other_events for t in trials)
    return [*cells, str(others)], {"runs": len(trials), **figures, **plain, "other_events": others}


def wave_study(runner: Runner, runs: int, seed: int) -> Study:
    cases = [(name, seed, run) for name in CONDITIONS for run in range(runs)]
    trials = runner.map("Pipes with waves", run_trial, cases)
    further = (
        "Median place error, % of pipe",
        "Branch's cover %",
        "Worst delay ms",
        "Other events",
    )
    rows, figures = [["Stand and leak", *_SHARES.values(), *further]], {}
    for name, condition in CONDITIONS.items():
        cells, figures[name] = _summary([trial for trial in trials if trial.condition == name])
        rows.append([condition.title, *cells])
    method = (
        f"Simulated by characteristics: {runs} leaks a row, along each pipe in turn, after "
        f"a baseline of {BASELINE_S:g} s and with the speed of sound up to {SPEED_ERROR:.0%} off."
    )
    text = "Sizes are of a branch's flow. Leaks open in 1 ms, or in 10 ms under field noise."
    return Study(
        "Leaks in a feed line", method, [Section("Pipes that carry waves", text, rows)], figures
    )


def run_study(runner: Runner, runs: int | None, seed: int) -> Study:
    runs = runs or _RUNS
    waves = wave_study(runner, math.ceil(runs / _LUMPED_RUNS_A_TRIAL), seed)
    paper = paper_study(runner, runs, seed)
    return Study(
        waves.title,
        f"{waves.method} {paper.method}",
        waves.sections + paper.sections,
        {**paper.figures, "distributed": waves.figures},
    )
