"""Turns located fronts into events. A leak that opens further, or closes, stays one event.

A front that seems to come from a tee may have come out of its branch, where a valve has opened.
It waits until other stretches have ruled out every outlet there.
"""

import math
from dataclasses import dataclass, field
from functools import reduce
from itertools import accumulate

from linewalker.base.events import Event, first_few, span
from linewalker.base.lifecycle import EventLog
from linewalker.kinds.line.waves.figures import arrivals_plot
from linewalker.kinds.line.waves.fronts import Front
from linewalker.kinds.line.waves.pipework import Beyond
from linewalker.kinds.line.waves.stretch import Stretch
from linewalker.signals.noise import OUTLIER_SDS

_LEAST_SD_M = 5.0  # a transducer's place along a line is seldom known better
_CLOSED = 0.35  # of the greatest rate: less than this is left by the errors of two fronts
_REVISED_TRANSITS, _REVISED_S = 3, 90.0  # for so long, a leak's echoes may time the line better


class _LeakStep:
    """One front, and its source. The rate is negative if the leak was closing."""

    def __init__(self, stretch: Stretch, front: Front) -> None:
        self.stretch, self.front = stretch, front
        self.fronts = [(stretch, front)]  # the same, as other stretches heard it too
        self.locate()

    def locate(self) -> None:
        route, source = self.stretch.route, self.stretch.locate(self.front)
        inside = min(max(source.share, 0.0), 1.0)
        # A front from beyond a pair's inner transducer came from between the two.
        spacing_m = route.stations[round(inside)].spacing_m
        near = min(inside, 1 - inside) <= 2 * source.share_sd
        self.sd_m = math.hypot(source.share_sd * route.length_m, _LEAST_SD_M, near * spacing_m / 2)
        self.place = route.place(inside)
        self.onset_s, self.rate_kg_s = source.onset_s, source.rate_kg_s
        self.rate_sd_kg_s = abs(source.rate_kg_s) * source.step_sd
        self.beyond = route.beyond(inside, OUTLIER_SDS * self.sd_m / route.length_m)

    @property
    def vagueness(self) -> tuple[bool, float]:
        """A front that may be from a branch is best placed at the first tee that it passed."""
        return (True, self.onset_s) if self.beyond.links else (False, self.sd_m)

    def is_at(self, other: "_LeakStep") -> bool:
        apart_m = self.stretch.route.pipework.apart_m(self.place, other.place)
        return apart_m <= OUTLIER_SDS * math.hypot(self.sd_m, other.sd_m)

    def is_recent(self, now_s: float, after_s: float = _REVISED_S) -> bool:
        return now_s < self.onset_s + _REVISED_TRANSITS * self.stretch.transit.time_s + after_s

    def is_heard_in(self, other: "_LeakStep") -> bool:
        """Whether two stretches have heard one front: they share a station that it reached."""
        return any(
            stretch is not other.stretch
            and abs(a.t_s - b.t_s) < front.opening_s + other.front.opening_s + 2 * own.spacing_s
            and set(own.transducers) & set(its.transducers)
            for stretch, front in self.fronts
            for own, a in zip(stretch.route.stations, front.arrivals, strict=True)
            for its, b in zip(other.stretch.route.stations, other.front.arrivals, strict=True)
        )


def _clearest(steps: list[_LeakStep]) -> _LeakStep:
    clearest = min(steps, key=lambda step: step.vagueness)
    clearest.fronts = [each for step in steps for each in step.fronts]
    return clearest


@dataclass(eq=False)
class _WaveLeak:
    """`elsewhere` are the other links that no stretch has ruled out."""

    event: Event
    steps: list[_LeakStep] = field(default_factory=list)
    elsewhere: frozenset[str] = frozenset()

    def rates_kg_s(self) -> list[float]:
        """After each of its steps."""
        return list(accumulate(step.rate_kg_s for step in self.steps))


class WaveLeaks:
    def __init__(self, log: EventLog) -> None:
        self.log, self._leaks, self._waiting = log, list[_WaveLeak](), list[_LeakStep]()

    def add(self, stretch: Stretch, front: Front, now_s: float) -> None:
        self._weigh(_LeakStep(stretch, front), now_s)

    def _weigh(self, step: _LeakStep, now_s: float) -> None:
        for leak in self._leaks:
            for i, known in enumerate(leak.steps):
                if known.is_heard_in(step):
                    leak.steps[i] = _clearest([known, step])
                    leak.elsewhere &= step.beyond.links
                    self._report(leak)
                    return
        alike = [step, *filter(step.is_heard_in, self._waiting)]
        beyond = reduce(Beyond.shared_with, (each.beyond for each in alike))
        if beyond.outlets:
            self._waiting.append(step)
            return
        self._waiting = [each for each in self._waiting if each not in alike]
        step = _clearest(alike)
        there = (leak for leak in self._leaks if leak.event.is_open and leak.steps[0].is_at(step))
        if not (found := next(there, None)):
            if step.rate_kg_s > 0:
                event = self.log.add(Event("leak", now_s))
                self._leaks.append(_WaveLeak(event, [step], beyond.links))
                self._report(self._leaks[-1])
            return
        found.steps.append(step)
        rates = found.rates_kg_s()
        if step.rate_kg_s > 0:
            self.log.grow(found.event, now_s, rates[-1])
        elif rates[-1] < _CLOSED * max(rates):
            self.log.end(found.event, step.onset_s)
        self._report(found)

    def revise(self, now_s: float) -> None:
        """Locate the recent ones again, with what has been learned of the line since."""
        waiting, self._waiting = self._waiting, []
        for step in (step for step in waiting if step.is_recent(now_s)):
            if step.stretch.has_pairs:  # echoes may mislead single transducers for a while
                step.locate()
            self._weigh(step, now_s)
        for leak in self._leaks:
            for step in (step for step in leak.steps if step.is_recent(now_s)):
                step.locate()
                leak.elsewhere &= step.beyond.links
                self._report(leak)
        self._leaks = [k for k in self._leaks if k.event.is_open or k.steps[-1].is_recent(now_s)]

    def are_echoing(self, now_s: float) -> bool:
        latest = (leak.steps[-1] for leak in self._leaks)
        return any(step.is_recent(now_s, 2 * step.stretch.tail_s) for step in latest)

    def _report(self, leak: _WaveLeak) -> None:
        event, first, rates = leak.event, leak.steps[0], leak.rates_kg_s()
        best = min(leak.steps, key=lambda step: step.vagueness)
        stretch, names = first.stretch, [end.station.name for end in first.stretch.ends]
        arrivals_s = [arrival.t_s for arrival in first.front.arrivals]
        earlier = arrivals_s[1] < arrivals_s[0]
        lead = span(round(abs(arrivals_s[1] - arrivals_s[0]), 2))
        evidence = {
            "found_by": "pressure waves",
            "why": f"A sudden fall of pressure reached {names[earlier]} {lead} before "
            f"{names[not earlier]}, so it began between them.",
            "arrival_lags_s": {
                n: t - min(arrivals_s) for n, t in zip(names, arrivals_s, strict=True)
            },
            "opening_s": first.front.opening_s,
            "signal_to_noise": math.hypot(*(arrival.sds for arrival in first.front.arrivals)),
            "rate_sd_kg_s": math.hypot(*(step.rate_sd_kg_s for step in leak.steps)),
            "wave_speed_m_s": stretch.speed_m_s,
            "end_unseen": True,  # a slow repair makes no wave, so an operator may close it
            "clock_sd_s": stretch.clock_sd_s,
            "plot": event.evidence.get("plot") or arrivals_plot(names, first.front),
        }
        where, position_m = stretch.route.pipework.site_place(best.place)
        evidence |= {"within": [*stretch.route.names, *sorted(leak.elsewhere)]} if where else {}
        place = {"where": where, "position_m": position_m, "position_sd_m": best.sd_m}
        twins = [where or "", *sorted(leak.elsewhere)] if leak.elsewhere else []
        self.log.revise(
            event,
            **dict.fromkeys(place) if twins else place,
            onset_s=max(first.onset_s, 0.0),
            rate_kg_s=rates[-1] if event.is_open else max(rates),
            evidence=evidence,
            note=event.note if event.grew_s else _limits(stretch, twins),
        )
        # The meters give only the sum of several leaks.
        together = self.log.open()
        for each in together:
            share = (each.rate_kg_s or 0.0) / sum(other.rate_kg_s or 0.0 for other in together)
            if share < 1 or "share_of_open_leaks" in each.evidence:
                self.log.revise(each, evidence=each.evidence | {"share_of_open_leaks": share})


def _limits(stretch: Stretch, twins: list[str]) -> str:
    notes = [f"A wave cannot tell these pipes apart: {first_few(twins)}."] * bool(twins)
    if not stretch.transit.measured:
        notes.append("No wave speed is measured here yet, so the place rests on the stated speed.")
    if not stretch.has_pairs:
        notes.append(
            "A single transducer cannot tell which way a wave goes: the rate is rough, and two "
            "pumps or valves that move at once, outside the stations, could look the same."
        )
    return " ".join(notes)
