"""Puts a node's plan on a board: inputs, scaling and pins. It refuses what cannot work."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from linewalker.nodes import pins as pinning
from linewalker.nodes.boards import BOARDS, PIN_V, Adc, BoardSpec, adc
from linewalker.nodes.budget import check_budget
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.polls import bus_plan
from linewalker.site.channel import Channel
from linewalker.site.file import Site
from linewalker.site.tables import Misplaced
from linewalker.site.wiring import SignalSpan
from linewalker_core.codes import BOTTOM, FAILED_HIGH, TOP

LOOP = SignalSpan(0.004, 0.020, is_current=True)
# A signal that spans less than one part in so many is lost in the converter's steps.
_SPANS_A_RANGE = 50
_RISE_CYCLES = 0.35  # a first-order lag's rise from 10 to 90 %, times its bandwidth
_FRONT = 3.5  # samples, over which a wave's front may be spread and still be timed to one


@dataclass(frozen=True)
class AnalogueInput:
    """An analogue channel, by its place on the node; `volts` are at the ends of its range."""

    channel: int
    number: int
    volts: tuple[float, float]
    signal: str


@dataclass(frozen=True)
class Wired:
    """`plan` is the design's with its `wiring`; `pins` maps what a pin is for to its number."""

    design: NodeDesign
    board: BoardSpec
    adc: Adc
    inputs: list[AnalogueInput]
    pins: dict[str, int]
    plan: dict[str, Any]
    warnings: list[str]


def wire(site: Site, design: NodeDesign, board: str | None = None, *, timed: bool = True) -> Wired:
    """For the board named here, or in the site, or else an RP2040; `timed` if it must keep up."""
    node = design.node
    place = f'node "{node.name}"'
    chip = BOARDS[board or node.board or "rp2040"]
    try:
        converter = adc(node.adc, chip, node.full_scale)
    except ValueError as error:
        raise site.refusal(f"{place}.full_scale", str(error)) from None
    pins = {**chip.pins, **node.pins.model_dump(exclude_none=True)}
    inputs = _inputs(site, design, converter, chip, pins)
    bus = bus_plan(site, design)
    roles = pinning.LINK + (pinning.BUS if bus else ())
    roles += pinning.CONVERTER[node.adc] if inputs else ()
    roles += ("trip",) if "trip" in pins else ()
    used = {role: pins[role] for role in roles}
    if node.adc == "onchip":
        used |= {f"input {i.number}": chip.analogue[i.number] for i in inputs}
    else:
        chips = max((i.number // 8 + 1 for i in inputs), default=0)
        pins["select"] = pins["select"][:chips]
        used |= {f"select #{n + 1}": pin for n, pin in enumerate(pins["select"])}
    wiring: dict[str, Any] = {
        "adc": node.adc,
        "inputs": [[i.channel, i.number, *_scaling(i, converter)] for i in inputs],
        "rest": _rest(site, design),
        "analogue": chip.analogue,
        **{
            role: pins[role]
            for role in ("select", "convert", "busy", "reset", "trip")
            if role in pins
        },
    }
    try:
        pinning.check_pins(chip, used)
        wiring["uart"] = pinning.uart(chip, pins, pinning.LINK)
        if "sck" in used:
            wiring["spi"] = pinning.spi(chip, pins)
        if bus:
            wiring["bus"] = {**bus, "uart": pinning.uart(chip, pins, pinning.BUS)}
    except Misplaced as error:
        raise site.refusal(f"{place}.pins.{error.path[0]}", str(error)) from None
    if node.adc == "mcp3208" and inputs and converter.highest_v > PIN_V and not node.level_shifter:
        cause = (
            f"an MCP3208 with a {converter.highest_v:g} V reference needs as high a supply, and "
            "its DOUT would harm a 3.3 V pin; supply it from 3.3 V and divide the signals, or "
            "fit a level shifter and set level_shifter = true"
        )
        raise site.refusal(f"{place}.full_scale", cause)
    warnings = pinning.pin_warnings(chip, used) + _open_inputs(site, design, inputs)
    if design.plan["engine"] == "float" and not chip.is_rp2:
        held = ", and holds the RS-485 bus if a reply is under way" * (chip.name == "esp32")
        warnings.append(f"the float engine collects garbage, which here misses samples{held}")
    warnings += _trip_warnings(design) + _bandwidth_warnings(site, design)
    plan = {**design.plan, "wiring": wiring}
    if timed:
        check_budget(site, node, chip, plan)
    return Wired(design, chip, converter, inputs, used, plan, warnings)


def _inputs(
    site: Site, design: NodeDesign, converter: Adc, board: BoardSpec, pins: dict[str, Any]
) -> list[AnalogueInput]:
    """A channel that names no input gets the first that is free."""
    node = design.node
    channels = [(k, site.channels[i]) for k, i in enumerate(design.channels)]
    channels = [(k, c) for k, c in channels if not c.modbus and not c.is_commanded]
    count = len(board.analogue) if node.adc == "onchip" else 8 * len(pins["select"])
    if len(channels) > count:
        more = 'use adc = "ad7606" or "mcp3208"' if node.adc == "onchip" else "add to pins.select"
        cause = f"has {len(channels)} analogue channels and only {count} inputs; {more}"
        raise site.refusal(f'node "{node.name}"', cause)
    named = [channel.input for _, channel in channels]
    free = (n for n in range(count) if n not in named)
    inputs = []
    for j, (k, channel) in enumerate(channels):
        number = next(free) if channel.input is None else channel.input
        if number >= count or number in named[:j]:
            cause = f"the inputs are 0 to {count - 1}"
            if number < count:
                cause = f'"{channels[named.index(number)][1].name}" is already on input {number}'
            raise site.refusal(f'channel "{channel.name}".input', cause)
        inputs.append(AnalogueInput(k, number, *_signal(site, channel, converter)))
    return inputs


def _signal(site: Site, channel: Channel, converter: Adc) -> tuple[tuple[float, float], str]:
    signal = channel.signal or LOOP
    ohms = channel.shunt or converter.shunt_ohm
    volts_each = channel.divider * (ohms if signal.is_current else 1)
    low, high = signal.low * volts_each, signal.high * volts_each
    text = f"{signal.low:g} to {signal.high:g} V"
    needed = high
    if signal.is_current:
        text = f"{1000 * signal.low:g} to {1000 * signal.high:g} mA in {ohms:g} ohm"
        # A loop signals its own failure above its range, and that must be readable too.
        needed = low + (high - low) * (FAILED_HIGH - BOTTOM) / (TOP - BOTTOM)
    text += f", divided by {1 / channel.divider:.4g}" if channel.divider < 1 else ""
    place = f'channel "{channel.name}".{"shunt" if signal.is_current else "signal"}'
    reads = f"the converter reads {converter.lowest_v:g} to {converter.highest_v:g} V"
    if low < converter.lowest_v - 1e-9 or needed > converter.highest_v + 1e-9:
        cause = f"{text} reaches {low:.3g} to {needed:.3g} V, and {reads}"
        raise site.refusal(place, f"{cause}; change the shunt, or add a divider")
    if high - low < converter.highest_v / _SPANS_A_RANGE:
        raise site.refusal(place, f"{text} spans only {high - low:.3g} V, and {reads}; amplify it")
    return (low, high), text


def _open_inputs(site: Site, design: NodeDesign, inputs: list[AnalogueInput]) -> list[str]:
    """A shunt or a divider holds an input down when its wire breaks; nothing else does."""
    channels = [site.channels[design.channels[i.channel]] for i in inputs]
    names = [c.name for c in channels if c.signal and not c.signal.is_current and c.divider == 1]
    floats = "at about 2 V" if design.node.adc == "ad7606" else "anywhere"
    return [
        f"with a broken wire, {', '.join(names)} would float {floats} and could pass for a sound "
        "reading; fit 10 kΩ from each such input to ground"
    ] * bool(names)


def _trip_warnings(design: NodeDesign) -> list[str]:
    trip, has_trip = design.node.trip, "trip" in design.plan
    found = {
        "leaks and blockages trip only while the monitor runs; set trip.host_timeout to trip "
        "without it": trip.needs_host and not trip.host_timeout,
        "the float engine collects garbage, which can delay a trip by 20 ms or more": has_trip
        and design.node.engine == "float",
    }
    return [text for text, is_so in found.items() if is_so]


def _bandwidth_warnings(site: Site, design: NodeDesign) -> list[str]:
    plan, node, warnings = design.plan, design.node, []
    sample_s = plan["period_us"] / 1e6
    for channel in (site.channels[i] for i in design.channels):
        if not (hertz := channel.bandwidth):
            continue
        rise_s, named = _RISE_CYCLES / hertz, f"{channel.name} ({hertz:g} Hz)"
        if "program" in plan and channel.measures == "pressure" and rise_s > _FRONT * sample_s:
            warnings.append(
                f"{named} is too slow for pressure waves, which need "
                f"{_RISE_CYCLES / _FRONT / sample_s:.0f} Hz here; sudden leaks will be found only "
                "when larger than the stated limit, and may be placed wrongly"
            )
        if any(r.channel == channel.name and rise_s > r.persistence for r in node.trip.redlines):
            warnings.append(f"{named} delays its redline by up to {1000 * rise_s:.0f} ms")
        if hertz > node.rate / 2 and not channel.modbus:
            warnings.append(
                f"{named} passes more than half the rate of {node.rate:g} Hz, so vibration can "
                "alias; filter it, or raise the rate"
            )
    return warnings


def _scaling(wired: AnalogueInput, converter: Adc) -> tuple[int, int, int]:
    """Gain, shift and bias, from a converter's word to a code, within 31 bits."""
    low, high = wired.volts
    exact = converter.step_v * (TOP - BOTTOM) / (high - low)
    shift = math.floor(math.log2(32767 / exact))
    gain = round(exact * 2**shift)
    middle = converter.zero + (low + high) / 2 / converter.step_v
    return gain, shift, round((BOTTOM + TOP) / 2 - middle * gain / 2**shift + 0.5)


def _rest(site: Site, design: NodeDesign) -> list[int]:
    """The first frame: a demand is at its nominal flow until it is commanded."""
    values = np.full(len(design.channels), np.nan)
    for k in design.plan["demands"]:
        values[k] = site.system.resting_demand_kg_s(site.channels[design.channels[k]].at)
    return design.converter.codes(values).tolist()
