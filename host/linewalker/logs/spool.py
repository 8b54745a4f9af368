"""Rows of numbers kept in a temporary file, so that a log of any length can be gone over twice."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from tempfile import SpooledTemporaryFile

import numpy as np

from linewalker.base.samples import Floats

# A row is a time in seconds, the line of the log that it came from, then values.
TIME, LINE, VALUES = 0, 1, slice(2, None)
_CHUNK_CELLS = 120_000  # that any step of reading a log holds at a time
_BYTES_IN_MEMORY = 100_000


def batch_rows(columns: int) -> int:
    return max(_CHUNK_CELLS // max(columns, 1), 1)


class _File(SpooledTemporaryFile[bytes]):
    def __del__(self) -> None:
        self.close()


class Spool:
    """One made `after` another shares its file, so that many tables do not take many files."""

    def __init__(
        self, values: int, chunks: Iterable[Floats] = (), after: "Spool | None" = None
    ) -> None:
        self.width, self.chunk_rows = 2 + values, batch_rows(2 + values)
        self._file: _File = _File(_BYTES_IN_MEMORY) if after is None else after._file
        self._start: int = 0 if after is None else after._stop
        self._stop: int = self._start
        for rows in chunks:
            self.append(rows)

    def __len__(self) -> int:
        return self._stop - self._start

    def append(self, rows: Floats) -> None:
        self.overwrite(rows, len(self))
        self._stop += len(rows)

    def overwrite(self, rows: Floats, first: int = 0) -> None:
        self._file.seek(8 * self.width * (self._start + first))
        self._file.write(rows.astype(np.float64, copy=False).tobytes())

    def __getitem__(self, rows: slice) -> Floats:
        start, stop, _ = rows.indices(len(self))
        self._file.seek(8 * self.width * (self._start + start))
        data = self._file.read(8 * self.width * max(stop - start, 0))
        return np.frombuffer(data).reshape(-1, self.width).copy()

    def time(self, row: int) -> float:
        return float(self[row : row + 1 or None][0, TIME])

    def first_from(self, t_s: float) -> int:
        """The first row at or after this time, if the rows are in order."""
        return bisect_left(range(len(self)), t_s, key=self.time)

    def trim(self, first: int, last: int) -> None:
        """Forget this many rows at each end."""
        self._start += first
        self._stop -= last

    def chunks(self, backwards: bool = False, overlap: int = 0, first: int = 0) -> Iterator[Floats]:
        way = -1 if backwards else 1
        for start in range(first, len(self), self.chunk_rows)[::way]:
            yield self[start : start + self.chunk_rows + overlap][::way]
