"""A site file's [water] table: compartments, or the name of an EPANET network."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from linewalker.base.errors import suggest
from linewalker.site.channel import Channel
from linewalker.site.file import MAX_CHANNELS, Site
from linewalker.site.system import System
from linewalker.site.tables import (
    Fraction,
    Instant,
    Misplaced,
    Name,
    Table,
    one_of,
    require_unique,
    si,
)

MAX_COMPARTMENTS = 200
MAX_SENSORS = 100
MEASURES = ("concentration", "conductivity", "ph", "turbidity", "redox", "temperature")

Flow = Annotated[float, si("m3/s"), Field(ge=0, le=1e6)]


class Compartment(Table):
    """Well mixed. Whatever leaves it beyond what other compartments send is clean supply."""

    name: Name
    volume: Annotated[float, si("m3"), Field(ge=1e-9, le=1e12)]
    to: dict[Name, Flow] = {}
    drain: Flow = 0.0

    @property
    def outflow(self) -> float:
        return sum(self.to.values()) + self.drain


class Water(System):
    fault: ClassVar[str] = "contamination"

    compartments: list[Compartment] = Field(
        default=[], alias="compartment", max_length=MAX_COMPARTMENTS
    )
    network: Annotated[str, Field(min_length=1, max_length=1000)] | None = None
    faults: Annotated[list[Name], Field(min_length=1)] | None = None
    first_sample: Instant = 0.0  # on the network's own clock
    tolerance: Annotated[Fraction, Field(ge=0, le=0.5)] = 0.02  # of the compartments' flows

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.compartments) == bool(self.network):
            raise ValueError('give either compartments or network = "file.inp", and not both')
        unused = "tolerance" if self.network else "first_sample"
        if unused in self.model_fields_set:
            raise Misplaced((unused,), "does not apply to this kind of water site")
        seen: set[str] = set()
        for i, name in enumerate(self.faults or ()):
            if name in seen:
                raise Misplaced(("faults", i), f'"{name}" is listed twice')
            seen.add(name)
            self._require_compartment(name, ("faults", i))
        require_unique([compartment.name for compartment in self.compartments], ("compartment",))
        for i, compartment in enumerate(self.compartments):
            for name in compartment.to:
                self._require_compartment(name, ("compartment", i, "to"))
                if name == compartment.name:
                    raise Misplaced(("compartment", i, "to"), "a compartment cannot feed itself")
        self._require_drains()
        return self

    def _require_compartment(self, name: str, path: tuple[str | int, ...]) -> None:
        """A network's nodes are checked when its file is read."""
        known = [compartment.name for compartment in self.compartments]
        if known and name not in known:
            raise Misplaced(path, f'there is no compartment "{name}"; {suggest(name, known)}')

    def _require_drains(self) -> None:
        drained = {c.name for c in self.compartments if c.drain}
        while more := {
            c.name
            for c in self.compartments
            if c.name not in drained and any(c.to[name] for name in drained & c.to.keys())
        }:
            drained |= more
        # The last such compartment is usually the dead end that traps the others' water.
        for i, compartment in reversed(list(enumerate(self.compartments))):
            if compartment.name not in drained:
                cause = 'its water never leaves the network; give it a "drain" or a "to"'
                raise Misplaced(("compartment", i), cause)

    def sampling_period_s(self) -> float:
        return 60.0 if self.network else 1.0

    def check_channels(self, channels: Sequence[Channel]) -> None:
        if len(channels) > MAX_SENSORS:
            raise Misplaced(("channel",), f"a water site has at most {MAX_SENSORS} channels")
        for i, channel in enumerate(channels):
            if channel.measures not in MEASURES:
                cause = f"a water site's channels measure one of {', '.join(MEASURES)}"
                raise Misplaced(("channel", i, "measures"), cause)
            self._require_compartment(channel.at, ("channel", i, "at"))


class WaterChannel(Channel):
    substance: Name | None = None
    direction: Annotated[str, one_of("rise", "fall", "both")] | None = None

    @property
    def signs(self) -> tuple[int, ...]:
        """Of the changes that matter. Clearer water is no contamination."""
        usual = "rise" if self.measures == "turbidity" else "both"
        return {"rise": (1,), "fall": (-1,), "both": (1, -1)}[self.direction or usual]


class WaterSite(Site):
    water: Water
    channels: list[WaterChannel] = Field(  # type: ignore[assignment]
        default=[], alias="channel", max_length=MAX_CHANNELS
    )

    @cached_property
    def signals(self) -> list[list[int]]:
        """The channels that measure the same thing at different places, concentrations first.

        Those that name no substance are matched by their order at each place.
        """
        seen: Counter[tuple[str, ...]] = Counter()
        groups: dict[tuple[object, ...], list[int]] = {}
        for i, channel in enumerate(self.channels):
            what = channel.measures, (channel.substance or "").casefold()
            groups.setdefault((*what, seen[*what, channel.at]), []).append(i)
            seen[*what, channel.at] += 1
        return sorted(groups.values(), key=lambda g: MEASURES.index(self.channels[g[0]].measures))

    @cached_property
    def stations(self) -> list[int]:
        """One channel at each place: that of the first signal which is measured there."""
        first = {self.channels[i].at: i for group in self.signals[::-1] for i in group}
        return sorted(first.values())

    @property
    def has_bank(self) -> bool:
        """Residual generators need one concentration, measured at every station."""
        first = self.signals[0] if self.channels else []
        return first == self.stations != [] and self.channels[first[0]].measures == "concentration"

    @property
    def system(self) -> Water:
        return self.water
