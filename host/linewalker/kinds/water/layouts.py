"""Searches for the sensors of the greatest merit, and gives the merit of telling sources apart."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from linewalker.kinds.water.compartments import Compartments
from linewalker.kinds.water.isolability import FlowSnapshot, noise_gains, ranks
from linewalker.kinds.water.network import Indices, WaterNetwork
from linewalker.kinds.water.site import WaterSite

Merit = tuple[float, ...]
Judge = Callable[[Indices], list[Merit]]  # of layouts that differ only in their last sensor


class Relocation(NamedTuple):
    sensor: int  # its place among the site's stations
    to: int

    def described(self, site: WaterSite, model: WaterNetwork | Compartments) -> dict[str, str]:
        channel = next(c for c in site.channels if c.at == model.names[model.sensors[self.sensor]])
        return {"channel": channel.name, "from": channel.at, "to": model.names[self.to]}


def merits(snapshots: Sequence[FlowSnapshot], layouts: Indices) -> list[Merit]:
    """Greater is better: the least rank, the mean rank, the sources seen, a low noise gain."""
    rank, seen, gain = [], [], []
    for snapshot in snapshots:
        transfers = snapshot.transfers[:, layouts]
        rank.append(ranks(transfers).max(axis=0))
        seen.append(transfers[0].any(axis=1).sum(axis=1))
        gain.append(noise_gains(transfers[0]).max(axis=1))
    # Short of full rank there is no noise gain, and stronger readings are the next best thing.
    strength = snapshots[0].transfers[0, layouts].max(axis=1)
    columns = (
        np.min(rank, axis=0),
        np.mean(rank, axis=0),
        np.mean(seen, axis=0),
        -np.log(np.max(gain, axis=0)).round(9),
        np.log(strength + 1e-30).sum(axis=1).round(9),
    )
    return [tuple(row) for row in np.column_stack(columns).tolist()]


def _best_beside(judge: Judge, layout: list[int], places: Indices) -> tuple[Merit, int]:
    free = np.setdiff1d(places, layout).tolist()
    scores = judge(np.array([[*layout, place] for place in free])) if free else []
    return max(zip(scores, free, strict=True), key=lambda pair: pair[0], default=((), -1))


def mending_move(
    snapshots: Sequence[FlowSnapshot], layout: list[int], places: Indices
) -> Relocation | None:
    """The best single move that makes the sources isolable, if they are not and there is one."""
    sources, judge = len(snapshots[0].sources), partial(merits, snapshots)
    if len(layout) < sources or judge(np.array([layout]))[0][0] != sources - 1:
        return None
    moves = [_best_beside(judge, layout[:i] + layout[i + 1 :], places) for i in range(len(layout))]
    sensor = max(range(len(layout)), key=lambda i: moves[i][0])
    return Relocation(sensor, moves[sensor][1]) if moves[sensor][0][:1] == (sources,) else None


def best_layout(judge: Judge, kept: list[int], places: Indices, count: int) -> list[int]:
    """Adds sensors one by one, which reaches the greatest rank; then tries to move each in turn."""
    layout = list(kept)
    while len(layout) < count:
        layout.append(_best_beside(judge, layout, places)[1])
    for i in range(len(kept), count):
        layout[i] = _best_beside(judge, layout[:i] + layout[i + 1 :], places)[1]
    return layout
