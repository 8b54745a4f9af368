"""A diagnosis behind a screen, with one event for a fault that both find."""

from collections.abc import Sequence
from dataclasses import replace

from linewalker.base.diagnosis import Cover, Diagnosis
from linewalker.base.events import Event
from linewalker.base.samples import Block
from linewalker.base.section import Section
from linewalker.screening.screen import Screen
from linewalker.site.file import Site
from linewalker.tracking.tracker import Tracker, end_s

_KEPT = ("balances", "needed_channels", "unused_channels")  # figures that outlast a stall
_CHECK = "Check the logger or gateway that serves them."


def one_cause(reports: Sequence[tuple[int, Event]]) -> Event:
    """The screen sees a fault directly, unless the channel is still wrong once that has passed."""

    def weight(pair: tuple[int, Event]) -> tuple[bool, bool, bool, float]:
        rank, e = pair
        return not e.withdrawn, e.is_open, rank == 0 and e.fault != "dropout", end_s(e)

    last = max((report for _, report in reports), key=end_s)
    return replace(max(reports, key=weight)[1], end_s=last.end_s)


class Screened:
    def __init__(self, site: Site, inner: Diagnosis, tracker: Tracker | None = None) -> None:
        self.inner = inner
        self.screen = Screen(site)
        self._tracker = tracker or Tracker(combine=one_cause)

    @property
    def events(self) -> list[Event]:
        return sorted(self._tracker.events, key=lambda event: event.start_s)

    def feed(self, block: Block) -> None:
        if len(block):
            self.inner.feed(self.screen.mark(block))
            self._gather()

    def finish(self) -> None:
        self.screen.finish()
        self.inner.finish()
        self._gather()

    def _gather(self) -> None:
        self._tracker.take([self.screen.events, self.inner.events])

    def _inner_cover(self) -> Cover:
        return self.inner.cover()

    def cover(self) -> Cover:
        cover = self._inner_cover()
        if reason := self.screen.stall.reason:
            kept = {key: cover.figures[key] for key in _KEPT if key in cover.figures}
            return Cover.blinded(reason, {"smallest_leak_kg_s": None, **kept}, _CHECK)
        faulty = {event.channel for event in self._tracker.log.open("sensor")}
        unused = [str(e.channel) for e in self.screen.events if e.is_open and e.channel in faulty]
        summary = f"{cover.summary} Sensors left out as faulty: {', '.join(unused)}."
        return replace(cover, summary=summary) if unused and not cover.blind else cover

    def sections(self) -> list[Section]:
        return self.inner.sections()
