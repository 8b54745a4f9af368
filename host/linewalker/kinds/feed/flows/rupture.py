"""Tells a rupture from a shutdown, once most of the flow through the injectors has stopped.

Either empties the line. A shutdown does so in its own time, relieves the supply, and leaves the
pressure of the air or of the receiver, though a purge may follow. A rupture is sudden and keeps
some other pressure, or keeps more than a purge would, or the supply goes on feeding it.
"""

from typing import Literal

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.kinds.feed.flows.phases import DRAWN, FOLLOWS, MEAN_S, PURGE, SETTLE_S, Gauge
from linewalker.kinds.feed.flows.steps import Step
from linewalker.signals.noise import OUTLIER_SDS

_EMPTY = 0.02  # of its pressure: a line with less has neither a purge nor a flow
_AT_RECEIVER = 0.3  # of its pressure
_RELIEVED = 0.5  # of a plain fall, by which a supply rises once less is drawn

Stop = Literal["shutdown", "fault", "rupture"]


def judge_stop(
    gauge: Gauge, step: Step, times: Floats, rows: Floats, still_flows: bool, shuts_at_once: bool
) -> Stop | None:
    """None while it is too soon to say. `shuts_at_once` if a healthy run has ended like a burst."""
    circuit, tick_s = gauge.circuit, float(np.median(np.diff(times)))
    count = max(round(MEAN_S / tick_s), 2)
    row = rows[-count:].mean(axis=0)
    is_supplied = circuit.span(row) > step.balance.span_pa / 2
    is_uncommanded = circuit.knows_every_valve and not gauge.is_commanded_shut(row) and is_supplied
    gauged = np.vstack([step.level, row, rows[times >= step.onset_s]]) - ATMOSPHERE_PA
    before, left, *since = gauged[:, circuit.inner_columns].min(axis=1, initial=np.inf)
    if not left < before / (2 if still_flows else 1 + DRAWN):
        return "fault" if is_uncommanded or still_flows else "shutdown"
    fallen = (before - np.array(since)) / (before - left)
    fall_s = np.sum((fallen > 0.1) & (fallen < 0.9)) * tick_s

    def supply_at(ago: int) -> float:
        """How far it had left its course, in what is plain. A hunting one leaves that too."""
        then = slice(len(rows) - ago - count, len(rows) - ago)
        moved = step.departure(times[then], rows[then]).clip(rows[then].mean(axis=0) - step.level)
        moved /= np.maximum(DRAWN * step.level, OUTLIER_SDS * step.swing)
        return float(max(moved[circuit.supplies], key=abs, default=0.0))

    # A tank may be vented next, so it is read soon. One that the fall relieved feeds no rupture.
    spare = (emptied := int(np.sum(fallen > 0.9))) - round(SETTLE_S / tick_s)
    supply, relief = supply_at(max(spare, 0)), supply_at(emptied)
    supply = max(supply, relief) if relief > _RELIEVED else supply
    is_fed = is_supplied and supply < -1 or any(row[c] > step.level[c] / 2 for c in circuit.meters)
    receivers = [(min(row[circuit.chambers], default=gauge.rest_pa), _AT_RECEIVER)]
    if not gauge.has_zeros:  # a stated pressure may be a receiver's, or a burning chamber's
        receivers += [(p, _AT_RECEIVER / 3) for p in circuit.network.stated_pa.values()]
    is_held = any(
        (np.abs(row[circuit.inner_columns] - p) < within * (p - ATMOSPHERE_PA)).any()
        for p, within in receivers
    )
    is_burst = fall_s < MEAN_S and left > _EMPTY * before and supply < 1
    is_burst = (is_burst or left > PURGE * before) and not (is_held or shuts_at_once)
    # What a leak leaves of the flow would still feed the chamber, and a purge's does not.
    flow = (gauge.drive_pa(row) / gauge.drive_pa(step.level)).clip(0) ** 0.5
    chamber_pa = max(row[circuit.chambers], default=0.0) - ATMOSPHERE_PA
    is_out = max(chamber_pa, 0) < FOLLOWS * flow * gauge.chamber_pa(step.level)
    if is_out and left > _EMPTY * before and not (is_uncommanded or is_fed):
        return "shutdown" if spare > 0 else None
    if is_uncommanded or is_fed or is_burst:
        return "fault" if still_flows else "rupture"
    if spare <= 0:
        return None
    return "fault" if still_flows and supply < _RELIEVED else "shutdown"
