"""Whether a node can keep up and has room: its processor, its memory for code, and its link."""

from typing import Any

from linewalker.nodes.boards import BoardSpec
from linewalker.nodes.bundle import build_bundle, machine_code_bytes
from linewalker.nodes.polls import exchange_s
from linewalker.site.file import Site
from linewalker.site.node import Node
from linewalker_core import batches, float_steps, registers

# Microseconds on an emulated RP2040 at 125 MHz, fitted to `linewalker bench tick`.
_CONVERSION_US = 60  # taken by the processor, and not by DMA
_INPUT_US = {"ad7606": 1.2, "mcp3208": 21, "onchip": 13}
# What the bus and the converter take for an input, however fast the processor is. An AD7606 has
# 4 µs and 128 bits at 12.5 MHz for its eight, and an MCP3208 24 bits at 1 MHz.
_READ_US = {"ad7606": 1.8, "mcp3208": 24, "onchip": 2}
_ESP32_ONCHIP_US = 35
_COLLECTING_US, _COPYING_US = 3, 0.7  # a conversion; a code that is scaled, or kept as history
_CHANNEL_US, _AVERAGING_US = 1.0, 2.5  # a channel and sample
_BATCH_US, _DETECTOR_BATCH_US = 600, 350
_FLOWS_US, _LINK_TICK_US = 2, 13
_TRIP_US, _LIMIT_US = 75000, 0.5  # each second; a limit and sample
_TERM_US = 0.036
_ROW_US = 0.1
_VIPER_TIMES = 3.7  # as long as Thumb code
_FLOAT_CELL_US = 2.3  # of a step's matrix, each sample
_FLOAT_STEP_US = 400  # each batch, or in a loop each sample
_FLOAT_STATES_US = 200  # each sample, for a linear loop
_FLOAT_TEST_US, _FLOAT_BATCH_US = 90, 2500

_MOST_LOAD = 0.7  # the rest is for the links
# No other chip has been timed. All are faster, so they are only kept from the hopeless.
_UNTIMED_SPEED = 3

# Bytes of Python's heap, besides machine code, as measured on the emulated RP2040.
_FIRMWARE_HEAP = 85000
_CHANNEL_HEAP = 1800
_ESP32_FIRST_HEAP = 56 * 1024


def tick_us(plan: dict[str, Any], *, is_rp2: bool = True, speed: float = 1) -> float:
    """An estimate of a typical conversion's cost, on a processor of `speed` times an RP2040's."""
    wiring, channels = plan["wiring"], len(plan["channels"])
    slower = 1 if is_rp2 else _VIPER_TIMES
    full = batches.TRIP_BATCH if "trip" in plan else batches.BATCH
    full = full if is_rp2 else batches.PACED_BATCH  # of which the main loop stays a little short
    batch = min(max(batches.LONGEST_BATCH_US / plan["period_us"], 1), full - 1 - full // 20)
    sample = slower * channels * (_CHANNEL_US + _AVERAGING_US * (plan["oversample"] > 1))
    sample += (_BATCH_US + _DETECTOR_BATCH_US * ("program" in plan)) / batch
    if flows := plan.get("flows"):
        sample += slower * (_FLOWS_US + _LINK_TICK_US * len(flows["links"]) / flows["every"])
    if "history" in plan:
        sample += slower * _COPYING_US * len(plan["history"]["channels"])
    if trip := plan.get("trip"):
        sample += _TRIP_US * plan["period_us"] / 1e6 + slower * _LIMIT_US * len(trip["limits"])
    if plan["engine"] == "float":
        sample += _float_us(plan["program"], batch)
    elif plan["engine"] == "fixed":
        rows = [row for step in plan["program"]["steps"] for row in step.get("rows", ())]
        sample += slower * sum(_ROW_US + _TERM_US * len(row[2]) for row in rows)
    conversion = _COLLECTING_US + slower * _COPYING_US * channels
    if read_us := _read_us(wiring, is_rp2):
        conversion += _CONVERSION_US + _INPUT_US[wiring["adc"]] * len(wiring["inputs"])
    return read_us + (conversion + sample / plan["oversample"]) / speed


def _read_us(wiring: dict[str, Any], is_rp2: bool) -> float:
    """For which the processor waits on the converter; by DMA it does not."""
    adc, inputs = wiring["adc"], len(wiring["inputs"])
    if adc == "ad7606":
        chips = len(wiring["select"])
        return (
            0
            if is_rp2 and 0 < chips <= batches.MOST_DMA_CHIPS
            else 8 * max(chips, 1) * _READ_US[adc]
        )
    return max(inputs, 1) * (_ESP32_ONCHIP_US if adc == "onchip" and not is_rp2 else _READ_US[adc])


def _float_us(program: dict[str, Any], batch: float) -> float:
    sample = _FLOAT_TEST_US * len(program["tests"]) + _FLOAT_BATCH_US / batch
    for is_loop, steps in float_steps.runs(program["steps"]):
        shapes = [step["rows"] for step in steps if step["op"] == "linear"]
        if is_loop and float_steps.is_state_space(steps):
            shapes = [[row for rows in shapes for row in rows]]
            sample += _FLOAT_STATES_US + _FLOAT_STEP_US / batch
        else:
            sample += _FLOAT_STEP_US * len(steps) / (1 if is_loop else batch)
        for rows in shapes:
            read = [signal for row in rows for signal in row[2]] or [0]
            sample += _FLOAT_CELL_US * (max(read) - min(read) + 1) * len(rows)
    return sample


def heap_bytes(plan: dict[str, Any]) -> int:
    channel = _CHANNEL_HEAP + 2 * registers.CAPTURE_FRAMES * ("verdict" in plan)  # one will do
    history = plan.get("history", {"rows": 0, "channels": ()})
    kept = 2 * history["rows"] * len(history["channels"])
    return int(_FIRMWARE_HEAP + channel * len(plan["channels"]) + kept)


def heap_taken_from_code(plan: dict[str, Any], data_only_bytes: int) -> int:
    """How much of an ESP32's executable RAM Python's heap will grow into.

    It doubles, into RAM that holds only data if so large a piece is free. The first time, the
    machine code is still to be loaded; later it can make do with what is left.
    """
    size, needed, taken = _ESP32_FIRST_HEAP, heap_bytes(plan), 0
    while size < needed:
        piece = size if size == _ESP32_FIRST_HEAP else min(size, needed - size)
        if piece <= data_only_bytes:
            data_only_bytes -= piece
        else:
            taken += piece
        size += piece
    return taken


def check_budget(site: Site, node: Node, board: BoardSpec, plan: dict[str, Any]) -> None:
    speed = 1 if board.name == "rp2040" else _UNTIMED_SPEED
    fastest_hz = _MOST_LOAD * 1e6 / tick_us(plan, is_rp2=board.is_rp2, speed=speed)
    if node.rate > fastest_hz:
        cause = (
            f"an {board.name} keeps up with about {fastest_hz:.0f} samples a second of this plan "
            f"({plan['engine']} engine, {node.adc}), not {node.rate:g}"
        )
        raise site.refusal(f'node "{node.name}".rate', cause)
    words = registers.BLOCK_MEANS + 2 * len(plan["channels"])
    read_s = exchange_s(node, words)
    if read_s > plan["block"] * plan["period_us"] / 1e6:
        cause = (
            f"reading a block of means takes {1000 * read_s:.0f} ms at {node.baud} baud, which is "
            "longer than it lasts; lengthen it, or raise the baud rate"
        )
        raise site.refusal(f'node "{node.name}".block', cause)
    if board.executable_bytes:
        needed, _ = machine_code_bytes(build_bundle(plan, board.architecture))
        if needed > board.executable_bytes:
            cause = (
                f"this plan has {needed // 1000} kB of machine code, and an {board.name} has "
                f"about {board.executable_bytes // 1000} kB of executable memory; use an RP2 or "
                "an esp32s3"
            )
            raise site.refusal(f'node "{node.name}".board', cause)
