"""Rewrites as a table the lines that name their own values: a serial monitor's, and JSON."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from linewalker.logs.limits import check_columns
from linewalker.logs.names import find_columns, key
from linewalker.logs.text import HEAD_ROWS, Text, is_value, write_rows
from linewalker.sources import payload

_STAMP = r"(?:\d{4}-\d\d-\d\d[ T])?\d\d:\d\d:\d\d(?:\.\d+)?Z?"
_NAME = r"[^\W\d][\w.-]{0,99}(?: ?[(\[][^)\]]{1,20}[)\]])?"
_ARROW = re.compile(rf"(?:\[?({_STAMP})(?:\] ?| -?> ?|\s(?={_NAME} ?[:=] *-?\d)))?>?(.*)")
# After a mere space a label is one word, as the word before it may be a unit.
_LABEL = re.compile(rf"((?:(?:^|(?<=[,;\t|])) ?(?:[^\W\d]{{1,30}} ){{0,3}}|(?<= )){_NAME}) ?[:=]")
_WORD = re.compile(r"[^\s,;|]*(?:,\d+\b)?")
_OBJECT = re.compile(r"""\s*\{\s*["']""")
_JUDGED, _GARBLED = 20, ("garbled",)  # the lines that show the form; a damaged line's label
Record = dict[tuple[str, ...], Any]  # by a path of keys, or by a column's number


def as_table(text: Text, names: Sequence[str], path: Path) -> Text:
    """Any other text is returned as it is. Each line keeps its number."""
    last = list(filter(any, islice(_lines(text), HEAD_ROWS)))[-_JUDGED:]
    arrows = sum(bool(stamp) for stamp, _ in last)
    labelled = sum(bool(_labels(rest)) for _, rest in last)
    embedded = sum(any(map(_OBJECT.match, row)) for row in text.head.rows[-len(last) :])
    whole = 2 * labelled > len(last) and not text.aligned
    if not whole and 2 * arrows > len(last):
        return Text(write_rows(path, map(_stamped_cells, _lines(text))), aligned=True)
    plain = names and any(all(find_columns(names, row)) for row in text.head.rows[:_JUDGED])
    if not whole and (2 * embedded <= len(last) or plain):
        return text
    records = _from_lines if whole else _from_cells
    paths = list(dict.fromkeys(one for record in records(text) for one in record))
    check_columns(len(paths), "labels")
    owners = Counter(one[n:] for one in paths for n in range(len(one)))
    header = [_heading(one, owners, names) for one in paths]
    rows = chain([header], (map(record.get, paths) for record in records(text)))
    return Text(write_rows(path, rows), aligned=True, first_line=0)


def _lines(text: Text) -> Iterator[tuple[str, str]]:
    """The time that a serial monitor put before each, if any, and the rest."""
    return (_ARROW.findall(line.strip())[0] for lines, _ in text.lines() for line in lines)


def _stamped_cells(line: tuple[str, str]) -> list[str]:
    cells = line[1].split(next((mark for mark in ";\t|," if mark in line[1]), None))
    return [line[0] if any(map(is_value, cells)) else "received", *cells]


def _labels(line: str) -> Record:
    """Of a line that is one JSON object, or that starts as "p_in:7.9"."""
    if _OBJECT.match(line):
        return _flattened(line.rstrip(","))
    before, *parts = (part.strip(" \t,;|") for part in _LABEL.split(line))
    values = [text if is_value(text) else _WORD.findall(text)[0] for text in parts[1::2]]
    pairs = zip(zip(parts[::2]), values, strict=True)
    return dict(pairs) if not before and any(map(is_value, values)) else {}


def _flattened(cell: str) -> Record:
    return dict(payload.leaves(payload.parse(cell if '"' in cell else cell.replace("'", '"'))))


def _from_lines(text: Text) -> Iterator[Record]:
    """Labels on lines of their own are one row, until one comes again."""
    held: Record = {}
    for n, (stamp, rest) in enumerate(_lines(text)):
        record = _labels(rest) or ({_GARBLED: "?"} if held and re.search(r"\d", rest) else {})
        again = _GARBLED in held | record or not record.keys().isdisjoint(held)
        yield from [held if again else {}] * (n > 0)
        held = ({("received",): stamp} if stamp else {}) | ({} if again else held) | record
    yield held


def _from_cells(text: Text) -> Iterator[Record]:
    rows = text.head.rows
    first = next(i for i, row in enumerate(rows) if any(map(_OBJECT.match, row)))
    header = next((row for row in rows[:first][::-1] if not any(map(is_value, row))), [])
    for row in (row for cells, _ in text.batches() for row in cells.rows):
        record: Record = {}
        for i, cell in enumerate(row if any(map(is_value, row)) or row not in rows[:first] else ()):
            name = header[i] if i < len(header) else ""
            inner = _flattened(cell) if _OBJECT.match(cell) else {(): cell}
            record |= {(str(i), name, *path): leaf for path, leaf in inner.items() if leaf != ""}
        yield record


def _heading(path: tuple[str, ...], owners: Counter[tuple[str, ...]], names: Sequence[str]) -> str:
    """The end of its path that is a channel's name, or else the shortest that is its own."""
    ends = [path[-n:] for n in range(1, len(path) + 1)]
    named = [end for end in ends if key(".".join(end)) in map(key, names)]
    own = [end for end in ends if owners[end] == 1]
    return ".".join((named or own or ends)[0])
