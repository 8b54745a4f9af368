"""The ring buffer of samples that wait to be worked off.

Conversions go in. Each `oversample` of them are averaged into one sample, a frame of the ring.
"""

from array import array

from linewalker_core.native import Any, const, micropython, ptr16, ptr32
from linewalker_core.registers import CAPTURE_BEFORE, CAPTURE_FRAMES

FRAMES = const(CAPTURE_FRAMES)
# Frames already read stay for a while: they become the start of a capture.
ROOM = const(FRAMES - CAPTURE_BEFORE - 2)

HEAD = const(0)
TAIL = const(1)
MISSED = const(2)
_WIDTH = const(3)
_OVERSAMPLE = const(4)
_PHASE = const(5)  # conversions in the sums
_SKIP = const(6)  # conversions to come of a sample that is counted as missed
_SUMS = const(7)


@micropython.viper
def put(s: ptr32, at: int, frames: ptr16, count: int, codes: ptr16):
    """Add `count` conversions from `frames[at:]`."""
    width = s[_WIDTH]
    oversample = s[_OVERSAMPLE]
    while count:
        count -= 1
        start = at
        at += width
        if oversample > 1:
            if s[_SKIP]:
                s[_SKIP] -= 1
                continue
            for i in range(width):
                s[_SUMS + i] += frames[start + i]
            s[_PHASE] += 1
            if s[_PHASE] < oversample:
                continue
            s[_PHASE] = 0
        head = s[HEAD]
        # Nothing is added behind a gap until the gap has been counted, so its place is known.
        if s[MISSED] != 0 or (head - s[TAIL]) & (FRAMES - 1) >= ROOM:
            s[MISSED] = s[MISSED] + 1
            for i in range(width):
                s[_SUMS + i] = 0
            continue
        to = head * width
        if oversample > 1:
            for i in range(width):
                # The remainder stays for the next sample, so a slow change is finer than a code.
                mean = s[_SUMS + i] // oversample
                s[_SUMS + i] -= mean * oversample
                codes[to + i] = mean
        else:
            to -= start
            while start < at:
                codes[start + to] = frames[start]
                start += 1
        s[HEAD] = (head + 1) & (FRAMES - 1)


class Ring:
    def __init__(self, channels: int, oversample: int = 1) -> None:
        self.channels, self.oversample = channels, oversample
        self.codes = array("H", range(FRAMES * channels))  # zeros would need the room twice
        self.state = array("i", [0] * (_SUMS + channels))
        self.state[_WIDTH], self.state[_OVERSAMPLE] = channels, oversample

    def put(self, frames: Any, count: int = 1, at: int = 0) -> None:
        """Add conversions of one code a channel, or count their samples as missed."""
        put(self.state, at, frames, count, self.codes)

    def miss(self, conversions: int) -> None:
        if conversions:
            s = self.state
            conversions += s[_PHASE] - s[_SKIP]
            s[MISSED] -= -conversions // self.oversample
            s[_PHASE], s[_SKIP] = 0, -conversions % self.oversample
            for i in range(self.channels):
                s[_SUMS + i] = 0

    def backlog(self) -> int:
        return (self.state[HEAD] - self.state[TAIL]) & (FRAMES - 1)

    def room(self) -> int:
        """For so many conversions."""
        s = self.state
        return 0 if s[MISSED] else (ROOM - (s[HEAD] - s[TAIL] & FRAMES - 1)) * self.oversample

    def missed(self) -> int:
        """Samples that were lost after those in the ring, and are not yet counted."""
        return self.state[MISSED]

    def take_missed(self) -> int:
        missed, self.state[MISSED] = self.state[MISSED], 0
        return missed
