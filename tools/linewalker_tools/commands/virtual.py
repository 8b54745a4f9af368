import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from linewalker.errors import InputError
from linewalker_tools.options import Json, ScenarioPath, Seed, SitePath
from linewalker_tools.output import Output


def virtual(
    site_path: SitePath,
    link: Annotated[Path, typer.Option(help="Where the node's serial port appears.")],
    scenario_path: ScenarioPath = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Run a node and its plant in real time, as a serial port, until stopped."""
    from linewalker.feed.design import design_feed
    from linewalker.link import NodeLink
    from linewalker.site.file import load_site
    from linewalker_core import plan as plans
    from linewalker_hil.process import NodeProcess
    from linewalker_hil.rig import lock_step, real_time
    from linewalker_hil.scenario import load_scenario
    from linewalker_hil.simulation import Simulation

    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    site = load_site(site_path)
    simulation = Simulation(site, load_scenario(scenario_path), seed)
    design = design_feed(site, dt_s=simulation.period_s)
    settings = site.nodes[0]
    with NodeProcess(plans.encode(design.plan)) as node:
        # The port appears only once plant and node are both ready to keep up.
        with NodeLink(node.port, settings) as master:
            status = lock_step(node, master, design.converter.codes(simulation.take(1).values))
        with _linked(link, node.port):
            output = Output(as_json)
            output.say(
                f"Unit {settings.unit} is on {link}, under {status.runtime}. Ctrl-C stops it."
            )
            output.document({"link": str(link), "unit": settings.unit, "runtime": status.runtime})
            real_time(node, simulation, design.converter, stop.is_set)


@contextmanager
def _linked(link: Path, port: str) -> Iterator[None]:
    # A killed run leaves its link behind, pointing at a pty that is gone or is now ours.
    if link.is_symlink() and (not link.exists() or link.samefile(port)):
        link.unlink()
    try:
        link.symlink_to(port)
    except OSError as error:
        raise InputError(link, None, f"cannot become the serial port: {error.strerror}") from None
    try:
        yield
    finally:
        if os.path.realpath(link) == port:
            link.unlink()
