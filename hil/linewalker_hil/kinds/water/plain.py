"""A rolling median, as the plain detector to beat."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from linewalker.base.samples import Floats


@dataclass(frozen=True)
class RollingMedian:
    """Each signal's 3 min median, less its 90 min median of 10 min before, over the 97th percentile
    of that in the last 14 days. It alarms when so many `signals` pass the `threshold`.
    """

    signals: int
    threshold: float

    def __str__(self) -> str:
        return f"Rolling median, {self.signals} above {self.threshold:g}"

    def alarms_s(self, t_s: Floats, readings: Floats, precision: Floats) -> Floats:
        """Alarms within 30 min of each other are one."""
        table = pd.DataFrame(readings, pd.to_timedelta(t_s, "s"))
        before = (
            table.rolling("90min").median().shift(freq="10min").reindex(table.index, method="ffill")
        )
        change = (table.rolling("3min").median() - before).abs()
        usual = np.fmax(change.rolling("14D").quantile(0.97).to_numpy(), precision)
        raised_s = t_s[(change.to_numpy() > self.threshold * usual).sum(axis=1) >= self.signals]
        return raised_s[np.diff(raised_s, prepend=-np.inf) > 1800]
