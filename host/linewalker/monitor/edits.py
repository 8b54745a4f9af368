"""The site file's edits since the monitor last ran, and what each does to a baseline."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from linewalker.base.events import plain
from linewalker.site.file import Site

_FRAME = ("format", "name", "log", "monitor", "channel", "node")  # any other table is the model
_HARMLESS = ("noise", "stuck_after", "node", "input")
_SECRET = ("webhook", "apprise", "headers", "url")
_LONGEST_VALUE = 80


class Edit(NamedTuple):
    text: str
    outdates_baseline: bool = False


class _Named(str):
    """The key of a table in a list."""


def settings_of(site: Site) -> dict[str, Any]:
    """In SI, rounded as the store rounds. Of an address, which may be secret, only a trace."""
    settings: dict[str, Any] = plain(
        site.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    )
    monitor = settings.get("monitor", {})
    monitor.pop("renamed", None)
    for name, receiver in zip(site.monitor.receivers, monitor.get("notify", []), strict=True):
        receiver["name"] = name
    for table in [*monitor.get("notify", []), monitor.get("heartbeat", {})]:
        for key in table.keys() & _SECRET:
            table[key] = hashlib.sha256(json.dumps(table[key]).encode()).hexdigest()[:4]
    return settings


def edits(before: dict[str, Any] | None, site: Site) -> list[Edit]:
    if not before:
        return []
    now, had = settings_of(site), _channels(before)
    names = {old: new for old, new in site.monitor.renamed.items() if old in had and new not in had}
    if before.pop("partial", False):
        channels = [{"name": c.name, "measures": c.measures} for c in site.channels]
        now = {"name": site.name, "channel": channels}
    found = [Edit(f'channel "{old}" is renamed "{new}"') for old, new in names.items()]
    for path, old, new in _differences(before, now, names, ()):
        found.append(Edit(_text(path, old, new), _outdates_baseline(site, path)))
    return found + list(_unstated_renames(before, now, names))


def _unstated_renames(
    before: dict[str, Any], now: dict[str, Any], names: Mapping[str, str]
) -> Iterator[Edit]:
    kept = {*names, *names.values(), *(set(_channels(before)) & set(_channels(now)))}
    gone, come = ([c for c in s.get("channel", []) if c["name"] not in kept] for s in (before, now))
    was = {(channel["measures"], channel.get("at")): channel["name"] for channel in gone}
    for channel in come:
        if old := was.get((channel["measures"], channel.get("at"))):
            yield Edit(
                f'channel "{channel["name"]}" has no history or baseline; if it is "{old}" by '
                "another name, say so in [monitor.renamed]"
            )


def _channels(settings: dict[str, Any]) -> list[str]:
    return [channel["name"] for channel in settings.get("channel", [])]


def _differences(
    old: Any, new: Any, names: Mapping[str, str], path: tuple[str, ...]
) -> Iterator[tuple[tuple[str, ...], Any, Any]]:
    old, new = _by_name(old, names if path[-1:] in (("channel",), ("read",)) else {}), _by_name(new)
    whole = (old is None or new is None) and isinstance(path[-1], _Named)
    if not whole and isinstance(old or {}, dict) and isinstance(new or {}, dict) and (old or new):
        old, new = old or {}, new or {}
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), names, (*path, key))
    elif not _is_same(new, old) and not _is_same(new, _with_names(old, names)):
        yield path, old, new


def _is_same(a: Any, b: Any) -> bool:
    """A length in inches and the same in metres may differ in their last digits."""
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_is_same, a, b))
    return math.isclose(a, b) if isinstance(a, float) and isinstance(b, float) else bool(a == b)


def _by_name(value: Any, names: Mapping[str, str] | None = None) -> Any:
    for key in ("name", "channel"):
        if (
            value
            and isinstance(value, list)
            and all(isinstance(v, dict) and key in v for v in value)
        ):
            return {_Named((names or {}).get(v[key], v[key])): v for v in value}
    return value


def _with_names(value: Any, names: Mapping[str, str]) -> Any:
    if isinstance(value, list):
        return [_with_names(item, names) for item in value]
    return names.get(value, value) if isinstance(value, str) else value


def _text(path: tuple[str, ...], old: Any, new: Any) -> str:
    place = "".join(f' "{key}"' if isinstance(key, _Named) else f".{key}" for key in path)[1:]
    if isinstance(path[-1], _Named):
        return f"{place} is {'added' if old is None else 'removed'}"
    if path[:2] in (("monitor", "notify"), ("monitor", "heartbeat")) and path[-1] in _SECRET:
        return f"{place} is changed"
    return f"{place} is changed from {_shown(old)} to {_shown(new)}"


def _shown(value: Any) -> str:
    text = "its default" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."


def _outdates_baseline(site: Site, path: tuple[str, ...]) -> bool:
    """It changes the model, or what a reading stands for."""
    match path:
        case "channel", name, "range", *_:  # on a node, what the signal's ends stand for
            return any(channel.name == name and channel.signal for channel in site.channels)
        case "channel", _, key, *_:
            return key not in _HARMLESS
        case "monitor", _, _, "read", _, key, *_:
            return key != "no_value"
        case "monitor", "instrument", _, "unit":  # another device
            return True
    return path[0] not in _FRAME
