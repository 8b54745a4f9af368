"""Watches shut sections for a fall of pressure that cooling cannot explain.

Cooling is fastest when a hold begins, and then only slows. So a leak is a fall that is faster than
any cooling, or one that steepens.
"""

import math

import numpy as np

from linewalker.base.durations import HOUR_S
from linewalker.base.events import INTERVAL_95, Event, rounded
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Floats
from linewalker.signals.lookback import Lookback, doubling
from linewalker.tightness.isolation import SETTLINGS, UNSEEN_SD, Isolation

# How far above its surroundings a liquid, and a gas, may be when it stops.
WARM_K = {False: 12.0, True: 30.0}
_UNLIKE_HOLDS_K = 3.0  # by which a hold may start warmer than twice the warmest so far
_AMBIENT_K, _AMBIENT_K_S = 1.0, 4.0 / HOUR_S  # by which the surroundings change between two looks
_DEAD_BAND = 0.002  # of the pressure
_BINS = 6  # three for the fall now, and three for the fall before
_SHORTEST_TICKS, _SHORTEST_CROSSINGS, _LONGEST_S = 6, 4, 4 * HOUR_S  # of a bin
_NOISE_SDS = 5.0


class ShutInWatch:
    """Its record has the time, the count, and the integrals of every reading and of its square."""

    def __init__(
        self, isolation: Isolation, tick_s: float, healthy_s: float, is_named: bool
    ) -> None:
        self.log, self._isolation, self._is_named = EventLog(), isolation, is_named
        self._sections, self._healthy_s = isolation.sections, healthy_s
        crossing_s = max(section.crossing_s for section in self._sections)
        shortest_s = max(_SHORTEST_TICKS * tick_s, _SHORTEST_CROSSINGS * crossing_s)
        self._bins_s = doubling(shortest_s, _LONGEST_S)
        self._capacities = np.array([section.capacity_kg_pa for section in self._sections])
        self._shut, self._began_s = np.zeros(len(self._sections), bool), 0.0
        self._past: Lookback | None = None
        self._first = self._usable = np.empty(0)
        self._warmest_k = np.full(len(self._sections), np.nan)
        self._leak: Event | None = None
        self._ended_s = -math.inf
        self._falling, self._bin, self._cooling_kg_s, self._seen_s = self._shut, 0, 0.0, 0.0
        self._latest: tuple[Floats, Floats] | None = None  # by section: the fall, and its limit

    @property
    def can_be_shut(self) -> bool:
        """Whether the site's channels could ever show a section shut."""
        return bool(self._isolation.shut(np.ones_like(self._isolation.shows_flow)).any())

    def take(self, t_s: Floats, values: Floats) -> None:
        closed = self._isolation.closed(values)
        usable = np.isfinite(values)
        for rows, shut in self._isolation.runs(np.hstack([closed, usable]), closed.shape[1]):
            if (shut != self._shut).any():
                self._end_hold()
                self._shut, self._began_s = shut, float(t_s[rows][0])
            end_s = self._seen_s + _BINS * self._bins_s[0]
            if self._leak and not (shut & self._falling).any() and t_s[rows][-1] > end_s:
                self.log.revise(self._leak, note="It can be measured only while shut in.")
                self._end(end_s)
            if shut.any():
                self._hold(t_s[rows], values[rows], usable[rows][0])

    def _hold(self, t_s: Floats, values: Floats, usable: np.ndarray) -> None:
        if self._past is None or (usable != self._usable).any():
            lags_s = np.outer(self._bins_s, np.arange(1, _BINS + 1)).ravel()
            self._past, self._first, self._usable = Lookback(lags_s), values[0], usable
        past, moved = self._past, np.nan_to_num(values - self._first)
        while len(t_s):
            n = past.room
            last = past.rows[-1] if past.count else np.append(t_s[0], np.zeros(1 + 2 * len(usable)))
            dt_s = np.diff(t_s[:n], prepend=last[0])[:, None]
            steps = np.hstack([dt_s, np.ones_like(dt_s), moved[:n] * dt_s, moved[:n] ** 2 * dt_s])
            past.add(rows := np.cumsum(np.vstack([last, steps]), axis=0)[1:])
            self._judge(t_s[:n], rows, past.lagged(rows))
            if not past.room:
                past.end_run()
            t_s, moved = t_s[n:], moved[n:]

    def _judge(self, t_s: Floats, rows: Floats, lagged: Floats) -> None:
        """Arrays are by row, length of bin, and then bin, newest first."""
        edges = lagged.reshape(len(rows), len(self._bins_s), _BINS, -1)
        now = np.broadcast_to(rows[:, None, None], edges[:, :, :1].shape)
        edges = np.concatenate([now, edges], axis=2)
        sums = edges[:, :, :-1] - edges[:, :, 1:]
        whole = (sums[..., 0] > self._bins_s[:, None] / 2) & (sums[..., 1] >= _SHORTEST_TICKS / 2)
        length_s, count = (np.where(whole, sums[..., i], np.nan) for i in (0, 1))
        means, squares = np.split(sums[..., 2:] / length_s[..., None], 2, axis=-1)
        sds = np.sqrt(np.maximum(squares - means**2, 0.0))
        apart_s = (length_s[..., 1:] + length_s[..., :-1]) / 2
        falls = np.diff(means, axis=2) / apart_s[..., None]
        age_s = t_s[:, None] - self._began_s - length_s[..., :3].sum(axis=2)
        inflow = (means[:, :, :3].mean(axis=2) + np.nan_to_num(self._first)) @ self._isolation.signs
        drawn = np.maximum(-inflow, 0.0)  # through a meter, too slowly to end the hold
        shape = (*age_s.shape, len(self._sections))
        rates, before, limits = np.zeros((*shape, 2)), np.zeros(shape), np.full(shape, np.inf)
        found = np.zeros(shape, bool)
        for k in np.flatnonzero(self._shut).tolist():
            section, thermometers = self._sections[k], self._isolation.thermometers[k]
            own = self._usable[section.taps]
            if not own.any():
                continue
            taps, shares = section.taps[own], section.shares[own] / section.shares[own].sum()
            p_pa = self._first[taps] @ shares
            beta, fall = section.pa_per_k(p_pa), falls[..., taps]
            # Ringing and noise both average out of a bin, the more so the longer it is.
            unsure = _SHORTEST_CROSSINGS * section.crossing_s / length_s + _NOISE_SDS / count**0.5
            error = (sds[..., taps] @ shares * unsure / 2 + _DEAD_BAND * abs(p_pa)) / length_s
            warm_k = np.fmin(WARM_K[section.is_gas], 2 * self._warmest_k[k] + _UNLIKE_HOLDS_K)
            if thermometers := [i for i in thermometers if self._usable[i]]:
                cooling = beta * falls[..., thermometers]
                fall = fall - cooling.mean(axis=-1, keepdims=True)
                unseen = INTERVAL_95 * UNSEEN_SD
                error[..., 1:] += np.ptp(cooling, axis=-1) + unseen * abs(cooling).max(axis=-1)
                warm_k *= unseen
            # Most of its sensors must fall, so that one which drifts is outvoted.
            agreed = np.sort(fall, axis=-1)[..., (len(taps) - 1) // 2]
            mean_fall = fall @ shares
            rates[:, :, k], before[..., k] = mean_fall[..., :2], mean_fall[..., 3:].max(axis=2)
            cooled = beta / section.cooling_s * warm_k * np.exp(-age_s / section.cooling_s)
            ambient = beta / section.cooling_s * (_AMBIENT_K + _AMBIENT_K_S * 3 * self._bins_s)
            steepened = np.maximum(before[..., k], 0.0) + error[..., 3:].max(axis=2)
            limit = np.fmin(cooled, steepened) + ambient + error[..., :3].max(axis=2)
            limit = np.where(age_s >= SETTLINGS * section.settling_s, limit, np.inf)
            limits[..., k] = np.nan_to_num(
                limit + drawn / section.capacity_kg_pa, nan=np.inf, posinf=np.inf
            )
            found[..., k] = agreed[..., :2].min(axis=2) > limits[..., k]
        losses = rates * self._capacities[:, None]
        # What one section loses and another gains has only passed a valve.
        mean = np.nan_to_num(losses.mean(axis=-1))
        found &= (mean.sum(axis=2) > (mean * found).sum(axis=2) / 2)[..., None]
        found &= (t_s > self._healthy_s)[:, None, None]
        best = limits[-1].argmin(axis=0), np.arange(len(self._sections))
        self._latest = rates[-1].mean(axis=-1)[best], limits[-1][best]
        for i in range(len(t_s)) if self._leak or found.any() else ():
            if self._leak:
                self._follow(float(t_s[i]), losses[i], found[i])
            elif (new := found[i] & (self._began_s + age_s[i] >= self._ended_s)[:, None]).any():
                self._raise(float(t_s[i]), losses[i], before[i], new, age_s[i])

    def _raise(
        self, t_s: float, losses: Floats, before: Floats, found: np.ndarray, age_s: Floats
    ) -> None:
        self._bin = k = int(found.any(axis=1).argmax())
        self._falling, self._seen_s = found[k], t_s
        earlier = np.nan_to_num(before[k] * self._capacities)[found[k]].sum()
        rate_kg_s = float(losses[k, found[k], 0].sum())
        self._cooling_kg_s = float(max(earlier, 0.0)) if earlier < rate_kg_s / 2 else 0.0
        onset_s = self._began_s + float(age_s[k])
        self._leak = self.log.add(Event("leak", t_s, onset_s=onset_s))
        self._describe(rate_kg_s)

    def _follow(self, t_s: float, losses: Floats, found: np.ndarray) -> None:
        assert self._leak and self._leak.rate_kg_s
        if not (self._shut & self._falling).any():
            return
        self._falling, self._seen_s = self._falling | found[self._bin], t_s
        newer, older = losses[self._bin, self._falling].sum(axis=0)
        if max(newer, older) - self._cooling_kg_s < self._leak.rate_kg_s / 4:
            self._end(t_s)
        elif (
            abs(newer - older) < newer / 10
            and newer - self._cooling_kg_s > self._leak.rate_kg_s / 2
        ):
            self._describe(float(newer + older) / 2)

    def _describe(self, loss_kg_s: float) -> None:
        assert self._leak
        sections = [s for s, falls in zip(self._sections, self._falling, strict=True) if falls]
        taps = [self._isolation.volumes.channels[i].name for s in sections for i in s.taps]
        pipes = [name for section in sections for name in section.pipes]
        fall = _fall(loss_kg_s / self._capacities[self._falling].sum())
        why = f"While shut in, the pressure at {', '.join(taps)} falls by {fall}"
        self.log.revise(
            self._leak,
            where=pipes[0] if self._is_named and len(pipes) == 1 else None,
            rate_kg_s=loss_kg_s - self._cooling_kg_s,
            could_also_be=[
                "a leak through a shut valve",
                *[f"drift of {taps[0]}"] * (len(taps) == 1),
            ],
            evidence={
                "why": f"{why}, which cooling does not explain.",
                "found_by": "the tightness check",
                "within": [name for section in sections for name in section.names],
                "channels": taps,
            },
        )

    def _end(self, t_s: float) -> None:
        assert self._leak
        self.log.end(self._leak, t_s)
        self._leak, self._ended_s = None, t_s

    def _end_hold(self) -> None:
        """A hold with no leak shows how warm each section is apt to be."""
        past, self._past, self._latest = self._past, None, None
        if past is None or self._leak or self._ended_s > self._began_s:
            return
        last, earlier = past.rows[-1], past.before(past.rows[-1:, 0] - _BINS * self._bins_s[0])[0]
        for k in np.flatnonzero(self._shut).tolist():
            section, held_s = self._sections[k], last[0] - past.rows[0, 0]
            if held_s > section.cooling_s / 10 and self._usable[section.taps].all():
                fall_pa = (earlier - last)[2 + section.taps] @ section.shares / (last - earlier)[0]
                full_pa = section.pa_per_k(self._first[section.taps] @ section.shares)
                warm_k = fall_pa / full_pa / -math.expm1(-held_s / section.cooling_s)
                self._warmest_k[k] = np.fmax(self._warmest_k[k], max(warm_k, 0.0))

    def limit_kg_s(self) -> float | None:
        """The smallest leak that is found now in any section, if all are shut and watched."""
        if self._latest is None or not np.isfinite(self._latest[1]).all():
            return None
        return float((self._latest[1] * self._capacities).max())

    def remarks(self) -> list[str]:
        """On a fall that is clear, but no faster than cooling may be."""
        if self._latest is None or self._leak:
            return []
        return [
            f"The pressure in {', '.join(section.pipes)} falls by {_fall(fall)} while shut in, "
            f"which may be cooling or a leak of {fall * section.capacity_kg_pa:.2g} kg/s."
            for section, fall, limit in zip(self._sections, *self._latest, strict=True)
            if fall > limit / 3
        ]


def _fall(pa_s: float) -> str:
    return f"{rounded(pa_s * HOUR_S, 2)} Pa/h"
