"""How well pressure waves find, place and size leaks on random lines, and how seldom they err."""

import math
from typing import Any

import numpy as np

from linewalker.base.events import INTERVAL_95, plain, span
from linewalker.base.section import Section
from linewalker_hil.kinds.waves.trials import (
    BASELINE_S,
    PERIOD_S,
    Healthy,
    Outcome,
    StationLayout,
    WaveTrial,
    run_healthy,
    run_trial,
)
from linewalker_hil.study import Runner, Study

_RUNS = 20
_PAIRS = "Liquid, a pair at each end"
_LAYOUTS = {
    _PAIRS: StationLayout(),
    "Liquid, a single at each end": StationLayout((1, 1)),
    "Liquid, three singles": StationLayout((1, 1, 1)),
    "Gas, a pair at each end": StationLayout(is_gas=True),
}
_QUICK_S, _SLOW_S = (0.05, 0.3), (0.3, 1.0)
_LEAKS = ((0.005, _QUICK_S), (0.01, _QUICK_S), (0.02, _SLOW_S))
_GAS_LEAKS = ((0.01, _QUICK_S), (0.02, _SLOW_S), (0.2, _QUICK_S), (0.5, _QUICK_S))
_IN_TIME_S, _NEAR_M, _SIZED = 15.0, 60.0, 0.3
_MOVE_EVERY_S = 432.0  # 200 a day
_STRETCH_S = 7200.0
_OTHER_LAYOUTS = 1 / 6  # of the healthy span
_LINES = (
    f"Simulated lines of 10 to 30 km and 0.25 to 0.5 m, logged at {1 / PERIOD_S:g} Hz with 500 Pa "
    "of noise, eddies, hum, ripple and wandering ends. Pairs are 50 to 200 m apart. The wave speed "
    f"is 3 % from the site's, and the baseline is {span(BASELINE_S)}."
)


def _scores(outcomes: list[Outcome]) -> dict[str, Any]:
    found = [o for o in outcomes if o.delay_s <= _IN_TIME_S]
    errors_m, sizes = np.abs([o.error_m for o in found]), np.abs([o.size_error for o in found])
    return {
        "runs": len(outcomes),
        "found": len(found),
        "within_60_m": int((errors_m <= _NEAR_M).sum()),
        "inside_interval": sum(abs(o.error_m) <= INTERVAL_95 * o.sd_m for o in found),
        "sized_within_30_percent": int((sizes <= _SIZED).sum()),
        "median_error_m": np.median(errors_m) if found else math.nan,
        "worst_error_m": max(errors_m, default=math.nan),
        "worst_delay_s": max((o.delay_s for o in found), default=math.nan),
        "other_events": sum(o.others for o in outcomes),
    }


def run_study(runner: Runner, runs: int | None, seed: int) -> Study:
    runs, sections, figures = runs or _RUNS, [], []
    heading = ("Leak", "Opens in", "Found", "Within 60 m", "In its interval", "Sized to 30 %")
    for name, layout in _LAYOUTS.items():
        rows: list[tuple[str, ...]] = [(*heading, "Median error", "Worst", "Delay", "Other events")]
        for k, (share, openings_s) in enumerate(_GAS_LEAKS if layout.is_gas else _LEAKS):
            first = (10 * seed + k) * 100_000
            trials = [WaveTrial(layout, share, openings_s, first + i) for i in range(runs)]
            scores = _scores(runner.map(f"{name}, {100 * share:g} %", run_trial, trials))
            figures.append({"layout": name, "share": share, "opening_s": openings_s, **scores})
            _, found, *counts, median_m, worst_m, delay_s, others = scores.values()
            errors = (f"{median_m:.0f} m", f"{worst_m:.0f} m", f"{delay_s:.1f} s")
            leak = (f"{100 * share:g} %", "{:g} to {:g} s".format(*openings_s))
            tally = (f"{found} of {runs}", *map(str, counts))
            rows.append((*leak, *tally, *(errors if found else ("",) * 3), str(others)))
        sections.append(Section(name, rows=rows))
    method = f"{_LINES} A leak counts as found within {span(_IN_TIME_S)} of its later arrival."
    return Study("Pressure waves", method, sections, {"cases": plain(figures)})


def run_endurance(runner: Runner, seconds: float, seed: int) -> Study:
    rows, totals = [("Layout", "Simulated", "Lines", "Moves", "Events")], {}
    for name, layout in _LAYOUTS.items():
        span_s = seconds if name == _PAIRS else _OTHER_LAYOUTS * seconds
        count = math.ceil(span_s / _STRETCH_S)
        moves = math.ceil(span_s / count / _MOVE_EVERY_S)
        cases = [Healthy(layout, span_s / count, moves, seed * 100_000 + i) for i in range(count)]
        events = sum(runner.map(name, run_healthy, cases))
        totals[name] = {"healthy_s": span_s, "moves": count * moves, "false_alarms": events}
        rows.append((name, span(span_s), str(count), str(count * moves), str(events)))
    method = (
        f"{_LINES} At random times the pump moves by up to four fifths of the line's loss, or the "
        "valve by up to two thirds of the flow, in 0.1 to 20 s."
    )
    figures = {**totals[_PAIRS], "layouts": totals}
    return Study("Healthy lines", method, [Section("False alarms", rows=rows)], figures)
