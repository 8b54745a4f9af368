"""Follows the line row by row, and decides what each surprise is due to."""

import math

import numpy as np
from numpy.typing import NDArray

from linewalker.base.samples import Floats
from linewalker.estimation.filters import Filter
from linewalker.estimation.local_filters import Bank
from linewalker.kinds.line import uncertainty as u
from linewalker.kinds.line.gas.boundaries import Boundaries
from linewalker.kinds.line.gas.decision import Decision, sudden_causes
from linewalker.kinds.line.gas.explanation import Term, explain
from linewalker.kinds.line.gas.glr import Evidence
from linewalker.kinds.line.gas.hypotheses import LEAST_BIAS, MARGIN, GasCause, GasHypotheses
from linewalker.kinds.line.gas.instruments import GasInstruments
from linewalker.kinds.line.gas.leaks import LeakStates
from linewalker.kinds.line.gas.process_noise import GasProcessNoise
from linewalker.kinds.line.gas.row import Row
from linewalker.kinds.line.gas.space import StateSpace
from linewalker.kinds.line.gas.thermal_error import ThermalError
from linewalker.kinds.line.gas.unmodelled_waves import UnmodelledWaves

_SUDDEN = 7.0  # deviations in one row
_USUAL_MISFIT = 1.3  # the mean square of t above which all evidence is discounted
_LEAST_BEND, _MOST_BEND = 0.1, 3.0  # of a move: worth a second update, and left to `_sudden`
# The misfit is a mean over so many rows and readings, each held to so many times its square.
_MISFIT_ROWS, _MISFIT_READINGS, _MOST_T2 = 20, 400, 9.0
_LOST_SHARE, _LOST_SENSORS = 1 / 8, 2  # more that fail with a move mean that the estimate has
_PAPER_UNITS = (1e6, 1.0, 1.0)
_LEAKS = (GasCause.LEAK, GasCause.LEAK_CHANGE)


class Lost(ArithmeticError):
    """The line has gone too far from the estimate for a linear correction."""


class GasTracker:
    def __init__(self, space: StateSpace, estimator: Filter, instruments: GasInstruments) -> None:
        self.space, self.filter, self._instruments = space, estimator, instruments
        self._slopes: Floats = np.zeros(len(instruments.noise))  # of the true values
        self.hypotheses = GasHypotheses(space)
        self._evidence = Evidence(self.hypotheses, space.size)
        self._waves, self.leaks = UnmodelledWaves(space), LeakStates(space)
        self._thermal = ThermalError(space)
        self._boundaries = Boundaries(space, self.hypotheses)
        self._decision = Decision(self.hypotheses, self._evidence)
        self._misfit = 1.0  # the mean square of t
        self._started = False

    def take(self, span_s: float, readings: Floats, in_baseline: bool = False) -> Row:
        """NaN leaves a sensor out. A row `in_baseline` opens no leak."""
        hypotheses, evidence, used = self.hypotheses, self._evidence, np.isfinite(readings)
        before = self.filter.x
        self.process_noise = process_noise = GasProcessNoise(self.space, before)
        births = self._predict(span_s, readings)
        hypotheses.weigh(used, bool(self._thermal.unforeseeable.any()))
        forcing = hypotheses.forcing()
        evidence.advance(self.F, births, forcing, span_s, hypotheses.delay_s(process_noise))
        self.precisions = hypotheses.precisions(process_noise, before)
        allowed = ~(in_baseline & (hypotheses.causes == GasCause.LEAK))
        # Before the first row nothing is known, so nothing but a sensor can be surprising.
        allowed &= self._started
        self._started, testable = True, used & ~self._thermal.unforeseeable
        allowed[hypotheses.of_sensor] = testable[hypotheses.subjects[hypotheses.of_sensor]]
        foreseen = self.filter.x[self.space.model.boundaries]
        bank, R = self._compare(readings, used)
        shares = abs(bank.K[self.space.model.boundaries] @ bank.innovation) / self._moves
        if (bends := self._boundaries.learn_bends(shares.clip(0, _MOST_BEND))).max() > _LEAST_BEND:
            self.filter.widen(
                self._boundaries.noise(births, 0 * bends, bends * self._moves, span_s)
            )
            bank, R = self._compare(readings, used)
        sudden, scores, opened = self._sudden(bank, used, births + forcing, allowed)
        if sudden:
            evidence.credit(evidence.newest, scores)
            self._inflate(sudden, before, births, forcing, span_s)
            bank, R = self._compare(readings, used)
        self.bank, self.used = bank, used
        self.weight = weight = 1 / max(self._misfit / _USUAL_MISFIT, 1)
        bank.fuse()
        self._thermal.advance(process_noise, self.filter.x, self._slopes * span_s, span_s)
        self.held = self._rounding_and_lag + self._thermal.tolerated
        evidence.add(bank, used, weight, self.held)
        for sensor in np.flatnonzero(self._thermal.unforeseeable).tolist():
            evidence.forget_sensor(sensor)

        t = np.full(len(used), np.nan)
        t[used] = bank.t * math.sqrt(weight)
        row = Row(t, t, R / weight, t, np.zeros(len(used), bool), moved=bool(sudden))
        row.unsettled = any(hypotheses.causes[term.hypothesis] in _LEAKS for term in sudden)
        row.leak, terms = opened, []
        if opened:
            evidence.forget(np.arange(len(evidence.d)))
        if evidence.is_notable():
            terms = explain(hypotheses, evidence.d, evidence.C, self.precisions, allowed)
        pending = self._decide(terms, row)
        if not pending:
            unforeseen = self.filter.x[self.space.model.boundaries] - foreseen
            self._waves.excite_ends(process_noise, unforeseen, span_s)
        x = self.filter.x + sum(evidence.e[:, term.column] * term.size for term in pending)
        if not (sudden or terms):
            self._adapt(bank, scores)
            bank.exclude_outliers()
            row.rejected[used] = ~bank.used
            x = x if bank.used.all() else bank.fused_mean()
        if row.moved and len(row.isolated) > max(_LOST_SHARE * used.sum(), _LOST_SENSORS):
            raise Lost
        self.filter.shift(self.space.bounded(self.filter.x) - self.filter.x)
        self.space.model.follow(self.filter.x[self.space.field])
        H, beyond = self.space.readings(self.filter.x)
        row.estimates = H @ x + beyond
        row.spread = (H @ self.filter.P * H).sum(axis=1) + np.maximum(self.lasting, self.held)
        return row

    def imbalance_kg_s(self) -> tuple[float | None, float | None]:
        """The loss that mid-line's longest evidence shows, with open leaks; and its threshold."""
        hypotheses, x = self.hypotheses, self.filter.x
        site = hypotheses.of[GasCause.LEAK][len(self.space.sites_m) // 2]
        column, size, variance = self._evidence.oldest(site, self.precisions[site])
        if not self._evidence.C[column, column] > 0:
            return None, None
        term = Term(column, site, size, variance)
        least = self._decision.least(term, self.process_noise, self.lasting)
        return size + float(x[self.space.leak_rates].sum()), least

    def reading_errors(self) -> dict[str, Floats]:
        """The variance of the latest row's readings, by term of the uncertainty budget."""
        return {
            u.NOISE: self._instruments.noise**2,
            u.ROUNDING: self._instruments.rounding_variance,
            u.LAG: self._lag,
            u.TEMPERATURE: self._of_temperature,
            u.PACK: self._of_pack,
        }

    def _compare(self, readings: Floats, used: NDArray[np.bool_]) -> tuple[Bank, Floats]:
        """The bank for the present prediction, and the variance of every reading."""
        passing, lasting = self.process_noise.readings(
            self.filter.P, self._waves.variance(self.process_noise)
        )
        self._of_pack, self._of_temperature = passing, self._thermal.of_model
        noise, held = self._instruments.noise, self._rounding_and_lag + self._of_temperature
        R, self.lasting = noise**2 + passing + held, lasting + held + (LEAST_BIAS * noise) ** 2
        H, beyond = self.space.readings(self.filter.x)
        return Bank(self.filter, (readings - beyond)[used], H[used], R[used]), R

    def _predict(self, span_s: float, readings: Floats) -> Floats:
        space, before, process_noise = self.space, self.filter.x, self.process_noise
        self.span_s = span_s
        self.filter.predict(lambda states: space.step(states, span_s))
        self.F = self.filter.jacobian()
        change = self.filter.x - before
        self._slopes = space.true_values(change) / span_s
        self._lag = self._instruments.lag_variance(self._slopes)
        self._rounding_and_lag = self._instruments.rounding_variance + self._lag
        births = self.hypotheses.births(self.F)
        self._moves = moves = process_noise.boundary_moves(span_s) * self._boundaries.volatility
        Q = self._boundaries.noise(births, moves, moves * self._boundaries.bends(), span_s)
        Q += process_noise.transient(change, span_s)
        drift = np.diag(self._instruments.advance(process_noise, self.filter.x, span_s))
        Q += self._offtake_noise(process_noise.offtake_moves(readings, span_s), span_s)
        Q += np.diag(self.leaks.advance(self.process_noise, self.filter.x, span_s))
        self._waves.advance(self.process_noise, span_s)
        Q += np.diag(process_noise.process(span_s, self._waves.variance(process_noise)))
        self.process_errors = {u.DRIFT: drift, u.PACK: Q}
        self.filter.widen(Q + drift)
        return births

    def _offtake_noise(self, moves: Floats, span_s: float) -> Floats:
        """Each moved at some time between the rows: half way, give or take an even spread."""
        space = self.space
        drawn = self.F[:, space.offtakes] * moves
        moved = np.eye(space.size)[:, space.offtakes] * moves
        for place_m, move in zip(space.positions_m[space.is_offtake], moves, strict=True):
            self._waves.excite(self.process_noise, place_m, move / 2, span_s)
        roots = np.hstack([(drawn + moved) / 2, (drawn - moved) / math.sqrt(12)])
        return roots @ roots.T

    def _sudden(
        self, bank: Bank, used: NDArray[np.bool_], errors: Floats, allowed: NDArray[np.bool_]
    ) -> tuple[list[Term], Floats, dict[str, object] | None]:
        """Large causes that began in this row, every cause's score, and a new leak's evidence."""
        hypotheses = self.hypotheses
        G = bank.H @ errors + hypotheses.direct[used]
        d, WG = bank.g @ G, bank.W @ G
        information = (G * WG).sum(axis=0) + self.precisions
        scores = abs(d) / np.sqrt(information)
        if not scores[~hypotheses.of_sensor].max() > _SUDDEN:
            return [], scores, None
        allowed = allowed.copy()
        allowed[hypotheses.slow_leaks] = False
        sudden = sudden_causes(hypotheses, d, G.T @ WG, self.precisions, allowed)
        sites = hypotheses.of[GasCause.LEAK]
        for term in sudden:
            if term.hypothesis in sites and term.margin >= MARGIN:
                self.leaks.take_in(self.filter, d[sites], information[sites], errors[:, sites])
                return sudden, scores, {"deviations": term.size / math.sqrt(term.variance)}
        return sudden, scores, None

    def _inflate(
        self, sudden: list[Term], before: Floats, births: Floats, forcing: Floats, span_s: float
    ) -> None:
        """Allow for what the grid and the linearisation miss of a sudden change."""
        hypotheses, sizes = self.hypotheses, np.zeros(len(self.hypotheses))
        for term in sudden:
            sizes[term.hypothesis] = term.size
        change, opening = (births + forcing) @ sizes, forcing @ sizes
        moves = abs(births @ sizes)[self.space.model.boundaries]
        flows = abs(change[self.space.field].reshape(3, -1)[1])
        if np.median(flows) > self.process_noise.gross()[1] and not opening.any():
            raise Lost
        Q = self._boundaries.noise(births, moves, moves, span_s) + np.outer(opening, opening)
        self.filter.widen(Q + self.process_noise.step_error(change))
        turns = hypotheses.kicks @ (sizes * (hypotheses.causes != GasCause.LEAK_CHANGE))
        ends = [self.space.step(x[:, None], span_s)[:, 0] for x in (before, before + turns)]
        curvature = ends[1] - ends[0] - self.F @ turns
        if np.isfinite(curvature).all():
            self.filter.shift(curvature)
        self._boundaries.raise_volatility(self.process_noise, moves, span_s)
        self._waves.excite_ends(self.process_noise, 2 * moves, span_s)
        places = np.append(self.space.sites_m, before[self.space.leak_places])
        rates = np.concatenate([sizes[hypotheses.of[cause]] for cause in _LEAKS])
        for i in np.flatnonzero(rates):
            self._waves.excite(self.process_noise, places[i], rates[i] / 2, span_s)

    def _adapt(self, bank: Bank, scores: Floats) -> None:
        """Learn how volatile the boundaries are, and how well the model fits."""
        self._boundaries.adapt(scores)
        if len(bank.t):
            square = np.minimum(bank.t**2, _MOST_T2 * self._misfit).mean()
            self._misfit += (square - self._misfit) / (
                _MISFIT_ROWS + _MISFIT_READINGS / len(bank.t)
            )

    def _decide(self, terms: list[Term], row: Row) -> list[Term]:
        """Take into the estimate each cause that is certain. Gives those that are not."""
        hypotheses = self.hypotheses
        accepted, tied = self._decision.sort(
            terms, self.process_noise, self.lasting, self.leaks.settling_s
        )
        opening = None
        for term in accepted:
            cause = hypotheses.causes[term.hypothesis]
            subject = hypotheses.subjects[term.hypothesis]
            if cause == GasCause.LEAK:
                opening = opening or term
                continue
            if cause <= GasCause.DRIFT:
                case = self._decision.case(term) | self._indicators(subject)
                row.isolated[int(subject)] = GasCause(cause).name.lower(), case
            else:
                row.moved = True
                row.unsettled |= cause == GasCause.LEAK_CHANGE
                if cause != GasCause.LEAK_CHANGE:
                    self._boundaries.volatility[subject] *= 2
            error, root = self._evidence.accept(term.column, self.precisions[term.hypothesis])
            self.filter.shift(error)
            self.filter.widen(np.outer(root, root))
        for sensor in row.isolated:
            self._evidence.forget_sensor(sensor)
        for term in accepted + tied:
            if hypotheses.of_sensor[term.hypothesis]:
                row.rejected[hypotheses.subjects[term.hypothesis]] = True
            row.unsettled |= hypotheses.causes[term.hypothesis] == GasCause.LEAK
        if opening:
            row.leak = self._decision.case(opening)
            slow = hypotheses.grows[opening.hypothesis]
            sites = hypotheses.slow_leaks if slow else hypotheses.of[GasCause.LEAK]
            best = self._evidence.best(sites, self.precisions)
            self.leaks.take_in(self.filter, *best, self._evidence.ages_s[opening.column])
            self._evidence.forget(np.arange(len(self._evidence.d)))
            return []
        return [] if accepted else tied

    def _indicators(self, sensor: int) -> dict[str, object]:
        xi, r = self.bank.indicators(np.repeat(_PAPER_UNITS, self.space.model.nodes))
        i = int(self.used[:sensor].sum())
        return {"t": float(self.bank.t[i]), "xi": float(xi.max()), "r": float(r[i])}
