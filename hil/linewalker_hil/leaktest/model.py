"""What a kind of site gives the leak test: the difference that a leak makes to its readings."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.ndimage import median_filter

from linewalker.base.events import distance
from linewalker.base.samples import Block, Floats

_SPIKE_FILTER_ROWS = 5


@dataclass(frozen=True)
class LeakPlace:
    """As an event gives it. An event or a detection limit may name what is `beside` it instead."""

    where: str | None
    position_m: float | None
    beside: tuple[str, ...] = ()

    def __str__(self) -> str:
        along = None if self.position_m is None else distance(self.position_m)
        return " at ".join(filter(None, (self.where, along)))


@dataclass(frozen=True)
class Leak:
    place: LeakPlace
    rate_kg_s: float
    onset_s: float
    opening_s: float


class LeakModel(Protocol):
    """Built from the site. `healthy` is the log from just before a leak's onset.

    One with `knows_flow = False` has rates that mean something only as shares of its flow.
    """

    places: list[LeakPlace]  # in the order in which they are worth trying
    assumptions: str  # what the log cannot tell the model, in a sentence

    def watch_s(self, step_s: float) -> float:
        """For how long a leak is worth following, in rows this far apart."""

    def flow_kg_s(self, healthy: Block, place: LeakPlace) -> float:
        """The flow of which a leak's size is a share. It is above zero, even at a standstill."""

    def change(self, healthy: Block, leak: Leak) -> Floats:
        """What the leak adds to each reading. Raises `InputError` if it cannot be modelled."""


def levels(healthy: Block) -> Floats:
    """The readings without their spikes, and bridged over gaps. A dead channel stays NaN."""
    values = healthy.trusted()
    for column in values.T:
        if (known := np.isfinite(column)).any():
            smooth = median_filter(column[known], _SPIKE_FILTER_ROWS, mode="mirror")
            column[:] = np.interp(healthy.t_s, healthy.t_s[known], smooth)
    return values


def step_s(healthy: Block) -> float:
    return float(np.median(np.diff(healthy.t_s)))
