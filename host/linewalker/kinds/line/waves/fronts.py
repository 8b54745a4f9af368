"""Fits one source's front in two stations' residuals: its arrivals, heights and opening time."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from linewalker.base.samples import Floats
from linewalker.kinds.line.waves.matched import Peak, extent_rows
from linewalker.kinds.line.waves.observers import Observer
from linewalker.kinds.line.waves.recording import BLUR_ROWS
from linewalker.signals.spectrum import without_line

_MISFIT = 0.2  # of a front's energy that its shape may leave unexplained
_NOISE_ALLOWED = 1.5  # times the noise's usual energy
_ECHO_SD_S = 0.2
_HEIGHT_SD = 0.5  # of the filter's: a prompt echo could hide any height
_BLUR_SD = 0.3  # of the opening that the bank found
# A real front is not symmetric, so its middle is only so good a mark of its arrival.
_MARK_SD_PAIR, _MARK_SD_SINGLE, _MARK_SD_BLUR = 0.01, 0.08, 0.25
_OPENING_MARGIN = 1.3  # as the opening may prove slower than its first guess
_MOST_EVALUATIONS = 40  # bounds the time of a front's fit
_OPENING_BOUNDS = (0.02, 3.0)  # of the filter's, which is only a guide
_RIDGE = 1e-2  # so that a parameter which the front does not show has a finite deviation
# The corners that are tried, in openings: their times, and their blurs.
_CORNERS = np.linspace(-1.5, 1.5, 25), (0.05, 0.3)


class Heard(NamedTuple):
    """A peak, with the residual that it is in. `echo_s` is the way to the line's end and back."""

    observer: Observer
    t_s: Floats
    residual: Floats
    peak: Peak
    echo_s: float


@dataclass(frozen=True)
class Arrival:
    """`t_s` is when half of the front had passed. `trace` has rows of time, residual and fit."""

    t_s: float
    t_sd_s: float
    step_pa: float
    step_sd: float  # as a share
    sds: float
    trace: Floats


@dataclass(frozen=True)
class Front:
    arrivals: tuple[Arrival, Arrival]
    opening_s: float


class _FrontWindow:
    """One station's part. Its unknowns are arrival, height, blur, reflection and echo time."""

    def __init__(self, heard: Heard, opening_s: float) -> None:
        self.heard, peak, observer = heard, heard.peak, heard.observer
        self._period_s = period_s = float(heard.t_s[1] - heard.t_s[0])
        lasting_s = observer.width_s + observer.matched_s + peak.shape.echo_s
        before, after = extent_rows(_OPENING_MARGIN * opening_s, lasting_s, period_s)
        self._order = order = len(peak.shape.whitener) - 1
        at = int(np.searchsorted(heard.t_s, peak.t_s))
        gaps = np.flatnonzero(np.isnan(heard.residual))
        start = max(at - before - order, gaps[gaps < at].max(initial=-1) + 1)
        end = min(at + after + 1, gaps[gaps > at].min(initial=len(heard.t_s)))
        self._t_s, self._values = heard.t_s[start:end] - peak.t_s, heard.residual[start:end]
        self.white = self._whitened(self._values - self._values[0])
        self._opening_s, self._blur_s = opening_s, _BLUR_SD * opening_s + period_s
        self.is_pair = observer.station.is_pair
        # It starts as the filter found it, and blurred: with no blur it has no slope to follow.
        echo = [-1.0, peak.shape.echo_s] if peak.shape.echo_s else [0.0, heard.echo_s + period_s]
        self.start = [0.0, 1.0, 1.0, *echo]
        self.low = [-np.inf, 0.0, 0.0, -1.0, 0.0]
        self.high = [np.inf, np.inf, np.inf, 1.0, np.inf]
        if self.is_pair:
            del self.start[3:], self.low[3:], self.high[3:]

    def _whitened(self, values: Floats) -> Floats:
        return without_line(np.convolve(values, self.heard.peak.shape.whitener, "valid"))

    def blur_s(self, x: Floats) -> float:
        return math.hypot(BLUR_ROWS * self._period_s, x[2] * self._blur_s)

    def wave(self, opening_s: float, x: Floats) -> Floats:
        observer, t_s = self.heard.observer, self._t_s - x[0] * self._opening_s
        wave = observer.response(t_s, opening_s, self.blur_s(x))
        if not self.is_pair:
            wave = wave + x[3] * observer.response(t_s - x[4], opening_s, self.blur_s(x))
        return np.asarray(x[1] * self.heard.peak.step_pa * wave)

    def errors(self, opening_s: float, x: Floats) -> Floats:
        priors = [x[2]]
        if not self.is_pair:
            priors += [
                (x[1] - 1) / _HEIGHT_SD,
                x[3] * math.sqrt(3),  # evenly likely, from a tank's -1 to a shut valve's 1
                (x[4] - self.heard.echo_s) / _ECHO_SD_S,
            ]
        return np.append(self.white - self._whitened(self.wave(opening_s, x)), priors)

    def misfit(self, opening_s: float, x: Floats) -> float | None:
        """What is left over the noise, as a ratio of deviations; None if this is no such front."""
        fitted, peak = self._whitened(self.wave(opening_s, x)), self.heard.peak
        left = float(np.sum((self.white - fitted) ** 2))
        loud = max(peak.sd_pa / peak.shape.noise_pa, 1.0)
        allowed = _NOISE_ALLOWED * len(fitted) * min(loud, 2.0) ** 2 + _MISFIT * fitted @ fitted
        at_s, half_s = x[0] * self._opening_s, opening_s / 2 + 2 * self.blur_s(x)
        whole = self._t_s[self._order] < at_s - half_s < at_s + half_s < self._t_s[-1]
        return None if left > allowed or not whole else max(math.sqrt(left / len(fitted)), 1.0)

    def as_corner(self) -> float:
        """What is left if this is only the beginning or the end of a much slower change."""
        response, long_s, explained = self.heard.observer.response, 100 * self._opening_s, 0.0
        for at_s, blur_s in product(*_CORNERS):
            t_s = self._t_s - at_s * self._opening_s - long_s / 2
            corner = self._whitened(response(t_s, long_s, blur_s * self._opening_s))
            explained = max(
                explained, float((corner @ self.white) ** 2 / (corner @ corner + 1e-300))
            )
        return float(self.white @ self.white - explained)

    def arrival(self, opening_s: float, x: Floats, sds: Floats, mark_sd_s: float) -> Arrival:
        peak, wave = self.heard.peak, self.wave(opening_s, x)
        shown = slice(self._order, None)
        rest = without_line((self._values - wave)[shown])
        trace = np.array([self._t_s[shown] + peak.t_s, wave[shown] + rest, wave[shown]])
        return Arrival(
            float(peak.t_s + x[0] * self._opening_s),
            math.hypot(sds[0] * self._opening_s, mark_sd_s),
            float(x[1] * peak.step_pa),
            float(max(sds[1] / max(x[1], 1e-9), 1 / peak.sds)),
            peak.sds,
            trace,
        )


def fit_front(first: Heard, second: Heard, guess_s: float, slowest_s: float) -> Front | None:
    """None if either residual holds something other than a whole front, at most so slow."""
    windows = [_FrontWindow(heard, guess_s) for heard in (first, second)]
    parts = (slice(1, 1 + len(windows[0].start)), slice(1 + len(windows[0].start), None))
    both = list(zip(windows, parts, strict=True))

    @cache  # most steps of the Jacobian move only one station's unknowns
    def errors_of(window: _FrontWindow, opening: float, *own: float) -> Floats:
        return window.errors(opening * guess_s, np.array(own))

    def errors(x: Floats) -> Floats:
        return np.concatenate([errors_of(window, x[0], *x[part]) for window, part in both])

    fit = scipy.optimize.least_squares(
        errors,
        [1.0, *windows[0].start, *windows[1].start],
        bounds=(
            [_OPENING_BOUNDS[0], *windows[0].low, *windows[1].low],
            [_OPENING_BOUNDS[1], *windows[0].high, *windows[1].high],
        ),
        ftol=1e-4,
        max_nfev=_MOST_EVALUATIONS,
    )
    opening_s = float(fit.x[0] * guess_s)
    misfits = [window.misfit(opening_s, fit.x[part]) for window, part in both]
    information = fit.jac.T @ fit.jac + _RIDGE * np.eye(len(fit.x))
    sds = np.sqrt(np.diag(np.linalg.inv(information)))
    blurs = [window.blur_s(fit.x[part]) for window, part in both]
    width_s = math.hypot(opening_s, math.sqrt(12) * min(blurs))
    if width_s > slowest_s or sum(window.as_corner() for window in windows) < 2 * fit.cost:
        return None
    arrivals = []
    for (window, part), misfit, blur_s in zip(both, misfits, blurs, strict=True):
        if misfit is None:
            return None
        mark_sd_s = math.hypot(
            (_MARK_SD_PAIR if window.is_pair else _MARK_SD_SINGLE) * (opening_s + 2 * blur_s),
            _MARK_SD_BLUR * (blur_s - min(blurs)),
        )
        arrivals.append(window.arrival(opening_s, fit.x[part], misfit * sds[part], mark_sd_s))
    return Front((arrivals[0], arrivals[1]), width_s)
