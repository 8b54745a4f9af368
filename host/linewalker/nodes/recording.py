"""Every sample of a node, read by number from its history, where the link can carry them."""

from typing import Any, NamedTuple

import numpy as np

from linewalker.nodes.converter import Codes
from linewalker.nodes.link import NodeLink, Status
from linewalker.site.file import Site
from linewalker.site.node import Node
from linewalker.site.plumbing import Plumbing
from linewalker.sources.modbus.bus import MAX_READ

_BAUDS = (115200, 230400, 460800, 921600)
_TURNAROUND_S = 0.0065  # two silences, and the node's work on a request
_SHARE = 0.6  # of a link; the rest is for blocks, events and catching up
_KEPT_S = 2.0  # for which the host may stall
_MOST_KEPT_WORDS = 8000
_WORDS_A_VISIT = 12 * MAX_READ


class RawSamples(NamedTuple):
    """Samples in a row, from number `first`. Code 0 is a reading that was missed or has failed."""

    first: int
    codes: Codes


def _words_a_second(plan: dict[str, Any]) -> float:
    return float(len(plan["channels"]) * 1e6 / plan["period_us"])


def least_baud(plan: dict[str, Any]) -> int | None:
    """Of the usual rates. An RP2's USB port is as fast as the highest."""
    needed = _words_a_second(plan) / _SHARE
    return next((b for b in _BAUDS if MAX_READ / (2900 / b + _TURNAROUND_S) >= needed), None)


def is_recorded(plan: dict[str, Any]) -> bool:
    return bool(plan.get("history", {}).get("recorded"))


def add_recording(site: Site, node: Node, plan: dict[str, Any]) -> None:
    """By default only for plumbing, as a manifold has no shut valve to end a run."""
    place = f'node "{node.name}".record'
    if node.record and not site.system.detects_on_node:
        raise site.refusal(place, "is for a feed site; elsewhere the block means are the record")
    if node.record and not least_baud(plan):
        cause = f"no link carries {_words_a_second(plan):.0f} readings a second; lower the rate"
        raise site.refusal(place, cause)
    is_stand = site.system.detects_on_node and isinstance(site.system, Plumbing)
    if (is_stand if node.record is None else node.record) and least_baud(plan):
        width = len(plan["channels"])
        rows = int(min(_KEPT_S * _words_a_second(plan), _MOST_KEPT_WORDS) // width) + 1
        plan["history"] = {"channels": list(range(width)), "every": 1, "rows": rows, "recorded": 1}


def recording_advice(node: Node, plan: dict[str, Any]) -> str:
    if not (baud := least_baud(plan)):
        return "No link can carry every sample, so runs are kept only as block means."
    links = f"an RP2's USB port, or RS-485 at {baud} baud or more"
    if not is_recorded(plan):
        return f"With record = true the host would store every sample, over {links}."
    if node.baud >= baud:
        return f"The host stores every sample of each run, over {links}."
    return f"The host stores every sample of each run only over {links}; not at {node.baud} baud."


class Recorder:
    """Reads what is new at each visit. A gap between two stretches is samples that were lost."""

    def __init__(self, node: Node, plan: dict[str, Any]) -> None:
        self._is_baud_enough = node.baud >= (least_baud(plan) or np.inf)
        self._most = _WORDS_A_VISIT // len(plan["channels"])
        self._boot_id: int | None = None
        self._next = 0  # while the link is too slow

    def visit(self, link: NodeLink, status: Status) -> tuple[RawSamples | None, bool]:
        """Also says whether more is waiting."""
        if status.boot_id != self._boot_id:
            # Firmware that cannot say how fast its port is keeps no samples for us either.
            is_fast = link.is_fast()
            is_carried = is_fast is not None and (is_fast or self._is_baud_enough)
            self._boot_id, self._next = status.boot_id, int(is_carried)
        if not self._next or status.samples < self._next:
            return None, False
        rows = link.history(self._next, status.samples, self._most)
        if not len(rows.samples):
            return None, False
        self._next = int(rows.samples[-1]) + 1
        codes = np.nan_to_num(rows.codes).astype(np.uint16)
        return RawSamples(int(rows.samples[0]), codes), self._next <= status.samples
