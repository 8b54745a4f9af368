"""What every diagnosis does, whatever the site and wherever the samples come from."""

import math
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

from linewalker.base.events import Event
from linewalker.base.samples import Block
from linewalker.base.section import Section


@dataclass(frozen=True)
class DetectionLimit:
    """The smallest leak that is found, by place, or under None for the whole site.

    A leak of twice a limit must be found. `now_kg_s` holds while it is worse than the usual one.
    """

    usual_kg_s: dict[str | None, float]
    now_kg_s: dict[str | None, float]

    @property
    def poorest_kg_s(self) -> float | None:
        """The smallest leak that would be found now, wherever it is."""
        return max((self.now_kg_s or self.usual_kg_s).values(), default=None)


@dataclass(frozen=True)
class Cover:
    """What can be seen now: in words, and as figures whose names carry their units.

    `reason` says in a phrase why it is blind, for alarms and logs.
    """

    summary: str
    blind: bool = False
    figures: dict[str, Any] = field(default_factory=dict)
    reason: str = ""

    @classmethod
    def blinded(cls, reason: str, figures: dict[str, Any] | None = None, more: str = "") -> Self:
        return cls(f"Blind: {reason}. {more}".strip(), True, figures or {}, reason)

    @property
    def calibrating(self) -> bool:
        return bool(self.figures.get("calibrating"))

    @property
    def is_at_rest(self) -> bool:
        """Blind for no fault of anything: it is calibrating, or the plant is not running."""
        return self.calibrating or bool(self.figures.get("idle"))

    @property
    def limit(self) -> DetectionLimit:
        def by_place(key: str) -> dict[str | None, float]:
            rates = self.figures.get(key)
            pairs = rates.items() if isinstance(rates, dict) else [(None, rates)]
            return {place: float(rate) for place, rate in pairs if rate and math.isfinite(rate)}

        return DetectionLimit(by_place("smallest_leak_kg_s"), by_place("smallest_leak_now_kg_s"))


class Diagnosis(Protocol):
    """It does no I/O, never looks ahead, and keeps to bounded memory."""

    @property
    def events(self) -> list[Event]:
        """Every event so far, oldest first. Each is updated in place as more is learned."""

    def feed(self, block: Block) -> None:
        """Take the next rows. The result does not depend on how they are cut into blocks."""

    def finish(self) -> None:
        """There are no more rows."""

    def cover(self) -> Cover: ...

    def sections(self) -> list[Section]:
        """Its part of a report."""


@dataclass(frozen=True)
class Capability:
    """What a site could detect, worked out from its file alone."""

    sections: list[Section]
    figures: dict[str, Any]
