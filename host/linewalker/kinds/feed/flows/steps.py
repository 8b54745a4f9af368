"""Tests for a step in a circuit's balance: the latest readings against what earlier ones foretell.

Each test allows for one time of opening, and foretells by a level or by a straight line. Its limit
adds the noise, what the links' resistances may wander in that time, and what a sudden change of the
supply may do to them.
"""

from collections import deque
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.flows.balance import FlowModel
from linewalker.kinds.feed.flows.circuits import Circuit
from linewalker.kinds.feed.flows.phases import SETTLE_S
from linewalker.kinds.feed.flows.wander import (
    OPENINGS_S,
    ORDERS,
    PRIOR,
    RECENT_S,
    REFERENCE_S,
    SPANS_S,
    Lesson,
    Wander,
)
from linewalker.kinds.feed.significance import SAME_FAULT_S
from linewalker.signals.noise import NEVER_SDS, OUTLIER_SDS, tick_noise

SUDDEN_S, _KNEE = 0.25, 3  # the opening that the stated limit is for; the test that sees a knee
_LEAST_REFERENCE_S = np.where(ORDERS, np.maximum(0.7 * OPENINGS_S, 0.25), 0.15)
_ROUGH_WANDER = 4.0  # a second, times a tick's noise: a rough burn wanders the more
_TAIL, _TAIL_S = 0.05, 0.25  # what may be left of a start once it seems settled, and its decay
TAIL_DOUBT = 0.3  # of an earlier run's tail, by which this run's may differ
_LEAST_REACH = 0.6  # of any wander, that a cause is taken to feel however well it is measured
_ATTESTED = 10.0  # times as much counts running that is declared healthy
_KNEE_GAIN = 4.0  # of the balance, for each share by which the supply bends
_FILTER_WANDER = 0.005  # at which the causes' filters are best
_NOISE_S = 0.06  # of the means in which noise is judged


@dataclass(frozen=True)
class Step:
    """A change that has passed its limit. `level` and `slope` foretell the rows from `t_s` on."""

    balance: FlowModel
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
    wander: float  # of each link's flow, that healthy running has shown in such a test
    reference_s: float  # over which the course was found
    onset_s: float
    recent: int  # ticks
    is_calm: bool = False  # healthy running has shown that the chamber is felt upstream
    is_against_level: bool = False
    leak_limit: float | None = None  # of the test that fired, as a share of the flow

    def change(self, t_s: Floats, rows: Floats) -> Floats:
        """Soon after a step, its line says no more than its level."""
        return rows - self.level - np.outer(np.minimum(t_s - self.t_s, SETTLE_S), self.slope)

    def departure(self, t_s: Floats, rows: Floats) -> Floats:
        """How far each reading has left its own course, whatever the others explain of that."""
        return (rows - self.level - np.outer(t_s - self.course_s, self.course)).mean(axis=0)

    def doubt(self, t_s: float) -> Floats:
        """Of that departure, as a rough reading's course is unsure."""
        ahead = (t_s - self.course_s) / self.reference_s
        return self.swing * np.sqrt(_NOISE_S / self.reference_s * (1 + 12 * ahead**2) + 1 / 9)

    def size(self, t_s: Floats, rows: Floats) -> float:
        """The recent amplitude, against the line or against the level that it had at the onset."""
        t_s, rows = t_s[-self.recent :], rows[-self.recent :]
        changes = self.change(t_s, rows), self.change(np.minimum(t_s, self.onset_s), rows)
        return float(min((change @ self.filter).mean() for change in changes))


def untaught_limit() -> float:
    return float(PRIOR[OPENINGS_S >= SUDDEN_S].min())


def residual_covariance(balance: FlowModel, noise: Floats, wander: float) -> Floats:
    """From the readings' covariance, and each link's wander as a share of its flow."""
    r = balance.residuals
    covariance = r @ noise @ r.T + wander**2 * balance.wander @ balance.wander.T
    return covariance + np.diag(1e-9 * np.diag(covariance) + 1e-12)


def _bend(circuit: Circuit, shares: Floats) -> tuple[float, float]:
    """How far the supply has left its course, if the taps after it have too; and which way."""
    supply, inner = (
        max(shares[own], key=abs, default=np.inf)
        for own in (circuit.supplies, circuit.inner_columns)
    )
    return (0.0, 0.0) if np.isinf(supply) else (min(abs(supply), abs(inner)), np.sign(supply))


class _TestWeights(NamedTuple):
    """Weights on the ticks, by test. A test that has too few ticks has all zeros."""

    recent: Floats  # give the recent mean
    level: Floats  # give what is foretold for it
    slope: Floats  # give the reference's slope, a second
    widths: Floats  # of the recent ticks
    middles_s: Floats  # of the reference, from the first tick


@lru_cache(maxsize=1024)
def _windows(count: int, tick_s: float) -> _TestWeights:
    middles_s = np.zeros(len(ORDERS))
    recent, level, slope = np.zeros((3, len(ORDERS), count))
    spans = np.rint(np.array([RECENT_S, OPENINGS_S, REFERENCE_S, _LEAST_REFERENCE_S]) / tick_s)
    widths, gaps, longest, least = np.maximum(spans.T, (2, 1, 5, 3)).T.astype(int)
    for k, width in enumerate(widths):
        stop = count - width - gaps[k]
        if stop < least[k]:
            continue
        rows = np.arange(max(stop - longest[k], 0), stop)
        recent[k, -width:], centred = 1 / width, rows - rows.mean()
        slope[k, rows], ahead = centred / (centred @ centred), count - (width + 1) / 2 - rows.mean()
        level[k, rows] = 1 / len(rows) + ORDERS[k] * slope[k, rows] * ahead
        middles_s[k] = rows.mean() * tick_s
    return _TestWeights(recent, level, slope / tick_s, widths, middles_s)


class Steps:
    """`limits` are those of the latest tick, by cause, for a fault that opens within `SUDDEN_S`."""

    def __init__(self, tick_s: float, every: int, wander: Wander) -> None:
        """It tests once in `every` ticks."""
        self.wander, self._tick_s, self._every = wander, tick_s, every
        self._test_s = every * tick_s
        self.knee = 0.0  # the share by which the supply has lately fallen from its course
        self.limits = np.empty(0)
        self._staged: deque[Lesson] = deque()
        self._knees: deque[float] = deque(maxlen=round(SPANS_S.max() / self._test_s) + 1)

    def aim(self, balance: FlowModel, rows: Floats) -> None:
        self.balance = balance
        self.channel_noise = tick_noise(rows, round(_NOISE_S / self._tick_s))
        variances = self.channel_noise**2 * self._tick_s / SETTLE_S
        # Each cause's least-squares amplitude from a row's change.
        s = balance.signatures
        covariance = residual_covariance(balance, np.diag(variances), _FILTER_WANDER)
        weighted = np.linalg.solve(covariance, s)
        self._filters = (weighted / (weighted * s).sum(axis=0).clip(1e-30)).T @ balance.residuals
        reach = self._filters[:, balance.circuit.checked] @ balance.wander
        self._reach = np.maximum(np.linalg.norm(reach, axis=1) / 2**0.5, _LEAST_REACH)
        self._noise = tick_noise(rows @ self._filters.T, round(_NOISE_S / self._tick_s))

    def test(
        self, t_s: Floats, rows: Floats, tails: Floats, age_s: float, attested: bool
    ) -> Step | None:
        """`tails` have been taken off the rows, at the first of which it had run for `age_s`."""
        windows, circuit = _windows(len(rows), self._tick_s), self.balance.circuit
        weights, ready = windows.recent - windows.level, windows.recent.any(axis=1)
        changes, ages_s = weights @ rows, age_s + windows.middles_s
        amplitudes = changes @ self._filters.T
        rough = tick_noise(rows[-max(round(SETTLE_S / self._tick_s), 12) :] @ self._filters.T, 1)
        noise = np.maximum(self._noise, rough / 2) * (1 + len(rows) ** -0.5)  # few rows show it ill
        sds = np.outer(np.linalg.norm(weights, axis=1), noise)

        bend, way = _bend(circuit, changes[_KNEE] / rows[-1].clip(1.0))
        self.knee = self._fall(bend, way, windows.level[_KNEE - 1] @ rows, rows)
        upset = np.hypot(self._bent(bend), _TAIL * np.exp(-ages_s / _TAIL_S) * (1 + ORDERS))
        wander, is_calm = self.wander.allowed(self._reach)
        unsettled = TAIL_DOUBT * np.abs(weights @ tails @ self._filters.T)
        upset = np.outer(upset, self._reach)
        limits = np.sqrt((NEVER_SDS * sds) ** 2 + wander**2 + upset**2 + unsettled**2)
        limits += ~is_calm * _ROUGH_WANDER * np.outer(OPENINGS_S, noise)
        limits[~ready] = limits[:, ~self.balance.is_seen] = np.inf
        self.limits = limits[OPENINGS_S >= SUDDEN_S].min(axis=0)

        # A line that bends back to where it was is no step.
        signs = np.sign(amplitudes)
        sizes = (signs * np.repeat(amplitudes[ORDERS == 0], 2, axis=0)).clip(0, np.abs(amplitudes))
        excess = np.sqrt((sizes**2 - (OUTLIER_SDS * sds) ** 2).clip(0))
        counted_s = np.asarray(ready, float) * self._test_s * (_ATTESTED if attested else 1)
        self._staged.append(Lesson(t_s[-1], excess, counted_s, bend))
        self._learn(t_s[-1] - (0 if attested else SAME_FAULT_S))  # once it has stayed sound
        # A choked injector does not feel its chamber. Until healthy running has shown otherwise,
        # a change counts only as far as it stands without the chamber's part in it.
        alone = amplitudes - changes[:, circuit.chambers] @ self._filters[:, circuit.chambers].T
        sizes = np.where(is_calm, sizes, (signs * alone).clip(0, sizes))

        # With one residual all causes tie, and rounding must not choose between them.
        k, cause = np.unravel_index(np.argmax(np.round(sizes / limits, 6)), limits.shape)
        if sizes[k, cause] <= limits[k, cause]:
            return None
        towards, limit = signs[k, cause] * self._filters[cause], float(limits[k, cause])
        start, course = windows.level[k] @ rows, windows.slope[k] @ rows
        middle_s, before = float(windows.recent[k] @ t_s), windows.level[k] != 0
        departed = (rows - start - ORDERS[k] * np.outer(t_s - middle_s, course)) @ towards
        quiet = np.flatnonzero(departed < limit / 4)
        strayed = (self.wander.peaks[k] / self._reach)[: len(circuit.inner)]
        return Step(
            balance=FlowModel(circuit, start),
            t_s=middle_s,
            level=start,
            slope=ORDERS[k] * course,
            course=course,
            course_s=float(windows.level[k] @ t_s),
            filter=towards,
            limit=limit,
            noise=float(noise[cause]),
            channel_noise=self.channel_noise,
            swing=(rows[before] - np.outer(t_s[before], course)).std(axis=0),
            wander=float(strayed.min()) if len(strayed) else 0.0,
            reference_s=float(np.ptp(t_s[before])),
            onset_s=float(t_s[quiet[-1] if len(quiet) else 0]),
            recent=int(windows.widths[k]),
            is_calm=bool(is_calm[k, cause]),
            leak_limit=min(limits[k, : len(circuit.inner)].tolist(), default=None),
        )

    def _bent(self, bend: float) -> Floats:
        """What the supply's bends within each test's span may have done to the balance."""
        self._knees.append(bend)
        worst = np.maximum.accumulate(np.array(self._knees)[::-1])
        looks = np.rint((RECENT_S + OPENINGS_S) / self._test_s).astype(int).clip(1, len(worst))
        return _KNEE_GAIN * (worst[looks - 1] - self.wander.knee).clip(0)

    def amplitudes(self, changes: Floats) -> Floats:
        """Of each cause, in what a like change of any link's resistance would give."""
        return changes @ self._filters.T / self._reach

    def against(self, t_s: Floats, rows: Floats, allowed: float, doubts: Floats) -> Step | None:
        """Whether these rows differ from the balance's own point. `doubts` are their columns'."""
        balance = self.balance
        amplitudes = self._filters @ (rows.mean(axis=0) - balance.point)
        limits = allowed * self._reach + np.linalg.norm(self._filters * doubts, axis=1)
        if abs(amplitudes[k := np.argmax(np.abs(amplitudes) / limits)]) <= limits[k]:
            return None
        still, sign = 0 * balance.point, np.sign(amplitudes[k])
        return Step(
            balance, t_s[0], balance.point, still, still, t_s[0], sign * self._filters[k],
            limits[k], self._noise[k], self.channel_noise, np.inf + still, 0.0, float(np.ptp(t_s)),
            t_s[0], len(rows), is_against_level=True,
        )  # fmt: skip

    def knee_behind(self, step: Step, times: Floats, rows: Floats) -> float:
        """How far the supply has by now fallen from its course, if that accounts for a step."""
        own = step.departure(times[-self._every :], rows[-self._every :])
        bend, way = _bend(step.balance.circuit, own / step.level.clip(1.0))
        is_small = step.size(times, rows) < step.limit + _KNEE_GAIN * bend
        knee = self._fall(bend, way, step.level, rows)
        return knee if is_small and not step.is_against_level else 0.0

    def _fall(self, bend: float, way: float, level: Floats, rows: Floats) -> float:
        """A regulator that hunts may leave a rising course, and still be where it was."""
        fall = 1 - rows[-self._every :].mean(axis=0) / level.clip(1.0)
        return min(bend, fall[self.balance.circuit.supplies].max(initial=0.0)) if way < 0 else 0.0

    def _learn(self, until_s: float) -> None:
        while self._staged and self._staged[0].t_s <= until_s:
            self.wander.learn(self._staged.popleft(), self._test_s)

    def interrupt(self, sound_until_s: float) -> None:
        """What came after that time was a fault or a move, and teaches nothing."""
        self._learn(sound_until_s)
        self._staged.clear()
        self._knees.clear()
        self.limits, self.knee = np.empty(0), 0.0
