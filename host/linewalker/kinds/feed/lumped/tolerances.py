"""How far a manifold may be from its data sheet, and what that means for a leak's rate."""

import math
from functools import cache

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.operating_point import STATED_SD

# Deviations, as shares.
_TOGETHER = 0.05  # sound speed; all lengths; all bores
_SINGLY = 0.04  # one pipe's length or bore
_TUNING = 0.02  # of a fitted K1 or K3

_OFFSET = 2.5  # a sensor's, in deviations of its noise
_BORE_POWER = 4.8  # of a pipe's pressure drop
_INCREDIBLE = 0.5  # a drop so far from the data sheet's is a sensor's bias


@cache
def _errors(n: int) -> tuple[Floats, Floats]:
    """The covariance of the logs of sound speed, lengths and bores; and the tuning, from them."""
    each, one = _TOGETHER**2 + _SINGLY**2 * np.eye(n), np.eye(n)
    covariance = np.pad(np.kron(np.eye(2), each), (1, 0))
    covariance[0, 0] = _TOGETHER**2
    speed = np.ones((n, 1))
    return covariance, np.block([[0 * speed, -one, 2 * one], [2 * speed, -one, -2 * one]])


@cache
def tuning_precision(n: int) -> Floats:
    covariance, tuning = _errors(n)
    return np.linalg.inv(tuning @ covariance @ tuning.T)


def leak_scale(tuning: Floats, drops: Floats, surplus: Floats, noise: Floats) -> float:
    """The likeliest true rate of a leak, over the rate that was fitted with this tuning.

    Ringing is the product of rate and impedance, and cannot tell them apart. The branches' steady
    drops, which are larger by `surplus` than the data sheet's, tell a little about their bores.
    """
    n = len(drops)
    covariance, tuned = _errors(n)
    share = surplus / np.maximum(drops, 1e-9)
    used = [i for i in range(1, n) if abs(share[i]) < _INCREDIBLE and drops[i] > noise[i]]
    dropped = np.hstack([np.zeros((n, 1)), np.eye(n), -_BORE_POWER * np.eye(n)])[used]
    seen = np.vstack([tuned, dropped])
    spread = seen @ covariance @ seen.T
    spread[: 2 * n, : 2 * n] += _TUNING**2 * np.eye(2 * n)
    offsets = _OFFSET**2 * (noise[0] ** 2 + np.diag(noise[used] ** 2))
    spread[2 * n :, 2 * n :] += STATED_SD**2 + offsets / np.outer(drops[used], drops[used])
    impedance = np.concatenate([np.repeat([-1, 1], n), np.zeros(len(used))])
    weights = np.linalg.solve(spread, impedance)
    return math.exp(weights @ np.append(tuning, np.log1p(share[used])) / (weights @ impedance))
