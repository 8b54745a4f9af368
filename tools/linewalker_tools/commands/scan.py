import re
from typing import Annotated, Any

import typer

from linewalker.base.errors import InputError
from linewalker_tools.options import Json, seconds
from linewalker_tools.output import Output


def scan(
    port: Annotated[str, typer.Option(metavar="PATH", help="The serial port.")],
    baud: Annotated[int, typer.Option(min=1200, max=1_000_000)] = 115200,
    parity: Annotated[str, typer.Option(help="none, even or odd.")] = "none",
    stop_bits: Annotated[int, typer.Option(min=1, max=2)] = 1,
    units: Annotated[
        str, typer.Option(metavar="FIRST-LAST", help="The unit numbers to try.")
    ] = "1-247",
    timeout: Annotated[str, typer.Option(metavar="SPAN", help="The wait for each reply.")] = "50ms",
    as_json: Json = False,
) -> None:
    """Find the nodes and other Modbus units on a serial port. It only reads."""
    from linewalker.base.section import Section
    from linewalker.nodes.scan import find_units
    from linewalker.sources.modbus.ports import SerialPort
    from linewalker.sources.source import LinkError

    if parity not in ("none", "even", "odd"):
        raise InputError(None, "--parity", "should be none, even or odd")
    match = re.fullmatch(r"([0-9]{1,3})(?:-([0-9]{1,3}))?", units)
    if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]) <= 247:
        raise InputError(None, "--units", "should be a unit or a range within 1-247")
    numbers = range(int(match[1]), int(match[2] or match[1]) + 1)
    try:
        found = find_units(
            SerialPort(port, baud, parity, stop_bits), numbers, seconds("--timeout", timeout) or 0.0
        )
    except LinkError as error:
        raise InputError(None, None, str(error)) from None
    rows = [["Unit", "What"]]
    listed: list[dict[str, Any]] = []
    for unit, status in found.items():
        what = "another Modbus device"
        if status:
            plan = "no usable plan" if status.plan_state else f"{status.channels} channels"
            what = f"a node under {status.runtime}, with {plan}; {status.samples} samples so far"
        rows.append([str(unit), what])
        listed.append({"unit": unit, "node": bool(status), **(vars(status) if status else {})})
    output = Output(as_json)
    none = f"No unit answers at {baud} baud with {parity} parity."
    output.sections([Section(f"Units on {port}", "" if found else none, rows if found else ())])
    output.document({"units": listed})
