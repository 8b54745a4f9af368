"""A TDMS file's groups as tables. npTDMS takes any file for one recording that is whole."""

import logging
import mmap
import re
import shutil
import struct
from collections.abc import Iterator
from itertools import chain, islice, zip_longest
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np
import pyarrow as pa
from nptdms import TdmsFile
from nptdms.log import log_manager
from nptdms.reader import TdmsReader

from linewalker.logs.binary import BinaryTable, unit_in
from linewalker.logs.limits import Allowance
from linewalker.logs.names import has_role
from linewalker.logs.remarks import refusal
from linewalker.logs.spool import batch_rows
from linewalker.logs.stated import time_unit
from linewalker.site.log import TIME_UNITS_S

_LEAD_IN = re.compile(rb"(?s)TDSm.\0{3}(?:[hi]\x12\0\0|\0\0\x12[hi])")
_LEAD_IN_BYTES, _BIG_ENDIAN = 28, 0x40
Runs = tuple[tuple[int, Any, float], ...]  # each recording's first sample, start and interval


def tables(path: Path, allowance: Allowance) -> Iterator[BinaryTable]:
    """A table for those of a group's channels that share their times."""
    log_manager.set_level(logging.CRITICAL)
    with path.open("rb") as raw, TemporaryFile() as copy:
        source: IO[bytes] = raw
        notes = []
        if (end := _damaged_from(raw)) is not None:
            shutil.copyfileobj(raw, source := copy)
            copy.truncate(end)
            notes = [f"The file was not closed properly, and is read up to byte {end}."]
        runs = _recordings(source)
        source.seek(0)
        for group in TdmsFile.open(source).groups():
            timed: dict[Runs, list[Any]] = {}
            clocked = any(has_role(channel.name, "time") for channel in group.channels())
            for channel in filter(len, group.channels()):
                if len(channel) > path.stat().st_size:
                    raise ValueError("a channel is longer than the file")
                timed.setdefault(() if clocked else runs.get(channel.path, ()), []).append(channel)
            for own, channels in timed.items():
                rows = batch_rows(len(channels))
                columns = [(c.name, unit_in(c.properties), _in_batches(c, rows)) for c in channels]
                if own:
                    columns.insert(0, ("time", "", _times(own, max(map(len, channels)), rows)))
                names, units, batches = zip(*columns, strict=True)
                rest = zip_longest(*batches, fillvalue=np.empty(0))
                yield BinaryTable(group.name, names, units, rest, notes=notes)


def _damaged_from(file: IO[bytes]) -> int | None:
    """Where sound data end, if a segment leads neither to another nor to the end of the file."""
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        at = end = 0
        while _LEAD_IN.match(data, end) and end + _LEAD_IN_BYTES <= len(data):
            order = ">" if data[end + 4] & _BIG_ENDIAN else "<"
            at, end = end, end + _LEAD_IN_BYTES + struct.unpack_from(f"{order}Q", data, end + 12)[0]
            end = min(end, len(data) + 1)
        if end == len(data):
            return None
        if (later := _LEAD_IN.search(data, at + 1)) and later.start() + _LEAD_IN_BYTES <= len(data):
            cause = f"is damaged before byte {later.start()}, where a recording goes on"
            raise refusal(None, f"{cause}; split the file there, and give both parts")
        end = min(end, len(data))
        while end > at and not data[end - 1]:  # a power cut leaves zeros, which are no samples
            end -= 1
        return end


def _recordings(file: IO[bytes]) -> dict[str, Runs]:
    """By channel. npTDMS keeps only the last start that a file states."""
    runs: dict[str, dict[Any, tuple[int, Any, float]]] = {}

    class Reader(TdmsReader):  # type: ignore[misc]
        def _read_segment_metadata(self, *arguments: Any) -> Any:
            segment, stated = super()._read_segment_metadata(*arguments)
            for name, pairs in (stated or {}).items():
                known = self.object_metadata.get(name)
                now = {**(known.properties if known else {}), **dict(pairs)}
                if timing := _waveform(now):
                    first = known.num_values if known else 0
                    runs.setdefault(name, {}).setdefault(timing, (first, *timing))
            return segment, stated

    file.seek(0)
    Reader(file).read_metadata()
    return {name: tuple(own.values()) for name, own in runs.items()}


def _times(runs: Runs, count: int, rows: int) -> Iterator[Any]:
    firsts, starts, steps_s = map(np.array, zip(*runs, strict=True))
    for first in range(0, count, rows):
        samples = np.arange(first, min(first + rows, count))
        run = np.maximum(np.searchsorted(firsts, samples, "right") - 1, 0)
        t = starts[run] + (1e9 * (samples - firsts[run]) * steps_s[run]).round().astype("m8[ns]")
        dated = t.dtype.kind == "M"
        yield pa.array(t, pa.timestamp("ns", "UTC")) if dated else t / np.timedelta64(1, "s")


def _waveform(properties: dict[str, Any]) -> tuple[Any, float] | None:
    """Its start, as a date or else as a span, and its interval."""
    start, increment = properties.get("wf_start_time"), properties.get("wf_increment")
    # LabVIEW gives plain arrays a start in 1904 and an increment of 1.
    dated = start is not None and start.as_datetime64() > np.datetime64("1971")
    unit = time_unit(properties.get("wf_xunit_string") or "s")
    if not (increment and unit and (dated or start is None or increment != 1)):
        return None
    offset = np.timedelta64(round(1e9 * properties.get("wf_start_offset", 0)), "ns")
    origin = properties["wf_start_time"].as_datetime64() + offset if dated else offset
    return origin, increment * TIME_UNITS_S[unit]


def _in_batches(channel: Any, rows: int) -> Iterator[Any]:
    values = chain.from_iterable(chunk[:] for chunk in channel.data_chunks())
    while batch := list(islice(values, rows)):
        yield np.array(batch)
