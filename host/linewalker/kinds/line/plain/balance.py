"""Flow in, less flow out and the line pack, over windows from seconds to a day."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from linewalker.base.durations import DAY_S
from linewalker.base.samples import Floats
from linewalker.kinds.line.plain import zone as z
from linewalker.kinds.line.plain.ledger import Ledger
from linewalker.kinds.line.plain.loss import BalanceWindows, Loss
from linewalker.kinds.line.plain.ratio import MeterRatio, TickSpan
from linewalker.kinds.line.plain.rupture import (
    FAINT,
    LEAST_SHARE,
    Ruptures,
    find_ruptures,
    ongoing,
    witnesses,
)
from linewalker.kinds.line.site import AnyLineSite
from linewalker.signals.lookback import Lookback, doubling
from linewalker.signals.noise import OUTLIER_SDS
from linewalker.tightness.watch import WARM_K

_HALF_TICKS = 3  # in each half of a window
_FIRST_TICKS = 16  # that are taken as healthy where no baseline is declared
_PART_TICKS = 128
_SAMPLED_ROWS = 64  # of each run, at the least
_DAILY_K = {False: 2.5, True: 1.5}  # the deviation of the inlet's temperature: a liquid, a gas
_WANDER_ACCURACIES = 0.4  # by which two meters part, between provings
_GAS_SHARE = 0.03  # of the flow: two end pressures give only a rough pack of a gas
_CAPACITY = 0.3  # the share by which the pack may be misjudged
_LOW_FLOW = 0.2  # of the greatest, below which a meter's error shrinks no more
_CREDIBLE = 0.3  # the share by which two meters of one flow may disagree
_UNKNOWN_VOID = 0.1  # of the contents, in a line that is slack when it is first seen
_NEARLY_BEST = 1.25  # of the lowest threshold: the shortest such window gives the limit
_SLACK_SPANS = 20  # that are remembered
_BRISK = 0.05  # of the flow


@dataclass(frozen=True)
class Limit:
    kg_s: float
    window_s: float


class Balance:
    """Its `loss` raises and follows the section's leak, which may begin as a rupture."""

    def __init__(
        self, site: AnyLineSite, zone: z.Zone, tick_s: float, loss: Loss, baseline_s: float | None
    ) -> None:
        self.zone, self.loss, self.ledger, self._tick_s = zone, loss, Ledger(), tick_s
        volume, daily_k = zone.volume, site.line.leak.daily_temperature
        lags_s = doubling(max(_HALF_TICKS * tick_s, volume.crossing_s), DAY_S)
        self._past, self._totals = Lookback(lags_s), z.Totals(zone, tick_s)
        self.ratio = MeterRatio(
            zone, len(lags_s) - 1, math.inf if baseline_s is None else baseline_s
        )
        daily_k = _DAILY_K[volume.is_gas] if daily_k is None else daily_k
        self.share = OUTLIER_SDS * daily_k * volume.expansion_k + _WANDER_ACCURACIES * zone.accuracy
        self.share += 2 * site.line.leak.daily_drift + _GAS_SHARE * volume.is_gas
        self._cooling_kg_s = (
            volume.mass_kg * volume.expansion_k * WARM_K[volume.is_gas] / volume.cooling_s
        )
        self._run_start, self._stride = 0, 1  # counts of ticks
        self._scatter, self._is_clean = np.zeros((2, len(lags_s) - 1)), True
        self._first_kg_s = self._void_kg = self._spare_kg = self._now_s = 0.0
        self.lacking = list(zone.names[: len(zone.meters)])
        self.limit: Limit | None = None
        self.slack_s = deque[tuple[float, float]](maxlen=_SLACK_SPANS)

    @property
    def is_calibrating(self) -> bool:
        return self._now_s <= self.ratio.healthy_s

    @property
    def is_credible(self) -> bool:
        return self.ratio.disagreement < _CREDIBLE

    @property
    def is_refilling(self) -> bool:
        return self._void_kg + self._spare_kg > 0

    def take(self, t_s: Floats, values: Floats, pegged: np.ndarray, slack: np.ndarray) -> None:
        """`pegged` is 1 where a value is only a lower bound, and -1 where it is an upper one."""
        zone = self.zone
        usable = zone.usable(values, pegged)
        self.lacking = [name for name, has in zip(zone.names, usable[-1], strict=False) if not has]
        kept = np.flatnonzero(usable.all(axis=1))
        while len(kept):
            # A run ends with the baseline, so that all of that is learned before it is needed.
            healthy = int(np.searchsorted(t_s[kept], self.ratio.healthy_s, "right"))
            if not healthy and self._past.count and self.is_calibrating:
                self._end_run()
            own, kept = np.split(kept, [min(self._past.room, healthy or len(kept))])
            self._take(
                t_s[own], self._totals.take(t_s[own], values[own], pegged[own] != 0), slack[own]
            )
            if not self._past.room:
                self._end_run()

    def _take(self, t_s: Floats, rows: Floats, slack: np.ndarray) -> None:
        zone, past, ratio = self.zone, self._past, self.ratio
        last = past.rows[-1] if past.count else rows[0]
        if not past.count:
            self._void_kg = slack[0] * _UNKNOWN_VOID * zone.volume.mass_kg
            self._first_kg_s = float(np.abs(last[zone.flows]).sum() / 2)
        rows[:, z.REFILLED] = last[z.REFILLED]
        steps = np.diff(rows, axis=0, prepend=[last])
        lost_kg, passed = ratio.lost_kg(steps), steps[:, zone.passed]
        inward, outward = passed @ (zone.signs > 0), -passed @ (zone.signs < 0)
        self.ledger.add(t_s, np.column_stack([inward, outward, steps[:, z.PACK], lost_kg]))
        if self.is_refilling or slack.any():
            rows[:, z.REFILLED] += self._refill(t_s, lost_kg, steps, slack)
        rows = zone.record(past, rows)
        self._now_s = float(t_s[-1])
        ruptures = None
        if len(zone.volume.taps):
            scale_kg_s, small = max(ratio.scale_kg_s, self._first_kg_s), None
            if not self.is_calibrating and self.is_credible:
                # A sudden loss is measured from one tick, which scatters more than a window does.
                tick_kg_s = ratio.scatter_kg_s[0] * math.sqrt(past.lags_s[1] / self._tick_s)
                least_kg_s = (2 * self.share + ratio.unsettled_share) * scale_kg_s
                small = (
                    ratio,
                    max(least_kg_s + OUTLIER_SDS * tick_kg_s, FAINT * LEAST_SHARE * scale_kg_s),
                )
            ruptures = find_ruptures(zone, past, rows, self._tick_s, scale_kg_s, small)
        own = self._telling(rows, ruptures)
        ruptures = ruptures and Ruptures(*(part[own] for part in ruptures))
        windows = self._windows(t_s[own], rows[own])
        if (onset_s := self.loss.take(t_s[own], windows, ruptures)) is not None:
            ratio.forget_since(onset_s)
            self._is_clean = False

    def _is_sampled(self, rows: Floats) -> np.ndarray:
        """Which rows the scatter is learned from. Windows overlap, so a few of each run will do."""
        return np.asarray(rows[:, z.COUNT] % self._stride == 0)

    def _telling(self, rows: Floats, ruptures: Ruptures | None) -> np.ndarray:
        """The rows that need the whole threshold: those from the first that passes a part of it."""
        past, ratio = self._past, self.ratio
        sums = np.array([ratio.lost_kg(past.rows), *past.rows[:, [z.THROUGH, z.CLOCK]].T])
        then = past.find(rows[:, z.CLOCK] - past.lags_s[1:, None])
        lost_kg, through_kg, length_s = sums[:, None, -len(rows) :] - sums.take(then, axis=1)
        least_kg = self.share * through_kg + OUTLIER_SDS * ratio.scatter_kg_s[:, None] * length_s
        odd = (np.abs(lost_kg) > least_kg).any(axis=0) | (rows[:, z.IS_PEGGED] > 0)
        odd |= self.loss.is_open | (ruptures.kg_s > 0 if ruptures else False)
        odd[-1] = True  # for the detection limit
        return np.asarray(np.logical_or.accumulate(odd) | self._is_sampled(rows))

    def _refill(self, t_s: Floats, lost_kg: Floats, steps: Floats, slack: np.ndarray) -> Floats:
        """What drains from a slack stretch is owed to it, and is no loss when it goes back.

        The pack of a slack line is ill known, so as much again may follow at a brisk rate.
        """
        repaid, slack_s = np.zeros(len(slack)), self.slack_s
        for i, (lost, through) in enumerate(zip(lost_kg, steps[:, z.THROUGH], strict=True)):
            unsure, is_brisk = self.share * through, lost > _BRISK * through
            if abs(lost) > unsure if slack[i] else self._void_kg:
                repaid[i] = min(lost, self._void_kg)
                owed = self._void_kg - (lost if slack[i] else max(lost, unsure))
                self._void_kg = max(float(owed), 0.0)
                self._spare_kg = max(self._spare_kg, self._void_kg)
            if not self._void_kg:
                spent = min(lost - repaid[i], self._spare_kg) * is_brisk
                fading = (not is_brisk) * steps[i, z.CLOCK] / self.zone.settling_s
                spare_kg = float(self._spare_kg - spent) * math.exp(-fading)
                self._spare_kg = spare_kg if spare_kg > unsure else 0.0
                repaid[i] += spent
            if slack[i] or self.is_refilling:
                is_new = (
                    not slack_s
                    or t_s[i] > slack_s[-1][1] + self.zone.settling_s + steps[i, z.CLOCK]
                )
                slack_s.append((t_s[i] if is_new else slack_s.pop()[0], t_s[i]))
        return np.cumsum(repaid)

    def _transient_kg(self, now: Floats, start: Floats) -> Floats:
        """How wrong the pack and the meters' timing may be, between two rows."""
        zone, volume, moved = self.zone, self.zone.volume, np.abs(now - start)
        unseen_s = zone.lag_s + volume.filling_s / 2 * (len(volume.taps) < 2)
        pack_kg = _CAPACITY * volume.capacity_kg_pa * moved[..., zone.pressures] @ volume.shares
        timing_kg = unseen_s * moved[..., zone.flows].max(axis=-1)
        return pack_kg + timing_kg + now[..., z.UNSETTLED] + start[..., z.UNSETTLED]

    def _windows(self, t_s: Floats, rows: Floats) -> BalanceWindows:
        zone, ratio, now = self.zone, self.ratio, rows[:, None]
        lagged = self._past.lagged(rows)
        changes = now - lagged
        change, counts = changes[:, 1:], changes[..., z.COUNT]
        whole = (counts[:, :-1] >= _HALF_TICKS) & (np.diff(counts) >= _HALF_TICKS - 1)
        whole &= (np.diff(changes[..., z.CLOCK]) > 0) & (changes[:, :-1, z.CLOCK] > 0)
        whole &= change[..., z.CLOCK] >= self._past.lags_s[1:] - 1e-6
        length_s = np.where(whole, change[..., z.CLOCK], np.nan)
        lost_kg = ratio.lost_kg(changes)
        newer_s = np.where(whole, changes[:, :-1, z.CLOCK], np.nan)
        uneven = np.abs(lost_kg[:, :-1] / newer_s - np.diff(lost_kg) / (length_s - newer_s))
        loss, through = lost_kg[:, 1:] / length_s, change[..., z.THROUGH] / length_s
        transient = self._transient_kg(now, lagged[:, 1:]) / length_s
        flow = np.maximum(through, _LOW_FLOW * ratio.scale_kg_s)
        noise = OUTLIER_SDS * ratio.scatter_kg_s + transient
        threshold = noise + (OUTLIER_SDS * ratio.sd_kg(change) + change[..., z.DOUBT]) / length_s
        threshold += (self.share + ratio.unsettled_share) * flow + self._cooling_kg_s * (
            through < flow
        )
        if zone.volume.is_gas:
            # A gas that has been packed is warm, and takes in more as it cools.
            cooling_s = zone.volume.cooling_s
            packed_kg = (now - self._past.before(lagged[:, 1:, z.CLOCK] - cooling_s))[..., z.PACK]
            threshold += _CAPACITY * np.maximum(packed_kg, 0.0) / (cooling_s + length_s)

        excess = np.maximum(
            uneven / 2 - transient - self._transient_kg(now, lagged[:, :-1]) / length_s, 0.0
        )
        sampled = self._is_sampled(rows)
        self._scatter += np.nansum(excess[sampled] ** 2, axis=0), whole[sampled].sum(axis=0)
        judged = (t_s > ratio.healthy_s)[:, None] & self.is_credible
        # Both halves must show it, so that a spike or a lump is no leak.
        alarm = judged & (loss > threshold) & (uneven < loss)
        odd = judged & (np.abs(loss) > threshold) & (uneven < np.abs(loss))
        self._is_clean &= not (odd.any() or rows[:, z.IS_PEGGED].any())
        pegged = change[..., z.PEGGED] > 0
        before = np.concatenate([lagged[:, 2:], lagged[:, -1:]], axis=1)
        moved = witnesses(zone, now - before)
        sudden = moved - ongoing(zone, self._past, before, (now - before)[..., z.CLOCK])
        borne_out = ((moved > FAINT * loss[..., None]) @ zone.stations > 0).sum(axis=-1) > 1
        alarm &= ~pegged | (borne_out & (before[..., z.IS_PEGGED] == 0)) | self.loss.is_open
        reach = threshold[-1] + np.maximum(-loss[-1], 0.0) * odd[-1] + self._void_kg / length_s[-1]
        self.limit = None
        if whole[-1].any():
            k = int(np.argmax(reach <= _NEARLY_BEST * np.nanmin(reach)))
            self.limit = Limit(float(reach[k]), float(self._past.lags_s[k + 1]))
        inflow = rows[:, zone.flows] @ (zone.signs > 0)
        outflow = np.abs(rows[:, zone.flows]) @ (zone.signs < 0)
        running = np.minimum(np.abs(inflow), outflow) > _LOW_FLOW * ratio.scale_kg_s
        return BalanceWindows(
            length_s,
            loss,
            threshold,
            noise,
            uneven,
            alarm,
            pegged,
            sudden,
            running,
            ratio.scale_kg_s,
        )

    def _end_run(self) -> None:
        rows = self._past.rows
        # It is learned in parts, so that each rate of flow teaches, and a transient spoils little.
        own = rows[rows[:, z.COUNT] > self._run_start]
        edges = np.vstack([rows[-min(len(own) + 1, len(rows))], own[::-_PART_TICKS][::-1]])
        change, unsure_kg = np.diff(edges, axis=0), self._transient_kg(edges[1:], edges[:-1]) / 2
        if (timed := change[:, z.CLOCK] > 0).any() and self._is_clean and not self.loss.is_open:
            self.ratio.add(TickSpan(self._now_s, change[timed], unsure_kg[timed], self._scatter))
        if self._past.count >= _FIRST_TICKS and math.isinf(self.ratio.healthy_s):
            self.ratio.healthy_s = self._now_s
        self.ratio.learn(self._now_s)
        self._past.end_run()
        self._stride = max(self._past.room // _SAMPLED_ROWS, 1)
        self._run_start, self._is_clean = self._past.count, not self.loss.is_open
        self._scatter = np.zeros_like(self._scatter)
