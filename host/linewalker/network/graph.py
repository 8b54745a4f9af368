"""Plumbing as numbered junctions and links, with a place for each of the site's channels."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from linewalker.base.samples import Floats
from linewalker.site import plumbing as tables
from linewalker.site.channel import Channel
from linewalker.site.fluid import Fluid

_SAME_PLACE = 1e-6  # of a pipe's length


@dataclass(frozen=True)
class Link:
    """Only a pipe has sizes. A piece of a pipe keeps its name, and begins `offset_m` along it."""

    name: str
    kind: str  # pipe, restriction, valve or pump
    start: int
    end: int
    fluid: Fluid
    flow_kg_s: float | None = None  # its usual one
    cavitating: bool = False
    length_m: float = 0.0
    diameter_m: float = 0.0
    roughness_m: float | None = None
    friction: float | None = None
    elevation: tuple[tuple[float, float], ...] = ()  # of the whole pipe
    offset_m: float = 0.0

    @property
    def is_pipe(self) -> bool:
        return self.kind == "pipe"

    @property
    def area_m2(self) -> float:
        return math.pi * self.diameter_m**2 / 4

    @property
    def volume_m3(self) -> float:
        return self.area_m2 * self.length_m

    def heights_m(self, along_m: Floats) -> Floats:
        if not self.elevation:
            return np.zeros(len(along_m))
        return np.interp(self.offset_m + along_m, *np.transpose(self.elevation))

    @property
    def rise_m(self) -> float:
        return float(np.diff(self.heights_m(np.array([0.0, self.length_m])))[0])


@dataclass(frozen=True)
class Place:
    """A junction; or a link, and a distance along it."""

    junction: int | None = None
    link: int | None = None
    along_m: float = 0.0


@dataclass(frozen=True)
class Network:
    """Links are in the order of flow. `stated_pa` are pressures that are known and not measured."""

    junctions: tuple[str, ...]
    links: tuple[Link, ...]
    stated_pa: dict[int, float]
    places: tuple[Place, ...]  # of the channels

    @classmethod
    def of(cls, plumbing: tables.Plumbing, channels: Sequence[Channel]) -> Self:
        names = plumbing.junction_names
        links = [_link(plumbing, table) for table in plumbing.links]
        places = []
        for channel in channels:
            if (table := plumbing.link_of(channel)) is None:
                places.append(Place(names.index(channel.at)))
                continue
            index = plumbing.links.index(table)
            length_m = links[index].length_m
            along_m = length_m if channel.along is None else min(channel.along, length_m)
            places.append(Place(None, index, along_m))
        stated = {names.index(j.name): j.pressure for j in plumbing.junctions if j.pressure}
        return cls(tuple(names), tuple(links), stated, tuple(places))

    @cached_property
    def incidence(self) -> Floats:
        """By junction and link: 1 where the link enters, and -1 where it leaves."""
        matrix = np.zeros((len(self.junctions), len(self.links)))
        for i, link in enumerate(self.links):
            matrix[[link.start, link.end], i] = -1, 1
        return matrix

    def entering(self, junction: int) -> list[int]:
        return np.flatnonzero(self.incidence[junction] > 0).tolist()

    def leaving(self, junction: int) -> list[int]:
        return np.flatnonzero(self.incidence[junction] < 0).tolist()

    @property
    def sources(self) -> list[int]:
        return [j for j in range(len(self.junctions)) if not self.entering(j)]

    @property
    def sinks(self) -> list[int]:
        return [j for j in range(len(self.junctions)) if not self.leaving(j)]

    def junction_at(self, place: Place) -> int | None:
        """None within a pipe. A place on any other link is at its end."""
        if place.link is None:
            return place.junction
        link = self.links[place.link]
        if place.along_m >= link.length_m * (1 - _SAME_PLACE):
            return link.end
        return link.start if place.along_m <= link.length_m * _SAME_PLACE else None

    def metered(self, place: Place) -> Floats:
        """The weights of the links' flows that a meter here adds up. No offtake is."""
        weights = np.zeros(len(self.links))
        if place.link is not None:
            weights[place.link] = 1
        elif place.junction is not None:
            entering, leaving = self.entering(place.junction), self.leaving(place.junction)
            weights[entering if len(entering) == 1 or not leaving else leaving] = 1
        return weights

    def groups(self, links: Iterable[int], apart_at: Iterable[int] = ()) -> list[list[int]]:
        """These links in connected groups, which do not join at the junctions `apart_at`."""
        groups: list[tuple[set[int], list[int]]] = []
        apart = set(apart_at)
        for i in links:
            joints, members = {self.links[i].start, self.links[i].end} - apart, [i]
            for group in [group for group in groups if group[0] & joints]:
                groups.remove(group)
                joints, members = joints | group[0], members + group[1]
            groups.append((joints, sorted(members)))
        return sorted(members for _, members in groups)

    def divided(self, longest_m: float = math.inf, at: Iterable[Place] = ()) -> Self:
        """With pipes cut at every channel and at `at`, and then into pieces of `longest_m` at most.

        The junctions keep their numbers, and the new ones follow them.
        """
        junctions, links, places = list(self.junctions), list[Link](), list(self.places)
        cuts = [place for place in (*self.places, *at) if self.junction_at(place) is None]
        for index, link in enumerate(self.links):
            marks = np.unique([0.0, link.length_m, *(p.along_m for p in cuts if p.link == index)])
            edges = [0.0]
            for a, b in zip(marks, marks[1:], strict=False):
                edges += np.linspace(a, b, max(math.ceil((b - a) / longest_m), 1) + 1)[1:].tolist()
            first, start = len(links), link.start
            for a, b in zip(edges, edges[1:] or [0.0], strict=False):
                end = link.end if b == edges[-1] else len(junctions)
                junctions += [f"{link.name} at {link.offset_m + b:g} m"] * (end != link.end)
                sizes: dict[str, Any] = {"length_m": b - a, "offset_m": link.offset_m + a}
                links.append(replace(link, start=start, end=end, **sizes))
                start = end
            for k, place in enumerate(self.places):
                if place.link == index:
                    piece = max(int(np.argmin(np.abs(np.array(edges) - place.along_m))) - 1, 0)
                    places[k] = Place(None, first + piece, place.along_m - edges[piece])
        return type(self)(tuple(junctions), tuple(links), self.stated_pa, tuple(places))

    def usual_flows(self) -> tuple[Floats, bool]:
        """Each link's, and whether they are in kg/s. If not, the largest is 1.

        Stated flows are met as nearly as mass allows. Other branches share by their areas.
        """
        links, wanted = self.links, np.zeros(len(self.links))
        for i, link in enumerate(links):
            fed = sum(wanted[self.entering(link.start)]) or 1.0
            areas = np.array([links[k].area_m2 for k in self.leaving(link.start)])
            wanted[i] = fed * (link.area_m2 / areas.sum() if areas.all() else 1 / len(areas))
        stated = np.array([link.flow_kg_s or np.nan for link in links])
        known = np.isfinite(stated)
        scale = np.median(stated[known] / wanted[known]) if known.any() else 1.0
        inner = np.delete(self.incidence, self.sources + self.sinks, axis=0)
        # A stated flow counts far more than a guess, and the balance of mass more again.
        weights = np.where(known, 1e3, 1.0)
        target = np.append(weights * np.where(known, stated, scale * wanted), np.zeros(len(inner)))
        flows = np.linalg.lstsq(np.vstack([np.diag(weights), 1e6 * inner]), target)[0]
        flows = np.maximum(flows, 1e-3 * flows.max())
        return (flows, True) if known.any() else (flows / flows.max(), False)


def _link(plumbing: tables.Plumbing, table: tables.LinkTable) -> Link:
    ends = (plumbing.junction_names.index(name) for name in (table.start, table.end))
    fluid, cavitating = plumbing.fluids[table.name], getattr(table, "cavitating", False)
    link = Link(table.name, table.kind, next(ends), next(ends), fluid, plumbing.flow_kg_s(table))
    if not isinstance(table, tables.Pipe):
        return replace(link, cavitating=cavitating)
    return replace(
        link,
        fluid=fluid.model_copy(update={"sound_speed": table.sound_speed or fluid.sound_speed}),
        length_m=table.length,
        diameter_m=table.diameter,
        roughness_m=table.roughness,
        friction=table.friction,
        elevation=tuple(table.elevation),
    )
