import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from linewalker.base.errors import InputError
from linewalker.base.events import span
from linewalker.base.files import refuse_overwrite, replacing
from linewalker_tools.options import (
    BaselineOrLog,
    Json,
    LogPaths,
    ReportPath,
    SitePath,
    span_or_log,
)
from linewalker_tools.output import Output

if TYPE_CHECKING:
    from linewalker.base.samples import Block
    from linewalker.logs.quality import DataQuality
    from linewalker.logs.reader import Log

_SHOWN_STEPS, _STORED_STEPS, _LEAST_STEP_ROWS = 50, 2000, 20


def analyze(
    site_path: SitePath,
    log_paths: LogPaths,
    baseline: BaselineOrLog = None,
    report: ReportPath = None,
    corrected: Annotated[
        Path | None,
        typer.Option(help="For a line: write each channel's best estimate to this CSV file."),
    ] = None,
    db: Annotated[
        Path | None,
        typer.Option("--db", help="Also write a store, for monitor's page, events and report."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Diagnose a log."""
    from linewalker.kinds.table import kind_of, load_site, start_diagnosis
    from linewalker.logs.quality import DataQuality
    from linewalker.logs.reader import Log
    from linewalker.logs.writer import LogWriter
    from linewalker.report.analysis import Analysis
    from linewalker_hil.study import progress

    named = {"--report": report, "--corrected": corrected, "--db": db}
    baseline_s, earlier_path = span_or_log(baseline)
    _check_outputs(named, site_path, earlier_path, *log_paths)
    site = load_site(site_path)
    if earlier_path and corrected:
        raise InputError(None, "--corrected", "needs --baseline to be a span of the log itself")
    with progress("Reading") as show:
        log = Log(site, log_paths, show)
    with progress("Diagnosing") as show, ExitStack() as outputs:
        write = None
        if corrected:
            write = LogWriter(outputs.enter_context(replacing(corrected)), site, marked=True).write
        site = kind_of(site).starting_later(site, log.model_time_s)
        quality, recorder = DataQuality(log), None
        if db:
            from linewalker.monitor.analysed import recording

            started = log.start.timestamp() if log.start else time.time() - log.span_s
            recorder = outputs.enter_context(recording(db, site, started))
        try:
            if baseline_s and baseline_s > log.span_s:
                cause = (
                    f"{span(baseline_s)} is longer than the log, which covers {span(log.span_s)}"
                )
                raise InputError(None, "--baseline", f"{cause}; leave some of it to diagnose")
            if earlier_path:
                earlier = Log(site, earlier_path)
                diagnosis = kind_of(site).after(site, earlier, earlier.span_s)
            else:
                diagnosis = start_diagnosis(site, baseline_s, write)
            for part in _with_progress(log, quality, show, _STORED_STEPS if db else _SHOWN_STEPS):
                diagnosis.feed(part)
                if recorder:
                    recorder.add(part, diagnosis.cover())
            diagnosis.finish()
        except InputError as error:
            # A diagnosis does not know where its samples come from.
            raise InputError(error.file or log_paths[0], error.place, error.cause) from None
        quality.add_marks(diagnosis)
        written = {"corrected": corrected, "db": db}
        analysis = Analysis(
            site,
            f"{log.name}: {log.rows} rows read, {log.skipped_rows} skipped.",
            log.rows,
            log.skipped_rows,
            diagnosis.events,
            diagnosis.cover(),
            [quality.section()],
            {"quality": quality.to_json()}
            | {k: p and str(p.resolve()) for k, p in written.items()},
            started=log.start,
            end_s=log.span_s,
        )
        if recorder:
            recorder.finish(analysis)
    output = Output(as_json)
    output.report(analysis.report(diagnosis.sections() if report else ()), report)
    if corrected:
        output.say(f"\nCorrected values: {corrected.resolve()}")
    if db:
        output.say(f"\nTo see it on the page: linewalker monitor {site_path} --db {db} --http 8080")
        if not log.start:
            output.say("The log has no dates, so there it is shown as if it had just ended.")


def _check_outputs(outputs: dict[str, Path | None], *inputs: Path | None) -> None:
    flags: dict[Path, str] = {}
    for flag, path in outputs.items():
        refuse_overwrite(path, *inputs)
        if path and (other := flags.setdefault(path.resolve(), flag)) != flag:
            raise InputError(path, None, f"is named by both {other} and {flag}")


def _with_progress(
    log: "Log", quality: "DataQuality", show: Callable[[float], None], steps: int
) -> Iterator["Block"]:
    for block in log:
        quality.add(block)
        # A gas line takes milliseconds a row, so the bar needs smaller steps than the log's.
        step = max(log.rows // steps, _LEAST_STEP_ROWS)
        for start in range(0, len(block), step):
            yield (part := block[start : start + step])
            show(part.t_s[-1] / (log.span_s or 1))
