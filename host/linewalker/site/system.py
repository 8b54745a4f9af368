"""What the [feed], [line] and [water] tables have in common."""

from abc import abstractmethod
from collections.abc import Sequence

from linewalker.site.channel import Channel
from linewalker.tables import Table
from linewalker.units import Unit, split_quantity


class System(Table):
    @abstractmethod
    def check_channels(self, channels: Sequence[Channel]) -> None:
        """Raise `Misplaced`, with a path from the top of the file, for unworkable channels."""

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
