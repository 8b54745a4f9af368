from pathlib import Path
from typing import Annotated

import typer

from linewalker.base.errors import InputError
from linewalker.base.files import refuse_overwrite
from linewalker.base.section import Report
from linewalker_hil.kinds.table import SUBJECTS, load
from linewalker_tools.options import Json, ReportPath, Scheduler, Seed, Subject, seconds
from linewalker_tools.output import Output

_MOST_HEALTHY_S = 3.6e6


def study(
    subject: Annotated[Subject, typer.Argument(help="Which study to run.")],
    runs: Annotated[
        int | None,
        typer.Option(min=1, max=100000, help="Runs of each case, if not the study's own number."),
    ] = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    healthy: Annotated[
        str | None,
        typer.Option(
            metavar="SPAN", help="Feed and waves: count false alarms over this long, such as 10h."
        ),
    ] = None,
    report: ReportPath = None,
    as_json: Json = False,
) -> None:
    """Repeat a paper's experiment, beside its published figures."""
    from linewalker_hil.study import runner

    healthy_s = seconds("--healthy", healthy)
    entry = SUBJECTS[subject]
    if healthy_s and (not entry.endurance or runs or not 1 <= healthy_s <= _MOST_HEALTHY_S):
        able = " or ".join(name for name, other in SUBJECTS.items() if other.endurance)
        cause = f"is from 1 s to 1000 h, for study {able} without --runs"
        raise InputError(None, "--healthy", cause)
    refuse_overwrite(report := report or Path(f"linewalker-study-{subject}.html"))
    with runner(scheduler) as cases:
        if healthy_s and entry.endurance:
            result = load(entry.endurance)(cases, healthy_s, seed)
        else:
            result = load(entry.study)(cases, runs, seed)
    tables = [section for section in result.sections if section.rows or not section.figure]
    made = Report(result.title, result.method, None, tables, result.sections, result.figures)
    Output(as_json).report(made, report)
