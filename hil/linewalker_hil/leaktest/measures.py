"""A leak test by API RP 1130's four measures: sensitivity, reliability, accuracy and robustness."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from linewalker.base.durations import DAY_S
from linewalker.base.events import INTERVAL_95
from linewalker.base.lifecycle import standing
from linewalker_hil.leaktest.run import PROMISED_MULTIPLE, LeakTest
from linewalker_hil.leaktest.trial import Trial


def by_size(trials: list[Trial]) -> dict[str, list[Trial]]:
    groups: dict[str, list[Trial]] = {}
    for trial in trials:
        groups.setdefault(trial.size, []).append(trial)
    return groups


def promised(trials: list[Trial]) -> list[Trial]:
    """Those that the detection limit at their onset said would be found."""
    least = PROMISED_MULTIPLE * (1 - 1e-9)
    quick = [t for t in trials if t.within_s is None or t.leak.opening_s <= t.within_s]
    return [t for t in quick if t.stated_kg_s and t.leak.rate_kg_s >= least * t.stated_kg_s]


def larger_misses(trials: list[Trial]) -> list[Trial]:
    """Missed without a promise, though no smaller than a leak that was promised elsewhere."""
    large = promised(trials)
    least = min((t.amount for t in large), default=np.inf)
    return [t for t in trials if not t.found and t.amount >= least and t not in large]


def median(values: Iterable[float | None]) -> float | None:
    """Of the sizes of those that are known."""
    known = [abs(value) for value in values if value is not None]
    return float(np.median(known)) if known else None


def worst(values: Iterable[float | None]) -> float | None:
    return max((abs(value) for value in values if value is not None), default=None)


def measures(test: LeakTest) -> dict[str, dict[str, Any]]:
    trials, healthy = test.trials, test.healthy
    found, large = [trial for trial in trials if trial.found], promised(trials)
    due = [t for t in large if t.found or t.watched_s >= (t.window_s or 0)]
    missed = max((t.amount for t in trials if not t.found), default=0.0)
    sure = min((t for t in found if t.amount > missed), key=lambda t: t.amount, default=None)
    # One that was withdrawn has called someone out all the same.
    false_leaks = sum(event.kind == "leak" for event in healthy.events)
    deviations = [
        abs(trial.position_error_m) / trial.alarm.position_sd_m
        for trial in found
        if trial.position_error_m is not None and trial.alarm and trial.alarm.position_sd_m
    ]
    return {
        "sensitivity": {
            "trials": len(trials),
            "found": len(found),
            "all_found_from_kg_s": sure.amount if sure and sure.knows_flow else None,
            "all_found_from_share": sure and sure.share,
            "promised": len(due),
            "promised_found": sum(trial.found for trial in due),
            "promised_later": len(large) - len(due),
            "larger_missed": len(larger_misses(trials)),
        },
        "reliability": {
            "watched_s": healthy.watched_s,
            "false_leak_alarms": false_leaks,
            "false_leak_alarms_a_day": false_leaks * DAY_S / healthy.watched_s,
            "sensor_events": sum(event.kind == "sensor" for event in standing(healthy.events)),
            "trials_with_other_events": sum(bool(trial.others) for trial in trials),
        },
        "accuracy": {
            "rate_error_median": median(t.rate_error for t in found),
            "rate_error_worst": worst(t.rate_error for t in found),
            "position_error_median_m": median(t.position_error_m for t in found),
            "position_error_worst_m": worst(t.position_error_m for t in found),
            "positions_with_interval": len(deviations),
            "positions_within_interval": sum(d <= INTERVAL_95 for d in deviations),
            "pipes_named": sum(bool(t.alarm and t.alarm.where) for t in found),
            "pipes_wrong": sum(t.wrong_pipe for t in found),
        },
        "robustness": {
            "blind_s": healthy.blind_s,
            "blind_share": healthy.blind_s / healthy.watched_s,
        },
    }
