"""A finished diagnosis, as JSON and as a report."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from linewalker.base.diagnosis import Cover
from linewalker.base.events import FEW, FORMAT, Event, plain
from linewalker.base.lifecycle import standing
from linewalker.base.section import Report, Section
from linewalker.report.wording import Wording, event_table, time_of_day, verdict
from linewalker.site.file import Site


@dataclass
class Analysis:
    """`source` says in a sentence where the samples came from. `extra` adds fields to the JSON.

    `started` is the first sample's time, where it is known, and `end_s` the last sample's.
    """

    site: Site
    source: str
    rows: int
    skipped_rows: int
    events: list[Event]
    cover: Cover
    notes: list[Section] = field(default_factory=list)
    extra: dict[str, Any] = field(default_factory=dict)
    started: datetime | None = None
    end_s: float | None = None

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
        return verdict(self.events, self.cover.blind, Wording.of(self.site))

    def summary(self, *, brief: bool = False) -> list[Section]:
        """For a terminal, where a few events are explained below their table, not in a column."""
        events, *others = self._sections("\n", 1 if brief else None)
        if 0 < len(self.events) <= FEW:
            head, *rows = events.rows
            several = len(rows) > 1
            whys = [f"At {start}: " * several + why for start, *_, why in rows]
            text = "\n".join(filter(None, [*whys, events.text]))
            events = Section(events.title, text, [row[:-1] for row in (head, *rows)])
        return [events, *others]

    def _sections(self, separator: str = " ", most: int | None = None) -> list[Section]:
        """With the `most` sentences on the detection limit, and this between them."""
        wording, cover = Wording.of(self.site), self.cover
        events = event_table("Events", self.events, wording, self._when, self.end_s)
        sentences = wording.limit_sentences(cover, standing(self.events), most)
        text = separator.join([*sentences, wording.advice_on("blind") * cover.blind]).strip()
        limit = Section("Detection limit", text, wording.limit_rows(cover))
        return [events, *map(wording.converted, self.notes), limit]

    def _when(self, _: Event, t_s: float) -> str:
        return time_of_day(self.started, t_s, milliseconds=self.site.system.detects_on_node)

    def report(self, plots: Sequence[Section] = (), *, brief: bool = False) -> Report:
        tone = "alarm" if standing(self.events) else "blind" if self.cover.blind else ""
        sections = [*self._sections(), *map(Wording.of(self.site).converted, plots)]
        banner, tables = (self.verdict(), tone), self.summary(brief=brief)
        return Report(self.site.name, self.source, banner, tables, sections, self.to_json())
