"""A schematic of plumbing, for the page: the flow runs to the right, and branches go below."""

from collections.abc import Sequence
from typing import Any

from linewalker.network.graph import Network

_LUMP_SHARE = 0.25  # of the longest pipe: how long a valve or a pump is drawn, and a pipe at least


def schematic(network: Network, channels: Sequence[str]) -> dict[str, Any]:
    longest_m = max(link.length_m for link in network.links) or 1.0
    x, y = dict.fromkeys(network.sources, 0.0), {j: float(k) for k, j in enumerate(network.sources)}
    for i, link in enumerate(network.links):
        length = max(link.length_m / longest_m, _LUMP_SHARE)
        x[link.end] = max(x.get(link.end, 0.0), x[link.start] + length)
        is_first = network.leaving(link.start)[0] == i
        y.setdefault(link.end, y[link.start] if is_first else max(y.values()) + 1)
    pipes: list[dict[str, Any]] = []
    for link in network.links:
        a, b = ([x[j], y[j]] for j in (link.start, link.end))
        corner = [a[0], b[1]] if len(network.leaving(link.start)) > 1 else [b[0], a[1]]
        points = [a, b] if a[1] == b[1] else [a, corner, b]
        pipes.append({"name": link.name, "type": link.kind, "points": points})
        pipes[-1] |= {"length_m": link.length_m} if link.is_pipe else {}
    sensors = []
    for name, place in zip(channels, network.places, strict=True):
        if place.link is None:
            point = [x[place.junction or 0], y[place.junction or 0]]
        else:
            link = network.links[place.link]
            share = place.along_m / link.length_m if link.is_pipe else 0.5
            point = [x[link.start] + share * (x[link.end] - x[link.start]), y[link.end]]
        sensors.append({"name": name, "point": point})
    places = [{"name": name, "point": [x[j], y[j]]} for j, name in enumerate(network.junctions)]
    return {"kind": "feed", "pipes": pipes, "places": places, "sensors": sensors}
