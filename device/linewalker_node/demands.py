"""Commanded demand: a master writes a target and a ramp time, and the node follows the ramp."""

from array import array

from linewalker_core import codes as limits
from linewalker_core import registers
from linewalker_core.native import Any, const, micropython, ptr16, ptr32
from linewalker_node.scale import Scaler
from linewalker_node.server import ILLEGAL_ADDRESS, ILLEGAL_VALUE

_LONGEST_RAMP_MS = const(3600000)
_MOST_SAMPLES = const(1 << 27)

# The words of one ramp. It steps as Bresenham's line does, and so ends exactly on its target.
_CHANNEL = const(0)
_CODE = const(1)  # 0 until it has been commanded
_TARGET = const(2)
_WHOLE = const(3)
_PART = const(4)
_SAMPLES = const(5)
_ERROR = const(6)
_WORDS = const(7)


@micropython.viper
def _follow(s: ptr32, codes: ptr16, at: int, count: int, width: int):
    k = 1
    while k < s[0]:
        code = s[k + _CODE]
        to = at + s[k + _CHANNEL]
        stop = to + count * width
        while code != 0 and to < stop:
            if code != s[k + _TARGET]:
                step = s[k + _WHOLE]
                error = s[k + _ERROR] + s[k + _PART]
                if error >= s[k + _SAMPLES]:
                    error -= s[k + _SAMPLES]
                    step += 1
                s[k + _ERROR] = error
                code = code + step if code < s[k + _TARGET] else code - step
            codes[to] = code
            to += width
        s[k + _CODE] = code
        k += _WORDS


def _scaled(scale: Scaler, data: bytearray, at: int) -> int:
    return scale.of_float(data[at] << 8 | data[at + 1], data[at + 2] << 8 | data[at + 3])


class Demands:
    """Until a demand is first written, its channel keeps what the board puts in its frames."""

    def __init__(self, plan: dict[str, Any], checks: Any) -> None:
        self._channels = plan["demands"]
        self._scales = [
            Scaler(1 / channel["gain"], -channel["offset"] / channel["gain"], 0xFFFF)
            for channel in (plan["channels"][i] for i in self._channels)
        ]
        self._ramp_ms = Scaler(1000, 0, _LONGEST_RAMP_MS)
        self._ramp_samples = Scaler(1e6 / plan["period_us"], 0, _MOST_SAMPLES)
        self._checks = checks
        length = 1 + _WORDS * len(self._channels)
        self._state = array("i", [length] + [0] * (length - 1))
        self._commanded = False
        self.words = array("H", [0] * (registers.DEMAND_WORDS * len(plan["channels"])))

    def follow(self, codes: Any, at: int, count: int, width: int) -> None:
        if self._commanded:
            _follow(self._state, codes, at, count, width)

    def write(self, index: int, count: int, data: bytearray, at: int) -> int:
        """Whole demands only, and all of them or none."""
        first, width = index // registers.DEMAND_WORDS, registers.DEMAND_WORDS
        if index % width or count % width:
            return ILLEGAL_ADDRESS
        for j in range(count // width):
            if first + j not in self._channels:
                return ILLEGAL_ADDRESS
            start = at + 2 * width * j
            code = _scaled(self._scales[self._channels.index(first + j)], data, start)
            if not (limits.VALID_LOW <= code <= limits.VALID_HIGH):
                return ILLEGAL_VALUE
            if not (0 <= _scaled(self._ramp_ms, data, start + 4) <= _LONGEST_RAMP_MS):
                return ILLEGAL_VALUE
        for j in range(count // width):
            n, start = self._channels.index(first + j), at + 2 * width * j
            samples = max(_scaled(self._ramp_samples, data, start + 4), 1)
            self._start(n, _scaled(self._scales[n], data, start), samples)
        for j in range(count):
            self.words[index + j] = data[at + 2 * j] << 8 | data[at + 2 * j + 1]
        return 0

    def _start(self, n: int, target: int, samples: int) -> None:
        s, k = self._state, 1 + _WORDS * n
        # A master that writes its outputs on every scan must not stretch the ramp.
        if target == s[k + _TARGET]:
            return
        code = s[k + _CODE] or self._checks.code(self._channels[n]) or target
        s[k + _CHANNEL], s[k + _CODE], s[k + _TARGET] = self._channels[n], code, target
        s[k + _WHOLE], s[k + _PART] = abs(target - code) // samples, abs(target - code) % samples
        s[k + _SAMPLES], s[k + _ERROR] = samples, 0
        self._commanded = True
