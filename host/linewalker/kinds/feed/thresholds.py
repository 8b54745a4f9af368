"""What a healthy manifold's residuals look like, and the thresholds that follow."""

from typing import Any

import numpy as np
from scipy.special import chdtri

from linewalker.base.samples import Floats
from linewalker_core import sprt

# The paper's test.
_DEVIATION_RATIO = 5.0
_LOG_ODDS = 57.0
# A coloured residual's bound is set so that noise reaches it about once in e**25 samples.
_LOG_RUN_LENGTH = 25.0
_MOST_ONSET_GAIN = 24  # times its mean, which ringing in one narrow band all but never reaches
_FREEDOM_A_WINDOW = 1.6  # where a leaky sum's variance alone would give 2


def wald_tests(signals: list[int], colour: Floats) -> list[list[int]]:
    """A program's tests. Wald's bound assumes white noise; a narrow band needs a higher one.

    For Gaussian noise the chance of reaching h falls as exp(-h / 2 colour).
    """
    drift, white = sprt.wald(_DEVIATION_RATIO, _LOG_ODDS)
    return [
        [
            signal,
            round(drift * sprt.VARIANCE),
            round(white * sprt.VARIANCE),
            round(
                max(white, sprt.wald(_DEVIATION_RATIO, _LOG_RUN_LENGTH * peak)[1]) * sprt.VARIANCE
            ),
        ]
        for signal, peak in zip(signals, colour.tolist(), strict=True)
    ]


def crest_tests(signals: list[int], sigmas: float) -> list[list[int]]:
    """Tests that fire on one sample of so many deviations."""
    return [[signal, round(sigmas**2 * sprt.VARIANCE), 1, 1] for signal in signals]


def onset_test(tests: list[int], jolts: list[int], colour: Floats) -> dict[str, Any]:
    """The recent sum is taken as chi-squared, with fewer degrees of freedom if coloured."""
    pool, window = len(tests) * sprt.VARIANCE, (1 << sprt.RECENT_SHIFT) - 1

    def ratio(freedom: float) -> float:
        return float(chdtri(freedom, np.exp(-_LOG_RUN_LENGTH)) / freedom)

    # The leaky sum's tail is that of its newest terms, so it has less freedom than it seems.
    healthy = ratio(_FREEDOM_A_WINDOW * window * len(tests) / np.sqrt(max(colour[tests].mean(), 1)))
    level = pool * (1 - 2**-sprt.LAGGED_SHIFT) * ((1 << sprt.LEVEL_SHIFT) - 1)
    return {
        "tests": tests,
        "jolts": jolts,
        "floor": round(healthy * window * pool),
        # What exceeds the healthy level is ringing or turbulence, and so a narrow band.
        "gain": min(round(ratio(3 * len(tests))), _MOST_ONSET_GAIN),
        "healthy": round(level),
    }


def onset_sizes(onset: dict[str, Any], responses: Floats, level: int = 0) -> Floats:
    """The multiple of each response, as (sample, test, case), that fires the onset test."""
    kept, pool = 1 - 2**-sprt.RECENT_SHIFT, (responses[:, onset["tests"]] ** 2).sum(axis=1)
    lags = np.subtract.outer(np.arange(len(pool)), np.arange(len(pool)))
    recent = np.tril(kept ** (np.abs(lags) + 1)) @ pool / 2**sprt.SQUARE_SHIFT
    raised = (onset["gain"] - 1) * max(level - onset["healthy"], 0) - onset["healthy"]
    return np.sqrt((onset["floor"] + raised / 2**sprt.LEVEL_TO_RECENT) / recent.max(axis=0))
