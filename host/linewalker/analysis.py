"""A finished diagnosis, as JSON and as a report."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from linewalker.diagnosis import Cover, Diagnosis
from linewalker.events import Event, plain
from linewalker.kinds import start_diagnosis
from linewalker.report import Section, event_table, verdict, write_report
from linewalker.samples import Block
from linewalker.site.file import Site

FORMAT = 1


def diagnose(
    site: Site,
    blocks: Iterable[Block],
    baseline_s: float | None = None,
    corrected: Callable[[Block], None] | None = None,
) -> Diagnosis:
    diagnosis = start_diagnosis(site, baseline_s, corrected)
    for block in blocks:
        diagnosis.feed(block)
    diagnosis.finish()
    return diagnosis


@dataclass
class Analysis:
    """`source` says in a sentence where the samples came from. `extra` adds fields to the JSON."""

    site: Site
    source: str
    rows: int
    skipped_rows: int
    events: list[Event]
    cover: Cover
    notes: list[Section] = field(default_factory=list)
    extra: dict[str, Any] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        cover = {"summary": self.cover.summary, "blind": self.cover.blind, **self.cover.figures}
        return {
            "format": FORMAT,
            "rows": self.rows,
            "skipped_rows": self.skipped_rows,
            "events": [event.to_json() for event in self.events],
            "cover": plain(cover),
            **plain(self.extra),
        }

    def verdict(self) -> str:
        return verdict(self.events, self.cover.blind)

    def summary(self) -> list[Section]:
        return [
            event_table("Events", self.events),
            *self.notes,
            Section("Cover", self.cover.summary),
        ]

    def write_report(self, path: Path, plots: list[Section]) -> None:
        tone = "alarm" if self.events else "blind" if self.cover.blind else ""
        write_report(
            path, self.site.name, self.source, (self.verdict(), tone), self.summary() + plots
        )
