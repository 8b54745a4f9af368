"""How small a leak would be found if it began now, and which terms of the budget decide that.

The filter's covariance does not depend on what is measured, so it can be run into the future.
"""

import math
from dataclasses import dataclass

import numpy as np

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats
from linewalker.kinds.line import uncertainty as u
from linewalker.kinds.line.leak import budget as b
from linewalker.kinds.line.leak import kalman as k
from linewalker.kinds.line.leak import rows as r
from linewalker.kinds.line.leak import state as st
from linewalker.kinds.line.leak import windows as w
from linewalker.kinds.line.leak.conditioning import LOOKAHEAD, ROUNDING_NOISE
from linewalker.kinds.line.leak.fault import UNTESTED_DAYS_S, least_leak_kg_s
from linewalker.kinds.line.leak.history import FilterRun
from linewalker.kinds.line.leak.layout import DENSITOMETER, METER, PRESSURE, THERMOMETER

PLACES = (0.5, 0.1, 0.3, 0.7, 0.9)  # the cover is for the worst of these

_SUDDEN_SETTLINGS, _SUDDEN_TICKS = 4, 32  # within which a sudden leak counts as found
_GROWTH = 1.3  # of each step of the forecast
_LONGEST_STEP_S = HOUR_S
_TREND_TICKS = 8
_NEARLY = 1.15  # times the least size; it is found much sooner
_NEARLY_ALL = 0.999  # of a term's variance is taken out, which keeps the covariance positive


@dataclass(frozen=True)
class Sensitivity:
    sudden_kg_s: float
    window_s: float
    outlook: u.Outlook


class Forecast:
    """The line goes on as it has lately gone, and settles."""

    def __init__(self, history: FilterRun) -> None:
        self._history, budget = history, history.budget
        self._step_s = budget.step_s
        self.delay_s = (LOOKAHEAD + 1) * self._step_s  # before a tick is complete, and judged
        self.horizon_s = max(_SUDDEN_SETTLINGS * budget.settling_s, _SUDDEN_TICKS * self._step_s)
        self._directions = np.array(
            [history.subjects.direction("loss", place=place) for place in PLACES]
        )

    def _rows(self, until_s: float) -> Floats:
        history, ages = self._history, [self._step_s]
        while ages[-1] + self._step_s / 2 < until_s:
            step_s = max(min((_GROWTH - 1) * ages[-1], _LONGEST_STEP_S), self._step_s)
            ages.append(ages[-1] + step_s)
        age_s, ticks = np.array(ages)[:, None], np.diff([0, *ages])[:, None] / self._step_s
        rows = np.tile(history.latest, (len(ages), 1))
        rows[:, r.TIME] += ages
        recent = history.rows(max(history.now.tick - _TREND_TICKS, history.oldest))
        levels, fields = history.fields(recent)[..., r.LEVEL], history.fields(rows)
        trend = (levels[-1] - levels[0]) / max(np.ptp(recent[:, r.TIME]), self._step_s)
        settling_s = max(history.budget.settling_s, _TREND_TICKS * self._step_s)
        left = np.exp(-age_s / settling_s)
        for each in (r.VALUE, r.LEVEL):
            fields[..., each] += trend * settling_s * (1 - left)
        fields[..., r.RATE], fields[..., r.JUMP] = trend * left, 0.0
        fields[..., r.NOISE] /= ticks
        fields[..., r.TRANSIENT] *= left / ticks
        fields[..., r.HELD] **= ticks
        fields[age_s[:, 0] < settling_s, :, r.HELD] = 0.0  # a leak draws new rounding errors
        return rows

    def deviations(self, until_s: float, rise_s: float = 0.0, without: str = "") -> Floats:
        """Rows of an age, and the deviation of a leak's size by then at the worst place."""
        history, rows = self._history, self._rows(until_s)
        bank = np.zeros((k.COLUMN, len(PLACES)))
        bank[k.SUBJECT], bank[k.ONSET] = np.arange(len(PLACES)), history.latest[r.TIME]
        bank[k.RISE] = rise_s
        estimate, noise = history.now.copied(bank), history.noise
        if without != u.ROUNDING:  # as when a leak is fitted: it moves every pressure
            pressures = np.array(history.budget.layout.having(PRESSURE))
            offsets = history.budget.sensors.errors + st.OFFSET + st.ERRORS * pressures
            estimate.p[offsets, offsets] += history.fields(history.latest)[pressures, r.ROUNDING]
        if without:
            fields = history.fields(rows)
            rounded = np.minimum(fields[..., r.NOISE], ROUNDING_NOISE * fields[..., r.ROUNDING])
            if without in (u.NOISE, u.ROUNDING) and np.isfinite(fields[..., r.NOISE]).all():
                # Noise cannot be zero, or a reading would be exact.
                left = rounded if without == u.NOISE else fields[..., r.NOISE] - rounded
                fields[..., r.NOISE] = np.maximum(left, fields[..., r.NOISE] / 100)
            gone = b.FLUTTER if without == u.NOISE else without
            noise = history.budget.uncertainty(history.levels | {gone: 0.0})
            terms = [without, *(part for part, term in b.PARTS.items() if term == without)]
            for i in np.flatnonzero(np.isin(history.budget.terms, terms)):
                if estimate.p[i, i] > 0:
                    estimate.p -= (
                        np.outer(estimate.p[i], estimate.p[i]) / estimate.p[i, i] * _NEARLY_ALL
                    )
        results = []
        for part in [rows] if without or rise_s else rows[:, None]:
            history.run(estimate, part, noise=noise, directions=self._directions, believed=False)
            age_s = part[-1, r.TIME] - history.latest[r.TIME]
            scatter = history.scatter(age_s / self._step_s)[0]
            results.append((age_s, math.sqrt(scatter / max(bank[k.INFORMATION].min(), 1e-30))))
        return np.array(results)

    def smallest_kg_s(self, sd: Floats) -> Floats:
        return np.maximum(w.THRESHOLD_SDS * sd, least_leak_kg_s(self._history))

    def sensitivity(self) -> Sensitivity:
        ages_s, sds = self.deviations(self.horizon_s).T
        sizes = self.smallest_kg_s(sds)
        best = int(np.argmax(sizes <= _NEARLY * sizes.min()))
        slow_s = max(min(DAY_S, w.LIVES[-1] * self._step_s / 2), 2 * self.horizon_s)
        slow = max(self.smallest_kg_s(self.deviations(slow_s, slow_s)[0, 1]), sizes[best])
        history = self._history
        if history.latest[r.TIME] < UNTESTED_DAYS_S:
            slow = max(slow, history.budget.widest_daily_share * history.now.flow_scale)
        shares = {
            term: max(1 - (self.deviations(ages_s[best], 0.0, term)[0, 1] / sds[best]) ** 2, 0.0)
            for term in u.TERMS
        }
        shares = u.largest_first(shares)
        outlook = u.Outlook(float(slow), float(slow_s), shares, self._advice(next(iter(shares))))
        return Sensitivity(float(sizes[best]), float(ages_s[best] + self.delay_s), outlook)

    def _advice(self, term: str) -> str:
        history, layout = self._history, self._history.budget.layout
        if not layout.has_balance:
            return "a flow meter at each end"
        fields, flows = history.fields(history.latest), layout.having(METER)

        def worst(figure: int) -> str:
            return layout.names[flows[int(fields[flows, figure].argmax())]]

        if term == u.TEMPERATURE and not layout.having(THERMOMETER):
            return "a thermometer at each end"
        if term == u.FRICTION and not (history.budget.is_gas or layout.having(DENSITOMETER)):
            return "a densitometer at the inlet"
        if term in (u.PACK, u.FRICTION, u.TEMPERATURE):
            more = (
                "more pressure sensors" if len(layout.having(PRESSURE)) > 2 else "a pressure sensor"
            )
            return f"{more} along the line"
        return u.instrument_advice(term, worst(r.NOISE), worst(r.ROUNDING))
