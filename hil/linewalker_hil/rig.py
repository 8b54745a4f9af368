"""Drives a node with a simulation: in lock-step, or in real time."""

import time
from collections.abc import Callable

from linewalker.errors import RunError
from linewalker.link import NodeLink, Status
from linewalker.plan.converter import Codes, Converter
from linewalker_core import plan as plans
from linewalker_hil.process import NodeProcess
from linewalker_hil.simulation import Simulation

_STALL_S = 30
_SLICE_S = 0.01


def require_running(link: NodeLink) -> Status:
    status = link.status()
    if status.plan_state == plans.UNSUPPORTED:
        raise RunError(
            'the node cannot run its plan; engine = "float" needs ulab, which it may lack'
        )
    if status.plan_state != plans.OK:
        raise RunError(f"the node has no usable plan (state {status.plan_state})")
    return status


def lock_step(node: NodeProcess, link: NodeLink, codes: Codes) -> Status:
    """Hand over frames and wait until the node has judged them all; the outcome is repeatable."""
    target = require_running(link).samples + len(codes)
    node.send(codes)
    deadline = time.monotonic() + _STALL_S
    while (status := link.status()).samples < target:
        if time.monotonic() > deadline:
            raise RunError("the node has stopped working on its samples")
    return status


def real_time(
    node: NodeProcess, simulation: Simulation, converter: Converter, stopped: Callable[[], bool]
) -> None:
    """Hand over each frame when the wall clock reaches it, until `stopped()`."""
    start, sent = time.monotonic(), 0
    while not stopped():
        due = min(int((time.monotonic() - start) / simulation.period_s) + 1 - sent, 1000)
        if due > 0:
            node.send(converter.codes(simulation.take(due).values))
            sent += due
        time.sleep(_SLICE_S)
