"""The program that a node runs on every sample, to say when its history is worth fetching.

A pair's `arriving`, or a single pressure, goes to level-and-slope observers of three bandwidths.
Each observer's error is smoothed, and a sequential probability ratio test watches its variance.
The states are errors, driven by the change from one sample to the next, so the pressure's level
takes up none of their bits.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy
from numpy.polynomial import polynomial

from linewalker.base.samples import Floats
from linewalker.kinds.line.waves.observers import front
from linewalker.kinds.line.waves.route import WaveStation
from linewalker.nodes.program import MOST_DELAY, ProgramBuilder, Signals
from linewalker.signals.held import bridged
from linewalker.signals.noise import robust_sd
from linewalker_core import sprt

_SMOOTHING_ROWS = (1.5, 6.0, 24.0)  # of the history
_OBSERVER_SLOWER = 8  # than its smoothing, so that a front is through before it is followed
# A false trigger costs only a fetch, so a test is keen: it sums what lies beyond 3.6 deviations.
_DEVIATION_RATIO, _LOG_ODDS = 700.0, 8.0
_FIRING_SDS = 6.5  # a front of this height all but surely fires its test
_TEST_BITS, _CHANGE_BITS = 12, 13
_FINER = 4  # than a code, for the change of a pair whose ranges differ


@dataclass(frozen=True)
class Test:
    """One observer and its test. Lengths of time are in samples."""

    inner: int  # the site's column
    outer: int | None
    delay: int
    smoothing: float
    sd_pa: float = math.nan

    @property
    def gains(self) -> tuple[float, float, float]:
        """Of the level, the slope and the smoothing. The observer is critically damped."""
        pole = math.exp(-1 / (_OBSERVER_SLOWER * self.smoothing))
        return 1 - pole**2, (1 - pole) ** 2, -math.expm1(-1 / self.smoothing)

    def filtered(self, arriving: Floats) -> Floats:
        level, slope, smoothing = self.gains
        poles = polynomial.polymul([1, level + slope - 2, 1 - level], [1, smoothing - 1])
        return np.asarray(scipy.signal.lfilter(smoothing * np.array([1, -2, 1]), poles, arriving))

    def for_white_noise(self, sds_pa: dict[int, float]) -> Self:
        impulse = self.filtered(np.eye(1, round(10 * _OBSERVER_SLOWER * self.smoothing))[0])
        sd_pa = math.hypot(sds_pa[self.inner], 0.0 if self.outer is None else sds_pa[self.outer])
        return replace(self, sd_pa=sd_pa * math.sqrt(impulse @ impulse))

    def learned(self, healthy: dict[int, Floats]) -> Self | None:
        """None if too little of these samples is there."""
        arriving = healthy[self.inner][self.delay :]
        if self.outer is not None:
            arriving = arriving - healthy[self.outer][: len(arriving)]
        known = np.isfinite(arriving)
        if known.sum() < 4 * _OBSERVER_SLOWER * self.smoothing:
            return None
        errors = self.filtered(bridged(arriving))[known]
        return replace(self, sd_pa=float(robust_sd(errors)))

    def firing_pa(self, opening: float) -> float:
        """The least front that fires it."""
        t = np.arange(-opening, 2 * (opening + self.delay + self.smoothing) + 2)
        wave = front(t, opening, 0.5)
        if self.outer is not None:
            wave = wave - front(t - 2 * self.delay, opening, 0.5)
        return _FIRING_SDS * self.sd_pa / float(self.filtered(wave).max())


def design_tests(stations: Iterable[WaveStation], period_s: float, history_s: float) -> list[Test]:
    """For each of these, as it faces a route."""
    return [
        Test(
            station.inner.column,
            station.outer.column if station.is_pair else None,
            min(round(station.spacing_s / period_s), MOST_DELAY),
            rows * history_s / period_s,
        )
        for station in dict.fromkeys(stations)
        for rows in _SMOOTHING_ROWS
    ]


def trigger_program(tests: Sequence[Test], columns: list[int], code_pa: Floats) -> dict[str, Any]:
    """For a node that reads these columns of the site, with so much to each code."""
    builder = ProgramBuilder(np.full(len(columns), 32768), code_pa)
    changes: dict[int, Signals] = {}
    for test in tests:
        inner = builder.inputs[[columns.index(test.inner)]]
        if test.inner not in changes:
            terms = [(1.0, inner), (-1.0, builder.delay(inner, 1))]
            if test.outer is not None:
                outer = builder.inputs[[columns.index(test.outer)]]
                outer = builder.delay(outer, test.delay) if test.delay else outer
                terms += [(-1.0, outer), (1.0, builder.delay(outer, 1))]
            changes[test.inner] = builder.signals(inner.unit / _FINER, bits=_CHANGE_BITS)
            builder.assign(changes[test.inner], *terms, carry=True)
        # Rounding to codes is noise too, and it bounds how fine the states need be.
        rounding = test.for_white_noise(dict(zip(columns, code_pa / 12**0.5, strict=True)))
        _add_test(builder, test, changes[test.inner], max(test.sd_pa, rounding.sd_pa))
    return builder.program


def _add_test(builder: ProgramBuilder, test: Test, change: Signals, sd_pa: float) -> None:
    level, slope, smoothing = test.gains
    unit = sd_pa / sprt.SIGMA
    error, trend = builder.signals([unit], bits=14), builder.signals([unit * level], bits=14)
    smoothed = builder.signals([unit], bits=_TEST_BITS)
    builder.assign(error, (1 - level, error), (-1.0, trend), (1.0, change), carry=True)
    builder.assign(trend, (1.0, trend), (slope, error), carry=True)
    builder.assign(smoothed, (1 - smoothing, smoothed), (smoothing, error), carry=True)
    drift, bound = sprt.wald(_DEVIATION_RATIO, _LOG_ODDS)
    # Smoothed samples are not independent: so many of them count as one.
    upper = round(sprt.VARIANCE * bound * test.smoothing)
    builder.program["tests"].append(
        [int(smoothed.index[0]), round(sprt.VARIANCE * drift), 1, upper]
    )
    builder.program["restart"].append([int(s.index[0]) for s in (error, trend, smoothed)])
