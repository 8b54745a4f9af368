"""Times a trip on the emulated board, from the first conversion past a limit to the pin's fall."""

import random
from collections.abc import Sequence
from typing import Any

import numpy as np

from linewalker.nodes.converter import Codes
from linewalker.nodes.trip import ALWAYS
from linewalker.nodes.wiring import Wired
from linewalker_core.codes import FAILED_HIGH, FAILED_LOW, HIGHEST
from linewalker_hil.emulator.harness import Harness

_MARGIN = 1000  # codes, by which a trial's signal is within its limit or beyond it
_LONGEST_PAUSE_NS = 8e6  # between trials: at random, so that they meet all that the node does


def with_one_limit(wired: Wired, healthy: Codes) -> dict[str, Any]:
    """The plan's `trip`, led by its quickest redline, always armed, or else by one of our own.

    The other limits are still compared, and never passed.
    """
    trip, inputs = wired.plan["trip"], [i.channel for i in wired.inputs]
    limits, stated = list(trip["limits"]), len(wired.design.node.trip.redlines)
    if redlines := [limit for limit in limits[:stated] if limit[0] in inputs]:
        limits.remove(first := min(redlines, key=lambda limit: limit[3]))
    else:
        high = min(int(healthy[:, inputs[0]].max()) + _MARGIN, FAILED_HIGH - 2 * _MARGIN)
        first = [inputs[0], 0, high, 1]
    others = [[limit[0], 0, HIGHEST, *limit[3:]] for limit in limits]
    return {**trip, "limits": [[*first[:4], ALWAYS, 0, 0, 0], *others], "host_timeout": 0}


class TripTrials:
    """During these conversions it passes the `limit` whenever the pin is high again."""

    def __init__(self, harness: Harness, limit: list[int], usual: Codes, during: range) -> None:
        channel, low, high = limit[:3]
        frames = np.array([usual, usual], float)
        room = min(_MARGIN, (high - low) // 2)
        within = np.clip(usual[channel], max(low, FAILED_LOW) + room, high - room)
        frames[:, channel] = within, high + _MARGIN if high < HIGHEST else low - _MARGIN
        self._within, self._beyond = harness.volts(frames.astype(np.uint16))
        self.latencies_ms: list[float] = []
        self._harness, self._during, self._random = harness, during, random.Random(0)
        self._passed_ns: float | None = None
        self._due_ns = 0.0
        harness.meddle = self._meddle
        harness.trip_pin.add_listener(self._on_level)

    def _meddle(self, frame: Sequence[float]) -> Sequence[float]:
        harness = self._harness
        if self._passed_ns is None:
            if harness.conversions not in self._during:
                return frame
            if harness.is_tripped() or harness.clock.nanos < self._due_ns:
                return self._within
            self._passed_ns = harness.clock.nanos
        return self._beyond

    def _on_level(self, level: int, _: int) -> None:
        now_ns = self._harness.clock.nanos
        if level == 1:
            self._due_ns = now_ns + self._random.uniform(0, _LONGEST_PAUSE_NS)
        elif self._passed_ns is not None:
            self.latencies_ms.append((now_ns - self._passed_ns) / 1e6)
            self._passed_ns = None
