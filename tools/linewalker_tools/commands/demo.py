from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from linewalker_tools.options import Json, Seed, Subject
from linewalker_tools.output import Output


def demo(
    subject: Annotated[Subject, typer.Argument(help="Which example to run.")] = Subject.FEED,
    report: Annotated[Path | None, typer.Option(help="Where to write the report.")] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Run a shipped example with a fault, and show the diagnosis beside the truth."""
    # The subject is one of the harness's packages; importing only it keeps start-up short.
    run_demo = import_module(f"linewalker_hil.{subject}.demo").run_demo

    result = run_demo(seed)
    report = report or Path(f"linewalker-{subject}.html")
    result.analysis.write_report(report, result.plots)
    Output(as_json).analysis(result.analysis, report)
