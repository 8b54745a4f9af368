"""The parts of a feed system that lie between known pressures, and what is measured on each."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.drops import friction_pa
from linewalker.kinds.feed.site import AnyFeedSite
from linewalker.network.graph import Network


@dataclass(frozen=True)
class Path:
    """Links in series from one known pressure to the next."""

    start: int
    end: int
    links: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Circuit:
    """Its `ends` take their pressures as given. At its other junctions mass must balance.

    A row of readings has a column for each of the site's channels, and a load cell's is a flow.
    """

    network: Network
    links: list[int]
    ends: list[int]
    taps: dict[int, list[int]]  # the columns of the pressures at a junction
    meters: dict[int, Floats]  # for a column, the weights of the network's links' flows
    openings: dict[int, int]  # for a valve, its column
    demands: list[int]  # those of the columns that command a flow

    def cavitating(self, index: int) -> Self:
        links = list(self.network.links)
        links[index] = replace(links[index], cavitating=True)
        return replace(self, network=replace(self.network, links=tuple(links)))

    @cached_property
    def is_pipe(self) -> np.ndarray:
        """For each of its links."""
        return np.array([self.network.links[i].is_pipe for i in self.links])

    @cached_property
    def inner(self) -> list[int]:
        links = [self.network.links[i] for i in self.links]
        return sorted({j for link in links for j in (link.start, link.end)} - set(self.ends))

    @cached_property
    def sources(self) -> list[int]:
        return [j for j in self.ends if set(self.network.leaving(j)) & set(self.links)]

    @cached_property
    def sinks(self) -> list[int]:
        return [j for j in self.ends if j not in self.sources]

    @cached_property
    def columns(self) -> list[int]:
        return [*self.pressures, *self.meters, *self.openings.values()]

    @cached_property
    def pressures(self) -> list[int]:
        return [column for columns in self.taps.values() for column in columns]

    @cached_property
    def supplies(self) -> list[int]:
        """The columns of the sources' pressures."""
        return [self.taps[j][0] for j in self.sources if j in self.taps]

    @cached_property
    def chambers(self) -> list[int]:
        """The columns of the sinks' pressures."""
        return [self.taps[j][0] for j in self.sinks if j in self.taps]

    @cached_property
    def inner_columns(self) -> list[int]:
        return [self.taps[j][0] for j in self.inner if j in self.taps]

    @cached_property
    def places(self) -> dict[int, str]:
        """The inner junctions' names. One made by a tap or a manifold goes by its pipe."""
        names, links = self.network.junctions, self.network.links
        return {
            j: link if names[j].startswith((f"{link} at ", f"end of {link}")) else names[j]
            for j in self.inner
            for link in [links[self.network.entering(j)[0]].name]
        }

    @cached_property
    def knows_every_valve(self) -> bool:
        valves = {i for i in self.links if self.network.links[i].kind == "valve"}
        return bool(valves) and valves <= self.openings.keys()

    @cached_property
    def checked(self) -> list[int]:
        """The columns that the ends' pressures predict."""
        spare = [c for j, columns in self.taps.items() for c in columns[j in self.ends :]]
        return [*spare, *self.meters]

    @cached_property
    def is_watched(self) -> bool:
        return bool(self.meters or self.inner_columns)

    @cached_property
    def usual(self) -> tuple[Floats, bool]:
        return self.network.usual_flows()

    @cached_property
    def friction_pa(self) -> Floats:
        """Of each of the network's links at its usual flow; 0 where that is not known."""
        return friction_pa(self.network, self.usual[0]) * self.usual[1]

    @cached_property
    def paths(self) -> list[Path]:
        """One for each way from a known pressure to the next."""
        links, known = self.network.links, {*self.ends, *self.taps}
        paths = []
        growing: list[tuple[int, ...]] = [(i,) for i in self.links if links[i].start in known]
        while growing:
            way = growing.pop(0)
            if (end := links[way[-1]].end) in known:
                paths.append(Path(links[way[0]].start, end, way))
            else:
                growing += [(*way, i) for i in self.network.leaving(end) if i in self.links]
        return paths

    def kinds(self, path: Path) -> set[str]:
        return {self.network.links[i].kind for i in path.links}

    def name(self, path: Path) -> str:
        links = [self.network.links[i] for i in path.links]
        return ", ".join(
            dict.fromkeys(k.name for k in [k for k in links if not k.is_pipe] or links)
        )

    def pressure(self, rows: Floats, junction: int) -> Floats:
        """For a row, or for several."""
        if junction in self.taps:
            return rows[..., self.taps[junction][0]]
        return np.full(rows.shape[:-1], self.network.stated_pa[junction])

    def drop(self, rows: Floats, path: Path) -> Floats:
        return self.pressure(rows, path.start) - self.pressure(rows, path.end)

    def span(self, rows: Floats) -> Floats:
        """From the highest known pressure down to the lowest of the sinks."""
        highest = reduce(np.maximum, [self.pressure(rows, j) for j in {*self.sources, *self.taps}])
        return highest - reduce(np.minimum, [self.pressure(rows, j) for j in self.sinks])


def find_circuits(site: AnyFeedSite, lacking: Collection[int] = ()) -> list[Circuit]:
    """With the channels in the columns `lacking` left out."""
    network = site.flow_network.divided()
    taps: dict[int, list[int]] = {}
    meters, openings = {}, {}
    for column, (channel, place) in enumerate(zip(site.channels, network.places, strict=True)):
        junction = network.junction_at(place)
        if column in lacking or junction is None:
            continue
        if channel.measures == "pressure":
            taps.setdefault(junction, []).append(column)
        elif channel.measures in ("flow", "mass"):
            meters[column] = network.metered(place)
        elif channel.measures == "opening" and place.link is not None:
            openings[place.link] = column
        elif channel.measures == "demand" and place.link is not None:
            openings |= dict.fromkeys(network.leaving(junction)[:1] if place.link else (), column)
    known = {*taps, *network.stated_pa}
    watched = _between(network, known)
    ends = [
        j
        for j in known
        if j not in taps
        or not all(
            side and set(side) <= watched for side in (network.entering(j), network.leaving(j))
        )
    ]
    meters = {c: w for c in meters if (w := _moved_inside(network, meters[c], watched)).any()}
    groups = network.groups(sorted(watched), ends)
    for weights in meters.values():
        joined = [group for group in groups if weights[group].any()]
        groups = [group for group in groups if group not in joined] + [sorted(sum(joined, []))]
    circuits = []
    for group in sorted(groups):
        own = {j for i in group for j in (network.links[i].start, network.links[i].end)}
        circuits.append(
            Circuit(
                network,
                group,
                sorted(own.intersection(ends)),
                {j: columns for j, columns in taps.items() if j in own},
                {column: weights for column, weights in meters.items() if weights[group].any()},
                {link: column for link, column in openings.items() if link in group},
                [c for c in openings.values() if site.channels[c].measures == "demand"],
            )
        )
    return [circuit for circuit in circuits if circuit.sources and circuit.sinks]


def has_flows(site: AnyFeedSite) -> bool:
    return any(circuit.is_watched for circuit in find_circuits(site))


def unwatched(site: AnyFeedSite, circuits: Iterable[Circuit]) -> list[str]:
    seen = {c.network.links[i].name for c in circuits if c.is_watched for i in c.links}
    return [link.name for link in site.network.links if link.name not in seen]


def _between(network: Network, known: set[int]) -> set[int]:
    """The links that have a known pressure both upstream and downstream."""
    fed, draining = set(known), set(known)
    for link in network.links:
        fed |= {link.end} if link.start in fed else set()
    for link in reversed(network.links):
        draining |= {link.start} if link.end in draining else set()
    return {i for i, link in enumerate(network.links) if link.start in fed and link.end in draining}


def _moved_inside(network: Network, weights: Floats, watched: set[int]) -> Floats:
    """A meter outside the known pressures still meters the links that it is in series with."""
    for near, far, side in (("entering", "leaving", "end"), ("leaving", "entering", "start")):
        links = set(np.flatnonzero(weights).tolist())
        while links and not links & watched:
            joints = {getattr(network.links[i], side) for i in links}
            alone = all(set(getattr(network, near)(j)) <= links for j in joints)
            links = {i for j in joints for i in getattr(network, far)(j)} if alone else set()
        if links and links <= watched:
            return np.isin(range(len(weights)), list(links)).astype(float)
    return 0 * weights
