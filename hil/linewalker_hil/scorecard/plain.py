"""The plain detector that the product must beat: a moving mean, and a limit from the baseline."""

import numpy as np

from linewalker.base.events import Event
from linewalker.base.samples import Block
from linewalker.network.graph import Network
from linewalker.site.file import Site

_WINDOWS_A_BASELINE = 60
_MARGIN = 1.5  # over the baseline's worst


def plain_events(site: Site, network: Network, log: Block, baseline_s: float) -> list[Event]:
    """Flow in less flow out, where both are metered; or else each pressure's fall."""
    measures = np.array([channel.measures for channel in site.channels])
    at_source = np.array(
        [network.junction_at(place) in network.sources for place in network.places]
    )
    signs = (measures == "flow") * np.where(at_source, 1.0, -1.0)
    signals = np.nan_to_num(log.values) @ signs[:, None]
    if not signs.min() < 0 < signs.max():
        signals = -np.nan_to_num(log.values[:, measures == "pressure"])
    healthy = int(np.searchsorted(log.t_s, baseline_s))
    window = max(healthy // _WINDOWS_A_BASELINE, 1)
    sums = np.cumsum(signals - signals[:healthy].mean(axis=0), axis=0)
    means = (sums[window:] - sums[:-window]) / window
    limit = _MARGIN * np.abs(means[: healthy - window]).max(axis=0)
    alarms = log.t_s[window:][(means > limit).any(axis=1)]
    apart = np.diff(alarms, prepend=-np.inf) > baseline_s / 4
    return [Event("leak", float(t_s)) for t_s in alarms[apart]]
