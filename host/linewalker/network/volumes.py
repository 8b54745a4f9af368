"""Parts of the plumbing as stores of fluid: what each holds, and which sensors tell of it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.units import STANDARD_K
from linewalker.network.graph import Link, Network
from linewalker.network.hydraulics import darcy, density_law, expansion_k
from linewalker.site.channel import Channel

GAS_PA = 6e6  # at which a gas's properties are taken
_USUAL_M_S = {False: 2.0, True: 6.0}  # of a liquid, and of a gas
_HEAT_CAPACITY_J_KG_K = 2200.0
_HEAT_TRANSFER_W_M2_K = 3.0  # of a buried pipe
_LEAST_SHARE = 1e-4  # of a volume, for which a sensor counts as one of its own


@dataclass(frozen=True)
class Volume:
    """Some links. `taps` are columns of pressures, and each stands for its share of the volume.

    `gaps_s` is how long a wave takes from each tap to the farther of its neighbours.
    """

    links: tuple[int, ...]
    names: tuple[str, ...]  # of its links and junctions
    pipes: tuple[str, ...]
    taps: np.ndarray
    shares: Floats
    gaps_s: Floats
    is_gas: bool
    mass_kg: float
    length_m: float
    capacity_kg_pa: float
    crossing_s: float
    filling_s: float  # resistance times capacity, at a usual flow
    cooling_s: float
    expansion_k: float

    @property
    def settling_s(self) -> float:
        """The time constant with which a disturbance between its ends dies away."""
        return self.crossing_s + self.filling_s / math.pi**2

    @property
    def creep_kg_s(self) -> float:
        """A flow that is as good as none: a hundredth of a usual one."""
        return self.mass_kg / self.length_m * _USUAL_M_S[self.is_gas] / 100

    def pa_per_k(self, p_pa: Any) -> Any:
        """What a kelvin adds to the pressure, while it is shut."""
        return self.expansion_k * (p_pa if self.is_gas else self.mass_kg / self.capacity_kg_pa)


class Volumes:
    """A network cut at its sensors, from which volumes are taken."""

    def __init__(self, network: Network, channels: Sequence[Channel]) -> None:
        self.network, self.channels = network.divided(), list(channels)
        self.junctions = [self.network.junction_at(place) for place in self.network.places]
        self.taps = self.having("pressure")
        self.offtakes = [i for i in self.having("flow") if getattr(channels[i], "offtake", False)]
        self.meters = [i for i in self.having("flow") if i not in self.offtakes]

    def having(self, measures: str) -> list[int]:
        return [i for i, channel in enumerate(self.channels) if channel.measures == measures]

    def ends_of(self, links: Iterable[int]) -> set[int]:
        return {j for i in links for j in (self.network.links[i].start, self.network.links[i].end)}

    def between_taps(self, links: Iterable[int]) -> list[list[int]]:
        return self.network.groups(links, (self.junctions[i] or 0 for i in self.taps))

    def downstream(self, meter: int) -> list[int]:
        """The links into which what passes a meter flows on."""
        network, junction = self.network, self.junctions[meter] or 0
        metered = np.flatnonzero(network.metered(network.places[meter])).tolist()
        links = [i for i in metered if network.links[i].start == junction]
        links = links or network.leaving(junction)
        for i in links:
            links += [k for k in network.leaving(network.links[i].end) if k not in links]
        return sorted(links)

    def enclosed(
        self, meters: Sequence[int], shut: Sequence[int] = ()
    ) -> list[tuple[list[int], Floats]]:
        """The groups of links that only these meters, offtakes and shut links lead out of.

        Each comes with the sign of every channel's flow into it.
        """
        network = self.network
        nodes = [[link.start, link.end] for link in network.links]
        sides, count = {}, len(network.junctions)
        for meter in meters:
            # A meter parts its junction, and the links that it measures go with the new half.
            outer, metered = self.junctions[meter], network.metered(network.places[meter])
            for i in np.flatnonzero(metered).tolist():
                enters = int(network.links[i].end == self.junctions[meter])
                outer, nodes[i][enters] = nodes[i][enters], count
                sides[meter] = (count, outer) if enters else (outer, count)
            count += 1
        part = list(range(count))
        for i in set(range(len(nodes))) - set(shut):
            a, b = (part[node] for node in nodes[i])
            part = [a if p == b else p for p in part]
        found = []
        for own in sorted(set(part) - {part[j] for j in network.sources + network.sinks}):
            links = [i for i, (a, _) in enumerate(nodes) if part[a] == own and i not in shut]
            signs = np.zeros(len(self.channels))
            for meter, (behind, ahead) in sides.items():
                signs[meter] = (part[ahead or 0] == own) - (part[behind or 0] == own)
            signs[[i for i in self.offtakes if part[self.junctions[i] or 0] == own]] = -1
            found += [(links, signs)] * any(network.links[i].is_pipe for i in links)
        return sorted(found, key=lambda pair: pair[0])

    def volume(self, links: Sequence[int], *, own_taps: bool = False) -> Volume:
        """It must have a pipe. With `own_taps`, no sensor beyond its ends speaks for it."""
        network, ends = self.network, self.ends_of(links)
        pipes = [network.links[i] for i in links if network.links[i].is_pipe]
        mass, capacity, crossing, filling, expansion = np.transpose([_sizes(p) for p in pipes])
        stored = np.zeros(len(network.junctions))
        np.add.at(stored, [(p.start, p.end) for p in pipes], capacity[:, None] / 2)
        taps = np.array([i for i in self.taps if not own_taps or self.junctions[i] in ends], int)
        shares = stored @ self._interpolation(taps) / capacity.sum()
        taps, shares = taps[shares > _LEAST_SHARE], shares[shares > _LEAST_SHARE]
        gaps_s = np.zeros(len(taps))
        for group in self.between_taps(links):
            gap_s = sum(_sizes(network.links[i])[2] for i in group if network.links[i].is_pipe)
            beside = [self.junctions[tap] in self.ends_of(group) for tap in taps]
            gaps_s = np.maximum(gaps_s, gap_s * np.array(beside))
        wall_m2 = sum(math.pi * p.diameter_m * p.length_m for p in pipes)
        names = [network.links[i].name for i in links] + [network.junctions[j] for j in ends]
        return Volume(
            tuple(links), tuple(dict.fromkeys(names)), tuple(dict.fromkeys(p.name for p in pipes)),
            taps, shares / (shares.sum() or 1.0), gaps_s, pipes[0].fluid.is_gas, mass.sum(),
            sum(p.length_m for p in pipes), capacity.sum(), crossing.sum(),
            filling.sum() * crossing.sum(),
            mass.sum() * _HEAT_CAPACITY_J_KG_K / (wall_m2 * _HEAT_TRANSFER_W_M2_K),
            expansion @ mass / mass.sum(),
        )  # fmt: skip

    def _interpolation(self, taps: np.ndarray) -> Floats:
        """Each junction's pressure from the taps': straight along pipes, and level beyond them."""
        network = self.network
        longest_m = max(link.length_m for link in network.links)
        # Pressure jumps at any other link, which therefore joins only what has no tap of its own.
        ties = [longest_m / link.length_m if link.is_pipe else 1e-6 for link in network.links]
        matrix = network.incidence * ties @ network.incidence.T + 1e-12 * np.eye(
            len(network.junctions)
        )
        read = np.equal.outer(np.arange(len(matrix)), [self.junctions[i] or 0 for i in taps]) * 1.0
        tapped = read.any(axis=1)
        matrix[tapped] = np.diag(read.sum(axis=1))[tapped]
        return np.linalg.solve(matrix, read)


def _sizes(pipe: Link) -> tuple[float, float, float, float, float]:
    """Its mass, capacity, crossing time, friction over impedance, and expansion."""
    fluid = pipe.fluid
    density, slope, _ = density_law(fluid, GAS_PA, STANDARD_K)
    slowness, speed_m_s = math.sqrt(slope), _USUAL_M_S[fluid.is_gas]
    drag = darcy(pipe, density * pipe.area_m2 * speed_m_s) * pipe.length_m / pipe.diameter_m
    return (
        density * pipe.volume_m3, slope * pipe.volume_m3, slowness * pipe.length_m,
        drag * speed_m_s * slowness, expansion_k(fluid),
    )  # fmt: skip
