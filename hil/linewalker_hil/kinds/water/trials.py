"""Single runs of the water study: one injection, or a month with none."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Diagnosis
from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.events import Event
from linewalker.base.lifecycle import standing
from linewalker.base.samples import Block, Floats
from linewalker.kinds.table import diagnose, start_diagnosis
from linewalker.kinds.water.network import STEP_S, WaterNetwork
from linewalker.kinds.water.ranking import fitting
from linewalker.kinds.water.sampling import CREDIBLE_AFTER
from linewalker.kinds.water.site import WaterSite
from linewalker_hil.kinds.water.canary import Canary
from linewalker_hil.kinds.water.plain import RollingMedian
from linewalker_hil.kinds.water.plant import NetworkPlant, water_plant
from linewalker_hil.kinds.water.stations import CONTAMINANT
from linewalker_hil.scenario import Scenario

LINEWALKER = "Linewalker"
# From the usual threshold to one that gives about as few false events as are wanted.
_THRESHOLDS = {"LPCF": (1.0, 2.0, 3.0), "MVNN": (1.0, 1.5, 2.0)}
BASELINES: list[Canary | RollingMedian] = [
    *(Canary(method, one) for method, own in _THRESHOLDS.items() for one in own),
    *(RollingMedian(*rule) for rule in ((1, 6.0), (1, 4.0), (2, 1.5))),
]
MOVED = 5.0  # times a sensor's routine variation: the deviation of its clean readings
CLEAN_DAYS = 30

STRONGEST = 50.0  # beyond this, all are found and a fall has used up the chlorine
_HOURS = 1, 6  # that an injection lasts
_EARLY_S = 3 * HOUR_S  # an alarm longer before a sensor moved is more likely false than early
_ASKED_S = HOUR_S / 2  # after the alarm, when a crew asks where to take a sample
_PRECISION = 0.01  # of a channel's unit, for the baselines: the analysers' last digit
# A baseline's alarms within this of one that counts are part of it, as Linewalker's would be.
_ONE_EVENT_S = {"network": DAY_S, "station": 3 * HOUR_S}
_REACHED_KG_M3 = 1e-5  # from 1 g/s
_FIELD = {"chlorine": "1.2 mg/L", "wander": "5 %", "dips": "20 %", "analysers": True}
# Chosen for cover, as `water place` does.
_SENSORS = {
    "Net3": ["15", "35", "103", "166", "167", "184", "203", "219", "231", "253"],
    "ky4": [f"J-{n}" for n in (52, 271, 290, 403, 439, 460, 474, 610, 625, 630)],
}
_STATION = (
    ("chlorine", "concentration", "mg/L"),
    ("carbon", "concentration", "mg/L"),
    ("conductivity", "conductivity", "uS/cm"),
    ("pH", "ph", "pH"),
    ("turbidity", "turbidity", "NTU"),
)


@dataclass(frozen=True)
class Conditions:
    network: str | None = "Net3"  # or one station with five signals
    demands: float = 0.0  # the deviation of each node's error
    pump_times_h: float = 0.0
    period_s: float = STEP_S
    background: bool = True  # or a substance that is routinely absent
    clean_days: float = 3.0  # before the day of the injection

    def site(self) -> WaterSite:
        if self.network:
            # The first day lets the chlorine settle.
            water: dict[str, Any] = {"network": f"wntr:{self.network}"}
            water |= {"first_sample": "24 h"} if self.background else {}
            rows = [(f"c{node}", "concentration", "mg/L", node) for node in _SENSORS[self.network]]
        else:
            water = {"compartment": [{"name": "main", "volume": "10 m3", "drain": "12 L/s"}]}
            rows = [(*row, "main") for row in _STATION]
        channels = [dict(zip(("name", "measures", "unit", "at"), row, strict=True)) for row in rows]
        return WaterSite.model_validate({"water": water, "channel": channels})

    def scenario(self, faults: list[dict[str, str]], falls: bool = True) -> Scenario:
        given: dict[str, Any] = {}
        if self.background:
            given = _FIELD | {"chlorine_demand": 1.0 if falls else -1.0}
        if self.network and self.background:
            given |= {"hourly_demands": "10 %", "pump_times": f"{self.pump_times_h} h"}
        errors = {"node_demands": f"{100 * self.demands} %"} if self.network else {}
        table = {"period": f"{self.period_s} s", "errors": errors, "disturbances": given}
        return Scenario.model_validate(table | {"fault": faults})


@dataclass(frozen=True)
class Injected:
    block: Block
    source: str
    start_s: float
    moved_s: float  # when it first moved a sensor by MOVED
    grab: Callable[[str, float], float]  # the change, in mg/L, that a sample would show


@dataclass(frozen=True)
class TrialResult:
    """`delays_s` are from when a sensor was moved, for each detector that found it."""

    delays_s: dict[str, float] = field(default_factory=dict)
    events: int = 0
    place: float = np.inf  # of the true source in the shortlist, from 1
    fits: int = 0  # the sources said to fit
    start_error_s: float = np.nan
    sample_leaves: float = np.nan  # this share of those that fit at the time
    unaided_leaves: float = np.nan  # the same at the sample's confidence, but with no sample
    sample_keeps_source: bool | None = None


def _read(plant: Any, t_s: Floats, truth: Floats, rng: np.random.Generator) -> Block:
    values = plant.stations.spoil(t_s, truth)
    return Block.of(t_s, values + plant.noise * rng.standard_normal(truth.shape))


def injected(conditions: Conditions, seed: tuple[int, ...]) -> Injected | None:
    """From any junction and minute, for 1 to 6 hours. None if it moves no sensor enough in a day.

    Its rate is scaled to move the most exposed sensor by 5 to 50 times its routine variation.
    Half of them use up chlorine, which cannot fall below zero, and half add to the reading.
    """
    rng, site = np.random.default_rng(seed), conditions.site()
    source = "main"
    if conditions.network:
        network = WaterNetwork(site)
        source = network.names[rng.choice(network.junctions)]
    start_s = conditions.clean_days * DAY_S + rng.uniform(0, DAY_S)
    times = {"start": f"{start_s} s", "end": f"{start_s + rng.uniform(*_HOURS) * HOUR_S} s"}
    fault = {"kind": "contamination", "at": source, "rate": "1 g/s", **times}
    plant = water_plant(site, conditions.scenario([fault], falls=bool(seed[-1] % 2)), rng)
    t_s = np.arange(0, start_s + DAY_S, conditions.period_s)
    water = plant.water(t_s)
    contaminant = water[..., CONTAMINANT].copy()
    if contaminant.max() < _REACHED_KG_M3:
        return None
    water[..., CONTAMINANT] = 0
    clean = plant.stations.truth(water)
    routine = np.hypot(clean.std(axis=0), plant.stations.noise)
    strength = MOVED * (STRONGEST / MOVED) ** rng.random()
    effects = np.abs(plant.stations.by_contaminant) * contaminant / routine
    water[..., CONTAMINANT] = contaminant * strength / effects.max()
    truth = plant.stations.truth(water)
    moved = (np.abs(truth - clean) >= MOVED * routine).any(axis=1)
    if not moved.any():
        return None

    def grab(node: str, at_s: float) -> float:
        assert isinstance(plant, NetworkPlant)
        # Its background is known no better than a sensor's.
        change = (
            plant.stations.by_contaminant[0] * plant.grab(node, at_s) * strength / effects.max()
        )
        change = max(change, -np.median(clean)) if conditions.background else change
        return float(change + np.median(routine) * rng.standard_normal()) / site.scales[0].gain

    return Injected(
        _read(plant, t_s, truth, rng), source, start_s, float(t_s[moved.argmax()]), grab
    )


def _contaminations(diagnosis: Diagnosis, since_s: float = 0.0) -> list[Event]:
    events = standing(diagnosis.events)
    return [event for event in events if event.kind == "contamination" and event.start_s >= since_s]


def _sampled(evidence: dict[str, Any], truth: Injected) -> tuple[float, float, bool | None]:
    """Takes the advised sample. Without one, every source is left."""
    if len(fits := evidence.get("fitting_sources", ())) < 2:
        return np.nan, np.nan, None
    left = fits
    if sample := evidence.get("grab_sample"):
        change = truth.grab(sample["at"], sample["time_s"])
        ranges = sample["change_by_source"].items()
        left = [name for name, own in ranges if any(low <= change < high for low, high in own)]
    unaided = fitting(np.array(evidence["probabilities"][: len(fits)]), CREDIBLE_AFTER).mean()
    keeps = truth.source in left if truth.source in fits else None
    return len(left) / len(fits), float(unaided), keeps


def _alarms_s(baseline: Canary | RollingMedian, site: WaterSite, block: Block) -> Floats:
    precision = np.array([_PRECISION * scale.gain for scale in site.scales])
    places = np.array([channel.at for channel in site.channels])
    stations = [places == place for place in np.unique(places)]
    alarms_s = [baseline.alarms_s(block.t_s, block.values[:, s], precision[s]) for s in stations]
    return np.sort(np.concatenate(alarms_s))


def injection_trial(case: tuple[Conditions, tuple[int, ...]]) -> TrialResult | None:
    conditions, seed = case
    if not (truth := injected(conditions, seed)):
        return None
    site, delays_s = conditions.site(), {}
    for baseline in BASELINES if conditions.background else ():
        alarms_s = _alarms_s(baseline, site, truth.block)
        if len(alarms_s := alarms_s[alarms_s >= max(truth.start_s, truth.moved_s - _EARLY_S)]):
            delays_s[str(baseline)] = float(alarms_s[0] - truth.moved_s)
    if not (events := _contaminations(diagnose(site, [truth.block]), truth.start_s)):
        return TrialResult(delays_s)
    first, sampled = events[0], _sampled({}, truth)
    if conditions.network:
        asked_s, live = first.start_s + max(_ASKED_S, conditions.period_s), start_diagnosis(site)
        live.feed(truth.block[: truth.block.t_s.searchsorted(asked_s, "right")])
        sampled = _sampled(_contaminations(live, truth.start_s)[0].evidence, truth)
    delays_s[LINEWALKER] = first.start_s - truth.moved_s
    place = first.candidates.index(truth.source) + 1 if truth.source in first.candidates else np.inf
    error_s = first.evidence.get("injection_start_s", np.nan) - truth.start_s
    fits = first.evidence.get("sources_that_fit", 0)
    return TrialResult(delays_s, len(events), place, fits, error_s, *sampled)


def clean_trial(case: tuple[Conditions, tuple[int, ...]]) -> dict[str, int]:
    """Each detector's false events."""
    conditions, seed = case
    rng, site = np.random.default_rng(seed), conditions.site()
    plant = water_plant(site, conditions.scenario([]), rng)
    t_s = np.arange(0, CLEAN_DAYS * DAY_S, conditions.period_s)
    block = _read(plant, t_s, plant.stations.truth(plant.water(t_s)), rng)
    counts = {LINEWALKER: len(_contaminations(diagnose(site, [block])))}
    for baseline in BASELINES:
        counted_s, apart_s = [-np.inf], _ONE_EVENT_S["network" if conditions.network else "station"]
        for alarm_s in _alarms_s(baseline, site, block):
            counted_s += [alarm_s] * bool(alarm_s > counted_s[-1] + apart_s)
        counts[str(baseline)] = len(counted_s) - 1
    return counts
