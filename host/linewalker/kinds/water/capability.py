"""What a water site's sensors can see and tell apart, and why not the rest."""

from collections import defaultdict
from typing import Any

import networkx as nx
import numpy as np

from linewalker.base.diagnosis import Capability
from linewalker.base.events import percent, rounded
from linewalker.base.section import Section
from linewalker.kinds.water.bank import design_bank
from linewalker.kinds.water.compartments import Compartments
from linewalker.kinds.water.coverage import exposed
from linewalker.kinds.water.diagnosis import joined
from linewalker.kinds.water.isolability import Snapshot, compartment_snapshot, hourly_snapshots
from linewalker.kinds.water.layouts import mending_move
from linewalker.kinds.water.network import Indices, WaterNetwork
from linewalker.kinds.water.routine import SMALLEST
from linewalker.kinds.water.site import WaterSite

_ASSUMED_NOISE = 1e-5  # kg/m³
_MAX_GROUPS = 15
_ROUNDING = 1e-9  # a smaller gain is printed as none
_TITLE = "Telling the sources apart"


def assess_water(site: WaterSite) -> Capability:
    return _assess_network(site) if site.water.network else _assess_compartments(site)


def _bottlenecks(edges: Indices, sources: Indices, sensors: Indices) -> dict[int, list[int]]:
    """Sources grouped by the last place that all their water must pass before any sensor."""
    upstream = nx.DiGraph([*edges[:, ::-1].tolist(), *((-1, n) for n in sensors.tolist())])
    upstream.add_node(-1)
    after = nx.immediate_dominators(upstream, -1)
    groups = defaultdict(list)
    for source in sources.tolist():
        if (place := source) in after:
            while after[place] != -1:
                place = after[place]
            groups[place].append(source)
    shared = [(place, group) for place, group in groups.items() if len(group) > 1]
    return dict(sorted(shared, key=lambda item: -len(item[1])))


def _verdict(sources: int, sensors: int, paths: int, rank: int) -> str:
    text = f"{'Any' if rank == sources else 'Not every'} mix of the sources can be told apart. "
    text += f"Sources: {sources}; sensors: {sensors}; separate paths between them: {paths}; "
    text += f"rank, or rates that the readings can determine: {rank}."
    if sensors < sources:
        text += " Telling every mix apart takes at least one sensor for each source."
    elif paths < sources:
        text += " Each source needs a path to a sensor that shares no place with the others' paths."
    if rank < paths:
        text += " The rank is below the paths, as water from several sources mixes in equal shares."
    return text


def _reasons(
    names: list[str], unseen: list[int], shared: dict[int, list[int]], others: list[int]
) -> tuple[Section, dict[str, Any]]:
    groups = [(unseen, "Cannot be seen: their water reaches no sensor.")]
    for place, group in shared.items():
        why = f"Cannot be told apart: their water passes {names[place]} before any sensor."
        groups.append((group, why))
    groups.append((others, "Cannot be told apart: the sensors read the same for a mix of others."))
    rows = [(joined([names[n] for n in group], 8), why) for group, why in groups if group]
    text = f"And {len(rows) - _MAX_GROUPS} smaller groups. " if rows[_MAX_GROUPS:] else ""
    if shared or others:
        text += "A source that runs alone is still ranked by the timing and shape of the readings."
    figures = {
        "unseen": [names[n] for n in unseen],
        "confused": [[names[n] for n in group] for group, _ in groups[1:] if group],
    }
    if not rows:
        return Section("Blind spots", "None."), figures
    return Section("Blind spots", text, [("Sources", "Why"), *rows[:_MAX_GROUPS]]), figures


def _mend(
    site: WaterSite, model: Compartments | WaterNetwork, snapshots: list[Snapshot], places: Indices
) -> tuple[list[Section], dict[str, Any]]:
    move = mending_move(snapshots, model.sensors.tolist(), places)
    if not move:
        return [], {"move": None}
    channel = next(c for c in site.channels if c.at == model.names[model.sensors[move.sensor]])
    to = model.names[move.to]
    text = f"Moving {channel.name} from {channel.at} to {to} lets every mix be told apart."
    figures = {"move": {"channel": channel.name, "from": channel.at, "to": to}}
    return [Section("One sensor to move", text)], figures


def _assess_compartments(site: WaterSite) -> Capability:
    model = Compartments(site)
    snapshot, sensors, sources = compartment_snapshot(model), model.sensors, model.sources
    paths, rank = snapshot.disjoint_paths(sensors), snapshot.rank(sensors)
    gain = snapshot.noise_gains(sensors).max()
    text = _verdict(len(sources), len(sensors), paths, rank)
    if np.isfinite(gain):
        text += f" A sensor error of 1 mg/L gives up to {rounded(gain, 3)} g/s of error in a rate."
    elif rank == len(sources):
        text += " Some sources can be told apart only while their rates change."
    if overfilled := model.overfilled():
        text += f" Check the flows: more water enters than leaves {joined(overfilled)}."

    separable, seen = snapshot.separable(sensors), snapshot.seen(sensors)
    shared = _bottlenecks(snapshot.edges, sources, sensors)
    told = {*sources[separable].tolist(), *(n for group in shared.values() for n in group)}
    others = [n for n in sources[seen].tolist() if n not in told]
    reasons, blind = _reasons(model.names, sources[~seen].tolist(), shared, others)
    mend, move = _mend(site, model, [snapshot], np.arange(len(model.names)))
    bank, designs = _bank(site, model, separable)
    figures = {"disjoint_paths": paths, "rank": rank, "isolable": rank == len(sources)}
    figures |= {"noise_gain": gain, **blind, **move, **designs}
    return Capability([Section(_TITLE, text), reasons, *mend, *bank], figures)


def _bank(
    site: WaterSite, model: Compartments, separable: list[int]
) -> tuple[list[Section], dict[str, Any]]:
    if not separable or not site.has_bank:
        return [], {"bank": None}
    noise = np.array([site.scales[i].noise or _ASSUMED_NOISE for i in site.stations])
    bank = design_bank(model, noise, separable)
    names = [model.names[source] for source in model.sources]
    rows = [("Source", "Order", "Slowest pole, 1/s", "Response to others", "Detection limit, g/s")]
    smallest = {names[g.source]: SMALLEST * float(np.linalg.norm(g.d)) for g in bank}
    for one, (name, rate) in zip(bank, smallest.items(), strict=True):
        size = rounded(rate * 1e3, 2) + " (while it changes)" * (not one.steady)
        others = f"{one.crosstalk:.0e}" if one.crosstalk > _ROUNDING else "none"
        rows.append((name, str(len(one.f)), rounded(one.poles.real.max(), 3), others, size))
    text = "Each is checked to be stable, and to ignore the other sources at every frequency."
    if not all(scale.noise for scale in site.scales):
        text += f" Where no noise is given, {_ASSUMED_NOISE * 1e3:g} mg/L is assumed."
    if refused := [names[source] for source in separable if names[source] not in smallest]:
        text += f" No detector could be designed accurately for {joined(refused)}."
    figures = {
        "orders": {names[g.source]: len(g.f) for g in bank},
        "off_diagonal_gain": max((g.crosstalk for g in bank), default=None),
        "slowest_pole_1_s": max((g.poles.real.max() for g in bank), default=None),
        "stable": all(g.poles.real.max() < 0 for g in bank),
        "smallest_rate_kg_s": smallest,
        "refused": refused,
    }
    return [Section("One detector for each source", text, rows)], {"bank": figures}


def _assess_network(site: WaterSite) -> Capability:
    network = WaterNetwork(site)
    sensors, sources = network.sensors, network.sources
    day = hourly_snapshots(network, site.water.first_sample, sensors)
    hours = [
        {
            "disjoint_paths": snapshot.disjoint_paths(sensors),
            "rank": snapshot.rank(sensors),
            "noise_gain": snapshot.noise_gains(sensors).max(),
            "sources_seen": int(snapshot.seen(sensors).sum()),
        }
        for snapshot in day
    ]
    paths, rank = (min(hour[key] for hour in hours) for key in ("disjoint_paths", "rank"))
    full = sum(hour["rank"] == len(sources) for hour in hours)
    text = _verdict(len(sources), len(sensors), paths, rank)
    text += f" These are for the day's worst hour; every mix is told apart in {full} of its 24."
    rows = [["Hour", "Separate paths", "Rank", "Rate error for 1 mg/L, g/s", "Sources seen"]]
    for i, found in enumerate(hours):
        rows.append(
            [str(i), *(rounded(x, 4) if x < np.inf else "no bound" for x in found.values())]
        )

    seen = exposed(network, site.water.first_sample, sensors).any(axis=2)
    ever = seen.any(axis=0)
    edges = np.vstack([snapshot.all_edges for snapshot in day])
    shared = _bottlenecks(edges, sources[ever], sensors)
    reasons, blind = _reasons(network.names, sources[~ever].tolist(), shared, [])
    cover = (
        f"{len(network.names)} nodes and {len(network.ends)} links. Of injections at any source "
        f"and hour of the first day, {percent(seen.mean())} reach a sensor by the end of the next."
    )
    mend: list[Section] = []
    move: dict[str, Any] = {"move": None}
    if rank == len(sources) - 1 < len(sensors):
        snapshots = hourly_snapshots(
            network, site.water.first_sample, np.arange(len(network.names))
        )
        mend, move = _mend(site, network, snapshots, network.junctions)
    figures = {"disjoint_paths": paths, "rank": rank, "isolable": full == len(hours)}
    figures |= {"noise_gain": max(hour["noise_gain"] for hour in hours), "hours": hours}
    figures |= {"seen_share": seen.mean(), **blind, **move}
    sections = [Section(_TITLE, text), Section("By hour", "", rows)]
    return Capability([*sections, Section("What the sensors see", cover), reasons, *mend], figures)
