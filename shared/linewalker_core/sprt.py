"""Wald's sequential probability ratio test for a rise in variance.

With r a residual in units of its healthy deviation, the sum of (r² - drift) is a multiple of the
log-likelihood ratio. The test accepts "faulty" at its upper bound and "healthy" at its lower one,
and starts again after either.

Each test also keeps a leaky sum of r², its energy, from which a fault is named.

A fixed bound is of no use while the line rings. The onset test therefore compares the last few
samples of the pooled pressure errors with their own level of the last fifth of a second, and
allows for what a commanded move could add if the model were wrong.
"""

import math

from linewalker_core.native import const

SIGMA = const(8)  # a healthy deviation, in a residual signal's counts
SQUARE_SHIFT = const(2)
VARIANCE = const(16)  # SIGMA² >> SQUARE_SHIFT
MEMORY_SHIFT = const(8)  # energy forgets over 2**8 samples
HEALTHY_ENERGY = const(4080)  # VARIANCE * (2**MEMORY_SHIFT - 1)

# The onset test's leaky sums forget over 2**shift samples.
RECENT_SHIFT = const(3)
LAGGED_SHIFT = const(5)  # keeps an onset out of the level that it is compared with
LEVEL_SHIFT = const(7)
GUARD_SHIFT = const(6)
LEVEL_TO_RECENT = const(4)  # LEVEL_SHIFT - RECENT_SHIFT
POOL_LIMIT = const(1 << 21)
JOLT = const(1 << 17)  # a command this rough saturates the observers, and sets the full guard
FULL_GUARD = const(1 << 28)

# What an engine has seen since it was last told to listen.
FAULTY = const(1)
MOVED = const(2)
ONSET = const(4)


def wald(deviation_ratio: float, log_odds: float) -> tuple[float, float]:
    """The drift and the bound, in healthy variances, for σ1/σ0 and ln B."""
    gain = (1 - 1 / deviation_ratio**2) / 2
    return math.log(deviation_ratio) / gain, log_odds / gain
