"""What a diagnosis hands to a report or a terminal."""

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


def listing(title: str, heading: Sequence[str], rows: Sequence[Sequence[str]]) -> Section:
    return Section(title, rows=[heading, *rows]) if rows else Section(title, "None.")
