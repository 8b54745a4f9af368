"""The line demo: a 1 % leak on 100 km of gas line, after a change of pressure."""

from linewalker.base.durations import HOUR_S
from linewalker.base.events import span
from linewalker.kinds.line.site import LineSite
from linewalker.kinds.table import diagnose
from linewalker.report.analysis import Analysis
from linewalker.site.tables import read_table
from linewalker_hil.demo import Demo, beside_truth
from linewalker_hil.scenario import load_scenario
from linewalker_hil.shipped import example
from linewalker_hil.simulation import Simulation

_BASELINE_S = 8 * HOUR_S


def run_demo(seed: int) -> Demo:
    site = read_table(example("gas-100km.toml"), LineSite)
    simulation = Simulation(site, load_scenario(example("gas-100km-leak.scenario.toml")), seed)
    diagnosis = diagnose(site, simulation, _BASELINE_S)
    source = (
        "Simulated by the method of characteristics, with friction 5 % and the inlet meter 0.5 % "
        f"off: {simulation.rows} samples, of which the first {span(_BASELINE_S)} are the baseline."
    )
    analysis = Analysis(site, source, simulation.rows, 0, diagnosis.events, diagnosis.cover())
    return beside_truth(analysis, simulation.injected, "cpython", diagnosis.sections())
