from pathlib import Path
from typing import Annotated

import typer

from linewalker_tools.options import Baseline, Json, SitePath, seconds
from linewalker_tools.output import Output


def analyze(
    site_path: SitePath,
    log_path: Annotated[Path, typer.Argument(metavar="LOG", help="The log to diagnose.")],
    baseline: Baseline = None,
    report: Annotated[Path | None, typer.Option(help="Write a report to this HTML file.")] = None,
    as_json: Json = False,
) -> None:
    """Diagnose a log."""
    from linewalker.analysis import Analysis, diagnose
    from linewalker.errors import InputError
    from linewalker.files import refuse_overwrite
    from linewalker.logs.reader import Log
    from linewalker.site.file import load_site

    refuse_overwrite(report, site_path, log_path)
    site = load_site(site_path)
    log = Log(site, log_path)
    try:
        diagnosis = diagnose(site, log, seconds("--baseline", baseline))
    except InputError as error:
        # A diagnosis does not know where its samples come from.
        raise InputError(error.file or log_path, error.place, error.cause) from None
    source = f"{log_path.name}: {log.rows} rows read, {log.skipped_rows} skipped."
    analysis = Analysis(
        site, source, log.rows, log.skipped_rows, diagnosis.events, diagnosis.cover()
    )
    if report:
        analysis.write_report(report, diagnosis.sections())
    Output(as_json).analysis(analysis, report)
