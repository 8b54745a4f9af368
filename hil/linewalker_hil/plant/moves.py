"""A value that a scenario's moves take from one target to the next."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from linewalker.base.samples import Floats
from linewalker_hil.scenario import Move, eased

Targets = list[tuple[Move, float]]


class Moved:
    """A signal for the grid. Each call's times begin no earlier than the last call's."""

    def __init__(self, start: float, targets: Iterable[tuple[Move, float]]) -> None:
        self._start, self._left = start, deque(sorted(targets, key=lambda pair: pair[0].start))

    def __call__(self, t_s: Floats) -> Floats:
        # Moves that are over become the new starting point, so a long scenario stays cheap.
        while self._left and self._left[0][0].start + self._left[0][0].ramp < t_s[0]:
            self._start = self._left.popleft()[1]
        values = np.full(len(t_s), self._start, float)
        for move, target in self._left:
            if move.start > t_s[-1]:
                break
            values += (target - values) * eased(t_s, move.start, move.ramp)
        return values
