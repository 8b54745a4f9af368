"""Relates the nodes' clocks to the host's and to each other.

Site time counts from the first sample. One node, the reference, keeps it, so that its events are
timed to the sample; the host's steady clock carries it to the others and across silences. The
wall clock, which can step, only bridges a restart of the host that no node's clock outlived.
"""

import math
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

_WINDOW_S = 60.0  # crystals that differ by 100 ppm part by 6 ms in this time
_SLOT_S, _SLOTS = 10.0, 60  # the quickest reply of each slot is kept
_MOST_DRIFT, _DRIFT_LEFT = 1e-3, 1e-4


def steady() -> float:
    """Seconds that never step, and that go on while the host sleeps where it can tell."""
    boot = getattr(time, "CLOCK_BOOTTIME", None)
    return time.monotonic() if boot is None else time.clock_gettime(boot)


class _Reply(NamedTuple):
    at: float
    lead_s: float  # of the host's clock over the node's, plus the reply's delay
    round_trip_s: float


class NodeClock:
    """One boot of a node, against the host's clock.

    Replies are never early, so the quickest are the best. A line under those of the last minutes
    gives the crystal's `drift`, and the quickest of the last minute then gives the time.
    """

    def __init__(self, period_s: float) -> None:
        self.drift = 0.0  # by which the host's clock is the faster
        self._period_s = period_s
        self._node_s = -math.inf
        self._quickest: deque[_Reply] = deque(maxlen=_SLOTS)
        self._lead_s = self._round_trip_s = 0.0

    def observe(self, at: float, node_s: float, round_trip_s: float = 0.0) -> None:
        """The node had reached `node_s` in a reply that came `at`, so long after its request."""
        if node_s <= self._node_s:
            return
        self._node_s, quickest = node_s, self._quickest
        reply = _Reply(at, at - node_s, round_trip_s)
        if quickest and quickest[-1].at // _SLOT_S == at // _SLOT_S:
            best = min(reply, quickest[-1], key=lambda one: one.lead_s)
            shortest_s = min(round_trip_s, quickest[-1].round_trip_s)
            quickest[-1] = best._replace(round_trip_s=shortest_s)
        else:
            self.drift = _lowest_slope(quickest)
            quickest.append(reply)
        since = at - max(_WINDOW_S, 4 * self._period_s)
        recent = [one for one in quickest if one.at >= since]
        self._lead_s = min(one.lead_s + self.drift * (at - one.at) for one in recent)
        self._round_trip_s = min(one.round_trip_s for one in recent)

    def host_time(self, node_s: float) -> float:
        """The node read its clock somewhere in the round trip, so the middle is taken."""
        lead_s = self._lead_s + self.drift * (node_s - self._node_s)
        return node_s + lead_s - self._round_trip_s / 2

    @property
    def sd_s(self) -> float:
        """Of `host_time`: from the round trip, the node's whole samples and what drift is left."""
        return math.hypot(self._round_trip_s, self._period_s, _DRIFT_LEFT * _WINDOW_S) / 12**0.5


def _lowest_slope(replies: Sequence[_Reply]) -> float:
    """Of the line under all of these that is nearest to them (Moon, Skelly and Towsley)."""
    if not replies or replies[-1].at - replies[0].at < _WINDOW_S:
        return 0.0

    def slope(first: _Reply, second: _Reply) -> float:
        return (second.lead_s - first.lead_s) / (second.at - first.at)

    hull: list[_Reply] = []
    for reply in replies:
        while len(hull) > 1 and slope(hull[-2], hull[-1]) >= slope(hull[-1], reply):
            hull.pop()
        hull.append(reply)
    middle = sum(reply.at for reply in replies) / len(replies)
    drift = next(slope(*edge) for edge in pairwise(hull) if edge[1].at >= middle)
    # Anything more is a node that stalled, or a host that slept.
    return drift if abs(drift) <= _MOST_DRIFT else 0.0


@dataclass
class _TimedBoot:
    boot_id: int
    offset_s: float  # the site time of its first sample
    clock: NodeClock


class Timeline:
    """`now_s` is a guess at the site time at the host's time `at`; None for a new site."""

    def __init__(self, at: float, now_s: float | None = None) -> None:
        self._origin = at - (now_s or 0.0)
        self._new = now_s is None
        self._in_use = False
        self._reference: str | None = None
        self._boots: dict[str, _TimedBoot] = {}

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
        boot = self._boots.get(node)
        if not boot or boot.boot_id != boot_id:
            offset_s = self.now_s(at) - node_s
            if not self._in_use and self._new:
                offset_s = 0.0
            elif not self._in_use and known_offset_s is not None:
                offset_s = known_offset_s
            elif not_before_s is not None and known_offset_s is None:
                offset_s = max(offset_s, not_before_s)
            boot = self._boots[node] = _TimedBoot(boot_id, offset_s, NodeClock(period_s))
        self._in_use = True
        self._reference = self._reference or node
        boot.clock.observe(at, node_s)
        started = boot.clock.host_time(node_s) - node_s
        if node == self._reference:
            self._origin = started - boot.offset_s
        else:
            boot.offset_s = started - self._origin
        return boot.offset_s
