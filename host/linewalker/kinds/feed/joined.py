"""A feed system's waves and its flows together: one fault is one event."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from linewalker.base.diagnosis import Cover, Diagnosis
from linewalker.base.events import Event
from linewalker.base.samples import Block
from linewalker.base.section import Section
from linewalker.kinds.feed.flows.diagnosis import FlowDiagnosis
from linewalker.kinds.feed.significance import DOUBT_S
from linewalker.kinds.feed.site import FeedSite
from linewalker.tracking.cover import best_cover
from linewalker.tracking.tracker import Tracker


def uncontradicted(flows: Iterable[Event], waves: Sequence[Event], until_s: float) -> list[Event]:
    """The flows' events up to then, less those where the waves heard one sensor step by itself.

    The flows cannot tell such a step from a leak. The waves can, as no other sensor hears it.
    """
    steps = [e for e in waves if e.kind == "sensor" and not e.withdrawn]

    def is_denied(fault: Event) -> bool:
        return not fault.rupture and any(
            abs(step.began_s - fault.began_s) < DOUBT_S
            and step.channel in fault.evidence.get("sensors_that_fit", ())
            for step in steps
        )

    return [e for e in flows if e.start_s <= until_s and not is_denied(e)]


class WavesAndFlows:
    """The waves are the surer of a leak's place."""

    def __init__(self, waves: Diagnosis, flows: FlowDiagnosis) -> None:
        self.waves, self.flows, self._tracker = waves, flows, Tracker()

    @property
    def events(self) -> list[Event]:
        return self._tracker.events

    def feed(self, block: Block) -> None:
        if len(block):
            self.waves.feed(block)
            self.flows.feed(block)
            self._join(block.t_s[-1] - DOUBT_S)

    def finish(self) -> None:
        self.waves.finish()
        self.flows.finish()
        self._join(float("inf"))

    def cover(self) -> Cover:
        """A manifold's limit is that of its waves. On plumbing, they add one for sudden leaks."""
        waves, flows = self.waves.cover(), self.flows.cover()
        if isinstance(self.flows.site, FeedSite):
            return best_cover([waves, flows])
        sudden = {"smallest_sudden_leak_kg_s": waves.figures.get("smallest_leak_kg_s")}
        return flows if waves.blind else best_cover([flows, replace(waves, figures=sudden)])

    def sections(self) -> list[Section]:
        waves, flows = self.waves.sections(), self.flows.sections()
        # Each method's first section plots the measurements.
        return [*flows, *waves[bool(flows) :]]

    def _join(self, until_s: float) -> None:
        waves = self.waves.events
        self._tracker.take([waves, uncontradicted(self.flows.events, waves, until_s)])
