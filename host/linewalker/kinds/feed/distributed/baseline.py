"""A line's background: from its data sheet, or learned from a healthy baseline."""

from dataclasses import fields, replace

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.changes import CALM_ROWS
from linewalker.kinds.feed.distributed import identification, spectra
from linewalker.kinds.feed.distributed.knowledge import Knowledge, LineNoise
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.operating_point import LEARNING_ROWS, OperatingPoint, learned_noise
from linewalker.kinds.feed.significance import NOISIER
from linewalker_core.registers import CAPTURE_FRAMES

_LEAST_WHITE = 0.05  # of the white noise's power, added so that no frequency seems silent
_UPSET = 5.0  # a block's variance, over that of the calmer ones
_JUMP_SCATTER = 16.0  # times its median, which one squared jump in 150 exceeds by chance
_CALM_QUANTILE = 0.25  # so that most of a baseline may be upset


def stated_background(
    point: OperatingPoint, dt: float, known: Knowledge, noise: Floats
) -> LineNoise:
    """With this white noise in each channel."""
    noise = np.hypot(noise, point.converter().gain / np.sqrt(12))
    own = noise[point.channels("pressure")[0]]
    allowed = spectra.allowance(known.lines(point), own, point.supply_pa, dt)
    return LineNoise(noise, own, spectra.white(own, dt) + allowed, [], known)


def learn_background(point: OperatingPoint, healthy: Floats, dt: float) -> LineNoise:
    """`healthy` are evenly spaced rows of all channels."""
    whole = [slice(0, len(healthy))]
    if not isinstance(point, Manifold):
        return _background(point, healthy, whole, dt, None)
    blocks = healthy[: len(healthy) // CALM_ROWS * CALM_ROWS]
    blocks = blocks.reshape(-1, CALM_ROWS, healthy.shape[1])
    loudness = _loudness(blocks[:, :, point.channels("pressure")[0]])
    moved = np.ptp(blocks[:, :, point.channels("demand")[0]], axis=1).any(axis=1)
    calm, by_move = _stretches(~moved & (loudness < NOISIER)), None
    if sum(rows.stop - rows.start for rows in calm) < LEARNING_ROWS:
        calm = whole
    elif (upset := moved if moved.any() else loudness > _UPSET).any():
        first = max(int(upset.argmax()) * CALM_ROWS - CAPTURE_FRAMES // 2, 0)
        quiet = _background(point, healthy, calm, dt, None)
        by_move = identification.from_move(point, quiet, healthy[first : first + LEARNING_ROWS], dt)
    # A valve's move and its ringing are not noise. Any other upset is, and may come again.
    return _background(point, healthy, calm if by_move else whole, dt, by_move or Knowledge())


def _background(
    point: OperatingPoint, healthy: Floats, calm: list[slice], dt: float, known: Knowledge | None
) -> LineNoise:
    """What the noise tells of the line is added to what is `known`, if that is given."""
    (channels, _), (demands, branches) = point.channels("pressure"), point.channels("demand")
    stretches = [healthy[rows][:, channels] for rows in calm]
    longest = healthy[max(calm, key=lambda rows: rows.stop - rows.start)]
    noise, (spectrum, averages) = learned_noise(point, longest), spectra.measured(stretches, dt)
    spectrum += _LEAST_WHITE * spectra.white(noise[channels], dt)
    if known and isinstance(point, Manifold):
        share = np.ones(point.n)
        share[branches] = np.abs(longest[:, demands].mean(axis=0)) / point.draw[branches]
        known = _either(known, identification.from_noise(point, spectrum, averages, dt, share))
    stated = stated_background(point, dt, known or Knowledge(), noise)
    allowed = stated.spectrum - spectra.white(stated.roughness, dt)
    steps = np.vstack([np.diff(stretch, axis=0) for stretch in stretches])
    roughness = np.maximum(steps.std(axis=0) / np.sqrt(2), stated.roughness)
    return replace(stated, roughness=roughness, spectrum=spectrum + allowed, stretches=stretches)


def _loudness(blocks: Floats) -> Floats:
    """Each block's variance, or its mean's jump from the last one's, over what is usual."""
    variances = blocks.var(axis=1).sum(axis=1)
    means = blocks.mean(axis=1)
    # Against the tee, so that a wandering supply is no upset.
    jumps = np.diff(means[:, 1:] - means[:, :1], axis=0, prepend=means[:1, 1:] - means[:1, :1]) ** 2
    jumps /= np.maximum(np.median(jumps, axis=0), 1e-30) * _JUMP_SCATTER
    variances /= max(np.quantile(variances, _CALM_QUANTILE), 1e-30)
    return np.maximum(variances, jumps.max(axis=1))


def _stretches(calm: np.ndarray) -> list[slice]:
    edges = np.flatnonzero(np.diff(calm, prepend=False, append=False)) * CALM_ROWS
    return [slice(a, b) for a, b in edges.reshape(-1, 2).tolist() if b - a >= CAPTURE_FRAMES]


def _either(first: Knowledge, second: Knowledge) -> Knowledge:
    known = {field.name: getattr(first, field.name) for field in fields(Knowledge)}
    return replace(second, **{name: value for name, value in known.items() if value is not None})
