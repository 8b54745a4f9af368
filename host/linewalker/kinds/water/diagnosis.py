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
from linewalker.base.lifecycle import EventLog, standing
from linewalker.base.samples import Block, Floats
from linewalker.base.section import Section
from linewalker.kinds.water import figures
from linewalker.kinds.water.alarms import QualityAlarms
from linewalker.kinds.water.background import Expected
from linewalker.kinds.water.compartments import Compartments
from linewalker.kinds.water.figures import Listed
from linewalker.kinds.water.network import Flags, WaterNetwork
from linewalker.kinds.water.ranking import Candidate, fitting
from linewalker.kinds.water.rows import Departures
from linewalker.kinds.water.scales import RARE, SIDES, SPIKE_S
from linewalker.kinds.water.site import WaterSite
from linewalker.report.trace import Trace
from linewalker.signals.lookback import PromptMeans

QUIET_S = HOUR_S / 2  # before an event is traced again, or a plain change is a new one
SHOWN = 10  # the least candidates of a network's event, and the most events on a map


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
    shortlist: list[Listed] = field(default_factory=list)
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

    _model: WaterNetwork | Compartments
    _reaches: Flags  # by source and channel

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
        self._offset_s = site.water.first_sample  # from the log's clock to the model's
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
        incident.due_s = self._now_s + max(age_s / 2, min(QUIET_S, self._memory_s / 20))
        if (changes := self._readings_of(incident)) and np.isfinite(changes.values).any():
            self._pending[incident] = changes

    def _add(self, times_s: Floats, samples: Floats) -> None:
        """Each sample begins with its time."""
        ends_s, means = self._means.take(times_s, samples)
        for row in np.flatnonzero(np.isfinite(means[:, 0])).tolist():
            self._now_s, t_s, values = float(ends_s[row]), float(means[row, 0]), means[row, 1:]
            self._alarms.add(self._now_s, values, routine=self._quiet())
            if dead := list(self._alarms.dead):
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
        dead = list(self._alarms.dead)
        if dead and incident.event.is_open and not np.delete(incident.sensors, dead).any():
            why = "only one sensor showed it, and that sensor has read zero since."
            self._log.withdraw(incident.event, self._now_s, why)
        return incident.event.withdrawn

    def _changes(self, incident: Incident, start_s: float, end_s: float) -> Departures:
        """Of the signal that shows it best."""
        rows = [row for row in self._recent if start_s <= row[0] <= end_s] or [self._recent[-1]]
        t_s, values, raised = (np.array(part) for part in zip(*rows, strict=True))
        signals = [g for g in self._site.signals if incident.sensors[g].any()]
        options = [self._signal(incident, g, t_s, values[:, g], raised[:, g]) for g in signals]

        def shown(changes: Departures) -> float:
            # By its log, so that no one reading decides.
            scores = changes.values / changes.deviations
            return float(np.log(scores[scores > RARE]).sum())

        return max(options, key=shown)

    def _signal(
        self, incident: Incident, group: list[int], t_s: Floats, values: Floats, raised: Flags
    ) -> Departures:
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
            if 0 < detector.interval_s < SPIKE_S and not signs[i]:
                changes[np.abs(changes[:, i]) > RARE * deviations[i], i] = np.nan
        jitters = np.fmin([detector.routine.jitter for detector in detectors], deviations)
        room = backgrounds - (detectors[0].routine.lowest if sign < 0 else -np.inf)
        is_mass = sign > 0 and self._site.channels[group[0]].measures == "concentration"
        places = self._model.places[group]
        return Departures(
            t_s, changes, room, raised, places, deviations, jitters, is_mass, group[0], sign
        )

    def _shortlist(
        self, incident: Incident, ranked: list[Candidate], chances: Floats, is_mass: bool,
        least: int = 0,
    ) -> int:  # fmt: skip
        """Lists those that fit, or the `least` best, and returns how many fit."""
        fits, names, offset_s = int(fitting(chances).sum()), self._model.names, self._offset_s
        incident.shortlist = listed = [
            Listed(names[c.source], p, c.start_s - offset_s, c.end_s - offset_s, c.rate_kg_s)
            for c, p in zip(ranked, chances[: max(fits, least)].tolist(), strict=False)
        ]
        candidates, incident.found = [one.name for one in listed], {}
        if listed:
            incident.found = {
                "injection_start_s": listed[0].start_s,
                "injection_end_s": listed[0].end_s,
                **({"injection_kg_s": listed[0].rate_kg_s} if is_mass else {}),
                "sources_that_fit": fits,
                "fitting_sources": candidates[:fits],
                "probabilities": [round(one.chance, 3) for one in listed],
                "unexplained": ranked[0].unexplained,
            }
        self._log.revise(incident.event, candidates=candidates)
        return fits

    def _channels(self, flags: Flags) -> list[str]:
        return [self._site.channels[i].name for i in np.flatnonzero(flags)]

    def _unseen(self) -> list[str]:
        seen = self._reaches[:, self._alarms.working()].any(axis=1)
        return [self._model.names[source] for source in self._model.sources[~seen]]

    def sections(self) -> list[Section]:
        events = standing(self.events)
        return [
            figures.site_map(self._site, self._model, events[-SHOWN:], self._unseen()),
            figures.readings(self._site, self._readings, events),
        ]

    def _cover(self, more: str) -> Cover:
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
                parts.append(f"{what} {' or '.join(sides)} {first.unit}".removesuffix(" pH"))
        summary = f"Detection limits for a lasting change: {'; '.join(parts)}. " if parts else ""
        routines = [detectors[i].routine for i in np.flatnonzero(working)]
        if not all(one.knows_a_day or one.absent for one in routines):
            summary += "These limits fall once a whole normal day has been recorded. "
        elif any(one.sudden.is_ready for one in detectors):
            summary += "A smaller change may be found if it happens within minutes. "
        if not working.all():
            summary += f"Not usable now: {joined(self._channels(~working))}. "
        unseen, sources = self._unseen(), len(self._model.sources)
        if unseen:
            summary += f"No sensor sees {len(unseen)} of {sources} sources: {joined(unseen)}. "
        limits = {"smallest_rise_kg_m3": rises, "smallest_change": changes, "unseen": unseen}
        return Cover((summary + more).strip(), len(unseen) == sources, limits)
