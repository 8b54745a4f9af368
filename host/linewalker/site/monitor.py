"""A site file's [monitor] table."""

from collections.abc import Sequence
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from linewalker.base.durations import DAY_S
from linewalker.base.errors import suggest
from linewalker.base.units import parse_unit
from linewalker.site.channel import SI_UNITS, Channel
from linewalker.site.node import Node
from linewalker.site.secrets import Template, is_literal
from linewalker.site.sources import BusSettings, Instrument, MqttBroker, OpcUaServer, SourceSettings
from linewalker.site.tables import Duration, Misplaced, Name, Table, one_of, require_unique

PRIORITIES = ("high", "medium", "low")


def require_web_address(url: str) -> str:
    """The message does not repeat it, as it may hold a secret."""
    try:
        parts = urlsplit(url)
        sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        sound = False
    if not sound or not all("!" <= character <= "~" for character in url):
        raise ValueError("should be an http:// or https:// URL, in ASCII and with no spaces")
    return url


def _flow_unit(text: str) -> str:
    if not any(parse_unit(text).measures(unit) for unit in SI_UNITS["flow"]):
        raise ValueError(f'"{text}" is not a unit of flow')
    return text


_WebAddress = Annotated[
    Template, AfterValidator(lambda url: require_web_address(url) if is_literal(url) else url)
]
_Advice = Annotated[str, Field(max_length=1000)]


class Notify(Table):
    """One receiver of the alarms of `priority` and above. Its queue goes by its name."""

    name: Name | None = None
    webhook: _WebAddress | None = None
    apprise: Template | None = None
    headers: dict[Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")], Template] = {}
    priority: Annotated[str, one_of(*PRIORITIES)] = "low"
    repeat: Annotated[Duration, Field(ge=1)] = 900.0
    all_sites: bool = False  # it also hears of the other sites in the same monitor

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.webhook is None) == (self.apprise is None):
            raise ValueError("a receiver has either webhook or apprise")
        if self.all_sites and not self.name:
            raise Misplaced(("all_sites",), "a receiver that sites share needs a name")
        if self.headers and self.apprise:
            raise Misplaced(("headers",), "is for a webhook")
        return self


class Heartbeat(Table):
    url: _WebAddress
    every: Annotated[Duration, Field(ge=1)] = 60.0


class Advice(Table):
    """What to do, in the site's own words. `at` is by pipe, source or channel, and comes first."""

    leak: _Advice = ""
    blockage: _Advice = ""
    contamination: _Advice = ""
    sensor: _Advice = ""
    blind: _Advice = ""
    at: dict[Name, _Advice] = {}


class MonitorSettings(Table):
    """Nodes and instruments that no bus claims are on the port that the command line names."""

    poll: Annotated[Duration, Field(ge=0.01, le=3600)] = 0.2
    retention: Duration = 7 * DAY_S
    flow_unit: Annotated[str, AfterValidator(_flow_unit)] | None = None
    renamed: dict[Name, Name] = {}  # from a channel's former name to its present one
    advice: Advice = Advice()
    buses: list[BusSettings] = Field(default=[], alias="bus")
    instruments: list[Instrument] = Field(default=[], alias="instrument")
    opcua: list[OpcUaServer] = []
    mqtt: list[MqttBroker] = []
    notify: list[Notify] = []
    heartbeat: Heartbeat | None = None

    @property
    def sources(self) -> list[SourceSettings]:
        return [*self.instruments, *self.opcua, *(broker for broker in self.mqtt if broker.read)]

    @property
    def polled_channels(self) -> set[str]:
        """The channels that the host reads from sources itself, so that no node has them."""
        return {point.channel for source in self.sources for point in source.read}

    @property
    def receivers(self) -> dict[str, Notify]:
        """By name. One that has none is "webhook 1", "apprise 2" and so on, by its place."""
        return dict(zip(self._receiver_names(), self.notify, strict=True))

    def _receiver_names(self) -> list[str]:
        return [
            entry.name or f"{'webhook' if entry.webhook else 'apprise'} {number}"
            for number, entry in enumerate(self.notify, 1)
        ]

    def for_harness(self) -> Self:
        """With nothing that reaches the plant's own servers or people. Nodes get their channels."""
        return self.model_copy(update={"opcua": [], "mqtt": [], "notify": [], "heartbeat": None})

    def bus_of(self, device: Node | Instrument) -> BusSettings | None:
        if isinstance(device, Instrument):
            return next((bus for bus in self.buses if bus.name == device.bus), None)
        return next((bus for bus in self.buses if device.name in bus.nodes), None)

    def check(self, channels: Sequence[Channel], nodes: Sequence[Node]) -> None:
        """Raise `Misplaced`, with a path from the top of the file."""
        names, node_names = [channel.name for channel in channels], [node.name for node in nodes]
        require_unique(self._receiver_names(), ("monitor", "notify"))
        self._check_buses(node_names)
        self._check_sources(names, node_names)
        for point in (point for source in self.sources for point in source.read):
            try:
                if point.unit:
                    channels[names.index(point.channel)].form_of(point.unit)
            except ValueError as error:
                cause = f'the unit that "{point.channel}" is read in: {error}'
                raise Misplaced(("monitor",), cause) from None
        for old, new in self.renamed.items():
            _require_known(new, names, ("monitor", "renamed", old))
            if old in names:
                raise Misplaced(("monitor", "renamed", old), "a channel still has this name")

    def _check_buses(self, node_names: list[str]) -> None:
        bus_names, placed = [bus.name for bus in self.buses], set()
        require_unique(bus_names, ("monitor", "bus"))
        for i, bus in enumerate(self.buses):
            for name in bus.nodes:
                _require_known(name, node_names, ("monitor", "bus", i, "nodes"))
                if name in placed:
                    raise Misplaced(("monitor", "bus", i, "nodes"), f'"{name}" is on two buses')
                placed.add(name)
            if bus.port and any(other.port == bus.port for other in self.buses[:i]):
                raise Misplaced(("monitor", "bus", i, "port"), "another bus has this port")
        for i, meter in enumerate(self.instruments):
            if meter.bus:
                _require_known(meter.bus, bus_names, ("monitor", "instrument", i, "bus"))

    def _check_sources(self, channels: list[str], node_names: list[str]) -> None:
        tables: dict[str, Sequence[SourceSettings]]
        tables = {"instrument": self.instruments, "opcua": self.opcua, "mqtt": self.mqtt}
        taken, read = dict.fromkeys(node_names, "a node"), set()
        for table, sources in tables.items():
            require_unique([source.name for source in sources], ("monitor", table))
            for i, source in enumerate(sources):
                path = ("monitor", table, i)
                if source.name in taken:
                    raise Misplaced((*path, "name"), f"{taken[source.name]} has this name")
                taken[source.name] = "another source"
                for j, point in enumerate(source.read):
                    place = (*path, "read", j, "channel")
                    _require_known(point.channel, channels, place)
                    if point.channel in read:
                        raise Misplaced(place, f'"{point.channel}" is read twice')
                    read.add(point.channel)


def _require_known(name: str, known: list[str], path: tuple[str | int, ...]) -> None:
    if name not in known:
        raise Misplaced(path, f'"{name}" is not in this site; {suggest(name, known)}')
