"""What a leak adds to a manifold's readings: its plant with the leak, less the plant without."""

import math
from typing import Any

import numpy as np

from linewalker.base.samples import Block, Floats
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.site import FeedSite
from linewalker_hil.kinds.feed.plant import FeedPlant
from linewalker_hil.leaktest.model import Leak, Place, levels, step_s
from linewalker_hil.scenario import Scenario

_WATCH_ROWS, _LEAST_WATCH_S = 2000, 2.0
_ALONG = (0.5, 0.8, 0.3)  # shares of a pipe's length, which the pipes take in turn
_LEAST_DEMAND = 0.01  # of a branch's stated flow; the plant cannot start with one that is shut
_MOST_SAMPLES_A_ROW = 4  # past which the rest of a window is mostly gaps


class ManifoldLeaks:
    assumptions = (
        "The branches end as the site file says, and waves are damped by friction alone, so "
        "they may ring longer than on the stand."
    )

    def __init__(self, site: FeedSite) -> None:
        self._site, self._manifold = site, Manifold(site)
        lumped, lengths = site.feed.model == "lumped", self._manifold.geometry[:, 0]
        self.places = [
            Place(name, None if lumped else float(_ALONG[i % len(_ALONG)] * lengths[i]))
            for i, name in enumerate(self._manifold.names)
        ]

    def watch_s(self, step_s: float) -> float:
        return max(_WATCH_ROWS * step_s, _LEAST_WATCH_S)

    def flow_kg_s(self, healthy: Block, place: Place) -> float:
        """That of the pipe itself."""
        return float(self._manifold.flows[self._manifold.names.index(place.where or "")])

    def change(self, healthy: Block, leak: Leak) -> Floats:
        period_s, t_s = step_s(healthy), healthy.t_s - healthy.t_s[0]
        fault = {
            "kind": "leak",
            "at": leak.place.where,
            "rate": f"{leak.rate_kg_s} kg/s",
            "start": f"{leak.onset_s - healthy.t_s[0]} s",
            "ramp": f"{leak.opening_s} s",
        }
        if leak.place.position_m is not None:
            fault["along"] = f"{leak.place.position_m} m"
        samples = min(math.ceil(t_s[-1] / period_s) + 1, _MOST_SAMPLES_A_ROW * len(t_s))
        site, uniform_s = self._as_logged(healthy), period_s * np.arange(samples)

        def readings(*faults: dict[str, Any]) -> Floats:
            scenario = Scenario.model_validate({"period": f"{period_s} s", "fault": faults})
            return FeedPlant(site, scenario, np.random.default_rng(0)).advance(uniform_s)

        change = readings(fault) - readings()
        return np.column_stack([np.interp(t_s, uniform_s, column) for column in change.T])

    def _as_logged(self, healthy: Block) -> FeedSite:
        """The site with the supply's pressure and the demands that the log shows."""
        feed, logged = self._site.feed, np.median(levels(healthy), axis=0)
        branches = list(feed.branches)
        for column, pipe in zip(*self._manifold.channels("demand"), strict=True):
            flow = np.fmax(logged[column], _LEAST_DEMAND * self._manifold.draw[pipe])
            if np.isfinite(logged[column]):
                branches[pipe - 1] = branches[pipe - 1].model_copy(update={"flow": f"{flow} kg/s"})
        feed = feed.model_copy(update={"branches": branches})
        rest = Manifold(self._site.model_copy(update={"feed": feed})).at_rest()
        above = (logged - rest)[self._manifold.channels("pressure")[0]]
        if np.isfinite(above).any():
            supply = feed.supply_pressure + float(np.nanmedian(above))
            feed = feed.model_copy(update={"supply_pressure": supply})
        return self._site.model_copy(update={"feed": feed})
