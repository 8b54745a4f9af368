"""Some channels' recent past, as means that a master reads by sample number."""

from array import array

from linewalker_core import registers
from linewalker_core.codes import FAILED_HIGH, FAILED_LOW
from linewalker_core.native import Any, const, micropython, ptr16, ptr32

_TO_GO = const(0)
_EVERY = const(1)
_WIDTH = const(2)  # of a frame
_AT = const(3)
_END = const(4)  # of the words
_STOP = const(5)  # of this state
_FIRST = const(6)

# The words of one channel.
_CHANNEL = const(0)
_SUM = const(1)
_SPOILT = const(2)
_WORDS = const(3)


@micropython.viper
def _add(s: ptr32, k: int, codes: ptr16, at: int, count: int, words: ptr16):
    """With `at` negative, the samples were missed."""
    while count:
        count -= 1
        s[_TO_GO] -= 1
        k = _FIRST
        while k < s[_STOP]:
            code = codes[at + s[k + _CHANNEL]] if at >= 0 else 0
            total = s[k + _SUM] + code
            if code <= FAILED_LOW or code >= FAILED_HIGH:
                s[k + _SPOILT] = 1
            if s[_TO_GO] == 0:
                # The remainder stays for the next row, so a slow change is finer than a code.
                code = total if s[_EVERY] == 1 else total // s[_EVERY]
                total -= code * s[_EVERY]
                words[s[_AT]] = 0 if s[k + _SPOILT] else code
                s[k + _SPOILT] = 0
                s[_AT] = s[_AT] + 1 if s[_AT] + 1 < s[_END] else registers.HISTORY_CODES
            s[k + _SUM] = total
            k += _WORDS
        if s[_TO_GO] == 0:
            s[_TO_GO] = s[_EVERY]
        if at >= 0:
            at += s[_WIDTH]


class HistoryRing:
    def __init__(self, width: int, settings: dict[str, Any]) -> None:
        every, rows, channels = settings["every"], settings["rows"], settings["channels"]
        end = registers.HISTORY_CODES + rows * len(channels)
        self.words = words = array("H", range(end))  # zeros would need the room twice
        words[registers.HISTORY_EVERY], words[registers.HISTORY_ROWS] = every, rows
        words[registers.HISTORY_CHANNELS] = len(channels)
        state = [every, every, width, registers.HISTORY_CODES, end, _FIRST + _WORDS * len(channels)]
        for channel in channels:
            state += [channel, 0, 0]
        self._state = array("i", state)
        self._span = every * rows

    def add(self, codes: Any, at: int, count: int) -> None:
        _add(self._state, 0, codes, at, count, self.words)

    def skip(self, samples: int) -> None:
        if samples > 2 * self._span:
            samples = self._span + samples % self._span
        self.add(self.words, -1, samples)
