"""Keeps the raw samples around the last two alarms."""

import gc
from array import array

from linewalker_core import registers
from linewalker_core.native import MICROPYTHON, Any, const, micropython, ptr16
from linewalker_node.ring import FRAMES, Ring

_SPARE_BYTES = const(40000)
_FRAMES_A_TICK = const(2)  # the history is copied a little at a time, to keep ticks short

# Viper folds only its own module's constants, so these repeat `registers`.
_CAPTURE_READY = const(0)
_CAPTURE_SAMPLE = const(1)
_CAPTURE_CODES = const(4)
_CAPTURE_BEFORE = const(192)
_SAMPLES = const(15)

# A copy's state, counted in codes.
_TO = const(0)
_FROM = const(1)
_BEHIND = const(2)  # frames
_WIDTH = const(3)
_LENGTH = const(4)  # of the ring, and of a capture


@micropython.viper
def start(s: ptr16, slot: ptr16, status: ptr16, at: int):
    """The last frame counted, at `at` in the ring, raised an alarm."""
    slot[_CAPTURE_READY] = 0
    for i in range(3):
        slot[_CAPTURE_SAMPLE + i] = status[_SAMPLES + i]
    at -= _CAPTURE_BEFORE * s[_WIDTH]
    s[_TO] = 0
    s[_FROM] = at + s[_LENGTH] if at < 0 else at
    s[_BEHIND] = _CAPTURE_BEFORE + 1


@micropython.viper
def advance(slot: ptr16, codes: ptr16, s: ptr16, skipped: int) -> int:
    """Call on samples after that, saying how many were skipped, until it returns 0."""
    frames = 1
    s[_BEHIND] += skipped
    if s[_BEHIND]:
        s[_BEHIND] -= _FRAMES_A_TICK - 1
        frames = _FRAMES_A_TICK
    to = s[_TO]
    at = s[_FROM]
    while frames and to < s[_LENGTH]:
        frames -= 1
        stop = at + s[_WIDTH]
        while at < stop:
            slot[_CAPTURE_CODES + to] = codes[at]
            to += 1
            at += 1
        if at == s[_LENGTH]:
            at = 0
    s[_TO] = to
    s[_FROM] = at
    if to < s[_LENGTH]:
        return 1
    slot[_CAPTURE_READY] = 1
    return 0


def _slot(length: int) -> Any:
    slot = array("H", range(_CAPTURE_CODES + length))  # zeros would need the room twice
    slot[_CAPTURE_READY] = 0
    return slot


class Captures:
    def __init__(self, ring: Ring, slots: int) -> None:
        assert FRAMES == registers.CAPTURE_FRAMES
        length = FRAMES * ring.channels
        self.slots = [_slot(length)] * slots if slots else []
        for i in range(1, slots):
            gc.collect()
            # The largest plans leave a small board room for only one.
            if not MICROPYTHON or gc.mem_free() > 2 * length + _SPARE_BYTES:
                self.slots[i] = _slot(length)
        self.state = array("H", (0, 0, 0, ring.channels, length))
