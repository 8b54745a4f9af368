"""Turns what a log or a source gives into its channel's unit: a signal, a head or a total."""

import math
from collections import deque
from itertools import pairwise

import numpy as np
from scipy import constants

from linewalker.base.samples import Floats
from linewalker.base.spelling import regular
from linewalker.base.units import ATMOSPHERE_PA, Unit, parse_unit
from linewalker.site.channel import Channel
from linewalker.site.file import Site

_WATER_PA_M = parse_unit("m H2O").gain
_LIGHTEST_LIQUID_KG_M3 = 300.0
_FAILED_LOOP = (-0.025, 1.0625)  # of the span: 3.6 and 21 mA, by NAMUR NE 43
_COUNTS_AVERAGED = 8  # of a counter that moves less often than it is read
_UNLIKE = 3.0  # the ratio of two intervals between counts, at which the flow has plainly changed
_RESET_STEPS = 100.0  # a total that falls by so many of its steps was set, and did not run back
_FIRST_COUNT_S = 60.0  # a counter that has not moved for so long is at rest
_LEAST_RISES = 20  # with no fall between them; noise does that once in a million times
_STEADY_SHARE = 0.1  # of a total's large rises, which its usual one exceeds; a settling rate's fade
_RISING_SHARE = 0.25  # of the readings, over which a total's rises spread; a ramp is shorter


def rescaling(given: Unit, wanted: Unit) -> tuple[float, float] | None:
    """The gain and the offset from one unit to another of the same quantity."""
    if given.dimension != wanted.dimension:
        return None
    # Plain "bar" says nothing about gauge or absolute.
    vague = given.measures("Pa") and not given.reference
    return given.gain / wanted.gain, 0.0 if vague else (given.offset - wanted.offset) / wanted.gain


def amount_unit(channel: Channel) -> str:
    """What a total of this flow is most likely counted in."""
    return regular(channel.unit).partition("/")[0]


def looks_like_total(values: Floats) -> bool:
    """Whether readings keep rising, and fall only as a counter does when it starts again."""
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    rises, falls = np.flatnonzero(steps > 0), np.flatnonzero(steps < 0)
    if len(rises) < _LEAST_RISES * (1 + len(falls) / 2):
        return False
    usual, large = np.quantile(steps[rises], [0.5, 0.9])
    restarts = (values[falls + 1] < values[falls] / 2) | (steps[falls] < -_LEAST_RISES * usual)
    lasting = len(rises) > _LEAST_RISES**2 or np.ptp(rises) > _RISING_SHARE * len(steps)
    fading = usual < _STEADY_SHARE * large and np.mean(np.diff(steps[rises]) > 0) < _STEADY_SHARE
    return bool((~restarts).sum() < len(rises) / _RESET_STEPS and lasting and not fading)


def could_be_total(values: Floats) -> bool:
    """Amounts that are each of one interval fall about as often as they rise."""
    signs = np.sign(np.diff(values[np.isfinite(values)]))
    return bool(np.count_nonzero(np.diff(signs[signs != 0])) <= 2 + len(signs) / _UNLIKE)


class Totaliser:
    """A counter's rate, taken between the times at which it moves."""

    def __init__(self) -> None:
        self._counts: deque[tuple[float, float]] = deque(maxlen=_COUNTS_AVERAGED + 1)
        self._total = self._moved_s = self._rate = math.nan
        self._sum = self._step = self._longest_s = 0.0
        self._since_repeat = _COUNTS_AVERAGED

    def rate(self, total: float, t_s: float, age_s: float = 0.0) -> float:
        """A second's. At the start and after a reset it is NaN, until the total moves twice."""
        if not math.isfinite(total):
            return math.nan
        if total == self._total:
            self._since_repeat = 0
            return self._between_counts(t_s - self._moved_s)
        step = self._rise(total)
        self._total, self._moved_s, self._rate = total, t_s, math.nan
        if math.isnan(step) or self._counts and t_s - age_s <= self._counts[-1][0]:
            self._counts.clear()
            return math.nan
        self._sum, self._step = self._sum + step, step
        self._counts.append((t_s - age_s, self._sum))
        self._since_repeat += 1
        if len(self._counts) > 1:
            self._average()
        return self._rate

    def _rise(self, total: float) -> float:
        step, usual = total - self._total, abs(self._step)
        if not (step < 0 and (0 <= total < self._total / 2 or 0 < _RESET_STEPS * usual < -step)):
            return step
        for base in (10, 2) if self._total > 0 else ():
            rolled = step + base ** math.ceil(math.log(self._total, base))
            if usual / _UNLIKE < rolled < usual * _UNLIKE:
                return rolled
        return math.nan

    def _average(self) -> None:
        # One interval of a coarse counter is rounded to the readings' times, so several are taken.
        counts = list(self._counts)[-2 * (self._since_repeat > _COUNTS_AVERAGED) :]
        intervals: list[float] = []
        for later, earlier in pairwise(counts[::-1]):
            if intervals and not 1 / _UNLIKE < (later[0] - earlier[0]) / intervals[0] < _UNLIKE:
                break
            intervals.append(later[0] - earlier[0])
        self._longest_s = max(intervals)
        self._rate = (self._sum - counts[-1 - len(intervals)][1]) / sum(intervals)

    def _between_counts(self, quiet_s: float) -> float:
        if math.isnan(self._rate):
            return 0.0 if quiet_s > _FIRST_COUNT_S else math.nan
        if quiet_s > _UNLIKE * self._longest_s:
            return 0.0
        return self._rate * self._longest_s / max(quiet_s, self._longest_s)


class Conversion:
    """From readings in `given`. Raises ValueError if they cannot be the channel's."""

    def __init__(self, site: Site, column: int, given: str) -> None:
        channel, scale = site.channels[column], site.scales[column]
        form, unit = channel.form_of(given), parse_unit(given, channel.unit)
        system, wanted = site.system.for_channel(channel), parse_unit(channel.unit)
        self.form, self._totaliser = form, Totaliser() if form == "total" else None
        self._sound = -math.inf, math.inf
        gain, offset = unit.gain, scale.offset  # to SI
        if form == "signal":
            assert channel.signal and scale.range
            if channel.signal.is_current and unit.measures("V"):
                gain /= channel.shunt or 1.0
            low, span = channel.signal.low / gain, (channel.signal.high - channel.signal.low) / gain
            gain = (scale.range[1] - scale.range[0]) / span
            offset = scale.range[0] - gain * low
            if channel.signal.is_current and low > 0:
                self._sound = low + _FAILED_LOOP[0] * span, low + _FAILED_LOOP[1] * span
        elif form == "head" and channel.is_water_column:
            gain *= _WATER_PA_M
        elif form == "head":
            if (density := system.density_kg_m3(standard=False)) < _LIGHTEST_LIQUID_KG_M3:
                raise ValueError("a head is of a liquid, and this site has a gas")
            gain, offset = gain * constants.g * density, ATMOSPHERE_PA
        elif same := rescaling(unit, wanted):
            gain, offset = same[0] * scale.gain, same[1] * scale.gain + scale.offset
        else:
            gain = system.si_gain(parse_unit(f"{given}/s") if self._totaliser else unit)
        self._gain, self._offset = gain / scale.gain, (offset - scale.offset) / scale.gain

    def __call__(self, readings: Floats, t_s: Floats, age_s: float = 0.0) -> Floats:
        """Each call continues the one before. A loop's fault current is NaN."""
        if self._totaliser:
            rows = zip(readings.tolist(), t_s.tolist(), strict=True)
            readings = np.array([self._totaliser.rate(total, t, age_s) for total, t in rows])
        sound = (readings > self._sound[0]) & (readings < self._sound[1])
        with np.errstate(over="ignore"):
            return np.where(sound, self._gain * readings + self._offset, np.nan)
