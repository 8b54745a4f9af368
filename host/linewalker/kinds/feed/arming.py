"""When the wave method listens: only while the system runs, and once it has settled."""

from collections import deque

import numpy as np

from linewalker.base.samples import Block, Floats
from linewalker.base.units import ATMOSPHERE_PA
from linewalker.kinds.feed.changes import frozen_columns
from linewalker.kinds.feed.drops import WORST_ZERO
from linewalker.kinds.feed.flows.circuits import find_circuits
from linewalker.kinds.feed.flows.phases import LONGEST_START_S, SETTLE_S, Gauge
from linewalker.kinds.feed.manifold import Manifold
from linewalker.kinds.feed.models import MAX_BASELINE_ROWS, oversample
from linewalker.kinds.feed.operating_point import LoggedPoint, OperatingPoint
from linewalker.kinds.feed.site import AnyFeedSite, FeedSite

WINDOW_ROWS = 100  # fewer than follow an alarm in its capture, so a shutdown is seen in time
_NOTHING = 0.1  # of the usual pressure, or of the usual drop: the line is empty, or at rest


class Arming:
    """Takes windows of rows. `is_armed` says whether the last one was steady running."""

    def __init__(self, site: AnyFeedSite) -> None:
        self._site, self.is_armed, self.has_stopped = site, False, False
        self._manifold = Manifold(site, is_logged=True) if isinstance(site, FeedSite) else None
        self._gauges = [Gauge(circuit) for circuit in find_circuits(site) if circuit.is_pipe.any()]
        self._starting: deque[Block] = deque()
        self._started_s = 0.0
        self._last = np.full(len(site.channels), np.nan)

    def take(self, window: Block) -> None:
        values = window.trusted()
        known = np.isfinite(values)
        means = np.nansum(values, axis=0) / known.sum(axis=0).clip(1)
        self._last = np.where(known.any(axis=0), means, self._last)
        values = np.where(known, values, self._last)
        if not self._is_running(values):
            self.is_armed, self.has_stopped = False, True
            self._starting.clear()
        elif self._manifold and not self.has_stopped:
            self.is_armed = True
        elif not self.is_armed:
            self._started_s = self._started_s if self._starting else window.t_s[0]
            self._starting.append(Block.of(window.t_s, values))
            while len(self._starting) > 1 and window.t_s[-1] - self._starting[1].t_s[0] > SETTLE_S:
                self._starting.popleft()
            rows, run_s = Block.join(self._starting).values, window.t_s[-1] - self._started_s
            is_steady = run_s > SETTLE_S and all(gauge.is_steady(rows) for gauge in self._gauges)
            self.is_armed = bool(is_steady or run_s > LONGEST_START_S)

    def point(self) -> OperatingPoint:
        """A manifold is as its site says, unless a branch drops far more than by friction."""
        if manifold := self._manifold:
            above = (self._last - manifold.at_rest())[manifold.channels("pressure")[0]]
            is_lossy = (above[0] - above > WORST_ZERO * manifold.supply_pa).any()
            if not is_lossy or manifold.feed.model == "lumped":
                return manifold
        return LoggedPoint(self._site, self._last)

    def _is_running(self, values: Floats) -> bool:
        if not (manifold := self._manifold):
            return all(
                g.is_flowing(self._last)
                and not (g.is_commanded_shut(self._last) or g.is_moving(values))
                for g in self._gauges
            )
        # A manifold rings whether or not it flows, and a zero's error can exceed its friction.
        columns, _ = manifold.channels("pressure")
        heads, usual = self._last[columns] - ATMOSPHERE_PA, manifold.pressures - ATMOSPHERE_PA
        alive = ~frozen_columns(values[:, columns])
        if (alive & (np.abs(heads) < _NOTHING * usual)).any():
            return False
        frictions, drops = usual[0] - usual[1:], heads[0] - heads[1:]
        noise = values[:, columns].std(axis=0).max() * (2 / len(values)) ** 0.5
        is_still = (np.abs(drops) + noise < _NOTHING * frictions).all()
        return self.is_armed or not is_still or bool(manifold.channels("demand")[0])


class LongestRun:
    """Keeps the longest stretch of a log in which the wave method would listen."""

    def __init__(self, site: AnyFeedSite) -> None:
        self._arming, self._longest, self._latest = Arming(site), list[Block](), list[Block]()
        self._most_rows = MAX_BASELINE_ROWS * oversample(site, 1 / site.nodes[0].rate)

    @property
    def rows(self) -> Block | None:
        longest = max(self._longest, self._latest, key=len)
        return Block.join(longest) if longest else None

    def take(self, block: Block) -> Block:
        """Hands the block on."""
        for window in (block[i : i + WINDOW_ROWS] for i in range(0, len(block), WINDOW_ROWS)):
            if len(self._latest) * WINDOW_ROWS >= self._most_rows:
                break
            self._arming.take(window)
            if self._arming.is_armed:
                self._latest.append(window)
            elif self._latest:
                # Its last moments may hold the start of the shutdown.
                end_s = self._latest[-1].t_s[-1] - SETTLE_S
                ended = [rows for rows in self._latest if rows.t_s[-1] < end_s]
                self._longest, self._latest = max(self._longest, ended, key=len), []
        return block
