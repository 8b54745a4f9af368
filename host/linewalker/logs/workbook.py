"""An .xlsx workbook's sheets, written out as text so that they are read like any other log."""

import csv
import zipfile
from collections.abc import Callable
from datetime import date, time, timedelta
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from linewalker.logs.limits import MAX_PACKING, damage_refused
from linewalker.logs.remarks import refusal

MAX_UNPACKED = 500_000_000
MAX_SHEETS = 100
_MAX_PART = 30_000_000  # of any part but a sheet, since those are held in memory


def sheets(path: Path) -> dict[str, Callable[[], Any]]:
    """By title, what reads each."""
    from python_calamine import CalamineWorkbook

    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    if len(book.sheet_names) > MAX_SHEETS:
        raise refusal(None, f"has more than the limit of {MAX_SHEETS} sheets")
    return {title: partial(book.get_sheet_by_name, title) for title in book.sheet_names}


def check_size(parts: list[zipfile.ZipInfo]) -> None:
    unpacked = sum(part.file_size for part in parts)
    packed = sum(part.compress_size for part in parts)
    held = sum(part.file_size for part in parts if "worksheets/" not in part.filename)
    if unpacked > min(MAX_UNPACKED, MAX_PACKING * packed + 10**6) or held > _MAX_PART:
        cause = f"unpacks to {unpacked / 1e6:.0f} MB, which is past the limit for this workbook"
        raise refusal(None, f"{cause}; save it as .csv")


def write_sheet(read: Callable[[], Any], path: Path, rows: int | None = None) -> None:
    """A row of the sheet becomes the line of the same number."""
    with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        with damage_refused(".xlsx workbook"):
            writer, sheet = csv.writer(file, delimiter="\t"), read()
        for row in islice(sheet.iter_rows(), rows) if sheet.start else ():
            cells = [""] * sheet.start[1] + list(map(_as_text, row))
            writer.writerow(cells if any(cells) else [])


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        # With an exponent, the point cannot be taken for a thousands separator.
        text = repr(cell).removesuffix(".0")
        return f"{text}e0" if "." in text and "e" not in text else text
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        return f"{cell.days} days {timedelta(0, cell.seconds, cell.microseconds)}"
    return " ".join(str(cell).split())
