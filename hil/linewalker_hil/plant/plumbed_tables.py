"""A scenario's [disturbances] for plumbing: what the site file does not say of the plant."""

from typing import Annotated

from pydantic import Field

from linewalker.site.tables import Fraction, Instant, Pressure, Table, si
from linewalker_hil.kinds.feed.disturbances import FeedDisturbances as Restless
from linewalker_hil.plant.carried import Carried

Share = Annotated[Fraction, Field(ge=0, le=1)]
Difference = Annotated[float, si("Pa", difference=True), Field(gt=0)]


class JunctionBuild(Table):
    pressure: Pressure | None = None  # of an end, at the usual flow
    flow: str | None = None  # that an end or an offtake takes
    ullage: Annotated[float, si("m3"), Field(gt=0)] | None = None  # a tank that blows down
    droop: Share | None = None  # of a source's pressure, that its regulator or pump loses
    chamber: bool = False  # its pressure follows the flow
    roughness: Share = 0.0  # of a chamber's pressure
    holds_flow: bool | None = None


class LinkBuild(Table):
    drop: Difference | None = None  # at the usual flow
    rise: Difference | None = None  # a pump's
    opening: Share = 1.0  # a valve's, at the start
    lag: Instant = 0.0  # behind its command
    cavitates: bool = False
    drift: Share = 0.0  # of its flow at a given drop, over some seconds


class Build(Restless, Carried):
    junctions: dict[str, JunctionBuild] = Field(default={}, alias="junction")
    links: dict[str, LinkBuild] = Field(default={}, alias="link")
