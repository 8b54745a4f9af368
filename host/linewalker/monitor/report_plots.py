"""The plots of the reports that are made from a store."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np

from linewalker.base.samples import Block
from linewalker.base.section import Section
from linewalker.monitor.records import Record
from linewalker.monitor.rows import CoverSpan
from linewalker.monitor.store import Store
from linewalker.report.plots import (
    ALARM,
    Curve,
    Panel,
    as_text,
    decades,
    log_axis,
    loss_limits,
    styled,
    time_plot,
)
from linewalker.report.trace import POINTS
from linewalker.report.wording import Wording
from linewalker.site.channel import SI_UNITS

AROUND_S = 600.0  # that a report shows on either side of an incident
_CURVES = 6  # of one quantity; more cannot be told apart


def of_incident(store: Store, record: Record, wording: Wording) -> list[Section]:
    event, sections, named = record.event, [], wording.sensors(record.event)
    if plot := event.evidence.get("plot"):
        sections.append(Section(plot["title"], figure=_stored_figure(plot)))
    if capture := store.capture(record.id):
        panels = _panels(store, capture, event.start_s, named)
        sections.append(
            Section(
                "Capture", "The node's raw samples around the alarm.", figure=_around_alarm(panels)
            )
        )
    onset_s = event.began_s
    end_s = store.fact("last_row_s", event.start_s) if event.end_s is None else event.end_s
    lead_s = max(AROUND_S, (end_s - onset_s) / 4)
    window = onset_s - lead_s, end_s + lead_s, (end_s - onset_s + 2 * lead_s) / POINTS
    if points := store.imbalance(*window):
        t_s, *rates = np.array(points, float).T
        loss, threshold = (rate / wording.flow_kg_s for rate in rates)
        t_s = t_s - event.start_s
        curves = [Curve("loss", t_s, loss), Curve("threshold", t_s, threshold, dashed=True)]
        figure = _around_alarm(
            [Panel(wording.flow_unit, curves, limits=loss_limits(loss, threshold))]
        )
        sections.append(Section("Estimated loss and its alarm threshold", figure=figure))
    if not (rows := store.thinned(*window)):
        return [*sections, Section("Readings", "The store no longer has the samples of that time.")]
    figure = _around_alarm(_panels(store, rows, event.start_s, named))
    return [*sections, Section("Readings", figure=figure)]


def _around_alarm(panels: list[Panel]) -> Any:
    figure = time_plot(panels).add_vline(0, line={"color": ALARM, "width": 1, "dash": "dot"})
    axis = list(figure.select_xaxes())[-1]
    axis.title.text = f"{axis.title.text} from the alarm"
    return figure


def _panels(store: Store, block: Block, alarm_s: float, named: list[str]) -> list[Panel]:
    """A few channels of each quantity, and those that raised the alarm."""
    units, values = store.fact("units", {}), block.trusted()
    curves = defaultdict(list)
    for i, (name, measures) in enumerate(store.fact("site")["channels"]):
        unit, gain, offset = units.get(name, (SI_UNITS[measures][0], 1.0, 0.0))
        curve = Curve(name, block.t_s - alarm_s, (values[:, i] - offset) / gain)
        curves[f"{measures}, {unit}"].append(curve)
    panels = []
    for label, alike in curves.items():
        spread = np.linspace(0, len(alike) - 1, _CURVES).round()
        panels.append(
            Panel(label, [c for i, c in enumerate(alike) if i in spread or c.name in named])
        )
    return panels


def _stored_figure(plot: dict[str, Any]) -> Any:
    import plotly.graph_objects as go

    figure = go.Figure()
    for trace in plot["traces"]:
        line = {"width": 1.3, "dash": "dash" if trace.get("dashed") else "solid"}
        name = as_text(trace["name"])
        figure.add_scatter(x=trace["x"], y=trace["y"], name=name, mode="lines", line=line)
    figure.update_xaxes(title_text=as_text(plot["x_label"]))
    return styled(figure.update_yaxes(title_text=as_text(plot["y_label"])), 320)


def of_month(spans: Sequence[CoverSpan], wording: Wording) -> list[Section]:
    import plotly.graph_objects as go

    if not spans:
        return []
    times = [datetime.fromtimestamp(t) for piece in spans for t in (piece.start, piece.until)]
    rates = np.repeat(np.array([piece.smallest_kg_s for piece in spans], float), 2)
    blind = np.repeat([int(bool(piece.blind)) for piece in spans], 2)
    figure = go.Figure()
    figure.add_scatter(x=times, y=rates / wording.flow_kg_s, mode="lines", name="detection limit")
    figure.add_scatter(
        x=times, y=blind, yaxis="y2", fill="tozeroy", fillcolor="rgba(183,121,31,0.35)",
        mode="none", name="blind", hoverinfo="skip",
    )  # fmt: skip
    figure.update_layout(
        yaxis={"title": {"text": as_text(wording.flow_unit)}, "rangemode": "tozero"},
        yaxis2={"overlaying": "y", "range": [0, 1], "visible": False},
    )
    if decades(rates) > 1:  # a transient's would flatten the rest of the month
        figure.update_layout(yaxis=log_axis(rates / wording.flow_kg_s))
    return [Section("Detection limit and blind time", figure=styled(figure, 300))]
