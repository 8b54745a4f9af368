"""How a sound sensor errs, as states of a filter.

    reading = truth + offset + gain and curve - lag x its rate of change + wander + flutter

Flutter lasts some ticks and wander some minutes. Their levels follow the data: the GLR test for a
sensor's bias has a mean square of 1 only if its errors are as large as the filter takes them to be.
"""

import math
from dataclasses import dataclass

import numpy as np

from linewalker.base.durations import DAY_S
from linewalker.base.samples import Floats
from linewalker.estimation.state import ProcessNoise, StateLayout

FLUTTER_TICKS = 6
_GAIN_ACCURACIES = 4.0  # installed meters disagree by more than their data sheets allow
_CURVE_ACCURACIES = 0.6
_LAG_TICKS = 32  # for which a lag lasts
_UNREPEATED = 0.1  # of the accuracy: the part of a move that no curve accounts for
_WANDER_ACCURACIES, _WANDER_S = (0.03, 0.08), 1200.0  # a transmitter's, and a meter's
_BAND_SD = 0.3  # of a step, as for an even spread over it
_HYSTERESIS = 0.5  # of a dead band
_MOST_SQUARE, _LEAST_PACE, _MOST_PACE = 9.0, 0.02, 0.3
_LEAST_LEVEL, _MOST_LEVEL = 0.05, 1e5  # of a variance, over its default


class Levels:
    """A factor on each state's process noise, steered so that a test has a mean square of 1.

    Real errors come in bursts, so a quiet spell does not take a factor below its long-run level.
    """

    def __init__(self, size: int) -> None:
        self.factors, self._lessons = np.ones(size), dict[int, int]()
        self._usual = np.zeros(size)  # a logarithm

    def learn(
        self, then: Floats, block: slice, chi_squares: Floats, most: Floats | float = _MOST_LEVEL
    ) -> None:
        """`then` are the factors as the tests began. What they have grown by is learned already."""
        factors = self.factors[block]
        squares = np.minimum(chi_squares * np.minimum(then[block] / factors, 1), _MOST_SQUARE)
        count = self._lessons[block.start] = self._lessons.get(block.start, 1) + 1
        pace = min(max(_LEAST_PACE, 1 / count**0.5), _MOST_PACE)
        steered = np.log(factors) + pace * (squares - (squares > 0))
        above = steered - self._usual[block]  # which counts for less, as a start-up may cause it
        self._usual[block] += np.minimum(above * pace / 2, np.abs(above) * _LEAST_PACE)
        steered = np.maximum(steered, self._usual[block] - _MOST_PACE)
        factors[:] = np.maximum(np.minimum(np.exp(steered), most), _LEAST_LEVEL)


@dataclass(frozen=True)
class Instruments:
    """By sensor. Accuracies and daily drifts are shares of the `sizes`. Only some have a gain.

    Where they `are_many`, each has only its offset and gain as states, and the rest is noise.
    """

    sizes: Floats
    accuracies: Floats
    drifts: Floats
    tolerances: Floats  # an error of less is never held against it
    lags_s: Floats
    has_gain: np.ndarray
    move_together: np.ndarray
    jitter: float  # the share of a tick by which a reading's time varies
    are_many: bool


class SensorErrors:
    def __init__(self, layout: StateLayout, instruments: Instruments) -> None:
        self.instruments = instruments
        sizes, accuracies, gained = instruments.sizes, instruments.accuracies, instruments.has_gain
        count, self._gained = len(sizes), np.flatnonzero(gained)
        offsets = accuracies * np.where(gained, 1, _GAIN_ACCURACIES)
        self.offsets = layout.block(count, sizes, offsets)
        self.gains = layout.block(len(self._gained), 1.0, _GAIN_ACCURACIES * accuracies[gained])
        self.detailed = own = np.arange(0 if instruments.are_many else count)
        self._curved = own[gained[own]]
        self.curves = layout.block(
            len(self._curved), 1.0, _CURVE_ACCURACIES * accuracies[self._curved]
        )
        self.lags = layout.block(len(own), 1.0, instruments.lags_s[own])
        # Behind their dead bands, all that rise together read low, and all that fall read high.
        self._banded = own[instruments.move_together[own]]
        self.hysteresis = layout.block(1, 1.0, _HYSTERESIS)
        wander = (accuracies * np.take(_WANDER_ACCURACIES, gained * 1))[own]
        self._usual_wander = (wander * sizes[own]) ** 2
        self.wander = layout.block(len(own), sizes[own], wander)
        self.flutter = layout.block(len(own), sizes[own], wander)
        rows = np.concatenate([self._gained, self._curved, own, self._banded])
        columns = np.minimum(self.gains.start + np.arange(len(rows)), self.hysteresis.start)
        self.varying = rows, columns  # where H follows the data

    def readings(self, truth: Floats) -> Floats:
        """H, from the rows that give the true values, but for its `varying` entries."""
        H = truth.copy()
        for block in (self.offsets, self.wander, self.flutter):
            np.fill_diagonal(H[:, block], 1)
        return H

    def entries(self, levels: Floats, rates: Floats, bands: Floats) -> Floats:
        """The `varying` entries of H, a row a tick. The rates are for a second."""
        levels = np.nan_to_num(levels)
        curves = 2 * levels * (1 - abs(levels) / self.instruments.sizes)
        gains, lags = levels[:, self._gained], -rates[:, self.detailed]
        return np.hstack([gains, curves[:, self._curved], lags, bands[:, self._banded]])

    def white(self, seen: np.recarray, dt_s: Floats) -> Floats:
        """The variance that no state accounts for."""
        if not self.instruments.are_many:
            return seen.noise
        lagging = self.instruments.lags_s * seen.rate / dt_s
        return seen.noise + (_BAND_SD * seen.band) ** 2 + lagging**2

    def most_wander(self, seen: np.recarray) -> Floats:
        """As a level: no sensor wanders more than its own readings vary."""
        return np.maximum(2 * seen.spread / self._usual_wander, 1)

    def add_noise(self, noise: ProcessNoise, seen: np.recarray, dt_s: Floats) -> None:
        """`dt_s` is a column."""
        sizes, accuracies = self.instruments.sizes, self.instruments.accuracies
        unrepeated = accuracies * np.where(self.instruments.has_gain, _UNREPEATED, 1.0)
        noise.learned[:, self.offsets] = (self.instruments.drifts * sizes) ** 2 * dt_s / DAY_S
        noise.fixed[:, self.offsets] += unrepeated**2 * seen.moved
        if self.instruments.are_many:
            return
        noise.fade(self.hysteresis, np.exp(-dt_s / _WANDER_S), _HYSTERESIS**2)
        own = (_BAND_SD * seen.band * self.instruments.move_together) ** 2
        noise.fade(self.wander, np.exp(-dt_s / _WANDER_S), own, self._usual_wander)
        lags = self.instruments.lags_s**2 + (self.instruments.jitter * dt_s) ** 2
        noise.fade(self.lags, math.exp(-1 / _LAG_TICKS), lags)
        # However long a reading holds within its band, its error does not average out.
        kept = np.exp(-1 / np.maximum(FLUTTER_TICKS, seen.held))
        coarse = seen.band**2 / (seen.band**2 + 16 * seen.noise + 1e-300)
        kept *= 1 - coarse * np.minimum(seen.step / (seen.band + 1e-300), 1)
        noise.fade(self.flutter, kept, (_BAND_SD * seen.band) ** 2, seen.noise / 2)
