"""Raises a section's leak from its windows, sizes it, and ends it."""

import math
from dataclasses import dataclass

import numpy as np

from linewalker.base.events import Event, rounded
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Floats
from linewalker.kinds.line.plain.rupture import FAINT, Ruptures
from linewalker.kinds.line.plain.zone import Zone

_STEADY = 0.15  # of a loss: how far its halves may differ, and its noise reach, to size it
_LARGE = 0.15  # of the flow
BATCH = "a denser batch entering the line"
_DENSER = 0.25  # the most by which one product is denser than the next
_GROWN = 2.0  # times the rate that was last told


@dataclass(frozen=True)
class BalanceWindows:
    """By row and window, in kg/s; NaN where there is no such window yet."""

    length_s: Floats
    loss: Floats
    threshold: Floats
    noise: Floats  # the part of the threshold that a longer window lessens
    uneven: Floats  # the difference of its halves
    alarm: np.ndarray
    pegged: np.ndarray
    moved: Floats  # and by sensor: see `rupture.witnesses`
    running: np.ndarray  # by row
    scale_kg_s: float


class Loss:
    """`is_named` is whether the site's pipes have names."""

    def __init__(self, zone: Zone, is_named: bool) -> None:
        self.log, self._zone, self._is_named = EventLog(), zone, is_named
        self._leak: Event | None = None
        self._ended_s, self._told_kg_s = -math.inf, 0.0

    @property
    def is_open(self) -> bool:
        return self._leak is not None and self._leak.is_open

    def take(self, t_s: Floats, windows: BalanceWindows, ruptures: Ruptures | None) -> float | None:
        """Returns the time from which nothing may be learned, if a leak was raised."""
        burst = np.zeros(len(t_s), bool) if ruptures is None else ruptures.kg_s > 0
        suspect_s = None
        for i in range(len(t_s)) if self._leak or burst.any() or windows.alarm.any() else ():
            now_s = float(t_s[i])
            alarm = windows.alarm[i] & (now_s - windows.length_s[i] >= self._ended_s)
            if ruptures and burst[i] and self._is_news(now_s, ruptures, i):
                suspect_s = now_s - float(ruptures.span_s[i])
                self.burst(now_s, ruptures, i)
            elif self._leak:
                self._follow(now_s, windows, i)
            elif alarm.any():
                k = int(alarm.argmax())
                suspect_s = now_s - 2 * float(windows.length_s[i, k])
                self._raise(now_s, windows, i, k)
        return suspect_s

    def _is_news(self, t_s: float, ruptures: Ruptures, i: int) -> bool:
        if ruptures.is_large[i]:
            return not (self._leak and self._leak.rupture)
        return not self._leak and t_s - ruptures.span_s[i] >= self._ended_s

    def _open(self, t_s: float, onset_s: float, rate_kg_s: float) -> Event:
        volume = self._zone.volume
        where = volume.pipes[0] if self._is_named and len(volume.pipes) == 1 else None
        leak = Event("leak", t_s, where=where, rate_kg_s=rate_kg_s, onset_s=onset_s)
        leak.evidence = {"within": list(volume.names), "channels": list(self._zone.names)}
        self._leak, self._told_kg_s = self.log.add(leak), 0.0
        return leak

    def _raise(self, t_s: float, windows: BalanceWindows, i: int, k: int) -> None:
        zone, length_s, loss = self._zone, float(windows.length_s[i, k]), float(windows.loss[i, k])
        leak = self._open(t_s, t_s - length_s, loss)
        moved = windows.moved[i, k]
        alone = np.count_nonzero(moved > FAINT * loss) < 2
        is_large = bool(loss > _LARGE * windows.scale_kg_s)
        suspect = zone.names[int(moved[: len(zone.meters)].argmax())]
        evidence = {
            "why": f"From {zone.title}, more flows in than flows out or builds up in the pipe.",
            "found_by": "the balance",
            "window_s": length_s,
            "is_large": is_large,
            "both_meters": is_large and int((moved[: len(zone.meters)] > FAINT * loss).sum()) > 1,
            "threshold_kg_s": float(windows.threshold[i, k]),
        }
        also = [f"an error of the meter {suspect}"] if alone else []
        entering = zone.signs[zone.names.index(suspect)] > 0
        if alone and entering and zone.weighs_liquid and loss < _DENSER * windows.scale_kg_s:
            also.append(BATCH)
        self.log.revise(leak, evidence=leak.evidence | evidence, could_also_be=also)
        self._size(leak, windows, i, k)

    def burst(self, t_s: float, ruptures: Ruptures, i: int) -> Event:
        rate_kg_s, onset_s = float(ruptures.kg_s[i]), t_s - float(ruptures.span_s[i])
        zone, meters = self._zone, len(self._zone.meters)
        leak = self._leak if self._leak and self.is_open else self._open(t_s, onset_s, rate_kg_s)
        falls = ruptures.moved[i, meters:]
        if onset_s < leak.start_s:
            self.log.revise(leak, rate_kg_s=max(rate_kg_s, leak.rate_kg_s or 0.0))
        elif rate_kg_s > _GROWN * (leak.rate_kg_s or 0.0):
            self.log.grow(leak, t_s, rate_kg_s)
        deepest, self._told_kg_s = int(falls.argmax()), 0.0
        fall_pa = falls[deepest] * zone.volume.crossing_s / zone.volume.capacity_kg_pa
        evidence = {
            "why": f"The pressure at {zone.names[meters + deepest]} fell suddenly by "
            f"{rounded(fall_pa, 3)} Pa. Inflow did not fall and outflow did not rise, so no "
            "pump or valve explains it.",
            "found_by": "the rupture check",
        }
        self.log.revise(
            leak,
            rupture=bool(ruptures.is_large[i]),
            evidence=leak.evidence | evidence,
            could_also_be=[],
        )
        if self._is_named:
            beside = [(taps, pipe) for taps, pipe in zone.spans if deepest in taps]
            likeliest = max(beside, key=lambda s: s[1].length_m * falls[s[0]].min(), default=None)
            self.log.revise(leak, where=likeliest[1].name if likeliest else leak.where)
        return leak

    def _follow(self, t_s: float, windows: BalanceWindows, i: int) -> None:
        leak, loss, threshold = self._leak, windows.loss[i], windows.threshold[i]
        assert leak and leak.rate_kg_s
        # A line that has been stopped and has drained shows no loss, and is not mended for that.
        gone = (np.abs(loss) + windows.noise[i] / 2 < leak.rate_kg_s / 2) & (loss < threshold / 4)
        if windows.running[i] and (gone & (t_s - windows.length_s[i] >= leak.start_s)).any():
            self.log.end(leak, t_s)
            self._leak, self._ended_s = None, t_s
            return
        steady = windows.alarm[i] & (windows.uneven[i] < _STEADY * loss)
        sharp = steady & (windows.noise[i] < 2 * _STEADY * loss)
        if not sharp.any() and (self._told_kg_s or not steady.any()):
            return
        k = int(sharp.argmax() if sharp.any() else np.flatnonzero(steady)[-1])
        if self._told_kg_s and loss[k] > _GROWN * self._told_kg_s:
            self.log.grow(leak, t_s, float(loss[k]))
            self._told_kg_s = 0.0
        if windows.running[i] or loss[k] > leak.rate_kg_s or not self._told_kg_s:
            self._size(leak, windows, i, k)
        self._told_kg_s = self._told_kg_s or float(loss[k]) * sharp.any()

    def _size(self, leak: Event, windows: BalanceWindows, i: int, k: int) -> None:
        rate_kg_s = float(windows.loss[i, k])
        share = rate_kg_s / windows.scale_kg_s if windows.running[i] or leak.rupture else None
        self.log.revise(leak, rate_kg_s=rate_kg_s, rate_share=share)
        if windows.pegged[i, k]:
            note = "A meter is at the end of its range, so the leak is at least this large."
            self.log.revise(leak, note=note, evidence=leak.evidence | {"pegged": True})
