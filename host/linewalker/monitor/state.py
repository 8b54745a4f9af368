"""A diagnosis's state as data: a graph of plain values, arrays and objects of our own classes.

It is not a pickle. Reading calls nothing that the data names: it makes bare instances of classes
in `_PACKAGES` and fills in their attributes. A state is read only by the code that wrote it.
"""

import hashlib
import importlib
import json
import os
import zlib
from array import array
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from enum import Enum
from functools import cache, cached_property, partial
from pathlib import Path
from types import MethodType
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

import linewalker_core
from linewalker.base.lifecycle import EventLog
from linewalker.site.file import Site
from linewalker.site.monitor import MonitorSettings

_KEPT_EVENTS = 30
_FLOORS = "base signals site report network screening nodes tracking estimation kinds tightness"
_OURS = (*_FLOORS.split(), "monitor.calibrated", "monitor.corrections")
_PACKAGES = ("linewalker_core.", *(f"linewalker.{name}." for name in _OURS))
_SEQUENCES = {kind.__name__: kind for kind in (tuple, frozenset)}
_MAPPINGS = {kind.__name__: kind for kind in (dict, Counter, defaultdict)}
_FACTORIES = {kind.__name__: kind for kind in (list, dict, set, int, float, deque, Counter)}
_BY_ARGUMENTS: dict[type, Callable[[Any], list[Any]]] = {
    slice: lambda value: [value.start, value.stop, value.step],
    range: lambda value: [value.start, value.stop, value.step],
    complex: lambda value: [value.real, value.imag],
    array: lambda value: [value.typecode, value.tolist()],
    bytes: lambda value: [list(value)],
    bytearray: lambda value: [list(value)],
    type(Path()): lambda value: [str(value)],
}
_NUMBERS = "biufcU"  # the kinds of array that hold no pointers


class Unstorable(Exception):
    """The state holds what is not data, or the data is no state."""


def version_for(site: Site) -> str:
    """It changes with the code, the site's model and channels, and the files that those name."""
    settings = site.model_dump(mode="json", exclude={"name", "log", "monitor"})
    settings["renamed"] = site.monitor.renamed
    digest = hashlib.sha256(_code_digest() + json.dumps(settings, sort_keys=True).encode())
    folder = site.path.parent if site.path else Path()
    for value in site.system.model_dump(mode="json").values():
        if isinstance(value, str) and os.path.isfile(folder / value):  # noqa: PTH113 - any text
            with (folder / value).open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


@cache
def _code_digest() -> bytes:
    digest = hashlib.sha256()
    for folder in (Path(__file__).parents[1], Path(linewalker_core.__file__).parent):
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.digest()


def encode(root: Any) -> bytes:
    """Each log in it then forgets its older ended events, which would slow every later row."""
    writer = _Encoder()
    try:
        text = json.dumps(writer.write(root), separators=(",", ":")).encode()
    except RecursionError:
        raise Unstorable("it is nested too deeply") from None
    for log in writer.objects:
        if isinstance(log, EventLog):
            log.forget_ended(_KEPT_EVENTS)
    return zlib.compress(b"".join([text, b"\0", *writer.buffers]), 1)


def decode(data: bytes, site: Site) -> Any:
    try:
        text, _, buffers = zlib.decompress(data).partition(b"\0")
        return _Decoder(memoryview(buffers), site.monitor).read(json.loads(text))
    except Exception as error:  # whatever damaged data may lead to
        raise Unstorable(f"{type(error).__name__}: {error}") from error


def _name_of(thing: Any) -> str:
    name = f"{getattr(thing, '__module__', '')}:{getattr(thing, '__qualname__', thing)}"
    if _named(name) is not thing:
        raise Unstorable(f"it holds a {name}")
    return name


@cache
def _named(name: str) -> Any:
    """A class or function that one of our modules defines, and not one that it imports."""
    module, _, path = name.partition(":")
    if not f"{module}.".startswith(_PACKAGES) or "__" in name:
        raise Unstorable(f"it holds a {name}")
    found: Any = importlib.import_module(module)
    for part in path.split("."):
        found = getattr(found, part, None)
        if getattr(found, "__module__", None) != module:
            raise Unstorable(f"it holds a {name}")
    return found


@cache
def _cached_names(kind: Any) -> set[str]:
    members = (member for base in kind.__mro__ for member in vars(base).items())
    return {name for name, member in members if isinstance(member, cached_property)}


class _Encoder:
    """A value is itself if JSON has it, and else [tag, ...]. One met before is ["=", number]."""

    def __init__(self) -> None:
        self.objects: list[Any] = []  # which also keeps their ids from being used again
        self.buffers: list[bytes] = []
        self._numbers: dict[int, int] = {}

    def write(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if id(value) in self._numbers:
            return ["=", self._numbers[id(value)]]
        # A tuple is made after its parts, so it cannot be referred to from among them.
        if isinstance(value, tuple | frozenset):
            kind = type(value)
            name = kind.__name__ if kind in _SEQUENCES.values() else _name_of(kind)
            return ["tuple", name, *map(self.write, value)]
        if isinstance(value, np.generic):
            return ["scalar", value.dtype.str, self.write(value.item())]
        self._numbers[id(value)] = len(self.objects)
        self.objects.append(value)
        tag, *parts = self._parts(value)
        return [tag, *map(self.write, parts)]

    def _parts(self, value: Any) -> list[Any]:
        kind: Any = type(value)
        if kind in (list, set):
            return [kind.__name__, *value]
        if kind is deque:
            return ["deque", value.maxlen, *value]
        if kind in _MAPPINGS.values():
            pairs = (part for pair in value.items() for part in pair)
            return ["dict", kind.__name__, getattr(value, "default_factory", None), *pairs]
        if kind is np.ndarray:
            return self._array(value)
        if kind is np.recarray:
            return [
                "records",
                value.dtype.names,
                structured_to_unstructured(value, copy=True).view(np.ndarray).copy(),
            ]
        if kind in _BY_ARGUMENTS:
            return ["made", kind.__name__, *_BY_ARGUMENTS[kind](value)]
        if kind is np.random.Generator:
            return ["random", value.bit_generator.state]
        if kind is partial:
            return ["partial", value.func, value.args, value.keywords]
        if kind is MethodType:
            return ["method", value.__func__, value.__self__]
        if kind is MonitorSettings:  # it may hold secrets
            return ["monitor"]
        if isinstance(value, Enum):
            return ["enum", _name_of(kind), value.name]
        if hasattr(value, "__qualname__"):
            return ["name", value.__name__ if value in _FACTORIES.values() else _name_of(value)]
        name, state = _name_of(kind), value.__getstate__()
        if isinstance(state, dict) and not hasattr(value, "__setstate__"):
            state = {key: item for key, item in state.items() if key not in _cached_names(kind)}
        return ["object", name, state]

    def _array(self, value: np.ndarray) -> list[Any]:
        """A view stays a view, and the order in memory stays, as results can depend on both."""
        if value.dtype.kind == "O":
            return ["objects", value.shape, *value.flat]
        _dtype(value.dtype.str)
        head, base = [value.dtype.str, value.shape, bool(value.flags.writeable)], value.base
        if type(base) is np.ndarray and base.flags.forc and value.size:
            return ["view", *head, base, value.ctypes.data - base.ctypes.data, value.strides]
        order = "F" if np.isfortran(value) else "C"
        self.buffers.append(value.tobytes(order))  # type: ignore[arg-type]
        return ["array", *head, order]


class _Decoder:
    def __init__(self, buffers: memoryview, monitor: MonitorSettings) -> None:
        self._buffers, self._monitor = buffers, monitor
        self._objects: list[Any] = []

    def read(self, item: Any) -> Any:
        if not isinstance(item, list):
            return item
        tag, parts = item[0], map(self.read, item[1:])
        if tag == "=":
            if (known := self._objects[item[1]]) is None:
                raise Unstorable("it holds a method that holds itself")
            return known
        if tag == "tuple":
            name = next(parts)
            kind = _SEQUENCES.get(name)
            return kind(parts) if kind else tuple.__new__(_named(name), parts)
        if tag == "scalar":
            return np.array(self.read(item[2]), _dtype(item[1]))[()]
        number = len(self._objects)
        self._objects.append(None)
        # What can hold itself is known by its number before it is filled.
        for value in self._made(tag, parts):
            self._objects[number] = value
        return self._objects[number]

    def _made(self, tag: str, parts: Iterator[Any]) -> Iterator[Any]:
        value: Any
        if tag in ("list", "set", "deque"):
            yield (value := deque(maxlen=next(parts)) if tag == "deque" else _FACTORIES[tag]())
            (value.update if tag == "set" else value.extend)(parts)
        elif tag == "dict":
            kind, factory = _MAPPINGS[next(parts)], next(parts)
            yield (value := defaultdict(factory) if kind is defaultdict else kind())
            for key in parts:
                value[key] = next(parts)
        elif tag == "object":
            yield (value := object.__new__(_named(next(parts))))
            _fill(value, next(parts))
        else:
            yield self._whole([tag, *parts])

    def _whole(self, item: list[Any]) -> Any:
        match item:
            case "array", dtype, shape, writeable, order:
                value = np.frombuffer(self._buffers, _dtype(dtype), int(np.prod(shape)))
                self._buffers = self._buffers[value.nbytes :]
                value = value.reshape(shape, order=order).copy(order)
            case "view", dtype, shape, writeable, base, offset, strides:
                value = np.ndarray(shape, _dtype(dtype), base, offset, strides)
            case "objects", shape, *items:
                return np.fromiter(items, object, len(items)).reshape(shape)
            case "records", names, numbers:
                return unstructured_to_structured(numbers, names=names).view(np.recarray)
            case "made", name, *arguments:
                return next(kind for kind in _BY_ARGUMENTS if kind.__name__ == name)(*arguments)
            case "random", state:
                generator = np.random.default_rng()
                generator.bit_generator.state = state
                return generator
            case "partial", function, arguments, keywords:
                return partial(function, *arguments, **keywords)
            case "method", function, owner:
                return MethodType(function, owner)
            case ("monitor",):
                return self._monitor
            case "enum", name, member:
                return _named(name).__members__[member]
            case "name", name:
                return _FACTORIES.get(name) or _named(name)
            case _:
                raise Unstorable(f"it holds a {item[0]}")
        value.flags.writeable = writeable and value.flags.writeable
        return value


def _dtype(text: str) -> np.dtype[Any]:
    if (dtype := np.dtype(text)).kind not in _NUMBERS:
        raise Unstorable(f"it holds an array of {dtype}")
    return dtype


def _fill(value: Any, state: Any) -> None:
    if hasattr(value, "__setstate__"):
        value.__setstate__(state)
        return
    for attributes in state if isinstance(state, tuple) else [state]:  # with slots, two dicts
        for name, item in (attributes or {}).items():
            object.__setattr__(value, name, item)
