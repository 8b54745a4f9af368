"""A feed site's node, as the monitor reads it."""

from dataclasses import dataclass, replace

from linewalker.base.diagnosis import Cover
from linewalker.base.events import Event
from linewalker.base.samples import Block
from linewalker.kinds.feed.design import FeedDesign
from linewalker.kinds.feed.models import design_feed
from linewalker.kinds.feed.notes import Notes
from linewalker.kinds.feed.site import FeedSite
from linewalker.kinds.feed.verdicts import COVERS, Verdicts, listed
from linewalker.nodes.converter import Codes
from linewalker.nodes.design import NodeDesign, period_us
from linewalker.nodes.link import Status
from linewalker.nodes.reader import NodeReader
from linewalker_core import registers as reg

# The host then learns the noise from each capture, and needs a louder leak than the node does.
_WITHOUT_BASELINE = 1.5


@dataclass(frozen=True)
class FeedNodeDesign(NodeDesign):
    feed: FeedDesign


class FeedNodeReader(NodeReader):
    """A node that finds leaks itself. The host fits each capture."""

    def __init__(self, site: FeedSite, design: FeedNodeDesign) -> None:
        super().__init__(site, design)
        self._site, self._designs = site, {site.feed.model: design.feed}
        self._use(design.feed, Notes.read(design.plan["notes"], len(design.feed.point.names)))

    def misfit(self, status: Status) -> str:
        # A lumped plan averages no samples.
        plan, node = self.design.plan, self.design.node
        unaveraged = period_us(node) / 1e6, max(round(node.block * node.rate), 1)
        own = plan["period_us"] / 1e6, plan["block"]
        if (status.period_s, status.block_samples) in (own, unaveraged):
            status = replace(status, period_s=self.period_s, block_samples=plan["block"])
        return super().misfit(status)

    def take_notes(self, words: list[int]) -> None:
        """A node is monitored on the model that its plan was made for, whatever the site says."""
        site, notes = self._site, Notes.read(words, len(self._site.feed.pipe_names))
        model, self.advice = notes.model if notes else "lumped", ""
        if model not in self._designs:
            feed = site.feed.model_copy(update={"model": model})
            self._designs[model] = design_feed(site.model_copy(update={"feed": feed}))
        if not notes:
            self.advice = "has an old plan, for the lumped model; flash it again"
        elif model != site.feed.model:
            self.advice = f"has a plan for the {model} model, unlike the site's; flash it again"
        design = self._designs[model]
        self._use(design.knowing(notes.knowledge) if notes else design, notes)

    def _use(self, design: FeedDesign, notes: Notes | None) -> None:
        self._feed, self._verdicts = design, Verdicts(design, self.log)
        self.period_s = design.plan["period_us"] / 1e6
        smallest = design.smallest_leaks_kg_s()
        own = Notes.read(design.plan["notes"], len(design.point.names))
        unshared = notes and own and notes.learned and not own.learned and own.model != "lumped"
        if notes:
            worse = _WITHOUT_BASELINE if unshared else 1.0
            rates = [float(f"{worse * rate:.3g}") for rate in notes.smallest_leaks_kg_s]
            smallest = dict(zip(smallest, rates, strict=True))
        source = "its baseline" if notes and notes.learned else "the site file's noise"
        basis, figures = design.basis()
        if unshared:
            basis += " Name the node's baseline as feed.baseline, and smaller leaks are found."
        self._full_cover = Cover(
            f"The detection limit for a sudden leak is {listed(smallest)}, from {source}. {basis}",
            figures={"smallest_leak_kg_s": smallest, **figures},
        )

    def add(self, record: list[int], t_s: float, codes: Codes | None) -> Block | None:
        capture = None if codes is None else self._feed.captured(codes, t_s)
        self._verdicts.add(record, t_s, capture)
        return capture

    def preview(self, record: list[int], t_s: float) -> Event | None:
        if not record[reg.EVENT_FINDING]:
            return None  # a change that the node itself cannot name
        verdicts = Verdicts(self._feed)
        verdicts.add(record, t_s)
        return next(iter(verdicts.log.events), None)

    def cover(self, status: Status) -> Cover:
        state = COVERS.get(status.cover, "its state is unknown")
        if status.cover in (reg.COVER_RINGING, reg.COVER_MOVING):
            return Cover(f"At present {state}.")
        if status.cover != reg.COVER_FULL:
            return Cover.blinded(state)
        return self._full_cover
