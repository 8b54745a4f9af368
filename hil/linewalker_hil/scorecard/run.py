"""Runs the scorecard's rows: a healthy run and a leak for each seed, beside the plain detector."""

import json
import subprocess
import tempfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from linewalker.base.errors import RunError
from linewalker.base.events import Event
from linewalker.base.samples import Block
from linewalker.base.section import Section
from linewalker.kinds.table import diagnose, parse_site
from linewalker.logs.writer import LogWriter
from linewalker_hil.scenario import Scenario
from linewalker_hil.scorecard.cases import Case, case
from linewalker_hil.scorecard.plain import plain_events
from linewalker_hil.scorecard.scorer import HEADINGS, Score, cells, score, summary
from linewalker_hil.simulation import Simulation
from linewalker_hil.study import Runner, Study

Row = tuple[str, str]  # a plant and its condition


def run_case(job: tuple[Row, int, bool, str | None]) -> tuple[Score, Score]:
    """The product's score, or that of another `linewalker` command; and the plain detector's."""
    row, seed, leaks, command = job
    made = case(*row, np.random.default_rng(seed))
    site: Any = parse_site(made.site)
    scenario = Scenario.model_validate(made.scenario | {"fault": [made.leak] * leaks})
    simulation = Simulation(parse_site(made.built), scenario, seed)
    log, fault = Block.join(list(simulation)), next(iter(simulation.injected), None)
    events = (
        _analyzed(command, made, log) if command else diagnose(site, [log], made.baseline_s).events
    )
    return score(events, fault), score(
        plain_events(site, site.network, log, made.baseline_s), fault
    )


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def _analyzed(command: str, made: Case, log: Block) -> list[Event]:
    with tempfile.TemporaryDirectory(prefix="linewalker-") as folder:
        site_path, log_path = Path(folder, "site.toml"), Path(folder, "log.csv")
        site_path.write_text("".join(f"{key} = {_toml(item)}\n" for key, item in made.site.items()))
        with log_path.open("w") as file:
            LogWriter(file, parse_site(made.site)).write(log)
        words = [
            command,
            "analyze",
            site_path,
            log_path,
            "--baseline",
            f"{made.baseline_s}s",
            "--json",
        ]
        try:
            done = subprocess.run(
                list(map(str, words)), capture_output=True, text=True, check=False
            )
        except OSError as error:
            raise RunError(f"{command} cannot be run: {error.strerror}") from None
    if done.returncode:
        raise RunError(f"{command} failed: {done.stderr.strip()[-500:]}")
    known = {field.name for field in fields(Event)}
    return [Event(**{k: e[k] for k in known & e.keys()}) for e in json.loads(done.stdout)["events"]]


def run_scorecard(
    runner: Runner, rows: list[Row], seeds: range, command: str | None = None
) -> Study:
    jobs = [
        (row, seed, leaks, command) for row in rows for seed in seeds for leaks in (False, True)
    ]
    scores = runner.map("Scorecard", run_case, jobs)
    table = [["Plant", "Condition", *HEADINGS, *(f"Plain: {h.lower()}" for h in HEADINGS[:3])]]
    figures = {}
    for row in rows:
        own = [pair for job, pair in zip(jobs, scores, strict=True) if job[0] == row]
        product, plain = (summary(side) for side in zip(*own, strict=True))
        figures[" ".join(row)] = product | {"plain": plain}
        table.append([*row, *cells(product), *cells(plain)[:3]])
    method = (
        f"Simulated on the network plant: a healthy run and a leak for each of seeds {seeds[0]} to "
        f"{seeds[-1]}. The plain detector is a moving mean against 1.5 times the baseline's worst."
    )
    return Study("Scorecard", method, [Section("Field conditions", rows=table)], {"rows": figures})
