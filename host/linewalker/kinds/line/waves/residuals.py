"""One station's residual on one stretch, with the known waves that may be left in it.

What reaches one station should be what left the other a transit earlier, weakened:

    residual(t) = arriving(t) - gain × leaving(t - transit)

Only a source between them shows in both residuals. Without two pairs, or until the transit has
been measured, nothing is subtracted, and a front counts only where no known wave could be it.
"""

import math
from dataclasses import dataclass, field

from linewalker.base.samples import Floats
from linewalker.kinds.line.waves.fronts import Arrival, Heard
from linewalker.kinds.line.waves.matched import KnownWave, Scan, Shape, design_shapes
from linewalker.kinds.line.waves.observers import Observer
from linewalker.kinds.line.waves.route import WaveStation
from linewalker.kinds.line.waves.transit import Transit
from linewalker.signals.held import bridged
from linewalker.signals.noise import SURE_SDS
from linewalker.signals.spectrum import NoiseSpectrum

ECHO_TRANSITS = 2.3  # within so many, a wave that left a station is back there
# The shares of known waves that may be left in a residual:
_AFTER_SUBTRACTION = 0.12  # as a front spreads on its way
_CROSSTALK = 0.05  # of the other direction, as a pair's spacing and gains are not exact
_UNSUBTRACTED = 0.7  # with the four deviations that a front needs, this allows for its doubling
_OWN_ECHO = 0.4  # a single transducer hears each front again and again
_BACKSCATTER = 0.02  # from bends, branches and changes of friction
_BEFORE_ECHO = 0.1  # of that allowance, where the known wave is the front's own echo
_SUBTRACT_WITHIN = 0.1  # of the slowest opening: the transit's deviation, for subtraction to help


@dataclass
class End:
    """One station's side of a stretch. It hears what comes the `way` 1 or -1 of the transit.

    `behind` has the column of each next station out, and a wave's time from there.
    """

    station: WaveStation
    way: int
    behind: list[tuple[int, float]]
    reflector_s: float  # the time to what is behind it, or infinite if that is a station
    shapes: list[Shape] = field(default_factory=list)
    scan: Scan | None = None  # the latest
    # Each front whose source is known, with its width.
    spent: list[tuple[Arrival, float]] = field(default_factory=list)
    subtracts: bool = False
    _noise: NoiseSpectrum = field(default_factory=NoiseSpectrum)

    def echo_s(self, transit: Transit) -> float:
        return min(2 * self.reflector_s * transit.slowness, transit.time_s)

    def is_spent(self, t_s: float, reach_s: float) -> bool:
        return any(abs(t_s - one.t_s) < reach_s + width_s / 2 for one, width_s in self.spent)

    def listen(
        self, observer: Observer, other: Observer, transit: Transit, t_s: Floats, openings: Floats
    ) -> None:
        """Learn the residual's noise at these times and, once enough is known, filter it."""
        timed = transit.one_way(self.way)[1] < _SUBTRACT_WITHIN * openings[-1]
        subtracts = bool(timed and transit.route.has_pairs)
        if subtracts != self.subtracts:
            self.subtracts, self._noise = subtracts, NoiseSpectrum()
        residual, known = self._residual(observer, other, transit, t_s)
        if self._noise.learn(t_s, residual):
            echoes_s = [0.0]
            if not (self.station.is_pair or self.behind):
                # A later echo leaves the quick filters a plain step.
                echo_s = self.echo_s(transit)
                echoes_s += [echo_s if openings[1] < echo_s < openings[2] else float(openings[1])]
            period_s = float(t_s[1] - t_s[0])
            self.shapes = design_shapes(observer, self._noise, openings, echoes_s, period_s)
        if self.shapes:
            self.scan = Scan(self.shapes, t_s, residual, known)

    def heard(
        self, observer: Observer, transit: Transit, until_s: float, *, before_echo: bool = False
    ) -> list[Heard]:
        """With `before_echo`, also fronts that are no greater than what left the other station."""
        assert self.scan
        scan, echo_s = self.scan, self.echo_s(transit)
        weight = _BEFORE_ECHO if before_echo else 1.0
        return [
            Heard(observer, scan.t_s, scan.residual, peak, echo_s)
            for peak in scan.peaks(until_s, weight, echoed=not self.station.is_pair)
        ]

    def _residual(
        self, observer: Observer, other: Observer, transit: Transit, t_s: Floats
    ) -> tuple[Floats, list[KnownWave]]:
        residual, (delay_s, sd_s) = observer.arriving(t_s), transit.one_way(self.way)
        route, margin_s = transit.route, SURE_SDS * sd_s
        gain = math.exp(transit.fading) * route.through(self.way)
        if route.has_pairs:
            sent = gain * observer.width_s / other.width_s * other.leaving(t_s - delay_s)
        else:
            sent = gain * other.pressure(t_s - delay_s)
            if self.station.is_pair:
                sent -= gain * other.pressure(t_s - delay_s - observer.width_s)
        if self.subtracts:
            residual, share = residual - bridged(sent), _AFTER_SUBTRACTION + transit.fading_sd
            known = [KnownWave(sent, share, margin_s, margin_s, sd_s)]
        else:
            share = _UNSUBTRACTED * math.exp(transit.fading_sd)
            known = [KnownWave(sent, share, margin_s, margin_s)]
        echoes_s = ECHO_TRANSITS * transit.time_s
        copied = [sent]
        if self.station.is_pair:
            leaving = observer.leaving(t_s)
            known += [KnownWave(leaving, _CROSSTALK), KnownWave(leaving, _BACKSCATTER, echoes_s)]
            copied += [leaving, residual]
        else:
            known.append(KnownWave(residual, _OWN_ECHO, echoes_s, earlier=True))
            for column, stated_s in self.behind:
                way_s = stated_s * transit.slowness
                sent, part = observer.recording.read(column, t_s - way_s), way_s / delay_s
                share = _UNSUBTRACTED * math.exp(transit.fading * part)
                known.append(KnownWave(sent, share, part * margin_s, part * margin_s))
        # Junctions on the way send later copies of every wave.
        if (share := min(route.reflection, _OWN_ECHO)) > _BACKSCATTER:
            known += [KnownWave(wave, share, echoes_s, earlier=True) for wave in copied]
        return residual, known
