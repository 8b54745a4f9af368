"""Waves in plumbing, which are timed in each run of pipe between stations.

A pump, a valve, a branch or a change of bore reflects a wave, so a run ends at each.
"""

from dataclasses import dataclass, replace

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.events import Event
from linewalker.base.history import History
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block
from linewalker.kinds.line.site import AnyLineSite, Line, LineSite
from linewalker.kinds.line.waves.diagnosis import WaveDiagnosis
from linewalker.kinds.line.waves.layout import find_stations
from linewalker.network.graph import Link, Network, Place


@dataclass(frozen=True)
class Run:
    """Its `site` is one pipe, with the whole site's pressure channels `columns`."""

    pipes: list[Link]
    site: LineSite
    columns: list[int]

    @property
    def name(self) -> str:
        return " and ".join(pipe.name for pipe in self.pipes)

    def placed(self, report: Event) -> Event:
        """With its position counted from the start of the pipe that it is in."""
        starts = _starts_m(self.pipes)
        k = max(int(np.searchsorted(starts[:-1], report.position_m or 0.0, "right")) - 1, 0)
        position_m = report.position_m and float(report.position_m - starts[k])
        evidence = report.evidence | {"within": [pipe.name for pipe in self.pipes]}
        return replace(report, where=self.pipes[k].name, position_m=position_m, evidence=evidence)


def find_runs(site: AnyLineSite) -> list[Run]:
    """Those that have two stations."""
    network = site.network
    each = zip(site.channels, network.places, strict=True)
    breaks = {network.junction_at(place) for channel, place in each if channel.offtake}
    breaks |= {j for j in range(len(network.junctions)) if not _is_plain_joint(network, j)}
    pipes = [i for i, link in enumerate(network.links) if link.is_pipe]
    groups = network.groups(pipes, [j for j in breaks if j is not None])
    return [run for group in groups if find_stations((run := _run(site, group)).site)]


def _is_plain_joint(network: Network, junction: int) -> bool:
    entering, leaving = network.entering(junction), network.leaving(junction)
    links = [network.links[i] for i in entering + leaving]
    alike = {(link.diameter_m, link.fluid.sound_speed) for link in links}
    return len(entering) == len(leaving) == len(alike) == 1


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
    line = Line.model_construct(
        length=starts[-1], diameter=first.diameter_m, friction=first.friction,
        roughness=first.roughness_m, elevation=elevation, fluid=first.fluid,
        ground_temperature=site.line.ground_temperature,
    )  # fmt: skip
    own = LineSite.model_construct(line=line, channels=list(channels.values()))
    return Run(pipes, own, list(channels))


class RunWaves:
    """The waves of every run in a fast log, as one `WaveDiagnosis` gives those of one pipe."""

    def __init__(self, runs: list[Run], baseline_s: float | None) -> None:
        self._runs = [(run, WaveDiagnosis(run.site, baseline_s)) for run in runs]
        self.log, self._shown = EventLog(), dict[Event, Event]()

    @property
    def in_use(self) -> bool:
        return any(waves.in_use for _, waves in self._runs)

    @property
    def events(self) -> list[Event]:
        return self.log.events

    def feed(self, block: Block) -> None:
        for run, waves in self._runs:
            for report in waves.log.open():
                if (end_s := self._shown[report].end_s) is not None:  # by the balance, or a person
                    waves.log.end(report, end_s)
            waves.feed(
                Block(block.t_s, block.values[:, run.columns], block.quality[:, run.columns])
            )
        self._follow()

    def take_history(self, history: History) -> None:
        """The nodes of plumbing only sample."""

    def finish(self) -> None:
        for _, waves in self._runs:
            waves.finish()
        self._follow()

    def _follow(self) -> None:
        for run, waves in self._runs:
            for report in waves.events:
                if report not in self._shown:
                    self._shown[report] = self.log.add_like(run.placed(report))
                if self._shown[report].is_open:
                    self.log.follow(self._shown[report], run.placed(report))

    def cover(self) -> Cover:
        covers = {run.name: waves.cover() for run, waves in self._runs if waves.in_use}
        lead = next((cover for cover in covers.values() if not cover.blind), [*covers.values()][0])
        return replace(lead, summary=" ".join(f"In {k}: {c.summary}" for k, c in covers.items()))
