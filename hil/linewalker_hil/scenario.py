"""Scenario files: what happens to a simulated plant. See docs/harness.md."""

import math
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from linewalker.base.errors import InputError, suggest
from linewalker.base.events import Event
from linewalker.base.samples import Floats
from linewalker.base.units import to_si
from linewalker.site.channel import SI_UNITS
from linewalker.site.file import Site
from linewalker.site.tables import (
    Duration,
    FileTable,
    Fraction,
    Instant,
    Misplaced,
    Name,
    T,
    Table,
    checked_table,
    one_of,
    read_table,
    readable_format,
    si,
)
from linewalker_hil.expectation import Expectation

FORMAT = 1
SENSOR_FAULTS = ("bias", "drift", "frozen", "noise", "spike", "dropout")
LINK_FAULTS = ("corrupt", "late", "jitter", "paced", "unplugged", "dead", "restart", "clock")

_KEYS = {
    "leak": ("at", "rate"),
    "blockage": ("at", "size"),
    "valve": ("at", "size"),
    "contamination": ("at", "rate"),
    "sensor": ("channel", "fault"),
    "link": ("fault",),
}
_FURTHER_KEYS = {
    **dict.fromkeys(("bias", "drift", "noise", "spike", "corrupt", "late", "jitter"), ("size",)),
    **dict.fromkeys(("dead", "restart"), ("node",)),
    "clock": ("node", "size"),
}
_LATEST_S = 60
_MOST_DRIFT = 0.01


def eased(t_s: Floats, start_s: float, ramp_s: float) -> Floats:
    """From 0 to 1: a step, or a half cosine that takes `ramp_s`."""
    if not ramp_s:
        return (t_s >= start_s - 1e-9).astype(float)
    return (1 - np.cos(np.pi * ((t_s - start_s) / ramp_s).clip(0, 1))) / 2


class Fault(Table):
    kind: Annotated[str, one_of(*_KEYS)]
    start: Instant
    end: Instant | None = None
    ramp: Instant = 0.0
    at: Name | None = None
    rate: str | None = None
    along: Annotated[float, si("m"), Field(ge=0)] | None = None  # a manifold's pipe
    channel: Name | None = None
    node: Name | None = None
    fault: Name | None = None
    size: str | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        known = LINK_FAULTS if self.kind == "link" else SENSOR_FAULTS
        if self.fault and self.fault not in known:
            cause = f'"{self.fault}" is not known here; {suggest(self.fault, known)}'
            raise Misplaced(("fault",), cause)
        needed = _KEYS[self.kind] + _FURTHER_KEYS.get(self.fault or "", ())
        for key in ("at", "rate", "channel", "fault", "size", "node"):
            if (getattr(self, key) is None) == (key in needed):
                cause = "this key is required" if key in needed else "does not apply to this fault"
                raise Misplaced((key,), cause)
        if self.along is not None and self.kind != "leak":
            raise Misplaced(("along",), "does not apply to this fault")
        if self.end is not None and self.end <= self.start:
            raise Misplaced(("end",), "should be after the start")
        if self.fault == "drift" and not self.ramp:
            raise Misplaced(("ramp",), "a drift needs the time in which it grows by its size")
        if self.kind == "link":
            self._check_link()
        return self

    def _check_link(self) -> None:
        if self.ramp or self.end and self.fault in ("restart", "clock"):
            raise Misplaced(("ramp" if self.ramp else "end",), "does not apply to this fault")
        if self.fault == "clock" and self.start:
            raise Misplaced(("start",), 'a crystal has its error from "0 s"')
        most, words = (1, "100 %") if self.fault == "corrupt" else (_LATEST_S, f"{_LATEST_S} s")
        try:
            if self.fault == "clock":
                if abs(self.link_size) > _MOST_DRIFT:
                    raise ValueError(f"should be within {100 * _MOST_DRIFT:g} % of zero")
            elif self.size is not None and not 0 < self.link_size <= most:
                raise ValueError(f"should be above 0, and at most {words}")
        except ValueError as error:
            raise Misplaced(("size",), str(error)) from None

    @property
    def link_size(self) -> float:
        """The share of frames that are corrupt or by which a clock is fast, or else seconds."""
        if self.fault == "clock" and str(self.size).endswith("ppm"):  # else a concentration
            return to_si(str(self.size).removesuffix("ppm") + "%", "%") / 1e4
        return to_si(self.size, "%" if self.fault in ("corrupt", "clock") else "s")

    def share(self, t_s: Floats) -> Floats:
        """How much of the fault is present."""
        return eased(t_s, self.start, self.ramp) * (t_s < (self.end or math.inf) - 1e-9)


class Move(Table):
    """A commanded change: a branch's demand, or a line's boundary."""

    at: Name
    to: str
    start: Instant
    ramp: Instant = 0.0


Entry = Fault | Move | Expectation


class Scenario(FileTable):
    format: Annotated[int, readable_format(FORMAT)] = 1
    duration: Duration | None = None
    period: Duration | None = None
    turbulence: Annotated[Fraction, Field(ge=0, le=0.2)] = 0.0
    # How far the plant's parameters are from the site's.
    errors: dict[str, Annotated[Fraction, Field(gt=-1, le=10)]] = {}
    # The conditions of a real site. Each plant has its own keys: see `disturbed`.
    disturbances: dict[str, Any] = {}
    faults: list[Fault] = Field(default=[], alias="fault", max_length=1000)
    moves: list[Move] = Field(default=[], alias="move", max_length=10000)
    # Only a suite reads these two. An empty list expects that nothing is found.
    baseline: Duration | None = None
    expectations: list[Expectation] | None = Field(default=None, alias="expect", max_length=1000)

    def refusal(self, table: Entry | None, key: str, cause: str) -> InputError:
        """For a key that does not suit the site."""
        if isinstance(table, Fault):
            key = f"fault #{self.faults.index(table) + 1}.{key}"
        elif isinstance(table, Expectation):
            key = f"expect #{(self.expectations or []).index(table) + 1}.{key}"
        elif table:
            key = f"move #{self.moves.index(table) + 1}.{key}"
        return InputError(self._path or "scenario", key, cause)

    def choice(self, table: Entry, key: str, known: list[str]) -> int:
        """Which of the site's names the key gives."""
        name = getattr(table, key)
        if name not in known:
            raise self.refusal(table, key, f'the site has no "{name}"; {suggest(name, known)}')
        return known.index(name)

    def quantity(
        self, site: Site, table: Entry, key: str, *si_units: str, difference: bool = False
    ) -> float:
        try:
            return site.system.quantity(getattr(table, key), *si_units, difference=difference)
        except ValueError as error:
            raise self.refusal(table, key, str(error)) from None

    def rate_kg_s(self, site: Site, fault: Fault | Expectation) -> float:
        rate = self.quantity(site, fault, "rate", *SI_UNITS["flow"])
        if rate < 0:
            raise self.refusal(fault, "rate", "cannot be negative")
        return rate

    def disturbed(self, table: type[T]) -> T:
        """The [disturbances], as a plant's own table of them."""
        try:
            return checked_table(self._path, self.disturbances, table)
        except InputError as error:
            raise self.refusal(None, f"disturbances.{error.place}", error.cause) from None

    def factors(self, *known: str) -> list[float]:
        """What to multiply each of these parameters by, to get the plant's."""
        for name in self.errors:
            if name not in known:
                raise self.refusal(None, f"errors.{name}", f"unknown key; {suggest(name, known)}")
        return [1 + self.errors.get(name, 0.0) for name in known]

    def plant_faults(self, *kinds: str) -> list[Fault]:
        """The faults of the kinds that this plant can have, besides its sensors' and links'."""
        for fault in self.faults:
            if fault.kind not in (*kinds, "sensor", "link"):
                raise self.refusal(fault, "kind", f"this kind of site cannot have a {fault.kind}")
        return [fault for fault in self.faults if fault.kind in kinds]

    def link_faults(self, site: Site) -> list[Fault]:
        faults = [fault for fault in self.faults if fault.kind == "link"]
        for fault in faults:
            if fault.node:
                self.choice(fault, "node", unit_names(site, instruments=fault.fault == "dead"))
        return faults

    def sensor_events(self) -> list[Event]:
        return [
            Event("sensor", fault.start, fault.end, channel=fault.channel, fault=fault.fault)
            for fault in self.faults
            if fault.kind == "sensor"
        ]


def unit_names(site: Site, *, instruments: bool = True) -> list[str]:
    names = [node.name for node in site.nodes if site.channels_on(node)]
    return names + [meter.name for meter in site.monitor.instruments if instruments]


def load_scenario(path: Path | None) -> Scenario:
    """Without a file, a healthy plant."""
    return read_table(path, Scenario) if path else Scenario()
