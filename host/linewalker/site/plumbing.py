"""The tables that describe plumbing, which [feed] and [line] share."""

from collections.abc import Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from linewalker.base.errors import suggest
from linewalker.site.channel import SI_UNITS, Channel
from linewalker.site.fluid import Fluid, SoundSpeed
from linewalker.site.system import System
from linewalker.site.tables import Length, Misplaced, Name, Pressure, Table, require_unique, si

MAX_LINKS = 100
MAX_LENGTH_M = 1e7
MAX_ELEVATION_POINTS = 20_000
LINK_TABLES = ("pipe", "restriction", "valve", "pump")

Metres = Annotated[float, si("m")]
# (distance, height) pairs.
Elevation = Annotated[list[tuple[Metres, Metres]], Field(max_length=MAX_ELEVATION_POINTS)]


class Bore(Table):
    """A pipe's sizes."""

    length: Annotated[Length, Field(le=MAX_LENGTH_M)]
    diameter: Annotated[Length, Field(ge=1e-4, le=20)]
    friction: Annotated[float, Field(ge=1e-4, lt=1, strict=True)] | None = None
    roughness: Annotated[float, si("m"), Field(ge=0)] | None = None
    elevation: Elevation = []

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if self.diameter >= self.length:
            raise Misplaced(("diameter",), "should be less than the length")
        if self.roughness is not None and self.roughness > self.diameter / 10:
            raise Misplaced(("roughness",), "should be at most a tenth of the diameter")
        points = self.elevation
        for i in range(1, len(points)):
            run, rise = (points[i][k] - points[i - 1][k] for k in (0, 1))
            if run <= 0:
                raise Misplaced(("elevation", i), "distances along the line should increase")
            if abs(rise) > run * (1 + 1e-9):
                cause = "the height changes by more than the distance; write [distance, height]"
                raise Misplaced(("elevation", i), cause)
        if points and max(abs(points[0][0]), abs(points[-1][0] - self.length)) > 1e-3 * self.length:
            cause = f"should run from 0 m to the line's length, {self.length:g} m"
            raise Misplaced(("elevation",), cause)
        return self


class LinkTable(Table):
    kind: ClassVar[str]

    name: Name
    start: Name = Field(alias="from")
    end: Name = Field(alias="to")
    fluid: Fluid | None = None


class Pipe(LinkTable, Bore):
    kind = "pipe"

    sound_speed: SoundSpeed | None = None


class Restriction(LinkTable):
    kind = "restriction"

    flow: str | None = None
    cavitating: Annotated[bool, Field(strict=True)] = False


class Valve(LinkTable):
    kind = "valve"

    flow: str | None = None


class Pump(LinkTable):
    kind = "pump"


class Junction(Table):
    name: Name
    pressure: Pressure | None = None


def is_plumbing(table: Any) -> bool:
    return isinstance(table, dict) and any(key in table for key in (*LINK_TABLES, "junction"))


class Plumbing(System):
    table: ClassVar[str]  # its name in a site file
    measures: ClassVar[tuple[str, ...]] = ()

    fluid: Fluid
    pipes: list[Pipe] = Field(default=[], alias="pipe", max_length=MAX_LINKS)
    restrictions: list[Restriction] = Field(default=[], alias="restriction", max_length=MAX_LINKS)
    valves: list[Valve] = Field(default=[], alias="valve", max_length=MAX_LINKS)
    pumps: list[Pump] = Field(default=[], alias="pump", max_length=MAX_LINKS)
    junctions: list[Junction] = Field(default=[], alias="junction", max_length=2 * MAX_LINKS)

    @model_validator(mode="after")
    def _check_links(self) -> Self:
        tables: tuple[Sequence[LinkTable], ...] = (
            self.pipes,
            self.restrictions,
            self.valves,
            self.pumps,
        )
        if not 0 < sum(map(len, tables)) <= MAX_LINKS:
            raise ValueError(f"needs 1 to {MAX_LINKS} pipes, restrictions, valves and pumps")
        names = set()
        for links in tables:
            for i, link in enumerate(links):
                if link.name.casefold() in names:
                    raise Misplaced((link.kind, i, "name"), f'"{link.name}" is used twice')
                if link.start == link.end:
                    raise Misplaced((link.kind, i, "to"), "is the junction that it comes from")
                names.add(link.name.casefold())
        spelled: dict[str, str] = {}
        for name in self.junction_names:
            if (other := spelled.setdefault(name.casefold(), name)) != name:
                raise ValueError(f'the junctions "{other}" and "{name}" differ only in letter case')
        require_unique([junction.name for junction in self.junctions], ("junction",))
        for i, junction in enumerate(self.junctions):
            if junction.name not in self.junction_names:
                cause = f"no link starts or ends there; {suggest(junction.name, spelled.values())}"
                raise Misplaced(("junction", i, "name"), cause)
        for links in tables:
            for i, link in enumerate(links):
                try:
                    self.flow_kg_s(link)
                except ValueError as error:
                    raise Misplaced((link.kind, i, "flow"), str(error)) from None
        return self

    @cached_property
    def links(self) -> list[LinkTable]:
        """In the order of flow: each comes after all that feed it."""
        links = [*self.pipes, *self.restrictions, *self.valves, *self.pumps]
        feeding = {
            i: [j for j, a in enumerate(links) if a.end == b.start] for i, b in enumerate(links)
        }
        try:
            return [links[i] for i in TopologicalSorter(feeding).static_order()]
        except CycleError as error:
            ring = ", ".join(links[i].name for i in error.args[1][1:])
            raise ValueError(
                f"{ring} lead round in a ring; give each the flow's direction"
            ) from None

    @cached_property
    def junction_names(self) -> list[str]:
        return list(dict.fromkeys(name for link in self.links for name in (link.start, link.end)))

    @cached_property
    def fluids(self) -> dict[str, Fluid]:
        """In each link. Where two meet, the first goes on."""
        arriving: dict[str, Fluid] = {}
        fluids = {}
        for link in self.links:
            fluids[link.name] = arriving.get(link.start, self.fluid).changed_by(link.fluid)
            arriving.setdefault(link.end, fluids[link.name])
        return fluids

    @property
    def pipe_names(self) -> list[str]:
        return list(dict.fromkeys([*(link.name for link in self.links), *self.junction_names]))

    def flow_kg_s(self, link: LinkTable) -> float | None:
        """Its usual flow, if that is stated."""
        if (text := getattr(link, "flow", None)) is None:
            return None
        if (flow := self._in(link).quantity(text, *SI_UNITS["flow"])) <= 0:
            raise ValueError("should be greater than 0")
        return flow

    def link_of(self, channel: Channel) -> LinkTable | None:
        """None for a channel at a junction, which a name that both have means if it can."""
        on_link = channel.along is not None or channel.measures in ("opening", "speed")
        if channel.at in self.junction_names and not on_link:
            return None
        return next((link for link in self.links if link.name == channel.at), None)

    def _in(self, link: LinkTable) -> Self:
        return self.model_copy(update={"fluid": self.fluids[link.name]})

    def for_channel(self, channel: Channel) -> Self:
        beside = (link for link in self.links if channel.at in (link.start, link.end))
        return self._in(self.link_of(channel) or next(beside))

    def check_channels(self, channels: Sequence[Channel]) -> None:
        for i, channel in enumerate(channels):
            if misfit := self._misfit(channel):
                raise Misplaced(("channel", i, misfit[0]), misfit[1])

    def _misfit(self, channel: Channel) -> tuple[str, str] | None:
        link, at = self.link_of(channel), channel.at
        if channel.measures not in self.measures:
            return "measures", f"a {self.table} site's channels measure {', '.join(self.measures)}"
        if at not in self.pipe_names:
            return "at", f'there is no junction or link "{at}"; {suggest(at, self.pipe_names)}'
        if channel.along is not None and not isinstance(link, Pipe):
            return "along", f'is for a channel on a pipe, and "{at}" is none'
        if isinstance(link, Pipe) and (channel.along or 0.0) > link.length * (1 + 1e-9):
            return "along", f"{at} is only {link.length:g} m long"
        wanted = {"opening": "valve", "speed": "pump"}.get(channel.measures)
        if wanted and (not link or link.kind != wanted):
            names = [link.name for link in self.links if link.kind == wanted]
            return "at", f'"{at}" is no {wanted}; {suggest(at, names)}'
        ends = {link.start for link in self.links} ^ {link.end for link in self.links}
        if channel.measures == "mass" and (link or at not in ends):
            return "at", f"a mass is a tank's, at an end; {suggest(at, sorted(ends))}"
        ways = max(
            sum(at == getattr(link, side) for link in self.links) for side in ("start", "end")
        )
        through = channel.measures == "flow" and not getattr(channel, "offtake", False)
        one_way = any(
            sum(at == getattr(k, side) for k in self.links) == 1 for side in ("start", "end")
        )
        if through and not link and at not in ends and ways > 1 and not one_way:
            return "at", f'several links enter and leave "{at}"; name the one that is metered'
        return None
