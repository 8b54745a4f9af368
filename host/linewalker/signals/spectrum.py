"""The spectrum of what a residual holds when no front is passing."""

import math
from collections import deque
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from linewalker.base.samples import Floats
from linewalker.signals.whitening import whitening_filter

SEGMENT = 256  # rows
_KEPT, _FEWEST = 96, 6  # segments, which overlap by half
_ORDER = 24  # of the whitening filter: enough for wander, eddies and two or three tones
_DEEPEST = 0.1  # of the median: where there is less noise than this, there are aliases
LEAST_NOISE_PA = 2.0  # in a row; even a log without noise has its solver's rounding
_TAPER = np.hanning(SEGMENT + 2)[1:-1]
_RENEWED = 1 / 8  # of the segments; fewer new ones hardly move their median


@lru_cache
def straight_lines(rows: int) -> Floats:
    """A level and a slope, as orthonormal columns."""
    return np.linalg.qr(np.vander(np.arange(rows), 2))[0]


def without_line(values: Floats) -> Floats:
    """Less the straight line that fits them best, along the last axis."""
    lines = straight_lines(values.shape[-1])
    return np.asarray(values - values @ lines @ lines.T)


def periodograms(values: Floats) -> Floats:
    """Of each whole segment that has no gap, scaled so that white noise gives its variance."""
    if len(values) < SEGMENT:
        return np.empty((0, SEGMENT // 2 + 1))
    segments = sliding_window_view(values, SEGMENT)[:: SEGMENT // 2]
    segments = without_line(segments[np.isfinite(segments).all(axis=1)])
    return np.asarray(np.abs(np.fft.rfft(segments * _TAPER)) ** 2 / (_TAPER @ _TAPER))


def median_spectrum(powers: Floats) -> Floats:
    """Passing waves spoil a few segments, and not their median."""
    spectrum = np.median(powers, axis=0) / math.log(2)
    # Taking out each segment's trend took most of the lowest two bins.
    spectrum[:2] = spectrum[:3].max()
    return np.asarray(np.maximum(spectrum, LEAST_NOISE_PA**2))


def floored(spectrum: Floats) -> Floats:
    return np.asarray(spectrum + _DEEPEST * np.median(spectrum))


class NoiseSpectrum:
    """`whitener` is the filter that leaves white noise of unit deviation."""

    def __init__(self) -> None:
        self._powers: deque[Floats] = deque(maxlen=_KEPT)
        self._until_s = -math.inf
        self._fresh = 0
        self.spectrum: Floats | None = None
        self.whitener: Floats = np.ones(1)
        self.rows = 0  # that the spectrum rests on

    def learn(self, t_s: Floats, values: Floats) -> bool:
        """Take the rows that are new. Says whether the spectrum has changed."""
        new = int(np.searchsorted(t_s, self._until_s))
        whole = (len(t_s) - new) // (SEGMENT // 2) - 1
        if whole < 1:
            return False
        powers = periodograms(values[new:])
        self._powers.extend(powers)
        self._until_s = float(t_s[new + whole * (SEGMENT // 2)])
        self._fresh += len(powers)
        if len(self._powers) < _FEWEST or self._fresh < _RENEWED * len(self._powers):
            return False
        self._fresh = 0
        self.assume(median_spectrum(np.array(self._powers)), len(self._powers))
        return True

    def assume(self, spectrum: Floats, segments: int = _KEPT) -> None:
        self.spectrum, self.rows = spectrum, segments * SEGMENT // 2
        self.whitener = whitening_filter(floored(spectrum), _ORDER)

    def deviation(self, weights: Floats) -> float:
        """Of the noise after this filter."""
        assert self.spectrum is not None
        power = np.abs(np.fft.rfft(weights, 4 * SEGMENT)) ** 2
        spectrum = np.interp(
            np.arange(len(power)) / 4, np.arange(len(self.spectrum)), self.spectrum
        )
        return math.sqrt(np.mean(power * spectrum))
