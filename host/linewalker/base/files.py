"""Writes a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from linewalker.base.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """A text file that takes the place of `path` once it is complete."""
    # A pipe or a device such as /dev/stdout must be written to, not replaced.
    direct = path.exists() and not path.is_file()
    target = path if direct else path.resolve()
    draft = target if direct else target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        file = draft.open("w", encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(path, None, f"cannot be written: {error.strerror}") from None
    try:
        with file:
            yield file
        if not direct:
            draft.replace(target)
    finally:
        if not direct:
            draft.unlink(missing_ok=True)


def refuse_overwrite(output: Path | None, *inputs: Path | None) -> None:
    """Or a missing folder: before the work, which can take minutes."""
    if output and not output.parent.is_dir():
        raise InputError(output, None, "cannot be written: its folder does not exist")
    for source in inputs:
        if output and source and output.exists() and source.exists() and output.samefile(source):
            raise InputError(output, None, "is also an input; name another file for the output")
