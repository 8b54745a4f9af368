"""Drives a node with a simulation, in lock-step."""

import time
from typing import Protocol

from linewalker.base.errors import RunError
from linewalker.nodes.converter import Codes
from linewalker.nodes.link import NodeLink, Status, require_running

STALL_S = 30


class Target(Protocol):
    """A node that takes its samples from us: a program, an emulated board or a real one."""

    port: str

    def send(self, codes: Codes) -> None:
        """Hand over frames, waiting while the node is behind."""

    def check(self) -> None:
        """Raise `RunError` if it has died."""

    def is_tripped(self) -> bool:
        """Whether its trip output is low."""


def lock_step(node: Target, link: NodeLink, codes: Codes) -> Status:
    """Hand over conversions, in whole samples, and wait until the node has worked them off."""
    target = require_running(link).samples + len(codes) // link.oversample
    node.send(codes)
    deadline = time.monotonic() + STALL_S
    while (status := link.status()).samples < target:
        if time.monotonic() > deadline:
            raise RunError("the node has stopped working on its samples")
    return status
