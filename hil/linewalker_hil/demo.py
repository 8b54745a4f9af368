"""What every demo shows: a diagnosis beside the truth."""

from collections.abc import Sequence
from dataclasses import dataclass

from linewalker.base.events import Event
from linewalker.base.section import Section
from linewalker.report.analysis import Analysis
from linewalker.report.wording import Wording, event_table


@dataclass(frozen=True)
class Demo:
    analysis: Analysis
    plots: list[Section]


def beside_truth(
    analysis: Analysis, injected: Sequence[Event], runtime: str, plots: list[Section]
) -> Demo:
    analysis.notes.insert(
        0,
        event_table(
            "What was really simulated", injected, Wording.of(analysis.site), explained=False
        ),
    )
    analysis.extra |= {"runtime": runtime, "injected": [event.to_json() for event in injected]}
    return Demo(analysis, plots)
