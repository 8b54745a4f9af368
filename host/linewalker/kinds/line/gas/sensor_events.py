"""Which sensors are in use, and the one event of each that is not."""

import math

import numpy as np
from numpy.typing import NDArray

from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Floats
from linewalker.kinds.line.gas.excluded_sensor import ExcludedSensor
from linewalker.kinds.line.gas.row import Row
from linewalker.kinds.line.gas.space import StateSpace

_SETTLE_ROWS = 6
_QUIET_ROWS = 3  # since any sensor was set aside, before one is confirmed
# Within so many rows a fault that comes back is the same one.
_RELAPSE, _RELAPSE_ROWS = 8, {"noise": 60, "spike": 30}
_STILL_ROWS, _FROZEN_ROWS = 4, 6  # of repeats: to stand still, and to be frozen
_FROZEN_NATS = 22.0
_UNSEEN_STEP = 3.0  # times the noise
# Page's test for 2.5 times the deviation, on the change of t, which a bias does not raise.
_NOISE_GAIN, _NOISE_COST, _NOISE_NATS = 0.42, 0.92, 26.0
_MOST_CHANGE2 = 14.0  # so that it takes six rows, and one sharp turn of a boundary is not enough


class SensorEvents:
    def __init__(self, space: StateSpace, steps: Floats, log: EventLog) -> None:
        """`steps` are the sensors' rounding or dead bands."""
        self._steps = steps
        self._space, site = space, space.model.site
        self._site, self._log, count = site, log, len(site.channels)
        self.excluded: dict[int, ExcludedSensor] = {}
        self._latest: dict[int, Event] = {}
        self._ended_row: dict[int, int] = {}
        self._row, self._unsettled_row, self._moved_row = 0, -_SETTLE_ROWS, -_SETTLE_ROWS
        self._isolated_row = 0
        self._last_t, self._last_reading = np.full(count, np.nan), np.full(count, np.nan)
        self._noisiness, self._run = np.zeros(count), np.zeros(count)
        # How often a sensor has held a value and has changed it; coarse ones repeat by chance.
        self._holds, self._changes = np.ones(count), np.ones(count)

    def set_aside(self) -> NDArray[np.bool_]:
        aside = np.zeros(len(self._run), bool)
        aside[list(self.excluded)] = True
        return aside

    def drop_unproven(self) -> None:
        self.excluded = {i: s for i, s in self.excluded.items() if s.confirmed}

    def update(self, t_s: float, readings: Floats, row: Row, in_baseline: bool) -> None:
        """No event is raised in a row `in_baseline`."""
        self._row += 1
        if row.unsettled:
            self._unsettled_row = self._row
        if row.unsettled or row.moved:
            self._moved_row = self._row
        settled = self._row - self._unsettled_row >= _SETTLE_ROWS
        calm = self._row - self._moved_row >= _SETTLE_ROWS
        for i, (fault, evidence) in row.isolated.items():
            self.excluded[i], self._isolated_row = ExcludedSensor(t_s, evidence, fault), self._row
        self._find_frozen(t_s, readings, row, in_baseline)
        self._find_noisy(t_s, row)
        for i, sensor in list(self.excluded.items()):
            if math.isnan(readings[i]):
                continue
            noise, spread = row.noise[i], row.spread[i]
            error = readings[i] - row.estimates[i]
            sensor.update(t_s, readings[i], error, noise, spread, calm)
            # While one sensor after another falls out, it may be the estimate that is wrong.
            if settled and not sensor.confirmed and self._row - self._isolated_row >= _QUIET_ROWS:
                sensor.confirmed = sensor.is_proven(noise, spread)
            if sensor.confirmed and not in_baseline:
                self._publish(i, sensor)
            if sensor.cleared:
                del self.excluded[i]

    def finish(self) -> None:
        """A gross error in the last few rows has no time to be confirmed."""
        settled = self._row - self._unsettled_row >= _SETTLE_ROWS
        for i, sensor in self.excluded.items():
            if settled and not sensor.confirmed and sensor.is_gross:
                self._publish(i, sensor)

    def _find_frozen(self, t_s: float, readings: Floats, row: Row, in_baseline: bool) -> None:
        known = np.isfinite(readings)
        same = readings == self._last_reading
        changed = known & ~same & np.isfinite(self._last_reading)
        self._holds += np.where(changed & ~self.set_aside(), self._run, 0)
        self._changes += changed
        self._run = np.where(changed, 0, self._run + same)
        self._last_reading = np.where(known, readings, self._last_reading)
        nats = self._run * np.log1p(self._changes / self._holds)
        # A coarse sensor may hold within its step. One that has never moved has an unknown step.
        steps = np.where(self._changes > 1, self._steps, _UNSEEN_STEP * np.sqrt(row.noise))
        nats[abs(readings - row.estimates) < steps] = 0
        # If most sensors stand still, it is the line that does.
        if not in_baseline and 2 * (self._run >= _STILL_ROWS).sum() <= known.sum():
            for i in np.flatnonzero(
                (nats > _FROZEN_NATS) & (self._run >= _FROZEN_ROWS) & known
            ).tolist():
                if i not in self.excluded:
                    self.excluded[i] = ExcludedSensor(t_s, {"repeats": int(self._run[i])}, "frozen")

    def _find_noisy(self, t_s: float, row: Row) -> None:
        change = np.minimum((row.t - self._last_t) ** 2 / 2, _MOST_CHANGE2)
        self._last_t = row.t
        if row.isolated or row.unsettled:
            self._last_t = np.full_like(row.t, np.nan)
            return
        gain = np.nan_to_num(_NOISE_GAIN * change - _NOISE_COST)
        self._noisiness = np.maximum(self._noisiness + gain, 0) * ~self.set_aside()
        if self._noisiness.max() > _NOISE_NATS:
            i = int(self._noisiness.argmax())
            self.excluded[i] = ExcludedSensor(
                t_s, {"noise_nats": float(self._noisiness[i])}, "noise"
            )
            # Its neighbours were tested against it.
            self._noisiness[:] = 0

    def _hides_leak(self, i: int, error: float) -> bool:
        """Whether this is the first flow meter reading high, or the last reading low."""
        meters = self._space.along(1)
        return bool(meters) and i == meters[0 if error > 0 else -1]

    def _publish(self, i: int, sensor: ExcludedSensor) -> None:
        event, channel = self._latest.get(i), self._site.channels[i]
        ended = event and event.end_s is not None
        if not event or (
            ended
            and self._row - self._ended_row[i] > _RELAPSE_ROWS.get(event.fault or "", _RELAPSE)
        ):
            gathered_s = sensor.evidence.get("gathered_over_s", 0.0)
            event = Event("sensor", sensor.since_s, channel=channel.name, evidence=sensor.evidence)
            self._latest[i] = self._log.add(event)
            self._log.revise(event, onset_s=sensor.since_s - gathered_s, note=self._note(i, sensor))
        error = sensor.error / self._site.scales[i].gain
        why = f"It reads {error:+.2g} {channel.unit} from what the other sensors give."
        evidence = event.evidence | {"why": why, "error": error, "unit": channel.unit}
        self._log.revise(event, fault=sensor.fault, evidence=evidence)
        self._log.reopen(event)
        if sensor.recovered_s is not None:
            self._log.end(event, sensor.recovered_s)
        self._ended_row[i] = self._row

    def _note(self, i: int, sensor: ExcludedSensor) -> str:
        if rivals := sensor.evidence.get("could_also_be"):
            return f"These sensors barely tell it from {' or '.join(rivals)}."
        hides = self._hides_leak(i, sensor.error)
        return "A leak right beside this meter would look the same." if hides else ""
