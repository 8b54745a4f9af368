"""What the floors below the kinds may ask of a kind's own table."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

from linewalker.base.units import Unit, split_quantity
from linewalker.site.channel import Channel
from linewalker.site.tables import Table


class System(Table):
    # Whether its one node runs the detectors, so that the host diagnoses captures and not rows.
    detects_on_node: ClassVar[bool] = False
    default_block_s: ClassVar[float | None] = None  # for such a node that states no `block`
    fault: ClassVar[str] = "leak"  # the kind of event, besides a sensor's, that it can have

    @abstractmethod
    def check_channels(self, channels: Sequence[Channel]) -> None:
        """Raise `Misplaced`, with a path from the top of the file, for unworkable channels."""

    def for_channel(self, channel: Channel) -> Self:
        """What converts this channel's volume flows, where the fluid differs by place."""
        return self

    @property
    def pipe_names(self) -> list[str]:
        """What an event's `where` can be."""
        return []

    def position_m(self, at: str) -> float | None:
        """A place as a distance, where events have positions. Raises ValueError for no place."""
        return None

    def sampling_period_s(self) -> float:
        """For nodes that state no rate."""
        return 1.0

    def possible(self, measures: str) -> tuple[float, float] | None:
        """The values that such a channel can truly have, if this plant narrows them."""
        return None

    def usual_high(self, measures: str) -> float:
        """The highest pressure or flow to expect, for a channel that states no range."""
        return 10e5 if measures == "pressure" else 1000.0

    def resting_demand_kg_s(self, at: str) -> float:
        """What a commanded demand is until its first command."""
        return 0.0

    def density_kg_m3(self, *, standard: bool) -> float:
        """What turns a volume flow, at line or at standard conditions, into a mass flow."""
        raise ValueError("this site gives no density for a volume flow; use a mass flow")

    def si_gain(self, unit: Unit) -> float:
        """A unit's size in SI, with every flow as a mass flow."""
        if unit.measures("m3/s") or unit.measures("Sm3/s"):
            return unit.gain * self.density_kg_m3(standard=unit.measures("Sm3/s"))
        return unit.gain

    def quantity(self, text: str, *si_units: str, difference: bool = False) -> float:
        """A quantity of any of these dimensions in SI, with every flow as a mass flow."""
        number, unit = split_quantity(text, si_units[0])
        if not any(unit.measures(si_unit) for si_unit in si_units):
            raise ValueError(f'"{text}" cannot be converted to {si_units[0]}')
        return number * self.si_gain(unit) + (0.0 if difference else unit.offset)
