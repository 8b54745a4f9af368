"""Van Waarde's example, and detection and source finding against EPANET's own quality solver."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import binomtest

from linewalker.base.durations import HOUR_S
from linewalker.base.events import percent
from linewalker.base.section import Section
from linewalker.kinds.water.capability import assess_water
from linewalker.kinds.water.site import WaterSite
from linewalker.site.tables import read_table
from linewalker_hil.kinds.water import trials
from linewalker_hil.kinds.water.trials import CLEAN_DAYS, LINEWALKER, Conditions, TrialResult
from linewalker_hil.shipped import example
from linewalker_hil.study import Runner, Study

_RUNS = 30
_RUNS_A_CLEAN_MONTH = 15  # which gives the months a tenth of the time
_NET3 = "Net3, chlorine, demands 25 % off"
_ALL = "all networks"
_STATION = "one station, five signals"
_FIELD = Conditions(demands=0.25)
_ABSENT = Conditions(background=False, clean_days=0.25)

# With the share of the runs that each gets. Most of those on ky4 reach no sensor.
CONDITIONS = {
    "demands exact": (_ABSENT, 0.5),
    "each node 10 % off": (replace(_ABSENT, demands=0.1), 0.5),
    "each node 25 % off": (replace(_ABSENT, demands=0.25), 0.5),
    _NET3: (_FIELD, 1.0),
    "the same, hourly, pump times 1 h off": (replace(_FIELD, pump_times_h=1, period_s=HOUR_S), 0.6),
    "ky4, demands 25 % off": (replace(_ABSENT, network="ky4", demands=0.25, period_s=900), 0.45),
    _STATION: (Conditions(network=None, period_s=600, clean_days=7), 0.3),
}


def _thesis() -> tuple[Section, dict[str, Any]]:
    rows = [("Site", "Separate paths", "Rank by Theorem 11", "Rank", "Response to other sources")]
    figures = {}
    for name in ("water-13", "water-mixing"):
        figures[name] = found = assess_water(read_table(example(f"{name}.toml"), WaterSite)).figures
        gain = (
            f"{found['bank']['off_diagonal_gain']:.1e}" if found["bank"] else "cannot be told apart"
        )
        paths = str(found["disjoint_paths"])
        rows.append((name, paths, paths, str(found["rank"]), gain))
    text = "The first is the thesis's Example 1. The second shows that its Theorem 11 is false."
    return Section("The thesis", text, rows), figures


def _share(hits: int, count: int) -> str:
    if not count:
        return "no runs"
    low, high = binomtest(hits, count).proportion_ci(method="wilson")
    return f"{100 * hits / count:.0f} % ({100 * low:.0f} to {100 * high:.0f})"


def _ranking(outcomes: dict[str, list[TrialResult]], runs: dict[str, int]) -> tuple[Section, Any]:
    head = "Conditions", "Moved a sensor", "Found", "First", "In first five", "Among those that fit"
    sample = "Left by a grab sample, median", "Without one", "Source among those left"
    rows: list[tuple[str, ...]] = [(*head, "That fit, median", "Start error, min", *sample)]
    figures = {}
    for name, reached in outcomes.items():
        found = [outcome for outcome in reached if outcome.events]
        first, five = (sum(outcome.place <= n for outcome in found) for n in (1, 5))
        among = sum(outcome.place <= outcome.fits for outcome in found)
        errors_s = [abs(o.start_error_s) for o in found if o.place < np.inf] or [np.nan]
        error_s, fits = np.median(errors_s), np.median([float(o.fits) for o in found] or [np.nan])
        pairs = [(o.sample_leaves, o.unaided_leaves) for o in found if o.sample_leaves >= 0]
        leaves = np.median(pairs or [(np.nan, np.nan)], axis=0)
        kept = [o.sample_keeps_source for o in found if o.sample_keeps_source is not None]
        figures[name] = {
            "runs": runs[name],
            "reached": len(reached),
            "found": len(found),
            "one_event": sum(outcome.events == 1 for outcome in found),
            "first": first,
            "first_five": five,
            "among_those_that_fit": among,
            "median_that_fit": fits,
            "median_start_error_s": error_s,
            "median_share_left_by_sample": leaves[0],
            "median_share_left_without": leaves[1],
            "samples": len(kept),
            "samples_that_kept_the_source": sum(kept),
        }
        shares = (_share(hits, len(found)) for hits in (first, five, among))
        counts = f"{len(reached)} of {runs[name]}", str(len(found))
        sampled = (
            *(percent(x) if pairs else "no runs" for x in leaves),
            _share(sum(kept), len(kept)),
        )
        rows.append((name, *counts, *shares, f"{fits:g}", f"{error_s / 60:.0f}", *sampled))
    text = (
        "Shares are of the injections that were found, with 95 % intervals. The grab sample is the "
        "one advised half an hour after the alarm, and divides those that fit at that time. "
        "Those left hold 90 % of the probability, and so do those counted without a sample."
    )
    return Section("Finding the source", text, rows), figures


def _detection(
    name: str, reached: list[TrialResult], months: list[dict[str, int]]
) -> tuple[Section, dict[str, Any]]:
    rows, figures = [("Detector", "Found within an hour", f"False events in {CLEAN_DAYS} days")], {}
    for detector in months[0]:
        found = sum(outcome.delays_s.get(detector, np.inf) <= HOUR_S for outcome in reached)
        false = sum(month[detector] for month in months)
        figures[detector] = {"found_within_an_hour": found, "false_events": false}
        rows.append((detector, _share(found, len(reached)), f"{false / len(months):.2f}"))
    days = CLEAN_DAYS * len(months)
    text = f"{len(reached)} injections, and {days} clean days. No baseline or noise is given."
    return Section(f"Detection: {name}", text, rows), {
        "reached": len(reached),
        "clean_days": days,
        "detectors": figures,
    }


def run_study(runner: Runner, runs: int | None, seed: int) -> Study:
    runs = runs or _RUNS
    counts = {name: max(round(share * runs), 1) for name, (_, share) in CONDITIONS.items()}
    outcomes = {}
    for name, (conditions, _) in CONDITIONS.items():
        cases = [(conditions, (seed, run)) for run in range(counts[name])]
        outcomes[name] = list(filter(None, runner.map(name, trials.injection_trial, cases)))
    thesis, examples = _thesis()
    sections, detection = [thesis], {}
    for name in (_NET3, _STATION):
        clean = [
            (CONDITIONS[name][0], (seed, 0, i)) for i in range(runs // _RUNS_A_CLEAN_MONTH or 1)
        ]
        months = runner.map(f"{name}: clean months", trials.clean_trial, clean)
        section, detection[name] = _detection(name, outcomes[name], months)
        sections.append(section)
    del outcomes[_STATION]
    outcomes[_ALL] = [outcome for own in outcomes.values() for outcome in own]
    counts[_ALL] = sum(counts.values()) - counts[_STATION]
    ranking, sources = _ranking(outcomes, counts)
    method = (
        "Simulated by EPANET, with chlorine that decays, wanders and dips, and field analysers. "
        "Each injection lasts 1 to 6 hours at a random junction, and is scaled to move a sensor by "
        f"{trials.MOVED:g} to {trials.STRONGEST:g} times the deviation of its clean readings, "
        "up or down."
    )
    figures = {"runs": runs, "sources": sources, "examples": examples, "detection": detection}
    figures["clean_days"] = detection[_NET3]["clean_days"]
    figures["false_events"] = detection[_NET3]["detectors"][LINEWALKER]["false_events"]
    return Study("Water contamination", method, [*sections, ranking], figures)
