"""A state vector as named blocks."""

import numpy as np
from numpy.typing import ArrayLike

from linewalker.base.samples import Floats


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
