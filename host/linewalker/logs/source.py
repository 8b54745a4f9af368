"""Opens files, folders, pipes and archives, and gives each table that they hold as text."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from importlib import import_module
from itertools import islice
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import unquote

from linewalker.base.errors import InputError, suggest
from linewalker.logs.calibration import as_tag_list, is_calibration
from linewalker.logs.labelled import as_table
from linewalker.logs.limits import MAX_FILES, Allowance, damage_refused
from linewalker.logs.names import has_role
from linewalker.logs.remarks import NoChannel, Origin, refusal
from linewalker.logs.text import HEAD_ROWS, MAX_LINE, Text, write_rows
from linewalker.logs.workbook import open_workbook, sheet_rows
from linewalker.site.channel import Channel
from linewalker.site.log import LogSettings, set_key

_MAX_DEPTH = 3  # a workbook in a zip of daily .gz files is 2 deep
_COMPRESSED: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_ARCHIVES = {b"PK\x03\x04": zipfile.ZipFile, b"(?s).{257}ustar": tarfile.TarFile}
_BINARY = {  # each with its module, which is slow to import
    b"PAR1\x15": ("Parquet", "binary"),
    rb"(?s)[\0-4]\0{3}.{8}[\0\1]\0{3}[\2-c]\0{3}[A-Za-z]": ("MATLAB", "matlab"),  # level 4
    b"TDSm": ("TDMS", "tdms"),
    rb"MATLAB \d\.\d MAT-file": ("MATLAB", "matlab"),
}
_NOT_READ = {
    b"7z\xbc\xaf": "is a 7-Zip archive; unpack it",
    b"Rar!": "is a RAR archive; unpack it",
    b"\\(\xb5\x2f\xfd": "is compressed with Zstandard; unpack it",
    b"(?s)PK\x03\x04.{26}mimetype": "is an OpenDocument file; save it as .xlsx or .csv",
    b"\x89HDF": "is an HDF5 file; save its table as .csv or Parquet",
    b"\xd0\xcf\x11\xe0": "is an .xls or encrypted workbook; save it as plain .xlsx or .csv",
}
# Says whether a sheet could be the whole log, and refuses one that is no part of it.
Check = Callable[[Text, Origin], bool]


@dataclass(frozen=True)
class LogSource:
    """`file` lasts until the next source is asked for. `share` is its part of the whole log."""

    origin: Origin
    file: Path
    scratch: Path  # free for what is made of `file`
    share: tuple[float, float] = (0, 1)
    aligned: bool = False
    notes: Sequence[str] = ()

    def text(self, channels: Sequence[Channel], settings: LogSettings) -> tuple[Text, bool]:
        """As a table or a list, and whether it was an EPANET calibration file."""
        names = [channel.name for channel in channels]
        text = as_table(Text(self.file, names, aligned=self.aligned), names, self.scratch)
        if settings.columns or not is_calibration(text, self.origin.titles[0], channels):
            return text, False
        rows = as_tag_list(text, channels, settings.time_unit or "h")
        return Text(write_rows(self.scratch, rows), aligned=True, first_line=0), True

    def inner(self, origin: Origin, place: int = 0, count: int = 1, **keys: Any) -> "LogSource":
        """One of `count` that are made of it in turn."""
        start, step = self.share[0], (self.share[1] - self.share[0]) / count
        share = start + place * step, start + (place + 1) * step
        return LogSource(origin, self.scratch, Path(f"{self.scratch}+"), share, **keys)


class LogSources:
    def __init__(self, paths: Sequence[Path], sheet: str | None, check: Check) -> None:
        self._paths, self._sheet, self._check = paths, sheet, check
        self._allowance = Allowance()
        self.passed_over: list[InputError] = []

    def read(self, reader: Callable[[LogSource], None]) -> None:
        """A table for which `reader` raises `NoChannel` is passed over, unless all are."""
        taken = False
        for source in self._sources():
            with self._passing_over(source.origin):
                reader(source)
                taken = True
        if not taken:
            raise _most_telling([*self.passed_over, refusal(None, "holds no file")])

    @contextmanager
    def _passing_over(self, origin: Origin) -> Iterator[None]:
        try:
            with origin.named():
                yield
        except NoChannel as error:
            self.passed_over.append(error)

    def _sources(self) -> Iterator[LogSource]:
        files = [file for path in self._paths for file in _files(path)]
        with TemporaryDirectory(prefix="linewalker-") as folder:
            for n, (origin, path) in enumerate(files):
                with origin.named():
                    file = path if path.is_file() else _copy_pipe(path, Path(folder, "pipe"))
                    self._allowance.open(file.stat().st_size)
                share = n / len(files), (n + 1) / len(files)
                yield from self._open(LogSource(origin, file, Path(folder, "table"), share), 0)

    def _open(self, source: LogSource, depth: int) -> Iterator[LogSource]:
        with self._passing_over(source.origin):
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
                with damage_refused(".xlsx workbook or archive"), opener(source.file) as archive:
                    yield from self._members(source, archive, depth)
            elif form := _by_mark(start, _BINARY):
                yield from self._tables(source, *form)
            else:
                yield source

    def _members(self, source: LogSource, archive: Any, depth: int) -> Iterator[LogSource]:
        if isinstance(archive, zipfile.ZipFile) and "xl/workbook.xml" in archive.namelist():
            yield from self._sheets(source, open_workbook(source.file, archive.infolist()))
            return
        members = []
        for name, size, opener in _entries(archive):
            self._allowance.count_file()
            members += [(name, size, opener)] if size and not _is_hidden(name) else []
        self._allowance.check(sum(size for _, size, _ in members))
        for n, (name, _, opener) in enumerate(members):
            with (origin := source.origin.within("member", name)).named():
                self._unpack(opener, source.scratch)
            yield from self._open(source.inner(origin, n, len(members)), depth + 1)

    def _unpack(self, opener: Callable[[], Any], scratch: Path) -> None:
        with scratch.open("wb") as file, damage_refused("archive"), opener() as packed:
            while data := packed.read(1 << 16):
                self._allowance.spend(file.write(data))

    def _tables(self, source: LogSource, form: str, module: str) -> Iterator[LogSource]:
        titles, origin, reader = [], source.origin, import_module(f"{__package__}.{module}").tables
        with damage_refused(f"{form} file"):
            for table in reader(source.file, self._allowance):
                titles.append(table.title)
                if not table.title or self._sheet is None or _matches(table.title, self._sheet):
                    self._allowance.count_file()
                    table.write(source.scratch, _partition(origin), self._allowance)
                    inner = origin.within("group", table.title) if table.title else origin
                    yield source.inner(inner, aligned=True, notes=table.notes)
        if not titles:
            raise refusal(None, "has no column of numbers", NoChannel)
        if all(titles):
            self._named(titles)

    def _sheets(self, source: LogSource, book: Any) -> Iterator[LogSource]:
        titles = self._named(book.sheet_names) or self._fitting(source, book)
        for n, title in enumerate(titles):
            with (origin := source.origin.within("sheet", title)).named():
                written = write_rows(source.scratch, sheet_rows(book, title))
                self._allowance.spend(written.stat().st_size)
            yield source.inner(origin, n, len(titles), aligned=True)

    def _named(self, titles: list[str]) -> list[str]:
        named = [title for title in titles if self._sheet and _matches(title, self._sheet)]
        if self._sheet and not named:
            hint = suggest(self._sheet, titles)
            raise refusal(None, f'has no sheet "{self._sheet}" for log.sheet; {hint}')
        return named

    def _fitting(self, source: LogSource, book: Any) -> list[str]:
        """The one sheet with all of the channels, or else those with some."""
        whole, misfits = {}, []
        for title in book.sheet_names:
            try:
                with (inner := source.origin.within("sheet", title)).named():
                    head = write_rows(source.scratch, islice(sheet_rows(book, title), HEAD_ROWS))
                    whole[title] = self._check(Text(head, aligned=True), inner)
            except InputError as error:
                misfits.append(error)
        fitting = [title for title in whole if whole[title]]
        if len(fitting) > 1:
            choice = f'{set_key("sheet", *fitting[:5])}, or "*" to join them'
            raise refusal(None, f"several sheets could be the log; {choice} (init: --sheet)")
        if not whole:
            raise _most_telling([*misfits, refusal(None, "has no sheet")])
        return fitting or list(whole)


def _most_telling(errors: Sequence[InputError]) -> InputError:
    """A table says more about what is wrong than an empty sheet or a picture."""
    return min(errors, key=lambda error: "line " not in str(error.place))


def _entries(archive: Any) -> Iterator[tuple[str, int, Callable[[], Any]]]:
    """The name and the size of each, and what opens it."""
    for entry in archive if isinstance(archive, tarfile.TarFile) else archive.infolist():
        if isinstance(entry, tarfile.TarInfo):
            yield entry.name, entry.size * entry.isfile(), partial(archive.extractfile, entry)
        elif entry.flag_bits & 1:
            raise refusal(None, "is encrypted; unpack it")
        else:
            yield entry.filename, entry.file_size, partial(archive.open, entry)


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
    return {key: unquote(v) for key, v in pairs if has_role(key, "tag") or has_role(key, "place")}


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
