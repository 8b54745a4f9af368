"""How freely the line's boundaries move. The log does not say, so it is learned as they do."""

import math

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.gas.hypotheses import GasCause, GasHypotheses
from linewalker.kinds.line.gas.process_noise import GasProcessNoise
from linewalker.kinds.line.gas.space import RATES_FADE_S, StateSpace

_MOVES = (GasCause.TURN, GasCause.EARLY_STEP, GasCause.LATE_STEP)
# Of a move's deviation: the parts that come early or late between two rows, and that then stop.
_EARLY, _LATE, _STOPPING = 0.4, 0.3, 0.5
_AFTER_SUDDEN = 0.3  # of a sudden move, which the next may equal
# Volatility rises while a turn's squared score is above this, by so much of the excess a row; it
# comes down faster from far above calm.
_USUAL_SCORE2, _MOST_SCORE2, _PACE, _FAST_PACE, _FAR, _MOST = 1.8, 9.0, 0.06, 0.12, 10.0, 1e3
_LEAST_BEND = 0.05  # of a calm move
_BEND_PACE, _BEND_QUANTILE = 0.1, 0.7  # which is about one deviation


class Boundaries:
    """A boundary is free to be anywhere at the next row, as far as its `volatility` says. Its
    path between two rows is taken to be about as bent as the rows themselves show it to be.
    """

    def __init__(self, space: StateSpace, hypotheses: GasHypotheses) -> None:
        self._space, self._hypotheses = space, hypotheses
        self.volatility = np.ones(3)  # of each, over a calm one
        self._usual_bend, self._last_bend = np.ones(3), np.zeros(3)  # as shares of a move

    def bends(self) -> Floats:
        return np.maximum(self._usual_bend, self._last_bend)

    def noise(self, births: Floats, moves: Floats, bends: Floats, span_s: float) -> Floats:
        """Q for turns of deviations `moves`, and for paths that stray as `bends` would."""
        turn, early, late = (births[:, self._hypotheses.of[cause]] for cause in _MOVES)
        turn = turn / (span_s * math.exp(-span_s / RATES_FADE_S))
        settled = turn.copy()
        settled[self._space.rates] = 0
        paths = _EARLY * (early - settled) * bends, _LATE * late * bends
        roots = np.hstack([turn * moves, _STOPPING * settled * moves, *paths])
        return roots @ roots.T

    def learn_bends(self, shares: Floats) -> Floats:
        """From how far each is off its straight line. Gives what `bends` had not allowed for."""
        extra = np.sqrt(np.maximum(shares**2 - self.bends() ** 2, 0))
        self._usual_bend *= np.exp(_BEND_PACE * (_BEND_QUANTILE - (shares < self._usual_bend)))
        self._usual_bend, self._last_bend = self._usual_bend.clip(_LEAST_BEND, 1), shares.clip(0, 1)
        return extra

    def raise_volatility(
        self, process_noise: GasProcessNoise, moves: Floats, span_s: float
    ) -> None:
        """After a sudden move, more is likely."""
        likely = _AFTER_SUDDEN * moves / process_noise.boundary_moves(span_s)
        self.volatility = np.maximum(self.volatility, likely)

    def adapt(self, scores: Floats) -> None:
        """From each hypothesis's score in an ordinary row."""
        surprise = np.minimum(scores[self._hypotheses.of[GasCause.TURN]] ** 2, _MOST_SCORE2)
        pace = np.where(self.volatility > _FAR, _FAST_PACE, _PACE)
        self.volatility *= np.exp(pace * (surprise - _USUAL_SCORE2))
        self.volatility = self.volatility.clip(1, _MOST)
