"""What a real gas line has besides its pipe: a compressor station, and a wall that holds heat."""

from typing import Annotated

import numpy as np
from pydantic import Field

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats
from linewalker.site.tables import Duration, Fraction, Instant, Table, si
from linewalker_hil.scenario import eased


class GasDisturbances(Table):
    """A scenario's [disturbances]."""

    compressor_boost: Annotated[float, si("Pa", difference=True), Field(ge=0, le=1e7)] = 0.0
    compressor_heating: Annotated[float, si("K", difference=True), Field(ge=0, le=100)] = 0.0
    compressor_start: Instant = 0.0
    compressor_ramp: Instant = 1800.0
    compressor_run: Duration = 8 * HOUR_S
    compressor_every: Duration = DAY_S
    wall_share: Annotated[Fraction, Field(ge=0, le=0.9)] = 0.0

    def compressor(self, t_s: Floats) -> Floats:
        """What it adds to each of the model's boundaries."""
        since_s = np.maximum(t_s - self.compressor_start, 0) % self.compressor_every
        started, stopped = (
            eased(since_s, at, self.compressor_ramp) for at in (0, self.compressor_run)
        )
        running = (started - stopped) * (t_s >= self.compressor_start)
        return np.outer(running, [self.compressor_boost, 0, self.compressor_heating])
