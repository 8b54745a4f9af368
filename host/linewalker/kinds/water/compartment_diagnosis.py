"""Finds contamination in a compartment model: one event for each source that can be named."""

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.lifecycle import standing
from linewalker.base.samples import Floats
from linewalker.base.section import Section
from linewalker.kinds.water import figures
from linewalker.kinds.water.bank import design_bank
from linewalker.kinds.water.compartments import Compartments
from linewalker.kinds.water.diagnosis import QUIET_S, Incident, WaterDiagnosis, joined
from linewalker.kinds.water.isolability import compartment_snapshot
from linewalker.kinds.water.ranking import probabilities
from linewalker.kinds.water.residuals import Naming
from linewalker.kinds.water.rows import Departures
from linewalker.kinds.water.scales import (
    LEAST_READINGS,
    PLUME_S,
    PULSE_S,
    ROW_S,
    SETTLED_S,
    SETTLINGS,
    USUAL,
)
from linewalker.kinds.water.site import WaterSite
from linewalker.kinds.water.tracing import trace_compartments
from linewalker.report.trace import Trace
from linewalker.signals.noise import FEWEST_ROWS

_ROWS_TO_SETTLE = 100  # more would show nothing further of a response
_POOR_FIT = 0.03  # unexplained; the flows are known, so one source should leave next to nothing
_SILENT_NOISE = 1e3  # times the others', which gives a sensor next to no weight


class CompartmentDiagnosis(WaterDiagnosis):
    """An alarm opens an event that lists the sources that fit. The bank then names its source."""

    _model: Compartments

    def __init__(self, site: WaterSite, baseline_s: float | None) -> None:
        self._model = model = Compartments(site)
        settle_s = model.settle_s
        row_s = min(settle_s / _ROWS_TO_SETTLE, ROW_S)
        super().__init__(site, baseline_s, row_s, min(SETTLINGS * settle_s, SETTLED_S), np.inf)
        snapshot = compartment_snapshot(model)
        self._reaches = snapshot.transfers[0, model.places].T > 0  # by source and channel
        self._separable = snapshot.separable(model.sensors)
        self._names = [model.names[source] for source in model.sources]
        self._naming: Naming | None = None
        self._trace = Trace(0)
        self._named: dict[int, Incident] = {}
        self._unnamed: Incident | None = None
        self._explained = np.zeros(len(site.channels), bool)
        self._rows, self._odd_since_s, self._moved_s = 0, np.inf, 0.0
        self._span_s = SETTLINGS * settle_s  # of the readings fitted on each side of an alarm

    def _followed(self) -> list[Incident]:
        return [self._unnamed] if self._unnamed and self._unnamed.due_s < np.inf else []

    def _incidents(self) -> list[Incident]:
        return [*self._named.values(), *([self._unnamed] if self._unnamed else [])]

    def _quiet(self) -> bool:
        return all(self._now_s > one.event.start_s + SETTLED_S for one in self._incidents())

    def _lull_s(self, incident: Incident) -> float:
        """With no sign for this long, it is over. In a brief test, that is soon."""
        lull_s = max(self._span_s, PULSE_S if incident.event.start_s > PULSE_S else 0)
        return min(lull_s, PLUME_S)

    def _is_over(self, incident: Incident) -> bool:
        return self._now_s > incident.last_sign_s + self._lull_s(incident)

    def _is_another(self, incident: Incident) -> bool:
        """Whether a change now is news: all had settled, or it was brief and this is plain."""
        brief = (
            incident.sudden or max(self._moved_s - incident.event.start_s, self._span_s) < PULSE_S
        )
        plain = self._alarms.sudden or (brief and self._alarms.clear.any())
        lull_s = QUIET_S if plain else self._lull_s(incident)
        return self._now_s > self._moved_s + lull_s

    def _take(self) -> None:
        self._rows += 1
        if self._rows > LEAST_READINGS and self._memory_s == np.inf:
            self._start()
        elif self._naming:
            self._run_bank(*self._recent[-1][:2])
        now_s, raised = self._now_s, self._alarms.departures != 0
        if self._naming:
            self._name(self._naming)
        elif not self._unnamed and not raised.any():
            return
        self._explained = (self._explained & raised) | self._reaches[list(self._named)].any(axis=0)
        unexplained = np.where(self._explained, 0, self._alarms.departures)
        moving = np.isfinite(self._alarms.onsets_s[unexplained != 0]).any()
        if (incident := self._unnamed) and self._was_a_dead_sensor(incident):
            self._unnamed = None
        elif incident and (self._is_over(incident) or (moving and self._is_another(incident))):
            if self._followed():
                self._set_aside(incident)
            self._log.end(incident.event, incident.last_sign_s)
            self._unnamed = None
        if unexplained.any():
            self._moved_s = now_s if moving or not self._unnamed else self._moved_s
            self._unnamed = incident = self._unnamed or self._open(unexplained)
            incident.last_sign_s = now_s
            self._include(incident, unexplained)

    def _start(self) -> None:
        """Once the period and the noise are known, or without sensors that stay silent."""
        detectors = [self._alarms.detectors[i] for i in self._site.stations]
        ready = np.array([detector.ready for detector in detectors])
        if not ready.all() and not (self._alarms.working().any() and self._rows > 2 * FEWEST_ROWS):
            while len(self._recent) > 2 * FEWEST_ROWS:
                self._recent.popleft()
            return
        period_s = float(np.median(np.diff([row[0] for row in self._recent][1:])))
        self._span_s = max(self._span_s, FEWEST_ROWS * period_s)
        self._memory_s = 2 * self._span_s + FEWEST_ROWS * period_s
        # A lone source needs no naming.
        if not self._site.has_bank or len(self._names) == 1 or not ready.any():
            return
        noise = np.array([detector.routine.noise for detector in detectors])
        noise = np.where(ready, noise, _SILENT_NOISE * noise[ready].max())
        if bank := design_bank(self._model, noise, self._separable):
            tolerance = self._site.water.tolerance
            self._naming = Naming(bank, noise, period_s, tolerance, self._recent[0][0])
            self._trace = Trace(len(bank))
            for t_s, values, _ in self._recent:
                self._run_bank(t_s, values)

    def _run_bank(self, t_s: float, values: Floats) -> None:
        assert self._naming
        incidents, stations = self._incidents(), self._site.stations
        excess, variance = values[stations], 0.0
        for k, i in enumerate(stations):
            detector = self._alarms.detectors[i]
            expected = detector.expected
            if incidents and np.isfinite(incidents[0].expected[i].deviation):
                expected = incidents[0].expected[i]
            excess[k] -= expected.at(np.array([t_s]))[0] if detector.ready else np.nan
            if detector.ready:
                # What the forecast misses, beyond the noise that the bank was designed for.
                missed = max(expected.deviation**2 / self._naming.noise[k] ** 2 - 1, 0)
                variance = max(variance, 1 / len(detector.routine.scatter) + USUAL**2 * missed)
        self._naming.add(t_s, excess, variance**0.5)
        self._trace.add(np.array([t_s]), self._naming.rates_kg_s[None])

    def _name(self, naming: Naming) -> None:
        now_s, departures, stations = self._now_s, self._alarms.departures, self._site.stations
        if not self._named and not departures.any():
            return
        # All that run at once are taken to move the readings the same way.
        signs = next(iter(self._named.values())).signs if self._named else departures
        sign = -1 if signs[stations].sum() < 0 else 1
        odd = naming.running(-sign).any()
        self._odd_since_s = min(self._odd_since_s, now_s) if odd else np.inf
        for i, generator in enumerate(naming.bank):
            source, incident = generator.source, self._named.get(generator.source)
            own = departures * self._reaches[source]
            running = naming.running(sign if generator.steady else 1)[i]
            if running and not incident and (sign * own[stations] > 0).any():
                incident = self._named[source] = self._claim(source, own)
            if not incident:
                continue
            self._include(incident, own)
            # Where a background wanders, a residual alone does not show that a source still runs.
            young = not self._alarms.detectors[stations[0]].routine.knows_a_day
            if (running and (young or own.any())) if generator.steady else own.any():
                incident.last_sign_s = now_s
                if running and generator.steady and sign > 0:
                    rate = float(naming.rates_kg_s[i])
                    incident.found["peak_kg_s"] = max(rate, incident.found.get("peak_kg_s", rate))
                if now_s > self._odd_since_s + self._span_s:
                    incident.note = "No mix of sources gives these readings: check the sensors."
                self._describe(incident)
            elif self._was_a_dead_sensor(incident) or self._is_over(incident):
                self._log.end(incident.event, incident.last_sign_s)
                del self._named[source]

    def _claim(self, source: int, departures: Floats) -> Incident:
        """The event that is this source's: the open one that it can explain, or a new one."""
        incident = self._unnamed
        if incident and (incident.sensors & self._reaches[source]).any():
            self._unnamed = None
        else:
            incident = self._open(departures)
        self._name_source(incident, self._names[source], named_at_s=self._now_s)
        return incident

    def _name_source(self, incident: Incident, name: str, **found: float) -> None:
        incident.found = {"sources_that_fit": 1, "fitting_sources": [name], **found}
        incident.note = ""
        self._pending.pop(incident, None)
        self._log.revise(incident.event, candidates=[name])
        self._describe(incident)

    def _readings_of(self, incident: Incident) -> Departures | None:
        start_s, places = incident.event.start_s, self._model.places
        if len(self._names) == 1:
            if self._reaches[:, incident.sensors].any():
                self._name_source(incident, self._names[0])
            return None
        last_s = start_s + self._span_s
        incident.due_s = min(incident.due_s, last_s) if self._now_s < last_s else np.inf
        changes = self._changes(incident, start_s - self._span_s, last_s)
        explained = places[self._explained & ~incident.sensors]
        changes.values[:, np.isin(changes.places, explained)] = np.nan
        return changes

    def _locate(self, incident: Incident, changes: Departures) -> None:
        raised = np.isin(self._model.places, changes.places[changes.raised.any(axis=0)])
        possible = np.flatnonzero(self._reaches[:, raised].any(axis=1)).tolist()
        ranked = trace_compartments(self._model, possible, changes, self._site.water.tolerance)
        fits = bool(ranked) and ranked[0].unexplained <= _POOR_FIT
        # If none fits, none is ruled out.
        chances = probabilities(ranked, 1 if fits else np.inf)
        self._shortlist(incident, ranked, chances, changes.is_mass)
        incident.note = "No single source fits: there may be several, or a sensor may be wrong."
        if fits:
            incident.note = "Each listed source fits the readings alone; a mix of sources may too."
        self._describe(incident)

    def _bank_names(self) -> list[str]:
        return [self._names[g.source] for g in self._naming.bank] if self._naming else []

    def cover(self) -> Cover:
        named = joined(self._bank_names())
        return self._cover(named and f"These sources can each be named, in any mix: {named}.")

    def sections(self) -> list[Section]:
        names, events = self._bank_names(), standing(self.events)
        return super().sections() + ([figures.rates(names, self._trace, events)] if names else [])
