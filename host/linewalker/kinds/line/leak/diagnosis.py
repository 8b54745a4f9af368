"""Finds, sizes and locates a leak from the pressures and flows along a line."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.events import Event, distance, percent, span
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block, Floats
from linewalker.base.section import Section
from linewalker.kinds.line.leak import hydraulics as h
from linewalker.kinds.line.leak import rows as r
from linewalker.kinds.line.leak import state as st
from linewalker.kinds.line.leak import windows as w
from linewalker.kinds.line.leak.conditioning import LOOKAHEAD
from linewalker.kinds.line.leak.dead_meters import DeadMeter
from linewalker.kinds.line.leak.detector import LeakDetector
from linewalker.kinds.line.leak.fault_events import FaultEvents
from linewalker.kinds.line.leak.faults import Faults
from linewalker.kinds.line.leak.figures import Record, line_picture
from linewalker.kinds.line.leak.history import FilterRun
from linewalker.kinds.line.leak.layout import (
    METER,
    OFFTAKE,
    PRESSURE,
    Layout,
    Unwatchable,
    find_layout,
    shortfall,
)
from linewalker.kinds.line.leak.pipe import stated_pipe
from linewalker.kinds.line.leak.preparation import FEWEST_TICKS, FIRST_TICKS, Preparation
from linewalker.kinds.line.leak.sensitivity import Forecast, Sensitivity
from linewalker.kinds.line.site import LineSite
from linewalker.signals.ticks import MEAN, Resampler, Ticks, tick_length_s

_USUAL_PRESSURE_PA = 5e6
_CREDIBLE_MISMATCH = {False: 0.3, True: 0.7}  # of the flow: a liquid's, and a gas's, which packs
_CREDIBLE_HEAD = 0.05  # of the pressure
_ABSURD = 1e10  # in SI
_ROWS_AT_ONCE = 20_000
_logger = logging.getLogger(__name__)
_WHOLE_LINE = 0.98  # of the length; a shorter stretch is named in the cover


class LeakDiagnosis:
    """`layout` has the channels that it uses, or is None if the site has too few."""

    def __init__(self, site: LineSite, baseline_s: float | None = None) -> None:
        self._site, self._baseline_s, self._log = site, baseline_s, EventLog()
        self._detector: LeakDetector | None = None
        self._sensitivity: tuple[int, Sensitivity] | None = None
        self._healthy_s = self._blind_s = 0.0
        self._unwatchable, self._restarts = "", 0
        self.layout: Layout | None = None
        try:
            self.layout = layout = find_layout(site)
        except Unwatchable as why:
            self._unwatchable = str(why)
            return
        pipe = stated_pipe(site, layout, _USUAL_PRESSURE_PA)
        self._is_gas, self._ends = pipe.rho1 > 0, layout.ends()
        self._resampler = Resampler(tick_length_s(pipe.transit_s, baseline_s), len(layout.sensors))
        self._first, self._record = Ticks.none(len(layout.sensors)), Record(layout)
        self._lacking = np.zeros(len(layout.sensors), bool)
        each = zip(layout.names, np.eye(len(layout.sensors), dtype=bool), strict=True)
        self._needed = [name for name, lost in each if not self._is_enough(lost)]
        self._meters = [
            DeadMeter(end, layout.names[j], pipe.sound_speed / pipe.area, self._log)
            for end, j in enumerate((self._ends or [])[2:])
        ]
        self._paper = None
        if site.line.leak.is_the_papers:
            from linewalker.kinds.line.leak.paper import PaperMethod

            self._paper = PaperMethod(site, layout, baseline_s, self._log)

    @property
    def events(self) -> list[Event]:
        return self._log.events

    @property
    def history(self) -> FilterRun | None:
        """The filter, once it has begun."""
        return self._detector.history if self._detector else None

    def feed(self, block: Block) -> None:
        for start in range(0, len(block) if self.layout else 0, _ROWS_AT_ONCE):
            self._feed(block[start : start + _ROWS_AT_ONCE])

    def _feed(self, block: Block) -> None:
        assert self.layout
        readings = block.trusted()[:, self.layout.columns]
        readings[np.abs(readings) > _ABSURD] = np.nan
        if self._is_gas:
            pressures = readings[:, : len(self.layout.having(PRESSURE))]
            pressures[pressures <= 0] = np.nan
        if self._ends:
            ends = readings[:, self._ends]
            for meter in self._meters:
                meter.mask(block.t_s, ends)
            readings[:, self._ends] = ends
        self._take(self._resampler.take(block.t_s, readings))
        if self._paper:
            self._paper.feed(block.t_s, readings[:, self._ends])

    def finish(self) -> None:
        if not self.layout:
            return
        self._take(self._resampler.flush())
        if self._detector:
            self._filter(self._preparation.last_rows())
        if self._detector:
            self._detector.finish()
        if self._paper:
            self._paper.estimate()

    def _is_enough(self, lacking: np.ndarray) -> bool:
        assert self.layout
        sensors = self.layout.sensors
        present = [sensor for sensor, lacks in zip(sensors, lacking, strict=True) if not lacks]
        return not (shortfall(present) or lacking[self.layout.having(OFFTAKE)].any())

    def _take(self, ticks: Ticks) -> None:
        if not len(ticks):
            return
        lacking = np.isnan(ticks.channels[..., MEAN])
        self._lacking, enough = lacking[-1], np.ones(len(ticks), bool)
        for pattern in np.unique(lacking[lacking.any(axis=1)], axis=0):
            enough[(lacking == pattern).all(axis=1)] = self._is_enough(pattern)
        self._blind_s += float(np.diff(ticks.times[~enough]).clip(self._resampler.length_s).sum())
        if not self._detector:
            # Until there are enough usable ticks to begin with, the others are dropped.
            taken = np.flatnonzero(enough)
            counts = len(self._first) + np.arange(1, len(taken) + 1)
            is_due = ticks.times[taken, 1] >= (self._baseline_s or math.inf)
            ready = np.flatnonzero(counts >= np.where(is_due, FEWEST_TICKS, FIRST_TICKS))
            taken = taken[: ready[0] + 1] if len(ready) else taken
            self._first += Ticks(ticks.times[taken], ticks.channels[taken])
            if not len(ready):
                return
            self._begin()
            ticks = ticks[taken[-1] + 1 :]
        self._filter(self._preparation.rows(ticks))

    def _begin(self) -> None:
        assert self.layout
        first, self._first = self._first, self._first[:0]
        self._preparation = Preparation(self._site, self.layout, first)
        rows = self._preparation.rows(first)
        self._healthy_s = max(self._baseline_s or 0.0, float(first.times[-1, 0]))
        raises = self._site.line.leak.detector == "windows"
        self._reports = FaultEvents(self.layout, self._log, raises_leaks=raises)
        faults = Faults(self._reports)
        history = FilterRun(self._preparation.budget, rows[0])
        self._detector = LeakDetector(history, faults, self._record, self._healthy_s)
        self._filter(rows)

    def _filter(self, rows: Floats) -> None:
        try:
            if self._detector and len(rows):
                self._detector.feed(rows)
        except FloatingPointError:
            # Its open events stand, though the new calibration will take their loss as normal.
            _logger.warning("The line's model starts again: the readings fit no line.")
            self._detector = self._sensitivity = None
            self._restarts += 1

    def cover(self) -> Cover:
        if not self.layout:
            return Cover.blinded(f"{self._unwatchable}")
        layout, detector = self.layout, self._detector
        names = ", ".join(n for n, lacks in zip(layout.names, self._lacking, strict=True) if lacks)
        figures: dict[str, Any] = {"smallest_leak_kg_s": None}
        figures |= {"unused_channels": list(layout.unused)} if layout.unused else {}
        figures["needed_channels"] = self._needed
        if not self._is_enough(self._lacking):
            return Cover.blinded(f"no usable reading of {names}", figures)
        if not detector:
            ticks = FEWEST_TICKS if self._baseline_s else FIRST_TICKS
            least = f"{ticks} samples at least {span(self._resampler.length_s)} apart"
            takes = f"the baseline, and {least}" if self._baseline_s else least
            reason = f"still calibrating, which takes {takes}"
            return Cover.blinded(reason, figures | {"calibrating": True})
        history, blind = detector.history, ""
        calibration, scale = _calibration(history), history.now.flow_scale
        if history.known_s < self._healthy_s + LOOKAHEAD * history.budget.step_s / 2:
            blind = "Blind to leaks: every sample so far went into calibration. "
            figures["calibrating"] = True
        elif _meters_disagree(history):
            blind = (
                "Not to be relied on: the meters disagreed too much in calibration. Check their "
                "units and directions, and whether the line was already leaking. "
            )
        if not self._sensitivity or self._sensitivity[0] != history.now.tick:
            self._sensitivity = history.now.tick, Forecast(history).sensitivity()
        seen, flow = self._sensitivity[1], abs(calibration["flow_kg_s"])
        window_s = round(seen.window_s / 60) * 60 if seen.window_s > 600 else round(seen.window_s)
        share = f" ({percent(seen.sudden_kg_s / flow)} of the flow)" if flow > scale / 10 else ""
        summary = (
            f"{blind}The smallest sudden leak that {'would be' if blind else 'is'} found now is "
            f"{seen.sudden_kg_s:.2g} kg/s{share}, within {span(window_s, 2)}. "
            f"{seen.outlook.words()} "
            f"{self._remarks(history, calibration['meter_offset_kg_s'], names)}"
        )
        result = history.results(history.now.tick - 1)[0]
        loss, threshold = result[w.LOSSES + 2 : w.LOSSES + 4]
        figures |= seen.outlook.figures() | {
            "smallest_leak_kg_s": None if blind else seen.sudden_kg_s,
            "window_s": window_s,
            "imbalance_kg_s": float(loss + result[w.DRAWN]) if math.isfinite(loss) else None,
            "imbalance_threshold_kg_s": float(threshold) if math.isfinite(threshold) else None,
            "calibration": calibration,
        }
        reason = "still calibrating" if "calibrating" in figures else "the meters disagree"
        return Cover(summary, bool(blind), figures, reason if blind else "")

    def _remarks(self, history: FilterRun, offset_kg_s: float, lacking: str) -> str:
        assert self.layout
        layout, budget, remarks = self.layout, history.budget, []
        if not layout.has_balance:
            remarks.append(
                "With fewer than two meters only the hydraulic gradient is watched: a slow leak "
                "looks like a change of friction, and one in the last tenth of either end is faint."
            )
        if layout.length_m < _WHOLE_LINE * self._site.line.length:
            ends = (distance(layout.start_m), distance(layout.end_m))
            remarks.append(f"Only the stretch from {ends[0]} to {ends[1]} is watched.")
        if self._baseline_s is None:
            remarks.append(
                f"With no baseline, the first {span(round(self._healthy_s))} were taken as healthy "
                "and calibration went on from there; a leak that was already there is not seen."
            )
        else:
            remarks.append(f"Calibrated on the first {span(round(self._healthy_s))}.")
        if layout.has_balance:
            remarks.append(f"The inlet meter reads {offset_kg_s:+.2g} kg/s against the outlet's.")
        if abs(budget.head) > _CREDIBLE_HEAD * budget.pressure:
            remarks.append(
                f"The pressures are {abs(budget.head) / 1e5:.2g} bar from what the flow needs: "
                "check their units and places, and the elevation."
            )
        if self._blind_s:
            remarks.append(f"Readings were missing or doubtful for {span(self._blind_s)}.")
        if self._restarts:
            remarks.append("The model has calibrated again, after readings that fit no line.")
        if (ended_m := self._reports.ended_loss_m) is not None:
            remarks.append(f"A loss that was taken as normal has ended, near {distance(ended_m)}.")
        if lacking:
            remarks.append(f"There is no usable reading of {lacking} now.")
        remarks += [f"{name} is not used: {why}." for name, why in layout.unused.items()]
        return " ".join(remarks)

    def sections(self) -> list[Section]:
        if not (self.layout and self._detector):
            return []
        return [
            line_picture(self._site, self.layout, self.events),
            self._record.flows(self._site, self.events),
            self._record.imbalance(self.events),
        ]


def _meters_disagree(history: FilterRun) -> bool:
    """Whether they did at the start and still do, by more than any calibration should hide."""
    budget = history.budget
    now = history.fields(history.latest)[:, r.LEVEL]
    shares = [
        budget.mismatch(readings) / budget.largest_flow(readings)
        for readings in (budget.start, now)
    ]
    return min(map(abs, shares)) > _CREDIBLE_MISMATCH[budget.is_gas]


def _calibration(history: FilterRun) -> dict[str, float]:
    budget, now = history.budget, history.now
    grid, flow = budget.grid, float(now.memory[h.FLOW_LEVEL])
    factor = math.exp(now.x[grid.frictions : grid.parameters].mean())
    pipe = replace(budget.pipe, friction=budget.pipe.friction * factor)
    # With the stated share that fills slowly, as transients say little of that.
    capacity = math.exp(now.x[grid.parameters + h.CAPACITY]) * (1 + pipe.slow_share)
    offsets = now.x[budget.sensors.errors + st.OFFSET :: st.ERRORS][budget.layout.having(METER)]
    return {
        "friction": pipe.darcy(flow),
        "sound_speed_m_s": pipe.sound_speed / math.sqrt(capacity),
        "meter_offset_kg_s": float(offsets[0] - offsets[-1]) if len(offsets) else 0.0,
        "flow_kg_s": flow,
    }
