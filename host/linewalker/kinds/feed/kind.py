"""A feed system, whose node finds a leak itself."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Capability, Diagnosis
from linewalker.base.samples import Block
from linewalker.kinds.feed.site import AnyFeedSite, FeedSite, StandSite
from linewalker.kinds.kind import Kind
from linewalker.network.drawing import schematic
from linewalker.nodes.checks import leave_spikes_to_captures
from linewalker.nodes.design import NodeDesign, design_samplers
from linewalker.nodes.reader import NodeReader
from linewalker.screening.diagnosis import Screened
from linewalker.site.plumbing import is_plumbing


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

        return assess_feed(site) if isinstance(site, FeedSite) else assess_stand(site)

    def design_nodes(
        self, site: AnyFeedSite, healthy: Iterable[Block] | None = None
    ) -> list[NodeDesign]:
        from linewalker.kinds.feed.flows.plan import flow_settings

        if len(site.channels_on(site.nodes[0])) < len(site.channels):
            raise site.refusal("monitor", "a feed site's node must read all of its channels")
        design = (
            _design_waves(site, healthy)
            if isinstance(site, FeedSite)
            else _design_stand(site, healthy)
        )
        if flows := flow_settings(site, design.converter, design.plan["period_us"] / 1e6):
            design.plan["flows"] = flows | {"engine": design.node.engine}
        return [design]

    def node_reader(self, site: AnyFeedSite, design: NodeDesign) -> NodeReader:
        from linewalker.kinds.feed.flows.circuits import has_flows
        from linewalker.kinds.feed.flows.diagnosis import FlowDiagnosis
        from linewalker.kinds.feed.reader import FeedNodeDesign, FeedNodeReader
        from linewalker.kinds.feed.stand import ManifoldReader, StandReader

        if isinstance(site, FeedSite) and isinstance(design, FeedNodeDesign):
            return (ManifoldReader if has_flows(site) else FeedNodeReader)(site, design)
        earlier = _earlier_log(site)
        return StandReader(
            site, design, None if earlier is None else FlowDiagnosis.of_healthy(site, earlier)
        )

    def drawing(self, site: AnyFeedSite) -> dict[str, Any]:
        drawn = schematic(site.network, [channel.name for channel in site.channels])
        if isinstance(site, FeedSite):  # its site names no valve and no junction
            drawn["pipes"] = [pipe for pipe in drawn["pipes"] if pipe["type"] == "pipe"]
            del drawn["places"][1:]
        return drawn


def _design_waves(site: FeedSite, healthy: Iterable[Block] | None) -> NodeDesign:
    from linewalker.kinds.feed.models import design_from_log, design_site
    from linewalker.kinds.feed.reader import FeedNodeDesign

    design = design_site(site) if healthy is None else design_from_log(site, healthy)
    node = site.nodes[0]
    return FeedNodeDesign(node, design.plan, design.converter, site.channels_on(node), design)


def _design_stand(site: AnyFeedSite, healthy: Iterable[Block] | None) -> NodeDesign:
    if healthy is not None:
        raise site.refusal("--baseline", "name this site's earlier run as feed.baseline")
    (design,) = design_samplers(site)
    # Valves and combustion make pressures jump, so a jump is no spike.
    pressures = [i for i, channel in enumerate(site.channels) if channel.measures == "pressure"]
    leave_spikes_to_captures(design.plan["checks"], pressures, np.full(len(pressures), np.inf))
    return design


def _diagnosis(
    site: AnyFeedSite, baseline_s: float | None, earlier: Iterable[Block] | None
) -> Diagnosis:
    from linewalker.kinds.feed.arming import LongestRun
    from linewalker.kinds.feed.diagnosis import FeedDiagnosis, carries_waves
    from linewalker.kinds.feed.flows.circuits import has_flows
    from linewalker.kinds.feed.flows.diagnosis import FlowDiagnosis
    from linewalker.kinds.feed.joined import WavesAndFlows

    running = LongestRun(site) if carries_waves(site) else None
    if earlier is not None and running:
        earlier = map(running.take, earlier)
    taught = None if earlier is None else FlowDiagnosis.of_healthy(site, earlier)
    waves = running and FeedDiagnosis(site, baseline_s, running.rows)
    if waves and isinstance(site, FeedSite) and not has_flows(site):
        return waves
    flows = FlowDiagnosis(site, baseline_s, taught, is_log=True)
    both = WavesAndFlows(waves, flows) if waves else flows
    # A manifold's waves run the node's own channel checks, so they need no screen.
    return both if isinstance(site, FeedSite) else Screened(site, both)


def _earlier_log(site: AnyFeedSite) -> Iterable[Block] | None:
    from linewalker.logs.reader import Log

    return None if site.baseline_path is None else Log(site, site.baseline_path)
