import re
from typing import Annotated

import typer

from linewalker.base.errors import InputError
from linewalker_tools.options import Json, LogPaths, ReportPath, SitePath, seconds
from linewalker_tools.output import Output

_LIMIT = 'The most that passes: a loss ("2 L/h"), a rate of fall ("0.1 bar/h") or a fall ("5 psi").'


def tightness(
    site_path: SitePath,
    log_paths: LogPaths,
    limit: Annotated[str | None, typer.Option(metavar="QUANTITY", help=_LIMIT)] = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="SPAN", help="Begin so far into the log.")
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar="SPAN", help="End so far into the log.")
    ] = None,
    report: ReportPath = None,
    as_json: Json = False,
) -> None:
    """Test each shut section for tightness: its loss, pass or fail."""
    from linewalker.base.events import span
    from linewalker.base.files import refuse_overwrite
    from linewalker.base.section import Report
    from linewalker.kinds.table import load_site
    from linewalker.logs.reader import Log
    from linewalker.network.volumes import Volumes
    from linewalker.screening.screen import Screen
    from linewalker.tightness.holds import Allowed, find_holds
    from linewalker.tightness.isolation import Isolation
    from linewalker.tightness.record import TightnessRecord

    refuse_overwrite(report, site_path, *log_paths)
    site = load_site(site_path)
    try:
        allowed = None if limit is None else Allowed.parse(limit, site.system)
    except ValueError as error:
        raise InputError(None, "--limit", str(error)) from None
    network = getattr(site, "network", None)
    isolation = network and Isolation(Volumes(network, site.channels))
    if not (isolation and isolation.sections):
        raise site.refusal(
            None, "a tightness test needs a feed or a line with a pressure on a pipe"
        )
    log, screen = Log(site, log_paths), Screen(site)
    start_s = (
        0.0 if not start or re.fullmatch(r"0+ ?[a-z]*", start) else seconds("--from", start) or 0.0
    )
    end_s = min(seconds("--to", end) or log.span_s, log.span_s)
    if start_s >= end_s:
        raise InputError(None, "--from", f"should be before the end, at {span(end_s)}")
    holds = find_holds(isolation, map(screen.mark, log), start_s, end_s)
    if not holds:
        cause = "has no hold: no section is shut, with usable pressures, for long enough to settle"
        raise InputError(log_paths[0], None, cause)

    record = TightnessRecord(site, holds, allowed, log.start)
    source = f"{log.name}: {log.rows} rows read, {log.skipped_rows} skipped."
    banner, tables = (record.verdict(), "" if record.passed else "alarm"), [record.table()]
    sections = tables + (record.plots() if report else [])
    figures = {"rows": log.rows, "skipped_rows": log.skipped_rows, **record.to_json()}
    result = Report(f"{site.name}: tightness", source, banner, tables, sections, figures)
    Output(as_json).report(result, report)
