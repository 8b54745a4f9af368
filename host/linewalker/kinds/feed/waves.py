"""The wave method, for a feed site of either form."""

from collections.abc import Iterable

from linewalker.base.samples import Block
from linewalker.kinds.feed.arming import longest_run
from linewalker.kinds.feed.diagnosis import FeedDiagnosis
from linewalker.kinds.feed.flows.circuits import find_circuits
from linewalker.kinds.feed.models import MAX_BASELINE_ROWS, oversample
from linewalker.kinds.feed.site import AnyFeedSite, FeedSite
from linewalker.nodes.design import period_us

_MOST_PIPES, _MOST_SENSORS = 12, 8  # past these, a capture takes too long to fit


def wave_diagnosis(
    site: AnyFeedSite, baseline_s: float | None = None, earlier: Iterable[Block] | None = None
) -> FeedDiagnosis | None:
    """None for plumbing in which no wave can be followed. `earlier` is a healthy log."""
    if not (isinstance(site, FeedSite) or _carries_waves(site)):
        return None
    most_rows = MAX_BASELINE_ROWS * oversample(site, period_us(site.nodes[0]) / 1e6)
    healthy = None if earlier is None else longest_run(site, earlier, most_rows)
    return FeedDiagnosis(site, baseline_s, healthy)


def _carries_waves(site: AnyFeedSite) -> bool:
    links = site.network.divided().links
    speeds = [link.fluid.sound_speed for link in links if link.is_pipe]
    sensors = sum(channel.measures == "pressure" for channel in site.channels)
    is_heard = any(
        circuit.taps and any(links[i].is_pipe for i in circuit.links)
        for circuit in find_circuits(site)
    )
    return is_heard and all(speeds) and len(speeds) <= _MOST_PIPES and 2 <= sensors <= _MOST_SENSORS
