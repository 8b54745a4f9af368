"""Finds a point's value, time and quality in a gateway's message."""

import json
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import jmespath

from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.stamps import Form, Stamps
from linewalker.site.log import DATE_ORDERS
from linewalker.site.sources import Topic

ABSENT: Any = object()
OPC_GOOD = range(192, 216)  # from 216 on, the value is forced by hand
_OPC_BAD = {*range(4, 33, 4), *range(64, 89, 4), *range(216, 220)}
OPC_UA_BAD = 1 << 30  # or uncertain, from here on
_LONGEST_PAYLOAD = 1_000_000
# A string, which stays; printf's NaN; and a last comma.
_LOOSE = re.compile(r'(?i)("(?:[^"\\]|\\.)*+"?)|([-+]?\b(?:nan|inf(?:inity)?)\b)|,(?=\s*[}\]])')
# A count's origin, and its ticks a second: Unix, LabVIEW, NTP, a spreadsheet, Windows and .NET.
_EPOCHS = [
    (datetime.fromisoformat(origin).replace(tzinfo=UTC).timestamp(), ticks)
    for origin, rates in {
        "1970-01-01": (1, 1e3, 1e6, 1e9),
        "1904-01-01": (1,),
        "1900-01-01": (1,),
        "1899-12-30": (1 / DAY_S,),
        "1601-01-01": (1e7,),
        "0001-01-01": (1e7,),
    }.items()
    for ticks in rates
]
_FURTHEST_ZONE_S = 14.5 * HOUR_S
_QUALITY_KEYS = re.compile(r"quality(code)?|qual|q|(is)?(good|valid)|status(code)?")
_GOOD = re.compile(r"good(?!.*override).*|ok|valid|true|1")
_BAD = re.compile(r"(bad|uncertain|invalid|stale|fault|fail|err|offline|false|.*override).*")


class Found(NamedTuple):
    """`quality` is the stated field's, or else what plainly is one beside the value."""

    value: Any
    stamp: Any
    quality: Any


def parse(payload: bytes | str) -> Any:
    """A number or JSON, as firmware prints them; `ABSENT` if it is neither."""
    with suppress(ValueError, RecursionError):
        if len(payload) <= _LONGEST_PAYLOAD:
            text = payload if isinstance(payload, str) else payload.decode("utf-8-sig")
            text = text.strip("\0 \t\r\n")
            with suppress(ValueError):
                return json.loads(text)
            with suppress(ValueError):
                return float(text.replace("_", "?"))
            return json.loads(_LOOSE.sub(lambda found: found[1] or "NaN" * bool(found[2]), text))
    return ABSENT


def find(point: Topic, payload: Any) -> Found | None:
    """None if the message is not about this point. Of several entries that are, the newest."""
    entries = []
    for scope in _objects(payload) if point.match else [payload]:
        if all(_text(_select(scope, key)[0]) == _text(it) for key, it in point.match.items()):
            value, holder = _select(scope, point.field)
            stamp, quality = (
                _first(path, scope, payload) for path in (point.time_field, point.quality_field)
            )
            # A condition in JMESPath that is not met gives false.
            if value is not ABSENT and not (value is False and "&&" in str(point.field)):
                quality = quality if point.quality_field else _quality_beside(holder, point.field)
                entries.append(Found(_unwrapped(value), stamp, quality))
    return max(entries[::-1], key=lambda entry: _seconds(entry.stamp, "UTC")[0], default=None)


def _objects(tree: Any) -> Iterator[Any]:
    waiting = [tree]
    for item in waiting:
        if isinstance(item, dict):
            yield item
        waiting += item.values() if isinstance(item, dict) else item if type(item) is list else ()


def leaves(tree: Any) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each plain value, with the keys that lead to it."""
    waiting: list[tuple[tuple[str, ...], Any]] = [((), tree)]
    for path, item in waiting:
        if isinstance(item, dict | list):
            inner = item.items() if isinstance(item, dict) else enumerate(item)
            waiting += [((*path, str(key)), value) for key, value in inner]
        elif path and item is not None:
            yield path, item


def _first(path: str | None, *scopes: Any) -> Any:
    found = (_select(scope, path)[0] for scope in scopes if path)
    return next((_unwrapped(one) for one in found if one is not ABSENT), None)


def _select(tree: Any, path: str | None) -> tuple[Any, Any]:
    """What is at a path of keys and dots, or else of JMESPath; and the object that holds it."""
    if not path:
        return ABSENT if isinstance(tree, dict) else tree, None
    if (walked := _walk(tree, path)) is not None:
        return walked
    path = path.removeprefix("$.")  # as JSONPath starts
    with suppress(ValueError, TypeError):  # jmespath's own are ValueErrors
        if (found := jmespath.search(path, tree)) not in (None, []):
            above = re.fullmatch(r"(.+)\.\w+(?: *\| *\[0\])?", path)
            return found, above and _unwrapped(jmespath.search(above[1], tree))
    return ABSENT, None


def _walk(tree: Any, path: str) -> tuple[Any, Any] | None:
    """A key may hold dots itself, a number counts in a list, and a text may be JSON again."""
    tree = parse(tree) if isinstance(tree, str) else tree
    keys = {str(i): item for i, item in enumerate(tree)} if isinstance(tree, list) else tree
    if not isinstance(keys, dict):
        return None
    if path in keys:
        return keys[path], tree
    heads = (path[: dot.start()] for dot in re.finditer(r"\.", path))
    found = (_walk(keys[head], path[len(head) + 1 :]) for head in heads if head in keys)
    return next(filter(None, found), None)


def _unwrapped(value: Any) -> Any:
    if isinstance(value, str) and (inner := parse(value)) is not ABSENT:
        value = inner
    return _unwrapped(value[0]) if isinstance(value, list) and len(value) == 1 else value


def _text(value: Any) -> str:
    return str(value).strip().lower().removesuffix(".0")


def _quality_beside(holder: Any, field: str | None) -> Any:
    for key, code in holder.items() if isinstance(holder, dict) else ():
        name = key.lower().replace("_", "")
        code = code.get("Symbol", code.get("Code")) if isinstance(code, dict) else code  # OPC UA's
        if _QUALITY_KEYS.fullmatch(name) and key != str(field).rpartition(".")[2]:
            # A number under "q" may be a flow, and any "status" but a bad word the plant's own.
            plain = isinstance(code, bool) and name != "status" or name.startswith("qual")
            is_ua_bad = name.startswith("status") and type(code) is int and abs(code) >= OPC_UA_BAD
            if plain or is_ua_bad or isinstance(code, str) and _BAD.fullmatch(_text(code)):
                return code
    return None


def is_good(point: Topic, quality: Any) -> bool | None:
    """None for a code that is good to some makers and bad to others, as 0 is."""
    code = _text(quality)
    if point.good:
        return not {code, "*"}.isdisjoint(map(_text, point.good))
    number = int(code) if re.fullmatch(r"-?[0-9]{1,20}", code) else 0
    if _GOOD.fullmatch(code) or number in OPC_GOOD:
        return True
    return (
        False if _BAD.fullmatch(code) or number in _OPC_BAD or abs(number) >= OPC_UA_BAD else None
    )


def _seconds(stamp: Any, zone: str | None) -> tuple[float, bool]:
    """Since 1970, or 0 for no time; and whether its zone is known."""
    now, local = time.time(), ZoneInfo(zone or "UTC")
    with suppress(TypeError, ValueError, OverflowError, OSError):
        if dot_net := re.fullmatch(r"/Date\((\d+)(?:[-+]\d{4})?\)/", str(stamp)):
            stamp = int(dot_net[1])
        if type(stamp) in (int, float) and stamp > 0:
            readings = (origin + stamp / ticks for origin, ticks in _EPOCHS)
            return min(readings, key=lambda then: abs(then - now)), True
        stamps = Stamps([str(stamp)], Form.DATE)
        zoned = stamps.offset_s() is not None
        dates = [t for order in DATE_ORDERS if (t := float(stamps.seconds(order)[0])) > 0]
        clock = datetime.fromtimestamp(min(dates, key=lambda then: abs(then - now)), UTC)
        # An autumn hour comes twice.
        both = (clock.replace(tzinfo=UTC if zoned else local, fold=n).timestamp() for n in (0, 1))
        return min(both, key=lambda then: abs(then - now)), zoned or bool(zone)
    return 0.0, False


def age_s(stamp: Any, zone: str | None, *, retained: bool) -> float | None:
    """None if the stamp does not tell. A live message's clock may be fast, or in another zone."""
    then, zoned = _seconds(stamp, zone)
    age = time.time() - then
    if not then or retained and (not zoned or age < -1):
        return None
    if not zoned and age < _FURTHEST_ZONE_S:
        age -= HOUR_S * round(age / HOUR_S) if abs(age % HOUR_S - HOUR_S / 2) > HOUR_S / 3 else 0
    return max(age, 0.0)
