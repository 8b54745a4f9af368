"""Tells a rupture from a shutdown, once most of the flow through the injectors has stopped.

Either empties the line. A shutdown does so in its own time, relieves the supply, and leaves the
pressure of the air or of the receiver, though a purge may follow. A rupture is sudden and keeps
some other pressure, or keeps more than a purge would, or the supply goes on feeding it.
"""

from typing import Literal

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.kinds.feed.flows.phases import PURGE, Gauge
from linewalker.kinds.feed.flows.steps import Step

_BURST_S, _BURST_LEFT = 0.07, 0.02  # so quick, and leaving this share of the pressure
_AT_RECEIVER = 0.3  # of its pressure
_FLAME_OUT, _LEAST_PURGE = 0.4, 0.06  # of what the flow would give a chamber; of the pressure
_DRAWN, _DRAWN_SWINGS = 0.015, 4.0  # by which a supply falls from its course
_RELIEVED = 0.2  # of that: a supply that has risen so far is given time to rise further
_EMPTY_S = 0.3  # after which the supply has shown that

Stop = Literal["shutdown", "fault", "rupture"]


def judge_stop(
    gauge: Gauge, step: Step, times: Floats, rows: Floats, still_flows: bool, shuts_at_once: bool
) -> Stop | None:
    """None while it is too soon to say. `shuts_at_once` if a healthy run has ended like a burst."""
    circuit, tick_s = gauge.circuit, float(np.median(np.diff(times)))
    count = max(round(_BURST_S / tick_s), 2)
    row = rows[-count:].mean(axis=0)
    is_supplied = circuit.span(row) > step.balance.span_pa / 2
    is_uncommanded = circuit.knows_every_valve and not gauge.is_commanded_shut(row) and is_supplied
    gauged = np.vstack([step.level, row, rows[times >= step.onset_s]]) - ATMOSPHERE_PA
    before, left, *since = gauged[:, circuit.inner_columns].min(axis=1, initial=np.inf)
    if not left < before / (2 if still_flows else 1 + _DRAWN):
        return "fault" if is_uncommanded or still_flows else "shutdown"
    fallen = (before - np.array(since)) / (before - left)
    fall_s = np.sum((fallen > 0.1) & (fallen < 0.9)) * tick_s
    # The supply is read soon after, as its tank may be vented. A hunting one leaves its course too.
    spare = int(np.sum(fallen > 0.9)) - round(_EMPTY_S / tick_s)
    soon = slice(len(rows) - max(spare, 0) - count, len(rows) - max(spare, 0))
    moved = np.maximum(
        step.departure(times[soon], rows[soon]), rows[soon].mean(axis=0) - step.level
    )
    drawn = moved / np.maximum(_DRAWN * step.level, _DRAWN_SWINGS * step.swing)
    supply = max(drawn[circuit.supplies], key=abs, default=0.0)
    is_fed = is_supplied and supply < -1 or any(row[c] > step.level[c] / 2 for c in circuit.meters)
    receivers = [(min(row[circuit.chambers], default=gauge.rest_pa), _AT_RECEIVER)]
    if not gauge.has_zeros:  # a stated pressure may be a receiver's, or a burning chamber's
        receivers += [(p, _AT_RECEIVER / 3) for p in circuit.network.stated_pa.values()]
    is_held = any(
        (np.abs(row[circuit.inner_columns] - p) < within * (p - ATMOSPHERE_PA)).any()
        for p, within in receivers
    )
    is_burst = fall_s < _BURST_S and left > _BURST_LEFT * before and supply < 1
    is_burst = (is_burst or left > PURGE * before) and not (is_held or shuts_at_once)
    # What a leak leaves of the flow would still feed the chamber, and a purge's does not.
    flow = (gauge.drive_pa(row) / gauge.drive_pa(step.level)).clip(0) ** 0.5
    chamber_pa = max(row[circuit.chambers], default=0.0) - ATMOSPHERE_PA
    is_out = max(chamber_pa, 0) < _FLAME_OUT * flow * gauge.chamber_pa(step.level)
    if is_out and left > _LEAST_PURGE * before and not (is_uncommanded or is_fed):
        return "shutdown" if spare > 0 else None
    if is_uncommanded or is_fed or is_burst or still_flows and supply < _RELIEVED:
        return "fault" if still_flows else "rupture"
    if spare <= 0:
        return None
    return "fault" if still_flows and supply < 1 / 2 else "shutdown"
