"""What a plan tells any later host about itself, in 16 registers. docs/feed.md has the layout.

`monitor` has only the site file, and the node may have been flashed with a baseline.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from linewalker.kinds.feed.distributed.knowledge import Knowledge
from linewalker.kinds.feed.site import MAX_BRANCHES

FORMAT = 1
_DISTRIBUTED, _LEARNED = 1, 2
_SPEED_STEP, _LAG_STEP_S, _REFLECTION_STEP = 1e-4, 1e-4, 1 / 30000
_LEAST_KG_S, _LOG_RATE_STEP = 1e-9, 1e-3
_ENDS, _RATES = 3, 3 + MAX_BRANCHES


@dataclass(frozen=True)
class Notes:
    model: str
    learned: bool  # from a baseline
    smallest_leaks_kg_s: list[float]  # a pipe
    knowledge: Knowledge = Knowledge()

    def words(self) -> list[int]:
        known, words = self.knowledge, np.zeros(_RATES + len(self.smallest_leaks_kg_s))
        words[0] = (
            FORMAT << 8 | _DISTRIBUTED * (self.model == "distributed") | _LEARNED * self.learned
        )
        words[1:_ENDS] = (known.speed or 0) / _SPEED_STEP, (known.valve_lag_s or 0) / _LAG_STEP_S
        if known.ends and len(known.ends) == 1:
            branches = np.array(known.ends[0])
            words[_ENDS : _ENDS + len(branches)] = (1 + branches) / _REFLECTION_STEP
        words[_RATES:] = np.log(np.array(self.smallest_leaks_kg_s) / _LEAST_KG_S) / _LOG_RATE_STEP
        return [int(word) for word in np.rint(words).clip(0, 0xFFFF)]

    @classmethod
    def read(cls, words: Sequence[int], pipes: int) -> Self | None:
        """None for a plan that has none."""
        if words[0] >> 8 < FORMAT:
            return None
        ends = [word * _REFLECTION_STEP - 1 for word in words[_ENDS : _ENDS + pipes - 1]]
        known = Knowledge(
            words[1] * _SPEED_STEP or None,
            (tuple(ends),) if words[_ENDS] else None,
            words[2] * _LAG_STEP_S or None,
        )
        rates = _LEAST_KG_S * np.exp(_LOG_RATE_STEP * np.array(words[_RATES : _RATES + pipes]))
        model = "distributed" if words[0] & _DISTRIBUTED else "lumped"
        return cls(model, bool(words[0] & _LEARNED), rates.tolist(), known)
