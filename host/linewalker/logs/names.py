"""What the cells of a header say: names, the roles of columns, and the units beside them."""

import re
from collections.abc import Sequence
from functools import lru_cache

from linewalker.base.encoding import folded
from linewalker.logs.numbers import reading_unit

_SUFFIX = re.compile(r"(.*?\S)\s*(?:\((.+)\)|\[(.+)\]|\{(.+)\}|,\s*(.+)|\s/\s*(.+))", re.DOTALL)
_FIRST_SUFFIX = re.compile(r"(.*?\S)\s*((?:[(\[{,]|\s/\s).+)", re.DOTALL)
_VALUE_ENDING = re.compile(r"(?i)(?<=\w)[\s_.:|/-]+\(?(?:valuey?|val|pv|wert)\)?$")
_MAX_WORDS = 30
_ROLES = {
    role: set(spellings.split())
    for role, spellings in {
        "tag": "tag tagname tagid tagpath name point pointname pointid item itemid variable "
        "varname signal signalname channel channelname ch sensor sensorid parameter path series "
        "entityid field metric topic nodeid label attribute",
        "value": "value values val varvalue valuey reading measurement wert messwert valeur valor "
        "floatvalue intvalue doublevalue realvalue numvalue numericvalue state data pv",
        "unit": "unit units uom engunit engunits engineeringunits unitofmeasure unitofmeasurement "
        "yunitlabel einheit unité unidad enhet eu",
        "time": "t time timestamp datetime date ts times elapsed seconds zeit datum tstamp xvalue "
        "lastchanged lastupdated timestring zeitstempel",
        "counter": "index idx no nr n id row record sample scan seq unnamed0 number sampleno "
        "samplenumber samples count",
        "place": "station site location well plant stationid siteid siteno locationid wellid "
        "stationname sitename wellname standort",
    }.items()
}
_TIME_WORDS = {"t", "ts", "time", "times", "timestamp", "date", "datetime", "stamp", "zeit"}


def key(name: str) -> str:
    """What is compared: no case, no padding, and no apostrophe put there for a spreadsheet."""
    return re.sub(r"^'(?=[-=+@])", "", " ".join(folded(name[:300]).split()))


def split_unit(cell: str) -> tuple[str, str]:
    """The name and the last label in a cell such as "p_in [bar]"."""
    match = _SUFFIX.fullmatch(cell.strip()[:300])
    return (match[1], match[match.lastindex or 0].strip()) if match else (cell.strip(), "")


def split_labels(cell: str) -> tuple[str, str]:
    """The name and all that follows it in a cell such as "Temp, °F (S/N 12)"."""
    match = _FIRST_SUFFIX.fullmatch(cell.strip()[:300])
    return (match[1], match[2]) if match else (cell.strip(), "")


@lru_cache(maxsize=4096)
def split_ending(name: str) -> tuple[str, str]:
    """The name and the unit in such as "p_in_psi" or "p in bar". One letter is no evidence."""
    for gap in list(re.finditer(r"[\s_]+|/", name[:100]))[-3:]:
        ending = name[gap.end() :].strip()
        telling = len(ending.strip("()[]")) > 1 and gap.start()
        for unit in (ending, ending.replace("_", "/")) if telling else ():
            if (found := reading_unit(unit)) and found.si_unit or unit in ("m3", "ft"):
                return name[: gap.start()], unit
    return name, ""


@lru_cache(maxsize=4096)
def words(cell: str) -> str:
    """A name without its unit, its spaces and its punctuation."""
    return re.sub(r"[\s_.#:;/&-]+", "", key(split_unit(cell)[0]))


@lru_cache(maxsize=1 << 14)
def parts(cell: str) -> tuple[str, ...]:
    """A name's words and numbers."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell if _is_beside(cell) else split_unit(cell)[0])
    return tuple(re.findall(r"[^\W\d_]+|\d+", key(spaced)))


def _is_beside(cell: str) -> bool:
    """Whether it is such as "PT101 (Quality)", whose label is no unit."""
    return key(split_unit(cell)[1]) in (*_TIME_WORDS - {"t"}, "quality", "status", "flag", "unit")


def has_role(cell: str, role: str) -> bool:
    return words(cell) in _ROLES[role]


def speaks_of_time(cell: str, plainly: bool = False) -> bool:
    """A name that starts as "T_out" does may be a temperature's, so it does not `plainly`."""
    timed = has_role(cell, "time") or not _TIME_WORDS.isdisjoint(parts(cell))
    return timed and not (plainly and parts(cell)[:1] == ("t",))


class Owners:
    """Finds which of many names a cell such as "PT101.Quality" holds: the longest, if several."""

    def __init__(self, names: dict[int, str]) -> None:
        self._index = {parts(_VALUE_ENDING.sub("", name)): i for i, name in names.items()}

    def find(self, cell: str) -> tuple[int | None, tuple[str, ...]]:
        """With the cell's other words."""
        whole = parts(cell)[:_MAX_WORDS]
        for length in range(len(whole), 0, -1):
            for start in range(len(whole) - length + 1):
                if (owner := self._index.get(whole[start : start + length])) is not None:
                    return owner, whole[:start] + whole[start + length :]
        return None, whole


def spaceless(name: str) -> str:
    return re.sub(r"(?<=\w)[\s_-]+(?=\w)", "_", key(name).lstrip("#; "))


def find_columns(names: Sequence[str], row: Sequence[str]) -> list[list[int]]:
    """For each name, the columns that bear it. A looser spelling counts only if none is exact."""
    found: list[list[int]] = [[] for _ in names]
    free = dict(enumerate(row))
    beside = {i for i, cell in free.items() if cell.endswith((")", "]")) and _is_beside(cell)}
    for of_name, of_cell in (
        (str.strip, str.strip),
        (key, key),
        (key, lambda cell: key(split_unit(cell)[0])),
        (spaceless, lambda cell: spaceless(split_unit(cell)[0])),
        (spaceless, lambda cell: spaceless(_VALUE_ENDING.sub("", split_labels(cell)[0]))),
        (spaceless, lambda cell: spaceless(re.sub(" in$", "", split_ending(cell)[0]))),
    ):
        wanted = {of_name(name): i for i, name in enumerate(names) if not found[i]}
        for column, cell in list(free.items()) if wanted else ():
            loose = of_cell not in (str.strip, key)
            if cell and not (loose and column in beside) and of_cell(cell) in wanted:
                found[wanted[of_cell(cell)]].append(column)
                del free[column]
    # The time's column is "t" even if a channel is too.
    return [own[1:] if own[1:] and own[0] == 0 and row[0] == "t" else own for own in found]


def named_in(texts: Sequence[str], names: Sequence[str]) -> int | None:
    """The longest of the names that the first text to hold any holds, as a file's name may."""
    owners = Owners(dict(enumerate(names)))
    found = (owners.find(re.sub(r"[,()\[\]]", " ", text))[0] for text in texts)
    return next((i for i in found if i is not None), None)
