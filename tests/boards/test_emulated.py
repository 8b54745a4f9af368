"""The firmware on an emulated RP2040. Set LINEWALKER_IMAGE to a Pico's MicroPython UF2 file.

These take minutes. Those on the flashed board share it, and each leaves it running.
"""

import json
import math
import os
import struct
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import serial

from linewalker.base.errors import RunError
from linewalker.kinds.table import design_nodes, load_site, parse_site
from linewalker.nodes import flash as flashing
from linewalker.nodes.link import NodeLink
from linewalker.nodes.readout import channel_health
from linewalker.nodes.repl import Repl
from linewalker.nodes.wiring import wire
from linewalker.sources.modbus.frames import sealed
from linewalker_core import registers
from linewalker_hil.emulator.harness import Harness
from linewalker_hil.emulator.pico import Pico
from linewalker_hil.emulator.preload import FOLDER, preload
from linewalker_hil.injected import InjectedBoard
from linewalker_hil.rig import lock_step
from linewalker_hil.shipped import example
from linewalker_hil.target import open_target
from linewalker_tools.tick import Setup, measure
from manifolds import leak, lox_table, samples
from peers import linewalker_json
from wired_sites import line_site, wave_node

PATIENCE_S = 60
VERSION, VERSION_REPLY = sealed(bytes([1, 3, 0, 0, 0, 1])), sealed(bytes([1, 3, 2, 0, 1]))


@pytest.fixture(scope="module")
def image():
    if not os.environ.get("LINEWALKER_IMAGE"):
        pytest.skip("no MicroPython image is named; set LINEWALKER_IMAGE to a Pico's UF2 file")
    return Path(os.environ["LINEWALKER_IMAGE"])


@contextmanager
def stalled_host(pico, port):
    """It asks for more than the board can buffer, and takes none of it."""
    usb, held = pico.mcu.usb_ctrl, []
    take = usb.dpram_updated

    def take_no_data(offset, value):
        sends_data = 0x88 <= offset < 0x100 and not offset & 4
        held.append((offset, value)) if sends_data else take(offset, value)

    usb.dpram_updated = take_no_data
    for _ in range(3):
        port.write(sealed(struct.pack(">BBHH", 1, 4, registers.BLOCKS, 125)))
        pico.run_for(0.05)
    assert held
    yield
    del usb.dpram_updated
    pico.call(lambda: [take(*write) for write in held])


class TestFlashedBoard:
    @pytest.fixture(scope="class")
    @classmethod
    def board(cls, image, lox):
        (design,) = design_nodes(lox)
        with Pico(image) as pico:
            harness = Harness(pico, wire(lox, design))
            harness.background = harness.volts(design.converter.codes(samples(lox).values))
            harness.link.echo = True
            with Repl(pico.usb_port) as repl:
                repl.run("with open('main.py', 'w') as file: file.write('mine = 1')")
            command = ["flash", example("lox-stand.toml"), "--port", pico.usb_port, "--json"]
            done = subprocess.run(
                [sys.executable, "-m", "linewalker_tools", *command], capture_output=True, text=True
            )
            assert done.returncode == 0, done.stderr
            assert json.loads(done.stdout)["board"] == "rp2040" and "main.old" in done.stderr
            yield pico, harness, design

    def test_a_leak_at_the_converter_is_named_over_the_uart(self, board, lox):
        pico, harness, design = board
        frames = design.converter.codes(samples(lox, leak("s2", 0.3, 0.01), seconds=0.5).values)
        with NodeLink(harness.port, design.node, PATIENCE_S) as link:
            while (status := link.status()).cover != registers.COVER_FULL:
                assert status.samples < 3000
            harness.play(frames)
            pico.run_for(0.4)
            status = link.status()
            assert (status.last_event, status.missed_samples) == (1, 0)
            assert link.event(1)[registers.EVENT_FINDING] == 0x102
            assert link.read(registers.FREE_HEAP_KB, 1)[0] >= 100
            pressure = struct.unpack(">f", struct.pack(">2H", *link.read(registers.READINGS, 2)))
        assert pressure[0] == pytest.approx(5.665, abs=0.02)
        assert not harness.converter.abuses
        assert (harness.link.undriven_bytes, harness.link.collisions) == (0, 0)
        assert 0 < harness.link.longest_hold_ns < 3e9 / 115200

    def test_the_echo_of_a_reply_is_no_request(self, board):
        pico, harness, design = board
        with NodeLink(harness.port, design.node, PATIENCE_S) as link:
            before = link.read(registers.REQUESTS, 2)
            pico.run_for(0.02)
            assert link.read(registers.REQUESTS, 2) == [before[0] + 1, before[1]]

    def test_neither_byte_3_on_usb_nor_a_host_that_stops_reading_stops_it(self, board):
        pico, harness, design = board
        with serial.Serial(pico.usb_port, timeout=PATIENCE_S) as port:
            port.write(b"\x03")
            pico.run_for(0.01)
            port.write(VERSION)
            assert port.read(7) == VERSION_REPLY
            with stalled_host(pico, port), NodeLink(harness.port, design.node, PATIENCE_S) as link:
                assert link.read(registers.MISSED_SAMPLES, 3)[:2] == [0, 0]
                assert link.read(registers.WORST_BACKLOG, 1)[0] <= 64
            pico.run_for(0.1)
            port.reset_input_buffer()
            port.write(VERSION)
            assert port.read(7) == VERSION_REPLY

    def test_the_self_test_passes(self, board):
        result = linewalker_json("selftest", "--port", board[0].usb_port)
        assert result["problems"] == [] and result["passed"] and result["sample_us"] < 120
        assert (result["kernel"], result["clock"]) == ("agrees", "hardware")

    def test_an_open_voltage_input_reads_as_sound_unless_it_is_pulled_down(self, board):
        pico, harness, design = board
        sound, statuses = harness.background, []
        harness.background = [[*volts[:7], math.nan] for volts in sound]
        with NodeLink(harness.port, design.node, PATIENCE_S) as link:
            for harness.converter.pull_down_ohm in (math.inf, 10e3):
                pico.run_for(0.17)
                statuses.append(channel_health(link.read(registers.HEALTH, 24))[7].status)
        harness.background = sound
        assert statuses == ["good", "failure"]

    def test_a_converter_that_hangs_or_loses_its_supply_is_reset(self, board):
        pico, harness, design = board
        converter = harness.converter
        with NodeLink(harness.port, design.node, PATIENCE_S) as link:
            converter.hung, resets = True, converter.resets
            pico.run_for(0.12)
            assert (converter.hung, converter.resets) == (False, resets + 1)
            assert link.read(registers.SAMPLER_ERRORS, 1)[0] >= link.status().missed_samples >= 1
            pico.call(lambda: converter.set_power(False))
            pico.run_for(0.2)
            health = channel_health(link.read(registers.HEALTH, 24))
            assert {(h.status, h.fault) for h in health} == {("failure", "dropout")}
            pico.call(lambda: converter.set_power(True))
            pico.run_for(1.15)
            assert channel_health(link.read(registers.HEALTH, 3))[0].status == "good"
        assert not converter.abuses

    def test_an_ad7606b_s_short_busy_pulse_is_seen(self, board):
        pico, harness, design = board
        converter = harness.converter
        with NodeLink(harness.port, design.node, PATIENCE_S) as link:
            errors, usual_ns = link.read(registers.SAMPLER_ERRORS, 1), converter.conversion_ns
            converter.conversion_ns = 650
            pico.run_for(0.07)
            converter.conversion_ns = usual_ns
            assert link.read(registers.SAMPLER_ERRORS, 1) == errors

    def test_when_conversions_stop_the_readings_fail_and_then_the_watchdog_bites(self, board):
        pico, harness, design = board
        watchdog = pico.mcu.watchdog.timer
        harness.converter.has_frame = lambda: False
        pico.run_for(1.4)
        with NodeLink(harness.port, design.node, PATIENCE_S) as link:
            assert link.read(registers.READINGS, 2) == [0x7FC0, 0]
            assert watchdog.counter < 2e6 * 7.8  # it counts twice a microsecond
            harness.converter.has_frame = lambda: True
            pico.run_for(0.15)
            assert link.read(registers.READINGS, 2) != [0x7FC0, 0]
            assert watchdog.counter > 2e6 * 7.9

    def test_samples_are_injected_through_its_port(self, board, lox):
        _, harness, design = board
        frames = design.converter.codes(samples(lox, seconds=0.2).values)
        injected = InjectedBoard(harness.port, design.node, lox.digest(), PATIENCE_S)
        with NodeLink(harness.port, design.node, PATIENCE_S) as link:
            assert lock_step(injected, link, frames).samples == 200
            assert link.blocks([1], 8)[0].codes == pytest.approx(frames.mean(axis=0), abs=1 / 256)

    def test_a_flash_that_is_cut_short_leaves_the_old_version(self, board, lox):
        pico, harness, design = board
        with NodeLink(harness.port, design.node, PATIENCE_S) as link:
            before = link.status()
        with Repl(pico.usb_port) as repl:
            run = repl.run

            def run_until_the_plan(code):
                if "plan.lwp" in code:
                    raise RunError("unplugged")
                return run(code)

            repl.run = run_until_the_plan
            with pytest.raises(RunError, match="unplugged"):
                flashing.flash(repl, {"main.py": b"broken", "plan.lwp": b"broken"})
            repl.read_until(b"gives the REPL.", PATIENCE_S)
            # A master's function 3 in the boot window is no Ctrl-C.
            with serial.Serial(pico.usb_port) as port:
                port.write(VERSION)
            assert repl.read_until(b"Modbus RTU.", 5 * PATIENCE_S).endswith(b"Modbus RTU.")
        pico.run_for(0.3)
        with NodeLink(pico.usb_port, design.node, PATIENCE_S) as link:
            after = link.status()
        assert after.plan_checksum == before.plan_checksum and after.boot_id != before.boot_id


def test_an_earlier_program_s_watchdog_is_stopped_before_anything_is_copied(image):
    with Pico(image) as pico, Repl(pico.usb_port) as earlier:
        earlier.start("from machine import *\nw = WDT(timeout=8000)\nwhile 1: w.feed(); idle()")
        pico.run_for(0.1)
        assert pico.mcu.watchdog.timer.enable
        earlier.__exit__()
        with Repl(pico.usb_port):
            assert not pico.mcu.watchdog.timer.enable


AS_AN_S3 = f"""
import micropython
from linewalker_node.boards import rp2, usb
from linewalker_node.node import Firmware
is_ready = usb._is_ready
node = Firmware(rp2.Board(), "{FOLDER}")
port = node.servers[0].port
port.is_fast = False
usb._is_ready = lambda poller: poller is port._writable or is_ready(poller)
micropython.kbd_intr(-1)
node.run()
"""


def test_the_node_runs_on_within_a_usb_write_that_claimed_room_and_blocks(image):
    """An ESP32-S3 always claims room, and its write is the same C function as the RP2040's."""
    site = line_site([{}, {}], rate="1 kHz", block="0.5 s")
    (design,) = design_nodes(site)
    wired = wire(site, design)
    with Pico(image) as pico, Repl(pico.usb_port) as repl:
        harness = Harness(pico, wired)
        harness.background = harness.volts(np.full((1, 2), 30000))
        preload(pico, repl, flashing.bundle_for(repl.identify(), wired.plan))
        repl.start(AS_AN_S3)
        while not harness.conversions:
            pico.run_for(0.02)
        with (
            serial.Serial(pico.usb_port) as port,
            stalled_host(pico, port),
            NodeLink(harness.port, design.node, PATIENCE_S) as link,
        ):
            start_s, requests = pico.now_s, link.read(registers.REQUESTS, 1)
            # The second request on USB is the one that blocks, and the third waits for it.
            assert requests == [3] and pico.now_s - start_s < 0.1
            pico.run_for(0.5)
            assert link.read(registers.REQUESTS, 1) == [5]
            assert link.status().missed_samples == 0


@pytest.mark.parametrize(
    ("adc", "last_input"), [("onchip", 2), ("mcp3208", 10), ("ad7606", 10), ("ad7606", 17)]
)
def test_each_converter_gives_its_inputs_to_the_right_channels(image, adc, last_input):
    """Two AD7606s are read by PIO, and three from an interrupt."""
    site = load_site(example("pico-bench.toml"))
    if adc != "onchip":
        wirings = [{"input": n} for n in (7, 0, last_input)]
        site = line_site(wirings, adc=adc, rate="100 Hz", block="0.5 s")
    (design,) = design_nodes(site)
    frames = np.random.default_rng(1).integers(0, 200, (50, 3)) + [12000, 30000, 54000]
    with (
        open_target(site, design, image=image) as board,
        NodeLink(board.port, design.node, PATIENCE_S) as link,
    ):
        status = lock_step(board, link, frames)
        assert link.blocks([1], 3)[0].codes == pytest.approx(frames.mean(axis=0), abs=20)
        assert (status.samples, link.status().samples, status.last_event) == (50, 50, 0)
        assert not board.harness.converter.abuses


def test_the_float_engine_runs_where_there_is_ulab(image):
    if b"ulab" not in image.read_bytes():
        pytest.skip("the image has no ulab")
    site = line_site([{}, {}], engine="float", rate="1 kHz")
    (design,) = design_nodes(site)
    design = replace(design, plan=wave_node(site, design, engine="float"))
    frames = np.full((400, 2), 32768)
    frames[300:, 0] -= 40
    with (
        open_target(site, design, image=image) as board,
        NodeLink(board.port, design.node, PATIENCE_S) as link,
    ):
        status = lock_step(board, link, frames)
        assert link.history_head().trigger == 61
    assert (status.engine, status.samples, status.missed_samples) == ("float", 80, 0)


def test_under_load_and_collections_at_4_khz_nothing_is_missed_allocated_or_late(image):
    site = parse_site({**lox_table(), "node": [{"rate": "4 kHz"}]})
    figures = measure(site, Setup(image, quick=True), print)
    assert figures["collections"] and figures["leak_named"] == figures["leak_injected"]
    assert (
        figures["missed_samples"] == figures["polls_unanswered"] == figures["bytes_per_poll"] == 0
    )
    assert figures["sample_us_mean"] <= 120 and figures["tick_us_max"] <= 150
    assert figures["bus_held_us"] < 3e6 / 115200


def test_a_stand_trips_in_time_and_loses_no_sample_while_it_is_polled_flat_out(image):
    figures = measure(load_site(example("ethanol-node.toml")), Setup(image, quick=True), print)
    assert figures["trip_latency_ms"] <= 10 and figures["trips"] > 20
    assert figures["sample_us_mean"] <= 250 and figures["flow_observers_us"] <= 25
    assert figures["recorded_samples"] > 700 and figures["recording_lost"] == 0
    assert (
        figures["missed_samples"] == figures["polls_unanswered"] == figures["bytes_per_poll"] == 0
    )


ACROSS_A_WRAP = """
import micropython
from array import array
from linewalker_node.boards.chip import ChipBoard
from linewalker_node.transducers import Transducers
class Idle:
    urgent, taken = False, 0
    def readinto(self, buffer): return 0
    def send(self, buffer, length): pass
    def sample(self, timer): self.taken += 1
now, idle, board = array("i", [0x3FFFFFFF - 4500]), Idle(), ChipBoard()
bus = Transducers(idle, %r, array("H", [0]), array("i", [0]))
board.now_us, board._source, board._paced = lambda: now[0], idle, True
board._period_us, board._due_us, idle.taken = 1000, now[0], 0
def run():
    for _ in range(20):
        board.tend()
        bus.poll(now[0])
        now[0] = now[0] + 500 if now[0] < 0x3FFFFFFF - 499 else now[0] - 0x3FFFFFFF + 499
micropython.heap_lock()
run()
micropython.heap_unlock()
print(idle.taken)
"""


def test_nothing_is_allocated_as_the_ticks_wrap(image):
    """Only 32 bits can show it: MicroPython's unix port holds far larger integers unallocated."""
    site = line_site([{"modbus": {"unit": 1, "address": 0}}])
    plan = wire(site, design_nodes(site)[0]).plan
    with Pico(image) as pico, Repl(pico.usb_port) as repl:
        preload(pico, repl, flashing.bundle_for(repl.identify(), plan))
        assert repl.run(ACROSS_A_WRAP % plan["wiring"]["bus"]) == 10
