"""Carries temperature and density along the line with the flow, from the sensors that give them.

The line holds parcels of equal volume (of equal mass, in a gas). Each cools towards the ground.
"""

import math

import numba
import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.leak import rows as r
from linewalker.kinds.line.leak.conditioning import first_values
from linewalker.kinds.line.leak.layout import (
    DENSITOMETER,
    METER,
    OFFTAKE,
    SAME_STATION,
    THERMOMETER,
    Layout,
)
from linewalker.kinds.line.leak.pipe import Pipe
from linewalker.signals.ticks import MEAN, Ticks

_PARCELS, _BEYOND = 100, 12  # in the line, and kept past each end
_ARRIVAL_SHARE = 0.1  # of its journey, by which a front may be early or late
_FRONT_SDS = 3.0  # so that the ticks in which a front may pass add up to no evidence
_SMOOTH = 0.001  # a range of density that is no front
_TRACKED_SHARE = 0.05  # by which a tracked change of density may be wrong
_BACKLASH_K = 0.15
_DENSITY_RATIOS = (0.4, 2.5)  # to the stated density; past these, a reading is not believed

_SHIFT, _PUMPED, _GROUND, _LAST_S, _FLOW = range(5)


@numba.njit(cache=True, error_model="numpy")
def _at(parcels: Floats, shift: float, place: float) -> float:
    index = _BEYOND + place * _PARCELS - shift
    i = int(index)
    return parcels[i] + (index - i) * (parcels[i + 1] - parcels[i])


@numba.njit(cache=True, error_model="numpy")
def _carry(
    parcels: Floats, shift: float, moved: int, places: Floats, readings: Floats, flow: float
) -> None:
    """Move on by whole parcels. Those that have just passed a sensor take its reading."""
    last = len(parcels) - 1
    for _ in range(min(abs(moved), last)):
        for i in range(last):
            if moved > 0:
                parcels[last - i] = parcels[last - i - 1]
            else:
                parcels[i] = parcels[i + 1]
    for j in range(len(places)):
        i = int(_BEYOND + places[j] * _PARCELS - shift) + (flow < 0)
        entering = places[j] <= SAME_STATION if flow >= 0 else places[j] >= 1 - SAME_STATION
        low, high = (i, min(i + moved, last)) if flow >= 0 else (max(i + moved, 0), i)
        if entering:
            low, high = (0, high) if flow >= 0 else (low, last)
        if entering or SAME_STATION < places[j] < 1 - SAME_STATION:
            for each in range(low, high + 1):
                parcels[each] = readings[j]


@numba.njit(cache=True, error_model="numpy")
def _transport(
    t_s: Floats, values: Floats, sensors: np.ndarray, places: Floats, first_k: int, first_rho: int,
    fluid: Floats, nodes: Floats, parcels: Floats, held: Floats, memory: Floats, rows: Floats,
) -> None:  # fmt: skip
    """`sensors` has (is a meter, reads mass, may read gross volume, its densitometer)."""
    content, cooling_s, expansion, rho0, reference_k = fluid
    kelvin, ratio, first = parcels[0], parcels[1], r.HEAD + len(nodes) - 1
    for k in range(len(t_s)):
        dt, memory[_LAST_S] = max(t_s[k] - memory[_LAST_S], 0.0), t_s[k]
        for j in range(first_k, len(places)):
            value = values[k, j]
            if j < first_rho and not math.isnan(value):
                held[j] = min(max(held[j], value - _BACKLASH_K), value + _BACKLASH_K)
            elif j >= first_rho and _DENSITY_RATIOS[0] < value / rho0 < _DENSITY_RATIOS[1]:
                held[j] = value / rho0
        total = count = 0.0
        for j in range(first_k):
            if sensors[j, 0] and not math.isnan(values[k, j]):
                total, count = total + values[k, j] / (held[j] if sensors[j, 1] else 1), count + 1
        flow = memory[_FLOW] = total / count if count else memory[_FLOW]
        memory[_PUMPED] += flow * dt / content
        rows[k, r.PUMPED] = memory[_PUMPED]
        if first_k == len(places):
            continue
        ahead = memory[_SHIFT] + flow * dt / content * _PARCELS
        moved = math.floor(ahead)
        shift = memory[_SHIFT] = ahead - moved
        if first_rho > first_k:
            ground, kept = memory[_GROUND], math.exp(-dt / cooling_s)
            for i in range(len(kelvin)):
                kelvin[i] = ground + kept * (kelvin[i] - ground)
            _carry(kelvin, shift, moved, places[first_k:first_rho], held[first_k:first_rho], flow)
            mean = 0.0
            for i in range(_PARCELS):
                mean += _at(kelvin, shift, (i + 0.5) / _PARCELS) / _PARCELS
            warming = flow * (_at(kelvin, shift, 0.0) - _at(kelvin, shift, 1.0))
            rows[k, r.THERMAL_PACK] = expansion * (content * (mean - ground) / cooling_s - warming)
            # The thermometer furthest downstream shows what the ground's temperature is.
            j = first_rho - 1 if flow >= 0 else first_k
            pull = min(abs(flow) * dt / content, dt / cooling_s, 1.0) / 2
            memory[_GROUND] += pull * (held[j] - _at(kelvin, shift, places[j]))
        if len(places) > first_rho:
            _carry(ratio, shift, moved, places[first_rho:], held[first_rho:], flow)
            for i in range(len(nodes) - 1):
                parts = int((nodes[i + 1] - nodes[i]) * _PARCELS) + 1
                rows[k, r.HEAD + i] = 0.0
                for part in range(parts):
                    place = nodes[i] + (part + 0.5) / parts * (nodes[i + 1] - nodes[i])
                    rows[k, r.HEAD + i] += _at(ratio, shift, place) / parts
        for j in range(first_k):
            field = first + j * r.FIELDS
            if sensors[j, 1] and len(places) > first_rho:
                own, before = sensors[j, 3], held[j]
                held[j] = held[own] if own >= 0 else _at(ratio, shift, places[j])
                values[k, j] /= held[j]
                if own < 0 and not math.isnan(values[k, j]):
                    i, reach = int(_BEYOND + places[j] * _PARCELS), int(_ARRIVAL_SHARE * _PARCELS)
                    near = ratio[i - reach : i + reach + 1]
                    front = max(near.max() - near.min() - _SMOOTH, 0.0) * values[k, j]
                    rows[k, field + r.TRANSIENT] = (_FRONT_SDS * front) ** 2
                    change = abs((held[j] - before) * values[k, j] * front)
                    rows[k, field + r.JUMP] = _TRACKED_SHARE**2 * change
            if sensors[j, 2] and first_rho > first_k and not math.isnan(values[k, j]):
                here = _at(kelvin, shift, places[j])
                for own in range(first_k, first_rho):
                    here = held[own] if abs(places[own] - places[j]) <= SAME_STATION else here
                rows[k, field + r.EXPANSION] = expansion * (here - reference_k) * values[k, j]


class Transport:
    """Turns mass flows into volumes of the stated density, and begins the filter's rows."""

    def __init__(
        self, layout: Layout, pipe: Pipe, nodes: Floats, pressure: float, first: Ticks
    ) -> None:
        self._places = places = np.array([sensor.place for sensor in layout.sensors])
        thermometers, densitometers = layout.having(THERMOMETER), layout.having(DENSITOMETER)
        self._count, self._nodes = len(layout.hydraulic), nodes
        self._first_rho = self._count + len(thermometers)
        self._sensors = np.full((self._count, 4), -1)
        for j, sensor in enumerate(layout.hydraulic):
            flows = sensor.role in (METER, OFFTAKE) and not pipe.rho1
            own = [i for i in densitometers if abs(places[i] - sensor.place) <= SAME_STATION]
            gross = sensor.reads_gross_volume or (sensor.reads_mass and bool(own))
            kinds = (sensor.role == METER, flows and sensor.reads_mass, flows and gross)
            self._sensors[j] = *kinds, own[0] if own else -1
        start = first_values(first.channels[..., MEAN])
        self._held, self._parcels = np.ones(len(places)), np.ones((2, _PARCELS + 2 * _BEYOND + 2))
        along = ((np.arange(self._parcels.shape[1]) - _BEYOND) / _PARCELS).clip(0, 1)
        if densitometers:
            ratios = start[densitometers] / pipe.rho0
            ratios[(ratios < _DENSITY_RATIOS[0]) | (ratios > _DENSITY_RATIOS[1])] = 1
            self._held[densitometers] = ratios
            self._parcels[1] = np.interp(along, places[densitometers], ratios)
        content = pipe.area * pipe.length * pipe.density(pressure)
        flow = float(np.mean(start[layout.having(METER)] if layout.having(METER) else 0.0))
        cooling_s, ground, reference = pipe.cooling_s(pressure), 0.0, 0.0
        if thermometers:
            read = start[thermometers]
            read[read == 0] = reference = read.max()
            self._held[thermometers] = read
            inlet, outlet = read[[0, -1]] if flow >= 0 else read[[-1, 0]]
            lengths = content / (cooling_s * max(abs(flow), 1e-9))
            left = min(math.exp(-lengths), 0.5)  # of the inlet's excess, at the outlet
            ground = (outlet - left * inlet) / (1 - left)
            decay = np.exp(-lengths * (along if flow >= 0 else 1 - along))
            self._parcels[0] = ground + (inlet - ground) * decay
        self._fluid = np.array([content, cooling_s, pipe.expansion, pipe.rho0 or 1.0, reference])
        self._memory = np.array([0.0, 0.0, ground, first.times[0, 0], flow])

    def take(self, ticks: Ticks) -> tuple[Ticks, Floats]:
        """The hydraulic sensors' ticks, and their rows so far."""
        values = ticks.channels[..., MEAN].copy()
        rows = np.zeros((len(ticks), r.HEAD + len(self._nodes) - 1 + self._count * r.FIELDS))
        rows[:, r.HEAD : r.HEAD + len(self._nodes) - 1] = 1.0
        _transport(
            ticks.times[:, 0].copy(), values, self._sensors, self._places, self._count,
            self._first_rho, self._fluid, self._nodes, self._parcels, self._held, self._memory,
            rows,
        )  # fmt: skip
        channels = ticks.channels[:, : self._count].copy()
        channels[..., MEAN] = values[:, : self._count]
        return Ticks(ticks.times, channels), rows
