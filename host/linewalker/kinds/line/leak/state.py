"""Where the filter's state holds each sensor's errors, and how uncertain each state is."""

from typing import NamedTuple

import numba
import numpy as np

from linewalker.base.samples import Floats

# A sensor's errors, in the state.
OFFSET, WANDER, FLUTTER, GAIN, LAG, ROUNDED, ERRORS = range(7)
# A curve is a sine and a cosine at each of these paces, in radians for each e-fold of the flow.
CURVE_PACES, CURVE_TERMS = (0.6, 2.5), 4
LEAST_GAUGE_PA = 2e4  # below it, a hole's flow is not made to follow the pressure


class Sensors(NamedTuple):
    """Each reads the state at `at`, and `weights` of the next pressure along."""

    roles: np.ndarray
    at: np.ndarray
    weights: Floats
    references: Floats  # the readings at which the gains are no error
    inputs: np.ndarray  # for each of the grid's inputs, the sensor nearest to it
    gross: int  # in the state: the share of thermal expansion that volume meters show
    curves: int  # in the state: the settling's share, then friction's curve, then later meters'
    errors: int
    first_kg_s: float
    knee_kg_s: float  # above it, the curves go by the logarithm of the flow


class Uncertainty(NamedTuple):
    """How each state wanders, and how changes in the line add to that."""

    walk: Floats  # variance a second
    memory_s: Floats  # or infinity
    most: Floats  # of its variance
    of_flow: np.ndarray  # whether its walk is a share of the flow
    by_activity: np.ndarray  # whether it walks only while the line moves
    inputs: Floats  # their variances
    unrepeated: Floats  # of each sensor: the share of a change that no gain or curve explains
    noise: float  # factors on the rows' variances
    transient: float
    rounding: float
    friction: float  # the same for friction, of a change of flow
    gas_friction: float  # and of a change of pressure
    settling: float  # the same for that state
    recent_s: float
    head: Floats  # one deviation of a rise that the site leaves out, made up for by friction


@numba.njit(error_model="numpy")
def mix(x: Floats, p: Floats, e: Floats, i: int, keep: float, j: int, add: float) -> None:
    """State i becomes `keep` of itself, and `add` of state j."""
    x[i] = keep * x[i] + add * x[j]
    for rows in (p, e):
        own, other = rows[i], rows[j]
        if add:
            for c in range(len(own)):
                own[c] = keep * own[c] + add * other[c]
        else:  # most are, and a row that may be the other is not vectorised
            for c in range(len(own)):
                own[c] *= keep
    p[i, i] = keep * p[i, i] + add * p[i, j]
    for c in range(len(x)):
        p[c, i] = p[i, c]


@numba.njit(error_model="numpy")
def widen(p: Floats, direction: Floats, first: int, variance: float) -> None:
    for i in range(len(direction)):
        if direction[i]:
            for j in range(len(direction)):
                p[first + i, first + j] += variance * direction[i] * direction[j]
