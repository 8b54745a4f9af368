"""Tests for a step in a circuit's balance: the latest readings against what earlier ones foretell.

Each test allows for one time of opening, and foretells by a level or by a straight line. Its limit
adds the noise, what the links' resistances may wander in that time, and what a sudden change of the
supply may do to them. Wander starts at what real burns show, and shrinks with healthy running.
"""

from collections import deque
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.flows.circuits import Circuit
from linewalker.kinds.feed.flows.model import Model
from linewalker.signals.noise import tick_noise

OPENINGS_S = np.repeat([0.06, 0.25, 0.6, 1.2, 2.2], 2)
ORDERS = np.tile([0, 1], 5)
_RECENT_S = np.maximum(OPENINGS_S / 3, 0.1)
_REFERENCE_S = np.maximum(1.2 * OPENINGS_S, 0.4)
_LEAST_REFERENCE_S = np.where(ORDERS, np.maximum(0.7 * OPENINGS_S, 0.25), 0.15)
SPANS_S = _RECENT_S + OPENINGS_S + _REFERENCE_S
SUDDEN_S, _KNEE = 0.25, 3  # the opening that the stated limit is for; the test that sees a knee
# As shares of the flow: nitrous oxide's resistance drifts by up to a tenth in a second.
_PRIOR_WANDER = 0.06 + np.where(ORDERS, 0.1 * OPENINGS_S, 0.15 * SPANS_S)
_ROUGH_WANDER = 4.0  # a second, times a tick's noise: a rough burn wanders the more
_LEAST_WANDER = 0.02  # as one run is but one sample of the next
_TAIL, _TAIL_S = 0.05, 0.25  # what may be left of a start once it seems settled, and its decay
_LEAST_REACH = 0.6  # of any wander, that a cause is taken to feel however well it is measured
# Over the most that healthy running has shown; and up to the prior, as a stand that wanders
# does so differently in each run.
_MARGIN, _WIDE_MARGIN = 1.6, 4.0
_SPANS_TO_SHRINK = 30.0  # of unattested running, after which the prior falls as one over the time
_ATTESTED = 10.0  # times as much counts running that is declared healthy
_FORGET_S = 600.0
_PROOF_S = 3.0  # for which running must stay sound before it is learned from
SIGMAS, _LEARNING_SIGMAS = 6.0, 4.0
_KNEE_GAIN, _LEAST_KNEE = 4.0, 0.005  # of the balance, for each share by which the supply bends
_FILTER_WANDER, _FILTER_S = 0.005, 0.3  # at which the causes' filters are best
_FORETOLD_S = 0.4  # past a step, beyond which its line says no more than its level
_NOISE_S, _ROUGH_S = 0.06, 0.3


@dataclass
class Wander:
    """What healthy running has shown of each test and cause, and for how long it has counted."""

    peaks: Floats = field(default_factory=lambda: np.zeros((len(ORDERS), 1)))
    seen_s: Floats = field(default_factory=lambda: np.zeros(len(ORDERS)))
    knee: float = _LEAST_KNEE

    def prior(self) -> Floats:
        shrunk = _PRIOR_WANDER * np.minimum(_SPANS_TO_SHRINK * SPANS_S / (self.seen_s + 1e-9), 1)
        return np.maximum(shrunk, _LEAST_WANDER)

    def attest(self) -> None:
        """A whole healthy run stands for all that the tests which it reached will meet."""
        self.seen_s = np.where(self.seen_s > 0, np.inf, 0.0)


@dataclass(frozen=True)
class Step:
    """A change that has passed its limit. `level` and `slope` foretell the rows from `t_s` on."""

    model: Model
    t_s: float
    level: Floats
    slope: Floats
    course: Floats  # each reading's own slope, which `level` was on at `course_s`
    course_s: float
    filter: Floats  # from a row's change to the amplitude that fired
    limit: float
    noise: float  # of that amplitude in one tick
    channel_noise: Floats
    swing: Floats  # of each reading about its course, before the step
    onset_s: float
    recent: int  # ticks
    is_against_level: bool = False

    def change(self, t_s: Floats, rows: Floats) -> Floats:
        return rows - self.level - np.outer(np.minimum(t_s - self.t_s, _FORETOLD_S), self.slope)

    def departure(self, t_s: Floats, rows: Floats) -> Floats:
        """How far each reading has left its own course, whatever the others explain of that."""
        return (rows - self.level - np.outer(t_s - self.course_s, self.course)).mean(axis=0)

    def size(self, t_s: Floats, rows: Floats) -> float:
        """The recent amplitude, against the line or against the level that it had at the onset."""
        t_s, rows = t_s[-self.recent :], rows[-self.recent :]
        changes = self.change(t_s, rows), self.change(np.minimum(t_s, self.onset_s), rows)
        return float(min((change @ self.filter).mean() for change in changes))


def untaught_limit() -> float:
    return float(_PRIOR_WANDER[OPENINGS_S >= SUDDEN_S].min())


def filters(model: Model, variances: Floats, wander: float) -> tuple[Floats, Floats]:
    """Each cause's least-squares amplitude from a row's change, and the residuals' covariance."""
    r, s = model.residuals, model.signatures
    covariance = (r * variances) @ r.T + wander**2 * model.wander @ model.wander.T
    covariance += np.diag(1e-9 * np.diag(covariance) + 1e-12)
    weighted = np.linalg.solve(covariance, s)
    return (weighted / np.maximum((weighted * s).sum(axis=0), 1e-30)).T @ r, covariance


def _bend(circuit: Circuit, shares: Floats) -> tuple[float, float]:
    """How far the supply has left its course, if the taps after it have too; and which way."""
    supply, inner = (
        max((shares[circuit.taps[j][0]] for j in own if j in circuit.taps), key=abs, default=np.inf)
        for own in (circuit.sources, circuit.inner)
    )
    return (0.0, 0.0) if np.isinf(supply) else (min(abs(supply), abs(inner)), np.sign(supply))


class _Windows(NamedTuple):
    """Weights on the ticks, by test. A test that has too few ticks has all zeros."""

    recent: Floats  # give the recent mean
    level: Floats  # give what is foretold for it
    slope: Floats  # give the reference's slope, a second
    widths: Floats  # of the recent ticks
    middles_s: Floats  # of the reference, from the first tick


@lru_cache(maxsize=1024)
def _windows(count: int, tick_s: float) -> _Windows:
    middles_s = np.zeros(len(ORDERS))
    recent, level, slope = np.zeros((3, len(ORDERS), count))
    widths, gaps, longest, least = (
        np.maximum(np.rint(seconds / tick_s), fewest).astype(int)
        for seconds, fewest in (
            (_RECENT_S, 2),
            (OPENINGS_S, 1),
            (_REFERENCE_S, 5),
            (_LEAST_REFERENCE_S, 3),
        )
    )
    for k, width in enumerate(widths):
        stop = count - width - gaps[k]
        if stop < least[k]:
            continue
        rows = np.arange(max(stop - longest[k], 0), stop)
        recent[k, -width:], centred = 1 / width, rows - rows.mean()
        slope[k, rows], ahead = centred / (centred @ centred), count - (width + 1) / 2 - rows.mean()
        level[k, rows] = 1 / len(rows) + ORDERS[k] * slope[k, rows] * ahead
        middles_s[k] = rows.mean() * tick_s
    return _Windows(recent, level, slope / tick_s, widths, middles_s)


class Steps:
    """`limits` are those of the latest tick, by cause, for a fault that opens within `SUDDEN_S`."""

    def __init__(self, tick_s: float, every: int, wander: Wander) -> None:
        """It tests once in `every` ticks."""
        self.wander, self._tick_s, self._every = wander, tick_s, every
        self._test_s = every * tick_s
        self.knee = 0.0  # the share by which the supply has lately fallen from its course
        self.limits = np.empty(0)
        self._staged: deque[tuple[float, Floats, Floats, float]] = deque()
        self._knees: deque[float] = deque(maxlen=round(SPANS_S.max() / self._test_s) + 1)

    def aim(self, model: Model, rows: Floats) -> None:
        self.model = model
        self.channel_noise = tick_noise(rows, round(_NOISE_S / self._tick_s))
        variances = self.channel_noise**2 * self._tick_s / _FILTER_S
        self._filters = filters(model, variances, _FILTER_WANDER)[0]
        reach = self._filters[:, model.circuit.checked] @ model.wander
        self._reach = np.maximum(np.linalg.norm(reach, axis=1) / 2**0.5, _LEAST_REACH)
        self._noise = tick_noise(rows @ self._filters.T, round(_NOISE_S / self._tick_s))

    def test(self, t_s: Floats, rows: Floats, age_s: float, attested: bool) -> Step | None:
        """`age_s` is how long the circuit had been running at the first of these rows."""
        recent, level, slope, widths, middles_s = _windows(len(rows), self._tick_s)
        weights, ready, circuit = recent - level, recent.any(axis=1), self.model.circuit
        changes = weights @ rows
        amplitudes = changes @ self._filters.T
        rough = tick_noise(rows[-max(round(_ROUGH_S / self._tick_s), 12) :] @ self._filters.T, 1)
        noise = np.maximum(self._noise, rough / 2)
        sds = np.outer(np.linalg.norm(weights, axis=1), noise)

        bend, way = _bend(circuit, changes[_KNEE] / rows[-1].clip(1.0))
        self.knee = bend if way < 0 else 0.0
        self._knees.append(bend)
        knees = np.maximum.accumulate(np.array(self._knees)[::-1])
        spans = np.minimum(np.rint((_RECENT_S + OPENINGS_S) / self._test_s), len(knees)).astype(int)
        bent = _KNEE_GAIN * (knees[spans.clip(1) - 1] - self.wander.knee).clip(0)

        # A choked injector does not feel its chamber. Until healthy running has shown otherwise,
        # a change counts only as far as it stands without the chamber's part in it.
        chambers = [circuit.taps[j][0] for j in circuit.sinks if j in circuit.taps]
        alone = amplitudes - changes[:, chambers] @ self._filters[:, chambers].T
        sure = np.where(alone * amplitudes > 0, np.minimum(np.abs(alone), np.abs(amplitudes)), 0.0)
        prior, peaks = np.outer(_PRIOR_WANDER, self._reach), self.wander.peaks
        shown = np.maximum(_MARGIN * peaks, np.minimum(_WIDE_MARGIN * peaks, prior))
        wander = np.maximum(np.outer(self.wander.prior(), self._reach), shown)
        untaught = wander > prior / 2
        sizes = np.where(untaught, sure, np.abs(amplitudes))
        # A line that bends back to where it was is no step.
        levels = np.repeat(amplitudes[ORDERS == 0], 2, axis=0)
        against_level = (levels * np.sign(amplitudes)).clip(0)
        sizes = np.minimum(sizes, against_level)
        bent = np.hypot(bent, _TAIL * np.exp(-(age_s + middles_s) / _TAIL_S) * (1 + ORDERS))
        limits = np.sqrt((SIGMAS * sds) ** 2 + wander**2 + np.outer(bent, self._reach) ** 2)
        limits += untaught * _ROUGH_WANDER * np.outer(OPENINGS_S, noise)
        limits[~ready] = np.inf
        self.limits = limits[OPENINGS_S >= SUDDEN_S].min(axis=0)

        needed = np.sqrt(
            (
                np.minimum(np.abs(amplitudes), against_level) ** 2 - (_LEARNING_SIGMAS * sds) ** 2
            ).clip(0)
        )
        counted: Floats = np.asarray(ready, float) * self._test_s * (_ATTESTED if attested else 1)
        self._staged.append((t_s[-1], needed, counted, bend))
        self.learn(t_s[-1] - (0 if attested else _PROOF_S))

        k, cause = np.unravel_index(np.argmax(sizes / limits), limits.shape)
        if sizes[k, cause] <= limits[k, cause]:
            return None
        middle_s, series = float(recent[k] @ t_s), rows @ self._filters[cause]
        departed = series - level[k] @ series - ORDERS[k] * (slope[k] @ series) * (t_s - middle_s)
        quiet = np.flatnonzero(departed * np.sign(amplitudes[k, cause]) < limits[k, cause] / 4)
        start, course = level[k] @ rows, slope[k] @ rows
        course_s, before = middle_s if ORDERS[k] else float(level[k] @ t_s), level[k] != 0
        swing = (rows[before] - np.outer(t_s[before], course)).std(axis=0)
        return Step(
            Model(circuit, start), middle_s, start, ORDERS[k] * course, course, course_s,
            self._filters[cause] * np.sign(amplitudes[k, cause]), float(limits[k, cause]),
            float(noise[cause]), self.channel_noise, swing,
            float(t_s[quiet[-1] if len(quiet) else 0]), int(widths[k]),
        )  # fmt: skip

    def amplitudes(self, changes: Floats) -> Floats:
        """Of each cause, in what a like change of any link's resistance would give."""
        return changes @ self._filters.T / self._reach

    def against(self, t_s: Floats, rows: Floats, allowed: float, doubts: Floats) -> Step | None:
        """Whether these rows differ from the model's own point. `doubts` are their columns'."""
        model = self.model
        amplitudes = self._filters @ (rows.mean(axis=0) - model.point)
        limits = allowed * self._reach + np.linalg.norm(self._filters * doubts, axis=1)
        if abs(amplitudes[k := np.argmax(np.abs(amplitudes) / limits)]) <= limits[k]:
            return None
        still, sign = 0 * model.point, np.sign(amplitudes[k])
        return Step(
            model, t_s[0], model.point, still, still, t_s[0], sign * self._filters[k], limits[k],
            self._noise[k], self.channel_noise, np.inf + still, t_s[0], len(rows), True,
        )  # fmt: skip

    def has_run_dry(self, step: Step, times: Floats, rows: Floats, knee: float) -> bool:
        """Whether the supply has by now fallen from its course by enough to account for a step."""
        own = step.departure(times[-self._every :], rows[-self._every :])
        bend, way = _bend(step.model.circuit, own / step.level.clip(1.0))
        is_small = step.size(times, rows) < step.limit + _KNEE_GAIN * bend
        return is_small and way < 0 and bend > knee and not step.is_against_level

    def learn(self, until_s: float) -> None:
        wander = self.wander
        while self._staged and self._staged[0][0] <= until_s:
            _, needed, counted, bend = self._staged.popleft()
            wander.peaks = np.maximum(wander.peaks * (1 - self._test_s / _FORGET_S), needed)
            wander.seen_s = wander.seen_s + counted
            wander.knee = max(wander.knee * (1 - self._test_s / _FORGET_S), bend, _LEAST_KNEE)

    def interrupt(self, sound_until_s: float) -> None:
        """What came after that time was a fault or a move, and teaches nothing."""
        self.learn(sound_until_s)
        self._staged.clear()
        self._knees.clear()
        self.limits, self.knee = np.empty(0), 0.0
