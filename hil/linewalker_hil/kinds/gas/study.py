"""`study gas`: the paper's tables, and the harder trials."""

import math
from collections.abc import Callable
from dataclasses import astuple
from typing import Any, TypeVar

import numpy as np

from linewalker.base.events import INTERVAL_95
from linewalker.base.samples import Floats
from linewalker.base.section import Section
from linewalker_hil.kinds.gas import charts, paper, published, targets
from linewalker_hil.kinds.gas.paper import PRODUCT, PaperCase, PaperTrial
from linewalker_hil.kinds.gas.paper_model import KINDS
from linewalker_hil.kinds.gas.records import NODES
from linewalker_hil.study import Runner, Study

Result = TypeVar("Result")
Part = tuple[list[Section], dict[str, Any]]
_RUNS = 10


def run_study(runner: Runner, runs: int | None, seed: int) -> Study:
    runs = runs or _RUNS
    parts = [part(runner, runs, seed) for part in (healthy, harder, accuracy, detection)]
    method = (
        "Simulated: the 150 km line on 81 nodes, with roughness and heat transfer 5 % off, against "
        f"filters on 21 nodes; {runs} runs, seed {seed}. The paper's filters are given the true "
        "boundary values, as there. Linewalker is given neither those nor a baseline."
    )
    sections = [section for part, _ in parts for section in part]
    figures = {key: value for _, part in parts for key, value in part.items()}
    return Study("Gas sensor validation", method, sections, {"runs": runs, "seed": seed, **figures})


def _seeds(seed: int, trial: int, count: int) -> list[tuple[int, ...]]:
    return [(seed, trial, i) for i in range(count)]


def _triple(values: Any, form: str) -> str:
    return " / ".join(format(value, form) for value in values)


def healthy(runner: Runner, runs: int, seed: int) -> Part:
    results = runner.map("Healthy hours", targets.healthy_hours, _seeds(seed, 0, 2 * runs))
    hours, false = targets.HEALTHY_HOURS * len(results), sum(events for events, _ in results)
    rmse = np.sqrt(np.mean([errors**2 for _, errors in results], axis=0))
    rows = [
        ("Hours", "False events", "RMSE, kPa / kg/s / K"),
        (f"{hours}", f"{false}", _triple(rmse, ".3f")),
    ]
    figures = {"healthy_hours": hours, "false_events": false, "rmse_kpa_kg_s_k": rmse}
    return [Section("A healthy line", rows=rows)], figures


def harder(runner: Runner, runs: int, seed: int) -> Part:
    small = runner.map("3σ biases", targets.small_bias, _seeds(seed, 1, math.ceil(6.3 * runs)))
    five = runner.map("Five at once", targets.five_at_once, _seeds(seed, 2, 10 * runs))
    leaks = np.array(runner.map("Leaks", targets.leak_with_sensor_out, _seeds(seed, 3, 2 * runs)))
    delays, others = np.array(small).T
    right, delay_s, error_m, deviations, rate = leaks.T
    figures = {
        "bias_3_sigma": {
            "runs": len(delays),
            "found_within_30_samples": int((delays <= 30).sum()),
            "median_samples": np.median(delays),
            "most_samples": delays.max(),
            "other_events": int(others.sum()),
        },
        "five_faults": {"runs": len(five), "named_exactly": sum(five)},
        "leak_with_a_sensor_out": {
            "runs": len(leaks),
            "both_and_no_other_event": int(right.sum()),
            "median_delay_s": np.nanmedian(delay_s),
            "position_rmse_m": np.sqrt(np.nanmean(error_m**2)),
            "within_stated_interval": int((abs(deviations) < INTERVAL_95).sum()),
            "rate_rmse_percent": 100 * np.sqrt(np.nanmean(rate**2)),
        },
    }
    titles = (
        "A lasting 3σ bias",
        "Five 10σ biases at once",
        "A leak of 5 to 30 kg/s, with a sensor out",
    )
    return [
        Section(
            title,
            rows=[[key.replace("_", " ") for key in part], [f"{v:.4g}" for v in part.values()]],
        )
        for title, part in zip(titles, figures.values(), strict=True)
    ], figures


def _grouped(
    runner: Runner, what: str, function: Callable[[PaperCase], Result], cases: list[PaperCase]
) -> dict[tuple[str, str], list[Result]]:
    groups: dict[tuple[str, str], list[Result]] = {}
    for case, result in zip(cases, runner.map(what, function, cases), strict=True):
        groups.setdefault((case.snr, case.method), []).append(result)
    return groups


def accuracy(runner: Runner, runs: int, seed: int) -> Part:
    cases = [
        PaperCase(snr, method, case_seed)
        for snr, methods in published.RMSE.items()
        for method in (*methods, PRODUCT)
        for case_seed in _seeds(seed, 4, math.ceil(runs / 5))
    ]
    rows, figures = [("SNR", "Filter", "Here", "Published")], {}
    for (snr, method), errors in _grouped(runner, "RMSE", paper.healthy_rmse, cases).items():
        here, theirs = np.mean(errors, axis=0), published.RMSE[snr].get(method, ())
        figures[f"{snr}, {method}"] = {"here": here, "published": theirs}
        rows.append((snr, method, _triple(here, ".3f"), _triple(theirs, ".3f")))
    text = "In kPa / kg/s / K. The bank equals one filter: fusion buys isolation, not accuracy."
    return [Section("RMSE (Table IV)", text, rows)], {"rmse": figures}


def detection(runner: Runner, runs: int, seed: int) -> Part:
    cases = [
        PaperCase(snr, method, case_seed)
        for snr, methods in published.ACCURACY.items()
        for method in (*methods, PRODUCT)
        for case_seed in _seeds(seed, 5, runs if snr == "moderate" else math.ceil(runs / 5))
    ]
    trials = {
        key: PaperTrial(*map(np.concatenate, zip(*map(astuple, group), strict=True)))
        for key, group in _grouped(runner, "Faults", paper.faulty_trial, cases).items()
    }
    rows, figures = [["SNR", "Filter", "Quantity", *published.FAULTS]], {}
    for (snr, method), trial in trials.items():
        here, theirs = _detected(trial), published.ACCURACY[snr].get(method)
        overall = {
            f: 100 * trial.caught[trial.faults == i].mean() for i, f in enumerate(published.FAULTS)
        }
        figures[f"{snr}, {method}"] = {"here": here, "published": theirs, "overall": overall}
        for i, kind in enumerate(KINDS):
            beside = [f" ({value:.1f})" for value in theirs[i]] if theirs else [""] * len(here[i])
            rows.append(
                [snr, method, kind, *(f"{a:.1f}{b}" for a, b in zip(here[i], beside, strict=True))]
            )
        if method == PRODUCT:
            rows.append([snr, method, "all", *(f"{value:.1f}" for value in overall.values())])
    text = (
        "Per cent of faulty samples on which the faulty sensor was left out; the paper's accuracy, "
        "which it does not define, in brackets. Weak is 20-40 % of the reading, strong 60-90 %."
    )
    moderate = {method: trial for (snr, method), trial in trials.items() if snr == "moderate"}
    banks = {method: trial for method, trial in moderate.items() if method != PRODUCT}
    table = Section("Detection (Tables V to VII)", text, rows)
    plots = [charts.roc_curves(banks), charts.confusion_matrices(moderate)]
    return [table, *plots], {"detected_percent": figures}


def _detected(trial: PaperTrial) -> Floats:
    """Per cent, a row a quantity and a column a fault."""
    shares = np.empty((len(KINDS), len(published.FAULTS)))
    for quantity, fault in np.ndindex(*shares.shape):
        rows = (trial.faults == fault) & (trial.faulty // NODES == quantity)
        shares[quantity, fault] = 100 * trial.caught[rows].mean()
    return shares
