"""The detector, estimators and friction formula of Tatara and Kowalczuk (2024)."""

import math
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Floats
from linewalker.kinds.line.leak.layout import Layout
from linewalker.kinds.line.leak.model import Model
from linewalker.kinds.line.leak.pipe import Pipe, stated_pipe
from linewalker.kinds.line.site import LineSite

STEP_S = 4.76
FORGETTING = 0.99  # a step
_FILTERED_FORGETTING = 0.98
_SHIFTS = 20
_KEPT = 4096  # samples, of which the first no longer count in any of the filters
_FEWEST = 36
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


class PaperMethod:
    """The chosen model, detector and estimator, on single samples of the four end readings.

    The correlation detector raises the leaks itself. Otherwise this only sizes and locates them.
    """

    def __init__(
        self, site: LineSite, layout: Layout, baseline_s: float | None, log: EventLog
    ) -> None:
        if not layout.ends():
            cause = "the paper's methods need a pressure and a flow at each end"
            raise site.refusal("line.leak", cause)
        self._site, self._layout, self._log = site, layout, log
        self._baseline_s, self._settings = baseline_s or 0.0, site.line.leak
        self._model: Model | None = None
        self._waiting: Floats = np.empty((0, 5))
        self._flows: Floats = np.empty((0, 5))
        self._offsets, self._settling_s = np.zeros(2), 0.0

    def feed(self, t_s: Floats, readings: Floats) -> None:
        rows: Floats = np.column_stack([t_s, readings])
        rows = np.vstack([self._waiting, rows[np.isfinite(rows).all(axis=1)]])
        if not self._model:
            count = max(int(np.searchsorted(rows[:, 0], self._baseline_s)), _FEWEST)
            if count >= len(rows):
                self._waiting = rows[-_KEPT:]
                return
            self._calibrate(rows[:count][-_KEPT:])
            rows = rows[count:]
        whole = len(rows) - len(rows) % _AT_ONCE
        for first in range(0, whole, _AT_ONCE):
            self._take(rows[first : first + _AT_ONCE])
            self._detect()
        self._waiting = rows[whole:]
        self.estimate()

    def _calibrate(self, healthy: Floats) -> None:
        p_in, p_out, *flows = healthy[:, 1:].mean(axis=0)
        pipe, flow = stated_pipe(self._site, self._layout, (p_in + p_out) / 2), np.mean(flows)
        if self._settings.friction == "colebrook":
            if friction := colebrook_friction(pipe, p_in, p_out):
                pipe = replace(pipe, friction=friction, viscosity=0.0)
        elif self._settings.friction == "fit" and pipe.steady_flow(p_in, p_out) * flow > 0:
            ratio = (pipe.steady_flow(p_in, p_out) / flow) ** 2
            pipe = replace(pipe, friction=pipe.friction * ratio)
        self._model, self._settling_s = Model(pipe), pipe.settling_s(flow, (p_in + p_out) / 2)
        self._take(healthy)
        self._offsets = (self._flows[:, 1:3] - self._flows[:, 3:]).mean(axis=0)
        self._flows[:, 1:3] -= self._offsets

    def _take(self, rows: Floats) -> None:
        assert self._model
        modelled = self._model.run(np.column_stack([rows[:, :3], np.ones(len(rows))]))[:, :2]
        flows = np.column_stack([rows[:, 0], rows[:, 3:] - self._offsets, modelled])
        self._flows = np.vstack([self._flows, flows])[-_KEPT:]

    def _detect(self) -> None:
        if self._settings.detector != "correlation":
            return
        now_s, limit = float(self._flows[-1, 0]), self._settings.correlation_threshold
        index = float(correlation(self._flows[:, 1:3] - self._flows[:, 3:])[-1])
        if index < limit and not self._log.open("leak"):
            self._log.add(Event("leak", now_s, evidence={"correlation_kg2_s2": index}))
        for event in self._log.open("leak") if index > limit / 4 else ():
            self._log.end(event, now_s)
        self.estimate()

    def estimate(self) -> None:
        """The place's deviation is how far it has lately strayed, settling included."""
        for event in self._log.open("leak")[-1:] if len(self._flows) > 1 else ():
            measured, modelled = self._flows[:, 1:3], self._flows[:, 3:]
            step_s, layout = float(np.median(np.diff(self._flows[:, 0]))), self._layout
            if self._settings.estimator == "paper":
                size, place = paper_estimates(measured, modelled)
            else:
                size, place = filtered_estimates(measured, modelled, step_s)
            lately = place[-max(round(self._settling_s / step_s), _LEAST_PLACE_ROWS) :]
            self._log.revise(
                event,
                rate_kg_s=max(float(size[-1]), 0.0),
                position_m=layout.start_m + layout.length_m * float(place[-1].clip(0, 1)),
                position_sd_m=layout.length_m * math.sqrt(np.mean((lately - place[-1]) ** 2)),
                note="Sized and located by the paper's estimator.",
            )


def colebrook_friction(pipe: Pipe, p_in: float, p_out: float) -> float | None:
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
