import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from linewalker.base.errors import InputError
from linewalker_tools.output import Output


class Template(StrEnum):
    FEED = "feed"
    LINE = "line"
    GAS = "gas"
    WATER = "water"


def init(
    kind: Annotated[Template, typer.Argument(help="The kind of site.")],
    site_path: Annotated[
        Path, typer.Argument(metavar="[SITE]", help="The file to write; it must not exist.")
    ] = Path("site.toml"),
    more: Annotated[
        list[Path] | None, typer.Argument(metavar="[LOG...]", help="More files of the log.")
    ] = None,
    log: Annotated[
        list[Path] | None, typer.Option(help="Draft the channels from this log.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(help="The log's sheet, in a workbook.")] = None,
) -> None:
    """Write a commented site file to start from."""
    from linewalker.kinds.table import load_site
    from linewalker.logs.contents import read_contents
    from linewalker_tools.drafting import is_channel, site_text

    logs = [*(log or ()), *(more or ())]
    contents = read_contents(logs, sheet, is_channel) if logs else None
    text = site_text(kind, contents, sheet)
    try:
        with site_path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(site_path, None, "already exists; name another file") from None
    except OSError as error:
        raise InputError(site_path, None, f"cannot be written: {error.strerror}") from None

    output, name = Output(False), shlex.quote(str(site_path))
    output.say(f"Wrote {site_path}. Its figures are examples: replace them with yours.")
    if contents:
        output.say('Check every line that is marked "a guess".')
        try:
            names = [channel.name for channel in load_site(site_path).channels]
            output.say(f"Channels: {', '.join(names) or 'none was recognised; add them'}.")
        except InputError as error:
            output.say(f"It needs more before it is valid: {error}")
        if contents.untimed:
            output.say("The log has no column of times: set sample_period in the [log] table.")
    files = shlex.join(map(str, logs)) or "LOG.csv"
    output.say(f"Then:\n  linewalker check {name}")
    baseline = "EARLIER_RUN.csv" if kind == Template.FEED else "SPAN"
    output.say(f"  linewalker analyze {name} {files} --baseline {baseline}")
