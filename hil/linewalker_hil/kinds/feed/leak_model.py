"""What a leak adds to a feed site's readings: its plant with the leak, less the plant without."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from linewalker.base.samples import Block, Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.kinds.feed.flows.circuits import find_circuits
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.operating_point import LoggedPoint, tapped_junctions
from linewalker.kinds.feed.site import AnyFeedSite, FeedSite
from linewalker_hil.kinds.feed.plant import feed_plant
from linewalker_hil.leaktest.model import Leak, LeakPlace, levels, step_s
from linewalker_hil.scenario import Scenario

_WATCH_ROWS, _LEAST_WATCH_S = 2000, 2.0
_ALONG = (0.5, 0.8, 0.3)  # shares of a pipe's length, which the pipes take in turn
_LEAST_DEMAND = 0.01  # of a branch's stated flow; the plant cannot start with one that is shut
_MOST_SAMPLES_A_ROW = 4  # past which the rest of a window is mostly gaps
_ONSET_S = 0.2  # of the rows that give a stand's pressures at a leak's onset


def feed_leaks(site: AnyFeedSite) -> "FeedLeaks":
    return ManifoldLeaks(site) if isinstance(site, FeedSite) else StandLeaks(site)


class FeedLeaks(ABC):
    @abstractmethod
    def _as_logged(self, healthy: Block) -> tuple[AnyFeedSite, dict[str, Any]]:
        """The site and the disturbances that put the plant at the log's operating point."""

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
        (site, build), uniform_s = self._as_logged(healthy), period_s * np.arange(samples)

        def readings(*faults: dict[str, Any]) -> Floats:
            table = {"period": f"{period_s} s", "fault": faults, "disturbances": build}
            plant = feed_plant(site, Scenario.model_validate(table), np.random.default_rng(0))
            return plant.advance(uniform_s)

        change = readings(fault) - readings()
        return np.column_stack([np.interp(t_s, uniform_s, column) for column in change.T])


class ManifoldLeaks(FeedLeaks):
    assumptions = (
        "The branches end as the site file says, and waves are damped by friction alone, so "
        "they may ring longer than on the stand."
    )

    def __init__(self, site: FeedSite) -> None:
        self._site, self._manifold = site, Manifold(site)
        lumped, lengths = site.feed.model == "lumped", self._manifold.geometry[:, 0]
        self.places = [
            LeakPlace(name, None if lumped else float(_ALONG[i % len(_ALONG)] * lengths[i]))
            for i, name in enumerate(self._manifold.names)
        ]

    def watch_s(self, step_s: float) -> float:
        return max(_WATCH_ROWS * min(step_s, 1 / self._site.nodes[0].rate), _LEAST_WATCH_S)

    def flow_kg_s(self, healthy: Block, place: LeakPlace) -> float:
        """That of the pipe itself."""
        return float(self._manifold.flows[self._manifold.names.index(place.where or "")])

    def _as_logged(self, healthy: Block) -> tuple[AnyFeedSite, dict[str, Any]]:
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
        return self._site.model_copy(update={"feed": feed}), {}


class StandLeaks(FeedLeaks):
    """Plumbing, whose valves and restrictions take the drops that the log shows at the onset."""

    assumptions = (
        "The tanks hold their pressures, and a measured chamber's follows its flow. Valves and "
        "restrictions with no sensor between them share their drop equally."
    )

    def __init__(self, site: AnyFeedSite) -> None:
        self._site, network = site, site.network
        self._measures = np.array([channel.measures for channel in site.channels])
        self.knows_flow = network.usual_flows()[1] or "flow" in self._measures
        seen = {c.network.links[i].name for c in find_circuits(site) for i in c.links}
        names, watched = network.junctions, [k for k in network.links if k.name in seen]
        self.places = [
            LeakPlace(k.name, _ALONG[i % len(_ALONG)] * k.length_m, (names[k.start], names[k.end]))
            for i, k in enumerate(k for k in watched if k.is_pipe)
        ]
        for j in sorted({k.start for k in watched} & {k.end for k in watched}):
            if not any(k.is_pipe and j in (k.start, k.end) for k in watched):
                self.places.append(LeakPlace(names[j], None))
        if not self.places:
            raise site.refusal(None, "no pipe or junction lies between two known pressures")

    def watch_s(self, step_s: float) -> float:
        return _LEAST_WATCH_S

    def flow_kg_s(self, healthy: Block, place: LeakPlace) -> float:
        """What passes the place."""
        point = LoggedPoint(self._site, self._at_onset(healthy))
        names = point.network.junctions
        links = zip(point.network.links, point.link_kg_s, strict=True)
        if place.position_m is None:
            return float(sum(flow for link, flow in links if names[link.end] == place.where))
        return float(next(flow for link, flow in links if link.name == place.where))

    def change(self, healthy: Block, leak: Leak) -> Floats:
        """It shrinks with each pressure and flow, as the tank blows down and the run stops."""
        zeros = np.where(self._measures == "pressure", ATMOSPHERE_PA, 0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            left = ((levels(healthy) - zeros) / (self._at_onset(healthy) - zeros)).clip(0, 2)
        left[:, self._measures == "mass"] = 1
        return super().change(healthy, leak) * np.nan_to_num(left)

    def _at_onset(self, healthy: Block) -> Floats:
        return np.median(levels(healthy.split(healthy.t_s[0] + _ONSET_S)[0]), axis=0)

    def _as_logged(self, healthy: Block) -> tuple[AnyFeedSite, dict[str, Any]]:
        point = LoggedPoint(self._site, self._at_onset(healthy))
        network, p, least_pa = point.network, point.junction_pa, _LEAST_DEMAND * point.supply_pa
        links: dict[str, Any] = {}
        for link in (link for link in network.links if not link.is_pipe):
            key, sign = ("rise", -1) if link.kind == "pump" else ("drop", 1)
            links[link.name] = {key: f"{max(sign * (p[link.start] - p[link.end]), least_pa)} Pa"}
        ends: dict[int, Any] = {j: {"pressure": f"{p[j]} Pa"} for j in network.sources}
        for j in network.sinks:
            entering = network.entering(j)
            ends[j] = {"flow": f"{point.link_kg_s[entering[0]]} kg/s"}
            if j in tapped_junctions(point) and j not in network.stated_pa:
                end_pa = ATMOSPHERE_PA if any(network.links[i].is_pipe for i in entering) else p[j]
                ends[j] |= {"pressure": f"{end_pa} Pa", "chamber": bool(end_pa > 2 * ATMOSPHERE_PA)}
        junctions = {network.junctions[j]: table for j, table in ends.items()}
        return self._site, {"junction": junctions, "link": links}
