"""Cells as numbers, with either decimal mark and with thousands separators."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from linewalker.base.samples import Floats
from linewalker.base.units import MAX_LENGTH, Unit, parse_unit
from linewalker.site.channel import SI_UNITS

_OTHER = {".": ",", ",": "."}
_WITH_UNIT = re.compile(r"\s*([-+−]? *[\d.,'’\s]*\d(?:[eE][-+]?\d+)?)\s*([^\d\s.,:+-].{0,30})")
_READINGS = {"", "V", "A", "m/s", *(unit for units in SI_UNITS.values() for unit in units)}
_LONGEST_NUMBER = 400  # characters; the largest float, written out in full, has fewer


def _grammar(mark: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{_OTHER[mark]} '’]\d{{3}})+(?:[{mark}]\d*)?"
    return rf"(?:[-+] *)?(?:{grouped}|(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?)"


_NUMBER = {mark: re.compile(_grammar(mark)) for mark in _OTHER}


@lru_cache(maxsize=4096)
def _readings(cell: str) -> tuple[float, float]:
    """With a decimal point and with a decimal comma; NaN where it is no number."""
    text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-").removeprefix("'")
    point, comma = (
        float(re.sub(f"[{other} '’]", "", text).replace(",", "."))
        if _NUMBER[mark].fullmatch(text)
        else math.nan
        for mark, other in _OTHER.items()
    )
    return point, comma


def is_number(cell: str) -> bool:
    return len(cell) < _LONGEST_NUMBER and not all(map(math.isnan, _readings(cell)))


@lru_cache(maxsize=1024)
def reading_unit(text: str) -> Unit | None:
    """The unit, if an instrument could give its readings in it."""
    with suppress(ValueError):
        return unit if (unit := parse_unit(text)).si_unit in _READINGS else None
    return None


def split_reading(cell: str) -> tuple[str, str] | None:
    """The number and the unit of a cell such as "6.1 bar"."""
    match = _WITH_UNIT.fullmatch(cell) if len(cell) < MAX_LENGTH else None
    if match and is_number(match[1]) and reading_unit(match[2].strip()):
        return match[1], match[2].strip()
    return None


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those cells that can be read only one way."""
    shown = set()
    for cell in cells:
        if ("." in cell or "," in cell) and len(cell) < _LONGEST_NUMBER:
            number = cell if is_number(cell) else (split_reading(cell) or [cell])[0]
            point, comma = map(math.isnan, _readings(number))
            if point != comma:
                shown.add("," if point else ".")
    return shown


class Numbers:
    """Reads one column. `settle` gets the row of a cell such as 1,234 if the column cannot tell."""

    def __init__(self, mark: str | None) -> None:
        self._stated = self._mark = mark

    def read(self, cells: Sequence[str], settle: Callable[[int, bool], str]) -> Floats:
        """`settle` is also told whether the column shows both marks."""
        self._mark = self._mark or min(marks_shown(cells[:50]), default=None)
        text = "\0".join(cells)
        foreign = _OTHER[self._mark] if self._mark else ".,"
        if not any(mark in text for mark in foreign + "_"):
            plain = text.replace(",", ".").split("\0") if self._mark == "," else cells
            if len(plain) == len(cells):
                with suppress(ValueError):
                    return np.fromiter(map(float, plain), float, len(cells))
                values = np.fromiter(map(_float_or_nan, plain), float, len(cells))
                for row in np.flatnonzero(np.isnan(values)).tolist():
                    values[row] = _both(cells[row])[self._mark == ","]
                return values
        return self._read_both_ways(cells, settle)

    def _read_both_ways(self, cells: Sequence[str], settle: Callable[[int, bool], str]) -> Floats:
        point, comma = np.array([_both(cell) for cell in cells]).T
        if self._stated:
            return point if self._stated == "." else comma
        only = {".": np.isnan(comma) > np.isnan(point), ",": np.isnan(point) > np.isnan(comma)}
        shown = [mark for mark, rows in only.items() if rows.any()]
        ambiguous = np.flatnonzero((point < comma) | (point > comma))
        if len(shown) == 1 and self._mark in (None, shown[0]):
            self._mark = shown[0]
        elif len(ambiguous) and (shown or not self._mark):
            self._mark = settle(int(ambiguous[0]), bool(shown))
        first, second = (comma, point) if self._mark == "," else (point, comma)
        return np.asarray(np.where(np.isnan(first), second, first))


def loosely(cells: Sequence[str]) -> Floats:
    """Those that are numbers, with a point taken for the decimal mark where nothing tells."""
    values = Numbers(None).read(cells, lambda row, mixed: ".") if cells else np.empty(0)
    return values[np.abs(values) < 1e30]


def _both(cell: str) -> tuple[float, float]:
    return _readings(cell) if len(cell) < _LONGEST_NUMBER else (math.nan, math.nan)


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell) if cell else math.nan
    except ValueError:
        return math.nan
