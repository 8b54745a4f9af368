"""The uncertainty budget: all that could unbalance a healthy line, in the manner of API TR 1149.

Each term is one or more states of the Kalman filter, with a deviation at the start and a bound on
how fast it drifts. Thresholds, the cover and the errors of position all follow from these.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.line.leak import defaults as usual
from linewalker.kinds.line.leak import hydraulics as h
from linewalker.kinds.line.leak import state as st
from linewalker.kinds.line.leak.grid import discretise, place_sensors
from linewalker.kinds.line.leak.layout import METER, OFFTAKE, PRESSURE, THERMOMETER, Layout, Sensor
from linewalker.kinds.line.leak.pipe import Pipe
from linewalker.kinds.line.site import LineSite
from linewalker.kinds.line.uncertainty import (
    ACCURACY,
    DRIFT,
    FRICTION,
    LAG,
    NOISE,
    PACK,
    ROUNDING,
    TEMPERATURE,
    TERMS,
)

# Parts of terms, whose levels are learned by themselves.
WANDER, CREEP, DAILY = "wander", "creep", "day and night"
FLUTTER, FLUTTER_TIME = "flutter", "flutter time"  # noise that lasts a few ticks; none until seen
UNREPEATED = "unrepeated"  # what differs from one change of flow to the next, in several terms
PARTS = {FLUTTER: NOISE, WANDER: DRIFT, CREEP: DRIFT, DAILY: TEMPERATURE}
_LEAST_PA = 1e4  # so that shares of the pressure are never zero


def least_flow_kg_s(pipe: Pipe, pressure: float) -> float:
    return pipe.area * pipe.density(pressure) * usual.LEAST_SPEED_M_S[pipe.rho1 > 0]


class Budget:
    """The filter's state space, for a line whose sensors first read `start`."""

    def __init__(
        self, site: LineSite, layout: Layout, pipe: Pipe, start: Floats, step_s: float
    ) -> None:
        self.site, self.layout, self.step_s, self.start = site, layout, step_s, start
        self.is_gas, pressures = pipe.rho1 > 0, layout.having(PRESSURE)
        self._at_pressures = [layout.sensors[j].place for j in pressures]
        self.pressure = max(float(np.abs(start[pressures]).mean()), _LEAST_PA)
        self.pipe, self.flow, self.head = self._first_guess(pipe)
        self.flow_scale = max(abs(self.flow), least_flow_kg_s(pipe, self.pressure))
        self.settling_s = self.pipe.settling_s(self.flow_scale, self.pressure)
        self.patience_s = usual.PATIENCE_SETTLINGS * self.settling_s + usual.PATIENCE_TICKS * step_s
        self.content = pipe.area * pipe.length * pipe.density(self.pressure)  # kg
        self.grid = discretise(layout, self.pipe, self.pressure, self.flow_scale, self.content)
        self.sensors = place_sensors(layout, self.grid, start, self.flow, self.flow_scale)
        self.size = self.sensors.errors + st.ERRORS * len(layout.hydraulic)
        self.terms = np.full(self.size, "", object)
        self._mean, self._sd, self._walk = np.zeros((3, self.size))
        self._memory_s, self._most = np.full((2, self.size), np.inf)
        self._of_flow, self._by_activity = np.zeros((2, self.size), bool)
        self._budget_line()
        for j, sensor in enumerate(layout.hydraulic):
            self._budget_sensor(j, sensor)

    def _first_guess(self, pipe: Pipe) -> tuple[Pipe, float, float]:
        """As though the line were steady: the pipe, its flow, and the head that is unexplained."""
        meters, (p_in, p_out) = self.layout.having(METER), self._pressures(np.array([0.0, 1.0]))
        modelled = pipe.steady_flow(p_in, p_out)
        flow = float(self.start[meters].mean()) if meters else modelled
        ratio = modelled * abs(modelled) / (flow * abs(flow)) if flow else 0.0
        moving = abs(flow) >= least_flow_kg_s(pipe, self.pressure)
        fitted = self.site.line.leak.friction == "fit"
        if moving and fitted and usual.FRICTION_RATIOS[0] < ratio < usual.FRICTION_RATIOS[1]:
            return replace(pipe, friction=pipe.friction * ratio), flow, 0.0
        return pipe, flow, p_out - pipe.outlet_pressure(p_in, flow)

    def _pressures(self, places: Floats) -> Floats:
        read = np.interp(places, self._at_pressures, self.start[: len(self._at_pressures)])
        return read.clip(1e3) if self.is_gas else read

    def _state(self, i: int | slice, term: str, sd: float, mean: float = 0.0) -> None:
        self.terms[i], self._sd[i], self._mean[i] = term, sd, mean

    def _wanders(self, i: int | slice, term: str, sd: float, memory_s: float) -> None:
        self._state(i, term, sd)
        self._walk[i], self._memory_s[i] = 2 * sd**2 / memory_s, memory_s

    def _coefficient(self, i: int, term: str, sd: float, mean: float = 0.0) -> None:
        """One that transients test, and that is a little different in each."""
        self._state(i, term, sd, mean)
        self._walk[i], self._most[i] = (usual.PACK_DRIFT * sd) ** 2 / HOUR_S, sd**2
        self._by_activity[i] = True

    def _curve(self, index: int, term: str, slopes: Floats) -> None:
        first = self.sensors.curves + 1 + index * st.CURVE_TERMS
        self.terms[first : first + st.CURVE_TERMS] = term
        self._sd[first : first + st.CURVE_TERMS] = np.repeat(slopes / st.CURVE_PACES, 2)

    @property
    def slopes(self) -> slice:
        """Where the state has each span's rate of change of friction."""
        return slice(self.grid.parameters + h.PARAMETERS + 1, self.sensors.gross)

    @property
    def _unmeasured(self) -> float:
        """The share of the changes of temperature that no thermometer accounts for."""
        inlet = float(self.flow < 0)
        near = any(
            abs(place - inlet) < usual.AT_THE_INLET for place in self.layout.stations(THERMOMETER)
        )
        return usual.MEASURED_SHARE if near else 1.0

    def _budget_line(self) -> None:
        line, pipe, at, gas = self.site.line, self.pipe, self.grid.parameters, self.is_gas
        fitted = line.leak.friction == "fit"
        self._state(slice(self.grid.frictions, at), FRICTION, usual.SPAN_FRICTION * fitted)
        hourly = line.leak.friction_drift
        slope = usual.FRICTION_SLOPE[gas] if hourly is None else hourly / HOUR_S
        self._wanders(self.slopes, FRICTION, slope, usual.SLOPE_MEMORY_S)
        # With an offtake the line has several flows, and one curve must stand for them all.
        known = (gas or pipe.viscosity > 0) and not self.layout.having(OFFTAKE)
        self._curve(0, FRICTION, np.array(usual.FRICTION_CURVE[known]))
        stated = line.fluid.sound_speed or line.fluid.composition
        self._coefficient(
            at + h.CAPACITY, PACK, usual.CAPACITY if stated else usual.UNSTATED_CAPACITY
        )
        self._coefficient(at + h.TAPER, PACK, usual.TAPER)
        self._coefficient(at + h.SLOW_SHARE, PACK, usual.SLOW_SHARE * gas, pipe.slow_share)
        self._coefficient(at + h.HEATING, TEMPERATURE, usual.HEATING * gas * self._unmeasured)
        self._coefficient(at + h.THERMAL_GAIN, TEMPERATURE, usual.THERMAL_GAIN, 1.0)
        self._state(self.sensors.gross, TEMPERATURE, 0.5, 0.5)  # it is 0 or 1
        journey_s = self.content / self.flow_scale
        self._state(at + h.SETTLING, PACK, usual.SETTLING[gas] / 2 * self.flow_scale * gas)
        self._memory_s[at + h.SETTLING] = (
            self.grid.cooling_s if gas else journey_s * usual.SETTLING_JOURNEY
        )
        self._coefficient(self.sensors.curves, PACK, usual.SETTLING[gas])
        # The inlet's swing packs the line only as far as the ground leaves it there for hours.
        turn = 2 * math.pi / DAY_S * self.grid.cooling_s
        kelvin = line.leak.daily_temperature
        kelvin = usual.DAILY_K[gas] if kelvin is None else kelvin
        per_kelvin = self._unmeasured * pipe.expansion * turn / math.hypot(1, turn)
        daily = kelvin * per_kelvin
        widest_k = (
            usual.WIDEST_DAY_K
            if line.leak.daily_temperature is None
            else usual.WIDEST_DAY_SDS * kelvin
        )
        self.widest_daily_share = widest_k * per_kelvin
        self._wanders(slice(at + h.DAILY, at + h.DAILY + 2), DAILY, daily, usual.DAILY_MEMORY_S)
        self._walk[at + h.DAILY : at + h.DAILY + 2] *= 0, 2  # so that it is smooth
        self._shares_of_flow(slice(at + h.DAILY, at + h.DAILY + 2))

    def _shares_of_flow(self, states: slice) -> None:
        self._of_flow[states] = True
        self._sd[states] *= self.flow_scale

    def accuracy(self, sensor: Sensor) -> float:
        return self.site.channels[sensor.column].accuracy or usual.ACCURACY[sensor.role]

    def lag_s(self, sensor: Sensor) -> float:
        stated = self.site.channels[sensor.column].lag
        return usual.LAG_S if stated is None else stated

    def _budget_sensor(self, j: int, sensor: Sensor) -> None:
        at, accuracy = self.sensors.errors + j * st.ERRORS, self.accuracy(sensor)
        drift, line = self.site.channels[sensor.column].drift, self.site.line
        self._wanders(at + st.WANDER, WANDER, usual.WANDER_ACCURACIES * accuracy, usual.WANDER_S)
        self._wanders(
            at + st.FLUTTER, FLUTTER, self._sd[at + st.WANDER], usual.FLUTTER_TICKS * self.step_s
        )
        self._sd[at + st.FLUTTER] = 0.0
        self._state(at + st.OFFSET, CREEP, usual.OFFSET_ACCURACIES * accuracy)
        self._coefficient(at + st.LAG, LAG, math.hypot(self.lag_s(sensor), self.step_s / 2))
        self.terms[at + st.ROUNDED] = ROUNDING
        gain, sized = usual.GAIN_ACCURACIES * accuracy, slice(at + st.OFFSET, at + st.FLUTTER + 1)
        if sensor.role == PRESSURE:
            self._walk[at] = (usual.PRESSURE_DRIFT if drift is None else drift) ** 2 / DAY_S
            self._sd[sized] *= self.pressure
            self._walk[sized] *= self.pressure**2
            drop = float(np.ptp(self.start[: len(self._at_pressures)]))
            head = 0.0 if self.is_gas or line.elevation else usual.UNSTATED_HEAD * drop
            self._mean[at] = self.head * sensor.place
            self._sd[at] = math.hypot(self._sd[at], (head + abs(self.head) / 2) * sensor.place)
        else:
            drift = line.leak.daily_drift / math.sqrt(2) if drift is None else drift
            weather = sensor.reads_gross_volume * usual.WEATHER_K * self._unmeasured
            self._walk[at] = (drift**2 + (weather * self.pipe.expansion) ** 2) / DAY_S
            self._shares_of_flow(sized)
            if sensor.role == OFFTAKE:
                share = max(abs(self.start[j]) / self.flow_scale, usual.LEAST_OFFTAKE)
                self._sd[sized] *= share
                self._walk[sized] *= share**2
            elif j == self.layout.having(METER)[0]:
                self._sd[at] = 0.0  # only differences show, so this meter is the reference
            elif not self.is_gas:
                # Meters that disagree this much may be as far out at any other flow.
                mismatch = abs(self.mismatch(self.start))
                self._sd[at] = math.hypot(self._sd[at], mismatch)
                gain = math.hypot(gain, min(mismatch / self.flow_scale, usual.WORST_GAIN))
        self._state(at + st.GAIN, ACCURACY, gain)
        if j in self.layout.having(METER)[1:]:
            slopes = np.multiply(usual.CURVE_ACCURACIES, gain / usual.GAIN_ACCURACIES)
            self._curve(self.layout.having(METER).index(j), ACCURACY, slopes)

    def largest_flow(self, readings: Floats) -> float:
        return float(np.abs(readings[self.layout.having(METER)]).max(initial=self.flow_scale))

    def mismatch(self, readings: Floats) -> float:
        """What the first meter reads above the last, less the offtakes between."""
        meters, sensors = self.layout.having(METER), self.layout.sensors
        if len(meters) < 2:
            return 0.0
        low, high = sensors[meters[0]].place, sensors[meters[-1]].place
        between = [j for j in self.layout.having(OFFTAKE) if low <= sensors[j].place <= high]
        return float(readings[meters[0]] - readings[[meters[-1], *between]].sum())

    def conditioning(self) -> Floats:
        """Each sensor's settings for the `Conditioner`."""
        rows = []
        for sensor in self.layout.hydraulic:
            band = self.site.line.resolution(self.site.channels[sensor.column])
            size = self.pressure if sensor.role == PRESSURE else self.flow_scale
            cut_off = usual.CUT_OFF * size * (sensor.role == METER)
            least = usual.LEAST_NOISE[sensor.role] * size
            rows.append([self.lag_s(sensor), np.nan if band is None else band, least, cut_off])
        return np.array(rows)

    def uncertainty(self, levels: Mapping[str, float]) -> st.Uncertainty:
        """`levels` multiply the deviations of the terms that they name."""
        level = dict.fromkeys([*TERMS, *PARTS, FLUTTER_TIME, UNREPEATED, ""], 1.0)
        level |= {FLUTTER: 0.0, **levels}
        level |= {part: level[part] * level[term] for part, term in PARTS.items()}
        factors = np.array([level[term] for term in self.terms])
        factors[self._by_activity] *= level[UNREPEATED]
        slower = np.where(self.terms == FLUTTER, level[FLUTTER_TIME], 1.0)
        inputs = np.full(len(self.sensors.inputs), self.flow_scale**2)
        inputs[:2] = (usual.FREE_SHARE * self.pressure + usual.FREE_PA) ** 2
        shares = np.array([self.accuracy(sensor) for sensor in self.layout.hydraulic])
        shares[self.sensors.roles == METER] *= usual.REPEATABILITY * level[UNREPEATED]
        settling = usual.UNREPEATED_SETTLING * usual.SETTLING[self.is_gas]
        friction = float(level[FRICTION] > 0)  # its level is that of its drift
        return st.Uncertainty(
            self._walk * factors**2 / slower, self._memory_s * slower,
            self._most * factors.clip(1) ** 2, self._of_flow,
            self._by_activity, inputs, shares * level[ACCURACY], level[NOISE] ** 2,
            level[LAG] ** 2, level[ROUNDING] ** 2,
            usual.UNREPEATED_FRICTION * friction * level[UNREPEATED],
            usual.WITH_PRESSURE * friction * self.is_gas,
            settling * level[PACK] * level[UNREPEATED],
            max(usual.RECENT_TICKS * self.step_s, usual.RECENT_SETTLINGS * self.settling_s),
            self._unstated_head() * friction,
        )  # fmt: skip

    def _unstated_head(self) -> Floats:
        direction, grid = np.zeros(self.size), self.grid
        if not (self.is_gas or self.site.line.elevation or self.head):
            inlet, outlet = self._pressures(np.array([0.0, 1.0]))
            head = usual.UNSTATED_HEAD * (inlet - outlet)
            offsets = self.sensors.errors + st.ERRORS * np.arange(len(self._at_pressures))
            direction[offsets + st.OFFSET] = head * np.array(self._at_pressures)
            direction[1 : grid.inputs : 2] = -head * grid.nodes
            direction[grid.frictions : grid.parameters] = usual.UNSTATED_HEAD
        return direction

    def offset_variances(self) -> Floats:
        """Of the meters' offsets at the start, and 0 for every other state."""
        variances = np.zeros(self.size)
        at = self.sensors.errors + st.ERRORS * np.array(self.layout.having(METER), int) + st.OFFSET
        variances[at] = self._sd[at] ** 2
        return variances

    def first_state(self, t_s: float) -> tuple[Floats, Floats, Floats]:
        """The mean, covariance and memory of a line that has been steady since long before."""
        grid, x, p = self.grid, self._mean.copy(), np.diag(self._sd**2)
        n, frictions = len(grid.rises), slice(grid.frictions, grid.parameters)
        x[: grid.inputs] = self.flow
        x[1 : grid.inputs : 2] = self._pressures(grid.nodes) - self.head * grid.nodes
        p[frictions, frictions] += usual.FRICTION**2 * (self.site.line.leak.friction == "fit")
        memory = np.concatenate(
            [np.zeros(h.NODES + (n + 1) * h.OF_A_NODE), self.start, 0 * self.start]
        )
        memory[[h.LAST_S, h.FLOW_SCALE]] = t_s, self.flow_scale
        memory[[h.FLOW_LEVEL, h.CURVED_FLOW]] = self.flow
        return x, p, memory
