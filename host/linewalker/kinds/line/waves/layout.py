"""Which of a line's pressure transducers form stations, and the stretches between those."""

from dataclasses import dataclass
from itertools import pairwise

from linewalker.kinds.line.site import LineSite

SLOWEST_HZ = 25.0  # a front is then timed to some 10 ms, which is 6 m of a liquid line
# Nearer than this, a pair's difference drowns in noise; further, a leak may well lie between them.
NEAREST_PAIR_M, FURTHEST_PAIR_M = 10.0, 500.0
_FURTHEST_PAIR_SHARE = 0.15  # of the distance between the outermost transducers


@dataclass(frozen=True)
class Transducer:
    column: int
    name: str
    at_m: float
    node: str | None  # None if the host polls it


@dataclass(frozen=True)
class WaveStation:
    """One transducer, or a pair, in the order of their places."""

    transducers: tuple[Transducer, ...]

    @property
    def is_pair(self) -> bool:
        return len(self.transducers) == 2

    @property
    def spacing_m(self) -> float:
        return self.transducers[-1].at_m - self.transducers[0].at_m

    @property
    def at_m(self) -> float:
        return (self.transducers[0].at_m + self.transducers[-1].at_m) / 2

    @property
    def name(self) -> str:
        return " and ".join(transducer.name for transducer in self.transducers)

    def inner(self, side: int) -> Transducer:
        """The one nearer to a stretch that lies towards the outlet (1) or the inlet (-1)."""
        return self.transducers[-1 if side > 0 else 0]

    def outer(self, side: int) -> Transducer:
        return self.inner(-side)

    def only(self, columns: set[int]) -> "WaveStation | None":
        left = tuple(t for t in self.transducers if t.column in columns)
        return WaveStation(left) if left else None


def find_stations(site: LineSite, columns: set[int] | None = None) -> list[WaveStation]:
    """From the inlet on, of these channels or of all. There are none unless there are two."""
    nodes = {i: node.name for node in site.nodes for i in site.channels_on(node)}
    transducers = sorted(
        (
            Transducer(i, channel.name, site.line.position_m(channel.at), nodes.get(i))
            for i, channel in enumerate(site.channels)
            if channel.measures == "pressure" and (columns is None or i in columns)
        ),
        key=lambda transducer: transducer.at_m,
    )
    if not transducers:
        return []
    reach_m = transducers[-1].at_m - transducers[0].at_m
    furthest_m = min(FURTHEST_PAIR_M, _FURTHEST_PAIR_SHARE * reach_m)
    groups: list[list[Transducer]] = []
    for transducer in transducers:
        if groups and transducer.at_m - groups[-1][0].at_m <= furthest_m:
            groups[-1].append(transducer)
        else:
            groups.append([transducer])
    return [_station(group) for group in groups] if len(groups) > 1 else []


def _station(group: list[Transducer]) -> WaveStation:
    """A pair needs one clock, so one node."""
    pairs = [
        WaveStation((first, last))
        for first in group
        for last in group
        if last.at_m - first.at_m >= NEAREST_PAIR_M and first.node == last.node
    ]
    return max(pairs, key=lambda pair: pair.spacing_m, default=WaveStation((group[0],)))


def stretches(count: int) -> list[tuple[int, int]]:
    """Between neighbours, and then across each inner station, which is deaf to a leak beside it."""
    return [*pairwise(range(count)), *((i, i + 2) for i in range(count - 2))]


def fast_columns(site: LineSite) -> set[int]:
    """The channels that a node samples fast enough. It only polls a Modbus transducer."""
    fast = (node for node in site.nodes if node.rate >= SLOWEST_HZ)
    return {i for node in fast for i in site.channels_on(node) if not site.channels[i].modbus}
