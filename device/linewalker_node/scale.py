"""Numbers from Modbus, scaled in integers alone, because every float is an object on the heap."""

import math

from linewalker_core.native import const

_BITS = const(29)  # of a mantissa, so that sums are small integers still
_FRACTION_BITS = const(8)


class Scaler:
    """gain * number + bias, rounded: -1 if it is below 0, and `most` + 1 if above or no number."""

    def __init__(self, gain: float, bias: float, most: int) -> None:
        mantissa, exponent = math.frexp(gain)
        self._point = min(_BITS - 1 - math.frexp(abs(bias) + most)[1], _FRACTION_BITS)
        self._gain = round(math.ldexp(mantissa, _BITS))
        self._exponent = exponent + self._point + 1
        self._bias, self._most = round(math.ldexp(bias, self._point)), most

    def of_float(self, high: int, low: int) -> int:
        exponent, mantissa = high >> 7 & 0xFF, (high & 0x7F) << 16 | low
        if exponent == 0xFF:
            return self._most + 1 if mantissa else self._of(-1 if high >> 15 else 1, 200)
        mantissa |= 0x800000 if exponent else 0
        return self._of(-mantissa if high >> 15 else mantissa, max(exponent, 1) - 150)

    def of_integer(self, high: int, low: int) -> int:
        """`high` counts 65536s, and has the sign."""
        if -0x2000 <= high < 0x2000:
            return self._of(high << 16 | low, 0)
        return self._of(high << 13 | low >> 3, 3)

    def _of(self, mantissa: int, exponent: int) -> int:
        while mantissa and -(1 << _BITS - 1) < mantissa < 1 << _BITS - 1:
            step = 5 if -(1 << _BITS - 5) < mantissa < 1 << _BITS - 5 else 1
            mantissa <<= step
            exponent -= step
        high, low = mantissa >> 15, mantissa & 0x7FFF
        product = high * (self._gain >> 15) + (high * (self._gain & 0x7FFF) >> 15)
        product += low * (self._gain >> 15) >> 15
        shift = exponent + self._exponent
        if product and shift > 0 and (shift > _BITS or abs(product) >> _BITS - shift):
            return -1 if product < 0 else self._most + 1
        value = self._bias
        if product:
            value += product << shift if shift > 0 else product >> min(-shift, _BITS)
        if value < 0:
            return -1
        if self._point > 0:
            return min((value >> self._point - 1) + 1 >> 1, self._most + 1)
        if value > self._most >> -self._point:
            return self._most + 1
        return value << -self._point
