"""What a station tells of the waves on the stretch to one side of it.

With o the outer and i the inner transducer of a pair, a time τ apart,

    arriving(t) = i(t) - o(t - τ)        leaving(t) = o(t - τ) - i(t - 2τ)

Each is its wave at the inner transducer, less the same wave 2τ earlier, and is blind to the other
direction. A single transducer hears both directions, so both are its pressure.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from linewalker.base.samples import Floats
from linewalker.kinds.line.waves.recording import Recording
from linewalker.kinds.line.waves.route import WaveStation


def front(t_s: Floats, opening_s: float, blur_s: float) -> Floats:
    """From 0 to 1 about time zero: a ramp that has been spread by a Gaussian."""
    x = (t_s + np.array([[0.5], [-0.5]]) * opening_s) / blur_s
    late, early = x * scipy.special.ndtr(x) + np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)
    return np.asarray((late - early) * blur_s / opening_s)


@dataclass(frozen=True)
class Observer:
    """`slowness` is the time that waves take, over that at the stated speed.

    A pair turns a step into a pulse as wide as its spacing. So that the pulses of two unlike pairs
    can be compared, each is averaged over the width of the other's: that of `matched`.
    """

    recording: Recording
    station: WaveStation
    slowness: float = 1.0
    matched: WaveStation | None = None

    @property
    def width_s(self) -> float:
        return 2 * self.station.spacing_s * self.slowness

    @property
    def matched_s(self) -> float:
        if not self.matched or math.isclose(self.matched.spacing_s, self.station.spacing_s):
            return 0.0
        return 2 * self.matched.spacing_s * self.slowness

    def pressure(self, t_s: Floats) -> Floats:
        return self.recording.read(self.station.inner.column, t_s)

    def arriving(self, t_s: Floats) -> Floats:
        if not self.station.is_pair:
            return self.pressure(t_s)
        return self._matched(t_s, self.pressure(t_s) - self._outer(t_s))

    def leaving(self, t_s: Floats) -> Floats:
        if not self.station.is_pair:
            return self.pressure(t_s)
        return self._matched(t_s, self._outer(t_s) - self.pressure(t_s - self.width_s))

    def response(self, t_s: Floats, opening_s: float, blur_s: float) -> Floats:
        """What `arriving` makes of a unit front that reaches the inner transducer at time zero."""
        step = front(t_s, opening_s, blur_s)
        if not self.station.is_pair:
            return step
        return self._matched(t_s, step - front(t_s - self.width_s, opening_s, blur_s))

    def _outer(self, t_s: Floats) -> Floats:
        return self.recording.read(self.station.outer.column, t_s - self.width_s / 2)

    def _matched(self, t_s: Floats, values: Floats) -> Floats:
        """Averaged over the time `matched_s` up to each of these evenly spaced times."""
        if not self.matched_s:
            return values
        rows = self.matched_s / (t_s[1] - t_s[0])
        ages = np.arange(-math.ceil(rows) - 1, math.ceil(rows) + 2)
        # The area under the straight lines between rows, so that the delay is exact.
        weights = _under_tent(rows - ages) - _under_tent(-ages.astype(float))
        return np.asarray(scipy.ndimage.convolve1d(values, weights / rows, mode="nearest"))


def _under_tent(x: Floats) -> Floats:
    x = x.clip(-1, 1)
    return np.asarray(0.5 + x - x * np.abs(x) / 2)
