"""Dates and clock times as seconds.

A column has few shapes once its digits are blanked, so each shape is matched once and its fields
are cut from all its cells together. That is several times faster than strptime.
"""

import re
from collections.abc import Iterator, Sequence
from enum import Enum
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.samples import Floats
from linewalker.base.units import MAX_LENGTH

_MONTH_NAMES = "jan feb mar/mär/mrz apr may/mai jun jul aug sep oct/okt nov dec/dez"
_MONTHS = {name: i + 1 for i, names in enumerate(_MONTH_NAMES.split()) for name in names.split("/")}
# Only changes of offset matter, so it does no harm that some of these name two zones.
_ZONES_H = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1,
    "mesz": 2, "eet": 2, "eest": 3, "msk": 3, "ist": 1, "jst": 9, "kst": 9, "awst": 8, "aest": 10,
    "aedt": 11, "nzst": 12, "nzdt": 13, "brt": -3, "ast": -4, "adt": -3, "est": -5, "edt": -4,
    "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "akst": -9, "akdt": -8,
}  # fmt: skip
_MONTH = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_FRACTION = r"(?:[.,](?P<fraction>0+))?"
_HALF = r"(?:\s*(?P<half>[ap])\.?m\.?)?"
_ZONE = (
    rf"\s*(?P<zone>{'|'.join(_ZONES_H)})?\s*(?:(?P<sign>[-+])(?P<zh>00?)(?::?(?P<zm>00))?)?"
    r"(?:\[[\w/]+\]| \([a-z ]+\))?"
)
_TIME = rf"(?P<h>00?)[:.](?P<m>00?)(?:[:.](?P<s>00?)(?:[.,:](?P<fraction>0+))?)?{_HALF}{_ZONE}"
_DAYS = r"(?:(?P<days>0+) days?,? )?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_DATES = (
    r"(?P<y>0000)[-/.年]\s?(?P<mo>00?)[-/.月]\s?(?P<d>00?)[.日]?",
    r"(?P<y>0000)(?P<mo>00)(?P<d>00)(?=[t_ -]00?:)",
    r"(?P<a>00?)(?P<between>[-/.])(?P<b>00?)[-/.](?P<c>0000|00)",
    r"(?P<a>00)(?P<between>[-/])(?P<b>00?)[-/](?P<c>0)",
    rf"(?P<d>00?)\.?[-/ ]?{_MONTH}[-/ ]?(?P<y>0000|00)",
    rf"{_MONTH} (?P<d>00?),? (?P<y>0000)",
    rf"(?P<y>0000)[-/ ]{_MONTH}[-/ ](?P<d>00?)",
)


class Form(Enum):
    DATE = "a date"
    CLOCK = "hh:mm:ss"
    PAIR = "mm:ss or hh:mm"


_PATTERNS = (
    *((Form.DATE, rf"{_WEEKDAY}{date}(?:(?:,?\s+|[t_:-]){_TIME})?") for date in _DATES),
    (
        Form.DATE,
        rf"(?P<y>0000)(?P<mo>00)(?P<d>00)[t_ -]?(?P<h>00)(?P<m>00)(?P<s>00){_FRACTION}{_ZONE}",
    ),
    (Form.DATE, rf"{_WEEKDAY}{_MONTH} +(?P<d>00?) {_TIME} (?P<y>0000)"),
    (Form.PAIR, rf"(?P<m>0+):(?P<s>00){_FRACTION}"),
    (Form.CLOCK, rf"{_DAYS}(?P<h>0+):(?P<m>00|0(?=:))(?::(?P<s>00?){_FRACTION})?{_HALF}"),
)


@lru_cache(maxsize=1024)
def _match(shape: str) -> tuple[Form, re.Match[str]] | None:
    for form, pattern in _PATTERNS:
        if match := re.fullmatch(rf"\s*'?{pattern}\s*", shape, re.IGNORECASE | re.ASCII):
            return form, match
    return None


def _blank(shape: str) -> str:
    return re.sub(r"\s", " ", re.sub("[1-9]", "0", shape))


@lru_cache(maxsize=1024)
def form_of(cell: str) -> Form | None:
    found = _match(_blank(cell)) if len(cell) < MAX_LENGTH else None
    return found[0] if found else None


class _Fields:
    """The cells of one shape."""

    def __init__(self, match: re.Match[str], codes: NDArray[np.uint32]) -> None:
        self.text = {name: text.lower() for name, text in match.groupdict().items() if text}
        self._match, self._codes = match, codes

    def __getitem__(self, name: str) -> Floats:
        if name not in self.text:
            return np.zeros(len(self._codes))
        start, stop = self._match.span(name)
        return (self._codes[:, start:stop] - 48.0) @ 10.0 ** np.arange(stop - start)[::-1]

    def time_of_day(self, form: Form) -> Floats:
        hour, minute, second = self["h"], self["m"], self["s"]
        valid = (second <= 60) & ((minute < 60) | (form is Form.PAIR))
        if "half" in self.text:
            valid &= hour <= 12
            hour = hour % 12 + 12 * (self.text["half"] == "p")
        fraction = self["fraction"] / 10.0 ** len(self.text.get("fraction", ""))
        seconds = self["days"] * DAY_S + hour * HOUR_S + minute * 60 + second + fraction
        return np.where(valid & ((seconds <= DAY_S) | (form is not Form.DATE)), seconds, np.nan)

    def offset_s(self) -> Floats:
        sign = -1 if self.text.get("sign") == "-" else 1
        named = 0 if "sign" in self.text else _ZONES_H[self.text.get("zone", "z")]
        return HOUR_S * named + sign * (self["zh"] * HOUR_S + self["zm"] * 60)

    def days(self, order: str) -> Floats:
        """Since 1970."""
        names = {"year": "y", "month": "mo", "day": "d"}
        if "a" in self.text:
            names = dict(zip(order.split("-"), "abc", strict=True))
        year, month, day = self[names["year"]], self[names["month"]], self[names["day"]]
        if "name" in self.text:
            month = month + _MONTHS[self.text["name"]]
        if len(self.text[names["year"]]) <= 2:
            year = year + np.where(year < 70, 2000, 1900)
        months = (12 * (year - 1970) + month - 1).astype(np.int64).astype("datetime64[M]")
        first, following = ((months + i).astype("datetime64[D]").astype(float) for i in (0, 1))
        valid = (month >= 1) & (month <= 12) & (day >= 1) & (first + day <= following)
        valid &= len(self.text[names["year"]]) > 1
        return np.where(valid & (year > 1) & (year < 9999), first + day - 1, np.nan)


class Stamps:
    """The cells of a column that have one form."""

    def __init__(self, cells: Sequence[str], form: Form) -> None:
        self._form, self._count = form, len(cells)
        self._groups: list[tuple[NDArray[np.intp], _Fields]] = []
        for shape, rows, codes in _by_shape(cells):
            found = _match(_blank(shape)) if len(shape) < MAX_LENGTH else None
            if found and found[0] is form:
                self._groups.append((rows, _Fields(found[1], codes)))

    def having(self, field: str) -> list[str]:
        """How each shape that has this field writes it."""
        return [fields.text[field] for _, fields in self._groups if field in fields.text]

    def offset_s(self) -> float | None:
        """From UTC, of the first cell that gives a zone."""
        zoned = (fields for _, fields in self._groups if {"zone", "sign"} & set(fields.text))
        return next((float(fields.offset_s()[0]) for fields in zoned), None)

    def seconds(self, date_order: str = "day-month-year") -> Floats:
        """NaN for a cell of another form. A pair is taken as minutes and seconds."""
        seconds = np.full(self._count, np.nan)
        for rows, fields in self._groups:
            seconds[rows] = fields.time_of_day(self._form)
            if self._form is Form.DATE:
                seconds[rows] += fields.days(date_order) * DAY_S - fields.offset_s()
        return seconds


def _by_shape(cells: Sequence[str]) -> Iterator[tuple[str, NDArray[np.intp], NDArray[np.uint32]]]:
    if not cells:
        return
    width = min(max(map(len, cells)), MAX_LENGTH) or 1
    codes = np.array(cells, f"U{width}").view(np.uint32).reshape(len(cells), width)
    blanked = np.where((codes > 48) & (codes <= 57), np.uint32(48), codes)
    shapes = blanked.view(f"U{width}")[:, 0]
    if (blanked == blanked[0]).all():
        yield str(shapes[0]), np.arange(len(cells)), codes
        return
    rows_of: dict[str, list[int]] = {}
    for row, shape in enumerate(shapes.tolist()):
        rows_of.setdefault(shape, []).append(row)
    for shape, rows in rows_of.items():
        yield shape, np.array(rows), codes[rows]
