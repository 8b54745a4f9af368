from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from linewalker_tools.options import Json, Seed, Subject
from linewalker_tools.output import Output


def study(
    subject: Annotated[Subject, typer.Argument(help="Whose paper to repeat.")],
    runs: Annotated[
        int | None,
        typer.Option(min=1, max=100000, help="Runs a case, if not the study's own number."),
    ] = None,
    seed: Seed = 0,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Where to write the report.")] = None,
    as_json: Json = False,
) -> None:
    """Repeat a paper's experiment, beside its published figures."""
    from linewalker.report import write_report
    from linewalker_hil.study import runner

    # The subject is one of the harness's packages; importing only it keeps start-up short.
    run_study = import_module(f"linewalker_hil.{subject}.study").run_study

    with runner(scheduler) as cases:
        result = run_study(cases, runs, seed)
    output = Output(as_json)
    output.say(f"{result.title}. {result.method}")
    output.sections(section for section in result.sections if section.rows or not section.figure)
    report = report or Path(f"linewalker-study-{subject}.html")
    write_report(report, result.title, result.method, None, result.sections)
    output.say(f"\nReport: {report.resolve()}")
    output.document({**result.figures, "report": str(report.resolve())})
