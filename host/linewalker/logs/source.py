"""Opens files, folders, pipes and archives, and gives each table that they hold as text."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from itertools import islice
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO, Any
from urllib.parse import unquote

from linewalker.base.errors import InputError, suggest
from linewalker.logs import binary, matlab, tdms, workbook
from linewalker.logs.labelled import as_table
from linewalker.logs.limits import MAX_FILES, Allowance, damage_refused
from linewalker.logs.names import has_role
from linewalker.logs.remarks import NoChannel, Origin, refusal
from linewalker.logs.text import HEAD_ROWS, MAX_LINE, Text
from linewalker.site.log import set_key

_MAX_DEPTH = 3  # a workbook in a zip of daily .gz files is 2 deep
_COMPRESSED: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_ARCHIVES = {b"PK\x03\x04": zipfile.ZipFile, b"(?s).{257}ustar": tarfile.TarFile}
_BINARY = {
    b"PAR1\x15": ("Parquet", binary.parquet_tables),
    rb"(?s)[\0-4]\0{3}.{8}[\0\1]\0{3}[\2-c]\0{3}[A-Za-z]": ("MATLAB", matlab.tables),  # level 4
    b"TDSm": ("TDMS", tdms.tables),
    rb"MATLAB \d\.\d MAT-file": ("MATLAB", matlab.tables),
}
_NOT_READ = {
    b"7z\xbc\xaf": "is a 7-Zip archive; unpack it",
    b"Rar!": "is a RAR archive; unpack it",
    b"\\(\xb5\x2f\xfd": "is compressed with Zstandard; unpack it",
    b"\x89HDF": "is an HDF5 file; save its table as .csv or Parquet",
    b"\xd0\xcf\x11\xe0": "is an .xls or encrypted workbook; save it as plain .xlsx or .csv",
}
Member = tuple[str, Callable[[], AbstractContextManager[IO[bytes]]]]
# Says whether a sheet could be the whole log, and refuses one that is no part of it.
Check = Callable[[Text, Origin], bool]


@dataclass(frozen=True)
class Source:
    """`file` lasts until the next source is asked for. `share` is its part of the whole log."""

    origin: Origin
    file: Path
    scratch: Path  # free for what is made of `file`
    share: tuple[float, float] = (0, 1)
    aligned: bool = False
    notes: Sequence[str] = ()

    def text(self, names: Sequence[str] = ()) -> Text:
        return as_table(Text(self.file, names, aligned=self.aligned), names, self.scratch)

    def inner(self, origin: Origin, place: int = 0, count: int = 1, **keys: Any) -> "Source":
        """One of `count` that are made of it in turn."""
        start, step = self.share[0], (self.share[1] - self.share[0]) / count
        share = start + place * step, start + (place + 1) * step
        return Source(origin, self.scratch, Path(f"{self.scratch}+"), share, **keys)


class Sources:
    def __init__(self, paths: Sequence[Path], sheet: str | None, check: Check) -> None:
        self._paths, self._sheet, self._check = paths, sheet, check
        self._allowance = Allowance()
        self.passed_over: list[InputError] = []

    def __iter__(self) -> Iterator[Source]:
        files = [file for path in self._paths for file in _files(path)]
        with TemporaryDirectory(prefix="linewalker-") as folder:
            for n, (origin, path) in enumerate(files):
                with origin.named():
                    file = path if path.is_file() else _copy_pipe(path, Path(folder, "pipe"))
                    self._allowance.open(file.stat().st_size)
                share = n / len(files), (n + 1) / len(files)
                yield from self._open(Source(origin, file, Path(folder, "table"), share), 0)

    def _open(self, source: Source, depth: int) -> Iterator[Source]:
        try:
            with source.origin.named():
                with source.file.open("rb") as raw:
                    start = raw.read(512)
                if depth > _MAX_DEPTH:
                    raise refusal(None, f"has archives more than {_MAX_DEPTH} deep; unpack it")
                if cause := _by_mark(start, _NOT_READ):
                    raise refusal(None, cause)
                if opener := _by_mark(start, _COMPRESSED):
                    self._unpack(partial(opener, source.file), source.scratch)
                    yield from self._open(source.inner(source.origin), depth + 1)
                elif opener := _by_mark(start, _ARCHIVES):
                    yield from self._members(source, opener, depth)
                elif form := _by_mark(start, _BINARY):
                    yield from self._tables(source, *form)
                else:
                    yield source
        except NoChannel as error:
            self.passed_over.append(error)

    def _members(self, source: Source, opener: Any, depth: int) -> Iterator[Source]:
        with damage_refused(".xlsx workbook or archive"), opener(source.file) as archive:
            if isinstance(archive, zipfile.ZipFile) and "xl/workbook.xml" in archive.namelist():
                workbook.check_size(archive.infolist())
                yield from self._sheets(source)
                return
            members = self._listing(archive)
            for n, (name, opener) in enumerate(members):
                with (origin := source.origin.within("member", name)).named():
                    self._unpack(opener, source.scratch)
                yield from self._open(source.inner(origin, n, len(members)), depth + 1)

    def _listing(self, archive: zipfile.ZipFile | tarfile.TarFile) -> list[Member]:
        members: list[Member] = []
        stated = 0
        entry: Any
        opener: Any
        for entry in archive.infolist() if isinstance(archive, zipfile.ZipFile) else archive:
            self._allowance.count_file()
            if isinstance(archive, zipfile.ZipFile):
                name, size, opener = entry.filename, entry.file_size, partial(archive.open, entry)
                if entry.flag_bits & 1:
                    raise refusal(None, "is encrypted; unpack it")
                if name == "mimetype":
                    raise refusal(None, "is an OpenDocument file; save it as .xlsx or .csv")
            else:
                name, size = entry.name, entry.size * entry.isfile()
                opener = partial(archive.extractfile, entry)
            if size and not _is_hidden(name):
                members.append((name, opener))
                stated += size
        self._allowance.check(stated)
        return members

    def _unpack(self, opener: Callable[[], Any], scratch: Path) -> None:
        with scratch.open("wb") as file, damage_refused("archive"), opener() as packed:
            while data := packed.read(1 << 16):
                self._allowance.spend(file.write(data))

    def _tables(self, source: Source, form: str, reader: Any) -> Iterator[Source]:
        titles, origin = [], source.origin
        with damage_refused(f"{form} file"):
            for table in reader(source.file, self._allowance):
                titles.append(table.title)
                if not table.title or self._sheet is None or _matches(table.title, self._sheet):
                    self._allowance.count_file()
                    binary.write_table(table, _partition(origin), source.scratch, self._allowance)
                    inner = origin.within("group", table.title) if table.title else origin
                    yield source.inner(inner, aligned=True, notes=table.notes)
        if not titles:
            raise refusal(None, "has no column of numbers", NoChannel)
        if all(titles):
            self._named(titles)

    def _sheets(self, source: Source) -> Iterator[Source]:
        sheets = workbook.sheets(source.file)
        titles = self._named(list(sheets)) or self._fitting(source.origin, sheets, source.scratch)
        for n, title in enumerate(titles):
            with (origin := source.origin.within("sheet", title)).named():
                workbook.write_sheet(sheets[title], source.scratch)
                self._allowance.spend(source.scratch.stat().st_size)
            yield source.inner(origin, n, len(titles), aligned=True)

    def _named(self, titles: list[str]) -> list[str]:
        if self._sheet is None:
            return []
        named = [title for title in titles if _matches(title, self._sheet)]
        if not named:
            hint = suggest(self._sheet, titles)
            raise refusal(None, f'has no sheet "{self._sheet}" for log.sheet; {hint}')
        return named

    def _fitting(self, origin: Origin, sheets: dict[str, Any], scratch: Path) -> list[str]:
        """The one sheet with all of the channels, or else those with some."""
        whole, misfits = {}, []
        for title, sheet in sheets.items():
            try:
                with (inner := origin.within("sheet", title)).named():
                    workbook.write_sheet(sheet, scratch, HEAD_ROWS)
                    whole[title] = self._check(Text(scratch, aligned=True), inner)
            except InputError as error:
                misfits.append(error)
        fitting = [title for title in whole if whole[title]]
        if len(fitting) > 1:
            choice = f'{set_key("sheet", *fitting[:5])}, or "*" to join them'
            raise refusal(None, f"several sheets could be the log; {choice} (init: --sheet)")
        if not whole:
            raise most_telling(misfits) if misfits else refusal(None, "has no sheet")
        return fitting or list(whole)


def most_telling(errors: Sequence[InputError]) -> InputError:
    """A table says more about what is wrong than an empty sheet or a picture."""
    return min(errors, key=lambda error: "line " not in str(error.place))


def _files(path: Path) -> list[tuple[Origin, Path]]:
    """A folder's own files, and those in its partitions, such as "tag=p_in" or "2024/05"."""
    with Origin(path).named():
        if not path.is_dir():
            return [(Origin(path), path)]
        found = (f for f in path.rglob("*") if not _is_hidden(f.relative_to(path).as_posix()))
        files = sorted(islice(filter(Path.is_file, found), MAX_FILES + 1))
        files = [f for f in files if f.parent == path or "=" in f.parent.name] or files
        if not 0 < len(files) <= MAX_FILES:
            count = f"more than the limit of {MAX_FILES}" if files else "no"
            raise refusal(None, f"is a folder of {count} files")
        inner = ((Origin(path).within("file", f.relative_to(path).as_posix()), f) for f in files)
        return [(Origin(f) if f.parent == path else origin, f) for origin, f in inner]


def _copy_pipe(path: Path, copy: Path) -> Path:
    with path.open("rb") as pipe, copy.open("wb") as file:
        while data := pipe.read(8 * MAX_LINE):
            file.write(data)
            Allowance().open(file.tell())
            if len(data) > MAX_LINE and b"\n" not in data and b"\r" not in data:
                raise refusal(None, f"has a line longer than the limit of {MAX_LINE} characters")
    return copy


def _partition(origin: Origin) -> dict[str, str]:
    """The columns that say whose its rows are, which a partitioned table keeps in its path."""
    pairs = re.findall(r"([^/=]+)=([^/]+)/", origin.titles[0])
    return {
        name: unquote(v) for name, v in pairs if has_role(name, "tag") or has_role(name, "place")
    }


def _is_hidden(name: str) -> bool:
    """What systems and programs leave beside a user's files."""
    parts = PurePosixPath(name).parts
    return any(part.startswith((".", "__MACOSX", "~$")) and part != ".." for part in parts) or (
        name.endswith((".tdms_index", "Thumbs.db", "_SUCCESS", "_metadata"))
    )


def _by_mark(start: bytes, marks: dict[bytes, Any]) -> Any:
    return next((value for mark, value in marks.items() if re.match(mark, start)), None)


def _matches(title: str, pattern: str) -> bool:
    return title == pattern or ("*" in pattern and fnmatchcase(title, pattern))
