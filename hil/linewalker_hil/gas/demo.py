"""The gas demo: three sensors fail and a leak opens, during an hour's transient."""

from linewalker.analysis import Analysis, diagnose
from linewalker.site.file import load_site
from linewalker_hil.demo import Demo, beside_truth
from linewalker_hil.scenario import load_scenario
from linewalker_hil.shipped import example
from linewalker_hil.simulation import Simulation


def run_demo(seed: int) -> Demo:
    site = load_site(example("gas-150km.toml"))
    simulation = Simulation(site, load_scenario(example("gas-faults.scenario.toml")), seed)
    diagnosis = diagnose(site, simulation)
    source = "Simulated plant, with roughness and heat transfer 5 % off the site's figures."
    analysis = Analysis(site, source, simulation.rows, 0, diagnosis.events, diagnosis.cover())
    return beside_truth(analysis, simulation.injected, "cpython", diagnosis.sections())
