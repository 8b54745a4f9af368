"""`flash` and `bench tick`, as far as they go without a board."""

import os

import pytest
import serial

from linewalker.base.errors import InputError, RunError
from linewalker.kinds.table import design_nodes
from linewalker.nodes import repl
from linewalker.nodes.bundle import build_bundle
from linewalker.nodes.flash import bundle_for
from linewalker.nodes.wiring import wire
from linewalker.sources.modbus.ports import SerialPort
from linewalker_core import plan as plans
from linewalker_hil.emulator.pico import Pico
from linewalker_hil.shipped import example
from manifolds import manifold
from peers import linewalker, linewalker_json, on_micropython
from wired_sites import line_site


def test_a_dry_run_writes_a_compiled_bundle_for_the_unwired_stand(tmp_path, lox):
    assert linewalker_json("flash", example("lox-stand.toml"), "--dry-run", tmp_path)["unit"] == 1
    version = tmp_path / "linewalker" / (tmp_path / "linewalker/current").read_text()
    plan = plans.load(str(version / "plan.lwp"))
    assert plan["digest"] == lox.digest()
    assert [row[:2] for row in plan["wiring"]["inputs"]] == [[i, i] for i in range(8)]
    assert (version / "linewalker_kernel.mpy").read_bytes()[:3] == b"M\x06\x13"  # 6.3, armv6m
    assert (tmp_path / "main.py").exists() and not list(version.rglob("*.py"))


def test_a_dry_run_keeps_someone_else_s_main(tmp_path):
    (tmp_path / "main.py").write_text("mine")
    done = linewalker("flash", example("pico-bench.toml"), "--dry-run", tmp_path)
    assert done.returncode == 2 and "would be lost" in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_missing_port_is_bad_input_and_a_silent_one_fails(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="cannot be opened"):
        repl.Repl(str(tmp_path / "none"))
    monkeypatch.setattr(repl, "_ENTRY_S", 1)
    near, far = os.openpty()
    with pytest.raises(RunError, match="no MicroPython answers"), repl.Repl(os.ttyname(far)):
        pass
    os.close(near), os.close(far)


@pytest.mark.parametrize("user", ["flash", "monitor"])
def test_closing_a_port_as_windows_does_never_resets_an_esp32(monkeypatch, user):
    """A board's two transistors hold it in reset while RTS is set and DTR is not."""
    states, close = [], serial.Serial.close

    def note(port):
        states.append((port.rts, port.dtr))

    def close_as_windows(port):
        if port.is_open:
            port.dtr, port.rts = False, False
        close(port)

    monkeypatch.setattr(serial.Serial, "_update_rts_state", note)
    monkeypatch.setattr(serial.Serial, "_update_dtr_state", note)
    monkeypatch.setattr(serial.Serial, "close", close_as_windows)
    near, far = os.openpty()
    if user == "flash":
        repl.Repl(os.ttyname(far)).__exit__()
    else:
        port = SerialPort(os.ttyname(far), 115200)
        assert not list(port.exchange(1, b"\4\0\0\0\1", 4, 0.01, fresh=True))
        port.close()
    os.close(near), os.close(far)
    assert (states[0], states[-1]) == ((True, True), (False, False))
    assert (True, False) not in states


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "not a whole UF2"),
        (b"x" * 512, "not a UF2"),
        (b"UF2\nWQ]\x9e".ljust(512, b"\0"), "not for an RP2040"),
    ],
)
def test_what_is_no_pico_image_is_refused(tmp_path, data, words):
    (tmp_path / "image.uf2").write_bytes(data)
    with pytest.raises(InputError, match=words):
        Pico(tmp_path / "image.uf2")


@pytest.mark.parametrize(
    ("machine", "board"),
    [
        ("Raspberry Pi Pico with RP2040", "rp2040"),
        ("Raspberry Pi Pico2 with RP2350-RISCV", "rp2350"),
        ("Generic ESP32 module with SPIRAM with ESP32", "esp32"),
        ("Generic ESP32 module with ESP32-D2WD", "esp32"),
        ("Generic ESP32 module with ESP32-UNICORE", "esp32"),
        ("M5Stack ATOM with ESP32-PICO-D4", "esp32"),
        ("TinyS3 with ESP32-S3-FN8", "esp32s3"),
        ("Generic ESP32S3 module with Octal-SPIRAM with ESP32S3", "esp32s3"),
        ("FeatherS2 with ESP32-S2FN4R2", None),
        ("LOLIN_C3_MINI with ESP32-C3FH4", None),
        ("Generic ESP32P4 module with ESP32P4", None),
    ],
)
def test_a_chip_is_known_by_any_stock_image_s_name(machine, board):
    assert repl.board_named(machine) == board


@pytest.fixture(scope="module")
def plan():
    site = line_site([{}, {"modbus": {"unit": 1, "address": 0}}], pins={"direction": 3})
    return wire(site, design_nodes(site)[0]).plan


@pytest.mark.parametrize(
    ("board", "version", "free", "words"),
    [
        ("rp2040", (1, 22, 2), None, "has MicroPython 1.22.2.*install 1.26 or later"),
        ("rp2350", (1, 24, 1), None, "before 1.25 .* core 1"),
        ("esp32", (1, 22, 0), None, "before 1.23 .*install 1.26"),
        ("esp32", (1, 23, 0), (20000 + 57344,) * 2, "has 20 kB of executable memory"),
        (None, (1, 28, 0), None, "needs an RP2040"),
    ],
)
def test_a_board_that_cannot_work_is_refused_with_what_to_do(plan, board, version, free, words):
    with pytest.raises(RunError, match=words):
        bundle_for(repl.Identity(board, "", version, "xtensawin", "6.3", False, free), plan)


def test_the_lox_stand_fits_an_esp32_only_with_the_ram_that_its_heap_leaves(lox):
    """The regions that hold code and data alike are those that MicroPython's manual lists."""
    plan = wire(lox, design_nodes(lox)[0], "esp32").plan

    def bundle(code_only, data_only):
        board = repl.Repl.__new__(repl.Repl)
        both = [(15072, 15036, 15036, 0), (113840, 113840, 110592, 0)]
        heaps = [*both, (40000, code_only, code_only, 0)], [*both, (160000, *[data_only] * 2, 0)]
        board.run = lambda _: ("esp32", "X with ESP32", (1, 26, 0), 0x2B06, False, *heaps)
        return bundle_for(board.identify(), plan)

    assert bundle(0, 35000) and bundle(20000, 110000)
    large = manifold(*[(1.5 + i / 2, 0.12, 100) for i in range(6)], demand=True)
    plan = wire(large, design_nodes(large)[0], timed=False).plan
    assert bundle(0, 110000)
    with pytest.raises(RunError, match="beside Python's heap"):
        bundle(0, 35000)


def test_the_first_thing_that_a_board_does_is_to_free_its_buses(tmp_path, plan):
    (tmp_path / "first.py").write_bytes(build_bundle(plan, None)["main.py"])
    script = """
import json, sys
class machine:
    done = []
    class Pin:
        OUT = "out"
        def __init__(self, *arguments, value): machine.done.append(list(arguments) + [value])
sys.modules["machine"] = machine
import first
print(json.dumps(machine.done))"""
    assert on_micropython(tmp_path, script) == [[3, "out", 0], [6, "out", 0]]
