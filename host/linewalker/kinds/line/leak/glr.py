"""Finds the change that best explains the innovations: its cause, onset, growth, size and place."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from linewalker.base.durations import HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.line.leak import kalman as k
from linewalker.kinds.line.leak import rows as r
from linewalker.kinds.line.leak.estimate import NO_BANK
from linewalker.kinds.line.leak.history import FilterRun
from linewalker.kinds.line.leak.layout import METER, OFFTAKE
from linewalker.kinds.line.leak.sensor_moves import (
    LEAD_IN_TICKS,
    largest_move,
    moved_alone,
    reading_moved,
)
from linewalker.kinds.line.leak.subjects import Change
from linewalker.kinds.line.leak.windows import THRESHOLD_SDS

DECISIVE = THRESHOLD_SDS**2  # a lead in chi-squared

_PLACES_A_REACH = 40
_END_SDS = 3.5
_MODEL_PLACE_SD = 0.004  # the grid, and a density and friction that are less even than it has them
_CURVATURE = 0.15  # the error of a linear fit's place, for each share of the flow that is lost
_PRIOR_FREEDOM = 8.0  # innovations' worth of belief that the budget is right
_TIE = 6.0  # in chi-squared
_RAMP_COST = 3.0  # in chi-squared, as a ramp has one figure more to fit than a step
# The share by which friction may change while one line volume passes: a liquid's, and a gas's.
_BATCH_SHARE = {False: 0.4, True: 0.02}
_FRICTION_STEP = 0.2  # as a pig, or a valve that is partly shut, might make
_ABRUPT_TICKS = 3  # friction takes longer to change
_ESTIMATED = 1.15  # on a place's deviation, as the budget's levels are themselves estimates
# Of its size, by which a fault may change in its own age: once it has stopped growing, and before.
_STEADY_WALK, _GROWING_WALK = 0.01, 0.5
_BATCH_WALK_S = 4 * HOUR_S  # in which a batch's rate of change of friction may change by itself
_MOST_BENT = 0.05  # of the flow; a greater loss is fitted about itself
_NEAR = 0.1  # of the length: so near a meter or an open leak, a loss may be negative
# Leads, as multiples of `DECISIVE`: for a sensor that moved with the line, and to have no rival.
_WITH_THE_LINE, _UNRIVALLED = 4, 2
_STEP_TICKS = 2.5  # a shape that rises within two ticks is still a step


def _misfit(sums: Floats, explained: float = 0.0) -> float:
    """The innovations' mean square, which is 1 if the budget is right."""
    return float(
        (sums[k.SQUARES] - explained + _PRIOR_FREEDOM) / (sums[k.FREEDOM] + _PRIOR_FREEDOM)
    )


def _first(pair: tuple[tuple[float, float], Change]) -> float:
    return pair[0][0]


class Isolation:
    """Tries each subject with each shape, on top of the `others`.

    The filter is linearised about the `previous` estimate of the change, if there is one.
    `reversible` are places at which a loss may shrink.
    """

    def __init__(
        self,
        history: FilterRun,
        others: list[Change],
        shapes: Floats,
        previous: Change | None,
        reversible: Sequence[float],
    ) -> None:
        self._history, self._shapes, self._reversible = history, shapes, reversible
        subjects, self._now_s = history.subjects, float(history.latest[r.TIME])
        count, reference = len(subjects.listed), previous or Change("loss", 0.0, math.inf, 0, 0)
        bank = np.zeros((k.COLUMN, 1 + len(shapes) * count))
        bank[: k.SCORE, 0] = count, reference.onset_s, reference.rise_s
        bank[k.SUBJECT, 1:] = np.tile(np.arange(count), len(shapes))
        bank[k.ONSET : k.SCORE, 1:] = np.repeat(shapes, count, axis=0).T
        first = history.tick_at(bank[k.ONSET].min())
        lead_in = max(first - LEAD_IN_TICKS, history.oldest)
        estimate, model = (
            history.restarted(lead_in, history.levels, NO_BANK),
            subjects.in_model(others, previous),
        )
        history.run(estimate, history.rows(estimate.tick, lead_in), model=model)
        self._misfit_before = _misfit(
            history.run(estimate, history.rows(lead_in, first), model=model)
        )
        self._start, self._known = estimate, others
        self._sums = history.run(
            estimate.copied(bank), history.rows(first), model=model, known=reference.size,
            directions=np.vstack([subjects.directions, subjects.along(reference)]),
        )  # fmt: skip
        self._flow_scale = estimate.flow_scale
        self._figures = bank[k.SCORE :, 1:].reshape(3, len(shapes), count)

    def best(self, *, friction: bool = True) -> Change | None:
        """`friction` is whether a change of that is still in question."""
        if not np.isfinite(self._figures).all():
            return None
        places, loss_scores, sizes, variances = self._losses()
        others = self._others()
        top = max(loss_scores.max(), *(change.significance for change in others))
        history = self._history
        onset_s = self._shapes[loss_scores.max(axis=1).argmax(), 0]
        scatter = history.scatter((self._now_s - onset_s) / history.budget.step_s, self._start)
        usual = max(float(scatter[0]), self._misfit_before)
        temper = max(usual, _misfit(self._sums, top))
        rough = max((c for c in others if c.cause != "sensor"), key=lambda c: c.significance)
        batch = max((c for c in others if c.cause == "batch"), key=lambda c: c.significance)
        loss = self._located(places, loss_scores, sizes, variances, temper, max(temper, *scatter))
        loss = replace(loss, lead=(loss_scores.max() - rough.significance) / temper)
        sensors = sorted((c for c in others if c.cause == "sensor"), key=lambda c: -c.significance)
        if sensors[0].significance > max(rough.significance, loss_scores.max()) + DECISIVE * temper:
            best = self._finished(sensors[0], temper)  # with no lead, unless its reading moved
        elif loss.lead > _TIE or not friction:
            best = loss
        else:
            smooth = batch.significance > rough.significance - _TIE * temper
            best = self._finished(batch if smooth else rough, temper)
        moved = [c for c in sensors if reading_moved(history, c)]
        moved = [c for c in moved if c.significance > top / 2 - DECISIVE * temper][:1]
        candidates = [self._finished(change, temper) for change in moved]
        if own := largest_move(history, self._start):
            candidates.append(self._finished(own, 1.0))
        return self._against_sensors(best, candidates, batch, rough, usual)

    def _deviance(self, change: Change | None) -> tuple[float, float]:
        """Less twice the log likelihood with this change in the model, and how badly that fits."""
        history, estimate = self._history, self._start.copied(NO_BANK)
        model = history.subjects.in_model(self._known, change)
        sums = history.run(estimate, history.rows(estimate.tick), model=model)
        return float(np.nan_to_num(sums[k.SQUARES] + sums[k.LOG_VARIANCES], nan=np.inf)), _misfit(
            sums
        )

    def _against_sensors(
        self, best: Change, sensors: list[Change], batch: Change, rough: Change, usual: float
    ) -> Change:
        """A false pressure moves the model itself, so each cause is tried in a model of its own."""
        if not sensors:
            return best
        (deviance, misfit), sensor = min(((self._deviance(c), c) for c in sensors), key=_first)
        other, other_misfit = self._deviance(best)
        temper = max(usual, min(misfit, other_misfit))
        ahead, unchanged = (other - deviance) / temper, self._deviance(None)[0]
        if unchanged < deviance + _TIE * temper or ahead < -DECISIVE:
            return best
        # A leak lowers the pressures near it, so it cannot be what made one rise.
        is_meter = self._history.budget.sensors.roles[sensor.index] == METER
        like_a_leak = best.cause == "loss" and (is_meter or sensor.size * best.size < 0)
        if best.cause == "loss" and ahead < (_TIE if like_a_leak else -_TIE):
            return replace(best, rival=sensor.index)
        alone = moved_alone(self._history, sensor, self._flow_scale)
        if not alone and ahead < _WITH_THE_LINE * DECISIVE:
            return best
        smooth = self._deviance(batch)[0] + (batch.size / self._batch_sd(batch.index)) ** 2
        if sensor.rise_s > _ABRUPT_TICKS * self._history.budget.step_s:
            smooth = min(smooth, self._deviance(rough)[0])
        return replace(
            sensor,
            significance=math.sqrt((unchanged - deviance) / temper),
            lead=(min(smooth, unchanged) - deviance) / temper * alone,
            rival=-1 if like_a_leak and ahead < _UNRIVALLED * DECISIVE else None,
        )

    def _batch_sd(self, span: int) -> float:
        """Of the rate at which friction may change, in a span or in the whole line."""
        budget = self._history.budget
        share = np.diff(budget.grid.nodes)[budget.grid.spans == span].sum() or 1.0
        return float(_BATCH_SHARE[budget.is_gas] * self._flow_scale / (share * budget.content))

    def _losses(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Places, and by shape and place: chi-squared, size and the size's variance."""
        nodes, layout = self._history.subjects.nodes, self._history.budget.layout
        along = np.linspace(0, len(nodes) - 1, _PLACES_A_REACH * (len(nodes) - 1) + 1)
        left = along.astype(int).clip(max=len(nodes) - 2)
        far, places = along - left, np.interp(along, np.arange(len(nodes)), nodes)
        near, (score, information, cross) = 1 - far, self._figures
        score = near * score[:, left] + far * score[:, left + 1]
        information = near**2 * information[:, left] + far**2 * information[:, left + 1]
        variance = 1 / (information + 2 * near * far * cross[:, left] + self._flow_scale**-2)
        meters = [layout.sensors[j].place for j in layout.having(METER, OFFTAKE)]
        distance = np.abs(places[:, None] - [np.inf, *meters, *self._reversible]).min(axis=1)
        possible = (score > 0) | layout.has_balance | (distance < _NEAR)
        cost = _RAMP_COST * (self._shapes[:, 1:] > _STEP_TICKS * self._history.budget.step_s)
        return places, (score**2 * variance * possible - cost).clip(0), score * variance, variance

    def _others(self) -> list[Change]:
        """The best shape of each other subject, with its chi-squared for its significance."""
        changes = []
        for s, (cause, index) in enumerate(self._history.subjects.listed):
            if cause == "loss":
                continue
            score, information = self._figures[:2, :, s]
            prior_sd = {"batch": self._batch_sd(index), "friction": _FRICTION_STEP}.get(cause, 1e15)
            variance = 1 / (information + prior_sd**-2)
            scores = score**2 * variance
            best = int(scores.argmax())
            changes.append(
                Change(
                    cause, float(score[best] * variance[best]), *self._shape(best), self._now_s,
                    index, size_sd=math.sqrt(variance[best]), significance=float(scores[best]),
                    onset_sd_s=self._onset_sd_s(np.exp((scores - scores[best]) / 2)),
                )
            )  # fmt: skip
        return changes

    def _shape(self, index: int | np.integer) -> tuple[float, float]:
        return float(self._shapes[index, 0]), float(self._shapes[index, 1])

    def _onset_sd_s(self, weights: Floats) -> float:
        onsets = self._shapes[:, 0]
        best = int(weights.argmax())
        gaps = np.abs(onsets - onsets[best])
        spacing = gaps[gaps > 0].min() / 2 if gaps.any() else 0.0
        return max(math.sqrt(np.average(gaps**2, weights=weights)), float(spacing))

    def _finished(self, change: Change, temper: float) -> Change:
        age_s = max(self._now_s - change.onset_s, self._history.budget.step_s)
        walk = (change.size * (_GROWING_WALK if change.is_growing else _STEADY_WALK)) ** 2 / age_s
        if change.cause == "batch":
            walk = change.size**2 / _BATCH_WALK_S
        return replace(
            change, walk=walk, size_sd=change.size_sd * math.sqrt(temper),
            significance=math.sqrt(change.significance / temper),
        )  # fmt: skip

    def _located(
        self, places: Floats, scores: Floats, sizes: Floats, variances: Floats, temper: float,
        widest: float,
    ) -> Change:  # fmt: skip
        """The mean and deviation of the place, over every shape."""
        shape, peak = np.unravel_index(scores.argmax(), scores.shape)
        weights = np.exp((scores - scores.max()) / (2 * widest)) * np.gradient(places)
        weights *= sizes * sizes[shape, peak] >= 0
        by_place = weights.sum(axis=0)
        place = float(np.average(places, weights=by_place))
        sd = math.sqrt(np.average((places - place) ** 2, weights=by_place))
        at = int(np.abs(places - place).argmin())
        at = at if scores[:, at].max() > scores.max() - _TIE * widest else int(peak)
        shape = scores[:, at].argmax()
        size = float(sizes[shape, at])
        ratios = np.log(np.abs(sizes / (size or 1.0)).clip(1e-3))
        spread = math.sqrt(np.average(ratios**2, weights=weights))
        bent = _CURVATURE * min(abs(size) / self._flow_scale, _MOST_BENT)
        ends = tuple(
            end
            for end in (0, 1)
            if scores[:, -end].max() > scores.max() - _END_SDS**2 * widest
            or abs(place - end) < _END_SDS * _MODEL_PLACE_SD
        )
        change = Change(
            "loss", size, *self._shape(shape), self._now_s, place=float(places[at]), ends=ends,
            size_sd=math.hypot(math.sqrt(variances[shape, at]), spread * size / math.sqrt(temper)),
            place_sd=math.hypot(_ESTIMATED * sd, _MODEL_PLACE_SD, bent),
            significance=float(scores.max()),
            onset_sd_s=self._onset_sd_s(weights.sum(axis=1)),
        )  # fmt: skip
        return self._finished(change, temper)
