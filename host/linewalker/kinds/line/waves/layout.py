"""Which of a line's pressure transducers form stations, and the routes that are timed."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from linewalker.base.events import first_few
from linewalker.kinds.line.site import AnyLineSite
from linewalker.kinds.line.waves.pipework import Pipework, Way
from linewalker.kinds.line.waves.route import Route, Transducer, WaveStation

SLOWEST_HZ = 25.0  # a front is then timed to some 10 ms, which is 6 m of a liquid line
# Nearer than this, a pair's difference drowns in noise; further, a leak may well lie between them.
_NEAREST_PAIR_M, _FURTHEST_PAIR_M = 10.0, 500.0
ONE_STATION = 0.15  # of the way between two stations: what is nearer together is at one of them


class Middle(NamedTuple):
    """A station that a route passes, and the share of the way at which it does."""

    station: WaveStation
    share: float


class _Leg(NamedTuple):
    stations: tuple[WaveStation, WaveStation]
    way: Way


class Layout:
    """The stations of these channels, or of all. A route takes a wave `least_s` or more.

    `routes` are those between neighbours, and then those across each inner station, which is deaf
    to a leak beside it. Each of the latter has its `Middle`.
    """

    def __init__(
        self, site: AnyLineSite, columns: set[int] | None = None, least_s: float = 0.0
    ) -> None:
        self.pipework, self._least_s = Pipework(site), least_s
        nodes = {i: node.name for node in site.nodes for i in site.channels_on(node)}
        transducers = [
            Transducer(i, channel.name, self.pipework.taps[i], nodes.get(i))
            for i, channel in enumerate(site.channels)
            if channel.measures == "pressure" and (columns is None or i in columns)
        ]
        self._made: dict[_Leg, Route] = {}
        stations = self._group(transducers)
        self.routes = self.routes_between(stations)
        self.neighbours = [route for route, middle in self.routes.items() if not middle]
        self.sides = [station for route in self.neighbours for station in route.stations]
        used = {station.name for station in self.sides}
        self.stations = [station for station in stations if station.name in used]
        self.transducers = [t for station in self.stations for t in station.transducers]

    def _group(self, transducers: list[Transducer]) -> list[WaveStation]:
        """In the order of flow. No pump or valve is inside a station."""
        pipework, stations, furthest_m = self.pipework, [], 0.0
        for transducer in transducers:
            ways = pipework.ways(transducer.junction)
            reach_m = max(ways[t.junction][0] for t in transducers if t.junction in ways)
            furthest_m = min(max(furthest_m, ONE_STATION * reach_m), _FURTHEST_PAIR_M)
            if furthest_m == _FURTHEST_PAIR_M:
                break
        order = {link.start: (i, 0) for i, link in enumerate(pipework.links)}
        order |= {link.end: (i, 1) for i, link in enumerate(pipework.links)}
        left = sorted(transducers, key=lambda transducer: order[transducer.junction])
        while left:
            near = pipework.ways(left[0].junction, barred=pipework.lumps, most_m=furthest_m)
            stations.append(self._station([t for t in left if t.junction in near], furthest_m))
            left = [t for t in left if t.junction not in near]
        return stations

    def _station(self, group: list[Transducer], furthest_m: float) -> WaveStation:
        """A pair needs one clock, so one node, and even pipe between its two."""
        pipework, stations = self.pipework, [WaveStation.single(group[0])]
        for a, b in combinations(group, 2):
            ways = pipework.ways(a.junction, barred=pipework.lumps, most_m=furthest_m)
            apart_m, way = ways.get(b.junction, (0.0, ()))
            is_even = all(map(pipework.is_plain, pipework.passed(a.junction, way)[1:-1]))
            if apart_m >= _NEAREST_PAIR_M and a.node == b.node and is_even:
                name = f"{a.name} and {b.name}"
                stations.append(WaveStation(name, b, a, way, apart_m, pipework.time_s(way)))
        return max(stations, key=lambda station: station.spacing_m)

    def routes_between(self, stations: Sequence[WaveStation]) -> dict[Route, Middle | None]:
        """On a tree, the shortest that take in every pipe between any two of them."""
        pipework, legs = self.pipework, []
        at = {t.junction: k for k, station in enumerate(stations) for t in station.transducers}
        for start, k in at.items():
            for end, (_, way) in pipework.ways(start, at, stations[k].way).items():
                if at.get(end, -1) > k:
                    ends = stations[k].facing(start), stations[at[end]].facing(end)
                    legs.append(_Leg(ends, way))
        times_s = {leg: pipework.time_s(leg.way) for leg in legs}
        # From suction to discharge is no stretch of the line.
        yard_s = ONE_STATION * max(times_s.values(), default=0.0)
        legs = [leg for leg in legs if times_s[leg] > yard_s or pipework.lumps.isdisjoint(leg.way)]
        legs = [leg for leg in legs if times_s[leg] >= self._least_s]
        chosen = _needed({leg: (times_s[leg], set(leg.way)) for leg in legs})
        routes: dict[Route, Middle | None] = dict.fromkeys(map(self._route, chosen))
        for station in stations:
            routes |= self._across(station, chosen)
        return routes

    def _across(self, middle: WaveStation, legs: list[_Leg]) -> dict[Route, Middle]:
        both_ways = [*legs, *(_Leg((b, a), way[::-1]) for (a, b), way in legs)]
        outward = [leg for leg in both_ways if leg.stations[0].name == middle.name]
        joined, shares, time_s = {}, {}, self.pipework.time_s
        for ((near, first), back), ((far, second), on) in combinations(outward, 2):
            if set(back).isdisjoint(on) and first.name != second.name:
                between = middle.way[:: -1 if near == middle else 1] * (near != far)
                leg = _Leg((first, second), (*back[::-1], *between, *on))
                joined[leg] = time_s(leg.way), {back[0], on[0]}
                shares[leg] = Middle(near, time_s(back) / time_s(leg.way))
        return {self._route(leg): shares[leg] for leg in _needed(joined)}

    def _route(self, leg: _Leg) -> Route:
        if leg not in self._made:
            self._made[leg] = Route(self.pipework, *leg)
        return self._made[leg]


def _needed(legs: dict[_Leg, tuple[float, set[int]]]) -> list[_Leg]:
    """Of legs with their times and what they take in, those that add to the quicker ones."""
    taken, needed = set[int](), set()
    for leg, (_, links) in sorted(legs.items(), key=lambda item: item[1][0]):
        if not links <= taken:
            taken |= links
            needed.add(leg)
    return [leg for leg in legs if leg in needed]


def where_timed(routes: Sequence[Route]) -> str:
    return routes[0].pipework.describe({i for route in routes for i in route.watched()})


def exceptions(routes: Sequence[Route]) -> str:
    """Sentences on where a wave tells nothing, although it is between two stations."""
    pipework, heard = routes[0].pipework, {i for route in routes for i in route.way}
    unheard = [
        outlet
        for route in routes
        for *_, beyond in route.branches
        if beyond.links.isdisjoint(pipework.links[i].name for i in heard.difference(route.way))
        for outlet in sorted(beyond.outlets)
    ]
    valves = [pipework.links[i].name for i in sorted(heard & pipework.lumps)]
    text = (
        f" A wave from the branch to {first_few(dict.fromkeys(unheard))}, or from close beside "
        "it, raises no alarm: a valve may have opened there. A transducer on it would tell."
    )
    through = f" A wave must pass {first_few(valves)}, which may weaken it, or stop it when shut."
    return text * bool(unheard) + through * bool(valves)


def find_stations(site: AnyLineSite, columns: set[int] | None = None) -> list[WaveStation]:
    """Those that have a route to another."""
    return Layout(site, columns).stations


def fast_columns(site: AnyLineSite) -> set[int]:
    """The channels that a node samples fast enough. It only polls a Modbus transducer."""
    fast = (node for node in site.nodes if node.rate >= SLOWEST_HZ)
    return {i for node in fast for i in site.channels_on(node) if not site.channels[i].modbus}
