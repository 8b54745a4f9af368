"""Reads a site's sources once, and shows what else each Modbus register could mean."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

import numpy as np

from linewalker.base.errors import RunError
from linewalker.monitor.buses import open_buses
from linewalker.monitor.readings import Conversions
from linewalker.screening.limits import Limits
from linewalker.site.file import Site
from linewalker.site.sources import Instrument, Register
from linewalker.site.wiring import BYTE_ORDERS
from linewalker.sources.modbus.bus import NoReply, Refused
from linewalker.sources.modbus.instrument import TRIES, ModbusSource, decode
from linewalker.sources.plausible import is_absurd
from linewalker.sources.source import MISSED_POLLS, Reading, Source, no_reading
from linewalker.sources.table import open_source

_SHIFTS = (0, -1, 1, 2)
# Manuals write input register 0 as 30001 or 300001, and holding register 0 as 40001.
_NUMBERINGS = {"input": 30001, "holding": 40001}
_NO_ANSWER, _UNREAD = "no answer", "cannot be read"


@dataclass
class Alternative:
    """One place to read from. `values` are by byte order, and `plausible` lists orders."""

    table: str
    address: int
    words: list[int] = field(default_factory=list)
    values: dict[str, float] = field(default_factory=dict)
    plausible: list[str] = field(default_factory=list)
    problem: str = ""


@dataclass
class ChannelReading:
    channel: str
    source: str
    address: str
    unit: str
    value: float
    problem: str
    alternatives: list[Alternative]


def commission(site: Site, port: str | None, wait_s: float) -> list[ChannelReading]:
    """It only reads. `wait_s` is for sources that tell their values in their own time."""
    if not site.monitor.sources:
        raise site.refusal(
            "monitor", "there is no instrument or server to read; to find nodes, use scan"
        )
    columns = {channel.name: i for i, channel in enumerate(site.channels)}
    # As for the monitor, `port` leaves the claimed instruments alone if a node needs it.
    nodes = [n for n in site.nodes if site.channels_on(n) and (port or site.monitor.bus_of(n))]
    buses, results = open_buses(site, [*nodes, *site.monitor.instruments], port), []
    with ExitStack() as stack:
        for settings in site.monitor.sources:
            source = open_source(site, settings, buses)
            stack.enter_context(closing(source.link))
            readings, absent = _read(source, Conversions(site, settings), wait_s), False
            for i, (value, problem, _) in enumerate(readings):
                name = settings.read[i].channel
                column = columns[name]
                if math.isnan(value):
                    problem = problem or "has given no value yet"
                elif not _is_plausible(site, column, value):
                    problem = "is implausible"
                others = []
                if isinstance(settings, Instrument) and not absent:
                    assert isinstance(source, ModbusSource)
                    others = list(_alternatives(site, column, source, settings.read[i]))
                    # One register's time-outs are enough to wait for.
                    answered = any(place.problem != _NO_ANSWER for place in others)
                    absent = problem.startswith(_UNREAD) and not answered
                where = source.title, source.addresses[i], site.channels[column].unit
                results.append(ChannelReading(name, *where, value, problem, others))
    return results


def _read(source: Source, convert: Conversions, wait_s: float) -> list[Reading]:
    """It asks more than once, as an instrument's need for a pause is learned from its misses."""
    deadline, attempts = time.monotonic() + wait_s, 0
    while True:
        attempts += 1
        try:
            readings = convert(source.read(TRIES), time.monotonic())
        except RunError as failure:
            if isinstance(failure, NoReply) and attempts < min(MISSED_POLLS, len(source.addresses)):
                continue
            return [no_reading(f"{_UNREAD}: {failure}")] * len(source.addresses)
        unanswered = any(reading.problem == "gets no answer" for reading in readings)
        awaited = any(math.isnan(r.value) and not r.problem for r in readings)
        if not (unanswered and attempts < MISSED_POLLS or awaited and time.monotonic() < deadline):
            return readings
        time.sleep(0.1)


def _alternatives(
    site: Site, column: int, source: ModbusSource, register: Register
) -> Iterator[Alternative]:
    places = [(register.table, register.address + shift) for shift in _SHIFTS]
    places += [(table, register.address) for table in _NUMBERINGS if table != register.table]
    for table, first in _NUMBERINGS.items():
        places += [(table, register.address - first)] * (0 <= register.address - first < 9999)
    # Even a silent unit is asked: it may only be ignoring a wrong address.
    for table, address in (place for place in places if 0 <= place[1] <= 65532):
        found = Alternative(table, address)
        try:
            moved = register.model_copy(update={"table": table, "address": address})
            found.words = source.words(moved)
        except Refused as refusal:
            found.problem = refusal.exception
        except NoReply:
            found.problem = _NO_ANSWER
        except RunError:
            return
        for order in BYTE_ORDERS if found.words else ():
            value = decode(register.model_copy(update={"order": order}), found.words).value
            found.values[order] = value
            is_sound = not is_absurd(value) if register.unit else _is_plausible(site, column, value)
            found.plausible += [order] * is_sound
        yield found


def _is_plausible(site: Site, column: int, value: float) -> bool:
    scale = site.scales[column]
    if math.isnan(value) or is_absurd(value):
        return False
    return not Limits(site, column).broken_by(np.array([scale.gain * value + scale.offset]))[0]
