"""From ticks to the filter's rows."""

from dataclasses import replace

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.leak.budget import Budget
from linewalker.kinds.line.leak.conditioning import LOOKAHEAD, Conditioner, first_values
from linewalker.kinds.line.leak.layout import METER, PRESSURE, Layout
from linewalker.kinds.line.leak.pipe import stated_pipe
from linewalker.kinds.line.leak.transport import Transport
from linewalker.kinds.line.site import LineSite
from linewalker.signals.ticks import MEAN, Ticks

FIRST_TICKS = 36  # enough to know each channel's noise within a fifth
FEWEST_TICKS = 20  # where the baseline holds no more


class Preparation:
    """It begins from the `first` ticks, which are then to be given to `rows` like the rest."""

    def __init__(self, site: LineSite, layout: Layout, first: Ticks) -> None:
        values = first.channels[..., MEAN]
        pressures = _filled(values, layout)[layout.having(PRESSURE)]
        pressure = float(pressures.mean())
        pipe = stated_pipe(site, layout, pressure)
        if site.line.leak.friction == "colebrook":
            from linewalker.kinds.line.leak.paper import colebrook_friction

            if friction := colebrook_friction(pipe, pressures[0], pressures[-1]):
                pipe = replace(pipe, friction=friction, viscosity=0.0)
        nodes = layout.nodes(pipe.rho1 > 0)
        converted, _ = Transport(layout, pipe, nodes, pressure, first).take(first)
        self._transport = Transport(layout, pipe, nodes, pressure, first)
        self._step_s, self._latest = float(np.median(np.diff(first.times[:, 0]))), first[-1:]
        start = _filled(converted.channels[..., MEAN], layout)
        self.budget = Budget(site, layout, pipe, start, self._step_s)
        self._conditioner = Conditioner(self.budget.conditioning(), converted, start)

    def rows(self, ticks: Ticks) -> Floats:
        self._latest = ticks[-1:] if len(ticks) else self._latest
        return self._conditioner.rows(*self._transport.take(ticks))

    def last_rows(self) -> Floats:
        """Those that were waiting for later ticks, which will not come."""
        count = LOOKAHEAD
        times = self._latest.times + np.outer(np.arange(1, count + 1), [self._step_s, 0])
        return self.rows(Ticks(times, self._latest.channels.repeat(count, axis=0)))


def _filled(values: Floats, layout: Layout) -> Floats:
    """Each channel's first value. A silent pressure or meter gets what its neighbours read."""
    start, silent = first_values(values), np.flatnonzero(np.isnan(values).all(axis=0))
    for role in (PRESSURE, METER):
        heard = [j for j in layout.having(role) if j not in silent]
        for j in set(layout.having(role)) - set(heard) if heard else ():
            places = [layout.sensors[i].place for i in heard]
            start[j] = np.interp(layout.sensors[j].place, places, start[heard])
    return start
