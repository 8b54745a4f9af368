"""The plots and tables of a water site's report."""

from collections.abc import Sequence
from math import inf
from typing import Any, NamedTuple

from linewalker.base.events import Event, percent, rounded, span
from linewalker.base.section import Section
from linewalker.kinds.water.compartments import Compartments
from linewalker.kinds.water.network import WaterNetwork
from linewalker.kinds.water.schematic import schematic
from linewalker.kinds.water.site import WaterSite
from linewalker.report.plots import ALARM, COLOURS, Curve, Panel, as_text, styled, time_plot
from linewalker.report.trace import Trace

_AREA = "rgba(232, 140, 60, 0.35)"  # the band along the sources that fit
_AREA_PX = 22


class Listed(NamedTuple):
    """A source in a shortlist, with its likeliest injection on the log's clock."""

    name: str
    chance: float
    start_s: float
    end_s: float
    rate_kg_s: float


def readings(site: WaterSite, trace: Trace, events: Sequence[Event]) -> Section:
    panels, means = [], site.from_si(trace.mean)
    for group in site.signals:
        first = site.channels[group[0]]
        # All of a panel's curves are in its first channel's unit.
        gains = [site.scales[i].gain / site.scales[group[0]].gain for i in group]
        curves = [
            Curve(site.channels[i].name, trace.t_s, gain * means[:, i])
            for i, gain in zip(group, gains, strict=True)
        ]
        panels.append(Panel(f"{first.substance or first.measures}, {first.unit}", curves))
    return Section("Readings", figure=time_plot(panels, events))


def rates(names: Sequence[str], trace: Trace, events: Sequence[Event]) -> Section:
    curves = [Curve(name, trace.t_s, 1e3 * trace.mean[:, i]) for i, name in enumerate(names)]
    text = "Each curve responds to one source alone, and settles at that source's rate."
    figure = time_plot([Panel("rate, g/s", curves)], events)
    return Section("Rate of each source", text, figure=figure)


def _between(low: float, high: float) -> str:
    least, most = ("+" * (end > 0) + rounded(end, 2) for end in (low, high))
    if low == -inf:
        return "any change" if high == inf else f"below {most}"
    return f"above {least}" if high == inf else f"{least} to {most}"


def shortlist(event: Event, listed: Sequence[Listed]) -> Section:
    rows = [["Source", "Probability", "Injection from, in the log", "Until", "Rate, g/s"]]
    for one in listed:
        times = span(max(one.start_s, 0)), span(max(one.end_s, 0))
        rate = rounded(one.rate_kg_s * 1e3, 3) if "injection_kg_s" in event.evidence else "unknown"
        rows.append([one.name, percent(one.chance), *times, rate])
    if sample := event.evidence.get("grab_sample"):
        when = f"node {sample['at']}, {span(sample['time_s'])} into the log"
        rows[0].append(f"Search it if the sample ({when}) has changed by, {sample['unit']}")
        for row in rows[1:]:
            ranges = sample["change_by_source"].get(row[0], ())
            row.append(", or ".join(_between(*ends) for ends in ranges) or "unlikely in any case")
    title = f"Likely sources of the alarm {span(event.start_s)} into the log"
    return Section(title, event.note, rows)


def site_map(
    site: WaterSite, model: WaterNetwork | Compartments, events: Sequence[Event], unseen: list[str]
) -> Section:
    from plotly.graph_objects import Figure

    figure, (at, pipes) = Figure(), schematic(model)
    fitting = {name for event in events for name in event.evidence.get("fitting_sources", ())}
    area = [link for link in pipes if fitting.issuperset(link)]
    for links, colour, width in ((area, _AREA, _AREA_PX), (pipes, "#b8c2cc", 1.2)):
        x, y = ([end for a, b in links for end in (at[a][i], at[b][i], None)] for i in (0, 1))
        line = {"color": colour, "width": width}
        figure.add_scatter(x=x, y=y, mode="lines", line=line, hoverinfo="skip", showlegend=False)

    def mark(label: str, names: Sequence[str], text: Sequence[str] = (), **marker: Any) -> None:
        if names:
            figure.add_scatter(
                x=[at[name][0] for name in names], y=[at[name][1] for name in names], name=label,
                mode="markers+text", text=[as_text(part) for part in text], marker=marker,
                textposition="bottom center" if label != "likeliest source" else "top center",
                hovertext=[as_text(name) for name in names], hoverinfo="text",
                textfont={"color": marker["color"]},
            )  # fmt: skip

    mark("sources that fit", sorted(fitting), size=_AREA_PX, color=_AREA)
    mark("node", list(at), size=4, color="#5a6673")
    mark("seen by no sensor", unseen, size=7, color="#8c96a0", symbol="x-thin-open")
    stations = [site.channels[i] for i in site.stations]
    sensors = [c.at for c in stations], [c.name for c in stations]
    mark("sensor", *sensors, size=11, color=COLOURS[0], symbol="square")
    samples = [e.evidence["grab_sample"]["at"] for e in events if "grab_sample" in e.evidence]
    mark("best grab sample", samples, samples, size=13, color=COLOURS[2], symbol="diamond")
    best = [name for event in events for name in event.candidates[:1]]
    mark("likeliest source", best, best, size=17, color=ALARM, symbol="star")
    figure.update_xaxes(visible=False)
    figure.update_yaxes(visible=False, scaleanchor="x")
    return Section("Map", figure=styled(figure, 640 if len(at) > 30 else 400))
