"""Binary files' tables, written out as text so that they are read like any other log."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
from pyarrow import compute, csv, parquet

from linewalker.logs.limits import Allowance, check_columns
from linewalker.logs.spool import batch_rows
from linewalker.logs.text import cell_text, write_rows

_UNIT_KEYS = ("unit", "units", "unit_string", "ni_unitdescription")


class BinaryTable(NamedTuple):
    """Each batch has an array for each name, which is short once that column has ended."""

    title: str
    names: Sequence[str]
    units: Sequence[str]
    batches: Iterable[Iterable[Any]]
    preamble: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()

    def write(self, path: Path, constants: dict[str, str], allowance: Allowance) -> None:
        check_columns(len(self.names))
        heading = [[f"# {key}: {value}"] for key, value in self.preamble]
        heading += [[*self.names, *constants]] * any(self.names)
        heading += [[f"[{unit}]" if unit else "" for unit in self.units]] * any(self.units)
        write_rows(path, heading)
        options = csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
        with path.open("ab") as file:
            for batch in map(list, self.batches):
                rows, before = max(map(len, batch)), file.tell()
                batch += [pa.repeat(cell, rows) for cell in constants.values()]
                columns = {str(i): _printable(cells, rows) for i, cells in enumerate(batch)}
                csv.write_csv(pa.table(columns), file, options)
                allowance.spend(file.tell() - before)


def _printable(cells: Any, rows: int) -> Any:
    cells = cells if isinstance(cells, pa.Array) else pa.array(cells)
    if pa.types.is_struct(cells.type):
        cells = pa.array(map(cell_text, cells.to_pylist()))
    if not (pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)):
        cells = compute.replace_substring(cells.cast(pa.string()), '"', "'")
        cells = compute.replace_substring_regex(cells, "[\t\r\n]", " ")
    return pa.concat_arrays([cells, pa.nulls(rows - len(cells), cells.type)])


def unit_in(properties: Mapping[Any, Any]) -> str:
    texts = ([t.decode() if type(t) is bytes else str(t) for t in it] for it in properties.items())
    return next((unit for key, unit in texts if key.lower() in _UNIT_KEYS), "")


def tables(path: Path, allowance: Allowance) -> Iterator[BinaryTable]:
    """A Parquet file's one."""
    with parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        allowance.check(sum(group.total_byte_size for group in groups))
        index = ((schema := file.schema_arrow).pandas_metadata or {}).get("index_columns", [])
        fields = [f for f in schema if pa.types.is_struct(f.type) or not f.type.num_fields]
        fields = [f for f in fields if "binary" not in str(f.type)]
        fields.sort(key=lambda f: f.name not in index)
        allowance.check(2 * len(fields) * file.metadata.num_rows)
        names = [f.name for f in fields]
        spans = {f.name: f.type.unit for f in fields if pa.types.is_duration(f.type)}
        units = [spans.get(f.name) or unit_in(f.metadata or {}) for f in fields]
        batches = file.iter_batches(batch_rows(len(names)), columns=names, use_threads=False)
        if names := ["" if name.startswith("__index_level_") else name for name in names]:
            yield BinaryTable("", names, units, (batch.columns for batch in batches))
