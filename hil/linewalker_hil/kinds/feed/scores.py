"""What a set of runs shows, with 95 % confidence intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import binomtest

from linewalker.base.events import INTERVAL_95
from linewalker.report.plots import COLOURS, styled
from linewalker_hil.kinds.feed.lumped_trials import SchemeResult

RATE_TOLERANCE = 0.15
_BINS = 14


@dataclass(frozen=True)
class Interval:
    value: float
    low: float
    high: float

    def __str__(self) -> str:
        value, low, high = (round(x, 1) for x in (self.value, self.low, self.high))
        return f"{value:g}\N{NO-BREAK SPACE}({low:g}–{high:g})"


def percent(hits: Sequence[bool]) -> Interval | None:
    """With Wilson's interval."""
    if not hits:
        return None
    low, high = binomtest(int(sum(hits)), len(hits)).proportion_ci(method="wilson")
    return Interval(100 * sum(hits) / len(hits), 100 * low, 100 * high)


def _mean(values: Sequence[float]) -> Interval | None:
    if len(values) < 2:
        return None
    mean, half = float(np.mean(values)), INTERVAL_95 * np.std(values, ddof=1) / len(values) ** 0.5
    return Interval(mean, max(mean - half, 0), mean + half)


def score(runs: Sequence[SchemeResult]) -> dict[str, Interval | None]:
    """Mislocation is of the leaks detected, and the rate is of those located; the rest, of all."""
    detected = [run for run in runs if run.delay_s is not None]
    errors = [abs((run.found_kg_s or 0) / run.rate_kg_s - 1) for run in runs if run.located]
    return {
        "detected_percent": percent([run.delay_s is not None for run in runs]),
        "delay_ms": _mean([1000 * (run.delay_s or 0) for run in detected]),
        "mislocated_percent": percent([not run.located for run in detected]),
        "located_percent": percent([run.located for run in runs]),
        "rate_within_15_percent": percent([error <= RATE_TOLERANCE for error in errors]),
        "false_alarm_percent": percent([run.false_alarm for run in runs]),
    }


def limits_plot(outcomes: Sequence[SchemeResult], titles: dict[str, str]) -> Any:
    """The share of leaks that each scheme detects, against their size."""
    from plotly.subplots import make_subplots

    figure = make_subplots(1, 2, shared_yaxes=True, horizontal_spacing=0.04)
    for column, place in enumerate(("a branch", "the main"), 1):
        here = [run for run in outcomes if (run.pipe == "main") == (column == 2)]
        for colour, (scheme, title) in zip(COLOURS, titles.items(), strict=False):
            runs = [run for run in here if run.scheme == scheme]
            if not runs:
                continue
            rates = np.array([run.rate_kg_s for run in runs])
            found = np.array([run.delay_s is not None for run in runs])
            edges = np.geomspace(rates.min(), rates.max(), _BINS, endpoint=False)
            bins = np.searchsorted(edges[1:], rates)
            filled = np.unique(bins)
            figure.add_scatter(
                x=[rates[bins == i].mean() for i in filled],
                y=[100 * found[bins == i].mean() for i in filled],
                name=title, legendgroup=title, showlegend=column == 1, row=1, col=column,
                line={"color": colour, "width": 3 if scheme == "default" else 1.3},
            )  # fmt: skip
        figure.update_xaxes(title_text=f"leak in {place}, kg/s", type="log", row=1, col=column)
    figure.update_xaxes(tickvals=(0.03, 0.05, 0.1, 0.2, 0.3, 0.5, 1))
    figure.update_yaxes(title_text="detected, %", range=(-3, 103), row=1, col=1)
    return styled(figure, 340)
