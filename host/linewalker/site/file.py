"""What every site file holds. Each kind of site adds its own table."""

import json
from abc import abstractmethod
from binascii import crc32
from functools import cached_property
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from linewalker.base.errors import InputError, suggest
from linewalker.base.events import rounded
from linewalker.base.samples import Floats
from linewalker.base.units import parse_unit
from linewalker.site.channel import SI_UNITS, Channel, Scale
from linewalker.site.log import LogSettings
from linewalker.site.monitor import MonitorSettings
from linewalker.site.node import Node
from linewalker.site.plumbing import Plumbing
from linewalker.site.system import System
from linewalker.site.tables import FileTable, Misplaced, Name, readable_format, require_unique

FORMAT = 1
MAX_CHANNELS = 1000


class Site(FileTable):
    format: Annotated[int, readable_format(FORMAT)] = 1
    name: Name = "Unnamed site"
    log: LogSettings = LogSettings()
    monitor: MonitorSettings = MonitorSettings()
    channels: list[Channel] = Field(default=[], alias="channel", max_length=MAX_CHANNELS)
    nodes: list[Node] = Field(default=[Node()], alias="node", min_length=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_unique([channel.name for channel in self.channels], ("channel",))
        require_unique([node.name for node in self.nodes], ("node",))
        if self.system.detects_on_node and len(self.nodes) > 1:
            raise Misplaced(("node", 1), "one node reads the whole of this kind of site")
        self.system.check_channels(self.channels)
        names = [node.name for node in self.nodes]
        for i, channel in enumerate(self.channels):
            if channel.along is not None and not isinstance(self.system, Plumbing):
                raise Misplaced(("channel", i, "along"), "is for a site with [[pipe]] tables")
            if channel.node not in (None, *names):
                cause = f'there is no node "{channel.node}"; {suggest(str(channel.node), names)}'
                raise Misplaced(("channel", i, "node"), cause)
        if not self.system.detects_on_node:
            period_s = self.system.sampling_period_s()
            self.nodes[:] = [node.as_sampler(period_s) for node in self.nodes]
        elif self.system.default_block_s and "block" not in self.nodes[0].model_fields_set:
            self.nodes[:] = [
                self.nodes[0].model_copy(update={"block": self.system.default_block_s})
            ]
        self.monitor.check(self.channels, self.nodes)
        _ = self.scales
        return self

    def channels_on(self, node: Node) -> list[int]:
        """A channel that names no node is on the first, unless the host polls it itself."""
        polled = self.monitor.polled_channels
        return [
            i
            for i, channel in enumerate(self.channels)
            if channel.name not in polled and (channel.node or self.nodes[0].name) == node.name
        ]

    @property
    @abstractmethod
    def system(self) -> System:
        """The kind's own table."""

    @property
    def path(self) -> Path | None:
        return self._path

    @cached_property
    def scales(self) -> list[Scale]:
        return [self._scale(i, channel) for i, channel in enumerate(self.channels)]

    def to_si(self, readings: Floats) -> Floats:
        """From the channels' own units, with a channel in each column."""
        return readings * [s.gain for s in self.scales] + [s.offset for s in self.scales]

    def from_si(self, values: Floats) -> Floats:
        return (values - [s.offset for s in self.scales]) / [s.gain for s in self.scales]

    def pressure_text(self, pa: float, *, difference: bool = False) -> str:
        """For an error message: in the unit of the first pressure channel."""
        gauge = next((c.unit for c in self.channels if c.measures == "pressure"), "Pa")
        unit = parse_unit(gauge)
        if difference:
            return f"{rounded(pa / unit.gain, 3)} {unit.of_difference or gauge}"
        return f"{rounded((pa - unit.offset) / unit.gain, 4)} {gauge}"

    def _scale(self, index: int, channel: Channel) -> Scale:
        system, dimensions = self.system.for_channel(channel), SI_UNITS[channel.measures]
        unit = parse_unit(channel.unit)
        noise = span = None
        try:
            gain = system.si_gain(unit)
            if channel.noise:
                noise = system.quantity(channel.noise, *dimensions, difference=True)
            if channel.range:
                low, high = (system.quantity(end, *dimensions) for end in channel.range)
                span = (low, high)
        except ValueError as error:
            raise Misplaced(("channel", index, "unit"), str(error)) from None
        if span and span[0] >= span[1]:
            raise Misplaced(("channel", index, "range"), "give the lower end first")
        return Scale(gain, unit.offset, noise, span)

    def digest(self) -> int:
        """A checksum of the settings, whatever the file's comments and layout."""
        # Defaults are left out so that a key added by a later version changes nothing.
        settings = self.model_dump(mode="json", exclude_defaults=True, exclude={"log", "monitor"})
        return crc32(json.dumps(settings, sort_keys=True).encode())

    def refusal(self, place: str | None, cause: str) -> InputError:
        """For a site that is well formed, but cannot do what is asked of it."""
        return InputError(self._path or self.name, place, cause)
