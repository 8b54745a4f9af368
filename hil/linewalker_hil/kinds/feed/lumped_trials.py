"""One Monte Carlo run: a random leak, put to each scheme on the node's fixed-point engine."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from linewalker.base.samples import Floats
from linewalker.kinds.feed.lumped.design import LumpedDesign, design_lumped, learn_lumped
from linewalker.kinds.feed.lumped.observers import Disturbance
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.site import FeedSite
from linewalker.kinds.feed.verdicts import Verdicts
from linewalker.nodes.converter import Codes
from linewalker.nodes.replay import Replay
from linewalker_core import registers
from linewalker_core.detector import ALARM
from linewalker_hil.kinds.feed import stands
from linewalker_hil.scenario import Fault, Scenario
from linewalker_hil.simulation import Simulation

CONDITIONS = ("paper", "wrong_parameters", "throttling", "turbulence", "random_manifolds")
SINGLE_SCHEMES = ("luenberger", "hgo", "uio_main", "uio", "resonator")
TURBULENCE = 2e-5
WATCHED_S = 1.0  # after the leak

_BRANCH_SHARES, _MAIN_SHARES = (0.009e-2, 0.21e-2), (0.03e-2, 0.15e-2)  # the paper's Table 2
_RANDOM_SHARES = (0.1e-2, 0.2e-2)
_BASELINE_ROWS = 8000
_SETTLE = 500


@dataclass(frozen=True)
class RunRange:
    """Runs with these numbers; run n has its leak in pipe n, counting round the manifold."""

    condition: str
    runs: range
    seed: int


@dataclass(frozen=True)
class SchemeResult:
    """`delay_s` is None for a leak that was missed."""

    condition: str
    scheme: str
    pipe: str
    rate_kg_s: float
    false_alarm: bool
    delay_s: float | None = None
    located: bool = False
    found_kg_s: float | None = None


def _as_stated(site: FeedSite) -> LumpedDesign:
    manifold = Manifold(site)
    return design_lumped(manifold, Disturbance(manifold.stated_noise()), 1 / site.nodes[0].rate)


@cache
def _designs(condition: str, seed: int) -> dict[str, LumpedDesign]:
    site = stands.lox_stand("lumped", commanded=condition == "throttling")
    node = _as_stated(site)
    if condition == "turbulence":
        healthy = Simulation(site, Scenario.model_construct(turbulence=TURBULENCE), seed)
        node = learn_lumped(Manifold(site), healthy.take(_BASELINE_ROWS).values, node.dt_s)
    given = Manifold(site), replace(node.disturbance, excess=1.0), node.dt_s
    designs = {name: design_lumped(*given, schemes=[name]) for name in SINGLE_SCHEMES}
    for design in designs.values():
        design.plan["verdict"]["settle"] = min(design.plan["verdict"]["settle"], _SETTLE)
    return {**designs, "node": node}


def run_batch(batch: RunRange) -> list[SchemeResult]:
    key = [batch.seed, CONDITIONS.index(batch.condition)]
    if batch.condition == "random_manifolds":
        site = stands.random_stand("lumped", np.random.default_rng([*key, batch.runs.start, 1]))
        designs = {"node": _as_stated(site)}
    else:
        designs = _designs(batch.condition.replace("wrong_parameters", "paper"), batch.seed)
    return [
        outcome
        for run in batch.runs
        for outcome in _run(batch.condition, designs, run, np.random.default_rng([*key, run, 2]))
    ]


def _run(
    condition: str, designs: dict[str, LumpedDesign], run: int, rng: np.random.Generator
) -> list[SchemeResult]:
    node = designs["node"]
    manifold, pipe = node.point, run % node.point.n
    shares = _BRANCH_SHARES if pipe else _MAIN_SHARES
    rate = rng.uniform(*(_RANDOM_SHARES if condition == "random_manifolds" else shares))
    rate *= manifold.flows[pipe]
    start_s = rng.uniform(0, 1) + (3.0 if condition == "throttling" else 1.5)
    assert isinstance(manifold.site, FeedSite)
    codes = node.converter.codes(_simulate(condition, manifold.site, pipe, rate, start_s, rng))
    outcomes = []
    for name, design in designs.items():
        records = _verdicts(design, _tared(node, codes) if "uio" in name else codes, start_s)
        for scheme in [name, "default"] if design is node else [name]:
            verdicts = Verdicts(node)
            for record, row in records:
                first = row - registers.CAPTURE_BEFORE
                kept, alarm_s = codes[first : first + registers.CAPTURE_FRAMES], row * node.dt_s
                verdicts.add(
                    record, alarm_s, node.captured(kept, alarm_s) if scheme == "default" else None
                )
            early = any(event.start_s < start_s for event in verdicts.log.events)
            outcome = SchemeResult(condition, scheme, manifold.names[pipe], rate, early)
            if found := [event for event in verdicts.log.events if event.start_s >= start_s]:
                # A second event, or a sensor's, counts as a wrong place.
                located = [event.where for event in found] == [outcome.pipe]
                delay_s, size = found[0].start_s - start_s, found[0].rate_kg_s
                outcome = replace(outcome, delay_s=delay_s, located=located, found_kg_s=size)
            outcomes.append(outcome)
    return outcomes


def _tared(design: LumpedDesign, codes: Codes) -> Codes:
    """A UIO's fixed pole takes many seconds to absorb an offset; this stands for that wait."""
    offsets = codes[:_SETTLE].mean(axis=0) - design.converter.codes(design.point.at_rest())
    return np.rint(codes - offsets).clip(0, 65535).astype(np.uint16)


def _simulate(
    condition: str, site: FeedSite, pipe: int, rate: float, start_s: float, rng: np.random.Generator
) -> Floats:
    at = site.feed.pipe_names[pipe]
    leak = Fault.model_construct(kind="leak", at=at, rate=f"{rate} kg/s", start=start_s)
    moves = stands.throttle(site, rng, 1.0, 1.0) if condition == "throttling" else []
    site, errors = stands.as_built(site, rng) if condition == "wrong_parameters" else (site, {})
    turbulence = TURBULENCE * (condition == "turbulence")
    scenario = Scenario.model_construct(
        faults=[leak], moves=moves, errors=errors, turbulence=turbulence
    )
    simulation = Simulation(site, scenario, int(rng.integers(2**62)))
    rows = round((start_s + WATCHED_S) / simulation.period_s)
    return simulation.take(rows + registers.CAPTURE_FRAMES - registers.CAPTURE_BEFORE).values


def _verdicts(design: LumpedDesign, codes: Codes, start_s: float) -> list[tuple[list[int], int]]:
    """Each record with its alarm's row, up to the first after the leak."""
    replay, verdicts, alarm = Replay(design.plan), [], 0
    for row, news in replay.run(codes, len(codes)):
        if news == ALARM:
            alarm = row
            if alarm * design.dt_s > start_s + WATCHED_S:
                break
        elif news:
            verdicts.append((list(replay.record), alarm))
            if alarm * design.dt_s >= start_s:
                break
    return verdicts
