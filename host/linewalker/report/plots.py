"""Time plots in the reports' common style."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape, unescape
from typing import Any

import numpy as np
from numpy.typing import NDArray

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.events import Event
from linewalker.base.samples import Floats

COLOURS = ("#1f6fb2", "#e08214", "#2e8b57", "#8e5ea2", "#17a2b8", "#8c6d31", "#d6619e", "#5a6673")
ALARM = "#c0392b"
_USUAL_THRESHOLDS = 4  # a threshold that is more times its median than this may leave the plot
_GAP_STEPS, _USUAL_STEP_QUANTILE = 5, 0.9
_MARGIN = 0.05  # of an axis


@dataclass(frozen=True)
class Curve:
    name: str
    t_s: Floats
    values: Floats
    dashed: bool = False
    band: tuple[Floats, Floats] | None = None  # drawn faintly behind the line


@dataclass(frozen=True)
class Panel:
    label: str
    curves: Sequence[Curve]
    log: bool = False
    limits: tuple[float, float] | None = None  # of the axis; by default, all is shown


def as_text(name: str) -> str:
    """plotly reads tags in labels."""
    return escape(name, quote=False)


def time_unit(seconds: float) -> tuple[str, float]:
    for unit, size in (("days", DAY_S), ("h", HOUR_S), ("min", 60.0)):
        if seconds >= 4 * size:
            return unit, size
    return "s", 1.0


def loss_limits(loss: Floats, threshold: Floats) -> tuple[float, float] | None:
    """For a plot of both, which a transient's threshold or a young window's would flatten.

    No loss that passes its threshold is cut off.
    """
    if not np.isfinite(threshold).any():
        return None
    usual = threshold <= _USUAL_THRESHOLDS * np.nanmedian(threshold)
    shown = np.concatenate([[0.0], threshold[usual], loss[usual | (abs(loss) > threshold)]])
    low, high = float(np.nanmin(shown)), float(np.nanmax(shown))
    margin = _MARGIN * (high - low)
    return (low - margin, high + margin) if margin else None


def decades(values: Floats) -> float:
    positive = values[values > 0]
    return float(np.ptp(np.log10(positive))) if len(positive) else 0.0


def log_axis(values: Floats) -> dict[str, Any]:
    """Within two decades there may be just one power of ten, so 2 and 5 are marked too."""
    ticks = 1 if decades(values) >= 2 else "D2"
    return {"type": "log", "dtick": ticks, "minorloglabels": "complete"}


def styled(figure: Any, height: int) -> Any:
    return figure.update_layout(
        template="plotly_white",
        height=height,
        margin={"l": 70, "r": 20, "t": 20, "b": 45},
        colorway=COLOURS,
    )


def relabelled(figure: Any, relabel: Callable[[str], tuple[str, float]]) -> Any:
    """Change its y axes' units. `relabel` gives a label's new text, and the new unit's size."""
    for axis in figure.select_yaxes():
        label, size = relabel(axis.title.text or "")
        if size == 1:
            continue
        axis.title.text = as_text(unescape(label))
        if axis.range:
            is_log = axis.type == "log"
            axis.range = [y - np.log10(size) if is_log else y / size for y in axis.range]
        for trace in figure.data:
            if (trace.yaxis or "y") == axis.plotly_name.replace("axis", ""):
                trace.y = np.asarray(trace.y, float) / size
    return figure


def gap_rows(t_s: Floats, longest_s: float = 0.0) -> NDArray[np.intp]:
    """Those that follow a time with no data: longer than `longest_s`, or than the usual steps."""
    steps = np.diff(t_s)
    if not longest_s and len(steps) > _GAP_STEPS:
        longest_s = _GAP_STEPS * float(np.quantile(steps, _USUAL_STEP_QUANTILE))
    return np.flatnonzero(steps > (longest_s or np.inf)) + 1


def time_plot(panels: Sequence[Panel], events: Sequence[Event] = ()) -> Any:
    """Panels over one time axis, with a line at each event's start."""
    from plotly.subplots import make_subplots

    curves = [curve for panel in panels for curve in panel.curves]
    unit, size = time_unit(max((c.t_s[-1] - c.t_s[0] for c in curves if len(c.t_s)), default=0))
    figure = make_subplots(len(panels), 1, shared_xaxes=True, vertical_spacing=0.12 / len(panels))
    colours: dict[str, str] = {}
    for row, panel in enumerate(panels, 1):
        for curve in panel.curves:
            first = curve.name not in colours
            colour = colours.setdefault(curve.name, COLOURS[len(colours) % len(COLOURS)])
            name, gaps = as_text(curve.name), gap_rows(curve.t_s)
            t_s = np.insert(np.asarray(curve.t_s, float), gaps, np.asarray(curve.t_s)[gaps - 1])
            values, *band = (
                np.insert(np.asarray(y, float), gaps, np.nan)
                for y in (curve.values, *(curve.band or ()))
            )
            common = {
                "x": t_s / size,
                "mode": "lines",
                "legendgroup": name,
                "row": row,
                "col": 1,
            }
            if band:
                x, y = _outline(t_s / size, band[0], band[1])
                figure.add_scatter(
                    y=y, fill="toself", fillcolor=_faint(colour), line={"width": 0},
                    showlegend=False, hoverinfo="skip", **common | {"x": x},
                )  # fmt: skip
            line = {"color": colour, "width": 1.3, "dash": "dash" if curve.dashed else "solid"}
            figure.add_scatter(y=values, name=name, line=line, showlegend=first, **common)
        axis: dict[str, Any] = {"range": panel.limits}
        if panel.log:
            axis |= log_axis(np.concatenate([[], *(curve.values for curve in panel.curves)]))
        figure.update_yaxes(title_text=as_text(panel.label), row=row, col=1, **axis)
    figure.update_xaxes(title_text=f"time, {unit}", row=len(panels), col=1)
    for event in events[:20]:
        x = event.start_s / size
        line = {"color": ALARM, "width": 1, "dash": "dot"}
        figure.add_shape(type="line", x0=x, x1=x, y0=0, y1=1, yref="paper", line=line)
    return styled(figure, 90 + 190 * len(panels))


def _outline(x: Floats, low: Floats, high: Floats) -> Floats:
    """A closed shape for each stretch with data, as a fill between two lines would span gaps."""
    edges = np.flatnonzero(np.diff(np.isfinite(low + high), prepend=False, append=False))
    shapes = [
        [np.r_[x[a:b], x[a:b][::-1], np.nan], np.r_[low[a:b], high[a:b][::-1], np.nan]]
        for a, b in edges.reshape(-1, 2)
    ]
    return np.hstack([np.empty((2, 0)), *shapes])


def _faint(colour: str) -> str:
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},0.15)"
