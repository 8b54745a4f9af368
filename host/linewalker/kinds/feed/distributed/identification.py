"""Checks the model against a healthy manifold, when something stirs it."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, ndtr

from linewalker.base.samples import Floats
from linewalker.kinds.feed.distributed import spectra
from linewalker.kinds.feed.distributed.fit import Capture
from linewalker.kinds.feed.distributed.knowledge import (
    LEARNED_SPEED_SD,
    SHEET_SPEED_SD,
    Knowledge,
    LineNoise,
)
from linewalker.kinds.feed.distributed.linearise import linearise
from linewalker.kinds.feed.distributed.search import Search
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.significance import UNMISTAKABLE
from linewalker.nodes.linear import Complexes
from linewalker.signals.noise import OUTLIER_SDS

_BRISK_S = 0.15  # a slower move, of a shape that we are not told, could be made by any end
_AT_THE_END = 0.75

_SPEEDS = np.exp(np.linspace(-0.15, 0.15, 61))
_DROPS = (np.inf, *np.geomspace(100, 0.05, 31))  # of an end's pressure over the atmosphere
_MAINS_HZ = np.outer((50, 60), range(1, 8)).ravel()  # hum is on every channel, and is no wave
_BINS_APART = 4  # of the grid, for estimates that are about independent
_LEAST_FITTING = 0.3  # of the coherent frequencies
_SAME_END = 0.3  # of the log of 1 + R, which is what an end's sensor hears of a wave
_NEAR_END = 0.1


def from_move(
    manifold: Manifold, background: LineNoise, values: Floats, dt: float
) -> Knowledge | None:
    """From the samples around the start of an upset. None if no valve made it."""
    capture = Capture(manifold, background, values, dt, calm=True)
    search, lag_s = Search(capture), None
    if capture.commanded:
        fit, before = search.undisturbed[0], capture.weigh()
        cause = max(fit.causes, key=lambda cause: np.ptp(capture.commands[:, cause.index]))
        lag_s, began = cause.opening * dt, np.diff(capture.commands[:, cause.index]) != 0
        cause, rivals = replace(cause, onset=float(began.argmax())), search.undisturbed
    else:
        contest, before = search.first, search.undisturbed[0]
        if not contest.fits:
            return None
        fit = contest.fits[0]
        cause = fit.causes[0]
        if cause.kind not in ("valve", "leak") or not cause.index or cause.place < _AT_THE_END:
            return None
        if cause.opening * dt > _BRISK_S:
            return Knowledge()
        rivals = search.with_each_end(fit.causes)
    if before.cost - fit.cost < UNMISTAKABLE or search.is_poor(fit, cause):
        return Knowledge()
    line = capture.line(fit.ends, fit.errors)
    tied = (capture.line(r.ends, r.errors) for r in rivals if r.cost < fit.cost + OUTLIER_SDS**2)
    alike = all(_is_same_end(other.reflection, line.reflection) for other in tied)
    share = np.abs(capture.commands.mean(axis=0))[1:] / manifold.draw[1:]
    alike &= bool(share.min() > 0)  # a shut valve holds its flow, whatever it does when open
    speed = float(np.mean(linearise(manifold)[0].transit_s / line.transit_s))
    return Knowledge(
        speed if fit.speed_sd * capture.speed_sd < LEARNED_SPEED_SD else None,
        (tuple(line.throttled(np.append(1, 1 / share)).reflection.tolist()),) if alike else None,
        lag_s if alike else None,  # an orifice lags the flow too
    )


def from_noise(
    manifold: Manifold, spectrum: Complexes, averages: float, dt: float, share: Floats
) -> Knowledge:
    """From noise that comes down the main, with the valves open by this `share` of nominal.

    Each end then hears the tee through its own branch alone. Only what sensors have in common is
    used, so turbulence at one tap, and its own noise, do not count.
    """
    hertz = spectra.angles(dt) / dt / (2 * np.pi)
    clear = np.abs(hertz[:, None] - _MAINS_HZ).min(axis=1) > (_BINS_APART + 1) * hertz[1]
    first, second = np.triu_indices(manifold.n, 1)
    power = np.einsum("kii->ki", spectrum).real
    scale = np.sqrt(2 * averages / (power[:, first] * power[:, second]))
    common = spectrum[:, first, second] * scale
    # Each frequency's loudness is fitted too, so those that hold only chance would seem to tell.
    by_chance = chdtri(2 * len(first), ndtr(-OUTLIER_SDS))
    coherent = (np.abs(common) ** 2).sum(axis=1) > by_chance
    if not len(bins := np.flatnonzero(clear & coherent)):
        return Knowledge()
    common, scale = common[bins], scale[bins]
    assumed = linearise(manifold)
    orifices = 2 * assumed[0].head_pa[1:] / manifold.draw[1:]
    ends = [assumed[0].resisting(drop * orifices) for drop in _DROPS] + assumed
    reflections = np.array([line.reflection for line in ends])
    by_bin = np.empty((len(ends), len(_SPEEDS), len(bins)))
    for i, line in enumerate(ends):
        # A faster wave is a lower frequency, and the impedance is in the reflection already.
        rad_s = np.outer(1 / _SPEEDS, 2 * np.pi * hertz[bins]).ravel()
        heard = line.throttled(share).through_outlets(rad_s).reshape(len(_SPEEDS), len(bins), -1)
        shape = heard[:, :, first] * heard[:, :, second].conj() * scale
        explained = np.maximum((shape.conj() * common).real.sum(axis=2), 0) ** 2
        by_bin[i] = (np.abs(common) ** 2).sum(axis=1) - explained / (np.abs(shape) ** 2).sum(axis=2)
    # Modes above half the sampling rate fold down, and fit no line where they land.
    misfits = np.minimum(by_bin, by_chance).sum(axis=2) / _BINS_APART
    misfits += (np.log(_SPEEDS) / SHEET_SPEED_SD) ** 2
    end, speed = np.unravel_index(misfits.argmin(), misfits.shape)
    if (by_bin[end, speed] < by_chance).mean() < _LEAST_FITTING:
        return Knowledge()
    possible = misfits < misfits.min() + OUTLIER_SDS**2
    speed_sd = np.ptp(np.log(_SPEEDS[possible.any(axis=0)])) / (2 * OUTLIER_SDS)
    learned = Knowledge(float(_SPEEDS[speed]) if speed_sd < LEARNED_SPEED_SD else None)
    allowed = possible.any(axis=1)
    if allowed[-len(assumed) :].all():
        return learned
    # What was assumed stands if the noise nearly allows it, and else moves to the nearest allowed.
    low, high = reflections[allowed].min(axis=0), reflections[allowed].max(axis=0)
    kept: list[Floats] = []
    for line in assumed:
        nearest = line.reflection.clip(low, high)
        one = line.reflection if _is_same_end(line.reflection, nearest) else nearest
        kept += [one] * (not any(_is_same_end(one, other) for other in kept))
    # A capture's fit can move only a little from each that is kept.
    if not any(_is_same_end(reflections[end], one, _NEAR_END) for one in kept):
        kept.append(reflections[end])
    return replace(learned, ends=tuple(tuple(one.tolist()) for one in kept))


def _is_same_end(first: Floats, second: Floats, within: float = _SAME_END) -> bool:
    return bool(np.abs(np.log((1 + first) / (1 + second))).max() < within)
