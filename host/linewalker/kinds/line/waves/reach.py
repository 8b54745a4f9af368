"""The smallest leak that a stretch's two stations would find, wherever between them it is."""

from collections.abc import Sequence

import numpy as np

from linewalker.kinds.line.waves.matched import LEAST_SDS, Shape
from linewalker.kinds.line.waves.observers import Observer
from linewalker.kinds.line.waves.pairing import JOINT_SDS
from linewalker.kinds.line.waves.recording import BLUR_ROWS
from linewalker.kinds.line.waves.route import Route

OPENINGS_S = (0.1, 1.0)  # that a reach is stated for
_MOST_FADING = -50.0  # nothing is left, and nothing overflows
_MARGIN_SDS = 1.3  # beyond a threshold, so that nine fronts in ten pass it
MOST_FLOWS = 3.0  # a leak of so many times a line's usual flow is a rupture, and needs no waves


def step_sd_pa(
    observer: Observer, shapes: Sequence[Shape], opening_s: float, period_s: float
) -> float:
    """The height of such a front that is one deviation in the best of these filters."""
    longest = max(len(shape.weights) for shape in shapes)
    t_s = np.arange(-longest, longest + 1) * period_s
    wave = observer.response(t_s, opening_s, BLUR_ROWS * period_s)
    gains = [np.correlate(wave, shape.weights).max() / shape.noise_pa for shape in shapes]
    return 1 / float(max(gains))


def smallest_kg_s(
    route: Route, step_sds_pa: Sequence[float], triggering_pa: Sequence[float], fading: float
) -> float:
    """At the stated speed. Both stations must hear it, and one must trigger."""
    share = np.linspace(route.starts, route.ends, 21)
    logs = route.passed[:, None] + max(fading, _MOST_FADING) * np.array([share, 1 - share])
    left = (np.exp(logs) / route.admittances).reshape(2, -1)  # of one kg/s, in Pa
    sds = left / np.array(step_sds_pa)[:, None]
    each = (LEAST_SDS + _MARGIN_SDS) / sds.min(axis=0)
    joint = (JOINT_SDS + _MARGIN_SDS) / np.hypot(*sds)
    triggered = (np.array(triggering_pa)[:, None] / left).min(axis=0)
    return float(np.max([each, joint, triggered]))
