"""Fits sudden changes, and the line that they ring, to a capture.

Times are in samples from the capture's first, and pressures in deviations of each sensor's noise.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import scipy
from scipy.optimize import least_squares

from linewalker.base.samples import Floats
from linewalker.kinds.feed.changes import VALVE_GAIN_SD, VAST, frozen_columns
from linewalker.kinds.feed.distributed.knowledge import LineNoise
from linewalker.kinds.feed.distributed.waveguide import Waveguide, ramp
from linewalker.kinds.feed.operating_point import LOGGED_SD, LOWEST_NOISE, OperatingPoint
from linewalker.kinds.feed.significance import ALARM_SDS, MOST_STEPS, NO_GAIN
from linewalker.signals.noise import white_noise
from linewalker.signals.whitening import Autoregression, Whitener

SHARPEST = 0.3  # samples: an opening that is any quicker looks the same

# How far a line may be from its description, as deviations.
_LENGTH_SD = 0.015
_DAMPING_SD = 5.0  # a second
_REFLECTION_SD = 0.01  # even of an end that holds its flow
_FAINT_SIGMAS = 20.0  # of a leak's wave: smaller leaks are about equally common

_USUAL_LAG_S = 0.02
# The order of the autoregression, and the rows that the healthy line's spectrum counts as.
_WITH_BASELINE, _WITH_DATA_SHEET = (32, 5000), (8, 40)

_FLOWS = ("leak", "valve", "throttle")
_FREE = {
    "leak": ["size", "onset", "opening", "place", "easing"],
    "command": ["size", "opening"],
    "spike": ["size"],
}
_MOST_REFLECTION = 0.995  # an open end keeps some loss, so that ringing dies away
# The Jacobian's steps are wide enough to see over the kinks that sampling a sharp front leaves.
_OWN_STEPS = {"size": 0.01, "onset": 0.05, "opening": 0.05, "place": -0.01, "easing": -0.1}
_PIPE_STEP = -0.03


@dataclass(frozen=True)
class Excitation:
    """A `leak` in a pipe or a move of the `valve` at its end; the `throttle` of any other lump; a
    move of a `supply` junction; or a sensor's `bias` or `spike`. `size` is in kg/s or in Pa.

    A valve's answer to its `command` has a gain as its size, and its lag as its opening.
    """

    kind: str
    index: int  # of that pipe, lump, junction or sensor
    size: float
    onset: float
    opening: float = SHARPEST
    place: float = 1.0
    easing: float = 0.5  # of a leak: 0 if it opens at one pace, and 1 if it starts and stops gently

    @property
    def free(self) -> list[str]:
        """What is fitted."""
        return _FREE.get(self.kind, ["size", "onset", "opening"])

    @property
    def is_sensor(self) -> bool:
        return self.kind in ("bias", "spike")


@dataclass(frozen=True)
class Hypothesis:
    """`errors` are the line's, in deviations: see `Capture.line`."""

    causes: tuple[Excitation, ...]
    ends: int  # which of the possible lines
    errors: Floats
    left: Floats  # what it does not explain
    whitener: Whitener  # of that
    cost: float
    variances: tuple[float, float] = (0.0, 0.0)  # of the last cause's log size, and of its place
    early_cost: float = 0.0  # of the rows that it was last fitted to, by that fit's whitener
    speed_sd: float = 1.0  # as a share of its prior deviation


class Capture:
    """Samples of all channels, with what is known of the line that gave them."""

    def __init__(
        self,
        point: OperatingPoint,
        healthy: LineNoise,
        values: Floats,
        dt: float,
        calm: bool = False,
    ) -> None:
        """If the line is known to be `calm` but for one cause, its noise is the background's."""
        (channels, _), known = point.channels("pressure"), healthy.knowledge
        pressures, noise = values[:, channels], healthy.noise[channels]
        self.rows, self.n, self.dt, self.speed_sd = len(values), len(channels), dt, known.speed_sd
        spectrum = healthy.spectrum / np.outer(noise, noise)
        if not healthy.stretches:
            noise = np.maximum(white_noise(pressures), LOWEST_NOISE * noise)
        self.y = (pressures - pressures[0]) / noise
        # A frozen sensor is left out: it is given noise that nothing can explain.
        self.frozen = frozen = frozen_columns(pressures)
        self.noise = np.where(frozen, np.inf, noise)
        self.y[:, frozen] = np.random.default_rng(0).standard_normal((self.rows, frozen.sum()))
        spectrum = spectrum * np.outer(~frozen, ~frozen) + np.diag(frozen)
        demands, branches = point.channels("demand")
        self.commands = np.tile(point.draw, (self.rows, 1))
        self.commands[:, branches] = values[:, demands]
        self.lines = known.lines(point, self.commands.mean(axis=0))
        self._lump_sd = max(point.resistance_sd, LOGGED_SD * (len(self.lines) > 1))
        self.steps = self.lines[0].steps_a_sample(dt)
        self._no_errors = np.zeros(2 + len(point.names) + len(self.lines[0].reflection))
        self._flow_kg_s = float(point.link_kg_s.max())
        self._faint_kg_s = _FAINT_SIGMAS * noise.mean() / self.lines[0].impedance.mean()
        moving = np.flatnonzero(np.ptp(self.commands, axis=0))
        lag = max((known.valve_lag_s or _USUAL_LAG_S) / dt, SHARPEST)
        self.commanded = tuple(Excitation("command", int(pipe), 1.0, 0.0, lag) for pipe in moving)
        inputs = np.column_stack(
            [np.ones(self.rows), self.commands[:, moving] - self.commands[0, moving]]
        )
        order, weight = _WITH_BASELINE if healthy.stretches else _WITH_DATA_SHEET
        if calm:
            weight, inputs = int(VAST), inputs[:, :1]
        self.autoregression = Autoregression(spectrum, min(order, self.rows // 12), weight, inputs)

    def line(self, ends: int, errors: Floats) -> Waveguide:
        """With errors of the speed of sound, the damping, each length and each lump."""
        line, speed = self.lines[ends], np.exp(self.speed_sd * errors[0])
        lengths, lumps = errors[2 : 2 + len(line.transit_s)], errors[2 + len(line.transit_s) :]
        moved = np.tanh(self._lump_sd / 2 * lumps)
        reflection = (line.reflection + moved) / (1 + line.reflection * moved)
        reflection += _REFLECTION_SD * (1 + reflection) / 2 * lumps
        return replace(
            line,
            impedance=line.impedance * speed,
            transit_s=line.transit_s * np.exp(_LENGTH_SD * lengths) / speed,
            reflection=reflection.clip(-_MOST_REFLECTION, 1.0),
            damping=_DAMPING_SD * errors[1],
        )

    def share(self, cause: Excitation) -> float:
        """Of the flow, for a cause that is one."""
        return abs(cause.size) / self._flow_kg_s * (cause.kind in _FLOWS)

    def heard(
        self, cause: Excitation, line: Waveguide, rows: int, *, small: bool = False
    ) -> Floats:
        """A `small` leak does not feel its own wave."""
        if cause.is_sensor:
            shape = ramp(rows, 1, cause.onset, cause.opening)
            shape = np.diff(shape, prepend=0) if cause.kind == "spike" else shape
            return np.outer(cause.size * shape, np.eye(self.n)[cause.index] / self.noise)
        if cause.kind == "command":
            times = np.arange(rows * self.steps) / self.steps
            moved = self.commands[:, cause.index] - self.commands[0, cause.index]
            kept = np.exp(-1 / (cause.opening * self.steps))
            moved = np.interp(times, np.arange(self.rows), moved)
            drive = scipy.signal.lfilter([1 - kept], [1, -kept], moved)  # which is slow to load
        else:
            drive = ramp(rows, self.steps, cause.onset, cause.opening)
            easing = {"leak": cause.easing, "supply": 0.0}.get(cause.kind, 1.0)
            drive += easing * drive * (1 - drive) * (2 * drive - 1)
        source: tuple[int, float] | Floats = cause.index, cause.place
        if cause.kind in ("supply", "throttle"):
            source = (line.supply if cause.kind == "supply" else line.joints.across)(cause.index)
        is_orifice = cause.kind == "leak" and not small
        heard = line.respond(source, cause.size * drive, self.dt, self.steps, orifice=is_orifice)
        return heard / self.noise

    def weigh(
        self, causes: tuple[Excitation, ...] = (), ends: int = 0, errors: Floats | None = None
    ) -> Hypothesis:
        errors = self._no_errors if errors is None else errors
        line = self.line(ends, errors)
        left = self.y - sum(self.heard(cause, line, self.rows) for cause in causes)
        whitener = self.autoregression.fit(left)
        cost = whitener.cost + float((self.priors(causes, errors) ** 2).sum())
        return Hypothesis(causes, ends, errors, left, whitener, cost)

    def refine(
        self, start: Hypothesis, whitener: Whitener, rows: int | None = None, roughly: bool = False
    ) -> Hypothesis:
        """Least squares on the first `rows`. Early on, a wrong delay has not slipped a cycle.

        `roughly` leaves the line as it is, but for its speed of sound.
        """
        problem = _LeastSquares(self, start, whitener, min(rows or self.rows, self.rows), roughly)
        low, high = problem.bounds()
        x = problem.x.clip(low + 1e-6, high - 1e-6)
        done = least_squares(
            problem.residuals, x, problem.jacobian, (low, high), x_scale="jac", xtol=None,
            gtol=None, ftol=NO_GAIN / (problem.residuals(x) ** 2).sum(),
            max_nfev=MOST_STEPS,
        )  # fmt: skip
        causes, errors = problem.unpack(done.x)
        curvature = done.jac.T @ done.jac + np.diag((high - low) ** -2 * 12)
        found = self.weigh(causes, start.ends, errors)
        variances = np.linalg.pinv(curvature, hermitian=True).diagonal()
        last = dict(zip(causes[-1].free, variances[problem.last :], strict=False))
        share = start.causes[-1].size / causes[-1].size
        speed_sd = variances[problem.last + len(last)] ** 0.5 if problem.errors else 1.0
        own = last["size"] * share**2, last.get("place", 0.0)
        return replace(found, variances=own, speed_sd=speed_sd, early_cost=2 * done.cost)

    def priors(self, causes: tuple[Excitation, ...], errors: Floats) -> Floats:
        """As residuals. Quick openings are commoner than slow ones, and small leaks than large."""
        odds = [cause.opening for cause in causes]
        odds += [abs(c.size) / self._faint_kg_s for c in causes if c.kind in _FLOWS]
        gains = [(c.size - 1) / VALVE_GAIN_SD for c in causes if c.kind == "command"]
        return np.concatenate([np.sqrt(2 * np.log1p(odds)), gains, errors])


class _LeastSquares:
    """Unknowns are each cause's free figures, with its size as a multiple of the first guess."""

    def __init__(
        self, capture: Capture, start: Hypothesis, whitener: Whitener, rows: int, roughly: bool
    ) -> None:
        self._capture, self._start, self._whitener = capture, start, whitener
        self._owners = [(i, name) for i, cause in enumerate(start.causes) for name in cause.free]
        self.last = len(self._owners) - len(start.causes[-1].free)
        rings = not all(cause.is_sensor for cause in start.causes)
        self.errors = rings * (1 if roughly else len(start.errors))  # how many are fitted
        own = [1.0 if k == "size" else getattr(start.causes[i], k) for i, k in self._owners]
        self.x = np.append(own, start.errors[: self.errors])
        self._y = whitener(capture.y)[: rows - whitener.order]
        self._known = whitener.known[: rows - whitener.order]
        # Each of a Jacobian's steps leaves the line, or the other causes, as they were.
        line = cache(lambda errors: capture.line(start.ends, np.array(errors)))
        self._heard = cache(lambda cause, errors: capture.heard(cause, line(errors), rows))

    def bounds(self) -> tuple[Floats, Floats]:
        own = dict.fromkeys(("place", "easing"), (0.0, 1.0)) | {"size": (0, 1e3)}
        own |= {"onset": (0, self._capture.rows - 2), "opening": (SHARPEST, 2 * self._capture.rows)}
        pairs = [own[name] for _, name in self._owners]
        pairs += [(-ALARM_SDS, ALARM_SDS)] * (len(self.x) - len(pairs))
        low, high = np.array(pairs, float).T
        return low, high

    def unpack(self, x: Floats) -> tuple[tuple[Excitation, ...], Floats]:
        changes: list[dict[str, Any]] = [{} for _ in self._start.causes]
        for (i, name), value in zip(self._owners, x.tolist(), strict=False):
            changes[i][name] = value * self._start.causes[i].size if name == "size" else value
        causes = tuple(replace(c, **changes[i]) for i, c in enumerate(self._start.causes))
        return causes, np.append(x[len(self._owners) :], self._start.errors[self.errors :])

    def _many(self, xs: Floats) -> Floats:
        heard, priors = [], []
        for causes, errors in map(self.unpack, xs):
            heard.append(sum(self._heard(cause, tuple(errors.tolist())) for cause in causes))
            priors.append(self._capture.priors(causes, errors))
        white = self._whitener.filtered(np.array(heard))
        white -= self._known @ (self._known.T @ white)
        return np.hstack([(self._y - white).reshape(len(xs), -1), priors])

    def residuals(self, x: Floats) -> Floats:
        return self._many(x[None])[0]

    def jacobian(self, x: Floats) -> Floats:
        steps = np.full(len(x), _PIPE_STEP)
        steps[: len(self._owners)] = [_OWN_STEPS[name] for _, name in self._owners]
        steps[(x + steps < 0) & (np.arange(len(x)) < len(self._owners))] *= -1
        values = self._many(np.vstack([x, x + np.diag(steps)]))
        return (values[1:] - values[0]).T / steps
