"""The detector, estimators and friction formula of Tatara and Kowalczuk (2024)."""

import math
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block, Floats
from linewalker.kinds.kind import Corrected
from linewalker.kinds.line.model.diagnosis import LineDiagnosis
from linewalker.kinds.line.paper.models import EndFlows
from linewalker.kinds.line.paper.pipe import PaperPipe, stated_pipe
from linewalker.kinds.line.site import LineSite

STEP_S = 4.76
FORGETTING = 0.99  # a step
_FILTERED_FORGETTING = 0.98
_SHIFTS = 20
_KEPT = 4096  # samples, of which the first no longer count in any of the filters
_FEWEST = 36
_AT_AN_END = 0.025  # of the watched length
_AT_ONCE = 32  # samples between estimates
_LEAST_PLACE_ROWS = 200  # one row's place is too noisy to give


def low_pass(values: Floats, forgetting: float, start: Floats | float = 0.0) -> Floats:
    """Eqs 14, 19 and 22, down the first axis."""
    return lfilter([1 - forgetting], [1, -forgetting], values - start, axis=0) + start


def correlation(errors: Floats) -> Floats:
    """Eq 15, from the errors of the inlet and outlet flows. A leak makes it negative."""
    earlier = lfilter([0] + [1] * _SHIFTS, [1], errors[:, 0])
    return low_pass(earlier * errors[:, 1], FORGETTING)


def _place(measured: Floats, modelled: Floats) -> Floats:
    """Eq 17, as a share of the length."""
    inlet, outlet = (measured * np.abs(measured) - modelled * np.abs(modelled)).T
    return outlet / np.where(outlet == inlet, np.inf, outlet - inlet)


def paper_estimates(measured: Floats, modelled: Floats) -> tuple[Floats, Floats]:
    """Size and place by eqs 22 and 19. The mean of a ratio, the place has no finite variance."""
    errors = measured - modelled
    size = low_pass(errors[:, 0] - errors[:, 1], FORGETTING)
    return size, low_pass(_place(measured, modelled), FORGETTING, 0.5)


def filtered_estimates(measured: Floats, modelled: Floats, step_s: float) -> tuple[Floats, Floats]:
    """Size and place, with the flows filtered before their ratio is taken."""
    forgetting = min(_FILTERED_FORGETTING ** (step_s / STEP_S), _FILTERED_FORGETTING)
    measured, modelled = (
        low_pass(low_pass(flows, forgetting, flows[0]), forgetting, flows[0])
        for flows in (measured, modelled)
    )
    errors = measured - modelled
    return errors[:, 0] - errors[:, 1], _place(measured, modelled).clip(0, 1)


class PaperDiagnosis(LineDiagnosis):
    """With the chosen model, detector and estimator, on single samples of the four end readings.

    The correlation detector raises the leaks itself. Otherwise this only sizes and locates them.
    """

    def __init__(
        self, site: LineSite, baseline_s: float | None, corrected: Corrected | None
    ) -> None:
        super().__init__(site, baseline_s, corrected)
        at_m = [site.line.position_m(channel.at) for channel in site.channels]
        self._one_pipe, self._settings, self._ends = site, site.line.leak, list[int]()
        for measures in ("pressure", "flow"):
            own = [
                i for i, c in enumerate(site.channels) if c.measures == measures and not c.offtake
            ]
            self._ends += (
                [min(own, key=at_m.__getitem__), max(own, key=at_m.__getitem__)] if own else []
            )
        places = np.take(at_m, self._ends)
        if len(places) < 4 or np.abs(places[:2] - places[2:]).max() >= _AT_AN_END * np.ptp(places):
            raise site.refusal(
                "line.leak", "the paper's methods need a pressure and a flow at each end"
            )
        self._ends_m = float(places.min()), float(places.max())
        self._leaks = EventLog() if self._settings.detector == "correlation" else self._log
        self._model: EndFlows | None = None
        self._held: Floats = np.empty((0, 5))
        self._flows: Floats = np.empty((0, 5))
        self._offsets, self._settling_s = np.zeros(2), 0.0

    @property
    def events(self) -> list[Event]:
        others = [event for event in super().events if event.kind != "leak"]
        return sorted({*others, *self._leaks.events}, key=lambda event: event.start_s)

    def finish(self) -> None:
        super().finish()
        self._estimate()

    def feed(self, block: Block) -> None:
        super().feed(block)
        rows: Floats = np.column_stack([block.t_s, block.trusted()[:, self._ends]])
        rows = np.vstack([self._held, rows[np.isfinite(rows).all(axis=1)]])
        if not self._model:
            count = max(int(np.searchsorted(rows[:, 0], self._baseline_s or 0)), _FEWEST)
            if count >= len(rows):
                self._held = rows[-_KEPT:]
                return
            self._calibrate(rows[:count][-_KEPT:])
            rows = rows[count:]
        whole = len(rows) - len(rows) % _AT_ONCE
        for first in range(0, whole, _AT_ONCE):
            self._model_flows(rows[first : first + _AT_ONCE])
            self._detect()
        self._held = rows[whole:]
        self._estimate()

    def _calibrate(self, healthy: Floats) -> None:
        p_in, p_out, *flows = healthy[:, 1:].mean(axis=0)
        pipe, flow = stated_pipe(self._one_pipe, (p_in + p_out) / 2, self._ends_m), np.mean(flows)
        if self._settings.friction == "colebrook":
            if friction := colebrook_friction(pipe, p_in, p_out):
                pipe = replace(pipe, friction=friction, viscosity=0.0)
        elif self._settings.friction == "fit" and pipe.steady_flow(p_in, p_out) * flow > 0:
            ratio = (pipe.steady_flow(p_in, p_out) / flow) ** 2
            pipe = replace(pipe, friction=pipe.friction * ratio)
        self._model, self._settling_s = EndFlows(pipe), pipe.settling_s(flow, (p_in + p_out) / 2)
        self._model_flows(healthy)
        self._offsets = (self._flows[:, 1:3] - self._flows[:, 3:]).mean(axis=0)
        self._flows[:, 1:3] -= self._offsets

    def _model_flows(self, rows: Floats) -> None:
        assert self._model
        modelled = self._model.run(rows[:, :3])
        flows = np.column_stack([rows[:, 0], rows[:, 3:] - self._offsets, modelled])
        self._flows = np.vstack([self._flows, flows])[-_KEPT:]

    def _detect(self) -> None:
        if self._settings.detector != "correlation":
            return
        now_s, limit = float(self._flows[-1, 0]), self._settings.correlation_threshold
        index = float(correlation(self._flows[:, 1:3] - self._flows[:, 3:])[-1])
        if index < limit and not self._leaks.open("leak"):
            self._leaks.add(Event("leak", now_s, evidence={"correlation_kg2_s2": index}))
        for event in self._leaks.open("leak") if index > limit / 4 else ():
            self._leaks.end(event, now_s)
        self._estimate()

    def _estimate(self) -> None:
        """The place's deviation is how far it has lately strayed, settling included."""
        for event in self._leaks.open("leak")[-1:] if len(self._flows) > 1 else ():
            measured, modelled = self._flows[:, 1:3], self._flows[:, 3:]
            step_s, (start_m, end_m) = float(np.median(np.diff(self._flows[:, 0]))), self._ends_m
            if self._settings.estimator == "paper":
                size, place = paper_estimates(measured, modelled)
            else:
                size, place = filtered_estimates(measured, modelled, step_s)
            lately = place[-max(round(self._settling_s / step_s), _LEAST_PLACE_ROWS) :]
            self._leaks.revise(
                event,
                rate_kg_s=max(float(size[-1]), 0.0),
                position_m=start_m + (end_m - start_m) * float(place[-1].clip(0, 1)),
                position_sd_m=(end_m - start_m) * math.sqrt(np.mean((lately - place[-1]) ** 2)),
                note="Sized and located by the paper's estimator.",
            )


def colebrook_friction(pipe: PaperPipe, p_in: float, p_out: float) -> float | None:
    """Eqs 23 and 24, from the pressures alone; None if they drive no turbulent flow.

    The correction of eq 24 is for a density that follows the pressure, so a liquid has none.
    """
    drop = abs(pipe.outlet_pressure(p_in, 0.0) - p_out)
    correction = 4 / 3 * (1 - p_in * p_out / (p_in + p_out) ** 2) if pipe.rho1 else 1.0
    inertia = 2 * pipe.density((p_in + p_out) / 2) * pipe.diameter**3 * drop
    if inertia <= 0:
        return None
    viscous = 2.51 * pipe.viscosity * math.sqrt(pipe.length * correction / inertia)
    inside = pipe.roughness / (3.7 * pipe.diameter) + viscous
    return (-2 * math.log10(inside)) ** -2 if inside < 0.1 else None
