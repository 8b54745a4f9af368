"""Runs the tracker over a log and reports what it finds, through gaps and after losing the line."""

import logging

import numpy as np
from numpy.typing import NDArray

from linewalker.base.durations import HOUR_S
from linewalker.base.errors import InputError
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Floats
from linewalker.estimation.filters import Filter, make_filter
from linewalker.kinds.line.gas.instruments import GasInstruments
from linewalker.kinds.line.gas.leak_event import LeakEvent
from linewalker.kinds.line.gas.prior import first_estimate, plausible
from linewalker.kinds.line.gas.process_noise import CORRECTIONS_SD
from linewalker.kinds.line.gas.row import Row
from linewalker.kinds.line.gas.sensor_events import SensorEvents
from linewalker.kinds.line.gas.space import StateSpace
from linewalker.kinds.line.gas.tracker import GasTracker

_GAP_ROWS, _GAP_S, _LONGEST_S = 8, 600.0, 6 * HOUR_S  # past which the line is found anew
_RESTART_ROWS = 50  # before which a fresh estimate is not given up again
_CREDIBLE = 3.0  # deviations, beyond which a correction is not worth keeping over a restart
_UNLEARNED = 0.003  # the share of its first variance that a kept correction gets back
_logger = logging.getLogger(__name__)
_ABSURD = np.array([1e8, 1e5, 1e4])  # Pa, kg/s and K
_PERIOD_PACE, _GAP_PERIODS = 0.2, 4  # how fast the usual period is learned, and what is a gap


class Validator:
    def __init__(
        self, space: StateSpace, nominal: Floats, instruments: GasInstruments, log: EventLog
    ) -> None:
        self.space, self._nominal, self._log = space, nominal, log
        self._instruments, self.noise = instruments, instruments.noise
        self.sensors = SensorEvents(space, instruments.steps, log)
        self.tracker: GasTracker | None = None
        self.restarts, self.trouble = 0, ""
        self._leaks: dict[tuple[int, int], LeakEvent] = {}
        self._slow: tuple[Floats, Floats] | None = None  # the last good estimate
        self._t_s = self._heard_s = 0.0
        self._period_s = space.model.line.sample_period or 0.0
        self._rows = 0

    def take(
        self, t_s: float, readings: Floats, in_baseline: bool = False
    ) -> tuple[Row | None, NDArray[np.bool_]]:
        """The row, unless the line's state is unknown, and the sensors that were left out of it."""
        pressures = self.space.kinds == 0
        if (
            np.isfinite(readings[pressures]).sum() > 1
            and not self._is_gas(readings)[pressures].any()
        ):
            readings = np.full_like(readings, np.nan)  # as a logger's zeros: a gap, not a state
        aside = self.sensors.set_aside()
        if not (self.tracker or self._is_gas(readings)[pressures & ~aside].any()):
            aside[:] = False  # or no sensor could ever be cleared again
        usable = np.where(aside, np.nan, readings)
        # An absurd reading is still a gross error when clipped, and the sums stay accurate.
        limits = _ABSURD[self.space.kinds]
        usable, readings = usable.clip(-limits, limits), readings.clip(-limits, limits)
        span_s, self._t_s = t_s - self._t_s, t_s
        if self.tracker:
            self._period_s += _PERIOD_PACE * (span_s - self._period_s) if self._period_s else span_s
            longest_s = min(max(_GAP_ROWS * min(self._period_s, span_s), _GAP_S), _LONGEST_S)
            if t_s - self._heard_s > longest_s or span_s > max(
                _GAP_PERIODS * self._period_s, _GAP_S
            ):
                self.tracker = None
        if np.isfinite(usable).any():
            self._heard_s = t_s
        row = self._track(span_s, usable, in_baseline) if self.tracker else None
        if not row and np.isfinite(plausible(self.space, usable)).any():
            self._start(usable)
            row = self._track(1.0, usable, in_baseline)
        if not row:
            return None, aside
        self.sensors.update(t_s, readings, row, in_baseline)
        self._report_leaks(t_s, row)
        unproven = sum(not sensor.confirmed for sensor in self.sensors.excluded.values())
        if unproven > max(len(readings) / 3, 3) and self._rows > _RESTART_ROWS:
            # So many at once are more likely right than the estimate is.
            self.tracker = None
        return row, aside | row.rejected | self.sensors.set_aside()

    def _is_gas(self, readings: Floats) -> NDArray[np.bool_]:
        return np.isfinite(plausible(self.space, readings))

    def _track(self, span_s: float, usable: Floats, in_baseline: bool) -> Row | None:
        assert self.tracker
        self._rows += 1
        try:
            with np.errstate(all="ignore"):
                row = self.tracker.take(span_s, usable, in_baseline)
            if np.isfinite(row.estimates + row.spread).all():
                self._slow = self.tracker.filter.x, self.tracker.filter.P
                return row
            self.trouble = "its estimate was not finite"
        except (ValueError, ArithmeticError, InputError) as error:
            self.trouble = str(error)  # the estimate has left what the model can hold
        _logger.info("The gas line's model starts again at %.0f s: %s", self._t_s, self.trouble)
        self.tracker = None
        return None

    def _start(self, usable: Floats) -> None:
        try:
            x, P = first_estimate(self.space, self._nominal, usable)
        except InputError:
            # The gas cannot be as these readings say.
            x, P = first_estimate(self.space, self._nominal, np.full_like(usable, np.nan))
        self._instruments.start(x, P)
        if self._slow:
            self.restarts += 1
            self.sensors.drop_unproven()
            # The leaks and the sensors' offsets outlast a gap.
            space = self.space
            kept = np.r_[space.leak_rates, space.leak_places, space.offsets, space.gains]
            x[kept], P[np.ix_(kept, kept)] = self._slow[0][kept], self._slow[1][np.ix_(kept, kept)]
            learned = self.space.corrections  # the last, the wall's, has bounds of its own
            if (abs(self._slow[0][learned]) < _CREDIBLE * CORRECTIONS_SD)[:-1].all():
                x[learned] = self._slow[0][learned]
                P[learned, learned] = (
                    self._slow[1][learned, learned] + _UNLEARNED * P[learned, learned]
                )
            for rate, _ in self.space.leaks(x):
                P[rate, rate] += x[rate] ** 2 / 4
        self.tracker, self._rows = GasTracker(self.space, self._filter(x, P), self._instruments), 0

    def _filter(self, x: Floats, P: Floats) -> Filter:
        return make_filter(self.space.model.line.validation.filter, x, P, self.space.places())

    def _report_leaks(self, t_s: float, row: Row) -> None:
        assert self.tracker
        for states in self.space.leaks(self.tracker.filter.x):
            x, P = self.tracker.filter.x, self.tracker.filter.P
            if states not in self._leaks:
                self._leaks[states] = LeakEvent(self.space, states, self._log, t_s, row.leak or {})
            if not self._leaks[states].update(t_s, x, P, self.tracker.leaks.settling_s):
                self._slow = self._leaks.pop(states).without(x, P)
                self.tracker.filter = self._filter(*self._slow)
