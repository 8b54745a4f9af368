"""How a sound sensor errs: its zero and gain, its drift, rounding and lag.

The zero and gain are states of the filter, so they are as uncertain as the readings leave them.
"""

import math

import numpy as np

from linewalker.base.durations import DAY_S
from linewalker.base.samples import Floats
from linewalker.kinds.line.gas.hypotheses import FEW_SENSORS
from linewalker.kinds.line.gas.process_noise import GasProcessNoise
from linewalker.kinds.line.gas.space import StateSpace
from linewalker.kinds.line.site import LineSite

# By kind: pressure, flow, temperature. Shares of the reading, or kelvins; each is one deviation.
_ACCURACY = np.array([0.003, 0.015, 1.5])
_DRIFT_A_DAY = np.array(
    [5e-5, 5e-4, 0.0]
)  # the ground's temperature wanders in a thermometer's place
_GAIN_SHARE = np.array([0.7, 0.7, 0.0])  # of the accuracy; the zero has the rest
_CURVATURE = 0.3  # of the accuracy: what a straight line misses over the whole range
# A gain is learned from changes of level beyond these shares, and so not from the filter's jitter.
_BACKLASH = np.array([0.003, 0.02, np.inf])


def is_calibrated(site: LineSite) -> bool:
    """Whether zeros and gains are estimated even with no baseline.

    Many sensors that each state their noise, and nothing else, are held to that noise alone.
    """
    channels = site.channels
    return len(channels) <= FEW_SENSORS or any(
        channel.accuracy or channel.offtake or not channel.noise for channel in channels
    )


class GasInstruments:
    """`noise` is each sensor's deviation, and `steps` its rounding or dead band, in SI."""

    def __init__(self, space: StateSpace, noise: Floats, steps: Floats | None = None) -> None:
        self._space, self.noise = space, noise
        line, channels, kinds = space.model.line, space.model.site.channels, space.kinds

        def stated(values: list[float | None], usual: Floats) -> Floats:
            given = np.array(values, float)
            return np.where(np.isnan(given), usual, given)

        learned = np.zeros(len(noise)) if steps is None else steps
        self.steps = stated([line.resolution(channel) for channel in channels], learned)
        self.rounding_variance = (self.steps / math.sqrt(12)) ** 2
        self._accuracy = stated([channel.accuracy for channel in channels], _ACCURACY[kinds])
        self._drift = stated([channel.drift for channel in channels], _DRIFT_A_DAY[kinds])
        self._lags_s = np.array([channel.lag or 0.0 for channel in channels])
        self._tested: Floats | None = None  # the lowest and highest level of each so far

    def _sizes(self, process_noise: GasProcessNoise) -> Floats:
        return np.array([process_noise.pressure_pa, process_noise.flow_kg_s, 1])[self._space.kinds]

    def start(self, x: Floats, P: Floats) -> None:
        """Put the zeros' and gains' variances into a first estimate."""
        space = self._space
        if space.calibrated:
            share = _GAIN_SHARE[space.kinds]
            zeros = self._accuracy * self._sizes(GasProcessNoise(space, x)) * np.sqrt(1 - share**2)
            P[space.offsets, space.offsets] = np.diag(zeros**2)
            P[space.gains, space.gains] = np.diag((self._accuracy * share)[space.gained] ** 2)

    def advance(self, process_noise: GasProcessNoise, x: Floats, span_s: float) -> Floats:
        """The variance that each state gains: by drift, and at a level that has not been seen."""
        space, variance = self._space, np.zeros(len(x))
        if not space.calibrated:
            return variance
        sizes, values = self._sizes(process_noise), space.true_values(x)
        if self._tested is None:
            space.levels, self._tested = values, np.array([values, values])
        play = _BACKLASH[space.kinds] * sizes
        space.levels = space.levels.clip(values - play, values + play)
        before = np.ptp(self._tested, axis=0)
        low, high = self._tested
        self._tested = np.array([np.minimum(low, space.levels), np.maximum(high, space.levels)])
        untested = np.ptp(self._tested, axis=0) - before
        variance[space.offsets] = (self._drift * sizes) ** 2 * span_s / DAY_S
        variance[space.offsets] += (_CURVATURE * self._accuracy) ** 2 * sizes * untested
        return variance

    def lag_variance(self, slopes: Floats) -> Floats:
        """While the true values change at these rates."""
        return (self._lags_s * slopes) ** 2
