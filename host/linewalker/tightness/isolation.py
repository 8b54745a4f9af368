"""Which sections between valves and pumps are shut, by what their channels read."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.network.volumes import Volumes
from linewalker.signals.noise import NO_FLOW

SETTLINGS = 8  # in which the pressures of a section that has just stopped, or moved, even out
UNSEEN_SD = 0.2  # of a section's change of temperature, that a few thermometers may miss
_THIN_GAS = 0.1  # of a usual density, since the site does not say at what pressure it runs


class Isolation:
    """`sections` are those that have a pipe and a pressure."""

    def __init__(self, volumes: Volumes) -> None:
        self.volumes, network = volumes, volumes.network
        passive = (i for i, link in enumerate(network.links) if link.kind not in ("valve", "pump"))
        piped = [g for g in network.groups(passive) if any(network.links[i].is_pipe for i in g)]
        sections = [volumes.volume(links, own_taps=True) for links in piped]
        self.sections = [section for section in sections if len(section.taps)]
        self.thermometers = [
            [i for i in volumes.having("temperature") if volumes.junctions[i] in ends]
            for ends in (volumes.ends_of(section.links) for section in self.sections)
        ]
        self._flows = volumes.having("flow")
        self._moved = volumes.having("opening") + volumes.having("speed")
        creeps = (s.creep_kg_s * (_THIN_GAS if s.is_gas else 1) for s in sections)
        openings = volumes.having("opening")
        self.shows_flow = np.array([i not in openings for i in self._flows + self._moved], bool)
        self._greatest = min(creeps, default=0.0) / NO_FLOW
        self.signs = sum(
            (signs for _, signs in volumes.enclosed(volumes.meters)),
            np.zeros(len(volumes.channels)),
        )
        self._known: dict[bytes, np.ndarray] = {}

    def closed(self, values: Floats) -> np.ndarray:
        """By row, which of the meters, valves and pumps pass nothing, each by the same share."""
        flows = np.abs(values[:, self._flows])
        # The second greatest, so that one wild meter does not make the others seem still.
        agreed = np.sort(np.nan_to_num(flows), axis=1)[:, -2:].min(axis=1, initial=1e9)
        greatest = np.maximum.accumulate(np.append(self._greatest, agreed))
        self._greatest = greatest[-1]
        still = flows <= NO_FLOW * greatest[1:, None]
        return np.hstack([still, values[:, self._moved] <= NO_FLOW])

    def shut(self, closed: np.ndarray) -> np.ndarray:
        """Which sections have every way in and out closed, given one row of `closed`."""
        if (key := closed.tobytes()) not in self._known:
            volumes, places = self.volumes, self.volumes.network.places
            still = {i for i, c in zip(self._flows + self._moved, closed, strict=True) if c}
            stopped = [places[i].link or 0 for i in self._moved if i in still]
            flowing = [i for i in self._flows if i not in still]
            links: set[int] = set()
            for own, signs in volumes.enclosed([i for i in volumes.meters if i in still], stopped):
                passes = any(
                    signs[i] or i in volumes.meters and places[i].link in own for i in flowing
                )
                links |= set() if passes else set(own)
            self._known = dict(list(self._known.items())[-100:])
            self._known[key] = np.array([links >= set(s.links) for s in self.sections], bool)
        return self._known[key]

    def runs(self, states: np.ndarray, width: int) -> list[tuple[slice, np.ndarray]]:
        """The runs of like rows, each with its `shut`. The first `width` columns are `closed`."""
        starts = [0, *(1 + np.flatnonzero((states[1:] != states[:-1]).any(axis=1))).tolist()]
        spans = zip(starts, [*starts[1:], len(states)], strict=True)
        return [(slice(a, b), self.shut(states[a, :width])) for a, b in spans]
