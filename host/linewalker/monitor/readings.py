"""Turns a source's readings into samples, and keeps what is wrong with each of its channels."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from linewalker.base.samples import Floats, Quality
from linewalker.monitor.align import SILENT_S
from linewalker.monitor.contact import Contact, Problem
from linewalker.site.conversion import Conversion, amount_unit, looks_like_total
from linewalker.site.file import Site
from linewalker.site.sources import Point, SourceSettings
from linewalker.sources.plausible import Plausibility
from linewalker.sources.source import Reading, no_reading

_AGES = 10  # the least of so many is the source's own delay, and not a value at rest
_WATCHED = 200  # changes of a flow, which are searched for the signs of a total


class Conversions:
    """Puts a source's readings in their channels' units."""

    def __init__(self, site: Site, settings: SourceSettings) -> None:
        columns = {channel.name: i for i, channel in enumerate(site.channels)}
        self._points: Sequence[Point] = settings.read
        self._steps: dict[int, Conversion] = {}
        # The changes of each flow that might yet be a total, and what that would count.
        self._unproven: dict[int, tuple[deque[float], str]] = {}
        for i, point in enumerate(self._points):
            channel = site.channels[column := columns[point.channel]]
            if point.unit:
                try:
                    self._steps[i] = Conversion(site, column, point.unit)
                except ValueError as error:
                    raise site.refusal(f'monitor, "{settings.name}".read', str(error)) from None
            elif channel.measures == "flow":
                self._unproven[i] = deque(maxlen=_WATCHED), amount_unit(channel)

    def __call__(self, readings: Sequence[Reading], at: float) -> list[Reading]:
        return [self._convert(i, reading, at) for i, reading in enumerate(readings)]

    def _convert(self, i: int, reading: Reading, at: float) -> Reading:
        if math.isnan(reading.value):
            return reading
        if step := self._steps.get(i):
            (value,) = step(np.array([reading.value]), np.array([at]), reading.age_s or 0.0)
            if math.isnan(value) and step.form == "signal":
                current = f"{reading.value:.3g} {self._points[i].unit}"
                return no_reading(f"gives {current}, which means that the loop has failed")
            return reading._replace(value=float(value))
        if i in self._unproven:
            seen, amount = self._unproven[i]
            if not seen or reading.value != seen[-1]:
                seen.append(reading.value)
            if looks_like_total(np.array(seen)):
                advice = f'give its unit there, as unit = "{amount}"'
                return no_reading(f"only ever rises, as a total does; {advice}")
            if len(seen) == _WATCHED or (np.diff(seen) < 0).sum() > 1:
                del self._unproven[i]
        return reading


class SourceSamples:
    def __init__(self, site: Site, contact: Contact, addresses: Sequence[str]) -> None:
        assert isinstance(contact.unit, SourceSettings)
        self._convert = Conversions(site, contact.unit)
        self._site, self._contact, self._addresses = site, contact, addresses
        self._checks = [Plausibility() for _ in addresses]
        self._ages_s: deque[float] = deque(maxlen=_AGES)

    @property
    def delay_s(self) -> float:
        """How long its values take to reach us, by their own times."""
        least_s = min(self._ages_s, default=0.0)
        return least_s if least_s <= SILENT_S else 0.0  # rows wait no longer

    def take(self, readings: Sequence[Reading], at: float) -> tuple[Floats, NDArray[np.uint8]]:
        contact, problems, readings = self._contact, {}, self._convert(readings, at)
        values = np.full(len(readings), np.nan)
        quality = np.full(len(readings), Quality.GOOD, np.uint8)
        for i, column in enumerate(contact.input.columns):
            value, text, _ = readings[i]
            channel, scale = self._site.channels[column], self._site.scales[column]
            if self._checks[i].accepts(value):
                values[i] = scale.gain * value + scale.offset
                continue
            quality[i] = Quality.MISSING
            if not math.isnan(value):
                text = (
                    f"gives implausible values, such as {self._checks[i].example:.3g} "
                    f"{channel.unit}; `linewalker commission` shows what else it could mean"
                )
            since = contact.problems[column].since if column in contact.problems else at
            where = f"{self._addresses[i]} of {contact.title} ({channel.name})"
            problems[column] = Problem(since, text and f"{where} {text}")
        contact.problems = problems
        if ages_s := [reading.age_s for reading in readings if reading.age_s is not None]:
            self._ages_s.append(min(ages_s))
        return values, quality
