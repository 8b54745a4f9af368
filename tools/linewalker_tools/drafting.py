"""A first site file: a commented template, with channels drafted from a log if there is one."""

import json
import re
import tomllib
from dataclasses import dataclass
from importlib.resources import files

from linewalker.base.spelling import Ambiguous
from linewalker.base.units import parse_unit, to_si
from linewalker.logs.contents import Column, Contents
from linewalker.logs.remarks import quoted
from linewalker.site.channel import SI_UNITS

_GUESS = "  # a guess"
_WORDS = {
    "pressure": r"p|p[tic]|pit|pre|pres.*|druck",
    "temperature": r"t|t[tie]|tit|temp.*",
    "flow": r"q|f|f[ti]|fit|m|mdot|flow.*|rate|massflow",
    "concentration": r"c|y|cl|a[ti]|conc.*|chlor.*",
    "density": r"rho|dens.*|d[ti]|dit",
    "conductivity": r"ec|cond.*|spcond",
    "ph": r"ph",
    "turbidity": r"turb.*",
    "opening": r"servo|opening|pos|position|valve",
    "mass": r"mass|weight",
}
_INLET = r"in|inlet|up|upstream|start|supply|main"
_TANK, _CHAMBER = r"tank|ullage|supply|bottle", r"chamber|comb.*|cc|pc"
_PROPELLANTS = {"fuel": r"fuel|eth.*|ipa|kero.*|methane", "oxidiser": r"ox|oxi.*|oxy.*|lox|nitrous"}
_OUTLET = r"out|outlet|down|downstream|end|delivery"
_MEASURES = {
    "feed": ("pressure", "temperature", "flow", "opening", "mass"),
    "line": ("pressure", "temperature", "flow", "density"),
    "gas": ("pressure", "temperature", "flow"),
    "water": ("concentration", "conductivity", "ph", "turbidity"),
}
_USUAL_UNITS = {"flow": "kg/s", "concentration": "mg/L", "conductivity": "uS/cm", "ph": "pH",
                "turbidity": "NTU", "opening": "%", "mass": "kg"}  # fmt: skip
_LOG_TABLE = """
# Only for what a log leaves ambiguous; `linewalker analyze` names the key when it needs one.
[log]
{}# time = "Timestamp"
# date_order = "day-month-year"
# timezone = "Europe/Oslo"
# decimal = ","
# sample_period = "1 s"  # for a log with no column of times
# good = ["Good", "192"]  # quality codes
"""


@dataclass(eq=False)
class _Draft:
    column: Column
    quantity: str
    at: str = ""


def site_text(kind: str, contents: Contents | None = None, sheet: str | None = None) -> str:
    template = (files("linewalker_tools") / "templates" / f"{kind}.toml").read_text("utf-8")
    keys = {"columns": contents and contents.names, "sheet": sheet}
    log = _LOG_TABLE.format("".join(f"{k} = {_toml(v)}\n" for k, v in keys.items() if v))
    if contents is None:
        return template + log
    drafts = _drafts(kind, contents.columns)
    if kind == "feed":
        head, tail = template.index("[[feed.valve]]"), template.index("# `name` is")
        template = template[:head] + _plumbing(drafts) + template[tail:]
    for quantity in () if kind == "feed" else _WORDS:
        alike = [draft for draft in drafts if draft.quantity == quantity]
        alike.sort(key=lambda draft: _downstream(draft.column.name))
        for draft, at in zip(alike, _places(template, alike), strict=False):
            draft.at = at
    drafts = [draft for draft in drafts if draft.at]
    text = template[: template.index("[[channel]]")].rstrip()
    text += (
        "\n# These are drafted from a log. Check each guess: a wrong one misleads the diagnosis.\n"
    )
    text += "".join(_channel(draft, _guess_unit(kind, draft, drafts)) for draft in drafts)
    used = [draft.column for draft in drafts]
    if left := [quoted(column.name) for column in contents.columns if column not in used]:
        text += "\n# Also in the log, and left out:\n" + "".join(f"#   {name}\n" for name in left)
    return text + log


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _says(name: str, pattern: str) -> bool:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    return any(re.fullmatch(pattern, word.lower()) for word in words)


def is_channel(name: str) -> bool:
    return any(_says(name, words) for words in _WORDS.values())


def _quantity(kind: str, column: Column) -> str | None:
    if column.name.endswith(" replaced"):
        return None
    named = [name for name, words in _WORDS.items() if _says(column.name, words)]
    named = [name for name in named if kind == "feed" or name not in ("opening", "mass")]
    if not column.unit:
        # A word says more than a letter: "p" and "H" of pH, or "T" of "Flow T".
        spelled = [name for name in named if name[:4] in column.name.lower()]
        return (
            "ph"
            if re.search(r"(?<![a-zA-Z])pH", column.name)
            else next(iter(spelled + named), None)
        )
    try:
        unit = parse_unit(column.unit)
    except Ambiguous:
        return next(iter(named), "flow")  # drafted as it is written, for `check` to ask about
    fitting = [name for name in _MEASURES[kind] if any(map(unit.measures, SI_UNITS[name]))]
    is_trace = unit.measures("kg/m3") and unit.gain < 1
    return None if is_trace and fitting == ["density"] else next(iter(fitting), None)


def _drafts(kind: str, columns: list[Column]) -> list[_Draft]:
    drafts: dict[str, _Draft] = {}
    for column in columns:
        quantity = _quantity(kind, column)
        unknown = quantity is None and not column.unit and not column.name.endswith(" replaced")
        if unknown and (kind == "water" or len(columns) == 1):
            quantity = next(iter(_MEASURES[kind]))
        usable = 0 < len(column.name) <= 100 and column.name.isprintable()
        if quantity and quantity in _MEASURES[kind] and usable:
            drafts.setdefault(column.name.casefold(), _Draft(column, quantity))
    return list(drafts.values())


def _downstream(name: str) -> tuple[int, list[int]]:
    numbers = [int(digits) for digits in re.findall(r"[0-9]+", name)]
    return _says(name, _OUTLET) - _says(name, _INLET), numbers


def _places(template: str, drafts: list[_Draft]) -> list[str]:
    site = tomllib.loads(template)
    if "water" in site:
        return [compartment["name"] for compartment in site["water"]["compartment"]][::-1] * 25
    km = to_si(site["line"]["length"], "m") / 1000
    if len(drafts) == 1:
        return [f"{km * _says(drafts[0].column.name, _OUTLET):g} km"]
    return [f"{km * i / (len(drafts) - 1):g} km" for i in range(len(drafts))]


def _plumbing(drafts: list[_Draft]) -> str:
    """A line to the chamber for each propellant that the columns name. It places the drafts."""
    pressures = [draft for draft in drafts if draft.quantity == "pressure"]
    chamber = [draft for draft in pressures if _says(draft.column.name, _CHAMBER)]
    lines = {
        f"{name} ": [d for d in drafts if _says(d.column.name, words) and d not in chamber]
        for name, words in _PROPELLANTS.items()
    }
    if not all(lines.values()):
        lines = {"": [draft for draft in drafts if draft not in chamber]}
        if not chamber and len(pressures) > 2:
            chamber = [lines[""].pop(lines[""].index(max(pressures, key=_fall)))]
    for draft in chamber:
        draft.at = "chamber"
    stated = f'[[feed.junction]]\nname = "chamber"\npressure = "0 barg"{_GUESS}\n\n'
    text = "" if chamber else stated
    for name, own in lines.items():
        taps = sorted((draft for draft in own if draft.quantity == "pressure"), key=_fall)
        stops = ["tank", *(f"tap {i}" for i in range(1, len(taps) - 1)), "manifold"]
        stops = [*(name + stop for stop in stops), "chamber"]
        links = ["valve", *(f"line {i}" for i in range(1, len(stops) - 2)), "injector"]
        for link, start, end in zip(links, stops, stops[1:], strict=False):
            table = "valve" if link == "valve" else "restriction"
            text += f'[[feed.{table}]]\nname = "{name}{link}"\nfrom = "{start}"\nto = "{end}"\n\n'
        for draft, stop in zip(taps, stops, strict=False):
            draft.at = stop
        places = {"flow": "injector", "opening": "valve", "mass": "tank", "temperature": "tank"}
        for draft in own:
            if draft.quantity in places:
                draft.at = name + places.pop(draft.quantity)
    return text


def _fall(draft: _Draft) -> tuple[bool, bool, tuple[int, list[int]], float]:
    """Orders pressures from the tank on: by their names, and else by their readings."""
    name = draft.column.name
    is_last = _says(name, r"inj.*|manifold")
    return not _says(name, _TANK), is_last, _downstream(name), -draft.column.typical


def _guess_unit(kind: str, draft: _Draft, drafts: list[_Draft]) -> str:
    """One for all columns of its quantity, as some may read nothing while a valve is shut."""
    alike = [other.column for other in drafts if other.quantity == draft.quantity]
    if stated := [column.unit for column in alike if column.unit]:
        return stated[0]
    size = max(abs(column.typical) for column in alike)
    if draft.quantity == "pressure" and kind == "feed":
        return "Pa" if size > 5e4 else "psig" if size > 100 else "barg"
    if draft.quantity == "pressure":
        return "Pa" if size > 5e4 else "kPa" if size > 300 else "MPa" if 0 < size < 1 else "bar"
    if draft.quantity == "temperature":
        return "K" if size > 200 else "degC"
    if draft.quantity == "density":
        return "g/cm3" if size < 3 else "kg/m3"
    return _USUAL_UNITS[draft.quantity]


def _channel(draft: _Draft, likely_unit: str) -> str:
    column = draft.column
    guess = f"{_GUESS}; it reads about {column.typical:.4g}"
    unit = _toml(column.unit) if column.unit else _toml(likely_unit) + guess
    return (
        f"\n[[channel]]\nname = {_toml(column.name)}\n"
        f'measures = "{draft.quantity}"{"" if column.unit else _GUESS}\n'
        f'at = "{draft.at}"{_GUESS}\nunit = {unit}\n'
    )
