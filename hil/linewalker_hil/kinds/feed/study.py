"""`study feed`: leaks in pipes that carry waves, then the paper's experiment on its plant."""

import math
from dataclasses import asdict
from typing import Any

from linewalker.base.section import Section
from linewalker_hil.kinds.feed.lumped_study import paper_study
from linewalker_hil.kinds.feed.scores import percent
from linewalker_hil.kinds.feed.trials import (
    BASELINE_S,
    CONDITIONS,
    SPEED_ERROR,
    WaveScore,
    run_trial,
)
from linewalker_hil.leaktest.measures import median, worst
from linewalker_hil.scorecard.scorer import summary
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


def _summary(trials: list[WaveScore]) -> tuple[list[str], dict[str, Any]]:
    scores = [trial.score for trial in trials]
    named = [s for s in scores if s.right_place and not s.false_events]
    sized = [s for s in named if s.rate_error is not None and abs(s.rate_error) <= _RATE_TOLERANCE]
    total = summary(scores)
    counts = total["found"], len(named), len(sized), total["wrong_place"]
    shares = [percent([i < count for i in range(len(scores))]) for count in counts]
    shares.append(percent([i < total["in_interval"] for i in range(total["placed"])]))
    medians: dict[str, list[Any]] = {
        "place_error_percent": [(t.score.place_error_m or 0) / t.length_m for t in trials],
        "branch_cover_percent": [t.branch_limit for t in trials],
    }
    plain = {name: median(100 * x for x in some if x) for name, some in medians.items()}
    plain["worst_delay_ms"] = worst(s.delay_s and 1000 * s.delay_s for s in scores)
    cells = [str(share or "–") for share in shares]
    cells += ["–" if value is None else f"{value:.2g}" for value in plain.values()]
    figures = {name: s and asdict(s) for name, s in zip(_SHARES, shares, strict=True)}
    others = total["false_events"]
    return [*cells, str(others)], {"runs": len(trials), **figures, **plain, "other_events": others}


def wave_study(runner: Runner, runs: int, seed: int) -> Study:
    cases = [(name, seed, run) for name in CONDITIONS for run in range(runs)]
    trials = runner.map("Pipes with waves", run_trial, cases)
    further = (
        "Median place error, % of pipe",
        "Branch's limit %",
        "Worst delay ms",
        "Other events",
    )
    rows, figures = [["Stand and leak", *_SHARES.values(), *further]], {}
    for name, condition in CONDITIONS.items():
        cells, figures[name] = _summary([trial for trial in trials if trial.condition == name])
        rows.append([condition.title, *cells])
    method = (
        f"Simulated by characteristics: {runs} leaks a row, along each pipe in turn, after "
        f"a baseline of {BASELINE_S:g} s. The speed of sound is up to {100 * SPEED_ERROR:g} % off."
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
