"""Keeps the raw samples around the last two alarms."""

import gc
from array import array

from linewalker_core import registers
from linewalker_core.native import MICROPYTHON, Any, const, micropython, ptr16
from linewalker_core.registers import CAPTURE_BEFORE, CAPTURE_CODES, CAPTURE_READY, CAPTURE_SAMPLE
from linewalker_node.ring import FRAMES, Ring

_SPARE_BYTES = const(40000)


@micropython.viper
def _copy(slot: ptr16, codes: ptr16, at: int, to: int, count: int, length: int):
    stop = to + count
    while to < stop:
        if at >= length:
            at -= length
        slot[to] = codes[at]
        to += 1
        at += 1


def _slot(length: int) -> Any:
    slot = array("H", range(CAPTURE_CODES + length))  # zeros would need the room twice
    slot[CAPTURE_READY] = 0
    return slot


class Captures:
    """While it is `copying`, call `advance` before the ring's tail moves on."""

    def __init__(self, ring: Ring) -> None:
        self._codes, self._width = ring.codes, ring.channels
        length = len(ring.codes)
        self.slots = [_slot(length)] * len(registers.CAPTURES)
        for i in range(1, len(self.slots)):
            if MICROPYTHON:
                gc.collect()
            # The largest plans leave a small board room for only one.
            if not MICROPYTHON or gc.mem_free() > 2 * length + _SPARE_BYTES:
                self.slots[i] = _slot(length)
        self.copying = False
        self._index = len(self.slots) - 1
        self._first = self._copied = self._known = 0  # in frames

    def start(self, frame: int, sample: Any) -> None:
        """This frame of the ring raised an alarm; `sample` has the three words of its number."""
        if not self.copying:  # or else the last alarm was withdrawn
            self._index = (self._index + 1) % len(self.slots)
        slot = self.slots[self._index]
        slot[CAPTURE_READY] = 0
        for i in range(3):
            slot[CAPTURE_SAMPLE + i] = sample[i]
        self._first, self._copied = (frame - CAPTURE_BEFORE) % FRAMES, 0
        self._known, self.copying = CAPTURE_BEFORE + 1, True

    def advance(self, frames: int) -> None:
        """So many more have come. The past is copied a little at a time, to keep batches short."""
        self._known = min(self._known + frames, FRAMES)
        copied, width, slot = self._copied, self._width, self.slots[self._index]
        frames = min(2 * frames, self._known - copied)
        at, to = (self._first + copied) * width, CAPTURE_CODES + copied * width
        _copy(slot, self._codes, at, to, frames * width, FRAMES * width)
        self._copied = copied + frames
        if self._copied == FRAMES:
            slot[CAPTURE_READY], self.copying = 1, False
