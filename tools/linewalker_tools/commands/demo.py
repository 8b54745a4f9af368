from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from linewalker_tools.options import Json, Seed
from linewalker_tools.output import Output


class Subject(StrEnum):
    FEED = "feed"


def demo(
    subject: Annotated[Subject, typer.Argument(help="Which example to run.")] = Subject.FEED,
    report: Annotated[Path | None, typer.Option(help="Where to write the report.")] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Run a shipped example with a fault, and show the diagnosis beside the truth."""
    from linewalker_hil.feed.demo import feed_demo

    result = feed_demo(seed)
    report = report or Path(f"linewalker-{subject}.html")
    result.analysis.write_report(report, result.plots)
    Output(as_json).analysis(result.analysis, report)
