"""`study stands`: whole runs of random stands, each with an earlier run as its baseline."""

from typing import Any

import numpy as np

from linewalker.base.events import Event
from linewalker.base.samples import Block
from linewalker.base.section import Section
from linewalker.kinds.table import kind_of, parse_site, run_through
from linewalker_hil.kinds.feed.runs_stands import RandomStand, random_stand
from linewalker_hil.scenario import Scenario
from linewalker_hil.scorecard.plain import plain_events
from linewalker_hil.scorecard.scorer import HEADINGS, Score, cells, score, summary
from linewalker_hil.simulation import Simulation
from linewalker_hil.study import Runner, Study

ROWS = {
    "healthy": "Healthy",
    "leak": "A leak of 3 % of the flow",
    "blockage": "A tenth of an injector blocked",
}
_RUNS = 200
_WITHIN_S = 1.0  # of the fault's being complete


def fault_for(row: str, stand: RandomStand, rng: np.random.Generator) -> dict[str, Any]:
    k, times = rng.integers(len(stand.taps)), rng.uniform((2.5, 0.01), (4.0, 2.0))
    fault = {"kind": row, "start": f"{times[0]} s", "ramp": f"{times[1]} s"}
    if row == "leak":
        return fault | {"at": stand.taps[k], "rate": f"{0.03 * stand.flow_kg_s} kg/s"}
    return fault | {"at": stand.injectors[k], "size": "10 %"}


def play(seed: int, run: int, row: str) -> tuple[Any, Block, Block, Scenario, list[Event]]:
    """The site, its earlier run, this run, and this one's scenario and faults."""
    rng = np.random.default_rng([seed, run])
    stand = random_stand(rng)
    site, earlier = parse_site(stand.site()), stand.run(rng, 1.0, 8.0)
    tables = stand.run(rng, rng.uniform(0.6, 1.2), rng.uniform(7.5, 8.5))
    faults = [] if row == "healthy" else [fault_for(row, stand, rng)]
    scenario = Scenario.model_validate(tables | {"fault": faults})
    before = Simulation(site, Scenario.model_validate(earlier), 2 * run + seed)
    now = Simulation(site, scenario, 2 * run + seed + 1)
    return site, Block.join(list(before)), Block.join(list(now)), scenario, now.injected


def run_trial(case: tuple[int, int, str]) -> tuple[Score, Score]:
    site, before, log, scenario, injected = play(*case)
    events = run_through(kind_of(site).after(site, [before], before.t_s[-1]), [log]).events
    fault = next(iter(injected), None)
    if fault:
        due_s = fault.start_s + scenario.faults[0].ramp + _WITHIN_S
        events = [event for event in events if event.start_s <= due_s or event.kind != fault.kind]
    plain = plain_events(site, site.network, log[int(np.searchsorted(log.t_s, 1.9)) :], 2.5)
    return score(events, fault), score(plain, fault)


def run_study(runner: Runner, runs: int | None, seed: int) -> Study:
    runs = runs or _RUNS
    table = [["Runs", *HEADINGS[:5], "Plain: false events", "Plain: found"]]
    figures = {}
    for row, title in ROWS.items():
        scores = runner.map(title, run_trial, [(seed, run, row) for run in range(runs)])
        product, plain = (summary(side) for side in zip(*scores, strict=True))
        figures[row] = product | {"plain": plain}
        table.append([title, *cells(product)[:5], *cells(plain)[:2]])
    method = (
        f"Simulated: {runs} random stands a row, logged at 50 to 1,000 Hz. A fault takes up to "
        f"2 s, and counts as found within {_WITHIN_S:g} s of that."
    )
    return Study(
        "Whole runs of test stands", method, [Section("Random stands", rows=table)], figures
    )
