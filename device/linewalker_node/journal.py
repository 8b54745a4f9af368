"""Numbered records in a circle of slots. Reading consumes nothing, so no reply is vital."""

from array import array

from linewalker_core.native import Any, const, micropython, ptr16

_LAST = const(0)
_SLOTS = const(1)
_WIDTH = const(2)


@micropython.viper
def _append(words: ptr16, record: ptr16, at: int, shape: ptr16, status: ptr16, sample: ptr16):
    for i in range(3):
        record[2 + i] = sample[at + i]
    at = shape[_LAST]
    number = (status[at + 1] + 1) & 0xFFFF
    status[at + 1] = number
    if number == 0:
        status[at] = (status[at] + 1) & 0xFFFF
    record[0] = status[at]
    record[1] = number
    at = (number & (shape[_SLOTS] - 1)) * shape[_WIDTH]
    for i in range(shape[_WIDTH]):
        words[at + i] = record[i]


class Journal:
    """A record starts with its number, from 1, and its sample.

    `slots` is a power of two, and `status[last]` holds the newest record's number.
    """

    def __init__(self, slots: int, width: int, status: Any, last: int) -> None:
        self.words = array("H", bytearray(2 * slots * width))
        self._shape = array("H", (last, slots, width))
        self._status = status

    def append(self, record: Any, sample: Any, at: int) -> None:
        """The sample's count is the three words at `sample[at:]`."""
        _append(self.words, record, at, self._shape, self._status, sample)
