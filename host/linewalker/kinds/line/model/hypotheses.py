"""What can surprise a line's filter: a leak anywhere, a sensor's error, or a change of friction."""

import numpy as np

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.estimation.causes import Candidates
from linewalker.estimation.state import indices
from linewalker.kinds.line.model.space import Space

LEAK, SENSOR, FRICTION = range(3)
_PLACES_A_PIECE = 12


class Hypotheses:
    """Each is a step and then a ramp. Arrays are by candidate.

    A subject is a leak's piece of pipe, a sensor, or a span counted from 1; 0 is every span.
    """

    def __init__(self, space: Space) -> None:
        grid, self._grid = space.grid, space.grid
        blocks = [indices(block) for block in (space.leaks, space.errors.offsets, space.friction)]
        self._states = np.concatenate(blocks)
        nodes, sensors, spans = map(len, blocks)
        self.biases, self.frictions = (
            slice(nodes, nodes + sensors),
            slice(nodes + sensors, len(self._states)),
        )
        pieces = np.repeat(np.arange(len(grid.pipes)), _PLACES_A_PIECE + 1)
        shares = np.tile(np.linspace(0, 1, _PLACES_A_PIECE + 1), len(grid.pipes))
        others = np.arange(nodes, len(self._states))
        first, second = (np.append(ends[pieces], others) for ends in (grid.starts, grid.ends))
        kinds = np.repeat([LEAK, SENSOR, FRICTION], [len(pieces), sensors, spans])
        self.kinds, self.grows = np.tile(kinds, 2), np.repeat([False, True], len(kinds))
        self.subjects = np.tile(np.concatenate([pieces, np.arange(sensors), np.arange(spans)]), 2)
        self.shares = np.tile(np.append(shares, 0.0 * others), 2)
        sd = np.tile(space.layout.scales[self._states][first], 2) / np.where(self.grows, HOUR_S, 1)
        groups = np.where(self.kinds == SENSOR, self.subjects, -1 - self.kinds)
        first, second = (np.append(each, each + len(self._states)) for each in (first, second))
        self.candidates = Candidates(first, second, self.shares, groups, sd**-2)
        self.is_leak = self.kinds == LEAK
        self.pieces = np.where(self.is_leak, self.subjects, 0)
        self.lengths_m = grid.lengths_m[self.pieces] * self.is_leak

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Each of the bank's hypotheses: its state, and whether it is a ramp."""
        return np.tile(self._states, 2), np.repeat([False, True], len(self._states))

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
        return pipe.name, pipe.offset_m + self.shares[candidate] * pipe.length_m

    def distances_m(self, candidate: int) -> Floats:
        """From one leak to every other, along the pipes."""
        grid, piece, share = self._grid, self.pieces[candidate], self.shares[candidate]
        to_nodes = np.minimum(
            grid.apart_m[grid.starts[piece]] + share * grid.lengths_m[piece],
            grid.apart_m[grid.ends[piece]] + (1 - share) * grid.lengths_m[piece],
        )
        around = np.minimum(
            to_nodes[grid.starts[self.pieces]] + self.shares * self.lengths_m,
            to_nodes[grid.ends[self.pieces]] + (1 - self.shares) * self.lengths_m,
        )
        return np.where(self.pieces == piece, np.abs(self.shares - share) * self.lengths_m, around)
