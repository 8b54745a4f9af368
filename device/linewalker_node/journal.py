"""Numbered records in a circle of slots. Reading consumes nothing, so no reply is vital."""

from array import array

from linewalker_core import registers
from linewalker_core.native import Any, micropython, ptr16


@micropython.viper
def copy_words(target: ptr16, at: int, source: ptr16, count: int):
    for i in range(count):
        target[at + i] = source[i]


class Journal:
    """A record starts with its number, from 1; `status[last]` holds the newest one's."""

    def __init__(self, slots: int, width: int, status: Any, last: int) -> None:
        self.words = array("H", bytearray(2 * slots * width))
        self._slots = slots
        self._width = width
        self._status = status
        self._last = last

    def append(self, record: Any) -> None:
        status, last = self._status, self._last
        registers.add(status, last, 2, 1)
        record[0] = status[last]
        record[1] = status[last + 1]
        copy_words(self.words, record[1] % self._slots * self._width, record, self._width)
