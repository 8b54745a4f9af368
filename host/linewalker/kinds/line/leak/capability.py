"""What a line site can detect, from its file alone."""

import math
from dataclasses import replace

import numpy as np

from linewalker.base.diagnosis import Capability
from linewalker.base.errors import InputError
from linewalker.base.events import distance, percent, span
from linewalker.base.samples import Block, Floats
from linewalker.base.section import Section
from linewalker.base.units import STANDARD_K
from linewalker.kinds.line.leak.layout import Layout, Unwatchable, find_layout, whole_line
from linewalker.kinds.line.leak.noise import FLOW_SHARE, PRESSURE_SHARE, channel_noise
from linewalker.kinds.line.leak.pipe import nominal_state, require_fluid
from linewalker.kinds.line.site import LineSite
from linewalker.signals.ticks import tick_length_s

_SPANS_S = (60.0, 600.0, 1800.0, 7200.0, 21600.0)
_USUAL_PERIOD_S = 5.0
_BASELINE_TICKS = 360
_MOST_SAMPLES_A_TICK = 16  # more are stood in for by as many, with less noise


def position_bound_m(
    length_m: float, place: float, leak_kg_s: float, meters_sd: Floats, common_sd: float
) -> float:
    """The Cramér-Rao bound for a small settled leak, given the deviations of the mean readings.

    `common_sd` is what the pressures' noise does to the modelled flow.
    """
    inlet, outlet = place * meters_sd[0], (1 - place) * meters_sd[1]
    return length_m * math.hypot(inlet, outlet, common_sd) / leak_kg_s


def assess_line(site: LineSite) -> Capability:
    try:
        layout = find_layout(site)
    except Unwatchable as why:
        return Capability([Section("Leaks", f"Blind to leaks: {why}.")], {"blind": True})
    require_fluid(site)
    stretch = f"From {distance(layout.start_m)} to {distance(layout.end_m)}"
    watched = f"{stretch}, by {', '.join(layout.names)}. "
    if layout.has_balance:
        watched += "A leak at either end cannot be told from a meter error."
    else:
        watched += (
            "With fewer than two meters only the hydraulic gradient is watched. An unmetered "
            "offtake, a valve or a pig can look like a leak, and a slow leak looks like friction."
        )
    watched += "".join(f" {name} is not used: {why}." for name, why in layout.unused.items())
    figures = {"blind": False, "leak_channels": layout.names, "smallest_leak_kg_s": None}
    figures |= {"unused_channels": list(layout.unused)}
    try:
        section, more = _sensitivity(site, layout)
    except InputError as error:
        if error.place != "line.nominal":
            raise
        text = (
            f"To say how small a leak is found, {error.place} {error.cause}. Or analyze a healthy "
            "log, which gives the figure for the sensors as they really are."
        )
        section, more = Section("Smallest leak", text), {}
    return Capability([Section("Leaks", watched), section], figures | more)


def _steady_log(site: LineSite, layout: Layout) -> tuple[Block, float]:
    """A baseline at the nominal operating point, with white noise; and its flow."""
    line = site.line
    pipe, inlet, outlet, flow = nominal_state(site, whole_line(site))
    truth = []
    for channel in site.channels:
        at = line.position_m(channel.at)
        usual = {
            "pressure": replace(pipe, length=at).outlet_pressure(inlet, flow) if at else inlet,
            "flow": 0.0 if channel.offtake else flow,
            "temperature": line.ground_temperature or STANDARD_K,
            "density": pipe.rho0,
        }
        truth.append(usual[channel.measures])
    tick_s = tick_length_s(replace(pipe, length=layout.length_m).transit_s)
    period_s = line.sample_period or _USUAL_PERIOD_S
    spacing_s = max(period_s, tick_s / _MOST_SAMPLES_A_TICK)
    t_s = np.arange(0, _BASELINE_TICKS * max(tick_s, period_s), spacing_s)
    noise = channel_noise(site, inlet, outlet, flow) * math.sqrt(period_s / spacing_s)
    values = truth + noise * np.random.default_rng(0).standard_normal((len(t_s), len(truth)))
    for i, channel in enumerate(site.channels):
        if step := line.resolution(channel):
            values[:, i] = np.round(values[:, i] / step) * step
    return Block.of(t_s, values), flow


def _sensitivity(site: LineSite, layout: Layout) -> tuple[Section, dict[str, object]]:
    from linewalker.kinds.line.leak.diagnosis import LeakDiagnosis
    from linewalker.kinds.line.leak.sensitivity import Forecast

    block, flow = _steady_log(site, layout)
    # A baseline that never ends, so that made-up noise teaches nothing of wander and drift.
    diagnosis = LeakDiagnosis(site, math.inf)
    diagnosis.feed(block)
    if not diagnosis.history:
        raise site.refusal("line.nominal", "gives an operating point that cannot be modelled")
    forecast, budget = Forecast(diagnosis.history), diagnosis.history.budget
    seen, (ages_s, sds) = forecast.sensitivity(), forecast.deviations(_SPANS_S[-1]).T
    rows, smallest = [("Sudden, within", "Smallest leak, kg/s", "Of the flow")], {}
    for span_s in _SPANS_S:
        rate = float(forecast.smallest_kg_s(np.interp(span_s - forecast.delay_s, ages_s, sds)))
        if span_s > forecast.delay_s + budget.step_s and rate < budget.flow_scale:
            smallest[span(span_s)] = rate
            share = percent(rate / abs(flow)) if flow else ""
            rows.append((span(span_s), f"{rate:.2g}", share))
    period_s = site.line.sample_period or _USUAL_PERIOD_S
    text = (
        f"At the worst place on a steady line carrying {flow:.4g} kg/s, sampled every "
        f"{span(period_s)}; it settles in {span(round(budget.settling_s))}. {seen.outlook.words()} "
        "That is with the stated or usual errors of the instruments: analyze a healthy log with "
        "--baseline to learn their real ones."
    )
    if unknown := [s.name for s in layout.hydraulic if not site.channels[s.column].noise]:
        text += (
            f" No noise is given for {', '.join(unknown)}, so {100 * FLOW_SHARE:g} % of a flow and "
            f"{100 * PRESSURE_SHARE:g} % of a pressure are assumed."
        )
    figures = {"smallest_leak_kg_s": smallest, "flow_kg_s": flow, "settling_s": budget.settling_s}
    return Section("Smallest leak", text, rows), figures | seen.outlook.figures()
