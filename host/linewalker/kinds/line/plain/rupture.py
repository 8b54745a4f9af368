"""Tells a rupture from the plant's own moves, within about one crossing of a wave.

A pump or a valve that lowers the pressure on one side raises it on the other, and a move at an end
takes more out or puts less in. A fall that has had time to show either, and shows neither, is fluid
leaving the pipe.
"""

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.plain.ratio import MeterRatio
from linewalker.kinds.line.plain.zone import CLOCK, COUNT, UNSETTLED, Zone
from linewalker.signals.lookback import Lookback

_LEAST_SHARE = 0.25  # of the flow, lost over the window
_FAINT = 0.1  # of the greatest change, below which another counts as none
_CALM = 0.25  # of the loss, that may have been unsettled before it
_WINDOWS = np.array([2.0, 4.0])  # times the wait


def witnesses(zone: Zone, change: Floats) -> Floats:
    """How far each meter, and then each pressure, has moved as a leak moves it, in kg/s."""
    volume = zone.volume
    fall_kg_s = -change[..., zone.pressures] * volume.capacity_kg_pa / volume.crossing_s
    return np.concatenate([change[..., zone.flows], fall_kg_s], axis=-1)


def find_ruptures(
    zone: Zone, ratio: MeterRatio, past: Lookback, rows: Floats, tick_s: float
) -> tuple[Floats, Floats, Floats]:
    """For each row: the loss in kg/s or else 0, the span in which it came, and the `witnesses`."""
    volume, meters, t_s = zone.volume, len(zone.meters), rows[:, :1]
    waits_s = np.maximum(volume.gaps_s, max(zone.lag_s, 2 * tick_s))
    # Two rows back at the least, so that in a slow log there is one between.
    previous_s = past.before(t_s - tick_s / 2)[..., CLOCK]
    start = past.before(np.minimum(t_s - _WINDOWS * waits_s.max(), previous_s - tick_s / 2))
    change = rows[:, None] - start
    moved, length_s = witnesses(zone, change), np.maximum(change[..., CLOCK], tick_s)
    lost_kg = ratio.lost_kg(change)
    faint = _FAINT * moved.max(axis=-1, keepdims=True)
    found = (lost_kg - 4 * ratio.sd_kg(change) > _LEAST_SHARE * ratio.scale_kg_s * length_s) & (
        start[..., COUNT] > 1
    )
    if not found.any():
        return np.zeros(len(rows)), length_s[:, 0], moved[:, 0]
    found &= (start[..., UNSETTLED] < _CALM * lost_kg) & (moved > -faint).all(axis=-1)
    # It must be new, and the pack must not simply be draining through the meters.
    found &= moved.max(axis=-1) > _CALM * lost_kg / length_s
    found &= rows[:, zone.flows].sum(axis=1, keepdims=True) > -_FAINT * ratio.scale_kg_s
    # Sensors at two places must show it, and one of them must be a pressure.
    falls = moved[..., meters:]
    shown = (moved > faint) @ zone.stations
    found &= ((shown > 0).sum(axis=-1) > 1) & (falls > faint).any(axis=-1)
    deepest = falls.argmax(axis=-1)
    then = witnesses(zone, past.before(t_s - waits_s[deepest]) - start)
    found &= np.take_along_axis(then[..., meters:], deepest[..., None], -1)[
        ..., 0
    ] > _FAINT * falls.max(axis=-1)
    found &= (then > -faint).all(axis=-1)
    first = np.arange(len(rows)), found.argmax(axis=1)
    return (found * lost_kg / length_s)[first], length_s[first], moved[first]
