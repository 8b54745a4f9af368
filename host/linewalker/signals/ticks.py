"""Samples at any rate, averaged into the ticks at which the diagnosis runs."""

from dataclasses import dataclass

import numpy as np

from linewalker.base.samples import Floats
from linewalker.signals.held import BRIDGED_SAMPLES, carried

# What a tick holds for each channel. A step is the least change between two samples.
MEAN, COUNT, REPEATS, STEP = range(4)

_LENGTHS_S = (2.0, 5.0, 10.0, 20.0, 30.0, 60.0)
_TICKS_A_TRANSIT, _TICKS_A_BASELINE = 4, 90


@dataclass(frozen=True)
class Ticks:
    """`times` has each tick's mean time, and when it was complete."""

    times: Floats
    channels: Floats  # by tick, channel and figure

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: slice) -> "Ticks":
        return Ticks(self.times[rows], self.channels[rows])

    def __add__(self, later: "Ticks") -> "Ticks":
        return Ticks(
            np.vstack([self.times, later.times]), np.concatenate([self.channels, later.channels])
        )

    @classmethod
    def none(cls, channels: int) -> "Ticks":
        return cls(np.empty((0, 2)), np.empty((0, channels, 4)))


def tick_length_s(transit_s: float, baseline_s: float | None = None) -> float:
    """Short enough to follow the line's pack and to learn from the baseline, and a whole number of
    the usual periods."""
    longest_s = max((baseline_s or np.inf) / _TICKS_A_BASELINE, _LENGTHS_S[0])
    lengths_s = [length for length in _LENGTHS_S if length <= longest_s]
    wanted = transit_s / _TICKS_A_TRANSIT
    return next((length for length in lengths_s if length >= wanted), lengths_s[-1])


class Resampler:
    """A reading stands in for the next few ticks. After that its mean is NaN."""

    def __init__(self, length_s: float, channels: int) -> None:
        self.length_s = length_s
        self._open: list[Floats] = []
        self._index = -np.inf
        self._last = np.full(channels, np.nan)
        self._recent = np.full((BRIDGED_SAMPLES, channels), np.nan)

    def take(self, t_s: Floats, readings: Floats) -> Ticks:
        """The ticks that these rows complete."""
        self._open.append(np.column_stack([t_s, readings]))
        if np.floor(t_s[-1] / self.length_s + 1e-6) == self._index:
            return Ticks.none(len(self._last))
        rows = np.vstack(self._open)
        index = np.floor(rows[:, 0] / self.length_s + 1e-6)
        starts = np.flatnonzero(np.diff(index, prepend=-np.inf))
        self._open, self._index = [rows[starts[-1] :]], index[-1]
        return self._close(rows[: starts[-1]], starts[:-1], rows[starts[1:], 0])

    def flush(self) -> Ticks:
        rows = np.vstack([np.empty((0, 1 + len(self._last))), *self._open])
        self._open = []
        return self._close(rows, np.array([0]), rows[-1:, 0])

    def _close(self, rows: Floats, starts: np.ndarray, known_s: Floats) -> Ticks:
        if not len(rows):
            return Ticks.none(len(self._last))
        good = np.isfinite(rows)
        counts = np.add.reduceat(good, starts, dtype=float)
        means = np.add.reduceat(np.where(good, rows, 0), starts) / np.where(counts, counts, np.nan)
        filled = carried(np.vstack([self._last, rows[:, 1:]]))
        self._last, steps = filled[-1], np.abs(np.diff(filled, axis=0))
        repeats = np.add.reduceat((steps == 0) & good[:, 1:], starts, dtype=float)
        least = np.minimum.reduceat(np.where(steps > 0, steps, np.inf), starts)
        values = means[:, 1:]
        recent = np.vstack([self._recent, values])
        for age in range(1, BRIDGED_SAMPLES + 1):
            np.copyto(values, recent[BRIDGED_SAMPLES - age : -age], where=np.isnan(values))
        self._recent = recent[-BRIDGED_SAMPLES:]
        figures = np.stack([values, counts[:, 1:], repeats, least], axis=2)
        return Ticks(np.column_stack([means[:, 0], known_s]), figures)
