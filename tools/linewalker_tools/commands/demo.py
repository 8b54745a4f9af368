import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from linewalker.base.errors import InputError
from linewalker.base.events import span
from linewalker.base.files import refuse_overwrite
from linewalker_hil.kinds.table import SUBJECTS
from linewalker_tools.options import Json, ReportPath, Seed, Subject
from linewalker_tools.output import Output
from linewalker_tools.serving import address, stop_on_signals

_DEFAULT = Subject("feed")


def demo(
    subject: Annotated[Subject, typer.Argument(help="Which example to run.")] = _DEFAULT,
    report: ReportPath = None,
    serve: Annotated[
        bool, typer.Option("--serve", help="Show it live on the operator's page, until stopped.")
    ] = False,
    http: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where to serve; by default, a free loopback port."),
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Diagnose a simulated fault, and show the truth beside it."""
    if serve or http:
        if report:
            raise InputError(None, "--report", "does not apply with --serve")
        _serve(subject, http, seed, Output(as_json))
        return
    from linewalker_hil.demo import run_demo

    refuse_overwrite(report := report or Path(f"linewalker-{subject}.html"))
    Output(as_json).report(run_demo(SUBJECTS[subject].demo, seed), report)


def _serve(subject: Subject, http: str | None, seed: int, output: Output) -> None:
    stop = stop_on_signals()
    import webbrowser

    from linewalker.monitor.listening import listen, url_of
    from linewalker.monitor.web import serving_page
    from linewalker_hil.live import play, staged

    show, token = SUBJECTS[subject].show, os.environ.get("LINEWALKER_TOKEN") or None
    with (
        listen(address("--http", http) or ("127.0.0.1", 0), token) as page,
        staged(show, seed) as (plant, station),
        serving_page(station, page, token),
    ):
        url, injected = url_of(page), plant.simulation.injected
        pace = "in real time" if show.pace == 1 else f"at up to {show.pace:g} times real time"
        output.say(f"{plant.site.name}, simulated {pace}, is at {url} until Ctrl-C.")
        output.say(
            f"Simulated from {span(injected[0].start_s)}: {station.wording.headline(injected[0])}."
        )
        output.document(
            {"url": url, "runtime": plant.runtime, "injected": [e.to_json() for e in injected]}
        )
        # With no desktop, a text browser would take over the terminal.
        desktop = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ)
        if sys.stdout.isatty() and desktop:
            webbrowser.open(url)
        play(plant, station, show.pace, stop)
