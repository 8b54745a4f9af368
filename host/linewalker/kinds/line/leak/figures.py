"""The plots of a line's leak report."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from linewalker.base.events import INTERVAL_95, Event, span
from linewalker.base.samples import Floats
from linewalker.base.section import Section
from linewalker.kinds.line.leak import rows as r
from linewalker.kinds.line.leak import windows as w
from linewalker.kinds.line.leak.history import FilterRun
from linewalker.kinds.line.leak.layout import PRESSURE, Layout
from linewalker.kinds.line.site import LineSite
from linewalker.report.plots import ALARM, COLOURS, Curve, Panel, as_text, styled, time_plot
from linewalker.report.trace import Trace

_MOST_TEETH = 30  # of a threshold, that can be told apart across a plot


def _fullest(threshold: Floats, points_a_tooth: float) -> NDArray[np.intp]:
    """The points to draw. A threshold falls as its window fills, and jumps as the next takes over.

    Where such teeth would run together, each gives only its lowest point.
    """
    tooth = math.ceil(points_a_tooth)
    if len(threshold) <= _MOST_TEETH * tooth:
        return np.arange(len(threshold))
    padded = np.append(threshold, np.full(-len(threshold) % tooth, np.nan))
    lowest = np.nan_to_num(padded, nan=np.inf).reshape(-1, tooth).argmin(axis=1)
    return lowest + tooth * np.arange(len(lowest))


class Record:
    """What was measured, modelled and allowed, as it stood at the time."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._count = layout, len(layout.hydraulic)
        self._trace = Trace(w.MODELLED + 2 * self._count)
        self._step_s = self._flow = 0.0

    def add(self, history: FilterRun, first: int) -> None:
        rows, self._step_s = history.rows(first), history.budget.step_s
        self._flow = history.now.flow_scale
        columns = np.column_stack([history.results(first), history.fields(rows)[..., r.VALUE]])
        columns[:, w.LOSSES : w.MODELLED : 2] += columns[:, w.DRAWN, None]
        self._trace.add(rows[:, r.TIME], columns)

    def flows(self, site: LineSite, events: Sequence[Event]) -> Section:
        t_s, means, panels = self._trace.t_s, self._trace.mean[:, w.MODELLED :], []
        sensors = list(enumerate(self._layout.hydraulic))
        for j, sensor in sorted(sensors, key=lambda pair: pair[1].role == PRESSURE):
            channel, scale = site.channels[sensor.column], site.scales[sensor.column]
            curves = [
                Curve(name, t_s, (means[:, column] - scale.offset) / scale.gain)
                for name, column in (("measured", self._count + j), ("modelled", j))
            ]
            panels.append(Panel(f"{channel.name}, {channel.unit}", curves))
        text = (
            "What the filter expected of each sensor, given the end pressures and all that had "
            "gone before, the faults that it had found included."
        )
        return Section("Measured against modelled", text, figure=time_plot(panels, events))

    def imbalance(self, events: Sequence[Event]) -> Section:
        trace, panels, last = self._trace, [], len(w.PLOTTED) - 1
        for i, life in enumerate(w.LIVES[list(w.PLOTTED)]):
            column = w.LOSSES + 2 * i
            points = _fullest(trace.mean[:, column + 1], life / 2 / trace.rows_a_span)
            t_s, (loss, limit) = trace.t_s[points], trace.mean[points, column : column + 2].T
            # A window that ends before a loss has reached the ends could show only a rupture.
            if np.isfinite(limit).any() and (np.nanmedian(limit) < self._flow or i == last):
                # A transient's threshold would dwarf the rest.
                top = 4 * max(np.nanmedian(limit), np.nanmedian(np.abs(loss)))
                top = max(top, 2 * max((e.rate_kg_s or 0.0 for e in events), default=0.0))
                shown = limit < top
                curves = [
                    Curve("loss", t_s, np.where(shown, loss, np.nan)),
                    Curve("threshold", t_s, np.where(shown, limit, np.nan), dashed=True),
                ]
                panels.append(Panel(f"kg/s, in up to {span(life * self._step_s, 2)}", curves))
        text = (
            "The loss in the middle of the line, as a few of the windows estimate it, and the "
            "further loss that would be an alarm. In the gaps, a transient lifts that off the plot."
        )
        return Section("Residuals against thresholds", text, figure=time_plot(panels, events))


def line_picture(site: LineSite, layout: Layout, events: Sequence[Event]) -> Section:
    import plotly.graph_objects as go

    line = site.line
    assert line
    unit, size = ("km", 1000) if line.length >= 2000 else ("m", 1)
    profile = np.array(line.elevation or [(0.0, 0.0), (line.length, 0.0)]).T
    figure = go.Figure()

    def draw(name: str, start_m: float, end_m: float, colour: str, width: int) -> None:
        inside = profile[0][(profile[0] > start_m) & (profile[0] < end_m)]
        x = np.concatenate([[start_m], inside, [end_m]])
        style = {"color": colour, "width": width}
        figure.add_scatter(
            x=x / size, y=np.interp(x, *profile), mode="lines", line=style, name=name
        )

    def mark(texts: list[str], at_m: list[float], side: str, symbol: str, colour: str) -> None:
        figure.add_scatter(
            x=np.array(at_m) / size, y=np.interp(at_m, *profile), mode="markers+text",
            text=[as_text(text) for text in texts], textposition=side, showlegend=False,
            marker={"symbol": symbol, "size": 14 if symbol == "square" else 34, "color": colour},
            cliponaxis=False,
        )  # fmt: skip

    draw("line", 0, line.length, COLOURS[-1], 5)
    ends, stations = [layout.start_m, layout.end_m], dict[float, list[str]]()
    for sensor in layout.sensors:
        stations.setdefault(round(sensor.place, 2), []).append(sensor.name)
    texts = [", ".join(names) for names in stations.values()]
    places = [layout.start_m + place * layout.length_m for place in stations]
    mark(texts, places, "bottom center", "square", COLOURS[0])
    notes = []
    for event in [event for event in events if event.kind == "leak"][-10:]:
        if event.position_m is None or event.position_sd_m is None:
            notes.append(f"The leak at {span(event.start_s)} is not drawn. {event.note}")
            continue
        reach = INTERVAL_95 * event.position_sd_m
        low, high = max(event.position_m - reach, ends[0]), min(event.position_m + reach, ends[1])
        draw("95 % interval", low, high, "rgba(192,57,43,0.45)", 30)
        mark([event.headline()], [event.position_m], "top center", "line-ns-open", ALARM)
    figure.update_xaxes(title_text=f"distance, {unit}")
    figure.update_yaxes(title_text="height, m", visible=bool(line.elevation))
    return Section(
        "The line", " ".join(notes), figure=styled(figure, 280 if line.elevation else 190)
    )
