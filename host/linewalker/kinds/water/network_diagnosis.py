"""Finds contamination in an EPANET network, and keeps a shortlist of where it entered."""

from collections import deque
from dataclasses import replace
from functools import cached_property

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.events import span
from linewalker.base.lifecycle import standing
from linewalker.base.section import Section
from linewalker.kinds.water import figures
from linewalker.kinds.water.alarms import Flags
from linewalker.kinds.water.coverage import exposed
from linewalker.kinds.water.diagnosis import Incident, WaterDiagnosis
from linewalker.kinds.water.network import WaterNetwork
from linewalker.kinds.water.plumes import Plume
from linewalker.kinds.water.ranking import fitting, probabilities
from linewalker.kinds.water.routine import GRAB_S, ROW_S
from linewalker.kinds.water.rows import Departures
from linewalker.kinds.water.sampling import Sample, best_sample
from linewalker.kinds.water.schematic import schematic
from linewalker.kinds.water.site import WaterSite
from linewalker.kinds.water.tracing import trace

_SHORTLIST = 10  # candidates, at least
_POOR_FIT = 0.3  # unexplained; wrong demands alone seldom leave this much
# Costs are divided by the first, so that the sources said to fit hold the true one. It doubles if
# the best leaves the second unexplained, as the true flows are then unlike any that were tried.
_CAUTION, _DOUBTFUL = 3.0, 0.2
_BEFORE_S = DAY_S, 3 * DAY_S  # an alarm: the least and the most in which an injection is sought
_RESIDENCES = 3  # of the water in the pipes: nearly all of it has left by then
_SPARSE_S = 3 * GRAB_S  # with samples further apart, a day holds too few
_REPORTED = 5  # the latest events, which a report maps and tabulates
_LEAD_S = 3 * HOUR_S  # before an alarm, in which its plume may already show
_CLEARING_S = 6 * HOUR_S  # after the last sign, before readings are background again


class NetworkDiagnosis(WaterDiagnosis):
    def __init__(self, site: WaterSite, baseline_s: float | None) -> None:
        self._network = WaterNetwork(site)
        self._before_s = float(np.clip(_RESIDENCES * self._network.residence_s, *_BEFORE_S))
        super().__init__(site, baseline_s, ROW_S, _CLEARING_S, self._before_s + 2 * DAY_S + HOUR_S)
        self._offset_s = site.water.first_sample
        self._incidents: deque[Incident] = deque(maxlen=_REPORTED)
        self._tracing: Incident | None = None
        self._from_s = self._final_s = 0.0  # of the readings that are traced
        self._plume = Plume(self._alarms)  # of the latest event

    def _followed(self) -> list[Incident]:
        return [self._tracing] if self._tracing else []

    def _quiet(self) -> bool:
        return not self._tracing or self._now_s > self._tracing.last_sign_s + _CLEARING_S

    def _take(self) -> None:
        now_s, departures = self._now_s, self._alarms.departures
        latest = self._incidents[-1] if self._incidents else None
        if latest and self._was_a_dead_sensor(latest):
            latest = self._tracing = None
        if self._tracing and now_s >= self._final_s:
            self._set_aside(self._tracing)
            self._tracing = None
        if latest and now_s > latest.last_sign_s + DAY_S:
            self._log.end(latest.event, latest.last_sign_s)
        if not departures.any():
            return
        if (
            not latest
            or not self._plume.explains(now_s, passing=bool(self._tracing))
            or (self._plume.is_outgrown(now_s) and not self._has_one_source())
        ):
            latest = self._begin(latest)
        self._plume.add(now_s, passing=bool(self._tracing))
        self._log.reopen(latest.event)
        latest.last_sign_s = now_s
        if self._tracing:
            self._include(latest, departures)

    def _has_one_source(self) -> bool:
        """Whether an injection from before the event's onset gives all that has been read since."""
        if not (incident := self._tracing):
            return False
        self._final_s = max(self._final_s, self._now_s + DAY_S / 2)
        # With the sensors that have just been raised, or their readings would be taken for spikes.
        signs = np.where(incident.sensors, incident.signs, np.sign(self._alarms.departures))
        incident = replace(incident, signs=signs, event=replace(incident.event))
        if np.isfinite((changes := self._readings_of(incident)).values).any():
            self._locate(incident, changes)
        if not incident.ranked:
            return False
        best, raised = incident.ranked[0], self._alarms.departures != 0
        reaches = self._seen_by[self._network.sources == best.source][:, raised].all()
        early = best.start_s <= (incident.event.onset_s or 0.0)
        return bool(reaches and early and best.unexplained <= _POOR_FIT)

    def _begin(self, last: Incident | None) -> Incident:
        if self._tracing:
            self._final_s = max(self._now_s - _LEAD_S, self._tracing.last_sign_s)
            self._set_aside(self._tracing)
        if last:
            self._log.end(last.event, last.last_sign_s)
        self._tracing = self._open(self._alarms.departures)
        self._incidents.append(self._tracing)
        # An earlier plume's readings are left out, unless it is still passing or was marginal.
        after_s = self._plume.strong_s + _CLEARING_S if self._plume.clear else -np.inf
        self._from_s = max(self._now_s - self._before_s, min(after_s, self._now_s - _LEAD_S))
        self._plume = Plume(self._alarms)
        # A shortlist is final after a day, or two if that holds only a few samples.
        sparse = min(one.interval_s or np.inf for one in self._alarms.detectors) > _SPARSE_S
        self._final_s = self._now_s + (2 if sparse else 1) * DAY_S
        return self._tracing

    def _readings_of(self, incident: Incident) -> Departures:
        return self._changes(incident, self._from_s, self._final_s, self._network.places)

    def _locate(self, incident: Incident, changes: Departures) -> None:
        event, offset_s = incident.event, self._offset_s
        from_s = max(event.start_s - self._before_s + offset_s, 0)
        changes = replace(changes, t_s=changes.t_s + offset_s)
        ranked = trace(self._network, from_s, changes)
        misfit = ranked[0].unexplained if ranked else 0.0
        chances = probabilities(ranked, _CAUTION * (1 + (misfit / _DOUBTFUL) ** 2))
        incident.chances, fits = chances.tolist(), fitting(chances)
        incident.ranked = [
            replace(one, start_s=one.start_s - offset_s, end_s=one.end_s - offset_s)
            for one in ranked
        ]
        self._shortlist(incident, self._network.names, changes.is_mass, _SHORTLIST)
        unreached = "No water from a possible source reached these sensors then: check them."
        notes = [] if ranked else [unreached]
        if fits > 1:
            notes.append(f"{fits} sources fit these readings.")
            sample = best_sample(self._network, ranked[:fits], chances[:fits], changes)
            notes.append(self._advise(incident, changes, sample))
        if misfit > _POOR_FIT:
            notes.append("No single source fits well: there may be several, or the flows are off.")
        incident.note = " ".join(notes)
        self._describe(incident)

    def _advise(self, incident: Incident, changes: Departures, sample: Sample) -> str:
        sources, at = incident.found["fitting_sources"], self._network.names[sample.node]
        if round(sample.left) >= len(sources):
            return "No grab sample would narrow the list now."
        channel = self._site.channels[changes.channel]
        ranges = np.sort(changes.sign * sample.ranges / self._site.scales[changes.channel].gain)
        incident.found["grab_sample"] = {
            "at": at,
            "time_s": sample.t_s - self._offset_s,
            "like": channel.name,
            "unit": channel.unit,
            "likely_to_leave": round(sample.left),
            "change_by_source": dict(zip(sources, ranges.tolist(), strict=True)),
        }
        when = f"{span(sample.t_s - self._offset_s - incident.event.start_s, 2)} after the alarm"
        return f"A grab sample at {at}, {when}, should narrow them to about {sample.left:.0f}."

    @cached_property
    def _seen_by(self) -> Flags:
        """By source and channel."""
        places, own = np.unique(self._network.places, return_inverse=True)
        return exposed(self._network, self._offset_s, places)[..., own].sum(axis=0) > 0

    def _unseen(self) -> list[str]:
        seen = self._seen_by[:, self._alarms.working()].any(axis=1)
        return [self._network.names[node] for node in self._network.sources[~seen]]

    def cover(self) -> Cover:
        more = "A second, weaker contamination now would be counted as part of the open event."
        sources = len(self._network.sources)
        return self._cover(self._unseen(), sources, more if self._log.open("contamination") else "")

    def sections(self) -> list[Section]:
        events, network = standing(self.events), self._network
        incidents = [one for one in self._incidents if not one.event.withdrawn]
        return [
            *(figures.shortlist(i.event, network.names, i.ranked, i.chances) for i in incidents),
            figures.site_map(self._site, schematic(network), events[-_REPORTED:], self._unseen()),
            figures.readings(self._site, self._readings, events),
        ]
