"""One tick of a line's filter and of its GLR bank."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from linewalker.base.samples import Floats
from linewalker.estimation.filters import Gain, Jacobian, make_filter
from linewalker.estimation.glr import ONSETS, GlrBank
from linewalker.estimation.sensor_errors import FLUTTER_TICKS, Levels
from linewalker.estimation.state import indices
from linewalker.estimation.steadied import SteadiedSlopes
from linewalker.kinds.line.model.heat import HeatNoise
from linewalker.kinds.line.model.hypotheses import Hypotheses
from linewalker.kinds.line.model.inputs import GAP_TICKS, STIRRED, Inputs
from linewalker.kinds.line.model.slack import Slack
from linewalker.kinds.line.model.space import Space
from linewalker.kinds.line.model.start import first_estimate
from linewalker.network.transient import MOST_WALL

THRESHOLD_SDS = 5.2  # at which a fault earns its cost
_LINEAR_MOVE, _ITERATIONS = 0.01, 5  # of the flow: the step is linearised again past it
_STRAY = 0.06  # of each scale, past which kept slopes are found anew
_MISFIT_TICKS, _USUAL_MISFIT = 8, 2.0  # the innovations' mean square, past which noise is widened
_FLOWING = 0.2  # of the usual flow, below which friction is not tested
_SLOW_S = 2400.0  # from which a test shows drift, and the turn of the day
_NARROWEST_DAY, _WIDEST_DAY = 0.01, 36.0  # times the usual variance
_WAVE_ERROR = 0.15  # of a flow's change in a tick
_DAILY_TICKS, _YOUNG_TICKS = 16, 64
_FEWEST_ONSETS, _MOST_TESTS = 7, 480  # as the bank's cost grows with the square of its tests
_LEARNED_TICKS = 256  # an older test may be showing a slow fault
_LEAST_THETA = 0.55  # for short ticks. A half would be exact for the pack, but would not damp waves


@dataclass(slots=True)
class Update:
    """One of the filter's, from which to look ahead. `noise` is the readings' part of R."""

    tick: int
    F: Jacobian
    gain: Gain
    R: Floats
    noise: Floats


class Estimator:
    """It starts from the sensors' first `levels`. `inputs` hold its latest tick, at `row`."""

    inputs: Inputs

    def __init__(self, space: Space, levels: Floats) -> None:
        self.space, self.hypotheses, self.slack = space, Hypotheses(space), Slack(space)
        grid, settings = space.grid, space.site.line.validation
        valves = space.widened(np.reshape([*grid.valves.values()], (-1, grid.rows.shape[1])))
        self.H = np.vstack([space.errors.readings(space.truth), space.anchors[0], valves])
        self._filter_name = settings.filter if "filter" in settings.model_fields_set else "ekf"
        self.levels, self.row, self.t_s, self.tick_s = Levels(len(space.layout)), 0, 0.0, 0.0
        self._onsets = min(max(_MOST_TESTS // len(self.hypotheses.states), _FEWEST_ONSETS), ONSETS)
        self.ticks, self._factors = 0, np.ones((self._onsets, len(space.layout)))  # as each began
        self.normal_losses: Floats = np.zeros(len(grid.junctions))  # that began in the baseline
        self.heat = HeatNoise(space, self.levels)
        self.strayed_kg_s = 0.0  # the greatest gain that the meters' errors show on a calm line
        self._stirred_tick = 0
        self._gained = np.zeros(len(space.layout))
        for j in grid.leak_like.keys() & space.errors.detailed.tolist():
            for block in (space.errors.flutter, space.errors.wander):
                self._gained[block.start + j] = -grid.leak_like[j][1]
        self._middle = int(grid.apart_m.max(axis=1).argmin())
        self._free_slopes = np.eye(len(space.layout))[:, space.free].copy()
        self._per_stray = (_STRAY * space.pipes.scales) ** -2
        pipes = space.pipes
        self._by_packing = np.r_[pipes.capacity, pipes.idle, pipes.wall] - pipes.count
        self.start(*first_estimate(space, levels))

    def start(self, x: Floats, P: Floats) -> None:
        self.filter = make_filter(self._filter_name, x, P)
        self.typical: Update | None = None
        self.bank = GlrBank(self.hypotheses.states, len(x), len(self.H), self._onsets)
        self._packing = SteadiedSlopes()
        self._about, self._about_s = 0 * self._per_stray, 0.0
        self.began = np.zeros((self._onsets, len(self.space.grid.columns) + 1))
        self.stirred, self.misfit = np.zeros(self._onsets, bool), 1.0

    def restart(self, x: Floats, levels: Floats) -> None:
        """From the readings alone, but for the leaks and the sensors' offsets in `x`."""
        space = self.space
        fresh, P = first_estimate(space, levels - x[space.errors.offsets], fits=2)
        fresh[space.errors.offsets] += x[space.errors.offsets]
        fresh[space.leaks] = x[space.leaks]
        # The fit took the leaks for errors of the meters, so it must not hold to those.
        gains = indices(space.errors.gains)
        fresh[gains], P[gains], P[:, gains] = x[gains], 0, 0
        P[gains, gains] = (1e-6 + np.abs(x[gains]) / 10) ** 2
        self.start(fresh, P)

    @property
    def seen(self) -> np.recarray:
        return self.inputs.seen[self.row]

    @property
    def unrest(self) -> float:
        return self.inputs.unrest[self.row]

    def caution(self, ticks_ahead: Any = 0) -> Any:
        """The factor on a cause's cost, while too little is known of how the instruments wander."""
        young = _YOUNG_TICKS / (4 if self.space.grid.is_validated else 1)
        return 1 + (young / (self.ticks + ticks_ahead)) ** 2

    def take(self, inputs: Inputs, k: int, walks: Floats | None) -> None:
        """`walks` has a column for each way in which a known fault may change in a second."""
        space, dt_s, H = self.space, inputs.dt_s[k], self.H
        self.inputs, self.row, self.t_s, self.tick_s = inputs, k, inputs.t_s[k], inputs.tick_s[k]
        self.ticks += 1
        self._renew_onset(dt_s)
        H[space.errors.varying] = inputs.entries[k]
        self.R = inputs.noise[k] * self._widening + inputs.transient[k]
        step_s = self.tick_s if dt_s > GAP_TICKS * self.tick_s else dt_s
        before = self.filter.x
        self._predict(step_s)
        spread = self._free_slopes * space.flow  # what is free is as uncertain as the flow
        if walks is not None:
            spread = np.hstack([spread, walks * dt_s**0.5])
        if len(self.slack.crests):
            voids = self.slack.spread(self.filter.x, self.F.rows, self.t_s, step_s)
            spread = spread if voids is None else np.hstack([spread, voids])
        Q = spread.dot(spread.T)
        self.variances = inputs.process.fixed[k] + self.levels.factors * inputs.process.learned[k]
        if dt_s < space.transit_s:  # the scheme damps and delays the waves that it follows
            self.variances[space.q] += (_WAVE_ERROR * (self.filter.x - before)[space.q]) ** 2
        if space.is_gas:
            moved = inputs.seen["moved"][k]
            self.heat.add(self.variances, before, self.filter.x - before, moved, dt_s)
        Q.flat[:: len(Q) + 1] += self.variances
        self.filter.widen(Q)
        gain = self.filter.update(inputs.y[k], H, self.R)
        if space.is_gas and (excess := self.filter.x[space.heat.stop - 1] - MOST_WALL) > 0:
            self.filter.shift(-excess * (np.arange(len(Q)) == space.heat.stop - 1))
        if (
            inputs.is_typical[k]
            or not self.typical
            or self.ticks > self.typical.tick + _MISFIT_TICKS
        ):
            self.typical = Update(self.ticks, self.F, gain, self.R, inputs.noise[k])
        self._white, self._signatures = (
            gain.root.dot(gain.innovations),
            self.bank.update(self.F, gain),
        )

    def imbalance(self) -> tuple[float, float]:
        """The loss that the tests in mid-line show, with the known leaks; and its threshold."""
        bank = self.bank
        columns = slice(self._middle, None, 2 * len(bank.states))
        information = bank.information[columns] * (bank.ticks < _LEARNED_TICKS) + 1e-300
        onset, x = information.argmax(), self.filter.x
        known = float((x[self.space.leaks] - self.normal_losses) @ self.space.leak_rates(x))
        sd = information[onset] ** -0.5 if information[onset] > self.space.flow**-2 else math.inf
        return known + float(
            bank.surprise[columns][onset] / information[onset]
        ), THRESHOLD_SDS * float(sd)

    def assume(self, sizes: Floats) -> None:
        """Take these as the sizes of the bank's columns."""
        self._white = self._white - self._signatures @ (sizes - self.bank.assumed)
        self.filter.shift(self.bank.assume(sizes))

    def judge_fit(self) -> None:
        """Once the tick's causes are chosen: how well they leave it explained."""
        freedom = max(len(self._white) - self.space.grid.supply.shape[1], 1)
        if not math.isfinite(square := self._white.dot(self._white) / freedom):
            raise ArithmeticError("the estimate is not finite")
        self.misfit += (min(square, 100) * self._widening - self.misfit) / _MISFIT_TICKS
        if self.ticks > self._stirred_tick + _YOUNG_TICKS / 2:
            faded = self.strayed_kg_s * (1 - 1 / self.ticks)
            self.strayed_kg_s = max(faded, float(self._gained.dot(self.filter.x)))

    @property
    def _widening(self) -> float:
        return max(self.misfit / _USUAL_MISFIT, 1.0)

    def _renew_onset(self, dt_s: float) -> None:
        bank, space = self.bank, self.space
        onset = bank.spare_onset()
        if bank.ticks[onset] > 2 and not (self.stirred[onset] or space.grid.is_dense):
            self._learn(onset)
        if not self.ticks % _DAILY_TICKS:
            self._learn_day(_DAILY_TICKS * dt_s)
        bank.begin(onset, dt_s, self.inputs.salience[self.row], self.filter.x)
        self.stirred[onset], self.began[onset] = False, self.inputs.before[self.row]
        self._factors[onset] = self.levels.factors
        if self.unrest > STIRRED * space.flow:
            self.stirred[bank.ticks <= GAP_TICKS], self._stirred_tick = True, self.ticks

    def _learn(self, onset: int) -> None:
        """From the tests of an onset that is given up, the levels of what varies as fast."""
        space, bank, h = self.space, self.bank, self.hypotheses
        learn = partial(self.levels.learn, self._factors[onset])
        squares, age_s = bank.chi_squares[onset], bank.ages_s[onset]
        # Nothing is learned from what may be a slow leak.
        columns = slice(self._middle, None, 2 * len(h.states))
        losses = bank.surprise[columns] / np.sqrt(bank.information[columns] + 1e-300)
        if bank.ticks[onset] <= 2 * FLUTTER_TICKS:
            if losses[bank.ticks > _YOUNG_TICKS / 2].max(initial=0) < THRESHOLD_SDS / 2:
                learn(space.errors.flutter, squares[h.biases])
        elif losses[onset] > 0:
            return
        elif bank.ticks[onset] < _LEARNED_TICKS:
            learn(space.errors.wander, squares[h.biases], space.errors.most_wander(self.seen))
            if np.abs(self.filter.x[space.q]).max() > _FLOWING * space.flow:
                learn(space.friction, squares[h.frictions])
        if age_s > _SLOW_S:
            learn(space.errors.offsets, squares[h.biases], 1.0)

    def _learn_day(self, span_s: float) -> None:
        """The swing's level is the mean square of its own estimate, as in the EM algorithm."""
        daily, factors, x = self.space.daily, self.levels.factors, self.filter.x
        usual = self.space.layout.prior_sd[daily.start] ** 2
        square = np.mean(x[daily] ** 2 + self.filter.P.diagonal()[daily]) / usual
        level = min(max(square, _NARROWEST_DAY), _WIDEST_DAY)
        factors[daily] += (level - factors[daily]) * min(span_s / _SLOW_S, 1)

    def widen_day(self) -> bool:
        """Allow for a greater swing from day to night, unless it is already the greatest."""
        daily, factors = self.space.daily, self.levels.factors
        if factors[daily.start] >= _WIDEST_DAY:
            return False
        factors[daily] = min(max(factors[daily.start], 1) * _WIDEST_DAY**0.5, _WIDEST_DAY)
        variances = np.zeros(len(factors))
        variances[daily] = factors[daily] * self.space.layout.prior_sd[daily] ** 2
        self.assume(0 * self.bank.d)
        self.filter.widen(np.diag(variances))
        self.bank.forget()
        return True

    def _predict(self, dt_s: float) -> None:
        """On a calm line the slopes are kept. New ones would differ by the estimate's jitter alone,
        which would pass for a test of friction against head, and of the capacity."""
        space, x, inputs, k = self.space, self.filter.x, self.inputs, self.row
        theta = min(_LEAST_THETA + dt_s / space.transit_s / 8, 1.0)
        point = space.point.dot(x[: space.leaks.stop] * inputs.weights[k])
        moved, count = x * inputs.process.kept[k], space.pipes.count
        strayed = ((point - self._about) * self._per_stray).dot(point - self._about) > 1
        if inputs.is_moving[k] or strayed or abs(dt_s - self._about_s) > _STRAY / 3 * dt_s:
            self._linearise(point, moved, dt_s, theta)
        else:
            space.pipes.correct(point[None], self._undo, dt_s, theta)
            moved[:count] = point[:count]
        self.F = Jacobian(self._slopes * inputs.weights[k], inputs.process.kept[k, :, None])
        self.filter.predict_with(partial(self._step, moved, dt_s, theta), moved, self.F)

    def _linearise(self, start: Floats, moved: Floats, dt_s: float, theta: float) -> None:
        """About the move of the free flows that fits the readings, which `moved` is given."""
        space, pipes, inputs, k = self.space, self.space.pipes, self.inputs, self.row
        count, free, B = pipes.count, space.free, self._free_slopes
        # A change of a free flow shapes the profile as the scheme has it, but a gas that
        # takes many ticks to settle is packed by its mean.
        spread = space.volumes * space.is_gas
        spread /= 1 + (dt_s / space.settling_s / 4) ** 2
        fed = theta * space.grid.supply - (theta - 0.5) * np.outer(spread, space.grid.supply.sum(0))
        is_sharp = bool(self.unrest) or not inputs.is_moving[k]
        for left in range(_ITERATIONS, -1, -1):
            point = start.copy()
            self._undo, rest = pipes.step(point, dt_s, theta)
            drags = rest[space.q, pipes.friction.start - count : pipes.exponent.stop - count]
            drags *= (
                np.minimum(np.abs(point[space.q, None]) / (_FLOWING * pipes.sizes.flow[:, None]), 1)
                ** 4
            )
            packing = rest[:, self._by_packing] * inputs.is_moving[k]
            rest[:, self._by_packing] = packing if is_sharp else self._packing.stand_in(packing)
            self._slopes = -self._undo.dot(rest.dot(space.point[count:]))
            # Only what is supplied tests the capacity. Waves that ring would make it seem small.
            packed = np.abs(
                rest[space.p, pipes.capacity.start - count :][:, : len(space.rho)]
            ).sum()
            supplied = (np.abs(moved[free]) - STIRRED * space.flow).clip(0).sum()
            self._slopes[:, space.capacity] *= min(supplied / (packed + 1e-30), 1.0)
            moved[:count] = point[:count]
            B[:count] = -self._undo.dot(
                rest[:, pipes.supply.start - count : pipes.supply.stop - count].dot(fed)
            )
            if not (left and inputs.salience[k] > 1):
                break
            F = Jacobian(self._slopes * inputs.weights[k], inputs.process.kept[k, :, None])
            HB, HF = self.H @ B * space.flow, self.H @ (F @ np.eye(len(B)))
            S = HF @ self.filter.P @ HF.T + HB @ HB.T + np.diag(self.R)
            move = space.flow * HB.T @ np.linalg.solve(S, inputs.y[k] - self.H @ moved)
            if np.abs(move).max() < _LINEAR_MOVE * space.flow:
                break
            moved[free] += move
            start[pipes.supply] += fed @ move
        self._packing.learn(packing, is_sharp)
        self._about, self._about_s = point, dt_s * (not inputs.is_moving[k])

    def _step(self, moved: Floats, dt_s: float, theta: float, states: Floats) -> Floats:
        """The same step, for states side by side about the estimate, which goes to `moved`."""
        space, count, offsets = self.space, self.space.pipes.count, states - self.filter.x[:, None]
        after = moved[:, None] + self.F @ offsets
        if self.inputs.is_moving[self.row]:
            driving = offsets[: space.leaks.stop].T * self.inputs.weights[self.row]
            points = self._about + driving @ space.point.T
            points[:, :count] = after[:count].T
            space.pipes.correct(points, self._undo, dt_s, theta)
            after[:count] = points[:, :count].T
        return after
