"""A feed system, whose node finds a leak itself."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from linewalker.base.diagnosis import Capability, Diagnosis
from linewalker.base.samples import Block
from linewalker.kinds.feed.site import AnyFeedSite, FeedSite, StandSite
from linewalker.kinds.kind import Kind
from linewalker.network.drawing import schematic
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.reader import NodeReader
from linewalker.screening.diagnosis import Screened
from linewalker.site.plumbing import is_plumbing

if TYPE_CHECKING:
    from linewalker.kinds.feed.flows.diagnosis import FlowDiagnosis

_MOST_HELD = 4_000_000  # values


class FeedKind(Kind[AnyFeedSite]):
    site = AnyFeedSite

    def form(self, table: Any) -> type[AnyFeedSite]:
        return StandSite if is_plumbing(table) else FeedSite

    def diagnosis(self, site: AnyFeedSite, baseline_s: float | None) -> Diagnosis:
        return _diagnosis(site, baseline_s, None if baseline_s else _earlier_log(site))

    def after(self, site: AnyFeedSite, earlier: Iterable[Block], span_s: float) -> Diagnosis:
        return _diagnosis(site, None, earlier)

    def capability(self, site: AnyFeedSite) -> Capability:
        from linewalker.kinds.feed.capability import assess_feed, assess_stand

        return assess_stand(site) if isinstance(site, StandSite) else assess_feed(_manifold(site))

    def design_nodes(
        self, site: AnyFeedSite, healthy: Iterable[Block] | None = None
    ) -> list[NodeDesign]:
        node = site.nodes[0]
        if len(channels := site.channels_on(node)) < len(site.channels):
            raise site.refusal("monitor", "a feed site's node must read all of its channels")
        if isinstance(site, StandSite):
            from linewalker.kinds.feed.stand import design_stand

            if healthy is not None:
                raise site.refusal("--baseline", "name this site's earlier run as feed.baseline")
            return [design_stand(site)]
        from linewalker.kinds.feed.models import design_from_log, design_site
        from linewalker.kinds.feed.reader import FeedNodeDesign
        from linewalker.kinds.feed.stand import add_flows

        site = _manifold(site)
        design = design_site(site) if healthy is None else design_from_log(site, healthy)
        made = FeedNodeDesign(node, design.plan, design.converter, channels, design)
        add_flows(site, made)
        return [made]

    def node_reader(self, site: AnyFeedSite, design: NodeDesign) -> NodeReader:
        from linewalker.kinds.feed.reader import FeedNodeDesign, FeedNodeReader
        from linewalker.kinds.feed.stand import ManifoldReader, StandReader, has_flows

        if isinstance(site, StandSite):
            return StandReader(site, design, _taught(site, _earlier_log(site)))
        assert isinstance(design, FeedNodeDesign)
        return (ManifoldReader if has_flows(site) else FeedNodeReader)(_manifold(site), design)

    def drawing(self, site: AnyFeedSite) -> dict[str, Any]:
        if not isinstance(site, FeedSite):
            return schematic(site.network, [channel.name for channel in site.channels])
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


def _manifold(site: AnyFeedSite) -> FeedSite:
    assert isinstance(site, FeedSite)
    return site


def _diagnosis(
    site: AnyFeedSite, baseline_s: float | None, earlier: Iterable[Block] | None
) -> Diagnosis:
    from linewalker.kinds.feed.diagnosis import wave_diagnosis
    from linewalker.kinds.feed.flows.diagnosis import FlowDiagnosis
    from linewalker.kinds.feed.joined import WavesAndFlows
    from linewalker.kinds.feed.stand import has_flows

    earlier = None if earlier is None else _held(earlier)
    waves, is_plumbed = wave_diagnosis(site, baseline_s, earlier), isinstance(site, StandSite)
    if waves and not is_plumbed and not has_flows(site):
        return waves
    flows = FlowDiagnosis(site, baseline_s, _taught(site, earlier), is_log=True)
    both = WavesAndFlows(waves, flows, waves_lead=not is_plumbed) if waves else flows
    # A manifold's waves run the node's own channel checks, so they need no screen.
    return Screened(site, both) if is_plumbed else both


def _held(blocks: Iterable[Block]) -> Iterable[Block]:
    """An earlier run is gone through thrice, so it is read once unless it is too long to hold."""
    held, values = [], 0
    for block in blocks:
        held.append(block)
        if (values := values + block.values.size) > _MOST_HELD:
            return blocks
    return held


def _earlier_log(site: AnyFeedSite) -> Iterable[Block] | None:
    from linewalker.logs.reader import Log

    return None if site.baseline_path is None else Log(site, site.baseline_path)


def _taught(site: AnyFeedSite, earlier: Iterable[Block] | None) -> "FlowDiagnosis | None":
    from linewalker.kinds.feed.flows.diagnosis import FlowDiagnosis

    return None if earlier is None else FlowDiagnosis.of_healthy(site, _held(earlier))
