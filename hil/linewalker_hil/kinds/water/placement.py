"""Proposes sensors for a water site, and tries the proposal against random layouts."""

from functools import partial
from typing import Any

import numpy as np

from linewalker.base.diagnosis import Capability
from linewalker.base.durations import DAY_S, HOUR_S
from linewalker.base.errors import InputError
from linewalker.base.events import percent
from linewalker.base.samples import Floats
from linewalker.base.section import Section
from linewalker.kinds.water import coverage
from linewalker.kinds.water.compartments import Compartments
from linewalker.kinds.water.isolability import FlowSnapshot, compartment_snapshot, hourly_snapshots
from linewalker.kinds.water.layouts import best_layout, mending_move, merits
from linewalker.kinds.water.network import Indices, WaterNetwork, model_of
from linewalker.kinds.water.site import MAX_SENSORS, WaterSite
from linewalker_hil.kinds.water.quality import Dose, Operation, QualityRun, uneven

_RANDOM_LAYOUTS = 200  # their mean is then good to about 1 %
_TRIAL_NODE_RUNS, _TRIAL_RUNS = 40_000, (20, 200)  # nodes × runs, for some seconds; within these
_TRIAL_STEP_S = 900.0  # fine enough for delays of hours
_TRIAL_DEMANDS, _TRIAL_LENGTHS = 0.1, (0.5, 2)  # unlike the plan: each node's error, and factors


def place(site: WaterSite, count: int, keep: bool, seed: int) -> Capability:
    """`count` is the sensors in all. With `keep`, the site's own are among them."""
    model = model_of(site)
    places = model.junctions if isinstance(model, WaterNetwork) else np.arange(len(model.names))
    existing = model.sensors.tolist()
    kept = existing if keep else []
    if count < len(kept):
        cause = f"counts the {len(kept)} sensors that are kept, so it cannot be {count}"
        raise InputError(None, "--sensors", cause)
    if count > (most := min(len(kept) + len(np.setdiff1d(places, kept)), MAX_SENSORS)):
        raise InputError(None, "--sensors", f"this site has room for at most {most}")

    # Isolation needs a sensor for each source. With fewer, a network is planned to notice most.
    snapshots: list[FlowSnapshot] = []
    if isinstance(model, Compartments):
        snapshots = [compartment_snapshot(model)]
    elif len(model.sources) <= count:
        snapshots = hourly_snapshots(model, site.water.first_sample, np.arange(len(model.names)))
    move = None
    if snapshots and count == len(existing) and not keep:
        move = mending_move(snapshots, existing, places)
    if move:
        layout = [*existing[: move.sensor], move.to, *existing[move.sensor + 1 :]]
    elif snapshots:
        layout = best_layout(partial(merits, snapshots), kept, places, count)
    else:
        assert isinstance(model, WaterNetwork)
        sources, hours = coverage.arrivals(model, site.water.first_sample)
        layout = best_layout(partial(coverage.coverage, sources, hours), kept, places, count)

    rng, free = np.random.default_rng(seed), np.setdiff1d(places, kept)
    layouts = {"proposed": [layout]} | ({"existing": [existing]} if existing else {})
    layouts["random"] = [
        kept + rng.choice(free, count - len(kept), replace=False).tolist()
        for _ in range(_RANDOM_LAYOUTS)
    ]
    parts = [
        _proposal(model.names, layout, existing, move.described(site, model) if move else None)
    ]
    if snapshots:
        parts.append(_isolation(snapshots, layouts))
    if isinstance(model, WaterNetwork):
        parts.append(_trial(model, site.water.first_sample, layouts, rng))
    figures = {key: value for _, some in parts for key, value in some.items()}
    return Capability([section for section, _ in parts], figures)


def _proposal(
    names: list[str], layout: list[int], existing: list[int], move: dict[str, str] | None
) -> tuple[Section, dict[str, Any]]:
    rows = [("At", "Sensor"), *((names[n], "existing" if n in existing else "new") for n in layout)]
    text = "One move is enough: {channel} from {from} to {to}.".format_map(move) if move else ""
    figures = {"sensors": [names[n] for n in layout], "move": move}
    return Section("Proposed sensors", text, rows), figures


def _isolation(
    snapshots: list[FlowSnapshot], layouts: dict[str, list[list[int]]]
) -> tuple[Section, dict[str, Any]]:
    sources = len(snapshots[0].sources)
    rows, figures = [("Layout", "Rank", "Tells any mix apart", "Rate error for 1 mg/L, g/s")], {}
    for name, group in layouts.items():
        scores = np.array(merits(snapshots, np.array(group)))
        rank, share = scores[:, 0].mean(), (scores[:, 0] == sources).mean()
        gain = np.median(np.exp(-scores[:, 3]))
        figures[name] = {"rank": rank, "isolable_share": share, "noise_gain": gain}
        verdict = f"{percent(share)} of them" if len(group) > 1 else "yes" if share else "no"
        rows.append((name, f"{rank:.3g}", verdict, f"{gain:.3g}" if gain < np.inf else "none"))
    layout, rank = np.array(layouts["proposed"][0]), round(figures["proposed"]["rank"])
    text = f"Telling any mix of the sources apart takes a rank of {sources}, which is their number."
    return Section("Telling the sources apart", text, rows), {
        "disjoint_paths": min(snapshot.disjoint_paths(layout) for snapshot in snapshots),
        "rank": rank,
        "isolable": rank == sources,
        "isolation": figures,
    }


def _trial(
    network: WaterNetwork,
    start_s: float,
    layouts: dict[str, list[list[int]]],
    rng: np.random.Generator,
) -> tuple[Section, dict[str, Any]]:
    nodes = np.arange(len(network.names))
    runs = int(np.clip(_TRIAL_NODE_RUNS // len(nodes), *_TRIAL_RUNS))
    sources = rng.choice(network.sources, runs)
    hours = np.array([_hours_to_notice(network, start_s, source, rng) for source in sources])
    rows = [("Layout", "Noticed within a day", "Mean hours to notice", "Pairs told apart")]
    figures = {}
    for name, group in layouts.items():
        seen, delay, apart = np.mean([_scores(sources, hours[:, one]) for one in group], axis=0)
        figures[name] = {"seen_share": seen, "mean_hours": delay, "told_apart_share": apart}
        rows.append((name, percent(seen), f"{delay:.1f}", percent(apart)))
    text = (
        f"{runs} runs of EPANET that played no part in the choice: random sources, "
        "times and lengths, and each node's demand 10 % off. An injection that is missed counts as "
        "24 hours. Two are told apart if they raise different sets of sensors. "
        f"Random is the mean of {_RANDOM_LAYOUTS} layouts."
    )
    return Section("Trial on simulated injections", text, rows), {
        "trial": {"runs": runs, **figures}
    }


def _hours_to_notice(
    network: WaterNetwork, first_s: float, source: int, rng: np.random.Generator
) -> Floats:
    start_s = first_s + rng.uniform(0, DAY_S)
    end_s = start_s + coverage.DURATION_S * rng.uniform(*_TRIAL_LENGTHS)
    injection = Dose.steady(int(source), start_s, end_s, coverage.RATE_KG_S)
    nodes = np.arange(len(network.names))
    run = QualityRun(
        network,
        [injection],
        nodes,
        Operation(uneven(_TRIAL_DEMANDS, len(nodes), rng)),
        _TRIAL_STEP_S,
    )
    after_s = np.arange(_TRIAL_STEP_S, DAY_S + 1, _TRIAL_STEP_S)
    noticed = run.read(start_s + after_s) > coverage.NOTICED_KG_M3
    return np.where(noticed.any(axis=0), after_s[noticed.argmax(axis=0)] / HOUR_S, np.inf)


def _scores(sources: Indices, hours: Floats) -> tuple[float, float, float]:
    raised, rivals = np.isfinite(hours), sources[:, None] != sources
    apart = (raised[:, None] != raised).any(axis=2)[rivals].mean() if rivals.any() else 1.0
    return raised.any(axis=1).mean(), hours.min(axis=1).clip(0, 24).mean(), apart
