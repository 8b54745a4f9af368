"""Which bus each of a site's nodes and instruments is on."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field

from linewalker.site.file import Site
from linewalker.site.node import Node
from linewalker.site.sources import BusSettings, Instrument, split_address
from linewalker.sources.modbus.bus import Bus
from linewalker.sources.modbus.ports import Gateway, SerialPort

Unit = Node | Instrument


@dataclass
class Ports:
    """The buses of several sites, so that those on one port share it. `given` is --port."""

    given: str | None = None
    buses: dict[str, tuple[Bus, object]] = field(default_factory=dict)  # each with its settings
    nodes: dict[tuple[str, int], str] = field(default_factory=dict)  # the site, by port and unit


def open_buses(site: Site, units: Sequence[Unit], port: str | Ports | None) -> dict[str, Bus]:
    """Each unit's bus, by its name. `port` takes the units that no bus claims, or else all.

    Nothing is opened until it is used, so a port may come and go.
    """
    placed = [site.monitor.bus_of(unit) for unit in units]
    ports = port if isinstance(port, Ports) else Ports(port)
    if ports.given:
        given = BusSettings(name="--port", port=ports.given)
        takes_all = None not in placed and ports is not port
        placed = [given if takes_all or not bus else bus for bus in placed]
    members: dict[str, tuple[BusSettings, list[Unit]]] = {}
    for unit, settings in zip(units, placed, strict=True):
        if not settings:
            cause = f'"{unit.name}" is on no bus; give --port, or add it to a [[monitor.bus]]'
            raise site.refusal("monitor", cause)
        members.setdefault(settings.port or settings.name, (settings, []))[1].append(unit)
    buses: dict[str, Bus] = {}
    for settings, sharing in members.values():
        require_distinct(site, sharing)
        buses |= dict.fromkeys(
            (unit.name for unit in sharing), _bus(site, settings, sharing, ports)
        )
    return buses


def require_distinct(site: Site, sharing: Sequence[Unit]) -> None:
    names: dict[int, str] = {}
    for unit in sharing:
        if (other := names.setdefault(unit.unit, unit.name)) != unit.name:
            cause = f'"{other}" and "{unit.name}" are both unit {unit.unit} on one bus'
            raise site.refusal("node" if isinstance(unit, Node) else "monitor.instrument", cause)


def _bus(site: Site, settings: BusSettings, sharing: Sequence[Unit], ports: Ports) -> Bus:
    nodes = [unit for unit in sharing if isinstance(unit, Node)]
    path = str(settings.gateway or settings.port)
    key = path if settings.gateway or "://" in path else os.path.realpath(path)
    for node in nodes:  # an instrument may well serve two sites
        if (other := ports.nodes.setdefault((key, node.unit), site.name)) != site.name:
            cause = f'the site "{other}" also has a node with unit {node.unit} on {path}'
            raise site.refusal(f'node "{node.name}"', cause)
    if settings.gateway:
        bus = Bus(Gateway(*split_address(path)), settings.timeout, settings.pause)
        return ports.buses.setdefault(key, (bus, None))[0]
    first = nodes[0] if nodes else Node()
    line = (
        settings.baud or first.baud,
        settings.parity or first.parity,
        settings.stop_bits or first.stop_bits,
    )
    for node in nodes:
        if (node.baud, node.parity, node.stop_bits) != line:
            cause = f"its baud, parity or stop bits differ from those of {settings.port}"
            raise site.refusal(f'node "{node.name}"', cause)
    bus = Bus(SerialPort(path, *line), settings.timeout, settings.pause)
    if ports.buses.setdefault(key, (bus, line))[1] != line:
        raise site.refusal(
            "monitor", f"another site has {path} at another baud, parity or stop bits"
        )
    return ports.buses[key][0]
