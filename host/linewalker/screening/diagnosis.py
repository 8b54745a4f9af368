"""A diagnosis behind a screen, with one event for a fault that both find."""

import math
from dataclasses import replace

from linewalker.base.diagnosis import Cover, Diagnosis
from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block
from linewalker.base.section import Section
from linewalker.screening.screen import Screen
from linewalker.site.file import Site


def _end_s(event: Event) -> float:
    return math.inf if event.end_s is None else event.end_s


class Screened:
    def __init__(self, site: Site, inner: Diagnosis) -> None:
        self.inner = inner
        self.screen = Screen(site)
        self._events: list[Event] = []
        # Either side goes on updating its own sensor events, so callers are given copies.
        self._log, self._shown = EventLog(), dict[Event, Event]()

    @property
    def events(self) -> list[Event]:
        return self._events

    def feed(self, block: Block) -> None:
        if len(block):
            self.inner.feed(self.screen.mark(block))
            self._gather()

    def finish(self) -> None:
        self.screen.finish()
        self.inner.finish()
        self._gather()

    def cover(self) -> Cover:
        cover = self.inner.cover()
        unused = [str(event.channel) for event in self.screen.events if event.end_s is None]
        summary = f"{cover.summary} Not in use: {', '.join(unused)}."
        return replace(cover, summary=summary) if unused else cover

    def sections(self) -> list[Section]:
        return self.inner.sections()

    def _gather(self) -> None:
        screened = set(self.screen.events)
        everything = sorted([*self.screen.events, *self.inner.events], key=lambda e: e.start_s)
        groups: list[list[Event]] = []
        latest: dict[str | None, list[Event]] = {}
        for event in everything:
            group = latest.get(event.channel, []) if event.kind == "sensor" else []
            if any(
                _end_s(other) >= event.start_s and (other in screened or event in screened)
                for other in group
            ):
                group.append(event)
            else:
                groups.append([event])
                latest[event.channel if event.kind == "sensor" else None] = groups[-1]
        self._events = [self._show(group, screened) for group in groups]

    def _show(self, group: list[Event], screened: set[Event]) -> Event:
        if group[0].kind != "sensor":
            return group[0]
        # The screen sees a fault directly, unless the channel is still wrong once that has passed.
        cause = max(
            group,
            key=lambda e: (
                not e.withdrawn,
                e.end_s is None,
                e in screened and e.fault != "dropout",
                _end_s(e),
            ),
        )
        shown = next((self._shown[e] for e in group if e in self._shown), None)
        shown = shown or self._log.add(Event("sensor", group[0].start_s))
        self._log.follow(shown, replace(cause, end_s=max(group, key=_end_s).end_s))
        self._shown[group[0]] = shown
        return shown
