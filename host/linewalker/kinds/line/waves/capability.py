"""What pressure waves would find, from a site file alone, and what more transducers would gain."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from linewalker.base.diagnosis import Capability
from linewalker.base.events import distance, first_few, rounded
from linewalker.base.section import Section
from linewalker.kinds.line.site import AnyLineSite
from linewalker.kinds.line.waves.acoustics import operating_point
from linewalker.kinds.line.waves.design import (
    FEWEST_TRANSIT_ROWS,
    SAMPLES_A_ROW,
    Listeners,
    row_s,
    stated_noise_pa,
)
from linewalker.kinds.line.waves.layout import SLOWEST_HZ, Layout, exceptions, where_timed
from linewalker.kinds.line.waves.matched import design_shapes, openings_s
from linewalker.kinds.line.waves.observers import Observer
from linewalker.kinds.line.waves.reach import MOST_FLOWS, OPENINGS_S, smallest_kg_s, step_sd_pa
from linewalker.kinds.line.waves.recording import Recording, power_passed
from linewalker.kinds.line.waves.route import Route, WaveStation
from linewalker.kinds.line.waves.trigger import design_tests
from linewalker.signals.spectrum import SEGMENT, NoiseSpectrum

_TITLE = "Pressure waves"
_WANDER_PA, _WANDER_S = 1000.0, 1.0  # of the pressure at a pump or a regulator
_PAIR_S = 0.1  # the way between a suggested pair's transducers


class _Case(NamedTuple):
    """A route, or a `part` of its length, with these stations at its ends."""

    route: Route
    stations: list[WaveStation]
    part: float = 1.0


def assess_waves(site: AnyLineSite) -> Capability:
    listeners, logged = Listeners(site), Layout(site)
    if not logged.routes:
        text = "With a fast pressure transducer near each end, a sudden leak is found by its wave."
        return Capability([Section(_TITLE, text)], {"waves": None})
    if is_live := bool(listeners.layout.routes):
        layout, period_s = listeners.layout, listeners.row_s
        hz = min(node.rate for node in listeners.nodes)
        text = "The nodes detect a sudden leak's pressure wave"
    else:
        layout, least_hz = logged, _least_hz(logged)
        hz = 10 ** math.ceil(math.log10(least_hz))
        period_s = max(row_s(layout), 1 / hz)
        text = (
            f"Detecting pressure waves needs {least_hz} Hz or more, from nodes or in a "
            f"log; this site's nodes are slower. At {hz:g} Hz they would be detected"
        )
    stations, routes = layout.stations, layout.neighbours
    named = (s.name + f" ({distance(s.spacing_m)} apart)" * s.is_pair for s in stations)
    text += f" at {first_few(named)}.{_stretches(layout, logged)}"
    figures: dict[str, Any] = {"live": is_live, "stations": [s.name for s in stations]}
    figures["stretches"] = [
        {"between": [station.name for station in route.stations], "through": route.names}
        for route in routes
    ]
    if not (point := operating_point(site.line)):
        text += " Give line.nominal to learn how small a leak is found, or analyze a healthy log."
        return Capability([Section(_TITLE, text + _advice(stations))], {"waves": figures})
    rows = [("Transducers", *(f"Opens in {s:g} s, kg/s" for s in OPENINGS_S), "Of the flow")]
    noise_pa = max(stated_noise_pa(site, t.column) for t in layout.transducers)
    figures["smallest_leak_kg_s"] = {}
    # Every pipe is taken to have the velocity that the nominal flow has in the widest.
    widest = max((route.acoustics for route in routes), key=lambda one: one.pipe.area_m2)
    flux = point[0] / widest.pipe.area_m2
    for name, cases in _layouts(routes).items():
        each = [
            _smallest_kg_s(c, flux, point[1], noise_pa / math.sqrt(hz), period_s) for c in cases
        ]
        rates, most = np.max(each, axis=0).tolist(), MOST_FLOWS * widest.usual_flow_kg_s(point[1])
        found = [rate if rate < most else None for rate in rates]
        share = " to ".join(rounded(100 * r / abs(point[0]), 2) for r in found if r and point[0])
        cells = (rounded(rate, 2) if rate else "none: the wave dies out" for rate in found)
        rows.append((name, *cells, share and f"{share} %"))
        figures["smallest_leak_kg_s"][name] = dict(zip(("0.1 s", "1 s"), found, strict=True))
    if not any(any(rates.values()) for rates in figures["smallest_leak_kg_s"].values()):
        text = "A leak's pressure wave dies out before it reaches the transducers of this line."
        return Capability([Section(_TITLE, text)], {"waves": figures})
    text += (
        f" The table is for the worst place, with {rounded(noise_pa, 2)} Pa of white noise, and "
        f"end pressures that vary by {_WANDER_PA:g} Pa. A leak that opens slowly makes no wave."
    )
    return Capability([Section(_TITLE, text + _advice(stations), rows)], {"waves": figures})


def _least_hz(layout: Layout) -> int:
    transit_s = min(route.stated_s for route in layout.routes)
    return math.ceil(max(SLOWEST_HZ, FEWEST_TRANSIT_ROWS / transit_s))


def _stretches(layout: Layout, logged: Layout) -> str:
    pipework, routes = layout.pipework, list(layout.routes)
    text = f" Waves are timed {where_timed(routes)}."
    timed, in_logs = ({i for r in one.routes for i in r.watched()} for one in (layout, logged))
    if in_logs - timed:
        rest = pipework.describe(in_logs - timed)
        text += f" Only a log of {_least_hz(logged)} Hz or more times them {rest}."
    names = {pipework.links[i].name for i in timed | in_logs}
    if untimed := {i for i in pipework.pipes if pipework.links[i].name not in names}:
        text += f" They are not timed {pipework.describe(untimed)}."
    return text + exceptions(routes)


def _advice(stations: list[WaveStation]) -> str:
    if all(station.is_pair for station in stations):
        return ""
    text = (
        " A second transducer, on the same node, tells which way a wave goes. The station then "
        "detects a leak while pumps and valves move, or beside a tank, and gives its rate."
    )
    third = " A third station would tell a leak from two valves or pumps that move at once."
    return text + third * (len(stations) == 2)


def _layouts(routes: list[Route]) -> dict[str, list[_Case]]:
    cases = [_Case(route, list(route.stations)) for route in routes]
    layouts, speed_m_s = {"as they are": cases}, routes[0].acoustics.speed_m_s
    spacing_m = float(f"{min(_PAIR_S * speed_m_s, *(r.length_m / 10 for r in routes)):.2g}")
    if not all(route.has_pairs for route in routes):
        pair: dict[str, Any] = {"spacing_m": spacing_m, "spacing_s": spacing_m / speed_m_s}
        layouts[f"a second {distance(spacing_m)} from each single"] = [
            _Case(r, [s if s.is_pair else replace(s, **pair) for s in r.stations]) for r in routes
        ]
    longest = max(routes, key=lambda route: route.length_m)
    first, second = longest.stations
    pipe, at_m = longest.pipework.site_place(longest.place(0.5))
    name = f"a further {'pair' if first.is_pair else 'station'} at {distance(at_m)}"
    halves = [_Case(longest, [first, other], 0.5) for other in (first, second)]
    others = [case for case in cases if case.route is not longest]
    return layouts | {name + f" of {pipe}" * bool(pipe): others + halves}


def _smallest_kg_s(
    case: _Case, flux_kg_m2_s: float, pressure_pa: float, noise_pa_root_s: float, period_s: float
) -> list[float]:
    (route, two, part), sample_s = case, period_s / SAMPLES_A_ROW
    fading = part * route.acoustics.fading(flux_kg_m2_s * route.acoustics.pipe.area_m2, pressure_pa)
    cycles = np.linspace(0, 0.5, SEGMENT // 2 + 1)
    white = np.full(len(cycles), noise_pa_root_s**2 / period_s)
    corner = period_s / (2 * np.pi * _WANDER_S)
    wander = _WANDER_PA**2 / (np.pi * corner) / (1 + (cycles / corner) ** 2)
    far, sds_pa, firing_pa = math.exp(2 * fading), [], []
    for station in two:
        observer, noise = Observer(Recording(0), station), NoiseSpectrum()
        spectrum = 2 * white * (1 + far) if station.is_pair else white + wander * (1 + far)
        if station.is_pair and not all(s.is_pair for s in two):
            spectrum += far * wander * 4 * np.sin(np.pi * cycles * observer.width_s / period_s) ** 2
        noise.assume(spectrum * power_passed(cycles))
        openings = openings_s(period_s, part * route.stated_s)
        shapes = design_shapes(observer, noise, openings, [0.0], period_s)
        sds_pa.append([step_sd_pa(observer, shapes, s, period_s) for s in OPENINGS_S])
        sample_pa = {t.column: noise_pa_root_s / sample_s**0.5 for t in station.transducers}
        tests = [t.for_white_noise(sample_pa) for t in design_tests([station], sample_s, period_s)]
        firing_pa.append([min(t.firing_pa(s / sample_s) for t in tests) for s in OPENINGS_S])
    both = zip(np.transpose(sds_pa), np.transpose(firing_pa), strict=True)
    return [smallest_kg_s(route, *each, fading) for each in both]
