"""Binary files' tables, written out as text so that they are read like any other log."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from linewalker.logs.limits import Allowance
from linewalker.logs.remarks import refusal
from linewalker.site.log import MAX_COLUMNS

_BATCH_CELLS = 200_000
_UNIT_KEYS = ("unit", "units", "unit_string", "ni_unitdescription")


@dataclass
class Table:
    """Each batch has an array for each name, or None once that column has ended."""

    title: str
    names: Sequence[str]
    units: Sequence[str]
    batches: Iterable[Iterable[Any]]
    preamble: dict[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()


def batch_rows(columns: int) -> int:
    return max(_BATCH_CELLS // max(columns, 1), 1)


def write_table(table: Table, constants: dict[str, str], path: Path, allowance: Allowance) -> None:
    import pyarrow as pa
    from pyarrow import csv

    if len(table.names) > MAX_COLUMNS:
        raise refusal(None, f"has more than the limit of {MAX_COLUMNS} columns")
    heading = [[f"# {key}: {value}"] for key, value in table.preamble.items()]
    heading += [[*table.names, *constants]] * any(table.names)
    heading += [[f"[{unit}]" if unit else "" for unit in table.units]] * any(table.units)
    options = csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
    with path.open("wb") as file:
        for row in heading:
            cells = (" ".join(cell.replace('"', "''").split()) for cell in row)
            file.write("\t".join(cells).encode(errors="replace") + b"\n")
        for batch in table.batches:
            columns = [pa.nulls(0) if cells is None else _as_text(cells) for cells in batch]
            rows = max(map(len, columns))
            columns = [pa.concat_arrays([c, pa.nulls(rows - len(c), c.type)]) for c in columns]
            columns += [_as_text(pa.repeat(cell, rows)) for cell in constants.values()]
            before = file.tell()
            csv.write_csv(pa.table(columns, list(map(str, range(len(columns))))), file, options)
            allowance.spend(file.tell() - before)


def _as_text(cells: Any) -> Any:
    import pyarrow as pa
    from pyarrow import compute

    cells = cells if isinstance(cells, pa.Array) else pa.array(cells)
    if pa.types.is_struct(cells.type):
        cells = pa.array([json.dumps(cell, default=str) for cell in cells.to_pylist()])
    if pa.types.is_duration(cells.type):
        ticks = np.timedelta64(1, "s") / np.timedelta64(1, cells.type.unit)
        return compute.divide(cells.cast(pa.int64()).cast(pa.float64(), safe=False), ticks)
    if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
        return cells
    cells = compute.replace_substring(cells.cast(pa.string()), '"', "'")
    return compute.replace_substring_regex(cells, "[\t\r\n]", " ")


def unit_in(properties: dict[Any, Any]) -> str:
    for key, value in properties.items():
        if (key.decode() if isinstance(key, bytes) else key).lower() in _UNIT_KEYS:
            return value.decode() if isinstance(value, bytes) else str(value)
    return ""


def parquet_tables(path: Path, allowance: Allowance) -> Iterator[Table]:
    import pyarrow as pa
    from pyarrow import parquet

    with parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        allowance.check(sum(group.total_byte_size for group in groups))
        schema = file.schema_arrow
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        fields = [one for one in schema if pa.types.is_struct(one.type) or not one.type.num_fields]
        fields = [one for one in fields if "binary" not in str(one.type)]
        fields.sort(key=lambda one: one.name not in index)
        allowance.check(2 * len(fields) * sum(group.num_rows for group in groups))
        names = [one.name for one in fields]
        batches = file.iter_batches(batch_rows(len(names)), columns=names, use_threads=False)
        if fields:
            yield Table(
                "",
                ["" if name.startswith("__index_level_") else name for name in names],
                [
                    "s" if pa.types.is_duration(f.type) else unit_in(f.metadata or {})
                    for f in fields
                ],
                (batch.columns for batch in batches),
            )
