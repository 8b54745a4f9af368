"""The schedule on which a node polls its Modbus transducers."""

from typing import Any

from linewalker.nodes.design import NodeDesign
from linewalker.site.file import Site
from linewalker.site.node import Node
from linewalker.site.wiring import TransducerBus

_TURNAROUND_S = 0.005  # that a transducer is taken to need before it replies
_MOST_LOAD = 0.8


def character_s(link: Node | TransducerBus) -> float:
    return (9 + (link.parity != "none") + link.stop_bits) / link.baud


def exchange_s(link: Node | TransducerBus, words: int) -> float:
    """How long one read holds a bus: both frames, and the silence after each."""
    return (13 + 2 * words) * character_s(link) + 2 * max(3.5 * character_s(link), 0.00175)


def bus_plan(site: Site, design: NodeDesign) -> dict[str, Any] | None:
    bus = design.node.transducers
    polled = [
        (k, site.channels[i], modbus)
        for k, i in enumerate(design.channels)
        if (modbus := site.channels[i].modbus)
    ]
    if not polled:
        return None
    longest_s = exchange_s(bus, 2) + _TURNAROUND_S
    load = sum(longest_s / modbus.every for _, _, modbus in polled)
    if load > _MOST_LOAD:
        _, channel, _ = min(polled, key=lambda entry: entry[2].every)
        raise site.refusal(
            f'channel "{channel.name}".modbus.every',
            f"the transducers need {load / longest_s:.3g} polls a second, and at {bus.baud} baud "
            f"the bus carries {_MOST_LOAD / longest_s:.3g}; poll less often or raise the baud rate",
        )
    polls = []
    for k, channel, modbus in polled:
        if site.system.detects_on_node and channel.measures == "pressure":
            cause = "Modbus is too slow for a feed line's pressure; use an analogue input"
            raise site.refusal(f'channel "{channel.name}".modbus', cause)
        scale = design.plan["channels"][k]
        polls.append(
            {
                **modbus.model_dump(include={"unit", "function", "type", "order"}),
                "channel": k,
                "address": modbus.address - modbus.base,
                "gain": modbus.scale / scale["gain"],
                "bias": (modbus.offset - scale["offset"]) / scale["gain"],
                "every_ms": round(1000 * modbus.every),
                # Two polls may be lost, while every other transducer is timing out.
                "stale_ms": round(
                    1000 * (3 * modbus.every + 2 * (bus.timeout + longest_s) * len(polled))
                ),
            }
        )
    link = bus.model_dump(exclude={"timeout"})
    return {**link, "timeout_ms": round(1000 * (bus.timeout + longest_s)), "polls": polls}
