"""What a diagnosis concludes. One fault is one event."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Literal

from linewalker.base.durations import DAY_S, HOUR_S

Kind = Literal["leak", "blockage", "sensor", "contamination"]
FORMAT = 1  # of the JSON of commands, routes and notifications
INTERVAL_95 = 1.96  # standard deviations on each side
FEW = 3  # items that a sentence names before it counts the rest
DEAD = ("dropout", "range", "frozen")  # the sensor faults that leave no reading
_FIELDS = {
    "leak": (
        "where",
        "position_m",
        "position_sd_m",
        "rate_kg_s",
        "grew_s",
        "rate_share",
        "rupture",
    ),
    "blockage": ("where", "position_m", "position_sd_m", "rate_share"),
    "sensor": ("channel", "fault"),
    "contamination": ("candidates",),
}


@dataclass(eq=False)
class Event:
    """`start_s` is when the alarm was raised; the rest are the latest estimates.

    A sensor's `fault` is one of bias, drift, frozen, noise, spike, range and dropout.
    `evidence` holds plain JSON values; `note` says in a sentence what limits the conclusion.
    Change one only through `lifecycle.EventLog`, which keeps the rules.
    """

    kind: Kind
    start_s: float
    end_s: float | None = None
    where: str | None = None
    position_m: float | None = None
    position_sd_m: float | None = None
    rate_kg_s: float | None = None
    channel: str | None = None
    fault: str | None = None
    candidates: list[str] = field(default_factory=list)
    note: str = ""
    evidence: dict[str, Any] = field(default_factory=dict)
    onset_s: float | None = None  # when the fault is thought to have begun
    grew_s: float | None = None  # when a leak last opened further, which is news again
    withdrawn: bool = False  # later samples showed that it was not so
    rate_share: float | None = None  # of the flow; for a blockage, what its link has lost
    rupture: bool = False
    could_also_be: list[str] = field(default_factory=list)  # other causes that fit, in words

    @property
    def is_open(self) -> bool:
        return self.end_s is None

    @property
    def began_s(self) -> float:
        return self.start_s if self.onset_s is None else self.onset_s

    @property
    def size(self) -> float:
        """By which to tell whether it has grown."""
        return float(self.rate_kg_s or self.rate_share or 0.0)

    def headline(self) -> str:
        return ("withdrawn: " if self.withdrawn else "") + self._claim()

    def _claim(self) -> str:
        if self.kind == "sensor":
            return f"sensor {self.channel}: {self.fault}"
        if self.kind == "contamination":
            fitting = self.candidates[: self.evidence.get("sources_that_fit") or None]
            first, *others = fitting[:5] or ["an unknown source"]
            return f"contamination from {first}" + (f" (or {', '.join(others)})" if others else "")
        text = ("rupture" if self.rupture else self.kind) + (
            f" in {self.where}" if self.where else ""
        )
        if self.position_m is not None:
            text += f" at {position(self.position_m, self.position_sd_m)}"
        if self.rate_kg_s is not None and self.kind == "leak":
            return f"{text}, {rounded(self.rate_kg_s, 3)} kg/s"
        if self.rate_share is None:
            return text
        share = percent(self.rate_share)
        if self.kind == "blockage":
            return f"{text}, which passes {share} less"
        return f"{text}, {share} of the flow" if self.rate_share <= 1 else text

    def to_json(self) -> dict[str, Any]:
        times = ("start_s", "end_s", "onset_s", "withdrawn")
        names = ("kind", *times, *_FIELDS[self.kind], "could_also_be", "note", "evidence")
        return {name: plain(getattr(self, name)) for name in names}


def plain(value: Any) -> Any:
    """A value as strict JSON holds it: no numpy types, no NaN, no rounding noise."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.14g}") if math.isfinite(value) else None
    return value


def distance(metres: float) -> str:
    if metres >= 1000:
        return f"{metres / 1000:.1f} km"
    return f"{metres:.0f} m" if metres >= 10 else f"{round(metres, 2):.2g} m"


def position(metres: float, sd_m: float | None) -> str:
    """With its 95 % interval, and both rounded to the digit that matters beside that."""
    if not sd_m or not math.isfinite(sd_m):
        return distance(metres)
    error_m = INTERVAL_95 * sd_m
    place = math.floor(math.log10(error_m / 3))  # so that the error is from 3 to 30 of them

    def shown(value_m: float) -> str:
        value_m = round(value_m, -place) + 0.0
        unit, shift = ("km", 3) if abs(value_m) >= 1000 else ("m", 0)
        return f"{value_m / 10**shift:.{max(shift - place, 0)}f} {unit}"

    return f"{shown(metres)} ± {shown(error_m)}"


def rounded(number: float, digits: int) -> str:
    """To so many significant digits, and never with an exponent."""
    return format(Decimal(f"{number:.{digits}g}"), "f")


def percent(share: float, digits: int = 2) -> str:
    return f"{rounded(100 * share, digits)} %"


def span(seconds: float, digits: int = 4) -> str:
    """A length of time, in the unit that suits it."""
    for unit, size, start in (("d", DAY_S, 3 * DAY_S), ("h", HOUR_S, 2 * HOUR_S), ("min", 60, 600)):
        if seconds >= start:
            return f"{rounded(seconds / size, digits)} {unit}"
    return f"{rounded(seconds, digits)} s"


def first_few(items: Iterable[str]) -> str:
    texts = list(items)
    return "; ".join(texts[:FEW] + [f"and {len(texts) - FEW} more"] * (len(texts) > FEW))
