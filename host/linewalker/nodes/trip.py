"""A trip's part of a node's plan, the faults on which the host trips it, and its causes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from linewalker.base.events import Event, span
from linewalker.base.units import split_quantity, to_si
from linewalker.nodes.checks import MOST_SAMPLES
from linewalker.nodes.converter import Converter
from linewalker.site.channel import SI_UNITS
from linewalker.site.file import Site
from linewalker.site.node import Node
from linewalker.site.trip import PHASES, Redline
from linewalker_core import codes
from linewalker_core import registers as reg

ALWAYS = reg.PHASE_IDLE | reg.PHASE_STARTING | reg.PHASE_RUNNING
_MEAN_S = 60.0  # that a falling channel is compared with
_MOST_SHIFT = 16  # beyond it the mean's fraction bits could not follow a small change
_FEWEST_POLLS = 3  # in a host's time-out, so that one lost poll does not trip
_TEXTS = {
    "start": "the trip has not been reset since the node started",
    "stalled": "the node's converter stopped giving samples",
    "no host": "the host stopped polling the node",
    "leak": "the host found a leak above the size that trips",
    "blockage": "the host found a blockage above the size that trips",
    "rupture": "a rupture above the size that trips was found",
    "command": "a Modbus master commanded it",
}


@dataclass(frozen=True)
class Tripped:
    """`cause` is one of `registers.TRIPS`; `channel` is the one that passed its limit."""

    cause: str
    text: str
    sample: int
    channel: str | None = None


def read_trip(plan: dict[str, Any], words: Sequence[int]) -> Tripped | None:
    """From the registers at `TRIP`. None while the output is high."""
    if not words[reg.TRIP_CAUSE]:
        return None
    cause = reg.TRIPS[min(words[reg.TRIP_CAUSE], reg.TRIP_COMMAND)]
    sample = reg.number(words, reg.TRIP_SAMPLE, 3)
    if cause != "limit":
        return Tripped(cause, _TEXTS[cause], sample)
    number, code = words[reg.TRIP_NUMBER], words[reg.TRIP_CODE]
    channel = plan["channels"][plan["trip"]["limits"][number][0]]
    text, unit = plan["trip"]["texts"][number]
    reading = f"it read {channel['gain'] * code + channel['offset']:.4g} {unit}"
    if code <= codes.DEAD:
        reading = "its wire is open"
    return Tripped(cause, f"{text}; {reading}", sample, channel["name"])


def is_trip_record(record: Sequence[int]) -> bool:
    finding = record[reg.EVENT_FINDING] & ~reg.FINDING_ENDED
    return finding >> reg.FINDING_CAUSE_SHIFT == reg.CAUSE_TRIP


class TripSizes:
    """Tells the host's events that must trip a node."""

    def __init__(self, site: Site, node: Node) -> None:
        system, self._blockage = site.system, node.trip.blockage
        self._usual_kg_s = sum(map(system.resting_demand_kg_s, system.pipe_names[1:]))
        self._sizes: dict[str, tuple[float, bool]] = {}  # and whether it is a share
        for key, text in (("rupture", node.trip.rupture), ("leak", node.trip.leak)):
            try:
                if text and split_quantity(text, "kg/s")[1].measures("%"):
                    if not system.detects_on_node:
                        raise ValueError("on a line, give it as a flow")
                    self._sizes[key] = to_si(text, "%"), True
                elif text:
                    self._sizes[key] = system.quantity(text, *SI_UNITS["flow"]), False
            except ValueError as error:
                raise site.refusal(f'node "{node.name}".trip.{key}', str(error)) from None

    @property
    def rupture_kg_s(self) -> float | None:
        """From which a rupture trips a line's node."""
        return min((size for size, _ in self._sizes.values()), default=None)

    def cause(self, event: Event) -> str | None:
        """A fault whose size cannot be told may be large, so it trips."""
        share, rate = event.rate_share, event.rate_kg_s
        if event.withdrawn or not event.is_open:
            return None
        if event.kind == "blockage" and self._blockage is not None:
            return "blockage" if share is None or share >= self._blockage else None
        if share is None and rate is not None and self._usual_kg_s:
            share = rate / self._usual_kg_s
        for key, (least, is_share) in self._sizes.items() if event.kind == "leak" else ():
            size = share if is_share else rate
            if (event.rupture or key == "leak") and (size is None or size >= least):
                return key
        return None


class TripPlanner:
    """`plan` is the node's so far, for these channels of the site."""

    def __init__(
        self,
        site: Site,
        node: Node,
        plan: dict[str, Any],
        converter: Converter,
        channels: list[int],
    ) -> None:
        self._site, self._node, self._plan, self._converter = site, node, plan, converter
        self._channels = {
            site.channels[i].name: (k, site.channels[i]) for k, i in enumerate(channels)
        }
        self._used: set[str] = set()

    def settings(self) -> dict[str, Any]:
        trip, site = self._node.trip, self._site
        TripSizes(site, self._node)  # which refuses a size that it cannot read
        running = [0, codes.HIGHEST, 0]
        if sign := trip.running:
            level = self._code("running.above", sign.channel, sign.above)
            running = [self._channels[sign.channel][0], level, self._samples(sign.after)]
        rows = [self._redline(f"redline #{i}", line) for i, line in enumerate(trip.redlines, 1)]
        # A channel that has failed can show no danger, so its failure trips.
        persist = self._plan["checks"]["persist"]
        for name, (k, channel) in self._channels.items():
            finds_leaks = site.system.detects_on_node and channel.measures == "pressure"
            if name in self._used or finds_leaks and trip.needs_host:
                limit = [k, codes.FAILED_LOW + 1, codes.FAILED_HIGH - 1, persist, ALWAYS, 0, 0, 0]
                rows.append((limit, [f"{name} was outside its range", channel.unit]))
        if trip.host_timeout and trip.host_timeout < _FEWEST_POLLS * site.monitor.poll:
            least = span(_FEWEST_POLLS * site.monitor.poll)
            raise self._refusal("host_timeout", f"should be at least {least}, for monitor.poll")
        return {
            "running": running,
            "limits": [limit for limit, _ in rows],
            "texts": [text for _, text in rows],
            "host_timeout": trip.host_timeout and max(self._samples(trip.host_timeout), 1) or 0,
        }

    def _redline(self, key: str, line: Redline) -> tuple[list[int], list[str]]:
        low = self._code(f"{key}.below", line.channel, line.below) if line.below else 0
        high = self._code(f"{key}.above", line.channel, line.above) if line.above else codes.HIGHEST
        if low >= high:
            raise self._refusal(f"{key}.below", "is not less than above, so it would always trip")
        phases = sum(1 << PHASES.index(phase) for phase in set(line.phases or PHASES))
        sides = [f"{s} {t}" for s, t in (("above", line.above), ("below", line.below)) if t]
        text = f"{line.channel} was {' or '.join(sides)} for {1000 * line.persistence:g} ms"
        text += f" while {' or '.join(line.phases)}" if line.phases else ""
        fall = [0, 0, 0]
        if other := line.falling:
            by = self._code(f"{key}.falling.by", other.channel, other.by, difference=True)
            shift = min(round(math.log2(max(self._samples(_MEAN_S), 2))), _MOST_SHIFT)
            fall = [self._channels[other.channel][0], by, shift]
            text += f", with {other.channel} down by {other.by}"
        k, channel = self._channels[line.channel]
        persistence = max(self._samples(line.persistence), 1)
        return [k, low, high, persistence, phases, *fall], [text, channel.unit]

    def _code(self, key: str, name: str, text: str, *, difference: bool = False) -> int:
        if name not in self._channels or self._channels[name][1].is_commanded:
            measured = [n for n, (_, c) in self._channels.items() if not c.is_commanded]
            cause = f'the node does not measure "{name}"; it has {", ".join(measured)}'
            raise self._refusal(key.rpartition(".")[0] + ".channel", cause)
        self._used.add(name)
        k, channel = self._channels[name]
        try:
            system = self._site.system.for_channel(channel)
            value = system.quantity(text, *SI_UNITS[channel.measures], difference=difference)
        except ValueError as error:
            raise self._refusal(key, str(error)) from None
        code = (value - (0 if difference else self._converter.offset[k])) / self._converter.gain[k]
        least, most = (
            (1, codes.TOP - codes.BOTTOM) if difference else (codes.VALID_LOW, codes.VALID_HIGH)
        )
        if not least <= code <= most:
            raise self._refusal(key, f"is outside what {name} can read; state that channel's range")
        return round(code)

    def _samples(self, seconds: float) -> int:
        return min(round(1e6 * seconds / self._plan["period_us"]), MOST_SAMPLES)

    def _refusal(self, key: str, cause: str) -> Exception:
        return self._site.refusal(f'node "{self._node.name}".trip.{key}', cause)
