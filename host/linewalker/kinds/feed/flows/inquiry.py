"""Follows a step in a circuit's balance until it has levelled off, and then has it named.

A closing valve looks like a growing leak, so nothing is named while it grows.
"""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.flows.balance import FlowModel
from linewalker.kinds.feed.flows.causes import Shift, Verdict, name_change
from linewalker.kinds.feed.flows.cavitation import possible_forms
from linewalker.kinds.feed.flows.phases import HOLD_S, LONGEST_START_S, MEAN_S, Gauge
from linewalker.kinds.feed.flows.steps import TAIL_DOUBT, Step
from linewalker.kinds.feed.flows.tail import Tail
from linewalker.kinds.feed.significance import DOUBT_S
from linewalker.kinds.feed.site import AnyFeedSite
from linewalker.signals.noise import tick_noise
from linewalker.tracking.persistence import Persistence

_GROWTH, _GROWTH_SDS = 0.08, 2.0  # within which two means show a change to be level
_REVIEW_S, _GROWN = 1.5, 1.2  # a fault's name and size are revised until so long after it so grew
_GAIN_ERROR = 0.01  # of a reading's change


class Inquiry:
    """`sound` are rows from before the step. A fault under the share `least` did not make it."""

    def __init__(
        self, step: Step, fired_s: float, sound: Floats, least: float, tick_s: float
    ) -> None:
        self.step, self.fired_s, self.least, self._tick_s = step, fired_s, least, tick_s
        self.is_fault = False  # though most of the flow has stopped
        self.named_s: float | None = None
        self._size, self._grew_s, self._doubt = -np.inf, fired_s, Persistence(DOUBT_S, 0)
        self.ticks, self._hold = max(round(MEAN_S / tick_s), 1), max(round(HOLD_S / tick_s), 2)
        forms = possible_forms(step.balance.circuit, sound)
        self._balances = [FlowModel(form, step.level) for form in forms]
        self._noise = _tick_covariance(sound, self.ticks)

    def is_due(self, t_s: float) -> bool:
        return t_s - self.fired_s >= (self._hold - 0.5) * self._tick_s

    def is_closed(self, t_s: float) -> bool:
        return t_s + 1e-6 > max(self.named_s or t_s, self._grew_s) + _REVIEW_S

    def is_level(self, gauge: Gauge, times: Floats, rows: Floats) -> bool:
        step, ticks = self.step, self.ticks
        spans = np.s_[-ticks - self._hold : -self._hold], np.s_[-ticks:]
        before, now = (step.change(times[s], rows[s]).mean(axis=0) @ step.filter for s in spans)
        noise = _GROWTH_SDS * step.noise * (2 / self.ticks) ** 0.5
        is_draining = gauge.is_draining(*(rows[s].mean(axis=0) for s in spans))
        is_level = abs(now - before) < _GROWTH * abs(now) + noise and not is_draining
        return bool(is_level or times[-1] > self.fired_s + LONGEST_START_S)

    def verdict(self, site: AnyFeedSite, times: Floats, rows: Floats, tail: Tail) -> Verdict | None:
        """None while it is too soon to say. Only a fault of the plant is urgent."""
        t_s, step = times[-1], self.step
        if (size := step.size(times, rows)) > _GROWN * self._size:
            self._size, self._grew_s = size, t_s
        count = max(step.recent, int(np.sum(times > self._grew_s)))
        times, rows = times[-count:], rows[-count:]
        change = step.change(times, rows).mean(axis=0)
        unsettled = TAIL_DOUBT * np.diff(tail.at(np.array([step.course_s, t_s])), axis=0)
        covariance = self._noise * (1 / count + self._tick_s / step.reference_s)
        covariance += unsettled.T @ unsettled + np.diag((_GAIN_ERROR * change) ** 2)
        own_sds = np.maximum(step.doubt(times.mean()), np.diag(covariance) ** 0.5)
        shift = Shift(change, covariance, step.departure(times, rows), own_sds, step.wander)
        verdict = name_change(site, self._balances, shift, step.is_calm)
        if not (verdict.is_clear or self.named_s or t_s > self._grew_s + DOUBT_S):
            return None
        is_urgent = verdict.report is not None and verdict.report.kind != "sensor"
        return verdict if self._doubt.take(t_s, not is_urgent) or is_urgent else None


def _tick_covariance(rows: Floats, ticks: int) -> Floats:
    """A rough chamber shakes several readings at once, and leaves their differences sure."""
    ticks = max(min(ticks, len(rows) // 5), 1)
    means = np.diff(np.cumsum(rows - rows[0], axis=0)[::ticks], axis=0) / ticks
    bends = np.diff(means, 2, axis=0)
    return bends.T @ bends * ticks / 6 / max(len(bends), 1) + np.diag(tick_noise(rows, 1) ** 2) / 2
