"""Tells a source from a reflector: a change of bore, a branch, trapped air, or a large leak.

A reflector sends each station a faint copy of what left it, and the two round trips add up to that
of the whole stretch.
"""

import math

import numpy as np
import scipy

from linewalker.base.samples import Floats
from linewalker.kinds.line.waves.fronts import Heard
from linewalker.kinds.line.waves.transit import Transit
from linewalker.signals.held import bridged
from linewalker.signals.noise import SURE_SDS
from linewalker.signals.spectrum import straight_lines, without_line

_MOST_REFLECTED = 0.6
_LEAST_ALIKE = 0.6  # of a front's energy that the copy explains, after spreading on its way


def are_echoes(first: Heard, second: Heard, transit: Transit) -> bool:
    period_s = float(first.t_s[1] - first.t_s[0])
    ages = round(2 * transit.time_s / period_s)
    slack = math.ceil(SURE_SDS * transit.time_sd * ages) + 2
    fading = np.exp(np.linspace(0, 2 * transit.fading, ages + 1))
    near, far = (_reflections(heard, ages) / fading < _MOST_REFLECTED for heard in (first, second))
    return bool((near & scipy.ndimage.maximum_filter1d(far, 2 * slack + 1)[::-1]).any())


def _reflections(heard: Heard, ages: int) -> Floats:
    """By age in rows, the share of what left that this front would be; infinite if it is unlike."""
    shape, at = heard.peak.shape, int(np.searchsorted(heard.t_s, heard.peak.t_s))
    start, end = at - shape.before, at + shape.after + 1
    front = without_line(np.convolve(heard.residual[start:end], shape.whitener, "valid"))
    left = bridged(heard.observer.leaving(heard.t_s))[:end]
    left = np.append(np.zeros(max(ages - start, 0)), left)[start - end - ages :]
    left = np.convolve(left, shape.whitener, "valid")
    line = straight_lines(len(front))
    energy = np.correlate(left**2, np.ones(len(front)))
    energy = (energy - sum(np.correlate(left, column) ** 2 for column in line.T)).clip(1e-9)
    overlap = np.correlate(left, front)
    alike = overlap**2 / energy > _LEAST_ALIKE * (front @ front - len(front))
    return np.asarray(np.where(alike, np.abs(overlap) / energy, np.inf)[::-1])
