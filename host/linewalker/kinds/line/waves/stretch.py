"""The stretch between two stations: searches it for sources, and learns it from passing waves."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.line.waves.fronts import Front, Heard
from linewalker.kinds.line.waves.location import WaveOrigin, locate
from linewalker.kinds.line.waves.matched import OPENINGS_BEFORE, QUIET_ROWS, openings_s
from linewalker.kinds.line.waves.observers import Observer
from linewalker.kinds.line.waves.pairing import JOINT_SDS, one_front
from linewalker.kinds.line.waves.passage import correlate
from linewalker.kinds.line.waves.recording import Recording
from linewalker.kinds.line.waves.residuals import ECHO_TRANSITS, End
from linewalker.kinds.line.waves.route import Route
from linewalker.kinds.line.waves.transit import LEAST_FADING_SD, Measurement, TransitEstimator
from linewalker.signals.noise import SURE_SDS
from linewalker.signals.spectrum import SEGMENT

_MEASURE_ROWS = 1500  # of a span that passing waves are timed in
_MOST_SPANS = 4  # that are put together while none shows a passage
# Of the fading that friction gives: the flow comes from pressures, and heights may be left out.
_FADING_SD = 0.3


class Stretch:
    def __init__(self, recording: Recording, route: Route, ends: tuple[End, End]) -> None:
        self.ends, self._recording, self.route = ends, recording, route
        self._inner, self.has_pairs = [end.station.inner for end in ends], route.has_pairs
        self.period_s, self.estimator = recording.period_s, TransitEstimator(route)
        self.openings = openings_s(self.period_s, self.route.stated_s)
        # How long after a front its slowest filter is done.
        widths_s = 2 * sum(end.station.spacing_s for end in ends)
        self.tail_s = (
            OPENINGS_BEFORE * float(self.openings[-1]) + widths_s + QUIET_ROWS * self.period_s
        )
        self.searched_s = self._measured_s = self._span_s = -math.inf
        self._was_measured = self._is_stirred = False
        self.flow_kg_s = self.velocity_m_s = self.pressure_pa = 0.0
        self._friction = (0.0, LEAST_FADING_SD)  # its fading, and the deviation of that
        self.transit = self.estimator.estimate(0.0, self._friction, 0.0)

    @property
    def is_ready(self) -> bool:
        return all(end.shapes for end in self.ends)

    @property
    def speed_m_s(self) -> float:
        return self.route.length_m / self.transit.time_s

    @property
    def clock_sd_s(self) -> float:
        if self._inner[0].node == self._inner[1].node:
            return 0.0
        return math.hypot(*(self._recording.clock_sd_s(inner.column) for inner in self._inner))

    def until_s(self) -> float:
        stations = (end.station for end in self.ends)
        return min(self._recording.until_s(t.column) for s in stations for t in s.transducers)

    def observers(self) -> list[Observer]:
        matched = [end.station if self.has_pairs else None for end in reversed(self.ends)]
        return [
            Observer(self._recording, end.station, self.transit.slowness, other)
            for end, other in zip(self.ends, matched, strict=True)
        ]

    def threshold_ratios(self) -> list[float]:
        """By how much waves have lately raised each end's threshold."""
        span_s = self.transit.time_s + self.tail_s
        return [end.scan.threshold_ratio(span_s) if end.scan else 1.0 for end in self.ends]

    def locate(self, front: Front) -> WaveOrigin:
        return locate(front, self.transit, self.clock_sd_s)

    def search(self, now_s: float) -> list[Front]:
        """The fronts whose later arrival is new."""
        longest_s = self.estimator.range_s[1]
        since_s = max(self.searched_s, now_s - 2 * longest_s - _MEASURE_ROWS * self.period_s)
        self._follow_flow(now_s)
        # A front near the end of the last search may have waited for the rest of itself.
        new_s = since_s - 3 * self.tail_s
        if self.transit.measured and not self._was_measured:
            new_s, self._was_measured = new_s - longest_s, True  # or for the transit to be known
        back_s = longest_s * (1 + ECHO_TRANSITS) + 2 * self.tail_s
        t_s = self._times(min(new_s - back_s, now_s - 4 * SEGMENT * self.period_s), now_s)
        observers = self.observers()
        for end, observer, other in zip(self.ends, observers, observers[::-1], strict=True):
            end.listen(observer, other, self.transit, t_s, self.openings)
            end.spent = [spent for spent in end.spent if spent[0].t_s > t_s[0] - longest_s]
        scans = [end.scan for end in self.ends if end.scan]
        if len(scans) < 2:
            return []
        self.searched_s = now_s
        self._is_stirred = any(scan.exceeds_noise(new_s) for scan in scans)
        if not self._is_stirred:
            return []
        if not all(scan.exceeds_noise(new_s - longest_s) for scan in scans):
            return []
        return self._fronts(observers, new_s, now_s - self.tail_s)

    def _couples(self, observers: list[Observer], until_s: float) -> Iterator[tuple[Heard, Heard]]:
        """A peak at each station, the likeliest first."""
        both = list(zip(self.ends, observers, strict=True))
        heard = [end.heard(observer, self.transit, until_s) for end, observer in both]
        couples = product(heard[0], heard[1])
        yield from sorted(couples, key=_unlikeliness)
        # A leak near one station is followed so closely by its echo there that, until the transit
        # is known, the echo could be what the other hears. But the leak's own front comes first.
        for k, (end, observer) in enumerate(both):
            clear = [one for one in heard[1 - k] if one.peak.sds >= JOINT_SDS]
            if clear and self.has_pairs and not end.subtracts:
                later = end.heard(observer, self.transit, until_s, before_echo=True)
                later.sort(key=lambda one: one.peak.t_s)
                yield from product(clear, later) if k else product(later, clear)

    def _fronts(self, observers: list[Observer], new_s: float, until_s: float) -> list[Front]:
        ends, fronts = self.ends, []
        for couple in self._couples(observers, until_s):
            if max(one.peak.t_s for one in couple) <= new_s or any(
                end.is_spent(one.peak.t_s, one.peak.shape.before * self.period_s)
                for end, one in zip(ends, couple, strict=True)
            ):
                continue
            if not (front := one_front(*couple, self.transit, self.openings, self.clock_sd_s)):
                continue
            arrivals = list(zip(ends, front.arrivals, strict=True))
            if not any(end.is_spent(arrival.t_s, front.opening_s) for end, arrival in arrivals):
                fronts.append(front)
                for end, arrival in arrivals:
                    end.spent.append((arrival, front.opening_s))
        return fronts

    def _times(self, start_s: float, end_s: float) -> Floats:
        rows = np.arange(math.ceil(start_s / self.period_s), math.floor(end_s / self.period_s) + 1)
        return np.asarray(rows * self.period_s)

    def _follow_flow(self, now_s: float) -> None:
        """Fading follows the flow, which the mean fall in pressure over two round trips gives."""
        start_s = now_s - max(4 * self.route.stated_s, SEGMENT * self.period_s)
        rows = [self._recording.rows(inner.column, start_s, now_s) for inner in self._inner]
        rows = [values[np.isfinite(values)] for values in rows]
        if all(map(len, rows)):
            acoustics, pressures = self.route.acoustics, [float(row.mean()) for row in rows]
            self.pressure_pa = pressure = sum(pressures) / 2
            usual = acoustics.usual_flow_kg_s(pressure)
            flow = acoustics.flow_kg_s(*pressures) if self.route.has_one_flow else usual
            self.flow_kg_s, self.velocity_m_s = flow, acoustics.velocity_m_s(flow, pressure)
            fading = acoustics.fading(flow, pressure)
            unsure = self.route.has_lumps - min(fading, acoustics.fading(usual, pressure))
            self._friction = (fading, LEAST_FADING_SD + _FADING_SD * unsure)
        self._estimate(now_s)

    def _estimate(self, now_s: float) -> None:
        mach = self.velocity_m_s / self.route.acoustics.speed_m_s
        skew_sd_s = math.hypot(mach * self.route.stated_s, self.clock_sd_s)
        self.transit = self.estimator.estimate(now_s, self._friction, skew_sd_s)

    def measure(self, now_s: float, *, urgent: bool) -> None:
        """Time the waves that have passed. Unless `urgent`, wait for a span of new rows."""
        end_s, span_s = now_s - self.tail_s, _MEASURE_ROWS * self.period_s
        is_due = end_s >= self._measured_s + span_s
        urgent |= self._is_stirred and not self.transit.measured
        if not (self.is_ready and (urgent or is_due)):
            return
        if self._span_s < end_s - (_MOST_SPANS + 1) * span_s:
            self._span_s = end_s - 2 * span_s
        # Spans overlap by a filter's length, so that no front falls between two.
        t_s = self._times(self._span_s - self.estimator.range_s[1] - 3 * self.tail_s, now_s)
        observers = self.observers()
        for end, observer, other in zip(self.ends, observers, observers[::-1], strict=True):
            found = self._passage(end, observer, other, t_s)
            self.estimator.note(end.way, self._span_s, found)
        self._estimate(now_s)
        if is_due:
            self._measured_s = end_s
            self._span_s = end_s if self.transit.measured else self._span_s

    def _passage(
        self, end: End, observer: Observer, other: Observer, t_s: Floats
    ) -> Measurement | None:
        echoes_s = [one.echo_s(self.transit) for one in self.ends]
        are_prompt = max(echoes_s) < self.openings[-1]
        if self.has_pairs:
            left = observer.width_s / other.width_s * other.leaving(t_s)
            reached = observer.arriving(t_s)
        elif end.spent and not are_prompt:
            return None  # a leak's echoes from the two ends would pass for one wave
        else:
            left, reached = other.pressure(t_s), observer.pressure(t_s)
        # A leak's own front never left the other station.
        for arrival, opening_s in end.spent:
            if self.has_pairs:
                reached -= np.interp(t_s, arrival.trace[0], arrival.trace[2], 0.0, 0.0)
            else:
                reached[np.abs(t_s - arrival.t_s) < (self.tail_s + opening_s) / 2] = np.nan
        if not end.spent:  # and the latest rows may hold one that is yet to be found
            reached[t_s > t_s[-1] - self.tail_s] = np.nan
        low, high = (round(lag_s / self.period_s) for lag_s in self.estimator.range_s)
        passage = correlate(left, reached, (low, high), self.period_s, self.openings)
        if not (passage or self.has_pairs) and are_prompt:
            # Beside tanks, a wave is heard upside down after each crossing.
            passage = correlate(left, -reached, (low, high), self.period_s, self.openings)
        if not passage:
            return None
        (fading, fading_sd), at_s = self._friction, float(t_s[-1])
        excess = math.log(passage.gain / self.route.through(end.way)) - fading
        found = Measurement(at_s, passage.delay_s, passage.delay_sd_s, excess, passage.gain_sd)
        if self.has_pairs:
            # A wave of quite another height is a coincidence. A valve may weaken one by any
            # amount, but one that has grown came out of a branch.
            has_grown = excess + fading > SURE_SDS * math.hypot(LEAST_FADING_SD, passage.gain_sd)
            is_like = abs(excess) < SURE_SDS * (fading_sd + passage.gain_sd)
            return found if is_like and not has_grown else None
        # A single transducer hears a wave together with its echo from behind.
        blurred_s = sum(echo_s for echo_s in echoes_s if echo_s < self.openings[-1]) / 2
        sd_s = math.hypot(found.delay_sd_s, blurred_s)
        return found._replace(delay_sd_s=sd_s, excess_sd=math.inf)


def _unlikeliness(couple: tuple[Heard, Heard]) -> tuple[bool, int, float]:
    """Falls come before rises, plain fronts before those beside a tank, and then the clearest."""
    peaks = [heard.peak for heard in couple]
    tanks = sum(peak.shape.echo_s > 0 for peak in peaks)
    return peaks[0].step_pa > 0, tanks, -min(peak.sds for peak in peaks)
