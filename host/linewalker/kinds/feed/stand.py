"""The flow method beside a node: the node raises its alarms, and the host names them."""

from linewalker.base.diagnosis import Cover
from linewalker.base.events import Event
from linewalker.base.samples import Block
from linewalker.kinds.feed.flows.diagnosis import FlowDiagnosis
from linewalker.kinds.feed.flows.node_alarms import is_flow_alarm
from linewalker.kinds.feed.joined import uncontradicted
from linewalker.kinds.feed.reader import FeedNodeReader
from linewalker.kinds.feed.significance import SAME_FAULT_S
from linewalker.kinds.feed.site import AnyFeedSite
from linewalker.nodes.converter import Codes
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.link import Status
from linewalker.nodes.reader import NodeReader
from linewalker.tracking.tracker import Tracker, same_fault


class StandReader(NodeReader):
    """It diagnoses the node's block means, and adds to the `log` that has the node's own events."""

    def __init__(
        self, site: AnyFeedSite, design: NodeDesign, earlier: FlowDiagnosis | None = None
    ) -> None:
        super().__init__(site, design)
        self.flows, self.tracker = FlowDiagnosis(site, earlier=earlier), Tracker(log=self.log)

    def add(self, record: list[int], t_s: float, codes: Codes | None) -> Block | None:
        if not is_flow_alarm(record):
            return super().add(record, t_s, codes)
        self.flows.alarms.add(record, t_s)
        return None

    def preview(self, record: list[int], t_s: float) -> Event | None:
        return None if is_flow_alarm(record) else super().preview(record, t_s)

    def take_means(self, means: Block) -> None:
        self.flows.feed(means)
        # The node's own checks report a channel that has failed.
        reports = [event for event in self.flows.events if event.fault != "dropout"]
        self.tracker.take([self._news(reports, means.t_s[-1])])

    def _news(self, reports: list[Event], now_s: float) -> list[Event]:
        return reports

    def cover(self, status: Status) -> Cover:
        return self.flows.cover()


class ManifoldReader(StandReader, FeedNodeReader):
    """The flows add only what the waves have not heard, once a capture has had time to be read."""

    cover = FeedNodeReader.cover

    def __init__(self, site: AnyFeedSite, design: NodeDesign) -> None:
        super().__init__(site, design)
        self.is_news: dict[Event, bool] = {}

    def _news(self, reports: list[Event], now_s: float) -> list[Event]:
        heard = [event for event in self.events if "limit_share" not in event.evidence]
        self.is_news = {
            report: self.is_news.get(report, not any(same_fault(e, report) for e in heard))
            for report in uncontradicted(reports, heard, now_s - SAME_FAULT_S)
        }
        return [report for report, is_news in self.is_news.items() if is_news]
