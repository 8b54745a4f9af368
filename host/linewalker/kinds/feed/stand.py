"""The flow method's part in a feed site: its node's plan and reader, and what it can detect."""

from functools import partial

import numpy as np

from linewalker.base.diagnosis import Capability, Cover
from linewalker.base.events import Event, percent
from linewalker.base.samples import Block
from linewalker.base.section import Section
from linewalker.kinds.feed.flows.circuits import find_circuits
from linewalker.kinds.feed.flows.diagnosis import FlowDiagnosis
from linewalker.kinds.feed.flows.live import LiveFlows
from linewalker.kinds.feed.flows.node_alarms import LoggedNode, is_flow_alarm
from linewalker.kinds.feed.flows.plan import LIMIT, flow_settings
from linewalker.kinds.feed.flows.steps import SUDDEN_S, untaught_limit
from linewalker.kinds.feed.reader import FeedNodeDesign, FeedNodeReader
from linewalker.kinds.feed.site import AnyFeedSite, FeedSite, StandSite
from linewalker.nodes.checks import leave_spikes_to_captures
from linewalker.nodes.converter import Codes, Converter
from linewalker.nodes.design import NodeDesign, design_samplers
from linewalker.nodes.link import Status
from linewalker.nodes.ranges import assumed_range
from linewalker.nodes.reader import NodeReader


def has_flows(site: AnyFeedSite) -> bool:
    return any(circuit.is_watched for circuit in find_circuits(site))


def add_flows(site: AnyFeedSite, design: NodeDesign) -> None:
    if flows := flow_settings(site, design.converter, design.plan["period_us"] / 1e6):
        design.plan["flows"] = flows | {"engine": design.node.engine}


def design_stand(site: StandSite) -> NodeDesign:
    (design,) = design_samplers(site)
    plan = design.plan
    # Valves and combustion make pressures jump, so a jump is no spike.
    pressures = [i for i, channel in enumerate(site.channels) if channel.measures == "pressure"]
    leave_spikes_to_captures(plan["checks"], pressures, np.full(len(pressures), np.inf))
    add_flows(site, design)
    return design


def flow_diagnosis(
    site: AnyFeedSite, baseline_s: float | None, earlier: FlowDiagnosis | None
) -> FlowDiagnosis:
    """For a log, with the node's own observers."""
    return FlowDiagnosis(site, baseline_s, earlier, partial(_logged_node, site))


def _logged_node(site: AnyFeedSite, tick_s: float) -> LoggedNode | None:
    ranges = [assumed_range(site, i) for i in range(len(site.channels))]
    converter = Converter.for_ranges(np.array(ranges))
    settings = flow_settings(site, converter, tick_s)
    return LoggedNode(settings, converter, site.nodes[0].engine) if settings else None


class _ReadsFlows(NodeReader):
    flows: LiveFlows

    def add(self, record: list[int], t_s: float, codes: Codes | None) -> Block | None:
        if not is_flow_alarm(record):
            return super().add(record, t_s, codes)
        self.flows.diagnosis.alarms.add(record, t_s)
        return None

    def preview(self, record: list[int], t_s: float) -> Event | None:
        return None if is_flow_alarm(record) else super().preview(record, t_s)

    def take_means(self, means: Block) -> None:
        self.flows.take(means)


class StandReader(_ReadsFlows):
    def __init__(self, site: StandSite, design: NodeDesign, earlier: FlowDiagnosis | None) -> None:
        super().__init__(site, design)
        self.flows = LiveFlows(site, earlier, self.log, has_waves=False)

    def cover(self, status: Status) -> Cover:
        return self.flows.diagnosis.cover()


class ManifoldReader(_ReadsFlows, FeedNodeReader):
    def __init__(self, site: FeedSite, design: FeedNodeDesign) -> None:
        super().__init__(site, design)
        self.flows = LiveFlows(site, None, self.log, has_waves=True)


def assess_stand(site: StandSite) -> Capability:
    rows, limit = [["Place", "Leak found from", "Also fits"]], untaught_limit()
    shares, rates = dict[str, float](), dict[str, float]()
    watched = [circuit for circuit in find_circuits(site) if circuit.is_watched]
    for circuit in watched:
        (flows, in_kg_s), network = circuit.usual, circuit.network
        tapped = circuit.taps.keys() & set(circuit.inner)
        for junction in sorted(tapped) or circuit.inner:
            name, flow = circuit.places[junction], flows[network.leaving(junction)].sum()
            shares[name] = limit
            rates |= {name: limit * flow} if in_kg_s else {}
            ties = "a restriction upstream that blocks" if not circuit.meters else ""
            ties += "; its sensor reading low" * (len(tapped) == 1 and not circuit.meters)
            rate = f" ({limit * flow:.2g} kg/s)" if in_kg_s else ""
            rows.append([name, f"{percent(limit)} of its flow{rate}", ties or "–"])
    seen = {circuit.network.links[i].name for circuit in watched for i in circuit.links}
    unseen = [link.name for link in site.network.links if link.name not in seen]
    text = (
        f"While running, on a quiet stand, for a leak that opens within {SUDDEN_S:g} s. Noise "
        "raises these limits, and an earlier healthy run as feed.baseline lowers them. The node "
        f"raises an alarm from {percent(LIMIT)}."
    )
    if not watched:
        text = "No leak can be detected: add a pressure ahead of the injector, or a meter."
    text += f" Not watched: {', '.join(unseen)}." if unseen and watched else ""
    figures = {
        "smallest_leak_share": shares,
        "smallest_leak_kg_s": rates or None,
        "unwatched": unseen,
    }
    return Capability([Section("Leaks and blockages", text, rows if watched else ())], figures)
