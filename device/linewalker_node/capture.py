"""Keeps the raw samples around the last two alarms."""

from array import array

from linewalker_core.native import Any, const, micropython, ptr16
from linewalker_core.registers import (
    CAPTURE_BEFORE,
    CAPTURE_CODES,
    CAPTURE_FRAMES,
    CAPTURE_READY,
    CAPTURE_SAMPLE,
)
from linewalker_node.ring import FRAMES, Ring

_FRAMES_A_TICK = const(4)  # the history is copied a little at a time, to keep ticks short


@micropython.viper
def _copy(target: ptr16, to: int, codes: ptr16, at: int, count: int, end: int):
    for i in range(count):
        if at == end:
            at = 0
        target[to + i] = codes[at]
        at += 1


class Captures:
    def __init__(self, ring: Ring, slots: int) -> None:
        words = CAPTURE_CODES + CAPTURE_FRAMES * ring.channels
        self.slots = [array("H", bytearray(2 * words)) for _ in range(slots)]
        self._ring = ring
        self._slot = 0
        self._frame = 0
        self._available = 0
        self.to_go = 0

    def start(self, sample: Any) -> None:
        """The ring's oldest frame raised an alarm; `sample` is its count, in three words."""
        if self.slots[self._slot][CAPTURE_READY]:
            self._slot = (self._slot + 1) % len(self.slots)
        slot = self.slots[self._slot]
        slot[CAPTURE_READY] = 0
        for i in range(3):
            slot[CAPTURE_SAMPLE + i] = sample[i]
        self._frame = (self._ring.oldest() - CAPTURE_BEFORE) % FRAMES
        self._available = CAPTURE_BEFORE
        self.to_go = CAPTURE_FRAMES

    def advance(self) -> None:
        """Call once a sample while there are frames `to_go`."""
        slot, width = self.slots[self._slot], self._ring.channels
        count = min(self._available + 1, self.to_go, _FRAMES_A_TICK)
        to = CAPTURE_CODES + (CAPTURE_FRAMES - self.to_go) * width
        _copy(slot, to, self._ring.codes, self._frame * width, count * width, FRAMES * width)
        self._frame = (self._frame + count) % FRAMES
        self._available += 1 - count
        self.to_go -= count
        if not self.to_go:
            slot[CAPTURE_READY] = 1
