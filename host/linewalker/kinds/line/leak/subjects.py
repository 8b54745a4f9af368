"""The faults that could explain an alarm, as directions in the filter's state."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from linewalker.base.durations import DAY_S
from linewalker.base.samples import Floats
from linewalker.kinds.line.leak import kalman as k
from linewalker.kinds.line.leak import state as st
from linewalker.kinds.line.leak.budget import Budget
from linewalker.kinds.line.leak.layout import METER, PRESSURE

Cause = Literal["loss", "sensor", "friction", "batch"]
_STILL_GROWING = 1.25  # of its rise: a ramp that ends so near the last row may not have ended
_LEAST_SPAN = 0.05  # of the length; a shorter span's loss is seen by its neighbours' tests
_PLACE_STEP = 0.05  # of the length, over which a loss's direction is differenced
_LEAST_PLACE_SD = 0.02  # of the length, so that the filter can always move a loss


@dataclass(frozen=True)
class Change:
    """It grows evenly from `onset_s` to `size`, over `rise_s`.

    A loss is in kg/s at `place`, from 0 to 1. Beside a meter it is also that meter's error, and
    below zero it is only that. A sensor's size is what it reads too high. Friction's is the
    logarithm of a ratio, and a batch's is how fast that grows. `index` is the sensor or the span.
    """

    cause: Cause
    size: float
    onset_s: float
    rise_s: float
    fitted_s: float
    index: int = -1
    place: float = 0.5
    size_sd: float = 0.0
    place_sd: float = 1.0
    onset_sd_s: float = 0.0
    significance: float = 0.0  # its size in deviations, given its onset and place
    lead: float = 0.0  # in chi-squared, over the best change of friction
    rival: int | None = None  # a sensor whose error fits about as well
    ends: tuple[int, ...] = ()  # of the line, 0 or 1, at which it may be
    walk: float = 0.0  # the variance a second with which its size goes on changing

    @property
    def is_growing(self) -> bool:
        return self.onset_s + _STILL_GROWING * self.rise_s > self.fitted_s


class Subjects:
    """`listed` has a loss at each node, then each other cause, as (cause, index)."""

    def __init__(self, budget: Budget) -> None:
        self._budget, grid, layout = budget, budget.grid, budget.layout
        self.nodes, spans = grid.nodes, range(grid.parameters - grid.frictions)
        # An end's meter, or an offtake's, errs just as a loss beside it would.
        own = [
            j
            for j, sensor in enumerate(layout.hydraulic)
            if sensor.role == PRESSURE or (sensor.role == METER and 0 < sensor.place < 1)
        ]
        self.listed: list[tuple[Cause, int]] = [("loss", i) for i in range(len(self.nodes))]
        self.listed += [("sensor", j) for j in own]
        self.listed += [("friction", -1), ("batch", -1)]
        if len(spans) > 1:
            self.listed += [("batch", s) for s in spans]
            # With no balance, a step of one span's friction is just what a leak shows.
            self.listed += [("friction", s) for s in spans if layout.has_balance]
        self.directions = np.array(
            [
                self.direction(cause, index, self.nodes[index] if cause == "loss" else 0.0)
                for cause, index in self.listed
            ]
        )
        stations = np.unique([0, 1, *layout.stations(METER), *layout.stations(PRESSURE)])
        middles = (stations[1:] + stations[:-1]) / 2
        places = sorted(
            middles[np.diff(stations) > _LEAST_SPAN], key=lambda place: abs(place - 0.5)
        )
        places += [place for place in layout.stations(METER) if place in (0, 1)]
        # Those that the detector tests at every tick. The first is a loss near the middle.
        self.tested = np.array(
            [self.direction("loss", place=place) for place in places]
            + [self.direction("sensor", j) for j in own]
        )

    def direction(self, cause: Cause, index: int = -1, place: float = 0.0) -> Floats:
        budget, grid = self._budget, self._budget.grid
        direction = np.zeros(budget.size)
        if cause == "loss":
            weights = [np.interp(place, self.nodes, unit) for unit in np.eye(len(self.nodes))]
            direction[grid.draws : grid.frictions] = weights
        elif cause == "sensor":
            direction[budget.sensors.errors + index * st.ERRORS + st.OFFSET] = 1.0
        else:
            spans = slice(grid.frictions, grid.parameters) if cause == "friction" else budget.slopes
            direction[spans][slice(None) if index < 0 else index] = 1.0
        return direction

    def along(self, change: Change) -> Floats:
        return self.direction(change.cause, change.index, change.place)

    def in_model(self, changes: list[Change], fixed: Change | None = None) -> k.Changes:
        """The filter goes on to correct each of the `changes`, but not one that is `fixed`."""
        every = [*changes, fixed] if fixed else changes
        figures, along = np.zeros((len(every), k.CHANGE)), np.zeros((len(every), self._budget.size))
        across = along.copy()
        for c, change in enumerate(every):
            fade_s = max(change.fitted_s - change.onset_s, self._budget.step_s)
            figures[c] = change.onset_s, change.rise_s, change.size, 0.0, 0.0, fade_s
            along[c] = self.along(change)
            if change is fixed:
                continue
            figures[c, k.SIZE_VARIANCE] = 4 * change.size_sd**2 + (change.size / 4) ** 2
            figures[c, k.WALK] = change.walk
            if change.cause == "batch":
                figures[c, k.FADE] = DAY_S
            if change.cause == "loss":
                low, high = (
                    max(change.place - _PLACE_STEP, 0.0),
                    min(change.place + _PLACE_STEP, 1.0),
                )
                moved = self.direction("loss", place=high) - self.direction("loss", place=low)
                across[c] = (
                    moved
                    / (high - low)
                    * change.size
                    * min(2 * change.place_sd + _LEAST_PLACE_SD, 0.5)
                )
        return k.Changes(figures, along, across, figures[:, k.BEGAN].copy())
