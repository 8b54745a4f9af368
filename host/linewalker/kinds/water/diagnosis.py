"""What the diagnoses of networks and of compartments share."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.durations import HOUR_S
from linewalker.base.events import Event, rounded
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block, Floats
from linewalker.kinds.water.alarms import Flags, QualityAlarms
from linewalker.kinds.water.background import SIDES, Expected
from linewalker.kinds.water.network import Indices
from linewalker.kinds.water.ranking import Candidate, fitting
from linewalker.kinds.water.rows import Departures
from linewalker.kinds.water.site import WaterSite
from linewalker.report.trace import Trace
from linewalker.signals.lookback import PromptMeans

_FAR = 5.0  # deviations
_MOST_TELLING = 30.0  # deviations: no one reading decides which signal is traced
_RETRACE, _RETRACE_S = 0.5, HOUR_S / 2  # by which an event ages before it is traced again
_SPIKE_S = 900.0  # among readings closer than this, a lone far one is a spike


def joined(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


@dataclass(eq=False)
class Incident:
    """What is kept of a contamination event. `expected` is each channel's forecast at its alarm."""

    event: Event
    expected: list[Expected]
    signs: Floats  # of each channel's first departure, or 0
    last_sign_s: float
    due_s: float  # when its source is next sought
    sudden: bool  # what raised it came within minutes
    oscillated: set[int] = field(default_factory=set)
    ranked: list[Candidate] = field(default_factory=list)
    chances: list[float] = field(default_factory=list)
    found: dict[str, Any] = field(default_factory=dict)  # the evidence of its source
    note: str = ""

    @property
    def sensors(self) -> Flags:
        return self.signs != 0


class WaterDiagnosis(ABC):
    """Thins the samples to rows, raises alarms, and keeps the last `memory_s` of rows.

    Finding a source takes seconds. So an event's readings are set aside at times that depend only
    on its age, and the latest of those are fitted at the end of a block.
    """

    def __init__(
        self, site: WaterSite, baseline_s: float | None, period_s: float, lag_s: float,
        memory_s: float,
    ) -> None:  # fmt: skip
        if not site.channels:
            cause = "it has no [[channel]]; `linewalker water place` proposes where to put sensors"
            raise site.refusal(None, cause)
        self._site, self._memory_s, self._log = site, memory_s, EventLog()
        self._means, self._period_s = PromptMeans(period_s, 1 + len(site.channels)), period_s
        self._alarms = QualityAlarms(site, self._log, baseline_s or 0.0, lag_s)
        self._readings = Trace(len(site.channels))
        self._recent: deque[tuple[float, Floats, Flags]] = deque()
        self._now_s = self._read_s = 0.0  # of the last row, and of the last sample
        self._pending: dict[Incident, Departures] = {}  # the readings when each was last due

    @property
    def events(self) -> list[Event]:
        return self._log.events

    def feed(self, block: Block) -> None:
        self._readings.add(block.t_s, block.trusted())
        # An empty sample closes the row before a gap, which does not belong with what follows.
        before_s, self._read_s = np.append(self._read_s, block.t_s[:-1]), block.t_s[-1]
        gaps = np.flatnonzero(block.t_s > before_s + 2 * self._period_s)
        samples = np.insert(np.column_stack([block.t_s, block.trusted()]), gaps, np.nan, axis=0)
        self._add(np.insert(block.t_s, gaps, before_s[gaps] + self._period_s), samples)
        self._fit_pending()

    def finish(self) -> None:
        empty = np.full((1, 1 + len(self._site.channels)), np.nan)
        self._add(np.array([self._read_s + self._period_s]), empty)
        for incident in self._followed():
            self._set_aside(incident)
        self._fit_pending()

    def _fit_pending(self) -> None:
        for incident, changes in self._pending.items():
            self._locate(incident, changes)
        self._pending = {}

    def _set_aside(self, incident: Incident) -> None:
        age_s = self._now_s - incident.event.start_s
        incident.due_s = self._now_s + max(_RETRACE * age_s, min(_RETRACE_S, self._memory_s / 20))
        if (changes := self._readings_of(incident)) and np.isfinite(changes.values).any():
            self._pending[incident] = changes

    def _add(self, times_s: Floats, samples: Floats) -> None:
        """Each sample begins with its time."""
        ends_s, means = self._means.take(times_s, samples)
        for row in np.flatnonzero(np.isfinite(means[:, 0])).tolist():
            self._now_s, t_s, values = float(ends_s[row]), float(means[row, 0]), means[row, 1:]
            self._alarms.add(self._now_s, values, routine=self._quiet())
            if dead := self._alarms.dead:
                values[dead] = np.nan
            self._recent.append((t_s, values, self._alarms.departures != 0))
            self._take()
            for incident in self._followed():
                if self._now_s >= incident.due_s:
                    self._set_aside(incident)
            while self._recent[0][0] < t_s - self._memory_s:
                self._recent.popleft()

    @abstractmethod
    def _take(self) -> None:
        """The next row is the last of the recent ones, and the alarms have had it."""

    @abstractmethod
    def _quiet(self) -> bool:
        """Whether a row without an alarm can be taken for background."""

    @abstractmethod
    def _followed(self) -> list[Incident]:
        """The events whose sources are still sought."""

    @abstractmethod
    def _readings_of(self, incident: Incident) -> Departures | None:
        """Those from which its source is found."""

    @abstractmethod
    def _locate(self, incident: Incident, changes: Departures) -> None:
        """Lists the sources that fit."""

    def _open(self, departures: Floats) -> Incident:
        alarms, now_s = self._alarms, self._now_s
        onset_s = float(np.fmin.reduce(alarms.onsets_s[departures != 0], initial=now_s))
        event = self._log.add(Event("contamination", now_s, onset_s=onset_s))
        expected = [detector.expected for detector in alarms.detectors]
        return Incident(event, expected, 0 * departures, now_s, now_s, bool(alarms.sudden))

    def _include(self, incident: Incident, departures: Floats) -> None:
        """These channels show it too."""
        alarms, new = self._alarms, (departures != 0) & ~incident.sensors
        swinging = {i for i in alarms.sudden if alarms.detectors[i].sudden.oscillates}
        swinging = {i for i in swinging if departures[i]} - incident.oscillated
        if new.any() or swinging:
            incident.signs = np.where(new, np.sign(departures), incident.signs)
            incident.oscillated |= swinging
            self._describe(incident)

    def _describe(self, incident: Incident) -> None:
        """All of an event's words come from here, so that they agree."""
        steady = ~np.isin(np.arange(len(incident.signs)), list(incident.oscillated))
        moves = {
            "rose": self._channels(steady & (incident.signs > 0)),
            "fell": self._channels(steady & (incident.signs < 0)),
            "oscillated": self._channels(~steady),
        }
        what = "; ".join(f"{joined(names, 4)} {verb}" for verb, names in moves.items() if names)
        sensors, how = self._channels(incident.sensors), "faster" if incident.sudden else "further"
        lone = [f"a fault of {joined(sensors)}, as only one sensor shows it"] * (len(sensors) == 1)
        why = f"The readings moved {how} than is normal here: {what}."
        evidence = {"sensors": sensors, **moves, "sudden": incident.sudden, "why": why}
        evidence |= incident.found
        self._log.revise(incident.event, evidence=evidence, note=incident.note, could_also_be=lone)

    def _was_a_dead_sensor(self, incident: Incident) -> bool:
        """If so, its event is withdrawn."""
        dead = self._alarms.dead
        if dead and incident.event.is_open and not np.delete(incident.sensors, dead).any():
            why = "only one sensor showed it, and that has stayed at zero."
            self._log.withdraw(incident.event, self._now_s, why)
        return incident.event.withdrawn

    def _changes(
        self, incident: Incident, start_s: float, end_s: float, places: Indices
    ) -> Departures:
        """Of the signal that shows it best. `places` is where each channel is."""
        rows = [row for row in self._recent if start_s <= row[0] <= end_s] or [self._recent[-1]]
        t_s, values, raised = (np.array(part) for part in zip(*rows, strict=True))
        signals = [g for g in self._site.signals if incident.sensors[g].any()]
        options = [
            self._signal(incident, g, t_s, values[:, g], raised[:, g], places[g]) for g in signals
        ]

        def shown(changes: Departures) -> float:
            scores = np.nan_to_num(changes.values / changes.deviations).clip(0, _MOST_TELLING)
            return float(scores[scores > _FAR].sum())

        return max(options, key=shown)

    def _signal(
        self, incident: Incident, group: list[int], t_s: Floats, values: Floats, raised: Flags,
        places: Indices,
    ) -> Departures:  # fmt: skip
        detectors = [self._alarms.detectors[i] for i in group]
        expected = [incident.expected[i] for i in group]
        # A place that was first sampled after the alarm is taken to have been like the others.
        levels = [one.level for one in expected if np.isfinite(one.level)] or [np.nan]
        unknown = np.hypot(np.std(levels), np.fmax.reduce([one.deviation for one in expected]))
        like = Expected(float(np.median(levels)), float(unknown))
        expected = [one if np.isfinite(one.level + one.deviation) else like for one in expected]
        backgrounds = np.column_stack([one.at(t_s) for one in expected])
        deviations = np.array([one.deviation for one in expected])
        changes = np.where(np.isfinite(deviations), values - backgrounds, np.nan)
        signs = incident.signs[group]
        sign = 1 if np.nan_to_num(signs * changes).clip(0).sum(axis=0) @ signs >= 0 else -1
        changes *= sign
        for i, detector in enumerate(detectors):
            if 0 < detector.interval_s < _SPIKE_S and not signs[i]:
                changes[np.abs(changes[:, i]) > _FAR * deviations[i], i] = np.nan
        jitters = np.fmin([detector.routine.jitter for detector in detectors], deviations)
        room = backgrounds - (detectors[0].routine.lowest if sign < 0 else -np.inf)
        is_mass = sign > 0 and self._site.channels[group[0]].measures == "concentration"
        return Departures(
            t_s, changes, room, raised, places, deviations, jitters, is_mass, group[0], sign
        )

    def _shortlist(self, incident: Incident, names: list[str], is_mass: bool, least: int) -> None:
        """The candidates are those that fit, or the `least` best."""
        fits = fitting(np.array(incident.chances))
        candidates = [names[one.source] for one in incident.ranked[: max(fits, least)]]
        incident.found = found = dict[str, Any]()
        if candidates:
            best = incident.ranked[0]
            found |= {"injection_start_s": best.start_s, "injection_end_s": best.end_s}
            found |= {"injection_kg_s": best.rate_kg_s} if is_mass else {}
            found |= {"sources_that_fit": fits, "fitting_sources": candidates[:fits]}
            chances = [round(chance, 3) for chance in incident.chances[: len(candidates)]]
            found |= {"probabilities": chances, "unexplained": best.unexplained}
        self._log.revise(incident.event, candidates=candidates)

    def _name_source(self, incident: Incident, name: str, **found: float) -> None:
        incident.found = {"sources_that_fit": 1, "fitting_sources": [name], **found}
        incident.note = ""
        self._pending.pop(incident, None)
        self._log.revise(incident.event, candidates=[name])
        self._describe(incident)

    def _channels(self, flags: Flags) -> list[str]:
        return [self._site.channels[i].name for i in np.flatnonzero(flags)]

    def _cover(self, unseen: list[str], sources: int, more: str) -> Cover:
        site, detectors, working = self._site, self._alarms.detectors, self._alarms.working()
        if not working.any():
            figures = {"calibrating": True} if self._alarms.learning() else {}
            return Cover.blinded("no sensor has given enough readings lately", figures)
        changes, rises, parts = {}, dict[str, float](), []
        for group in site.signals:
            if not (used := [i for i in group if working[i]]):
                continue
            sizes = np.array([[detectors[i].smallest(sign) for sign in SIDES] for i in used])
            for i, (rise, fall) in zip(used, sizes.tolist(), strict=True):
                one, gain = site.channels[i], site.scales[i].gain
                changes[one.name] = {"rise": rise / gain, "fall": fall / gain, "unit": one.unit}
                rises |= {one.name: rise} if one.measures == "concentration" else {}
            first, sizes = site.channels[group[0]], sizes / site.scales[group[0]].gain
            what = first.substance or (first.name if len(group) == 1 else first.measures)
            known = zip("+-", (side[np.isfinite(side)] for side in sizes.T), strict=True)
            if sides := [sign + rounded(np.median(side), 2) for sign, side in known if len(side)]:
                parts.append(f"{what} {' or '.join(sides)} {first.unit}")
        summary = f"Lasting changes are found from: {'; '.join(parts)}. " if parts else ""
        routines = [detectors[i].routine for i in np.flatnonzero(working)]
        if not all(one.knows_a_day or one.absent for one in routines):
            summary += "Smaller ones are found once a normal day has been seen. "
        elif any(one.sudden.is_ready for one in detectors):
            summary += "Smaller ones may be found if they come within minutes. "
        if not working.all():
            summary += f"No detection now by {joined(self._channels(~working))}. "
        if unseen:
            summary += f"No sensor sees {len(unseen)} of {sources} sources: {joined(unseen)}. "
        limits = {"smallest_rise_kg_m3": rises, "smallest_change": changes, "unseen": unseen}
        return Cover((summary + more).strip(), len(unseen) == sources, limits)
