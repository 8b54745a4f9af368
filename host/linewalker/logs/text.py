"""Delimited text, in whatever encoding and with whatever separator, as rows of cells."""

import csv
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import date, time, timedelta
from io import TextIOWrapper
from pathlib import Path

import numpy as np

from linewalker.base.encoding import encoding_of
from linewalker.base.stamps import form_of
from linewalker.logs.cells import Cells, EvenCells
from linewalker.logs.limits import check_columns
from linewalker.logs.numbers import is_number, split_reading
from linewalker.logs.remarks import NoChannel, refusal
from linewalker.logs.shares import MOST

MAX_LINE = 130_000  # characters; the csv module takes cells a little longer
HEAD_ROWS = 500
_BATCH = 500_000  # characters
_LINES_A_ROW = 100
_SEPARATORS = ";\t|, "  # the first wins a tie: "0,5;6,1" has two numbers by either mark


def is_value(cell: str) -> bool:
    return is_number(cell) or form_of(cell) is not None or split_reading(cell) is not None


class Text:
    """`names` are expected in the file, and choose among code pages.

    Text that is `aligned` was written from a sheet, with tabs, so no cell can be out of place.
    """

    def __init__(
        self, path: Path, names: Sequence[str] = (), *, aligned: bool = False, first_line: int = 1
    ) -> None:
        self._path, self.aligned, self._first_line = path, aligned, first_line
        with path.open("rb") as file:
            self._encoding = encoding_of(file.read(_BATCH), names)
        if not self._encoding:
            raise refusal(None, "is neither text nor any other form of log that is read", NoChannel)
        lines = [line for line in next(self.lines(), ([], False))[0] if line.strip()]
        if not lines:
            raise refusal(None, "is empty", NoChannel)
        self.separator = "\t" if aligned else _separator(lines[:HEAD_ROWS][-30:])
        first = next(self.batches())[0]
        kept = [i for i, row in enumerate(first.rows) if "".join(row).strip()][:HEAD_ROWS]
        self.head = Cells(first.lines[kept], [first.rows[i] for i in kept])
        for line, row in zip(self.head.lines, self.head.rows, strict=True):
            check_columns(len(row), line=line)

    def batches(
        self, progress: Callable[[float], object] | None = None
    ) -> Iterator[tuple[Cells, bool]]:
        """From the top, at each call; with each, whether the file stops in it with no line end."""
        first = self._first_line
        for lines, unfinished in self.lines(progress):
            yield _split(lines, first, self.separator), unfinished
            first += len(lines)

    def lines(
        self, progress: Callable[[float], object] | None = None
    ) -> Iterator[tuple[list[str], bool]]:
        size, count = self._path.stat().st_size, 0
        with self._path.open("rb") as raw, TextIOWrapper(raw, self._encoding, "replace") as file:
            while text := file.read(_BATCH):
                text += file.readline(MAX_LINE + 1)
                # Ctrl-Z ends some DOS files; a mark comes along when files are joined.
                lines = text.replace("\x1a", "").replace("\ufeff", "").split("\n")
                if max(map(len, lines)) > MAX_LINE:
                    line = count + 1 + [len(line) > MAX_LINE for line in lines].index(True)
                    raise refusal(line, f"is longer than the limit of {MAX_LINE} characters")
                if not (unfinished := bool(lines[-1])):
                    lines.pop()
                if lines:
                    yield lines, unfinished
                count += len(lines)
                if progress:
                    progress(min(raw.tell() / size, 1.0))


def write_rows(path: Path, rows: Iterable[Iterable[object]]) -> Path:
    """As `aligned` text, a line for each row."""
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        texts = (list(map(cell_text, row)) for row in rows)
        csv.writer(file, delimiter="\t").writerows(cells * any(cells) for cells in texts)
    return path


def cell_text(cell: object) -> str:
    if isinstance(cell, float):
        # With an exponent, the point cannot be taken for a thousands separator.
        text = repr(cell).removesuffix(".0")
        return f"{text}e0" if "." in text and "e" not in text else text
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        return f"{cell.days} days {timedelta(0, cell.seconds, cell.microseconds)}"
    text = json.dumps(cell, default=str) if isinstance(cell, dict) else str(cell)
    return "" if cell is None else " ".join(text.split())


def _reader(lines: Sequence[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    if separator == " ":
        lines = [line.removeprefix("# ").strip(" ") for line in lines]
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _split(lines: list[str], first: int, separator: str) -> Cells:
    numbers = first + np.arange(len(lines))
    text = separator.join(lines)
    even = len({line.count(separator) for line in lines}) == 1
    if even and separator != " " and '"' not in text:
        return EvenCells(numbers, text.split(separator))
    with suppress(csv.Error):
        if len(rows := list(_reader(lines, separator))) == len(lines):
            return Cells(numbers, rows)
    by_start = dict(_rows_singly(lines, separator))
    return Cells(numbers[list(by_start)], list(by_start.values()))


def _separator(lines: Sequence[str]) -> str:
    counts = {mark: _count_values(lines, mark) for mark in _SEPARATORS}
    if max(counts.values()) > len(lines):
        return max(counts, key=counts.__getitem__)
    # Too few values to go by; a comma is also the likeliest to stand inside a cell.
    return next((mark for mark in "\t;|" if all(mark in line for line in lines[-3:])), ",")


def _count_values(lines: Sequence[str], separator: str) -> int:
    """Cells that are numbers or times. Spaces also stand inside cells, so they must win clearly."""
    cells = [cell for line in lines for cell in next(_reader([line[:2000]], separator), [])]
    count = sum(is_value(cell) and not cell.endswith(",") for cell in cells)
    return 0 if separator == " " and count < MOST * len(cells) else count


def _rows_singly(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """A quoted cell may span lines, but a stray quote must not swallow the rows after it."""
    i = 0
    while i < len(lines):
        row, length = next(_reader(lines[i : i + 1], separator), []), 1
        if lines[i].count('"') % 2:
            with suppress(csv.Error):
                ended = [f"{line}\n" for line in lines[i : i + _LINES_A_ROW]]
                whole = next(_reader(ended, separator, strict=True))
                spanning = "".join(cell for cell in whole if "\n" in cell)
                if spanning.count(separator) < len(whole) - 1:
                    row, length = whole, 1 + spanning.count("\n")
        yield i, row
        i += length
