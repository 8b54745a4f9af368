"""Tells a rupture from a shutdown, once most of the flow through the injectors has stopped.

Either empties the line. A shutdown does so in its own time, and relieves the supply, though a
purge may follow. A rupture is sudden and keeps some pressure, or the supply goes on feeding it.
"""

from dataclasses import dataclass

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.kinds.feed.flows.phases import Gauge
from linewalker.kinds.feed.flows.steps import Step

_BURST_S, _BURST_LEFT = 0.1, 0.02  # so quick, and leaving this share of the pressure
_DRAWN, _DRAWN_SWINGS = 0.01, 4.0  # by which a supply falls from its course
_RELIEVED = 0.2  # of that: a supply that has risen so far is given time to rise further
_EMPTY_S = 0.3  # after which the supply has shown that
_MEAN_S = 0.08


@dataclass(frozen=True)
class Stop:
    is_fault: bool
    is_rupture: bool


def judge_stop(
    gauge: Gauge, step: Step, times: Floats, rows: Floats, still_flows: bool
) -> Stop | None:
    """None while it is too soon to say."""
    circuit, tick_s = gauge.circuit, float(np.median(np.diff(times)))
    count = max(round(_MEAN_S / tick_s), 2)
    row, own = rows[-count:].mean(axis=0), step.departure(times[-count:], rows[-count:])
    is_supplied = circuit.span(row) > step.model.span_pa / 2
    is_uncommanded = circuit.knows_every_valve and not gauge.is_commanded_shut(row) and is_supplied
    inner = [circuit.taps[j][0] for j in circuit.inner if j in circuit.taps]
    before, left = (r[inner].min(initial=np.inf) - ATMOSPHERE_PA for r in (step.level, row))
    if not left < before / 2:
        return Stop(bool(is_uncommanded) or still_flows, False)
    lowest = rows[times >= step.onset_s][:, inner].min(axis=1) - ATMOSPHERE_PA
    fallen = (before - lowest) / (before - left)
    fall_s, empty_s = (
        np.sum(on) * tick_s for on in ((fallen > 0.1) & (fallen < 0.9), fallen > 0.9)
    )
    drawn = np.maximum(_DRAWN * step.level, _DRAWN_SWINGS * step.swing)
    supply = max((own[c] / drawn[c] for c in circuit.supplies), key=abs, default=0.0)
    is_fed = is_supplied and supply < -1 or any(row[c] > step.level[c] / 2 for c in circuit.meters)
    is_sudden = fall_s < _BURST_S and left > _BURST_LEFT * before
    if is_uncommanded or is_fed or is_sudden or still_flows and supply < _RELIEVED:
        return Stop(True, not still_flows)
    return None if empty_s <= _EMPTY_S else Stop(still_flows and supply < 1, not still_flows)
