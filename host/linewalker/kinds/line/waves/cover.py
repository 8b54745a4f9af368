"""Says what pressure waves can find now, or why they find nothing."""

import math
from typing import Any

from linewalker.base.diagnosis import Cover
from linewalker.base.events import INTERVAL_95, percent, rounded, span
from linewalker.kinds.line.waves.layout import exceptions, where_timed
from linewalker.kinds.line.waves.locator import SEARCH_S, Locator
from linewalker.kinds.line.waves.matched import OPENINGS_BEFORE
from linewalker.kinds.line.waves.reach import MOST_FLOWS, OPENINGS_S, smallest_kg_s, step_sd_pa
from linewalker.kinds.line.waves.stretch import Stretch
from linewalker.kinds.line.waves.trigger import Test

Triggers = list[tuple[Test, float]]  # each with its node's period

_RINGING = 1.5  # times the usual threshold
_FRESH_S = 30.0  # a search that is older says nothing of the line now
_LEAST_VELOCITY_M_S = 0.1  # below which a share of the flow means little


def _smallest_kg_s(
    stretch: Stretch, triggers: Triggers, opening_s: float, *, lately: bool
) -> float:
    sds_pa, firing_pa = [], []
    ratios = stretch.threshold_ratios() if lately else [1.0, 1.0]
    for end, observer, ratio in zip(stretch.ends, stretch.observers(), ratios, strict=True):
        sds_pa.append(ratio * step_sd_pa(observer, end.shapes, opening_s, stretch.period_s))
        own = [
            (test, period_s)
            for test, period_s in triggers
            if test.inner == end.station.inner.column
        ]
        # With no test yet, everything is searched.
        firing_pa.append(min((t.firing_pa(opening_s / s) for t, s in own), default=0.0))
    transit = stretch.transit
    return smallest_kg_s(stretch.route, sds_pa, firing_pa, transit.fading) * transit.slowness


def wave_cover(locator: Locator, triggers: Triggers, now_s: float, healthy_s: float) -> Cover:
    active = locator.active
    used = {t for stretch in active for end in stretch.ends for t in end.station.transducers}
    lacking = ", ".join(t.name for t in locator.layout.transducers if t not in used)
    if not active:
        cause = f"two stations are needed, and there is no usable fast reading of {lacking}"
        return Cover(f"No detection by pressure wave: {cause}.", True, reason=cause)
    needed = [stretch for stretch, middle in active.items() if not middle]
    if not all(stretch.is_ready for stretch in needed) or now_s <= healthy_s:
        cause = "the line's noise is still being learned"
        return Cover(
            f"No detection by pressure wave yet: {cause}.", True, {"calibrating": True}, cause
        )
    # No figure is stated for a leak that opens more slowly than the filters reach back.
    openings_s = [
        min(s, *(OPENINGS_BEFORE * stretch.openings[-1] for stretch in needed)) for s in OPENINGS_S
    ]
    rates = {
        s: [_smallest_kg_s(s, triggers, opening_s, lately=False) for opening_s in openings_s]
        for s in needed
    }
    faded = [
        s
        for s in needed
        if rates[s][0] > MOST_FLOWS * s.route.acoustics.usual_flow_kg_s(s.pressure_pa)
    ]
    if not (needed := [stretch for stretch in needed if stretch not in faded]):
        cause = "a wave fades below the noise between the stations"
        return Cover(f"No detection by pressure wave: {cause}.", True, reason=cause)
    quick, slow = map(max, zip(*(rates[stretch] for stretch in needed), strict=True))
    deaf = {link for stretch in faded for link in stretch.route.way}
    routes = [s.route for s in active if s in needed or deaf.isdisjoint(s.route.way)]
    flow = min(abs(stretch.flow_kg_s) for stretch in needed)
    moving = all(s.route.has_one_flow and s.velocity_m_s > _LEAST_VELOCITY_M_S for s in needed)
    share = f" (about {percent(quick / flow)} of the flow)" if moving else ""
    delay_s = math.ceil(max(s.transit.time_s + s.tail_s for s in needed) + SEARCH_S)
    summary = (
        f"Pressure waves find a leak of {rounded(quick, 2)} kg/s{share} that opens within "
        f"{openings_s[0]:.2g} s, or of {rounded(slow, 2)} kg/s within {openings_s[1]:.2g} s, "
        f"{where_timed(routes)}. The alarm comes within {span(delay_s)}. "
        f"A leak that opens slowly makes no wave.{exceptions(routes)}"
    )
    figures: dict[str, Any] = {"smallest_leak_kg_s": max(quick, slow)}
    fresh = [stretch for stretch in needed if stretch.searched_s > now_s - _FRESH_S]
    if any(max(stretch.threshold_ratios()) > _RINGING for stretch in fresh):
        now = max(_smallest_kg_s(s, triggers, openings_s[1], lately=True) for s in fresh)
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
