"""Reads pandas DataFrames as blocks of samples."""

from typing import Any

import numpy as np

from linewalker.base.errors import InputError, suggest
from linewalker.base.samples import Block, Floats
from linewalker.logs.flags import Codes, Flag, table_flags
from linewalker.logs.grid import CellGrid
from linewalker.logs.names import find_columns, speaks_of_time
from linewalker.logs.remarks import Remarks
from linewalker.logs.spool import batch_rows
from linewalker.logs.stated import check_heading, conversion
from linewalker.site.conversion import Conversion
from linewalker.site.file import Site
from linewalker.site.log import TIME_UNITS_S


def _refusal(place: str | None, cause: str) -> InputError:
    return InputError("DataFrame", place, cause)


class Frames:
    """Each frame continues the one before. Unlike a file's, its times are never repaired."""

    def __init__(self, site: Site) -> None:
        self.rows = 0
        self.remarks = Remarks(settled=site.log.units)
        self._site = site
        self._origin: Any = None
        self._latest_s = -np.inf
        self._header: list[str] = []
        self._flags: list[list[Flag]] = []
        self._conversions: dict[int, Conversion | None] = {}

    def blocks(self, frame: Any) -> list[Block]:
        if not hasattr(frame, "iloc") or frame.ndim != 2:
            raise InputError(None, None, f"expected a pandas DataFrame, not {type(frame).__name__}")
        if not len(frame):
            return []
        header = [str(name) for name in frame.columns]
        columns = self._find([channel.name for channel in self._site.channels], header)
        origin, t_s = self._seconds(frame, header, columns)
        late = np.flatnonzero(~(np.diff(t_s, prepend=self._latest_s) > 0) | np.isinf(t_s))
        if len(late):
            raise _refusal(f"row {late[0]}", "its time is missing, or no later than the one before")
        readings = np.column_stack([_numbers(frame.iloc[:, i], header[i]) for i in columns])
        try:
            if header != self._header:
                self._read_header(frame, header, columns)
            self._unflag(frame, readings)
            for i, values in enumerate(readings.T):
                if i not in self._conversions:
                    self._conversions[i] = conversion(self._site, i, self.remarks, values)
                if convert := self._conversions[i]:
                    readings[:, i] = convert(values, t_s)
        except InputError as error:
            raise _refusal(None, error.cause) from None
        whole = Block.of(t_s, self._site.to_si(readings))
        self._origin, self._latest_s = origin, t_s[-1]
        self.rows += len(whole)
        rows = batch_rows(readings.shape[1])
        return [whole[row : row + rows] for row in range(0, len(whole), rows)]

    def _read_header(self, frame: Any, header: list[str], columns: list[int]) -> None:
        for channel, column in zip(self._site.channels, columns, strict=True):
            check_heading(channel, header[column], None, self.remarks)
        head = [list(map(str, row)) for row in frame.head(50).itertuples(index=False)]
        timed = [i for i, name in enumerate(header) if speaks_of_time(name)]
        free = [i for i in range(len(header)) if i not in (*columns, *timed)]
        self._flags = table_flags(CellGrid(header, 0, [], [], head, 0), columns, free)
        self._header = header

    def _unflag(self, frame: Any, readings: Floats) -> None:
        codes, numbered = Codes(), []
        for i, flags in enumerate(self._flags):
            for flag in flags:
                places, cells = frame.iloc[:, flag.column].factorize(use_na_sentinel=False)
                numbers = codes.numbered(flag, places, list(map(str, cells)), readings[:, i])
                numbered.append((i, numbers))
        # A frame may be a few rows, all of them bad, so nothing is guessed from it.
        good = codes.decide(self._site.log, self.remarks, whole=False)
        for i, numbers in numbered:
            readings[~good[numbers.astype(int)], i] = np.nan

    def _find(self, names: list[str], header: list[str]) -> list[int]:
        for name, columns in zip(names, found := find_columns(names, header), strict=True):
            if len(columns) > 1:
                raise _refusal(None, f'more than one column is "{name}"')
            if not columns:
                raise _refusal(None, f'no column "{name}"; {suggest(name, header)}')
        return [columns[0] for columns in found]

    def _times(self, frame: Any, header: list[str], channels: list[int]) -> Any:
        named = self._site.log.time
        if named and named != frame.index.name:
            return frame.iloc[:, self._find([named], header)[0]]
        if frame.index.name or frame.index.dtype.kind in "Mmf":
            return frame.index.to_series()
        if self._site.log.sample_period and (0 in channels or not speaks_of_time(header[0])):
            return frame.iloc[:, 0] if frame.dtypes.iloc[0].kind in "Mm" else None
        if 0 in channels:
            advice = "give them as its index or its first column, or set sample_period in [log]"
            raise _refusal(None, f"has no times; {advice}")
        return frame.iloc[:, 0]

    def _seconds(self, frame: Any, header: list[str], channels: list[int]) -> tuple[Any, Floats]:
        times = self._times(frame, header, channels)
        if times is None:
            return 0, (self.rows + np.arange(len(frame))) * (self._site.log.sample_period or 0.0)
        if times.dtype.kind not in "Mmfiu":
            raise _refusal(None, "its times are text; convert them with pandas.to_datetime")
        unit_s = TIME_UNITS_S[self._site.log.time_unit or "s"]
        origin = times.iloc[0] if self._origin is None else self._origin
        try:
            if times.dtype.kind in "Mm":
                return origin, (times - origin).dt.total_seconds().to_numpy(float)
            return origin, (times.to_numpy(float, na_value=np.nan) - origin) * unit_s
        except TypeError:
            raise _refusal(None, "its times are not of the same kind as those before") from None


def _numbers(column: Any, name: str) -> Floats:
    """Text such as "Bad" is a missing value, but "1,5" is a number that was not parsed."""
    from pandas import to_numeric

    numbers = to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    for cell in column[np.isnan(numbers) & column.notna().to_numpy()].unique():
        if any(character.isdigit() for character in str(cell)):
            cause = f'"{str(cell)[:40]}" is not a number; read the file with its decimal mark'
            raise _refusal(f'column "{name}"', cause)
    return numbers
