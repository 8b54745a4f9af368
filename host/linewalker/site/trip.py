"""A node's `trip` table: what makes its trip output fall."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from linewalker.site.tables import Duration, Fraction, Instant, Misplaced, Name, Table, one_of

PHASES = ("idle", "starting", "running")
_MOST_REDLINES = 32


class Running(Table):
    """The plant is idle up to this level, starting for `after` above it, and then running."""

    channel: Name
    above: str
    after: Instant = 0.0


class Falling(Table):
    """A channel that is at least `by` below its own mean of the last minute."""

    channel: Name
    by: str


class Redline(Table):
    channel: Name
    above: str | None = None
    below: str | None = None
    persistence: Duration = 0.003
    phases: Annotated[list[Annotated[str, one_of(*PHASES)]], Field(min_length=1)] | None = None
    falling: Falling | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.above is None and self.below is None:
            raise Misplaced(("above",), "a redline needs above, below or both")
        return self


class TripSettings(Table):
    """The size of a leak or a rupture is a flow, or on a feed site a share of the flow."""

    redlines: list[Redline] = Field(default=[], alias="redline", max_length=_MOST_REDLINES)
    running: Running | None = None
    leak: str | None = None
    rupture: str | None = None
    blockage: Annotated[Fraction, Field(ge=0, le=1)] | None = None
    host_timeout: Duration | None = None

    @property
    def needs_host(self) -> bool:
        return any(size is not None for size in (self.leak, self.rupture, self.blockage))

    @model_validator(mode="after")
    def _check(self) -> Self:
        for i, redline in enumerate(self.redlines):
            if redline.phases and not self.running:
                cause = "needs trip.running, which tells the phases apart"
                raise Misplaced(("redline", i, "phases"), cause)
        return self
