"""From a site's wiring to a node's plan, and the wiring that is refused."""

import tomllib
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from linewalker.base.errors import InputError
from linewalker.kinds.table import design_nodes, load_site, parse_site
from linewalker.nodes.boards import BOARDS
from linewalker.nodes.budget import tick_us
from linewalker.nodes.sheet import wiring_sections
from linewalker.nodes.wiring import wire
from linewalker_core import registers
from linewalker_hil.shipped import example
from manifolds import lox_table
from peers import linewalker
from played import PlayedBoard
from wired_sites import line_site

POLLED = {"modbus": {"unit": 1, "address": 0}}
FAST = {"modbus": {"unit": 1, "address": 0, "every": "50 ms"}}


@pytest.mark.parametrize(
    ("wirings", "node", "words"),
    [
        ([{}] * 4, {"adc": "onchip"}, "4 analogue channels and only 3 inputs"),
        ([{}] * 9, {"pins": {"select": [17]}}, "only 8 inputs"),
        ([{"input": 3}], {"adc": "onchip"}, "inputs are 0 to 2"),
        ([{"input": 1}, {"input": 1}], {}, '"p0" is already on input 1'),
        ([{"shunt": "250 ohm"}], {"full_scale": "5 V"}, "reaches 1 to 5.25 V"),
        ([{"signal": ["0 V", "10 V"]}], {"adc": "mcp3208"}, "add a divider"),
        ([{"signal": ["0 V", "2 V"]}], {"adc": "onchip", "board": "esp32"}, "reads 0.15 to 2.45"),
        ([{"signal": ["0 mV", "30 mV"]}], {}, "amplify"),
        ([{}], {"full_scale": "7 V"}, "RANGE pin"),
        ([{}], {"pins": {"busy": 20}}, "already used for convert"),
        ([{}], {"pins": {"sck": 3}}, "cannot carry it"),
        ([{}], {"pins": {"sck": 10}}, "not on the same SPI"),
        ([{}], {"pins": {"reset": 25}}, "no free GPIO 25"),
        ([{}], {"pins": {"convert": 35}, "board": "esp32"}, "cannot be an output"),
        ([POLLED], {"pins": {"bus_tx": 12, "bus_rx": 13}}, "which the link to the host has"),
        ([{}], {"adc": "mcp3208", "full_scale": "5 V"}, "would harm a 3.3 V pin"),
        ([{}], {"pins": {"rx": 12}, "board": "esp32"}, "does not boot"),
        ([{}], {"pins": {"miso": 12}, "board": "esp32", "level_shifter": True}, "does not boot"),
        ([POLLED], {"pins": {"bus_rx": 12}, "board": "esp32"}, "does not boot"),
        ([FAST] * 3, {}, "need 60 polls a second"),
        ([{}] * 8, {"adc": "mcp3208", "rate": "3 kHz"}, "keeps up with about"),
        ([{}] * 8, {"baud": 9600, "block": "20 ms"}, "longer than it lasts"),
    ],
)
def test_wiring_that_cannot_work_is_refused(wirings, node, words):
    with pytest.raises(InputError, match=words):
        wiring_sections(line_site(wirings, **node), design_nodes)


@pytest.mark.parametrize("board", BOARDS)
@pytest.mark.parametrize("adc", ["ad7606", "mcp3208", "onchip"])
def test_each_board_s_default_pins_work_together(board, adc):
    count = len(BOARDS[board].analogue) if adc == "onchip" else 16
    assert wiring_sections(line_site([{}] * count + [POLLED], board=board, adc=adc), design_nodes)


@pytest.mark.parametrize(
    ("wiring", "node", "words"),
    [
        ({}, {"adc": "mcp3208", "full_scale": "5 V", "level_shifter": True}, None),
        ({}, {"board": "esp32"}, None),
        ({}, {"board": "esp32", "pins": {"tx": 17}}, "GPIO 17 (tx) is not free"),
        ({}, {"board": "esp32", "pins": {"tx": 12}}, "if GPIO 12 (tx) has a pull-up"),
        ({"signal": ["0.5 V", "4.5 V"]}, {}, "p0 would float at about 2 V"),
        ({"signal": ["0.5 V", "4.5 V"], "divider": 0.5}, {}, None),
    ],
)
def test_wiring_that_may_not_work_draws_a_warning(wiring, node, words):
    (section,) = wiring_sections(line_site([wiring], **node), design_nodes)
    assert words in section.text if words else "Warning" not in section.text
    assert ("REF SELECT" in section.text) == ("adc" not in node)


def test_a_kernel_that_outgrows_an_esp32_s_executable_memory_is_refused(monkeypatch):
    site = parse_site({**lox_table(), "node": [{"board": "esp32"}]})
    (design,) = design_nodes(site)
    assert wire(site, design)
    monkeypatch.setitem(BOARDS, "esp32", replace(BOARDS["esp32"], executable_bytes=50000))
    with pytest.raises(InputError, match="50 kB of executable memory"):
        wire(site, design)


def water_main(**settings):
    data = tomllib.loads(example("water-main.toml").read_text())
    return parse_site({**data, "node": [{**node, **settings} for node in data["node"]]})


@pytest.mark.parametrize(
    ("site", "measured_us"),
    [
        (lambda: load_site(example("lox-stand.toml")), 62),
        (lambda: load_site(example("ethanol-node.toml")), 106),
        (lambda: water_main(engine="float", rate="1 kHz", baud=115200), 260),
        (lambda: water_main(rate="10 kHz"), 8),
        (lambda: load_site(example("pico-bench.toml")), 243),
    ],
)
def test_the_estimate_of_a_sample_s_time_is_near_what_the_emulator_gave(site, measured_us):
    site = site()
    assert tick_us(wire(site, design_nodes(site)[0]).plan) == pytest.approx(measured_us, rel=0.25)


def test_the_float_engine_draws_a_warning_on_an_esp32_and_is_too_slow_for_a_feed_line():
    site = water_main(engine="float", board="esp32")
    assert "holds the RS-485 bus" in wire(site, design_nodes(site)[0]).warnings[0]
    site = parse_site({**lox_table(), "node": [{"engine": "float"}]})
    with pytest.raises(InputError, match="keeps up with about"):
        wire(site, design_nodes(site)[0])


def test_a_site_for_logs_alone_is_not_refused_for_its_size():
    (section,) = wiring_sections(line_site([{}] * 70), design_nodes)
    assert "a node takes 64" in section.text


def test_check_shows_the_wiring_and_refuses_with_one_message(tmp_path):
    text = example("pico-bench.toml").read_text()
    done = linewalker("check", example("pico-bench.toml"))
    assert done.returncode == 0 and "onchip 2" in done.stdout
    (tmp_path / "site.toml").write_text(text.replace("divider = 0.6667", ""))
    done = linewalker("check", tmp_path / "site.toml")
    assert done.returncode == 2 and 'site.toml: channel "p_in".signal' in done.stderr


def test_two_nodes_share_a_line_s_channels(tmp_path):
    text = (
        example("gas-100km.toml").read_text().replace('at = "100 km"', 'at = "100 km"\nnode = "b"')
    )
    (tmp_path / "site.toml").write_text(
        text + '[[node]]\nname = "a"\n[[node]]\nname = "b"\nunit = 2'
    )
    designs = design_nodes(load_site(tmp_path / "site.toml"))
    assert [(d.plan["unit"], d.channels) for d in designs] == [(1, [0, 2]), (2, [1, 3])]


def played(wiring):
    site = line_site([wiring])
    (design,) = design_nodes(site)
    plan = wire(site, design).plan
    assert 65535 * plan["wiring"]["inputs"][0][2] < 2**31
    return design, PlayedBoard(plan)


@given(st.integers(-9, 8), st.integers(1, 19), st.floats(0, 1))
def test_volts_become_the_pressure_to_within_a_step(low, span, share):
    high = min(low + span, 9)
    design, board = played({"signal": [f"{low} V", f"{high} V"]})
    word = round((low + share * (high - low)) * 3276.8)
    board.convert([word, 1, 0, 0, 0, 0, 0, 0])
    board.work()
    exact_pa = (word / 3276.8 - low) / (high - low) * 10e5
    assert design.converter.values(board.pipeline.ring.codes[0]) == pytest.approx(exact_pa, abs=50)


@pytest.mark.parametrize("fault", ["exception", "zeros"])
def test_a_failed_converter_misses_samples_is_reset_and_then_reads_as_an_open_wire(fault):
    _, board = played({"signal": ["-5 V", "5 V"]})  # for which zeros would be mid-range
    for failed in [False] + [True] * 12 + [False]:
        board.broken = failed and fault == "exception"
        board.convert([not failed or board.broken] * 8)
        board.work()
    missed = registers.number(board.status, registers.MISSED_SAMPLES, 2)
    assert (board.status[registers.SAMPLER_ERRORS], missed, board.recoveries) == (12, 10, 12)
    assert list(board.pipeline.ring.codes[:4]) == pytest.approx([32768, 0, 0, 32768], abs=3)


def test_zeros_from_a_chip_that_has_no_channel_are_no_failure():
    _, board = played({"input": 17})
    for _ in range(12):
        board.convert([0] * 16 + [4000] * 8)
    board.work()
    counted = registers.number(board.status, registers.SAMPLES, 3)
    assert (counted, board.status[registers.SAMPLER_ERRORS], board.recoveries) == (12, 0, 0)


@given(st.lists(st.tuples(st.integers(0, 300), st.integers(0, 3), st.integers(0, 99)), max_size=6))
def test_every_conversion_keeps_its_sample_number_through_any_gaps(steps):
    _, board = played({})
    step, seen, due = board.pipeline.guard.step, [], 0

    def note(codes, at, count, most):
        first = registers.number(board.status, registers.SAMPLES, 3)
        done = step(codes, at, count, most)
        seen.extend((first + i, codes[at + i]) for i in range(done))
        return done

    board.pipeline.guard.step = note
    for conversions, skipped, collected in steps:
        for number in range(due, due + conversions):
            board.convert([4000 + number] * 8)
        due += conversions + skipped
        if skipped:
            board.source.skip(skipped)
        board.sampler.collect(collected)
        board.pipeline.drain(collected // 2)
    for _ in range(3):
        board.work()
    assert registers.number(board.status, registers.SAMPLES, 3) == due
    assert all(abs(code - (4000 + number) * 10 / 3) < 1.6 for number, code in seen)


@pytest.mark.parametrize(
    ("node", "inputs"),
    [
        ({"board": "esp32s3", "adc": "mcp3208", "rate": "4 kHz"}, 8),
        ({"board": "rp2350", "adc": "mcp3208", "rate": "4 kHz"}, 8),
        ({"board": "esp32s3", "adc": "onchip", "rate": "6 kHz"}, 4),
    ],
)
def test_a_faster_processor_does_not_shorten_a_conversion(node, inputs):
    def wired(**keys):
        site = line_site([{}] * inputs, block="0.5 s", **node | keys)
        return wire(site, design_nodes(site)[0])

    assert wired(rate="1 kHz")
    with pytest.raises(InputError, match="keeps up with about"):
        wired()


@pytest.mark.parametrize(
    ("bandwidth", "words"), [("10 Hz", "too slow for"), ("300 Hz", None), ("5 kHz", "can alias")]
)
def test_a_transducer_may_be_too_slow_for_waves_or_too_fast_for_the_rate(bandwidth, words):
    data = lox_table()
    data["channel"][0]["bandwidth"] = bandwidth
    (section,) = wiring_sections(parse_site(data), design_nodes)
    assert words in section.text if words else "Warning" not in section.text
