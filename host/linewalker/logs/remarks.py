"""What the reader has to say about a log: rows that it skipped, and choices that it made."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from linewalker.base.errors import InputError

_LINES_KEPT = 10
_NOTES_KEPT = 40


class NoChannel(InputError):
    """A table, or a file, that holds nothing of the site's. Among several, it is passed over."""


def refusal(line: float | None, cause: str, kind: type[InputError] = InputError) -> InputError:
    """The reader adds the file's name."""
    return kind(None, f"line {line:.0f}" if line else None, cause)


def quoted(cell: str) -> str:
    text = "".join(c if c.isprintable() else " " for c in cell.strip()[:60])
    return f'"{text}"'


@dataclass(frozen=True)
class Origin:
    """Where a table is: a file, and within it the kind and the title of a member or a sheet."""

    path: Path
    parts: tuple[tuple[str, str], ...] = ()

    def within(self, kind: str, title: str) -> "Origin":
        return Origin(self.path, (*self.parts, (kind, title)))

    @property
    def titles(self) -> list[str]:
        """Innermost first."""
        return [title for _, title in self.parts[::-1]] + [self.path.name]

    def __str__(self) -> str:
        return ", ".join([self.path.name, *self._places()])

    def _places(self) -> list[str]:
        return [f"{kind} {quoted(title)}" for kind, title in self.parts]

    def refuse(self, cause: str | InputError) -> InputError:
        error = refusal(None, cause) if isinstance(cause, str) else cause
        place = ", ".join(filter(None, [*self._places(), error.place]))
        return error if error.file else type(error)(self.path, place or None, error.cause)

    @contextmanager
    def named(self) -> Iterator[None]:
        """Refusals raised inside get this name."""
        try:
            yield
        except OSError as error:
            raise self.refuse(f"cannot be read: {error.strerror}") from None
        except UnicodeError as error:
            raise self.refuse(f"is not text: {error}") from None
        except InputError as error:
            raise self.refuse(error) from None


@dataclass
class Skipped:
    """`lines` holds only the first few; in a log of several tables, `files` says whose each is."""

    rows: int = 0
    lines: list[int] = field(default_factory=list)
    files: list[str] = field(default_factory=list)


@dataclass
class Remarks:
    skipped: dict[str, Skipped] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)  # by channel, as the log states them
    settled: Mapping[str, str] = field(default_factory=dict)  # and as the site file does

    def skip(self, reason: str, lines: Sequence[float] | NDArray[Any]) -> None:
        if len(lines):
            entry = self.skipped.setdefault(reason, Skipped())
            entry.rows += len(lines)
            entry.lines = sorted([*entry.lines, *map(int, lines[:_LINES_KEPT])])[:_LINES_KEPT]

    def note(self, text: str) -> None:
        if text not in self.notes and len(self.notes) <= _NOTES_KEPT:
            self.notes.append(text if len(self.notes) < _NOTES_KEPT else "There are more notes.")

    def include(self, other: "Remarks", file: str | None) -> None:
        for reason, theirs in other.skipped.items():
            entry = self.skipped.setdefault(reason, Skipped())
            lines = theirs.lines[: _LINES_KEPT - len(entry.lines)]
            entry.rows += theirs.rows
            entry.lines += lines
            entry.files += [file] * len(lines) if file else []
        for note in other.notes:
            self.note(note)

    @property
    def skipped_rows(self) -> int:
        return sum(entry.rows for entry in self.skipped.values())
