"""What pressure waves would find, from a site file alone, and what more transducers would gain."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Capability
from linewalker.base.events import distance, rounded
from linewalker.base.section import Section
from linewalker.kinds.line.site import AnyLineSite, LineSite
from linewalker.kinds.line.waves.acoustics import Acoustics
from linewalker.kinds.line.waves.design import (
    FEWEST_TRANSIT_ROWS,
    SAMPLES_A_ROW,
    node_row_s,
    node_stations,
    row_s,
    shortest_transit_s,
    stated_noise_pa,
)
from linewalker.kinds.line.waves.layout import SLOWEST_HZ, WaveStation, find_stations
from linewalker.kinds.line.waves.matched import design_shapes, openings_s
from linewalker.kinds.line.waves.observers import Observer
from linewalker.kinds.line.waves.reach import (
    MOST_FLOWS,
    OPENINGS_S,
    smallest_drop_pa,
    step_sd_pa,
)
from linewalker.kinds.line.waves.recording import Recording
from linewalker.kinds.line.waves.runs import find_runs
from linewalker.kinds.line.waves.trigger import design_tests
from linewalker.signals.spectrum import SEGMENT, NoiseSpectrum

_TITLE = "Pressure waves"
_MOST_NAMED = 4
_SUPPOSED_HZ = 100.0  # for a site whose nodes are slow
_WANDER_PA, _WANDER_S = 1000.0, 1.0  # of the pressure at a pump or a regulator
_PAIR_S = 0.1  # the way between a suggested pair's transducers
_SPLINE_POWER = 12  # reading the history multiplies its spectrum by this power of a sinc


def assess_waves(site: AnyLineSite) -> Capability:
    if not isinstance(site, LineSite):
        runs = [(run.name, _listed(find_stations(run.site))) for run in find_runs(site)]
        text = (
            f"A log of {SLOWEST_HZ:g} Hz or more is searched for a sudden leak's pressure wave. "
            "The nodes of this site do not detect waves."
        )
        return Capability([Section(_TITLE, text, [("In", "Timed at"), *runs])] * bool(runs), {})
    listening, acoustics = node_stations(site), Acoustics.of(site.line)
    if not (stations := listening or find_stations(site)):
        text = "With a fast pressure transducer near each end, a sudden leak is found by its wave."
        return Capability([Section(_TITLE, text)], {"waves": None})
    least_hz = max(SLOWEST_HZ, FEWEST_TRANSIT_ROWS / shortest_transit_s(stations, acoustics))
    if listening:
        nodes = {transducer.node for station in stations for transducer in station.transducers}
        hz = min(node.rate for node in site.nodes if node.name in nodes)
        period_s = node_row_s(site, stations)
        text = "The nodes detect a sudden leak's pressure wave"
    else:
        hz = max(_SUPPOSED_HZ, 10 ** math.ceil(math.log10(least_hz)))
        period_s = max(row_s(stations, acoustics), 1 / hz)
        text = (
            f"Detecting pressure waves needs {math.ceil(least_hz)} Hz or more, from nodes or in a "
            f"log; this site's nodes are slower. At {hz:g} Hz they would be detected"
        )
    text += f" at {_listed(stations)}."
    figures: dict[str, Any] = {"live": bool(listening), "stations": [s.name for s in stations]}
    if not (point := acoustics.operating_point()):
        text += " Give line.nominal to learn how small a leak is found, or analyze a healthy log."
        return Capability([Section(_TITLE, text + _advice(stations))], {"waves": figures})
    rows = [("Transducers", *(f"Opens in {s:g} s, kg/s" for s in OPENINGS_S), "Of the flow")]
    noise_pa = max(stated_noise_pa(site, t.column) for s in stations for t in s.transducers)
    figures["smallest_leak_kg_s"] = {}
    for name, layout in _layouts(stations, acoustics).items():
        rates = _smallest_kg_s(layout, acoustics, point, noise_pa / math.sqrt(hz), period_s)
        most = MOST_FLOWS * acoustics.usual_flow_kg_s(point[1])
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


def _listed(stations: list[WaveStation]) -> str:
    if len(stations) > _MOST_NAMED:
        return f"{len(stations)} stations, from {stations[0].name} to {stations[-1].name}"
    return "; ".join(map(_named, stations))


def _named(station: WaveStation) -> str:
    apart = f", {distance(station.spacing_m)} apart" if station.is_pair else ""
    return f"{station.name} ({distance(station.at_m)}{apart})"


def _advice(stations: list[WaveStation]) -> str:
    if all(station.is_pair for station in stations):
        return ""
    text = (
        " A second transducer, on the same node, tells which way a wave goes. The station then "
        "detects a leak while pumps and valves move, or beside a tank, and gives its rate."
    )
    third = " A third station would tell a leak from two valves or pumps that move at once."
    return text + third * (len(stations) == 2)


def _layouts(stations: list[WaveStation], acoustics: Acoustics) -> dict[str, list[WaveStation]]:
    layouts = {"as they are": stations}
    gaps_m = np.diff([station.at_m for station in stations])
    spacing_m = float(f"{min(_PAIR_S * acoustics.speed_m_s, gaps_m.min() / 10):.2g}")
    if not all(station.is_pair for station in stations):
        layouts[f"a second {distance(spacing_m)} from each single"] = [
            s if s.is_pair else _moved(s, 0.0, spacing_m) for s in stations
        ]
    k = int(gaps_m.argmax())
    middle = _moved(stations[k], gaps_m[k] / 2, stations[k].spacing_m)
    name = f"a further {'pair' if middle.is_pair else 'station'} at {distance(middle.at_m)}"
    return layouts | {name: [*stations[: k + 1], middle, *stations[k + 1 :]]}


def _moved(station: WaveStation, by_m: float, spacing_m: float) -> WaveStation:
    first = replace(station.transducers[0], at_m=station.transducers[0].at_m + by_m)
    second = replace(first, at_m=first.at_m + spacing_m)
    return WaveStation((first, second) if spacing_m else (first,))


def _smallest_kg_s(
    stations: list[WaveStation], acoustics: Acoustics, point: tuple[float, float],
    noise_pa_root_s: float, period_s: float,
) -> list[float]:  # fmt: skip
    speed, sample_s = acoustics.speed_m_s, period_s / SAMPLES_A_ROW
    cycles = np.linspace(0, 0.5, SEGMENT // 2 + 1)
    white = np.full(len(cycles), noise_pa_root_s**2 / period_s)
    corner = period_s / (2 * np.pi * _WANDER_S)
    wander = _WANDER_PA**2 / (np.pi * corner) / (1 + (cycles / corner) ** 2)
    worst = np.zeros(len(OPENINGS_S))
    for two in pairwise(stations):
        length_m = two[1].at_m - two[0].at_m
        fading = -acoustics.fading_per_m(*point) * length_m
        sds_pa, firing_pa = [], []
        for station, side in zip(two, (1, -1), strict=True):
            observer, noise = Observer(Recording(0), station, side, 1 / speed), NoiseSpectrum()
            far = math.exp(2 * fading)
            spectrum = 2 * white * (1 + far) if station.is_pair else white + wander * (1 + far)
            if station.is_pair and not all(s.is_pair for s in two):
                spectrum += (
                    far * wander * 4 * np.sin(np.pi * cycles * observer.width_s / period_s) ** 2
                )
            noise.assume(spectrum * np.sinc(cycles) ** _SPLINE_POWER)
            openings = openings_s(period_s, length_m / speed)
            shapes = design_shapes(observer, noise, openings, [0.0], period_s)
            sds_pa.append([step_sd_pa(observer, shapes, s, period_s) for s in OPENINGS_S])
            sample_pa = {t.column: noise_pa_root_s / sample_s**0.5 for t in station.transducers}
            tests = design_tests([station] * 2, speed, sample_s, period_s)
            tests = [test.for_white_noise(sample_pa) for test in tests]
            firing_pa.append([min(t.firing_pa(s / sample_s) for t in tests) for s in OPENINGS_S])
        cases = zip(np.transpose(sds_pa), np.transpose(firing_pa), strict=True)
        worst = np.maximum(worst, [smallest_drop_pa(*case, fading) for case in cases])
    return [acoustics.rate_kg_s(float(drop_pa), speed) for drop_pa in worst]
