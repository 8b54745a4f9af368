"""One Monte Carlo run on pipes that carry waves: a baseline, a leak, and the whole diagnosis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from linewalker.base.events import Event
from linewalker.base.samples import Block
from linewalker.kinds.feed.distributed.design import MAIN_PLACES
from linewalker.kinds.feed.site import FeedSite
from linewalker.kinds.table import start_diagnosis
from linewalker_hil.kinds.feed import stands
from linewalker_hil.scenario import Scenario
from linewalker_hil.scorecard.scorer import Score, score
from linewalker_hil.simulation import Simulation

BASELINE_S = 8.0
SPEED_ERROR = 0.03
_WATCHED_S = 0.8


@dataclass(frozen=True)
class StudyRow:
    """A leak is a `share` of a branch's flow, from this range, or so many detection `limits`."""

    title: str
    ends: str = "orifice"
    field: bool = False
    random: bool = False
    told: bool = True
    share: tuple[float, float] | None = None
    limits: float = 2.0


CONDITIONS = {
    "orifice": StudyRow("Orifices; 1 %", share=(0.01, 0.01)),
    "field": StudyRow("Orifices, field noise; 2 %", field=True, share=(0.02, 0.02)),
    "ideal": StudyRow("Ideal ends; 0.2 to 2 %", "ideal", share=(0.002, 0.02)),
    "field_cover": StudyRow("Orifices, field noise; twice the limit", field=True),
    "untold_cover": StudyRow("Orifices that the site leaves out; twice the limit", told=False),
    "random": StudyRow("Random manifolds; four times the limit", random=True, limits=4),
    "random_cover": StudyRow(
        "Random manifolds, field noise; twice the limit", field=True, random=True
    ),
}


@dataclass(frozen=True)
class WaveScore:
    condition: str
    length_m: float  # of the leak's pipe
    branch_limit: float | None  # as a share of its flow
    score: Score


def run_trial(case: tuple[str, int, int]) -> WaveScore:
    name, seed, run = case
    condition = CONDITIONS[name]
    rng = np.random.default_rng([seed, list(CONDITIONS).index(name), run])
    built = (
        stands.random_stand(condition.ends, rng)
        if condition.random
        else stands.lox_stand(condition.ends)
    )
    site, plant_seed = built if condition.told else stands.untold(built), int(rng.integers(2**62))
    pipe = run % len(site.feed.pipe_names)
    at, length = site.feed.pipe_names[pipe], [site.feed.main, *site.feed.branches][pipe].length
    table = {
        "errors": {"sound_speed": f"{100 * rng.uniform(-SPEED_ERROR, SPEED_ERROR)} %"},
        "disturbances": stands.FIELD if condition.field else {},
    }
    start_s = BASELINE_S + rng.uniform(0.5, 1)
    along = length * rng.uniform(0.05 if pipe else MAIN_PLACES[0], 0.95)
    diagnosis, rows = start_diagnosis(site, BASELINE_S), int(start_s * 1000)
    diagnosis.feed(_samples(built, table, plant_seed, rows))
    limit, flow = diagnosis.cover().limit, float(np.mean(site.feed.flows_kg_s))
    cover = (limit.now_kg_s or limit.usual_kg_s)[at]
    rate = (
        flow * np.exp(rng.uniform(*np.log(condition.share)))
        if condition.share
        else condition.limits * cover
    )
    leak = {
        "kind": "leak", "at": at, "along": f"{along} m", "rate": f"{rate} kg/s",
        "start": f"{start_s} s", "ramp": "10 ms" if condition.field else "1 ms",
    }  # fmt: skip
    # The same seed gives the same samples until the leak.
    whole = _samples(built, {**table, "fault": [leak]}, plant_seed, rows + int(1000 * _WATCHED_S))
    diagnosis.feed(whole[rows:])
    diagnosis.finish()
    truth = Event("leak", start_s, where=at, position_m=along, rate_kg_s=rate)
    return WaveScore(name, length, cover / flow if pipe else None, score(diagnosis.events, truth))


def _samples(site: FeedSite, scenario: dict[str, Any], seed: int, rows: int) -> Block:
    return Simulation(site, Scenario.model_validate(scenario), seed).take(rows)
