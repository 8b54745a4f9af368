"""The command's entry point. Commands import their libraries late, so that --help is quick."""

import logging
import sys
from importlib import import_module
from importlib.util import find_spec

import typer

from linewalker.errors import InputError, RunError

app = typer.Typer(
    help="Pipeline diagnostics: is something wrong, where, how large, or is a sensor lying?",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
_GROUPS = {
    "bench": "Measure speed, beside a peer or baseline.",
    "water": "Plan a water network's sensors.",
    "hil": "Test a node against simulated plants.",
}
_COMMANDS = (
    "demo init check simulate analyze virtual flash scan monitor events export study "
    "bench_tick bench_host bench_monitor water_check water_place hil_run"
)
_groups = {name: typer.Typer(help=text, no_args_is_help=True) for name, text in _GROUPS.items()}
for _name in _COMMANDS.split():
    if find_spec(f"linewalker_tools.commands.{_name}"):
        _group, _, _command = _name.rpartition("_")
        _function = getattr(import_module(f"linewalker_tools.commands.{_name}"), _name)
        _groups.get(_group, app).command(_command)(_function)
for _name, _typer in _groups.items():
    app.add_typer(_typer, name=_name)


def main() -> None:
    # pymodbus logs each failure that it also raises.
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    try:
        app(prog_name="linewalker")
    except (InputError, RunError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
