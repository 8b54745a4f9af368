"""A line's state: its pressures and flows, and all that is uncertain about it and its sensors."""

import math

import numpy as np
from scipy.optimize import least_squares

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA, STANDARD_K
from linewalker.estimation.conditioning import Conditioner
from linewalker.estimation.filters import differences
from linewalker.estimation.sensor_errors import Level, SensorErrors
from linewalker.estimation.state import StateLayout
from linewalker.kinds.line.model.grid import Grid
from linewalker.kinds.line.site import AnyLineSite
from linewalker.network import transient
from linewalker.network.hydraulics import GRAVITY, darcy, density_law, pipe_resistance

# Each pair is a liquid's and a gas's. A share is one standard deviation.
_LEAST_SPEED_M_S = 0.5, 2.0  # of the flow that shares refer to on a line at rest
_DAILY_K = 2.5, 1.0  # from day to night; a gas comes through a cooler
_FRICTION_AN_HOUR = 0.003, 0.0005  # a liquid's viscosity varies
_EXPONENT = 0.08, 0.03  # from rough pipe to smooth it spans 0.25
# These are a pressure's and a meter's, as data sheets commonly give them.
_ACCURACY, _DRIFT_A_DAY = (0.001, 0.005), (0.0002, 0.0004)
_FRICTION, _CAPACITY, _OF_A_SPAN = 0.4, 0.25, 0.08
_HEAD, _UNSTATED_HEAD = 0.002, 0.05  # of the pressure, with and without a liquid's elevation
_UNREPEATED = 0.02  # of a relative move of the line, by which friction and capacity change
_DAILY_MEMORY_S = 3 * DAY_S  # one day is much like the next
_UNSTEADY = 0.1  # of the flow, by which the first readings may be from steady
_FIRST_READINGS = 0.003  # of their sizes
_INCREDIBLE = 4.0  # deviations of a span's head or friction, past which the site is wrong there
_STATED = 0.05  # of a pressure that is stated, and not measured
_DROP_MOVES = 3.0  # times a relative move of the line, which a valve or a pump may have caused
_DROP_AN_HOUR = 0.02  # of the pressure, by which a valve's or a pump's may change unseen
# A gas warms as it is packed and cools over these times, so it seems to store more or less.
_WARMING_S, _WARMING = np.array([1200.0, 5400.0, 21600.0]), 0.2
_LEAST_HILL_M = 10.0
_DAILY_RAD_S = 2 * math.pi / DAY_S


class Space:
    """Sized by the sensors' first `levels`. Friction and capacity have a common factor first."""

    def __init__(self, site: AnyLineSite, grid: Grid, levels: Floats) -> None:
        self.site, self.grid, self.is_gas = site, grid, site.line.fluid.is_gas
        pressures = np.abs(levels[~grid.is_meter])
        self.pressure = max(float(np.nanmean(pressures)), ATMOSPHERE_PA)
        kelvin = site.line.ground_temperature or STANDARD_K
        laws = np.array([density_law(pipe.fluid, self.pressure, kelvin) for pipe in grid.pipes])
        self.rho, slope, by_kelvin = laws.T
        areas = np.array([pipe.area_m2 for pipe in grid.pipes])
        least = float((_LEAST_SPEED_M_S[self.is_gas] * self.rho * areas).max())
        self.flow = float(np.fmax.reduce(np.abs(levels[grid.is_meter]), initial=least))
        self.pipes = self._pipes(slope, areas)
        self.impedance = float(np.mean(slope**-0.5 / areas))  # Pa for each kg/s of a wave
        self.transit_s = float(grid.apart_m.max() * np.mean(slope**0.5))
        resistance = self.pipes.resistances * self.pipes.usual_flows / self.rho
        self.settling_s = self.transit_s + resistance.sum() * (self.pipes.volumes @ slope) / 4
        daily_k = site.line.leak.daily_temperature
        swung = min(self.flow, _DAILY_RAD_S * float(self.pipes.volumes @ self.rho))
        daily = (_DAILY_K[self.is_gas] if daily_k is None else daily_k) * swung
        self._lay_out(daily * float(np.mean(-by_kelvin / self.rho)))
        self._connect()

    def _pipes(self, slope: Floats, areas: Floats) -> transient.Pipes:
        grid, p = self.grid, self.pressure
        flows = self.flow * areas / areas.max()
        if self.is_gas:  # through zero, with the density and its slope right at the usual pressure
            bend = (slope - self.rho / p) / p
            densities = np.column_stack([0 * slope, slope - 2 * bend * p, bend])
        else:
            densities = np.column_stack([self.rho - slope * p, slope, 0 * slope])
        each = list(zip(grid.pipes, flows.tolist(), strict=True))
        self._exponents = np.array([math.log2(darcy(k, q / 2) / darcy(k, q)) for k, q in each])
        counts = len(grid.junctions), len(grid.pipes)
        return transient.Pipes(
            grid.starts, grid.ends, grid.lengths_m / areas,
            np.array([pipe_resistance(pipe, q) for pipe, q in each]), flows, grid.lengths_m * areas,
            np.array([pipe.rise_m for pipe in grid.pipes]), densities,
            np.full(counts[0], max(p - ATMOSPHERE_PA, ATMOSPHERE_PA)),
            np.repeat([p, self.flow], counts),
        )  # fmt: skip

    def _lay_out(self, daily_kg_s: float) -> None:
        grid, gas, spans = self.grid, self.is_gas, len(self.grid.span_names)
        self.layout = layout = StateLayout()
        self.p = layout.block(len(grid.junctions), self.pressure, 1.0)
        self.q = layout.block(len(grid.pipes), self.flow, 3.0)
        self.free = layout.block(grid.supply.shape[1], self.flow, 3.0)
        self.daily = layout.block(2, self.flow, daily_kg_s / self.flow + 1e-6)
        self.coupled = len(layout)
        given = 1.0 if self.site.line.leak.friction == "fit" else 1e-3
        self.friction = layout.block(
            1 + spans, 1.0, np.array([_FRICTION, *[_OF_A_SPAN] * spans]) * given
        )
        self.capacity = layout.block(1 + spans, 1.0, [_CAPACITY, *[_OF_A_SPAN] * spans])
        self.warming = layout.block(len(_WARMING_S) * gas, 1.0, _WARMING)
        self._packing_kg_s = np.zeros(len(_WARMING_S) * gas)
        self.exponent = layout.block(1, 1.0, _EXPONENT[gas])
        level = [not (gas or grid.pipes[i].elevation) for i in grid.spans.argmax(axis=0)]
        self.heads = layout.block(spans, self.pressure, np.where(level, _UNSTATED_HEAD, _HEAD))
        self.leaks = layout.block(len(grid.junctions), self.flow, 1e-6)
        self.drops = layout.block(len(grid.drops), self.pressure, 1.0)
        channels = [self.site.channels[i] for i in grid.columns]
        each = list(zip(channels, grid.is_meter.tolist(), strict=True))
        drifts = list(_DRIFT_A_DAY)
        if "daily_drift" in self.site.line.leak.model_fields_set:
            drifts[1] = self.site.line.leak.daily_drift / math.sqrt(2)
        self.errors = SensorErrors(
            layout, np.where(grid.is_meter, self.flow, self.pressure),
            np.array([c.accuracy or _ACCURACY[meter] for c, meter in each]),
            np.array([drifts[meter] if c.drift is None else c.drift for c, meter in each]),
            grid.is_meter,
        )  # fmt: skip
        self.friction_level = Level(1 + spans)
        self.unfit = np.zeros(spans, bool)  # whose pressures no flow accounts for

    def _connect(self) -> None:
        """The pipes' drivers, and every reading, as linear maps of the state."""
        grid, size, (m, n) = self.grid, len(self.layout), (len(self.grid.pipes), self.p.stop)
        of_pipes, of_nodes = np.zeros((4, m, size)), np.zeros((2, n, size))
        common = np.column_stack([np.ones(m), grid.spans])
        of_pipes[transient.FRICTION, :, self.friction] = common
        of_pipes[transient.CAPACITY, :, self.capacity] = common
        of_pipes[transient.EXPONENT, :, self.exponent] = 1
        along = grid.spans * grid.lengths_m[:, None]
        of_pipes[transient.HEAD, :, self.heads] = along / along.sum(axis=0)
        of_nodes[0, :, self.free], of_nodes[1, :, self.leaks] = grid.supply, np.eye(n)
        halves = np.bincount(np.append(grid.starts, grid.ends), np.tile(self.pipes.volumes, 2))
        self._shares = of_nodes[0, :, self.daily.start] = halves / halves.sum()
        self._drivers = np.vstack([*of_pipes, *of_nodes])[:, : self.leaks.stop]
        self._usual_drivers = np.zeros((len(self._drivers), 1))
        self._usual_drivers[transient.EXPONENT * m :][:m, 0] = self._exponents
        self.truth = self.widened(grid.rows)
        stated = {grid.node[j]: pa for j, pa in grid.network.stated_pa.items() if j in grid.node}
        # What is known of the pressures that no sensor reads, as rows, values and variances.
        unit = np.eye(size)
        rows = [unit[node] for node in stated]
        rows += [
            unit[a] - unit[b] - unit[i] for i, (a, b) in enumerate(grid.drops, self.drops.start)
        ]
        values = np.array([*stated.values(), *[0.0] * len(grid.drops)])
        sds = np.where(values, _STATED * values, _HEAD * self.pressure)
        self.anchors = np.reshape(rows, (-1, size)), values, sds**2

    def widened(self, rows: Floats) -> Floats:
        return np.pad(rows, ((0, 0), (0, len(self.layout) - rows.shape[1])))

    def _driven(self, states: Floats) -> Floats:
        return self._drivers @ states[: self.leaks.stop] + self._usual_drivers

    def step(self, states: Floats, dt_s: float, kept: Floats, is_packing: bool) -> Floats:
        """States side by side, `dt_s` later. `kept` is the share that is left of each."""
        after, hydraulic = states * kept[:, None], slice(self.q.stop)
        before = np.ascontiguousarray(states[hydraulic])
        if not is_packing:
            # The pressures only jitter with the noise, which would pass for a test of capacity.
            states = states.copy()
            states[self.capacity] = states[self.capacity, :1]
        after[hydraulic] = transient.step(self.pipes, before, self._driven(states), dt_s)
        cos, sin = math.cos(_DAILY_RAD_S * dt_s), math.sin(_DAILY_RAD_S * dt_s)
        after[self.daily] = np.array([[cos, sin], [-sin, cos]]) @ after[self.daily]
        return after

    def note_heads(self, x: Floats) -> None:
        """A span that fitted no flow at first, as in a transient, may come to fit."""
        is_free = self.layout.prior_sd[self.heads] == self.pressure
        self.unfit = is_free & (np.abs(x[self.heads]) > _UNSTATED_HEAD * self.pressure)

    def note_packing(self, change: Floats, dt_s: float) -> None:
        """How a gas's pressures changed over the last tick."""
        if self.is_gas:
            kg_s = self._shares @ change * (self.pipes.volumes @ self.rho) / (self.pressure * dt_s)
            self._packing_kg_s += (kg_s - self._packing_kg_s) * -np.expm1(-dt_s / _WARMING_S)
            supplies = self._drivers[4 * len(self.grid.pipes) :][: len(change)]
            supplies[:, self.warming] = np.outer(self._shares, self._packing_kg_s)

    def process_noise(self, seen: Conditioner, dt_s: float) -> tuple[Floats, Floats]:
        """The share of each state that is kept over a tick, and the variance that it gains."""
        scales, meters = self.layout.scales, self.grid.is_meter
        kept, variances = np.ones(len(scales)), (1e-7 * scales) ** 2
        self.errors.advance(seen, dt_s, kept, variances)
        kept[self.daily] = math.exp(-dt_s / _DAILY_MEMORY_S)
        variances[self.daily] = self.layout.prior_sd[self.daily] ** 2 * (1 - kept[self.daily] ** 2)
        hourly = self.site.line.leak.friction_drift
        hourly = _FRICTION_AN_HOUR[self.is_gas] if hourly is None else hourly
        variances[self.friction] += self.friction_level.factors * hourly**2 * dt_s / HOUR_S
        moved = seen.moved / self.errors.sizes**2
        line_moved = float(np.sort(moved)[-2:][0])  # as one sensor alone may be lying
        variances[self.friction] += _UNREPEATED**2 * line_moved
        packed = float(np.sort(moved[~meters])[-2:][0])
        variances[self.capacity] += _OF_A_SPAN**2 * packed
        variances[self.warming] += _WARMING**2 * packed
        variances[self.heads] += self.unfit * (_UNSTATED_HEAD * self.pressure) ** 2
        variances[self.heads] += self.layout.prior_sd[self.heads] ** 2 * line_moved / 10
        unseen = _DROP_MOVES**2 * line_moved + _DROP_AN_HOUR**2 * dt_s / HOUR_S
        variances[self.drops] += (seen.unrest * self.impedance) ** 2 + unseen * self.pressure**2
        return kept, variances

    def first_estimate(self, levels: Floats) -> tuple[Floats, Floats]:
        """x and P: the nearly steady flow that fits these readings, some of which may be NaN."""
        x, P = self._fit(levels)
        while (worst := self._worst_span(x)) is not None:
            self.layout.prior_sd[self.heads.start + worst] = self.pressure
            x, P = self._fit(levels)
        self.note_heads(x)
        return x, P

    def _worst_span(self, x: Floats) -> int | None:
        sds = np.abs(x) / self.layout.prior_sd
        sds = np.maximum(sds[self.heads], sds[self.friction][1:])
        sds *= self.layout.prior_sd[self.heads] < self.pressure
        return int(sds.argmax()) if sds.max() > _INCREDIBLE else None

    def _fit(self, levels: Floats) -> tuple[Floats, Floats]:
        known, sd, (rows, values, variances) = (
            np.isfinite(levels),
            self.layout.prior_sd,
            self.anchors,
        )
        H = np.vstack([self.errors.readings(self.truth, levels)[known], rows])
        y = np.append(levels[known], values)[:, None]
        noise = np.append(_FIRST_READINGS * self.errors.sizes[known], variances**0.5)[:, None]
        mean, n = np.zeros(len(sd)), self.p.stop
        mean[self.p] = self.pressure
        unsteady = np.append(
            np.full(n, self.flow / n), self.pipes.inertias * self.flow / self.settling_s
        )[:, None] * _UNSTEADY  # fmt: skip

        def misfits(z: Floats) -> Floats:
            x = mean[:, None] + sd[:, None] * z
            now = np.ascontiguousarray(x[: self.q.stop])
            left = transient.imbalance(self.pipes, now, now, self._driven(x), 1.0)
            return np.vstack([left / unsteady, (H @ x - y) / noise, z])

        start = np.zeros(len(sd))
        start[self.q] = self.pipes.usual_flows / sd[self.q]
        fit = least_squares(
            lambda z: misfits(z[:, None])[:, 0], start,
            lambda z: differences(misfits, z, np.full(len(z), 1e-6))[1], method="lm", max_nfev=60,
        )  # fmt: skip
        _, values, axes = np.linalg.svd(np.nan_to_num(fit.jac), full_matrices=False)
        root = sd[:, None] * axes.T / np.maximum(values, 1.0)
        return mean + sd * fit.x, root @ root.T

    def leak_rates(self, x: Floats) -> Floats:
        """What a unit leak at each node loses now."""
        gauges = np.maximum(x[self.p] - ATMOSPHERE_PA, transient.LEAST_GAUGE_PA)
        return np.sqrt(gauges / self.pipes.usual_gauges)

    def crests(self) -> tuple[np.ndarray, Floats, Floats]:
        """Points where a liquid may boil first: the piece, the share along it, and the pressure
        by which the point lies below a straight line between the piece's ends."""
        points = []
        for i, pipe in enumerate([] if self.is_gas else self.grid.pipes):
            along = np.array([at - pipe.offset_m for at, _ in pipe.elevation])
            along = np.append([0, pipe.length_m], along[(along > 0) & (along < pipe.length_m)])
            heights, shares = pipe.heights_m(along), along / pipe.length_m
            above = heights - heights[0] - shares * pipe.rise_m
            lowest = min((z for _, z in pipe.elevation), default=0.0)
            for k in {0, 1, *np.argsort(above)[-3:].tolist()}:
                if heights[k] < lowest + _LEAST_HILL_M:
                    continue
                points.append((i, shares[k], self.rho[i] * GRAVITY * above[k]))
        pieces, shares, drops = np.array(points).reshape(-1, 3).T
        return pieces.astype(int), shares, drops
