"""What a fast transducer hears on a real line, besides leaks and moves."""

from typing import Annotated

import numpy as np
from pydantic import Field

from linewalker.base.samples import Floats
from linewalker.site.tables import Fraction, Instant, Table, si
from linewalker_hil.kinds.feed.disturbances import Coloured

Swing = Annotated[float, si("Pa", difference=True), Field(ge=0)]
Hertz = Annotated[float, si("Hz"), Field(gt=0, le=1e4)]
Share = Annotated[Fraction, Field(gt=0, le=10)]

WANDER_S = 1.0  # how long a pump's or a regulator's pressure keeps to one value
_EDDY_HZ = 4.0  # about the velocity over the bore
_RIPPLE_REACH_M = 1500.0  # in which the ripple falls by a factor of e
_SPEED_SWAY, _SWAY_S = 0.003, 23.0  # of a pump under its regulator


class WaveDisturbances(Table):
    """The keys of a scenario's [disturbances]. See docs/waves.md."""

    wander: Swing = 0.0
    eddies: Swing = 0.0
    hum: Swing = 0.0
    mains: Hertz = 50.0
    ripple: Swing = 0.0
    blade_rate: Hertz = 147.0
    gain_error: Annotated[Fraction, Field(ge=0, le=0.2)] = 0.0
    spreading: Annotated[Instant, Field(le=1)] | None = None
    inlet_loss: Share = 0.2
    outlet_loss: Share = 0.1


class WaveTransducers:
    """What each pressure transducer adds. Ripple is too fine for the grid, so it is added here."""

    def __init__(
        self, given: WaveDisturbances, delays_s: Floats, at_m: Floats, period_s: float,
        rng: np.random.Generator,
    ) -> None:  # fmt: skip
        self._given, self._delays_s, count = given, delays_s, len(at_m)
        self._gains = 1 + given.gain_error * rng.uniform(-1, 1, count)
        self._hum = given.hum * rng.uniform(0.5, 1.5, count)
        self._hum_phase = rng.uniform(0, 2 * np.pi, count)
        self._ripple = given.ripple * np.exp(-at_m / _RIPPLE_REACH_M)
        self._eddies = Coloured(1 / (2 * np.pi * _EDDY_HZ), period_s, count, rng)

    def read(self, t_s: Floats, pressures: Floats) -> Floats:
        given, values = self._given, pressures * self._gains
        if given.eddies:
            values += given.eddies * self._eddies(len(t_s))
        if given.hum:
            # The grid is never quite on its frequency.
            values += self._hum * _sine((given.mains + 0.02) * t_s[:, None] + self._hum_phase)
        if given.ripple:
            then_s = t_s[:, None] - self._delays_s
            sway_s = _SPEED_SWAY * _SWAY_S / (2 * np.pi) * _sine(then_s / _SWAY_S)
            values += self._ripple * _sine(given.blade_rate * (then_s + sway_s))
        return values


def _sine(turns: Floats) -> Floats:
    """In single precision, which is several times as fast."""
    return np.sin((2 * np.pi * (turns - np.floor(turns))).astype(np.float32))
