"""Tells a rupture from the plant's own moves, within about one crossing of a wave.

A pump or a valve that lowers the pressure on one side raises it on the other, and a move at an end
takes more out or puts less in. A fall that has had time to show either, and shows neither, is fluid
leaving the pipe.
"""

from typing import NamedTuple

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.plain.ratio import MeterRatio
from linewalker.kinds.line.plain.zone import CLOCK, COUNT, PACK, SETTLING_LAGS, UNSETTLED, Zone
from linewalker.signals.lookback import Lookback

LEAST_SHARE = 0.25  # of the flow, lost over the window
FAINT = 0.1  # of a loss or of the greatest change, below which another counts as none
USUAL_CREEPS = 50  # the flow that a rupture is a share of, at the least
_WINDOWS = np.array([2.0, 4.0])  # times the wait


class Ruptures(NamedTuple):
    """By row: the loss or else 0, the span in which it came, and the `witnesses`."""

    kg_s: Floats
    span_s: Floats
    moved: Floats
    is_large: np.ndarray


def witnesses(zone: Zone, change: Floats) -> Floats:
    """How far each meter, and then each pressure, has moved as a leak moves it, in kg/s."""
    volume = zone.volume
    fall_kg_s = -change[..., zone.pressures] * volume.capacity_kg_pa / volume.crossing_s
    return np.concatenate([change[..., zone.flows], fall_kg_s], axis=-1)


def ongoing(zone: Zone, past: Lookback, start: Floats, length_s: Floats) -> Floats:
    """The `witnesses` of as long before: a move of the line's own, in which a meter may fail."""
    return witnesses(zone, start - past.before(start[..., CLOCK] - length_s)).clip(0)


def find_ruptures(
    zone: Zone,
    past: Lookback,
    rows: Floats,
    tick_s: float,
    scale_kg_s: float,
    small: tuple[MeterRatio, float] | None = None,
) -> Ruptures | None:
    """With `small`, a learned ratio and a least rate, a smaller loss is found in the same way."""
    meters, t_s = len(zone.meters), rows[:, :1]
    waits_s = np.maximum(zone.volume.gaps_s, max(zone.lag_s, 2 * tick_s))
    # Two rows back at the least, so that in a slow log there is one between.
    previous_s = past.before(t_s - tick_s / 2)[..., CLOCK]
    start = past.before(np.minimum(t_s - _WINDOWS * waits_s.max(), previous_s - tick_s / 2))
    change = rows[:, None] - start
    length_s = np.maximum(change[..., CLOCK], tick_s)
    # Only what is new counts, so the meters need not agree.
    ones = np.ones(meters)
    counted_kg = change[..., zone.passed] @ ones - change[..., PACK]
    lost_kg = counted_kg - start[..., zone.flows] @ ones * change[..., CLOCK]
    if zone.is_closed:
        lost_kg = np.minimum(lost_kg, counted_kg + FAINT * scale_kg_s * length_s)
    is_large = lost_kg > LEAST_SHARE * scale_kg_s * length_s
    found = is_large.copy()
    if small:
        # It must be a loss in all, and not the end of a gain, as when a light batch comes through.
        is_lost = np.minimum(lost_kg, small[0].lost_kg(change)) > small[1] * length_s
        # A stopped line sloshes for long, which moves more than its pressures show.
        found |= is_lost & (np.abs(start[..., zone.flows]) @ ones > scale_kg_s)
    found &= start[..., COUNT] > 1
    if not found.any():
        return None
    moved = witnesses(zone, change)
    found &= start[..., UNSETTLED] < FAINT * lost_kg
    # Sensors at two places must show it, and one of them must be a pressure.
    faint, falls = FAINT * moved.max(axis=-1, keepdims=True), moved[..., meters:]
    # Friction makes a long line's change of flow small beside that of its pressure.
    faint_flow = np.minimum(faint[..., 0], FAINT * lost_kg / length_s)
    shown = np.concatenate([moved[..., :meters] > faint_flow[..., None], falls > faint], axis=-1)
    found &= (shown @ zone.stations > 0).sum(axis=-1) > 1
    before = ongoing(zone, past, start, length_s)[..., meters:]
    found &= (falls - before).max(axis=-1) > np.maximum(falls.max(-1) / 2, faint[..., 0])
    # The wait is that of the pressure which led the fall: by tap, how all stood a wait ago.
    then_s = np.maximum(t_s[..., None] - waits_s, start[..., CLOCK, None])
    led = witnesses(zone, past.before(then_s) - start[:, :, None])[..., meters:]
    own = np.diagonal(led, axis1=-2, axis2=-1)
    has_led = (own >= led.max(axis=-1)) & (own > FAINT * falls.max(axis=-1, keepdims=True))
    found &= has_led.any(axis=-1)
    for waits in range(int(_WINDOWS[-1])):
        then_s = np.maximum(t_s - waits * waits_s[has_led.argmax(axis=-1)], start[..., CLOCK])
        then = witnesses(zone, past.before(then_s) - start)
        found &= (then > -faint).all(axis=-1)
        found &= then[..., :meters].min(axis=-1, initial=0.0) > -faint_flow
        # Beside an end with no meter, it must not begin at that end.
        outer = then[..., meters:][..., zone.open_taps].max(axis=-1, initial=0.0)
        found &= outer < np.maximum(then[..., meters:].max(axis=-1), faint[..., 0])
    # Nor may such an end have moved shortly before, as the rest of the line follows it slowly.
    for back_s in zone.settling_s * SETTLING_LAGS if zone.open_taps else ():
        earlier = witnesses(zone, start - past.before(start[..., CLOCK] - back_s))[..., meters:]
        found &= np.abs(earlier[..., zone.open_taps]).max(axis=-1) < FAINT * falls.max(axis=-1)
    first = np.arange(len(rows)), (found * (1 + is_large)).argmax(axis=1)
    return Ruptures(
        (found * lost_kg / length_s)[first],
        length_s[first],
        moved[first],
        (found & is_large)[first],
    )
