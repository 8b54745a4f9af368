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
from typing import IO, Any

import numpy as np

from linewalker.logs.binary import Table, batch_rows
from linewalker.logs.limits import Allowance
from linewalker.logs.names import has_role
from linewalker.logs.remarks import refusal
from linewalker.site.log import MAX_COLUMNS

_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8",
            13: "u8"}  # fmt: skip
_LEVEL_4_NUMBERS = ("f8", "f4", "i4", "i2", "u2", "u1")
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR, _DOUBLE, _UINT64, _OBJECT = 1, 2, 4, 6, 15, 17
_COMPLEX = 0x800
_MAX_TEXT = 100_000  # bytes of a name or a character array
_MAX_ARRAYS = 10 * MAX_COLUMNS
_DATENUMS = (7.2e5, 7.5e5)  # days from the year 0 to 1971 and to 2053


@dataclass
class _Array:
    file: IO[bytes]
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, int]

    def columns(self, start: int, stop: int) -> list[Any]:
        """Time runs along the longer side."""
        rows, columns = self.shape
        stop = min(stop, max(self.shape))
        if rows >= columns:
            return [self._read(i * rows + start, stop - start) for i in range(columns)]
        return list(self._read(start * rows, (stop - start) * rows).reshape(-1, rows).T)

    def _read(self, first: int, count: int) -> Any:
        self.file.seek(self.offset + first * self.dtype.itemsize)
        data = np.frombuffer(self.file.read(count * self.dtype.itemsize), self.dtype, count)
        return data.astype(self.dtype.newbyteorder("="))


@dataclass
class _Struct:
    """The file's variables, or a struct's fields."""

    name: str
    arrays: dict[str, _Array] = field(default_factory=dict)
    texts: dict[str, list[str]] = field(default_factory=dict)
    structs: list["_Struct"] = field(default_factory=list)


def is_level_4(start: bytes) -> bool:
    if len(start) < 22:
        return False
    form, _, _, imaginary, length = struct.unpack("<5I", start[:20])
    named = (
        1 < length < 100 and start[20:21].isalpha() and start[19 + length : 20 + length] == b"\0"
    )
    return form < 53 and imaginary < 2 and named


class _Reader:
    def __init__(self, order: str, scratch: IO[bytes], allowance: Allowance) -> None:
        self._order, self._scratch, self._allowance = order, scratch, allowance
        self._count = 0
        self.has_objects = False

    def _elements(self, file: IO[bytes], at: int, end: int) -> Iterator[tuple[int, int, int]]:
        """The type, the offset and the size of each."""
        while at + 8 <= end:
            file.seek(at)
            form, size = struct.unpack(f"{self._order}2I", file.read(8))
            if form >> 16:
                yield form & 0xFFFF, at + 4, min(form >> 16, 4)
                at += 8
            elif at + 8 + size > end:
                raise ValueError("it is cut short")
            else:
                yield form, at + 8, size
                at += 8 + size + (-size % 8 if form != _COMPRESSED else 0)

    def _bytes(self, file: IO[bytes], element: tuple[int, int, int]) -> bytes:
        file.seek(element[1])
        return file.read(min(element[2], _MAX_TEXT))

    def variables(self, file: IO[bytes], into: _Struct) -> None:
        for form, at, size in self._elements(file, 128, file.seek(0, os.SEEK_END)):
            source = file
            if form == _COMPRESSED:
                source = self._scratch
                form, at, size = next(self._elements(source, *self._inflate(file, at, size)))
            if form == _MATRIX:
                self._matrix(source, at, size, into)

    def _inflate(self, file: IO[bytes], at: int, size: int) -> tuple[int, int]:
        start, inflater = self._scratch.seek(0, os.SEEK_END), zlib.decompressobj()
        file.seek(at)
        for left in range(size, 0, -4096):
            data = inflater.decompress(file.read(min(left, 4096)))
            self._allowance.spend(self._scratch.write(data))
        return start, self._scratch.tell()

    def _matrix(self, file: IO[bytes], at: int, size: int, into: _Struct, name: str = "") -> None:
        self._count += 1
        if self._count > _MAX_ARRAYS:
            raise refusal(None, f"has more than the limit of {_MAX_ARRAYS} arrays")
        if not size:
            return
        parts = self._elements(file, at, at + size)
        (flags,) = struct.unpack_from(f"{self._order}I", self._bytes(file, next(parts)))
        kind = flags & 0xFF
        if kind >= _OBJECT - 1:
            self.has_objects = True
            return
        shape = np.frombuffer(self._bytes(file, next(parts)), f"{self._order}i4").tolist()
        name = self._bytes(file, next(parts)).decode("latin-1") or name
        count = math.prod(shape)
        if count <= 0 or not name:
            return
        if kind == _CELL:
            for _, inner, length in parts:
                self._matrix(file, inner, length, into, name)
        elif kind == _STRUCT:
            (width,) = struct.unpack_from(f"{self._order}I", self._bytes(file, next(parts)))
            listed = self._bytes(file, next(parts)).decode("latin-1")
            fields = [
                listed[i : i + width].partition("\0")[0] for i in range(0, len(listed), width)
            ]
            for i, (_, inner, length) in enumerate(parts):
                if i % len(fields) == 0:
                    number = f"_{i // len(fields) + 1}" * (count > 1)
                    into.structs.append(_Struct(name + number))
                self._matrix(file, inner, length, into.structs[-1], fields[i % len(fields)])
        elif kind == _CHAR:
            element = next(parts)
            wide = "utf-16-le" if self._order == "<" else "utf-16-be"
            text = self._bytes(file, element).decode(
                wide if element[0] in (4, 17) else "utf-8", "replace"
            )
            into.texts.setdefault(name, []).extend(_text_rows(text, shape[0]))
        elif _DOUBLE <= kind <= _UINT64 and not flags & _COMPLEX:
            form, offset, length = next(parts)
            dtype = np.dtype(self._order + _NUMBERS[form])
            if length != count * dtype.itemsize:
                raise ValueError("an array is not of its stated size")
            sides = [side for side in shape if side > 1]
            if len(sides) <= 2:
                name += f"_{self._count}" * (name in into.arrays)
                into.arrays[name] = _Array(file, offset, dtype, tuple([*sides, 1, 1][:2]))  # type: ignore[arg-type]


def _text_rows(text: str, rows: int) -> list[str]:
    return [text[i::rows].strip(" \0") for i in range(min(rows, MAX_COLUMNS))]


def _level_4(file: IO[bytes], into: _Struct) -> None:
    end, at = file.seek(0, os.SEEK_END), 0
    for _ in range(_MAX_ARRAYS):
        if file.seek(at) == end:
            return
        form, rows, columns, imaginary, length = struct.unpack("<5I", file.read(20))
        name = file.read(min(length, 100)).decode("latin-1").rstrip("\0")
        array = _Array(
            file, at + 20 + length, np.dtype(_LEVEL_4_NUMBERS[form // 10]), (rows, columns)
        )
        at = array.offset + rows * columns * array.dtype.itemsize * (2 if imaginary else 1)
        if at > end:
            raise ValueError("it is cut short")
        if form % 10 == 1 and 0 < rows * columns < _MAX_TEXT:
            codes = _Array(file, array.offset, array.dtype, (rows * columns, 1)).columns(
                0, _MAX_TEXT
            )
            into.texts[name] = _text_rows("".join(chr(int(code)) for code in codes[0]), rows)
        elif form % 10 == 0 and rows * columns and not imaginary:
            into.arrays[name] = array


def tables(path: Path, allowance: Allowance) -> Iterator[Table]:
    with path.open("rb") as file, TemporaryFile() as scratch:
        header, top = file.read(128), _Struct("")
        if header.startswith(b"MATLAB 7.3") or header.endswith((b"\0\2IM", b"\2\0MI")):
            raise refusal(None, "is a MAT-file of version 7.3; save it with the option -v7")
        reader = _Reader("<" if header.endswith(b"IM") else ">", scratch, allowance)
        if is_level_4(header):
            _level_4(file, top)
        else:
            reader.variables(file, top)
        found = list(_tables(top, {}))
        if reader.has_objects and not found:
            cause = "holds objects such as tables, which only MATLAB can read"
            raise refusal(None, f"{cause}; save their columns as arrays, or use writetimetable")
        yield from found


def _tables(scope: _Struct, stated: dict[str, str]) -> Iterator[Table]:
    """Arrays of one length are a table. A struct with times of its own has tables of its own."""
    preamble = stated | {name: texts[0] for name, texts in scope.texts.items() if len(texts) == 1}
    by_length: dict[int, list[tuple[_Array, list[str], list[str]]]] = {}
    waiting = [scope]
    for holder in waiting:
        for name, array in holder.arrays.items():
            if max(array.shape) == 1:
                preamble[name] = repr(float(array.columns(0, 1)[0][0]))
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
        batches = _batches([array for array, _, _ in arrays], length, batch_rows(len(names)))
        yield Table(scope.name, names, units, batches, dict(list(preamble.items())[:100]))


def _batches(arrays: list[_Array], length: int, rows: int) -> Iterator[list[Any]]:
    for start in range(0, length, rows):
        yield [column for array in arrays for column in array.columns(start, start + rows)]


def _describe(holder: _Struct, name: str, array: _Array) -> tuple[list[str], list[str]]:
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
    first = array.columns(0, 2)[0].astype(float)
    in_days = _DATENUMS[0] < first[0] < _DATENUMS[1] and 0 < first[1] - first[0] < 1
    if has_role(names[0], "time") and in_days and not stated[0]:
        stated[0] = "d"
    return names, stated
