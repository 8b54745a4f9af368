from pathlib import Path
from typing import Annotated

import typer

from linewalker_tools.options import Json, ScenarioPath, Seed, SitePath
from linewalker_tools.output import Output
from linewalker_tools.serving import stop_on_signals


def virtual(
    site_path: SitePath,
    link: Annotated[Path, typer.Option(help="Where the serial port appears.")],
    scenario_path: ScenarioPath = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Simulate a site's plant and nodes live, on a serial port."""
    stop = stop_on_signals()
    from linewalker.kinds.table import load_site
    from linewalker_hil.harnessed import HarnessedSite
    from linewalker_hil.scenario import load_scenario

    site = load_site(site_path)
    with HarnessedSite(site, load_scenario(scenario_path), link, seed) as plant:
        units = [design.node.unit for design in plant.designs]
        units += [meter.unit for meter in site.monitor.instruments]
        named = f"Units {', '.join(map(str, units))} are" if units[1:] else f"Unit {units[0]} is"
        under = f", under {plant.runtime}" if plant.designs else ""
        output = Output(as_json)
        output.say(f"{named} on {link}{under}. Ctrl-C stops it.")
        output.document(
            {"link": str(link), "unit": units[0], "units": units, "runtime": plant.runtime}
        )
        plant.run(stop.is_set)
