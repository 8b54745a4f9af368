"""Several methods on the same samples, as one diagnosis."""

from collections.abc import Callable, Sequence

from linewalker.base.diagnosis import Cover, Diagnosis
from linewalker.base.events import Event
from linewalker.base.samples import Block
from linewalker.base.section import Section
from linewalker.tracking.tracker import Tracker


def best_cover(covers: Sequence[Cover]) -> Cover:
    """That of the first method that sees, with what the others say. Blind only if all are."""
    lead = next((cover for cover in covers if not cover.blind), covers[0])
    others = [cover for cover in covers if cover is not lead]
    figures = {key: value for cover in (*others, lead) for key, value in cover.figures.items()}
    for key in {"calibrating", "smallest_leak_now_kg_s", "needed_channels"} - lead.figures.keys():
        figures.pop(key, None)
    summary = " ".join(cover.summary for cover in (lead, *others) if cover.summary)
    return Cover(summary, lead.blind, figures, lead.reason)


class Combined:
    """`methods` come in the order in which their estimates are trusted."""

    def __init__(
        self,
        methods: Sequence[Diagnosis],
        tracker: Tracker | None = None,
        cover: Callable[[Sequence[Cover]], Cover] = best_cover,
    ) -> None:
        self.methods, self._tracker, self._cover = methods, tracker or Tracker(), cover

    @property
    def events(self) -> list[Event]:
        return self._tracker.events

    def feed(self, block: Block) -> None:
        for method in self.methods:
            method.feed(block)
        self._tracker.take(method.events for method in self.methods)

    def finish(self) -> None:
        for method in self.methods:
            method.finish()
        self._tracker.take(method.events for method in self.methods)

    def cover(self) -> Cover:
        return self._cover([method.cover() for method in self.methods])

    def sections(self) -> list[Section]:
        return [section for method in self.methods for section in method.sections()]
