"""Finds the holds in a log, and measures what each shut section lost over each."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from linewalker.base.events import INTERVAL_95
from linewalker.base.samples import Block, Floats
from linewalker.base.units import split_quantity
from linewalker.network.volumes import Volume
from linewalker.signals.held import carried
from linewalker.signals.lookback import PromptMeans
from linewalker.signals.noise import FEWEST_ROWS
from linewalker.site.channel import SI_UNITS
from linewalker.site.system import System
from linewalker.tightness.isolation import SETTLINGS, UNSEEN_SD, Isolation

_TICKS = 20_000  # into which a log of any length is averaged
_ENDS = 20  # the first and the last such part of a hold give its pressures
_UNSETTLED_K = 0.5  # the deviation of a rested section from its surroundings
_DRIFT = 2e-4  # of a pressure, that its sensor may drift over a hold


@dataclass(frozen=True)
class Allowed:
    """A limit as the user states it: a rate of loss, a rate of fall, or a fall over the hold."""

    text: str
    value: float
    si_unit: str

    @classmethod
    def parse(cls, text: str, system: System) -> Self:
        number, unit = split_quantity(text, "bar/h")
        if number <= 0:
            raise ValueError("should be greater than 0")
        for si_unit in ("Pa", "Pa/s", *SI_UNITS["flow"]):
            if unit.measures(si_unit):
                return cls(text, number * system.si_gain(unit), si_unit)
        raise ValueError('should be a loss or a fall, such as "2 L/h", "0.1 bar/h" or "0.5 bar"')

    def pa_s(self, section: Volume, length_s: float) -> float:
        per = {"Pa": length_s, "Pa/s": 1.0}.get(self.si_unit, section.capacity_kg_pa)
        return self.value / per


@dataclass(frozen=True)
class Hold:
    """`fall_pa_s` has the temperature's part taken off, and `sd_pa_s` is its deviation."""

    section: Volume
    taps: list[int]
    t_s: Floats
    p_pa: Floats  # by tick and tap
    corrected_pa: Floats | None  # their mean, at the first temperature
    fall_pa_s: float
    sd_pa_s: float
    cooled_k: float | None
    is_proven: bool  # whether channels show that it was shut
    has_tank: bool

    @property
    def length_s(self) -> float:
        return float(self.t_s[-1] - self.t_s[0])

    @property
    def error_pa_s(self) -> float:
        return INTERVAL_95 * self.sd_pa_s

    def limit_pa_s(self, allowed: Allowed | None) -> float:
        """With none stated, a fall that is more than its own error fails."""
        return allowed.pa_s(self.section, self.length_s) if allowed else self.error_pa_s

    def passes(self, allowed: Allowed | None) -> bool:
        return self.fall_pa_s <= self.limit_pa_s(allowed)


def find_holds(
    isolation: Isolation, blocks: Iterable[Block], start_s: float, end_s: float
) -> list[Hold]:
    """Where channels never show a section shut, it is taken to be while none shows it flowing."""
    volumes = isolation.volumes
    means = PromptMeans((end_s - start_s) / _TICKS, len(volumes.channels))
    kept = (block.split(start_s)[1].split(end_s + 1e-9)[0] for block in blocks)
    ticks = [means.take(block.t_s, block.trusted()) for block in kept if len(block)]
    if not ticks:
        return []
    t_s, values = (np.concatenate(parts) for parts in zip(*ticks, strict=True))
    isolation.closed(values)  # to learn the greatest flow, by which a still meter is known
    closed = isolation.closed(carried(values))
    shut = np.zeros((len(t_s), len(isolation.sections)), bool)
    for rows, own in isolation.runs(closed, closed.shape[1]):
        shut[rows] = own
    still = np.asarray(closed[:, isolation.shows_flow].all(axis=1))
    holds = []
    for k, section in enumerate(isolation.sections):
        is_proven = bool(shut[:, k].any())
        for rows in _spans(t_s, shut[:, k] if is_proven else still, SETTLINGS * section.settling_s):
            hold = _measure(isolation, k, t_s[rows], values[rows], is_proven)
            holds += [hold] if hold else []
    return sorted(holds, key=lambda hold: hold.t_s[0])


def _spans(t_s: Floats, shut: np.ndarray, settling_s: float) -> list[slice]:
    """A check valve may lift for a moment as a section rings, which does not end its hold."""
    rows = np.flatnonzero(shut)
    breaks = (np.diff(rows) > 1) & (np.diff(t_s[rows]) > settling_s / SETTLINGS)
    spans = []
    for run in np.split(rows, 1 + np.flatnonzero(breaks)) if len(rows) else ():
        first_s = t_s[run[0]] + settling_s * (run[0] > 0)
        last_s = t_s[run[-1]] - settling_s * (run[-1] < len(t_s) - 1)
        if last_s - first_s > settling_s:
            spans.append(
                slice(np.searchsorted(t_s, first_s), np.searchsorted(t_s, last_s, "right"))
            )
    return spans


def _change(t_s: Floats, values: Floats) -> tuple[float, float]:
    """The mean slope, between the ends of lines fitted to the two end parts; and its deviation."""
    n, ends = max(len(t_s) // _ENDS, FEWEST_ROWS // 4), []
    for rows, at_s in ((slice(n), t_s[0]), (slice(-n, None), t_s[-1])):
        line = np.polynomial.Polynomial.fit(t_s[rows], values[rows], 1)
        scatter = np.std(values[rows] - line(t_s[rows]), ddof=2)
        ends.append((at_s, line(at_s), 2 * scatter / math.sqrt(n)))
    (t0, first, a), (t1, last, b) = ends
    return float((last - first) / (t1 - t0)), float(math.hypot(a, b) / (t1 - t0))


def _measure(
    isolation: Isolation, k: int, t_s: Floats, values: Floats, is_proven: bool
) -> Hold | None:
    section, volumes = isolation.sections[k], isolation.volumes
    counts = np.isfinite(values).sum(axis=0)
    own = counts[section.taps] > max(counts[section.taps].max() / 2, FEWEST_ROWS)
    taps, shares = section.taps[own], section.shares[own] / section.shares[own].sum()
    thermometers = [i for i in isolation.thermometers[k] if counts[i] >= FEWEST_ROWS]
    t_k = carried(values)[:, thermometers]
    known = np.isfinite(values[:, taps]).all(axis=1) & np.isfinite(t_k).all(axis=1)
    if not own.any() or known.sum() < FEWEST_ROWS:
        return None
    t_s, p_pa, t_k = t_s[known], values[known][:, taps], t_k[known]
    mean_pa, length_s = p_pa @ shares, float(t_s[-1] - t_s[0])
    beta, corrected_pa, cooled_k = float(section.pa_per_k(mean_pa.mean())), None, None
    unknown_k = -_UNSETTLED_K * math.expm1(-length_s / section.cooling_s)
    if thermometers:
        corrected_pa = mean_pa - beta * (t_k - t_k[0]).mean(axis=1)
        each_k = [-_change(t_s, column)[0] * length_s for column in t_k.T]
        cooled_k = float(np.mean(each_k))
        unknown_k = math.hypot(UNSEEN_SD * cooled_k, UNSEEN_SD * unknown_k, np.std(each_k))
    slope, sd = _change(t_s, mean_pa if corrected_pa is None else corrected_pa)
    sd = math.hypot(sd, beta * unknown_k / length_s, _DRIFT * mean_pa.mean() / length_s)
    has_tank = not is_proven and bool(volumes.ends_of(section.links) & set(volumes.network.sources))
    return Hold(
        section, taps.tolist(), t_s, p_pa, corrected_pa, -slope, sd, cooled_k, is_proven, has_tank
    )
