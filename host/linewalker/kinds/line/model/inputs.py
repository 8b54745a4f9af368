"""All that the filter needs of each tick, which the readings alone decide."""

from dataclasses import dataclass

import numpy as np

from linewalker.base.samples import Floats
from linewalker.estimation.conditioning import Conditioner
from linewalker.estimation.state import ProcessNoise
from linewalker.kinds.line.model.densities import Densities
from linewalker.kinds.line.model.heat import Warming
from linewalker.kinds.line.model.space import Space
from linewalker.kinds.line.model.symptoms import Symptoms
from linewalker.signals.noise import SURE_SDS
from linewalker.signals.ticks import COUNT, MEAN, Ticks

GAP_TICKS = 4
STIRRED = 0.002  # of the flow: the unrest at which the line itself has moved
_CUT_OFF, _CUT_OFF_TICKS = 0.005, 256  # a meter reads zero below about twice this share of the flow
_SHUT = 0.005  # the opening below which a valve is shut
_UNKNOWN = 1e60  # the variance of a reading that is missing
_MOVE_SETTLINGS = 2  # within which changes add up to one move
_USUAL_TICKS = 8  # over which a tick's length is averaged
_ECHO = 0.3  # of the line's bend and of its own, that any sensor may be off by
_LEAST_LAG_TICKS = 0.75  # as a tick's mean is not its middle value


@dataclass(frozen=True)
class Inputs:
    """A row a tick. The readings y are the sensors', the anchors' and then the shut valves'."""

    t_s: list[float]
    known_s: list[float]  # when it could be judged
    dt_s: list[float]
    tick_s: list[float]  # the usual one
    seen: np.recarray
    y: Floats
    noise: Floats  # the part of R that a poor fit widens
    transient: Floats  # and the rest
    aside: np.ndarray  # the sensors that are left out, for their symptoms
    densities: Floats  # at each node, over the stated one
    entries: Floats  # of H
    process: ProcessNoise
    weights: Floats  # of the states that drive the pipes
    is_moving: list[bool]
    is_typical: list[bool]  # unless one sensor alone has jumped
    unrest: list[float]  # how sharply the line itself bends, in kg/s
    salience: list[float]
    before: Floats  # the sensors' levels in the tick before, and the mass pumped until then
    moved: list[float]  # see `Space.moved`


class TickReader:
    """Turns ticks of the grid's sensors and valves into `Inputs`, starting from the `first`."""

    def __init__(self, space: Space, first: Ticks, symptoms: Symptoms | None) -> None:
        self._symptoms = symptoms
        self._space, grid, line = space, space.grid, space.site.line
        bands = np.array([line.resolution(space.site.channels[i]) for i in grid.columns], float)
        self._densities = {j: Densities(space, j, away_m) for j, away_m in grid.tracked.items()}
        sensors = first.channels[:, : len(grid.columns)].copy()
        for k, j in enumerate(self._densities, -len(self._densities)):
            stated = Densities(space, j, 0).take(0 * first.times[:, 0], first.channels[:, k, MEAN])
            sensors[:, j, MEAN] /= stated[0][:, 0]
        self.tick_s = float(np.median(np.diff(first.times[:, 0])))
        move_ticks = _MOVE_SETTLINGS * space.settling_s / self.tick_s
        least = space.stated_noise**2 / sensors[..., COUNT].max(axis=0).clip(1) * grid.is_validated
        sizes = space.errors.instruments.sizes
        self._conditioner = Conditioner(sensors, sizes, bands, least, move_ticks)
        self.first_levels = self._conditioner.first_levels
        self._t_s = first.times[0, 0] - self.tick_s
        self._last = np.append(self.first_levels, 0.0)
        self._warming = Warming(space, self.first_levels)

    def read(self, ticks: Ticks) -> Inputs:
        """Of all but the last of these, as each is judged beside the next."""
        space, grid, count = self._space, self._space.grid, len(self._space.grid.columns)
        t_s, sensors = ticks.times[:-1, 0], ticks.channels[:-1, :count].copy()
        following = ticks.channels[1:, :count, MEAN].copy()
        if grid.is_validated:  # an earlier reading would be too far off to stand in
            missing = ticks.channels[:, :count, COUNT] == 0
            sensors[missing[:-1], MEAN], following[missing[1:]] = np.nan, np.nan
        dt_s, self._t_s = np.diff(t_s, prepend=self._t_s)[:, None], t_s[-1]
        usual_s = np.empty(dt_s.shape)
        for k, step_s in enumerate(dt_s[:, 0].tolist()):
            self.tick_s += (min(step_s, 2 * GAP_TICKS * self.tick_s) - self.tick_s) / _USUAL_TICKS
            usual_s[k] = self.tick_s
        fronts = np.zeros((len(t_s), count))
        densities: Floats = np.ones((len(t_s), len(grid.junctions)))
        for k, (j, carried) in enumerate(self._densities.items(), -len(self._densities)):
            passed_kg = np.nan_to_num(sensors[:, j, MEAN]) * dt_s[:, 0]
            ratios, ranges = carried.take(passed_kg, ticks.channels[:-1, k, MEAN])
            sensors[:, j, MEAN] /= ratios[:, grid.sensor_nodes[j]]
            following[:, j] /= ratios[:, grid.sensor_nodes[j]]
            densities = ratios if grid.tracked[j] == max(grid.tracked.values()) else densities
            # The ticks in which a batch may arrive must add up to no evidence.
            fronts[:, j] = SURE_SDS * ranges * space.flow
        seen = self._conditioner.take(sensors, following)
        # When the line itself bends, more than one sensor shows it.
        scales = np.where(grid.is_pressure, space.impedance, grid.is_meter)
        bends = np.sort(seen.bend * (grid.is_meter + grid.is_pressure / space.impedance))
        unrest = bends[:, -2 - grid.is_dense, None]
        lag_ticks = np.maximum(space.errors.instruments.lags_s / usual_s, _LEAST_LAG_TICKS)
        transient = (lag_ticks * seen.bend * (unrest > 0)) ** 2
        transient += _ECHO**2 * ((unrest * scales) ** 2 + seen.bend**2) + seen.spike + fronts**2

        process = space.process_noise(seen, unrest, dt_s)
        process.fixed[:, space.p] += (dt_s > GAP_TICKS * usual_s) * (space.pressure / 10) ** 2
        at_rest = grid.is_meter & (seen.value == 0) & (seen.held < _CUT_OFF_TICKS)
        fading = 1 - process.kept[:, space.errors.flutter] ** 2
        cut_off = at_rest[:, space.errors.detailed] * (_CUT_OFF * space.flow) ** 2
        process.fixed[:, space.errors.flutter] += cut_off * fading

        _, values, variances = space.anchors
        shut, each = (
            ticks.channels[:-1, count : count + len(grid.valves), MEAN] < _SHUT,
            np.ones((len(t_s), 1)),
        )
        y = np.hstack([np.nan_to_num(seen.value - space.zeros), each * values, 0.0 * shut])
        others = [each * variances, np.where(shut, (STIRRED * space.flow + unrest) ** 2, _UNKNOWN)]
        aside = np.zeros(seen.shape, bool)
        if self._symptoms:
            aside = self._symptoms.take(t_s, seen, unrest * scales)
        transient = np.hstack(
            [np.where(np.isnan(seen.value) | aside, _UNKNOWN, transient), *others]
        )
        noise = np.pad(space.errors.white(seen, usual_s), ((0, 0), (0, y.shape[1] - count)))
        weights = np.ones((len(t_s), space.leaks.stop))
        flows = np.nan_to_num(seen.level[:, grid.is_meter]).max(axis=1, initial=0)
        pumped_kg = np.cumsum(np.append(self._last[-1], flows * dt_s[:, 0]))[1:]
        levels = np.vstack([self._last, np.column_stack([seen.level, pumped_kg])])
        weights[:, space.packing], self._last = (
            self._warming.take(t_s, dt_s, seen.level),
            levels[-1],
        )
        is_moving = np.sort(seen.still[:, scales > 0])[:, 1] <= GAP_TICKS * space.is_gas
        is_moving |= unrest[:, 0] > STIRRED * space.flow
        is_typical = (unrest[:, 0] > 0) | ~(seen.bend + seen.spike).any(axis=1)
        return Inputs(
            t_s.tolist(), ticks.times[1:, 1].tolist(), dt_s[:, 0].tolist(), usual_s[:, 0].tolist(),
            seen, y, noise, transient, aside, densities,
            space.errors.entries(seen.level, seen.rate / usual_s, seen.band), process, weights,
            is_moving.tolist(), is_typical.tolist(), unrest[:, 0].tolist(),
            seen.salience.max(axis=1).clip(0).tolist(), levels[:-1],
            space.moved(seen)[:, 0].tolist(),
        )  # fmt: skip
