"""Follows the line row by row, and decides what each surprise is due to."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from linewalker.line.gas.bank import Bank
from linewalker.line.gas.doubt import Doubt
from linewalker.line.gas.evidence import SLOTS, Evidence
from linewalker.line.gas.explanation import Term, explain
from linewalker.line.gas.filters import Filter
from linewalker.line.gas.hypotheses import LEAST_BIAS, MARGIN, Cause, Hypotheses, least_size
from linewalker.line.gas.leaks import Leaks
from linewalker.line.gas.space import StateSpace
from linewalker.line.gas.unrest import Unrest
from linewalker.samples import Floats

_SUDDEN, _VAST = 7.0, 30.0  # deviations in one row
_HASTE = 3.0  # more nats asked of a boundary move so new that it looks like a step
_MOSTLY = 0.7
_PATIENCE_ROWS = 20  # for which two explanations may tie
_PAPER_UNITS = (1e6, 1.0, 1.0)
_LEAKS = (Cause.LEAK, Cause.LEAK_CHANGE)
_MOVES = (Cause.TURN, Cause.EARLY_STEP, Cause.LATE_STEP)


@dataclass
class Row:
    """What became of one row of readings. The arrays have an entry for every sensor."""

    estimates: Floats
    spread: Floats  # the estimates' variance, with the model's lasting error
    noise: Floats  # the readings' variance, with the model's passing error
    t: Floats  # the bank's; NaN for a sensor that was not used
    doubted: NDArray[np.bool_]  # left out of the estimates, for this row at least
    blamed: dict[int, dict[str, object]] = field(default_factory=dict)  # with the evidence
    leak: dict[str, object] | None = None  # the evidence, if a leak was taken into the state
    unsettled: bool = False  # a leak may be opening
    moved: bool = False  # a boundary did something unforeseen


class Lost(ArithmeticError):
    """The line has gone too far from the estimate for a linear correction."""


class Tracker:
    def __init__(self, space: StateSpace, estimator: Filter, noise: Floats) -> None:
        self.space, self.filter, self.noise = space, estimator, noise
        self.hypotheses = Hypotheses(space)
        self._evidence = Evidence(self.hypotheses, space.size)
        self._unrest, self.leaks = Unrest(space), Leaks(space)
        self._agility = np.ones(3)  # of each boundary, over a calm one
        self._misfit = 1.0  # the mean square of t
        self._waited, self._started = 0, False

    def take(self, span_s: float, readings: Floats, healthy: bool = False) -> Row:
        """NaN leaves a sensor out. A row declared `healthy` opens no leak."""
        hypotheses, evidence, used = self.hypotheses, self._evidence, np.isfinite(readings)
        before = self.filter.x
        self.doubt = doubt = Doubt(self.space, before)
        births = self._predict(span_s)
        forcing = hypotheses.forcing()
        evidence.advance(self.F, births, forcing, span_s)
        self.precisions = hypotheses.precisions(doubt, before)
        allowed = ~(healthy & (hypotheses.causes == Cause.LEAK))
        # Before the first row nothing is known, so nothing but a sensor can be surprising.
        allowed &= self._started
        self._started = True
        allowed[hypotheses.of_sensor] = used[hypotheses.subjects[hypotheses.of_sensor]]
        foreseen = self.filter.x[self.space.model.boundaries]
        bank, R = self._compare(readings, used)
        self._opened: dict[str, object] | None = None
        sudden, scores = self._sudden(bank, used, births + forcing, allowed)
        if sudden:
            evidence.credit(evidence.newest, scores)
            self._brace(sudden, before, births, forcing, span_s)
            bank, R = self._compare(readings, used)
        self.bank, self.used, weight = bank, used, 1 / max(self._misfit / 1.3, 1)
        evidence.add(bank, used, weight)
        bank.fuse()

        t = np.full(len(used), np.nan)
        t[used] = bank.t * math.sqrt(weight)
        row = Row(t, t, R / weight, t, np.zeros(len(used), bool), moved=bool(sudden))
        row.unsettled = any(hypotheses.causes[term.hypothesis] in _LEAKS for term in sudden)
        row.leak, terms = self._opened, []
        if row.leak:
            evidence.forget(np.arange(len(evidence.d)))
        if evidence.is_notable():
            terms = explain(hypotheses, evidence.d, evidence.C, self.precisions, allowed)
        pending = self._decide(terms, row)
        if not pending:
            unforeseen = self.filter.x[self.space.model.boundaries] - foreseen
            self._unrest.stir_ends(doubt, unforeseen, span_s)
        x = self.filter.x + sum(evidence.e[:, term.column] * term.size for term in pending)
        if not (sudden or terms):
            self._adapt(bank, scores)
            bank.exclude_outliers()
            row.doubted[used] = ~bank.used
            x = x if bank.used.all() else bank.fused_mean()
        if row.moved and len(row.blamed) > max(used.sum() / 8, 2):
            raise Lost
        self.leaks.keep_on_line(self.filter)
        self.space.model.follow(self.filter.x[self.space.field])
        H, beyond = self.space.readings(self.filter.x)
        row.estimates = H @ x + beyond
        row.spread = (H @ self.filter.P * H).sum(axis=1) + self.lasting
        return row

    def _compare(self, readings: Floats, used: NDArray[np.bool_]) -> tuple[Bank, Floats]:
        """The bank for the present prediction, and the variance of every reading."""
        passing, lasting = self.doubt.readings(self.filter.P, self._unrest.variance(self.doubt))
        R, self.lasting = self.noise**2 + passing, lasting + (LEAST_BIAS * self.noise) ** 2
        H, beyond = self.space.readings(self.filter.x)
        return Bank(self.filter, (readings - beyond)[used], H[used], R[used]), R

    def _predict(self, span_s: float) -> Floats:
        self.filter.predict(lambda states: self.space.step(states, span_s))
        self.F = self.filter.jacobian()
        births = self.hypotheses.births(self.F)
        moves = self.doubt.boundary_moves(span_s) * self._agility
        Q = self._boundary_noise(births, moves, span_s)
        Q += np.diag(self.leaks.advance(self.doubt, self.filter.x, span_s))
        self._unrest.advance(self.doubt, span_s)
        self.filter.widen(
            Q + np.diag(self.doubt.process(span_s, self._unrest.variance(self.doubt)))
        )
        return births

    def _boundary_noise(self, births: Floats, moves: Floats, span_s: float) -> Floats:
        """Each boundary turns, and takes an unknown path between the two rows."""
        turn, early, late = (births[:, self.hypotheses.of[cause]] * moves for cause in _MOVES)
        turn /= span_s * math.exp(-span_s / 3600)
        settled = turn.copy()
        settled[self.space.rates] = 0
        roots = np.hstack([turn, 0.4 * (early - settled), 0.3 * late, 0.5 * settled])
        return roots @ roots.T

    def _sudden(
        self, bank: Bank, used: NDArray[np.bool_], errors: Floats, allowed: NDArray[np.bool_]
    ) -> tuple[list[Term], Floats]:
        """Large causes other than sensors that began in this row, and every cause's score."""
        hypotheses = self.hypotheses
        G = bank.H @ errors + hypotheses.direct[used]
        d, WG = bank.g @ G, bank.W @ G
        scores = abs(d) / np.sqrt((G * WG).sum(axis=0) + self.precisions)
        if not scores[~hypotheses.of_sensor].max() > _SUDDEN:
            return [], scores
        C = G.T @ WG
        terms = explain(hypotheses, d, C, self.precisions, allowed)
        if sum(hypotheses.of_sensor[term.hypothesis] for term in terms) > 1:
            # The grid blurs a sudden move, which leaves several sensors looking a little wrong.
            waves = allowed & ~hypotheses.faults & (hypotheses.kinds < 2)
            moves = explain(hypotheses, d, C, self.precisions, waves)
            fits = [sum(term.size * d[term.column] for term in part) for part in (moves, terms)]
            if fits[0] > _MOSTLY * fits[1]:
                terms = moves
        sudden = [
            term
            for term in terms
            if not hypotheses.of_sensor[term.hypothesis]
            and (term.margin >= MARGIN + _HASTE or term.size**2 > _VAST**2 * term.variance)
        ]
        for term in sudden:
            if hypotheses.causes[term.hypothesis] == Cause.LEAK and term.margin >= MARGIN:
                self._opened = {"deviations": term.size / math.sqrt(term.variance)}
        if self._opened:
            sites = hypotheses.of[Cause.LEAK]
            information = (G * WG).sum(axis=0) + self.precisions
            self.leaks.take_in(self.filter, d[sites], information[sites], errors[:, sites])
        return sudden, scores

    def _brace(
        self, sudden: list[Term], before: Floats, births: Floats, forcing: Floats, span_s: float
    ) -> None:
        """Allow for what the grid and the linearisation miss of a sudden change."""
        hypotheses, sizes = self.hypotheses, np.zeros(len(self.hypotheses))
        for term in sudden:
            sizes[term.hypothesis] = term.size
        change, opening = (births + forcing) @ sizes, forcing @ sizes
        moves = abs(births @ sizes)[self.space.model.boundaries]
        flows = abs(change[self.space.field].reshape(3, -1)[1])
        if np.median(flows) > 0.5 * self.doubt.flow_kg_s:
            raise Lost
        Q = self._boundary_noise(births, moves, span_s) + np.outer(opening, opening)
        self.filter.widen(Q + self.doubt.upset(change))
        turns = hypotheses.kicks @ (sizes * (hypotheses.causes != Cause.LEAK_CHANGE))
        ends = [self.space.step(x[:, None], span_s)[:, 0] for x in (before, before + turns)]
        curvature = ends[1] - ends[0] - self.F @ turns
        if np.isfinite(curvature).all():
            self.filter.shift(curvature)
        self._agility = np.maximum(self._agility, 0.3 * moves / self.doubt.boundary_moves(span_s))
        self._unrest.stir_ends(self.doubt, 2 * moves, span_s)
        places = np.append(self.space.sites_m, before[self.space.leak_places])
        rates = np.concatenate([sizes[hypotheses.of[cause]] for cause in _LEAKS])
        for i in np.flatnonzero(rates):
            self._unrest.stir(self.doubt, places[i], rates[i] / 2, span_s)

    def _adapt(self, bank: Bank, scores: Floats) -> None:
        """Learn how restless the boundaries are, and how well the model fits."""
        surprise = np.minimum(scores[self.hypotheses.of[Cause.TURN]] ** 2, 9)
        pace = np.where(self._agility > 10, 0.12, 0.06)
        self._agility = (self._agility * np.exp(pace * (surprise - 1.8))).clip(1, 1e3)
        if len(bank.t):
            square = np.minimum(bank.t**2, 9 * self._misfit).mean()
            self._misfit += (square - self._misfit) / (20 + 400 / len(bank.t))

    def _decide(self, terms: list[Term], row: Row) -> list[Term]:
        """Take into the estimate each cause that is beyond doubt. Gives those that are not."""
        hypotheses = self.hypotheses
        faults = [term for term in terms if hypotheses.faults[term.hypothesis]]
        real = [term for term in faults if self._is_real(term)]
        benign = [term for term in terms if term not in faults]
        tied = [term for term in real + benign if self._is_tied(term)]
        self._waited = self._waited + 1 if tied else 0
        # What comes on gradually may be a leak, which is plain only once the line has settled.
        gradual = [t for t in tied if hypotheses.causes[t.hypothesis] in (Cause.DRIFT, Cause.LEAK)]
        early = any(self._evidence.ages_s[t.column] < self.leaks.settling_s for t in gradual)
        if self._waited > _PATIENCE_ROWS and not early:
            tied, self._waited = [], 0
        accepted = [term for term in real if term not in tied]
        if not tied:
            accepted += benign
        opening = None
        for term in accepted:
            cause, subject = (
                hypotheses.causes[term.hypothesis],
                hypotheses.subjects[term.hypothesis],
            )
            if cause == Cause.LEAK:
                opening = opening or term
                continue
            if cause <= Cause.DRIFT:
                row.blamed[int(subject)] = self._case(term) | self._indicators(subject)
            else:
                row.moved = True
                row.unsettled |= cause == Cause.LEAK_CHANGE
                if cause != Cause.LEAK_CHANGE:
                    self._agility[subject] *= 2
            error, root = self._evidence.accept(term.column, self.precisions[term.hypothesis])
            self.filter.shift(error)
            self.filter.widen(np.outer(root, root))
        for sensor in row.blamed:
            self._evidence.forget(np.flatnonzero(np.tile(hypotheses.groups == sensor, SLOTS)))
        for term in real:
            if hypotheses.of_sensor[term.hypothesis]:
                row.doubted[hypotheses.subjects[term.hypothesis]] = True
        row.unsettled |= any(hypotheses.causes[term.hypothesis] == Cause.LEAK for term in real)
        if opening:
            row.leak = self._case(opening)
            best = self._evidence.best(hypotheses.of[Cause.LEAK], self.precisions)
            self.leaks.take_in(self.filter, *best, self._evidence.ages_s[opening.column])
            self._evidence.forget(np.arange(len(self._evidence.d)))
            return []
        return [] if accepted else tied

    def _extent(self, term: Term) -> float:
        """What turns a term's size into the present error."""
        drifts = self.hypotheses.causes[term.hypothesis] in (Cause.DRIFT, Cause.TURN)
        return float(self._evidence.ages_s[term.column]) if drifts else 1.0

    def _is_real(self, term: Term) -> bool:
        """Whether it is too large for noise or the model's lasting errors to have feigned it."""
        tolerance = self.hypotheses.tolerances(self.doubt, self.lasting)[term.hypothesis]
        extent, cost = self._extent(term), self.hypotheses.costs[term.hypothesis]
        return bool(
            abs(term.size) * extent > least_size(cost, term.variance * extent**2, tolerance)
        )

    def _is_tied(self, term: Term) -> bool:
        hasty = (
            self._evidence.ages[term.column] <= 3 and not self.hypotheses.faults[term.hypothesis]
        )
        return term.margin < MARGIN + _HASTE * hasty and not self._is_gross(term)

    def _is_gross(self, term: Term) -> bool:
        """Whether waiting would lead the filter beyond where the evidence is linear."""
        kind = self.hypotheses.kinds[term.hypothesis]
        return abs(term.size) * self._extent(term) > self.doubt.gross()[kind]

    def _case(self, term: Term) -> dict[str, object]:
        case: dict[str, object] = {
            "deviations": abs(term.size) / math.sqrt(term.variance),
            "gathered_over_s": float(self._evidence.ages_s[term.column]),
        }
        if term.margin < MARGIN and term.rivals:
            case["could_also_be"] = sorted({self.hypotheses.name(i) for i in term.rivals})
        return case

    def _indicators(self, sensor: int) -> dict[str, object]:
        xi, r = self.bank.indicators(np.repeat(_PAPER_UNITS, self.space.model.nodes))
        i = int(self.used[:sensor].sum())
        return {"t": float(self.bank.t[i]), "xi": float(xi.max()), "r": float(r[i])}
