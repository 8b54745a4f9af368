"""Searches every stretch of a line in the history that it is given, whatever that came from."""

import math

import numpy as np

from linewalker.kinds.line.waves.design import longest_transit_s
from linewalker.kinds.line.waves.fronts import Front
from linewalker.kinds.line.waves.layout import ONE_STATION, Layout, Middle
from linewalker.kinds.line.waves.leaks import WaveLeaks
from linewalker.kinds.line.waves.matched import QUIET_ROWS
from linewalker.kinds.line.waves.recording import Recording
from linewalker.kinds.line.waves.residuals import End
from linewalker.kinds.line.waves.route import Route, WaveStation
from linewalker.kinds.line.waves.stretch import Stretch
from linewalker.signals.noise import SURE_SDS

SEARCH_S = 3.0  # between searches
_KEPT_TRANSITS, _KEPT_S = 7, 360.0  # a search looks back over echoes, and a measurement further
_UNEVEN_SPEED = 0.005  # between the stretches of one line
_LEAST_FELT = 0.3  # of a leak's front, at the station beside it


class Locator:
    """`active` holds the stretches that the usable transducers give."""

    def __init__(self, layout: Layout, healthy_s: float, leaks: WaveLeaks) -> None:
        self.layout, self._healthy_s, self.leaks = layout, healthy_s, leaks
        self.recording = Recording(_KEPT_TRANSITS * longest_transit_s(layout) + _KEPT_S)
        self.active: dict[Stretch, Middle | None] = {}
        self._usable: list[WaveStation] = []
        self._made: dict[Route, Stretch] = {}

    def use(self, columns: set[int]) -> None:
        """A pair that loses a transducer goes on as a single, and a lost station is bridged."""
        columns = {column for column in columns if column in self.recording}
        usable = [left for station in self.layout.stations if (left := station.only(columns))]
        if usable != self._usable:
            routes, self._usable = self.layout.routes_between(usable), usable
            for route in routes.keys() - self._made.keys():
                ends = (self._end(route, 0, -1), self._end(route, 1, 1))
                self._made[route] = Stretch(self.recording, route, ends)
            self.active = {self._made[route]: middle for route, middle in routes.items()}

    @property
    def is_ready(self) -> bool:
        return all(stretch.is_ready for stretch in self.active)

    def _end(self, route: Route, index: int, way: int) -> End:
        pipework, station = route.pipework, route.stations[index]
        others = (s for s in self.layout.stations if station.inner not in s.transducers)
        columns = {t.junction: t.column for other in others for t in other.transducers}
        ways = pipework.ways(station.inner.junction, columns, {*route.way, *pipework.lumps})
        times_s = {junction: pipework.time_s(links) for junction, (_, links) in ways.items()}
        behind = [(columns[j], time_s) for j, time_s in times_s.items() if j in columns]
        reflectors_s = (time_s for j, time_s in times_s.items() if not pipework.is_plain(j))
        return End(station, way, behind, math.inf if behind else min(reflectors_s))

    def search(self, now_s: float, *, last: bool = False) -> None:
        """Wherever there is enough new history. `now_s` is the time that an alarm would have."""
        for stretch, middle in self.active.items():
            until_s = stretch.until_s()
            due_s = stretch.searched_s + (0.0 if last else SEARCH_S / 2)
            if not math.isfinite(until_s) or until_s < due_s:
                continue
            self._share_speed(stretch)
            for front in stretch.search(until_s):
                source = stretch.locate(front)
                is_late = source.onset_s + front.opening_s >= self._healthy_s
                if is_late and (not middle or self._is_beside(stretch, front, middle)):
                    self.leaks.add(stretch, front, max(now_s, until_s))
            stretch.measure(until_s, urgent=last or self.leaks.are_echoing(until_s))
        self.leaks.revise(now_s)

    def _share_speed(self, stretch: Stretch) -> None:
        """Between the stretches of one pipe."""
        route = stretch.route
        alike = (s for s in self._made.values() if s.route.names == route.names[:1] == route.names)
        if others := [s.transit for s in alike if s is not stretch and s.transit.measured]:
            best = min(others, key=lambda other: other.time_sd)
            sd = math.hypot(best.time_sd, _UNEVEN_SPEED)
            stretch.estimator.expected = route.stated_s * best.slowness, sd

    def _is_beside(self, stretch: Stretch, front: Front, middle: Middle) -> bool:
        source, time_s = stretch.locate(front), stretch.transit.time_s
        away = abs(source.share - middle.share)
        if away > ONE_STATION:  # it is the neighbours' to find
            return False
        # It must have felt the fall first; two moves outside would reach it last.
        passed_s = source.onset_s + front.opening_s / 2 + away * time_s
        margin_s = front.opening_s + SURE_SDS * source.share_sd * time_s + middle.station.spacing_s
        t_s = passed_s + np.array([[-1.0], [1.0]]) * (
            margin_s + stretch.period_s * np.arange(QUIET_ROWS)
        )
        felt = self.recording.read(middle.station.inner.column, t_s.ravel())
        before, after = felt.reshape(2, -1).mean(axis=1)
        return not (after - before) / source.step_pa < _LEAST_FELT
