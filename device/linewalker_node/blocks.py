"""Block means: what the host gets of the samples, since Modbus cannot carry them all."""

from array import array

from linewalker_core.native import Any, const, micropython, ptr8, ptr16, ptr32

# Viper folds only its own module's constants, so these repeat `registers`.
_SAMPLES = const(15)
_LAST_BLOCK = const(20)
_BLOCK_SLOTS = const(32)
_BLOCK_SAMPLE = const(2)
_BLOCK_MEANS = const(5)

_TO_GO = const(0)
_LENGTH = const(1)
_END = const(2)
_RECIPROCAL = const(3)
_SUMS = const(4)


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
def close(state: ptr32, words: ptr16, at: int, marks: ptr8, status: ptr16):
    """Write the next block into its slot; `at` is an argument only to be kept in a register."""
    length = state[_LENGTH]
    state[_TO_GO] = length
    number = (status[_LAST_BLOCK + 1] + 1) & 0xFFFF
    status[_LAST_BLOCK + 1] = number
    if number == 0:
        status[_LAST_BLOCK] = (status[_LAST_BLOCK] + 1) & 0xFFFF
    channels = state[_END] - _SUMS
    at = (number & (_BLOCK_SLOTS - 1)) * (_BLOCK_MEANS + 2 * channels)
    words[at] = status[_LAST_BLOCK]
    words[at + 1] = number
    for i in range(3):
        words[at + _BLOCK_SAMPLE + i] = status[_SAMPLES + i]
    at += _BLOCK_MEANS
    for i in range(channels):
        total = state[_SUMS + i]
        mean = total // length
        words[at] = mean
        # The high byte is the mean's fraction, and the low byte the channel's quality.
        fraction = (total - mean * length) * state[_RECIPROCAL] >> 14
        words[at + 1] = fraction & 0xFF00 | marks[i] & 0x7F
        state[_SUMS + i] = 0
        marks[i] = 0
        at += 2


class Blocks:
    """`words` is a circle of numbered records, as a `Journal`'s is."""

    def __init__(self, channels: int, length: int, status: Any) -> None:
        self._width = _BLOCK_MEANS + 2 * channels
        self._status = status
        self.words = array("H", bytearray(2 * _BLOCK_SLOTS * self._width))
        reciprocal = ((1 << 30) - 1) // length + (length > 1)
        self.state = array("i", [length, length, _SUMS + channels, reciprocal] + [0] * channels)

    def latest(self) -> Any:
        at = self._status[_LAST_BLOCK + 1] % _BLOCK_SLOTS * self._width
        return self.words[at : at + self._width]
