"""What each sensor's own readings say of it: its noise, its dead band, and how it is moving."""

import math

import numpy as np

from linewalker.base.compiling import njit
from linewalker.base.samples import Floats
from linewalker.signals.noise import OUTLIER_SDS, robust_sd
from linewalker.signals.ticks import COUNT, MEAN, REPEATS, STEP

_MEMORY_TICKS, _RECENT_TICKS, _LATELY_TICKS = 128, 32, 16
_CLIP, _CLIP_LOSS = 1.5, 0.7  # deviations, so that moves are hardly learned; and the variance left
_PLAINLY = 2.0  # the factor by which the latest noise must differ, to overrule the usual one
_QUIET_TICKS = 5  # in a row, after which a ringing is over
_BEND_VARIANCE = 6.0  # of a second difference of white noise
_LEAST_NOISE = 2e-5  # of a sensor's size
_DITHERED, _COARSE = 0.3, 0.7  # shares of repeats: noise hides a sensor's steps; and it does not
_UNSEEN_BAND, _WIDEST_BAND = 0.005, 0.02  # of its size, before and after it has been seen to step
_FROZEN_TICKS = 8  # a longer hold is not learned from
_STILL_NATS = 8.0  # for each time that a hold outlasts the longest so far
_FEW_STEPS, _BAND_PACE = 3.0, 0.3  # that show a dead band; and its relative change at each
_CALMING = 0.6  # of a bend, that is left after a tick

_KNOWN = np.dtype([(name, float) for name in (
    "size", "least", "stated_band", "usual", "lately", "repeats", "step", "seen", "level", "y1",
    "y2", "y3", "recent", "bend", "held", "stillness", "longest", "steps", "quiet", "still",
    "square1", "square2", "wild", "kept", "centre", "spread", "earlier", "quartile",
)])  # fmt: skip
# `value` is without spikes and `level` without noise. `rate` is the level's change in a tick, and
# `moved` what the square of its recent change has grown by. `noise` and `spike` are variances.
# `held` counts the ticks for which it has not changed, and `step` is its last change.
# `stillness` is the log of the odds against a live sensor's holding so long.
# `roughening` is its noise over that of some ticks ago, and `usual` its noise in the long run.
SEEN = np.dtype([(name, float) for name in (
    "value", "level", "rate", "moved", "noise", "spike", "band", "held", "step", "bend",
    "stillness", "salience", "still", "spread", "roughening", "usual",
)])  # fmt: skip


class Conditioner:
    """Judges each tick once the next is known. `first` are some ticks, by tick, sensor and figure.

    A dead band or rounding that is not stated is NaN in `bands`. Changes within `move_ticks` are
    one move. No variance is taken to be below the `least`.
    """

    def __init__(
        self, first: Floats, sizes: Floats, bands: Floats, least: Floats, move_ticks: float
    ) -> None:
        self._memory = np.zeros((len(sizes), _KNOWN.itemsize // 8))
        known, means = self._memory.view(_KNOWN)[:, 0].view(np.recarray), first[..., MEAN]
        bends = [b[np.isfinite(b) & (b != 0)] for b in np.diff(means, 2, axis=0).T]
        sds = np.array([robust_sd(b) if len(b) else 0.0 for b in bends])
        known.usual = known.lately = sds**2 / _BEND_VARIANCE
        known.repeats = first[..., REPEATS].sum(axis=0) / first[..., COUNT].sum(axis=0).clip(1)
        known["size"], known.stated_band, known.seen = sizes, bands, len(first) / 2
        known.still, known.kept = np.inf, 1 - 1 / max(move_ticks, _RECENT_TICKS)
        known.least = np.fmax(least, (_LEAST_NOISE * sizes) ** 2)
        known.step = first[..., STEP].min(axis=0)
        known.steps = _FEW_STEPS * np.isfinite(known.step)
        self.first_levels = np.array(
            [np.median(c[np.isfinite(c)][:3]) if np.isfinite(c).any() else np.nan for c in means.T]
        )
        known.centre = known.level = known.y1 = known.y2 = known.y3 = self.first_levels

    def take(self, ticks: Floats, following: Floats) -> np.recarray:
        """`SEEN` by tick and sensor, beside the `following` tick's means."""
        seen = np.zeros((len(ticks), len(self._memory)), SEEN)
        _condition(ticks, following, self._memory.view(_KNOWN), seen)
        return seen.view(np.recarray)


@njit(cache=True, error_model="numpy")
def _condition(ticks: Floats, following: Floats, memory: np.ndarray, seen: np.ndarray) -> None:
    for k in range(len(seen)):
        for j in range(len(memory)):
            m, out, tick = memory[j, 0], seen[k, j], ticks[k, j]
            value, after = tick[MEAN], following[k, j]
            if math.isnan(value):
                out.value, out.level, out.still = value, m.level, np.inf
                out.noise = out.usual = m.usual
                out.held, out.stillness = m.held, m.stillness  # as a frozen one is soon left out
                continue
            if math.isnan(m.level):
                m.centre = m.level = m.y1 = m.y2 = m.y3 = value
            after = value if math.isnan(after) else after
            _learn_band(m, tick, out)
            _learn_noise(m, value, after, out)
            _follow(m, value, after, out)


@njit(inline="always")
def _learn_band(m: np.record, tick: Floats, out: np.record) -> None:
    m.seen, is_held = min(m.seen + 1, _MEMORY_TICKS), tick[MEAN] == m.y1
    if not is_held and m.y1:
        m.longest = max(m.longest, m.held)
        # A band that is applied between rows leaves steps of any size, but most exceed it.
        if m.held and tick[STEP] < np.inf:
            m.quartile *= math.exp(_BAND_PACE * (0.25 - (tick[STEP] < m.quartile)))
            m.quartile = max(m.quartile, min(m.step, tick[STEP]))
    out.held = m.held = (m.held + 1) * is_held
    # A long hold may be a freeze, or a meter at rest, so it is not learned from.
    if tick[COUNT] and m.held < _FROZEN_TICKS:
        m.repeats += (tick[REPEATS] / tick[COUNT] - m.repeats) / m.seen
    # A leak may be what first moves a reading, and must not pass for its dead band.
    m.step, m.steps = min(m.step, tick[STEP]), m.steps + (tick[STEP] < np.inf)
    widest = (_WIDEST_BAND if m.steps >= _FEW_STEPS else _UNSEEN_BAND) * m.size
    coarseness = min(max((m.repeats - _DITHERED) / (_COARSE - _DITHERED), 0.0), 1.0)
    # A dead band does not show while a reading moves fast, but it does as soon as that holds.
    coarseness = max(coarseness, m.held > 1)
    band = coarseness * min(max(m.step, m.quartile), widest)
    out.band = band if math.isnan(m.stated_band) else m.stated_band
    # Noise that spans few steps repeats by chance.
    chance = max(m.repeats, min(m.step, widest) / (OUTLIER_SDS * math.sqrt(m.usual)), 1 / m.seen)
    nats = min(-math.log(min(chance, 1.0)) * tick[COUNT], _STILL_NATS / max(m.longest, 2))
    m.stillness = (m.stillness + nats) * (is_held and m.y1 != 0)
    out.stillness = m.stillness * (m.held > 1)


@njit(inline="always")
def _learn_noise(m: np.record, value: float, after: float, out: np.record) -> None:
    """A spike spoils few second differences, and a wave that rings few fourth ones."""
    least = m.least + out.band**2 / 60
    second, fourth = value - 2 * m.y1 + m.y2, after - 4 * (value + m.y2) + 6 * m.y1 + m.y3
    square = min(second**2 / _BEND_VARIANCE, fourth**2 / 70)
    if not value:  # a meter at rest reads zero, whatever its noise
        m.lately = m.usual
    elif m.held < 2 or out.band:
        m.lately = max(m.lately, least)
        m.lately += (min(square, _CLIP**2 * m.lately) / _CLIP_LOSS - m.lately) / _LATELY_TICKS
        m.quiet = (m.quiet + 1) * (square < m.lately / _PLAINLY**4)
        m.lately /= 2 if m.quiet > _QUIET_TICKS else 1
        usual = max(m.usual, m.lately / _PLAINLY**2)
        m.usual += (min(square, _CLIP**2 * usual) / _CLIP_LOSS - m.usual) / m.seen
        m.usual = min(m.usual, _PLAINLY**2 * m.lately)
    # A step or a spike spoils two ticks at most, so three in a row are a burst of noise.
    m.wild += (_PLAINLY**2 * min(square, m.square1, m.square2) - m.wild) / _QUIET_TICKS
    m.wild = min(m.wild, _PLAINLY**4 * max(square, m.square1, m.square2))
    m.square1, m.square2 = square, m.square1
    out.noise = max(m.usual, min(m.lately, _PLAINLY * (m.lately - m.usual)), least)
    out.noise = max(out.noise, m.wild - _PLAINLY**2 * out.noise)
    out.usual = max(m.usual, least)
    m.earlier = max(m.earlier + (out.noise - m.earlier) / _MEMORY_TICKS, out.usual)
    out.roughening = out.noise / m.earlier


@njit(inline="always")
def _follow(m: np.record, value: float, after: float, out: np.record) -> None:
    play, before = OUTLIER_SDS * math.sqrt(out.noise) + out.band, m.y1
    # A lone value that leaves both of its neighbours is a spike.
    median = min(max(value, min(before, after)), max(before, after))
    spike = max(abs(value - median) - 2 * play, 0.0)
    bend = math.sqrt(max((after - 2 * value + before) ** 2 - _BEND_VARIANCE * play**2, 0.0))
    out.value, out.spike = median if spike else value, spike**2
    out.step, out.salience = (
        abs(out.value - before),
        2 * math.log(max(abs(out.value - before) / play, 1e-9) + 0.5),
    )
    out.bend = m.bend = max(bend, _CALMING * m.bend) * (max(bend, m.bend) > play / 10)
    out.level = min(max(m.level, out.value - play), out.value + play)
    out.rate = (min(max(out.level, after - play), after + play) - m.level) / 2
    change = out.level - m.level
    m.level, m.recent = out.level, m.kept * m.recent + change
    out.moved = abs(change) * max(2 * abs(m.recent) - abs(change), abs(change))
    out.still = m.still = 0 if change else m.still + 1
    m.centre += (out.value - m.centre) / m.seen
    out.spread = m.spread = m.spread + ((out.value - m.centre) ** 2 - m.spread) / m.seen
    m.y1, m.y2, m.y3 = out.value, m.y1, m.y2
