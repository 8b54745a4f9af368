"""The bank of local filters that each leave one sensor out (Shaheen et al., 2024, section III).

After a reset the local filters share one prior, so one prediction and a rank-one downdate give
every one of them exactly. Their information mixer, counting each reading once, is the central
filter. W is the inverse of the innovation's covariance, K the gain, and g = W (y - H x).
"""

import numpy as np
from numpy.typing import NDArray

from linewalker.base.samples import Floats
from linewalker.estimation.filters import Filter, Gain, whitener

GATE = 4.5


class Bank:
    """The local filters for one row of readings, from a filter's prediction.

    With no H, each state has a sensor of its own, as in the paper.
    """

    def __init__(self, prior: Filter, y: Floats, H: Floats | None, R: Floats) -> None:
        self._filter, self._x, self.prior = prior, prior.x, prior.P
        self.H, self.R = np.eye(len(y)) if H is None else H, R
        self._PH = prior.P if H is None else prior.P.dot(H.T)
        self.innovation = y - self.H.dot(prior.x)
        self.used: NDArray[np.bool_] = np.ones(len(y), bool)
        S = self._PH.copy() if H is None else H.dot(self._PH)
        S.flat[:: len(y) + 1] += R
        root = whitener(S)
        self._weigh(root.T.dot(root))

    def _weigh(self, W: Floats) -> None:
        self.W, self.K, self.g = W, self._PH @ W, W @ self.innovation
        self._precision = np.where(self.used, W.diagonal(), np.inf)
        # How far each sensor is from the filter that leaves it out, in deviations.
        self.t = self.g / np.sqrt(self._precision)

    def exclude_outliers(self, gate: float = GATE) -> None:
        """Drop the sensor that disagrees most, until the rest agree."""
        while len(self.t) and abs(self.t[j := int(np.argmax(abs(self.t)))]) > gate:
            W = self.W - np.outer(self.W[j], self.W[j] / self.W[j, j])
            W[j], W[:, j], self.used[j] = 0, 0, False
            self._weigh(W)

    def fuse(self) -> None:
        """Reset the filter to the mixer's estimate."""
        gain = Gain(self.H, self.K, self.W, self.innovation)  # the unused have no gain
        self._filter.correct(gain, self.K @ self._PH.T, self.R)

    def fused_mean(self) -> Floats:
        return self._x + self._PH @ self.g

    def local_means(self) -> Floats:
        """A column for each local filter."""
        return self.fused_mean()[:, None] - self.K * (self.g / self._precision)

    def local_covariance(self, sensor: int) -> Floats:
        gain = self.K[:, sensor]
        return self.prior - self.K @ self._PH.T + np.outer(gain, gain) / self._precision[sensor]

    def indicators(self, units: Floats) -> tuple[Floats, Floats]:
        """The paper's state variance ξ and residuals r (eqs 19, 20), over the leading states.

        r adds up unlike quantities, so it depends on the `units` of those states.
        """
        K, pulls, count = self.K[: len(units)], self.g / self._precision, len(self.g)
        squares = K * K
        variance = (squares.dot(pulls**2) / count - (K.dot(pulls) / count) ** 2) / units**2
        return variance, np.abs(pulls) * np.sqrt((units**-2.0).dot(squares))
