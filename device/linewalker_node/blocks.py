"""Block means: what the host gets of the samples, since Modbus cannot carry them all."""

from array import array

from linewalker_core import registers
from linewalker_core.native import Any, micropython, ptr16, ptr32
from linewalker_node.journal import Journal


@micropython.viper
def _add(sums: ptr32, codes: ptr16, at: int, channels: int):
    for i in range(channels):
        sums[i] += codes[at + i]


@micropython.viper
def _close(sums: ptr32, record: ptr16, length: int, channels: int):
    at = int(registers.BLOCK_MEANS)
    for i in range(channels):
        mean = sums[i] // length
        record[at] = mean
        # The high byte is the mean's fraction; the low byte is kept for the channel's quality.
        record[at + 1] = (((sums[i] - mean * length) << 8) // length) << 8
        sums[i] = 0
        at += 2


class Blocks:
    def __init__(self, channels: int, length: int, status: Any) -> None:
        width = registers.BLOCK_MEANS + 2 * channels
        self.journal = Journal(registers.BLOCK_SLOTS, width, status, registers.LAST_BLOCK)
        self.latest = array("H", bytearray(2 * width))
        self._status = status
        self._channels = channels
        self._length = length
        self._to_go = length
        self._sums = array("i", bytearray(4 * channels))

    def add(self, codes: Any, at: int) -> None:
        _add(self._sums, codes, at, self._channels)
        self._to_go -= 1
        if not self._to_go:
            self._to_go = self._length
            _close(self._sums, self.latest, self._length, self._channels)
            for i in range(3):
                self.latest[registers.BLOCK_SAMPLE + i] = self._status[registers.SAMPLES + i]
            self.journal.append(self.latest)
