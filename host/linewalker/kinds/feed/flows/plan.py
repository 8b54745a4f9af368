"""The flow observers' part of a node's plan."""

from typing import Any

import numpy as np

from linewalker.kinds.feed.flows.circuits import Circuit, Path, find_circuits
from linewalker.kinds.feed.flows.phases import HOLD_S, SETTLE_S
from linewalker.kinds.feed.site import AnyFeedSite
from linewalker.nodes.converter import Converter
from linewalker_core.flows import GAIN, MEAN_BITS, ONE

TICK_S = 0.02  # a whole cycle of 50 Hz mains
LIMIT = 0.08  # of the flow. The node tells of such a shift, and the host names or dismisses it
_LEAST_DROP_PA = 0.3e5  # below which a link shows no flow
_INERTIA = 0.1  # of the least flow: small, for a high gain, and enough to start from no flow
_MOST_SAMPLES = 1000  # a tick, so that its sums stay small integers


def flow_settings(
    site: AnyFeedSite, converter: Converter, period_s: float
) -> dict[str, Any] | None:
    """None if no junction has a pressure of its own, and a known one beyond each of its links."""
    pressures = [i for i, channel in enumerate(site.channels) if channel.measures == "pressure"]
    unit_pa = float(converter.gain[pressures].max(initial=0)) / GAIN / 2**MEAN_BITS
    links: list[list[int]] = []
    balances, names = [], site.feed.pipe_names
    for circuit in find_circuits(site):
        for junction in circuit.taps.keys() & set(circuit.inner):
            entering = [path for path in circuit.paths if path.end == junction]
            leaving = [path for path in circuit.paths if path.start == junction]
            whole = circuit.usual[0][circuit.network.leaving(junction)].sum()
            paths = entering + leaving
            beside = [path.links[-1 if path in entering else 0] for path in paths]
            if len(set(beside)) < len(paths) or any("pump" in circuit.kinds(p) for p in paths):
                continue
            shares = [circuit.network.incidence[junction, i] * circuit.usual[0][i] for i in beside]
            after = [circuit.network.links[i] for i in leaving[0].links]
            blocked = next((link.name for link in after if not link.is_pipe), after[0].name)
            where = circuit.places[junction]
            places = names.index(where), names.index(blocked if blocked in names else where)
            own = list(range(len(links), len(links) + len(paths)))
            balances.append([*places, own, [round(ONE * share / whole) for share in shares]])
            links += [_link(circuit, path, converter, unit_pa) for path in paths]
    if not balances:
        return None
    every = min(max(round(TICK_S / period_s), 1), _MOST_SAMPLES)
    settle, hold = (max(round(seconds / every / period_s), 2) for seconds in (SETTLE_S, HOLD_S))
    used = sorted({link[k] for link in links for k in (0, 2) if link[k + 1]})
    timing = {"every": every, "settle": settle, "hold": hold, "limit": round(LIMIT * ONE)}
    return timing | {"channels": used, "links": links, "balances": balances}


def _link(circuit: Circuit, path: Path, converter: Converter, unit_pa: float) -> list[int]:
    """Each end's channel and gain, the drop's constant, the inertia, and the least flow."""
    words, constant = list[int](), 0.0
    for junction, sign in ((path.start, 1), (path.end, -1)):
        if junction not in circuit.taps:
            words, constant = [*words, 0, 0], constant + sign * circuit.network.stated_pa[junction]
            continue
        column = circuit.taps[junction][0]
        words += [column, round(converter.gain[column] / unit_pa / 2**MEAN_BITS)]
        constant += sign * converter.offset[column]
    friction_pa = circuit.friction_pa[list(path.links)].sum()
    only_pipes = circuit.kinds(path) == {"pipe"} and friction_pa
    least = np.sqrt(min(_LEAST_DROP_PA, friction_pa / 4 if only_pipes else np.inf) / unit_pa)
    constant = float(np.clip(constant / unit_pa, -(2**28), 2**28))
    return [*words, round(constant), max(round(_INERTIA * least), 1), round(least)]
