"""Learns how a section's meters disagree when it is tight, and how much its balance scatters."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from linewalker.base.durations import DAY_S
from linewalker.base.samples import Floats
from linewalker.kinds.line.plain.zone import (
    CLOCK,
    CURVE,
    PACK,
    REFILLED,
    RUNNING_CREEPS,
    THROUGH,
    Zone,
)

# Standard deviations before anything is learned, as shares of the flow.
_GAIN, _ZERO, _CURVE = 0.06, 0.002, 0.01
_WANDER, _WANDER_S = 0.001, 300.0  # of the ratio, so that a short span teaches only so much
_MEMORY_S = 2 * DAY_S
_STARTING, _STARTING_S = 0.08, 60.0  # a meter that has just been started may still be settling


@dataclass(frozen=True)
class TickSpan:
    """Some ticks: the totals' change in each part, and each window's squares and their count."""

    end_s: float
    change: Floats
    unsure_kg: Floats
    scatter: Floats


class MeterRatio:
    """A regression of the imbalance on each flow but the first, a zero and a curve.

    After the baseline it learns late, by half the record's age or a day, so as not to learn a leak.
    """

    def __init__(self, zone: Zone, windows: int, healthy_s: float) -> None:
        self._zone, self.healthy_s, terms = zone, healthy_s, len(zone.meters) + 1
        self._waiting: deque[TickSpan] = deque()
        self._normal, self._scatter = np.zeros((terms + 1, terms + 1)), np.zeros((2, windows))
        self.scale_kg_s, self.unsettled_share = RUNNING_CREEPS * zone.volume.creep_kg_s, _STARTING
        self._solve()

    def _terms(self, change: Floats) -> Floats:
        return np.concatenate(
            [change[..., self._zone.passed][..., 1:], change[..., [CLOCK, CURVE]]], axis=-1
        )

    def _imbalance_kg(self, change: Floats) -> Floats:
        return (
            change[..., self._zone.passed].sum(axis=-1) - change[..., PACK] - change[..., REFILLED]
        )

    def lost_kg(self, change: Floats) -> Floats:
        """Over a span in which the totals changed by this."""
        return self._imbalance_kg(change) - self._terms(change) @ self._fit

    def sd_kg(self, change: Floats) -> Floats:
        terms = self._terms(change)
        return np.sqrt(np.abs((terms @ self._covariance * terms).sum(axis=-1)))

    @property
    def disagreement(self) -> float:
        """As a share of the flow: the most that any meter's reading is corrected by."""
        return float(np.abs(self._fit[: len(self._zone.meters) - 1]).max(initial=0.0))

    def add(self, stretch: TickSpan) -> None:
        self._waiting.append(stretch)

    def forget_since(self, t_s: float) -> None:
        while self._waiting and self._waiting[-1].end_s > t_s:
            self._waiting.pop()

    def learn(self, now_s: float) -> None:
        until_s, waiting = max(self.healthy_s, now_s - min(now_s / 2, DAY_S)), self._waiting
        if not waiting or waiting[0].end_s > until_s:
            return
        while waiting and waiting[0].end_s <= until_s:
            stretch = waiting.popleft()
            change, length_s = stretch.change, stretch.change[:, CLOCK]
            self.scale_kg_s = max(self.scale_kg_s, (change[:, THROUGH] / length_s).max())
            variance = (_WANDER * self.scale_kg_s) ** 2 * length_s * np.maximum(length_s, _WANDER_S)
            rows = np.column_stack([self._terms(change), self._imbalance_kg(change)])
            self.unsettled_share *= math.exp(-length_s.sum() / _STARTING_S)
            kept = math.exp(-length_s.sum() / _MEMORY_S)
            self._normal = kept * self._normal + rows.T / (variance + stretch.unsure_kg**2) @ rows
            self._scatter = kept * self._scatter + stretch.scatter
        self._solve()

    def _solve(self) -> None:
        gains = [_GAIN] * (len(self._zone.meters) - 1)
        prior = np.array([*gains, _ZERO * self.scale_kg_s, _CURVE / self.scale_kg_s])
        scales = np.outer(prior, prior)
        self._covariance = scales * np.linalg.inv(
            scales * self._normal[:-1, :-1] + np.eye(len(prior))
        )
        self._fit = self._covariance @ self._normal[:-1, -1]
        # A window scatters at least as it would if the next shorter one's scatter were white.
        halvings = 2.0 ** np.arange(self._scatter.shape[1])
        variances = self._scatter[0] / np.maximum(self._scatter[1], 1.0)
        self.scatter_kg_s = np.sqrt(np.maximum.accumulate(variances * halvings) / halvings)
