"""The tail of a start: what the balance still has to settle, which a stand repeats from run to run.

Unsteady friction, a line that chills and a chamber that warms all follow the flow with a lag.
Taking the earlier run's tail off lets a small fault be seen in the first seconds.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.flows.balance import FlowModel
from linewalker.kinds.feed.flows.phases import Gauge
from linewalker.kinds.feed.significance import TIE

_DECAYS_S = np.geomspace(0.3, 1.2, 25)
_LEAST_S = 1.5  # of running, that tell a tail from a drift


@dataclass(frozen=True)
class Tail:
    """What is left in each reading at `t_s`. Once fitted, that is for a Pa of the lag."""

    sizes: Floats
    decay_s: float = 1.0
    t_s: float = 0.0

    @classmethod
    def fit(cls, gauge: Gauge, times: Floats, rows: Floats, settled_s: float) -> Self | None:
        """From the rows of a start, and of the running that followed it."""
        circuit, start = gauge.circuit, times <= settled_s
        if times[-1] - settled_s < _LEAST_S or gauge.is_flowing(rows[0]):
            return None
        point, ages_s = np.median(rows[~start], axis=0), times[~start] - settled_s
        residuals = (rows[~start] - point) @ FlowModel(circuit, point).residuals.T
        fits = []
        for decay_s in _DECAYS_S:
            basis = np.column_stack([np.exp(-ages_s / decay_s), ages_s, 1 + 0 * ages_s])
            weights, squares, *_ = np.linalg.lstsq(basis, residuals)
            fits.append((np.log(squares + 1e-30).sum(), float(decay_s), weights[0]))
        misfit, decay_s, left = min(fits, key=lambda fit: fit[0])
        without = np.log(np.linalg.lstsq(basis[:, 1:], residuals)[1] + 1e-30).sum()
        left *= (without - misfit) * len(ages_s) > TIE * len(left)  # or it is only noise
        sizes = np.zeros(len(point))
        sizes[circuit.checked] = left / _lag_pa(gauge, times[start], rows[start], decay_s)
        return cls(sizes, decay_s)

    def after(self, gauge: Gauge, times: Floats, rows: Floats) -> Self:
        """What is left of the start in these rows."""
        lag_pa = _lag_pa(gauge, times, rows, self.decay_s)
        return replace(self, sizes=self.sizes * lag_pa, t_s=float(times[-1]))

    def at(self, times: Floats) -> Floats:
        ages = ((times - self.t_s) / self.decay_s).clip(-1)
        return np.outer(np.exp(-ages), self.sizes)


def _lag_pa(gauge: Gauge, times: Floats, rows: Floats, decay_s: float) -> float:
    """The flow less its own lagged value, as a share of it, times the drive."""
    flows = np.sqrt((gauge.drive_pa(rows) - gauge.doubt_pa(rows[-1])).clip(0))
    return float(np.diff(flows) @ np.exp((times[1:] - times[-1]) / decay_s) * flows[-1])
