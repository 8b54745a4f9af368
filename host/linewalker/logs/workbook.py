"""An .xlsx workbook's sheets, as rows."""

import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from python_calamine import CalamineWorkbook

from linewalker.logs.limits import MAX_PACKING, damage_refused
from linewalker.logs.remarks import refusal

MAX_UNPACKED = 500_000_000
MAX_SHEETS = 100
_MAX_PART = 30_000_000  # of any part but a sheet, since those are held in memory


def open_workbook(path: Path, parts: list[zipfile.ZipInfo]) -> CalamineWorkbook:
    unpacked = sum(part.file_size for part in parts)
    packed = sum(part.compress_size for part in parts)
    held = sum(part.file_size for part in parts if "worksheets/" not in part.filename)
    if unpacked > min(MAX_UNPACKED, MAX_PACKING * packed + 10**6) or held > _MAX_PART:
        cause = f"unpacks to {unpacked / 1e6:.0f} MB, which is past the limit for this workbook"
        raise refusal(None, f"{cause}; save it as .csv")
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    if len(book.sheet_names) > MAX_SHEETS:
        raise refusal(None, f"has more than the limit of {MAX_SHEETS} sheets")
    return book


def sheet_rows(book: CalamineWorkbook, title: str) -> Iterator[list[Any]]:
    """From the sheet's first row and first column, though they be empty."""
    with damage_refused(".xlsx workbook"):
        sheet = book.get_sheet_by_name(title)
    return ([""] * sheet.start[1] + row for row in sheet.iter_rows()) if sheet.start else iter(())
