"""No link may stay lost once its device answers again, nor give another register's value."""

import math
import random
import struct
import time
from contextlib import closing, contextmanager, suppress

import pytest

from linewalker.base.errors import RunError
from linewalker.site.sources import Instrument, Register, split_address
from linewalker.sources.modbus import connection
from linewalker.sources.modbus.bus import Bus
from linewalker.sources.modbus.instrument import ModbusSource, decode
from linewalker.sources.modbus.pacing import Pacing
from linewalker.sources.modbus.ports import Gateway, SerialPort
from linewalker.sources.plausible import Plausibility
from plant_systems import FieldInstrument
from stations import until

TRUE = [1.0, 2.0, 3.0]
FRAMINGS = pytest.mark.parametrize("rtu", [False, True], ids=["tcp", "rtu over tcp"])


@contextmanager
def linked(addresses=(0, 2, 4), pause="0 s", timeout_s=0.1, **quirks):
    read = [{"channel": f"c{address}", "address": address} for address in addresses]
    with FieldInstrument(**quirks) as device:
        device.set(*TRUE)
        tunnel = SerialPort(f"socket://{device.address}", 115200)
        port = tunnel if device.rtu else Gateway(*split_address(device.address))
        with closing(Bus(port, timeout_s)) as bus:
            yield device, ModbusSource(Instrument(name="m", unit=9, read=read, pause=pause), bus)


def delivers(source, tries=1):
    with suppress(RunError):
        values = [reading.value for reading in source.read(tries)]
        assert all(x == true or math.isnan(x) for x, true in zip(values, TRUE, strict=True))
        return values == TRUE
    return False


@FRAMINGS
@pytest.mark.parametrize("quirk", [{"closes": True}, {"replies_as": 0}], ids=str)
def test_a_quirk_that_costs_no_request(rtu, quirk):
    with linked(rtu=rtu, timeout_s=5, **quirk) as (_, source):
        assert all(delivers(source) for _ in range(10))
        assert (source.link.requests, source.link.unanswered) == (30, 0)


@FRAMINGS
@pytest.mark.parametrize(
    "quirks",
    [{}, {"only_own": True}, {"only_own": True, "closes": True, "replies_as": 0, "needs_s": 0.04}],
    ids=["plain", "only its own reads", "every quirk"],
)
def test_an_instrument_is_read_again_after_an_outage(rtu, quirks):
    with linked(rtu=rtu, **quirks) as (device, source):
        until(lambda: delivers(source, 4))
        device.away = True
        assert not any(delivers(source) for _ in range(8))
        device.away = False
        until(lambda: delivers(source))

        def needs_no_extra_request():
            before = source.link.requests
            return delivers(source) and source.link.requests == before + 3

        until(needs_no_extra_request)


@FRAMINGS
@pytest.mark.parametrize("first", [7001, 100])
def test_enron_registers_of_32_bits_are_recognised(rtu, first):
    def answer(function, address, count):
        values = [*TRUE, *[0.0] * (first < 5000)][address - first :][:count]
        if len(values) < count:
            return bytes([function | 0x80, 2])
        return struct.pack(f">BB{count}f", function, 4 * count, *values)

    with linked(range(first, first + 3), rtu=rtu, timeout_s=0.3) as (device, source):
        device.answer = answer
        until(lambda: delivers(source, 4))
        device.answer = lambda *_: None
        assert not delivers(source)
        device.answer = answer
        until(lambda: delivers(source, 4))


@FRAMINGS
def test_a_reply_of_the_wrong_size_is_named(rtu):
    with linked([0], rtu=rtu, timeout_s=0.3) as (device, source):
        device.answer = lambda function, *_: bytes([function, 10, *range(10)])
        for _ in range(2):
            assert "a reply of 10 bytes where 4 are due" in source.read()[0].problem


@pytest.mark.parametrize(("kind", "value"), [("uint64", 2**40 + 5), ("int64", -(2**40) - 5)])
def test_integers_of_64_bits(kind, value):
    words = list(struct.unpack(">4H", value.to_bytes(8, "big", signed=True)))
    assert decode(Register(channel="q", address=0, type=kind), words).value == value


@FRAMINGS
def test_a_half_open_connection_is_replaced(rtu, monkeypatch):
    monkeypatch.setattr(connection, "_MUTE_S", 0.3)
    with linked(rtu=rtu) as (device, source):
        until(lambda: delivers(source))
        device.boot += 1
        assert not delivers(source)
        until(lambda: delivers(source))


@FRAMINGS
def test_a_pause_is_kept_when_stated_and_learned_when_not(rtu):
    with linked(rtu=rtu, needs_s=0.04, pause="40 ms", timeout_s=5) as (device, source):
        assert all(delivers(source) for _ in range(3)) and not device.ignored
    with linked(rtu=rtu, needs_s=0.04) as (device, source):
        until(lambda: delivers(source, 4) and source.link.pause_s(9) >= 0.04)
        ignored = device.ignored
        until(lambda: delivers(source))
        assert device.ignored == ignored


def test_noise_seldom_lengthens_the_pause():
    chance, pacings = random.Random(0), [Pacing() for _ in range(200)]
    for pacing in pacings:
        for _ in range(300):
            pacing.observe(pacing.pause_s, chance.random() > 0.1)
    assert sum(pacing.pause_s > 0 for pacing in pacings) < 12


@pytest.mark.parametrize("addresses", [(7, 2, 4), (0, 7, 4)])
def test_an_address_that_is_ignored_does_not_cost_the_others(addresses):
    def problems():
        with suppress(RunError):
            return [reading.problem or reading.value for reading in source.read(4)]

    with linked(addresses, timeout_s=0.05, only_own=True) as (_, source):
        expected = ["gets no answer" if a == 7 else TRUE[a // 2] for a in addresses]
        until(lambda: problems() == expected)


class LateAsUnitZero:
    """A line with one instrument, unit 1, whose second reply comes just after its time-out."""

    name = "line"

    def __init__(self):
        self._asked, self._late_at = 0, math.inf

    def exchange(self, unit, request, reply_size, timeout_s, *, fresh):
        self._asked += 1
        if self._asked == 2:
            self._late_at = time.monotonic() + timeout_s / 2
        elif unit == 1 or time.monotonic() < self._late_at:
            yield 0, struct.pack(">BBf", 4, 4, 1.0)


def test_a_late_reply_as_unit_0_is_not_taken_for_another_instrument_s():
    bus, read = Bus(LateAsUnitZero(), 0.2), [{"channel": "c", "address": 0}]
    first, absent = (ModbusSource(Instrument(name="m", unit=u, read=read), bus) for u in (1, 2))
    assert first.read(1)[0].value == 1.0
    for source in (first, absent):
        with pytest.raises(RunError, match="does not answer"):
            source.read(1)


@pytest.mark.parametrize(
    ("keys", "words", "value"),
    [
        ({"type": "uint16", "no_value": [0xFFFF]}, [0xFFFF], None),
        ({"type": "int16", "no_value": [0xFFFF]}, [0xFFFF], None),
        ({"type": "int16", "no_value": [-32768], "scale": 0.1}, [0x8000], None),
        ({"type": "int16", "scale": 0.1}, [0xFFFF], -0.1),
        ({"type": "uint32", "no_value": [0xFFFFFFFF]}, [0xFFFF, 0xFFFE], 0xFFFFFFFE),
        ({"no_value": [-999.9]}, struct.unpack(">HH", struct.pack(">f", -999.9)), None),
        ({}, [0x7FC0, 0], None),
    ],
)
def test_codes_for_no_value(keys, words, value):
    reading = decode(Register(channel="c", address=0, **keys), list(words))
    assert (None if reading.problem else reading.value) == value


def test_a_float_read_one_register_off_is_hardly_ever_accepted():
    chance, check = random.Random(0), Plausibility()
    pairs = (struct.pack(">ff", chance.gauss(440, 1), chance.gauss(440, 1)) for _ in range(5000))
    assert sum(check.accepts(struct.unpack(">f", pair[2:6])[0]) for pair in pairs) < 10


def test_one_glitch_costs_one_reading_and_a_flow_may_decay_to_nothing():
    check = Plausibility()
    assert [check.accepts(x) for x in (440, 2e-41, 440, 0.0, -3.0)] == [1, 0, 1, 1, 1]
    assert all(check.accepts(440 * 0.5**k) for k in range(160))
