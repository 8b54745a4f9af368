"""Takes one sample: reads the converter, turns its words into codes, and adds a frame."""

from array import array

from linewalker_core import registers
from linewalker_core.native import Any, const, micropython, ptr8, ptr16, ptr32
from linewalker_node.ring import Ring, put

_ERRORS_TO_FAIL = const(10)
_BIAS_ZERO = const(1 << 28)  # a table holds no negative numbers

_MASK = const(0)
_FLIP = const(1)
_END = const(2)
_FIRST = const(3)

# The words of one input: code = (word * gain >> shift) + bias.
_PLACE = const(0)
_CHANNEL = const(1)
_GAIN = const(2)
_SHIFT = const(3)
_BIAS = const(4)
_WORDS = const(5)


@micropython.viper
def _scale(table: ptr32, k: int, raw: ptr8, frame: ptr16):
    mask = table[_MASK]
    flip = table[_FLIP]
    end = table[_END]
    while k < end:
        at = table[k]
        word = ((raw[at] << 8 | raw[at + 1]) & mask) ^ flip
        code = (word * table[k + _GAIN] >> table[k + _SHIFT]) + table[k + _BIAS] - _BIAS_ZERO
        if code >> 16:
            code = 0 if code < 0 else 0xFFFF
        frame[table[k + _CHANNEL]] = code
        k += _WORDS


class Sampler:
    """`frame` keeps the codes of channels that are not on the converter, for others to set."""

    def __init__(self, wiring: dict[str, Any], converter: Any, ring: Ring, status: Any) -> None:
        self.ring = ring
        self.frame = array("H", wiring["rest"])
        self._read = converter.read if converter else lambda: None
        self._raw = converter.raw if converter else bytearray(1)
        self._status = status
        self._errors = 0
        table = [converter.mask, converter.flip, 0] if converter else [0, 0, 0]
        for channel, number, gain, shift, bias in wiring["inputs"]:
            table += [converter.place(number), channel, gain, shift, bias + _BIAS_ZERO]
        table[_END] = len(table)
        self._table = array("i", table)

    @micropython.native
    def sample(self, timer: Any) -> None:
        ring, frame = self.ring, self.frame
        try:
            self._read()
            _scale(self._table, _FIRST, self._raw, frame)
            put(ring.state, ring.codes, frame)
            self._errors = 0
        except Exception:  # noqa: BLE001  One that got out would stop the timer for good.
            self._fail()

    def _fail(self) -> None:
        """A sample is missed; if that goes on, the converter's channels read as open wires."""
        registers.add(self._status, registers.SAMPLER_ERRORS, 1, 1)
        if self._errors < _ERRORS_TO_FAIL:
            self._errors += 1
            self.ring.miss(1)
            return
        k = _FIRST
        while k < len(self._table):
            self.frame[self._table[k + _CHANNEL]] = 0
            k += _WORDS
        self.ring.put(self.frame)
