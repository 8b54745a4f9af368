"""The Monte Carlo comparison of Murata et al. (2023), and the same on a less ideal stand."""

import math
from dataclasses import asdict
from typing import Any

from linewalker.base.section import Section
from linewalker_hil.kinds.feed.lumped_trials import (
    CONDITIONS,
    TURBULENCE,
    WATCHED_S,
    RunRange,
    SchemeResult,
    run_batch,
)
from linewalker_hil.kinds.feed.scores import limits_plot, score
from linewalker_hil.study import Runner, Study

_FAULTS = 4
_BATCH = 40
_LEAKS_A_MANIFOLD = 10

_SCHEMES = {
    "luenberger": "Luenberger",
    "hgo": "HGO",
    "uio_main": "UIO_fm",
    "uio": "UIO bank",
    "resonator": "Resonator",
    "node": "Node alone",
    "default": "Default verdict",
}
_GROUPS = {"s1, s3": ("s1", "s3"), "s2": ("s2",), "main": ("main",)}
_HEADINGS = ("Detected %", "Delay ms", "Mislocated %", "Located %", "Rate ±15 %", "False alarm %")
# Detected %, delay in ms, mislocated %, overall %, false alarms %.
_TABLE_3 = {
    ("s1, s3", "hgo"): (91.33, 70, 0, 91.33, 0),
    ("s1, s3", "luenberger"): (96.33, 80, 0, 96.67, 0.33),
    ("s1, s3", "uio_main"): (86.33, 100, 10.42, 77.33, 16.67),
    ("s2", "hgo"): (92.67, 70, 1.43, 91.33, 0),
    ("s2", "luenberger"): (97.33, 80, 14.72, 83.0, 0.33),
    ("s2", "uio_main"): (83.67, 100, 20.31, 66.67, 16.67),
    ("main", "hgo"): (94.33, 80, 0, 94.67, 0),
    ("main", "luenberger"): (61.0, 170, 0, 61.33, 0.33),
    ("main", "uio_main"): (10.0, 740, None, None, 16.67),
}
_TITLES = {
    "paper": ("Its experiment", "The LOX stand as its site file describes it."),
    "wrong_parameters": (
        "Parameters 5 % off",
        "Lengths, bores, sound speed and friction are each 5 % high or low, alike in all pipes or "
        "not.",
    ),
    "throttling": (
        "Throttling",
        "Some or all branches throttle by ±30 % in 1 s, ending 1 to 2 s before the leak. While the "
        "line rings, the node leaves a leak for the host's fit to name; without that it counts "
        "as mislocated.",
    ),
    "turbulence": (
        "Turbulence",
        f"Each demand fluctuates by {TURBULENCE * 100:g} % a sample, and thresholds are learned "
        "from a baseline of 8 s.",
    ),
    "random_manifolds": (
        "Random manifolds",
        "2 to 6 unequal branches, with leaks of 0.1 to 0.2 % of the pipe's flow.",
    ),
}


def _batches(runs: int, seed: int) -> list[RunRange]:
    batches = []
    for condition in CONDITIONS:
        total, size = _FAULTS * (runs if condition == "paper" else math.ceil(runs / 3)), _BATCH
        if condition == "random_manifolds":
            total, size = runs, _LEAKS_A_MANIFOLD
        batches += [
            RunRange(condition, range(first, min(first + size, total)), seed)
            for first in range(0, total, size)
        ]
    return batches


def _cells(runs: list[SchemeResult]) -> tuple[list[str], dict[str, Any]]:
    scores = score(runs)
    figures = {name: estimate and asdict(estimate) for name, estimate in scores.items()}
    return [str(estimate or "–") for estimate in scores.values()], {"runs": len(runs), **figures}


def _beside_table_3(outcomes: list[SchemeResult]) -> tuple[Section, dict[str, Any]]:
    rows, figures = [["Leak", "Scheme", *_HEADINGS]], {}
    for group, pipes in _GROUPS.items():
        for scheme, title in _SCHEMES.items():
            cells, found = _cells([o for o in outcomes if o.scheme == scheme and o.pipe in pipes])
            rows.append([group, title, *cells])
            if published := _TABLE_3.get((group, scheme)):
                texts = ["–" if value is None else f"{value:g}" for value in published]
                rows.append(["", "  in the paper", *texts[:4], "–", texts[4]])
                names = [name for name in found if name not in ("runs", "rate_within_15_percent")]
                found["paper"] = dict(zip(names, published, strict=True))
            figures[f"{group}: {scheme}"] = found
    text = (
        "The paper does not give its geometry, so its figures are for another stand. A leak in the "
        "main leaves UIO_fm's errors untouched, but r11 compares flows that truly ring, and fires."
    )
    return Section("Beside the paper's Table 3", text, rows), figures


def paper_study(runner: Runner, runs: int, seed: int) -> Study:
    outcomes = [o for part in runner.map("Leaks", run_batch, _batches(runs, seed)) for o in part]
    table, beside = _beside_table_3([o for o in outcomes if o.condition == "paper"])
    sections, figures = [table], {"runs": runs, "seed": seed, "table_3": beside}
    for condition, (title, text) in _TITLES.items():
        here = [o for o in outcomes if o.condition == condition]
        rows, found = [["Scheme", "Runs", *_HEADINGS]], {}
        for scheme, name in _SCHEMES.items():
            if own := [o for o in here if o.scheme == scheme]:
                cells, found[scheme] = _cells(own)
                rows.append([name, str(len(own)), *cells])
        plotted = {scheme: name for scheme, name in _SCHEMES.items() if scheme != "node"}
        plot = None if condition == "random_manifolds" else limits_plot(here, plotted)
        sections.append(
            Section(f"The paper's plant: {title[0].lower()}{title[1:]}", text, rows, plot)
        )
        figures[condition] = found
    method = (
        f"On the paper's lumped plant: {runs} sudden leaks in each pipe of the LOX stand, "
        "of the paper's sizes, and "
        "a third as many for each variation. Each is "
        f"watched for {WATCHED_S:g} s on the node's fixed-point engine. The node runs Luenberger, "
        "HGO and the resonators together; the default verdict adds the host's fit. "
        "Brackets are 95 % confidence intervals. Mislocation counts among detected leaks, and the "
        "rate among located ones."
    )
    return Study("Leaks in a feed line", method, sections, figures)
