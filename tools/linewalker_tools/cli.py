"""The command's entry point. Commands import their libraries late, so that --help is quick."""

import logging
import sys

import typer

from linewalker.errors import InputError, RunError
from linewalker_tools.commands.analyze import analyze
from linewalker_tools.commands.check import check
from linewalker_tools.commands.demo import demo
from linewalker_tools.commands.simulate import simulate
from linewalker_tools.commands.virtual import virtual

app = typer.Typer(
    help="Pipeline diagnostics: is something wrong, where, how large, or is a sensor lying?",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (demo, check, simulate, analyze, virtual):
    app.command()(command)


def main() -> None:
    # pymodbus logs each failure that it also raises.
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    try:
        app(prog_name="linewalker")
    except (InputError, RunError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
