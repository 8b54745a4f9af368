"""A MAT-file's arrays as tables.

scipy.io holds every variable whole. Here only the arrays' places are read, and then their rows a
batch at a time. The layout is that of MathWorks' "MAT-File Format", levels 4 and 5.
"""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, NamedTuple

import numpy as np

from linewalker.logs.binary import BinaryTable
from linewalker.logs.limits import Allowance
from linewalker.logs.names import has_role
from linewalker.logs.remarks import refusal
from linewalker.logs.spool import batch_rows
from linewalker.logs.text import MAX_LINE
from linewalker.site.log import MAX_COLUMNS

_NUMBERS = dict(zip((1, 2, 3, 4, 5, 6, 7, 9, 12, 13), "bBhHiIfdqQ", strict=True))
_LEVEL_4_NUMBERS = "dfihHB"
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR, _DOUBLE, _UINT64 = 1, 2, 4, 6, 15  # classes; later ones are objects
_COMPLEX = 0x800
_MAX_ARRAYS = 10 * MAX_COLUMNS
_DATENUMS = (7.2e5, 7.5e5)  # days from the year 0 to 1971 and to 2053


class _Array(NamedTuple):
    file: Any
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    def columns(self, start: int, stop: int) -> Any:
        """Time runs along the longer side. It is mapped afresh, so that no page stays in memory."""
        whole = np.memmap(self.file, self.dtype, "r", self.offset, self.shape, "F")
        part = (whole.T if self.shape[0] >= self.shape[1] else whole)[:, start:stop]
        return np.array(part, self.dtype.newbyteorder("="), order="C")


class _Element(NamedTuple):
    file: IO[bytes]
    form: int
    at: int
    size: int

    def read(self) -> bytes:
        self.file.seek(self.at)
        return self.file.read(min(self.size, MAX_LINE))


@dataclass
class _Struct:
    """The file's variables, or a struct's fields."""

    name: str
    arrays: dict[str, _Array] = field(default_factory=dict)
    texts: dict[str, list[str]] = field(default_factory=dict)
    structs: list["_Struct"] = field(default_factory=list)

    def add_text(self, name: str, text: str, rows: int) -> None:
        lines = (text[i::rows].strip(" \0") for i in range(min(rows, MAX_COLUMNS)))
        self.texts.setdefault(name, []).extend(lines)


class _Level5:
    def __init__(self, order: str, scratch: IO[bytes], allowance: Allowance) -> None:
        self._order, self._scratch, self._allowance = order, scratch, allowance
        self._count, self.has_objects = 0, False

    def elements(self, file: IO[bytes], at: int, end: int) -> Iterator[_Element]:
        while file.seek(at) + 8 <= end:
            form, size = struct.unpack(f"{self._order}2I", file.read(8))
            if form >> 16:
                yield _Element(file, form & 0xFFFF, at + 4, min(form >> 16, 4))
                at += 8
            elif at + 8 + size > end:
                raise ValueError("it is cut short")
            elif form == _COMPRESSED:
                yield self._inflated(file, size)
                at += 8 + size
            else:
                yield _Element(file, form, at + 8, size)
                at += 8 + size + -size % 8

    def _inflated(self, file: IO[bytes], size: int) -> _Element:
        if file is self._scratch:
            raise ValueError("it is packed twice")
        start, inflater = self._scratch.seek(0, os.SEEK_END), zlib.decompressobj()
        for left in range(size, 0, -4096):
            data = inflater.decompress(file.read(min(left, 4096)))
            self._allowance.spend(self._scratch.write(data))
        return next(self.elements(self._scratch, start, self._scratch.tell()))

    def read(self, matrix: _Element, into: _Struct, name: str = "") -> None:
        self._count += 1
        if self._count > _MAX_ARRAYS:
            raise refusal(None, f"has more than the limit of {_MAX_ARRAYS} arrays")
        if not matrix.size or matrix.form != _MATRIX and not name:
            return
        parts = self.elements(matrix.file, matrix.at, matrix.at + matrix.size)
        flags = self._integers(next(parts))[0]
        if (kind := flags & 0xFF) > _UINT64:
            self.has_objects = True
            return
        shape, name = self._integers(next(parts)), next(parts).read().decode("latin-1") or name
        if (count := math.prod(shape)) <= 0 or not name:
            return
        if kind == _CELL:
            for part in parts:
                self.read(part, into, name)
        elif kind == _STRUCT:
            width, listed = self._integers(next(parts))[0], next(parts).read().decode("latin-1")
            fields = [listed[i : i + width].split("\0")[0] for i in range(0, len(listed), width)]
            for i, part in enumerate(parts):
                if i % len(fields) == 0:
                    into.structs.append(_Struct(name + f"_{i // len(fields) + 1}" * (count > 1)))
                self.read(part, into.structs[-1], fields[i % len(fields)])
        elif kind == _CHAR:
            text, wide = next(parts), "utf-16-le" if self._order == "<" else "utf-16-be"
            encoding = wide if text.form in (4, 17) else "utf-8"
            into.add_text(name, text.read().decode(encoding, "replace"), shape[0])
        elif kind >= _DOUBLE and not flags & _COMPLEX:
            data = next(parts)
            dtype = np.dtype(self._order + _NUMBERS[data.form])
            if data.size != count * dtype.itemsize:
                raise ValueError("an array is not of its stated size")
            if len(sides := [side for side in shape if side > 1]) <= 2:
                name += f"_{self._count}" * (name in into.arrays)
                into.arrays[name] = _Array(data.file, data.at, dtype, (*sides, 1, 1)[:2])

    def _integers(self, element: _Element) -> list[int]:
        return np.frombuffer(element.read(), f"{self._order}i4").tolist()


def _level_4(file: IO[bytes], end: int, into: _Struct) -> None:
    at = 0
    for _ in range(_MAX_ARRAYS):
        if file.seek(at) == end:
            return
        form, rows, columns, imaginary, length = struct.unpack("<5I", file.read(20))
        name = file.read(min(length, 100)).decode("latin-1").rstrip("\0")
        start, dtype = at + 20 + length, np.dtype(_LEVEL_4_NUMBERS[form // 10])
        at = start + rows * columns * dtype.itemsize * (2 if imaginary else 1)
        if at > end:
            raise ValueError("it is cut short")
        if form % 10 == 1 and 0 < rows * columns < MAX_LINE:
            (codes,) = _Array(file, start, dtype, (rows * columns, 1)).columns(0, MAX_LINE)
            into.add_text(name, "".join(chr(int(code)) for code in codes), rows)
        elif form % 10 == 0 and rows * columns and not imaginary:
            into.arrays[name] = _Array(file, start, dtype, (rows, columns))


def tables(path: Path, allowance: Allowance) -> Iterator[BinaryTable]:
    with path.open("rb") as file, TemporaryFile() as scratch:
        header, end, top = file.read(128), file.seek(0, os.SEEK_END), _Struct("")
        if header.startswith(b"MATLAB 7.3") or header.endswith((b"\0\2IM", b"\2\0MI")):
            raise refusal(None, "is a MAT-file of version 7.3; save it with the option -v7")
        reader = _Level5("<" if header.endswith(b"IM") else ">", scratch, allowance)
        if header.startswith(b"MATLAB"):
            for variable in reader.elements(file, len(header), end):
                reader.read(variable, top)
        else:
            _level_4(file, end, top)
        found = list(_tables(top, {}))
        if reader.has_objects and not found:
            cause = "holds objects such as tables, which only MATLAB can read"
            raise refusal(None, f"{cause}; save their columns as arrays, or use writetimetable")
        yield from found


def _tables(scope: _Struct, stated: dict[str, str]) -> Iterator[BinaryTable]:
    """Arrays of one length are a table. A struct with times of its own has tables of its own."""
    preamble = stated | {name: texts[0] for name, texts in scope.texts.items() if len(texts) == 1}
    by_length: dict[int, list[tuple[list[str], list[str], _Array]]] = {}
    waiting = [scope]
    for holder in waiting:
        for name, array in holder.arrays.items():
            if max(array.shape) == 1:
                preamble[name] = repr(float(array.columns(0, 1)[0, 0]))
            elif min(array.shape) <= MAX_COLUMNS:
                by_length.setdefault(max(array.shape), []).append((*_describe(holder, name), array))
        for inner in holder.structs:
            if any(has_role(name, "time") and max(a.shape) > 1 for name, a in inner.arrays.items()):
                yield from _tables(inner, preamble)
            else:
                waiting.append(inner)
    for described in by_length.values():
        described.sort(key=lambda one: not has_role(one[0][0], "time"))
        names, units, arrays = zip(*described, strict=True)
        batches, stating = _batches(arrays), list(preamble.items())[:100]
        yield BinaryTable(scope.name, sum(names, []), sum(units, []), batches, stating)


def _batches(arrays: tuple[_Array, ...]) -> Iterator[list[Any]]:
    rows = batch_rows(sum(min(array.shape) for array in arrays))
    for start in range(0, max(arrays[0].shape), rows):
        yield [column for array in arrays for column in array.columns(start, start + rows)]


def _describe(holder: _Struct, name: str) -> tuple[list[str], list[str]]:
    """The names and the units of an array's columns, from the texts beside it."""
    width = min(holder.arrays[name].shape)
    alone = width > 1 or has_role(name, "value")
    names = [f"{name}_{i + 1}" for i in range(width)]
    names, units = names if width > 1 else [alone and holder.name or name], [""] * width
    for key, texts in reversed(holder.texts.items()):
        own = key.startswith(name) and has_role(key.removeprefix(name), "unit")
        if len(texts) == width and (own or (alone and has_role(key, "unit"))):
            units = list(texts)
        elif len(texts) == width and alone and all(texts) and (width > 1 or has_role(key, "tag")):
            names = texts
    day, then = holder.arrays[name].columns(0, 2)[0].astype(float)
    if has_role(names[0], "time") and _DATENUMS[0] < day < _DATENUMS[1] and 0 < then - day < 1:
        units[0] = units[0] or "d"
    return names, units
