"""Writes blocks as a CSV log that the reader takes back."""

import csv
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from linewalker.files import replacing
from linewalker.samples import Block
from linewalker.site.file import Site


def as_cell(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def write_log(path: Path, site: Site, blocks: Iterable[Block]) -> int:
    """`t` in seconds, then each channel in its own unit; returns the number of rows."""
    gains = np.array([scale.gain for scale in site.scales])
    offsets = np.array([scale.offset for scale in site.scales])
    row_format = "%.13g" + ",%.9g" * len(gains) + "\n"
    rows = 0
    with replacing(path) as file:
        header = ["t", *(as_cell(channel.name) for channel in site.channels)]
        csv.writer(file, lineterminator="\n").writerow(header)
        for block in blocks:
            table = np.column_stack([block.t_s, (block.values - offsets) / gains])
            file.write(
                "".join(row_format % tuple(row) for row in table.tolist()).replace("nan", "")
            )
            rows += len(block)
    return rows
