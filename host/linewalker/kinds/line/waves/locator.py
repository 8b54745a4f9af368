"""Searches every stretch of a line in the history that it is given, whatever that came from."""

import math
from collections.abc import Sequence

import numpy as np

from linewalker.kinds.line.waves.acoustics import Acoustics
from linewalker.kinds.line.waves.design import longest_transit_s
from linewalker.kinds.line.waves.fronts import Front
from linewalker.kinds.line.waves.layout import WaveStation, stretches
from linewalker.kinds.line.waves.leaks import WaveLeaks
from linewalker.kinds.line.waves.recording import Recording
from linewalker.kinds.line.waves.residuals import End
from linewalker.kinds.line.waves.stretch import Stretch

SEARCH_S = 3.0  # between searches
_KEPT_TRANSITS, _KEPT_S = 7, 360.0  # a search looks back over echoes, and a measurement further
_UNEVEN_SPEED = 0.005  # between the stretches of one line
_BESIDE = 0.15  # of a stretch across a station: a leak further from it is its neighbours' to find
_LEAST_FELT, _LEVEL_ROWS = 0.3, 15  # of that leak's front, between means of so many rows


class Locator:
    """`active` holds the stretches that the usable transducers give, by their two stations."""

    def __init__(
        self,
        stations: Sequence[WaveStation],
        acoustics: Acoustics,
        healthy_s: float,
        leaks: WaveLeaks,
    ) -> None:
        self.stations, self._acoustics, self._healthy_s = stations, acoustics, healthy_s
        self.recording = Recording(
            _KEPT_TRANSITS * longest_transit_s(stations, acoustics) + _KEPT_S
        )
        self.leaks = leaks
        self.active: dict[tuple[int, int], Stretch] = {}
        self._made: dict[tuple[WaveStation, WaveStation], Stretch] = {}

    def use(self, columns: set[int]) -> None:
        """A pair that loses a transducer goes on as a single, and a lost station is bridged."""
        usable = [s.only({c for c in columns if c in self.recording}) for s in self.stations]
        self.active = {}
        for i, j in stretches(len(usable)):
            if (first := usable[i]) and (second := usable[j]):
                if (first, second) not in self._made:
                    ends = (self._end(first, i, 1), self._end(second, j, -1))
                    self._made[first, second] = Stretch(self.recording, self._acoustics, ends)
                self.active[i, j] = self._made[first, second]

    @property
    def is_ready(self) -> bool:
        return all(stretch.is_ready for stretch in self.active.values())

    def _end(self, station: WaveStation, index: int, side: int) -> End:
        if 0 <= index - side < len(self.stations):
            return End(station, side, self.stations[index - side], math.inf)
        echo_m = station.at_m if side > 0 else self._acoustics.line.length - station.at_m
        return End(station, side, None, echo_m)

    def search(self, now_s: float, *, last: bool = False) -> None:
        """Wherever there is enough new history. `now_s` is the time that an alarm would have."""
        for (i, j), stretch in self.active.items():
            until_s = stretch.until_s()
            if not math.isfinite(until_s) or until_s < stretch.searched_s + SEARCH_S / 2 * (
                not last
            ):
                continue
            self._share_speed(stretch)
            for front in stretch.search(until_s):
                if self._counts(stretch, front, i, j):
                    self.leaks.add(stretch, front, max(now_s, until_s))
            stretch.measure(until_s, urgent=last or self.leaks.are_recent(until_s))
        self.leaks.revise(now_s)

    def _share_speed(self, stretch: Stretch) -> None:
        others = [s for s in self._made.values() if s is not stretch and s.transit.measured]
        if others:
            best = min(others, key=lambda other: other.transit.time_sd)
            sd = math.hypot(best.transit.time_sd, _UNEVEN_SPEED)
            stretch.estimator.expected = stretch.length_m / best.speed_m_s, sd

    def _counts(self, stretch: Stretch, front: Front, i: int, j: int) -> bool:
        found = self.leaks.estimate(stretch, front)
        if found.onset_s + front.opening_s < self._healthy_s:
            return False
        if j == i + 1 or (i, i + 1) not in self.active:
            return True
        middle = self.stations[i + 1]
        away_m = abs(found.position_m - middle.at_m)
        if away_m > _BESIDE * stretch.length_m:
            return False
        # It must have felt the fall first; two moves outside would reach it last.
        passed_s = found.onset_s + front.opening_s / 2 + away_m / stretch.speed_m_s
        margin_s = (
            front.opening_s + (3 * found.position_sd_m + middle.spacing_m) / stretch.speed_m_s
        )
        t_s = passed_s + np.array([[-1.0], [1.0]]) * (
            margin_s + stretch.period_s * np.arange(_LEVEL_ROWS)
        )
        column = self.active[i, i + 1].ends[1].station.inner(-1).column
        before, after = self.recording.read(column, t_s.ravel()).reshape(2, -1).mean(axis=1)
        return not (after - before) / stretch.locate(front).step_pa < _LEAST_FELT
