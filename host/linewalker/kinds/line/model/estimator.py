"""One tick of a line's filter and of its GLR bank."""

from functools import partial

import numpy as np
from scipy.linalg import lapack

from linewalker.base.samples import Floats
from linewalker.estimation.conditioning import Conditioner
from linewalker.estimation.filters import Step, differences, make_filter, square_root
from linewalker.estimation.glr import ONSETS, Gain, GlrBank
from linewalker.estimation.state import indices
from linewalker.kinds.line.model.hypotheses import Hypotheses
from linewalker.kinds.line.model.space import Space
from linewalker.signals.ticks import MEAN

_NUDGE = 1e-6  # of a state's scale
_LAG_S = 5.0  # transmitters are damped by up to 10 s, and SCADA scans take as long
_CUT_OFF = 0.005  # of the flow: a meter reads zero at flows below about twice this
_SHUT = 0.005  # the opening below which a valve is shut
_GAP_TICKS = 4
_LINEAR_MOVE, _ITERATIONS = 0.01, 5  # of the flow: the step is linearised again past it
_STIRRED = 0.002  # of the flow: the unrest at which the line itself has moved
_MISFIT_TICKS, _USUAL_MISFIT = 8, 2.0  # the innovations' mean square, past which noise is widened
_BOILING_PA = 2e5  # above the vapour pressure, as a crest's pressure is known no better
_VOID_FLOWS = 5.0  # in one tick, so that a void may fill at the whole flow for many
_FILLING_PA = 5e5
_FLOWING = 0.2  # of the usual flow, below which friction is not tested
_LEARNED_TICKS = 256  # an older test may be showing a slow fault


class Estimator:
    """`first` are the first ticks, by tick, sensor and figure."""

    def __init__(self, space: Space, first: Floats, t_s: float, tick_s: float) -> None:
        self.space, self.t_s, self.tick_s = space, t_s - tick_s, tick_s
        line, grid = space.site.line, space.grid
        channels = [space.site.channels[i] for i in grid.columns]
        self._lags_s = np.array([_LAG_S if c.lag is None else c.lag for c in channels])
        bands = np.array([line.resolution(channel) for channel in channels], float)
        scales = np.where(grid.is_meter, 1.0, space.impedance)
        self.seen = Conditioner(first, space.errors.sizes, scales, bands)
        self.hypotheses = Hypotheses(space)
        self._valves = space.widened(np.reshape([*grid.valves.values()], (-1, grid.rows.shape[1])))
        self._crests = space.crests()
        self.slack_until_s = np.full(len(grid.pipes), -np.inf)
        self._filter_name = line.validation.filter
        if "filter" not in line.validation.model_fields_set:
            self._filter_name = "ekf"
        self._start(*space.first_estimate(self.seen.levels))

    def _start(self, x: Floats, P: Floats) -> None:
        self.filter = make_filter(self._filter_name, x, P)
        self.gain: Gain | None = None
        self.bank = GlrBank(*self.hypotheses.columns(), len(x), self.space.coupled)
        self.stirred, self.misfit, self._calm_ticks = np.zeros(ONSETS, bool), 1.0, _GAP_TICKS

    def restart(self, x: Floats, following: Floats) -> None:
        """From the readings alone, but for the leaks and the sensors' offsets in `x`."""
        space, values = self.space, following[:, MEAN]
        fresh, P = space.first_estimate(values - x[space.errors.offsets])
        fresh[space.errors.offsets] += x[space.errors.offsets]
        fresh[space.leaks] = x[space.leaks]
        # The fit took the leaks for errors of the meters, so it must not hold to those.
        gains = indices(space.errors.gains)
        fresh[gains], P[gains], P[:, gains] = x[gains], 0, 0
        P[gains, gains] = (_NUDGE + np.abs(x[gains]) / 10) ** 2
        self._start(fresh, P)

    @property
    def slack(self) -> np.ndarray:
        return self.slack_until_s > self.t_s

    def take(self, t_s: float, following: Floats, openings: Floats, walks: Floats) -> None:
        """The tick at `t_s`. `walks` has a column for each way in which a fault may change."""
        space, seen, bank, dt_s = self.space, self.seen, self.bank, t_s - self.t_s
        is_gap = dt_s > _GAP_TICKS * self.tick_s
        self.t_s = t_s
        self.tick_s += (min(dt_s, 2 * _GAP_TICKS * self.tick_s) - self.tick_s) / _MISFIT_TICKS
        seen.take(following, self._lags_s / self.tick_s)
        kept, variances = space.process_noise(seen, dt_s)
        variances[space.errors.flutter] += self._cut_off() * (1 - kept[space.errors.flutter] ** 2)
        self._renew_onset(dt_s)
        y, H, R = self._readings(openings)
        packs = np.count_nonzero(seen.moved[~space.grid.is_meter]) > 1 or self._is_stirred
        self._calm_ticks = 0 if packs else self._calm_ticks + 1
        is_packing = self._calm_ticks <= _GAP_TICKS * space.is_gas
        step_s = self.tick_s if is_gap else dt_s
        step = partial(space.step, dt_s=step_s, kept=kept, is_packing=is_packing)
        before = self.filter.x[space.p]
        F = self._predict(step, y, H, R, variances)
        # What is free is as uncertain as the flow itself, before the readings.
        roots = [F[:, space.free] * space.flow, walks * dt_s**0.5, self._slack_draws(F)]
        if is_gap:
            variances[space.p] += (space.pressure / 10) ** 2
        spread = np.hstack(roots)
        self.filter.widen(spread @ spread.T + np.diag(variances))
        F[:, space.free] = 0
        PH = self.filter.P @ H.T
        root = (
            lapack.dtrtri(square_root(H @ PH + np.diag(R)), lower=True)[0] if len(y) else H[:, :0]
        )
        self.gain = Gain(F, H, PH @ root.T @ root, root)
        innovations = y - H @ self.filter.x
        self._white = root @ innovations, bank.update(self.gain, innovations), bank.assumed
        self.filter.update(y, H, R, self.gain.K, PH.T)
        if not np.isfinite(self.filter.x).all():
            raise ArithmeticError("the estimate is not finite")
        space.note_heads(self.filter.x)
        space.note_packing((self.filter.x[space.p] - before) * (is_packing and not is_gap), dt_s)

    def judge_fit(self) -> None:
        """Once the tick's causes are chosen: how well they leave it explained."""
        white, signatures, assumed = self._white
        left = white - signatures @ (self.bank.assumed - assumed)
        freedom = max(len(left) - self.space.grid.supply.shape[1], 1)
        square = float(left @ left) / freedom * self._widening
        self.misfit += (min(square, 100 * self._widening) - self.misfit) / _MISFIT_TICKS

    @property
    def _is_stirred(self) -> bool:
        return self.seen.unrest > _STIRRED * self.space.flow

    @property
    def _widening(self) -> float:
        return max(self.misfit / _USUAL_MISFIT, 1.0)

    def _cut_off(self) -> Floats:
        at_rest = self.space.grid.is_meter & (self.seen.values == 0)
        return at_rest * (_CUT_OFF * self.space.flow) ** 2 * (self.seen.held_ticks < _LEARNED_TICKS)

    def _renew_onset(self, dt_s: float) -> None:
        bank, space = self.bank, self.space
        onset = bank.spare_onset()
        if 2 < bank.ticks[onset] < _LEARNED_TICKS and not (
            self.stirred[onset] or bank.assumed.any()
        ):
            squares = bank.chi_squares()[onset]
            space.errors.learn(bank.ticks[onset], squares[self.hypotheses.biases])
            flows = np.abs(self.filter.x[space.q]).max() > _FLOWING * space.flow
            if flows and bank.ticks[onset] > _MISFIT_TICKS:
                space.friction_level.learn(squares[self.hypotheses.frictions])
        self.filter.shift(bank.begin(onset, dt_s, self.seen.salience))
        self.stirred[onset] = False
        self.stirred[bank.ticks <= _GAP_TICKS] |= self._is_stirred

    def _readings(self, openings: Floats) -> tuple[Floats, Floats, Floats]:
        space, seen = self.space, self.seen
        known, shut = np.isfinite(seen.values), self._valves[openings < _SHUT]
        rows, values, variances = space.anchors
        self.readings = space.errors.readings(space.truth, seen.levels)
        H = self.readings[known]
        R = (seen.noise * self._widening + seen.transient)[known]
        passing = np.full(len(shut), (_STIRRED * space.flow + seen.unrest) ** 2)
        return (
            np.concatenate([seen.values[known], values, np.zeros(len(shut))]),
            np.vstack([H, rows, shut]),
            np.concatenate([R, variances, passing]),
        )

    def _predict(self, step: Step, y: Floats, H: Floats, R: Floats, variances: Floats) -> Floats:
        """About the free flows that fit the readings. Returns F."""
        space, free, nudges = self.space, self.space.free, _NUDGE * self.space.layout.scales
        P = self.filter.P
        P[free], P[:, free] = 0, 0
        P[free, free] = np.diag(nudges[free] ** 2)
        for left in range(_ITERATIONS, -1, -1):
            moved, F = differences(step, self.filter.x, nudges)
            if not (left and self.seen.salience > 1):
                break
            B, HF = H @ F[:, free], H @ F
            S = HF @ P @ HF.T + space.flow**2 * B @ B.T + np.diag(R)
            change = np.zeros(len(moved))
            change[free] = space.flow**2 * B.T @ np.linalg.solve(S, y - H @ moved)
            if np.abs(change).max() < _LINEAR_MOVE * space.flow:
                break
            self.filter.shift(change)
        self._note_slack(moved, variances)
        self.filter.predict_with(step, moved, F)
        return F.copy()

    def _note_slack(self, x: Floats, variances: Floats) -> None:
        """Where a liquid boils, the pipe's content and its pressure drop are anyone's guess."""
        space, (pieces, shares, drops) = self.space, self._crests
        p = (
            (1 - shares) * x[space.grid.starts[pieces]]
            + shares * x[space.grid.ends[pieces]]
            - drops
        )
        # Past a slack crest the liquid falls freely, which the span's head has taken up.
        # And while the void fills again, the crest is lower than the pieces can show.
        fills = (space.grid.supply @ x[space.free]).sum() > _LINEAR_MOVE * space.flow
        hidden = space.grid.spans @ np.abs(x[space.heads]) + fills * _FILLING_PA
        p -= (self.slack * hidden)[pieces]
        boiling = p < (space.site.line.fluid.vapour_pressure or 0.0) + _BOILING_PA
        self.slack_until_s[pieces[boiling]] = self.t_s + space.settling_s + _GAP_TICKS * self.tick_s
        spans = space.grid.spans[self.slack].any(axis=0)
        variances[space.heads] += spans * (space.pressure / 10) ** 2

    def _slack_draws(self, F: Floats) -> Floats:
        grid = self.space.grid
        nodes = np.append(grid.starts[self.slack], grid.ends[self.slack])
        draws = F[:, self.space.leaks][:, nodes] * _VOID_FLOWS * self.space.flow
        draws[self.space.leaks] = 0
        return draws
