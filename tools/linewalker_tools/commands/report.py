import re
import time
from pathlib import Path
from typing import Annotated

import typer

from linewalker.base.errors import InputError
from linewalker_tools.options import Json
from linewalker_tools.output import Output
from linewalker_tools.serving import StorePath


def report(
    db: StorePath,
    event: Annotated[
        int | None, typer.Option(min=1, metavar="NUMBER", help="Report on this one incident.")
    ] = None,
    month: Annotated[
        str | None, typer.Option(metavar="YYYY-MM", help="Report on this month, not the latest.")
    ] = None,
    path: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write it, with plots, to this HTML file.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Report from a store on one incident, or on a month."""
    from linewalker.base.files import refuse_overwrite
    from linewalker.monitor import reports
    from linewalker.monitor.store import Store

    if event and month:
        raise InputError(None, "--month", "does not apply to one event")
    chosen = re.fullmatch(r"(2[0-9]{3})-(0?[1-9]|1[0-2])", month or time.strftime("%Y-%m"))
    if not chosen:
        raise InputError(None, "--month", "should be a year and a month, such as 2027-03")
    refuse_overwrite(path, db, db.with_name(f"{db.name}-wal"))
    with Store(db) as store, store.refusing_damage():
        year, number = map(int, chosen.groups())
        if not month and store.fact("analysed"):
            year, number = time.localtime(store.fact("clock")["time"])[:2]
        made = (
            reports.incident(store, event)
            if event
            else reports.month(store, year, number, time.time())
        )
    Output(as_json).report(made, path)
