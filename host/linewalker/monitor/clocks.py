"""Relates the nodes' clocks to the host's and to each other.

Site time counts from the first sample. One node, the reference, keeps it, so that its events are
timed to the sample; the host's steady clock carries it to the others and across silences. The
wall clock, which can step, only bridges a restart of the host that no node's clock outlived.
"""

import time
from collections import deque

_WINDOW_S = 60.0  # crystals that differ by 100 ppm part by 6 ms in this time


def steady() -> float:
    """Seconds that never step, and that go on while the host sleeps where it can tell."""
    boot = getattr(time, "CLOCK_BOOTTIME", None)
    return time.monotonic() if boot is None else time.clock_gettime(boot)


class NodeClock:
    """One boot of a node. `offset_s` is the site time of its first sample."""

    def __init__(self, boot_id: int, offset_s: float) -> None:
        self.boot_id = boot_id
        self.offset_s = offset_s
        self._node_s = -1.0
        self._bounds: deque[tuple[float, float]] = deque()

    def observe(self, at: float, node_s: float, period_s: float) -> float:
        """The host's time of the first sample. Replies are never early, so the quickest is best."""
        if node_s > self._node_s:
            self._node_s = node_s
            while self._bounds and self._bounds[-1][1] >= at - node_s:
                self._bounds.pop()
            self._bounds.append((at, at - node_s))
            while self._bounds[0][0] < at - max(_WINDOW_S, 4 * period_s):
                self._bounds.popleft()
        return self._bounds[0][1]


class Timeline:
    """`now_s` is a guess at the site time at the host's time `at`; None for a new site."""

    def __init__(self, at: float, now_s: float | None = None) -> None:
        self._origin = at - (now_s or 0.0)
        self._new = now_s is None
        self._in_use = False
        self._reference: str | None = None
        self._clocks: dict[str, NodeClock] = {}

    def now_s(self, at: float) -> float:
        return at - self._origin

    def place(self, at: float) -> float:
        """The site time of a sample that the host took itself."""
        self._in_use = True
        return self.now_s(at)

    def relate(
        self,
        node: str,
        boot_id: int,
        at: float,
        node_s: float,
        period_s: float,
        *,
        known_offset_s: float | None = None,
        not_before_s: float | None = None,
    ) -> float:
        """The node had reached `node_s` by `at`. Returns the site time of its first sample.

        `known_offset_s` is an earlier answer for this boot; `not_before_s` is when its
        previous boot was last heard.
        """
        clock = self._clocks.get(node)
        if not clock or clock.boot_id != boot_id:
            offset_s = self.now_s(at) - node_s
            if not self._in_use and self._new:
                offset_s = 0.0
            elif not self._in_use and known_offset_s is not None:
                offset_s = known_offset_s
            elif not_before_s is not None and known_offset_s is None:
                offset_s = max(offset_s, not_before_s)
            clock = self._clocks[node] = NodeClock(boot_id, offset_s)
        self._in_use = True
        self._reference = self._reference or node
        started = clock.observe(at, node_s, period_s)
        if node == self._reference:
            self._origin = started - clock.offset_s
        else:
            clock.offset_s = started - self._origin
        return clock.offset_s
