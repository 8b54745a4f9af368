"""A site file's [log] table: it settles what a log leaves ambiguous."""

from typing import Annotated
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.errors import suggest
from linewalker.base.units import parse_unit
from linewalker.site.tables import Duration, Instant, Name, Table, one_of

DATE_ORDERS = ("day-month-year", "month-day-year", "year-month-day")
TIME_UNITS_S = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": HOUR_S,
    "d": DAY_S,
}
MAX_COLUMNS = 5000


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        known = sorted(available_timezones())
        raise ValueError(f'"{name}" is not a time zone; {suggest(name, known)}') from None
    return name


def _unit(text: str) -> str:
    parse_unit(text)
    return text


Code = Annotated[str, BeforeValidator(lambda code: str(code) if isinstance(code, int) else code)]
Zone = Annotated[Name, AfterValidator(_zone)]
UnitText = Annotated[Name, AfterValidator(_unit)]


class LogSettings(Table):
    time: Name | None = None
    time_unit: Annotated[str, one_of(*TIME_UNITS_S)] | None = None
    date_order: Annotated[str, one_of(*DATE_ORDERS)] | None = None
    timezone: Zone | None = None
    decimal: Annotated[str, one_of(".", ",")] | None = None
    columns: Annotated[list[str], Field(min_length=2, max_length=MAX_COLUMNS)] | None = None
    sheet: Name | None = None
    hold: Instant | None = None
    sample_period: Duration | None = None
    units: dict[Name, UnitText] = {}  # by channel, where the log does not give the channel's own
    good: Annotated[list[Code], Field(min_length=1, max_length=1000)] | None = None


def set_key(key: str, *values: str) -> str:
    """The end of a message about something ambiguous."""
    choices = " or ".join(f'"{value}"' for value in values)
    return f"set {key} = {choices} in the site file's [log] table"
