"""A bank of matched filters, which finds the fronts in a station's residual.

Each filter gives the height of one shape of front, by least squares in the whitened residual with
a level and a slope besides. Its threshold grows with the known waves, as none cancels exactly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from linewalker.base.samples import Floats
from linewalker.kinds.line.waves.observers import Observer
from linewalker.kinds.line.waves.recording import BLUR_ROWS
from linewalker.signals.held import bridged
from linewalker.signals.noise import SURE_SDS, robust_sd
from linewalker.signals.spectrum import NoiseSpectrum, without_line

LEAST_SDS = 4.0  # at each of two stations
SLOWEST_OPENING_S = 2.0  # a slower front is lost in the wander of the ends
_OPENINGS = 4
_SLOWEST_BESIDE_TANK = 1.5  # times its echo's delay
QUIET_ROWS = 20  # before a front, and half as many after it, which give its level
OPENINGS_BEFORE = 1.5  # so that a level is seen before the front
_LOUD_QUANTILE = 0.9  # a threshold is stated near its worst, not at its mean


def openings_s(period_s: float, transit_s: float) -> Floats:
    """A front must be over well before its echoes come."""
    slowest_s = min(SLOWEST_OPENING_S, transit_s / 4, 100 * period_s)
    return np.geomspace(3 * period_s, max(slowest_s, 4 * period_s), _OPENINGS)


def extent_rows(opening_s: float, lasting_s: float, period_s: float) -> tuple[int, int]:
    """How many rows before and after its arrival a front is fitted over."""
    opening, lasting = opening_s / period_s, lasting_s / period_s
    before, after = OPENINGS_BEFORE * opening + QUIET_ROWS, opening + lasting + QUIET_ROWS / 2
    return math.ceil(before), math.ceil(after)


class KnownWave(NamedTuple):
    """A residual may hold `share` of this, from `earliest_s` before to `latest_s` after.

    The share grows by `timing_sd_s` over a front's width. With `earlier`, the window ends before
    the front in question begins.
    """

    values: Floats
    share: float
    earliest_s: float = 0.0
    latest_s: float = 0.0
    timing_sd_s: float = 0.0
    earlier: bool = False


@dataclass(frozen=True)
class Shape:
    """`echo_s` is when a tank behind a single transducer cancels the front; 0 if none does."""

    opening_s: float
    echo_s: float
    weights: Floats
    before: int  # of the weights, those that come before the arrival
    noise_pa: float
    whitener: Floats

    @property
    def after(self) -> int:
        return len(self.weights) - 1 - self.before


@dataclass(frozen=True)
class Peak:
    """`step_pa` is negative for a leak's front. `sd_pa` allows for the known waves too."""

    t_s: float
    step_pa: float
    sd_pa: float
    shape: Shape

    @property
    def sds(self) -> float:
        return abs(self.step_pa) / self.sd_pa


def design_shapes(
    observer: Observer,
    noise: NoiseSpectrum,
    openings: Floats,
    echoes_s: Sequence[float],
    period_s: float,
) -> list[Shape]:
    shapes, order = [], len(noise.whitener) - 1
    for echo_s in echoes_s:
        # Of a front much slower than its echo, a tank leaves too little to go by.
        slowest_s = _SLOWEST_BESIDE_TANK * echo_s or math.inf
        for opening_s in openings[openings <= slowest_s].tolist():
            lasting_s = observer.width_s + observer.matched_s + echo_s
            before, after = extent_rows(opening_s, lasting_s, period_s)
            t_s = np.arange(-before - order, after + 1) * period_s
            wave = observer.response(t_s, opening_s, BLUR_ROWS * period_s)
            if echo_s:
                wave = wave - observer.response(t_s - echo_s, opening_s, BLUR_ROWS * period_s)
            white = without_line(np.convolve(wave, noise.whitener, "valid"))
            weights = np.convolve(white, noise.whitener[::-1]) / (white @ white)
            # Few rows give a rough spectrum, above all in a slow front's narrow band.
            rough = 1 + 1 / math.sqrt(noise.rows * period_s / (opening_s + lasting_s))
            sd_pa = rough * noise.deviation(weights)
            shapes.append(Shape(opening_s, echo_s, weights, before + order, sd_pa, noise.whitener))
    return shapes


class Scan:
    """The bank's outputs over a span: `steps`, by shape and time."""

    def __init__(
        self, shapes: list[Shape], t_s: Floats, residual: Floats, known: Sequence[KnownWave]
    ) -> None:
        self._shapes, self.t_s, self._period_s = shapes, t_s, float(t_s[1] - t_s[0])
        longest = max(len(shape.weights) for shape in shapes)
        self._size = scipy.fft.next_fast_len(len(t_s) + longest, real=True)
        bank = np.zeros((len(shapes), self._size))
        for row, shape in zip(bank, shapes, strict=True):
            row[shape.before - np.arange(len(shape.weights))] = shape.weights
        self._bank = scipy.fft.rfft(bank)
        self._valid = self._supported(residual)
        self.steps = np.where(self._valid, self._filtered(residual), 0.0)
        self._learned_pa = np.array([shape.noise_pa for shape in shapes])
        self.noise_pa = np.maximum(self._learned_pa, self._scatter(self.steps))
        self.residual, self._known = residual, known

    @cached_property
    def _leakages(self) -> list[Floats]:
        return [self._leakage(wave) for wave in self._known]

    def _sds(self, first_weight: float = 1.0) -> Floats:
        first, *others = self._leakages
        variance = self.noise_pa[:, None] ** 2 + (first_weight * first) ** 2
        return np.asarray(np.sqrt(variance + sum(leakage**2 for leakage in others)))

    def exceeds_noise(self, since_s: float) -> bool:
        """A quick test, without which there is no peak since then."""
        steps = self.steps[:, self.t_s > since_s]
        return bool((np.abs(steps) >= LEAST_SDS * self.noise_pa[:, None]).any())

    def threshold_ratio(self, span_s: float) -> float:
        """Of its thresholds over the latest span, to those that the usual noise gives."""
        latest = self._sds()[:, self.t_s > self.t_s[-1] - span_s]
        return float(np.median(np.quantile(latest, _LOUD_QUANTILE, axis=1) / self._learned_pa))

    def _supported(self, residual: Floats) -> NDArray[np.bool_]:
        known = np.isfinite(residual)
        gaps, rows = np.append(0, np.cumsum(~known)), np.arange(len(known))
        valid = np.zeros((len(self._shapes), len(known)), bool)
        for row, shape in zip(valid, self._shapes, strict=True):
            inside = rows[shape.before : max(len(known) - shape.after, 0)]
            row[inside] = gaps[inside + shape.after + 1] == gaps[inside - shape.before]
        return valid

    def _filtered(self, values: Floats) -> Floats:
        values = bridged(values)
        # Going back to the start gently keeps the transform's seam out of the outputs.
        tail = values[-1] * np.cos(np.linspace(0, np.pi / 2, self._size - len(values))) ** 2
        outputs = scipy.fft.irfft(self._bank * scipy.fft.rfft(np.append(values, tail)), self._size)
        return np.asarray(outputs[:, : len(values)])

    def _scatter(self, outputs: Floats) -> Floats:
        errors = outputs[:, self._valid.all(axis=0)][:, ::4]
        return robust_sd(errors, axis=1) if errors.size else np.zeros(len(errors))

    def _leakage(self, wave: KnownWave) -> Floats:
        outputs = np.where(self._valid, np.abs(self._filtered(wave.values)), 0.0)
        # What is within the noise is in the spectrum already.
        outputs -= SURE_SDS * self._scatter(outputs)[:, None]
        leakage = np.zeros_like(outputs)
        for row, output, shape in zip(leakage, outputs, self._shapes, strict=True):
            near = math.ceil(shape.opening_s / 2 / self._period_s) + QUIET_ROWS // 4
            back = near + math.ceil(wave.earliest_s / self._period_s)
            on = near + math.ceil(wave.latest_s / self._period_s)
            if wave.earlier:
                on = -shape.after - 3 * near
            share = wave.share + min(4 * wave.timing_sd_s / shape.opening_s, 1.0)
            row[:] = share * _greatest(output, back, on)
        return leakage

    def peaks(self, until_s: float, first_weight: float, *, echoed: bool) -> list[Peak]:
        """Fronts that stand out of the noise, and are not the side lobes of greater ones.

        `first_weight` scales the allowance for the first of the known waves. If fronts are
        `echoed`, a slow filter may span a front and its echo, so it overrules no quicker one.
        """
        sds = self._sds(first_weight)
        strength = np.abs(self.steps) / self.noise_pa[:, None]
        peaks = []
        for k, shape in enumerate(self._shapes):
            clear = (np.abs(self.steps[k]) >= LEAST_SDS * sds[k]) & (self.t_s <= until_s)
            if shape.echo_s:
                clear &= self.steps[k] < 0  # a plain fall gives this filter a rise just before it
            if clear.any():
                rivals = [
                    not echoed
                    or other.opening_s <= shape.opening_s
                    and other.echo_s <= shape.echo_s
                    for other in self._shapes
                ]
                best = strength[rivals].max(axis=0)
                clear &= strength[k] >= _greatest(best, shape.before, shape.after)
                peaks += [
                    Peak(float(self.t_s[i]), float(self.steps[k, i]), float(sds[k, i]), shape)
                    for i in np.flatnonzero(clear)
                ]
        return peaks


def _greatest(values: Floats, back: int, on: int) -> Floats:
    """Over the rows from `back` before each to `on` after it, and never below zero."""
    size, pad = max(back + on + 1, 1), max(on, 0)
    trailing = scipy.ndimage.maximum_filter1d(
        np.append(values, np.zeros(pad)), size, mode="constant", origin=(size - 1) // 2
    )
    return np.asarray(np.append(np.zeros(pad - on), trailing)[pad : pad + len(values)].clip(0))
