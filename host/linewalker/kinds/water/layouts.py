"""Chooses sensors that make a set of sources isolable, at the least noise gain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linewalker.kinds.water.isolability import Snapshot, noise_gains, ranks
from linewalker.kinds.water.network import Indices

_MOST_MOVED = 12  # sensors; trying moves among more would take minutes

Merit = tuple[float, ...]


class Relocation(NamedTuple):
    sensor: int  # its place among the site's channels
    to: int


def merits(snapshots: Sequence[Snapshot], layouts: Indices) -> list[Merit]:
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


def _best_addition(
    snapshots: Sequence[Snapshot], layout: Sequence[int], places: Indices
) -> tuple[Merit, int]:
    free = np.setdiff1d(places, layout)
    if not len(free):
        return (), -1
    scores = merits(snapshots, np.array([[*layout, place] for place in free]))
    best = max(range(len(free)), key=scores.__getitem__)
    return scores[best], int(free[best])


def best_move(
    snapshots: Sequence[Snapshot], layout: Sequence[int], places: Indices, fixed: int = 0
) -> tuple[Merit, Relocation | None]:
    """The best layout that moving one sensor gives, leaving the first `fixed` alone."""
    best: tuple[Merit, Relocation | None] = merits(snapshots, np.array([layout]))[0], None
    for sensor in range(fixed, len(layout)):
        merit, place = _best_addition(snapshots, [*layout[:sensor], *layout[sensor + 1 :]], places)
        if merit > best[0]:
            best = merit, Relocation(sensor, place)
    return best


def mending_move(
    snapshots: Sequence[Snapshot], layout: Sequence[int], places: Indices
) -> Relocation | None:
    """A single move that makes the sources isolable, if they are not and there is one."""
    sources = len(snapshots[0].sources)
    if len(layout) < sources or merits(snapshots, np.array([layout]))[0][0] != sources - 1:
        return None
    merit, move = best_move(snapshots, layout, places)
    return move if merit[0] == sources else None


def isolating_layout(
    snapshots: Sequence[Snapshot], kept: Sequence[int], places: Indices, count: int
) -> list[int]:
    """Adds sensors one by one, which reaches the greatest rank, and then tries a few moves."""
    layout = list(kept)
    while len(layout) < count:
        layout.append(_best_addition(snapshots, layout, places)[1])
    for _ in range(count if count <= _MOST_MOVED else 0):
        if not (move := best_move(snapshots, layout, places, len(kept))[1]):
            break
        layout[move.sensor] = move.to
    return layout
