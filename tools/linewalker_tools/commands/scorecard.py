from typing import Annotated

import typer

from linewalker.base.errors import InputError, suggest
from linewalker_tools.options import Json, Seed
from linewalker_tools.output import Output


def scorecard(
    plant: Annotated[str | None, typer.Argument(help="line, short, gas, lox or water.")] = None,
    conditions: Annotated[list[str] | None, typer.Argument(help="Such as pumps+skew10.")] = None,
    runs: Annotated[int, typer.Option(min=1, max=1000, help="Seeds for each row.")] = 2,
    seed: Seed = 0,
    command: Annotated[
        str | None, typer.Option(help="Score this other linewalker command, such as a release's.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Score the diagnosis under simulated field conditions."""
    from linewalker_hil.scorecard.cases import ROWS
    from linewalker_hil.scorecard.run import run_scorecard
    from linewalker_hil.study import runner

    if plant is not None and plant not in ROWS:
        raise InputError(None, "PLANT", f'there is no "{plant}"; {suggest(plant, ROWS)}')
    rows = [
        (name, row) for name in ([plant] if plant else ROWS) for row in conditions or ROWS[name]
    ]
    for name, row in rows:
        known = sorted({part for listed in ROWS[name] for part in listed.split("+")})
        for part in set(row.split("+")) - set(known):
            raise InputError(None, "CONDITIONS", f'{name} has no "{part}"; {suggest(part, known)}')
    with runner() as cases:
        result = run_scorecard(cases, rows, range(seed, seed + runs), command)
    output = Output(as_json)
    output.say(result.method)
    output.sections(result.sections)
    output.document(result.figures)
