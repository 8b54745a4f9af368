from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from linewalker.base.errors import InputError, suggest
from linewalker.base.events import first_few, span
from linewalker.base.section import Section
from linewalker_tools.options import Json, Seed, SitePath
from linewalker_tools.output import Output

if TYPE_CHECKING:
    from linewalker.site.file import Site
    from linewalker_hil.suite.cases import CaseResult
    from linewalker_hil.virtual_node import NodeBoard


def hil_run(
    site_path: SitePath,
    paths: Annotated[
        list[Path], typer.Argument(metavar="SCENARIO...", help="Scenario files, or their folders.")
    ],
    image: Annotated[
        Path | None, typer.Option(help="Emulate an RP2040 with this MicroPython UF2 image.")
    ] = None,
    port: Annotated[str | None, typer.Option(help="Use the flashed board on this port.")] = None,
    node: Annotated[
        str | None, typer.Option(help="Which node the board is; by default, the first.")
    ] = None,
    junit: Annotated[Path | None, typer.Option(help="Where to write JUnit XML.")] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Play scenarios against a site's nodes; fail unless exactly the expected is reported."""
    from linewalker.base.files import refuse_overwrite, replacing
    from linewalker.kinds.table import load_site
    from linewalker_hil.suite.cases import load_suite, run_case
    from linewalker_hil.suite.junit import junit_xml

    site = load_site(site_path)
    board = _board(site, image, port, node)
    cases = load_suite(site, paths)
    refuse_overwrite(junit, site_path, image, *(case.path for case in cases))
    target = "emulator" if image else "board" if port else "process"
    output, results = Output(as_json), []
    with replacing(junit) if junit else nullcontext() as file:
        for number, case in enumerate(cases, 1):
            typer.echo(f"[{number}/{len(cases)}] {case.name}", err=True)
            results.append(run_case(site, case, seed, board))
        if file:
            file.write(junit_xml(site.name, {"target": target, "seed": str(seed)}, results))
    failed = [result for result in results if result.failures]
    rows = [["Scenario", "Verdict", "Runtime", "Simulated", "Took", "Reported"]]
    output.sections([Section(site.name, rows=rows + [_row(result) for result in results])])
    output.sections(Section(result.case.name, "\n".join(result.failures)) for result in failed)
    summary = f"{len(results) - len(failed)} of {len(results)} passed"
    output.say(f"\n{summary} (target: {target}, seed {seed}).", "bold red" if failed else "bold")
    scenarios = [result.to_json() for result in results]
    output.document({"passed": not failed, "target": target, "seed": seed, "scenarios": scenarios})
    if failed:
        raise typer.Exit(1)


def _board(
    site: "Site", image: Path | None, port: str | None, node: str | None
) -> "NodeBoard | None":
    from linewalker_hil.scenario import unit_names
    from linewalker_hil.virtual_node import NodeBoard

    if image and port:
        raise InputError(None, "--image", "give either this or --port")
    if not image and not port:
        if node:
            raise InputError(None, "--node", "applies only with --image or --port")
        return None
    if not (names := unit_names(site, instruments=False)):
        raise site.refusal("node", "the site has no node that a board could stand in for")
    if node and node not in names:
        raise InputError(None, "--node", f'the site has no "{node}"; {suggest(node, names)}')
    # The harness links to the port from another folder.
    return NodeBoard(node or names[0], image, port and str(Path(port).absolute()))


def _row(result: "CaseResult") -> list[str]:
    played, took = result.playback, f"{result.wall_s:.1f} s"
    if not played:
        return [result.case.name, result.verdict, "", "", took, ""]
    reported = first_few(found.headline() for found in result.found) or "nothing"
    simulated = span(played.simulated_s)
    return [result.case.name, result.verdict, played.runtime, simulated, took, reported]
