"""The tail of a start: what the balance still has to settle, which a stand repeats from run to run.

Unsteady friction, a line that chills and a chamber that warms all leave one. Taking the earlier
run's off lets a small fault be seen in the first seconds.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.flows.model import Model
from linewalker.kinds.feed.flows.phases import Gauge

LONGEST_S = 5.0
_DECAYS_S = np.geomspace(0.1, 1.0, 12)
_SKIPPED_S = 0.3  # of the start, while the valve may still be moving
_LEAST_S = 2.0  # of running, that tell a tail from a drift


@dataclass(frozen=True)
class Tail:
    """Its clock starts as the drive passes `half_drive_pa`. `sizes` are then, for a Pa of span."""

    half_drive_pa: float
    decay_s: float
    sizes: Floats

    @classmethod
    def fit(cls, gauge: Gauge, times: Floats, rows: Floats, settled_s: float) -> Self | None:
        """From the rows of a start and of the running that followed it."""
        circuit, running = gauge.circuit, times >= settled_s
        if not circuit.is_watched or times[-1] - settled_s < _LEAST_S:
            return None
        point = np.median(rows[running], axis=0)
        half_pa = float(gauge.drive_pa(point)) / 2
        ages_s = times - times[np.argmax(gauge.drive_pa(rows) > half_pa)]
        used, span_pa = (
            (ages_s > _SKIPPED_S) & (times > settled_s - _SKIPPED_S),
            circuit.span(point),
        )
        residuals = (rows[used] - point) @ Model(circuit, point).residuals.T
        fits = []
        for decay_s in _DECAYS_S:
            basis = np.column_stack([np.exp(-ages_s / decay_s), ages_s, 1 + 0 * ages_s])[used]
            weights = np.linalg.lstsq(basis, residuals)[0]
            misfit = np.log(np.mean((residuals - basis @ weights) ** 2, axis=0) + 1e-30).sum()
            fits.append((misfit, decay_s, weights[0]))
        _, decay_s, first = min(fits, key=lambda fit: fit[0])
        sizes = np.zeros(len(point))
        sizes[circuit.checked] = first / span_pa
        return cls(half_pa, float(decay_s), sizes)

    def left(self, age_s: float, span_pa: float) -> Floats:
        return self.sizes * span_pa * np.exp(-max(age_s, _SKIPPED_S) / self.decay_s)
