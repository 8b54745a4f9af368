"""A manifold, whose node hears a leak itself."""

from collections.abc import Iterable
from typing import Any

from linewalker.base.diagnosis import Capability, Diagnosis
from linewalker.base.samples import Block
from linewalker.kinds.feed.site import AnyFeedSite, FeedSite, StandSite
from linewalker.kinds.kind import Kind
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.reader import NodeReader
from linewalker.site.plumbing import is_plumbing


class FeedKind(Kind[FeedSite]):
    site = AnyFeedSite

    def form(self, table: Any) -> type[AnyFeedSite]:
        return StandSite if is_plumbing(table) else FeedSite

    def diagnosis(self, site: FeedSite, baseline_s: float | None) -> Diagnosis:
        from linewalker.kinds.feed.diagnosis import FeedDiagnosis

        # It runs the node's own channel checks, so it needs no screen.
        return FeedDiagnosis(site, baseline_s)

    def capability(self, site: FeedSite) -> Capability:
        from linewalker.kinds.feed.capability import assess_feed

        return assess_feed(site)

    def design_nodes(
        self, site: FeedSite, healthy: Iterable[Block] | None = None
    ) -> list[NodeDesign]:
        from linewalker.kinds.feed.models import design_from_log, design_site
        from linewalker.kinds.feed.reader import FeedNodeDesign

        node = site.nodes[0]
        if len(channels := site.channels_on(node)) < len(site.channels):
            raise site.refusal("monitor", "a feed site's node must read all of its channels")
        design = design_site(site) if healthy is None else design_from_log(site, healthy)
        return [FeedNodeDesign(node, design.plan, design.converter, channels, design)]

    def node_reader(self, site: FeedSite, design: NodeDesign) -> NodeReader:
        from linewalker.kinds.feed.reader import FeedNodeDesign, FeedNodeReader

        assert isinstance(design, FeedNodeDesign)
        return FeedNodeReader(site, design)

    def drawing(self, site: FeedSite) -> dict[str, Any]:
        branches = site.feed.pipe_names[1:]
        pipes = [
            {"name": "main", "length_m": site.feed.main.length, "points": [[0.0, 0.0], [0.42, 0.0]]}
        ]
        ends = {"main": [0.42, 0.0]}
        for i, name in enumerate(branches):
            y = i - (len(branches) - 1) / 2
            points = [[0.42, 0.0], [0.5, 0.0], [0.5, y], [1.0, y]]
            pipes.append({"name": name, "length_m": site.feed.branches[i].length, "points": points})
            ends[name] = [1.0, y]
        return {
            "kind": "feed",
            "pipes": pipes,
            "places": [{"name": "supply", "point": [0.0, 0.0]}],
            "sensors": [{"name": c.name, "point": ends[c.at]} for c in site.channels],
        }
