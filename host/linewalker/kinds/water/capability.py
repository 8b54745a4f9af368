"""What a water site's sensors can see and tell apart, and why not the rest."""

from collections import defaultdict
from typing import Any

import networkx as nx
import numpy as np

from linewalker.base.diagnosis import Capability
from linewalker.base.events import percent, rounded
from linewalker.base.section import Section
from linewalker.kinds.water.bank import design_bank
from linewalker.kinds.water.compartments import ROUNDING, Compartments
from linewalker.kinds.water.coverage import exposed
from linewalker.kinds.water.diagnosis import SHOWN, joined
from linewalker.kinds.water.isolability import compartment_snapshot, hourly_snapshots
from linewalker.kinds.water.layouts import mending_move
from linewalker.kinds.water.network import Indices, model_of
from linewalker.kinds.water.scales import USUAL
from linewalker.kinds.water.site import WaterSite

_ASSUMED_NOISE = 1e-5  # kg/m³


def assess_water(site: WaterSite) -> Capability:
    model, start_s = model_of(site), site.water.first_sample
    sources, sensors, places = model.sources, model.sensors, np.arange(len(model.names))
    if isinstance(model, Compartments):
        snapshots = [compartment_snapshot(model)]
    else:
        # Only with about a sensor for each source is a move worth seeking, among all the nodes.
        watched = places if len(sensors) >= len(sources) else sensors
        snapshots, places = hourly_snapshots(model, start_s, watched), model.junctions
    hours = [
        {
            "disjoint_paths": snapshot.disjoint_paths(sensors),
            "rank": snapshot.rank(sensors),
            "noise_gain": snapshot.noise_gains(sensors).max(),
            "sources_seen": int(snapshot.seen(sensors).sum()),
        }
        for snapshot in snapshots
    ]
    paths, rank = (min(hour[key] for hour in hours) for key in ("disjoint_paths", "rank"))
    gain = max(hour["noise_gain"] for hour in hours)
    figures = {"disjoint_paths": paths, "rank": rank, "isolable": rank == len(sources)}
    figures |= {"noise_gain": gain, "move": None}
    text, more = _verdict(len(sources), len(sensors), paths, rank, gain), []
    if move := mending_move(snapshots, sensors.tolist(), places):
        figures["move"] = moved = move.described(site, model)
        advice = "Moving {channel} from {from} to {to} lets every mix be told apart."
        more.append(Section("One sensor to move", advice.format_map(moved)))
    if isinstance(model, Compartments):
        seen, separable = snapshots[0].seen(sensors), snapshots[0].separable(sensors)
        mixed = np.setdiff1d(sources[seen], sources[separable])
        bank, figures["bank"] = _bank(site, model, separable)
        more += bank * (len(sources) > 1)
        if overfilled := model.overfilled(site.water.tolerance):
            text += f" Check the flows: more water enters than leaves {joined(overfilled)}."
    else:
        by_hour = exposed(model, start_s, sensors).any(axis=2)
        seen, mixed = by_hour.sum(axis=0) > 0, sources[:0]
        figures |= {"hours": hours, "seen_share": by_hour.mean()}
        full = sum(hour["rank"] == len(sources) for hour in hours)
        text += (
            f" These are for the day's worst hour; every mix is told apart in {full} of the 24 "
            f"hours. The network has {len(model.names)} nodes and {len(model.ends)} links. Of "
            f"injections at any source and hour of the first day, {percent(by_hour.mean())} reach "
            "a sensor by the end of the next."
        )
    shared = _bottlenecks(np.vstack([one.all_edges for one in snapshots]), sources[seen], sensors)
    others = [n for n in mixed.tolist() if not any(n in group for group in shared.values())]
    reasons, blind = _reasons(model.names, sources[~seen].tolist(), shared, others)
    return Capability([Section("Telling the sources apart", text), reasons, *more], figures | blind)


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


def _verdict(sources: int, sensors: int, paths: int, rank: int, gain: float) -> str:
    if sources == rank == 1:
        return (
            "There is one source, so there are none to tell apart. Each channel's detection limit "
            "is learned from its readings, and `linewalker analyze` states it."
        )
    text = f"{'Any' if rank == sources else 'Not every'} mix of the sources can be told apart. "
    text += f"Sources: {sources}; sensors: {sensors}; separate paths between them: {paths}; "
    text += f"source rates that the readings can determine (the rank): {rank}."
    if sensors < sources:
        text += " Telling every mix apart takes at least one sensor for each source."
    elif paths < sources:
        text += " Each source needs a path to a sensor that shares no place with the others' paths."
    if rank < paths:
        text += " The rank is less than the paths, as several sources' water mixes in equal shares."
    if gain < np.inf:
        text += f" A sensor error of 1 mg/L gives up to {rounded(gain, 3)} g/s of error in a rate."
    elif rank == sources:
        text += " Some sources can be told apart only while their rates change."
    return text


def _reasons(
    names: list[str], unseen: list[int], shared: dict[int, list[int]], others: list[int]
) -> tuple[Section, dict[str, Any]]:
    groups = [(unseen, "Not detectable: their water reaches no sensor.")]
    for place, group in shared.items():
        why = f"Cannot be told apart: their water passes {names[place]} before any sensor."
        groups.append((group, why))
    groups.append((others, "Cannot be told apart: the sensors read the same for a mix of others."))
    rows = [(joined([names[n] for n in group], 8), why) for group, why in groups if group]
    text = f"The {SHOWN} largest of {len(rows)} groups are shown. " if rows[SHOWN:] else ""
    if shared or others:
        text += "A source that runs alone is still ranked by the timing and shape of the readings."
    figures = {
        "unseen": [names[n] for n in unseen],
        "confused": [[names[n] for n in group] for group, _ in groups[1:] if group],
    }
    if not rows:
        return Section("Blind spots", "None."), figures
    return Section("Blind spots", text, [("Sources", "Why"), *rows[:SHOWN]]), figures


def _bank(
    site: WaterSite, model: Compartments, separable: list[int]
) -> tuple[list[Section], dict[str, Any] | None]:
    if not separable or not site.has_bank:
        return [], None
    noise = np.array([site.scales[i].noise or _ASSUMED_NOISE for i in site.stations])
    bank = design_bank(model, noise, separable)
    names = [model.names[source] for source in model.sources]
    rows = [("Source", "Order", "Slowest pole, 1/s", "Response to others", "Detection limit, g/s")]
    smallest = {names[g.source]: USUAL * float(np.linalg.norm(g.d)) for g in bank}
    for one, (name, rate) in zip(bank, smallest.items(), strict=True):
        size = rounded(rate * 1e3, 2) + " (while it changes)" * (not one.steady)
        others = f"{one.crosstalk:.0e}" if one.crosstalk > ROUNDING else "none"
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
    return [Section("One detector for each source", text, rows)], figures
