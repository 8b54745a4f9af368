from typing import Annotated

import typer

from linewalker.base.errors import InputError
from linewalker_tools.options import (
    BaselineOrLog,
    Json,
    LogPaths,
    ReportPath,
    Scheduler,
    Seed,
    SitePath,
    seconds,
    span_or_log,
)
from linewalker_tools.output import Output

_MOST_SIZES, _MOST_RUNS = 20, 25


def leaktest(
    site_path: SitePath,
    log_paths: LogPaths,
    baseline: BaselineOrLog = None,
    report: ReportPath = None,
    size: Annotated[
        list[str] | None,
        typer.Option(help='A leak to try, such as "1 %" or "0.5 kg/s". Repeat it for more.'),
    ] = None,
    runs: Annotated[
        int, typer.Option(min=1, max=_MOST_RUNS, help="At how many times each size is tried.")
    ] = 4,
    watch: Annotated[
        str | None, typer.Option(metavar="SPAN", help="For how long each leak is followed.")
    ] = None,
    opening: Annotated[
        str | None,
        typer.Option(metavar="SPAN", help="How long each leak takes to open."),
    ] = None,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Add modelled leaks to a healthy log, and see which are found."""
    from linewalker.base.events import span
    from linewalker.base.files import refuse_overwrite
    from linewalker.base.section import Report
    from linewalker.kinds.table import load_site
    from linewalker.logs.reader import Log
    from linewalker.report.wording import Wording
    from linewalker_hil.leaktest.measures import measures
    from linewalker_hil.leaktest.report import sections, summary, verdict
    from linewalker_hil.leaktest.run import Settings, leak_model, parse_size, run_leaktest
    from linewalker_hil.study import progress, runner

    baseline_s, earlier = span_or_log(baseline)
    refuse_overwrite(report, site_path, *log_paths, *filter(None, [earlier]))
    site = load_site(site_path)
    model = leak_model(site)
    try:
        sizes = [parse_size(site, text) for text in dict.fromkeys(size or [])]
    except ValueError as error:
        raise InputError(None, "--size", str(error)) from None
    if len(sizes) > _MOST_SIZES:
        raise InputError(None, "--size", f"can be given at most {_MOST_SIZES} times")
    spans = seconds("--watch", watch), seconds("--opening", opening)
    settings = Settings(baseline_s, sizes, runs, *spans, seed, earlier)
    with progress("Reading") as show:
        log = Log(site, log_paths, show)
    with runner(scheduler) as cases:
        try:
            test = run_leaktest(model, log, settings, cases)
        except InputError as error:
            raise InputError(error.file or log.name, error.place, error.cause) from None
    followed = span(float(f"{max(trial.watched_s for trial in test.trials):.3g}"))
    source = (
        f"{log.name}: {log.rows} rows read, {log.skipped_rows} "
        f"skipped. Modelled leaks were added one at a time, and each was followed for {followed}."
    )
    (text, tone), cover, wording = verdict(test), test.healthy.cover, Wording.of(site)
    figures = {
        "rows": log.rows,
        "skipped_rows": log.skipped_rows,
        "trials": [trial.to_json() for trial in test.trials],
        "left_out": test.left_out,
        **measures(test),
        "events": [event.to_json() for event in test.healthy.events],
        "cover": {"summary": cover.summary, "blind": cover.blind, **cover.figures},
    }
    tables = [*map(wording.converted, summary(test, wording))]
    whole = [*map(wording.converted, sections(test, wording))] if report else []
    banner = wording.in_own_unit(text), tone
    Output(as_json).report(
        Report(f"Leak test: {site.name}", source, banner, tables, whole, figures), report
    )
