"""Designs the rupture check that a line's node runs on its own meters and pressures."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from linewalker.base.events import percent
from linewalker.kinds.line.plain.rupture import FAINT, LEAST_SHARE, USUAL_CREEPS
from linewalker.kinds.line.plain.zone import Zone
from linewalker.kinds.line.site import AnyLineSite, LineSite
from linewalker.network.volumes import Volumes
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.trip import TripSizes
from linewalker.signals.noise import NEVER_SDS
from linewalker_core.codes import TOP

_WEIGHT = 256  # of a code, in the node's integers
_LOOKS = 8  # in a wait
_METER_SHIFT, _TAP_SHIFT = 3, 6  # a move is an eighth of a flow, or 1.6 % of a pressure
_OPEN_FLOWS = 1.5  # times the least usual flow, which makes 1.5 m/s of a liquid
_FARTHEST_ZERO = 1 << 20  # in codes, so that the node's integers stay small


def _zones(site: AnyLineSite, channels: list[int]) -> list[Zone]:
    """What a node's meters enclose, and what lies open beyond each of its other meters."""
    volumes = Volumes(site.network, site.channels)
    volumes.taps = [i for i in volumes.taps if i in channels]
    meters = [i for i in volumes.meters if i in channels]
    cells = [c for c in volumes.enclosed(meters) if set(np.flatnonzero(c[1])) <= set(channels)]
    zones = [Zone.of(site, volumes, *cell) for cell in cells if cell[1].min() < 0 < cell[1].max()]
    for meter in meters:
        links = volumes.downstream(meter)
        is_closed = any(meter in zone.meters[zone.signs > 0] for zone in zones)
        if not is_closed and any(volumes.network.links[i].is_pipe for i in links):
            signs = np.eye(len(site.channels))[meter]
            zones.append(Zone.of(site, volumes, links, signs, volumes.network.sinks))
    # A pressure upstream of a meter falls with the supply too.
    return [
        zone
        for zone in zones
        if volumes.ends_of(zone.volume.links) & {volumes.junctions[i] for i in zone.volume.taps}
    ]


def node_rows(site: AnyLineSite) -> list[list[str]]:
    """For the table of what is watched."""
    return [
        [
            f"Rupture, on {f'node {node.name}' if site.nodes[1:] else 'the node'}",
            zone.title if zone.is_closed else f"Beyond {zone.names[0]}",
            f"A sudden {'loss' if zone.is_closed else 'rise'} of {percent(LEAST_SHARE)} of the "
            f"highest flow, and of {LEAST_SHARE * _usual_kg_s(site, zone):.2g} kg/s at the least",
        ]
        for node in site.nodes
        for zone in _zones(site, site.channels_on(node))
    ]


def _usual_kg_s(site: AnyLineSite, zone: Zone) -> float:
    """With no meter beyond it, a line that first comes up to speed must not seem to have burst."""
    least_kg_s = USUAL_CREEPS * zone.volume.creep_kg_s * (1 if zone.is_closed else _OPEN_FLOWS)
    return abs(site.line.nominal_flow_kg_s() or least_kg_s)


def with_rupture_check(site: AnyLineSite, design: NodeDesign) -> NodeDesign:
    watches = [_watch(site, design, zone) for zone in _zones(site, design.channels)]
    return replace(design, plan=design.plan | {"rupture": watches}) if watches else design


def _watch(site: AnyLineSite, design: NodeDesign, zone: Zone) -> dict[str, Any]:
    volume, converter, plan = zone.volume, design.converter, design.plan
    meters = [design.channels.index(i) for i in zone.meters]
    code_kg_s = float(converter.gain[meters].max())
    usual_kg_s = _usual_kg_s(site, zone)

    def row(column: int, unit: float, margin: float, shift: int) -> list[int]:
        k = design.channels.index(column)
        zero = np.clip(-converter.offset[k] / converter.gain[k], -_FARTHEST_ZERO, _FARTHEST_ZERO)
        margin = max(margin, NEVER_SDS * (site.scales[column].noise or 0.0))
        weights = _WEIGHT * converter.gain[k] / unit, _WEIGHT * min(margin / abs(unit), TOP)
        return [k, round(zero), *map(round, weights), shift]

    faint_kg_s = FAINT * usual_kg_s
    faint_pa = LEAST_SHARE * faint_kg_s * volume.crossing_s / volume.capacity_kg_pa
    wait_s = float(volume.gaps_s.max()) + zone.lag_s
    block_s = plan["block"] * plan["period_us"] / 1e6
    every = max(math.floor(wait_s / _LOOKS / block_s), 1)
    wait = max(math.ceil(wait_s / block_s / every), 2)
    memory = math.ceil(math.log2(max(2 * wait, zone.settling_s / block_s / every)))
    top_kg_s = float(converter.values(np.array(TOP))[meters] @ (zone.signs > 0))
    trips_kg_s = TripSizes(site, design.node).rupture_kg_s if "trip" in plan else None
    taps = " or ".join(zone.names[len(meters) :])
    surplus = f"From {zone.title}, far more flows in than out"
    if not zone.is_closed:
        surplus = f"The flow at {zone.names[0]} rose far above its usual"
    is_named = len(volume.pipes) == 1 and not isinstance(site, LineSite)
    return {
        "meters": [
            row(i, sign * code_kg_s, faint_kg_s, _METER_SHIFT)
            for i, sign in zip(zone.meters, zone.signs, strict=True)
        ],
        "taps": [
            row(i, -converter.gain[design.channels.index(i)], faint_pa, _TAP_SHIFT)
            for i in volume.taps
        ],
        "timing": [every, wait, memory],
        "flows": [round(usual_kg_s / code_kg_s), round(top_kg_s / code_kg_s)],
        "open": not zone.is_closed,
        "trips_at": 0 if trips_kg_s is None else max(round(trips_kg_s / code_kg_s), 1),
        "code_kg_s": code_kg_s,
        "where": volume.pipes[0] if is_named else None,
        "why": f"{surplus}, and the pressure at {taps} fell with it.",
    }
