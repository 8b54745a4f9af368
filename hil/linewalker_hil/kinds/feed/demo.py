"""The feed demo: a simulated stand's whole run, the real firmware, and a host that polls it."""

from linewalker.kinds.table import diagnose, load_site
from linewalker.report.analysis import Analysis
from linewalker_hil.demo import Demo, beside_truth
from linewalker_hil.playback import play
from linewalker_hil.scenario import load_scenario
from linewalker_hil.shipped import example
from linewalker_hil.simulation import Simulation


def run_demo(seed: int) -> Demo:
    site = load_site(example("ethanol-stand.toml"))
    scenario = load_scenario(example("ethanol-run.scenario.toml"))
    played, logged = play(site, scenario, seed), Simulation(site, scenario, seed)
    # The host has only the node's block means, so the plots are of the same run's log.
    shadow = diagnose(site, logged)
    runtime = "MicroPython"
    if played.runtime != "micropython":
        runtime = "CPython, as no MicroPython is installed"
    source = (
        "A simulated run, from a shut valve through blowdown to shutdown, with a rough chamber. "
        f"The firmware ran under {runtime}, and was polled over Modbus RTU."
    )
    analysis = Analysis(
        site, source, logged.rows, 0, played.events, shadow.cover(), end_s=played.simulated_s
    )
    return beside_truth(analysis, played.injected, played.runtime, shadow.sections())
