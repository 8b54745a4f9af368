"""What a treatment works sends out, day after day."""

from typing import Annotated

import numpy as np
from pydantic import Field

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats
from linewalker.site.tables import Duration, Fraction, Instant, Table, si

_KNOT_S = 300.0
_KNOTS = round(DAY_S / _KNOT_S)
_WANDER_MEMORY_S = 2 * DAY_S
_SET_POINT_EVERY_DAYS = 10


class WaterDisturbances(Table):
    """A water scenario's [disturbances]. See docs/water.md."""

    chlorine: Annotated[float, si("kg/m3"), Field(ge=0, le=1)] = 0.0
    half_life: Duration = 2 * DAY_S
    chlorine_demand: Annotated[float, Field(ge=-1000, le=1000)] = 1.0
    wander: Annotated[Fraction, Field(ge=0, le=0.3)] = 0.0
    dips: Annotated[Fraction, Field(ge=0, le=0.5)] = 0.0
    hourly_demands: Annotated[Fraction, Field(ge=0, le=0.5)] = 0.0
    pump_times: Annotated[Instant, Field(le=6 * HOUR_S)] = 0.0
    analysers: Annotated[bool, Field(strict=True)] = False
    grab_samples: Duration | None = None


class Waterworks:
    """One source's chlorine and minerals, as shares of their usual values.

    Both wander, and follow the day. The dose has set points, and dips when a pump starts: most
    days at about the same two hours, and now and then at any other. Minerals step when a second
    well is run.
    """

    def __init__(self, disturbances: WaterDisturbances, rng: np.random.Generator) -> None:
        self._wander, self._dips, self._rng = disturbances.wander, disturbances.dips, rng
        self._peak_s, self._pump_s, self._well_s = rng.uniform(0, DAY_S, 3)
        self._hardness = rng.uniform(0.8, 1.2)
        self._drift, self._set_point = rng.standard_normal(2), 0.0
        self._first, self._knots = 0, self._day()

    def at(self, t_s: Floats) -> Floats:
        """A row for each time, which never goes back by a day."""
        knots = (t_s // _KNOT_S).astype(int)
        while self._first + len(self._knots) <= knots[-1]:
            old = int(np.clip(knots[0] - self._first - _KNOTS, 0, len(self._knots)))
            self._first += old
            self._knots = np.vstack([self._knots[old:], self._day()])
        return self._knots[knots - self._first]

    def _day(self) -> Floats:
        rng, t_s = self._rng, _KNOT_S * np.arange(_KNOTS)
        kept, drifts = np.exp(-_KNOT_S / _WANDER_MEMORY_S), []
        for kick in (1 - kept**2) ** 0.5 * rng.standard_normal((_KNOTS, 2)):
            self._drift = kept * self._drift + kick
            drifts.append(self._drift)
        angle = 2 * np.pi * (t_s - self._peak_s) / DAY_S
        # The cycle's size changes from day to day, without a step at midnight.
        size = 1 + 0.4 * rng.standard_normal() * np.sin(np.pi * t_s / DAY_S) ** 2
        cycle = size * (np.cos(angle) + 0.4 * np.sin(2 * angle))
        dose, minerals = (self._wander * (np.array(drifts) + cycle[:, None])).T
        dose += self._set_point
        if rng.random() < 1 / _SET_POINT_EVERY_DAYS:
            step = self._wander * rng.standard_normal() - self._set_point
            dose += step * (t_s >= rng.uniform(0, DAY_S))
            self._set_point += step
        starts_s = self._pump_s + np.array([0, 11 * HOUR_S]) + HOUR_S * rng.standard_normal(2)
        for start_s in (*starts_s[rng.random(2) < 0.8], *rng.uniform(0, DAY_S, rng.poisson(0.2))):
            since = (t_s - start_s) % DAY_S / (HOUR_S * rng.uniform(0.3, 1.5))
            dose -= self._dips * rng.lognormal(0, 0.25) * np.exp(-(since**4))
        running = (t_s - self._well_s - HOUR_S * rng.standard_normal()) % DAY_S < 6 * HOUR_S
        minerals = minerals / 2 + running * self._dips / 2 * (rng.random() < 5 / 7)
        return np.column_stack([1 + dose, self._hardness + minerals]).clip(0)
