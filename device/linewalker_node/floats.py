"""Block means as floats, made in integers alone, because every float is an object on the heap."""

import math
from array import array

from linewalker_core.native import Any, const, micropython, ptr16, ptr32
from linewalker_core.registers import QUALITY_MISSING, QUALITY_STALE

NOT_A_NUMBER = const(0x7FC0)  # a float32's high word

_BITS = const(29)  # of a mantissa, so that sums are small integers still
_OFFSET_ZERO = const(1 << _BITS)  # a table holds no negative numbers
_EXPONENT_ZERO = const(1024)


def float_scales(scales: list[tuple[float, float]]) -> Any:
    """For `means_as_floats`, from each channel's positive gain and its offset."""
    table = array("i")
    for gain, offset in scales:
        exponent = math.frexp(65536 * gain + abs(offset))[1] - _BITS
        table.append(round(math.ldexp(gain, 16 - exponent)))
        table.append(round(math.ldexp(offset, -exponent)) + _OFFSET_ZERO)
        table.append(exponent + _EXPONENT_ZERO)
    return table


@micropython.viper
def means_as_floats(words: ptr16, block: ptr16, at: int, table: ptr32, channels: int):
    """Two words a channel, from the means at `block[at:]`."""
    for i in range(channels):
        code = block[at + 2 * i] << 8 | block[at + 2 * i + 1] >> 8
        quality = block[at + 2 * i + 1] & 0xFF
        high = table[3 * i] >> 15
        low = table[3 * i] & 0x7FFF
        value = (code >> 9) * high + (((code >> 9) * low + ((code & 0x1FF) * high << 6)) >> 15)
        value += table[3 * i + 1] - _OFFSET_ZERO
        exponent = table[3 * i + 2] - _EXPONENT_ZERO + _BITS + 126
        high = 0x8000 if value < 0 else 0
        value = 0 - value if high else value
        while value != 0 and value < 1 << _BITS:
            value <<= 1
            exponent -= 1
        value = (value + (1 << _BITS - 24)) >> _BITS - 23
        if quality == QUALITY_MISSING or quality == QUALITY_STALE or exponent > 252:  # noqa: SIM109
            high = NOT_A_NUMBER
            value = 0
        elif value != 0 and exponent >= 0:
            high |= (exponent << 7) + (value >> 16)  # the leading bit adds one to the exponent
        else:
            value = 0
        words[2 * i] = high
        words[2 * i + 1] = value & 0xFFFF
