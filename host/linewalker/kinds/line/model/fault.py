"""One fault of a line, as it is followed from its first cause to its end."""

import math
from dataclasses import dataclass, field

from linewalker.base.events import Event
from linewalker.estimation.causes import Cause


@dataclass(eq=False)
class LineFault:
    """Sizes are in its state's unit. `settled` is the part that the filter has been handed, and
    `base` what the state held before. The first of its `causes` places it, until it is `fixed`."""

    kind: int
    candidate: int
    onset_s: float
    first_s: float  # when it was first chosen
    causes: list[Cause] = field(default_factory=list)
    is_fixed: bool = False
    size: float = 0.0
    settled: float = 0.0
    base: float = 0.0
    peak: float = 0.0
    sd: float = 0.0
    place_sd_m: float = 0.0
    reading: float = 0.0  # a sensor's, at its onset
    pumped_kg: float = 0.0  # until then
    is_frozen: bool = False
    pace: float = 0.0  # at which it has lately changed, each second
    paced: tuple[float, float] = (0.0, 0.0)  # the time and the size from which that is next found
    is_over: bool = False
    chosen_s: float = 0.0  # when it last was
    most_settled: float = 0.0
    proven: float = 0.0  # the most that it has surely been
    gone_s: float = math.inf  # since when it has seemed to be over
    event: Event | None = None
    full_rates: dict[str, float | None] = field(default_factory=dict)  # before it fell

    @property
    def lead(self) -> Cause | None:
        return None if self.is_fixed else self.causes[0]
