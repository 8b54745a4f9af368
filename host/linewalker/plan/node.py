"""The part of a plan that is the same for every kind of site."""

from typing import Any

from linewalker.plan.converter import Converter
from linewalker.site.file import Site
from linewalker.site.node import Node

_MAX_BLOCK_SAMPLES = 16384  # so that a block's sum of codes stays below 2**30


def period_us(node: Node) -> int:
    return round(1e6 / node.rate)


def node_plan(site: Site, node: Node, converter: Converter) -> dict[str, Any]:
    block = max(round(node.block * node.rate), 1)
    if block > _MAX_BLOCK_SAMPLES:
        cause = f"a block has at most {_MAX_BLOCK_SAMPLES} samples; this one has {block}"
        raise site.refusal(f'node "{node.name}".block', cause)
    return {
        "site": site.name,
        "digest": site.digest(),
        "unit": node.unit,
        "link": {"baud": node.baud, "parity": node.parity, "stop_bits": node.stop_bits},
        "engine": node.engine,
        "period_us": period_us(node),
        "block": block,
        "channels": converter.channel_map(site),
    }
