"""Reads a node's registers about its channels. It does no I/O."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from linewalker.base.samples import Floats, Quality
from linewalker_core import registers as reg

_CHECKED = (reg.CAUSE_RANGE, reg.CAUSE_FROZEN, reg.CAUSE_SPIKE, reg.CAUSE_DROPOUT)
CHECKED_FAULTS = tuple(reg.CAUSES[cause] for cause in _CHECKED)


@dataclass(frozen=True)
class ChannelHealth:
    """`status` is NAMUR NE 107's; `fault` is a sensor event's, or None."""

    status: str
    fault: str | None
    age_s: float


@dataclass(frozen=True)
class ChannelFinding:
    """`channel` counts among the node's own; `sample` is when the fault was confirmed or ended."""

    channel: int
    fault: str
    ended: bool
    sample: int


def block_means(record: Sequence[int]) -> tuple[int, Floats, NDArray[np.uint8]]:
    """A block's last sample, its mean codes, and each channel's `Quality`."""
    pairs = np.reshape(record[reg.BLOCK_MEANS :], (-1, 2))
    quality = pairs[:, 1] & 0xFF
    quality[quality > max(Quality)] = Quality.MISSING
    means = pairs[:, 0] + (pairs[:, 1] >> 8) / 256
    return reg.number(record, reg.BLOCK_SAMPLE, 3), means, quality.astype(np.uint8)


def channel_health(words: Sequence[int]) -> list[ChannelHealth]:
    """From `HEALTH_WORDS` registers a channel, at `HEALTH`."""
    return [
        ChannelHealth(
            reg.STATUSES[min(status, reg.STATUS_FAILURE)],
            reg.CAUSES[cause] if cause in _CHECKED else None,
            age / 10,
        )
        for status, cause, age in np.reshape(words, (-1, reg.HEALTH_WORDS)).tolist()
    ]


def channel_finding(record: Sequence[int]) -> ChannelFinding | None:
    """What an event's record says of a channel's check; None if it is about something else."""
    finding = record[reg.EVENT_FINDING]
    cause = (finding & ~reg.FINDING_ENDED) >> reg.FINDING_CAUSE_SHIFT
    if cause not in _CHECKED:
        return None
    ended, sample = bool(finding & reg.FINDING_ENDED), reg.number(record, reg.EVENT_SAMPLE, 3)
    return ChannelFinding(finding & 0xFF, reg.CAUSES[cause], ended, sample)


def node_evidence() -> dict[str, str]:
    """A channel check's record holds no figures."""
    return {"found_by": "the node's channel checks"}
