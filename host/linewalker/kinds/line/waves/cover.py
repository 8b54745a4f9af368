"""Says what pressure waves can find now, or why they find nothing."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from linewalker.base.diagnosis import Cover
from linewalker.base.events import INTERVAL_95, distance, percent, rounded, span
from linewalker.kinds.line.waves.acoustics import Acoustics
from linewalker.kinds.line.waves.locator import SEARCH_S, Locator
from linewalker.kinds.line.waves.matched import OPENINGS_BEFORE
from linewalker.kinds.line.waves.reach import (
    MOST_FLOWS,
    OPENINGS_S,
    smallest_drop_pa,
    step_sd_pa,
)
from linewalker.kinds.line.waves.stretch import Stretch
from linewalker.kinds.line.waves.trigger import Test

Triggers = list[tuple[Test, float]]  # each with its node's period

_RINGING = 1.5  # times the usual threshold
_FRESH_S = 30.0  # a search that is older says nothing of the line now
_LEAST_VELOCITY_M_S = 0.1  # below which a share of the flow means little


def triggering_pa(triggers: Triggers, column: int, opening_s: float) -> float:
    """With no test yet, everything is searched."""
    firing = [t.firing_pa(opening_s / period_s) for t, period_s in triggers if t.inner == column]
    return min(firing, default=0.0)


def _smallest_kg_s(
    stretch: Stretch, acoustics: Acoustics, triggers: Triggers, opening_s: float, *, lately: bool
) -> float:
    sds_pa, firing_pa = [], []
    ratios = stretch.threshold_ratios() if lately else [1.0, 1.0]
    for end, observer, ratio in zip(stretch.ends, stretch.observers(), ratios, strict=True):
        sds_pa.append(ratio * step_sd_pa(observer, end.shapes, opening_s, stretch.period_s))
        firing_pa.append(triggering_pa(triggers, end.station.inner(end.side).column, opening_s))
    drop_pa = smallest_drop_pa(sds_pa, firing_pa, stretch.transit.fading)
    return acoustics.rate_kg_s(drop_pa, stretch.speed_m_s)


def wave_cover(
    locator: Locator, acoustics: Acoustics, triggers: Triggers, now_s: float, healthy_s: float
) -> Cover:
    active, stations = locator.active, locator.stations
    used = {t for s in active.values() for end in s.ends for t in end.station.transducers}
    lacking = ", ".join(t.name for s in stations for t in s.transducers if t not in used)
    if not active:
        cause = f"two stations are needed, and there is no usable fast reading of {lacking}"
        return Cover(f"No detection by pressure wave: {cause}.", True, reason=cause)
    # A stretch across a station counts only while that station is out of use.
    needed = [s for (i, j), s in active.items() if j == i + 1 or (i, i + 1) not in active]
    if not all(stretch.is_ready for stretch in needed) or now_s <= healthy_s:
        cause = "the line's noise is still being learned"
        return Cover(
            f"No detection by pressure wave yet: {cause}.", True, {"calibrating": True}, cause
        )
    # No figure is stated for a leak that opens more slowly than the filters reach back.
    openings_s = [
        min(s, *(OPENINGS_BEFORE * stretch.openings[-1] for stretch in needed)) for s in OPENINGS_S
    ]
    quick, slow = (
        max(_smallest_kg_s(s, acoustics, triggers, opening_s, lately=False) for s in needed)
        for opening_s in openings_s
    )
    if quick > MOST_FLOWS * max(acoustics.usual_flow_kg_s(s.pressure_pa) for s in needed):
        cause = "a wave fades below the noise between the stations"
        return Cover(f"No detection by pressure wave: {cause}.", True, reason=cause)
    flow = min(abs(stretch.flow_kg_s) for stretch in needed)
    moving = all(stretch.velocity_m_s > _LEAST_VELOCITY_M_S for stretch in needed)
    share = f" (about {percent(quick / flow)} of the flow)" if moving else ""
    delay_s = math.ceil(max(s.transit.time_s + s.tail_s for s in needed) + SEARCH_S)
    summary = (
        f"Pressure waves find a leak of {rounded(quick, 2)} kg/s{share} that opens within "
        f"{openings_s[0]:.2g} s, or of {rounded(slow, 2)} kg/s within {openings_s[1]:.2g} s, "
        f"{_places(needed)}. The alarm comes within {span(delay_s)}. "
        "A leak that opens slowly makes no wave."
    )
    figures: dict[str, Any] = {"smallest_leak_kg_s": max(quick, slow)}
    fresh = [stretch for stretch in needed if stretch.searched_s > now_s - _FRESH_S]
    if any(max(stretch.threshold_ratios()) > _RINGING for stretch in fresh):
        now = max(_smallest_kg_s(s, acoustics, triggers, openings_s[1], lately=True) for s in fresh)
        figures["smallest_leak_now_kg_s"] = now = max(now, quick, slow)
        summary += f" During surges the limit is {rounded(now, 2)} kg/s."
    best = min(needed, key=lambda stretch: stretch.transit.time_sd)
    known = "measured as" if best.transit.measured else "not measured yet, and is assumed to be"
    spread = (
        f"{best.speed_m_s:.0f} ± {math.ceil(INTERVAL_95 * best.transit.time_sd * best.speed_m_s)}"
    )
    summary += f" The wave speed is {known} {spread} m/s."
    summary += f" There is no usable fast reading of {lacking}." if lacking else ""
    figures["waves"] = {
        "smallest_leak_kg_s": {f"{openings_s[0]:.2g} s": quick, f"{openings_s[1]:.2g} s": slow},
        "wave_speed_m_s": best.speed_m_s,
        "wave_speed_sd_m_s": best.transit.time_sd * best.speed_m_s,
        "wave_speed_measured": best.transit.measured,
        "clock_sd_s": max(stretch.clock_sd_s for stretch in needed),
    }
    return Cover(summary, False, figures)


def _places(stretches: Sequence[Stretch]) -> str:
    ordered = sorted(stretches, key=lambda stretch: stretch.start_m)
    ends_m = [ordered[0].start_m]
    for one, other in pairwise(ordered):
        if one.ends[1].station != other.ends[0].station:
            ends_m += [one.start_m + one.length_m, other.start_m]
    ends_m.append(ordered[-1].start_m + ordered[-1].length_m)
    spans = zip(ends_m[::2], ends_m[1::2], strict=True)
    return " and ".join(f"from {distance(start)} to {distance(end)}" for start, end in spans)
