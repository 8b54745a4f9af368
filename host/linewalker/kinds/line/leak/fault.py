"""A fault: the fitted changes that have one cause and one place, and its size as they leave it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from linewalker.base.durations import DAY_S
from linewalker.base.events import Event
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.kinds.line.leak import rows as r
from linewalker.kinds.line.leak import state as st
from linewalker.kinds.line.leak.history import FilterRun
from linewalker.kinds.line.leak.layout import DENSITOMETER, METER, OFFTAKE, PRESSURE, Sensor
from linewalker.kinds.line.leak.subjects import Change

SAME_PLACE_SDS, SAME_PLACE = 4.0, 0.1  # within either of which two places are one
OVER_SHARE = 0.3  # of its greatest size, below which a fault is over
UNTESTED_DAYS_S = 1.5 * DAY_S  # until one day has been seen, and half of it to come again

_LEAST_SHARE = 0.001  # of the flow; no loss below it is an event
_PLAIN_SDS = 3.0
_DAYLIKE_S = 5400.0  # a loss that takes longer to grow could be the turn of the day
_SLACK_DRIVE = 0.5  # with less pressure behind it, a leak's rate does not show if it is mended
_MOST_LAGS = 10  # times its deviation
_CONTRARY_SHARE = 0.5  # of a loss; a leak's own echoes move the line less the other way
_AT_THE_METER = 0.02  # of the length


@dataclass(eq=False)
class Fault:
    """It has an event once that is sure enough."""

    changes: list[Change]
    pumped: float  # line volumes, at its onset
    event: Event | None = None
    size: float = 0.0
    raised_size: float = 0.0  # of the fit that raised the event
    settled: list[float] = field(default_factory=list)  # its size before each later change
    is_batch: bool = False
    is_confirmed: bool = False  # by a later fit that agrees
    over_s: float | None = None
    drive: float = 1.0  # a hole's flow at the present pressure, against that at its onset
    first_gauge_pa: float = 0.0

    @property
    def sign(self) -> float:
        return math.copysign(1, self.changes[0].size)

    @property
    def main(self) -> Change:
        """Its largest change, at the centre of all that made it."""
        growth = [change for change in self.changes if change.size * self.sign > 0]
        if len(growth) < 2:
            return self.changes[0]
        main, total = max(growth, key=lambda c: abs(c.size)), sum(c.size for c in growth)
        place = sum(c.size * c.place for c in growth) / total
        sd = math.hypot(*(c.size * c.place_sd for c in growth)) / abs(total)
        return replace(main, place=place, place_sd=math.hypot(sd, place - main.place))

    @property
    def peak(self) -> float:
        """The furthest that it has gone in its first direction, so a leak's is never negative."""
        return self.sign * max(self.sign * size for size in [self.changes[0].size, *self.settled])

    @property
    def is_over(self) -> bool:
        peak = self.peak * min(self.drive, 1.0) or 1.0
        fallen = self.settled or abs(peak - self.size) > _PLAIN_SDS * self.changes[-1].size_sd
        return bool(fallen) and self.size / peak < OVER_SHARE and self.drive > _SLACK_DRIVE


def gauge_pa(history: FilterRun, place: float, tick: int) -> float:
    """What drives a hole there, roughly."""
    pressures = history.budget.layout.having(PRESSURE)
    places = [history.budget.layout.sensors[j].place for j in pressures]
    levels = history.fields(history.rows(tick, tick + 1)[0])[pressures, r.LEVEL]
    return max(float(np.interp(place, places, levels)) - ATMOSPHERE_PA, st.LEAST_GAUGE_PA)


def loss_sd_kg_s(history: FilterRun) -> float:
    """The deviation of all the losses that are in the model, taken together."""
    draws = slice(history.budget.grid.draws, history.budget.grid.frictions)
    variance = history.now.p[draws, draws].sum() * history.scatter(np.inf)[0]
    return float(np.sqrt(max(variance, 1e-30)))


def _rounding_kg_s(history: FilterRun) -> float:
    """The deviation of the meters' rounding errors, taken together."""
    fields = history.fields(history.latest)
    return float(np.sqrt(fields[history.budget.sensors.roles != 0, r.ROUNDING].sum()))


def least_leak_kg_s(history: FilterRun) -> float:
    """Below this a loss is no event, however sure the statistics are of it."""
    return max(_LEAST_SHARE * history.now.flow_scale, _PLAIN_SDS * _rounding_kg_s(history))


def may_be_the_day(change: Change, history: FilterRun) -> bool:
    """Whether a loss grew as slowly as a day does, before the days were known."""
    untested = history.known_s < UNTESTED_DAYS_S
    small = abs(change.size) < history.budget.widest_daily_share * history.now.flow_scale
    return change.cause == "loss" and untested and small and change.rise_s > _DAYLIKE_S


def may_be_lag(change: Change, history: FilterRun) -> bool:
    """Whether a meter may be showing a move of the line late, so that it is too soon to tell."""
    budget, layout = history.budget, history.budget.layout
    lags_s = {j: budget.lag_s(layout.sensors[j]) for j in layout.having(METER, OFFTAKE)}
    late = [j for j, lag_s in lags_s.items() if lag_s >= budget.step_s / 2]
    variance = history.fields(history.latest)[late, r.TRANSIENT].max(initial=0)
    if change.size**2 < _PLAIN_SDS**2 * variance:
        return True
    # A lag may be much longer than is stated or usual, but not for ever.
    latest_s = _MOST_LAGS * max(lags_s.values(), default=0)
    if not layout.has_balance or latest_s < budget.step_s:
        return False
    if change.size < 0:
        return change.fitted_s - change.onset_s - change.rise_s / 2 < latest_s
    rows = history.rows(max(history.tick_at(history.latest[r.TIME] - latest_s), history.oldest))
    levels = history.fields(rows)[..., r.LEVEL]
    # A leak raises the inlet's flow, and lowers the outlet's and both pressures.
    rises, (inlet, *_, outlet) = levels[-1] - levels, layout.having(METER)
    flow = max(-rises[:, inlet].min(), rises[:, outlet].max())
    surge = rises[:, layout.having(PRESSURE)].max() * budget.pipe.area / budget.pipe.sound_speed
    return bool(max(flow, surge) > _CONTRARY_SHARE * change.size)


def batch_meter(change: Change, history: FilterRun) -> Sensor | None:
    """The mass meter beside a change, if a batch would pass it unannounced."""
    layout, end = history.budget.layout, round(change.place)
    meter = next((s for s in layout.sensors if s.role == METER and s.place == end), None)
    tracked = any(place <= end + _AT_THE_METER for place in layout.stations(DENSITOMETER))
    # Fluid that seems to appear is a meter's doing, wherever a blurred front seems to put it.
    near = end in change.ends or abs(change.place - end) < SAME_PLACE or change.size < 0
    unannounced = near and not (tracked or history.budget.is_gas)
    return meter if meter and meter.reads_mass and unannounced else None
