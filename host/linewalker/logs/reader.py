"""Reads a CSV log as blocks of samples."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from linewalker.errors import InputError, suggest
from linewalker.samples import Block
from linewalker.site.file import Site

_CHUNK_ROWS = 20000


def _seconds(cells: pd.Series) -> pd.Series:
    if cells.str.fullmatch(r"\d+:[\d.]+").any():
        parts = cells.str.extract(r"^(\d+):([\d.]+)$").astype(float)
        return parts[0] * 60 + parts[1]
    if cells.str.match(r"\d{4}[-/]").any():
        dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        return (dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    return cells


class Log:
    """Iterate once for the blocks; `rows` and `skipped_rows` count what has been read."""

    def __init__(self, site: Site, path: Path) -> None:
        self.rows = 0
        self.skipped_rows = 0
        self._site = site
        self._path = path

    def __iter__(self) -> Iterator[Block]:
        try:
            yield from self._blocks()
        except OSError as error:
            raise InputError(self._path, None, f"cannot be read: {error.strerror}") from None
        except (pd.errors.ParserError, pd.errors.EmptyDataError, UnicodeError) as error:
            raise InputError(self._path, None, f"is not a CSV log: {error}") from None
        if not self.rows:
            raise InputError(self._path, None, "has no row with a time in seconds")

    def _blocks(self) -> Iterator[Block]:
        gains = np.array([scale.gain for scale in self._site.scales])
        offsets = np.array([scale.offset for scale in self._site.scales])
        first, latest = None, -np.inf
        for chunk in pd.read_csv(self._path, chunksize=_CHUNK_ROWS):
            columns = [chunk.columns[0], *self._columns(list(chunk.columns))]
            if not pd.api.types.is_numeric_dtype(chunk[columns[0]]):
                chunk[columns[0]] = _seconds(chunk[columns[0]])
            table = chunk[columns].apply(pd.to_numeric, errors="coerce").to_numpy(float)
            before = np.fmax.accumulate(np.concatenate([[latest], table[:, 0]]))
            kept = table[table[:, 0] > before[:-1]]
            latest = before[-1]
            self.rows += len(kept)
            self.skipped_rows += len(table) - len(kept)
            if len(kept):
                first = kept[0, 0] if first is None else first
                yield Block.of(kept[:, 0] - first, kept[:, 1:] * gains + offsets)

    def _columns(self, header: list[str]) -> list[str]:
        for channel in self._site.channels:
            if channel.name not in header:
                cause = f'no column "{channel.name}"; {suggest(channel.name, header)}'
                raise InputError(self._path, "line 1", cause)
        return [channel.name for channel in self._site.channels]
