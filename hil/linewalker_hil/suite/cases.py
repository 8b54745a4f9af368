"""Reads a suite's files, and runs one of them."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from linewalker.base.errors import InputError, RunError
from linewalker.base.events import span
from linewalker.site.file import Site
from linewalker_hil.playback import Playback, play
from linewalker_hil.scenario import Scenario, load_scenario
from linewalker_hil.simulation import Simulation
from linewalker_hil.suite.marking import Finding, Wanted, failures, resolve
from linewalker_hil.virtual_node import NodeBoard


@dataclass(frozen=True)
class SuiteCase:
    path: Path
    scenario: Scenario
    wanted: list[Wanted]

    @property
    def name(self) -> str:
        return printable(self.path.name.removesuffix(".toml").removesuffix(".scenario"))


@dataclass(frozen=True)
class CaseResult:
    """Without a `playback` the case could not be run, and its one failure says why."""

    case: SuiteCase
    wall_s: float
    failures: list[str]
    playback: Playback | None = None
    found: list[Finding] = field(default_factory=list)

    @property
    def verdict(self) -> str:
        return "error" if not self.playback else "failed" if self.failures else "passed"

    def to_json(self) -> dict[str, Any]:
        played = ("runtime", "rows", "simulated_s", "requests", "unanswered")
        return {
            "name": self.case.name,
            "file": printable(str(self.case.path)),
            "verdict": self.verdict,
            "failures": self.failures,
            "events": [found.to_json() for found in self.found],
            "wall_s": round(self.wall_s, 3),
            **{key: getattr(self.playback, key, None) for key in played},
        }


def printable(text: str) -> str:
    """A file's name can hold bytes that neither XML nor a terminal can."""
    return "".join(c if c.isprintable() else "\ufffd" for c in text)


def load_suite(site: Site, paths: list[Path]) -> list[SuiteCase]:
    """A folder stands for its TOML files, other than the site's. Every file is checked here."""
    files = []
    for path in paths:
        if not path.is_dir():
            files.append(path)
            continue
        tables = [p for p in sorted(path.iterdir()) if p.suffix.lower() == ".toml"]
        own = site.path and site.path.resolve()
        if not (inside := [p for p in tables if p.resolve() != own and p.name[0] != "."]):
            raise InputError(path, None, "holds no scenario file (*.toml)")
        files += inside
    return [_load_case(site, path) for path in dict.fromkeys(files)]


def _load_case(site: Site, path: Path) -> SuiteCase:
    scenario = load_scenario(path)
    if scenario.expectations is None:
        cause = "add [[expect]] tables or, to expect nothing, expect = [] at the top"
        raise scenario.refusal(None, "expect", cause)
    if not scenario.duration:
        raise scenario.refusal(None, "duration", "this key is required in a suite")
    if scenario.baseline and site.system.detects_on_node:
        raise scenario.refusal(None, "baseline", "a feed site's thresholds are in its node's plan")
    for fault in scenario.faults:
        if fault.start >= scenario.duration:
            cause = f"should be before the scenario's end, at {span(scenario.duration)}"
            raise scenario.refusal(fault, "start", cause)
    scenario.link_faults(site)
    Simulation(site, scenario)
    return SuiteCase(
        path, scenario, [resolve(site, scenario, table) for table in scenario.expectations]
    )


def run_case(
    site: Site, case: SuiteCase, seed: int = 0, board: NodeBoard | None = None
) -> CaseResult:
    start = time.monotonic()
    try:
        playback = play(site, case.scenario, seed, board)
    except (InputError, RunError) as error:
        # A plant can find out only on the way that a scenario is too much for it.
        if isinstance(error, InputError) and error.file != case.path:
            raise
        return CaseResult(case, time.monotonic() - start, [printable(str(error))])
    found: list[Finding] = [*playback.events, *playback.silences, *playback.trips]
    found.sort(key=lambda finding: finding.start_s)
    lines = failures(case.wanted, found)
    if not case.wanted and not found and playback.cover.blind:
        lines.append(f"nothing was found, but nothing could be: {playback.cover.summary}")
    return CaseResult(case, time.monotonic() - start, lines, playback, found)
