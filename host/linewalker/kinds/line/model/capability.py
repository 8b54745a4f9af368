"""What a line of any plumbing can detect, from its file alone."""

import math

import numpy as np

from linewalker.base.diagnosis import Capability
from linewalker.base.events import percent, span
from linewalker.base.samples import Block, Floats
from linewalker.base.section import Section
from linewalker.base.units import STANDARD_K
from linewalker.kinds.line.model.diagnosis import LineDiagnosis, shortfall
from linewalker.kinds.line.model.limit import Limits, flow_words
from linewalker.kinds.line.site import AnyLineSite
from linewalker.network.graph import Network
from linewalker.network.hydraulics import GRAVITY, density_law, pipe_resistance

# Each pair is a liquid's and a gas's.
_USUAL_PA, _USUAL_M_S = (40e5, 60e5), (1.0, 4.0)
_NOISE = {"pressure": 0.0005, "flow": 0.002}  # of the reading
_USUAL_PERIOD_S, _TICKS = 5.0, 120
_LEAST_SHARE = 0.3  # of the inlet's pressure, that is left at any place


def steady_line(site: AnyLineSite, network: Network) -> tuple[Floats, Floats]:
    """Each junction's pressure and each link's flow, at the stated operating point or a usual one.

    A pump is taken to restore the inlet's pressure.
    """
    line = site.line
    inlet_pa = line.nominal.inlet_pressure or _USUAL_PA[line.fluid.is_gas]
    flows, are_stated = network.usual_flows()
    if not are_stated:
        widest = max(network.links, key=lambda link: link.area_m2)
        rho = density_law(widest.fluid, inlet_pa, STANDARD_K)[0]
        flows *= line.nominal_flow_kg_s() or rho * widest.area_m2 * _USUAL_M_S[line.fluid.is_gas]
    p = np.full(len(network.junctions), inlet_pa)
    for link, flow in zip(network.links, flows, strict=True):
        rho = density_law(link.fluid, p[link.start], STANDARD_K)[0]
        drop = pipe_resistance(link, flow, rho) * flow**2 if link.is_pipe else 0.0
        left = max(p[link.start] - drop - rho * GRAVITY * link.rise_m, _LEAST_SHARE * inlet_pa)
        p[link.end] = inlet_pa if link.kind == "pump" else left
    return p, flows


def _steady_log(site: AnyLineSite, diagnosis: LineDiagnosis) -> Block:
    """A row a tick, with the noise of the mean of its samples."""
    network = diagnosis.grid.network
    p, flows = steady_line(site, network)
    period_s = site.line.sample_period or _USUAL_PERIOD_S
    tick_s = max(diagnosis.tick_s, period_s)
    values = np.full((_TICKS, len(site.channels)), np.nan)
    noise = np.random.default_rng(0).standard_normal(values.shape) * math.sqrt(period_s / tick_s)
    for i in diagnosis.grid.columns:
        channel, place = site.channels[i], network.places[i]
        level, size = p[network.junction_at(place) or 0], p.max()
        if channel.measures == "flow":
            through = not channel.offtake or network.junction_at(place) in network.sinks
            level, size = network.metered(place) @ flows * through, flows.max()
        values[:, i] = level + noise[:, i] * (
            site.scales[i].noise or _NOISE[channel.measures] * size
        )
    return Block.of((np.arange(_TICKS) + 0.5) * tick_s, values)


def assess_plumbing(site: AnyLineSite) -> Capability:
    diagnosis = LineDiagnosis(site, math.inf)
    grid = diagnosis.grid
    if why := shortfall(grid, np.ones(len(grid.columns), bool)):
        return Capability([Section("Leaks", f"The line's model is blind: {why}.")], {"blind": True})
    diagnosis.feed(_steady_log(site, diagnosis))
    estimator = diagnosis.estimator
    if not (estimator and estimator.gain):
        raise site.refusal("line.nominal", "gives an operating point that cannot be modelled")
    limits, flow = Limits.of(estimator), estimator.space.flow
    figures = {"blind": False, "flow_kg_s": flow, **limits.figures(estimator)}
    pipes = [("Pipe", "Smallest leak", "Of the flow")] + [
        (name, flow_words(size), percent(size / flow))
        if math.isfinite(size)
        else (name, "not watched", "")
        for name, size in limits.by_pipe.items()
    ]
    text = (
        f"A sudden leak is found within {span(limits.window_s, 2)}, on a steady line that carries "
        f"{flow_words(flow)}. That is with the stated or usual flow and errors of the "
        "instruments: analyze a healthy log with --baseline to learn the real ones."
    )
    sensors = [("Sensor", "Smallest bias", "Cannot be told from")]
    for j, (name, size) in enumerate(figures["smallest_bias"].items()):
        like = grid.leak_like(j) if grid.is_meter[j] else None
        alike = f"a leak beside it, if it reads {'high' if like[1] > 0 else 'low'}" if like else ""
        unit = site.channels[grid.columns[j]].unit
        sensors.append(
            (name, f"{size:.2g} {unit}" if math.isfinite(size) else "not checked", alike)
        )
    unused = ", ".join(figures["unused_channels"])
    note = f"The model does not use {unused}." if unused else ""
    return Capability([Section("Leaks", text, pipes), Section("Sensors", note, sensors)], figures)
