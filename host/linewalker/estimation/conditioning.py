"""What each sensor's own readings say of it: its noise, its dead band, and how it is moving."""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.signals.noise import robust_sd
from linewalker.signals.ticks import COUNT, MEAN, REPEATS, STEP

_MEMORY_TICKS, _RECENT_TICKS = 64, 32
_SIGNIFICANT = 4.0  # deviations, past which a change is a move and not noise
_CLIP = 2.5  # deviations, so that spikes and transients are hardly learned as noise
_BEND_VARIANCE = 6.0  # of a second difference of white noise
_LEAST_NOISE = 2e-5  # of a sensor's size
_DITHERED = 0.25  # the share of repeats below which noise hides a sensor's steps
_COARSE = 0.5  # and that from which a sound sensor may hold a value for long
_UNSEEN_BAND = 0.005  # of its size: a reading that has never moved may be behind so wide a band
_FROZEN_HOLDS, _FROZEN_TICKS = (
    25,
    8,
)  # a hold this many times the usual, and this long, is no chance
_SHARED = 3.0  # times what another sensor shows, up to which a move is the plant's
_ALONE = 10.0  # times what any other shows, from which a move is the sensor's own
_ECHO = 0.3  # of the plant's move, that any sensor may be off by
_LEAST_LAG_TICKS = 0.75  # an implicit step is itself half a tick late
_CALMING = 0.6  # of the unrest, that is left after a tick


class Conditioner:
    """Judges each tick once the next is known.

    `scales` turn the sensors' moves into one unit, so that they compare. A dead band or rounding
    that is not stated is NaN in `bands`, and noise likewise.
    """

    def __init__(self, first: Floats, sizes: Floats, scales: Floats, bands: Floats) -> None:
        """`first` are some ticks, by tick, sensor and figure."""
        self._sizes, self._scales, self._stated = sizes, scales, bands
        means = first[..., MEAN]
        bends = [b[np.isfinite(b)] for b in np.diff(means, 2, axis=0).T]
        sd = np.array([robust_sd(b[b != 0]) if b.any() else 0.0 for b in bends])
        self.noise = np.maximum(sd**2 / _BEND_VARIANCE, (_LEAST_NOISE * sizes) ** 2)
        self._repeats = first[..., REPEATS].sum(axis=0) / first[..., COUNT].sum(axis=0).clip(1)
        self._step, self._seen = first[..., STEP].min(axis=0), len(first) / 2
        known = [column[np.isfinite(column)] for column in means.T]
        self.levels = np.array([np.median(c[:3]) if len(c) else np.nan for c in known])
        self.values, self._next = self.levels.copy(), first[0]
        self.held_ticks, self._held_samples, self._recent, self.bend = np.zeros((4, len(sizes)))
        self.moved, self.transient, self.bands = np.zeros((3, len(sizes)))
        self.unrest = self.salience = 0.0
        self._fell_alone, self._was_moving = np.zeros((2, len(sizes)), bool)
        self._longest_ticks = np.zeros(len(sizes))  # of a hold that has ended, at any value but 0

    @property
    def is_frozen(self) -> np.ndarray:
        """Whether each has held one value for far longer than it usually does. A meter may rest at
        zero, but cannot fall there with no other sensor stirring."""
        holds = self._held_samples * (1 - self._repeats)
        is_held = (holds > _FROZEN_HOLDS) & (self.held_ticks > _FROZEN_TICKS)
        is_held &= (self.held_ticks > _SHARED * self._longest_ticks) | (self._repeats < _COARSE)
        return np.where(self.values == 0, self._fell_alone, is_held)

    def take(self, following: Floats, lag_ticks: Floats) -> None:
        """Go on to the tick before this one."""
        tick, self._next, last = self._next, following, self.values
        value, coming = tick[:, MEAN], following[:, MEAN]
        before, after = (
            np.where(np.isnan(last), value, last),
            np.where(np.isnan(coming), value, coming),
        )
        bend = np.fmax(np.abs(after - 2 * value + before), 0)
        self._learn(tick, bend, value == before)
        play = _SIGNIFICANT * np.sqrt(self.noise) + self.bands
        # A lone value that leaves both of its neighbours is a spike.
        median = np.clip(value, np.minimum(before, after), np.maximum(before, after))
        spike = np.fmax(np.abs(value - median) - 2 * play, 0)
        self.values = np.where(spike > 0, median, value)
        self._follow(play)
        if (fell := (self.values == 0) & (self.held_ticks < 2)).any():
            recent = np.abs(self._recent) / self._scales
            alone = (recent > _ALONE * np.sort(recent)[-2:][0]) & (
                np.abs(self._recent) > _ALONE * play
            )
            self._fell_alone = np.where(fell, alone, self._fell_alone)
        step = np.fmax(np.abs(self.values - before), 0)
        self.salience = float(np.log1p((step / play).max() ** 2))
        bent = np.maximum(bend - _BEND_VARIANCE**0.5 * play, 0)
        bent += np.maximum(step - play, 0)  # a lag errs for as long as a steady change lasts
        self.bend = np.maximum(bent * np.maximum(lag_ticks, _LEAST_LAG_TICKS), _CALMING * self.bend)
        # When the plant itself moves, more than one sensor shows it.
        self.unrest = float(np.sort(self.bend / self._scales)[-2:][0])
        shared = self.unrest * self._scales
        self.transient = np.minimum(self.bend, _SHARED * shared) ** 2 + (_ECHO * shared) ** 2
        self.transient += spike**2 + (_ECHO * bent) ** 2  # a jump comes at any time in its tick

    def _learn(self, tick: Floats, bend: Floats, is_held: np.ndarray) -> None:
        self._seen = min(self._seen + 1, _MEMORY_TICKS)
        ended = self.held_ticks * (~is_held & self._was_moving)
        self._longest_ticks = np.maximum(self._longest_ticks, ended)
        self._was_moving = tick[:, MEAN] != 0
        self.held_ticks = (self.held_ticks + 1) * is_held
        self._held_samples = (self._held_samples + tick[:, COUNT]) * is_held
        # A long hold may be a freeze, or a meter at rest, so it is learned only as it ends.
        live = (tick[:, COUNT] > 0) & (self.held_ticks < _FROZEN_TICKS)
        share = tick[:, REPEATS] / np.maximum(tick[:, COUNT], 1)
        self._repeats += live * (share - self._repeats) / self._seen
        self._step = np.minimum(self._step, tick[:, STEP])
        learned = np.minimum(self._step, _UNSEEN_BAND * self._sizes) * (self._repeats > _DITHERED)
        self.bands = np.where(np.isnan(self._stated), learned, self._stated)
        square = np.minimum(bend**2 / _BEND_VARIANCE, _CLIP**2 * self.noise)
        self.noise += (bend != 0) * (square - self.noise) / self._seen
        self.noise = np.maximum(self.noise, (_LEAST_NOISE * self._sizes) ** 2 + self.bands**2 / 50)

    def _follow(self, play: Floats) -> None:
        """`levels` hold none of the noise, and `moved` is what a move's square has grown by."""
        levels = np.fmin(np.fmax(self.levels, self.values - play), self.values + play)
        change = np.where(np.isnan(self.levels), 0, levels - self.levels)
        self.levels, self._recent = levels, (1 - 1 / _RECENT_TICKS) * self._recent + change
        self.moved = np.abs(change) * np.maximum(
            2 * np.abs(self._recent) - abs(change), abs(change)
        )
