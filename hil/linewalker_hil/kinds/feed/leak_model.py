"""What a leak adds to a feed site's readings: its plant with the leak, less the plant without."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from linewalker.base.samples import Block, Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.site import AnyFeedSite, FeedSite
from linewalker_hil.kinds.feed.plant import feed_plant
from linewalker_hil.leaktest.model import Leak, Place, levels, step_s
from linewalker_hil.scenario import Scenario

_WATCH_ROWS, _LEAST_WATCH_S = 2000, 2.0
_ALONG = (0.5, 0.8, 0.3)  # shares of a pipe's length, which the pipes take in turn
_LEAST_DEMAND = 0.01  # of a branch's stated flow; the plant cannot start with one that is shut
_MOST_SAMPLES_A_ROW = 4  # past which the rest of a window is mostly gaps
_ONSET_S = 0.2  # of the rows that give a stand's pressures at a leak's onset
_USUAL_M_S = 5.0  # in the narrowest pipe, where no flow is known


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
            Place(name, None if lumped else float(_ALONG[i % len(_ALONG)] * lengths[i]))
            for i, name in enumerate(self._manifold.names)
        ]

    def watch_s(self, step_s: float) -> float:
        return max(_WATCH_ROWS * min(step_s, 1 / self._site.nodes[0].rate), _LEAST_WATCH_S)

    def flow_kg_s(self, healthy: Block, place: Place) -> float:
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
        self._site, self._network = site, (network := site.network)
        self._measures = np.array([channel.measures for channel in site.channels])
        self._usual, stated = network.usual_flows()
        self.knows_flow = stated or "flow" in self._measures
        if not stated:
            usual = zip(network.links, self._usual, strict=True)
            rates = [(k.fluid.density or 0.0) * k.area_m2 / q for k, q in usual if k.is_pipe]
            self._usual = self._usual * (_USUAL_M_S * min(rates) if rates else 1.0)
        names, (above, below) = network.junctions, self._nearest(np.ones(len(site.channels)))
        watched = [k for k in network.links if k.start in above and k.end in below]
        self.places = [
            Place(k.name, _ALONG[i % len(_ALONG)] * k.length_m, (names[k.start], names[k.end]))
            for i, k in enumerate(k for k in watched if k.is_pipe)
        ]
        for j in sorted({k.start for k in watched} & {k.end for k in watched}):
            if not any(k.is_pipe and j in (k.start, k.end) for k in watched):
                self.places.append(Place(names[j], None))
        if not self.places:
            raise site.refusal(None, "no pipe or junction lies between two known pressures")

    def watch_s(self, step_s: float) -> float:
        return _LEAST_WATCH_S

    def flow_kg_s(self, healthy: Block, place: Place) -> float:
        """What passes the place."""
        network = self._network
        if place.position_m is None:
            links = network.entering(network.junctions.index(place.where or ""))
        else:
            links = [[link.name for link in network.links].index(place.where or "")]
        return float(self._flows(self._at_onset(healthy))[links].sum())

    def change(self, healthy: Block, leak: Leak) -> Floats:
        """It shrinks with each pressure and flow, as the tank blows down and the run stops."""
        zeros = np.where(self._measures == "pressure", ATMOSPHERE_PA, 0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            left = ((levels(healthy) - zeros) / (self._at_onset(healthy) - zeros)).clip(0, 2)
        left[:, self._measures == "mass"] = 1
        return super().change(healthy, leak) * np.nan_to_num(left)

    def _at_onset(self, healthy: Block) -> Floats:
        return np.median(levels(healthy.split(healthy.t_s[0] + _ONSET_S)[0]), axis=0)

    def _flows(self, row: Floats) -> Floats:
        meters = np.flatnonzero((self._measures == "flow") & (row > 0))
        usual = [self._network.metered(self._network.places[c]) @ self._usual for c in meters]
        return self._usual * (np.median(row[meters] / usual) if usual else 1.0)

    def _nearest(self, row: Floats) -> list[dict[int, tuple[float, int]]]:
        """For each junction, the next known pressure upstream, and how many valves, restrictions
        and pumps lie between; and the same downstream."""
        network = self._network
        known = {j: (p, 0) for j, p in network.stated_pa.items()}
        for column in np.flatnonzero((self._measures == "pressure") & np.isfinite(row)):
            place = network.places[column]
            if (junction := network.junction_at(place)) is not None:
                known[junction] = row[column], 0
            elif place.link is not None:
                pipe = network.links[place.link]
                known = dict.fromkeys((pipe.start, pipe.end), (row[column], 0)) | known
        above, below = dict(known), dict(known)
        for link in network.links:
            if near := above.get(link.start):
                above.setdefault(link.end, (near[0], near[1] + (not link.is_pipe)))
        for link in reversed(network.links):
            if near := below.get(link.end):
                below.setdefault(link.start, (near[0], near[1] + (not link.is_pipe)))
        return [above, below]

    def _as_logged(self, healthy: Block) -> tuple[AnyFeedSite, dict[str, Any]]:
        network, row = self._network, self._at_onset(healthy)
        (above, below), flows = self._nearest(row), self._flows(row)
        least_pa = _LEAST_DEMAND * max((p for p, _ in above.values()), default=ATMOSPHERE_PA)
        links: dict[str, Any] = {}
        for link in (link for link in network.links if not link.is_pipe):
            drop_pa = least_pa
            if link.start in above and link.end in below:
                (high, before), (low, after) = above[link.start], below[link.end]
                drop_pa = (high - low) / (before + 1 + after)
            key, sign = ("rise", -1) if link.kind == "pump" else ("drop", 1)
            links[link.name] = {key: f"{max(sign * drop_pa, least_pa)} Pa"}
        ends: dict[int, Any] = {
            j: {"pressure": f"{below[j][0]} Pa"} for j in network.sources if j in below
        }
        for j in network.sinks:
            entering = network.entering(j)
            ends[j] = {"flow": f"{flows[entering[0]]} kg/s"}
            if j in below and j not in network.stated_pa:
                is_open = any(network.links[i].is_pipe for i in entering)
                p = ATMOSPHERE_PA if is_open else below[j][0]
                ends[j] |= {"pressure": f"{p} Pa", "chamber": bool(p > 2 * ATMOSPHERE_PA)}
        junctions = {network.junctions[j]: table for j, table in ends.items()}
        return self._site, {"junction": junctions, "link": links}
