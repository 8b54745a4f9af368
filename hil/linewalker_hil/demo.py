"""Runs a shipped example, and gives its diagnosis beside the truth."""

from linewalker.base.section import Report
from linewalker.kinds.table import diagnose, load_site
from linewalker.report.analysis import Analysis
from linewalker.report.wording import Wording, event_table
from linewalker.site.file import Site
from linewalker_hil.kinds.table import Demo
from linewalker_hil.playback import play
from linewalker_hil.scenario import load_scenario
from linewalker_hil.shipped import example
from linewalker_hil.simulation import Simulation
from linewalker_hil.study import progress


def run_demo(demo: Demo, seed: int) -> Report:
    site = load_site(example(f"{demo.site}.toml"))
    site = _divided(site, demo.nodes) if demo.nodes > len(site.nodes) else site
    scenario = load_scenario(example(f"{demo.scenario}.scenario.toml"))
    logged, played, source = Simulation(site, scenario, seed), None, demo.plant
    if demo.nodes:
        with progress("Running the firmware") as show:
            played = play(site, scenario, seed, progress=show)
        python = "MicroPython" if played.runtime == "micropython" else "CPython, not MicroPython"
        source += f" The firmware ran under {python}, and was polled over Modbus RTU."
    # A stand's host has only block means, so its plots and limits are from the same run's log.
    diagnosis = played and played.diagnosis or diagnose(site, logged, demo.baseline_s)
    truth = played.injected if played else logged.injected
    analysis = Analysis(
        site,
        source,
        played.rows if played and played.diagnosis else logged.rows,
        0,
        (played or diagnosis).events,
        played.cover if played and played.diagnosis else diagnosis.cover(),
        [event_table("What was really simulated", truth, Wording.of(site), explained=False)],
        {
            "runtime": played.runtime if played else "cpython",
            "injected": [event.to_json() for event in truth],
        },
        end_s=logged.rows * logged.period_s,
    )
    return analysis.report(diagnosis.sections(), brief=True)


def _divided(site: Site, count: int) -> Site:
    """Each of so many nodes takes the sensors of one stretch of the line."""
    nodes = [
        site.nodes[0].model_copy(update={"name": f"stretch {unit}", "unit": unit})
        for unit in range(1, count + 1)
    ]
    places_m = [site.system.position_m(channel.at) or 0.0 for channel in site.channels]
    stretches = (min(int(count * at_m / max(places_m)), count - 1) for at_m in places_m)
    channels = [
        channel.model_copy(update={"node": nodes[i].name})
        for channel, i in zip(site.channels, stretches, strict=True)
    ]
    return site.model_copy(update={"nodes": nodes, "channels": channels})
