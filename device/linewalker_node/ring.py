"""The ring buffer between the sampler, which may be an interrupt, and the main loop."""

from array import array

from linewalker_core.native import const, micropython, ptr16, ptr32
from linewalker_core.registers import CAPTURE_BEFORE

FRAMES = const(512)

# The sampler writes only _HEAD and _MISSED, the main loop only _TAIL, so no lock is needed.
_HEAD = const(0)
_TAIL = const(1)
_MISSED = const(2)
_WIDTH = const(3)
_ROOM = const(4)
_TOLD = const(5)
_COUNT_MASK = const(0xFFFFFFF)


@micropython.viper
def put(state: ptr32, codes: ptr16, frame: ptr16) -> int:
    head = state[_HEAD]
    if (head - state[_TAIL]) & (FRAMES - 1) >= state[_ROOM]:
        state[_MISSED] = (state[_MISSED] + 1) & _COUNT_MASK
        return 0
    width = state[_WIDTH]
    at = head * width
    for i in range(width):
        codes[at + i] = frame[i]
    state[_HEAD] = (head + 1) & (FRAMES - 1)
    return 1


class Ring:
    def __init__(self, channels: int) -> None:
        self.channels = channels
        self.codes = array("H", range(FRAMES * channels))  # zeros would need the room twice
        # Frames already read stay for a while: they become the start of a capture.
        self.room = FRAMES - CAPTURE_BEFORE - 2
        self.state = array("i", (0, 0, 0, channels, self.room, 0))

    def put(self, frame: ptr16) -> None:
        """Add one code a channel, or count the sample as missed."""
        put(self.state, self.codes, frame)

    def miss(self, samples: int) -> None:
        self.state[_MISSED] = (self.state[_MISSED] + samples) & _COUNT_MASK

    def backlog(self) -> int:
        return (self.state[_HEAD] - self.state[_TAIL]) & (FRAMES - 1)

    def take_missed(self) -> int:
        missed = (self.state[_MISSED] - self.state[_TOLD]) & _COUNT_MASK
        self.state[_TOLD] = (self.state[_TOLD] + missed) & _COUNT_MASK
        return missed
