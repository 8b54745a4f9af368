"""What a line's model made of each sensor, for corrected values and for a report's plots."""

from collections.abc import Sequence

import numpy as np

from linewalker.base.events import Event
from linewalker.base.samples import Floats
from linewalker.base.section import Section
from linewalker.kinds.line.model.estimator import Estimator
from linewalker.kinds.line.model.faults import Fault
from linewalker.kinds.line.model.grid import Grid
from linewalker.kinds.line.site import AnyLineSite
from linewalker.report.plots import Curve, Panel, time_plot
from linewalker.report.trace import Trace

_MOST_PANELS = 8


class Record:
    """A row has the time, the loss, then each sensor's reading, estimate, and whether it lies."""

    def __init__(self, site: AnyLineSite, grid: Grid) -> None:
        self._site, self._grid = site, grid
        self._trace, self._new = Trace(1 + 2 * len(grid.columns)), list[Floats]()
        self._latest: Floats = np.empty((0, 2 + 3 * len(grid.columns)))

    def add(self, estimator: Estimator, lying: Sequence[Fault]) -> None:
        """An estimate is what the sensor would read if it were as it was in calibration."""
        space, x = estimator.space, estimator.filter.x
        errors, faulty = np.zeros((2, len(self._grid.columns)))
        for fault in lying:
            sensor = estimator.hypotheses.subjects[fault.candidate]
            errors[sensor], faulty[sensor] = fault.size, 1
        estimates = estimator.readings @ x - x[space.errors.flutter] - errors
        head = estimator.t_s, x[space.leaks] @ space.leak_rates(x)
        self._new.append(np.concatenate([head, estimator.seen.values, estimates, faulty]))

    def flush(self) -> None:
        if self._new:
            rows, self._new = np.array(self._new), []
            self._trace.add(rows[:, 0], rows[:, 1 : -len(self._grid.columns)])
            self._latest = np.vstack([self._latest[-1:], rows])

    def estimates(self, t_s: Floats) -> tuple[Floats, np.ndarray]:
        """At these times among the latest ticks; and whether each sensor was lying then."""
        times, columns = self._latest[:, 0], self._latest[:, 2 + len(self._grid.columns) :].T
        between = [np.interp(t_s, times, c) if len(times) else t_s * np.nan for c in columns]
        estimates, faulty = np.hsplit(np.reshape(between, (-1, len(t_s))).T, 2)
        return estimates, faulty > 0

    def sections(self, events: Sequence[Event]) -> list[Section]:
        site, grid, t_s = self._site, self._grid, self._trace.t_s
        readings, estimates = np.hsplit(self._trace.mean[:, 1:], 2)

        def panel(j: int) -> Panel:
            channel, scale = site.channels[grid.columns[j]], site.scales[grid.columns[j]]
            curves = [
                Curve(name, t_s, (values[:, j] - scale.offset) / scale.gain, name == "modelled")
                for name, values in (("measured", readings), ("modelled", estimates))
            ]
            return Panel(f"{channel.name}, {channel.unit}", curves)

        loss = Panel("loss, kg/s", [Curve("loss", t_s, self._trace.mean[:, 0])])
        panels = [loss, *map(panel, np.flatnonzero(grid.is_meter)[:_MOST_PANELS].tolist())]
        text = "The loss that the model needs to fit the readings, and each meter beside the model."
        sections = [Section("Loss and flows", text, figure=time_plot(panels, events))]
        if faulty := [
            j for j, name in enumerate(grid.names) if any(e.channel == name for e in events)
        ]:
            figure = time_plot([panel(j) for j in faulty[:_MOST_PANELS]], events)
            text = "What each read, and what the other sensors say that it should have read."
            sections.append(Section("Faulty sensors", text, figure=figure))
        return sections
