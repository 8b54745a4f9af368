"""What can surprise a line's filter: a leak anywhere, a sensor's error, a change of friction, or
one of the temperature at an inlet."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.estimation.causes import Candidates
from linewalker.estimation.state import indices
from linewalker.kinds.line.model.space import Space

LEAK, SENSOR, FRICTION, INLET = range(4)
_PLACES_A_PIECE = 16


class Hypotheses:
    """Arrays are by candidate.

    A subject is a leak's piece of pipe, a sensor, or a span counted from 1; 0 is every span.
    """

    def __init__(self, space: Space) -> None:
        grid, self._grid = space.grid, space.grid
        blocks = [indices(block) for block in (space.leaks, space.errors.offsets, space.friction)]
        blocks.append(space.t.start + np.array(space.feeds * grid.has_thermometer, int))
        self.states = np.concatenate(blocks)
        nodes, sensors, spans, inlets = map(len, blocks)
        self.biases, self.frictions = (
            slice(nodes, nodes + sensors),
            slice(nodes + sensors, nodes + sensors + spans),
        )
        pieces = np.repeat(np.arange(len(grid.pipes)), _PLACES_A_PIECE + 1)
        shares = np.tile(np.linspace(0, 1, _PLACES_A_PIECE + 1), len(grid.pipes))
        others = np.arange(nodes, len(self.states))
        first, second = (np.append(ends[pieces], others) for ends in (grid.starts, grid.ends))
        kinds = np.repeat([LEAK, SENSOR, FRICTION, INLET], [len(pieces), sensors, spans, inlets])
        self.kinds, self.shares = kinds, np.append(shares, 0.0 * others)
        self.subjects = np.concatenate([pieces, *map(np.arange, (sensors, spans, inlets))])
        groups = np.where(kinds == SENSOR, self.subjects, -1 - kinds)
        scales = space.layout.scales[self.states][first]
        self.candidates = Candidates(first, second, self.shares, groups, scales)
        self.is_leak = self.kinds == LEAK
        self.pieces = np.where(self.is_leak, self.subjects, 0)
        self.lengths_m = grid.lengths_m[self.pieces] * self.is_leak

    def nodes(self, candidate: int) -> Floats:
        """The share of a leak that each node has."""
        grid, piece, weights = (
            self._grid,
            self.pieces[candidate],
            np.zeros(len(self._grid.junctions)),
        )
        weights[[grid.starts[piece], grid.ends[piece]]] = (
            1 - self.shares[candidate],
            self.shares[candidate],
        )
        return weights

    def place(self, candidate: int) -> tuple[str, float]:
        pipe = self._grid.pipes[self.pieces[candidate]]
        return pipe.name, float(pipe.offset_m + self.shares[candidate] * pipe.length_m)

    def of_sensor(self, sensor: int) -> int:
        """The candidate that is its error."""
        return int(np.count_nonzero(self.is_leak)) + sensor

    def to_nodes_m(self, candidate: int) -> Floats:
        """From a leak to each node, along the pipes."""
        grid, piece, share = self._grid, self.pieces[candidate], self.shares[candidate]
        return np.minimum(
            grid.apart_m[grid.starts[piece]] + share * grid.lengths_m[piece],
            grid.apart_m[grid.ends[piece]] + (1 - share) * grid.lengths_m[piece],
        )

    def distances_m(self, candidate: int) -> Floats:
        """From one leak to every other."""
        grid, piece, share = self._grid, self.pieces[candidate], self.shares[candidate]
        to_nodes = self.to_nodes_m(candidate)
        around = np.minimum(
            to_nodes[grid.starts[self.pieces]] + self.shares * self.lengths_m,
            to_nodes[grid.ends[self.pieces]] + (1 - self.shares) * self.lengths_m,
        )
        return np.where(self.pieces == piece, np.abs(self.shares - share) * self.lengths_m, around)
