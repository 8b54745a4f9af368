"""The way between two stations, and what its changes of bore and its branches do to a front.

Where pipes meet, a front that comes along one goes on into the others times 2 Y / ΣY, with Y a
pipe's area over its wave speed. So a front from a branch looks like one that began at the tee.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.waves.acoustics import Acoustics
from linewalker.kinds.line.waves.pipework import Beyond, Pipework, Way
from linewalker.network.graph import Place

_LUMP_SD = 0.5  # of the logarithm of what a pump or a valve passes, which no site file gives


class Transducer(NamedTuple):
    column: int
    name: str
    junction: int
    node: str | None  # None if the host polls it


@dataclass(frozen=True)
class WaveStation:
    """One transducer, or a pair with the `way` between them. `inner` is the nearer to a route."""

    name: str
    inner: Transducer
    outer: Transducer
    way: Way = ()
    spacing_m: float = 0.0
    spacing_s: float = 0.0  # at the stated speed

    @classmethod
    def single(cls, transducer: Transducer) -> Self:
        return cls(transducer.name, transducer, transducer)

    @property
    def is_pair(self) -> bool:
        return self.spacing_m > 0

    @property
    def transducers(self) -> list[Transducer]:
        return sorted({self.inner, self.outer})

    def facing(self, junction: int) -> Self:
        is_turned = junction != self.inner.junction
        return replace(self, inner=self.outer, outer=self.inner) if is_turned else self

    def only(self, columns: set[int]) -> Self | None:
        left = [t for t in self.transducers if t.column in columns]
        return self if left[1:] else self.single(left[0]) if left else None


class Branch(NamedTuple):
    """What joins a route from one share of it to another: a spur, an offtake, or a twin pipe."""

    start: float
    end: float
    beyond: Beyond


class Route:
    """A share of it counts a wave's time, from 0 at the first station to 1 at the second.

    `acoustics` is of a like, even pipe.
    """

    def __init__(
        self, pipework: Pipework, stations: tuple[WaveStation, WaveStation], way: Way
    ) -> None:
        self.pipework, self.stations, self.way = pipework, stations, way
        self.stated_s, links = pipework.time_s(way), [pipework.links[i] for i in way]
        self._junctions = pipework.passed(stations[0].inner.junction, way)
        self._shares = np.cumsum([0.0, *(pipework.time_s([i]) for i in way)]) / self.stated_s
        self._signs = [
            1 if k.start == j else -1 for k, j in zip(links, self._junctions[:-1], strict=True)
        ]
        self._pipes = [k for k, link in enumerate(links) if link.is_pipe]
        self.names = list(dict.fromkeys(link.name for link in links))
        self.length_m = length_m = sum(link.length_m for link in links)
        self.has_pairs = all(station.is_pair for station in stations)
        self.has_lumps = len(self._pipes) < len(way)
        # The fall in pressure between its stations then gives its flow.
        self.has_one_flow = not self.has_lumps and len(set(self._signs)) == 1
        self.is_even = len({pipework.admittances[way[k]] for k in self._pipes}) == 1
        rise_m = sum(sign * link.rise_m for sign, link in zip(self._signs, links, strict=True))
        like = replace(
            links[self._pipes[0]], length_m=length_m, offset_m=0.0,
            diameter_m=math.sqrt(sum(k.length_m * k.diameter_m**2 for k in links) / length_m),
            elevation=((0.0, 0.0), (length_m, rise_m)),
        )  # fmt: skip
        speed_sd = max(pipework.speed_sds[way[k]] for k in self._pipes)
        self.acoustics = Acoustics(like, length_m / self.stated_s, speed_sd)
        self._tabulate()
        self.branches = self._find_branches()

    def _tabulate(self) -> None:
        """For a source at each joint, and then in each pipe: its shares, its ΣY, and `passed`."""
        pipework, pipes = self.pipework, np.array(self._pipes)
        twice = 2 * np.array([pipework.admittances[self.way[k]] for k in pipes])
        joints = np.append(pipes, pipes[-1] + 1)
        beside = np.append(pipes, pipes[-1])
        totals = np.array(
            [
                pipework.admittance(self._junctions[j], self.way[k])
                for j, k in zip(joints, beside, strict=True)
            ]
        )
        back, on = np.log(twice / totals[:-1]), np.log(twice / totals[1:])
        to_first, to_second = np.cumsum(back), np.cumsum(on[::-1])[::-1]
        self.starts = self._shares[np.append(joints, pipes)]
        self.ends = self._shares[np.append(joints, pipes + 1)]
        self.admittances = np.append(totals, twice)
        # The logarithm of what its junctions pass to each station.
        self.passed = np.array([[0, *to_first, *to_first], [*to_second, 0, *to_second]])
        lumps_at = np.delete(self._shares[:-1], pipes)[:, None]
        crossed = np.array([lumps_at <= self.starts, lumps_at >= self.ends]).sum(axis=1)
        self.passed_sds = _LUMP_SD * np.sqrt(crossed)
        # The most that is reflected between its stations. A valve may be all but shut.
        self.reflection = float(np.abs(np.expm1([*back[1:], *on[:-1]])).max(initial=self.has_lumps))

    def sources(self, share: float, within: float = 0.0) -> np.ndarray:
        """Which of the joints and pipes lie there."""
        share = min(max(share, 0.0), 1.0)
        apart = np.maximum(self.starts - share, share - self.ends)
        return np.flatnonzero(apart <= max(within, apart.min()))

    def through(self, way: int) -> float:
        """What its junctions leave of a wave to the second station (1), or to the first (-1)."""
        return math.exp(self.passed[1, 0] if way > 0 else self.passed[0, len(self._pipes)])

    def place(self, share: float) -> Place:
        k = next((k for k in self._pipes if share <= self._shares[k + 1]), self._pipes[-1])
        length_m = self.pipework.links[self.way[k]].length_m
        along_m = np.interp(share, self._shares[k : k + 2], [0.0, length_m][:: self._signs[k]])
        return Place(None, self.way[k], float(along_m))

    def _find_branches(self) -> list[Branch]:
        pipework, shares = self.pipework, dict(zip(self._junctions, self._shares, strict=True))
        # Anything that joins at a single transducer is behind it, and a pair hears it as inside.
        behind = {station.inner.junction for station in self.stations if not station.is_pair}
        for station, share in zip(self.stations, (0.0, 1.0), strict=True):
            ends = (pipework.links[i] for i in station.way)
            between = {j for link in ends for j in (link.start, link.end)}
            shares |= dict.fromkeys(between - {station.outer.junction}, share)
        branches = [
            Branch(shares[j], shares[j], Beyond(frozenset(), frozenset([name])))
            for j, name in pipework.offtakes.items()
            if j in shares.keys() - behind
        ]
        if any(pipework.beside[j][2:] for j in shares):
            own = {*self.way, *self.stations[0].way, *self.stations[1].way}
            others = sorted(set(range(len(pipework.links))) - own)
            for group in pipework.network.groups(others, [*shares, *pipework.tanks]):
                joins = [j for j in shares if set(pipework.beside[j]) & set(group)]
                if joins[1:] or set(joins) - behind:
                    at = [shares[j] for j in joins]
                    branches.append(Branch(min(at), max(at), pipework.beyond(group, shares)))
        return branches

    def beyond(self, share: float, within: float) -> Beyond:
        """Where else a front may have begun, if it seems to be from so near this share."""
        near = [b.beyond for b in self.branches if b.start - within <= share <= b.end + within]
        return Beyond(*(frozenset().union(*(one[k] for one in near)) for k in (0, 1)))

    def watched(self) -> set[int]:
        """Its pipes, but for those beside a twin that has an outlet."""
        middles: Floats = (self._shares[1:] + self._shares[:-1]) / 2
        return {self.way[k] for k in self._pipes if not self.beyond(middles[k], 0.0).outlets}
