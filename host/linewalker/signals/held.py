"""Makes rows evenly spaced and complete, as a node's converter gives them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from linewalker.base.samples import Block, Floats

BRIDGED_SAMPLES = 3  # holding a value for this long disturbs the observers less than stopping does


def longest_wait_s(step_s: Any) -> Any:
    """For a sample, with jitter. A longer one is a gap."""
    return (BRIDGED_SAMPLES + 1.5) * step_s


def carried(rows: Floats) -> Floats:
    """With what is missing filled from above."""
    missing = np.isnan(rows)
    if not missing.any():
        return rows
    source = np.where(missing, 0, np.arange(len(rows))[:, None])
    return np.take_along_axis(rows, np.maximum.accumulate(source), axis=0)


def bridged(values: Floats) -> Floats:
    """About zero, with straight lines across the gaps, so that it can be filtered."""
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return np.zeros(len(values))
    if len(known) < len(values):
        values = np.interp(np.arange(len(values)), known, values[known])
    return np.asarray(values - values[0])


@dataclass(frozen=True)
class Resampled:
    t_s: Floats
    values: Floats
    age: NDArray[np.int64]  # samples for which each value has been held
    after_gap: NDArray[np.bool_]


class HeldResampler:
    """Each of its rows, `dt_s` apart, is the mean of `oversample` of the log's."""

    def __init__(self, dt_s: float, rest: Floats, oversample: int = 1) -> None:
        self._dt_s, self._oversample = dt_s / oversample, oversample
        self._waiting: list[np.ndarray] = []
        self._t_s: float | None = None
        self._values = rest
        self._age = np.zeros(len(rest), np.int64)

    def take(self, block: Block) -> Resampled:
        rows, n = self._evened(block), self._oversample
        if n == 1:
            return rows
        parts = list(vars(rows).values())
        if self._waiting:
            parts = [np.concatenate(pair) for pair in zip(self._waiting, parts, strict=True)]
        whole = len(parts[0]) // n * n
        self._waiting = [part[whole:] for part in parts]
        t_s, values, age, after_gap = (p[:whole].reshape(-1, n, *p.shape[1:]) for p in parts)
        return Resampled(t_s[:, -1], values.mean(axis=1), age[:, -1] // n, after_gap.any(axis=1))

    def _evened(self, block: Block) -> Resampled:
        before = block.t_s[0] - self._dt_s if self._t_s is None else self._t_s
        steps = (
            np.rint(np.diff(block.t_s, prepend=before) / self._dt_s).clip(1, 1e9).astype(np.int64)
        )
        gaps = steps > BRIDGED_SAMPLES * self._oversample + 1
        steps[gaps] = 1
        rows = np.cumsum(steps)
        # Row 0 is the last of the block before.
        values = np.full((rows[-1] + 1, block.values.shape[1]), np.nan)
        values[0], values[rows] = self._values, block.trusted()
        index = np.arange(len(values))[:, None]
        source = np.maximum.accumulate(np.where(np.isnan(values), 0, index), axis=0)
        values = np.take_along_axis(values, source, axis=0)
        age = index - source + np.where(source == 0, self._age, 0)
        after_gap = np.zeros(len(values), bool)
        after_gap[rows[gaps]] = True
        t_s = np.interp(index[1:, 0], np.append(0, rows), np.append(before, block.t_s))
        self._t_s, self._values, self._age = block.t_s[-1], values[-1], age[-1]
        return Resampled(t_s, values[1:], age[1:], after_gap[1:])
