"""`study line`: the paper's comparison of models, and the default diagnosis against its targets."""

from itertools import product
from typing import Any

import numpy as np

from linewalker.base.events import INTERVAL_95, span
from linewalker.base.samples import Floats
from linewalker.base.section import Section
from linewalker_hil.kinds.line import experiment, trials
from linewalker_hil.kinds.line.ranking import CRITERIA, MODELS, TABLE_5, TABLE_A1, rankings
from linewalker_hil.study import Runner, Study

_RUNS = 30
_LEAK_SHARES = (0.0025, 0.01, 0.1)
_HEADINGS = ("", *(name.upper() if name != "base" else "Base" for name in MODELS))
_KEYS = (
    "size_bias_kg_s", "size_sd_kg_s", "position_bias_m", "position_sd_m", "step_s", "steady_state_s"
)  # fmt: skip
_ESTIMATED_AT_M, _ESTIMATED_KG_S = 40000.0, (0.1, 0.4, 4.0)


def run_study(runner: Runner, runs: int | None, seed: int) -> Study:
    runs = runs or _RUNS
    sections, figures = _compare_models(runner, max(runs, 2), seed)
    for part in (_try_health, _try_leaks):
        section, more = part(runner, runs, seed)
        sections, figures = [*sections, section], figures | more
    method = (
        f"100 km of gas line, simulated by the method of characteristics; {runs} runs a case from "
        f"seed {seed}. The published figures, in brackets, are Tatara and Kowalczuk's (2024)."
    )
    return Study("Leaks on a long line", method, sections, {"runs": runs, "seed": seed, **figures})


def _beside(names: Any, ours: Any, published: Any) -> list[tuple[str, ...]]:
    rows = [
        (name, *(f"{a:.3g} ({b:.3g})" for a, b in zip(mine, theirs, strict=True)))
        for name, mine, theirs in zip(names, ours, published, strict=True)
    ]
    return [_HEADINGS, *rows]


def _by_model(table: Floats, names: Any) -> dict[str, Any]:
    return {m: dict(zip(names, table[:, k], strict=True)) for k, m in enumerate(MODELS)}


def _compare_models(runner: Runner, runs: int, seed: int) -> tuple[list[Section], dict[str, Any]]:
    settings = list(product(experiment.POSITIONS_M, experiment.RATES_KG_S))
    cases = [(*setting, runs, seed) for setting in settings]
    results = np.array(runner.map("The paper's experiment", experiment.run_setting, cases))
    bias, deviation = results.mean(axis=1), results.std(axis=1, ddof=1)
    quality = np.stack([bias[..., 0], deviation[..., 0], bias[..., 1], deviation[..., 1]], axis=1)
    quality = quality[..., : len(MODELS)]
    leaking = [rate > 0 for _, rate in settings]
    table = np.vstack([quality[leaking].mean(axis=0), experiment.time_models()])
    one = quality[settings.index((40000.0, 4.0))]
    ranked = {"": rankings(table), " without times": rankings(table[:4])}
    published = [*rankings(TABLE_5).values(), *rankings(TABLE_5[:4]).values()]
    names = [name + which for which, ranks in ranked.items() for name in ranks]
    ranks = np.array([rank for ranks in ranked.values() for rank in ranks.values()])
    early = results[:, :, MODELS.index("base"), 2].mean()
    estimators = {}
    for rate in _ESTIMATED_KG_S:
        errors = results[settings.index((_ESTIMATED_AT_M, rate)), :, :, 1]
        rmse = np.sqrt(np.mean(errors**2, axis=0))
        bound = experiment.filtered_bound_m(_ESTIMATED_AT_M, rate)
        estimators[f"{rate:g}"] = {"paper": rmse[3], "filtered": rmse[-1], "cramer_rao": bound}
    sections = [
        Section(
            "The four models (Table 5)",
            "Means over 6 positions and 9 sizes of leak. The paper's position is a mean of ratios, "
            "which has no finite variance, so those two rows change with the seed. AMDA is our "
            "reading of a model that the paper does not define. Our times are of compiled code. "
            f"At the paper's threshold, its detector fired before the leak in {early:.0%} of runs.",
            _beside(CRITERIA, table, TABLE_5),
        ),
        Section("4 kg/s at 40 km (Table A1)", rows=_beside(CRITERIA[:4], one, TABLE_A1)),
        Section(
            "Rankings (Tables 7 to 9)",
            "GOL and AOI are best when high, DRA when low. Those in brackets follow from Table 5.",
            _beside(names, ranks, published),
        ),
        Section(
            "Position at 40 km, RMS error in km",
            "The filtered estimator takes the ratio after the means. The bound is for its window.",
            [
                ("Leak, kg/s", "Paper's estimator", "Filtered", "Cramér-Rao bound"),
                *((k, *(f"{m / 1000:.3g}" for m in v.values())) for k, v in estimators.items()),
            ],
        ),
    ]
    figures = {
        "models": _by_model(table, _KEYS),
        "published_models": _by_model(TABLE_5, _KEYS),
        "rankings": _by_model(ranks, names),
        "published_rankings": _by_model(np.array(published), names),
        "position_rmse_m": estimators,
        "paper_detector_early_share": early,
    }
    return sections, figures


def _try_health(runner: Runner, runs: int, seed: int) -> tuple[Section, dict[str, Any]]:
    cases = [(seed, run) for run in range(max(runs // 3, 1))]
    events, steps = np.sum(runner.map("Healthy days", trials.run_healthy, cases), axis=0)
    days = trials.HEALTHY_DAYS * len(cases)
    text = (
        f"{events} events in {days} healthy days with {steps} pressure steps of 10 %. Here and "
        "below, friction is 5 % off and a meter 0.5 % off, and the baseline is "
        f"{span(trials.BASELINE_S)}."
    )
    figures = {"healthy": {"days": days, "pressure_steps": steps, "false_events": events}}
    return Section("The default diagnosis: false alarms", text), figures


def _try_leaks(runner: Runner, runs: int, seed: int) -> tuple[Section, dict[str, Any]]:
    rows: list[tuple[str, ...]] = [
        ("Leak", "Found", "As one event", "Delay, median", "worst", "Size error, worst", "Located",
         "Position error, RMS", "worst", "In the 95 % interval")
    ]  # fmt: skip
    figures = {}
    for share in _LEAK_SHARES:
        name, cases = f"{100 * share:g} %", [(seed, run, share) for run in range(runs)]
        results = np.array(runner.map(f"{name} leaks", trials.run_leak, cases))
        _, delay, size, _, _ = results[np.isfinite(results[:, 1])].T
        error, sd = results[np.isfinite(results[:, 3]), 3:].T
        figures[name] = found = {
            "found": len(delay),
            "one_event": int(np.sum(results[:, 0] == 1)),
            "median_delay_s": np.median(delay) if len(delay) else np.nan,
            "worst_delay_s": max(delay, default=np.nan),
            "worst_size_error": max(np.abs(size), default=np.nan),
            "located": len(error),
            "position_rmse_m": np.sqrt(np.mean(error**2)) if len(error) else np.nan,
            "worst_position_error_m": max(np.abs(error), default=np.nan),
            "in_interval": int(np.sum(np.abs(error) <= INTERVAL_95 * sd)),
        }
        cells = (
            "{found}", "{one_event}", "{median_delay_s:.0f} s", "{worst_delay_s:.0f} s",
            "{worst_size_error:.1%}", "{located}", "{position_rmse_m:.0f} m",
            "{worst_position_error_m:.0f} m", "{in_interval}",
        )  # fmt: skip
        rows.append((name, *(cell.format(**found) for cell in cells)))
    text = (
        f"Counts are of {runs} runs. Each leak is sudden, between 10 and 90 km on a steady line, "
        f"and is sized and located {span(trials.WATCHED_S)} after it opens."
    )
    return Section("The default diagnosis: leaks", text, rows), {"leaks": figures}
