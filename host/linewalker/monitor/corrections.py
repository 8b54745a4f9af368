"""Meter factors and sensor zeros that operators enter. The store keeps readings as they came."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linewalker.base.samples import Block
from linewalker.site.file import Site


class Correction(NamedTuple):
    """From `t_s` on, the true value is the reading times `factor`, plus `offset` in SI."""

    t_s: float
    channel: str
    factor: float = 1.0
    offset: float = 0.0


def in_force(corrections: Sequence[Correction], channel: str) -> Correction:
    own = (each for each in reversed(corrections) if each.channel == channel)
    return next(own, Correction(-math.inf, channel))


def corrected(site: Site, block: Block, corrections: Sequence[Correction]) -> Block:
    """`corrections` are in the order in which they were entered."""
    if not corrections:
        return block
    values, names = block.values.copy(), [channel.name for channel in site.channels]
    for t_s, name, factor, offset in corrections:
        if (name := site.monitor.renamed.get(name, name)) in names:
            cells = np.s_[np.searchsorted(block.t_s, t_s) :, names.index(name)]
            values[cells] = factor * block.values[cells] + offset
    return Block(block.t_s, values, block.quality)
