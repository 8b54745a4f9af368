"""What a line's model is not told of heat: what warms its inlets, and where a gas's fronts are."""

import math
from statistics import median

import numpy as np

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.estimation.sensor_errors import Levels
from linewalker.kinds.line.model.space import COOLING_S, DAILY_RAD_S, Space

_MODEL_K = 0.06  # in an hour, that the model misses
# By which an inlet changes in an hour, and for a relative rise of its pressure. The first of each
# is beside the states for the day and for compression; with thermometers there are none.
_INLET_K, _COMPRESSION_K = (0.2, 0.5), (30.0, 100.0)
_TURNING = 0.1  # of the flow, below which an end may be about to take in other gas
# The soil and the wall change by this share of their first uncertainty, and are unknown again after
# a front so high.
_SOIL_AN_HOUR, _NOVEL_K = 0.01, 20.0
_MISPACKED = 0.025  # of the recent flow into the pack, which unread heat may add or take
_WIDTH = 0.15  # of the line, over which the grid spreads a front
_SMEARED = 0.3  # of a front, that the grid and the soil put in the wrong place


class Warming:
    """The known signals that the `daily` and `warming` states scale, from the sensors' levels."""

    def __init__(self, space: Space, levels: Floats) -> None:
        self._space, grid = space, space.grid
        self._mix = (grid.is_meter / max(grid.is_meter.sum(), 1))[None]
        if space.is_gas:  # each feed's pressure, over that of a compressor's suction
            taps = np.eye(len(levels))[[grid.nearest_tap(n) for n in range(len(grid.junctions))]]
            suctions = np.sign(grid.supply[space.feeds].clip(0) @ (grid.supply < -1e-9).T).round()
            self._mix = taps[space.feeds] - suctions @ taps
        self._last, self._recent = self._mixed(levels[None]), np.zeros(len(space.cooling_s))

    def _mixed(self, levels: Floats) -> Floats:
        """Not as a matrix product, whose rounding would depend on how many rows there are."""
        values = np.log(levels.clip(1.0)) if self._space.is_gas else levels
        return np.where(self._mix, values[:, None] * self._mix, 0).sum(axis=2)

    def take(self, t_s: Floats, dt_s: Floats, levels: Floats) -> Floats:
        """A row a tick. `dt_s` is a column."""
        space, mixed = self._space, self._mixed(levels)
        rises, self._last = np.nan_to_num(np.diff(mixed, axis=0, prepend=self._last)), mixed[-1:]
        daily = np.column_stack([np.cos(DAILY_RAD_S * t_s), np.sin(DAILY_RAD_S * t_s)])
        if space.is_gas:
            return np.hstack([daily * DAILY_RAD_S * dt_s, rises])
        recent = np.exp(-dt_s / space.cooling_s)
        for kept, rise in zip(recent, rises, strict=True):
            kept[:] = self._recent = kept * self._recent + rise
        return np.hstack([daily, recent])


class HeatNoise:
    """`front_k` is the height of the greatest front that has lately passed."""

    def __init__(self, space: Space, levels: Levels) -> None:
        self._space, self._levels, grid = space, levels, space.grid
        self.front_k = self._packed = 0.0
        self._passing_s = _WIDTH * space.content_kg / space.flow
        self._recent, self._feeding = np.zeros(len(grid.junctions)), [0.0] * len(grid.tips)
        turning = np.ones(len(self._recent))
        turning[[grid.starts, grid.ends]] = _TURNING * space.pipes.sizes.flow
        self._fed = (grid.supply / turning[:, None])[grid.tips]
        self._taps = [grid.nearest_tap(node) for node in grid.tips]
        self._soil = space.layout.prior_sd[space.heat] ** 2

    def add(self, Q: Floats, x: Floats, change: Floats, moved: Floats, dt_s: float) -> None:
        """To the variances Q of a step from `x`, for which this change is predicted.

        `moved` is by sensor, as in `SEEN`.
        """
        space, is_read, recent = self._space, self._space.grid.has_thermometer, self._recent
        passed, rises = dt_s / self._passing_s, change[space.p]
        recent *= math.exp(-passed)
        recent += change[space.t] - space.kelvins_a_pa * space.adiabatic(x) * rises
        for node, fed in zip(space.grid.tips, self._feeding, strict=True):
            recent[node] *= fed < 1
        fronts = (recent - median(recent.tolist())) ** 2
        highest = max(fronts.tolist())
        self.front_k = max(self.front_k * math.exp(-passed * _WIDTH), highest**0.5)
        # Unread heat shows as a change of friction, so it has the level that is learned for that.
        unread = space.daily_k**2 * self._levels.factors[space.friction.start]
        hours, passed = dt_s / HOUR_S * (1.0 if is_read else unread), min(passed, 1)
        variances = _MODEL_K**2 * hours + _SMEARED**2 * passed * fronts
        before, self._feeding = self._feeding, self._fed.dot(x[space.free]).tolist()
        for node, tap, *feeding in zip(
            space.grid.tips, self._taps, before, self._feeding, strict=True
        ):
            if min(feeding) > 1:
                compressed = _COMPRESSION_K[is_read] ** 2 * moved[tap] / space.pressure**2
                variances[node] = _INLET_K[is_read] ** 2 * hours + compressed
            elif feeding[1] > (-1 if is_read else 1):
                variances[node] = _NOVEL_K**2
        Q[space.t] += variances
        Q[space.heat] += (_SOIL_AN_HOUR**2 * hours + highest / _NOVEL_K**2 * passed) * self._soil
        packed = (rises.dot(space.volumes) * space.capacity_kg_pa / dt_s) ** 2
        self._packed += (packed - self._packed) * min(2 * dt_s / COOLING_S, 1)
        Q[space.mispacked] += _MISPACKED**2 * self._packed * 4 * dt_s / COOLING_S
