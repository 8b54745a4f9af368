from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from linewalker.base.errors import InputError
from linewalker_tools.options import Json, SitePath, seconds
from linewalker_tools.output import Output
from linewalker_tools.serving import StorePath


def export(
    site_path: SitePath,
    db: StorePath,
    log_path: Annotated[Path, typer.Option("--output", "-o", help="The CSV log to write.")],
    last: Annotated[
        str | None, typer.Option(metavar="SPAN", help="Only the latest samples, such as 24h.")
    ] = None,
    event: Annotated[
        int | None, typer.Option(min=1, metavar="NUMBER", help="This event's capture instead.")
    ] = None,
    means: Annotated[
        bool, typer.Option("--means", help="For a feed site: its block means.")
    ] = False,
    run: Annotated[
        int | None, typer.Option(min=1, metavar="NUMBER", help="This run, and not the latest.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Write stored samples as a log that analyze reads. Bad readings are left empty."""
    from linewalker.base.files import refuse_overwrite
    from linewalker.base.samples import Block
    from linewalker.kinds.table import load_site
    from linewalker.logs.writer import write_log
    from linewalker.monitor.runs import run_samples, stored_runs
    from linewalker.monitor.store import Store

    refuse_overwrite(log_path, site_path, db, db.with_name(f"{db.name}-wal"))
    site, last_s = load_site(site_path), seconds("--last", last)
    if last_s and event:
        raise InputError(None, "--last", "does not apply to a capture")
    if run and (last_s or event or means):
        raise InputError(None, "--run", "does not go with --last, --event or --means")
    # Block means cannot show a feed line's ringing, so its log is a run, or else its captures.
    captures = bool(event or (site.system.detects_on_node and not means))
    with Store(db, site) as store, store.refusing_damage():
        start_s = store.fact("last_row_s", 0.0) - last_s if last_s else 0.0
        blocks = store.captures(start_s, event) if captures else store.samples(start_s)
        runs = {stored.number: stored for stored in stored_runs(store.db)}
        if run and run not in runs:
            kept = f"runs {min(runs)} to {max(runs)}" if runs else "none"
            raise InputError(db, None, f"has no run {run}; it has {kept}")
        if runs and not (last_s or event or means):
            run = run or max(runs)
            blocks = run_samples(store.db, run, site)
        first = next(blocks, None)
        if first is None and event:
            raise InputError(db, None, f"has no capture of an event {event}")
        if first is None:
            cause = "has no capture; --means gives block means" if captures else "has no samples"
            raise InputError(db, None, cause)
        chosen = (Block.of(block.t_s, block.trusted()) for block in chain([first], blocks))
        rows = write_log(log_path, site, chosen)
    output = Output(as_json)
    output.say(f"Wrote {rows} rows{f' of {runs[run]}' if run else ''} to {log_path}.")
    listed = [stored._asdict() for stored in runs.values()]
    output.document({"log": str(log_path), "rows": rows, "run": run, "runs": listed})
