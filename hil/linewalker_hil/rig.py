"""Drives a node with a simulation, in lock-step."""

import time
from typing import Protocol

from linewalker.errors import RunError
from linewalker.link import NodeLink, Status
from linewalker.plan.converter import Codes
from linewalker_core import plan as plans

_STALL_S = 30


class Target(Protocol):
    """A node that takes its samples from us: a program, an emulated board or a real one."""

    port: str

    def send(self, codes: Codes) -> None:
        """Hand over frames, waiting while the node is behind."""

    def check(self) -> None:
        """Raise `RunError` if it has died."""


def require_running(link: NodeLink) -> Status:
    status = link.status()
    if status.plan_state == plans.UNSUPPORTED:
        raise RunError(
            'the node cannot run its plan; engine = "float" needs ulab, which it may lack'
        )
    if status.plan_state != plans.OK:
        raise RunError(f"the node has no usable plan (state {status.plan_state})")
    return status


def lock_step(node: Target, link: NodeLink, codes: Codes) -> Status:
    """Hand over frames and wait until the node has judged them all; the outcome is repeatable."""
    target = require_running(link).samples + len(codes)
    node.send(codes)
    deadline = time.monotonic() + _STALL_S
    while (status := link.status()).samples < target:
        if time.monotonic() > deadline:
            raise RunError("the node has stopped working on its samples")
    return status
