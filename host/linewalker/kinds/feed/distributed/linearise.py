"""From an operating point to a waveguide, for each kind of end that the site leaves possible."""

from dataclasses import replace

import numpy as np

from linewalker.base.units import ATMOSPHERE_PA
from linewalker.kinds.feed.changes import VAST
from linewalker.kinds.feed.distributed.waveguide import Joints, Waveguide
from linewalker.kinds.feed.drops import CHOKING_LOSS, LEAST_DROP, WORST_ZERO, friction_pa
from linewalker.kinds.feed.operating_point import (
    LoggedPoint,
    OperatingPoint,
    crossing_s,
    tapped_junctions,
)

# A pipe's open end may hold its flow, or be an orifice that drops one of these shares of its
# pressure over the atmosphere: an outlet, and an injector.
_END_DROPS = (np.inf, 1.0, 0.25)
_LEAST_HEAD = 0.1  # of the pressure: a pipe near the atmosphere's is taken to leak into a vacuum
_CHAMBER_S = 0.02  # in which a chamber's pressure follows its flow


def linearise(point: OperatingPoint, speed: float = 1.0) -> list[Waveguide]:
    """`speed` multiplies the site's speeds of sound."""
    network, flows = point.network, point.link_kg_s
    p, air = np.append(point.junction_pa, ATMOSPHERE_PA), len(network.junctions)
    heads = np.where(p > (1 + _LEAST_HEAD) * ATMOSPHERE_PA, p - ATMOSPHERE_PA, p)
    index = np.flatnonzero([link.is_pipe for link in network.links])
    pipes = [network.links[i] for i in index]
    joins = np.array([(pipe.start, pipe.end) for pipe in pipes])
    open_ends = [j for j in network.sinks if j in joins and j not in network.stated_pa]
    sinks = [j for j in network.sinks if j not in open_ends]
    inflows = np.append((network.incidence > 0) @ flows, 0)

    # Each lump as its start, its end, its resistance, and whether that is only a guess.
    lumps = [(j, air, 2 * heads[j] / inflows[j], True) for j in open_ends]
    for link, flow in zip(network.links, flows, strict=True):
        if not link.is_pipe:
            drop_pa = max(abs(p[link.start] - p[link.end]), LEAST_DROP * point.supply_pa)
            lumps.append((link.start, link.end, 2 * drop_pa / flow * VAST**link.cavitating, False))
    starts, ends, resistances, guessed = map(np.array, zip(*sorted(lumps), strict=True))
    # Of the pipes at a lump's junctions, one that feeds it comes first.
    touches = [
        2 * (joins[:, 1] == a) + (joins[:, 0] == b) for a, b in zip(starts, ends, strict=True)
    ]
    held = np.isin(range(air + 1), [*network.sources, *sinks, air])
    outlets = [
        k
        for k, (a, b) in enumerate(zip(starts, ends, strict=True))
        if held[b] and (joins[:, 1] == a).sum() == 1 and len(network.leaving(a)) < 2
    ]
    is_logged = isinstance(point, LoggedPoint)
    chambers = [j for j in sinks if is_logged and j not in joins and p[j] > 2 * ATMOSPHERE_PA]
    joints = Joints(
        joins, np.column_stack([starts, ends]), np.argmax(touches, axis=1),
        np.array(tapped_junctions(point)), held, [*network.sources, *chambers], outlets,
        crossing_s(network) / speed,
    )  # fmt: skip

    speeds = speed * np.array([pipe.fluid.sound_speed for pipe in pipes], float)
    impedance = speeds / [pipe.area_m2 for pipe in pipes]
    friction = friction_pa(network, flows)[index]
    unnamed = p[joins[:, 0]] - p[joins[:, 1]] - friction
    line = Waveguide(
        joints, impedance, np.array([pipe.length_m for pipe in pipes]) / speeds,
        2 * friction / flows[index],
        2 * unnamed * (unnamed > WORST_ZERO * point.supply_pa) / flows[index],
        heads[joins[:, 1]], np.ones(len(lumps)), held * VAST / impedance.min(), np.zeros(air + 1),
    )  # fmt: skip
    lines = [
        line.resisting(np.where(guessed, drop * resistances, resistances))
        for drop in _END_DROPS[: None if open_ends else 1]
    ]
    # A site may not say that a venturi cavitates, and so passes no wave.
    inner = [
        k for k in network.links if k.kind == "restriction" and not (held[k.end] or k.cavitating)
    ]
    venturis = [k.start for k in inner if p[k.end] < (1 - CHOKING_LOSS) * p[k.start]]
    if is_logged and venturis:
        is_choked = np.isin(starts, venturis)
        lines += [replace(k, reflection=np.where(is_choked, 1.0, k.reflection)) for k in lines]
    if not chambers:
        return lines
    # An end that is under pressure may be a vessel, or a chamber with a choked throat.
    is_chamber = np.isin(range(air + 1), chambers)
    leakage = np.where(is_chamber, inflows / heads, line.leakage)
    capacity = is_chamber * leakage * _CHAMBER_S
    return lines + [replace(one, leakage=leakage, capacity=capacity) for one in lines]
