"""Waves in plumbing, which are timed in each run of pipe between stations.

A pump, a valve or a branch reflects a wave, so a run ends at each. Most of a wave passes a modest
change of bore, so that ends a run only if a pressure is measured there.
"""

import math
from dataclasses import dataclass

import numpy as np

from linewalker.kinds.line.site import AnyLineSite, Line, LineSite
from linewalker.kinds.line.waves.layout import find_stations
from linewalker.network.graph import Link, Network, Place

_NARROWEST = 0.7  # of the wider bore: a third of a wave is then reflected


@dataclass(frozen=True)
class Run:
    """Its `site` is one pipe, with the site's channels `columns`. Only plumbing has `pipes`."""

    pipes: list[Link]
    site: LineSite
    columns: list[int]

    @property
    def name(self) -> str:
        return " and ".join(pipe.name for pipe in self.pipes)

    def place(self, along_m: float) -> tuple[str | None, float]:
        """The pipe that so far along the run is in, and the distance from that one's start."""
        starts = _starts_m(self.pipes)
        k = max(int(np.searchsorted(starts[:-1], along_m, "right")) - 1, 0)
        return self.pipes[k].name if self.pipes else None, along_m - starts[k]


def find_runs(site: AnyLineSite) -> list[Run]:
    """Those that have two stations."""
    if isinstance(site, LineSite):
        return [Run([], site, list(range(len(site.channels))))] if find_stations(site) else []
    network = site.network
    at = [(c, network.junction_at(p)) for c, p in zip(site.channels, network.places, strict=True)]
    tapped = {j for channel, j in at if channel.measures == "pressure"}
    breaks = {j for channel, j in at if channel.offtake}
    breaks |= {j for j in range(len(network.junctions)) if not _is_joint(network, j, j in tapped)}
    pipes = [i for i, link in enumerate(network.links) if link.is_pipe]
    groups = network.groups(pipes, [j for j in breaks if j is not None])
    return [run for group in groups if find_stations((run := _run(site, group)).site)]


def _is_joint(network: Network, junction: int, is_tapped: bool) -> bool:
    entering, leaving = network.entering(junction), network.leaving(junction)
    if not len(entering) == len(leaving) == 1:
        return False
    a, b = (network.links[i] for i in entering + leaving)
    narrow_m, wide_m = sorted((a.diameter_m, b.diameter_m))
    is_alike = narrow_m >= wide_m * (1.0 if is_tapped else _NARROWEST)
    return is_alike and a.fluid.sound_speed == b.fluid.sound_speed


def _starts_m(pipes: list[Link]) -> list[float]:
    return np.cumsum([0.0, *(pipe.length_m for pipe in pipes)]).tolist()


def _run(site: AnyLineSite, links: list[int]) -> Run:
    network = site.network
    pipes = [network.links[i] for i in links]
    first, starts = pipes[0], _starts_m(pipes)
    joints = dict(zip([first.start, *(pipe.end for pipe in pipes)], starts, strict=True))

    def along_m(place: Place) -> float | None:
        if place.link in links:
            return starts[links.index(place.link)] + place.along_m
        junction = network.junction_at(place)
        return None if junction is None else joints.get(junction)

    channels = {
        i: channel.model_copy(update={"at": f"{at_m!r} m", "along": None, "node": None})
        for i, channel in enumerate(site.channels)
        if channel.measures == "pressure" and (at_m := along_m(network.places[i])) is not None
    }
    elevation = [(joints[pipe.start] + at, z) for pipe in pipes for at, z in pipe.elevation]
    bore_m = math.sqrt(sum(pipe.length_m * pipe.diameter_m**2 for pipe in pipes) / starts[-1])
    line = Line.model_construct(
        length=starts[-1], diameter=bore_m, friction=first.friction,
        roughness=first.roughness_m, elevation=elevation, fluid=first.fluid,
        ground_temperature=site.line.ground_temperature,
    )  # fmt: skip
    own = LineSite.model_construct(line=line, channels=list(channels.values()))
    return Run(pipes, own, list(channels))
