"""The one pass over the log as it is: its alarms, its time blind, and where trials start."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from linewalker.base.diagnosis import Cover, Diagnosis
from linewalker.base.events import Event
from linewalker.base.samples import GAP_STEPS, Block, Floats
from linewalker_hil.leaktest.snapshot import snapshot

COVER_CHECKS = 100


@dataclass
class TrialStart:
    """The diagnosis and its cover at some time, and the rows that follow."""

    state: bytes
    cover: Cover
    blocks: list[Block] = field(default_factory=list)


@dataclass(frozen=True)
class HealthyPass:
    """`covers` are taken at even times over `watched_s`, the log's span after its baseline."""

    events: list[Event]
    cover: Cover
    covers: list[Cover]
    watched_s: float
    blind_s: float
    windows: list[TrialStart]


def run_healthy(
    diagnosis: Diagnosis, blocks: Iterable[Block], watched: tuple[float, float], step_s: float,
    starts_s: Floats, watch_s: float, most_rows: int, progress: Callable[[float], None],
) -> HealthyPass:  # fmt: skip
    """A window opens at the first row from each of `starts_s`, and lasts `watch_s`."""
    first_s, last_s = watched
    edges_s = np.linspace(first_s, last_s, COVER_CHECKS + 1)
    checks_s = (edges_s[1:] + edges_s[:-1]) / 2
    covers: list[Cover] = []
    windows: list[TrialStart] = []
    gaps_s, latest_s = np.zeros(COVER_CHECKS), first_s
    # The baseline is cut up too, for the sake of the progress bar.
    marks_s = np.sort(np.concatenate([checks_s, starts_s, np.linspace(0, first_s, 20)]))
    for block in _cut(blocks, marks_s):
        while len(covers) < COVER_CHECKS and checks_s[len(covers)] <= block.t_s[0]:
            covers.append(diagnosis.cover())
        while len(windows) < len(starts_s) and starts_s[len(windows)] <= block.t_s[0]:
            windows.append(TrialStart(snapshot(diagnosis), diagnosis.cover()))
        for window in windows:
            end_s = (window.blocks or [block])[0].t_s[0] + watch_s
            room = most_rows - sum(map(len, window.blocks))
            if len(part := block.split(end_s)[0][:room]):
                window.blocks.append(Block.join([part]))  # a copy lets the log's chunk go
        times = np.append(latest_s, block.t_s)
        for i in np.flatnonzero(np.diff(times) > GAP_STEPS * step_s):
            gaps_s += np.diff(edges_s.clip(times[i], times[i + 1]))
        latest_s = float(block.t_s[-1])
        diagnosis.feed(block)
        progress(latest_s / last_s)
    diagnosis.finish()
    blind_s = math.fsum(np.where([cover.blind for cover in covers], np.diff(edges_s), gaps_s))
    return HealthyPass(
        list(diagnosis.events), diagnosis.cover(), covers, last_s - first_s, blind_s, windows
    )


def _cut(blocks: Iterable[Block], marks_s: Floats) -> Iterator[Block]:
    """The same rows, with a block beginning at each mark."""
    for block in blocks:
        cuts = np.unique([0, *np.searchsorted(block.t_s, marks_s), len(block)])
        yield from (block[first:past] for first, past in zip(cuts[:-1], cuts[1:], strict=True))
