"""How a sound sensor errs, as states: reading = truth + offset + curve + wander + flutter.

Flutter lasts some ticks and wander some minutes. Their levels follow the data: the GLR test for a
sensor's bias has a mean square of 1 only if its errors are as large as the filter takes them to be.
"""

import numpy as np

from linewalker.base.durations import DAY_S
from linewalker.base.samples import Floats
from linewalker.estimation.conditioning import Conditioner
from linewalker.estimation.state import StateLayout, indices

_GAIN_ACCURACIES = 4.0  # installed meters disagree by more than their data sheets allow
_UNREPEATED = 0.1  # of the accuracy: the part of a move that no curve accounts for
_WANDER_ACCURACIES, _WANDER_S = 0.08, 1200.0
_FLUTTER_TICKS = 6
_BAND_SD = 0.3  # of a step, as for an even spread over it
_MOST_SQUARE, _LEAST_PACE = 9.0, 0.02
_LEVEL_RANGE = 0.1, 1e4  # of a variance, over its default


class Level:
    """Factors on some variances, each steered so that a test has a mean square of 1."""

    def __init__(self, count: int) -> None:
        self.factors, self._seen = np.ones(count), 1

    def learn(self, chi_squares: Floats) -> None:
        self._seen += 1
        pace = max(_LEAST_PACE, 0.5 / self._seen**0.5)
        change = np.where(chi_squares > 0, np.minimum(chi_squares, _MOST_SQUARE) - 1, 0)
        self.factors = (self.factors * np.exp(pace * change)).clip(*_LEVEL_RANGE)


class SensorErrors:
    """Accuracies and daily drifts are shares of the `sizes`. Only some sensors have a gain."""

    def __init__(
        self, layout: StateLayout, sizes: Floats, accuracies: Floats, drifts: Floats,
        gained: np.ndarray,
    ) -> None:  # fmt: skip
        self.sizes, self.accuracies, self._drifts, count = sizes, accuracies, drifts, len(sizes)
        self._gained = np.flatnonzero(gained)
        self._unrepeated = accuracies * np.where(gained, _UNREPEATED, 1.0)
        self.offsets = layout.block(
            count, sizes, accuracies * np.where(gained, 1, _GAIN_ACCURACIES)
        )
        self.gains = layout.block(len(self._gained), 1.0, _GAIN_ACCURACIES * accuracies[gained])
        self.curves = layout.block(len(self._gained), 1.0, accuracies[gained])
        self.wander = layout.block(count, sizes, _WANDER_ACCURACIES * accuracies)
        self.flutter = layout.block(count, sizes, _WANDER_ACCURACIES * accuracies)
        self._wander_level, self._flutter_level = Level(count), Level(count)

    def readings(self, truth: Floats, levels: Floats) -> Floats:
        """H, from the rows that give the true values."""
        H, rows = truth.copy(), np.arange(len(self.sizes))
        for block in (self.offsets, self.wander, self.flutter):
            H[rows, indices(block)] = 1
        levels = np.where(np.isnan(levels), 0, levels)[self._gained]
        H[self._gained, indices(self.gains)] = levels
        H[self._gained, indices(self.curves)] = (
            2 * levels * (1 - abs(levels) / self.sizes[self._gained])
        )
        return H

    def advance(self, seen: Conditioner, dt_s: float, kept: Floats, variances: Floats) -> None:
        """Fill in the share of each error that is kept over a tick, and the variance it gains."""
        variances[self.offsets] = (self._drifts * self.sizes) ** 2 * dt_s / DAY_S
        variances[self.offsets] += self._unrepeated**2 * seen.moved
        # However long a reading holds within its band, its error does not average out.
        kept[self.flutter] = np.exp(-1 / np.maximum(_FLUTTER_TICKS, seen.held_ticks))
        kept[self.wander] = np.exp(-dt_s / _WANDER_S)
        flutter = self._flutter_level.factors * seen.noise / 2 + (_BAND_SD * seen.bands) ** 2
        wander = (
            self._wander_level.factors * (_WANDER_ACCURACIES * self.accuracies * self.sizes) ** 2
        )
        for block, variance in ((self.flutter, flutter), (self.wander, wander)):
            variances[block] = variance * (1 - kept[block] ** 2)

    def learn(self, ticks: float, chi_squares: Floats) -> None:
        """From the tests for a bias of each sensor that began so many ticks ago."""
        if 2 < ticks <= 2 * _FLUTTER_TICKS:
            self._flutter_level.learn(chi_squares)
        elif ticks > 2 * _FLUTTER_TICKS:
            self._wander_level.learn(chi_squares)
