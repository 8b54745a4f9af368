"""The flow method's part in a feed site: its node's plan and reader."""

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.events import Event
from linewalker.base.samples import Block
from linewalker.kinds.feed.flows.circuits import find_circuits
from linewalker.kinds.feed.flows.diagnosis import FlowDiagnosis
from linewalker.kinds.feed.flows.live import LiveFlows
from linewalker.kinds.feed.flows.node_alarms import is_flow_alarm
from linewalker.kinds.feed.flows.plan import flow_settings
from linewalker.kinds.feed.reader import FeedNodeDesign, FeedNodeReader
from linewalker.kinds.feed.site import AnyFeedSite, FeedSite, StandSite
from linewalker.nodes.checks import leave_spikes_to_captures
from linewalker.nodes.converter import Codes
from linewalker.nodes.design import NodeDesign, design_samplers
from linewalker.nodes.link import Status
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
