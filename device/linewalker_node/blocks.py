"""Block means: what the host gets of the samples, since Modbus cannot carry them all."""

from array import array

from linewalker_core import registers
from linewalker_core.native import Any, const, micropython, ptr8, ptr16, ptr32
from linewalker_node.journal import Journal

# Viper folds only its own module's constants, so these repeat `registers`.
_SAMPLES = const(15)
_BLOCK_MEANS = const(5)

_TO_GO = const(0)
_LENGTH = const(1)
_END = const(2)
_SUMS = const(3)


@micropython.viper
def add(state: ptr32, codes: ptr16, at: int, status: ptr16) -> int:
    """Count a frame and add it to the sums. Returns how many more the block takes."""
    i = _SUMS
    end = state[_END]
    at -= _SUMS
    while i < end:
        state[i] += codes[at + i]
        i += 1
    i = _SAMPLES + 2
    while i >= _SAMPLES:
        at = (status[i] + 1) & 0xFFFF
        status[i] = at
        i = 0 if at else i - 1
    state[_TO_GO] -= 1
    return state[_TO_GO]


@micropython.viper
def _close(state: ptr32, record: ptr16, marks: ptr8):
    length = state[_LENGTH]
    state[_TO_GO] = length
    at = _BLOCK_MEANS
    for i in range(state[_END] - _SUMS):
        total = state[_SUMS + i]
        mean = total // length
        record[at] = mean
        # The high byte is the mean's fraction, and the low byte the channel's quality.
        record[at + 1] = (((total - mean * length) << 8) // length) << 8 | (marks[i] & 0x7F)
        state[_SUMS + i] = 0
        marks[i] = 0
        at += 2


class Blocks:
    """`marks` is where the checks note each channel's quality."""

    def __init__(self, marks: bytearray, length: int, status: Any) -> None:
        channels = len(marks)
        width = registers.BLOCK_MEANS + 2 * channels
        self.journal = Journal(registers.BLOCK_SLOTS, width, status, registers.LAST_BLOCK)
        self.latest = array("H", [0] * width)
        self.state = array("i", [length, length, _SUMS + channels] + [0] * channels)
        self._status = status
        self._marks = marks

    def close(self) -> None:
        _close(self.state, self.latest, self._marks)
        self.journal.append(self.latest, self._status, _SAMPLES)
