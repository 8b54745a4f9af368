"""What field transmitters, SCADA and historians do to a true signal."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from linewalker.base.errors import suggest
from linewalker.base.samples import Floats
from linewalker.site.channel import SI_UNITS
from linewalker.site.file import Site
from linewalker.site.tables import Duration, Fraction, Instant, Table
from linewalker_hil.kinds.feed.disturbances import Coloured, Lag
from linewalker_hil.scenario import Scenario

_PEGS_BEYOND = 0.5 / 16  # of its range: 20.5 mA


class PlantInstrument(Table):
    damping: Annotated[Instant, Field(le=3600)] = 0.0  # a first-order lag
    skew: Annotated[Instant, Field(le=3600)] = 0.0  # by which its readings are late
    curve: Annotated[Fraction, Field(ge=-0.5, le=0.5)] = 0.0  # its error at half the first reading
    wander: Annotated[Fraction, Field(ge=0, le=0.5)] = 0.0
    wander_time: Duration = 1200.0
    dead_band: str | None = None
    rounding: str | None = None
    offset: str | None = None
    noise: str | None = None
    gain: Annotated[Fraction, Field(ge=-0.5, le=0.5)] = 0.0
    pegs: bool = False  # just outside the channel's range


class Transmitter:
    """One channel. It adds the channel's `noise` itself, as that comes before the rounding."""

    def __init__(
        self, site: Site, scenario: Scenario, name: str, settings: PlantInstrument,
        noise: Floats, period_s: float, rng: np.random.Generator,
    ) -> None:  # fmt: skip
        names = [channel.name for channel in site.channels]
        if name not in names:
            cause = f'the site has no "{name}"; {suggest(name, names)}'
            raise scenario.refusal(None, f"disturbances.channel.{name}", cause)
        self.column = names.index(name)
        self._settings, self._period_s, self._noise = settings, period_s, noise[self.column]
        self._zero = site.scales[self.column].offset
        self._noise_rng, wander_rng = rng.spawn(2)
        self._wander = Coloured(settings.wander_time, period_s, 1, wander_rng)
        units, steps = SI_UNITS[site.channels[self.column].measures], []
        for key in ("dead_band", "rounding", "offset", "noise"):
            try:
                text = getattr(settings, key)
                steps.append(site.system.quantity(text, *units, difference=True) if text else 0)
            except ValueError as error:
                place = f"disturbances.channel.{name}.{key}"
                raise scenario.refusal(None, place, str(error)) from None
        self._dead_band, self._rounding, self._offset = abs(steps[0]), abs(steps[1]), steps[2]
        self._noise = steps[3] if settings.noise else self._noise
        self._range = site.scales[self.column].range if settings.pegs else None
        self._past: Floats = np.empty(0)
        self._first = self._held = math.nan

    def read(self, truth: Floats) -> Floats:
        settings, late = self._settings, self._settings.skew / self._period_s
        if not len(self._past):
            self._first, self._damped = truth[0], Lag(settings.damping, self._period_s, truth[:1])
            self._past = np.full(math.ceil(late) + 1, truth[0])
        known = np.append(self._past, truth)
        values = np.interp(np.arange(len(self._past), len(known)) - late, range(len(known)), known)
        self._past = known[-len(self._past) :]
        values = self._damped(values[:, None])[:, 0]
        wander = settings.wander * self._wander(len(values))[:, 0]
        turndown = 1 - np.abs(values / (self._first or 1.0))
        values = values * (1 + settings.gain + wander + 2 * settings.curve * turndown)
        values += self._offset + self._noise * self._noise_rng.standard_normal(len(values))
        for i, value in enumerate(values.tolist() if self._dead_band else ()):
            if not abs(value - self._held) < self._dead_band:
                self._held = value
            values[i] = self._held
        if self._rounding:
            values = self._zero + np.round((values - self._zero) / self._rounding) * self._rounding
        if self._range:
            beyond = _PEGS_BEYOND * (self._range[1] - self._range[0])
            values = values.clip(self._range[0] - beyond, self._range[1] + beyond)
        return values
