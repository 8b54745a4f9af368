"""The ESP32's board layer on real MicroPython, with a stand-in for its hardware and its clock."""

import json
import shutil
import struct
from pathlib import Path

import pytest

from linewalker.kinds.table import design_nodes
from linewalker.nodes.bundle import build_bundle
from linewalker.nodes.readout import channel_health
from linewalker.nodes.wiring import wire
from linewalker.sources.modbus.frames import sealed
from linewalker_core import plan as plans
from linewalker_core import registers
from peers import on_micropython
from played import demand_write
from wired_sites import line_site, wave_node

SECOND = """
run(1000); run(1, 20200); run(2999); run(1000, ask=True)
blocks = node.pipeline and node.pipeline.blocks
extra = list(blocks.words[blocks.latest():][:9])[5::2] if blocks else None
"""
POLLED = {"modbus": {"unit": 5, "address": 0, "every": "100 ms"}}


def read(address, count):
    return struct.pack(">BBHH", 7, 4, address, count)


def words(reply):
    return struct.unpack(f">{reply[2] // 2}H", bytes(reply[3:-2]))


def run(tmp_path, script, *requests, wirings=({}, {}), change=dict, spoil=bytes, **keys):
    """The status, the replies, and what the script leaves in `extra`."""
    node = {"board": "esp32", "adc": "onchip", "rate": "500 Hz", "unit": 7, "baud": 19200}
    site = line_site(wirings, **node, **keys)
    (design,) = design_nodes(site)
    plan = {**wave_node(site, design, 0.002), "wiring": wire(site, design).plan["wiring"]}
    files = build_bundle(change(plan), None)
    files["plan.lwp"] = spoil(files["plan.lwp"])
    for name, data in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(data)
    shutil.copy(Path(__file__).with_name("esp32_stand_in.py"), tmp_path)
    (tmp_path / "requests.json").write_text(json.dumps([list(sealed(r)) for r in requests]))
    (tmp_path / "reply.json").write_text(json.dumps(list(sealed(b"\x05\x03\x04\x40\x20\0\0"))))
    report = "node._refresh()\nprint(json.dumps([list(node.status), machine.link.said(), extra]))"
    return on_micropython(tmp_path, f"from esp32_stand_in import *\nextra = 0\n{script}\n{report}")


def test_it_keeps_its_rate_as_the_ticks_wrap_and_counts_what_a_pause_misses(tmp_path):
    status, said, means = run(tmp_path, SECOND, read(0, 1))
    taken = registers.number(status, registers.SAMPLES, 3) + status[registers.WAITING]
    assert taken == 510  # in 1.02 s
    assert registers.number(status, registers.MISSED_SAMPLES, 2) == 10  # in the pause of 20 ms
    assert abs(means[0] - 32768) <= 2 and abs(means[1] - 54613) <= 2  # 12 and 20 mA
    assert said == [list(sealed(b"\x07\x04\x02\0\x01"))]


def test_with_a_damaged_plan_it_keeps_its_unit_and_baud_and_ignores_its_echo(tmp_path):
    restart = b"\x07\x06\x03\x20\x52\x53"  # whose reply is the same frame
    script = "run(300, ask=True); extra = machine.bauds, now[0] - machine.fed_us[0]"
    _, said, extra = run(tmp_path, script, read(3, 1), restart, spoil=lambda plan: plan[:-5])
    assert extra == [[19200], 0]
    assert said == [list(sealed(bytes([7, 4, 2, 0, plans.DAMAGED]))), list(sealed(restart))]


def test_a_request_that_follows_a_reply_closely_is_not_taken_for_its_echo(tmp_path):
    script = """
machine.link.echo = False
machine.link.hear(requests[0], 8)
while not machine.link.logged: run(1)
machine.link.hear(requests[0], 8)
run(50)"""
    assert len(run(tmp_path, script, read(0, 1))[1]) == 2


def test_a_polled_value_joins_the_samples_and_a_broadcast_command_is_ignored(tmp_path):
    maintenance = b"\x00\x06\x03\x20\x4d\x41"
    status, _, means = run(tmp_path, SECOND, maintenance, wirings=[POLLED, {}])
    assert means == pytest.approx([65536 * 8 / 24, 32768], abs=2)  # 2.5 bar is 8 mA
    assert (status[registers.LAST_EVENT + 1], status[registers.EXCEPTIONS]) == (0, 1)


def test_no_request_and_no_transducer_allocates(tmp_path):
    address, values = demand_write(1, 5.0, 0.01)
    areas = (0, registers.HEALTH, registers.SAMPLING, registers.EVENTS, registers.HISTORY)
    requests = [struct.pack(">BBHHB4H", 7, 16, address, 4, 8, *values), b"\x07\x2b\0", read(99, 1)]
    requests += [read(area, 6) for area in areas] + [read(registers.BLOCKS, 125)] * 30
    _, said, _ = run(
        tmp_path, "run(4500, ask=True)", *requests, read(registers.READINGS, 4),
        wirings=[POLLED, {}], change=lambda plan: {**plan, "demands": [1]},
    )  # fmt: skip
    assert len(said) == len(requests) + 1
    assert struct.unpack(">2f", bytes(said[-1][3:-2])) == pytest.approx((2.5, 5.0), abs=1e-3)


def test_when_sampling_stops_the_readings_fail_and_the_watchdog_is_not_fed(tmp_path):
    script = """
run(3000); run(300, ask=True)
board._source.sample = lambda timer: None
run(1100, 1000); run(300, ask=True); run(2000, 1000)
extra = now[0] - machine.fed_us[0]"""
    asks = read(registers.READINGS, 4), read(registers.HEALTH, 6), read(registers.COVER, 1)
    _, said, unfed_us = run(tmp_path, script, *asks)
    before, after = [words(reply) for reply in said[:3]], [words(reply) for reply in said[3:]]
    assert 0x7FC0 not in before[0] and after[0] == (0x7FC0, 0) * 2
    assert [h.status for h in channel_health(before[1] + after[1])] == ["good"] * 2 + [
        "failure"
    ] * 2
    assert (before[2], after[2]) == ((registers.COVER_FULL,), (registers.COVER_DEGRADED,))
    assert unfed_us > 2e6


def test_the_trip_s_pin_is_high_only_once_reset_and_falls_at_a_stall_and_a_stop(tmp_path):
    script = """
node.turn()  # which starts the sampling
pin, sample = machine.pins[33], board._source.sample
def after(turns, ask=False):
    run(turns, ask=ask)
    return pin(), node.pipeline.trip.words[0]
extra = [after(500), after(100, True), machine.timeouts[-1]]
board._source.sample = lambda timer: None
extra += [after(200), after(200), after(100, True)]
board._source.sample = sample
extra += [after(100), after(100, True)]
board.stop()
extra += [pin(), machine.timeouts[-1]]"""
    reset = struct.pack(">BBHH", 7, 6, registers.COMMAND, registers.COMMAND_RESET_TRIP)
    high, stalled = [1, 0], [0, registers.TRIP_STALLED]
    assert run(tmp_path, script, reset, pins={"trip": 33})[2] == [
        [0, registers.TRIP_START], high, 1000, high, stalled, stalled, stalled, high, 0, 8000,
    ]  # fmt: skip


def test_the_converter_s_spi_takes_its_pads_back_after_a_soft_reset(tmp_path):
    """As machine_hw_spi.c has it: the SPI outlives the reset, and acts only on new settings."""
    script = """
from linewalker_node.boards import converters
class Pin(machine.Pin):
    PULL_DOWN = 0
    def __init__(self, number, *mode, value=0):
        self.number = number
        if mode: SPI.pads.discard(number)
class SPI:
    pads, settings, readinto = set(), None, None
    def __init__(self, bus, baud, polarity, phase, **pins):
        if SPI.settings != (baud, polarity, phase):
            SPI.settings, SPI.pads = (baud, polarity, phase), {p.number for p in pins.values()}
converters.Pin, converters.SPI, extra = Pin, SPI, []
wiring = {"spi": [2, 18, 23, 19], "busy": 34, "reset": 22, "convert": 21, "select": [5]}
for _ in range(2):
    converters.Ad7606(wiring, [0])
    extra.append([19 in SPI.pads, SPI.settings[1:]])"""

    def with_an_ad7606(plan):  # a bundle holds only its plan's converter
        return plan | {"wiring": plan["wiring"] | {"adc": "ad7606"}}

    assert run(tmp_path, script, change=with_an_ad7606)[2] == [[True, [1, 0]]] * 2


def test_a_kernel_that_computes_other_integers_than_the_host_s_may_not_run(tmp_path):
    script = "extra = node.sampling[8]"
    status, _, kernel = run(tmp_path, script)
    assert (status[registers.PLAN_STATE], kernel) == (plans.OK, registers.KERNEL_AGREES)
    path = tmp_path / "linewalker_kernel.py"
    path.write_text(path.read_text().replace(">> 8)", ">> 7)"))
    script = "from esp32_stand_in import *\nprint(json.dumps([node.status[3], node.sampling[8]]))"
    assert on_micropython(tmp_path, script) == [plans.UNSUPPORTED, registers.KERNEL_DIFFERS]


def test_maintenance_is_not_cut_short_by_the_watchdog(tmp_path):
    timeouts_ms = run(tmp_path, "board.release_watchdog(); extra = machine.timeouts")[2]
    assert timeouts_ms[0] == 8000 and 7 * 86400e3 < timeouts_ms[1] < 2**30


def test_a_usb_port_that_claims_room_and_blocks_stops_no_sample_and_is_tried_ever_less(tmp_path):
    script = """
class Host:
    reading, written, waits = False, 0, 0
    @micropython.native
    def write(self, buffer, at, count):
        self.written += self.reading
        if not self.reading: self.wait(now[0] + 500000)
    def wait(self, until):  # bytecode, which runs callbacks as MicroPython's wait does
        self.waits += 1
        while now[0] < until: now[0] += 1000
def meanwhile():
    now[0] += 500
    node._turn_on_buses()
port, host = usb.UsbPort(0), Host()
port.is_fast = False
port.meanwhile = meanwhile
port._out, usb._is_ready = host, lambda poller: poller is port._writable
def replies(count):
    for _ in range(count):
        now[0] += 100000
        port.send(bytearray(40), 40)
        for _ in range(6): port.readinto(bytearray(8))
    return host.waits, host.written
extra = [replies(1), node.status[17] + node.board.waiting(), replies(29), replies(570)]
host.reading = True
extra.append(replies(700))"""
    first, samples, early, minute, (_, written) = run(tmp_path, script)[2]
    assert (first, early, minute) == ([1, 0], [1, 0], [4, 0])
    assert samples == pytest.approx(250, abs=2)  # all that are due during the first write
    assert written > 0 and written % 40 == 0


def test_a_long_reply_on_usb_never_fills_the_fifo_of_the_repl_s_uart(tmp_path):
    script = """
class Bridge:
    empty_us = fullest = written = 0
    @micropython.native
    def write(self, buffer, at, count):
        self.empty_us = max(self.empty_us, now[0]) + count * 1e7 / 115200
        self.fullest = max(self.fullest, (self.empty_us - now[0]) * 115200 / 1e7)
        self.written += count
port, bridge, start = usb.UsbPort(node.servers[0].port.byte_us), Bridge(), now[0]
port._out, usb._is_ready = bridge, lambda poller: poller is port._writable
for _ in range(10):
    port.send(bytearray(255), 255)
    while port.sending:
        port.readinto(bytearray(8))
        now[0] += 100
    now[0] += 1750
extra = bridge.written, bridge.fullest, now[0] - start"""
    written, fullest, took_us = run(tmp_path, script)[2]
    assert written == 2550 and fullest < 16 and took_us < 1.1 * 2550 * 87  # the FIFO holds 128


BUS_THROUGH_A_PAUSE = """
restart_as_s3()
pin, extra = machine.pins[27], []
for _ in range(5):
    rest = pin()
    machine.link.hear(requests[0], 8)
    while machine.link.txdone(): run(1)
    sending = pin()
    run(5)
    now[0] += 21000  # as in a garbage collection
    extra.append([rest, sending, pin()])
    run(100)
"""


@pytest.mark.parametrize(
    ("dtr", "levels"),
    [
        ("sending", [[0, 1, 0]] * 5),
        ("not sending", [[0, 1, 1]] * 5),
        ("False", [[0, 0, 0]] * 3 + [[0, 1, 1]] * 2),
    ],
)
def test_an_s3_s_uart_releases_the_bus_or_else_the_main_loop_takes_over(tmp_path, dtr, levels):
    script = f"machine.dtr = lambda sending: {dtr}{BUS_THROUGH_A_PAUSE}"
    assert run(tmp_path, script, read(0, 1))[2] == levels


def test_an_s3_leaves_the_bus_free_when_it_stops_or_its_uart_is_reset(tmp_path):
    script = """
restart_as_s3()
machine.mem32[0x60010020] = machine.mem32[0x6001004C] = 0
extra = [machine.pins[27]()]
board.stop()
extra += [machine.pins[27](), machine.mem32[0x600045C0]]"""
    assert run(tmp_path, script)[2] == [0, 0, 256]
