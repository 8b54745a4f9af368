"""Finds contamination in an EPANET network, and keeps a shortlist of where it entered."""

from collections import deque
from dataclasses import replace
from functools import cached_property

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.events import span
from linewalker.base.section import Section
from linewalker.kinds.water import figures
from linewalker.kinds.water.coverage import exposed
from linewalker.kinds.water.diagnosis import SHOWN, Incident, WaterDiagnosis
from linewalker.kinds.water.network import Flags, WaterNetwork
from linewalker.kinds.water.plumes import Plume
from linewalker.kinds.water.ranking import probabilities
from linewalker.kinds.water.rows import Departures
from linewalker.kinds.water.sampling import AFTER_S, GrabSample, best_sample
from linewalker.kinds.water.scales import (
    PLUME_S,
    PULSE_S,
    ROW_S,
    SETTLED_S,
    SETTLINGS,
    SPARSE_S,
    TURNOVER_S,
)
from linewalker.kinds.water.site import WaterSite
from linewalker.kinds.water.tracing import ensemble, trace_network

_POOR_FIT = 0.3  # unexplained; wrong demands alone seldom leave this much


class NetworkDiagnosis(WaterDiagnosis):
    _model: WaterNetwork

    def __init__(self, site: WaterSite, baseline_s: float | None) -> None:
        self._model = WaterNetwork(site)
        # An injection is sought within this time before its alarm.
        self._before_s = float(np.clip(SETTLINGS * self._model.residence_s, DAY_S, TURNOVER_S))
        super().__init__(site, baseline_s, ROW_S, SETTLED_S, self._before_s + 2 * DAY_S + HOUR_S)
        self._incidents: deque[Incident] = deque(maxlen=SHOWN)
        self._tracing: Incident | None = None
        self._from_s = self._final_s = 0.0  # of the readings that are traced
        self._plume = Plume(self._alarms)  # of the latest event

    def _followed(self) -> list[Incident]:
        return [self._tracing] if self._tracing else []

    def _quiet(self) -> bool:
        return not self._tracing or self._now_s > self._tracing.last_sign_s + SETTLED_S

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
        self._final_s = max(self._final_s, self._now_s + PLUME_S)
        # With the sensors that have just been raised, or their readings would be taken for spikes.
        signs = np.where(incident.sensors, incident.signs, np.sign(self._alarms.departures))
        incident = replace(incident, signs=signs, event=replace(incident.event))
        if np.isfinite((changes := self._readings_of(incident)).values).any():
            self._locate(incident, changes)
        if not incident.shortlist:
            return False
        best, raised = incident.shortlist[0], self._alarms.departures != 0
        is_best = self._model.sources == self._model.names.index(best.name)
        reaches = self._reaches[is_best][:, raised].all()
        early = best.start_s <= (incident.event.onset_s or 0.0)
        return bool(reaches and early and incident.found["unexplained"] <= _POOR_FIT)

    def _begin(self, last: Incident | None) -> Incident:
        if self._tracing:
            self._final_s = max(self._now_s - PULSE_S, self._tracing.last_sign_s)
            self._set_aside(self._tracing)
        if last:
            self._log.end(last.event, last.last_sign_s)
        self._tracing = self._open(self._alarms.departures)
        self._incidents.append(self._tracing)
        # An earlier plume's readings are left out, unless it is still passing or was marginal.
        after_s = self._plume.strong_s + SETTLED_S if self._plume.clear else -np.inf
        self._from_s = max(self._now_s - self._before_s, min(after_s, self._now_s - PULSE_S))
        self._plume = Plume(self._alarms)
        # A shortlist is final after a day, or two if that holds only a few samples.
        sparse = min(one.interval_s or np.inf for one in self._alarms.detectors) > SPARSE_S
        self._final_s = self._now_s + (2 if sparse else 1) * DAY_S
        return self._tracing

    def _readings_of(self, incident: Incident) -> Departures:
        return self._changes(incident, self._from_s, self._final_s)

    def _locate(self, incident: Incident, changes: Departures) -> None:
        network, offset_s = self._model, self._offset_s
        from_s = max(incident.event.start_s - self._before_s + offset_s, 0)
        changes = replace(changes, t_s=changes.t_s + offset_s)
        members = ensemble(network, from_s, changes.t_s[-1] + AFTER_S[-1])
        ranked = trace_network(network.sources.tolist(), members, changes)
        misfit = ranked[0].unexplained if ranked else 0.0
        # After a poor fit the true flows are unlike any that were tried, so less is ruled out. So
        # too where no background wanders, as nothing then takes up the errors of the flows.
        steady = float(np.nanmedian(changes.jitters / changes.deviations)) ** 2
        chances = probabilities(ranked, (1 + steady / 2) * (1 + (misfit / _POOR_FIT) ** 2))
        fits = self._shortlist(incident, ranked, chances, changes.is_mass, SHOWN)
        incident.note = f"{fits} sources fit these readings." * (fits > 1)
        if not ranked:
            incident.note = "No source's water reached these sensors at that time: check them."
        elif misfit > _POOR_FIT:
            incident.note = "No one source fits well: there may be several, or the flows are wrong."
        if fits > 1:
            sample = best_sample(network, members, ranked[:fits], chances[:fits], changes)
            useless = " No grab sample would shorten the list now."
            incident.note += self._advise(incident, changes, sample) if sample else useless
        self._describe(incident)

    def _advise(self, incident: Incident, changes: Departures, sample: GrabSample) -> str:
        sources, at = incident.found["fitting_sources"], self._model.names[sample.node]
        channel, scale = self._site.channels[changes.channel], self._site.scales[changes.channel]
        ranges = [np.sort(changes.sign * own / scale.gain, axis=None) for own in sample.ranges]
        incident.found["grab_sample"] = {
            "at": at,
            "time_s": sample.t_s - self._offset_s,
            "like": channel.name,
            "unit": channel.unit,
            "likely_to_leave": (left := round(sample.left)),
            "change_by_source": {
                name: own.reshape(-1, 2).tolist() for name, own in zip(sources, ranges, strict=True)
            },
        }
        when = f"{span(sample.t_s - self._offset_s - incident.event.start_s, 2)} after the alarm"
        return f" A grab sample at node {at}, {when}, should cut the list to about {left}."

    @cached_property
    def _reaches(self) -> Flags:  # type: ignore[override]
        places, own = np.unique(self._model.places, return_inverse=True)
        return exposed(self._model, self._offset_s, places)[..., own].sum(axis=0) > 0

    def cover(self) -> Cover:
        more = "A second, weaker contamination now would be counted as part of the open event."
        return self._cover(more if self._log.open("contamination") else "")

    def sections(self) -> list[Section]:
        incidents = [one for one in self._incidents if not one.event.withdrawn]
        return [*(figures.shortlist(i.event, i.shortlist) for i in incidents), *super().sections()]
