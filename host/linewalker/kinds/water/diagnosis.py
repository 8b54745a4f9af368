"""What the diagnoses of networks and of compartments share."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.durations import HOUR_S
from linewalker.base.events import Event
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block, Floats
from linewalker.kinds.water.alarms import Alarms, Flags, Row, Thinner
from linewalker.kinds.water.background import Expected
from linewalker.kinds.water.network import Indices
from linewalker.kinds.water.ranking import Candidate, fitting
from linewalker.kinds.water.routine import ROW_S
from linewalker.kinds.water.rows import Changes
from linewalker.kinds.water.site import WaterSite
from linewalker.report.trace import Trace

_FAR = 5.0  # deviations
_MOST_TELLING = 30.0  # deviations: no one reading decides which signal is traced
_RETRACE, _RETRACE_S = 0.5, HOUR_S / 2  # by which an event ages before it is traced again
_SPIKE_S = 900.0  # among readings closer than this, a lone far one is a spike


def listing(names: Sequence[str], most: int = 12) -> str:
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
    pending: Changes | None = None  # the readings when it was last due, until they are fitted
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
        self._thinner = Thinner(len(site.channels), period_s)
        self._alarms = Alarms(site, self._log, baseline_s or 0.0, lag_s)
        self._readings = Trace(len(site.channels))
        self._recent: deque[tuple[float, Floats, Flags]] = deque()
        self._now_s = 0.0
        self._pending: list[Incident] = []

    @property
    def events(self) -> list[Event]:
        return self._log.events

    def feed(self, block: Block) -> None:
        self._readings.add(block.t_s, block.trusted())
        self._add(self._thinner.rows(block))
        self._fit_pending()

    def finish(self) -> None:
        self._add(self._thinner.flush())
        for incident in self._followed():
            self._set_aside(incident)
        self._fit_pending()

    def _fit_pending(self) -> None:
        for incident in self._pending:
            if incident.pending:
                self._locate(incident, incident.pending)
            incident.pending = None
        self._pending = []

    def _set_aside(self, incident: Incident) -> None:
        age_s = self._now_s - incident.event.start_s
        incident.due_s = self._now_s + max(_RETRACE * age_s, min(_RETRACE_S, self._memory_s / 20))
        if (changes := self._readings_of(incident)) and np.isfinite(changes.values).any():
            self._pending += [] if incident.pending else [incident]
            incident.pending = changes

    def _add(self, rows: Iterable[Row]) -> None:
        for self._now_s, t_s, values in rows:
            self._alarms.add(self._now_s, values, routine=self._quiet())
            if dead := self._alarms.dead:
                values = values.copy()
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
    def _readings_of(self, incident: Incident) -> Changes | None:
        """Those from which its source is found."""

    @abstractmethod
    def _locate(self, incident: Incident, changes: Changes) -> None:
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
        what = " and ".join(f"{listing(names, 4)} {verb}" for verb, names in moves.items() if names)
        why = f"Readings of {what} {'faster' if incident.sudden else 'further'} than is routine."
        sensors = self._channels(incident.sensors)
        lone = (
            [f"a fault of {sensors[0]}, as only one sensor shows it"] if len(sensors) == 1 else []
        )
        evidence = {"sensors": sensors, **moves, "sudden": incident.sudden, "why": why}
        self._log.revise(
            incident.event,
            evidence=evidence | incident.found,
            note=incident.note,
            could_also_be=lone,
        )

    def _was_a_dead_sensor(self, incident: Incident) -> bool:
        """If so, its event is withdrawn."""
        dead = self._alarms.dead
        if dead and incident.event.is_open and not np.delete(incident.sensors, dead).any():
            why = "only one sensor showed it, and that has stayed at zero."
            self._log.withdraw(incident.event, self._now_s, why)
        return incident.event.withdrawn

    def _changes(
        self, incident: Incident, start_s: float, end_s: float, places: Indices
    ) -> Changes:
        """Of the signal that shows it best. `places` is where each channel is."""
        rows = [row for row in self._recent if start_s <= row[0] <= end_s] or [self._recent[-1]]
        t_s, values, raised = (np.array(part) for part in zip(*rows, strict=True))
        for i, detector in enumerate(self._alarms.detectors):
            for first_s, last_s in detector.zero.discarded:
                values[(t_s > first_s - ROW_S) & (t_s <= last_s), i] = np.nan
        signals = [g for g in self._site.signals if incident.sensors[g].any()]
        options = [
            self._signal(incident, g, t_s, values[:, g], raised[:, g], places[g]) for g in signals
        ]

        def shown(changes: Changes) -> float:
            scores = np.nan_to_num(changes.values / changes.deviations).clip(0, _MOST_TELLING)
            return float(scores[scores > _FAR].sum())

        return max(options, key=shown)

    def _signal(
        self, incident: Incident, group: list[int], t_s: Floats, values: Floats, raised: Flags,
        places: Indices,
    ) -> Changes:  # fmt: skip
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
        room = (
            backgrounds - detectors[0].routine.lowest
            if sign < 0
            else np.full(changes.shape, np.inf)
        )
        measured = {self._site.channels[i].measures for i in group} == {"concentration"}
        is_mass = measured and sign > 0
        return Changes(
            t_s, changes, room, raised, places, deviations, jitters, is_mass, group[0], sign
        )

    def _shortlist(
        self, incident: Incident, names: list[str], changes: Changes, least: int
    ) -> None:
        """The candidates are those that fit, or the `least` best."""
        fits = fitting(np.array(incident.chances))
        candidates = [names[one.source] for one in incident.ranked[: max(fits, least)]]
        incident.found = found = dict[str, Any]()
        if candidates:
            best = incident.ranked[0]
            found |= {"injection_start_s": best.start_s, "injection_end_s": best.end_s}
            found |= {"injection_kg_s": best.rate_kg_s} if changes.is_mass else {}
            found |= {"sources_that_fit": fits, "fitting_sources": candidates[:fits]}
            chances = [round(chance, 3) for chance in incident.chances[: len(candidates)]]
            found |= {"probabilities": chances, "unexplained": best.unexplained}
        self._log.revise(incident.event, candidates=candidates)

    def _name_source(self, incident: Incident, name: str, **found: float) -> None:
        incident.found = {"sources_that_fit": 1, "fitting_sources": [name], **found}
        incident.note, incident.pending = "", None
        self._log.revise(incident.event, candidates=[name])
        self._describe(incident)

    def _channels(self, flags: Flags) -> list[str]:
        return [self._site.channels[i].name for i in np.flatnonzero(flags)]

    def _cover(self, unseen: list[str], sources: int, more: str) -> Cover:
        site, detectors, working = self._site, self._alarms.detectors, self._alarms.working()
        if not working.any():
            figures = {"calibrating": True} if self._alarms.learning() else {}
            return Cover.blinded("no sensor has given enough readings lately", figures)
        used = np.flatnonzero(working).tolist()
        routines = [detectors[i].routine for i in used]
        rises, falls = ({i: detectors[i].smallest(sign) for i in used} for sign in (1, -1))
        parts = []
        for group in site.signals:
            first, gain = site.channels[group[0]], site.scales[group[0]].gain
            for word, sizes in (("rise", rises), ("fall", falls)):
                if known := [sizes[i] for i in group if np.isfinite(sizes.get(i, np.nan))]:
                    what = first.substance or (first.name if len(group) == 1 else first.measures)
                    parts.append(
                        f"a {word} of {np.median(known) / gain:.2g} {first.unit} in {what}"
                    )
        summary = f"A lasting change is found from {'; '.join(parts)}. " if parts else ""
        if not all(one.knows_a_day or one.absent for one in routines):
            summary += "Smaller ones are found once a day's routine has been seen. "
        if not working.all():
            summary += f"Not in use now: {listing(self._channels(~working))}. "
        summary += f"The sensors see {sources - len(unseen)} of the {sources} possible sources"
        summary += f", and not {listing(unseen)}. " if unseen else ". "
        channels = site.channels
        return Cover(
            (summary + more).strip(),
            len(unseen) == sources,
            {
                "smallest_rise_kg_m3": {
                    channels[i].name: rises[i]
                    for i in used
                    if channels[i].measures == "concentration"
                },
                "smallest_change": {
                    channels[i].name: {
                        "rise": rises[i] / site.scales[i].gain,
                        "fall": falls[i] / site.scales[i].gain,
                        "unit": channels[i].unit,
                    }
                    for i in used
                },
                "unseen": unseen,
            },
        )
