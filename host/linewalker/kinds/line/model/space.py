"""A line's state: its pressures and flows, and all that is uncertain about it and its sensors."""

import math

import numpy as np

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA, STANDARD_K
from linewalker.estimation.sensor_errors import SensorErrors
from linewalker.estimation.state import ProcessNoise, StateLayout
from linewalker.kinds.line.model.grid import Grid
from linewalker.kinds.line.model.instruments import instruments
from linewalker.kinds.line.site import AnyLineSite
from linewalker.network.hydraulics import density_law, pipe_resistance
from linewalker.network.transient import LEAST_GAUGE_PA, Pipes

# Each pair is a liquid's and a gas's. A share is one standard deviation.
_LEAST_SPEED_M_S = 0.5, 2.0  # of the flow that shares refer to on a line at rest
_DAILY_K = 2.5, 1.0  # from day to night; a gas comes through a cooler
_FRICTION_AN_HOUR = 0.001, 0.0003  # a liquid's viscosity varies
_EXPONENT = 0.08, 0.03  # from rough pipe to smooth it spans 0.25
_CAPACITY = 0.25, 0.12, 0.06  # a liquid's, with its wall and air; a gas's by sound, or composition
_FRICTION, _OF_A_SPAN = 0.4, 0.08
HEAD, UNSTATED_HEAD = 0.002, 0.05  # of the pressure, with and without a liquid's elevation
_UNREPEATED = 0.006  # of a relative move of the line, by which friction and capacity change
_DAILY_MEMORY_S = 3 * DAY_S  # one day is much like the next
_STATED = 0.05  # of a pressure that is stated, and not measured
_DROP_AN_HOUR = 0.02  # of the pressure, by which a valve's or a pump's may change unseen
_CARRIED, COOLING_S = 0.003, 8000.0  # of a liquid's change of flow, which packs it as it cools
_INLET_K = 10.0  # above the ground, unless it has no daily swing; thrice that for a thermometer
_COMPRESSION_K = 60.0  # for each e-fold
_HEAT_TRANSFER = 3.0  # W/m2/K, of a buried pipe
# An hour of packing this share of the flow changes the pack's terms by so much.
_BUSY, _BUSY_DRIFT = 0.05, 0.15
_GASEOUS = 0.3, 2.5  # the powers of pressure that a gas's density may follow
_GROUND_K = 283.15
# Of the heat transfer, the ground's kelvins, the idle share and the wall's. With no thermometer,
# temperatures count from whatever the ground's is.
_HEAT = (0.2, 0.003, 0.6, 0.2), (0.4, 3.0, 0.1, 0.3)
_KNOWN_GAS, _GUESSED_GAS = 0.15, 0.4  # of a span's uncertain capacity, with thermometers or none
_FIXED = 1e-3  # what is left of an uncertainty that is switched off
DAILY_RAD_S = 2 * math.pi / DAY_S


class Space:
    """Sized by the sensors' first `levels`. Friction and capacity have a common factor first.

    The `daily` and `warming` states each scale a known signal: the day's cosine and sine, and a
    liquid's change of flow or a gas's compression. They pack a liquid, and warm a gas's inlets.
    `mispacked` is a flow into a gas's pack that its unread temperatures have caused.
    """

    def __init__(
        self, site: AnyLineSite, grid: Grid, levels: Floats, has_baseline: bool = False
    ) -> None:
        self.site, self.grid, self.is_gas, line = site, grid, site.line.fluid.is_gas, site.line
        channels = [site.channels[i] for i in grid.columns]
        # Many sensors that state their noise and nothing else are held to that noise.
        self.is_exact = grid.is_dense and not has_baseline
        self.is_exact &= all(c.noise and not (c.accuracy or c.offtake) for c in channels)
        self.stated_noise = np.array([site.scales[i].noise for i in grid.columns], float)
        self.pressure = max(float(np.nanmean(np.abs(levels[grid.is_pressure]))), ATMOSPHERE_PA)
        self.ground_k = line.ground_temperature or (_GROUND_K if line.is_thermal else STANDARD_K)
        laws = [density_law(pipe.fluid, self.pressure, self.ground_k) for pipe in grid.pipes]
        self.rho, slope, by_kelvin = np.transpose(laws)
        if (
            line.is_thermal
            and not _GASEOUS[0] < slope[0] * self.pressure / self.rho[0] < _GASEOUS[1]
        ):
            state = f"{self.pressure / 1e5:.4g} bar and {self.ground_k:.4g} K"
            raise ValueError(f"this gas condenses, or is near its critical point, at {state}")
        areas = np.array([pipe.area_m2 for pipe in grid.pipes])
        least = float((_LEAST_SPEED_M_S[self.is_gas] * self.rho * areas).max())
        self.flow = float(np.fmax.reduce(np.abs(levels[grid.is_meter]), initial=least))
        if not grid.is_meter.any():
            drop = sum(
                pipe_resistance(k, least, rho) for k, rho in zip(grid.pipes, self.rho, strict=True)
            )
            self.flow = max(
                least,
                math.sqrt(
                    np.ptp(np.nan_to_num(levels[grid.is_pressure], nan=self.pressure)) / drop
                ),
            )
        heat_transfer = _HEAT_TRANSFER if line.heat_transfer is None else line.heat_transfer
        self.pipes = Pipes(
            grid.pipes, np.c_[grid.starts, grid.ends], self.pressure, self.flow, self.ground_k,
            heat_transfer if self.is_gas else None,
        )  # fmt: skip
        sizes = self.pipes.sizes
        self._gauge_pa = float(sizes.gauge[0])
        self.impedance = float(np.mean(slope**-0.5 / areas))  # Pa for each kg/s of a wave
        self.transit_s = float(grid.apart_m.max() * np.mean(slope**0.5))
        self.content_kg, self.capacity_kg_pa = sizes.volume @ self.rho, sizes.volume @ slope
        self.kelvins_a_pa = float(np.mean(-by_kelvin / self.rho**2 * self.ground_k / sizes.cp))
        resistance = (sizes.resistance * sizes.flow / self.rho).sum()
        self.settling_s = self.transit_s + resistance * self.capacity_kg_pa / 4
        # For a change anywhere to show in full.
        self.showing_s = self.settling_s / (len(grid.span_names) ** 0.5 if grid.is_dense else 1)
        self.cooling_s = max(COOLING_S, self.settling_s) * np.array([0.25, 1])
        daily_k = line.leak.daily_temperature
        self.daily_k = _DAILY_K[self.is_gas] if daily_k is None else daily_k
        # The inlet's swing packs the line only as far as it stays there, and is not yet cooled.
        heat_j_k = self.content_kg * sizes.cp.mean()
        wall_m2 = sum(math.pi * pipe.diameter_m * pipe.length_m for pipe in grid.pipes)
        turn = math.atan2(DAILY_RAD_S * heat_j_k, wall_m2 * heat_transfer)
        swung = min(self.flow * math.sin(turn), DAILY_RAD_S * self.content_kg)
        self.daily_kg_s_k = float(swung * np.mean(-by_kelvin / self.rho))
        self._lay_out(self.daily_kg_s_k * self.daily_k)
        self._connect()

    def _lay_out(self, daily_kg_s: float) -> None:
        grid, gas, spans = self.grid, self.is_gas, len(self.grid.span_names)
        self.layout = layout = StateLayout()
        sizes = np.array([self.pressure, self.flow, self.ground_k])
        sensors = instruments(self.site, grid, sizes, self.stated_noise if self.is_exact else None)
        unread = _FIXED if grid.has_thermometer else 1.0  # what thermometers would tell
        self.p = layout.block(len(grid.junctions), self.pressure, 1.0)
        self.q = layout.block(len(grid.pipes), self.flow, 3.0)
        warm = 3.0 if grid.has_thermometer else min(self.daily_k + 0.1, 1.0)
        self.t = layout.block(len(grid.junctions) * gas, _INLET_K, warm)
        self.free = layout.block(grid.supply.shape[1], self.flow, 3.0)
        self.daily = layout.block(2, self.flow, unread * daily_kg_s / self.flow + 1e-6)
        self.feeds = sorted({*grid.starts.tolist()} - {*grid.ends.tolist()})
        warming = [unread * _COMPRESSION_K] * len(self.feeds) if gas else [_CARRIED] * 2
        self.warming = layout.block(len(warming), 1.0, warming)
        self.packing = slice(self.daily.start, self.warming.stop)
        self.mispacked = layout.block(int(gas and not grid.has_thermometer), self.flow, 1e-6)
        given = 1.0 if self.site.line.leak.friction == "fit" else _FIXED
        shares = (
            np.array([_FRICTION if grid.is_meter.any() else _OF_A_SPAN / 10, *[_OF_A_SPAN] * spans])
            * given
        )
        self.friction = layout.block(1 + spans, 1.0, shares)
        self._uneven = (_KNOWN_GAS if grid.has_thermometer else _GUESSED_GAS) if gas else 1.0
        uneven = _OF_A_SPAN * self._uneven
        self.capacity = layout.block(
            2 + spans,
            1.0,
            [
                _CAPACITY[gas + bool(self.site.line.fluid.composition)],
                *[uneven] * spans,
                2 * uneven,
            ],
        )
        self.exponent = layout.block(1, 1.0, _EXPONENT[gas])
        level = [
            given < 1 or not (gas or grid.pipes[i].elevation) for i in grid.spans.argmax(axis=0)
        ]
        head = sensors.accuracies[grid.is_pressure].min() if self.is_exact else HEAD
        self.heads = layout.block(spans, self.pressure, np.where(level, UNSTATED_HEAD, head))
        self.heat = layout.block(4 * gas, 1.0, _HEAT[grid.has_thermometer][: 4 * gas])
        self.leaks = layout.block(len(grid.junctions), self.flow, 1e-6)
        self.drops = layout.block(len(grid.drops), self.pressure, 1.0)
        self.errors = SensorErrors(layout, sensors)
        self.unfit = np.zeros(spans, bool)  # whose pressures no flow accounts for

    def _connect(self) -> None:
        """The pipes' `point`, and every reading, as linear maps of the state."""
        grid, pipes, size = self.grid, self.pipes, len(self.layout)
        self.point = point = np.zeros((len(pipes.scales), self.leaks.stop))
        point[: 2 * pipes.count, : pipes.count] = np.tile(np.eye(pipes.count), (2, 1))
        common = np.column_stack([np.ones(len(grid.pipes)), grid.spans])
        along_m = grid.apart_m[grid.starts[0]][[grid.starts, grid.ends]].sum(axis=0)
        point[pipes.friction, self.friction] = common
        point[pipes.capacity, self.capacity] = np.column_stack(
            [common, along_m / grid.apart_m.max() - 1]
        )
        point[pipes.exponent, self.exponent] = 1
        along = grid.spans * grid.lengths_m[:, None]
        point[pipes.head, self.heads] = along / along.sum(axis=0)
        halves = np.bincount(np.append(grid.starts, grid.ends), np.tile(pipes.sizes.volume, 2))
        self.volumes = halves / halves.sum()
        if self.is_gas:
            inlets = pipes.count + self.t.start + np.array(self.feeds, int)
            point[inlets, self.daily] = 1 / self.daily_kg_s_k
            point[inlets, self.warming] = np.eye(len(inlets))
            point[pipes.supply, self.mispacked] = self.volumes[:, None]
        else:
            point[pipes.supply, self.packing] = self.volumes[:, None]
        point[pipes.supply, self.free] = grid.supply
        point[pipes.leak, self.leaks] = np.eye(len(grid.junctions))
        point[pipes.leak.stop :, self.heat] = np.eye(4 * self.is_gas)
        self.truth = self.widened(grid.rows)
        self.zeros = self.ground_k * ~(grid.is_pressure | grid.is_meter)  # what each counts from
        stated = {grid.node[j]: pa for j, pa in grid.network.stated_pa.items() if j in grid.node}
        # What is known of the pressures that no sensor reads, as rows, values and variances.
        unit = np.eye(size)
        rows = [unit[node] for node in stated]
        rows += [
            unit[a] - unit[b] - unit[i] for i, (a, b) in enumerate(grid.drops, self.drops.start)
        ]
        values = np.array([*stated.values(), *[0.0] * len(grid.drops)])
        sds = np.where(values, _STATED * values, HEAD * self.pressure)
        self.anchors = np.reshape(rows, (-1, size)), values, sds**2

    def widened(self, rows: Floats) -> Floats:
        return np.pad(rows, ((0, 0), (0, len(self.layout) - rows.shape[1])))

    def process_noise(self, seen: np.recarray, unrest: Floats, dt_s: Floats) -> ProcessNoise:
        """`unrest`, in kg/s, and `dt_s` are columns."""
        noise = ProcessNoise(len(seen), self.layout)
        prior_sd, grid = self.layout.prior_sd, self.grid
        self.errors.add_noise(noise, seen, dt_s)
        noise.fade(self.daily, np.exp(-dt_s / _DAILY_MEMORY_S), learned=prior_sd[self.daily] ** 2)
        hourly = self.site.line.leak.friction_drift
        hourly = _FRICTION_AN_HOUR[self.is_gas] if hourly is None else hourly
        noise.learned[:, self.friction] = hourly**2 * dt_s / HOUR_S
        line_moved = self.moved(seen)
        noise.fixed[:, self.friction] += _UNREPEATED**2 * line_moved
        packed_kg = (
            np.abs(seen.rate[:, grid.is_pressure]).mean(axis=1, keepdims=True) * self.capacity_kg_pa
        )
        busy = _BUSY_DRIFT**2 * packed_kg / (_BUSY * self.flow * HOUR_S)
        busy *= self._uneven**2
        noise.fixed[:, self.capacity] += prior_sd[self.capacity] ** 2 * busy
        noise.fade(self.warming, np.exp(-busy / 2), prior_sd[self.warming] ** 2)
        noise.fade(self.mispacked, np.exp(-2 * dt_s / COOLING_S))
        noise.fixed[:, self.heads] += self.unfit * (UNSTATED_HEAD * self.pressure) ** 2
        noise.fixed[:, self.heads] += prior_sd[self.heads] ** 2 * line_moved * _UNREPEATED
        unseen = line_moved + _DROP_AN_HOUR**2 * dt_s / HOUR_S
        noise.fixed[:, self.drops] += (unrest * self.impedance) ** 2 + unseen * self.pressure**2
        return noise

    def moved(self, seen: np.recarray) -> Floats:
        """What the square of the line's relative move grows by in each tick, as a column.

        It goes by the second largest, as one sensor alone may be lying.
        """
        sensors = self.grid.is_pressure | self.grid.is_meter
        return np.sort((seen.moved / self.errors.instruments.sizes**2)[:, sensors])[:, -2:][:, :1]

    def factor(self, x: Floats, block: slice) -> float:
        """Of friction or capacity over the whole line, against the site's."""
        return math.exp(x[block][0] + x[block][1 : len(self.grid.span_names) + 1].mean())

    def adiabatic(self, x: Floats) -> float:
        """The share of a gas's heat of compression that it keeps."""
        *_, idle, wall = x[self.heat].tolist()
        return float((1 - idle) * (1 - wall))

    def leak_rates(self, x: Floats) -> Floats:
        """What a unit leak at each node loses, for a state or for rows of them."""
        gauges = np.maximum(x[..., self.p] - ATMOSPHERE_PA, LEAST_GAUGE_PA)
        return np.sqrt(gauges / self._gauge_pa)
