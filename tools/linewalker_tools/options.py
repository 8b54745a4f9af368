"""Arguments that several commands share."""

import re
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from linewalker.base.errors import InputError
from linewalker_hil.kinds.table import SUBJECTS

SitePath = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")]
LogPaths = Annotated[
    list[Path], typer.Argument(metavar="LOG...", help="The log: one file or several, in any order.")
]
ScenarioPath = Annotated[
    Path | None, typer.Option("--scenario", help="What happens to the plant; healthy if left out.")
]
ReportPath = Annotated[Path | None, typer.Option(help="Write a report to this HTML file.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same noise.")]
Json = Annotated[
    bool, typer.Option("--json", help="Print one JSON document, and all else on stderr.")
]
Baseline = Annotated[
    str | None,
    typer.Option(metavar="SPAN", help="Learn from this first span as healthy, such as 6h."),
]
BaselineOrLog = Annotated[
    str | None,
    typer.Option(
        metavar="SPAN|LOG", help="Learn from this first span, such as 6h, or this earlier log."
    ),
]


if TYPE_CHECKING:
    Subject = str
else:
    Subject = StrEnum("Subject", list(SUBJECTS))


def span_or_log(text: str | None) -> tuple[float | None, Path | None]:
    """What --baseline names. A word that does not start with a digit is meant as a file."""
    if text is None:
        return None, None
    if Path(text).is_file() or re.search(r"^[^\d.+-]|[/\\]|\.[a-z]{2,7}$", text, re.IGNORECASE):
        return None, Path(text)
    return seconds("--baseline", text), None


def seconds(option: str, text: str | None) -> float | None:
    """A length of time such as 6h, 3min or 90s."""
    from linewalker.base.units import to_si

    if text is None:
        return None
    try:
        value = to_si(re.sub(r"(?<=[\d ])m$", "min", text), "s")
    except ValueError as error:
        raise InputError(None, option, str(error)) from None
    if value <= 0:
        raise InputError(None, option, "should be longer than 0 s")
    return value
