"""Tells a rupture from a shutdown, once the flow through the injectors has stopped.

Either empties the line. A shutdown does so in its own time, leaves nothing behind, and relieves
the supply. A rupture is sudden and keeps some pressure, or the supply goes on feeding it.
"""

from dataclasses import dataclass

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.kinds.feed.flows.phases import Gauge
from linewalker.kinds.feed.flows.steps import Step

_BURST_S, _BURST_LEFT = 0.1, 0.02  # so quick, and leaving this share of the pressure
_DRAWN, _DRAWN_SWINGS = 0.01, 4.0  # by which a supply falls from its course
_EMPTY_S = 0.3  # after which the supply has shown that
_MEAN_S = 0.08


@dataclass(frozen=True)
class Stop:
    is_fault: bool
    is_emptied: bool


def judge_stop(gauge: Gauge, step: Step, times: Floats, rows: Floats) -> Stop | None:
    """None while it is too soon to say."""
    circuit, tick_s = gauge.circuit, float(np.median(np.diff(times)))
    count = max(round(_MEAN_S / tick_s), 2)
    row, own = rows[-count:].mean(axis=0), step.departure(times[-count:], rows[-count:])
    is_supplied = circuit.span(row) > step.model.span_pa / 2
    is_uncommanded = circuit.knows_every_valve and not gauge.is_commanded_shut(row) and is_supplied
    inner = [circuit.taps[j][0] for j in circuit.inner if j in circuit.taps]
    before, left = (r[inner].min(initial=np.inf) - ATMOSPHERE_PA for r in (step.level, row))
    if not left < before / 2:
        return Stop(bool(is_uncommanded), False)
    lowest = rows[times >= step.onset_s][:, inner].min(axis=1) - ATMOSPHERE_PA
    fallen = (before - lowest) / (before - left)
    fall_s, empty_s = (
        np.sum(on) * tick_s for on in ((fallen > 0.1) & (fallen < 0.9), fallen > 0.9)
    )
    if is_uncommanded or fall_s < _BURST_S and left > _BURST_LEFT * before:
        return Stop(True, True)
    if empty_s <= _EMPTY_S:
        return None
    drawn = np.maximum(_DRAWN * step.level, _DRAWN_SWINGS * step.swing)
    is_fed = is_supplied and any(-own[c] > drawn[c] for c in circuit.supplies)
    return Stop(bool(is_fed or any(row[c] > step.level[c] / 2 for c in circuit.meters)), True)
