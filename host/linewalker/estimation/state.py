"""A state vector as named blocks, and the noise that each state gains."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from linewalker.base.samples import Floats

_ROUNDING = 1e-7  # of a state's scale in a tick, which keeps the covariance positive


class StateLayout:
    """`scales` are the states' usual sizes, and `prior_sd` what is known before any reading."""

    def __init__(self) -> None:
        self.scales: Floats = np.empty(0)
        self.prior_sd: Floats = np.empty(0)

    def __len__(self) -> int:
        return len(self.scales)

    def block(self, count: int, scale: ArrayLike, prior_share: ArrayLike) -> slice:
        first, scales = len(self), np.broadcast_to(scale, count)
        self.scales = np.append(self.scales, scales)
        self.prior_sd = np.append(self.prior_sd, scales * np.asarray(prior_share))
        return slice(first, len(self))


def indices(block: slice) -> np.ndarray:
    return np.arange(block.start, block.stop)


class ProcessNoise:
    """By tick and state: the share that is `kept`, and the variance that it gains.

    That is `fixed`, plus `learned` times a level that the data teach.
    """

    def __init__(self, ticks: int, layout: StateLayout) -> None:
        self.kept, self.learned = np.ones((ticks, len(layout))), np.zeros((ticks, len(layout)))
        self.fixed = self.learned + (_ROUNDING * layout.scales) ** 2

    def fade(self, block: slice, kept: Any, fixed: Any = 0.0, learned: Any = 0.0) -> None:
        """For states that return to zero, and whose variances settle at these."""
        self.kept[:, block] = kept
        self.fixed[:, block] += fixed * (1 - kept**2)
        self.learned[:, block] = learned * (1 - kept**2)
