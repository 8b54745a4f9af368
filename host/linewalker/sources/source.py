"""What the monitor asks of anything that it reads channels from, whatever the protocol."""

import math
from typing import NamedTuple, Protocol

from linewalker.base.errors import RunError
from linewalker.site.sources import Point

CONNECT_S = 3.0
STILL_S = 30.0  # the least time after which a value that has not come, or not changed, is in doubt
MISSED_POLLS = 3  # in a row, after which a source is silent
_FLOAT32_PRECISION = 1e-6


class LinkError(RunError):
    """The port or server is absent, busy or broken. The next request opens it again."""


class Reading(NamedTuple):
    """In the point's unit; or NaN, with a `problem` that follows the point's address.

    `age_s` is how long ago it was measured, where the source tells.
    """

    value: float
    problem: str = ""
    age_s: float | None = None


class SharedLink(Protocol):
    """What sources can share, and lose together. One thread uses it."""

    requests: int
    unanswered: int

    @property
    def name(self) -> str: ...

    def close(self) -> None: ...


class Source(Protocol):
    @property
    def link(self) -> SharedLink: ...

    @property
    def title(self) -> str:
        """Such as "instrument outlet meter"."""

    @property
    def addresses(self) -> list[str]:
        """Each point, as the site file has it."""

    def read(self, tries: int) -> list[Reading]:
        """One for each point. Raises `RunError` if the source does not answer at all."""


def no_reading(problem: str) -> Reading:
    return Reading(math.nan, problem)


def reading(point: Point, number: object, age_s: float | None = None) -> Reading:
    """From whatever the source gave for this point."""
    if isinstance(number, list):
        return no_reading(f"is a list of {len(number)} values; choose one, as with [0]")
    if isinstance(number, bool) or not isinstance(number, int | float):
        return no_reading("has no value" if number is None else "is not a number")
    if not -1e300 < number < 1e300:
        return no_reading("is not a finite number")
    tolerance = _FLOAT32_PRECISION if isinstance(number, float) else 0.0
    if any(math.isclose(number, code, rel_tol=tolerance) for code in point.no_value):
        return no_reading(f"gives {number:g}, its code for no value")
    return Reading(point.scale * number + point.offset, age_s=age_s)
