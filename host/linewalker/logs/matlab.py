"""A MAT-file's arrays as tables."""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from linewalker.logs.binary import Table, batch_rows
from linewalker.logs.limits import Allowance
from linewalker.logs.names import has_role
from linewalker.logs.remarks import refusal
from linewalker.site.log import MAX_COLUMNS

_PLAIN = {*range(1, 8), 9, 12, 13, 16, 17, 18}  # the types of element that hold numbers or text
_MATRIX, _COMPRESSED = 14, 15
_CHAR, _SPARSE, _UINT64, _OPAQUE, _COMPLEX = 4, 5, 15, 17, 0x800  # in an array's flags
_DATENUMS = (7.2e5, 7.5e5)  # days from the year 0 to 1971 and to 2053


@dataclass
class _Struct:
    """The file's variables, or a struct's fields. Time runs down each array."""

    name: str
    arrays: dict[str, Any] = field(default_factory=dict)
    texts: dict[str, list[str]] = field(default_factory=dict)
    structs: list["_Struct"] = field(default_factory=list)

    def add(self, name: str, value: Any) -> None:
        if not isinstance(value, np.ndarray) or not value.size:
            return
        if value.dtype.names:
            for n, record in enumerate(value.ravel("F"), 1):
                self.structs.append(inner := _Struct(name + f"_{n}" * (value.size > 1)))
                for key in value.dtype.names:
                    inner.add(key, record[key])
        elif value.dtype.kind == "O":
            for cell in value.ravel("F"):
                self.add(name, cell)
        elif value.dtype.kind == "U":
            self.texts.setdefault(name, []).extend(text.strip(" \0") for text in value.ravel())
        elif value.dtype.kind in "iuf" and (array := np.atleast_2d(value.squeeze())).ndim == 2:
            name += f"_{len(self.arrays)}" * (name in self.arrays)
            self.arrays[name] = array if len(array) >= array.shape[1] else array.T


def _checked(data: memoryview, order: str, allowance: Allowance) -> list[tuple[int, memoryview]]:
    """The elements. scipy.io trusts their types and sizes, and damage there crashes Python."""
    elements = []
    while len(data) >= 8:
        form, size = struct.unpack_from(f"{order}2I", data)
        form, size, start = (form & 0xFFFF, form >> 16, 4) if form >> 16 else (form, size, 8)
        padding = 0 if form == _COMPRESSED else -(start + size) % 8
        body, data = data[start : start + size], data[start + size + padding :]
        if len(body) < size or form not in (*_PLAIN, _MATRIX, _COMPRESSED):
            raise ValueError("it is damaged or cut short")
        if form == _COMPRESSED:
            inflater, whole = zlib.decompressobj(), bytearray()
            for at in range(0, size, 4096):
                whole += (piece := inflater.decompress(body[at : at + 4096]))
                allowance.spend(len(piece))
            _checked(memoryview(whole), order, allowance)
        elif form == _MATRIX and size:
            (_, head), (_, shape), *rest = _checked(body, order, allowance)
            flags, _ = struct.unpack(f"{order}2I", head)
            kind, sides = flags & 0xFF, np.frombuffer(shape, f"{order}u4", len(shape) // 4).tolist()
            due = [True] * (2 + 2 * (kind == _SPARSE) + bool(flags & _COMPLEX))
            misfit = _CHAR <= kind <= _UINT64 and [form in _PLAIN for form, _ in rest] != due
            if (
                misfit
                or kind not in (_SPARSE, _OPAQUE)
                and not (sides and math.prod(sides) <= size)
            ):
                raise ValueError("an array is not of its stated size")
        elements.append((form, body))
    return elements


def tables(path: Path, allowance: Allowance) -> Iterator[Table]:
    from scipy.io.matlab import MatlabOpaque, loadmat

    data, top = path.read_bytes(), _Struct("")
    if data[:10] == b"MATLAB 7.3" or data[124:128] in (b"\0\2IM", b"\2\0MI"):
        raise refusal(None, "is a MAT-file of version 7.3; save it with the option -v7")
    if data[:6] == b"MATLAB":
        _checked(memoryview(data)[128:], "<" if data[126:128] == b"IM" else ">", allowance)
    variables = loadmat(path, appendmat=False)
    for name, value in variables.items():
        if not name.startswith("__") and not isinstance(value, MatlabOpaque):
            top.add(name, value)
    found = list(_tables(top, {}))
    if not found and any(isinstance(value, MatlabOpaque) for value in variables.values()):
        cause = "holds objects such as tables, which only MATLAB can read"
        raise refusal(None, f"{cause}; save their columns as arrays, or use writetimetable")
    yield from found


def _tables(scope: _Struct, stated: dict[str, str]) -> Iterator[Table]:
    """Arrays of one length are a table. A struct with times of its own has tables of its own."""
    preamble = stated | {name: texts[0] for name, texts in scope.texts.items() if len(texts) == 1}
    by_length: dict[int, list[tuple[Any, list[str], list[str]]]] = {}
    waiting = [scope]
    for holder in waiting:
        for name, array in holder.arrays.items():
            if max(array.shape) == 1:
                preamble[name] = repr(float(array[0, 0]))
            elif min(array.shape) <= MAX_COLUMNS:
                described = array, *_describe(holder, name, array)
                by_length.setdefault(max(array.shape), []).append(described)
        for inner in holder.structs:
            if any(has_role(name, "time") and max(a.shape) > 1 for name, a in inner.arrays.items()):
                yield from _tables(inner, preamble)
            else:
                waiting.append(inner)
    for length, arrays in by_length.items():
        arrays.sort(key=lambda described: not has_role(described[1][0], "time"))
        names = [name for _, names, _ in arrays for name in names]
        units = [unit for _, _, units in arrays for unit in units]
        whole = np.hstack([array for array, _, _ in arrays], dtype=float)
        batches = (part.T for part in np.array_split(whole, 1 + length // batch_rows(len(names))))
        yield Table(scope.name, names, units, batches, dict(list(preamble.items())[:100]))


def _describe(holder: _Struct, name: str, array: Any) -> tuple[list[str], list[str]]:
    """The names and the units of an array's columns, from the texts beside it."""
    width = min(array.shape)
    fitting = {key: texts for key, texts in holder.texts.items() if len(texts) == width}
    alone = width > 1 or has_role(name, "value")
    units, labels = [], []
    for key, texts in fitting.items():
        own = key.startswith(name) and has_role(key.removeprefix(name), "unit")
        if own or (alone and has_role(key, "unit")):
            units.append(texts)
        elif alone and all(texts) and (width > 1 or has_role(key, "tag")):
            labels.append(texts)
    if labels:
        names = labels[0]
    elif width > 1:
        names = [f"{name}_{i + 1}" for i in range(width)]
    else:
        names = [holder.name if alone and holder.name else name]
    stated = list(units[0]) if units else [""] * width
    first = array[:2, 0].astype(float)
    in_days = _DATENUMS[0] < first[0] < _DATENUMS[1] and 0 < first[1] - first[0] < 1
    if has_role(names[0], "time") and in_days and not stated[0]:
        stated[0] = "d"
    return names, stated
