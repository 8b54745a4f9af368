import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from linewalker.base.section import Section
from linewalker_tools.options import Json, SitePath, seconds
from linewalker_tools.output import Output

if TYPE_CHECKING:
    from linewalker.monitor.commissioning import ChannelReading


def commission(
    site_path: SitePath,
    port: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="The serial port of instruments on no [[monitor.bus]]."),
    ] = None,
    wait: Annotated[str, typer.Option(metavar="SPAN", help="For MQTT's first messages.")] = "10s",
    as_json: Json = False,
) -> None:
    """Read each instrument once, in every byte order."""
    from linewalker.kinds.table import load_site
    from linewalker.monitor import commissioning

    wait_s = seconds("--wait", wait) or 0.0
    results = commissioning.commission(load_site(site_path), port, wait_s)
    output = Output(as_json)
    output.sections(map(_section, results))
    sound = sum(not result.problem for result in results)
    output.say(f"\n{sound} of {len(results)} channels read plausibly as the site file has them.")
    if any(result.alternatives for result in results):
        output.say("A * marks a plausible value. Only the instrument's display shows the true one.")
    output.document({"channels": [asdict(result) for result in results]})


def _section(result: "ChannelReading") -> Section:
    from linewalker.site.wiring import BYTE_ORDERS

    rows = [["Register", "Words", *BYTE_ORDERS]]
    for place in result.alternatives:
        values = [
            f"{x:.6g}{' *' * (order in place.plausible)}" for order, x in place.values.items()
        ]
        words = place.problem or " ".join(f"{word:04X}" for word in place.words)
        rows.append([f"{place.table} {place.address}", words, *(values or [""] * len(BYTE_ORDERS))])
    outcome = result.problem
    if not math.isnan(result.value):
        outcome = f"reads {result.value:.6g} {result.unit}" + (outcome and f", which {outcome}")
    title = f"{result.channel}: {result.address} of {result.source} {outcome}"
    return Section(title, rows=rows if result.alternatives else ())
