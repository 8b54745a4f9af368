"""Timed samples, as every source gives them and every diagnosis takes them."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
# Waits for a sample, in usual steps: one was missed, whatever the jitter; and there is a gap.
MISSED_STEPS, GAP_STEPS = 1.6, 10
MOST_HELD = 4_000_000  # values that may wait in memory


class Quality(IntEnum):
    GOOD = 0
    MISSING = 1
    OUT_OF_RANGE = 2
    STUCK = 3
    SPIKE = 4
    STALE = 5


@dataclass(frozen=True)
class Block:
    """Rows of samples, a column for each of the site's channels, in its order.

    `t_s` counts from the first sample and always increases, not always evenly. `values` are in SI
    units, with flows in kg/s; a missing one is NaN.
    """

    t_s: Floats
    values: Floats
    quality: NDArray[np.uint8]

    @classmethod
    def of(cls, t_s: Floats, values: Floats) -> "Block":
        """A block whose only flaw is what is not a number."""
        missing = ~np.isfinite(values)
        return cls(t_s, np.where(missing, np.nan, values), missing.astype(np.uint8))

    @classmethod
    def join(cls, blocks: Sequence["Block"]) -> "Block":
        return cls(
            np.concatenate([block.t_s for block in blocks]),
            np.concatenate([block.values for block in blocks]),
            np.concatenate([block.quality for block in blocks]),
        )

    def __len__(self) -> int:
        return len(self.t_s)

    def __getitem__(self, rows: slice) -> "Block":
        return Block(self.t_s[rows], self.values[rows], self.quality[rows])

    def split(self, t_s: float) -> tuple["Block", "Block"]:
        """The rows before this time, and the rest."""
        row = int(np.searchsorted(self.t_s, t_s))
        return self[:row], self[row:]

    def trusted(self) -> Floats:
        """The values, with NaN wherever the quality is not good."""
        return np.where(self.quality == Quality.GOOD, self.values, np.nan)
