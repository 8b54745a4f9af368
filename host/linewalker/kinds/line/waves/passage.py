"""Times the waves that pass from one station to the next.

It is a generalised cross-correlation (Knapp and Carter) of what left one with what reached the
other. Ambient wander, a pump's start and a leak's own echo all serve.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from linewalker.base.samples import Floats
from linewalker.signals.held import bridged
from linewalker.signals.noise import NEVER_SDS
from linewalker.signals.spectrum import floored, median_spectrum, periodograms

_RIVAL = 0.75  # a second peak above this share of the first could be the true one, as with a tone
_EDGE_ROWS = 30  # beside a gap, which the filters spoil
_FEWEST_ROWS, _FEWEST_SEGMENTS = 150, 4
_LOWEST_CYCLES = 0.3  # in the slowest opening: below this, friction makes a wave diffuse
_SPREAD_BIAS = 0.06  # of a wave's width: slow waves lag, since fronts spread backwards only


class Passage(NamedTuple):
    delay_s: float
    delay_sd_s: float
    gain: float
    gain_sd: float  # as a share


def correlate(
    left: Floats, reached: Floats, lags: tuple[int, int], period_s: float, openings: Floats
) -> Passage | None:
    """Both are on the same times, and NaN where they are not to be used."""
    low, high = lags
    known = scipy.ndimage.minimum_filter1d(
        np.isfinite(left), high - low + 1 + 2 * _EDGE_ROWS, mode="constant"
    )
    used = scipy.ndimage.minimum_filter1d(np.isfinite(reached), 2 * _EDGE_ROWS + 1, mode="constant")
    middle = (low + high) // 2
    used[:middle] = False
    used[middle:] &= known[: len(used) - middle]
    powers = np.vstack([periodograms(left), periodograms(reached)])
    if used.sum() < _FEWEST_ROWS or len(powers) < _FEWEST_SEGMENTS:
        return None
    size = scipy.fft.next_fast_len(len(left) + 2 * _EDGE_ROWS, real=True)
    hz = scipy.fft.rfftfreq(size, period_s)
    noise = floored(median_spectrum(powers))
    whitening = np.interp(hz, np.linspace(0, hz[-1], len(noise)), noise) ** -0.5
    whitening *= -np.expm1(-((hz * openings[-1] / _LOWEST_CYCLES) ** 2))
    spectra = np.array([scipy.fft.rfft(_periodic(values), size) for values in (left, reached)])
    found = []
    for opening_s in openings:
        source, target = scipy.fft.irfft(
            spectra * whitening * np.exp(-((hz * opening_s) ** 2)), size
        )
        mask = np.append(used, np.zeros(size - len(used)))
        if passage := _best_lag(source, target * mask, mask, lags, period_s):
            found.append(passage)
    if not found:
        return None
    # The high bands time a wave best, and those in which it is loudest give its height.
    loudest = min(found, key=lambda passage: passage.gain_sd)
    sharpest = min(found, key=lambda passage: passage.delay_sd_s)
    return sharpest._replace(gain=loudest.gain, gain_sd=loudest.gain_sd)


def _periodic(values: Floats) -> Floats:
    values = bridged(values)
    return np.asarray(values - np.linspace(0, values[-1], len(values)))


def _best_lag(
    source: Floats, target: Floats, mask: Floats, lags: tuple[int, int], period_s: float
) -> Passage | None:
    def against(values: Floats, wave: Floats) -> Floats:
        return np.asarray(
            scipy.fft.irfft(scipy.fft.rfft(values) * scipy.fft.rfft(wave).conj(), len(values))
        )

    low, high = lags
    energy = against(mask, source**2)[low : high + 1]
    if not energy.max() > 0:
        return None
    score = against(target, source)[low : high + 1] / np.sqrt(energy.clip(1e-6 * energy.max()))
    i = int(score.argmax())
    # Under a greater trough, a peak is only its side lobe.
    if not 0 < i < len(score) - 1 or score[i] <= max(-score.min(), 0):
        return None
    tops = np.flatnonzero((score[1:-1] >= score[:-2]) & (score[1:-1] > score[2:])) + 1
    if (score[tops[tops != i]] > _RIVAL * score[i]).any():
        return None
    bend = 2 * score[i] - score[i - 1] - score[i + 1]
    lag = low + i + (score[i + 1] - score[i - 1]) / (2 * bend)
    wave = scipy.ndimage.shift(source, lag, mode="nearest") * mask
    ww, wt, tt = wave @ wave, wave @ target, target @ target
    # What is left, against the wave at every lag, shows what chance alone can give.
    rest = target - wave * wt / ww
    spread = len(rest) / mask.sum() / ww
    chance = math.sqrt(np.mean(against(rest, wave) ** 2) * spread)
    if score[i] < NEVER_SDS * chance:
        return None
    slope_chance = math.sqrt(np.mean(against(rest, np.gradient(wave)) ** 2) * spread)
    width = math.sqrt(score[i] / bend)
    lag_sd = math.hypot(slope_chance / bend, _SPREAD_BIAS * width)
    # Both stations have noise, which least squares on either alone would take for fading.
    gain = (tt - ww + math.hypot(tt - ww, 2 * wt)) / (2 * wt)
    gain_sd = math.hypot(chance / score[i], math.log(ww * tt / wt**2) / 4)
    return Passage(lag * period_s, lag_sd * period_s, gain, gain_sd)
