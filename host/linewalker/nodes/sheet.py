"""Tells a user how a node is to be wired, and what was assumed."""

from collections.abc import Callable

import numpy as np

from linewalker.base.errors import InputError
from linewalker.base.events import percent
from linewalker.base.section import Section
from linewalker.nodes.budget import tick_us
from linewalker.nodes.design import NodeDesign
from linewalker.nodes.recording import recording_advice
from linewalker.nodes.wiring import Wired, wire
from linewalker.site.file import Site
from linewalker_core.codes import BOTTOM, TOP

_WIRING_KEYS = {"node", "input", "signal", "shunt", "divider", "modbus", "bandwidth"}
_NODE_KEYS = {"baud", "board", "adc", "full_scale", "level_shifter", "pins", "transducers"}


def wiring_sections(site: Site, design_nodes: Callable[[Site], list[NodeDesign]]) -> list[Section]:
    """Raises `InputError` for wiring that cannot work, if the site describes any."""
    described = any(_WIRING_KEYS & channel.model_fields_set for channel in site.channels)
    described |= any(_NODE_KEYS & node.model_fields_set for node in site.nodes)
    try:
        nodes = [wire(site, design) for design in design_nodes(site)]
    except InputError as error:
        if described:
            raise
        cause = f"{error.place}: {error.cause}"
        return [Section("Nodes", f"Logs can be analysed, but no node can run this site: {cause}.")]
    sheets = [sheet(site, wired) for wired in nodes]
    sheets += [_trip_sheet(wired) for wired in nodes if "trip" in wired.plan]
    if described or site.system.detects_on_node or not sheets:
        return sheets
    return [Section("Nodes", "No wiring is given; `flash --dry-run` shows the default.")]


def _straps(full_scale_v: float) -> str:
    high, low = ["PAR/SER", "STBY", "REF SELECT"], ["OS0 to OS2", "DB0 to DB6", "DB9 to DB15"]
    (high if full_scale_v > 5 else low).append("RANGE")
    return f"Tie VDRIVE, {', '.join(high)} to 3.3 V, and {', '.join(low)} to ground."


def _trip_sheet(wired: Wired) -> Section:
    trip = wired.design.node.trip
    causes = [text.replace(" was ", " is ", 1) for text, _ in wired.plan["trip"]["texts"]]
    blockage = None if trip.blockage is None else f"{100 * trip.blockage:g} %"
    sizes = {"leak": trip.leak, "rupture": trip.rupture, "blockage": blockage}
    causes += [f"a {kind} of {size} or more is found" for kind, size in sizes.items() if size]
    causes += [f"the host is silent for {trip.host_timeout:g} s"] if trip.host_timeout else []
    rows = [
        [cause] for cause in ("It goes low when", *causes, "the node starts, or stops sampling")
    ]
    text = "The output stays low until it is reset. It is not a certified safety function."
    return Section(f'Trip output of "{wired.design.node.name}"', text, rows)


def sheet(site: Site, wired: Wired) -> Section:
    design, node = wired.design, wired.design.node
    inputs = {i.channel: i for i in wired.inputs}
    ends = design.converter.values(np.array([[BOTTOM], [TOP]]))
    rows = [("Channel", "Input", "Signal", "Range")]
    assumed = False
    for k, i in enumerate(design.channels):
        channel, scale = site.channels[i], site.scales[i]
        low, high = (round((end - scale.offset) / scale.gain, 9) + 0.0 for end in ends[:, k])
        span = f"{low:.5g} to {high:.5g} {channel.unit}" + " *" * (not channel.range)
        source, signal = "holding registers", ""
        if modbus := channel.modbus:
            source = f"Modbus unit {modbus.unit}, address {modbus.address}"
            signal = f"{modbus.type} {modbus.order}, every {modbus.every:g} s"
        elif k in inputs:
            source = f"{node.adc} {inputs[k].number}" + " *" * (channel.input is None)
            signal = inputs[k].signal + " *" * (not channel.signal)
        rows.append((channel.name, source, signal, span))
        assumed |= any(cell.endswith("*") for cell in rows[-1][1:])
    pins = ", ".join(f"{role.replace('#', '')} on {pin}" for role, pin in wired.pins.items())
    text = f"GPIO: {pins}."
    if wired.inputs:
        text += f" The converter reads {wired.adc.lowest_v:g} to {wired.adc.highest_v:g} V."
    if wired.inputs and node.adc == "ad7606":
        text += f" {_straps(wired.adc.highest_v)}"
    if wired.board.name == "rp2040":
        each_us = tick_us(wired.plan)
        text += f" The processor needs about {each_us:.0f} µs for each sample, "
        text += f"{percent(each_us * node.rate / 1e6)} of its time."
    if site.system.detects_on_node:
        text += f" {recording_advice(node, wired.plan)}"
    text += "".join(f" Warning: {warning}." for warning in wired.warnings)
    if assumed:
        text += " * marks a default, as the site file does not say; check it against the wiring."
    link = f"unit {node.unit}, {node.baud} 8{node.parity[0].upper()}{node.stop_bits}"
    return Section(f'Wiring of "{node.name}" ({wired.board.name}, {link})', text, rows)
