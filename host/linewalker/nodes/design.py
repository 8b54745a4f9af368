"""From a site to each of its nodes' plans."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from linewalker.nodes.checks import check_settings
from linewalker.nodes.converter import Converter
from linewalker.nodes.ranges import assumed_range
from linewalker.nodes.recording import add_recording
from linewalker.nodes.trip import TripPlanner
from linewalker.site.file import Site
from linewalker.site.node import Node
from linewalker_core.registers import MAX_CHANNELS

MOST_SUMMED = 16384  # so that a block's sum of codes stays below 2**30


@dataclass(frozen=True)
class NodeDesign:
    """`channels` are indices into the site's; the converter has a column for each of them."""

    node: Node
    plan: dict[str, Any]
    converter: Converter
    channels: list[int]


def design_samplers(site: Site) -> list[NodeDesign]:
    """Nodes that only sample, check and average."""
    # A site whose instruments the host polls itself needs no node.
    used = [n for n in site.nodes if "nodes" in site.model_fields_set or site.channels_on(n)]
    return [_design_sampler(site, node) for node in used]


def _design_sampler(site: Site, node: Node) -> NodeDesign:
    channels = site.channels_on(node)
    if not channels:
        cause = f'has no channel; give some of them the key node = "{node.name}"'
        raise site.refusal(f'node "{node.name}"', cause)
    if len(channels) > MAX_CHANNELS:
        cause = f"has {len(channels)} channels, and a node takes {MAX_CHANNELS}; add a [[node]]"
        raise site.refusal(f'node "{node.name}"', cause)
    converter = Converter.for_ranges(np.array([assumed_range(site, i) for i in channels]))
    return NodeDesign(node, node_plan(site, node, converter, channels), converter, channels)


def period_us(node: Node) -> int:
    return round(1e6 / node.rate)


def oversample_for(node: Node, step_s: float) -> int:
    """How many of the node's conversions to average, for samples at most `step_s` apart."""
    return min(max(math.floor(1e6 * step_s / period_us(node) + 1e-9), 1), MOST_SUMMED)


def node_plan(
    site: Site,
    node: Node,
    converter: Converter,
    channels: list[int] | None = None,
    period_s: float | None = None,
    oversample: int = 1,
) -> dict[str, Any]:
    """The part of a plan that is the same for every kind of site.

    By default it is for all channels, and at the node's own period; a log has another.
    `oversample` conversions, that period apart, are averaged into each sample.
    """
    channels = list(range(len(site.channels))) if channels is None else channels
    block = max(round(node.block * node.rate / oversample), 1)
    if block > MOST_SUMMED:
        cause = f"a block has at most {MOST_SUMMED} samples; this one has {block}"
        raise site.refusal(f'node "{node.name}".block', cause)
    plan = {
        "site": site.name,
        "digest": site.digest(),
        "unit": node.unit,
        "link": {"baud": node.baud, "parity": node.parity, "stop_bits": node.stop_bits},
        "engine": "none",
        "period_us": oversample * (round(period_s * 1e6) if period_s else period_us(node)),
        "oversample": oversample,
        "block": block,
        "channels": converter.channel_map(site, channels),
        "checks": check_settings(site, channels, converter, period_s or 1 / node.rate, oversample),
        "demands": [k for k, i in enumerate(channels) if site.channels[i].is_commanded],
    }
    if node.pins.trip is not None:
        plan["trip"] = TripPlanner(site, node, plan, converter, channels).settings()
    add_recording(site, node, plan)
    return plan
