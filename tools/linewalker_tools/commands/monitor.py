import os
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from linewalker.base.errors import InputError
from linewalker_tools.options import Baseline, Json, seconds
from linewalker_tools.output import Output
from linewalker_tools.serving import address, stop_on_signals

if TYPE_CHECKING:
    from linewalker.monitor.buses import Ports
    from linewalker.monitor.rows import Entry
    from linewalker.monitor.service import SiteService
    from linewalker.site.file import Site


def monitor(
    site_paths: Annotated[list[Path], typer.Argument(metavar="SITE...", help="The site files.")],
    db: Annotated[
        Path, typer.Option("--db", help="The store; for several sites, a folder of stores.")
    ],
    port: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="The serial port of units on no [[monitor.bus]]."),
    ] = None,
    http: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Serve the page, JSON and metrics. Off loopback, set LINEWALKER_TOKEN.",
        ),
    ] = None,
    modbus: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Serve the results as read-only Modbus TCP."),
    ] = None,
    baseline: Baseline = None,
    recalibrate: Annotated[
        bool, typer.Option("--recalibrate", help="Learn a new baseline from now.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Watch live sites: diagnose, store, alarm and notify."""
    stop = stop_on_signals()
    from linewalker.kinds.table import load_site
    from linewalker.monitor import analysed, service
    from linewalker.monitor.listening import listen, url_of
    from linewalker.monitor.store import Store

    sites, output = [load_site(path) for path in site_paths], Output(as_json, service=True)
    tokens = [os.environ.get(f"LINEWALKER_{name}") or None for name in ("TOKEN", "READ_TOKEN")]
    page_at, registers_at = address("--http", http), address("--modbus", modbus)
    calibration = seconds("--baseline", baseline), recalibrate
    several = len(sites) > 1
    with ExitStack() as stack:
        page = page_at and stack.enter_context(listen(page_at, *tokens))
        url, failed, review = url_of(page) if page else None, dict[str, str](), None
        running: list[SiteService] = []
        if several:
            running, failed = _open_all(stack, sites, db, port, calibration, output)
        elif not analysed.is_analysed(db):
            running = [_open(stack, sites[0], db, port, calibration, output, "")]
        elif page and not (port or modbus or any(calibration)):
            review = analysed.AnalysedLog(
                sites[0], stack.enter_context(Store(db, sites[0], writer=True))
            )
        else:
            cause = "holds an analysed log: give only --http to look at it, or monitor into another"
            raise InputError(db, None, cause)
        stations, registers = [each.station for each in running], None
        if registers_at:
            from linewalker.monitor.registers import serving_registers

            by_name = {station.site.name: station for station in stations}
            units = {n: by_name[s.name] for n, s in enumerate(sites, 1) if s.name in by_name}
            served = serving_registers(units if several else {0: stations[0]}, registers_at)
            registers = stack.enter_context(served)
        if page:
            from linewalker.monitor import overview, web

            app = (
                overview.make_app(stations, failed, *tokens)
                if several
                else web.make_app(review or stations[0], *tokens)
            )
            stack.enter_context(web.serving(app, page))
        names, where = ", ".join(s.site.name for s in stations), url and f" The page is at {url}"
        doing = f"Showing the analysed log in {db}" if review else f"Monitoring {names} into {db}"
        output.say(f"{doing}. Ctrl-C stops it.{where or ''}")
        stores = {station.site.name: str(station.store.path) for station in stations}
        document = {"db": str(db), "url": url, "modbus_port": registers}
        output.document(document | {"stores": stores, "failed": failed})
        if review:
            stop.wait()
        else:
            service.run(running, stop, failed)


def _open(
    stack: ExitStack,
    site: "Site",
    path: Path,
    port: "str | Ports | None",
    calibration: tuple[float | None, bool],
    output: Output,
    prefix: str,
) -> "SiteService":
    from linewalker.monitor.notifier import Notifier
    from linewalker.monitor.service import SiteService
    from linewalker.monitor.station import Station
    from linewalker.monitor.store import Store

    notifier, tell = Notifier(site), partial(_tell, output, prefix)
    with ExitStack() as own:
        store = own.enter_context(Store(path, site, writer=True))
        baseline_s, recalibrate = calibration
        station = Station(
            site, store, port, baseline_s=baseline_s, recalibrate=recalibrate, tell=tell
        )
        stack.push(own.pop_all())
    return SiteService(station, notifier)


def _open_all(
    stack: ExitStack,
    sites: Sequence["Site"],
    folder: Path,
    port: str | None,
    calibration: tuple[float | None, bool],
    output: Output,
) -> tuple[list["SiteService"], dict[str, str]]:
    """Those that start, and the cause for each of the rest. It is bad input only if none does."""
    from linewalker.monitor.buses import Ports
    from linewalker.monitor.sites import store_paths, with_shared_receivers

    running, errors, ports = [], dict[str, Exception](), Ports(port)
    for site, path in zip(with_shared_receivers(sites), store_paths(sites, folder), strict=True):
        own = (None, False) if site.system.detects_on_node else calibration
        try:
            running.append(_open(stack, site, path, ports, own, output, f"{site.name}: "))
        except Exception as error:  # noqa: BLE001 - one site's failure stops no other
            errors[site.name] = error
    if not running:
        raise next(iter(errors.values()))
    for name, cause in errors.items():
        output.say(f"{name} is not monitored: {cause}", "bold red")
    return running, {name: str(cause) for name, cause in errors.items()}


def _tell(output: Output, prefix: str, entry: "Entry", more: str) -> None:
    from linewalker.report.wording import local_time

    output.say(f"{local_time(entry.time)}  {prefix}{entry.sentence()}{more and f'. {more}'}")
