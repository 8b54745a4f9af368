"""The node's conversions in integers, against CPython's own floats."""

import json
import math
import struct
from array import array

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from linewalker_node.floats import float_scales, means_as_floats
from linewalker_node.scale import Scaler
from peers import on_micropython

MAGNITUDES = st.floats(-9, 9).map(lambda power: 10**power)


@settings(max_examples=300)
@given(MAGNITUDES, st.floats(-3e5, 3e5), st.integers(0, 65535), st.integers(0, 255))
def test_a_mean_becomes_its_float(gain, offset_codes, code, fraction):
    words = array("H", [0, 0])
    means_as_floats(words, [code, fraction << 8], 0, float_scales([(gain, gain * offset_codes)]), 1)
    exact = gain * (code + fraction / 256 + offset_codes)
    (got,) = struct.unpack(">f", struct.pack(">2H", *words))
    assert got == pytest.approx(exact, rel=1e-7, abs=gain / 100)


@settings(max_examples=500)
@given(MAGNITUDES, st.booleans(), st.floats(-1e6, 1e6), st.floats(-9000, 75000) | st.floats())
def test_a_number_becomes_its_code(size, falls, bias, aim):
    gain = -size if falls else size
    scale = Scaler(gain, bias, 65535)
    with np.errstate(over="ignore"):
        number = float(np.float32((aim - bias) / gain))

    def expected(number):
        exact = gain * number + bias
        return pytest.approx(65536 if math.isnan(exact) else min(max(exact, -1), 65536), abs=1.02)

    assert scale.of_float(*struct.unpack(">2H", struct.pack(">f", number))) == expected(number)
    if -(2**31) <= number < 2**32:
        assert scale.of_integer(int(number) >> 16, int(number) & 0xFFFF) == expected(int(number))


def test_both_are_the_same_on_micropython(tmp_path):
    rng = np.random.default_rng(0)
    cases = np.column_stack([10 ** rng.uniform(-5, 3, 99), rng.normal(0, 900, 99)]).tolist()
    script = f"""
import json
from array import array
from linewalker_node.floats import *
from linewalker_node.scale import Scaler
cases, words = {json.dumps(cases)}, array("H", [0] * 198)
means_as_floats(words, array("H", [30000, 0x8000] * 99), 0, float_scales(cases), 99)
back = [Scaler(1 / g, -o / g, 65535).of_float(*words[2 * i : 2 * i + 2]) for i, (g, o) in enumerate(cases)]
print(json.dumps([list(words), back]))
"""  # noqa: E501
    words, back = on_micropython(tmp_path, script)
    exact = [30000.5 * gain + offset for gain, offset in cases]
    assert struct.unpack(">99f", struct.pack(">198H", *words)) == pytest.approx(exact, rel=1e-5)
    assert back == pytest.approx([30000.5] * 99, abs=8)
