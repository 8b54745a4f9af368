"""The flow method beside a node: the node raises its alarms, and the host names them."""

from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block
from linewalker.kinds.feed.flows.diagnosis import FlowDiagnosis
from linewalker.kinds.feed.joined import uncontradicted
from linewalker.kinds.feed.site import AnyFeedSite
from linewalker.tracking.tracker import Tracker, same_fault

_CAPTURE_S = 3.0  # within which a wave's capture has been read and fitted


class LiveFlows:
    """It diagnoses the node's block means, and adds to the `log` that has the node's own events."""

    def __init__(
        self, site: AnyFeedSite, earlier: FlowDiagnosis | None, log: EventLog, has_waves: bool
    ) -> None:
        self.diagnosis, self._has_waves = FlowDiagnosis(site, earlier=earlier), has_waves
        self._log, self._tracker = log, Tracker(log=log)
        self._is_own: dict[Event, bool] = {}

    def take(self, means: Block) -> None:
        self.diagnosis.feed(means)
        # The node's own checks report a channel that has failed.
        reports = [event for event in self.diagnosis.events if event.fault != "dropout"]
        if self._has_waves:
            heard = [e for e in self._log.events if "limit_share" not in e.evidence]
            reports = uncontradicted(reports, heard, means.t_s[-1] - _CAPTURE_S)
            self._is_own = {
                report: self._is_own.get(report, not any(same_fault(e, report) for e in heard))
                for report in reports
            }
        self._tracker.take([[report for report in reports if self._is_own.get(report, True)]])
