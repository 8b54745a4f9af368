"""Turns located fronts into events. A leak that opens further, or closes, stays one event."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from linewalker.base.events import Event, span
from linewalker.base.lifecycle import EventLog
from linewalker.kinds.line.waves.acoustics import Acoustics
from linewalker.kinds.line.waves.figures import arrivals_plot
from linewalker.kinds.line.waves.fronts import Front
from linewalker.kinds.line.waves.runs import Run
from linewalker.kinds.line.waves.stretch import Stretch
from linewalker.tracking.tracker import SAME_PLACE_SDS

_LEAST_SD_M = 5.0  # a transducer's place along a line is seldom known better
_CLOSED = 0.35  # of the greatest rate: less than this is left by the errors of two fronts
_REVISED_TRANSITS, _REVISED_S = 3, 90.0  # for so long, a leak's echoes may time the line better


class Estimate(NamedTuple):
    """Of one front's source. Its rate is negative if the leak was closing."""

    position_m: float
    position_sd_m: float
    onset_s: float
    rate_kg_s: float
    rate_sd_kg_s: float

    def is_at(self, other: "Estimate") -> bool:
        sd_m = math.hypot(self.position_sd_m, other.position_sd_m)
        return abs(self.position_m - other.position_m) <= SAME_PLACE_SDS * sd_m


@dataclass(eq=False)
class _LeakStep:
    stretch: Stretch
    front: Front
    estimate: Estimate


@dataclass(eq=False)
class _WaveLeak:
    event: Event
    steps: list[_LeakStep] = field(default_factory=list)

    def rates_kg_s(self) -> list[float]:
        """After each of its steps."""
        rates = [step.estimate.rate_kg_s for step in self.steps]
        return [sum(rates[: i + 1]) for i in range(len(rates))]


class WaveLeaks:
    def __init__(self, run: Run, acoustics: Acoustics, log: EventLog) -> None:
        self.log, self._run, self._acoustics = log, run, acoustics
        self._leaks: list[_WaveLeak] = []

    def estimate(self, stretch: Stretch, front: Front) -> Estimate:
        source = stretch.locate(front)
        inside = min(max(source.share, 0.0), 1.0)
        # A front from beyond a pair's inner transducer came from between the two.
        beyond = stretch.ends[round(inside)].station.spacing_m
        near = min(inside, 1 - inside) <= 2 * source.share_sd
        sd_m = math.hypot(source.share_sd * stretch.length_m, _LEAST_SD_M, near * beyond / 2)
        rate = self._acoustics.rate_kg_s(-source.step_pa, stretch.speed_m_s)
        position_m = stretch.start_m + inside * stretch.length_m
        return Estimate(position_m, sd_m, source.onset_s, rate, abs(rate) * source.step_sd)

    def add(self, stretch: Stretch, front: Front, now_s: float) -> None:
        step = _LeakStep(stretch, front, self.estimate(stretch, front))
        new = step.estimate
        for leak in self._leaks:
            for i, known in enumerate(leak.steps):
                if known.stretch is not stretch and _is_same(known, step):
                    leak.steps[i] = min(known, step, key=lambda s: s.estimate.position_sd_m)
                    self._report(leak)
                    return
        there = (k for k in self._leaks if k.event.is_open and k.steps[0].estimate.is_at(new))
        if not (found := next(there, None)):
            if new.rate_kg_s > 0:
                self._leaks.append(_WaveLeak(self.log.add(Event("leak", now_s)), [step]))
                self._report(self._leaks[-1])
            return
        found.steps.append(step)
        rates = found.rates_kg_s()
        if new.rate_kg_s > 0:
            self.log.grow(found.event, now_s, rates[-1])
        elif rates[-1] < _CLOSED * max(rates):
            self.log.end(found.event, new.onset_s)
        self._report(found)

    def revise(self, now_s: float) -> None:
        """Locate the recent ones again, with what has been learned of the line since."""
        for leak in self._leaks:
            for step in (step for step in leak.steps if _is_recent(step, now_s)):
                step.estimate = self.estimate(step.stretch, step.front)
                self._report(leak)
        self._leaks = [k for k in self._leaks if k.event.is_open or _is_recent(k.steps[-1], now_s)]

    def are_recent(self, now_s: float) -> bool:
        return any(_is_recent(leak.steps[-1], now_s) for leak in self._leaks)

    def _report(self, leak: _WaveLeak) -> None:
        event, first, rates = leak.event, leak.steps[0], leak.rates_kg_s()
        best = min((step.estimate for step in leak.steps), key=lambda e: e.position_sd_m)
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
            "rate_sd_kg_s": math.hypot(*(step.estimate.rate_sd_kg_s for step in leak.steps)),
            "wave_speed_m_s": stretch.speed_m_s,
            "end_unseen": True,  # a slow repair makes no wave, so an operator may close it
            "clock_sd_s": stretch.clock_sd_s,
            "plot": event.evidence.get("plot") or arrivals_plot(names, first.front),
        }
        where, position_m = self._run.place(best.position_m)
        evidence |= {"within": [pipe.name for pipe in self._run.pipes]} if where else {}
        self.log.revise(
            event,
            where=where,
            position_m=position_m,
            position_sd_m=best.position_sd_m,
            onset_s=max(first.estimate.onset_s, 0.0),
            rate_kg_s=rates[-1] if event.is_open else max(rates),
            evidence=evidence,
            note=event.note if event.grew_s else _limits(stretch),
        )
        # The meters give only the sum of several leaks.
        together = self.log.open()
        for each in together:
            share = (each.rate_kg_s or 0.0) / sum(other.rate_kg_s or 0.0 for other in together)
            if share < 1 or "share_of_open_leaks" in each.evidence:
                self.log.revise(each, evidence=each.evidence | {"share_of_open_leaks": share})


def _limits(stretch: Stretch) -> str:
    notes = []
    if not stretch.transit.measured:
        notes.append("No wave speed is measured here yet, so the place rests on the stated speed.")
    if not stretch.has_pairs:
        notes.append(
            "A single transducer cannot tell which way a wave goes: the rate is rough, and two "
            "pumps or valves that move at once, outside the stations, could look the same."
        )
    return " ".join(notes)


def _is_recent(step: _LeakStep, now_s: float) -> bool:
    lasting_s = _REVISED_TRANSITS * step.stretch.transit.time_s + _REVISED_S
    return now_s < step.estimate.onset_s + lasting_s


def _is_same(one: _LeakStep, other: _LeakStep) -> bool:
    """Whether two stretches have heard one front: they share a station that it reached."""
    near_s = one.front.opening_s + other.front.opening_s
    return any(
        abs(a.t_s - b.t_s) < near_s + 2 * end.station.spacing_m / one.stretch.speed_m_s
        and abs(end.station.at_m - its.station.at_m)
        <= end.station.spacing_m + its.station.spacing_m
        for end, a in zip(one.stretch.ends, one.front.arrivals, strict=True)
        for its, b in zip(other.stretch.ends, other.front.arrivals, strict=True)
    )
