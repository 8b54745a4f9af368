"""Cross-spectra of the pressures on a healthy line, as (frequency, sensor, sensor).

A white noise of variance v has the spectrum v. They are on the grid of `angles`.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import rfft

from linewalker.base.samples import Floats
from linewalker.kinds.feed.distributed.waveguide import Waveguide
from linewalker.nodes.linear import Complexes

# What a short baseline cannot be trusted to show is allowed for on every line.
_DRIFT_HZ = 0.3  # below this, a transducer's drift exceeds its white noise
_SUPPLY_SLEW = 0.01  # of the supply's pressure, a second: a tank that empties, a regulator
_SLEW_LASTS_S = 1.0
_LEAST_DAMPING = 3.0  # a second: keeps an assumed resonance wider than the grid
_INDEPENDENT = 0.65  # of Hann windows that overlap by two thirds
_SEGMENT_S = 0.5
_SEGMENT_ROWS = (128, 2048)


def grid_rows(dt: float) -> int:
    """The length of the transform: twice a segment, so that no correlation wraps."""
    return 2 * int(np.clip(2 ** round(np.log2(_SEGMENT_S / dt)), *_SEGMENT_ROWS))


def angles(dt: float) -> Floats:
    """In radians a sample. The first stands for zero, where drift has no finite spectrum."""
    grid = np.linspace(0, np.pi, grid_rows(dt) // 2 + 1)
    grid[0] = grid[1] / 2
    return grid


def measured(stretches: list[Floats], dt: float) -> tuple[Complexes, float]:
    """Welch's estimate, and about how many independent segments it averages.

    It is made from differences, so that drift does not leak into every frequency.
    """
    size = grid_rows(dt)
    rows = min(size // 2, max(len(stretch) for stretch in stretches) // 2)
    window = np.hanning(rows)
    steps = [np.diff(stretch, axis=0) for stretch in stretches if len(stretch) > rows]
    segments = np.concatenate([sliding_window_view(s, rows, axis=0)[:: rows // 3] for s in steps])
    bins = rfft(segments * window, size).transpose(2, 1, 0)
    power = bins @ bins.conj().transpose(0, 2, 1) / len(segments) / (window**2).sum()
    averages = max(len(segments) * _INDEPENDENT, 1.0)
    return power / (2 - 2 * np.cos(angles(dt)))[:, None, None], averages


def white(noise: Floats, dt: float) -> Complexes:
    return np.ones(len(angles(dt)), complex)[:, None, None] * np.diag(noise**2)


def allowance(lines: list[Waveguide], noise: Floats, supply_pa: float, dt: float) -> Complexes:
    """Drift of each transducer, and a supply that wanders."""
    rad_s = angles(dt) / dt
    total = white(noise, dt) * ((2 * np.pi * _DRIFT_HZ / rad_s) ** 2)[:, None, None]
    slew = 2 * (_SUPPLY_SLEW * supply_pa) ** 2 * _SLEW_LASTS_S / (1 + (rad_s * _SLEW_LASTS_S) ** 2)
    for line in lines:
        moves = np.column_stack([line.supply(junction) for junction in line.joints.supplies])
        total += driven(line, dt, moves) * (slew / rad_s**2 / dt / len(lines))[:, None, None]
    return total


def driven(line: Waveguide, dt: float, inflows: Floats) -> Complexes:
    """From sources of white noise, each a column of inflows to the junctions."""
    heard = replace(line, damping=_LEAST_DAMPING).transfer(angles(dt) / dt) @ inflows
    return heard @ heard.conj().transpose(0, 2, 1)
