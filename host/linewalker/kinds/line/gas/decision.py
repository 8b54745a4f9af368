"""When a cause that explains the evidence is sure enough to act on."""

import math

import numpy as np
from numpy.typing import NDArray

from linewalker.base.samples import Floats
from linewalker.kinds.line.gas.explanation import Term, explain
from linewalker.kinds.line.gas.glr import Evidence
from linewalker.kinds.line.gas.hypotheses import MARGIN, GasCause, GasHypotheses, least_size
from linewalker.kinds.line.gas.process_noise import GasProcessNoise

_VAST = 30.0  # deviations in one row, past which a tie cannot be left open
_HASTE = 3.0  # more nats asked of a boundary move so new that it looks like a sensor's step
_HASTY_ROWS = 3
_PLAIN = 3 * MARGIN  # nats
_MOSTLY = 0.7  # of what several sensors explain, for one move to be preferred
_PATIENCE_ROWS = 20  # for which two explanations may tie


def sudden_causes(
    hypotheses: GasHypotheses, d: Floats, C: Floats, precisions: Floats, allowed: NDArray[np.bool_]
) -> list[Term]:
    """Causes other than sensors that plainly began in this row, from its evidence alone."""
    terms = explain(hypotheses, d, C, precisions, allowed)
    if sum(hypotheses.of_sensor[term.hypothesis] for term in terms) > 1:
        # The grid blurs a sudden move or leak, which leaves several sensors looking a little wrong.
        fit = sum(term.size * d[term.column] for term in terms)
        for causes in (~hypotheses.faults, ~hypotheses.of_sensor):
            waves = allowed & causes & (hypotheses.kinds < 2)
            moves = explain(hypotheses, d, C, precisions, waves)
            if sum(term.size * d[term.column] for term in moves) > _MOSTLY * fit:
                terms = moves
                break
    return [
        term
        for term in terms
        if not hypotheses.of_sensor[term.hypothesis]
        and (term.margin >= MARGIN + _HASTE or term.size**2 > _VAST**2 * term.variance)
    ]


class Decision:
    def __init__(self, hypotheses: GasHypotheses, evidence: Evidence) -> None:
        self._hypotheses, self._evidence, self._waited = hypotheses, evidence, 0

    def sort(
        self, terms: list[Term], process_noise: GasProcessNoise, lasting: Floats, settling_s: float
    ) -> tuple[list[Term], list[Term]]:
        """The causes to act on now, and those that tie with a rival. The rest are too small."""
        if not terms:
            self._waited = 0
            return [], []
        hypotheses = self._hypotheses
        benign = [term for term in terms if not hypotheses.faults[term.hypothesis]]
        faults = [term for term in terms if term not in benign]
        real = [t for t in faults if abs(t.size) > self.least(t, process_noise, lasting)]
        tied = [term for term in real + benign if self._is_tied(term, process_noise)]
        self._waited = self._waited + 1 if tied else 0
        # What comes on gradually may be a leak, which is plain only once the line has settled.
        gradual = [
            t for t in tied if hypotheses.causes[t.hypothesis] in (GasCause.DRIFT, GasCause.LEAK)
        ]
        early = any(self._evidence.ages_s[term.column] < settling_s for term in gradual)
        if self._waited > _PATIENCE_ROWS and not early:
            tied, self._waited = [], 0
        # A move waits for an open tie, of which it may be a part, unless it is plain by itself.
        plain = [t for t in benign if not tied or t not in tied and t.margin > _PLAIN]
        return [term for term in real if term not in tied] + plain, tied

    def case(self, term: Term) -> dict[str, object]:
        """An event's evidence."""
        case: dict[str, object] = {
            "deviations": abs(term.size) / math.sqrt(term.variance),
            "gathered_over_s": float(self._evidence.ages_s[term.column]),
        }
        if term.margin < MARGIN and term.rivals:
            case["could_also_be"] = sorted({self._hypotheses.name(i) for i in term.rivals})
        return case

    def _extent(self, term: Term) -> float:
        """What turns a term's size into the present error."""
        hypotheses, i = self._hypotheses, term.hypothesis
        grows = hypotheses.grows[i] or hypotheses.causes[i] == GasCause.TURN
        return float(self._evidence.ages_s[term.column]) if grows else 1.0

    def least(self, term: Term, process_noise: GasProcessNoise, lasting: Floats) -> float:
        """The size past which neither noise nor the model's lasting errors could feign it."""
        extent, of = self._extent(term), np.array([term.hypothesis])
        feigned = self._evidence.feigned(term.column)[None] * extent
        if self._hypotheses.grows[term.hypothesis]:
            feigned /= 2  # those errors are known by their peaks, and grew as the drift did
        held = self._evidence.held[term.column]
        (tolerance,) = self._hypotheses.tolerances(process_noise, lasting, held, of, feigned)
        cost = self._hypotheses.costs[term.hypothesis]
        return float(least_size(cost, term.variance * extent**2, tolerance)) / extent

    def _is_tied(self, term: Term, process_noise: GasProcessNoise) -> bool:
        """A gross cause cannot wait: it would lead the filter past where evidence is linear."""
        fault, kind = (
            self._hypotheses.faults[term.hypothesis],
            self._hypotheses.kinds[term.hypothesis],
        )
        hasty = self._evidence.ages[term.column] <= _HASTY_ROWS and not fault
        gross = abs(term.size) * self._extent(term) > process_noise.gross()[kind]
        return term.margin < MARGIN + _HASTE * hasty and not gross
