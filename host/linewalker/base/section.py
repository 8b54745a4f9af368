"""What is handed to a report or a terminal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Section:
    """Part of a report or of a command's output. Text is plain; the first row is a heading."""

    title: str
    text: str = ""
    rows: Sequence[Sequence[str]] = ()
    figure: Any = None


@dataclass(frozen=True)
class Report:
    """A command's result: `tables` for the terminal, `sections` for the file, `figures` for JSON.

    `banner` is the verdict and its tone: "alarm", "blind" or "".
    """

    title: str
    source: str
    banner: tuple[str, str] | None
    tables: Sequence[Section]
    sections: Sequence[Section]
    figures: dict[str, Any]


def listing(title: str, heading: Sequence[str], rows: Sequence[Sequence[str]]) -> Section:
    return Section(title, rows=[heading, *rows]) if rows else Section(title, "None.")
