from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from linewalker.base.errors import InputError, suggest
from linewalker_tools.options import Json, SitePath
from linewalker_tools.output import Output

if TYPE_CHECKING:
    from linewalker.nodes.design import NodeDesign
    from linewalker.site.file import Site


def flash(
    site_path: SitePath,
    port: Annotated[str | None, typer.Option(metavar="PATH", help="The board's USB port.")] = None,
    dry_run: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the board's files here instead.")
    ] = None,
    node: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which node, if the site has several.")
    ] = None,
    baseline: Annotated[
        Path | None, typer.Option(metavar="LOG", help="Learn thresholds from this healthy log.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Put the firmware and a site's plan on a MicroPython board."""
    from linewalker.kinds.table import load_site

    site = load_site(site_path)
    if not port and not dry_run:
        raise InputError(None, "--port", "name the board's serial port, or give --dry-run DIR")
    design, output = _design(site, node, baseline), Output(as_json)
    if dry_run:
        fields = _to_folder(site, design, dry_run, output)
    else:
        fields = _to_board(site, design, str(port), output)
    output.document(
        {"site": site.name, "node": design.node.name, "unit": design.node.unit, **fields}
    )


def _design(site: "Site", name: str | None, baseline: Path | None) -> "NodeDesign":
    from linewalker.kinds.table import design_nodes
    from linewalker.logs.reader import Log

    healthy = Log(site, baseline) if baseline else None
    designs = {design.node.name: design for design in design_nodes(site, healthy)}
    if not designs:
        raise site.refusal("channel", "none is on a node, so there is nothing to flash")
    if name is None and len(designs) == 1:
        (name,) = designs
    if name not in designs:
        raise site.refusal(
            "--node", f"name one of the site's nodes; {suggest(name or '', designs)}"
        )
    return designs[name]


def _to_folder(site: "Site", design: "NodeDesign", folder: Path, output: Output) -> dict[str, Any]:
    from linewalker.nodes.bundle import build_bundle, write_bundle
    from linewalker.nodes.sheet import sheet
    from linewalker.nodes.wiring import wire

    wired = wire(site, design)
    files = build_bundle(wired.plan, wired.board.architecture)
    write_bundle(files, folder)
    output.sections([sheet(site, wired)])
    output.say(f"\nWrote the files for an {wired.board.name} to {folder}. No board was touched.")
    return {
        "board": wired.board.name,
        "bundle": str(folder),
        "bytes": sum(map(len, files.values())),
    }


def _to_board(site: "Site", design: "NodeDesign", port: str, output: Output) -> dict[str, Any]:
    from linewalker.nodes import flash as flashing
    from linewalker.nodes.repl import Repl
    from linewalker.nodes.sheet import sheet
    from linewalker.nodes.wiring import wire

    node = design.node
    if node.board:
        wire(site, design)  # refused before the board is stopped
    with Repl(port) as repl:
        try:
            found = repl.identify()
            output.say(f"Found {found.machine}, with MicroPython {found.release}.")
            flashing.require_supported(found)
            if node.board not in (None, found.board):
                cause = f"is {node.board}, and the board on {port} is an {found.board}"
                raise site.refusal(f'node "{node.name}".board', cause)
            wired = wire(site, design, found.board)
            if wired.board.is_rp2 and found.version < (1, 26):
                output.say(
                    "Unless the converter is an AD7606, samples jitter before MicroPython 1.26.",
                    "yellow",
                )
            files = flashing.bundle_for(found, wired.plan)
        except BaseException:
            repl.restart()
            raise
        output.sections([sheet(site, wired)])
        output.say(f"\nCopying {sum(map(len, files.values())) // 1000} kB.")
        flashing.flash(repl, files, output.say)
    status, problems = flashing.confirm(port, flashing.on_usb(node), files)
    if problems:
        output.say(f"Unit {node.unit} runs the new plan, but does not work yet.", "yellow")
        output.say(" ".join(problems), "yellow")
    else:
        output.say(f"Verified. Unit {node.unit} runs the new plan, and reads all of its inputs.")
    if "trip" in wired.plan:
        output.say("Its trip output stays low until you reset it.")
    fields = {"board": found.board, "micropython": found.release, "plan": status.plan_checksum}
    return fields | {"problems": problems}
