"""What a line's model made of each sensor, for corrected values and for a report's plots."""

from collections.abc import Sequence

import numpy as np

from linewalker.base.events import INTERVAL_95, Event, span
from linewalker.base.samples import Floats
from linewalker.base.section import Section
from linewalker.kinds.line.model.estimator import Estimator
from linewalker.kinds.line.model.fault import LineFault
from linewalker.kinds.line.model.grid import Grid
from linewalker.kinds.line.model.hypotheses import SENSOR
from linewalker.kinds.line.model.limit import least_biases
from linewalker.kinds.line.site import AnyLineSite, LineSite
from linewalker.report.plots import (
    ALARM,
    COLOURS,
    Curve,
    Panel,
    as_text,
    styled,
    time_plot,
    time_unit,
)
from linewalker.report.trace import Trace

_GATE = 4.5  # deviations from its estimate, past which a value is replaced
_MOST_PANELS = 8
_IMBALANCE_TICKS = 4  # between its points


class Traces:
    """A row has the loss and its threshold; then by sensor its reading, its estimate, whether it
    was lying, and its error in deviations."""

    def __init__(self, site: AnyLineSite, grid: Grid) -> None:
        self._site, self._grid, self._trace = site, grid, Trace(2 + 4 * len(grid.columns))
        self._rows, self._states = list[int](), list[Floats]()
        self._losses, self._errors = list[tuple[float, float]](), dict[tuple[int, int], float]()
        self._latest: Floats = np.empty((0, 1 + 2 * len(grid.columns)))
        self._ticks, self._loss = 0, (np.nan, np.nan)

    def add(self, estimator: Estimator, faults: Sequence[LineFault]) -> None:
        for fault in faults:
            sensor = estimator.hypotheses.subjects[fault.candidate]
            is_present = fault.kind == SENSOR and fault.gone_s == np.inf
            if is_present and (fault.event or self._is_suspect(estimator, fault, sensor)):
                self._errors[len(self._rows), sensor] = fault.size
        self._ticks += 1
        self._loss = self._loss if self._ticks % _IMBALANCE_TICKS else estimator.imbalance()
        self._rows.append(estimator.row)
        self._states.append(estimator.filter.x.copy())
        self._losses.append(self._loss)

    def _is_suspect(self, estimator: Estimator, fault: LineFault, sensor: int) -> bool:
        return self._grid.is_validated and abs(fault.size) > least_biases(estimator)[sensor]

    def flush(self, estimator: Estimator) -> None:
        """An estimate is what the sensor would read if it were as it was in calibration."""
        space, inputs, x = estimator.space, estimator.inputs, np.array(self._states)
        if not len(x):
            return
        errors, (rows, columns) = space.errors, space.errors.varying
        x[:, errors.flutter] = 0
        estimates = x @ errors.readings(space.truth).T + space.zeros
        np.add.at(estimates.T, rows, (inputs.entries[self._rows] * x[:, columns]).T)
        faulty, losses = np.zeros(estimates.shape), np.array(self._losses)
        for at, size in self._errors.items():
            estimates[at], faulty[at] = estimates[at] - size, 1
        seen = inputs.seen[self._rows].view(np.recarray)
        wrong = (seen.value - estimates) / (seen.noise**0.5 + seen.band / _GATE + 1e-300)
        if self._grid.is_validated:
            faulty += (np.abs(wrong) > _GATE) | inputs.aside[self._rows]
        t_s, losses[np.isinf(losses[:, 1])] = np.take(inputs.t_s, self._rows), np.nan
        self._trace.add(t_s, np.hstack([losses, seen.value, estimates, faulty, wrong]))
        self._latest = np.vstack([self._latest[-1:], np.column_stack([t_s, estimates, faulty])])
        self._rows, self._states, self._losses, self._errors = [], [], [], {}

    def estimates(self, t_s: Floats) -> tuple[Floats, np.ndarray]:
        """At these times among the latest ticks; and whether each sensor was lying then."""
        times, columns = self._latest[:, 0], self._latest[:, 1:].T
        between = [np.interp(t_s, times, c) if len(times) else t_s * np.nan for c in columns]
        estimates, faulty = np.hsplit(np.reshape(between, (-1, len(t_s))).T, 2)
        return estimates, faulty > 0

    def sections(self, events: Sequence[Event]) -> list[Section]:
        site, grid, t_s = self._site, self._grid, self._trace.t_s
        readings, estimates, _, _ = np.hsplit(self._trace.mean[:, 2:], 4)

        def plot(title: str, text: str, sensors: Sequence[int]) -> Section:
            panels = []
            for j in sensors[:_MOST_PANELS]:
                channel, scale = site.channels[grid.columns[j]], site.scales[grid.columns[j]]
                curves = [
                    Curve(name, t_s, (values[:, j] - scale.offset) / scale.gain, name == "modelled")
                    for name, values in (("measured", readings), ("modelled", estimates))
                ]
                panels.append(Panel(f"{channel.name}, {channel.unit}", curves))
            return Section(title, text, figure=time_plot(panels, events))

        loss, threshold = self._trace.mean[:, :2].T
        # A transient's threshold would dwarf the rest.
        top = 4 * np.nanmedian(np.append(threshold, 0))
        shown = threshold < max([top, *(2 * (event.rate_kg_s or 0) for event in events)])
        curves = [Curve("loss", t_s, np.where(shown, loss, np.nan))]
        curves.append(Curve("threshold", t_s, np.where(shown, threshold, np.nan), dashed=True))
        text = (
            "The estimated loss at the middle of the line, and the further loss that would raise "
            "an alarm. That threshold leaves the plot during transients."
        )
        sections = [Section("Loss", text, figure=time_plot([Panel("loss, kg/s", curves)], events))]
        at_ends = np.isin(grid.sensor_nodes, grid.tips) | (grid.sensor_nodes < 0)
        ends = sorted(np.flatnonzero(at_ends).tolist(), key=lambda j: not grid.is_meter[j])
        sections.append(plot("Measured and modelled", "The sensors at the ends.", ends))
        if faulty := [
            j for j, name in enumerate(grid.names) if name in {e.channel for e in events}
        ]:
            text = "What each read, and what the other sensors say that it should have read."
            sections.append(plot("Faulty sensors", text, faulty))
        return [self._sensor_map(events), *sections] if len(t_s) > 1 else sections

    def _sensor_map(self, events: Sequence[Event]) -> Section:
        import plotly.graph_objects as go

        grid, trace = self._grid, self._trace
        order = np.lexsort((grid.apart_m[0, grid.sensor_nodes], grid.is_meter, ~grid.is_pressure))
        names, (unit, size) = (
            [as_text(grid.names[j]) for j in order],
            time_unit(float(np.ptp(trace.t_s))),
        )
        t, errors = trace.t_s / size, np.hsplit(trace.mean[:, 2:], 4)[3][:, order].T
        figure = go.Figure(
            go.Heatmap(
                x=t, y=names, z=errors.round(1), zmin=-_GATE, zmax=_GATE, hoverongaps=False,
                colorscale=[[0, COLOURS[0]], [0.4, "#f2f6fa"], [0.6, "#fbf4f2"], [1, ALARM]],
                colorbar={"title": {"text": "error, σ"}, "thickness": 12},
            )
        )  # fmt: skip
        replaced = np.hsplit(trace.greatest[:, 2:], 4)[2][:, order].T > 0
        for name, marks in zip(names, replaced, strict=True):
            edges = np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2)
            if x := [value for first, past in edges for value in (t[first], t[past - 1], None)]:
                figure.add_scatter(
                    x=x, y=[name] * len(x), mode="lines+markers", marker={"size": 4}, name=name,
                    line={"color": "#1c2530", "width": 1.5}, showlegend=False,
                )  # fmt: skip
        for event in [event for event in events if event.kind == "leak"][-_MOST_PANELS:]:
            figure.add_vline(event.start_s / size, line={"color": ALARM, "dash": "dot", "width": 1})
        figure.update_xaxes(title_text=f"time, {unit}", range=[t[0], t[-1]], showgrid=False)
        figure.update_yaxes(
            type="category", dtick=1, tickfont_size=10, autorange="reversed", showgrid=False
        )
        text = (
            "How far each sensor is from what the others say. A black line marks replaced values, "
            "and a dotted one the alarm for a leak."
        )
        return Section("Sensors by time", text, figure=styled(figure, 120 + 12 * len(names)))


def line_picture(site: AnyLineSite, events: Sequence[Event]) -> list[Section]:
    """The profile of a line of one pipe, with its sensors and leaks."""
    import plotly.graph_objects as go

    if not isinstance(site, LineSite):
        return []
    line = site.line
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
    stations = dict[float, list[str]]()
    for channel in site.channels:
        stations.setdefault(round(line.position_m(channel.at) / line.length, 2), []).append(
            channel.name
        )
    texts = [", ".join(names) * (len(stations) <= _MOST_PANELS) for names in stations.values()]
    places = [place * line.length for place in stations]
    mark(texts, places, "bottom center", "square", COLOURS[0])
    notes = []
    for event in [event for event in events if event.kind == "leak"][-10:]:
        if event.position_m is None or event.position_sd_m is None:
            notes.append(f"The leak at {span(event.start_s)} is not drawn. {event.note}")
            continue
        reach = INTERVAL_95 * event.position_sd_m
        low, high = max(event.position_m - reach, 0), min(event.position_m + reach, line.length)
        draw("95 % interval", low, high, "rgba(192,57,43,0.45)", 30)
        mark([event.headline()], [event.position_m], "top center", "line-ns-open", ALARM)
    figure.update_xaxes(title_text=f"distance, {unit}")
    figure.update_yaxes(title_text="height, m", visible=bool(line.elevation))
    return [
        Section("The line", " ".join(notes), figure=styled(figure, 280 if line.elevation else 190))
    ]
