"""A site as a drawing: points, pipes between them, and where each sensor sits.

x runs to the right and y downwards, in any unit; the page scales them to fit, and keeps a
network's proportions.
"""

from typing import Any

from linewalker.events import distance
from linewalker.site.file import Site

_TICKS = 4


def schematic(site: Site) -> dict[str, Any]:
    """`pipes` are lines through points; a fault names a pipe or a place, or is along the line."""
    if site.feed:
        return _manifold(site)
    return _line(site) if site.line else _network(site)


def _manifold(site: Site) -> dict[str, Any]:
    assert site.feed
    branches = site.feed.pipe_names[1:]
    pipes = [{"name": "main", "points": [[0.0, 0.0], [0.42, 0.0]]}]
    ends = {"main": [0.42, 0.0]}
    for i, name in enumerate(branches):
        y = i - (len(branches) - 1) / 2
        pipes.append({"name": name, "points": [[0.42, 0.0], [0.5, 0.0], [0.5, y], [1.0, y]]})
        ends[name] = [1.0, y]
    return {
        "kind": "feed",
        "pipes": pipes,
        "places": [{"name": "supply", "point": [0.0, 0.0]}],
        "sensors": [{"name": c.name, "point": ends[c.at]} for c in site.channels],
    }


def _line(site: Site) -> dict[str, Any]:
    line = site.line
    assert line
    marks = [line.length * i / _TICKS for i in range(_TICKS + 1)]
    return {
        "kind": "line",
        "pipes": [{"name": None, "points": [[0.0, 0.0], [line.length, 0.0]]}],
        "places": [{"name": distance(x), "point": [x, 0.0]} for x in marks],
        "sensors": [{"name": c.name, "point": [line.position_m(c.at), 0.0]} for c in site.channels],
    }


def _network(site: Site) -> dict[str, Any]:
    from linewalker.water.schematic import schematic as water_schematic

    drawn = water_schematic(site)
    points = {name: [x, -y] for name, (x, y) in drawn.positions.items()}
    return {
        "kind": "network" if site.water and site.water.network else "compartments",
        "pipes": [{"name": None, "points": [points[a], points[b]]} for a, b in drawn.links],
        "places": [{"name": name, "point": point} for name, point in points.items()],
        "sensors": [{"name": c.name, "point": points[c.at]} for c in site.channels],
    }
