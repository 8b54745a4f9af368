"""A feed site in a report: its run, its resistances beside an earlier run's, and its residuals."""

from collections.abc import Sequence

from linewalker.base.events import Event, percent
from linewalker.base.section import Section
from linewalker.kinds.feed.flows.phases import Phase
from linewalker.kinds.feed.flows.record import RunRecord
from linewalker.kinds.feed.log_node import ReplayedNode
from linewalker.kinds.feed.site import AnyFeedSite
from linewalker.report.plots import Curve, Panel, time_plot, time_unit
from linewalker.report.trace import Trace

_MOST_SHADED = 30
_LEAST_LABELLED = 0.03  # of the plot's width


def wave_sections(
    site: AnyFeedSite, measured: Trace, node: ReplayedNode, events: Sequence[Event]
) -> list[Section]:
    panels, trace = [], node.energies
    for scheme, tests in node.design.schemes.items():
        named = zip(
            node.design.residual_names(scheme), trace.greatest[:, tests].clip(0.3).T, strict=True
        )
        panels.append(Panel(scheme, [Curve(name, trace.t_s, y) for name, y in named], log=True))
    text = (
        "Each residual's recent variance, as a multiple of its healthy value. An observer's test "
        "fires when one stays above 3.4, and a resonator's or matched filter's on one high peak."
    )
    readings = time_plot(_reading_panels(site, measured), events)
    return [
        Section("Measurements", "Means, with the range of the samples in each.", figure=readings),
        Section("Residuals", text, figure=time_plot(panels, events)),
    ]


def run_sections(
    site: AnyFeedSite, run: RunRecord, earlier: RunRecord | None, events: Sequence[Event]
) -> list[Section]:
    tables = [_phases(run), *_resistances(run, earlier), *_zeros(site, run)]
    return [_plot(site, run, events), *tables] if run.phases else []


def _phases(run: RunRecord) -> Section:
    rows = [["Phase", "From, s", "To, s", "Detection limit at its worst"]]
    for phase in run.phases:
        limit = "none" if phase.limit_share is None else f"{percent(phase.limit_share)} of the flow"
        rows.append([phase.name.value, f"{phase.start_s:.3f}", f"{phase.end_s:.3f}", limit])
    return Section("Phases", rows=rows)


def _reading_panels(site: AnyFeedSite, trace: Trace) -> list[Panel]:
    curves = dict[str, list[Curve]]()
    for i, (channel, scale) in enumerate(zip(site.channels, site.scales, strict=True)):
        parts = trace.mean, trace.least, trace.greatest
        mean, least, greatest = ((part[:, i] - scale.offset) / scale.gain for part in parts)
        curve = Curve(channel.name, trace.t_s, mean, band=(least, greatest))
        curves.setdefault(f"{channel.measures}, {channel.unit}", []).append(curve)
    return [Panel(label, own) for label, own in curves.items()]


def _plot(site: AnyFeedSite, run: RunRecord, events: Sequence[Event]) -> Section:
    trace, panels = run.measured, _reading_panels(site, run.measured)
    if any(phase.limit_share for phase in run.phases):
        limit = Curve("detection limit", run.limit.t_s, 100 * run.limit.greatest[:, 0])
        panels.append(Panel("% of the flow", [limit]))
    figure, size = time_plot(panels, events), time_unit(trace.t_s[-1] - trace.t_s[0])[1]
    for k, phase in enumerate(list(run.phases)[:_MOST_SHADED]):
        x0, x1 = phase.start_s / size, phase.end_s / size
        if phase.name != Phase.RUNNING:
            shade = {"fillcolor": "rgba(90,102,115,0.1)", "line": {"width": 0}, "layer": "below"}
            figure.add_shape(type="rect", x0=x0, x1=x1, y0=0, y1=1, yref="paper", **shade)
        if x1 - x0 < _LEAST_LABELLED * (trace.t_s[-1] - trace.t_s[0]) / size:
            continue
        label = {"text": phase.name.value, "showarrow": False, "yanchor": "bottom"}
        figure.add_annotation(x=(x0 + x1) / 2, y=1, yref="paper", yshift=13 * (k % 2), **label)
    figure.update_layout(margin={"t": 40})
    return Section("The run", "No leak can be found in the shaded phases.", figure=figure)


def _resistances(run: RunRecord, earlier: RunRecord | None) -> list[Section]:
    def cells(found: tuple[float, float | None] | None) -> list[str]:
        share, area_m2 = found or (None, None)
        return [
            "–" if share is None else f"{100 * share:.1f} %",
            "–" if area_m2 is None else f"{1e6 * area_m2:.4g}",
        ]

    before = earlier.resistances() if earlier else None
    rows = [["Link", "Share of the drop", "CdA, mm²"]]
    rows[0] += ["Earlier share", "Earlier CdA, mm²"] * (before is not None)
    for name, found in run.resistances().items():
        rows.append([name, *cells(found), *(cells(before.get(name)) if before is not None else [])])
    text = "Medians while running. With no meter, CdA takes the flow to be the stated one."
    return [Section("Resistances", text, rows)] if len(rows) > 1 else []


def _zeros(site: AnyFeedSite, run: RunRecord) -> list[Section]:
    rows = [
        [site.channels[c].name, f"{zero / site.scales[c].gain:+.3g} {site.channels[c].unit}"]
        for c, zero in run.zeros.items()
    ]
    text = "Zero offsets, measured while the valves were shut and subtracted from the readings."
    return [Section("Sensors' zeros", text, [["Sensor", "Reads"], *rows])] if rows else []
