"""What commands print. With --json, stdout holds the document alone."""

import codecs
import json
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from io import TextIOWrapper
from pathlib import Path
from typing import Any

from linewalker.base.events import FORMAT, plain
from linewalker.base.section import Report, Section


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Letters that the stream's code page lacks, as that of a redirected output on Windows may."""
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].replace("\u03a9", "ohm").replace("\u2126", "ohm")
    return text.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error("linewalker", _spell_out)


class Output:
    """A `service` outlives a closed pipe or a full disk, where another command fails."""

    def __init__(self, as_json: bool, *, service: bool = False) -> None:
        from rich.console import Console

        self._as_json, self._service = as_json, service
        # A program started with no console has no streams.
        stream = (sys.stderr if as_json else sys.stdout) or open(os.devnull, "w")  # noqa: SIM115, PTH123
        if isinstance(stream, TextIOWrapper):
            stream.reconfigure(errors="linewalker")
        # Names come from users' files, so nothing is read as markup; in a pipe, nothing is wrapped.
        width = None if stream.isatty() else 1000
        self._console = Console(
            file=stream, width=width, markup=False, emoji=False, highlight=False
        )

    @contextmanager
    def _printing(self) -> Iterator[None]:
        # rich exits on a broken pipe, and a closed file raises ValueError.
        with suppress(*((OSError, ValueError, SystemExit) if self._service else ())):
            yield

    def say(self, text: str, style: str | None = None) -> None:
        with self._printing():
            self._console.print(text, style=style, soft_wrap=True)

    def sections(self, sections: Iterable[Section]) -> None:
        for section in sections:
            self.say(f"\n{section.title}", "bold")
            if section.rows:
                self._table(section.rows)
            if section.text:
                self._console.print(section.text)

    def _table(self, rows: Sequence[Sequence[str]]) -> None:
        from rich.table import Table

        table = Table(box=None, pad_edge=False, header_style="dim")
        for heading in rows[0]:
            table.add_column(heading, overflow="fold")
        for row in rows[1:]:
            table.add_row(*row)
        self._console.print(table)

    def document(self, fields: dict[str, Any]) -> None:
        if self._as_json:
            with self._printing():
                print(json.dumps({"format": FORMAT, **plain(fields)}, indent=2), flush=True)

    def report(self, report: Report, path: Path | None) -> None:
        from linewalker.report.html import write_report

        if path:
            write_report(path, report.title, report.source, report.banner, report.sections)
        self._console.print(f"{report.title}. {report.source}")
        if report.banner:
            self.say(f"\n{report.banner[0]}", "bold red" if report.banner[1] == "alarm" else "bold")
        self.sections(report.tables)
        if path:
            self.say(f"\nReport: {path.resolve()}")
        self.document(report.figures | {"report": path and str(path.resolve())})
