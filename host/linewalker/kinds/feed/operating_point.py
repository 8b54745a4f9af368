"""A feed system in steady flow, which is what the wave method's model is linear about."""

from abc import ABC, abstractmethod

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.kinds.feed.drops import USUAL_DROPS, filled_in, friction_pa
from linewalker.kinds.feed.site import AnyFeedSite
from linewalker.network.graph import Network
from linewalker.nodes.converter import Converter
from linewalker.nodes.ranges import assumed_range
from linewalker.signals.noise import white_noise
from linewalker_core.codes import BOTTOM, TOP

_ASSUMED_NOISE = 0.002  # of a channel's range
LOWEST_NOISE = 0.1  # of the stated noise: a baseline that is too clean must not set hair triggers
BASELINE_MARGIN = 1.2  # of a threshold, over the most that a baseline has shown
LEARNING_ROWS = 1000  # from which to learn the noise, or the answer to a move
_USUAL_M_S = 5.0  # in the narrowest pipe, where no flow is known
# Of the log of a resistance: where its drop is stated, where it is read, and with no flow known.
STATED_SD, LOGGED_SD, _GUESSED_SD = 0.1, 0.3, 0.7


class OperatingPoint(ABC):
    """`network` has a junction at every tap. `names` are its pipes', which pieces of one share.

    `draw` is the flow that is commanded at each pipe's end.
    """

    site: AnyFeedSite
    network: Network
    names: list[str]
    draw: Floats
    link_kg_s: Floats
    junction_pa: Floats
    resistance_sd: float

    @abstractmethod
    def channels(self, measures: str) -> tuple[list[int], list[int]]:
        """The channels of one kind that the method reads, and the pipes that they are on."""

    @abstractmethod
    def at_rest(self) -> Floats:
        """What each of the site's channels reads."""

    @abstractmethod
    def converter(self) -> Converter: ...

    def free_valves(self) -> set[int]:
        """The pipes that end in a valve, or in nothing known, that can move unreported."""
        network, pairs = self.network, zip(self.site.channels, self.network.places, strict=True)
        told = [place.link for channel, place in pairs if channel.measures in ("demand", "opening")]
        pipes = [(i, link) for i, link in enumerate(network.links) if link.is_pipe]
        return {
            pipe
            for pipe, (i, link) in enumerate(pipes)
            for after in [network.leaving(link.end)]
            if not {i, *after} & set(told)
            and all(network.links[k].kind == "valve" for k in after)
            and all(network.links[k].end in network.sinks for k in after)
        }

    @property
    def supply_pa(self) -> float:
        return float(self.junction_pa.max())

    def stated_noise(self) -> Floats:
        """The site file's; where it gives none, a guess from the channel's range."""
        guesses = _ASSUMED_NOISE * self.converter().gain * (TOP - BOTTOM)
        noise = np.array([s.noise or g for s, g in zip(self.site.scales, guesses, strict=True)])
        noise[self.channels("demand")[0]] = 0
        return noise


class LoggedPoint(OperatingPoint):
    """Any plumbing, at the pressures and flows of a `row` of readings."""

    def __init__(self, site: AnyFeedSite, row: Floats) -> None:
        self.site, self.network, self._row = site, (network := site.network.divided()), row
        self.names = [link.name for link in network.links if link.is_pipe]
        self.draw = np.ones(len(self.names))
        measures = np.array([channel.measures for channel in site.channels])
        self._pressures = np.flatnonzero((measures == "pressure") & np.isfinite(row)).tolist()
        flows, knows_flow = network.usual_flows()
        if len(meters := np.flatnonzero((measures == "flow") & (row > 0))):
            usual = [network.metered(network.places[column]) @ flows for column in meters]
            flows, knows_flow = flows * np.median(row[meters] / usual), True
        elif not knows_flow:
            pipes = [(k, q) for k, q in zip(network.links, flows, strict=True) if k.is_pipe]
            rates = [_USUAL_M_S * (k.fluid.density or 1.0) * k.area_m2 / q for k, q in pipes]
            flows *= min(rates, default=1.0)
        self.link_kg_s, self.resistance_sd = flows, LOGGED_SD if knows_flow else _GUESSED_SD
        self.junction_pa = self._junction_pa()

    def _junction_pa(self) -> Floats:
        """Valves and restrictions with no sensor between them share their drop equally."""
        network, pressures = self.network, np.full(len(self.network.junctions), np.nan)
        pressures[list(network.stated_pa)] = list(network.stated_pa.values())
        pressures[tapped_junctions(self)] = self._row[self._pressures]
        usual = np.full(len(network.links), np.nanmax(pressures) - ATMOSPHERE_PA).clip(1.0)
        drops = friction_pa(network, self.link_kg_s), USUAL_DROPS["valve"] * usual
        filled = filled_in(pressures, network.incidence, self.link_kg_s, *drops)
        return np.where(np.isnan(pressures), filled.clip(ATMOSPHERE_PA), pressures)

    def channels(self, measures: str) -> tuple[list[int], list[int]]:
        return self._pressures if measures == "pressure" else [], []

    def at_rest(self) -> Floats:
        return np.nan_to_num(self._row)

    def converter(self) -> Converter:
        ranges = np.array([assumed_range(self.site, i) for i in range(len(self._row))])
        for i in self._pressures:
            ranges[i] = self.site.scales[i].range or (-self.supply_pa / 2, 2 * self.supply_pa)
        return Converter.for_ranges(ranges)


def tapped_junctions(point: OperatingPoint) -> list[int]:
    """Of each pressure channel."""
    network, columns = point.network, point.channels("pressure")[0]
    return [network.junction_at(network.places[column]) or 0 for column in columns]


def crossing_s(network: Network) -> float:
    """How long a wave takes from a tank to the furthest end."""
    times_s = np.zeros(len(network.junctions))
    for link in network.links:
        transit_s = link.length_m / (link.fluid.sound_speed or np.inf)
        times_s[link.end] = max(times_s[link.end], times_s[link.start] + transit_s)
    return float(times_s.max())


def learned_noise(point: OperatingPoint, values: Floats) -> Floats:
    """Each channel's, from evenly spaced healthy rows."""
    # A channel that was frozen in the baseline has taught nothing.
    noise = np.where(np.ptp(values, axis=0) > 0, white_noise(values), point.stated_noise())
    given = np.array([scale.noise or 0.0 for scale in point.site.scales])
    return np.maximum(noise, np.maximum(LOWEST_NOISE * given, point.converter().gain / 2))
