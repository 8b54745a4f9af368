"""Writes imported constants into the firmware's source, so that each is defined once.

MicroPython folds only a module's own `const`s. Looking one up elsewhere takes microseconds, and
viper code cannot compute with it at all. Lines keep their numbers, for tracebacks. The patterns
rely on the source being formatted, and are several times as quick as parsing it.
"""

import re
from collections.abc import Collection, Mapping
from functools import cache

_CONSTANT = re.compile(r"^(\w+) = const\((.*?)\)(?: +#.*)?$", re.MULTILINE)
_IMPORT = re.compile(r"^from (\S+) import (\([^)]*\)|.*)", re.MULTILINE)
# A name is the last choice, so that none is found inside the others.
_TOKEN = re.compile(
    rf'"""(?s:.*?)"""|f?"[^"\n]*"|#.*|{_IMPORT.pattern}|^\w+ = const|[\w.]+', re.MULTILINE
)
_ONLY_COMPILED = {"Any", "const", "ptr8", "ptr16", "ptr32"}


def fold_constants(sources: Mapping[str, str]) -> dict[str, str]:
    """Each module's text, by its dotted name."""

    @cache
    def imported(module: str) -> dict[str, int]:
        """By the name that this module knows it under: `NAME`, or `other.NAME`."""
        found: dict[str, int] = {}
        for source, names in _IMPORT.findall(sources[module]):
            for name, local in _aliases(names) if source in sources else ():
                if (whole := f"{source}.{name}") in sources:
                    found |= {f"{local}.{k}": v for k, v in defined(whole).items()}
                elif name in defined(source):
                    found[local] = defined(source)[name]
        return found

    @cache
    def defined(module: str) -> dict[str, int]:
        return _constants(sources[module], imported(module))

    return {name: _substituted(text, imported(name)) for name, text in sources.items()}


def with_own_constants(text: str) -> str:
    """A module whose imported constants are folded, with its own folded too."""
    return _substituted(text, _constants(text, {}))


def without_constants(sources: Mapping[str, str]) -> dict[str, str]:
    """Folded modules by path, less their constants' names, which would fill kilobytes of heap."""
    gone = {
        path.removesuffix(".py").replace("/", "."): set(_constants(text, {}))
        for path, text in sources.items()
    } | {"linewalker_core.native": _ONLY_COMPILED}

    def kept(match: re.Match[str]) -> str:
        names = [
            name if name == local else f"{name} as {local}"
            for name, local in _aliases(match[2])
            if name not in gone.get(match[1], ())
        ]
        return _in_place_of(match, f"from {match[1]} import {', '.join(names)}" * bool(names))

    return {
        path: _IMPORT.sub(kept, _CONSTANT.sub("", with_own_constants(text)))
        for path, text in sources.items()
    }


def without_definitions(text: str, names: Collection[str]) -> str:
    """The module, with these functions and classes set to None."""
    definition = rf"(?m)^(?:@.*\n)*(?:def|class) ({'|'.join(names)})\b.*(?:\n+[ )].*)*"
    return re.sub(definition, lambda m: _in_place_of(m, f"{m[1]} = None"), text) if names else text


def _in_place_of(match: re.Match[str], line: str) -> str:
    return line + "\n" * match[0].count("\n")


def _aliases(names: str) -> list[tuple[str, str]]:
    found = re.findall(r"(\w+)(?: as (\w+))?", names.partition("#")[0])
    return [(name, local or name) for name, local in found]


def _constants(text: str, imported: dict[str, int]) -> dict[str, int]:
    found = dict(imported)
    own = _CONSTANT.findall(text)
    for name, value in own:
        found[name] = eval(_substituted(value, found), {"__builtins__": {}})  # sums of literals
    return {name: found[name] for name, _ in own}


def _substituted(text: str, values: Mapping[str, int]) -> str:
    def folded(match: re.Match[str]) -> str:
        if (token := match[0]).startswith('f"'):
            return f'f"{_substituted(token[2:-1], values)}"'
        return f"({values[token]})" if token in values else token

    return _TOKEN.sub(folded, text) if values else text
