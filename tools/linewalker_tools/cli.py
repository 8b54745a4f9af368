"""The command's entry point. Commands import their libraries late, so that --help is quick."""

import atexit
import gc
import logging
import os
import sys
from collections.abc import Callable

import typer

from linewalker.base.errors import InputError, RunError
from linewalker_tools.commands.analyze import analyze
from linewalker_tools.commands.bench_host import bench_host
from linewalker_tools.commands.bench_monitor import bench_monitor
from linewalker_tools.commands.bench_tick import bench_tick
from linewalker_tools.commands.check import check
from linewalker_tools.commands.commission import commission
from linewalker_tools.commands.demo import demo
from linewalker_tools.commands.events import events
from linewalker_tools.commands.export import export
from linewalker_tools.commands.flash import flash
from linewalker_tools.commands.hil_run import hil_run
from linewalker_tools.commands.init import init
from linewalker_tools.commands.leaktest import leaktest
from linewalker_tools.commands.monitor import monitor
from linewalker_tools.commands.report import report
from linewalker_tools.commands.scan import scan
from linewalker_tools.commands.scorecard import scorecard
from linewalker_tools.commands.selftest import selftest
from linewalker_tools.commands.simulate import simulate
from linewalker_tools.commands.study import study
from linewalker_tools.commands.tightness import tightness
from linewalker_tools.commands.virtual import virtual
from linewalker_tools.commands.water_check import water_check
from linewalker_tools.commands.water_place import water_place

app = typer.Typer(
    help="Pipeline diagnostics: is something wrong, where, how large, or is a sensor lying?",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (
    demo,
    init,
    check,
    simulate,
    analyze,
    tightness,
    leaktest,
    flash,
    selftest,
    scan,
    commission,
    monitor,
    events,
    export,
    report,
    virtual,
    study,
    scorecard,
):
    app.command()(command)


def _group(name: str, text: str, **commands: Callable[..., None]) -> None:
    group = typer.Typer(help=text, no_args_is_help=True)
    for word, function in commands.items():
        group.command(word)(function)
    app.add_typer(group, name=name)


_group("water", "Plan a water network's sensors.", check=water_check, place=water_place)
_group("hil", "Test nodes against simulated plants.", run=hil_run)
_group(
    "bench",
    "Measure speed, beside a peer or baseline.",
    tick=bench_tick,
    host=bench_host,
    monitor=bench_monitor,
)


def main() -> None:
    # The matrices are small, so further threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The libraries' many objects would be searched for cycles as they load, and again at the exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # pymodbus logs each failure that it also raises.
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    notices = logging.getLogger("linewalker.base.compiling")
    notices.addHandler(logging.StreamHandler())
    notices.setLevel(logging.INFO)
    try:
        app(prog_name="linewalker")
    except (InputError, RunError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
