"""A site file's [feed] table."""

from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from linewalker.base.errors import suggest
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.network.graph import Link, Network, Place
from linewalker.site import fluid as plain
from linewalker.site.channel import Channel
from linewalker.site.file import Site
from linewalker.site.plumbing import Plumbing
from linewalker.site.system import System
from linewalker.site.tables import (
    Length,
    Misplaced,
    Name,
    Pressure,
    Table,
    Temperature,
    one_of,
    require_unique,
    si,
)

MAX_BRANCHES = 6
FLOW_UNITS = ("kg/s", "m3/s")
# From a vacuum on a gauge whose zero is 3 bar off, to past any tank's rating.
_PRESSURES_PA = (-3e5, 1.5e8)
_USUAL_TANK_PA, _USUAL_KG_S = 70e5, 20.0  # for channels that state no range


class ManifoldFluid(Table):
    density: Annotated[float, si("kg/m3"), Field(gt=0)]
    sound_speed: Annotated[float, si("m/s"), Field(gt=0)]
    viscosity: Annotated[float, si("Pa*s"), Field(gt=0)]


class ManifoldPipe(Table):
    length: Length
    diameter: Length
    roughness: Annotated[float, si("m"), Field(ge=0)]

    @model_validator(mode="after")
    def _check_roughness(self) -> Self:
        if self.roughness > self.diameter / 10:
            raise Misplaced(("roughness",), "is more than a tenth of the diameter; check its unit")
        return self


class Branch(ManifoldPipe):
    name: Name
    flow: str
    discharge_pressure: Annotated[float, si("Pa"), Field(ge=0)] | None = None


class FeedSystem(System):
    """What a [feed] table holds in either of its forms."""

    detects_on_node: ClassVar[bool] = True

    # A healthy log, beside the site file. It is out of the site's digest.
    baseline: Annotated[str | None, Field(min_length=1, max_length=1000, exclude=True)] = None

    @abstractmethod
    def network(self, channels: Sequence[Channel]) -> Network: ...


class Feed(FeedSystem):
    """A manifold: a main and its branches."""

    supply_pressure: Pressure
    supply_temperature: Temperature | None = None
    # Out of the site's digest, so that stating the model of a flashed node does not disown it.
    model: Annotated[str, one_of("distributed", "lumped"), Field(exclude=True)] = "distributed"
    fluid: ManifoldFluid
    main: ManifoldPipe
    branches: list[Branch] = Field(alias="branch", min_length=1, max_length=MAX_BRANCHES)

    @model_validator(mode="after")
    def _check_branches(self) -> Self:
        require_unique([branch.name for branch in self.branches], ("branch",))
        for i, branch in enumerate(self.branches):
            if branch.name.casefold() == "main":
                raise Misplaced(("branch", i, "name"), '"main" is the name of the main line')
            try:
                flow = self.quantity(branch.flow, *FLOW_UNITS)
            except ValueError as error:
                raise Misplaced(("branch", i, "flow"), str(error)) from None
            if self.model == "lumped" and branch.discharge_pressure is not None:
                cause = 'the lumped model has ideal ends only; use model = "distributed"'
                raise Misplaced(("branch", i, "discharge_pressure"), cause)
            if flow <= 0:
                raise Misplaced(("branch", i, "flow"), "should be greater than 0")
        return self

    @property
    def pipe_names(self) -> list[str]:
        return ["main", *(branch.name for branch in self.branches)]

    @property
    def flows_kg_s(self) -> list[float]:
        return [self.quantity(branch.flow, *FLOW_UNITS) for branch in self.branches]

    def resting_demand_kg_s(self, at: str) -> float:
        return self.flows_kg_s[self.pipe_names.index(at) - 1]

    def density_kg_m3(self, *, standard: bool) -> float:
        return super().density_kg_m3(standard=True) if standard else self.fluid.density

    def network(self, channels: Sequence[Channel], unstated_pa: float | None = None) -> Network:
        """The supply may move. A branch whose discharge is known ends in a valve."""
        fluid = plain.Fluid.model_construct(**self.fluid.model_dump())
        junctions, stated = ["supply", *(f"end of {name}" for name in self.pipe_names)], {}
        flows = [sum(self.flows_kg_s), *self.flows_kg_s]
        sizes = [(p.length, p.diameter, p.roughness) for p in (self.main, *self.branches)]
        links = [
            Link(name, "pipe", min(i, 1), i + 1, fluid, flows[i], False, *sizes[i])
            for i, name in enumerate(self.pipe_names)
        ]
        for i, branch in enumerate(self.branches, 1):
            own_pa = branch.discharge_pressure
            if (discharge_pa := unstated_pa if own_pa is None else own_pa) is not None:
                stated[len(junctions)] = discharge_pa
                links.append(Link(f"valve of {branch.name}", "valve", i + 1, len(junctions), fluid))
                junctions.append(f"discharge of {branch.name}")
        pipes = [self.pipe_names.index(channel.at) for channel in channels]
        places = tuple(Place(None, i, links[i].length_m) for i in pipes)
        return Network(tuple(junctions), tuple(links), stated, places)

    def check_channels(self, channels: Sequence[Channel]) -> None:
        seen = set()
        for i, channel in enumerate(channels):
            if channel.measures not in ("pressure", "temperature", "demand"):
                cause = "a feed site's channels measure pressure, temperature or commanded demand"
                raise Misplaced(("channel", i, "measures"), cause)
            if channel.measures == "temperature" and self.supply_temperature is None:
                cause = "this key is required with temperature channels"
                raise Misplaced(("feed", "supply_temperature"), cause)
            pipes = self.pipe_names[1:] if channel.measures == "demand" else self.pipe_names
            if channel.at not in pipes:
                advice = suggest(channel.at, pipes)
                cause = f'no pipe "{channel.at}" can have this channel; {advice}'
                raise Misplaced(("channel", i, "at"), cause)
            if (channel.measures, channel.at) in seen:
                cause = f"{channel.at} already has a {channel.measures} channel"
                raise Misplaced(("channel", i, "at"), cause)
            seen.add((channel.measures, channel.at))
        for pipe in self.pipe_names:
            if ("pressure", pipe) not in seen:
                cause = f'every pipe needs a pressure channel, and "{pipe}" has none'
                raise Misplaced(("channel",), cause)


class StandFluid(plain.Fluid):
    density: plain.Density


class Stand(FeedSystem, Plumbing):
    """Any plumbing, with its sizes and flows as far as they are known."""

    table: ClassVar[str] = "feed"
    measures = ("pressure", "temperature", "flow", "opening", "mass", "speed")
    default_block_s: ClassVar[float] = 0.05  # the host watches the flows in the block means

    fluid: StandFluid

    def possible(self, measures: str) -> tuple[float, float] | None:
        return _PRESSURES_PA if measures == "pressure" else None

    def usual_high(self, measures: str) -> float:
        flows = [flow for link in self.links if (flow := self.flow_kg_s(link))]
        return _USUAL_TANK_PA if measures == "pressure" else 4 * sum(flows) or _USUAL_KG_S

    def density_kg_m3(self, *, standard: bool) -> float:
        return super().density_kg_m3(standard=True) if standard else self.fluid.density

    def network(self, channels: Sequence[Channel]) -> Network:
        return Network.of(self, channels)


class AnyFeedSite(Site):
    feed: FeedSystem

    @property
    def system(self) -> FeedSystem:
        return self.feed

    @property
    def baseline_path(self) -> Path | None:
        folder = self.path.parent if self.path else Path()
        return None if self.feed.baseline is None else folder / self.feed.baseline

    @property
    def network(self) -> Network:
        return self.feed.network(self.channels)

    @property
    def flow_network(self) -> Network:
        """As the flow method needs it: with a known pressure at each end."""
        return self.network


class FeedSite(AnyFeedSite):
    feed: Feed

    @property
    def flow_network(self) -> Network:
        unstated_pa = None if self.feed.model == "lumped" else ATMOSPHERE_PA
        return self.feed.network(self.channels, unstated_pa)


class StandSite(AnyFeedSite):
    feed: Stand
