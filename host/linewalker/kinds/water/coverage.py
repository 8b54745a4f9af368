"""Which injections a network's sensors would see within a day, and where more should go."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.water.network import STEP_S, Indices, WaterNetwork
from linewalker.kinds.water.responses import Backtracked
from linewalker.kinds.water.transport import PlugFlow

# The injection that layouts are planned for, and what a sensor is taken to notice.
RATE_KG_S = 1e-3
DURATION_S = 2 * HOUR_S
NOTICED_KG_M3 = 1e-4

_CASES, _STARTS = 1000, 12  # injections in all, which take seconds; and at one source, at most
_TRACE = 1e-6  # a smaller share of a reading's water is not followed
_BONUS = 0.3  # the most that being soon, or distinct, is worth beside being seen at all
_SHORTLIST = 5  # sources, which a crew can search
_STEPS_AN_HOUR = round(HOUR_S / STEP_S)


def exposed(network: WaterNetwork, start_s: float, places: Indices) -> NDArray[np.bool_]:
    """By hour of the first day, source and place: whether its water gets there in two days."""
    flows, sources = network.flows(start_s, start_s + 2 * DAY_S), network.sources
    steps = len(flows.passed_m3)
    t_s = np.tile(flows.start_s + STEP_S * (np.arange(steps) + 0.5), len(places))
    every = sparse.csr_array(np.eye(len(places)).repeat(steps, axis=1))
    responses = Backtracked(
        network, flows, every, places.repeat(steps), t_s, sources, _TRACE / steps
    )
    day = responses.matrix.astype(bool).toarray().reshape(len(sources), steps, len(places))
    day = day[:, : 24 * _STEPS_AN_HOUR]
    return day.reshape(len(sources), 24, _STEPS_AN_HOUR, len(places)).any(axis=2).swapaxes(0, 1)


def arrivals(network: WaterNetwork, start_s: float) -> tuple[Indices, Floats]:
    """The sources of injections spread over the day, and the hours until each node notices each.

    The hours are infinite beyond a day.
    """
    transport = PlugFlow(network, network.flows(start_s, start_s + 2 * DAY_S))
    count = len(network.sources)
    cases = np.unique(np.linspace(0, _STARTS * count - 1, min(_CASES, _STARTS * count)).astype(int))
    sources = network.sources[cases // _STARTS]
    # The golden ratio spreads start times evenly, however few each source has.
    starts = (np.arange(len(cases)) * 0.618034 % 1 * DAY_S / STEP_S).astype(int)
    steps = starts[:, None] + np.arange(round(DURATION_S / STEP_S))
    added = RATE_KG_S * transport.per_kg_s()[steps, sources[:, None]]
    at = (np.indices(steps.shape)[0].ravel(), (steps * transport.width + sources[:, None]).ravel())
    injections = sparse.csr_array((added.ravel(), at), (len(cases), transport.size))
    firsts = []
    for batch in transport.forward(injections):
        noticed = (batch > NOTICED_KG_M3)[:, transport.inlets]
        firsts.append(np.where(noticed.any(axis=0), noticed.argmax(axis=0), np.inf).T)
    hours = (np.vstack(firsts) + 1 - starts[:, None]) / _STEPS_AN_HOUR
    return sources, np.where(hours <= 24, hours, np.inf)


def _worth(sources: Indices, patterns: Indices, hours: Floats) -> float:
    """An injection counts most for being seen; then for being seen soon, and unlike others."""
    seen = np.isfinite(hours)
    span = sources.max() + 1
    rivals = np.bincount(np.unique(patterns * span + sources) // span)[patterns]
    return float((1 + _BONUS * (_SHORTLIST / rivals).clip(0, 1) - _BONUS * hours / 24)[seen].sum())


def _patterns(noticed: NDArray[np.bool_]) -> Indices:
    padded = np.column_stack([noticed, np.zeros(len(noticed), bool)])
    return np.unique(padded, axis=0, return_inverse=True)[1].ravel()


def covering_layout(
    sources: Indices, hours: Floats, kept: list[int], places: Indices, count: int
) -> list[int]:
    """Adds sensors one by one, and then looks once more for a better place for each."""

    def best_beside(layout: list[int]) -> int:
        patterns = 2 * _patterns(np.isfinite(hours[:, layout]))
        first = hours[:, layout].min(axis=1, initial=np.inf)
        return max(
            np.setdiff1d(places, layout).tolist(),
            key=lambda n: _worth(
                sources, patterns + np.isfinite(hours[:, n]), np.minimum(first, hours[:, n])
            ),
        )

    layout = list(kept)
    while len(layout) < count:
        layout.append(best_beside(layout))
    for i in range(len(kept), count):
        layout[i] = best_beside(layout[:i] + layout[i + 1 :])
    return layout
