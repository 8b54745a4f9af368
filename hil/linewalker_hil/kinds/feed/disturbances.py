"""What a real stand has besides its pipes: a restless supply, turbulence, hum and slow parts."""

from typing import Annotated

import numba
import numpy as np
from pydantic import Field

from linewalker.base.samples import Floats
from linewalker.site.tables import Fraction, Instant, Table, si
from linewalker_hil.scenario import eased

Share = Annotated[Fraction, Field(ge=0, le=0.2)]  # of the supply's pressure
Frequency = Annotated[float, si("Hz"), Field(gt=0)]

WARM_UP_S = 0.5  # for which the plant runs before its first sample
_SOFT_START_S = 0.2
_REFILL_S = 0.05
_PUMP_WANDER, _PUMP_WANDER_S = 0.003, 2.0
_THIRD_HARMONIC = 0.25


class FeedDisturbances(Table):
    """A scenario's [disturbances]."""

    damping: Annotated[float, si("Hz"), Field(ge=0, le=100)] = 0.0
    sag: Annotated[Fraction, Field(ge=0, le=0.9)] = 0.0
    sag_start: Instant = 0.0
    sag_time: Annotated[Instant, Field(gt=0)] = 10.0
    hunting: Share = 0.0
    hunting_frequency: Frequency = 1.3
    sawtooth: Share = 0.0
    sawtooth_period: Annotated[Instant, Field(gt=2 * _REFILL_S)] = 1.75
    ripple: Share = 0.0
    ripple_frequency: Frequency = 147.0
    supply_noise: Share = 0.0
    tap_noise: Share = 0.0
    noise_bandwidth: Frequency = 50.0
    hum: Share = 0.0
    mains_frequency: Frequency = 50.0
    bandwidth: Frequency | None = None  # of the transducers
    valve_lag: Instant = 0.0


@numba.njit(cache=True)
def _follow(series: Floats, kept: float, state: Floats) -> Floats:
    out = np.empty_like(series)
    for k in range(len(series)):
        for i in range(len(state)):
            out[k, i] = state[i] = kept * state[i] + (1 - kept) * series[k, i]
    return out


class Lag:
    """First order, on each column, carried from call to call."""

    def __init__(self, time_s: float, dt: float, start: Floats) -> None:
        self._kept = float(np.exp(-dt / time_s)) if time_s else 0.0
        self._state = start.astype(float)

    def __call__(self, series: Floats) -> Floats:
        return _follow(series, self._kept, self._state) if self._kept else series


class Coloured:
    """Noise of deviation 1 that forgets in `time_s`."""

    def __init__(self, time_s: float, dt: float, columns: int, rng: np.random.Generator) -> None:
        self._rng, self._columns = rng, columns
        self._gain = np.tanh(dt / time_s / 2) ** -0.5
        self._lag = Lag(time_s, dt, rng.standard_normal(columns))

    def __call__(self, rows: int) -> Floats:
        return self._lag(self._gain * self._rng.standard_normal((rows, self._columns)))


class Supply:
    """Its pressure, over the nominal one."""

    def __init__(self, table: FeedDisturbances, dt: float, rng: np.random.Generator) -> None:
        self._table, self._dt = table, dt
        self._hunt, self._saw, self._blade = rng.uniform(0, 1, 3)
        noise, wander = rng.spawn(2)
        self._noise = Coloured(1 / (2 * np.pi * table.noise_bandwidth), dt, 1, noise)
        self._wander = Coloured(_PUMP_WANDER_S, dt, 1, wander)

    def __call__(self, t_s: Floats) -> Floats:
        table, swing = self._table, np.zeros(len(t_s))
        if table.hunting:
            swing += table.hunting * np.sin(
                2 * np.pi * (table.hunting_frequency * t_s + self._hunt)
            )
        if table.sawtooth:
            period = table.sawtooth_period
            into = (t_s / period + self._saw) % 1 * period
            swing += table.sawtooth * (np.interp(into, [0, _REFILL_S, period], [0, 1, 0]) - 0.5)
        if table.ripple:
            speed = 1 + _PUMP_WANDER * self._wander(len(t_s))[:, 0]
            turns = self._blade + table.ripple_frequency * self._dt * np.cumsum(speed)
            self._blade = turns[-1] % 1
            swing += table.ripple * np.sin(2 * np.pi * turns)
        if table.supply_noise:
            swing += table.supply_noise * self._noise(len(t_s))[:, 0]
        sagged = table.sag * ((t_s - table.sag_start) / table.sag_time).clip(0, 1)
        return 1 + swing * eased(t_s, -WARM_UP_S, _SOFT_START_S) - sagged


class FeedTransducers:
    """From the pressures at the taps, on the solver's steps, to what is sampled."""

    def __init__(
        self,
        table: FeedDisturbances,
        supply_pa: float,
        rest: Floats,
        dt: float,
        rng: np.random.Generator,
    ) -> None:
        self._table, self._supply_pa = table, supply_pa
        self._pickup = table.hum * supply_pa * rng.uniform(0.5, 1.5, len(rest))
        self._eddies = Coloured(1 / (2 * np.pi * table.noise_bandwidth), dt, len(rest), rng)
        self._lag = Lag(1 / (2 * np.pi * table.bandwidth) if table.bandwidth else 0.0, dt, rest)

    def __call__(self, t_s: Floats, pressures: Floats) -> Floats:
        table = self._table
        if table.tap_noise:
            pressures = pressures + table.tap_noise * self._supply_pa * self._eddies(len(t_s))
        pressures = self._lag(pressures)
        if not table.hum:
            return pressures
        phase = 2 * np.pi * table.mains_frequency * t_s
        return pressures + np.outer(
            np.sin(phase) + _THIRD_HARMONIC * np.sin(3 * phase), self._pickup
        )
