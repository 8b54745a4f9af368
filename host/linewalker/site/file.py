"""A whole site file."""

import json
from binascii import crc32
from functools import cached_property
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from linewalker.errors import InputError, suggest
from linewalker.feed.site import Feed
from linewalker.line.site import Line
from linewalker.logs.settings import LogSettings
from linewalker.monitor.settings import MonitorSettings
from linewalker.samples import Floats
from linewalker.site.channel import SI_UNITS, Channel, Scale
from linewalker.site.node import Node
from linewalker.site.system import System
from linewalker.tables import Misplaced, Name, Table, read_table, readable_format, require_unique
from linewalker.units import parse_unit
from linewalker.water.site import Water

FORMAT = 1
MAX_CHANNELS = 1000


class Site(Table):
    format: Annotated[int, readable_format(FORMAT)] = 1
    name: Name = "Unnamed site"
    feed: Feed | None = None
    line: Line | None = None
    water: Water | None = None
    log: LogSettings = LogSettings()
    monitor: MonitorSettings = MonitorSettings()
    channels: list[Channel] = Field(default=[], alias="channel", max_length=MAX_CHANNELS)
    nodes: list[Node] = Field(default=[Node()], alias="node", min_length=1)

    _path: Path | None = PrivateAttr(default=None)

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
        self._path = (info.context or {}).get("path")
        if len(self._systems) != 1:
            raise ValueError("a site has exactly one of the tables [feed], [line] and [water]")
        require_unique([channel.name for channel in self.channels], ("channel",))
        require_unique([node.name for node in self.nodes], ("node",))
        if self.feed and len(self.nodes) > 1:
            raise Misplaced(("node", 1), "one node reads the whole of a feed site")
        self.system.check_channels(self.channels)
        names = [node.name for node in self.nodes]
        for i, channel in enumerate(self.channels):
            if channel.node not in (None, *names):
                cause = f'there is no node "{channel.node}"; {suggest(str(channel.node), names)}'
                raise Misplaced(("channel", i, "node"), cause)
        if not self.feed:
            self.nodes[:] = [node.as_sampler(self._sampling_period_s()) for node in self.nodes]
        self.monitor.check(self.channels, self.nodes)
        _ = self.scales
        return self

    def _sampling_period_s(self) -> float:
        """The site's own, or else some fifty samples while a wave crosses the line."""
        if stated := getattr(self.system, "sample_period", None):
            return stated
        if not self.line:
            return 60.0 if self.water and self.water.network else 1.0
        crossing_s = self.line.length / (self.line.fluid.sound_speed or 400.0)
        return max(
            s for s in (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0) if s <= max(crossing_s / 50, 0.1)
        )

    def channels_on(self, node: Node) -> list[int]:
        """A channel that names no node is on the first, unless the host polls it itself."""
        polled = self.monitor.polled_channels
        return [
            i
            for i, channel in enumerate(self.channels)
            if channel.name not in polled and (channel.node or self.nodes[0].name) == node.name
        ]

    @property
    def _systems(self) -> list[System]:
        return [system for system in (self.feed, self.line, self.water) if system is not None]

    @property
    def system(self) -> System:
        return self._systems[0]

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

    def _scale(self, index: int, channel: Channel) -> Scale:
        system, dimensions = self.system, SI_UNITS[channel.measures]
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


def load_site(path: str | Path) -> Site:
    """Read a site file, or raise `InputError`."""
    return read_table(Path(path), Site)
