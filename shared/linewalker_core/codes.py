"""What a 16-bit code means, whatever the converter: a 4-20 mA loop read from 0 to 24 mA.

A channel's range runs from `BOTTOM` to `TOP`. The limits beyond them are those of NAMUR NE 43.
"""

from linewalker_core.native import const

BOTTOM = 65536 * 4 / 24
TOP = 65536 * 20 / 24

DEAD = const(2731)  # 1 mA: the loop is open
FAILED_LOW = const(9830)  # 3.6 mA
VALID_LOW = const(10376)  # 3.8 mA
VALID_HIGH = const(55979)  # 20.5 mA
FAILED_HIGH = const(57344)  # 21 mA
HIGHEST = const(0xFFFF)
