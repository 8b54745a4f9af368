"""A line's plumbing as a wave finds it: the ways through it, and how junctions share a front."""

import math
from collections import defaultdict
from collections.abc import Collection, Container, Iterable
from heapq import heappop, heappush
from itertools import accumulate, groupby, product
from typing import NamedTuple

from linewalker.base.events import distance
from linewalker.kinds.line.site import AnyLineSite, LineSite
from linewalker.kinds.line.waves.acoustics import stated_speed
from linewalker.network.graph import Place

Way = tuple[int, ...]  # links, in the order in which they are passed


class Beyond(NamedTuple):
    """Some plumbing by name, and those of its ends and offtakes where fluid may rightly leave."""

    links: frozenset[str]
    outlets: frozenset[str]

    def shared_with(self, other: "Beyond") -> "Beyond":
        return Beyond(self.links & other.links, self.outlets & other.outlets)


class Pipework:
    """Pipes are cut at every channel. A wave passes an open valve or a pump, but no tank."""

    def __init__(self, site: AnyLineSite) -> None:
        self.network = network = site.network.divided()
        self.links, self.is_named = network.links, not isinstance(site, LineSite)
        self.taps = [network.junction_at(place) or 0 for place in network.places]
        self.pipes = {i for i, link in enumerate(self.links) if link.is_pipe}
        self.lumps = set(range(len(self.links))) - self.pipes
        self.tanks = {*network.sources, *network.sinks, *network.stated_pa}
        self.offtakes = {self.taps[i]: c.name for i, c in enumerate(site.channels) if c.offtake}
        self.beside: dict[int, list[int]] = defaultdict(list)
        for i, link in enumerate(self.links):
            self.beside[link.start].append(i)
            self.beside[link.end].append(i)
        self._whole = {link.name: link for link in site.network.links}
        speeds = {name: stated_speed(site.line, link.fluid) for name, link in self._whole.items()}
        self.speeds_m_s, self.speed_sds = zip(*(speeds[k.name] for k in self.links), strict=True)
        # The flow that a front of one pascal starts in each link.
        self.admittances = [k.area_m2 / a for k, a in zip(self.links, self.speeds_m_s, strict=True)]

    def ways(
        self, start: int, stops: Container[int] = (), barred: Container[int] = (),
        most_m: float = math.inf,
    ) -> dict[int, tuple[float, Way]]:  # fmt: skip
        """The shortest to each junction, with its length, from the nearest on."""
        found: dict[int, tuple[float, Way]] = {}
        waiting: list[tuple[float, int, Way]] = [(0.0, start, ())]
        while waiting:
            length_m, junction, way = heappop(waiting)
            if junction in found or length_m > most_m:
                continue
            found[junction] = length_m, way
            if not (way and (junction in stops or junction in self.tanks)):
                for i in (i for i in self.beside[junction] if i not in barred):
                    further_m = length_m + self.links[i].length_m
                    heappush(waiting, (further_m, self._across(junction, i), (*way, i)))
        return found

    def _across(self, junction: int, link: int) -> int:
        return self.links[link].start + self.links[link].end - junction

    def passed(self, start: int, way: Way) -> list[int]:
        """The junctions, with the first and the last."""
        return list(accumulate(way, self._across, initial=start))

    def time_s(self, way: Iterable[int]) -> float:
        return sum(self.links[i].length_m / self.speeds_m_s[i] for i in way)

    def apart_m(self, one: Place, other: Place) -> float:
        if one.link == other.link:
            return abs(one.along_m - other.along_m)
        ends = [
            ((link.start, place.along_m), (link.end, link.length_m - place.along_m))
            for place in (one, other)
            for link in [self.links[place.link or 0]]
        ]
        return min(
            a_m + self.ways(a).get(b, (math.inf,))[0] + b_m for (a, a_m), (b, b_m) in product(*ends)
        )

    def is_plain(self, junction: int) -> bool:
        """Whether it reflects nothing."""
        own = [self.admittances[i] for i in self.beside[junction]]
        return len(own) == 2 and 0 < own[0] == own[1] and junction not in self.tanks

    def admittance(self, junction: int, pipe: int) -> float:
        """Of all the pipes that meet this one there. What lies beyond an end is taken to match."""
        joined = self.ways(junction, barred=self.pipes).keys() - self.tanks
        met = [i for j in joined for i in self.beside[j] if i in self.pipes]
        return float(sum(self.admittances[i] for i in (met if met[1:] else [pipe, pipe])))

    def beyond(self, links: Collection[int], apart_at: Collection[int]) -> Beyond:
        ends = {j for i in links for j in (self.links[i].start, self.links[i].end)} - {*apart_at}
        outlets = [self.network.junctions[j] for j in ends & self.tanks]
        outlets += [self.offtakes[j] for j in ends & self.offtakes.keys()]
        return Beyond(frozenset(self.links[i].name for i in links), frozenset(outlets))

    def site_place(self, place: Place) -> tuple[str | None, float]:
        """The pipe's name, if the site gives one, and the distance from its start."""
        link = self.links[place.link or 0]
        return link.name if self.is_named else None, link.offset_m + place.along_m

    def describe(self, pieces: Collection[int]) -> str:
        """These pieces of pipe, as in "in trunk from 100 m to 4.9 km"."""
        parts = []
        for (name, is_chosen), own in groupby(
            sorted(self.pipes), key=lambda i: (self.links[i].name, i in pieces)
        ):
            links = [self.links[i] for i in own]
            start_m, end_m = links[0].offset_m, links[-1].offset_m + links[-1].length_m
            part = f"from {distance(start_m)} to {distance(end_m)}"
            if self.is_named:
                is_whole = math.isclose(end_m - start_m, self._whole[name].length_m)
                part = f"in {name}" if is_whole else f"in {name} {part}"
            parts += [part] * is_chosen
        return ", and ".join(parts)
