"""What each of a site's channels is used for, and the stretch of line that they watch."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.units import parse_unit
from linewalker.kinds.line.site import LineSite

PRESSURE, METER, OFFTAKE, THERMOMETER, DENSITOMETER = range(5)
SAME_STATION = 0.02  # of the length
MAX_OF_A_ROLE = 12  # the filter's cost grows as the cube of the channels

_ROLES = {
    "pressure": PRESSURE,
    "flow": METER,
    "temperature": THERMOMETER,
    "density": DENSITOMETER,
}
_LIQUID_REACHES, _GAS_REACHES = 8, 10
_METER_REACH = 0.004  # of the length; short, so that a leak is on one side of the meter
_AT_AN_END = 0.025  # of the length, within which a sensor serves the paper's four-sensor method
_LEAST_APART = 0.45  # of a reach; a node any nearer to a fixed one would make a sliver


class Unwatchable(Exception):
    """The site is valid, but has not the sensors for leak detection. The message says why."""


@dataclass(frozen=True)
class Sensor:
    name: str
    column: int
    role: int
    place: float  # from 0 to 1, along the watched stretch
    reads_mass: bool = False
    reads_gross_volume: bool = False  # perhaps: many are corrected to 15 °C, in the same unit


@dataclass(frozen=True)
class Layout:
    """`sensors` are in order of role, then of place. `unused` gives the reason for each name."""

    sensors: tuple[Sensor, ...]
    start_m: float
    end_m: float
    unused: dict[str, str] = field(default_factory=dict)

    @property
    def length_m(self) -> float:
        return self.end_m - self.start_m

    @property
    def columns(self) -> list[int]:
        return [sensor.column for sensor in self.sensors]

    @property
    def names(self) -> list[str]:
        return [sensor.name for sensor in self.sensors]

    def having(self, *roles: int) -> list[int]:
        return [j for j, sensor in enumerate(self.sensors) if sensor.role in roles]

    def stations(self, role: int) -> list[float]:
        return _stations(sensor for sensor in self.sensors if sensor.role == role)

    @property
    def hydraulic(self) -> tuple[Sensor, ...]:
        """Those that the filter models. They come first."""
        return self.sensors[: len(self.having(PRESSURE, METER, OFFTAKE))]

    @property
    def has_balance(self) -> bool:
        return len(self.stations(METER)) >= 2

    def ends(self) -> list[int] | None:
        """The inlet and outlet pressures, then flows, where each end has both."""
        pressures, meters = self.having(PRESSURE), self.having(METER)
        four = [*pressures[:1], *pressures[-1:], *meters[:1], *meters[-1:]]
        places = [self.sensors[j].place for j in four]
        return (
            four if len(four) == 4 and np.allclose(places, [0, 1, 0, 1], atol=_AT_AN_END) else None
        )

    def nodes(self, is_gas: bool) -> Floats:
        """The model's places. A gas's are closer near the ends, where its pack changes first."""
        fixed = [0.0, 1.0]
        for place in self.stations(METER):
            if 0 < place < 1:
                fixed += [place, place + _METER_REACH]
        for place in self.stations(OFFTAKE) + self.stations(PRESSURE):
            if np.abs(np.subtract(fixed, place)).min() >= SAME_STATION / 2:
                fixed.append(place)
        count = _GAS_REACHES if is_gas else _LIQUID_REACHES
        uniform = np.linspace(0, 1, count + 1)
        grid = (1 - np.cos(np.pi * uniform)) / 2 if is_gas else uniform
        apart = np.abs(grid[:, None] - fixed).min(axis=1) > _LEAST_APART * np.gradient(grid)
        return np.sort([*fixed, *grid[apart]])


def _stations(sensors: Iterable[Sensor]) -> list[float]:
    places: list[float] = []
    for place in sorted(sensor.place for sensor in sensors):
        if not places or place - places[-1] > SAME_STATION:
            places.append(place)
    return places


def shortfall(sensors: Iterable[Sensor]) -> str:
    """Why these sensors cannot show a leak, or nothing if they can."""
    sensors = list(sensors)
    pressures, meters = (
        len(_stations(s for s in sensors if s.role == role)) for role in (PRESSURE, METER)
    )
    if pressures >= 3 or (pressures == 2 and meters >= 2):
        return ""
    if meters >= 2:
        return "it takes two flow meters that each have a pressure sensor beside them"
    found = "flow is measured at one place only" if meters else "the site has no flow meter"
    return f"{found}; it takes two meters and two pressures, or pressures at three places"


def find_layout(site: LineSite) -> Layout:
    """From the first pressure sensor or flow meter to the last."""
    line = site.line
    at = [line.position_m(channel.at) for channel in site.channels]
    roles = [OFFTAKE if c.offtake else _ROLES[c.measures] for c in site.channels]
    bounds = [x for x, role in zip(at, roles, strict=True) if role in (PRESSURE, METER)] or [0.0]
    start_m, length_m = min(bounds), max(bounds) - min(bounds) or line.length
    sensors, unused = [], {}
    for i, (channel, role) in enumerate(zip(site.channels, roles, strict=True)):
        place, unit = (at[i] - start_m) / length_m, parse_unit(channel.unit)
        if not -SAME_STATION <= place <= 1 + SAME_STATION:
            unused[channel.name] = "outside the watched stretch"
            continue
        if role == METER and min(place, 1 - place) <= SAME_STATION:
            place = round(place)
        kinds = (unit.measures("kg/s"), unit.measures("m3/s"))
        sensors.append(Sensor(channel.name, i, role, min(max(place, 0.0), 1.0), *kinds))
    sensors.sort(key=lambda sensor: (sensor.role, sensor.place))
    if why := shortfall(sensors):
        raise Unwatchable(why)
    kept: list[Sensor] = []
    for role in range(DENSITOMETER + 1):
        alike = [sensor for sensor in sensors if sensor.role == role]
        if role > OFFTAKE and not any(sensor.role == METER for sensor in sensors):
            unused |= dict.fromkeys((s.name for s in alike), "no meter says how the fluid moves")
            continue
        if role == OFFTAKE and len(alike) > MAX_OF_A_ROLE:
            raise Unwatchable(f"there are more than {MAX_OF_A_ROLE} offtakes")
        picks = np.linspace(0, len(alike) - 1, min(len(alike), MAX_OF_A_ROLE)).round()
        kept += [alike[int(pick)] for pick in picks]
        spare = (sensor.name for sensor in alike if sensor not in kept)
        unused |= dict.fromkeys(spare, f"more than {MAX_OF_A_ROLE} of its kind")
    return Layout(tuple(kept), start_m, start_m + length_m, unused)


def whole_line(site: LineSite) -> Layout:
    return Layout((), 0.0, site.line.length)
