"""Which injections a network's sensors would see within a day, and where more should go."""

import numpy as np
from scipy import sparse

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.water.layouts import Merit
from linewalker.kinds.water.network import Flags, Indices, WaterNetwork
from linewalker.kinds.water.transport import TRACE, Transport

# The injection that layouts are planned for, and what a sensor is taken to notice.
RATE_KG_S = 1e-3
DURATION_S = 2 * HOUR_S
NOTICED_KG_M3 = 1e-4

_CASES = 1000  # injections in all
_BONUS = 0.3  # the most that being soon, or distinct, is worth beside being seen at all
_SHORTLIST = 5  # sources, which a crew can search


def exposed(network: WaterNetwork, start_s: float, places: Indices) -> Flags:
    """By hour of the first day, source and place: whether its water gets there in two days."""
    transport = Transport(network, network.flows(start_s, start_s + 2 * DAY_S))
    steps = transport.steps
    t_s = np.tile(transport.middles_s, len(places))
    starts = steps * np.arange(len(places) + 1)
    responses = transport.responses(places.repeat(steps), t_s, starts, TRACE / steps**2)
    seen = responses.astype(bool).toarray().reshape(-1, steps, len(places))[network.sources]
    hours = np.searchsorted(transport.middles_s, transport.start_s + HOUR_S * np.arange(25))
    return np.logical_or.reduceat(seen, hours, axis=1)[:, :-1].swapaxes(0, 1)


def arrivals(network: WaterNetwork, start_s: float) -> tuple[Indices, Floats]:
    """The sources of injections spread over the day, and the hours until each node notices each.

    The hours are infinite beyond a day.
    """
    flows = network.flows(start_s, start_s + 2 * DAY_S, step_s=HOUR_S / 3)
    transport, cases = Transport(network, flows), np.arange(_CASES)
    sources = network.sources[cases * len(network.sources) // _CASES]
    # The golden ratio spreads start times evenly, however few each source has.
    starts = (cases * 0.618034 % 1 * DAY_S / flows.step_s).astype(int)
    steps = (sources * transport.steps + starts)[:, None] + np.arange(DURATION_S // flows.step_s)
    shape = _CASES, transport.size
    at = np.indices(steps.shape)[0].ravel(), steps.astype(int).ravel()
    injections = sparse.csr_array((np.full(steps.size, RATE_KG_S), at), shape)
    t_s = flows.start_s + HOUR_S * np.arange(1, 49)
    after = (t_s - transport.middles_s[starts, None]) / HOUR_S
    hours = np.empty((_CASES, len(network.names)))
    for node in range(len(network.names)):
        readings = (injections @ transport.responses(np.full(len(t_s), node), t_s)).toarray()
        hours[:, node] = np.where(readings > NOTICED_KG_M3, after, np.inf).min(axis=1)
    return sources, np.where(hours <= 24, hours, np.inf)


def coverage(sources: Indices, hours: Floats, layouts: Indices) -> list[Merit]:
    """An injection counts most for being seen; then for being seen soon, and unlike others."""
    others, span, merits = hours[:, layouts[0, :-1]], sources.max() + 1, list[Merit]()
    seen_by = np.column_stack([np.isfinite(others), 0 * sources])
    shared = np.unique(seen_by, axis=0, return_inverse=True)[1].ravel()
    for own in hours[:, layouts[:, -1]].T:
        patterns = 2 * shared + np.isfinite(own)
        first = np.minimum(others.min(axis=1, initial=np.inf), own)
        rivals = np.bincount(np.unique(patterns * span + sources) // span)[patterns]
        worth = 1 + _BONUS * ((_SHORTLIST / rivals).clip(0, 1) - first / 24)
        merits.append((float(worth[np.isfinite(first)].sum()),))
    return merits
