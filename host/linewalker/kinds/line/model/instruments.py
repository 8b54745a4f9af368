"""What is assumed of a line's sensors, where the site does not say."""

import math

import numpy as np

from linewalker.base.samples import Floats
from linewalker.estimation.sensor_errors import Instruments
from linewalker.kinds.line.model.grid import Grid
from linewalker.kinds.line.site import AnyLineSite

# These are a pressure's, a meter's and a thermometer's, as data sheets commonly give them.
_ACCURACY, _DRIFT_A_DAY = (0.001, 0.005, 0.0015), (0.0002, 0.0004, 0.0003)
# These are for any line, and for one that is validated row by row.
_LAG_S = 5.0, 0.001  # transmitters are damped by up to 10 s, and SCADA scans take as long
_JITTER = 0.3, 0.045  # of a tick
_EXACT = 0.1, 1.5  # of its noise: the accuracy of a sensor that is held to that, and its tolerance


def instruments(site: AnyLineSite, grid: Grid, sizes: Floats, exact: Floats | None) -> Instruments:
    """`sizes` are a pressure's, a flow's and a temperature's. `exact` is a noise to hold to."""
    settings, drifts = site.line.leak, list(_DRIFT_A_DAY)
    if "daily_drift" in settings.model_fields_set:
        drifts[1] = settings.daily_drift / math.sqrt(2)
    kinds = np.where(grid.is_pressure, 0, 2 - grid.is_meter)
    channels, sizes = [site.channels[i] for i in grid.columns], sizes[kinds]
    stated = np.array([(c.accuracy, c.drift, c.lag) for c in channels], float).T
    usual = np.array([_ACCURACY, drifts, [_LAG_S[grid.is_validated]] * len(drifts)])[:, kinds]
    accuracies, daily, lags_s = np.where(np.isnan(stated), usual, stated)
    tolerances = accuracies / 2
    if exact is not None:
        accuracies, tolerances = np.outer(_EXACT, exact / sizes)
    lags_s, jitter = lags_s.clip(min(_LAG_S)), _JITTER[grid.is_validated]
    return Instruments(
        sizes, accuracies, daily, tolerances, lags_s, grid.is_meter, grid.is_pressure, jitter,
        grid.is_dense,
    )  # fmt: skip
