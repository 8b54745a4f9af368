"""What a line's model can detect, from its file alone."""

import math
from typing import Any

import numpy as np
from scipy.optimize import brentq

from linewalker.base.diagnosis import Capability
from linewalker.base.events import percent, rounded, span
from linewalker.base.samples import Block, Floats
from linewalker.base.section import Section
from linewalker.base.units import STANDARD_K
from linewalker.kinds.line.model.diagnosis import LineDiagnosis
from linewalker.kinds.line.model.outlook import Outlook, scope_words
from linewalker.kinds.line.site import USUAL_NOISE, AnyLineSite, LineSite
from linewalker.network.graph import Network
from linewalker.network.hydraulics import GRAVITY, density_law, pipe_resistance

_USUAL_PA, _USUAL_M_S = (40e5, 60e5), (1.0, 4.0)  # a liquid's, and a gas's
_USUAL_PERIOD_S, _TICKS, _MOST_SAMPLES = 5.0, 48, 8  # more in a tick are stood in for by these
_LEAST_SHARE = 0.1  # of the inlet's pressure, that is left at any place
_SPANS_S = 60.0, 600.0, 1800.0, 7200.0, 21600.0
_NO_NOMINAL = (
    "To say how small a leak is found, line.nominal needs two of inlet_pressure, outlet_pressure "
    "and flow. Or analyze a healthy log, which gives the figure for the sensors as they really are."
)


def steady_line(site: AnyLineSite, network: Network) -> tuple[Floats, Floats]:
    """Each junction's pressure and each link's flow, at the stated operating point or a usual one.

    A pump is taken to restore the inlet's pressure.
    """
    nominal, is_gas = site.line.nominal, site.line.fluid.is_gas
    inlet_pa = nominal.inlet_pressure or nominal.outlet_pressure or _USUAL_PA[is_gas]
    flows, are_stated = network.usual_flows()
    if not are_stated:
        widest = max(network.links, key=lambda link: link.area_m2)
        rho = density_law(widest.fluid, inlet_pa, STANDARD_K)[0]
        flows *= site.line.nominal_flow_kg_s() or rho * widest.area_m2 * _USUAL_M_S[is_gas]

    def pressures(inlet_pa: float, factor: float = 1.0) -> Floats:
        p = np.full(len(network.junctions), inlet_pa)
        for link, flow in zip(network.links, factor * flows, strict=True):
            rho = density_law(link.fluid, p[link.start], STANDARD_K)[0]
            drop = pipe_resistance(link, flow, rho) * flow**2 if link.is_pipe else 0.0
            left = max(p[link.start] - drop - rho * GRAVITY * link.rise_m, _LEAST_SHARE * inlet_pa)
            p[link.end] = inlet_pa if link.kind == "pump" else left
        return p

    outlet, outlet_pa = network.sinks[-1], nominal.outlet_pressure
    if outlet_pa and not nominal.inlet_pressure:
        inlet_pa += outlet_pa - pressures(inlet_pa)[outlet]
    elif outlet_pa and pressures(inlet_pa, 0)[outlet] > outlet_pa > _LEAST_SHARE * inlet_pa:
        flows = flows * brentq(
            lambda factor: pressures(inlet_pa, factor)[outlet] - outlet_pa, 0, 1e3
        )
    return pressures(inlet_pa), flows


def _steady_log(site: AnyLineSite, diagnosis: LineDiagnosis, period_s: float) -> Block:
    network, line = diagnosis.grid.network, site.line
    p, flows = steady_line(site, network)
    spacing_s = max(period_s, diagnosis.tick_s / _MOST_SAMPLES)
    t_s = np.arange(0, _TICKS * max(diagnosis.tick_s, period_s), spacing_s)
    noise = np.random.default_rng(0).standard_normal((len(t_s), len(site.channels)))
    values = noise * math.sqrt(period_s / spacing_s)
    for i, (channel, place) in enumerate(zip(site.channels, network.places, strict=True)):
        junction = network.junction_at(place) or 0
        level = size = {"pressure": p[junction], "density": line.fluid.density}.get(
            channel.measures, line.ground_temperature or STANDARD_K
        )
        if channel.measures == "flow":
            through = not channel.offtake or junction in network.sinks
            level, size = network.metered(place) @ flows * through, flows.max()
        sd = site.scales[i].noise or USUAL_NOISE.get(channel.measures, 0) * (size or 0)
        values[:, i] = (level or 0) + sd * values[:, i]
    return Block.of(t_s, values)


def assess_model(site: AnyLineSite) -> Capability:
    # A baseline that never ends, so that made-up noise raises nothing.
    diagnosis, line = LineDiagnosis(site, math.inf), site.line
    grid, is_plain = diagnosis.grid, isinstance(site, LineSite) and not line.is_thermal
    if why := grid.shortfall(np.ones(len(grid.columns), bool)):
        figures: dict[str, Any] = {"blind": True, "reason": why, "not_validated": grid.names}
        return Capability(
            [Section("Leaks", f"Blind to leaks: {why}.")], figures | {"validated": []}
        )
    figures = {"blind": False, "leak_channels": grid.names, "unused_channels": grid.unused}
    watched = " ".join([f"The model uses {len(grid.names)} sensors.", *scope_words(site, grid)])
    if is_plain and len(line.nominal.model_fields_set - {"inlet_temperature"}) < 2:
        sections = [Section("Detection limit", f"{watched} {_NO_NOMINAL}")]
        return Capability(sections, figures | {"smallest_leak_kg_s": None})
    period_s = line.sample_period or _USUAL_PERIOD_S
    diagnosis.feed(_steady_log(site, diagnosis, period_s))
    if line.fluid.composition and not diagnosis.estimator:
        raise site.refusal("line.fluid.composition", diagnosis.trouble)
    if not (diagnosis.estimator and diagnosis.estimator.typical):
        raise site.refusal("line.nominal", "gives an operating point that cannot be modelled")
    outlook, space = Outlook(diagnosis.estimator), diagnosis.estimator.space
    figures |= outlook.figures | {"flow_kg_s": space.flow, "settling_s": space.settling_s}
    if not outlook.limits.sudden_kg_s:
        return Capability([Section("Leaks", f"{watched} It would find no leak.")], figures)
    sizes = {span(span_s): outlook.limits.within(span_s) for span_s in _SPANS_S}
    sizes = {name: size for name, size in sizes.items() if size < space.flow}
    figures |= {"smallest_leak_kg_s": sizes} if is_plain else {}
    rows = [("Found within", "Sudden leak, kg/s", "Of the flow")]
    if line.pipe_names:
        rows[0], sizes = (
            (f"Pipe, found within {span(outlook.limits.window_s, 2)}", *rows[0][1:]),
            outlook.by_pipe,
        )
    for name, size in sizes.items():
        cells = (
            (rounded(size, 2), percent(size / space.flow))
            if size < math.inf
            else ("not watched", "")
        )
        rows.append((name, *cells))
    text = (
        f"The limit is for the worst place on a steady line that carries {rounded(space.flow, 3)} "
        f"kg/s, sampled every {span(period_s)}. {outlook.budget.words(space.flow)} This is with "
        "the stated or usual flow and instrument errors: analyze a healthy log with --baseline to "
        "learn the real ones."
    )
    sensors, more = _sensors(site, diagnosis, outlook)
    return Capability(
        [Section("Detection limit", f"{watched} {text}", rows), sensors], figures | more
    )


def _sensors(
    site: AnyLineSite, diagnosis: LineDiagnosis, outlook: Outlook
) -> tuple[Section, dict[str, object]]:
    grid, smallest, alike = diagnosis.grid, outlook.figures["smallest_bias"], dict[str, object]()
    rows = [("Sensor", "Smallest bias", "Looks the same as")]
    for j, (name, size) in enumerate(smallest.items()):
        like, column = grid.leak_like.get(j), grid.columns[j]
        alike |= {name: ["a leak"]} if like else {}
        words = f"a leak beside it, if it reads {'high' if like[1] > 0 else 'low'}" if like else ""
        unit = site.channels[column].unit.removesuffix("g" * bool(site.scales[column].offset))
        rows.append(
            (name, f"{rounded(size, 2)} {unit}" if size < math.inf else "not checked", words)
        )
    return Section("Sensors", rows=rows), {
        "validated": [name for name, size in smallest.items() if size < math.inf],
        "not_validated": [name for name, size in smallest.items() if size == math.inf],
        "cannot_be_told_from": alike,
    }
