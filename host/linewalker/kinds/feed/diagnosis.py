"""Diagnoses a feed site's samples on the host, with the node's own plan and engine."""

from typing import Any

import numpy as np

from linewalker.base.diagnosis import Cover
from linewalker.base.events import Event, span
from linewalker.base.lifecycle import EventLog
from linewalker.base.samples import Block
from linewalker.base.section import Section
from linewalker.kinds.feed import figures
from linewalker.kinds.feed.design import FeedDesign
from linewalker.kinds.feed.log_node import BLIND, LogNode
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.models import MAX_BASELINE_ROWS, design_feed, oversample
from linewalker.kinds.feed.site import FeedSite
from linewalker.kinds.feed.verdicts import COVERS, Verdicts, listed
from linewalker_core import registers

_PERIOD_ROWS = 100  # rows from which the sampling period is read
_UNDECLARED_BASELINE_ROWS = 1000


class FeedDiagnosis:
    def __init__(self, site: FeedSite, baseline_s: float | None = None) -> None:
        self._site = site
        Manifold(site)  # a site that cannot be diagnosed is refused now
        self._baseline_s = baseline_s
        self._log = EventLog()
        self._held: list[Block] = []
        self._period_s = 0.0
        self._node: LogNode | None = None
        self._must_learn = any(
            scale.noise is None and channel.measures != "demand"
            for scale, channel in zip(site.scales, site.channels, strict=True)
        )

    @property
    def events(self) -> list[Event]:
        return self._log.events

    @property
    def design(self) -> FeedDesign | None:
        return self._node.design if self._node else None

    def feed(self, block: Block) -> None:
        if not len(block):
            return
        if self._node:
            self._node.feed(block)
            return
        self._held.append(block)
        if sum(map(len, self._held)) < _PERIOD_ROWS:
            return
        self._period_s = self._period_s or self._read_period()
        rows = sum(map(len, self._held)) // oversample(self._site, self._period_s)
        if self._baseline_s is not None:
            ready = rows >= MAX_BASELINE_ROWS or block.t_s[-1] >= self._baseline_s
        else:
            ready = rows >= _UNDECLARED_BASELINE_ROWS or not self._must_learn
        if ready:
            self._start()

    def _read_period(self) -> float:
        return float(f"{np.median(np.diff(Block.join(self._held).t_s[:_PERIOD_ROWS])):.5g}")

    def finish(self) -> None:
        if not self._node and sum(map(len, self._held)) > 1:
            self._start()
        if self._node:
            self._node.finish()

    def _start(self) -> None:
        dt_s = self._read_period()
        held, self._held = Block.join(self._held), []
        first = _UNDECLARED_BASELINE_ROWS * oversample(self._site, dt_s)
        healthy = held[:first] if self._must_learn else None
        if self._baseline_s is not None:
            healthy = held.split(self._baseline_s)[0]
        design = design_feed(self._site, healthy, dt_s)
        verdicts = Verdicts(design, self._log)
        self._node = LogNode(design, verdicts, self._baseline_s or 0.0, held[:_PERIOD_ROWS])
        self._node.feed(held)

    def cover(self) -> Cover:
        if not self._node:
            return Cover.blinded("too few samples so far", {"calibrating": True})
        design, replay = self._node.design, self._node.replay
        cover, smallest = replay.detector.cover, design.smallest_leaks_kg_s()
        total_s = replay.samples.total() * design.dt_s
        reduced_s = total_s - replay.samples[registers.COVER_FULL] * design.dt_s
        blind_s = sum(replay.samples[kind] for kind in BLIND) * design.dt_s
        found: dict[str, Any] = {
            "smallest_leak_kg_s": smallest,
            "reduced_cover_s": reduced_s,
            "blind_s": blind_s,
            "dismissed_alarms": self._node.verdicts.dismissed,
        }
        summary = (
            f"The smallest sudden leak that is found is {listed(smallest)}; one that opens slowly "
            f"is not. Cover was reduced for {span(reduced_s)} of {span(total_s)}."
        )
        if cover in BLIND:
            summary = f"Blind to new leaks now: {COVERS[cover]}. {summary}"
        elif cover != registers.COVER_FULL:
            now = design.smallest_onsets_kg_s(replay.detector.engine.level())
            found["smallest_leak_now_kg_s"] = now
            summary += f" At present {COVERS[cover]}; that is, from {listed(now)}."
        if not replay.samples[registers.COVER_FULL] and total_s > 2 and self._baseline_s is None:
            summary += " Full cover was never reached: learn the thresholds with --baseline."
        basis, learned = design.basis()
        summary, found = f"{summary} {basis}", found | learned
        if self._must_learn and self._baseline_s is None:
            first = span(_UNDECLARED_BASELINE_ROWS * design.dt_s)
            summary += f" Noise was learned from the first {first}."
        return Cover(summary, cover in BLIND, found, COVERS[cover] * (cover in BLIND))

    def sections(self) -> list[Section]:
        if not self._node:
            return []
        node = self._node
        return [
            figures.measurements(self._site, node.measured, self.events),
            figures.energies(node.design, node.energies, self.events),
        ]
